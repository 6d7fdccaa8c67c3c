"""Ways to split points into groups. All are deterministic."""

import warnings

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from .._utils.typing import Array

# A structure of more elements than this, such as the cerebellum, is first split on every so many.
_MANY, _SAMPLE_STEP = 15_000, 7
# So many distances stay in a processor's cache.
_CHUNK_VALUES = 50_000


def relabel(labels: Array) -> Array:
    """Renumber the labels in use from 0, in order."""
    return np.unique(labels, return_inverse=True)[1]


def group_means(values: Array, labels: Array, weights: Array) -> Array:
    """Return the weighted mean of the rows of each label."""
    index = np.arange(len(labels) + 1)
    summation = sparse.csc_array((weights, labels, index), (labels.max() + 1, len(labels)))
    means = summation @ values.reshape(len(values), -1) / np.bincount(labels, weights)[:, None]
    return means.reshape(-1, *values.shape[1:])


def group_members(labels: Array) -> list[Array]:
    """Return the indices that carry each label from 0 up."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def group_edges(edges: Array, labels: Array) -> Array:
    """Return the pairs of different labels, none negative, that the edges join."""
    first, second = labels[edges.T].astype(np.int64)
    low, high = np.minimum(first, second), np.maximum(first, second)
    joins = (low != high) & (low >= 0)
    base = labels.max(initial=0) + 1
    return np.column_stack(np.divmod(np.unique(low[joins] * base + high[joins]), base))


def edge_graph(edges: Array, size: int, lengths: Array | None = None) -> sparse.csr_array:
    """Return the symmetric matrix of an undirected graph whose edges are each listed once."""
    values = np.ones(len(edges)) if lengths is None else lengths
    graph = sparse.csr_array((values, tuple(edges.T.astype(np.int32))), shape=(size, size))
    return graph + graph.T


def largest_component(mask: Array, edges: Array) -> Array:
    """Return the largest connected part of a mask."""
    if not mask.any():
        return mask
    graph = edge_graph(edges[mask[edges].all(axis=1)], len(mask))
    labels = connected_components(graph, directed=False)[1]
    return mask & (labels == np.bincount(labels[mask]).argmax())


def equal_kmeans(features: Array, weights: Array, count: int) -> Array:
    """Return k-means labels, with the borders then shifted until the groups weigh the same."""
    from sklearn.cluster import KMeans

    if count <= 1 or count >= len(features):
        return np.arange(len(features)) * (count > 1)
    sample = slice(None, None, _SAMPLE_STEP if len(features) > _MANY else 1)
    points, shares = features[sample], weights[sample]
    if len(points) < 20 * count:
        points, shares = features, weights
    model = KMeans(count, n_init=1, random_state=0).fit(points, sample_weight=shares)
    centres, handicap = model.cluster_centers_, np.zeros(count)
    scale = model.inertia_ / shares.sum()
    # The spread stops falling after about 40 rounds.
    best = _balance(points, shares, centres, handicap, scale, 60)
    if len(points) < len(features):
        return relabel(_balance(features, weights, centres, handicap, scale, 5))
    return relabel(best)


def _balance(
    features: Array, weights: Array, centres: Array, handicap: Array, scale: float, n_rounds: int
) -> Array:
    """Return the most even labels that were met. ``centres`` and ``handicap`` move in place."""
    count, least, best = len(centres), np.inf, None
    lifted = np.c_[features, np.ones(len(features))]
    chunks = np.array_split(lifted, 1 + len(features) * count // _CHUNK_VALUES)
    for _ in range(n_rounds):
        # A squared distance, less the point's own square, is affine in the point.
        costs = np.vstack([-2 * centres.T, (centres**2).sum(axis=1) + handicap])
        labels = np.concatenate([(chunk @ costs).argmin(axis=1) for chunk in chunks])
        excess = np.bincount(labels, weights, count) / (weights.sum() / count) - 1
        best = labels if best is None else best
        if excess.min() > -1:
            centres[:] = group_means(features, labels, weights)
            if excess.std() < least:
                best, least = labels, excess.std()
        if least < 0.02:
            break
        handicap += 0.5 * scale * excess
    assert best is not None
    return best


def spread_samples(points: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Return a few points that stand for the rest, and which of them stands for each."""
    if count >= len(points):
        return np.arange(len(points)), np.arange(len(points))
    centres = [weights @ points / weights.sum()]
    gap = cdist(points, centres)[:, 0]
    for _ in range(count):  # start from points far from each other
        centres.append(points[gap.argmax()])
        gap = np.minimum(gap, cdist(points, centres[-1:])[:, 0])
    means = np.array(centres[1:])
    for _ in range(6):
        member = (cdist(points, means).argmin(axis=1) == np.arange(len(means))[:, None]) * weights
        member = member[member.any(axis=1)]
        before, means = means, member @ points / member.sum(axis=1, keepdims=True)
        if len(means) == 1 or np.array_equal(before, means):
            break
    samples = np.unique(cdist(points, means).argmin(axis=0))
    return samples, cdist(points, points[samples]).argmin(axis=1)


def nested_ward(points: Array, edges: Array, counts: list[int]) -> Array:
    """Return nested, connected groups, (n_levels, n_points), for rising group counts."""
    from sklearn.cluster import ward_tree

    size = len(points)
    if size == 1:
        return np.zeros((len(counts), 1), int)
    with warnings.catch_warnings():  # islands are joined to their nearest point, as we want
        warnings.filterwarnings("ignore", "the number of connected components")
        merges = ward_tree(points, connectivity=edge_graph(edges, size))[0]
    levels = []
    for count in counts:
        done = merges[: max(size - count, 0)]
        links = np.column_stack([done.ravel(), size + np.arange(len(done)).repeat(2)])
        levels.append(relabel(connected_components(edge_graph(links, 2 * size))[1][:size]))
    return np.array(levels)
