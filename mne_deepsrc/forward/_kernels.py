"""Fields of unit dipoles at many points at once. Each result is (n_points, 3, n_sensors)."""

import numpy as np
from scipy import sparse

from .._utils.typing import Array

_MU0_OVER_4PI = 1e-7


def _squared_distances(points: Array, others: Array) -> Array:
    squared = points @ (-2 * others.T)
    squared += (points**2).sum(axis=1)[:, None]
    squared += (others**2).sum(axis=1)
    return np.maximum(squared, 1e-14, out=squared)  # a point on a sensor or vertex stays finite


def inverse_cubes(points: Array, others: Array) -> Array:
    """Return one over the cubed distance, (n_points, n_others)."""
    cubes = _squared_distances(points, others)
    cubes *= np.sqrt(cubes)
    return np.reciprocal(cubes, out=cubes)


class Coils:
    """The integration points of MEG coils, with their weighted normals."""

    def __init__(self, coils: list[dict]) -> None:
        self.points = np.concatenate([c["rmag"] for c in coils])
        self.normals = np.concatenate([c["cosmag"] * c["w"][:, None] for c in coils])
        self._owner = np.repeat(np.arange(len(coils)), [len(c["w"]) for c in coils])
        self._sum_normals = self._summation(self.normals)
        self._sum_points = self._summation(self.points)
        self._sum_moments = self._summation(np.cross(self.points, self.normals))

    def _summation(self, vectors: Array) -> sparse.csr_array:
        """Return the matrix that sums weighted vectors over each coil's points."""
        n_coils = self._owner[-1] + 1
        rows = (self._owner[:, None] + n_coils * np.arange(3)).ravel()
        return sparse.csr_array((vectors.ravel(), (rows, np.arange(len(vectors)).repeat(3))))

    @staticmethod
    def _summed(summation: sparse.csr_array, weights: Array) -> Array:
        return (summation @ weights).T.reshape(weights.shape[1], 3, -1)

    def primary_field(self, points: Array) -> Array:
        """Return the Biot-Savart field, without volume currents, in T/Am."""
        weights = inverse_cubes(self.points, points)
        field = self._summed(self._sum_moments, weights)
        field -= np.cross(points[:, :, None], self._summed(self._sum_normals, weights), axis=1)
        return _MU0_OVER_4PI * field

    def sphere_field(self, points: Array) -> Array:
        """Return Sarvas's field for a sphere centred at the origin, in T/Am."""
        r = np.linalg.norm(self.points, axis=1)[:, None]
        a = np.sqrt(_squared_distances(self.points, points))
        along = (r**2 - self.points @ points.T) / a
        f = a**2 * (r + along)
        outward = (self.points * self.normals).sum(axis=1)[:, None]
        slope = (a**2 / r + along + 2 * a + 2 * r) * outward
        slope -= (a + 2 * r + along) * (self.normals @ points.T)
        total = self._summed(self._sum_normals, 1 / f)
        total -= self._summed(self._sum_points, slope / f**2)
        return _MU0_OVER_4PI * np.cross(points[:, :, None], total, axis=1)


def sphere_potential(points: Array, electrodes: Array, shrinks: Array, weights: Array) -> Array:
    """Return the potential on layered spheres at the origin, by Berg and Scherg's dipoles."""
    radius = np.linalg.norm(electrodes, axis=1)
    total = np.zeros((len(points), 3, len(electrodes)))
    for shrink, weight in zip(shrinks, weights):
        away = electrodes.T - shrink * points[:, :, None]
        distance = np.linalg.norm(away, axis=1, keepdims=True)
        scale = radius * distance + (away * electrodes.T).sum(axis=1, keepdims=True)
        boundary = (electrodes.T / radius + away / distance) / scale
        total += weight * (2 * away / distance**3 + boundary)
    return total / (4 * np.pi)


def boundary_term(points: Array, vertices: Array, solution: Array) -> Array:
    """Return what a BEM's surfaces add; ``solution`` is (n_vertices, n_sensors)."""
    potentials = np.ascontiguousarray(vertices.T) - points[:, :, None]
    potentials *= inverse_cubes(points, vertices)[:, None]
    return (potentials.reshape(-1, len(vertices)) @ solution).reshape(len(points), 3, -1)
