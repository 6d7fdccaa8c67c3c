"""Recordings that leave their head or their noise to be worked out, as ``localize`` does."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne

from ..head._plan import HeadPlan, plan_head
from ._fingerprint import anatomy_fingerprint, fingerprint
from ._recording import Recording

_HEAD_OPTIONS = ("structures", "hippocampus", "mindist")


def plan_recording_head(
    recording: Recording, sensors: mne.Info, subjects_dir: Path | None, options: Mapping[str, Any]
) -> tuple[HeadPlan, str]:
    """Return the head of a recording that lacks its trans or BEM, and its fingerprint."""
    if others := [name for name in options if name not in _HEAD_OPTIONS]:
        raise ValueError(
            f"A head that is worked out takes only the options {', '.join(_HEAD_OPTIONS)}; got "
            f"{', '.join(others)}. Leave those out, or give trans and bem."
        )
    subject = recording.anatomy
    if subject is None and subjects_dir and (subjects_dir / recording.subject / "surf").is_dir():
        subject = recording.subject
    head = plan_head(
        sensors,
        subject=subject,
        subjects_dir=subjects_dir,
        trans=recording.trans,
        bem=recording.bem,
        **options,
    )
    placement = head.placement
    key = fingerprint(
        anatomy_fingerprint(head.original, options),
        [placement.scale, placement.mri_head_t, placement.info],
        head.conductor.key,
        options,
    )
    return head, key
