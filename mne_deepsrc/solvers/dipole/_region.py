"""Confidence regions of fitted dipoles: linearised, checked, or by profile likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import matmul_toeplitz

from ._model import (
    MIN_INFORMATION,
    TINY,
    Conductor,
    Linearization,
    autocorrelation,
    effective_samples,
    gram,
    invert_information,
    transpose,
)
from ._refine import Fit
from ._search import Grid

# At the tips of a trustworthy ellipsoid, the misfit rises as predicted to within this factor. In
# simulations, fits start to fail it at the noise level where 95% ellipsoids drop below 93%.
_LINEAR_FACTOR = 1.5
# Rays about 25 degrees apart, each cut to within 2% of its length over a 64-fold range.
_N_RAYS, _N_HALVINGS, _RAY_RANGE = 64, 7, 8.0
# Numbers in the residuals of one batch of trial positions (32 MB).
_BATCH_SIZE = 2**22


@dataclass
class Spread:
    """The linearised uncertainty of P fits."""

    pos_cov: np.ndarray  # (P, k, 3, 3), moments and other dipoles marginalised
    curvature_cov: np.ndarray  # the same, had the noise been white in space and time
    moment_cov: np.ndarray  # (P, T, k, 3, 3)
    moment_slope: np.ndarray  # (P, T, k, 3, 3): how a moment changes as its own dipole moves


def diagonal_blocks(matrices: np.ndarray) -> np.ndarray:
    """Get the 3 x 3 blocks (..., k, 3, 3) on the diagonal."""
    k = matrices.shape[-1] // 3
    blocks = np.einsum("...iaib->...iab", matrices.reshape(*matrices.shape[:-2], k, 3, k, 3))
    return (blocks + transpose(blocks)) / 2


def linear_spread(
    fit: Fit, data: np.ndarray, color: np.ndarray | None, moving: bool = True
) -> Spread:
    """Propagate the noise, of spatial covariance ``color.T @ color`` or white, through a fit.

    For whitened noise with the covariance N and the field's slope J, the positions have the
    covariance H⁻¹ JᵀNJ H⁻¹, with H = JᵀJ. Over a window, N has the residual's autocorrelation.
    """
    local = fit.linearize(data)
    # A weak moment that was held at zero is still unknown, so it is marginalised too.
    full = Linearization(fit.stencil, np.zeros_like(fit.planar), data)
    moments, n_times = local.moments, data.shape[1]
    signal = carried = gram(transpose(moments))
    if n_times > 1:
        correlation = autocorrelation(local.residual)
        carried = np.array([q.T @ matmul_toeplitz(r, q) for q, r in zip(moments, correlation)])
        carried = positive_part((carried + transpose(carried)) / 2)
        # Noise in the fitted moments looks like information, the more so the longer the window.
        surplus = n_times * (1 - 1 / effective_samples(correlation))
        noise = gram(local.pinv if color is None else local.pinv @ color.T)
        signal = _subtract_noise(signal, surplus[:, None, None] * noise)
    bread = invert_information(full.information(signal)) * moving
    joint = bread
    if n_times > 1 or color is not None:
        meat = full.information(carried, color) + MIN_INFORMATION * np.eye(bread.shape[-1])
        joint = bread @ meat @ bread
    n_problems, k = fit.planar.shape
    # How the fitted moments change as each position does.
    mimic = np.einsum("pin,pkdan->pikda", full.pinv, full.slope)
    shift = np.einsum("pikda,ptka->ptikd", mimic, moments.reshape(n_problems, n_times, k, 3))
    slope = np.einsum("ptkakd->ptkad", shift.reshape(n_problems, n_times, k, 3, k, 3)).copy()
    shift = shift.reshape(n_problems, n_times, 3 * k, 3 * k)
    direct = gram(full.pinv if color is None else full.pinv @ color.T)
    moment_cov = direct[:, None] + shift @ joint[:, None] @ transpose(shift)
    return Spread(
        diagonal_blocks(joint), diagonal_blocks(bread), diagonal_blocks(moment_cov), slope
    )


def positive_part(matrices: np.ndarray) -> np.ndarray:
    """Set the negative eigenvalues of symmetric matrices to zero."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * values.clip(0)[..., None, :]) @ transpose(vectors)


def _subtract_noise(power: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Get power - noise, with what turns negative (in the noise's own metric) set to zero."""
    values, vectors = np.linalg.eigh(noise)
    roots = np.sqrt(np.maximum(values, 1e-10 * values[:, -1:] + TINY))[:, None]
    white, back = vectors / roots, vectors * roots
    return back @ positive_part(transpose(white) @ (power - noise) @ white) @ transpose(back)


def _profile(stencil: np.ndarray, data: np.ndarray, dipole: int, gain: np.ndarray) -> np.ndarray:
    """Get the cost (P,) with one dipole's fields replaced by `gain` and all else refitted."""
    stencil = np.broadcast_to(stencil, (len(gain), *stencil.shape[1:])).copy()
    stencil[:, dipole] = gain[:, None]
    local = Linearization(stencil, np.zeros(stencil.shape[:2], bool), data)
    return local.cost if stencil.shape[1] == 1 else local.cost - local.promise()


def check_linearity(
    conductor: Conductor,
    fit: Fit,
    data: np.ndarray,
    spread: Spread,
    radius: float,
    candidates: np.ndarray,
) -> np.ndarray:
    """Tell which `candidates` (P, k) have a misfit that is a parabola out to `radius` sigmas."""
    # The parabola's bottom is a little way off where a weak moment was held at zero.
    full = Linearization(fit.stencil, np.zeros_like(fit.planar), data)
    step = np.einsum("pij,pj->pi", invert_information(full.information()), full.descent)
    bottom, lowest = fit.pos + step.reshape(fit.pos.shape), full.cost - full.promise()
    linear = candidates.copy()
    for dipole in range(linear.shape[1]):
        variance, axes = np.linalg.eigh(spread.pos_cov[:, dipole])
        arms = radius * transpose(axes * np.sqrt(variance.clip(0))[:, None])
        precision = np.linalg.inv(spread.curvature_cov[:, dipole])
        for arm in np.concatenate([arms, -arms], axis=1).swapaxes(0, 1):
            tips = bottom[:, dipole] + arm
            linear[:, dipole] &= conductor.slack(tips) > -conductor.min_depth
            rows = np.flatnonzero(linear[:, dipole])
            if not rows.size:
                break
            cost = _profile(fit.stencil[rows], data[rows], dipole, conductor.gain(tips[rows]))
            expected = np.einsum("pi,pij,pj->p", arm, precision, arm)[rows]
            ratio = (cost - lowest[rows]) / expected
            linear[rows, dipole] = (ratio > 1 / _LINEAR_FACTOR) & (ratio < _LINEAR_FACTOR)
    return linear


def profile_shapes(
    conductor: Conductor,
    grid: Grid,
    fit: Fit,
    data: np.ndarray,
    spread: Spread,
    radius: float,
    needed: np.ndarray,
) -> np.ndarray:
    """Enclose each dipole's profile-likelihood region in an ellipsoid around the fit.

    Returns matrices (P, k, 3, 3) whose ellipsoids of `radius` sigmas are the enclosures. A dipole
    that is not `needed` (P, k) sits on a peak of the noise, and gets the whole brain.
    """
    if data.shape[1] > data.shape[2]:  # the cost depends on the samples' outer products alone
        data = np.asarray(np.linalg.qr(data, mode="r"))
    shapes = np.empty_like(spread.pos_cov)
    for row, dipole in np.ndindex(*fit.planar.shape):
        if not needed[row, dipole]:
            shapes[row, dipole] = enclosing_ellipsoid(grid.pos - fit.pos[row, dipole]) / radius**2
            continue
        cov = spread.pos_cov[row, dipole]
        # Correlated noise stretches the cost's scale by this much on average.
        stretch = np.trace(np.linalg.solve(spread.curvature_cov[row, dipole], cov)) / 3
        region = _Region(conductor, fit.stencil[[row]], data[[row]], dipole, fit.pos[row, dipole])
        shape = region.enclose(grid, radius**2 * cov, radius**2 * stretch)
        shapes[row, dipole] = shape / radius**2
    return shapes


@dataclass
class _Region:
    """The positions of one dipole that fit nearly as well as the best one."""

    conductor: Conductor
    stencil: np.ndarray  # (1, k, 4, 3, n)
    data: np.ndarray  # (1, T, n)
    dipole: int
    center: np.ndarray

    def _cost(self, gain: np.ndarray) -> np.ndarray:
        size = max(_BATCH_SIZE // max(self.data.size, 4 * self.stencil.size), 1)
        parts = np.split(gain, range(size, len(gain), size))
        return np.concatenate([_profile(self.stencil, self.data, self.dipole, g) for g in parts])

    def _holds(self, offsets: np.ndarray, limit: float) -> np.ndarray:
        points = self.center + offsets
        # Fields are not to be trusted right at the skull, so stop halfway to it.
        inside = self.conductor.slack(points) > -self.conductor.min_depth / 2
        if inside.any():
            inside[inside] = self._cost(self.conductor.gain(points[inside])) <= limit
        return inside

    def enclose(self, grid: Grid, shape: np.ndarray, allowance: float) -> np.ndarray:
        """Trace the region along rays from the fit, and add far-off islands from the grid."""
        limit = self._cost(self.stencil[:, self.dipole, 0])[0] + allowance
        points = [grid.pos[self._cost(grid.gain) <= limit] - self.center]
        for _ in range(2):  # the second fan of rays is even in the region's own proportions
            values, vectors = np.linalg.eigh(shape)
            lengths = np.sqrt(values.clip(TINY)).clip(max=self.conductor.radius)
            rays = (_even_directions(_N_RAYS) * lengths) @ vectors.T
            reach, width = np.ones((_N_RAYS, 1)), _RAY_RANGE
            for _ in range(_N_HALVINGS):
                width = np.sqrt(width)
                reach *= np.where(self._holds(reach * rays, limit), width, 1 / width)[:, None]
            points.append(reach * rays)
            shape = enclosing_ellipsoid(np.concatenate(points))
        return shape


def _even_directions(count: int) -> np.ndarray:
    """Spread unit vectors over the sphere along a Fibonacci spiral."""
    index = np.arange(count) + 0.5
    height, angle = 1 - 2 * index / count, np.pi * (1 + np.sqrt(5)) * index
    ring = np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])


def enclosing_ellipsoid(points: np.ndarray) -> np.ndarray:
    """Get A for the smallest ellipsoid xᵀ A⁻¹ x <= 1 around the origin that holds the points."""
    weights = np.full(len(points), 1 / len(points))
    for _ in range(500):  # the weights of an optimal design gather on the outermost points
        shape = (points.T * weights) @ points
        distance = np.einsum("pi,pi->p", points @ np.linalg.inv(shape), points)
        if distance.max() < 3.03:  # 3 at the optimum; lengths are then within 0.5%
            break
        weights *= distance / 3
    return shape * distance.max()
