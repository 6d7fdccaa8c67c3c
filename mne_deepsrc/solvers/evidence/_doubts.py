"""Deep sources that win their map, but that a wrong anatomy or a wrong covariance could make."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy import ndarray as Array

from ._candidates import Kind
from ._components import Components
from ._noise import FEWEST_VALUES, typical_power
from ._unmixing import Finding
from ._verdict import DeepCase, Doubt

# A mode this much weaker than a source's first would need a current that no tissue carries.
_WEAKEST_MODE = 1e-3

# For some deep candidates, the prior odds that a misplaced anatomy has cortex in their place.
CortexOdds = Callable[[Array], Array]


def review(
    findings: list[Finding], components: Components, threshold: float, cortex_odds: CortexOdds
) -> list[Finding]:
    """Return the findings, less the deep sources that the data cannot vouch for."""
    if not any(case.log_bayes_factor > threshold for f in findings for case in f.verdict.cases):
        return findings
    mixtures = np.array([finding.mixture for finding in findings])
    maps = mixtures @ components.maps
    unexplained, energy = np.transpose([_misfit(*pair) for pair in zip(findings, maps)])
    # A weak map's own misfit is noisy, and that of all maps also holds their diffuse activity.
    overall = unexplained.sum() / energy.sum() if energy.any() else 0.0
    misfit = np.sqrt(overall * unexplained / energy.clip(1))
    settings = findings[0].search.settings
    is_misplaced = misfit > settings.head.relative**2
    is_ongoing = _peak_over_ongoing(mixtures, components) < settings.peak_to_ongoing
    return [
        _withhold(finding, threshold, ongoing, cortex_odds) if misplaced or ongoing else finding
        for finding, misplaced, ongoing in zip(findings, is_misplaced, is_ongoing)
    ]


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


def _is_outweighed(finding: Finding) -> bool:
    """Tell whether the cortex and artifacts make more of a map than its deep sources do.

    In a head that fits poorly, their error has a shape of its own, which a deep source may take up.
    """
    candidates = finding.search.candidates
    model = finding.verdict.model
    sources = list(model.sources)
    fields = np.einsum("sm,smd->sd", model.posterior.amplitudes, candidates.modes[sources])
    is_deep = candidates.is_deep[sources]
    return bool(np.linalg.norm(fields[~is_deep].sum(0)) > np.linalg.norm(fields[is_deep].sum(0)))


def _withhold(
    finding: Finding, threshold: float, is_ongoing: bool, cortex_odds: CortexOdds
) -> Finding:
    """Lower the evidence for a map's deep sources, and give up those that then fail (eq. 14)."""
    search = finding.search
    candidates = search.candidates
    model = finding.verdict.model
    cases: list[DeepCase] = []
    for case in finding.verdict.cases:
        if case.log_bayes_factor <= threshold:
            cases.append(case)
            continue
        # The rival makes the very same field, so only its prior speaks against it.
        is_mimicked = is_ongoing or _is_outweighed(finding)
        rival = 1 if is_mimicked else case.probability @ cortex_odds(case.places)
        factor = case.log_bayes_factor
        if rival > 0:
            factor = float(-np.logaddexp(-factor, np.log(rival)))
        if factor > threshold:
            cases.append(replace(case, log_bayes_factor=factor))
            continue
        doubt = Doubt.NOISE if is_ongoing else Doubt.ANATOMY
        cases.append(replace(case, log_bayes_factor=factor, doubt=doubt))
        for source in model.sources:
            if candidates.structure[source] == candidates.structure[case.source]:
                others = search.best(model, source, deep=False), search.without(model, source)
                model = max(filter(None, others), key=lambda other: other.score)
    return replace(finding, verdict=replace(finding.verdict, model=model, cases=cases))
