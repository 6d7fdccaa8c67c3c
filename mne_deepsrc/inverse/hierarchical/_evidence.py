"""The evidence search on an operator: from whitened data to currents and probabilities."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from ..._utils.typing import Array
from ...solvers.common._head_error import HeadError
from ...solvers.evidence._candidates import Kind
from ...solvers.evidence._components import Components, find_components, learn_components
from ...solvers.evidence._decision import decide
from ...solvers.evidence._likelihood import MapModel
from ...solvers.evidence._noise import Noise
from ...solvers.evidence._unmixing import Finding, Unmixing
from ...solvers.evidence._verdict import CREDIBLE_LEVEL, DeepCase, credible_set
from ...source_space._divisions import Divisions
from .candidates._candidates import CandidateTable
from .currents._currents import CurrentSolver, Pattern
from .currents._selection import Selection

MODEL_ERROR = HeadError().relative
# A Bayes factor of 20, which is conventionally called strong evidence.
DEEP_THRESHOLD = 3.0


@dataclass(frozen=True, eq=False)
class Question:
    """What a user may choose of a search.

    Attributes
    ----------
    model_error, threshold : float
    limit : int | None
        The most sources to report.
    cortex : array of int | None
        The finest patches that may be sources.
    is_evoked : bool
        Whether the data are the course of an average, whose peak currents have a prior.
    """

    model_error: float = MODEL_ERROR
    threshold: float = DEEP_THRESHOLD
    limit: int | None = None
    cortex: Array | None = None
    is_evoked: bool = False


def whitened_components(
    table: CandidateTable, white: Array, nave: float, baseline: Array | None, lag: float = 0.0
) -> Components:
    """Return the components of a whitened average.

    The noise is learnt from ``baseline``, or from the data if that has no samples. With None, the
    covariance is taken at its word. The middles of baseline and window are ``lag`` samples apart.
    """
    candidates = table.candidates
    reader = np.sqrt(nave) * table.basis
    data = reader @ white
    model = candidates.spectrum, candidates.n_watched
    if baseline is None:
        return find_components(data, Noise(), *model, candidates.settings)
    return learn_components(data, reader @ baseline, *model, len(white), candidates.settings, lag)


def run_evidence(
    solver: CurrentSolver, white: Array, nave: float, baseline: Array | None, question: Question
) -> Selection:
    """Search a whitened average; ``baseline`` is as in ``whitened_components``."""
    components = whitened_components(solver.table, white, nave, baseline)
    return search_components(solver, components, white, question)


def search_components(
    solver: CurrentSolver, components: Components, white: Array, question: Question
) -> Selection:
    """Search ready components. ``white`` (rank, n_columns) holds their whitened data."""
    findings = find_sources(solver.table, components, question)
    return report_findings(solver, components, findings, white, question)


def find_sources(
    table: CandidateTable, components: Components, question: Question
) -> list[Finding]:
    """Unmix the components, and return the sources of each map."""
    if not len(components.maps):
        return []
    error = question.model_error
    allowed = _allowed(table, question.cortex)
    candidates = table.candidates.with_error(error)
    return Unmixing(candidates, components, allowed, error).run()


def report_findings(
    solver: CurrentSolver,
    components: Components,
    findings: list[Finding],
    white: Array,
    question: Question,
) -> Selection:
    """Apply the threshold to the findings, and return their currents and probabilities."""
    if question.is_evoked:
        findings = _weigh_currents(solver, components, findings, white)
    findings, doubts = decide(findings, components, question.threshold, solver.placer.cortex_odds)
    withheld = {next(iter(solver.placer.by_structure(c))): why for c, why in doubts.items()}
    findings = solver.placer.settle(findings, question.threshold)
    cases = [case for finding in findings for case in finding.verdict.cases]
    selection, homes = _estimate(solver, components, findings, white, question)
    selection.details |= _probabilities(solver, cases, homes, question.threshold)
    reported = solver.divisions.structure[list(homes.values())]
    overall = max((case.log_bayes_factor for case in cases), default=0.0)
    selection.details |= dict(
        n_components=len(components.maps),
        n_independent=components.n_independent,
        deep_threshold=question.threshold,
        model_error=question.model_error,
        log_bayes_factor=overall if solver.divisions.is_deep.any() else np.nan,
        cortex_is_sparse=bool(homes) or not components.is_saturated,
        withheld={name: why for name, why in withheld.items() if name not in reported},
    )
    selection.stages = _ancestors(solver.divisions, np.unique(selection.division))
    return selection


def _allowed(table: CandidateTable, cortex: Array | None) -> Array:
    kind = table.candidates.kind
    if cortex is None:
        return np.ones(len(kind), bool)
    allowed = (kind == Kind.DEEP) | (kind == Kind.ARTIFACT)
    allowed[np.flatnonzero(np.isin(table.division, cortex))] = True
    return allowed


def _readers(table: CandidateTable, components: Components, findings: list[Finding]) -> Array:
    """Return the filters that give each map's time course from whitened data."""
    mixtures = np.reshape([finding.mixture for finding in findings], (len(findings),) * 2)
    return np.linalg.inv(mixtures).T @ components.readers @ table.basis


def _weigh_currents(
    solver: CurrentSolver, components: Components, findings: list[Finding], white: Array
) -> list[Finding]:
    """Add to each deep source's evidence the prior of the current that it would need (eq. 14)."""
    peaks = np.abs(_readers(solver.table, components, findings) @ white).max(axis=1)
    weighed = []
    for finding, peak in zip(findings, peaks):
        cases = []
        for case in finding.verdict.cases:
            current = peak * solver.net_current(case.source, case.amplitudes)
            cost = np.log1p((current / finding.search.settings.deep_current) ** 2)
            cases.append(
                replace(case, log_bayes_factor=float(case.log_bayes_factor - cost), cost=cost)
            )
        weighed.append(replace(finding, verdict=replace(finding.verdict, cases=cases)))
    return weighed


def _estimate(
    solver: CurrentSolver,
    components: Components,
    findings: list[Finding],
    white: Array,
    question: Question,
) -> tuple[Selection, dict[DeepCase, int]]:
    """Return the patterns of current with their filters, and each reported deep case's division."""
    table = solver.table
    n_points = len(solver.divisions.positions)
    filters = _readers(table, components, findings)
    course_energy = ((filters @ white) ** 2).sum(axis=1)
    patterns: list[Pattern] = []
    rows: list[int] = []
    artifacts: dict[str, float] = defaultdict(float)
    homes: dict[DeepCase, int] = {}
    for row, finding in enumerate(findings):
        passed = [c for c in finding.verdict.cases if c.log_bayes_factor > question.threshold]
        homes |= {case: solver.placer.home(case) for case in passed}
        data = finding.mixture @ components.maps
        model = MapModel(
            table.candidates, data, components.ongoing, components.maps[:0], question.model_error
        )
        own_homes = {case.source: homes[case] for case in passed}
        found, artifact = solver.solve(model, finding.verdict.model, own_homes)
        if question.cortex is not None:
            found = [pattern for pattern in found if pattern.division >= 0]
        patterns += found
        rows += [row] * len(found)
        if artifact is not None:
            artifacts[artifact] += 100 * (data @ data) * course_energy[row] / (white**2).sum()
    fields = np.array([pattern.field for pattern in patterns]).reshape(-1, len(white))
    energy = (fields**2).sum(axis=1) * course_energy[rows]
    original = np.array([pattern.division for pattern in patterns], int)
    division = _name_sources(solver.divisions, original, energy, question.limit)
    renamed = dict(zip(original.tolist(), division.tolist()))
    none = sparse.csr_array((0, 3 * n_points))
    currents = sparse.vstack([none, *(pattern.currents for pattern in patterns)], format="csr")
    # A deep source past the limit is left out. A cortical one joins the diffuse part.
    is_diffuse = (division < 0) & ((original < 0) | ~solver.divisions.is_deep[original])
    focal, diffuse = (
        Selection(division[part], fields[part], filters[rows][part], currents[np.flatnonzero(part)])
        for part in (division >= 0, is_diffuse)
    )
    focal.findings, focal.readers = findings, filters
    focal.diffuse = diffuse if is_diffuse.any() else None
    focal.details = dict(
        artifacts={name: float(share) for name, share in artifacts.items()},
        background=float(100 * energy[is_diffuse].sum() / energy.sum()) if energy.any() else 0.0,
    )
    return focal, {case: renamed[home] for case, home in homes.items() if renamed[home] >= 0}


def _name_sources(divisions: Divisions, division: Array, energy: Array, limit: int | None) -> Array:
    """Return the division that each pattern is reported under, or -1.

    A source whose pattern changes shows in several maps, at neighbouring places. It is reported
    once, under the strongest.
    """
    named: list[int] = []
    result = np.full(len(division), -1)
    for pattern in np.argsort(-energy, kind="stable"):
        if (own := division[pattern]) < 0:
            continue
        beside = [row for row in named if row == own or row in divisions.neighbors(own)]
        if not beside and len(named) != limit:
            named.append(own)
            beside = [own]
        if beside:
            result[pattern] = beside[0]
    return result


def _probabilities(
    solver: CurrentSolver, cases: list[DeepCase], homes: dict[DeepCase, int], threshold: float
) -> dict[str, object]:
    """Return eq. 12 for every deep division and structure."""
    divisions = solver.divisions
    # Probabilities of being silent multiply over the sources.
    silent = np.ones(len(divisions))
    structure_silent = dict.fromkeys(divisions.deep_structures, 1.0)
    credible: list[int] = []
    factors: dict[int, float] = {}
    places: dict[int, dict[str, float]] = {}
    for case in sorted(cases, key=lambda case: -case.log_bayes_factor):
        exists = float(special.expit(case.log_bayes_factor - threshold))
        rows = solver.table.division[case.places]
        silent[rows] *= 1 - exists * case.probability
        shares = solver.placer.by_structure(case)
        for name, share in shares.items():
            structure_silent[name] *= 1 - exists * share
        if case in homes:
            credible += rows[credible_set(case.probability, CREDIBLE_LEVEL)].tolist()
            factors.setdefault(homes[case], case.log_bayes_factor)
            places.setdefault(homes[case], shares)
    return dict(
        division_probability=1 - silent,
        structure_probability={n: float(np.clip(1 - p, 0, 1)) for n, p in structure_silent.items()},
        credible_set=np.array(list(dict.fromkeys(credible)), int),
        source_log_bayes_factor=factors,
        place_probability=places,
    )


def _ancestors(divisions: Divisions, support: Array) -> dict[str, Array]:
    """Return the patches of each level that hold the support, then the support itself."""
    stages = {}
    patches = support[~divisions.is_deep[support]]
    for level in divisions.levels[::-1]:
        stages[f"ico{level}"] = patches
        patches = np.unique(divisions.parent[patches])
    return dict(reversed(stages.items())) | dict(hybrid=support)
