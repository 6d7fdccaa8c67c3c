"""The two conditions of a recording, for a study of one frequency band."""

from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from .._utils.checks import check_type
from ..inverse.rhythms._spectra import check_band
from ..workflow._rhythm import Rhythm, prepare_rhythm
from ._fingerprint import fingerprint
from ._inputs import choose_epochs, read_data
from ._recording import Recording


@dataclass(frozen=True)
class Band:
    """A band in Hz, and the condition that is its control. None is the time before the stimulus."""

    fmin: float
    fmax: float
    control: str | None


def plan_band(fmin: float | None, fmax: float | None, control: str | None) -> Band | None:
    """Return the band of a study, or None for a study of averages."""
    if fmin is None and fmax is None and control is None:
        return None
    if control is not None:
        check_type("control", control, str, "Name a condition that each person's epochs have.")
    return Band(*check_band(fmin, fmax), control)


def read_rhythm(
    recording: Recording, band: Band, window: tuple[float | None, float | None]
) -> tuple[Rhythm, str]:
    """Return a recording's condition with its control, and their fingerprint."""
    if recording.noise_cov is not None:
        raise ValueError("The fit of a band finds the noise in its conditions. Omit noise_cov.")
    data = recording.data
    if isinstance(data, Path):
        data = read_data(data, recording.condition)
    if not isinstance(data, mne.BaseEpochs):
        raise TypeError("A band's power needs single trials. Give epochs, not their average.")
    active = choose_epochs(data, recording.condition).load_data()
    control = None
    if band.control is not None:
        control = choose_epochs(data, band.control).load_data()
        if np.isin(control.selection, active.selection).any():
            raise ValueError(
                f"{recording.condition!r} and its control share epochs. Choose another control."
            )
    rhythm = prepare_rhythm(active, control, window[0] or 0, window[1], band.fmin, band.fmax)
    values = [epochs.get_data(copy=False) for epochs in (active, control) if epochs is not None]
    return rhythm, fingerprint(values, active.times, active.info, window, band)
