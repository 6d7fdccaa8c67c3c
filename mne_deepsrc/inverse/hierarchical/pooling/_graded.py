"""From a fit's maps, and from what they leave, to the evidence that it keeps for a group."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, sparse, special

from ...._utils.typing import Array
from ....solvers.evidence._candidates import N_SHIFTS, Candidates, Kind
from ....solvers.evidence._search import THOROUGH, Model
from ....solvers.evidence._unmixing import Finding
from ....solvers.evidence._verdict import cortical_evidence
from ....solvers.group._readings import DEEP_ODDS, against_own, reading_evidence
from ....solvers.group._waveforms import N_TIMES, at_times, make_waveforms
from ..candidates._candidates import CandidateTable
from ..candidates._head_operators import point_gain
from ..currents._currents import CurrentSolver
from ..currents._selection import Selection
from ._kept import PlaceEvidence
from ._loci import SCATTER, Loci, find_loci

# The energy, over the noise of one direction, of a typical source that is too weak to stand out,
# and of a map that is clear: four times what just stands out in EEG.
_WEAK, _CLEAR = 20.0, 250.0
# A source that is weak in the group is clear in up to this share of people, and barely so.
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
    # A map near the noise edge is partly noise, and its source is weighed better in the readings.
    is_clear = np.array([_energy(f) > _CLEAR or times is None for f in found.findings], bool)
    findings = [finding for finding, clear in zip(found.findings, is_clear) if clear]
    courses = found.readers @ white
    courses /= np.linalg.norm(courses, axis=1, keepdims=True)
    data = solver.table.basis @ white
    is_artifact = np.array([_is_artifact(finding) for finding in found.findings], bool)
    brain = (
        white
        - np.linalg.lstsq(courses.T, white.T, rcond=None)[0][is_artifact].T @ courses[is_artifact]
    )
    courses = courses[is_clear]
    # A map's course takes the map with it as it was measured, with whatever error the head has.
    left = data - np.linalg.lstsq(courses.T, data.T, rcond=None)[0].T @ courses
    if times is None:
        readings, timing = left.T, np.ones((N_TIMES, data.shape[1])) / data.shape[1]
        power = np.ones((len(courses), N_TIMES)) / N_TIMES
    else:
        waveforms = make_waveforms(len(times))
        # What lasts through the window cannot be told from the drift since the baseline.
        readings = waveforms.courses @ (left.T - np.median(left, axis=1))
        timing, power = waveforms.weights, at_times(courses**2)
    noise = np.sqrt(np.mean(readings**2 / (1 + ongoing * candidates.spectrum)))
    level = max(noise, _LEAST_LEVEL * np.sqrt(np.mean(data**2)), np.finfo(float).tiny)
    focal, diffuse = reading_evidence(candidates, readings / level, ongoing)
    top = np.maximum(focal.max(axis=1), diffuse)
    ratios = (loci.places @ np.exp(focal.T - top, dtype=float)).T
    ratios[:, -1] = (ratios[:, -1] + np.exp(diffuse - top)) / 2
    weak = np.log((timing @ (ratios * np.exp(top.clip(max=300))[:, None])).clip(1e-300))
    weak = against_own(weak, len(solver.divisions.deep_structures))
    if times is not None:  # what a place shows at most times is ongoing activity, such as alpha
        weak -= np.median(weak, axis=0).clip(0)
    active = ((power / power.max(axis=1, keepdims=True) - _ACTIVE) / (1 - _ACTIVE)).clip(0)
    samples = brain[:, np.linspace(0, white.shape[1] - 1, N_TIMES).round().astype(int)]
    if times is None:  # every column then stands for all of the data
        samples = np.broadcast_to(brain, (N_TIMES, *brain.shape)).transpose(1, 0, 2)
    grid = np.zeros(N_TIMES) if times is None else np.linspace(times[0], times[-1], N_TIMES)
    # A reading's likelihood ratio is about half of its source's energy.
    energy = np.maximum(2 * np.where(timing > 0, top, 0).max(axis=1), _WEAK)
    found = replace(found, findings=findings)
    kept = _keep(solver, found, loci, samples, active, power, weak, energy, model_error)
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
    samples = np.pad(white[:, None] * active.T, [(0, 0), (0, 0), (0, 2)])
    silent = np.zeros((N_TIMES, loci.places.shape[0]))
    kept = _keep(
        solver,
        found,
        loci,
        samples,
        active,
        active * 2 / N_TIMES,
        silent,
        np.full(N_TIMES, _WEAK),
        model_error,
    )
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
    energy: Array,
    model_error: float,
) -> PlaceEvidence:
    """Join the maps' rows to those of the ``weak`` readings, whose sources have some ``energy``.

    ``active`` and ``power`` are (n_maps, N_TIMES), and ``samples`` (rank, N_TIMES[, n]) has the
    whitened data at those times.
    """
    table = solver.table
    rows = _map_rows(found.findings, loci, table.candidates)
    # The sources of one map do not exclude each other, as two maps do.
    strong = active[rows.owner] / np.maximum(active.sum(axis=0), 1)
    near_edge = np.exp(-0.5 * np.log(rows.energy / _CLEAR).clip(0) ** 2)
    faint = _FOUND_IF_WEAK * near_edge[:, None] * strong
    left = np.diag(1 - _FOUND_IF_WEAK * np.minimum(active.sum(axis=0), 1))
    samples = samples.reshape(*samples.shape[:2], -1)
    return PlaceEvidence(
        times=np.zeros(N_TIMES),
        signs=np.zeros(N_TIMES),
        structures=solver.divisions.deep_structures,
        loci=loci.numbers,
        prior=loci.prior.astype(np.float32),
        ratios=np.vstack([rows.ratios, weak]).clip(_NEVER).astype(np.float16),
        weights=np.array([np.vstack([faint, left]), np.vstack([strong, 0 * left])], np.float32),
        power=np.vstack([power[rows.owner], np.eye(N_TIMES)]).astype(np.float32),
        shared=_shared(table, np.r_[rows.energy, energy], model_error),
        anatomy=table.priors.anatomy,
        moments=(1e9 * _moments(solver, loci, samples)).astype(np.float32),
        deep_power=_deep_power(solver, found, samples),
    )


def _energy(finding: Finding) -> float:
    """Return the energy of a map beyond its noise, in units of that noise."""
    model = finding.search.map
    noise = 1 + model.ongoing * model.candidates.spectrum
    return float((model.data**2 / noise).sum() - len(noise))


def _is_artifact(finding: Finding) -> bool:
    """Tell whether the strongest source of a map lies outside the brain."""
    model = finding.verdict.model
    kinds = finding.search.candidates.kind[list(model.sources)]
    return len(kinds) > 0 and kinds[model.posterior.variances.sources.argmax()] == Kind.ARTIFACT


def _map_rows(findings: list[Finding], loci: Loci, candidates: Candidates) -> _Rows:
    """Return a row for each source of each map.

    A row's ratio for a candidate is its posterior over its prior. A deep source shares its row with
    the cortical source that it would replace, since only one of them can be true.
    """
    prior = np.exp(candidates.log_prior)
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
        for posterior in (first, *others):
            row = loci.places @ (posterior / prior)
            row[-1] = no_deep if posterior is first else 1
            ratios.append(np.log(row.clip(1e-30)))
            owner.append(index)
            energy.append(max(_energy(finding), _WEAK))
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


def _shared(table: CandidateTable, energy: Array, model_error: float) -> Array:
    """Return ρ for sources of some energies: the share of their place's variance that people share.

    That variance has three parts, each given as the energy by which it changes the field in one
    direction: the noise, the head's error, and the scatter of people's true places.
    """
    priors, candidates = table.priors, table.candidates
    fields = candidates.modes[candidates.is_deep, :3][::8].astype(float)
    changes = np.einsum("aij,cmj->acmi", candidates.head_operators[:N_SHIFTS], fields)
    shares = np.median((changes**2).sum(axis=(2, 3)) / (fields**2).sum(axis=(1, 2)), axis=1)
    scatter = np.mean(
        shares[:3] * (SCATTER / np.hypot(priors.position, priors.coregistration)) ** 2
    )
    relative = candidates.settings.head.relative
    head = (shares.sum() / 3 + relative**2 / candidates.n_watched) * (model_error / relative) ** 2
    return priors.shared * head / (head + scatter + 1 / energy)


def _moments(solver: CurrentSolver, loci: Loci, samples: Array) -> Array:
    """Return the minimum-norm moments (n_cubes, 3, N_TIMES) in each cube of the cortex, in Am.

    They are linear in the data, so that a response adds up over people and the noise does not.
    Separate maps have no common sign, and count by their size.
    """
    modes = solver.modes.currents @ sparse.kron(loci.points.T, sparse.eye_array(3), format="csr")
    moments = modes.T @ solver.minimum_norm() @ samples.reshape(len(samples), -1)
    moments = moments.reshape(-1, 3, *samples.shape[1:])
    return moments[..., 0] if samples.shape[2] == 1 else np.linalg.norm(moments, axis=3)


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
