"""From whitened data to dipoles, their confidence regions and their tests."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from ._misfit import Misfit, MisfitModel, Sensors
from ._model import Conductor, is_weak, transpose, truncate
from ._need import NoisePeaks, order_by_importance, step_p_values
from ._refine import Fit, refine
from ._region import check_linearity, linear_spread, profile_shapes
from ._search import Grid, search

# A dipole counts as needed below this p-value. It is strict, because a false source does more harm
# than a missed one.
ALPHA = 0.01

_Batch = TypeVar("_Batch", "Solution", Misfit)


@dataclass
class Solution:
    """Dipoles fitted to P problems of T samples each; k dipoles, n whitened channels."""

    pos: np.ndarray  # (P, k, 3)
    pos_cov: np.ndarray  # (P, k, 3, 3)
    p_value: np.ndarray  # (P, k)
    linear: np.ndarray  # (P, k)
    moments: np.ndarray  # (P, T, k, 3)
    visible: np.ndarray  # (P, T, k, 3): the moments without their weak direction
    moment_cov: np.ndarray  # (P, T, k, 3, 3)
    moment_slope: np.ndarray  # (P, T, k, 3, 3)
    residual: np.ndarray  # (P, T, n)
    n_free: np.ndarray  # (P,)
    misfit: Misfit

    @classmethod
    def join(cls, parts: list["Solution"]) -> "Solution":
        """Concatenate the solutions of several batches."""
        return _join(parts)

    def align(self, reference: np.ndarray) -> None:
        """Reorder each problem's dipoles to lie closest to the reference positions (k, 3)."""
        for row, pos in enumerate(self.pos):
            order = linear_sum_assignment(cdist(reference, pos, "sqeuclidean"))[1]
            added = (self.misfit.excess_cov, self.misfit.skull_cov)
            for values in (self.pos, self.pos_cov, self.p_value, self.linear, *added):
                values[row] = values[row, order]
            for values in (self.moments, self.visible, self.moment_cov, self.moment_slope):
                values[row] = values[row][:, order]


@dataclass
class DipoleSolver:
    """Fits dipoles in one head, to data (P, T, n) whose samples share their positions."""

    conductor: Conductor
    color: np.ndarray | None  # the noise covariance is color.T @ color, or the identity
    tol: float  # of the positions (m)
    radius: float  # of the confidence region, in standard deviations
    profile: bool = False
    sensors: Sensors | None = None  # None: the whitened coordinates are MEG channels

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self.conductor)

    @cached_property
    def _peaks(self) -> NoisePeaks:
        return NoisePeaks(self._grid, self.color)

    @cached_property
    def _misfit(self) -> MisfitModel:
        identity = np.eye(self._grid.gain.shape[-1])
        plain = Sensors(identity, identity, np.full(len(identity), "mag"), self.conductor.center)
        return MisfitModel(self._grid.gain, self.color, self.sensors or plain)

    def search(self, data: np.ndarray, n_dipoles: int) -> list[Fit]:
        """Get the best fits anywhere with 1, 2, ... `n_dipoles` dipoles."""
        return search(self.conductor, self._grid, data, n_dipoles, self.tol)

    def test(self, fits: list[Fit], data: np.ndarray) -> np.ndarray:
        """Get the p-value (P, k) of each fit's gain over the one before."""
        return step_p_values(fits, data, self._peaks)

    def solve(self, data: np.ndarray, n_dipoles: int) -> Solution:
        """Search the whole brain."""
        return self.describe(self.search(data, n_dipoles), data)

    def solve_from(self, data: np.ndarray, guess: np.ndarray) -> Solution:
        """Descend from the positions `guess` (k, 3)."""
        fits = [refine(self.conductor, data, np.tile(guess, (len(data), 1, 1)), self.tol)]
        while fits[0].pos.shape[1] > 1:
            fits.insert(0, refine(self.conductor, data, _drop_one(fits[0], data).pos, self.tol))
        return self.describe(fits, data)

    def solve_at(self, data: np.ndarray, pos: np.ndarray, ori: np.ndarray | None) -> Solution:
        """Fit only the moments at `pos` (k, 3), along the unit vectors `ori` (k, 3) if given."""
        fit = refine(self.conductor, data, np.tile(pos, (len(data), 1, 1)), None)
        if ori is not None:
            fit.stencil = (ori[:, :, None] * ori[:, None])[:, None] @ fit.stencil
            fit.planar[:] = False
        fits = [fit]
        while fits[0].pos.shape[1] > 1:
            fits.insert(0, _drop_one(fits[0], data))
        for fit in fits:
            fit.cost = fit.linearize(data).cost
        return self.describe(fits, data, moving=False)

    def describe(self, fits: list[Fit], data: np.ndarray, moving: bool = True) -> Solution:
        """Get the moments, regions and tests for the last of the fits with 1, 2, ... dipoles."""
        fit = fits[-1]
        steps = step_p_values(fits, data, self._peaks if moving else None)
        # A dipole is needed if the data need that many dipoles, or more.
        by_rank = np.minimum.accumulate(steps[:, ::-1], axis=1)[:, ::-1]
        p_value = np.take_along_axis(by_rank, order_by_importance(fit, data).argsort(axis=1), 1)
        spread = linear_spread(fit, data, self.color, moving)
        pos_cov, linear = spread.pos_cov, np.ones_like(fit.planar)
        if moving:
            needed = p_value < ALPHA
            # On the boundary the fit is no minimum of the misfit, so nothing holds around it.
            free = needed & (self.conductor.slack(fit.pos) > 2 * self.tol)
            linear = check_linearity(self.conductor, fit, data, spread, self.radius, free)
            if self.profile:
                pos_cov = profile_shapes(
                    self.conductor, self._grid, fit, data, spread, self.radius, needed
                )
        local = fit.linearize(data)
        moments = local.moments.reshape(*data.shape[:2], -1, 3)
        gain = fit.stencil[:, :, 0]
        seen = truncate(gain, is_weak(gain))
        projector = seen @ np.linalg.pinv(seen, rcond=1e-6)
        visible = (moments.swapaxes(1, 2) @ transpose(projector)).swapaxes(1, 2)
        return Solution(
            fit.pos.copy(),
            pos_cov,
            p_value,
            linear,
            moments,
            visible,
            spread.moment_cov,
            spread.moment_slope,
            local.residual,
            local.n_free,
            self._misfit.summarize(fit, data, spread.pos_cov, moving),
        )


def _join(parts: list[_Batch]) -> _Batch:
    columns = {f.name: [getattr(part, f.name) for part in parts] for f in fields(parts[0])}
    joined: dict[str, Any] = {
        name: _join(values) if isinstance(values[0], Misfit) else np.concatenate(values)
        for name, values in columns.items()
    }
    return replace(parts[0], **joined)


def _drop_one(fit: Fit, data: np.ndarray) -> Fit:
    """Remove each problem's least important dipole."""
    return fit.take((np.arange(len(data))[:, None], order_by_importance(fit, data)[:, :-1]))
