"""From data and frequencies to a band's two conditions, or to a steady state."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._utils.checks import check_type
from ..inverse.common._screening import screen_recording
from ..inverse.hierarchical._evidence import DEEP_THRESHOLD, MODEL_ERROR
from ..inverse.hierarchical.candidates._artifacts import Artifacts
from ..inverse.hierarchical.result._fit import HierarchicalFit
from ..inverse.rhythms._conditions import check_conditions, read_conditions
from ..inverse.rhythms._power import check_question, fit_conditions, warn_of
from ..inverse.rhythms._spectra import (
    Recording,
    Stretch,
    check_band,
    segment_length,
    sensors_in_use,
)
from ..inverse.rhythms._steady_state import Response, fit_response, prepare_response
from ._data import check_window


@dataclass(frozen=True, eq=False)
class Rhythm:
    """The samples of both conditions, and the band in Hz."""

    active: Stretch
    control: Stretch
    band: tuple[float, float]
    assumptions: list[str]

    @property
    def sensors(self) -> mne.Info:
        """The info of the channels that need fields."""
        return sensors_in_use(self.active.inst.info)


def prepare_rhythm(
    inst: Recording,
    control: Recording | None,
    tmin: float | None,
    tmax: float | None,
    fmin: float | None,
    fmax: float | None,
) -> Rhythm:
    """Choose the samples of each condition, and check the band before any slow step.

    Without a control, the time before the stimulus serves. Control epochs get the same window as
    the active ones, and continuous data are a control as a whole.
    """
    band = check_band(fmin, fmax)
    kinds = (mne.BaseEpochs, mne.io.BaseRaw)
    check_type("inst", inst, kinds, "A band's power needs single trials or raw data.")
    window = _window(inst, tmin, tmax)
    assumptions = []
    if control is None and isinstance(inst, mne.BaseEpochs):
        n_before = min(int((inst.times < 0).sum()), window.start)
        if not n_before:
            raise ValueError(
                "There is no control, and the epochs have no time before both the stimulus and "
                "tmin to serve as one. Give a control, or cut epochs that start earlier."
            )
        rest = Stretch("the baseline", inst, slice(0, n_before))
        start, end = 1000 * inst.times[[0, n_before - 1]]
        assumptions.append(f"The control is the same epochs from {start:z.0f} to {end:z.0f} ms.")
    else:
        check_conditions(inst, control)
        check_type("control", control, kinds)
        rest = Stretch("control", control, slice(None))
        if isinstance(inst, mne.BaseEpochs) and isinstance(control, mne.BaseEpochs):
            rest = Stretch("control", control, _window(control, tmin, tmax))
    active = Stretch("the window", inst, window)
    segment_length([active, rest], *band)
    screen_recording(inst)  # for its refusal of wrong units
    return Rhythm(active, rest, band, assumptions)


def prepare_steady_state(
    inst: mne.BaseEpochs | mne.Evoked,
    freqs: float | Sequence[float],
    tmin: float | None,
    tmax: float | None,
) -> Response:
    """Choose the samples of a phase-locked response, with a window as for an average."""
    if isinstance(inst, mne.BaseEpochs | mne.Evoked):
        tmin, tmax = check_window(inst.times, inst.info["sfreq"], tmin, tmax)
    return prepare_response(inst, freqs, tmin, tmax)


def check_one_question(freqs: Any, *band: Any) -> None:
    """Refuse frequencies of a steady state beside a band or its control."""
    if freqs is not None and any(value is not None for value in band):
        raise ValueError(
            "freqs asks for a steady state, and a band or a control for a change of power. Leave "
            "out one."
        )


def check_rhythm_options(options: dict[str, Any], **unused: Any) -> None:
    """Refuse what only the fit of an average takes. ``unused`` must all be None."""
    defaults = dict(method="evidence", sparsity="auto")
    names = [name for name, value in unused.items() if value is not None]
    names += [
        name
        for name, value in options.items()
        if name not in ("model_error", "deep_threshold", "rank", "artifacts")
        and not (isinstance(value, str) and value == defaults.get(name))
    ]
    if names:
        raise ValueError(
            f"The fit of a band takes no {' or '.join(names)}, nor does that of a steady state: "
            "they run the evidence search, and find the noise in the data. Leave that out."
        )


def fit_rhythm(
    rhythm: Rhythm | Response,
    fwd: mne.Forward,
    subjects_dir: Path | None,
    rank: str | dict[str, int] | None,
    options: dict[str, Any],
    artifacts: Artifacts | None,
) -> HierarchicalFit:
    """Fit a prepared rhythm. ``subjects_dir`` serves to divide a forward that has no divisions."""
    question = check_question(
        fwd, options.get("model_error", MODEL_ERROR), options.get("deep_threshold", DEEP_THRESHOLD)
    )
    shared: dict[str, Any] = dict(rank=rank, artifacts=artifacts, subjects_dir=subjects_dir)
    fit: HierarchicalFit
    if isinstance(rhythm, Response):
        fit = fit_response(rhythm, fwd, question, **shared)
    else:
        active, control = rhythm.active, rhythm.control
        conditions = read_conditions(
            active.inst, control.inst, fwd, *rhythm.band, windows=(active.window, control.window)
        )
        fit = fit_conditions(conditions, fwd, question, **shared)
    warn_of(fit)
    return fit


def _window(inst: Recording, tmin: float | None, tmax: float | None) -> slice:
    sfreq = inst.info["sfreq"]
    # A Raw would make an array of all its times.
    is_raw = isinstance(inst, mne.io.BaseRaw)
    times = np.array([0, (inst.n_times - 1) / sfreq]) if is_raw else inst.times
    start, end = (round((t - times[0]) * sfreq) for t in check_window(times, sfreq, tmin, tmax))
    return slice(start, end + 1)
