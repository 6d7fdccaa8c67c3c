"""The sources of a phase-locked response at given frequencies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import mne
import numpy as np

from ..._utils.checks import check_number, check_type
from ..._utils.heads import forward_of
from ..._utils.typing import Array, PathLike, Verbose
from ..common._overlap import disjoint_epochs
from ..common._prepare import Whitener
from ..common._screening import screen_recording, with_bads
from ..common._window import window_samples
from ..hierarchical._calls import make_fit, one_thread
from ..hierarchical._evidence import (
    DEEP_THRESHOLD,
    MODEL_ERROR,
    Question,
    search_components,
    whitened_components,
)
from ..hierarchical._model import each_epoch
from ..hierarchical._operator import build_operator, evidence_solver, operator_parts
from ..hierarchical.candidates._artifacts import Artifacts
from ..hierarchical.currents._selection import Selection
from ..hierarchical.pooling._graded import grade_evidence
from ..hierarchical.result._origin import Origin
from ._background import signal_space
from ._conditions import choose_channels
from ._fits import SteadyStateFit, attributes
from ._power import announce, check_question
from ._spectra import (
    check_cycles,
    check_passband,
    check_values,
    rank_covariance,
    sensors_in_use,
    taper,
    waves,
)

# The noise is measured at up to so many neighbours of each frequency, within half of it.
_MOST_NEIGHBORS = 20
# Five complex values are the fewest that the search learns a noise level from.
_FEWEST_NEIGHBORS = 5


@mne.verbose
def fit_steady_state(
    inst: mne.BaseEpochs | mne.Evoked,
    fwd: mne.Forward,
    *,
    freqs: float | Sequence[float],
    tmin: float | None = None,
    tmax: float | None = None,
    rank: str | dict[str, int] | None = None,
    model_error: float = MODEL_ERROR,
    deep_threshold: float = DEEP_THRESHOLD,
    artifacts: Artifacts | None = None,
    verbose: Verbose = None,
) -> SteadyStateFit:
    """Find the cortical and deep sources of a steady-state or frequency-following response.

    The complex amplitude of the average is fitted, and the neighbouring frequencies give its noise,
    so neither a control nor a covariance is needed; see :ref:`rhythms`.

    Parameters
    ----------
    inst : mne.Epochs | mne.Evoked
        Data in which the response has the same phase in every trial. Epochs give a far better
        estimate of the noise than their average does. Of epochs that overlap, only those that
        share no samples are used.
    fwd : mne.Forward | Head
        From :func:`make_division_forward`, or any other forward.
    freqs : float | sequence of float
        The frequencies of the response, in Hz, such as the rate of stimulation and its harmonics.
    tmin, tmax : float | None
        The first and last time to use, in s. None means the first or last of the data. Leave out
        the response to the onset.
    rank : None | "info" | "full" | dict
        The rank of the data, as in MNE. None estimates it.
    model_error, deep_threshold : float
        As in :func:`fit_hierarchical_sp`.
    artifacts : dict | None
        Your own field patterns of artifacts, as in :func:`fit_hierarchical_sp`. A stimulator's
        pickup is locked to the stimulus too, and belongs here.
    verbose : bool | str | int | None
        MNE's logging level for this call. At ``"info"`` the summary is logged.

    Returns
    -------
    fit : SteadyStateFit
        The sources with their amplitudes and phases, and the probability of each deep structure.

    See Also
    --------
    fit_oscillation
    """
    fwd = forward_of(fwd)
    question = check_question(fwd, model_error, deep_threshold)
    response = prepare_response(inst, freqs, tmin, tmax)
    fit = fit_response(response, fwd, question, rank=rank, artifacts=artifacts)
    fit.assumptions += response.assumptions
    announce(fit)
    return fit


@dataclass(frozen=True, eq=False)
class Response:
    """The samples to use, their frequencies in Hz, and an info that marks dead channels as bad."""

    inst: mne.BaseEpochs | mne.Evoked
    info: mne.Info
    window: slice
    frequencies: Array
    assumptions: list[str]

    @property
    def sensors(self) -> mne.Info:
        """The info of the channels that need fields."""
        return sensors_in_use(self.info)


def prepare_response(
    inst: mne.BaseEpochs | mne.Evoked,
    freqs: float | Sequence[float],
    tmin: float | None,
    tmax: float | None,
) -> Response:
    """Choose the samples, and check the frequencies before any slow step."""
    remedy = "Cut raw data into epochs that start at one phase of the stimulus."
    check_type("inst", inst, (mne.BaseEpochs, mne.Evoked), remedy)
    window = window_samples(inst, tmin, tmax)
    n_samples = len(inst.times[window])
    frequencies = _check_frequencies(freqs, inst.info, n_samples)
    dead, notes = screen_recording(inst)
    if isinstance(inst, mne.BaseEpochs):
        # Noise that two epochs share adds up in their average, and only at some frequencies.
        rows = disjoint_epochs(inst, n_samples)
        if len(rows) < len(inst.events):
            notes.append(
                f"The epochs overlap in time, so only the {len(rows)} of {len(inst.events)} that "
                "share no samples were used."
            )
            inst = inst[rows]
    return Response(inst, with_bads(inst.info, dead), window, frequencies, notes)


def fit_response(
    data: Response,
    fwd: mne.Forward,
    question: Question,
    *,
    rank: str | dict[str, int] | None = None,
    artifacts: Artifacts | None = None,
    subjects_dir: PathLike | None = None,
) -> SteadyStateFit:
    """Search the amplitudes of a prepared response, whitened by those of its neighbours."""
    inst, info, window, frequencies = data.inst, data.info, data.window, data.frequencies
    times = inst.times[window]
    channels = choose_channels(info, info["projs"], fwd)
    readers, owner, aside = plan_readings(data)
    mean, scatter, broadband, n_trials = _read(inst, channels, window, readers)
    response, noise = np.split(mean, [2 * len(frequencies)], axis=1)
    n_samples = (n_trials - 1) * mean.shape[1]
    if n_trials == 1:
        scatter = noise[:, ~aside] @ noise[:, ~aside].T
        n_samples = int((~aside).sum())
    noise, owner = noise[:, aside], owner[aside]
    if not scatter.any():
        raise ValueError("The data have no noise to measure. Pass real trials, or their average.")
    space = signal_space(info, channels, info["projs"], broadband, scatter, rank)
    noise_cov = space.noise_cov(space.reader @ scatter @ space.reader.T / n_samples, n_samples)
    op = build_operator(info, fwd, noise_cov, subjects_dir=subjects_dir, artifacts=artifacts)
    whitener = operator_parts(op).whitener
    response = whitener.whiten_data(response)
    noise = whitener.whiten_data(noise)
    levels = noise_levels(noise, owner)
    with one_thread():
        scaled = response / np.tile(levels, 2)
        solver = evidence_solver(op)
        components = whitened_components(solver.table, scaled, 1, noise / levels[owner])
        found = search_components(solver, components, scaled, question)
        found.details["_graded"] = grade_evidence(
            solver, found, scaled, components.ongoing, None, question.model_error
        )
    period = _period(frequencies, info["sfreq"], len(times))
    fit = make_fit(
        _free_phases(found, response, question.model_error),
        op,
        response @ waves(frequencies, period).T,
        times=period,
        sfreq=info["sfreq"],
        nave=inst.nave if isinstance(inst, mne.Evoked) else n_trials,
        comment=", ".join(f"{frequency:g}" for frequency in frequencies) + " Hz",
        method="evidence",
        cortex_given=False,
    )
    fit._origin = origin = Origin.from_search(solver, question)
    origin.samples, origin.powers = [(window.start, window.stop)], (response**2).T
    return SteadyStateFit(**attributes(fit), freqs=frequencies)


def plan_readings(data: Response) -> tuple[Array, Array, Array]:
    """Return the columns that read the response and then its noise from a window's samples.

    For each column of noise follow its frequency's index, and whether the search is to see it.
    """
    inst, times = data.inst, data.inst.times[data.window]
    is_single = isinstance(inst, mne.Evoked) or len(inst.events) < 2
    neighbors, owner = _neighbors(data.frequencies, data.info, len(times), is_single)
    # A covariance whitens its own samples too well, so an average keeps every other one aside.
    aside = np.arange(len(neighbors)) % (1 + is_single) == 0
    return _readers(data.frequencies, neighbors, times), np.tile(owner, 2), np.tile(aside, 2)


def noise_levels(noise: Array, owner: Array) -> Array:
    """Return the amplitude of each frequency's own neighbours, since noise falls with frequency."""
    return np.sqrt(np.bincount(owner, (noise**2).mean(axis=0)) / np.bincount(owner))


def _check_frequencies(freqs: float | Sequence[float], info: mne.Info, n_samples: int) -> Array:
    given = np.ravel(freqs).tolist()
    if not given:
        raise ValueError("freqs is empty. Give the rate of stimulation, in Hz.")
    frequencies = np.array([check_number("freqs", f, 0, strict=True, unit="Hz") for f in given])
    check_passband(info, frequencies.min(), frequencies.max(), "inst")
    check_cycles(n_samples, info["sfreq"], frequencies.min(), "The window")
    gap = np.diff(np.sort(frequencies)).min(initial=np.inf)
    if gap * (n_samples + 1) < info["sfreq"]:
        raise ValueError(
            f"Two of freqs are {gap:g} Hz apart, which {n_samples / info['sfreq']:.3g} s of data "
            "cannot tell apart. Leave out one, or use longer epochs."
        )
    return frequencies


def _neighbors(
    frequencies: Array, info: mne.Info, n_samples: int, is_single: bool
) -> tuple[Array, Array]:
    """Return the frequencies at which the noise is measured, and whose neighbour each is."""
    step = info["sfreq"] / n_samples
    # An average needs as many again for its covariance.
    uses = 2 if is_single else 1
    fewest = uses * _FEWEST_NEIGHBORS
    offsets = step * np.outer(np.arange(1, 2 * _MOST_NEIGHBORS), [-1, 1]).ravel()
    groups = []
    for frequency in frequencies:
        near = frequency + offsets[np.abs(offsets) <= frequency / 2]
        usable = (near >= info["highpass"]) & (near <= min(info["lowpass"], info["sfreq"] / 2))
        usable &= (np.abs(near[:, None] - frequencies) > 0.99 * step).all(axis=1)
        groups.append(np.sort(near[usable][: uses * _MOST_NEIGHBORS]))
        if len(groups[-1]) < fewest:
            raise ValueError(
                f"{frequency:g} Hz has {len(groups[-1])} neighbouring frequencies to measure the "
                f"noise at, and at least {fewest} are needed: there are too few cycles, or the "
                "filter is too narrow. Use longer epochs, or filter more widely."
            )
    return np.hstack(groups), np.repeat(np.arange(len(groups)), [len(group) for group in groups])


def _readers(frequencies: Array, neighbors: Array, times: Array) -> Array:
    """Return the columns that read the amplitudes of the response, then of what it leaves."""
    window = taper(len(times))[:, None]
    design = np.c_[waves(frequencies, times), np.ones(len(times)), times - times.mean()]
    fitting = window * design @ np.linalg.pinv(design.T @ (window * design))
    noise = 2 * window * waves(neighbors, times) / window.sum()
    return np.c_[fitting[:, :-2], noise - fitting @ (design.T @ noise)]


def _read(
    inst: mne.BaseEpochs | mne.Evoked, channels: Whitener, window: slice, readers: Array
) -> tuple[Array, Array, Array, int]:
    """Return the mean readings, their scatter over trials, a broadband scatter and the count."""
    rows = channels.check_info(inst.info)
    mean = np.zeros((len(rows), readers.shape[1]))
    scatter, broadband = np.zeros((2, len(rows), len(rows)))
    count = 0
    for trial in [inst.data[rows]] if isinstance(inst, mne.Evoked) else each_epoch(inst, rows):
        check_values(trial[:, window], channels)
        count += 1
        deviation = trial[:, window] @ readers - mean
        mean += deviation / count
        scatter += (count - 1) / count * deviation @ deviation.T
        broadband += rank_covariance(trial[:, window])
    if not count:
        raise ValueError("No epoch is left. Check the rejection limits and the chosen events.")
    return mean, scatter, broadband, count


def _free_phases(found: Selection, white: Array, model_error: float) -> Selection:
    """Return the selection with filters that give each source its own phase.

    A frequency has only two maps, and the sources of a map share its phase. So their amplitudes are
    fitted once more, and move as far as their fields differ by more than the head's error. The
    diffuse patterns get what is left.
    """
    identity = np.eye(len(white))
    gram = found.fields @ found.fields.T
    gram += model_error**2 * np.diag(gram.diagonal())
    step = np.linalg.solve(gram, found.fields @ (identity - found.fields.T @ found.filter))
    found = replace(found, filter=found.filter + step)
    if found.diffuse is None:
        return found
    left = identity - found.fields.T @ found.filter
    diffuse = replace(found.diffuse, filter=np.linalg.pinv(found.diffuse.fields.T) @ left)
    focal, spread = (((p.fields.T @ p.filter @ white) ** 2).sum() for p in (found, diffuse))
    details = found.details | dict(background=float(100 * spread / (focal + spread)))
    return replace(found, diffuse=diffuse, details=details)


def _period(frequencies: Array, sfreq: float, n_samples: int) -> Array:
    """Return times from 0 that hold the slowest cycle or beat, within the data's own length."""
    slowest = np.diff(np.sort(np.r_[0, frequencies])).min()
    return np.arange(min(int(np.ceil(sfreq / slowest)) + 1, n_samples)) / sfreq
