"""The last step, and the only one with a threshold: what is reported, and what is withheld."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy import ndarray as Array

from ._components import Components
from ._noise import FEWEST_VALUES, typical_power
from ._search import Search
from ._unmixing import Finding
from ._verdict import DeepCase, reported_model, weigh


def decide(
    findings: list[Finding],
    components: Components,
    threshold: float,
    cortex_odds: Callable[[Array], Array],
) -> tuple[list[Finding], dict[DeepCase, str]]:
    """Return the findings with the models to report, and why some deep sources are withheld.

    That is "noise" if ongoing activity could have made the map, and "anatomy" if the source would
    pass in a head that displaces nothing. ``cortex_odds`` gives ρ of eq. 15 at deep candidates.
    """
    if not findings:
        return [], {}
    mixtures = np.array([finding.mixture for finding in findings])
    peaks = _peak_over_ongoing(mixtures, components)
    decided = []
    withheld: dict[DeepCase, str] = {}
    for finding, peak in zip(findings, peaks):
        search, cases = finding.search, []
        for case in finding.verdict.cases:
            factor = case.log_bayes_factor
            # These two rivals make the very same field, so only their priors speak against them.
            why, odds = "anatomy", 0.0
            if peak < search.settings.peak_to_ongoing:
                why, odds = "noise", 1.0
            elif len(case.places):
                odds = case.probability @ cortex_odds(case.places)
            if odds > 0:
                case = replace(case, log_bayes_factor=float(-np.logaddexp(-factor, np.log(odds))))
            if case.log_bayes_factor <= threshold < factor:
                withheld[case] = why
            elif 0 < factor <= threshold < _factor_in_place(finding, case) - case.cost:
                withheld[case] = "anatomy"
            cases.append(case)
        verdict = replace(finding.verdict, cases=cases)
        verdict = replace(verdict, model=reported_model(search, verdict, threshold))
        decided.append(replace(finding, verdict=verdict))
    return decided, withheld


def _factor_in_place(finding: Finding, case: DeepCase) -> float:
    """Return the log Bayes factor that a deep source would have, were nothing displaced."""
    old, cortical = finding.search, finding.verdict.cortical
    search = Search(replace(old.map, candidates=old.candidates.in_place), old.allowed)
    variances = replace(cortical.posterior.variances, head=old.map.others[:0])
    cases = weigh(search, search.model(cortical.sources, variances)).cases
    return max((c.log_bayes_factor for c in cases if c.source in case.places), default=0.0)


def _peak_over_ongoing(mixtures: Array, components: Components) -> Array:
    """Return each map's peak amplitude over the most that it may have as ongoing activity.

    Eq. 2 gives only the average shape of that activity, so a rhythm with a pattern of its own
    passes for a component. It has no more than the whole of β, and no more than is usual for it.
    """
    if components.courses is None or components.at_rest is None or not components.ongoing:
        return np.full(len(mixtures), np.inf)
    sizes = np.linalg.norm(mixtures @ components.maps, axis=1, keepdims=True)
    readers = sizes * np.linalg.inv(mixtures).T
    courses = readers @ components.courses
    usual = typical_power(readers @ components.at_rest)
    # A short baseline has lost its slow activity with its mean, which a long window still shows.
    if components.n_independent >= FEWEST_VALUES:
        usual = np.maximum(usual, typical_power(courses))
    return np.abs(courses).max(axis=1) / np.sqrt(usual.clip(1e-12, components.ongoing))
