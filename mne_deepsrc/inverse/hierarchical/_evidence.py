"""The evidence search on an operator: from its verdict to currents and probabilities."""

from typing import Any

import numpy as np
from scipy import sparse, special

from ..._utils.typing import Array
from ...forward._modes import Modes
from ...solvers.evidence._amplitudes import source_amplitudes
from ...solvers.evidence._components import Components
from ...solvers.evidence._evidence import (
    PLACE_TEMPERATURE,
    DeepCase,
    credible_set,
    explore,
    weigh_evidence,
)
from ...solvers.evidence._marginal import Marginal, Source
from ...solvers.evidence._noise_model import make_noise_model
from ...solvers.evidence._search import MAX_SOURCES
from ._candidates import MAX_COMPONENTS, unit_energy
from ._operator import HierarchicalOperator
from ._selection import Selection

# Moving the head by 2 mm and 1.5 degrees, with the skull's conductivity off by half, turns whitened
# cortical fields by a median of 0.12 (MEG) to 0.15 (MEG and EEG) of their length.
MODEL_ERROR = 0.13
# A Bayes factor of 20, which is conventionally called strong evidence.
DEEP_THRESHOLD = 3.0
# The cortex alone has had a fair try if it was allowed so many more sources than the best model.
_RIVAL_ROOM = 3
# The cortex is not sparse when a diffuse background has more than this share of the signal.
_MOST_BACKGROUND = 0.7
_CREDIBLE_LEVEL = 0.95
# A deep source is placed among its structure's points within this distance (m) of its division's
# centre: the radius of the largest division, plus one step of the grid.
_PLACING_REACH = 0.012


def run_evidence(
    op: HierarchicalOperator,
    white: Array,
    nave: float,
    limit: int | None,
    cortex: Array | None,
    model_error: float,
    threshold: float,
) -> Selection:
    """Search for at most ``limit`` sources; ``cortex`` limits the cortical divisions."""
    candidates = op._candidates
    components = candidates.components(white, nave)
    selection = Selection.empty(op.rank, len(op._layout.positions))
    details: dict[str, Any] = dict(
        n_components=components.fields.shape[1],
        n_independent=float(components.n_independent),
        deep_threshold=threshold,
        structure_probability=dict.fromkeys(op.divisions.deep_structures, 0.0),
        division_probability=np.zeros(len(op.divisions)),
        log_bayes_factor=0.0,
        background=0.0,
    )
    if components.fields.size:
        blocks = candidates.blocks
        allowed = ~blocks.deep if cortex is None else np.isin(candidates.division, cortex)
        noise = make_noise_model(
            components.fields, model_error, candidates.n_watched, blocks.diffuse
        )
        search, free = explore(blocks, noise, limit or MAX_SOURCES, allowed | blocks.deep)
        verdict = weigh_evidence(search, free, allowed, threshold)
        background = search.best_background(verdict.model)[1]
        n_sources = len(verdict.model.sources)
        n_needed = max(n_sources, min(len(verdict.cortex_only.sources), n_sources + _RIVAL_ROOM))
        is_sparse = (
            len(noise.data) < MAX_COMPONENTS
            and n_needed < MAX_SOURCES
            and background < _MOST_BACKGROUND
        )
        details["log_bayes_factor"] = verdict.log_bayes_factor
        details |= dict(cortex_is_sparse=bool(is_sparse), background=100 * background)
        model = verdict.model if is_sparse else verdict.cortex_only
        if is_sparse:
            details |= _probabilities(op, verdict.cases, model, threshold)
        if model.sources:
            selection = _estimate(op, model, components)
    selection.details = details
    selection.stages = _ancestors(op, np.unique(selection.division))
    return selection


def _probabilities(
    op: HierarchicalOperator, cases: list[DeepCase], model: Marginal, threshold: float
) -> dict[str, Any]:
    """Return the fit's probabilities. The threshold is the log prior odds against a deep source."""
    divisions, division = op.divisions, op._candidates.division
    # Probabilities of being silent multiply over the sources.
    silent, structure_silent = (
        np.ones(len(divisions)),
        dict.fromkeys(divisions.deep_structures, 1.0),
    )
    credible: list[int] = []
    factors: dict[int, float] = {}
    for case in cases:
        probability = special.expit(case.log_bayes_factor - threshold) * case.place
        silent[division] *= 1 - probability
        for name in structure_silent:
            structure_silent[name] *= 1 - probability[divisions.structure[division] == name].sum()
        if case.source in model.sources:
            credible += division[credible_set(case.place, _CREDIBLE_LEVEL)].tolist()
            row = int(division[case.source.block])
            factors[row] = max(case.log_bayes_factor, factors.get(row, -np.inf))
    return dict(
        division_probability=1 - silent,
        structure_probability={n: float(np.clip(1 - p, 0, 1)) for n, p in structure_silent.items()},
        credible_set=np.array(list(dict.fromkeys(credible)), int),
        source_log_bayes_factor=factors,
    )


def _place_deep_source(op: HierarchicalOperator, rest: Marginal, source: Source) -> Modes:
    """Spread a deep source's variance over nearby points, by how probably each is its centre."""
    divisions, division = op.divisions, op._candidates.division[source.block]
    own = np.flatnonzero(divisions.structure == divisions.structure[division])
    points = np.unique(divisions._dipoles[own].indices)
    distance = np.linalg.norm(divisions.positions[points] - divisions.centroid[division], axis=1)
    points = points[distance <= max(_PLACING_REACH, distance.min())]
    modes = unit_energy(op._deep_points.take(np.searchsorted(divisions._deep_points, points)))
    gain, variance, _ = rest.gains(modes.fields @ op._candidates.basis.T, source.course)
    probability = special.softmax(gain / PLACE_TEMPERATURE)
    likely = credible_set(probability, _CREDIBLE_LEVEL)
    return modes.take(likely).rescale(np.sqrt(probability * variance)[likely])


def _patterns(
    op: HierarchicalOperator, model: Marginal, source: Source
) -> tuple[Array, sparse.csr_array]:
    """Return a source's mean whitened field, then those of its spread, and their currents."""
    candidates, rest = op._candidates, model.without(source)
    if candidates.blocks.deep[source.block]:
        modes = _place_deep_source(op, rest, source)
    else:
        modes = candidates.modes.take(np.array([source.block]))
    fields = modes.fields.reshape(-1, op.rank)
    seen = fields @ candidates.basis.T
    mixtures = rest.gains(seen[None], source.course)[2]
    if n_spread := len(source.spread):
        sizes = np.linalg.norm([source.spread, seen[:n_spread]], axis=2)
        sizes = sizes[0] / sizes[1].clip(np.finfo(float).tiny)
        mixtures = np.vstack([mixtures, sizes[:, None] * np.eye(n_spread, len(fields))])
    return mixtures @ fields, sparse.csr_array(mixtures) @ modes.currents


def _estimate(op: HierarchicalOperator, model: Marginal, components: Components) -> Selection:
    """Return the sources' patterns of current, with a filter for the time course of each."""
    candidates = op._candidates
    patterns = [_patterns(op, model, source) for source in model.sources]
    fields = np.concatenate([fields for fields, _ in patterns])
    owner = np.arange(len(patterns)).repeat([len(fields) for fields, _ in patterns])
    is_spread = np.diff(owner, prepend=-1) == 0
    amplitudes = source_amplitudes(
        fields @ candidates.basis.T, 2 * owner + is_spread, model.data, model.scale
    )
    return Selection(
        division=candidates.division[[source.block for source in model.sources]][owner],
        fields=fields,
        filter=amplitudes @ (components.readers @ candidates.basis),
        currents=sparse.vstack([currents for _, currents in patterns]).tocsr(),
    )


def _ancestors(op: HierarchicalOperator, support: Array) -> dict[str, Array]:
    """Return the patches of each level that hold the support, then the support itself."""
    divisions, stages = op.divisions, {}
    patches = support[~divisions.is_deep[support]]
    for level in divisions.levels[::-1]:
        stages[f"ico{level}"] = patches
        patches = np.unique(divisions.parent[patches])
    return dict(reversed(stages.items())) | dict(hybrid=support)
