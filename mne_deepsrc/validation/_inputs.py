"""From a fit and its recording to a search that can be repeated, if the two belong together."""

from dataclasses import replace
from typing import Any

import mne
import numpy as np

from .._utils.checks import check_type, some
from .._utils.heads import forward_of
from .._utils.typing import Array
from ..head._plan import plan_head
from ..inverse.common._screening import with_bads
from ..inverse.common._window import baseline_samples, window_samples
from ..inverse.hierarchical._evidence import Question
from ..inverse.hierarchical._model import each_epoch
from ..inverse.hierarchical._operator import HierarchicalOperator, evidence_solver
from ..inverse.hierarchical.currents._currents import CurrentSolver
from ..inverse.hierarchical.result._fit import HierarchicalFit
from ..inverse.hierarchical.result._origin import Origin, probe_of
from ..inverse.rhythms._conditions import band_powers, check_conditions
from ..inverse.rhythms._fits import OscillationFit, SteadyStateFit
from ..inverse.rhythms._power import make_spectra
from ..inverse.rhythms._spectra import sensors_in_use
from ..inverse.rhythms._steady_state import noise_levels, plan_readings, prepare_response
from ..io._cache import Cache
from ..solvers.evidence._patterns import Spectra
from ..workflow._montage import apply_montage
from ._noise import FEWEST_TRIALS, TrialNoise
from ._repeats import AverageRepeat, BandRepeat, Repeat

# Files keep data and forwards in single precision, which whitening magnifies.
_TOLERANCE = 1e-3
_OTHER_DATA = (
    "The fit does not belong to these data: {}. Pass the very data that were fitted, with the same "
    "trials, filters and baseline."
)
_GIVE_HEAD = "Pass the head, forward or operator that it was made with as head=."


def check_fit(fit: HierarchicalFit) -> Origin:
    """Return the origin of a fit that has a verdict on deep sources."""
    check_type("fit", fit, HierarchicalFit, "For a group, give a list of each person's fit.")
    if fit.method != "evidence":
        raise ValueError("The pursuit has no evidence to validate. Fit with method='evidence'.")
    if fit.divisions.is_deep.all() or not fit.divisions.is_deep.any():
        raise ValueError(
            "The fit did not compare deep sources with cortex. Use a source space that has both."
        )
    if fit._origin is None:
        raise ValueError("The fit is from an earlier version, and cannot be repeated. Fit again.")
    return fit._origin


def make_repeat(fit: HierarchicalFit, inst: Any, control: Any, head: Any) -> Repeat:
    """Check the data before any slow step, and then search them as the fit did."""
    origin = check_fit(fit)
    assert fit.model_error is not None and fit.deep_threshold is not None
    question = Question(
        fit.model_error, fit.deep_threshold, origin.limit, origin.cortex, origin.is_evoked
    )
    inst, control = (_renamed(given, origin) for given in (inst, control))
    if isinstance(fit, OscillationFit):
        spectra = _read_band(fit, origin, inst, control)
        return BandRepeat(_solver(fit, origin, inst, head), question, *spectra)
    if control is not None:
        raise ValueError("control is for the fit of a band. Leave it out.")
    check_type("inst", inst, (mne.BaseEpochs, mne.Evoked), "Pass the data that were fitted.")
    if missing := [name for name in fit._whitener.ch_names if name not in inst.ch_names]:
        raise ValueError(_OTHER_DATA.format(f"they lack the channels {some(missing)}"))
    if not np.isclose(inst.info["sfreq"], fit.sfreq):
        raise ValueError(_OTHER_DATA.format("they have another sampling rate"))
    read = _read_response if isinstance(fit, SteadyStateFit) else _read_average
    trials, parts = read(fit, origin, inst)
    solver = _solver(fit, origin, inst, head)
    data, noise = trials.mean(axis=0), None
    if len(trials) >= FEWEST_TRIALS:
        trials -= data
        noise = TrialNoise((solver.table.basis @ trials).astype(np.float32))
    return AverageRepeat(solver, question, data, trials=noise, **parts)


def _renamed(inst: Any, origin: Origin) -> Any:
    """Return data under the names that the fit's montage gave their channels."""
    names = set(getattr(inst, "ch_names", ()))
    if not origin.renamed or not names >= origin.renamed.keys():
        return inst
    return apply_montage(inst, origin.renamed)


def _each_trial(fit: HierarchicalFit, inst: mne.BaseEpochs | mne.Evoked) -> Any:
    """Yield the whitened trials, or the whitened average as the only one."""
    rows = fit._whitener.rows(inst.ch_names)
    for trial in [inst.data[rows]] if isinstance(inst, mne.Evoked) else each_epoch(inst, rows):
        yield fit._whitener.whiten_data(trial)


def _check_same(found: Array, kept: Array | None, what: str) -> None:
    if kept is None or found.shape != kept.shape or not _is_close(found, kept):
        raise ValueError(_OTHER_DATA.format(f"{what} is not the one that was fitted"))


def _is_close(found: Array, kept: Array) -> bool:
    return bool(np.linalg.norm(found - kept) <= _TOLERANCE * np.linalg.norm(kept))


def _read_average(
    fit: HierarchicalFit, origin: Origin, inst: mne.BaseEpochs | mne.Evoked
) -> tuple[Array, dict[str, Any]]:
    """Return the whitened baseline and window of each trial, and what else describes them."""
    half = 0.5 / fit.sfreq
    if fit.times[0] < inst.times[0] - half or fit.times[-1] > inst.times[-1] + half:
        raise ValueError(_OTHER_DATA.format("they do not cover its times"))
    evoked = inst.copy()
    if isinstance(inst, mne.BaseEpochs):
        if not len(inst.events):
            raise ValueError(_OTHER_DATA.format("no epoch is left"))
        evoked = evoked.average()
    interval = None if origin.baseline == evoked.baseline else origin.baseline
    if interval is not None:
        evoked.apply_baseline(interval, verbose="error")
    window = window_samples(evoked, fit.times[0], fit.times[-1])
    white = fit._whitener.whiten_data(evoked.data[fit._whitener.rows(evoked.ch_names)])
    _check_same(white[:, window], getattr(fit._recorded, "white", None), "their average")
    quiet = np.flatnonzero(baseline_samples(evoked))
    lag = abs((window.start + window.stop - 1) / 2 - quiet.mean()) if len(quiet) else 0.0
    columns = np.r_[quiet, window]
    trials = [
        mne.baseline.rescale(trial, inst.times, interval, verbose="error")[:, columns]
        for trial in _each_trial(fit, inst)
    ]
    return np.array(trials), dict(n_quiet=len(quiet), nave=fit.nave, lag=lag, times=fit.times)


def _read_response(
    fit: Any, origin: Origin, inst: mne.BaseEpochs | mne.Evoked
) -> tuple[Array, dict[str, Any]]:
    """Do so for a steady state, whose neighbouring frequencies stand for a baseline."""
    start, stop = origin.samples[0]
    if stop is not None and stop > len(inst.times):
        raise ValueError(_OTHER_DATA.format("they do not cover its times"))
    response = prepare_response(inst, fit.freqs, *inst.times[start:stop][[0, -1]])
    readers, owner, aside = plan_readings(response)
    trials = np.array([t[:, response.window] @ readers for t in _each_trial(fit, response.inst)])
    fitted, noise = np.split(trials, [2 * len(fit.freqs)], axis=2)
    _check_same((fitted.mean(axis=0) ** 2).T, origin.powers, "their response")
    noise, owner = noise[..., aside], owner[aside]
    levels = noise_levels(noise.mean(axis=0), owner)
    trials = np.dstack([noise / levels[owner], fitted / np.tile(levels, 2)])
    return trials, dict(n_quiet=len(owner), nave=1, lag=0.0, times=None, scale=levels[0])


def _read_band(
    fit: OscillationFit, origin: Origin, active: Any, control: Any
) -> tuple[Spectra, list[Spectra]]:
    """Return the whitened spectra of both conditions, and those of each half of their epochs."""
    windows = slice(*origin.samples[0]), slice(*origin.samples[1])
    if control is None and origin.samples[0] != origin.samples[1]:
        control = active  # the time before the stimulus
    if control is None:
        raise ValueError("The fit compares two conditions. Pass its control too, as control=.")
    check_conditions(active, control)
    band = None if fit.fmin is None or fit.fmax is None else (fit.fmin, fit.fmax)
    matrix, counts = fit._whitener.matrix, origin.counts
    assert counts is not None

    def read(first: Any, second: Any, share: float) -> Spectra:
        powers = band_powers(dict(active=first, control=second), windows, fit._whitener, band)
        spectra = make_spectra(powers, share * counts)
        return replace(
            spectra,
            covariances=matrix @ spectra.covariances @ matrix.T,
            deviations=[matrix @ parts @ matrix.T for parts in spectra.deviations],
        )

    spectra = read(active, control, 1)
    powers = spectra.covariances.sum(axis=1).diagonal(axis1=1, axis2=2)
    _check_same(powers, origin.powers, "their power in the band")
    pair = active, control
    if not all(isinstance(c, mne.BaseEpochs) and len(c.events) >= FEWEST_TRIALS for c in pair):
        return spectra, []
    return spectra, [read(active[first::2], control[first::2], 0.5) for first in (0, 1)]


def _solver(fit: HierarchicalFit, origin: Origin, inst: Any, head: Any) -> CurrentSolver:
    """Return the solver of the head that is given, or that the fit holds, or that it describes."""
    is_given = head is not None
    head = forward_of(head) if is_given else origin.head
    if is_given:
        check_type("head", head, (mne.Forward, HierarchicalOperator), _GIVE_HEAD)
    elif head is None:
        head = _rebuild_forward(fit, origin, inst)
    solver = evidence_solver(head) if isinstance(head, HierarchicalOperator) else head
    if isinstance(head, mne.Forward):
        fits = head["nsource"] == len(fit.divisions.positions)
        if fits and set(fit._whitener.ch_names) <= set(head.ch_names):
            solver = origin.make_solver(head, fit._whitener, fit.divisions, fit._layout)
    if isinstance(solver, CurrentSolver):
        probe = probe_of(solver)
        if probe.shape == origin.probe.shape and _is_close(probe, origin.probe):
            return solver
    problem = "head is not that of the fit" if is_given else "The fit's head cannot be made again"
    raise ValueError(f"{problem}. {_GIVE_HEAD}")


def _rebuild_forward(fit: HierarchicalFit, origin: Origin, inst: Any) -> mne.Forward:
    """Return the forward of a fit's recipe. One without any may still have the default template."""
    if not hasattr(inst, "info") or not (origin.recipe or origin.priors.anatomy == "template"):
        raise ValueError(f"A fit that was saved does not hold its head. {_GIVE_HEAD}")
    unused = [name for name in inst.ch_names if name not in fit._whitener.ch_names]
    info = sensors_in_use(with_bads(inst.info, unused))
    try:
        return plan_head(info, **origin.recipe).make_forward(Cache(True))
    except (OSError, ValueError, TypeError) as error:
        raise ValueError(f"The fit's head cannot be made again ({error}) {_GIVE_HEAD}") from error
