"""Electric lead fields of a voxel conductor, by finite differences and reciprocity.

Each conducting voxel is a node of a resistor network. One ampere enters at an electrode and
leaves evenly through the whole scalp. By reciprocity, the gradient of the resulting potential at
a point is that electrode's lead field for a dipole at the point.
"""

from collections.abc import Iterator
from itertools import combinations, product
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import sparse
from scipy.sparse.linalg import cg

# A staircase boundary cuts paths that run along the smooth boundary it stands for. Links across
# each step, at this fraction of the voxel's conductance, give them back. A quarter is exact for a
# boundary at 45 degrees, and right to 1% for a thin shell, which has every orientation.
_STEP_WEIGHT = 0.25
# A link into another tissue sees the staircase, so it counts towards a voxel's field only where
# the tissue is one voxel thick and there is nothing better.
_CROSSING_WEIGHT = 1e-6
# Multigrid stops coarsening at a size that a dense solve handles in under a millisecond.
_COARSEST = 300
# A point is in a tissue if the tissue has this much of its interpolation weight. The nearest voxel
# alone gives at least 1/8, and the smooth boundary that a staircase stands for has about 1/2.
MIN_SUPPORT = 0.1


class ConvergenceError(RuntimeError):
    """An electrode's solve stopped above the tolerance."""

    def __init__(self, electrode: int, residual: float) -> None:
        super().__init__(electrode, residual)
        self.electrode = electrode
        self.residual = residual


class VoxelConductor:
    """The resistor network of a labelled grid.

    Parameters
    ----------
    tissue : ndarray of int, shape (nx, ny, nz)
        Index into ``sigma``. Zero is air, and must fill the grid's outermost voxels. The other
        voxels must be connected through their faces.
    sigma : ndarray, shape (n_tissues + 1,)
        Conductivities in S/m, starting with 0 for air.
    spacing : ndarray, shape (3,)
        Voxel edges in metres.
    """

    def __init__(self, tissue: np.ndarray, sigma: np.ndarray, spacing: np.ndarray) -> None:
        self.shape = tissue.shape
        self._tissue = tissue.ravel()
        self._sigma = np.asarray(sigma, float)
        self._spacing = np.asarray(spacing, float)
        self._strides = np.array([self.shape[1] * self.shape[2], self.shape[2], 1])
        self._voxels = np.flatnonzero(self._tissue)
        self.n_nodes = len(self._voxels)
        # pyamg takes 32-bit indices only
        self.node = np.full(tissue.size, -1, np.int32)
        self.node[self._voxels] = np.arange(self.n_nodes)

    def conductance(self) -> sparse.csr_array:
        """Build the matrix, in siemens, that takes node potentials to injected currents."""
        rows, cols, values = [], [], []
        for step, link in self._links():
            used = np.flatnonzero(link).astype(np.int32)
            rows.append(used)
            cols.append(self.node[self._voxels[used] + step])
            values.append(link[used])
        links = sparse.csr_array(
            (np.concatenate(values), (np.concatenate(rows), np.concatenate(cols))),
            shape=(self.n_nodes, self.n_nodes),
        )
        links = links + links.T
        return (sparse.diags_array(links.sum(axis=1)) - links).tocsr()

    def _links(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield an offset in the flat grid and each node's conductance to that neighbour.

        Cubes of edge h that share a face are two half voxels in series, h 2ab / (a + b) for the
        conductivities a and b. Two voxels of one tissue that share an edge get h (a - b)² /
        4(a + b) for each poorer conductor beside them, which is nothing along the grid. Different
        tissues are linked by faces alone, so a skull that is one voxel thick is tight.
        """
        own = self._tissue[self._voxels]
        volume, h = self._spacing.prod(), self._spacing
        series = self._series()
        for axis, step in enumerate(self._strides):
            yield step, series[own, self._tissue[self._voxels + step]] * volume / h[axis] ** 2
        # Along a boundary two tissues conduct side by side, but the face links put them in series.
        a, b = self._sigma[:, None], self._sigma[None, :]
        lost = np.where(a > b, a + b - 2 * series, 0.0)
        for (i, j), sign in product(combinations(range(3), 2), (1, -1)):
            first, second = self._strides[i], sign * self._strides[j]
            link = sum(lost[own, self._tissue[self._voxels + side]] for side in (first, second))
            link = link * (self._tissue[self._voxels + first + second] == own)
            yield first + second, link * _STEP_WEIGHT * 2 * volume / (h[i] ** 2 + h[j] ** 2)

    def _series(self) -> np.ndarray:
        """Tabulate the conductivity of two half voxels in series, for each pair of tissues."""
        a, b = self._sigma[:, None], self._sigma[None, :]
        return np.divide(2 * a * b, a + b, out=np.zeros((len(a), len(a))), where=a + b > 0)

    def gradient(self, points: np.ndarray, allowed: np.ndarray) -> sparse.csr_array:
        """Build the matrix that takes node potentials to their gradient at some points.

        The gradient jumps between tissues, so each point reads one tissue only: the one that
        weighs most among the ``allowed`` voxels around it.

        Parameters
        ----------
        points : ndarray, shape (n_points, 3)
            Fractional voxel indices. Each needs an allowed voxel among the eight around it.
        allowed : ndarray of bool, shape (nx, ny, nz)
            The voxels that may be read.

        Returns
        -------
        gradient : csr_array, shape (3 * n_points, n_nodes)
            In 1/m, along the grid's axes. A point's three rows are adjacent.
        """
        corners, weights = _trilinear_weights(points, self.shape)
        weights = weights * allowed.ravel()[corners]
        kind = self._tissue[corners]
        share = np.einsum("pij,pj->pi", kind[:, :, None] == kind[:, None, :], weights)
        share[weights == 0] = 0
        weights *= kind == np.take_along_axis(kind, share.argmax(axis=1)[:, None], axis=1)
        weights /= weights.sum(axis=1, keepdims=True)
        point, corner = np.nonzero(weights)
        voxel, weight, own = corners[point, corner], weights[point, corner], kind[point, corner]

        series = self._series()
        shape = (3 * len(points), self.n_nodes)
        gradient = sparse.csr_array(shape)
        for axis, step in enumerate(self._strides):
            others = self._tissue[[voxel + step, voxel - step]]
            trust = np.where(others == own, 1.0, _CROSSING_WEIGHT)
            trust /= trust.sum(axis=0)
            for sign, other, side in zip((1, -1), others, trust):
                # The current density through a face, over the voxel's own conductivity.
                value = sign * weight * side * series[own, other] / self._sigma[own]
                value /= self._spacing[axis]
                beyond = self.node[np.where(other > 0, voxel + sign * step, voxel)]
                where = (np.tile(3 * point + axis, 2), np.r_[beyond, self.node[voxel]])
                gradient += sparse.csr_array((np.r_[value, -value], where), shape=shape)
        return gradient


def _trilinear_weights(points: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Find the eight voxels around each point, as flat indices, and their weights.

    Points beyond the grid take the voxels at its edge.
    """
    top = np.array(shape) - 1
    points = np.clip(points, 0, top)
    base = np.minimum(points.astype(int), top - 1)
    offsets = np.array(list(product((0, 1), repeat=3)))
    fraction = (points - base)[:, None]
    weights = np.where(offsets, fraction, 1 - fraction).prod(axis=2)
    corners = np.ravel_multi_index(tuple(np.moveaxis(base[:, None] + offsets, 2, 0)), shape)
    return corners, weights


def support(points: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Interpolate a mask at fractional voxel indices."""
    corners, weights = _trilinear_weights(points, mask.shape)
    return (weights * mask.ravel()[corners]).sum(axis=1)


def solve_lead_fields(
    conductance: sparse.csr_array,
    electrodes: sparse.csr_array,
    sink: np.ndarray,
    gradient: sparse.csr_array,
    *,
    tol: float,
    max_iter: int,
    n_jobs: int | None = None,
) -> Iterator[np.ndarray]:
    """Solve for one electrode after another, by multigrid-preconditioned conjugate gradients.

    Parameters
    ----------
    conductance : csr_array, shape (n_nodes, n_nodes)
        The network, in siemens.
    electrodes : csr_array, shape (n_electrodes, n_nodes)
        The weights with which each electrode reads the nodes. Rows sum to 1.
    sink : ndarray, shape (n_nodes,)
        The weights of the reference, which sum to 1.
    gradient : csr_array, shape (n_dipoles, n_nodes)
        From node potentials to their derivative along each dipole.
    tol : float
        The residual to reach, relative to the injected current.
    max_iter : int
        The most iterations for one electrode.
    n_jobs : int | None
        The number of processes.

    Yields
    ------
    lead_field : ndarray, shape (n_dipoles,)
        One electrode's potential for each unit dipole, in V/(A m).
    """
    import pyamg

    # Potentials are free up to a constant. Grounding a node fixes it, and since the injected
    # currents sum to zero, nothing flows to the ground.
    grounded = conductance.copy()
    ground = int(conductance.diagonal().argmax())
    grounded[ground, ground] *= 2
    # Classical coarsening follows the jumps in conductivity. A forward sweep down and a backward
    # sweep up keep the cycle symmetric, as conjugate gradients need, at half the default's cost.
    multigrid = pyamg.ruge_stuben_solver(
        grounded,
        max_coarse=_COARSEST,
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
    )
    yield from Parallel(n_jobs, return_as="generator")(
        delayed(_solve_one)(multigrid, k, electrodes[[k]], sink, gradient, tol, max_iter)
        for k in range(electrodes.shape[0])
    )


def _solve_one(
    multigrid: Any,
    index: int,
    electrode: sparse.csr_array,
    sink: np.ndarray,
    gradient: sparse.csr_array,
    tol: float,
    max_iter: int,
) -> np.ndarray:
    matrix = multigrid.levels[0].A
    current = electrode.toarray()[0] - sink
    potential, _ = cg(matrix, current, rtol=tol, maxiter=max_iter, M=multigrid.aspreconditioner())
    # The iteration's own residual keeps falling after the true one has stalled.
    residual = float(np.linalg.norm(current - matrix @ potential) / np.linalg.norm(current))
    if not residual <= tol:
        raise ConvergenceError(index, residual)
    return gradient @ potential
