"""Epochs of the events that a user names, from continuous data."""

import mne
import numpy as np

from .._utils.checks import some, suggest
from .._utils.typing import Array
from ..io._conditions import has_tags

# The times around an event that are cut unless the window or the baseline reach further, in s.
_SPAN = (-0.2, 0.5)


class NoConditionError(ValueError):
    """Some data lack a condition, which another run of the same person may have."""


def epoch_span(
    epoch: tuple[float | None, float | None] | None, *times: float | None
) -> tuple[float, float]:
    """Return the start and end of the epochs, which by default take in ``times``."""
    if epoch is not None:
        if epoch[0] is None or epoch[1] is None or epoch[0] >= epoch[1]:
            raise ValueError(f"epoch must be a start and a later end in s, got {tuple(epoch)}.")
        return epoch[0], epoch[1]
    known = [*_SPAN, *(time for time in times if time is not None)]
    return min(known), max(known)


def find_events(raw: mne.io.BaseRaw) -> dict[str, Array]:
    """Return the samples of each annotation by its text, and of each trigger by its number."""
    found = {}
    with mne.use_log_level("error"):
        if len(mne.pick_types(raw.info, stim=True, exclude=())):
            # BioSemi keeps the amplifier's state in the bits above the sixteenth.
            mask = 2**16 - 1 if "Status" in raw.ch_names else None
            triggers = mne.find_events(raw, shortest_event=1, mask=mask, consecutive="increasing")
            found = {str(n): triggers[triggers[:, 2] == n, 0] for n in np.unique(triggers[:, 2])}
        texts = sorted(map(str, set(raw.annotations.description)))
        codes = {t: n for n, t in enumerate(texts, 1) if not t.lower().startswith(("bad", "edge"))}
        if codes:
            events = mne.events_from_annotations(raw, codes)[0]
            found |= {text: events[events[:, 2] == code, 0] for text, code in codes.items()}
    return found


def _listing(found: dict[str, Array]) -> str:
    return some([f"{name!r} ({len(samples)})" for name, samples in found.items()], 30)


def check_named(raw: mne.io.BaseRaw, conditions: list[str] | None) -> list[str]:
    """Require the names of some events, and list those that there are."""
    if not conditions:
        raise ValueError(
            "To cut raw data into epochs, name the events in conditions. The data have: "
            f"{_listing(find_events(raw))}."
        )
    return conditions


def cut_epochs(
    raw: mne.io.BaseRaw, conditions: list[str] | None, span: tuple[float, float]
) -> mne.BaseEpochs:
    """Return the epochs of some conditions, less those that are annotated as bad."""
    found = find_events(raw)
    chosen: dict[str, Array] = {}
    for condition in check_named(raw, conditions):
        own = {name: samples for name, samples in found.items() if has_tags(name, condition)}
        if not own:
            raise NoConditionError(
                f"The raw data have no event {condition!r}. They have: {_listing(found)}."
                + suggest(condition, found)
            )
        chosen |= own
    codes = {name: code for code, name in enumerate(chosen, 1)}
    events = np.array(sorted([s, 0, codes[name]] for name in chosen for s in chosen[name]))
    epochs = mne.Epochs(
        raw,
        events,
        codes,
        *span,
        baseline=None,
        preload=True,
        event_repeated="drop",
        on_missing="ignore",
        verbose="error",
    )
    if not len(epochs):
        raise ValueError(
            f"No epoch from {span[0]:g} to {span[1]:g} s lies within the good parts of the raw "
            "data. Give times in seconds, and check the annotations."
        )
    return epochs
