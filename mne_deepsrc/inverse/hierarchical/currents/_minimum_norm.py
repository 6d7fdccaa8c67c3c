"""The minimum-norm estimate on a sparse cortex and all deep divisions."""

from collections.abc import Sequence

import mne
import numpy as np

from ...._utils.checks import check_option
from ...._utils.heads import forward_of
from ...._utils.typing import Array, Verbose
from ....solvers._pursuit import minimum_norm, ridge_for
from ...common._prepare import check_evoked
from ...common._screening import without_dead
from .._calls import cortical_patches, get_operator
from .._operator import HierarchicalOperator, operator_parts
from .._pursuit import check_lambda2, check_patch_strength, scaled_currents, scaled_fields
from ..result._fit import HierarchicalFit


@mne.verbose
def apply_reduced_minimum_norm(
    evoked: mne.Evoked,
    fwd: mne.Forward | HierarchicalOperator,
    noise_cov: mne.Covariance | None = None,
    *,
    cortex: HierarchicalFit | str | int | mne.Label | Sequence | Array,
    lambda2: float | None = None,
    patch_strength: str = "area",
    rank: str | dict | None = None,
    pick_ori: str | None = None,
    return_residual: bool = False,
    verbose: Verbose = None,
) -> mne.MixedSourceEstimate | tuple[mne.MixedSourceEstimate, mne.Evoked]:
    """Compute the minimum-norm estimate on a few cortical patches and all deep divisions.

    This is the linear estimate that the pursuit's hybrid stage starts from. It puts some current in
    every deep division, active or not, so it is no evidence of a deep source.

    Parameters
    ----------
    evoked : mne.Evoked
        The average.
    fwd : mne.Forward | Head | HierarchicalOperator
        From :func:`make_division_forward`, any other forward, or a prepared operator.
    noise_cov : mne.Covariance | None
        The noise of single trials, filtered like the data. Leave it out with an operator.
    cortex : HierarchicalFit | regions
        The patches to keep: those of an earlier fit, as in :func:`fit_hierarchical_sp`, or regions
        as in :meth:`Divisions.select`. ``"cortex"`` keeps them all.
    lambda2 : float | None
        1 / SNR², as in MNE. None means the published values: 1/9 for MEG alone, and 1 with EEG.
    patch_strength : "area" | "mean"
        Whether a patch is scaled by the current strength of its own area, or by the mean of its
        level.
    rank : None | "info" | "full" | dict
        The rank of the noise, as in MNE. None estimates it from the covariance.
    pick_ori : None | "vector" | "normal"
        None gives magnitudes, and ``"vector"`` moments along the head's axes. ``"normal"`` is for a
        source space of cortex alone.
    return_residual : bool
        Whether to return the unexplained data too.
    verbose : bool | str | int | None
        MNE's logging level for this call.

    Returns
    -------
    stc : mne.MixedSourceEstimate
        The currents in Am, on the forward's whole source space, zero on the rest of the cortex. The
        vector, surface or volume class is used where ``pick_ori`` or the source space calls for it.
    residual : mne.Evoked
        Only if asked for: the projected data less the sources' fields, on the channels in use.

    See Also
    --------
    apply_hierarchical_sp, compute_resolution

    References
    ----------
    US patent application 2017/0332933, paragraphs 55 and 65, and Figs. 8C and 8F.
    """
    fwd = forward_of(fwd)
    check_evoked(evoked)
    check_patch_strength(patch_strength)
    check_option("pick_ori", pick_ori, (None, "normal", "vector"))
    if not isinstance(fwd, HierarchicalOperator):
        evoked = without_dead(evoked)
    op = get_operator(evoked.info, fwd, noise_cov, rank)
    lambda2 = check_lambda2(lambda2, op)
    parts = operator_parts(op)
    parts.layout.check_estimate(len(evoked.times), pick_ori)
    patches = cortical_patches(op, cortex)
    if patches is None:
        raise ValueError("cortex must be an earlier fit or regions. For all of it, pass 'cortex'.")
    modes = parts.mode_rows(np.r_[patches, np.flatnonzero(op.divisions.is_deep)])
    fields = scaled_fields(op, modes, patch_strength)
    currents = scaled_currents(op, modes, patch_strength)
    white = parts.whitener.whiten_evoked(evoked)
    amplitudes = minimum_norm(fields, ridge_for(fields, lambda2)) @ white
    points = np.unique(currents.indices // 3)
    columns = (3 * points[:, None] + np.arange(3)).ravel()
    moments = (currents[:, columns].T @ amplitudes).reshape(len(points), 3, -1)
    tstep = 1 / evoked.info["sfreq"]
    stc = parts.layout.make_estimate(points, moments, evoked.times[0], tstep, pick_ori)
    if return_residual:
        return stc, parts.whitener.residual(evoked, fields.T @ amplitudes)
    return stc
