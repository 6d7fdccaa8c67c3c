"""Shapes on a voxel grid: filling a surface, finding the scalp, and placing electrodes on it."""

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

# Gaussian widths, in voxels. The first spans a few steps of the staircase, to find the smooth
# scalp under it. The second is the narrowest contact whose centre does not snap to a voxel.
_PLANE_WIDTH = 2.0
_CONTACT_WIDTH = 0.7
# Each pass shrinks the sideways error by the electrode's height over the scalp's radius.
_PROJECTION_PASSES = 4
# Rays are shifted by this many voxels, in an irrational ratio, so that none meets a mesh edge.
_RAY_SHIFT = 1e-6 * np.sqrt([2.0, 3.0])


def fill_surface(vertices: np.ndarray, triangles: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Mark the voxels whose centres lie inside a closed surface.

    Parameters
    ----------
    vertices : ndarray, shape (n_vertices, 3)
        Fractional voxel indices.
    triangles : ndarray of int, shape (n_triangles, 3)
        The mesh, wound either way.
    shape : tuple of int
        The grid.

    Returns
    -------
    inside : ndarray of bool
        True where a ray along the last axis has crossed the surface an odd number of times.
    """
    corners = (vertices - np.r_[_RAY_SHIFT, 0])[triangles]
    low = np.maximum(np.ceil(corners[:, :, :2].min(axis=1)), 0).astype(int)
    high = np.minimum(np.floor(corners[:, :, :2].max(axis=1)) + 1, shape[:2]).astype(int)
    extent = np.maximum(high - low, 0)
    counts = extent.prod(axis=1)
    # One row for each pair of a triangle and a ray through its bounding box.
    owner = np.repeat(np.arange(len(corners)), counts)
    rank = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    ray = low[owner] + np.column_stack(np.divmod(rank, extent[owner, 1]))
    x, y = np.moveaxis(corners[owner, :, :2] - ray[:, None], 2, 0)
    areas = np.roll(x, -1, 1) * np.roll(y, -2, 1) - np.roll(y, -1, 1) * np.roll(x, -2, 1)
    hit = (areas > 0).all(axis=1) | (areas < 0).all(axis=1)
    depth = (areas[hit] * corners[owner[hit], :, 2]).sum(axis=1) / areas[hit].sum(axis=1)
    flips = np.zeros((shape[0], shape[1], shape[2] + 1), bool)
    beyond = np.clip(np.ceil(depth), 0, shape[2]).astype(int)
    np.logical_xor.at(flips, (ray[hit, 0], ray[hit, 1], beyond), True)
    return np.logical_xor.accumulate(flips, axis=2)[:, :, :-1]


def largest_part(mask: np.ndarray) -> np.ndarray:
    """Keep the largest set of voxels that are connected through their faces."""
    parts, n_parts = ndimage.label(mask)
    return parts == 1 + np.bincount(parts[mask])[1:].argmax() if n_parts > 1 else mask


def outer_faces(head: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the voxel faces that touch the air around a head, leaving out closed cavities.

    Parameters
    ----------
    head : ndarray of bool, shape (nx, ny, nz)
        The conductor, with air in the grid's outermost voxels.

    Returns
    -------
    voxels : ndarray of int, shape (n_faces, 3)
        The voxel behind each face.
    normals : ndarray of int, shape (n_faces, 3)
        The step from that voxel into the air.
    """
    air = ndimage.label(~head)[0]
    outside = air == air[0, 0, 0]
    steps = np.r_[np.eye(3, dtype=int), -np.eye(3, dtype=int)]
    voxels = [np.argwhere(head & np.roll(outside, -step, (0, 1, 2))) for step in steps]
    return np.concatenate(voxels), np.repeat(steps, [len(each) for each in voxels], axis=0)


def project_electrodes(
    points: np.ndarray, voxels: np.ndarray, normals: np.ndarray, spacing: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """Move points along the scalp's normal onto it, and spread each over the faces there.

    The nearest face would not do: seen from a few millimetres away, it is a corner of the
    staircase, which can lie more than a voxel to one side.

    Parameters
    ----------
    points : ndarray, shape (n_points, 3)
        Fractional voxel indices.
    voxels, normals : ndarray, shape (n_faces, 3)
        The scalp, from :func:`outer_faces`.
    spacing : ndarray, shape (3,)
        Voxel edges, in any unit.

    Returns
    -------
    contacts : csr_array, shape (n_points, n_faces)
        Each point's weights, which sum to 1.
    distances : ndarray, shape (n_points,)
        How far each point moved, in the unit of ``spacing``.
    """
    centres = (voxels + normals / 2) * spacing
    areas = normals / spacing
    tree = KDTree(centres)
    size = spacing.max()

    def patch(spot: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
        near = np.array(tree.query_ball_point(spot, 3 * width * size), int)
        weights = np.exp(-0.5 * ((centres[near] - spot) ** 2).sum(axis=1) / (width * size) ** 2)
        return near, weights / weights.sum()

    contacts = sparse.lil_array((len(points), len(centres)))
    distances = np.empty(len(points))
    for k, point in enumerate(points * spacing):
        spot = centres[tree.query(point)[1]]
        for _ in range(_PROJECTION_PASSES):
            near, weights = patch(spot, _PLANE_WIDTH)
            normal = weights @ areas[near]
            if not normal.any():
                break
            normal /= np.linalg.norm(normal)
            moved = point - normal * ((point - weights @ centres[near]) @ normal)
            if tree.query(moved)[0] > size:  # no plane fits here, as on the rim of an ear
                break
            spot = moved
        near, weights = patch(spot, _CONTACT_WIDTH)
        contacts[k, near] = weights
        distances[k] = np.linalg.norm(point - spot)
    return contacts.tocsr(), distances
