"""The evidence that a fit keeps for every structure and time, so that a group can add it up."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, special

from ..._utils.typing import Array
from ...io._files import Storable
from ...solvers.common._leading import rough_leading_mixtures
from ...solvers.evidence._candidates import Kind
from ...solvers.group._scan import (
    N_TIMES,
    Waveforms,
    at_times,
    diffuse_evidence,
    log_mean,
    log_mean_of_runs,
    make_waveforms,
    place_evidence,
)
from ._candidates import CandidateTable
from ._currents import CurrentSolver
from ._selection import Selection

# A dipole's three fields, and one for the source's extent or displacement.
_N_MODES = 4
# Rivals are matched between people by cubes with this side, in standard deviations of the cortex's
# coordinates. That is about 25 mm, well above the differences between brains.
_REGION_SIDE = 0.8
_REGIONS_ACROSS = 8
# A map is weak while the head's error in it has less energy than this many directions of noise. If
# the fit did not call a stronger one deep, more people with the same error would not settle it.
_WEAK_ERROR = 10.0
# A weak map stays in unless a rival explains it better than any deep source by this log ratio.
_CLEARLY_CORTICAL = 2.0
# Data with less than this share of the promised noise amplitude are simulated, or a single map.
_LEAST_LEVEL = 0.1


@dataclass(repr=False, eq=False)
class GradedEvidence(Storable, kind="graded evidence"):
    """Log likelihood ratios of one more source against noise, at some times of a fit's window.

    Attributes
    ----------
    times : array, shape (n_times,)
        In s.
    structures : list of str
    deep : array, shape (n_structures, n_times)
        For a source anywhere in each structure.
    regions : array of int, shape (n_regions,)
        Numbers that mean the same part of the cortex in everyone. Artifacts have -1.
    rivals : array, shape (n_regions, n_times)
        For a source anywhere in each region.
    diffuse : array, shape (n_times,)
        For activity all over the cortex.
    power : array, shape (n_structures, n_times)
        The expected course of a source's power, if there is one. Each row sums to 1.
    """

    times: Array
    structures: list[str]
    deep: Array
    regions: Array
    rivals: Array
    diffuse: Array
    power: Array


@dataclass(frozen=True, eq=False)
class _Places:
    """The deep candidates with each structure's mean over them, and the rivals by region."""

    deep: Array
    means: Array
    rivals: Array
    regions: Array
    starts: Array


_PLACES: WeakKeyDictionary[CandidateTable, _Places] = WeakKeyDictionary()


def grade_evidence(
    solver: CurrentSolver,
    found: Selection,
    white: Array,
    ongoing: float,
    times: Array | None,
    model_error: float,
) -> GradedEvidence | None:
    """Weigh every structure against its rivals, in what the cortical maps leave of an average.

    Those maps are removed as they were measured, and so with whatever error the head model has.
    ``white`` is scaled so that the covariance promises noise of variance 1, and ``ongoing`` is the
    brain activity that it left out. Returns None without both cortex and deep structures.
    With ``times=None``, the columns are a few separate maps, and the evidence is that of any one.
    """
    is_deep = solver.divisions.is_deep
    if is_deep.all() or not is_deep.any():
        return None
    table = solver.table
    if table not in _PLACES:
        _PLACES[table] = _make_places(solver)
    places = _PLACES[table]
    spectrum = table.candidates.spectrum
    shape = np.sqrt(1 + ongoing * spectrum)
    data = table.basis @ white / shape[:, None]
    spectrum = spectrum / shape**2 / (spectrum / shape**2).sum()
    deep, rivals = (_reshaped(modes, shape) for modes in (places.deep, places.rivals))

    def log_odds(pattern: Array, others: Array) -> float:
        """Return how much better the best deep candidate explains a map than its best rival."""
        best = [place_evidence(pattern[None], modes, others).max() for modes in (deep, rivals)]
        return float(best[0] - max(best[1], diffuse_evidence(pattern[None], spectrum, others)[0]))

    maps, courses, owner = _measured_maps(found, white, data)
    if times is None:
        mixtures = np.vstack([courses, np.eye(data.shape[1])])
        even = np.ones((N_TIMES, len(mixtures)))
        waveforms = Waveforms(mixtures, even / len(mixtures), even.T / N_TIMES)
        times = np.zeros(1)
        white = white.sum(axis=1, keepdims=True)  # a verdict then holds at all times
    else:
        waveforms = make_waveforms(len(times))
        # A wrong trial count or covariance must not make a strong map look weak, or the reverse.
        level = max(np.sqrt(np.mean((data - maps.T @ courses) ** 2)), _LEAST_LEVEL)
        data /= level
        maps /= level
    has_deep = np.bincount(owner, is_deep[found.division], len(maps)) > 0
    is_simple = np.bincount(owner, minlength=len(maps)) <= 1
    is_weak = model_error**2 * ((maps**2).sum(axis=1) - len(data)) < _WEAK_ERROR
    cortical = ~has_deep & ~(is_simple & is_weak)
    for row in np.flatnonzero(~has_deep & ~cortical):
        cortical[row] = log_odds(maps[row], _span(maps[cortical])) < -_CLEARLY_CORTICAL
    # Cortex that shares a map with a deep source is known only by its fitted field.
    beside = found.fields[has_deep[owner] & ~is_deep[found.division]] @ table.basis.T / shape
    removed = _span(np.vstack([maps[cortical], beside]))
    readings = waveforms.courses @ data.T
    # A deep source must lead by more than the share of a field that a wrong head changes. A smaller
    # lead could be the same error in everyone, which would add up.
    by_division = place_evidence(readings, deep, removed, doubt=model_error**2)
    by_structure = log_mean(by_division.T, places.means).T
    # Rivals take most of the time, and matter only where some structure is likelier than noise.
    contested = by_structure.max(axis=0) > 0
    by_region = np.zeros((len(places.regions), len(readings)))
    if contested.any():
        by_place = place_evidence(readings[contested], rivals, removed)
        by_region[:, contested] = log_mean_of_runs(by_place, places.starts)
    diffuse = diffuse_evidence(readings, spectrum, removed)
    # A wave counts by its evidence, less as far as a rival explains it better.
    against = np.maximum(by_region.max(axis=0), diffuse).clip(0)
    chances = special.softmax(by_structure + (by_structure - against).clip(max=0), axis=1)
    graded = GradedEvidence(
        times=np.linspace(times[0], times[-1], N_TIMES),
        structures=solver.divisions.deep_structures,
        deep=log_mean(by_structure, waveforms.weights).astype(np.float32),
        regions=places.regions,
        rivals=log_mean(by_region, waveforms.weights).astype(np.float32),
        diffuse=log_mean(diffuse, waveforms.weights),
        power=chances @ waveforms.power,
    )
    _keep_verdicts(graded, found, white, solver.divisions.structure)
    return graded


def _keep_verdicts(
    graded: GradedEvidence, found: Selection, white: Array, structure: Array
) -> None:
    """Give each reported source at least the fit's own evidence, while it has half its power.

    The search models the head's error, and so judges a strong source better than the scan does.
    """
    rival = np.maximum(graded.rivals.max(axis=0), graded.diffuse).clip(0)
    for division, factor in found.details["source_log_bayes_factor"].items():
        power = ((found.filter[found.division == division] @ white) ** 2).sum(axis=0)
        power = at_times(power)
        active = power >= power.max() / 2
        graded.power[graded.structures.index(structure[division])] = power
        for name, share in found.details["place_probability"][division].items():
            if share > 0:
                logs = graded.deep[graded.structures.index(name)]
                logs[active] = np.maximum(logs, rival + factor + np.log(share))[active]


def _measured_maps(found: Selection, white: Array, data: Array) -> tuple[Array, Array, Array]:
    """Return the maps of ``data`` for a fit's time courses, these, and each focal pattern's map."""
    filters = found.filter
    if found.diffuse is not None:
        filters = np.vstack([filters, found.diffuse.filter])
    if not len(filters):
        return np.empty((0, len(data))), white[:0], np.empty(0, int)
    # The patterns of one map share its filter.
    rows: dict[bytes, int] = {}
    owner = np.array([rows.setdefault(row.tobytes(), len(rows)) for row in filters])
    courses = filters[np.unique(owner, return_index=True)[1]] @ white
    courses /= np.linalg.norm(courses, axis=1, keepdims=True)
    return np.linalg.lstsq(courses.T, data.T, rcond=None)[0], courses, owner[: len(found.division)]


def _span(maps: Array) -> Array:
    return linalg.orth((maps / np.linalg.norm(maps, axis=1)[:, None]).T).T if len(maps) else maps


def _reshaped(modes: Array, shape: Array) -> Array:
    """Return the modes with unit energy, where the ongoing activity is whitened too."""
    if (shape == 1).all():
        return modes
    modes = modes / shape.astype(modes.dtype)
    return modes / np.sqrt(np.einsum("pmd,pmd->p", modes, modes)).clip(1e-12)[:, None, None]


def _make_places(solver: CurrentSolver) -> _Places:
    table = solver.table
    candidates = table.candidates
    kind = candidates.kind
    centres = solver.divisions.centroid[table.division]
    cortex = centres[kind[: len(centres)] == Kind.PATCH]
    cubes = (centres - cortex.mean(axis=0)) / (_REGION_SIDE * cortex.std(axis=0).clip(1e-3))
    cubes = np.floor(cubes + _REGIONS_ACROSS / 2).astype(int)
    region = np.full(len(kind), -1)
    region[: len(centres)] = np.ravel_multi_index(tuple(cubes.T), (_REGIONS_ACROSS,) * 3, "clip")
    region[kind == Kind.MIRROR_PAIR] = _REGIONS_ACROSS**3 + region[table.pairs[:, 0]]
    rows = np.flatnonzero(~candidates.is_deep)
    rows = rows[np.argsort(region[rows], kind="stable")]
    regions, starts = np.unique(region[rows], return_index=True)
    names = np.array(solver.divisions.deep_structures)
    inside = candidates.structure[candidates.is_deep] == names[:, None]
    modes = rough_leading_mixtures(candidates.modes, _N_MODES) @ candidates.modes
    return _Places(
        deep=modes[candidates.is_deep],
        means=inside / inside.sum(axis=1, keepdims=True),
        rivals=modes[rows],
        regions=regions,
        starts=starts,
    )
