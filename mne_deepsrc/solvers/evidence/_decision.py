"""The last step, and the only one with a threshold: what is reported, and what is withheld."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy import ndarray as Array

from ._candidates import Kind
from ._components import Components
from ._noise import FEWEST_VALUES, typical_power
from ._search import Search
from ._unmixing import Finding
from ._verdict import DeepCase, reported_model, weigh

# A mode this much weaker than a source's first would need a current that no tissue carries.
_WEAKEST_MODE = 1e-3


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
    left, energy = np.transpose(
        [_misfit(*pair) for pair in zip(findings, mixtures @ components.maps)]
    )
    # A weak map's own misfit is noisy, and that of all maps also holds their diffuse activity.
    misfits = np.sqrt(left.sum() / max(energy.sum(), 1) * left / energy.clip(1))
    decided = []
    withheld: dict[DeepCase, str] = {}
    for finding, peak, misfit in zip(findings, peaks, misfits):
        search, cases = finding.search, []
        for case in finding.verdict.cases:
            factor = case.log_bayes_factor
            # These two rivals make the very same field, so only their priors speak against them.
            why, odds = "anatomy", 0.0
            if peak < search.settings.peak_to_ongoing:
                why, odds = "noise", 1.0
            elif misfit > search.settings.head.relative**2 and len(case.places):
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


def _misfit(finding: Finding, data: Array) -> tuple[float, float]:
    """Return the energy beyond noise that a map's sources leave in this head, and the map's own."""
    sources = finding.verdict.model.sources
    if not sources:
        return 0.0, 0.0
    candidates = finding.search.candidates
    shape = np.sqrt(1 + finding.search.map.ongoing * candidates.spectrum)
    modes = candidates.modes[list(sources)] / shape
    modes[candidates.kind[list(sources)] != Kind.ARTIFACT, modes.shape[1] // 2 :] = 0
    modes = modes.reshape(-1, len(data))
    data = data / shape
    left = data - np.linalg.lstsq(modes.T, data, _WEAKEST_MODE)[0] @ modes
    noise = len(data) + np.sqrt(2 * len(data))
    return max(left @ left - noise, 0), data @ data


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
