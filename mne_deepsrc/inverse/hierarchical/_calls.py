"""Hierarchical subspace pursuit and the evidence search, on averaged data."""

import logging
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, NamedTuple

import mne
import numpy as np
from threadpoolctl import ThreadpoolController

from ..._utils.checks import check_number, check_option, warn
from ..._utils.heads import forward_of
from ..._utils.typing import Array, Verbose
from ..common._prepare import check_evoked
from ..common._screening import screen_evoked
from ..common._window import baseline_samples, window_samples
from ._evidence import DEEP_THRESHOLD, MODEL_ERROR, Question, search_components, whitened_components
from ._model import Recorded
from ._operator import HierarchicalOperator, build_operator, evidence_solver, operator_parts
from ._pursuit import (
    check_lambda2,
    check_patch_strength,
    hybrid_sparsity,
    run_auto_pursuit,
    run_pursuit,
    sparse_cortex,
)
from .candidates._artifacts import Artifacts
from .currents._selection import Selection
from .pooling._graded import grade_evidence
from .result._fit import DiffusePart, HierarchicalFit
from .result._not_found import add_limits
from .result._summary import NO_CORTEX, NOT_SPARSE

_PARAMETERS = """evoked : mne.Evoked
        The average. Leave its baseline in, and choose the time of interest with ``tmin`` and
        ``tmax``: the evidence search learns from the baseline what the noise is really like.
    fwd : mne.Forward | Head | HierarchicalOperator
        From :func:`make_division_forward`, any other forward, or a prepared operator.
    noise_cov : mne.Covariance | None
        The noise of single trials, filtered like the data; it is scaled by ``evoked.nave``. Leave
        it out with an operator.
    method : "evidence" | "pursuit"
        ``"evidence"`` reports a deep source only when the cortex alone is clearly worse. It is this
        package's own method, and is unpublished. Only ``"pursuit"`` is the method of Krishnaswamy
        et al. (2017, PNAS), which returns as many modes as it is asked for.
    sparsity : "auto" | int | (int, int)
        For the pursuit, the number of modes L on the cortical levels, or L and that of the hybrid
        stage, which is otherwise 1.5 L; ``"auto"`` takes the L with the least extended BIC. For the
        evidence search, a number is the most sources to report.
    rank : None | "info" | "full" | dict
        The rank of the noise, as in MNE. None estimates it from the covariance.
    cortex : HierarchicalFit | regions | None
        Limit the cortex to that of an earlier fit, or to regions as in :meth:`Divisions.select`.
        The pursuit then runs only its hybrid stage. An earlier pursuit gives the winners of its
        finest cortical stage, also those that its hybrid stage dropped.
    model_error : float
        The least relative error assumed of the forward's fields, from 0.01 to 1; the data may show
        more. The default suits 2 mm of coregistration error and a skull conductivity that is off by
        half. Raising it makes deep sources harder to report.
    deep_threshold : float
        The log Bayes factor that a deep source must exceed in the evidence search.
    lambda2 : float | None
        The regularisation of the pursuit's minimum-norm steps, which also shrinks its currents.
        None means the published values: 1/9 for MEG alone, and 1 with EEG.
    patch_strength : "area" | "mean"
        For the pursuit, the current strength that scales a cortical patch: that of its own area, as
        in the patent, or the mean of its level, as in the authors' runs. ``"area"`` favours large
        patches.
    tmin, tmax : float | None
        The first and last time to fit, in s. None means the first or last of the data.
    artifacts : dict | None
        Your own field patterns of artifacts, such as ``dict(blinks=eog_projs)``. Each is an
        :class:`mne.Projection`, a list of them, or an :class:`mne.Evoked` of the artifact. In the
        evidence search they compete with the brain's sources, as the eyes, the heart and the
        muscles of jaw and neck always do. With an operator, give them when you make it."""


class _Options(NamedTuple):
    """The arguments that choose and tune the search, as they were given."""

    method: str
    sparsity: str | int | tuple[int, int]
    cortex: Any
    model_error: float
    deep_threshold: float
    lambda2: float | None
    patch_strength: str


def _with_parameters(function: Any) -> Any:
    if function.__doc__:  # absent under python -OO
        indent = "" if "\nParameters" in function.__doc__ else "    "  # Python 3.13 dedents
        function.__doc__ = function.__doc__.replace(
            "{parameters}", _PARAMETERS.replace("\n    ", "\n" + indent)
        )
    return function


@mne.verbose
@_with_parameters
def fit_hierarchical_sp(
    evoked: mne.Evoked,
    fwd: mne.Forward | HierarchicalOperator,
    noise_cov: mne.Covariance | None = None,
    *,
    method: str = "evidence",
    sparsity: str | int | tuple[int, int] = "auto",
    rank: str | dict | None = None,
    cortex: Any = None,
    model_error: float = MODEL_ERROR,
    deep_threshold: float = DEEP_THRESHOLD,
    lambda2: float | None = None,
    patch_strength: str = "area",
    tmin: float | None = None,
    tmax: float | None = None,
    artifacts: Artifacts | None = None,
    verbose: Verbose = None,
) -> HierarchicalFit:
    """Find the few cortical and deep sources of an average, with the evidence for them.

    Parameters
    ----------
    {parameters}
    verbose : bool | str | int | None
        MNE's logging level for this call. At ``"info"`` the summary is logged.

    Returns
    -------
    fit : HierarchicalFit
        The sources, their time courses and probabilities. Data that are only noise give no source.

    See Also
    --------
    apply_hierarchical_sp

    Examples
    --------
    >>> src = ds.setup_hierarchical_source_space(subject, subjects_dir)  # doctest: +SKIP
    >>> fwd = ds.make_division_forward(evoked.info, trans, src, bem)  # doctest: +SKIP
    >>> fit = ds.fit_hierarchical_sp(evoked, fwd, noise_cov, tmin=0, tmax=0.1)  # doctest: +SKIP
    >>> print(fit.summary())  # doctest: +SKIP
    """
    options = _Options(
        method, sparsity, cortex, model_error, deep_threshold, lambda2, patch_strength
    )
    return _fit(evoked, fwd, noise_cov, rank, artifacts, (tmin, tmax), options, is_kept=True)


def _fit(
    evoked: mne.Evoked,
    fwd: mne.Forward | HierarchicalOperator,
    noise_cov: mne.Covariance | None,
    rank: str | dict | None,
    artifacts: Artifacts | None,
    span: tuple[float | None, float | None],
    options: _Options,
    *,
    is_kept: bool,
) -> HierarchicalFit:
    """Check and search. A fit that only gives an estimate is spared what groups and tables need."""
    method, sparsity, cortex, model_error, deep_threshold, lambda2, patch_strength = options
    check_evoked(evoked)
    check_option("method", method, ("evidence", "pursuit"))
    counts = _check_sparsity(sparsity, method)
    model_error = check_number("model_error", model_error, 0.01, 1)
    deep_threshold = check_number("deep_threshold", deep_threshold, 0)
    check_patch_strength(patch_strength, method)
    window = window_samples(evoked, *span)
    notes: list[str] = []
    if not isinstance(fwd, HierarchicalOperator):
        evoked, notes = screen_evoked(evoked)
    op = get_operator(evoked.info, fwd, noise_cov, rank, artifacts)
    lambda2 = check_lambda2(lambda2, op)
    if counts is not None and max(counts) >= op.rank:
        raise ValueError(
            f"sparsity={sparsity} asks for {max(counts)} modes or sources, which data of rank "
            f"{op.rank} cannot tell apart. Keep it below the rank, or use 'auto'."
        )
    patches = cortical_patches(op, cortex)
    white = operator_parts(op).whitener.whiten_evoked(evoked)
    quiet = np.flatnonzero(baseline_samples(evoked))
    baseline = white[:, quiet]
    lag = abs((window.start + window.stop - 1) / 2 - quiet.mean()) if len(quiet) else 0.0
    white = white[:, window]
    times = evoked.times[window].copy()
    is_logged = mne.utils.logger.isEnabledFor(logging.INFO)
    # The searches are many small products, which BLAS threads only slow down.
    with one_thread():
        if method == "evidence":
            limit = None if counts is None else counts[1]
            question = Question(model_error, deep_threshold, limit, patches, is_evoked=True)
            solver = evidence_solver(op)
            components = whitened_components(solver.table, white, evoked.nave, baseline, lag)
            found = search_components(solver, components, white, question)
            if is_kept or is_logged:
                add_limits(found, solver, components, evoked.nave, question)
            if is_kept:
                found.details["_graded"] = grade_evidence(
                    solver, found, white, components.ongoing, times, model_error
                )
        elif counts is None:
            found = run_auto_pursuit(
                op, white, evoked.nave, lambda2, patches, model_error, patch_strength
            )
        else:
            found = run_pursuit(op, white, counts, lambda2, patches, patch_strength)
    found.details["_recorded"] = Recorded.from_data(evoked.info, operator_parts(op).whitener, white)
    fit = make_fit(
        found,
        op,
        white,
        times=times,
        sfreq=evoked.info["sfreq"],
        nave=evoked.nave,
        comment=evoked.comment or "",
        method=method,
        cortex_given=patches is not None,
    )
    fit.assumptions = notes
    if fit._origin is not None and isinstance(model := forward_of(fwd), mne.Forward):
        # The caller holds the forward anyway, and the solver would be a second copy for each fit.
        fit._origin.head = model
    if not fit.cortex_is_sparse:
        warn(NOT_SPARSE)
    if method == "evidence" and op.divisions.is_deep.all():
        warn(NO_CORTEX)
    if is_logged:
        mne.utils.logger.info(fit.summary())
    return fit


def make_fit(
    found: Selection,
    op: HierarchicalOperator,
    white: Array,
    *,
    times: Array,
    sfreq: float,
    nave: float,
    comment: str,
    method: str,
    cortex_given: bool,
) -> HierarchicalFit:
    """Return the fit of whitened data, (rank, n_times), by the chosen modes."""
    diffuse = None
    if (part := found.diffuse) is not None:
        diffuse = DiffusePart(part.fields, part.filter, part.filter @ white, *part.moments())
    support, source = np.unique(found.division, return_inverse=True)
    points, moments = found.moments()
    fit = HierarchicalFit(
        method=method,
        divisions=op.divisions,
        support=support,
        stage_support=found.stages,
        gof=0.0,
        times=times,
        sfreq=sfreq,
        nave=nave,
        comment=comment,
        _whitener=operator_parts(op).whitener,
        _layout=operator_parts(op).layout,
        _cortex_given=cortex_given,
        _source=source,
        _fields=found.fields,
        _filter=found.filter,
        _amplitudes=found.filter @ white,
        _points=points,
        _currents=moments,
        _diffuse=diffuse,
        subjects_dir=operator_parts(op).layout.subjects_dir,
        **found.details,
    )
    if white.any():
        left = ((white - fit._prediction()) ** 2).sum() / (white**2).sum()
        # What overlaps with an artifact can point against the data, and then explains nothing.
        fit.gof = float(100 * (1 - (min(left, 1) if fit.artifacts else left)))
    return fit


@mne.verbose
@_with_parameters
def apply_hierarchical_sp(
    evoked: mne.Evoked,
    fwd: mne.Forward | HierarchicalOperator,
    noise_cov: mne.Covariance | None = None,
    *,
    method: str = "evidence",
    sparsity: str | int | tuple[int, int] = "auto",
    rank: str | dict | None = None,
    cortex: Any = None,
    model_error: float = MODEL_ERROR,
    deep_threshold: float = DEEP_THRESHOLD,
    lambda2: float | None = None,
    patch_strength: str = "area",
    tmin: float | None = None,
    tmax: float | None = None,
    artifacts: Artifacts | None = None,
    pick_ori: str | None = None,
    return_residual: bool = False,
    verbose: Verbose = None,
) -> Any:
    """Estimate the cortical and deep currents behind an average.

    Parameters
    ----------
    {parameters}
    pick_ori : None | "vector" | "normal"
        None gives magnitudes, and ``"vector"`` moments along the head's axes. ``"normal"`` is for a
        source space of cortex alone.
    return_residual : bool
        Whether to return the unexplained data too.
    verbose : bool | str | int | None
        MNE's logging level for this call. At ``"info"`` a summary is logged.

    Returns
    -------
    stc : mne.MixedSourceEstimate
        The currents in Am, on the forward's whole source space. Deep points are zero unless a
        source is reported there. The vector, surface or volume class is used where ``pick_ori`` or
        the source space calls for it.
    residual : mne.Evoked
        Only if asked for: the projected data less the sources' fields, on the channels in use.

    See Also
    --------
    fit_hierarchical_sp

    Examples
    --------
    >>> stc = ds.apply_hierarchical_sp(evoked, fwd, noise_cov, tmin=0, tmax=0.1)  # doctest: +SKIP
    >>> ds.viz.plot_estimate(stc, fwd, subjects_dir=subjects_dir)  # doctest: +SKIP
    """
    check_option("pick_ori", pick_ori, (None, "normal", "vector"))
    options = _Options(
        method, sparsity, cortex, model_error, deep_threshold, lambda2, patch_strength
    )
    fit = _fit(evoked, fwd, noise_cov, rank, artifacts, (tmin, tmax), options, is_kept=False)
    stc = fit.to_stc(pick_ori=pick_ori)
    if return_residual:
        fitted = evoked.copy().crop(fit.times[0], fit.times[-1], verbose="error")
        return stc, fit._whitener.residual(fitted, fit._prediction())
    return stc


def one_thread() -> AbstractContextManager:
    """Return a context in which BLAS uses one thread."""
    return _threads().limit(limits=1, user_api="blas")


@cache
def _threads() -> ThreadpoolController:
    """Find the BLAS libraries once: it takes a tenth as long as a search."""
    return ThreadpoolController()


def _check_sparsity(sparsity: Any, method: str) -> tuple[int, int] | None:
    if isinstance(sparsity, str) and sparsity == "auto":
        return None
    if isinstance(sparsity, str) or np.shape(sparsity) not in ((), (2,)):
        raise ValueError(f"sparsity must be 'auto', L or (L, hybrid L); got {sparsity!r}.")
    values = sparsity if np.ndim(sparsity) else [sparsity]
    counts = [check_number("sparsity", n, 1, integer=True) for n in values]
    if len(counts) == 1 and method == "pursuit":
        return counts[0], hybrid_sparsity(counts[0])
    return counts[0], counts[-1]


def get_operator(
    info: mne.Info,
    fwd: mne.Forward | HierarchicalOperator,
    noise_cov: mne.Covariance | None,
    rank: str | dict | None,
    artifacts: Artifacts | None = None,
) -> HierarchicalOperator:
    """Return ``fwd`` if it is an operator already, and otherwise prepare one."""
    fwd = forward_of(fwd)
    if not isinstance(fwd, HierarchicalOperator):
        return build_operator(info, fwd, noise_cov, rank, artifacts=artifacts)
    if noise_cov is not None or rank is not None or artifacts is not None:
        raise ValueError(
            "An operator already holds its noise_cov, rank and artifacts. Leave them out, or pass "
            "a forward."
        )
    return fwd


def cortical_patches(op: HierarchicalOperator, cortex: Any) -> Array | None:
    """Return the finest patches that ``cortex`` stands for."""
    if cortex is None:
        return None
    divisions = op.divisions
    if isinstance(cortex, HierarchicalFit):
        theirs = cortex.divisions
        cortex = [theirs.names[row] for row in sparse_cortex(cortex)]
        rows = [divisions.names.index(name) for name in cortex if name in divisions.names]
        places = theirs.centroid[theirs.select(cortex)]
        # mindist may have trimmed a patch in one forward, which moves its centre by a few mm.
        if (
            len(rows) < len(cortex)
            or np.abs(divisions.centroid[rows] - places).max(initial=0) > 0.01
        ):
            raise ValueError("The fit in cortex is of another source space. Use the same for both.")
    chosen = np.isin(np.arange(len(divisions)), divisions.select(cortex))
    for _ in divisions.levels:
        chosen |= chosen[divisions.parent] & (divisions.parent >= 0)
    patches = np.flatnonzero(chosen & divisions.is_finest & ~divisions.is_deep)
    if not len(patches):
        raise ValueError("cortex holds no cortical patch. Leave it out to search the whole cortex.")
    return patches
