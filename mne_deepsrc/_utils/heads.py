"""Heads in the place of forwards, for the layers that lie under ``head/``."""

from typing import Any

import mne


class HasForward:
    """An object that stands for its forward in every call that takes one."""

    forward: mne.Forward


def forward_of(value: Any) -> Any:
    """Return the forward of a head, and anything else as it is."""
    return value.forward if isinstance(value, HasForward) else value
