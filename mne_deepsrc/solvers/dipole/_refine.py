"""Local optimisation of dipole positions inside the skull, for many problems in step."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ._model import (
    TINY,
    Conductor,
    Linearization,
    autocorrelation,
    effective_samples,
    invert_information,
    is_weak,
)

# Fits with a signal take under ten steps; this bounds pairs that drift along a flat valley.
_MAX_STEPS = 40
# The longest move (m): fields are far from linear beyond it.
_MAX_MOVE = 0.02
# A fall in chi-square this small moves no position by more than 3% of its standard deviation.
_NEGLIGIBLE = 1e-3
# Within this distance (m) of a faceted skull the cost is rough, and smaller falls are not pursued.
_AT_WALL, _ROUGHNESS = 2e-4, 0.05
# While a step removes this share of the cost, the residual's own curvature does not matter yet.
_FAST_PROGRESS = 0.05
# A weak moment direction is fitted when the data show it at this significance, or when it would
# move the dipoles by this many standard deviations. Smaller moves hardly change the coverage.
_WEAK_ALPHA, _WEAK_SHIFT = 0.05, 0.7
# Where the fields are rough, the weak one is mostly numerical error, with which a fit would chase
# noise. There it takes this significance.
_ROUGH_ALPHA = 1e-5


@dataclass
class Fit:
    """Dipole positions for P problems, with what is needed to linearise there."""

    pos: np.ndarray  # (P, k, 3)
    planar: np.ndarray  # (P, k)
    stencil: np.ndarray  # (P, k, 4, 3, n)
    cost: np.ndarray  # (P,)

    def linearize(self, data: np.ndarray) -> Linearization:
        """Solve for the moments."""
        return Linearization(self.stencil, self.planar, data)

    def take(self, index: np.ndarray | tuple[np.ndarray, np.ndarray]) -> "Fit":
        """Copy some problems, or some dipoles of each problem; the costs are not updated."""
        cost = self.cost.copy() if isinstance(index, tuple) else self.cost[index]
        return Fit(self.pos[index], self.planar[index], self.stencil[index], cost)

    def keep_better(self, rows: np.ndarray, other: "Fit") -> np.ndarray:
        """Adopt the solutions of `other`, one for each of `rows`, that have a lower cost."""
        better = other.cost < self.cost[rows]
        for name in ("pos", "planar", "stencil", "cost"):
            getattr(self, name)[rows[better]] = getattr(other, name)[better]
        return better


def refine(
    conductor: Conductor,
    data: np.ndarray,
    start: np.ndarray,
    tol: float | None,
    to_beat: np.ndarray | None = None,
) -> Fit:
    """Descend from `start` (P, k, 3) to a local minimum; with ``tol=None``, stay there.

    A descent is given up once it is clearly not going to reach the cost `to_beat` (P,).

    A weak moment direction (the radial one, for MEG) would turn noise into large currents, so
    it starts at zero. Left out when it is real, it would bias the position, so it is released
    if the data show it or if it matters to the position.
    """
    pos = start.copy() if tol is None else conductor.confine(start)[0]
    stencil = conductor.stencil(pos)
    fit = Fit(pos, is_weak(stencil[:, :, 0]), stencil, np.full(len(pos), np.inf))
    to_beat = fit.cost.copy() if to_beat is None else to_beat
    _descend(conductor, data, fit, tol, to_beat)
    untried = fit.planar.copy()
    rows = np.flatnonzero(untried.any(axis=1))
    while rows.size:
        wanted, price = _weigh_weak_moments(conductor, fit.take(rows), data[rows], tol is not None)
        wanted &= untried[rows]
        some = wanted.any(axis=1)
        rows, dipole, price = rows[some], wanted[some].argmax(axis=1), price[some]
        if not rows.size:
            break
        trial, released = fit.take(rows), (np.arange(len(rows)), dipole)
        trial.planar[released] = untried[rows, dipole] = False
        _descend(conductor, data[rows], trial, tol, to_beat[rows])
        rough = conductor.depth(trial.pos[released]) < conductor.rough_depth
        suspect = rough & is_weak(fit.stencil[rows, dipole, 0])
        trial.cost[suspect & (trial.cost > fit.cost[rows] - price)] = np.inf
        fit.keep_better(rows, trial)
        rows = rows[untried[rows].any(axis=1)]
    return fit


def _weigh_weak_moments(
    conductor: Conductor, fit: Fit, data: np.ndarray, moving: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Tell which moments that are held at zero deserve a fit (P, k), by score tests.

    Also returns the fall in cost (P,) that such a moment must bring where the fields are rough.
    """
    held = fit.linearize(data)
    n_samples = effective_samples(autocorrelation(held.residual))
    unit = data.shape[1] / n_samples * held.misfit  # the cost of one unit of chi-square
    price, rough_price = (unit * chdtri(n_samples, a) for a in (_WEAK_ALPHA, _ROUGH_ALPHA))
    rough = conductor.slack(fit.pos) + conductor.min_depth < conductor.rough_depth
    # Against the skull the slope does not vanish, and the step that it promises is forbidden.
    free = moving & (held.promise() < unit * _WEAK_SHIFT**2)
    wanted = ~is_weak(fit.stencil[:, :, 0])
    for dipole in np.flatnonzero(fit.planar.any(axis=0)):
        planar = fit.planar.copy()
        planar[:, dipole] = False
        freed = Linearization(fit.stencil, planar, data)
        shift = free * freed.promise()
        fall = held.cost - freed.cost + shift
        matters = (fall > price) | (shift > unit * _WEAK_SHIFT**2)
        wanted[:, dipole] |= np.where(rough[:, dipole], fall > rough_price, matters)
    return wanted, rough_price


def _descend(
    conductor: Conductor, data: np.ndarray, fit: Fit, tol: float | None, to_beat: np.ndarray
) -> None:
    """Improve `fit` in place by damped Gauss-Newton steps, then BFGS ones near the minimum."""
    local = fit.linearize(data)
    fit.cost = local.cost
    if tol is None:
        return
    descent, curvature = local.descent, local.information()
    slack = conductor.slack(fit.pos)
    damping = np.full(len(data), 1e-4)
    rows = np.arange(len(data))
    for n_steps in range(_MAX_STEPS):
        step = _propose(
            conductor, fit.pos[rows], slack[rows], descent[rows], curvature[rows], damping[rows]
        )
        promise = np.einsum("pi,pi->p", step, descent[rows])
        short = np.abs(step).max(axis=1) < tol
        flat = promise < 1e-3 * _NEGLIGIBLE * fit.cost[rows] / data.shape[1]
        done = ((short | flat) & (promise < _NEGLIGIBLE)) | (damping[rows] > 1e3)
        done |= (slack[rows] < _AT_WALL).any(axis=1) & (promise < _ROUGHNESS)
        if n_steps > 1:  # by now the promise is a fair guide; ten times as much is out of reach
            done |= fit.cost[rows] - 10 * promise > to_beat[rows]
        rows, step = rows[~done], step[~done]
        if not rows.size:
            return
        pos, new_slack = conductor.confine(fit.pos[rows] + step.reshape(len(rows), -1, 3))
        stencil = conductor.stencil(pos)
        local = Linearization(stencil, fit.planar[rows], data[rows])
        cost = np.where((new_slack >= 0).all(axis=1), local.cost, np.inf)
        fast = cost < (1 - _FAST_PROGRESS) * fit.cost[rows]
        moved = (pos - fit.pos[rows]).reshape(step.shape)
        updated, convex = _bfgs(curvature[rows], moved, descent[rows] - local.descent)
        better = fit.keep_better(rows, Fit(pos, fit.planar[rows], stencil, cost))
        restart = better & (fast | ~convex)
        if restart.any():
            updated[restart] = local.information()[restart]
        curvature[rows[better]] = updated[better]
        descent[rows[better]] = local.descent[better]
        slack[rows[better]] = new_slack[better]
        damping[rows] = np.where(better, damping[rows] / 10, np.maximum(damping[rows] * 10, 0.03))


def _bfgs(
    curvature: np.ndarray, step: np.ndarray, change: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Make the curvature match the change in gradient, where the cost was convex on the step."""
    expected = np.einsum("pij,pj->pi", curvature, step)
    assumed = np.einsum("pi,pi->p", expected, step) + TINY
    seen = np.einsum("pi,pi->p", change, step)
    # Powell's damping: at most a fivefold fall in curvature per step keeps it positive.
    share = 0.8 * assumed / np.maximum(assumed - seen, 0.8 * assumed)
    change = share[:, None] * change + (1 - share[:, None]) * expected
    seen = np.maximum(seen, 0.2 * assumed)
    updated = curvature + change[:, :, None] * change[:, None] / seen[:, None, None]
    updated -= expected[:, :, None] * expected[:, None] / assumed[:, None, None]
    return updated, seen < 10 * assumed


def _propose(
    conductor: Conductor,
    pos: np.ndarray,
    slack: np.ndarray,
    descent: np.ndarray,
    curvature: np.ndarray,
    damping: np.ndarray,
) -> np.ndarray:
    """Get damped steps (P, 3k) that slide along the skull where they would cross it."""
    n_problems, k = slack.shape
    stiffness = np.einsum("pii->pi", curvature).reshape(n_problems, k, 3).mean(-1)
    # Damping in proportion to the pull bounds each dipole's move without stalling the others.
    pull = np.linalg.norm(descent.reshape(n_problems, k, 3), axis=-1)
    extra = damping[:, None] * stiffness + pull / _MAX_MOVE
    inverse = invert_information(curvature + np.repeat(extra, 3, axis=1)[:, None] * np.eye(3 * k))
    free = np.einsum("pij,pj->pi", inverse, descent)
    near = np.linalg.norm(free.reshape(n_problems, k, 3), axis=-1) > slack
    if not near.any():
        return free
    walls = np.zeros((n_problems, k, k, 3))
    problem, dipole = np.nonzero(near)
    walls[problem, dipole, dipole] = conductor.inward(pos[near], slack[near])
    normals = walls.reshape(n_problems, k, 3 * k)
    yielding = normals @ inverse
    compliance = np.einsum("pji,pji->pj", yielding, normals) + TINY
    step, force = free, np.zeros((n_problems, k))
    for _ in range(2 * k - 1):  # Hildreth's method: each wall pushes back, and never pulls
        for j in range(k):
            overshoot = -slack[:, j] - np.einsum("pi,pi->p", normals[:, j], step)
            push = np.maximum(near[:, j] * overshoot / compliance[:, j], -force[:, j])
            force[:, j] += push
            step = step + push[:, None] * yielding[:, j]
    return step
