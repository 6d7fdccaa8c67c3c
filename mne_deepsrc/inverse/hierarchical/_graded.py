"""From a fit's maps, and from what they leave, to the evidence that it keeps for a group."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, special

from ..._utils.typing import Array
from ...solvers.evidence._candidates import N_SHIFTS, Candidates
from ...solvers.evidence._search import THOROUGH, Model
from ...solvers.evidence._unmixing import Finding
from ...solvers.evidence._verdict import cortical_evidence
from ...solvers.group._readings import DEEP_ODDS, against_own, reading_evidence
from ...solvers.group._waveforms import N_TIMES, at_times, make_waveforms
from ._candidates import CandidateTable
from ._currents import CurrentSolver
from ._head_operators import point_gain
from ._kept import PlaceEvidence
from ._loci import Loci, find_loci
from ._selection import Selection

# The energy, over the noise of one direction, of a typical source that is too weak to stand out,
# and of one that just does.
_WEAK, _EDGE = 20.0, 60.0
# A source that is weak in the group stands out in this share of people, at energies near that edge.
_FOUND_IF_WEAK = 0.5
# A map is active while its power is above this share of its peak.
_ACTIVE = 0.25
# Maps that leave less than this share of the data's amplitude have no noise: they are simulated.
_LEAST_LEVEL = 1e-4
# Lower log ratios all say the same: this row has no such source.
_NEVER = -12.0

_LOCI: WeakKeyDictionary[CandidateTable, Loci] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class _Rows:
    """Log ratios (n_rows, n_places) of some maps' sources, with each one's map and energy."""

    ratios: Array
    owner: Array
    energy: Array


def grade_evidence(
    solver: CurrentSolver,
    found: Selection,
    white: Array,
    ongoing: float,
    times: Array | None,
    model_error: float,
) -> PlaceEvidence | None:
    """Weigh every place in each map of a search, and in what the maps leave at each time.

    ``white`` is the whitened data, and ``ongoing`` the brain activity that the covariance left out.
    Returns None without both cortex and deep structures.
    With ``times=None``, the columns are a few separate maps, and the evidence is that of any one.
    """
    if (loci := _loci_of(solver)) is None:
        return None
    candidates = solver.table.candidates
    data = solver.table.basis @ white
    courses = found.readers @ white
    courses /= np.linalg.norm(courses, axis=1, keepdims=True)
    # The maps are left out as they were measured, and so with whatever error the head model has.
    maps = np.linalg.lstsq(courses.T, data.T, rcond=None)[0]
    if times is None:
        readings, timing = data.T, np.ones((N_TIMES, data.shape[1])) / data.shape[1]
        power = np.ones((len(maps), N_TIMES)) / N_TIMES
    else:
        waveforms = make_waveforms(len(times))
        left = (data - maps.T @ courses) / np.sqrt(1 + ongoing * candidates.spectrum)[:, None]
        level = max(np.linalg.norm(left), _LEAST_LEVEL * np.linalg.norm(data)) / np.sqrt(left.size)
        readings = waveforms.courses @ data.T / level
        timing, power = waveforms.weights, at_times(courses**2)
    focal, diffuse = reading_evidence(candidates, readings, maps, ongoing)
    top = np.maximum(focal.max(axis=1), diffuse)
    ratios = (loci.places @ np.exp(focal.T - top, dtype=float)).T
    ratios[:, -1] = (ratios[:, -1] + np.exp(diffuse - top)) / 2
    weak = np.log((timing @ (ratios * np.exp(top.clip(max=300))[:, None])).clip(1e-300))
    weak = against_own(weak, len(solver.divisions.deep_structures))
    active = ((power / power.max(axis=1, keepdims=True) - _ACTIVE) / (1 - _ACTIVE)).clip(0)
    samples = white[:, np.linspace(0, white.shape[1] - 1, N_TIMES).round().astype(int)]
    if times is None:  # every column then stands for all of the data
        samples = np.broadcast_to(white, (N_TIMES, *white.shape)).transpose(1, 0, 2)
    grid = np.zeros(N_TIMES) if times is None else np.linspace(times[0], times[-1], N_TIMES)
    kept = _keep(solver, found, loci, samples, active, power, weak, model_error)
    kept.times = grid
    return kept


def grade_changes(
    solver: CurrentSolver, found: Selection, white: Array, signs: Array, model_error: float
) -> PlaceEvidence | None:
    """Do so for maps whose power rises or falls. Half of the columns stand for each."""
    if (loci := _loci_of(solver)) is None:
        return None
    columns = np.repeat([1, -1], N_TIMES // 2)
    active = (signs[:, None] == columns).astype(float)
    samples = white[:, None] * active.T if len(signs) else np.zeros((len(white), N_TIMES, 1))
    silent = np.zeros((N_TIMES, loci.places.shape[0]))
    kept = _keep(solver, found, loci, samples, active, active * 2 / N_TIMES, silent, model_error)
    kept.signs = columns
    return kept


def _loci_of(solver: CurrentSolver) -> Loci | None:
    is_deep = solver.divisions.is_deep
    if is_deep.all() or not is_deep.any():
        return None
    if solver.table not in _LOCI:
        _LOCI[solver.table] = find_loci(solver.divisions, solver.table)
    return _LOCI[solver.table]


def _keep(
    solver: CurrentSolver,
    found: Selection,
    loci: Loci,
    samples: Array,
    active: Array,
    power: Array,
    weak: Array,
    model_error: float,
) -> PlaceEvidence:
    """Join the maps' rows to those of the ``weak`` readings.

    ``active`` and ``power`` are (n_maps, N_TIMES), and ``samples`` (rank, N_TIMES[, n]) has the
    whitened data at those times.
    """
    table = solver.table
    rows = _map_rows(found.findings, loci, table.candidates)
    # The sources of one map do not exclude each other, as two maps do.
    strong = active[rows.owner] / np.maximum(active.sum(axis=0), 1)
    near_edge = np.exp(-0.5 * np.log(rows.energy / _EDGE).clip(0) ** 2)
    faint = _FOUND_IF_WEAK * near_edge[:, None] * strong
    left = np.diag(1 - _FOUND_IF_WEAK * np.minimum(active.sum(axis=0), 1))
    error = (
        _place_error(table.candidates.with_error(model_error))
        * np.r_[rows.energy, [_WEAK] * N_TIMES]
    )
    samples = samples.reshape(*samples.shape[:2], -1)
    is_spread = [
        f.verdict.model.posterior.variances.background - f.search.map.ongoing
        > f.verdict.model.posterior.variances.sources.sum()
        for f in found.findings
    ]
    return PlaceEvidence(
        times=np.zeros(N_TIMES),
        signs=np.zeros(N_TIMES),
        structures=solver.divisions.deep_structures,
        loci=loci.numbers,
        ratios=np.vstack([rows.ratios, weak]).clip(_NEVER).astype(np.float16),
        weights=np.array([np.vstack([faint, left]), np.vstack([strong, 0 * left])], np.float32),
        power=np.vstack([power[rows.owner], np.eye(N_TIMES)]).astype(np.float32),
        shared=table.priors.shared * error / (1 + error),
        anatomy=table.priors.anatomy,
        cortical_current=(loci.points @ _magnitudes(found, samples)).astype(np.float32),
        deep_power=_deep_power(solver, found, samples),
        spread=active[np.flatnonzero(is_spread)].max(axis=0, initial=0),
    )


def _map_rows(findings: list[Finding], loci: Loci, candidates: Candidates) -> _Rows:
    """Return a row for each source of each map.

    A row's ratio for a candidate is its posterior over its prior. A deep source shares its row with
    the cortical source that it would replace, since only one of them can be true.
    """
    prior = np.exp(candidates.log_prior + candidates.settings.source_odds)
    prior[candidates.is_deep] *= DEEP_ODDS
    ratios, owner, energy = [], [], []
    for index, finding in enumerate(findings):
        first, *others = _posteriors(finding)
        cases = [case for case in finding.verdict.cases if len(case.places)]
        chances = [special.expit(case.log_bayes_factor + np.log(DEEP_ODDS)) for case in cases]
        no_deep = 1 - max(chances, default=0)
        first *= no_deep
        for number, (case, chance) in enumerate(zip(cases, chances)):
            if number:
                others.append(np.zeros(len(prior)))
            (others[-1] if number else first)[case.places] = chance * case.probability
        model = finding.search.map
        noise = 1 + model.ongoing * candidates.spectrum
        for posterior in (first, *others):
            row = loci.places @ (posterior / prior)
            row[-1] = no_deep if posterior is first else 1
            ratios.append(np.log(row.clip(1e-30)))
            owner.append(index)
            energy.append(max((model.data**2 / noise).sum() - len(noise), _WEAK))
    shape = len(owner), loci.places.shape[0]
    return _Rows(np.reshape(ratios, shape), np.array(owner, int), np.array(energy))


def _posteriors(finding: Finding) -> list[Array]:
    """Return where each source of a map's cortical models is, the most contested one first."""
    search, verdict = finding.search, finding.verdict
    evidence = cortical_evidence(search, verdict.cortical)
    count = max(1, *(len(model.sources) for model in evidence))
    posteriors = np.zeros((count, len(search.candidates.kind)))
    for model, share in zip(evidence, special.softmax(list(evidence.values()))):
        for row, source in enumerate(_by_contest(finding, model)):
            scan = search.scan(model, source, deep=False, far=THOROUGH)
            posteriors[row, scan.candidates] += share * special.softmax(scan.gain)
    return list(posteriors)


def _by_contest(finding: Finding, model: Model) -> list[int]:
    """Return a model's sources, strongest first, but last those that stay beside a deep source."""
    deep = finding.verdict.deep
    stay = finding.search.candidates.near[list(deep.sources if deep else ())]
    strength = dict(zip(model.sources, model.posterior.variances.sources))
    return sorted(strength, key=lambda source: (source in stay, -strength[source]))


def _place_error(candidates: Candidates) -> float:
    """Return the share of a deep field's energy that the head's displacements change."""
    fields = candidates.modes[candidates.is_deep, 0][::8].astype(float)
    changes = candidates.head_operators[:N_SHIFTS] @ fields.T
    return float((changes**2).sum() / (fields**2).sum())


def _magnitudes(found: Selection, samples: Array) -> Array:
    """Return the size (n_points, N_TIMES) of the whole estimate's moments, in Am."""
    flat = samples.reshape(len(samples), -1)
    parts = filter(None, (found, found.diffuse))
    moments = np.asarray(sum(part.currents.T @ (part.filter @ flat) for part in parts))
    return np.sqrt((moments.reshape(-1, 3, *samples.shape[1:]) ** 2).sum(axis=(1, 3)))


def _deep_power(solver: CurrentSolver, found: Selection, samples: Array) -> Array:
    """Return the squared moment of a dipole in each structure, beside the cortical sources."""
    divisions = solver.divisions
    cortical = found.fields[~divisions.is_deep[found.division]]
    taken = linalg.orth(cortical.T) if len(cortical) else cortical.T
    power = []
    for name in divisions.deep_structures:
        rows = np.flatnonzero(divisions.structure == name)
        points = np.concatenate(
            [divisions.points(row) for row in rows[:: 1 + len(rows) // 8].tolist()]
        )
        own = solver.deep_points.take(np.searchsorted(divisions.deep_points, points))
        gain = point_gain(own).mean(axis=0)
        # A direction that the sensors hardly see, as the radial one in MEG, is left out.
        reader = np.linalg.pinv((gain - gain @ taken @ taken.T).T, 0.2)
        power.append((np.tensordot(reader, samples, 1) ** 2).sum(axis=(0, 2)))
    return np.array(power)
