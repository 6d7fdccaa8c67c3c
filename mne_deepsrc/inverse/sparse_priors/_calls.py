"""Multiple sparse priors: source estimates with model evidence."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from mne.utils import logger
from scipy import sparse

from ..._utils.checks import check_number, check_option, check_size, check_type, warn
from ..._utils.heads import forward_of
from ..._utils.typing import Array, Rng, Verbose
from ...solvers.reml._reml import HYPERPRIOR, Factors, factorize, invert
from ...source_space._gray_matter import recorded_subjects_dir, source_structures
from ..common._estimate import SourceLayout
from ..common._prepare import Whitener, check_evoked, make_whitener
from ..common._screening import without_dead
from ._fit import SparsePriorsFit
from ._head import fit_with_head_error, model_sensors
from ._model import ReducedData, find_spatial_modes, make_patterns, reduce_data
from ._priors import SparsePriors, make_sparse_priors

#: The components' fields are held about five times over: 4 GB at this size.
_MAX_FIELD_VALUES = 100_000_000
#: Each ReML step holds a copy of the modes for every component that is on.
_MAX_TEMPORAL_MODES = 64


@mne.verbose
def fit_sparse_priors(
    evoked: mne.Evoked,
    fwd: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    priors: SparsePriors | None = None,
    method: str = "both",
    orientation: str = "auto",
    head_error: float | str = "auto",
    n_temporal_modes: int | None = None,
    n_spatial_modes: int | None = None,
    reference_fwd: mne.Forward | None = None,
    noise_components: Sequence[mne.Covariance] | None = None,
    hyperprior: tuple[float, float] = HYPERPRIOR,
    rank: Any = None,
    tol: float = 1e-3,
    max_iter: int = 128,
    rng: Rng = None,
    verbose: Verbose = None,
) -> SparsePriorsFit:
    """Estimate currents and model evidence with multiple sparse priors.

    The data's covariance is modelled as noise plus a weighted sum of source components, and
    restricted maximum likelihood (ReML) finds the weights.

    Parameters
    ----------
    evoked : mne.Evoked
        EEG, MEG or both. All of its times are fitted, so crop it to the window of interest.
    fwd : mne.Forward | Head
        Any forward: surface, volume, discrete or mixed.
    noise_cov : mne.Covariance | None
        The single-trial noise covariance, scaled here by ``evoked.nave``. With None, the noise
        is taken to be independent and equal within each channel type, and its level is fitted.
    priors : SparsePriors | None
        The source components. None calls :func:`make_sparse_priors` with its defaults. To compare
        head models, give each the same priors.
    method : "both" | "ard" | "greedy"
        Automatic relevance determination gives each component its own variance, and leaves few
        on. The greedy search shares variances within nested sets, and is smoother. ``"both"``
        mixes them in a last ReML step and keeps the mixture if it has more evidence than ARD.
    orientation : "auto" | "free" | "fixed"
        ``"auto"`` follows the normals on surfaces and in a fixed forward, and is free elsewhere.
        ``"fixed"`` also follows the normals of a discrete space; a grid has none.
    head_error : "auto" | float
        The error of the head model in EEG, relative to the field. ``"auto"`` looks for it in the
        data, and if there is any, allows for it and for the part that would pass for sources. A
        number up to 1 is a stated allowance, such as 0.3 for a template head, and 0 takes the head
        as exact.
    n_temporal_modes : int | None
        The number of the data's principal time courses to fit, at most 64. None keeps those that
        stand above the noise, at most 16.
    n_spatial_modes : int | None
        The number of leading eigenvectors of the gain's Gram matrix to fit. None keeps every
        whitened dimension, which needs no forward and so suits model comparison.
    reference_fwd : mne.Forward | Head | None
        The forward that gives the spatial modes; None is ``fwd``. Fits are comparable only if
        they share it.
    noise_components : sequence of mne.Covariance | None
        Further sensor components whose weights are fitted, such as an artifact's covariance.
    hyperprior : tuple of float
        The mean and variance of the Gaussian prior on each log-hyperparameter, where 0 stands
        for a component with all of the data's variance.
    rank : None | "info" | "full" | dict
        The rank of the noise, as in :func:`mne.compute_rank`.
    tol : float
        ReML stops when a step promises less than this, in nats.
    max_iter : int
        The most steps of one ReML run, and the most components that are added afterwards.
    rng : int | numpy.random.Generator | None
        Places the seeds when ``priors`` is None. The fit itself is deterministic.
    %(verbose)s

    Returns
    -------
    fit : SparsePriorsFit
        The free energy, hyperparameters and posterior; ``fit.to_stc()`` gives the currents.

    See Also
    --------
    apply_sparse_priors : The source estimate alone.
    compare_models : Which priors or head model the data prefer.
    """
    reference_fwd = forward_of(reference_fwd)
    fwd = forward_of(fwd)
    return _fit(
        evoked, fwd, noise_cov, priors, method, orientation, n_temporal_modes, n_spatial_modes,
        reference_fwd, noise_components, hyperprior, rank, tol, max_iter, rng, head_error,
    )[0]  # fmt: skip


@mne.verbose
def apply_sparse_priors(
    evoked: mne.Evoked,
    fwd: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    priors: SparsePriors | None = None,
    method: str = "both",
    orientation: str = "auto",
    head_error: float | str = "auto",
    n_temporal_modes: int | None = None,
    rank: Any = None,
    pick_ori: str | None = None,
    return_residual: bool = False,
    rng: Rng = None,
    verbose: Verbose = None,
) -> Any:
    """Estimate currents with multiple sparse priors.

    :func:`fit_sparse_priors` has further options, and also returns the model evidence.

    Parameters
    ----------
    evoked : mne.Evoked
        EEG, MEG or both. All of its times are fitted, so crop it to the window of interest.
    fwd : mne.Forward | Head
        Any forward: surface, volume, discrete or mixed.
    noise_cov : mne.Covariance | None
        The single-trial noise covariance, scaled here by ``evoked.nave``. With None, the noise
        is taken to be independent and equal within each channel type, and its level is fitted.
    priors : SparsePriors | None
        The source components. None calls :func:`make_sparse_priors` with its defaults.
    method : "both" | "ard" | "greedy"
        Automatic relevance determination, the greedy search, or a mixture of the two.
    orientation : "auto" | "free" | "fixed"
        ``"auto"`` follows the normals on surfaces and in a fixed forward, and is free elsewhere.
    head_error : "auto" | float
        The error of the head model in EEG, relative to the field. See
        :func:`fit_sparse_priors`.
    n_temporal_modes : int | None
        The number of the data's principal time courses to fit. None keeps those above the noise.
    rank : None | "info" | "full" | dict
        The rank of the noise, as in :func:`mne.compute_rank`.
    pick_ori : None | "normal" | "vector"
        Magnitudes, signed currents along a surface's normals, or vectors in the head frame.
    return_residual : bool
        Also return what the currents leave unexplained.
    rng : int | numpy.random.Generator | None
        Places the seeds when ``priors`` is None.
    %(verbose)s

    Returns
    -------
    stc : mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate
        In Am, on the forward's whole source space; the vector class for ``"vector"``.
    residual : mne.Evoked
        The projected data less the currents' field, on the channels in use. Only with
        ``return_residual=True``.
    """
    fwd = forward_of(fwd)
    check_type("fwd", fwd, mne.Forward)
    SourceLayout.from_forward(fwd).check_pick_ori(pick_ori)
    fit, whitener, field = _fit(
        evoked, fwd, noise_cov, priors, method, orientation, n_temporal_modes, rank=rank, rng=rng,
        head_error=head_error,
    )  # fmt: skip
    stc = fit.to_stc(pick_ori=pick_ori)
    return (stc, whitener.residual(evoked, field @ fit.temporal_modes)) if return_residual else stc


def _fit(
    evoked: mne.Evoked,
    fwd: mne.Forward,
    noise_cov: mne.Covariance | None,
    priors: SparsePriors | None,
    method: str,
    orientation: str,
    n_temporal_modes: int | None,
    n_spatial_modes: int | None = None,
    reference_fwd: mne.Forward | None = None,
    noise_components: Sequence[mne.Covariance] | None = None,
    hyperprior: tuple[float, float] = HYPERPRIOR,
    rank: Any = None,
    tol: float = 1e-3,
    max_iter: int = 128,
    rng: Rng = None,
    head_error: float | str = "auto",
) -> tuple[SparsePriorsFit, Whitener, Array]:
    """Return the fit, its whitener, and the whitened field of the currents in each mode."""
    check_evoked(evoked)
    check_type("fwd", fwd, mne.Forward)
    search = _check_search(method, hyperprior, tol, max_iter)
    stated = None
    if isinstance(head_error, str):
        check_option("head_error", head_error, ("auto",))
    else:
        stated = float(check_number("head_error", head_error, 0, 1))
    if n_temporal_modes is not None:
        check_number("n_temporal_modes", n_temporal_modes, 1, _MAX_TEMPORAL_MODES, integer=True)
    if priors is not None:
        check_type("priors", priors, SparsePriors, "Make them with make_sparse_priors.")
    if reference_fwd is not None:
        check_type("reference_fwd", reference_fwd, mne.Forward)
        if n_spatial_modes is None:
            raise ValueError("reference_fwd only chooses spatial modes. Pass n_spatial_modes too.")
    layout = SourceLayout.from_forward(fwd)
    normals = _normals(fwd, layout, orientation)

    evoked = without_dead(evoked)
    whitener = make_whitener(evoked.info, noise_cov, fwd=fwd, rank=rank)
    root_nave = np.sqrt(evoked.nave)
    white = root_nave * whitener.whiten_evoked(evoked)
    spatial = None
    if n_spatial_modes is not None:
        spatial = find_spatial_modes(whitener, reference_fwd or fwd, n_spatial_modes)
    reduced = reduce_data(white, whitener, evoked.info, spatial, n_temporal_modes, noise_components)

    if priors is None:
        priors = make_sparse_priors(fwd, rng=rng)
    patterns, widths = make_patterns(priors, fwd["src"], layout.positions, normals)
    remedy = "Use fewer regions or smaller custom components."
    check_size(
        "The number of field values", whitener.rank * widths.sum(), _MAX_FIELD_VALUES, remedy
    )
    if not widths.any():
        raise ValueError("The forward has none of the priors' sources. Check mindist and the BEM.")
    gain = whitener.whiten_forward(fwd).reshape(whitener.rank, -1)
    fields = root_nave * (gain @ patterns)
    factors = Factors(fields if spatial is None else spatial @ fields, widths[widths > 0])
    sensors = model_sensors(reduced, white, whitener, evoked.info, stated != 0)
    result, evidence, allowance = fit_with_head_error(
        reduced.data, sensors, factors, stated, search
    )
    converged = result.converged and evidence.converged
    if not converged:
        warn(f"The fit did not converge in max_iter={max_iter} steps. Raise max_iter or tol.")

    currents, variance = _posterior(
        patterns, factors, result.sources, result.covariance, reduced.data
    )
    field, modes = gain @ currents, reduced.temporal_modes
    hyperparameters = np.zeros(len(priors))
    hyperparameters[widths > 0] = result.sources
    fit = SparsePriorsFit(
        free_energy=evidence.log_likelihood - evidence.complexity,
        log_likelihood=evidence.log_likelihood,
        complexity=evidence.complexity,
        hyperparameters=hyperparameters,
        noise_hyperparameters=dict(zip(reduced.noise, result.noise.tolist())),
        posterior_variance=variance.reshape(-1, 3).sum(axis=1) * len(modes) / modes.shape[1],
        explained_variance=float(
            1 - np.sum((white - root_nave * field @ modes) ** 2) / np.sum(white**2)
        ),
        converged=converged,
        n_iter=result.n_iter,
        method=method,
        temporal_modes=modes,
        n_spatial_modes=len(reduced.data),
        times=evoked.times.copy(),
        priors=priors,
        _sfreq=evoked.info["sfreq"],
        _layout=layout,
        _currents=currents.reshape(-1, 3, len(modes)),
        _structures=source_structures(fwd["src"]).tolist(),
        _subjects_dir=recorded_subjects_dir(fwd["src"]),
        _ch_names=whitener.ch_names,
        _fingerprint=_fingerprint(white, whitener, reduced),
        head_error=allowance,
    )
    logger.info(f"Fitted {fit!r}")
    return fit, whitener, field


def _check_search(method: str, hyperprior: Any, tol: float, max_iter: int) -> dict[str, Any]:
    check_option("method", method, ("both", "ard", "greedy"))
    if np.shape(hyperprior) != (2,):
        raise ValueError(f"hyperprior must be a mean and a variance, got {hyperprior!r}.")
    # A component counts as off at the hyperprior's mean, so that must be far below the data.
    mean = check_number("The mean of hyperprior", hyperprior[0], high=-16)
    variance = check_number("The variance of hyperprior", hyperprior[1], 1)
    return dict(
        method=method,
        hyperprior=(mean, variance),
        tol=check_number("tol", tol, 0, strict=True),
        max_iter=check_number("max_iter", max_iter, 1, integer=True),
    )


def _normals(fwd: mne.Forward, layout: SourceLayout, orientation: str) -> Array:
    """Return the direction that each source must follow, or zero if it is free."""
    check_option("orientation", orientation, ("auto", "free", "fixed"))
    fixed = mne.forward.is_fixed_orient(fwd)
    if orientation == "free":
        if fixed:
            raise ValueError("orientation='free' needs a free forward, and this one is fixed.")
        return np.zeros_like(layout.normals)
    if orientation == "auto" or fixed or layout.kind == "surface":
        return layout.normals
    own = np.vstack([space["nn"][space["vertno"]] for space in fwd["src"]])
    loose = np.linalg.norm(layout.normals, axis=1) == 0
    # MNE gives every point of a grid the same placeholder.
    if loose.sum() > 1 and not np.ptp(own[loose], axis=0).any():
        raise ValueError(
            "orientation='fixed' needs normals, and a volume grid has none. Use 'auto', which "
            "fixes only the surfaces."
        )
    return np.where(loose[:, None], own, layout.normals)


def _posterior(
    patterns: Any, factors: Factors, variances: Array, covariance: Array, data: Array
) -> tuple[Array, Array]:
    """Return the currents' mean (3 * n_sources, n_modes) and variance (3 * n_sources,)."""
    scale = np.repeat(np.sqrt(variances), factors.widths)
    on = np.flatnonzero(scale)
    root = sparse.csr_array(patterns[:, on].multiply(scale[on]))
    whitener = invert(factorize(covariance))
    kernel = root @ (whitener @ (factors.columns[:, on] * scale[on])).T
    variance = root.power(2).sum(axis=1) - np.einsum("ij,ij->i", kernel, kernel)
    return kernel @ (whitener @ data), variance.clip(0)


def _fingerprint(white: Array, whitener: Whitener, reduced: ReducedData) -> dict[str, Array]:
    """Return figures that tell data sets apart, whichever basis the whitener happens to use."""
    return dict(
        channels=np.sum((whitener.matrix.T @ white) ** 2, axis=1),
        samples=np.sum(white**2, axis=0),
        shape=np.array(reduced.data.shape),
        modes=np.sum(reduced.data**2, axis=0),
        weights=np.sum(
            (
                whitener.matrix
                if reduced.spatial_modes is None
                else reduced.spatial_modes @ whitener.matrix
            )
            ** 2,
            axis=0,
        ),
    )
