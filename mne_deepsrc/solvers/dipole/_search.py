"""The global search for one or several dipoles, started from a grid over the whole brain.

Dipoles are added one at a time, and for two, all pairs on half of the grid are tried as well. Then
each dipole in turn is offered the whole brain again, given the others.
"""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ._model import TINY, Conductor, gram, is_weak, transpose, truncate
from ._refine import Fit, refine

# Grid steps per radius of the brain: 13 mm for an adult, finer than any peak of the fit.
_STEPS_PER_RADIUS = 7
# Peaks that are refined, if they explain this share of what the best one does. Between grid
# points a peak loses up to about a fifth.
_N_PEAKS, _RIVAL_SHARE = 3, 0.75
# Two fields closer than this squared sine are not told apart on the grid.
_COLLINEAR = 1e-4


class Grid:
    """Candidate positions in the brain and on its boundary, with their fields."""

    def __init__(self, conductor: Conductor) -> None:
        self.spacing = conductor.radius / _STEPS_PER_RADIUS
        index = np.indices((2 * _STEPS_PER_RADIUS + 2,) * 3).reshape(3, -1).T
        # Half steps avoid the centre of a sphere, where MEG is blind.
        pos = conductor.center + self.spacing * (index - _STEPS_PER_RADIUS - 0.5)
        close = conductor.slack(pos) > -self.spacing / 2
        pos, slack = conductor.confine(pos[close])
        self.pos = pos[slack >= 0]
        if len(self.pos) < 2 * _N_PEAKS:
            raise ValueError(
                f"No room is left {1e3 * conductor.min_depth:g} mm inside the skull. "
                "Lower min_dist, which is in millimetres."
            )
        self._coarse = np.flatnonzero(index[close][slack >= 0].sum(axis=1) % 2 == 0)
        self.gain = conductor.gain(self.pos)
        self.basis = orthonormalize(truncate(self.gain, is_weak(self.gain)))
        # A point and those that share a face or an edge with it.
        self._neighbors = KDTree(self.pos).query(self.pos, min(19, len(self.pos)))[1]

    def _project(self, rows: np.ndarray) -> np.ndarray:
        """Get the coordinates (..., N, 3) of rows (..., n) in each point's field basis."""
        flat = rows.reshape(-1, rows.shape[-1]) @ self.basis.reshape(-1, rows.shape[-1]).T
        return flat.reshape(*rows.shape[:-1], -1, 3)

    def scan(self, data: np.ndarray, others: np.ndarray | None) -> np.ndarray:
        """Get the power (P, N) that each point explains beyond the gains `others` (P, m, n)."""
        if others is None:
            return (self._project(data) ** 2).sum(axis=(1, 3))
        basis = orthonormalize(others)
        match = self._project(data - (data @ transpose(basis)) @ basis)
        overlap = np.ascontiguousarray(self._project(basis).transpose(3, 1, 0, 2))
        factor = _factor_complement(overlap)
        return _solve_power(factor, match.transpose(3, 1, 0, 2))

    def peaks(self, power: np.ndarray) -> np.ndarray:
        """Get the best local maxima (P, _N_PEAKS) of a scan; -1 stands for no rival."""
        by_point = np.ascontiguousarray(power.T)
        around = by_point[self._neighbors[:, 0]]
        for neighbor in self._neighbors.T[1:]:
            np.maximum(around, by_point[neighbor], out=around)
        power = np.where(power >= around.T, power, -1.0)
        best = np.argsort(-power, axis=1)[:, :_N_PEAKS]
        heights = np.take_along_axis(power, best, axis=1)
        return np.where(heights >= _RIVAL_SHARE * heights[:, :1], best, -1)

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[np.ndarray]]:
        basis = self.basis[self._coarse]
        first, second = np.triu_indices(len(basis), 1)
        products = gram(basis.reshape(-1, basis.shape[-1])).reshape(len(basis), 3, -1, 3)
        overlap = np.ascontiguousarray(products[second, :, first].transpose(1, 2, 0), np.float32)
        return self._coarse[first], self._coarse[second], overlap, _factor_complement(overlap)

    def best_pairs(self, data: np.ndarray) -> np.ndarray:
        """Try every pair of every other point on data (P, T, n); get the best (P, 2, 3).

        One dipole fitted to a bilateral pair can land between them, where adding a second one
        does not help.
        """
        first, second, overlap, factor = self._pairs
        best = np.empty((len(data), 2), int)
        for row, match in enumerate(self._project(data)):
            match = (match / (np.abs(match).max() + TINY)).astype(np.float32).transpose(2, 0, 1)
            one, two = match.take(first, axis=2), match.take(second, axis=2)
            power = (match**2).sum(axis=(0, 1)).take(first)
            two -= np.einsum("abp,btp->atp", overlap, one)
            pair = np.argmax(power + _solve_power(factor, two))
            best[row] = first[pair], second[pair]
        return self.pos[best]


def orthonormalize(rows: np.ndarray) -> np.ndarray:
    """Get orthonormal rows with the same span, and rows of zeros for the missing rank."""
    power, vectors = np.linalg.eigh(gram(rows))
    audible = power > 1e-10 * power[..., -1:]
    scale = audible / np.sqrt(np.abs(power) + TINY)
    return transpose(vectors * scale[..., None, :]) @ rows


def _factor_complement(overlap: np.ndarray) -> list[np.ndarray]:
    """Get the Cholesky factor of I - C Cᵀ for C (3, m, ...), entry by entry.

    Written out, since LAPACK's overhead dwarfs the work on so many 3 x 3 matrices.
    """

    def entry(i: int, j: int) -> np.ndarray:
        return (i == j) * (1 + _COLLINEAR) - (overlap[i] * overlap[j]).sum(axis=0)

    l00 = np.sqrt(entry(0, 0))
    l10, l20 = entry(1, 0) / l00, entry(2, 0) / l00
    l11 = np.sqrt(entry(1, 1) - l10**2)
    l21 = (entry(2, 1) - l20 * l10) / l11
    return [l00, l10, l11, l20, l21, np.sqrt(entry(2, 2) - l20**2 - l21**2)]


def _solve_power(factor: list[np.ndarray], match: np.ndarray) -> np.ndarray:
    """Get the sum over samples of bᵀ (L Lᵀ)⁻¹ b for b (3, T, ...)."""
    l00, l10, l11, l20, l21, l22 = factor
    y0 = match[0] / l00
    y1 = (match[1] - l10 * y0) / l11
    y2 = (match[2] - l20 * y0 - l21 * y1) / l22
    return (y0**2 + y1**2 + y2**2).sum(axis=0)


def search(
    conductor: Conductor, grid: Grid, data: np.ndarray, n_dipoles: int, tol: float
) -> list[Fit]:
    """Find the best fits with 1, 2, ... `n_dipoles` dipoles to data (P, T, n)."""
    summary = data
    if data.shape[1] > 3 * n_dipoles:  # the dipoles span no more, and scans cost less
        _, size, rows = np.linalg.svd(data, full_matrices=False)
        summary = (size[..., None] * rows)[:, : 3 * n_dipoles]
    everyone = np.arange(len(data))

    def attempt(fit: Fit, start: np.ndarray, wanted: np.ndarray) -> bool:
        # A start within a grid step of the best fit would only find it again.
        gaps = np.array([cdist(a, b).min(axis=1).max() for a, b in zip(start, fit.pos)])
        rows = everyone[wanted & (gaps > grid.spacing)]
        if not rows.size:
            return False
        before = fit.cost[rows]
        fit.keep_better(rows, refine(conductor, data[rows], start[rows], tol, before))
        return bool((fit.cost[rows] < before - 1.0).any())

    def extend(base: Fit | None) -> tuple[np.ndarray, np.ndarray]:
        others = None
        kept = np.empty((len(data), 0, 3))
        if base is not None:
            others = truncate(base.stencil[:, :, 0], base.planar)
            others, kept = others.reshape(len(data), -1, data.shape[-1]), base.pos
        peaks = grid.peaks(grid.scan(summary, others)).T
        starts = [np.concatenate([kept, grid.pos[peak, None]], axis=1) for peak in peaks]
        return np.array(starts), peaks >= 0

    fits: list[Fit] = []
    for k in range(1, n_dipoles + 1):
        starts, wanted = extend(fits[-1] if fits else None)
        fit = refine(conductor, data, starts[0], tol)
        for start, rival in zip(starts[1:], wanted[1:]):
            attempt(fit, start, rival)
        if k == 2:
            attempt(fit, grid.best_pairs(summary), wanted[0])
        for _ in range(k if k > 1 else 0):
            improved = k > 2 and attempt(fit, _replace_closest_pair(grid, fit, summary), wanted[0])
            for _ in range(k):  # offer each dipole the whole brain, given the others
                fit = fit.take((everyone[:, None], np.roll(np.arange(k), -1)[None]))
                starts, wanted = extend(fit.take((everyone[:, None], np.arange(k - 1)[None])))
                for start, rival in zip(starts, wanted):
                    improved |= attempt(fit, start, rival)
            if not improved:
                break
        fits.append(fit)
    return fits


def _replace_closest_pair(grid: Grid, fit: Fit, data: np.ndarray) -> np.ndarray:
    """Get positions (P, k, 3) in which the two nearest dipoles have been placed afresh.

    Two dipoles can huddle together to mimic a more complex source, and neither leaves alone.
    """
    first, second = np.triu_indices(fit.pos.shape[1], 1)
    nearest = np.linalg.norm(fit.pos[:, first] - fit.pos[:, second], axis=-1).argmin(axis=1)
    pair = np.arange(len(data))[:, None], np.column_stack([first[nearest], second[nearest]])
    local, others = fit.linearize(data), np.ones_like(fit.planar)
    others[pair] = False
    start = fit.pos.copy()
    start[pair] = grid.best_pairs(data - local.moments * others.repeat(3, 1)[:, None] @ local.gain)
    return start
