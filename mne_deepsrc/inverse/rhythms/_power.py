"""The sources whose power in a band differs between two conditions."""

import logging
from collections.abc import Sequence

import mne
import numpy as np

from ..._utils.checks import check_number, check_type, warn
from ..._utils.heads import forward_of
from ..._utils.typing import Array, PathLike, Verbose
from ...solvers.evidence._contrast import (
    effective_counts,
    find_contrast,
    principal_axes,
)
from ...solvers.evidence._patterns import Spectra
from ...solvers.evidence._settings import Settings
from ..hierarchical._calls import make_fit, one_thread
from ..hierarchical._evidence import DEEP_THRESHOLD, MODEL_ERROR, Question
from ..hierarchical._operator import HierarchicalOperator, operator_parts
from ..hierarchical.candidates._artifacts import Artifacts
from ..hierarchical.result._fit import HierarchicalFit
from ..hierarchical.result._origin import Origin
from ..hierarchical.result._summary import NO_CORTEX, NOT_SPARSE
from ._background import signal_space
from ._changes import search_changes
from ._condensed import prepare_search
from ._conditions import (
    FEWEST_SAMPLES,
    Condition,
    Conditions,
    check_conditions,
    count_samples,
    read_conditions,
)
from ._fits import OscillationFit, make_oscillation_fit
from ._spectra import BandPower


@mne.verbose
def fit_oscillation(
    active: Condition,
    control: Condition,
    fwd: mne.Forward,
    *,
    fmin: float | None = None,
    fmax: float | None = None,
    info: mne.Info | None = None,
    n_independent: float | Sequence[float] | None = None,
    rank: str | dict[str, int] | None = None,
    model_error: float = MODEL_ERROR,
    deep_threshold: float = DEEP_THRESHOLD,
    artifacts: Artifacts | None = None,
    verbose: Verbose = None,
) -> OscillationFit:
    """Find the cortical and deep sources whose power in a band differs between two conditions.

    The rhythm need not be locked to a stimulus. Rises and falls of power are both found, with the
    same evidence as in :func:`fit_hierarchical_sp`; see :ref:`rhythms`.

    Parameters
    ----------
    active, control : mne.Epochs | mne.io.Raw | mne.Covariance | CrossSpectralDensity
        The two conditions, which must not share any samples. Epochs and Raw need no filtering, are
        read a piece at a time, and may differ in length; stretches annotated as bad are left out.
        Covariances must be empirical ones of data that were filtered to the band. Cross-spectra
        may be averaged over bins, but not summed: the two cannot be told apart.
    fwd : mne.Forward | Head
        From :func:`make_division_forward`, or any other forward.
    fmin, fmax : float | None
        The band, in Hz. For cross-spectra, None takes all their frequencies. For covariances, the
        band is only a label.
    info : mne.Info | None
        The sensors of covariances or cross-spectra. None takes those of the forward.
    n_independent : float | (float, float) | None
        The most independent samples that each condition has: twice the band's width in Hz times
        the duration in s. None works it out. The data may show that there are fewer.
    rank : None | "info" | "full" | dict
        The rank of the data, as in MNE. None estimates it.
    model_error, deep_threshold : float
        As in :func:`fit_hierarchical_sp`.
    artifacts : dict | None
        Your own field patterns of artifacts, as in :func:`fit_hierarchical_sp`.
    verbose : bool | str | int | None
        MNE's logging level for this call. At ``"info"`` the summary is logged.

    Returns
    -------
    fit : OscillationFit
        The sources with their change of power, and the probability of each deep structure.

    See Also
    --------
    fit_steady_state
    """
    fwd = forward_of(fwd)
    check_conditions(active, control)
    question = check_question(fwd, model_error, deep_threshold)
    conditions = read_conditions(active, control, fwd, fmin, fmax, info=info)
    fit = fit_conditions(
        conditions, fwd, question, n_independent=n_independent, rank=rank, artifacts=artifacts
    )
    announce(fit)
    return fit


def check_question(fwd: mne.Forward, model_error: float, deep_threshold: float) -> Question:
    """Check the arguments that both fits of rhythms share."""
    remedy = "An operator cannot serve, since it is whitened for other data. Pass its forward."
    if not isinstance(fwd, HierarchicalOperator):
        remedy = "Make it with make_division_forward."
    check_type("fwd", fwd, mne.Forward, remedy)
    return Question(
        check_number("model_error", model_error, 0.01, 1),
        check_number("deep_threshold", deep_threshold, 0),
    )


def announce(fit: HierarchicalFit) -> None:
    """Give a fit's warnings, and log its summary."""
    warn_of(fit)
    if mne.utils.logger.isEnabledFor(logging.INFO):
        mne.utils.logger.info(fit.summary())


def warn_of(fit: HierarchicalFit) -> None:
    """Warn of a verdict that cannot be trusted."""
    if not fit.cortex_is_sparse:
        warn(NOT_SPARSE)
    if fit.divisions.is_deep.all():
        warn(NO_CORTEX)


def fit_conditions(
    conditions: Conditions,
    fwd: mne.Forward,
    question: Question,
    *,
    n_independent: float | Sequence[float] | None = None,
    rank: str | dict[str, int] | None = None,
    artifacts: Artifacts | None = None,
    subjects_dir: PathLike | None = None,
) -> OscillationFit:
    """Search the difference of two conditions, whitened by the background that they share."""
    noise_cov, counts = shared_background(conditions, n_independent, rank)
    spectra = make_spectra(conditions.powers, counts)
    with one_thread():
        op, solver = prepare_search(conditions.info, fwd, noise_cov, subjects_dir, artifacts)
        whitener = operator_parts(op).whitener.matrix
        found, white, shared_ratio = search_changes(solver, whitener, spectra, question)
    fit = make_fit(
        found,
        op,
        white,
        times=np.zeros(1),
        sfreq=conditions.info["sfreq"],
        nave=conditions.powers[0].n_segments,
        comment="" if conditions.band is None else "{:g} to {:g} Hz".format(*conditions.band),
        method="evidence",
        cortex_given=False,
    )
    fit.assumptions += conditions.notes
    covariances = whitener @ spectra.covariances.sum(axis=1) @ whitener.T
    fit._origin = origin = Origin.from_search(solver, question)
    origin.samples = [(window.start, window.stop) for window in conditions.windows]
    origin.counts, origin.powers = counts, covariances.diagonal(axis1=1, axis2=2).copy()
    return make_oscillation_fit(fit, covariances, conditions.band, shared_ratio)


def make_spectra(powers: list[BandPower], counts: Array) -> Spectra:
    """Return both conditions as the search takes them, with so many independent samples."""
    return Spectra(
        np.array([power.spectrum for power in powers]),
        np.outer(counts, powers[0].widths),
        [power.deviations for power in powers],
    )


def shared_background(
    conditions: Conditions,
    n_independent: float | Sequence[float] | None,
    rank: str | dict[str, int] | None,
) -> tuple[mne.Covariance, Array]:
    """Return the covariance of what does not change, and each condition's independent samples."""
    counts = count_samples(conditions, n_independent)
    covariances = np.array([power.covariance for power in conditions.powers])
    broadband = np.sum([power.broadband for power in conditions.powers], axis=0)
    space = signal_space(
        conditions.info,
        conditions.channels,
        conditions.projs,
        broadband,
        covariances.sum(axis=0),
        rank,
    )
    covariances = space.reader @ covariances @ space.reader.T
    counts = effective_counts(covariances, counts)
    if counts.min() < FEWEST_SAMPLES:
        raise ValueError(
            f"{('active', 'control')[counts.argmin()]} has about {counts.min():.0f} independent "
            f"samples in the band, and at least {FEWEST_SAMPLES} are needed: it holds too few "
            "cycles. Use more or longer epochs, or a wider band."
        )
    axes = principal_axes(covariances, counts)
    background = find_contrast(covariances, counts, axes, Settings.max_components).background
    return space.noise_cov(background, counts.sum()), counts
