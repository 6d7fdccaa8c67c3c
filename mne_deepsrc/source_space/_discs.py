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
    distance = dijkstra(graph, limit=_REACH * np.sqrt(disc_areas.max() / np.pi))
    centre, member = np.nonzero(np.isfinite(distance))
    member = member[np.lexsort((distance[centre, member], centre))]
    before = np.cumsum(area[member]) - area[member]
    before -= before[np.searchsorted(centre, centre)]
    discs = []
    for size in disc_areas:
        inside = before < size
        share = np.minimum((size - before[inside]) / area[member[inside]], 1)
        discs.append(sparse.csr_array((share, (centre[inside], member[inside])), edges.shape))
    return discs
