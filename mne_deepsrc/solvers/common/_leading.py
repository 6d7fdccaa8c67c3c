"""The strongest orthogonal mixtures of the rows of many small matrices."""

import numpy as np
from numpy import ndarray as Array

# Singular values this far below the first are rounding error of their Gram matrix.
_ROUNDING = 1e-6
# Subspace iteration follows so many more mixtures than it returns. With the steep spectra of
# neighbouring sources' fields, two steps then keep 99.9% of what the exact ones hold.
_SPARE = 2


def leading_mixtures(blocks: Array, count: int) -> Array:
    """Return the first left singular vectors of (n, n_rows, n_columns) blocks, as rows.

    There are at most ``count``. Those beyond a block's rank are zero.
    """
    turned = blocks.transpose(0, 2, 1)
    if blocks.shape[1] <= blocks.shape[2]:
        return _leading_eigenvectors(blocks @ turned, count)
    mixtures = _leading_eigenvectors(turned @ blocks, count) @ turned
    sizes = np.linalg.norm(mixtures, axis=2, keepdims=True)
    return mixtures / np.where(sizes > 0, sizes, 1)


def rough_leading_mixtures(blocks: Array, count: int) -> Array:
    """Do nearly as ``leading_mixtures``, several times as fast when ``count`` is small."""
    if min(blocks.shape[1:]) <= count + 2 * _SPARE:
        return leading_mixtures(blocks, count)
    # Starting from the strongest rows makes the result independent of every row's sign. Rounding
    # keeps rows of equal strength in their order.
    energy = np.einsum("nrc,nrc->nr", blocks, blocks)
    energy /= energy.max(axis=1, keepdims=True).clip(np.finfo(energy.dtype).tiny)
    strongest = np.argsort(-energy.round(4), axis=1, kind="stable")[:, : count + _SPARE]
    patterns = blocks[np.arange(len(blocks))[:, None], strongest].transpose(0, 2, 1)
    span = np.linalg.qr(blocks @ (blocks.transpose(0, 2, 1) @ (blocks @ patterns)))[0]
    span = span.transpose(0, 2, 1)
    return leading_mixtures(span @ blocks, count) @ span


def _leading_eigenvectors(grams: Array, count: int) -> Array:
    squares, vectors = np.linalg.eigh(grams)
    squares = squares[:, : -count - 1 : -1]
    is_real = squares > _ROUNDING**2 * squares[:, :1]
    return vectors[..., : -count - 1 : -1].transpose(0, 2, 1) * is_real[..., None]
