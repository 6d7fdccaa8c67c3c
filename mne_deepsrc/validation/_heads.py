"""Heads drawn from the error that a fit allows for, and the fields that they give."""

from dataclasses import dataclass

import numpy as np

from .._utils.typing import Array
from ..inverse.hierarchical.candidates._head_operators import point_gain
from ..inverse.hierarchical.currents._currents import CurrentSolver
from ..solvers.evidence._candidates import Candidates
from ..solvers.evidence._likelihood import MapModel


@dataclass(frozen=True, eq=False)
class DrawnHead:
    """One head that the person could have. ``amplitudes`` are in standard deviations."""

    candidates: Candidates
    model_error: float
    amplitudes: Array

    @classmethod
    def draw(
        cls,
        solver: CurrentSolver,
        model_error: float,
        rng: np.random.Generator,
        shared_seed: int | None = None,
    ) -> "DrawnHead":
        """Draw a head. All with one ``shared_seed`` have the error in common that people share."""
        candidates = solver.table.candidates.with_error(model_error)
        amplitudes = rng.normal(size=len(candidates.head_operators))
        if shared_seed is not None:
            share = solver.table.priors.shared
            common = np.random.default_rng(shared_seed).normal(size=len(amplitudes))
            amplitudes = np.sqrt(1 - share) * amplitudes + np.sqrt(share) * common
        return cls(candidates, model_error, amplitudes)

    def bend(self, fields: Array, depth: Array) -> Array:
        """Return the summed field of some sources, (n, n_directions), with the systematic error."""
        total = fields.sum(axis=0)
        return total + self.amplitudes @ self._model(total).head_errors(fields, depth)

    def deep_field(self, field: Array, rng: np.random.Generator) -> Array:
        """Return the field of one deep source, with the systematic and the random error."""
        # The floors hold the noise too, which this large an energy leaves behind.
        energy = 1e6
        white, background = self._model(field).floors(energy)
        variance = (white - 1 + background * self.candidates.spectrum) * (field @ field) / energy
        return self.bend(field[None], np.ones(1)) + rng.normal(0, np.sqrt(variance))

    def _model(self, field: Array) -> MapModel:
        return MapModel(self.candidates, field, 0.0, np.empty((0, len(field))), self.model_error)


def structure_gain(solver: CurrentSolver, structure: str, most: int) -> Array:
    """Return the fields (n, 3, n_directions) of dipoles of 1 Am at points all over a structure."""
    divisions = solver.divisions
    rows = np.flatnonzero(divisions.structure == structure).tolist()
    points = np.unique(np.concatenate([divisions.points(row) for row in rows]))
    points = points[:: 1 + len(points) // most]
    modes = solver.deep_points.take(np.searchsorted(divisions.deep_points, points))
    return point_gain(modes) @ solver.table.basis.T
