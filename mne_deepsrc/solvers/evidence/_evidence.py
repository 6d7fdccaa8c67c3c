"""Decide by model evidence which sources are active, and whether any is deep."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy import ndarray as Array
from scipy import special

from ._marginal import Marginal, Source, inverse_root
from ._noise_model import NoiseModel
from ._search import Blocks, Search

# Each round costs a whole climb. Models are scored at their own best background in any case.
_BACKGROUND_ROUNDS = 2
# A second search of the cortex, from nothing, gains under half of this when it gains at all.
_SAFE_LEAD = 15.0
# Without a course of its own, only the shape of a mixed field speaks for a deep source, and a blend
# of cortical fields often has that shape. Such a source is held up to 20 times less plausible.
_SHARED_COURSE_PRICE = 3.0
# Two courses are alike when they share more than half their energy.
_TWIN_COSINE = 0.5**0.5
# A place is weighed with the others in their blocks. They could give way, so it is less certain.
PLACE_TEMPERATURE = 2.0


@dataclass(eq=False)
class DeepCase:
    """The case for one deep source.

    Attributes
    ----------
    source : Source
    log_bayes_factor : float
        For a model with it, against the best one without it.
    place : array, shape (n_blocks,)
        Where it is, if it exists: a probability for each deep block.
    """

    source: Source
    log_bayes_factor: float
    place: Array


@dataclass(eq=False)
class Verdict:
    """The outcome of the search.

    Attributes
    ----------
    model : Marginal
        The sources of the estimate.
    cortex_only : Marginal
        The best model without a deep source.
    log_bayes_factor : float
        For the best model with a deep source against that one; NaN without deep candidates.
    cases : list of DeepCase
        One for each deep source of the model, and for those that came closest to being in it.
    """

    model: Marginal
    cortex_only: Marginal
    log_bayes_factor: float
    cases: list[DeepCase]


def explore(
    blocks: Blocks, noise: NoiseModel, limit: int, allowed: Array
) -> tuple[Search, Marginal]:
    """Climb from nothing, alternating between the sources and the diffuse background.

    Diffuse activity would otherwise be taken for many weak sources, so each background is also
    tried without the sources that were added last. A background can in turn hide a source, so half
    of it is tried at the end.
    """
    search = Search(blocks, noise, limit)
    model = search.climb(search.empty, allowed)
    for _ in range(_BACKGROUND_ROUNDS):
        starts = [model.without(*model.sources[n:]) for n in range(len(model.sources), -1, -1)]
        start = max(starts, key=search.score)
        background = search.best_background(start)[1]
        if background == search.background:
            break
        search = Search(blocks, noise, limit, background)
        model = search.climb(Marginal(noise.data, search.empty.scale, start.sources), allowed)
    if search.background:
        lower = Search(blocks, noise, limit, search.background / 2)
        other = lower.climb(Marginal(noise.data, lower.empty.scale, model.sources), allowed)
        if lower.score(other) > search.score(model):
            return lower, other
    return search, model


def weigh_evidence(search: Search, free: Marginal, cortex: Array, threshold: float) -> Verdict:
    """Compare the best model with a deep source to the best of the allowed ``cortex`` alone.

    ``free`` is what ``explore`` found. Each search also starts from the other's result, so that
    neither wins by a luckier path.
    """
    deep = search.blocks.deep
    if not deep.any():
        return Verdict(free, free, np.nan, [])

    def cortex_from(model: Marginal) -> Marginal:
        return search.climb(model.without(*search.deep_sources(model)), cortex)

    def lead(model: Marginal, null: Marginal) -> float:
        return search.score(model) - search.score(null)

    with_deep = [free] if search.deep_sources(free) else []
    null = cortex_from(free) if with_deep else free
    if with_deep and lead(free, null) < threshold + _SAFE_LEAD:
        null = max(null, cortex_from(search.empty), key=search.score)
    room = null.without(*null.sources[search.limit - 1 :])
    starts = [search.best_addition(room, deep)[0]]
    starts += [search.exchange(null, source, deep) for source in null.sources]
    with_deep.append(search.climb(max(starts, key=search.score), cortex | deep, 1))
    best = max(with_deep, key=search.score)
    if best is not free and lead(best, null) > 0:
        null = max(null, cortex_from(best), key=search.score)
    if 0 < lead(best, null) < threshold + _SAFE_LEAD and cortex.any():
        swapped = best
        for source in search.deep_sources(best):
            swapped = search.exchange(swapped, source, cortex)
        null = max(null, search.climb(swapped, cortex), key=search.score)
    if lead(best, null) > threshold:
        splits = [search.split(best, source, cortex) for source in search.deep_sources(best)]
        best = max([best, *splits], key=search.score)
    best, factors, dropped = _prune(search, _join_twins(search, best, cortex), cortex, threshold)
    sources = search.deep_sources(best)
    own_share = max(_own_share(best, source) for source in sources)
    overall = lead(best, null) - _SHARED_COURSE_PRICE * (1 - own_share)
    cases = [
        DeepCase(s, min(factors.get(s, overall), overall), _place(search, best, s)) for s in sources
    ]
    if overall > threshold:
        return Verdict(best, null, overall, cases + dropped)
    return Verdict(null, null, overall, cases)


def _join_twins(search: Search, model: Marginal, cortex: Array) -> Marginal:
    """Make one of any two deep sources that are neighbours in a structure and have like courses.

    A strong source on the border of two divisions is fitted a little better by both, but neither
    half is then needed much, and its evidence and place would look doubtful.
    """
    blocks, sources = search.blocks, search.deep_sources(model)
    for a, b in combinations(sources, 2):
        together = blocks.structure[a.block] == blocks.structure[b.block]
        if together and b.block in blocks.near[a.block] and abs(a.course @ b.course) > _TWIN_COSINE:
            joined = [search.settle(model.without(s), cortex, 1, may_spread=True) for s in (a, b)]
            return _join_twins(search, max(joined, key=search.score), cortex)
    return model


def _prune(
    search: Search, model: Marginal, cortex: Array, threshold: float
) -> tuple[Marginal, dict[Source, float], list[DeepCase]]:
    """Make each of several deep sources earn its place against the cortex and the others.

    Returns the model, its sources' log Bayes factors if it keeps several, and the dropped ones.
    """
    dropped: list[DeepCase] = []
    while len(sources := search.deep_sources(model)) > 1:
        rivals = {s: search.climb(model.without(s), cortex, 1) for s in sources}
        factors = {s: search.score(model) - search.score(rival) for s, rival in rivals.items()}
        weakest = min(factors, key=factors.__getitem__)
        if factors[weakest] > threshold:
            return model, factors, dropped
        dropped.append(DeepCase(weakest, factors[weakest], _place(search, model, weakest)))
        model = rivals[weakest]
    return model, {}, dropped


def _own_share(model: Marginal, source: Source) -> float:
    """Return the share of a source's course that the others' do not make up: its leverage."""
    courses = np.array([np.linalg.norm(s.field) * s.course for s in model.sources])
    own = inverse_root(courses.T @ courses) @ courses[model.sources.index(source)]
    return float(own @ own)


def _place(search: Search, model: Marginal, source: Source) -> Array:
    """Return the posterior of one deep source's place, given the model's other sources."""
    blocks, place = search.blocks, np.zeros(len(search.blocks.deep))
    gain = model.without(source).gains(blocks.fields[blocks.deep], source.course)[0]
    place[blocks.deep] = special.softmax((gain - blocks.price[blocks.deep]) / PLACE_TEMPERATURE)
    return place


def credible_set(probability: Array, level: float) -> Array:
    """Return the fewest entries that hold ``level`` of the probability, likeliest first."""
    order = np.argsort(-probability, kind="stable")
    return order[: np.searchsorted(np.cumsum(probability[order]), level * probability.sum()) + 1]
