"""What either hierarchical search hands over to become a fit."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ...._utils.typing import Array
from ....solvers.evidence._unmixing import Finding


@dataclass(eq=False)
class Selection:
    """Chosen modes, with a linear filter for their amplitudes.

    Attributes
    ----------
    division : array of int, shape (n_modes,)
        The division that each mode is reported under.
    fields, filter : array, shape (n_modes, rank)
    currents : sparse array, shape (n_modes, 3 * n_points)
    stages : dict
        The divisions chosen at each stage of the search.
    details : dict
        Further fields of the fit.
    diffuse : Selection | None
        Further modes, which cover the cortex and belong to no division.
    findings : list of Finding
        The maps of the evidence search.
    readers : array, shape (n_findings, rank)
        The filters that give their time courses.
    """

    division: Array
    fields: Array
    filter: Array
    currents: sparse.csr_array
    stages: dict[str, Array] = field(default_factory=dict)
    details: dict = field(default_factory=dict)
    diffuse: "Selection | None" = None
    findings: list[Finding] = field(default_factory=list)
    readers: Array = field(default_factory=lambda: np.empty((0, 0)))

    def moments(self) -> tuple[Array, Array]:
        """Return the points that carry current, and their moments (n_points, 3, n_modes)."""
        points = np.unique(self.currents.indices // 3)
        columns = (3 * points[:, None] + np.arange(3)).ravel()
        moments = self.currents[:, columns].toarray().T
        return points, moments.reshape(len(points), 3, len(self.division))

    @classmethod
    def empty(cls, rank: int, n_points: int) -> "Selection":
        """Return the selection of nothing."""
        none = np.empty((0, rank))
        return cls(np.empty(0, int), none, none, sparse.csr_array((0, 3 * n_points)))
