"""A recording's inputs as MNE objects."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._utils.checks import reading, suggest
from ..forward._division import read_division_forward
from ..forward._geometry import read_conductor, read_trans
from ..head._head import read_head
from ..io._conditions import condition_names, find_average
from ..io._recordings import read_recording
from ..source_space._hierarchy import read_hierarchical_source_space
from ..workflow._events import NoConditionError, cut_epochs
from ..workflow._montage import apply_montage
from ._plan import Plan
from ._recording import Recording, runs_of
from ._runs import Combined, combine_covariances, combine_runs

# What each file holds, MNE's reader of it, and ours.
_READERS: dict[str, tuple[str, Callable, Callable | None]] = dict(
    noise_cov=("a covariance", mne.read_cov, None),
    fwd=("a forward", mne.read_forward_solution, read_division_forward),
    src=("a source space", mne.read_source_spaces, read_hierarchical_source_space),
    head=("a head", read_head, read_head),
)


def read_input(name: str, value: Any) -> Any:
    """Return the object for any of a Recording's inputs but its data and its image."""
    if name not in _READERS:
        return read_trans(value) if name == "trans" else read_conductor(value)
    if isinstance(value, tuple):
        return combine_covariances([read_input(name, run) for run in value])
    if not isinstance(value, Path):
        return value
    what, read_fif, read_own = _READERS[name]
    if read_own and value.suffix == ".h5":
        return read_own(value)
    with reading(value, what, f"Check the recording's {name}."):
        return read_fif(value)


def read_conditions(
    recording: Recording, plan: Plan, shared: bool, trials: bool = False
) -> list[Combined]:
    """Return copies of a recording's condition and of any control, each over all of its runs.

    ``shared`` says that another condition names the same file, and ``trials`` that epochs are kept.
    """
    runs = runs_of(recording)
    names = [recording.event or recording.condition, *filter(None, [plan.control])]
    found: list[list] = [[] for _ in names]
    errors = {}
    for run in runs:
        content = read_recording(run, "the recording's data") if isinstance(run, Path) else run
        chosen = []
        for name, own in zip(names, found):
            try:
                inst = _choose(content, name, plan, not shared and len(runs) == 1)
            except NoConditionError as error:  # a run need not hold every condition
                errors[name] = error
                continue
            if isinstance(inst, mne.BaseEpochs):
                chosen.append(inst.events[:, 0])
                keep = trials or _needs_trials(recording, plan)
                inst = inst.load_data() if keep else inst.average()
            elif plan.band is not None:
                raise TypeError(
                    "A band's power needs single trials. Give epochs, not their average."
                )
            own.append(apply_montage(inst, plan.montage))
        if len(chosen) == 2 and np.isin(*chosen).any():
            raise ValueError(f"{names[0]!r} and its control share epochs. Choose another control.")
    for name, own in zip(names, found):
        if not own:
            raise errors[name]
    return [combine_runs(own) for own in found]


def load_condition(epochs: mne.BaseEpochs, recording: Recording, plan: Plan) -> Any:
    """Return what a recording needs of epochs that are still on disk, in memory."""
    name = recording.event or recording.condition
    chosen = _choose(epochs, name, plan, False)
    if plan.control is not None:
        _choose(epochs, plan.control, plan, False)
        chosen = epochs[[name, plan.control]]
    return chosen.load_data() if _needs_trials(recording, plan) else chosen.average()


def _needs_trials(recording: Recording, plan: Plan) -> bool:
    return plan.band is not None or plan.freqs is not None or recording.noise_cov is None


def _choose(content: Any, condition: str, plan: Plan, any_name: bool) -> Any:
    """Return a condition's good epochs, or its average. ``any_name`` lets a lone average serve."""
    if isinstance(content, mne.io.BaseRaw):
        return cut_epochs(content, [condition], plan.epoch)
    if isinstance(content, mne.Evoked):
        return content.copy()
    if isinstance(content, mne.BaseEpochs):
        try:
            chosen = content[condition]
        except KeyError:
            raise _no_condition(condition, list(content.event_id)) from None
        if not len(chosen.drop_bad()):
            raise NoConditionError(
                f"No epoch of {condition!r} is left. Check the rejection limits."
            )
        return chosen
    comments = [evoked.comment for evoked in content]
    rows = find_average(comments, condition)
    if len(rows) > 1:
        raise ValueError(f"The file holds several averages of {condition!r}. Pass the Evoked.")
    if not rows and not (any_name and len(content) == 1):
        raise _no_condition(condition, condition_names(comments))
    return content[rows[0] if rows else 0]


def _no_condition(condition: str, known: list[str]) -> NoConditionError:
    return NoConditionError(
        f"The data have no condition {condition!r}, only {known}.{suggest(condition, known)}"
    )
