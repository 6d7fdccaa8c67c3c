"""The least-squares model of a few current dipoles, for many problems at once.

Shapes use ``P`` problems, ``k`` dipoles, ``T`` samples and ``n`` whitened channels. The moments
are linear, so they are solved for at every position and only positions are ever searched.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

# Finite-difference step (m): fields vary over centimetres, so the slope is good to 0.1%.
STEP = 1e-5
_STENCIL = STEP * np.eye(4, 3, k=-1)
# A moment direction is weak below this share of the strongest one's field, as in mne.fit_dipole.
_WEAK_RATIO = 0.2
# Relative ridge that zeroes silent directions (radial, in a sphere) and leaves audible ones alone.
_RIDGE = 1e-11
# Information (1/m²) added to every position, so that one without any has a spread of 1 m, not inf.
MIN_INFORMATION = 1.0
TINY = 1e-150


@dataclass(frozen=True)
class Conductor:
    """The head as the solver sees it; lengths are in metres."""

    gain: Callable[[np.ndarray], np.ndarray]  # (m, 3) -> whitened fields (m, 3, n)
    depth: Callable[[np.ndarray], np.ndarray]  # (m, 3) -> distance below the skull (m,)
    min_depth: float
    center: np.ndarray
    radius: float  # of a ball around `center` that holds the whole brain
    rough_depth: float = 0.0  # above this depth, fields carry the errors of a mesh

    def slack(self, pos: np.ndarray) -> np.ndarray:
        """Get how far positions (..., 3) are inside the allowed volume."""
        return self.depth(pos.reshape(-1, 3)).reshape(pos.shape[:-1]) - self.min_depth

    def inward(self, pos: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """Get the unit vectors (m, 3) along which the slack grows."""
        slope = self.slack(pos[:, None] + _STENCIL[1:]) - slack[:, None]
        return slope / (np.linalg.norm(slope, axis=1, keepdims=True) + TINY)

    def confine(self, pos: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move positions (..., 3) onto the allowed volume; return them and their slack."""
        flat = pos.reshape(-1, 3).copy()
        slack = self.slack(flat)
        for _ in range(4):  # one pass serves a smooth wall, and corners take a few
            out = np.flatnonzero(slack < 0)
            if not out.size:
                break
            flat[out] += (STEP - slack[out, None]) * self.inward(flat[out], slack[out])
            slack[out] = self.slack(flat[out])
        return flat.reshape(pos.shape), slack.reshape(pos.shape[:-1])

    def stencil(self, pos: np.ndarray) -> np.ndarray:
        """Get the fields (P, k, 4, 3, n) at each position and one step along each axis."""
        points = pos[:, :, None] + _STENCIL
        return self.gain(points.reshape(-1, 3)).reshape(*points.shape, -1)


def is_weak(gain: np.ndarray) -> np.ndarray:
    """Tell which gains (..., 3, n) have a direction that the sensors barely see."""
    power = np.linalg.eigvalsh(gram(gain))
    return power[..., 0] <= _WEAK_RATIO**2 * power[..., 2]


def truncate(gain: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Remove the weakest direction from the chosen gains (..., 3, n)."""
    if not where.any():
        return gain
    chosen = gain[where]
    weakest = np.linalg.eigh(gram(chosen))[1][..., :1]
    gain = gain.copy()
    gain[where] = chosen - weakest * (transpose(weakest) @ chosen)
    return gain


def transpose(matrices: np.ndarray) -> np.ndarray:
    """Swap the last two axes."""
    return matrices.swapaxes(-1, -2)


def gram(rows: np.ndarray) -> np.ndarray:
    """Get the inner products between rows."""
    return rows @ transpose(rows)


def invert_information(information: np.ndarray) -> np.ndarray:
    """Invert position information (P, m, m), however singular."""
    diagonal = np.einsum("pii->pi", information).clip(0)
    # The relative term outweighs rounding errors, which could make the matrix indefinite.
    floor = MIN_INFORMATION + 1e-13 * diagonal
    return np.linalg.inv(information + floor[:, None] * np.eye(floor.shape[1]))


class Linearization:
    """The best moments at given positions, and the slope of the misfit there.

    Parameters
    ----------
    stencil : array, shape (P, k, 4, 3, n)
        From `Conductor.stencil`.
    planar : array of bool, shape (P, k)
        Dipoles whose weakest moment direction is held at zero.
    data : array, shape (P, T, n)
        Whitened data.
    """

    def __init__(self, stencil: np.ndarray, planar: np.ndarray, data: np.ndarray) -> None:
        self._stencil = truncate(stencil, planar)
        n_problems, self.k = planar.shape
        self.gain = self._stencil[:, :, 0].reshape(n_problems, 3 * self.k, -1)
        products = gram(self.gain)
        power = np.einsum("pii->pi", products).reshape(n_problems, self.k, 3).sum(-1)
        ridge = np.repeat(_RIDGE * power + TINY, 3, axis=1)
        self.pinv = np.linalg.inv(products + ridge[:, None] * np.eye(3 * self.k)) @ self.gain
        self.moments = data @ transpose(self.pinv)
        self.residual = data - self.moments @ self.gain
        self.cost = np.einsum("ptn,ptn->p", self.residual, self.residual)

    @cached_property
    def slope(self) -> np.ndarray:
        """The gain's derivative (P, k, 3 axes, 3 moments, n)."""
        return (self._stencil[:, :, 1:] - self._stencil[:, :, :1]) / STEP

    @cached_property
    def free_slope(self) -> np.ndarray:
        """The part of the slope (P, 9k, n) that no change of the moments can mimic."""
        slope = self.slope.reshape(len(self.cost), 9 * self.k, -1)
        return slope - (slope @ transpose(self.gain)) @ self.pinv

    @cached_property
    def descent(self) -> np.ndarray:
        """Minus half the gradient (P, 3k) of the cost with respect to the positions."""
        pull = (transpose(self.moments) @ self.residual).reshape(len(self.cost), self.k, 3, -1)
        return np.einsum("pkdan,pkan->pkd", self.slope, pull).reshape(len(self.cost), -1)

    def information(
        self, power: np.ndarray | None = None, color: np.ndarray | None = None
    ) -> np.ndarray:
        """Get JᵀCJ (P, 3k, 3k) for the positions, with the moments marginalised.

        `power` replaces the moments' summed outer products, and C is ``color.T @ color``.
        """
        if power is None:
            power = gram(transpose(self.moments))
        k = self.k
        slope = self.free_slope if color is None else self.free_slope @ color.T
        products = gram(slope).reshape(-1, k, 3, 3, k, 3, 3)
        out = np.einsum("pjdaleb,pjalb->pjdle", products, power.reshape(-1, k, 3, k, 3))
        return out.reshape(-1, 3 * k, 3 * k)

    def promise(self) -> np.ndarray:
        """Get the fall in cost (P,) that one Gauss-Newton step predicts."""
        inverse = invert_information(self.information())
        return np.einsum("pi,pij,pj->p", self.descent, inverse, self.descent)

    @cached_property
    def n_free(self) -> np.ndarray:
        """The residual's degrees of freedom per sample (P,), counted as mne.fit_dipole does."""
        n_moments = np.einsum("pin,pin->p", self.pinv, self.gain)
        return self.gain.shape[-1] - np.rint(n_moments).astype(int)

    @cached_property
    def misfit(self) -> np.ndarray:
        """How many times the residual's power exceeds the stated noise (P,), at least 1."""
        n_times = self.residual.shape[1]
        return np.maximum(self.cost / np.maximum(n_times * self.n_free - 3 * self.k, 1), 1.0)


def autocorrelation(signals: np.ndarray) -> np.ndarray:
    """Get the correlation (..., T) at each lag, pooled over the channels of (..., T, n)."""
    n_times = signals.shape[-2]
    if n_times == 1:
        return np.ones(signals.shape[:-1])
    size = next_fast_len(2 * n_times)
    spectrum = (np.abs(rfft(signals, size, axis=-2)) ** 2).sum(-1)
    lagged = irfft(spectrum, size)[..., :n_times] / np.arange(n_times, 0, -1)
    lagged[..., 0] += TINY
    return (lagged / lagged[..., :1]).clip(-1, 1)


def effective_samples(correlation: np.ndarray) -> np.ndarray:
    """Get the number of independent samples with which a sum of squares varies as much."""
    n_times = correlation.shape[-1]
    pairs = np.r_[n_times, 2 * np.arange(n_times - 1, 0, -1)]
    return n_times**2 / (correlation**2 @ pairs)
