"""Tests of whether the data need a dipole."""

import numpy as np
from scipy.special import chdtrc

from ._model import TINY, Linearization, autocorrelation, effective_samples
from ._refine import Fit
from ._search import Grid, orthonormalize

# Noise draws: they fix the 1% threshold to about 2%.
_N_DRAWS = 1000


class NoisePeaks:
    """How much of pure noise the best dipole anywhere in the brain explains.

    A dipole that is free to move finds the highest of many noise peaks, so the chi-square
    distribution would be far too lenient. The draws are a fixed quadrature rule, not a source of
    randomness: the same data always give the same answer.
    """

    def __init__(self, grid: Grid, color: np.ndarray | None) -> None:
        n_sources = grid.basis.shape[-1] if color is None else len(color)
        noise = np.random.default_rng(0).standard_normal((_N_DRAWS, n_sources))
        if color is None:
            # Tie the draws to the fields, so that they do not depend on the whitener's basis.
            fields = grid.gain.reshape(-1, n_sources)
            mixing = np.random.default_rng(1).standard_normal((len(fields), n_sources))
            basis, triangle = np.linalg.qr(fields.T @ mixing)
            color = (basis * np.where(np.diag(triangle) < 0, -1, 1)).T
        # A fit may use a weak moment, so noise is offered all three.
        seen = orthonormalize(grid.gain).reshape(-1, color.shape[1]) @ color.T
        maps = ((noise @ seen.T) ** 2).reshape(_N_DRAWS, -1, 3).sum(axis=-1)
        self._mean = (seen**2).reshape(len(grid.pos), -1).sum(axis=1)
        self._deviations = maps - maps.mean(axis=0)

    def p_value(self, fall: np.ndarray, n_samples: float) -> np.ndarray:
        """Get the chance that noise lowers the cost per sample by `fall` or more."""
        count = max(int(n_samples), 1)
        maps = self._deviations
        if count > 1:
            odds = np.full(_N_DRAWS, 1 / _N_DRAWS)
            maps = np.random.default_rng(2).multinomial(count, odds, _N_DRAWS) / count @ maps
        peaks = (maps + self._mean).max(axis=1)
        # Maxima follow a Gumbel law, which carries the tail beyond the draws.
        scale = peaks.std() * np.sqrt(6) / np.pi + TINY
        reduced = (fall - peaks.mean()) / scale + np.euler_gamma
        return -np.expm1(-np.exp(-reduced.clip(-30)))


def step_p_values(fits: list[Fit], data: np.ndarray, peaks: NoisePeaks | None) -> np.ndarray:
    """Test each of the fits with 1, 2, ... dipoles against the one before: (P, k) p-values.

    Without `peaks`, the positions were given and not searched for.
    """
    n_times = data.shape[1]
    before, n_free = (data**2).sum(axis=(1, 2)), np.full(len(data), data.shape[2])
    # The fullest model's residual is the best view of the noise.
    fullest = fits[-1].linearize(data)
    n_samples = effective_samples(autocorrelation(fullest.residual))
    out = []
    for fit in fits:
        fall = (before - fit.cost).clip(0) / (n_times * fullest.misfit)
        if peaks is None:
            left = fit.linearize(data).n_free
            out.append(chdtrc((n_free - left).clip(1) * n_samples, fall * n_samples))
            n_free = left
        else:
            out.append(peaks.p_value(fall, n_samples.min()))
        before = fit.cost
    return np.stack(out, axis=1)


def order_by_importance(fit: Fit, data: np.ndarray) -> np.ndarray:
    """Order each problem's dipoles (P, k) by removing the least missed one, again and again."""
    n_problems, k = fit.planar.shape
    rows = np.arange(n_problems)[:, None]
    order = np.tile(np.arange(k), (n_problems, 1))
    for left in range(k, 1, -1):
        costs = []
        for j in range(left):
            index = (rows, np.delete(order[:, :left], j, axis=1))
            costs.append(Linearization(fit.stencil[index], fit.planar[index], data).cost)
        worst = (rows[:, 0], np.argmin(costs, axis=0))
        order[worst], order[:, left - 1] = order[:, left - 1].copy(), order[worst]
    return order
