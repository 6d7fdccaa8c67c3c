"""What a displacement of the sources does to their field, as a linear map of that field.

Moving a multipole only mixes its orders, so the change of a deep source's field follows from the
field itself, wherever the source is. The map is learnt from neighbouring points of the forward.
"""

import numpy as np
from numpy import ndarray as Array
from scipy import linalg
from scipy.spatial import KDTree

# So many points are compared, each with these of its neighbours, which lie in different directions.
_N_POINTS, _NEIGHBORS = 500, (2, 5, 9, 14)
# Patterns with less than this share of the fields' mean energy are too faint to learn from.
_RIDGE = 3e-3
# Far less than a grid's spacing (m), and far more than the rounding of a position.
_NUDGE = 1e-4


def displacement_operators(positions: Array, gain: Array, height_weight: Array) -> Array:
    """Return four matrices (4, d, d) that turn a field into its change for a shift of 1 m.

    ``gain`` is (n_points, 3, d), for dipoles along the same axes at ``positions``. The shifts are
    along x, y and z, and last along z by ``height_weight`` (n_points, 3) times as much.
    """
    n_points, _, d = gain.shape
    if n_points <= max(_NEIGHBORS):
        return np.zeros((4, d, d))
    first = np.arange(0, n_points, 1 + n_points // _N_POINTS)
    # On a grid many neighbours are equally far, and rounding must not choose among them.
    nudged = positions + np.random.default_rng(0).normal(0, _NUDGE, positions.shape)
    second = KDTree(nudged).query(nudged[first], _NEIGHBORS)[1].ravel()
    first = first.repeat(len(_NEIGHBORS))
    size = np.linalg.norm(gain[first], axis=(1, 2), keepdims=True).clip(1e-300)
    middle = ((gain[second] + gain[first]) / (2 * size)).reshape(-1, d)
    change = ((gain[second] - gain[first]) / size).reshape(-1, d)
    steps = (positions[second] - positions[first]).repeat(3, axis=0)
    # The fields of deep sources fill few directions, and the regression needs no others.
    energy, axes = linalg.eigh(middle.T @ middle)
    axes = axes[:, energy > _RIDGE * energy.mean()]
    middle = middle @ axes
    design = (steps[:, :, None] * middle[:, None]).reshape(len(steps), -1)
    shifts = _ridge(design, change).reshape(3, -1, d)
    weighted = height_weight[first].reshape(-1, 1) * (middle @ shifts[2])
    return (axes @ np.array([*shifts, _ridge(middle, weighted)])).transpose(0, 2, 1)


def _ridge(design: Array, target: Array) -> Array:
    gram = design.T @ design
    gram += (_RIDGE * gram.diagonal().mean() + 1e-300) * np.eye(len(gram))
    return linalg.solve(gram, design.T @ target, assume_a="pos")
