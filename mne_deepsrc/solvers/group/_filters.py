"""Linear filters that pass one structure's current, and as little else as they can."""

import numpy as np
from numpy import ndarray as Array
from scipy import linalg

# A direction of current whose field is weaker than this share of the strongest one's is silent, as
# the radial one is in MEG. Reading it would only amplify noise.
_SILENT = 0.15
# The cortex as a whole is taken to be this much stronger than the noise. More lowers the cross-talk
# only a little, and raises the noise much.
_CORTEX_POWER = 10.0
# A known source is taken to be this much stronger again, which leaves almost nothing of it.
_KNOWN_POWER = 100.0
# The share of a source's energy that its structure's mean field misses, by its place and the head's
# error. So much is added as noise, or the filter would cancel the source that it is meant to pass.
_MISMATCH = 0.1
# Noise alone stays below this variance in every direction, given 20 samples for each.
_NOISE_EDGE = 1.5
# A response fills about a tenth of its epoch, and it is at its peak that it should not leak.
_DATA_WEIGHT = 10.0


def interference(cortex: Array, known: Array) -> Array:
    """Return the covariance of noise, of any ``cortex`` and of some ``known`` sources.

    Both are whitened fields, one in each row.
    """
    rank = cortex.shape[1]
    known = known / np.linalg.norm(known, axis=1, keepdims=True)
    anywhere = cortex.T @ cortex / max((cortex**2).sum(), np.finfo(float).tiny)
    return np.eye(rank) + _CORTEX_POWER * rank * (anywhere + _KNOWN_POWER * known.T @ known)


def audible(lead: Array) -> Array:
    """Return the directions (n, 3) of current that have a field, for a (3, rank) lead field."""
    directions, sizes, _ = np.linalg.svd(lead, full_matrices=False)
    return directions.T[sizes > _SILENT * sizes[0]]


def unit_gain(fields: Array, covariance: Array) -> Array:
    """Return the least-variance filters that read each of ``fields`` as 1, and the others as 0."""
    weighted = linalg.solve(covariance, fields.T, assume_a="pos").T
    return linalg.solve(weighted @ fields.T, weighted, assume_a="pos")


def with_data(fields: Array, covariance: Array, data: Array) -> Array:
    """Add the covariance of whitened data to the interference, for a source's ``fields``."""
    filters = unit_gain(fields, covariance)
    power, patterns = linalg.eigh(data)
    excess = patterns * np.where(power > _NOISE_EDGE, power - 1, 0) @ patterns.T
    own = np.trace(filters @ excess @ filters.T @ fields @ fields.T)
    return covariance + _DATA_WEIGHT * (excess + _MISMATCH * own * np.eye(len(data)))


def strongest_mixture(fields: Array, covariance: Array, data: Array) -> Array:
    """Return the unit mixture of ``fields`` in which the data most exceed the interference."""
    weighted = linalg.solve(covariance, fields.T, assume_a="pos").T
    mixture = linalg.eigh(weighted @ data @ weighted.T, weighted @ fields.T)[1][:, -1]
    return mixture / np.linalg.norm(mixture)
