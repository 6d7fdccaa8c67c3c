"""Which sources come back in half of the trials, and without a region of the sensors."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .._utils.typing import Array
from ..inverse.common._prepare import Whitener
from ..inverse.hierarchical.currents._currents import CurrentSolver
from ..solvers.evidence._verdict import CREDIBLE_LEVEL, credible_set
from ._repeats import Outcome

HALVES = ("odd trials", "even trials")
# Each sensor goes to the region whose direction from the middle of the brain is nearest its own.
_REGIONS = {
    "left front": (-0.5, 0.87, 0),
    "right front": (0.5, 0.87, 0),
    "left side": (-1, 0, 0),
    "right side": (1, 0, 0),
    "left back": (-0.5, -0.87, 0),
    "right back": (0.5, -0.87, 0),
    "top": (0, 0, 1),
}
# Cortical sources within this distance (m) are one: about twice the error of a template.
_SAME_PLACE = 0.025
# A direction with less than this share of the strongest one's variance is rounding error.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Source:
    """A source's place (m), its course, and its credible structures if it is deep."""

    position: Array
    course: Array
    structures: set[str]


def sensor_regions(solver: CurrentSolver, whitener: Whitener) -> dict[str, Array]:
    """Return the whitened directions (rank, n) in which each region's sensors are seen.

    A sensor lies over the cortex that it sees best. That puts MEG and EEG in one frame, and serves
    data that have no positions.
    """
    patches = solver.divisions.select("cortex")
    power = ((solver.modes.fields[patches, :3] @ whitener.colorer.T) ** 2).sum(axis=1)
    types = np.array(whitener.ch_types)
    for kind in set(whitener.ch_types):
        power[:, types == kind] /= power[:, types == kind].sum(axis=1, keepdims=True).clip(1e-300)
    places = solver.divisions.centroid[patches]
    directions = (power**4).T @ (places - places.mean(axis=0))
    nearest = (directions @ np.array(list(_REGIONS.values())).T).argmax(axis=1)
    columns = whitener.matrix / np.linalg.norm(whitener.matrix, axis=0).clip(1e-300)
    return {
        name: columns[:, nearest == index]
        for index, name in enumerate(_REGIONS)
        if 0 < (nearest == index).sum() <= whitener.rank / 2
    }


def blind_to(solver: CurrentSolver, directions: Array) -> CurrentSolver:
    """Return a solver that ignores whatever the data hold in some whitened directions."""
    table = solver.table
    old = table.candidates
    free = linalg.null_space(directions.T).T
    seen = free @ table.basis.T
    spectrum, turn = linalg.eigh(seen * old.spectrum @ seen.T)
    kept = np.flatnonzero(spectrum > _ROUNDING * spectrum[-1])[::-1]
    spectrum, turn = spectrum[kept], turn[:, kept].T
    change = turn @ seen
    watched = old.spectrum[: old.n_watched].sum() / old.spectrum.sum()
    candidates = replace(
        old,
        modes=old.modes @ change.T.astype(np.float32),
        spectrum=spectrum,
        n_watched=min(int((spectrum.cumsum() < watched * spectrum.sum()).sum()) + 1, len(kept)),
        # What the lost sensors would have shown is taken to be what diffuse activity makes likely.
        head_operators=change @ old.head_operators @ (old.spectrum * change).T / spectrum,
    )
    return replace(solver, table=replace(table, candidates=candidates, basis=turn @ free))


def sources_of(outcome: Outcome, solver: CurrentSolver) -> list[Source]:
    """Return a search's sources, in the order of a fit's support."""
    found = outcome.found
    amplitudes = found.filter @ outcome.white
    points, moments = found.moments()
    sources = []
    for division in np.unique(found.division).tolist():
        own = found.division == division
        power = (moments[..., own] @ (amplitudes[own] @ amplitudes[own].T) * moments[..., own]).sum(
            axis=(1, 2)
        )
        course = np.linalg.svd(found.fields[own].T @ amplitudes[own], full_matrices=False)[2][0]
        shares = found.details["place_probability"].get(division, {})
        names = np.array(list(shares), str)
        credible = names[credible_set(np.array(list(shares.values())), CREDIBLE_LEVEL)]
        position = power @ solver.divisions.positions[points] / power.sum()
        sources.append(Source(position, course, set(credible.tolist())))
    return sources


def compare(sources: list[Source], others: list[Source], has_times: bool) -> Array:
    """Return each source's shift (m) and the likeness of its course, or NaN if it is not found."""
    result = np.full((len(sources), 2), np.nan)
    for row, source in enumerate(sources):
        matches = []
        for other in others:
            shift = np.linalg.norm(other.position - source.position)
            is_cortex = not source.structures and not other.structures
            if source.structures & other.structures or (is_cortex and shift < _SAME_PLACE):
                matches.append((shift, abs(other.course @ source.course) if has_times else np.nan))
        if matches:
            result[row] = min(matches, key=lambda pair: -pair[1] if has_times else pair[0])
    return result
