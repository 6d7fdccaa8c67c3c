"""A recording's inputs as MNE objects."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne

from .._utils.checks import reading, suggest
from .._utils.fif import DAMAGED, EPOCHS, fif_content
from ..forward._division import read_division_forward
from ..forward._geometry import read_conductor, read_trans
from ..source_space._hierarchy import read_hierarchical_source_space
from ._recording import Recording

# What each file holds, MNE's reader of it, and ours.
_READERS: dict[str, tuple[str, Callable, Callable | None]] = dict(
    noise_cov=("a covariance", mne.read_cov, None),
    fwd=("a forward", mne.read_forward_solution, read_division_forward),
    src=("a source space", mne.read_source_spaces, read_hierarchical_source_space),
)


def read_input(name: str, value: Any) -> Any:
    """Return the object for a Recording's ``noise_cov``, ``fwd``, ``trans``, ``bem`` or ``src``."""
    if name not in _READERS:
        return read_trans(value) if name == "trans" else read_conductor(value)
    if not isinstance(value, Path):
        return value
    what, read_fif, read_own = _READERS[name]
    if read_own and value.suffix == ".h5":
        return read_own(value)
    with reading(value, what, f"Check the recording's {name}."):
        return read_fif(value)


def read_condition(recording: Recording, shared: bool) -> mne.Evoked | mne.BaseEpochs:
    """Return a copy of the average, or of the epochs if the noise must be estimated from them.

    ``shared`` says that another condition names the same file.
    """
    data: Any = recording.data
    condition = recording.condition
    if isinstance(data, Path):
        data = read_data(data, condition)
    if isinstance(data, mne.BaseEpochs):
        chosen = choose_epochs(data, condition)
        return chosen.load_data() if recording.noise_cov is None else chosen.average()
    if isinstance(data, mne.Evoked):
        return data.copy()
    averages = [e for e in data if e.kind == "average"]
    named = [e for e in averages if e.comment == condition]
    if len(named) > 1:
        raise ValueError(
            f"{recording.data} holds several averages of {condition!r}. Pass the Evoked."
        )
    if not named and (shared or len(averages) != 1):
        raise _no_condition(condition, [e.comment for e in averages])
    return (named or averages)[0]


def choose_epochs(epochs: mne.BaseEpochs, condition: str) -> mne.BaseEpochs:
    """Return a copy of a condition's good epochs."""
    try:
        chosen = epochs[condition]
    except KeyError:
        raise _no_condition(condition, list(epochs.event_id)) from None
    chosen.drop_bad()
    if not len(chosen):
        raise ValueError(f"No epoch of {condition!r} is left. Check the rejection limits.")
    return chosen


def read_data(path: Path, condition: str) -> mne.BaseEpochs | list[mne.Evoked]:
    """Read epochs or averages, whichever the file holds."""
    with reading(path, "a file of averages or of epochs", "Check the recording's data."):
        content = fif_content(path)
        if content == EPOCHS:
            return mne.read_epochs(path, preload=False)
        averages = mne.read_evokeds(path)
        if not averages:
            raise ValueError("It holds no average.")
        # MNE reads as far as a file goes. An average before the cut must not stand for a later one.
        if content == DAMAGED and condition not in [evoked.comment for evoked in averages]:
            raise EOFError
        return averages


def _no_condition(condition: str, known: list[str]) -> ValueError:
    return ValueError(
        f"The data have no condition {condition!r}, only {known}.{suggest(condition, known)}"
    )
