"""A rough scan of all blocks at once, which shortlists those worth fitting."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from ._marginal import Marginal, Source, inverse_root

# Five modes hold 99% of a cortical candidate's energy.
_N_MODES = 5
# Each step of the power method gains the squared ratio of two singular values.
_POWER_STEPS = 2
# A deep division is nearly a dipole. Each half of a pair fits fairly well alone: among the best
# third of the default divisions.
_DIPOLE_MODES = 3
_N_PAIRED = 72


class Scan(NamedTuple):
    """About what each block adds to the log evidence: with its best ``course``, and with all."""

    steady: Array
    course: Array
    unsteady: Array


class Screen:
    """Ranks blocks much as recursive MUSIC does, in the mean noise of the components."""

    def __init__(self, fields: Array, scale: Array) -> None:
        self._fields = np.ascontiguousarray(fields[:, :_N_MODES])
        self._scale = np.sqrt((scale**2).mean(axis=0))
        white = self._fields * self._scale.astype(fields.dtype)
        self._grams = white @ white.transpose(0, 2, 1)

    def __call__(self, model: Marginal, blocks: Array | slice = slice(None)) -> Scan:
        """Scan all blocks, or some, for what the model's sources leave of the data."""
        fields = self._fields[blocks]
        n_blocks, n_modes, rank = fields.shape
        active = np.reshape([source.field for source in model.sources], (-1, rank))
        active = active * self._scale / np.sqrt(len(model.data))
        taken = inverse_root(active @ active.T) @ active * self._scale
        both = np.vstack([taken, model.residual]).astype(fields.dtype)
        products = (fields.reshape(-1, rank) @ both.T).reshape(n_blocks, n_modes, -1)
        overlap, match = products[..., : len(taken)], products[..., len(taken) :]
        left = self._grams[blocks] - overlap @ overlap.transpose(0, 2, 1)
        variance = 2 * np.einsum("bmk,bmk->b", match, match)
        variance /= np.einsum("bmn,bmn->b", left, left) + 1e-30
        white, log_det = _eliminate(left, match, variance)
        fit, courses = _leading_courses(white)
        return Scan(0.5 * (fit - log_det), courses, 0.5 * ((white**2).sum(axis=(0, 1)) - log_det))


def best_pair(model: Marginal, fields: Array, price: Array, source: Source) -> Array:
    """Return the two blocks that together best take a source's place, with its course and size."""
    fields, variance = fields[:, :_DIPOLE_MODES], source.field @ source.field

    def profits(left: Array, match: Array, prices: Array) -> Array:
        white, log_det = _eliminate(left, match[..., None], np.full(len(left), variance))
        return 0.5 * ((white**2).sum(axis=(0, 1)) - log_det) - prices

    tried = np.argsort(-profits(*model.products(fields, source.course), price))[:_N_PAIRED]
    left, match = model.products(np.concatenate(fields[tried])[None], source.course)
    pairs = np.transpose(np.triu_indices(len(tried), 1))
    rows = (pairs[..., None] * _DIPOLE_MODES + np.arange(_DIPOLE_MODES)).reshape(len(pairs), -1)
    left, match = left[0, rows[:, :, None], rows[:, None]], match[0, rows]
    return tried[pairs[profits(left, match, price[tried[pairs]].sum(axis=1)).argmax()]]


def _eliminate(left: Array, match: Array, variance: Array) -> tuple[Array, Array]:
    """Run Gaussian elimination on all blocks at once, which is fastest with the blocks last.

    Returns the whitened matches, (n_modes, n_components, n_blocks), and the log determinants.
    """
    n_modes = left.shape[1]
    table = np.concatenate([left * variance[:, None, None], match], axis=2)
    table, log_det = np.ascontiguousarray(table.transpose(1, 2, 0)), np.zeros_like(variance)
    for mode in range(n_modes):
        pivot, row = np.maximum(table[mode, mode] + 1, 1), table[mode, mode + 1 :]
        table[mode + 1 :, mode + 1 :] -= (row[: n_modes - mode - 1] / pivot)[:, None] * row
        table[mode, n_modes:] *= np.sqrt(variance / pivot)
        log_det += np.log(pivot)
    return table[:, n_modes:], log_det


def _leading_courses(matches: Array) -> tuple[Array, Array]:
    """Return the top squared singular value and vector of (n_modes, n_components, n_blocks)."""
    strongest = (matches**2).sum(axis=1).argmax(axis=0)
    courses = matches[strongest, :, np.arange(matches.shape[2])].T
    for _ in range(_POWER_STEPS):
        courses /= np.linalg.norm(courses, axis=0) + 1e-30
        courses = (matches * (matches * courses).sum(axis=1, keepdims=True)).sum(axis=0)
    size = np.linalg.norm(courses, axis=0)
    return size, (courses / (size + 1e-30)).T.astype(float)
