"""The current that the evidence search would have found in each structure where it found none."""

import numpy as np

from ...._utils.typing import Array
from ....solvers.evidence._components import Components
from ....solvers.evidence._sensitivity import least_amplitudes
from .._evidence import Question
from ..candidates._head_operators import point_gain
from ..currents._currents import CurrentSolver
from ..currents._selection import Selection
from ._origin import Origin

#: The reference response is a Gaussian wave, this share of the window wide at half its height.
WAVE_SHARE = 0.1
# The six axes of an icosahedron are evenly spread. Each is tried at a few places in a structure.
_GOLDEN = (1 + 5**0.5) / 2
_DIRECTIONS = np.array([np.roll([0, 1, s * _GOLDEN], n) for n in range(3) for s in (1, -1)])
_N_PLACES = 12
#: The share of a structure's sources that are found at its detectable current.
POWER = 0.8


def add_limits(
    found: Selection, solver: CurrentSolver, components: Components, nave: float, question: Question
) -> None:
    """Add to a search's details what the structures without a source could have hidden.

    That is a quick calculation. The details also get what it takes to measure it.
    """
    found.details["_origin"] = Origin.from_search(solver, question)
    active = [*solver.divisions.structure[found.division], *found.details["withheld"]]
    silent = [name for name in solver.divisions.deep_structures if name not in active]
    if silent and found.details["cortex_is_sparse"]:
        currents = _detectable_currents(solver, components, silent, question) / np.sqrt(nave)
        found.details["detectable_current"] = dict(zip(silent, currents.tolist()))


def _detectable_currents(
    solver: CurrentSolver, components: Components, structures: list[str], question: Question
) -> Array:
    """Return the peak current (Am) that most of each structure's dipoles need in a single trial."""
    fields = _trial_fields(solver, structures) @ solver.table.basis.T
    least = least_amplitudes(
        solver.table.candidates, components, fields, question.threshold, question.model_error
    )
    # The wave's mean square is 0.75 of its share of the window. It holds one sample at least.
    n_samples = max(0.75 * WAVE_SHARE * components.n_independent, 1)
    least = np.quantile(least.reshape(len(structures), -1), POWER, axis=1, method="inverted_cdf")
    return least / np.sqrt(n_samples)


def _trial_fields(solver: CurrentSolver, structures: list[str]) -> Array:
    """Return the whitened fields of dipoles of 1 Am, spread over each structure in turn."""
    divisions = solver.divisions
    points = []
    for name in structures:
        rows = np.flatnonzero(divisions.structure == name)
        spread = rows[np.linspace(0, len(rows) - 1, _N_PLACES).round().astype(int)]
        members = [divisions.points(row) for row in spread.tolist()]
        points += [own[(2 * n + 1) * len(own) // (2 * _N_PLACES)] for n, own in enumerate(members)]
    modes = solver.deep_points.take(np.searchsorted(divisions.deep_points, points))
    directions = np.resize(_DIRECTIONS / np.hypot(1, _GOLDEN), (len(points), 3))
    return np.einsum("pk,pkr->pr", directions, point_gain(modes))
