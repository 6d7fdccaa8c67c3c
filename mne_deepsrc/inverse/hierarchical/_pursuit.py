"""The published search: subspace pursuit from coarse to fine, then with the deep divisions."""

import math

import numpy as np

from ..._utils.typing import Array
from ...forward._modes import N_MODES
from ...solvers._pursuit import condense, information_criterion, subspace_pursuit
from ...solvers.evidence._noise_model import error_inflation
from ._operator import HierarchicalOperator
from ._selection import Selection

# The paper raises L by a factor of 1.5 to 2 for the hybrid stage.
_HYBRID_FACTOR = 1.5
# The values of L that sparsity="auto" compares: steps of about √2, to twice the paper's largest.
_AUTO_SPARSITIES = (1, 2, 3, 4, 6, 8, 12, 16)


def hybrid_sparsity(sparsity: int) -> int:
    """Return the default number of modes in the hybrid stage."""
    return math.ceil(_HYBRID_FACTOR * sparsity)


def run_pursuit(
    op: HierarchicalOperator,
    white: Array,
    sparsity: tuple[int, int],
    lambda2: float,
    cortex: Array | None,
) -> Selection:
    """Search every level for L modes. Given ``cortex``, only the hybrid stage is run."""
    divisions, data = op.divisions, condense(white)
    fields = op._modes.fields.reshape(-1, op.rank)
    stages: dict[str, Array] = {}
    stage_gof: dict[str, float] = {}

    def pursue(stage: str, candidates: Array, count: int) -> Selection:
        rows = op._mode_rows(candidates)
        found = subspace_pursuit(fields[rows], data, count, op.coherence[stage], lambda2)
        rows = rows[found.support]
        stages[stage] = np.unique(rows // N_MODES)
        stage_gof[stage] = 100 * (1 - found.residual / float((data**2).sum()))
        details = dict(sparsity=sparsity, stage_gof=stage_gof)
        currents = op._modes.currents[rows]
        return Selection(rows // N_MODES, fields[rows], found.filter, currents, stages, details)

    deep, winners = np.flatnonzero(divisions.is_deep), cortex
    for level in divisions.levels if cortex is None else ():
        if winners is None:
            candidates = np.flatnonzero(divisions.level == level)
        else:
            children = np.flatnonzero(np.isin(divisions.parent, winners))
            candidates = np.union1d(children, divisions._adjacency[children].indices)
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
) -> Selection:
    """Run the pursuit for several L, and keep the one with the least extended BIC."""
    candidates = op._candidates
    components = candidates.components(white, nave).fields
    selections = [Selection.empty(op.rank, len(op._layout.positions))]
    if components.size:
        pairs = [(n, hybrid_sparsity(n)) for n in _AUTO_SPARSITIES]
        selections += [run_pursuit(op, white, p, lambda2, cortex) for p in pairs if p[1] < op.rank]
    components = components / error_inflation(components, model_error, candidates.n_watched) ** 0.5
    n_candidates = int(op.n_modes[op.divisions.is_finest].sum())
    return min(
        selections,
        key=lambda s: information_criterion(
            s.fields @ candidates.basis.T, components, n_candidates
        ),
    )
