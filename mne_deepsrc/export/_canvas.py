"""Which source point each voxel of an image shows. Positions are in the MRI frame, in metres."""

import numpy as np
from mne.transforms import apply_trans
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from .._utils.typing import Array
from ..source_space._clusters import edge_graph
from ..source_space._mesh import mesh_edges, vertex_areas_and_normals

# The cortex is painted outward from the white surface, to its usual thickness.
_THICKNESS = 0.0025
# Samples this many voxels apart leave no hole in a tilted sheet.
_SAMPLING = 0.7
# A lone point stands for a node of MNE's usual grid.
_LONE_SPACING = 0.005
# Far above rounding errors, so voxels midway between two nodes all go the same way.
_NUDGE = 1e-6


class Canvas:
    """An image of source points' rows, and -1 where there is no source."""

    def __init__(self, shape: tuple[int, ...], to_mri: Array) -> None:
        self.owner = np.full(shape, -1, np.int32)
        self._to_mri, self._to_voxel = to_mri, np.linalg.inv(to_mri)

    def _voxels(self, points: Array) -> tuple[tuple[Array, ...], Array]:
        """Return the voxels of the points that are in the image, and which those are."""
        voxels = np.floor(apply_trans(self._to_voxel, points + _NUDGE) + 0.5).astype(int)
        inside = ((voxels >= 0) & (voxels < self.owner.shape)).all(axis=1)
        return tuple(voxels[inside].T), inside

    def share_inside(self, points: Array) -> float:
        """Return the share of some points that the image covers."""
        return float(self._voxels(points)[1].mean())

    def centres(self, voxels: Array) -> Array:
        """Return the positions of voxels given as (n, 3) indices."""
        return apply_trans(self._to_mri, voxels.astype(float))

    def paint_cortex(self, rr: Array, tris: Array, vertno: Array, rows: Array) -> None:
        """Give the gray matter to the source point that is nearest along the surface."""
        area, normals = vertex_areas_and_normals(rr, tris)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-30)
        edges = mesh_edges(tris)
        lengths = np.linalg.norm(np.subtract(*rr[edges.T]), axis=1)
        # Beyond one and a half spacings lies a gap in the sources, such as the medial wall.
        nearest = dijkstra(
            edge_graph(edges, len(rr), lengths + _NUDGE),
            indices=vertno,
            min_only=True,
            return_predecessors=True,
            limit=1.5 * np.sqrt(area.sum() / len(vertno)),
        )[2]
        owner = np.where(nearest < 0, -1, rows[np.searchsorted(vertno, nearest.clip(0))])
        step = _SAMPLING * np.linalg.norm(self._to_mri[:3, :3], axis=0).min()
        n = int(np.ceil(np.percentile(lengths, 90) / step))
        lattice = np.array([(i, j, n - i - j) for i in range(n + 1) for j in range(n + 1 - i)]) / n
        depths = np.linspace(_THICKNESS, 0, int(np.ceil(_THICKNESS / step)) + 1)
        for depth in depths:  # inward, so that where two banks meet, the nearer keeps the voxel
            layer = rr + depth * normals
            corners = layer[tris]
            for weights in lattice[lattice.max(axis=1) < 1]:
                self._paint(
                    np.einsum("k,tkx->tx", weights, corners), owner[tris[:, weights.argmax()]]
                )
            self._paint(layer, owner)

    def _paint(self, points: Array, rows: Array) -> None:
        voxels, inside = self._voxels(points[rows >= 0])
        self.owner[voxels] = rows[rows >= 0][inside]

    def paint_volume(self, points: Array, rows: Array) -> None:
        """Give each node of a grid its cube, and each scattered point the voxels near it."""
        tree = KDTree(points)
        distinct = np.unique(points, axis=0)
        gaps = KDTree(distinct).query(distinct, k=2)[0][:, 1]
        spacing = float(np.median(gaps)) if len(distinct) > 1 else _LONE_SPACING
        steps = (points - points[0]) / spacing
        on_grid = np.abs(steps - np.rint(steps)).max() < 0.01
        # A few distant points do not fill the head between them.
        reach, norm = (spacing / 2, np.inf) if on_grid else (spacing, 2)
        reach = min(reach, 2 * _LONE_SPACING)
        voxels = apply_trans(self._to_voxel, points)
        margin = reach * np.abs(self._to_voxel[:3, :3]).sum(axis=1)
        low = np.floor(voxels.min(axis=0) - margin).astype(int).clip(0)
        high = np.minimum(np.ceil(voxels.max(axis=0) + margin).astype(int) + 1, self.owner.shape)
        if (high <= low).any():
            return
        plane = np.mgrid[:1, low[1] : high[1], low[2] : high[2]].reshape(3, -1).T
        for first in range(low[0], high[0]):
            plane[:, 0] = first
            centres = self.centres(plane) + _NUDGE
            distance, nearest = tree.query(centres, p=norm, distance_upper_bound=reach)
            near = np.isfinite(distance)
            self.owner[tuple(plane[near].T)] = rows[nearest[near]]

    def keep_peaks(self, points: Array, strength: Array) -> None:
        """Show the strongest point in each voxel, so that none is lost between coarse voxels."""
        order = np.argsort(strength, kind="stable")
        voxels, inside = self._voxels(points[order])
        rows, present = order[inside], self.owner[voxels]
        wins = strength[rows] > np.where(present < 0, 0, strength[present])
        self.owner[tuple(axis[wins] for axis in voxels)] = rows[wins]
