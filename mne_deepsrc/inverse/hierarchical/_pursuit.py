"""The published search: subspace pursuit from coarse to fine, then with the deep divisions."""

import math

import numpy as np
from scipy import sparse

from ..._utils.checks import check_number, check_option
from ..._utils.typing import Array
from ...forward._modes import N_MODES
from ...solvers._pursuit import condense, information_criterion, subspace_pursuit
from ._evidence import whitened_components
from ._operator import HierarchicalOperator, evidence_solver, operator_parts
from .currents._selection import Selection
from .result._fit import HierarchicalFit

# The paper raises L by a factor of 1.5 to 2 for the hybrid stage.
_HYBRID_FACTOR = 1.5
# The values of L that sparsity="auto" compares: steps of about √2, to twice the paper's largest.
_AUTO_SPARSITIES = (1, 2, 3, 4, 6, 8, 12, 16)
# The patent's λ² = 1 / SNR: a power SNR of 9 for MEG alone, and of 1 with EEG.
_LAMBDA2_MEG = 1 / 9
_LAMBDA2_EEG = 1.0


def hybrid_sparsity(sparsity: int) -> int:
    """Return the default number of modes in the hybrid stage."""
    return math.ceil(_HYBRID_FACTOR * sparsity)


def check_lambda2(lambda2: float | None, op: HierarchicalOperator) -> float:
    """Return the regularisation; None stands for the published one for these sensors."""
    if lambda2 is not None:
        return check_number("lambda2", lambda2, 0)
    return _LAMBDA2_EEG if "eeg" in operator_parts(op).whitener.ch_types else _LAMBDA2_MEG


def check_patch_strength(patch_strength: str, method: str = "pursuit") -> None:
    """Refuse an unknown scaling, and one that the method would ignore."""
    check_option("patch_strength", patch_strength, ("area", "mean"))
    if patch_strength == "mean" and method != "pursuit":
        raise ValueError(
            f"patch_strength='mean' has no effect on method={method!r}, which does not scale "
            "patches by their strength. Pass method='pursuit', or leave it out."
        )


def sparse_cortex(fit: HierarchicalFit) -> Array:
    """Return the patches that a fit hands on to the hybrid stage of another band.

    For a pursuit, those are the winners of the finest cortical stage. Its own hybrid stage gives
    some of their places to deep modes, whether or not a deep source is active.
    """
    divisions = fit.divisions
    finest = f"ico{divisions.level.max()}"
    if fit.method == "pursuit" and finest in fit.stage_support:
        return fit.stage_support[finest]
    return fit.support[~divisions.is_deep[fit.support]]


def _mode_scale(op: HierarchicalOperator, modes: Array, patch_strength: str) -> Array:
    """Return the factors that take modes from their division's own strength to the one asked for.

    In a cortical stage any common strength gives the same result. In the hybrid stage the mean over
    the whole level, not over the winners, sets the weight of the cortex against the deep divisions.
    """
    divisions = op.divisions
    scale = np.ones(len(divisions))
    if patch_strength == "mean":
        for level in divisions.levels:
            strength = divisions.strength[divisions.level == level]
            scale[divisions.level == level] = strength.mean() / strength
    return scale[modes // N_MODES]


def scaled_fields(op: HierarchicalOperator, modes: Array, patch_strength: str) -> Array:
    """Return the whitened fields (n_modes, rank) of some rows of the operator's modes."""
    fields = operator_parts(op).modes.fields.reshape(-1, op.rank)[modes]
    return _mode_scale(op, modes, patch_strength)[:, None] * fields


def scaled_currents(
    op: HierarchicalOperator, modes: Array, patch_strength: str
) -> sparse.csr_array:
    """Return the moments (n_modes, 3 * n_points), in Am, that make ``scaled_fields``."""
    currents = operator_parts(op).modes.currents[modes]
    currents.data *= _mode_scale(op, modes, patch_strength).repeat(np.diff(currents.indptr))
    return currents


def run_pursuit(
    op: HierarchicalOperator,
    white: Array,
    sparsity: tuple[int, int],
    lambda2: float,
    cortex: Array | None,
    patch_strength: str = "area",
) -> Selection:
    """Search every level for L modes. Given ``cortex``, only the hybrid stage is run."""
    divisions, data = op.divisions, condense(white)
    stages: dict[str, Array] = {}
    stage_gof: dict[str, float] = {}

    def pursue(stage: str, candidates: Array, count: int) -> Selection:
        rows = operator_parts(op).mode_rows(candidates)
        fields = scaled_fields(op, rows, patch_strength)
        found = subspace_pursuit(fields, data, count, op.coherence[stage], lambda2)
        rows = rows[found.support]
        stages[stage] = np.unique(rows // N_MODES)
        stage_gof[stage] = 100 * (1 - found.residual / float((data**2).sum()))
        details = dict(sparsity=sparsity, stage_gof=stage_gof)
        fields = fields[found.support]
        currents = scaled_currents(op, rows, patch_strength)
        return Selection(rows // N_MODES, fields, found.filter, currents, stages, details)

    deep, winners = np.flatnonzero(divisions.is_deep), cortex
    for level in divisions.levels if cortex is None else ():
        if winners is None:
            candidates = np.flatnonzero(divisions.level == level)
        else:
            children = np.flatnonzero(np.isin(divisions.parent, winners))
            candidates = np.union1d(children, divisions.adjacency[children].indices)
        selection = pursue(f"ico{level}", candidates, sparsity[0])
        winners = np.unique(selection.division)
    if cortex is None and not len(deep):
        return selection
    return pursue("hybrid", deep if winners is None else np.r_[winners, deep], sparsity[1])


def run_auto_pursuit(
    op: HierarchicalOperator,
    white: Array,
    nave: float,
    lambda2: float,
    cortex: Array | None,
    model_error: float,
    patch_strength: str,
) -> Selection:
    """Run the pursuit for several L, and keep the one with the least extended BIC."""
    table = evidence_solver(op).table
    components = whitened_components(table, white, nave, None).maps.T
    selections = [Selection.empty(op.rank, len(operator_parts(op).layout.positions))]
    if components.size:
        selections += [
            run_pursuit(op, white, (n, hybrid_sparsity(n)), lambda2, cortex, patch_strength)
            for n in _AUTO_SPARSITIES
            if hybrid_sparsity(n) < op.rank
        ]
    # The error of the head adds to each component's noise in proportion to its energy.
    error = model_error**2 * (components**2).sum(axis=0) / table.candidates.n_watched
    components = components / np.sqrt(1 + error)
    n_candidates = int(op.n_modes[op.divisions.is_finest].sum())
    return min(
        selections,
        key=lambda s: information_criterion(s.fields @ table.basis.T, components, n_candidates),
    )
