"""The size and smoothness of the error that a fit leaves, estimated from its residual.

In the eigenvectors of the brain's field covariance, which run from smooth to sharp, the error is
taken to be independent, with a variance that falls to a white floor.
"""

import numpy as np
from numpy import ndarray as Array
from scipy import linalg

# How far a pattern of mean energy stands above the floor: from not at all to the whole spectrum.
_HEIGHTS = np.logspace(-2, 4, 13)
# The error falls off as the brain's fields do (1), more slowly, as in real heads, or faster.
_SLOPES = (0.5, 1.0, 1.5)
_TINY = 1e-150


def field_covariance(gain: Array) -> Array:
    """Return the covariance, of mean variance 1, of fields (n_points, 3, rank) of equal strength.

    Without that scaling, the few points next to the sensors would make up most of it.
    """
    strength = np.sqrt((gain**2).sum(axis=(1, 2), keepdims=True))
    fields = (gain / (strength + _TINY)).reshape(-1, gain.shape[-1])
    covariance = fields.T @ fields
    return covariance * len(covariance) / np.trace(covariance)


def smooth_patterns(covariance: Array) -> tuple[Array, Array]:
    """Return the energies (rank,) and the patterns, as columns, of a field covariance."""
    energy, patterns = linalg.eigh(covariance, driver="evd")
    return energy.clip(0), patterns


def error_spectrum(energy: Array, absorbed: Array, residual: Array) -> Array:
    """Return the error's expected variance (..., rank) in each pattern, given one residual.

    Everything is in the coordinates of the patterns. The fit has removed from ``residual``
    (..., rank) whatever lay along ``absorbed`` (..., m, rank), whose rows are orthonormal or zero.
    The restricted likelihood allows for that, so the result also holds the part that was absorbed.
    It is a posterior mean over a family of spectra, each at any scale.
    """
    spectra = np.array([1 + (height * energy) ** slope for height in _HEIGHTS for slope in _SLOPES])
    size = np.linalg.norm(residual, axis=-1, keepdims=True)
    rows = np.concatenate([absorbed, (residual / (size + _TINY))[..., None, :]], axis=-2)
    empty = (rows**2).sum(axis=-1) < 0.5
    padding = empty[..., None] * np.eye(rows.shape[-2])
    products = np.stack([(rows / s) @ rows.swapaxes(-1, -2) + padding for s in spectra], axis=-3)
    pivots = np.einsum("...ii->...i", np.linalg.cholesky(products))
    n_free = len(energy) - (~empty[..., :-1]).sum(axis=-1, keepdims=True)
    left = pivots[..., -1] ** 2
    log_evidence = -np.log(pivots[..., :-1]).sum(axis=-1)
    log_evidence -= (np.log(spectra).sum(axis=1) + n_free * np.log(left)) / 2
    weights = np.exp(log_evidence - log_evidence.max(axis=-1, keepdims=True))
    weights /= weights.sum(axis=-1, keepdims=True)
    return size**2 * (weights * left / np.maximum(n_free - 2, 1)) @ spectra
