"""Discs of cortex of a given area, as sums of patches."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from .._utils.typing import Array

# A path from patch to patch is longer than the straight one, so a disc may reach this many times
# the radius of a flat one. The largest discs fall short of their area at the medial wall.
_REACH = 1.3


def geodesic_discs(
    adjacency: sparse.csr_array, area: Array, disc_areas: Array
) -> list[sparse.csr_array]:
    """Return, for each of ``disc_areas``, the share of every patch in the disc around each patch.

    A disc takes the patches that are nearest along the surface until it has its area (m²).
    """
    edges = adjacency.tocoo()
    width = np.sqrt(area)
    lengths = (width[edges.row] + width[edges.col]) / 2
    graph = sparse.csr_matrix((lengths, (edges.row, edges.col)), shape=edges.shape)
    reach = _REACH * np.sqrt(disc_areas.max() / np.pi)
    distance = dijkstra(graph, limit=reach)
    centre, patch = np.divmod(np.flatnonzero(np.isfinite(distance)), len(area))
    n_reached = np.bincount(centre)
    is_reached = np.arange(n_reached.max()) < n_reached[:, None]
    reached, gaps = np.zeros(is_reached.shape, int), np.full(is_reached.shape, np.inf)
    reached[is_reached], gaps[is_reached] = patch, distance[centre, patch]
    nearest = np.take_along_axis(reached, np.argsort(gaps, axis=1), axis=1)
    areas = area[nearest]
    before = np.cumsum(areas, axis=1) - areas
    discs = []
    for size in disc_areas:
        inside = is_reached & (before < size)
        share = np.minimum((size - before[inside]) / areas[inside], 1)
        starts = np.r_[0, inside.sum(axis=1).cumsum()]
        discs.append(sparse.csr_array((share, nearest[inside], starts), edges.shape))
    return discs
