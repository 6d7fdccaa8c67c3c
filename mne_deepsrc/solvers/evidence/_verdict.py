"""Whether a map has a deep source, and where."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray as Array
from scipy import special

from ._candidates import Kind
from ._search import THOROUGH, Model, Search

CREDIBLE_LEVEL = 0.95


@dataclass(frozen=True, eq=False)
class DeepCase:
    """The case for one deep source.

    Attributes
    ----------
    source : int
        The best candidate.
    log_bayes_factor : float
        Eq. 10: for the model with it, against the best one without it.
    places, probability : array
        The candidates where it could be, and the chance of each if it exists. A source that
        only costs evidence has no place.
    amplitudes : array, shape (n_modes,)
        Those of the best candidate.
    cost : float
        What the prior of its current has taken from the log Bayes factor.
    """

    source: int
    log_bayes_factor: float
    places: Array
    probability: Array
    amplitudes: Array
    cost: float = 0.0


@dataclass(frozen=True, eq=False)
class Verdict:
    """The outcome for one map.

    Attributes
    ----------
    model : Model
        The one with the most evidence.
    cortical : Model
        The best one without a deep source.
    cases : list of DeepCase
        One for each deep structure of ``model``, then one for the deep source that came closest.
    deep : Model | None
        The best one with a single deep source.
    """

    model: Model
    cortical: Model
    cases: list[DeepCase]
    deep: Model | None = None


def weigh(search: Search, start: Model) -> Verdict:
    """Find the best model without a deep source, then admit deep ones while each adds evidence."""
    for source in start.sources:
        if search.candidates.is_deep[source]:
            start = search.without(start, source)
    model = search.climb(search.settle(start))
    if model.score < search.empty.score - search.settings.search_margin:
        model = search.climb(search.empty)
    cortical, first = model, None
    factors: list[float] = []
    runner_up: list[DeepCase] = []
    while (larger := _with_another_deep_source(search, model)) is not None:
        source = _deep_sources(search, larger)[-1]
        model, factor = _compare(search, larger, source, model)
        if first is None:
            cortical, first = model, larger
        is_new = source in _main_deep_sources(search, larger)
        factor = min([factor, *factors])  # a second source is no surer than the first
        if factor <= 0:
            runner_up = [_case(search, larger, source, factor)] if is_new else []
            break
        factors += [factor] if is_new else []
        model = larger
    cortical = cortical if cortical.sources else _main_cortical_source(search)
    # Of several deep sources, the strongest gets the factor of the first, which had no deep rival.
    # Sources can move to another structure as the model grows, so the last factor may serve twice.
    cases = [
        _case(search, model, source, factors[min(rank, len(factors) - 1)])
        for rank, source in enumerate(_main_deep_sources(search, model))
    ]
    return Verdict(model if cases else cortical, cortical, cases + runner_up, first)


def reported_model(search: Search, verdict: Verdict, threshold: float) -> Model:
    """Return a map's model with only the deep sources that pass a threshold."""
    structure = search.candidates.structure
    passed = [structure[c.source] for c in verdict.cases if c.log_bayes_factor > threshold]
    if not passed:
        # Cortex that fits worse than a deep source is not named, if diffuse activity would do.
        is_level = search.empty.score > search.log_evidence(verdict.cortical)
        return (
            search.empty if is_level and verdict.model is not verdict.cortical else verdict.cortical
        )
    model = verdict.model
    for source in _deep_sources(search, model):
        if structure[source] not in passed:
            others = search.best(model, source, deep=False), search.without(model, source)
            model = max(filter(None, others), key=lambda other: other.score)
    return model


def weigh_alone(search: Search, n_tried: int) -> Verdict | None:
    """Test whether a map is mainly that of one deep source.

    Returns None if it clearly is not. The map is one of ``n_tried``, which share the prior.
    """
    margin = search.settings.search_margin
    alone = search.best(search.empty, None, deep=True)
    if alone is None or alone.score < search.empty.score - margin / 2:
        return None
    rival = search.best(search.empty, None, deep=False)
    if rival is not None and alone.score < rival.score - margin:
        return None
    model = search.climb(search.settle(alone))
    source = model.sources[model.posterior.variances.sources.argmax()]
    if not search.candidates.is_deep[source]:
        return None
    rival, factor = _compare(search, model, source, search.climb(search.empty))
    case = _case(search, model, source, float(factor - np.log(n_tried)))
    return Verdict(model, rival if rival.sources else _main_cortical_source(search), [case], model)


def _main_cortical_source(search: Search) -> Model:
    """Return one cortical source if it makes most of the map, and diffuse is not clearly better.

    In a real head no candidate fits the sharp parts of a map, so a focal source and diffuse
    activity often come out level. Only the first tells where the activity is centred.
    """
    single = search.best(search.empty, None, deep=False)
    if single is None or search.candidates.kind[single.sources[0]] == Kind.ARTIFACT:
        return search.empty
    single = search.settle(single, far=True)
    variances = single.posterior.variances
    level = (
        search.log_evidence(single, far=True) > search.empty.score - search.settings.search_margin
    )
    if level and variances.sources[0] > 2 * variances.background:
        return single
    return search.empty


def _with_another_deep_source(search: Search, model: Model) -> Model | None:
    """Return the best model with one more deep source: added, or in the place of other sources."""
    deep = search.candidates.is_deep
    rivals = [source for source in model.sources if not deep[source]]
    starts = [search.best(model, source, deep=True) for source in rivals]
    if len(model.sources) < search.settings.max_sources:
        starts.append(search.best(model, None, deep=True))
    if len(rivals) == len(model.sources) > 1:
        starts.append(search.best(search.empty, None, deep=True))
    best = max(filter(None, starts), key=lambda start: start.score, default=None)
    if best is None or best.score < model.score - search.settings.search_margin:
        return best
    return search.climb(search.settle(best))


def _deep_sources(search: Search, model: Model) -> list[int]:
    """Return a model's deep sources, strongest first."""
    order = np.argsort(-model.posterior.variances.sources)
    return [model.sources[n] for n in order if search.candidates.is_deep[model.sources[n]]]


def _main_deep_sources(search: Search, model: Model) -> list[int]:
    """Return the strongest source of each deep structure, strongest first.

    Several in one structure and one map are a single source that spans their divisions.
    """
    main: dict[str, int] = {}
    for source in _deep_sources(search, model):
        main.setdefault(search.candidates.structure[source], source)
    return list(main.values())


def _compare(search: Search, model: Model, source: int, rival: Model) -> tuple[Model, float]:
    """Return the best model that lacks a deep source, and eq. 10 against it.

    The rival is sought again from the model itself, so that neither wins by a luckier path.
    """
    margin = search.settings.search_margin
    if model.score < rival.score - margin:
        return rival, model.score - rival.score
    if model.score > rival.score:
        starts = [rival, search.best(model, source, deep=False)]
        if len(model.sources) > 1:
            starts.append(search.without(model, source))
        climbed = [search.climb(search.settle(s, far=True), far=True) for s in filter(None, starts)]
        rival = max(climbed, key=lambda other: search.log_evidence(other, far=True))
    total = float(special.logsumexp(list(cortical_evidence(search, rival).values())))
    return rival, search.log_evidence(model, far=THOROUGH) - total


def cortical_evidence(search: Search, rival: Model) -> dict[Model, float]:
    """Return the terms of eq. 9 for a rival, for diffuse activity, and for the best single source.

    Each term already holds every place, so two models of one size must not both count.
    """
    best: dict[int, Model] = {}
    for other in filter(None, (rival, search.empty, search.best(search.empty, None, deep=False))):
        size = len(other.sources)
        best[size] = max(best.get(size, other), other, key=lambda model: model.score)
    return {model: search.log_evidence(model, far=THOROUGH) for model in best.values()}


def _case(search: Search, model: Model, source: int, factor: float) -> DeepCase:
    """Weigh a deep source's place, with the model's other sources in theirs (eq. 12)."""
    candidates = search.candidates
    variances = model.posterior.variances
    sources = np.array(model.sources)
    is_own = candidates.structure[sources] == candidates.structure[source]
    strength = variances.sources[is_own].sum()
    amplitudes = model.posterior.amplitudes[model.sources.index(source)]
    # Any map may hide a source that is fainter than its noise and error, so that is no finding.
    error = search.map.model_error**2 * variances.sources.sum()
    if factor < -search.settings.search_margin / 2 or (
        factor < 0 and strength < error + variances.white
    ):
        return DeepCase(source, factor, np.empty(0, int), np.empty(0), amplitudes)
    places = search.scan(model, source, deep=True, far=THOROUGH).candidates
    places = np.union1d(places, sources[is_own])
    rest = replace(variances, sources=variances.sources[~is_own])
    others = candidates.modes[sources[~is_own]]
    gain, _ = search.map.gains(others, rest, candidates.modes[places], strength)
    return DeepCase(
        source, factor, places, special.softmax(gain + candidates.log_prior[places]), amplitudes
    )


def credible_set(probability: Array, level: float) -> Array:
    """Return the fewest entries that hold ``level`` of the probability, likeliest first."""
    order = np.argsort(-probability, kind="stable")
    return order[: np.searchsorted(np.cumsum(probability[order]), level * probability.sum()) + 1]
