"""Restricted maximum likelihood (ReML) for a sum of covariance components.

The columns of the data are independent draws from ``N(0, C)``, with::

    C = base + sum_j exp(h_j) D_j + sum_k exp(h_k) A_k A_k'

``D_j`` are a few dense matrices and ``A_k`` many thin factors. Each ``h`` has the same Gaussian
hyperprior. A component that the data do not support falls back to that hyperprior, where it
adds nothing to ``C`` or to the complexity; it is then stored as ``h = -inf``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

#: Mean and variance of each log-hyperparameter. Components are scaled so that h = 0 explains
#: all of the data: this prior expects them to be off, yet lets the data switch them on.
HYPERPRIOR = (-32.0, 256.0)
#: A shrinking component that claims less than this many of the data's dimensions is off.
NEGLIGIBLE = 1e-3
#: Tolerance in nats of the fits within a search, which only have to rank candidates.
ROUGH = 0.05
#: Largest change of one log-hyperparameter in a step; a quadratic model holds no further.
_MAX_STEP = 3.0
#: Halvings of a step before the search accepts that rounding error is all that is left.
_MAX_HALVINGS = 12


@dataclass(frozen=True, eq=False)
class Factors:
    """Thin factors side by side: component ``k`` owns the next ``widths[k]`` columns."""

    columns: np.ndarray
    widths: np.ndarray

    @classmethod
    def empty(cls, n_rows: int) -> Factors:
        """Return a set without components."""
        return cls(np.zeros((n_rows, 0)), np.zeros(0, int))

    def __len__(self) -> int:
        return len(self.widths)

    @cached_property
    def starts(self) -> np.ndarray:
        """The first column of each component."""
        return np.cumsum(self.widths) - self.widths

    def take(self, chosen: np.ndarray) -> Factors:
        """Return the components at the given indices."""
        widths = self.widths[chosen]
        shift = np.repeat(self.starts[chosen] - np.cumsum(widths) + widths, widths)
        return Factors(self.columns[:, shift + np.arange(widths.sum())], widths)

    def total(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Sum values that are given per column over each component."""
        return np.add.reduceat(values, self.starts, axis=axis) if len(self) else values

    def scaled(self, variances: np.ndarray) -> np.ndarray:
        """Return the columns, each times the root of its component's variance."""
        return self.columns * np.repeat(np.sqrt(variances), self.widths)

    def covariance(self, variances: np.ndarray) -> np.ndarray:
        """Return the weighted sum of the components."""
        scaled = self.scaled(variances)
        return scaled @ scaled.T


@dataclass(frozen=True, eq=False)
class Model:
    """Data of shape (n_rows, n_samples), and the parts of their covariance."""

    data: np.ndarray
    base: np.ndarray
    dense: np.ndarray
    factors: Factors
    hyperprior: tuple[float, float] = HYPERPRIOR

    def covariance(self, log_hyper: np.ndarray) -> np.ndarray:
        """Return the covariance; the dense components' hyperparameters come first."""
        dense, thin = np.split(np.exp(log_hyper), [len(self.dense)])
        on = np.flatnonzero(thin)
        return (
            self.base
            + np.tensordot(dense, self.dense, 1)
            + self.factors.take(on).covariance(thin[on])
        )

    def subset(self, chosen: np.ndarray) -> Model:
        """Return the model with the components at these sorted indices only."""
        n_dense = len(self.dense)
        dense = self.dense[chosen[chosen < n_dense]]
        factors = self.factors.take(chosen[chosen >= n_dense] - n_dense)
        return Model(self.data, self.base, dense, factors, self.hyperprior)


@dataclass(frozen=True, eq=False)
class Solution:
    """A mode of the hyperparameters' posterior, and the evidence around it."""

    log_hyper: np.ndarray
    log_likelihood: float
    complexity: float
    n_iter: int
    converged: bool

    @property
    def free_energy(self) -> float:
        """The Laplace approximation to the log evidence."""
        return self.log_likelihood - self.complexity


def factorize(covariance: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor."""
    return linalg.cholesky(covariance, lower=True, check_finite=False)


def invert(root: np.ndarray) -> np.ndarray:
    """Return the inverse of a lower Cholesky factor, which whitens."""
    return linalg.lapack.dtrtri(root, lower=True)[0]


def log_likelihood(data: np.ndarray, root: np.ndarray) -> float:
    """Return the log density of the columns of ``data`` under ``N(0, root root')``."""
    white = linalg.solve_triangular(root, data, lower=True, check_finite=False)
    log_det = 2 * np.log(np.diag(root)).sum()
    return -0.5 * float(np.sum(white**2) + data.shape[1] * log_det + data.size * np.log(2 * np.pi))


def wake_noise(model: Model, log_hyper: np.ndarray) -> np.ndarray:
    """Lift the dense components to a tenth of the base, so that a refit can use them again."""
    least = np.log(0.1 * np.trace(model.base) / len(model.base))
    dense, thin = np.split(log_hyper, [len(model.dense)])
    return np.concatenate([np.maximum(dense, least), thin])


def fit_reml(
    model: Model, start: np.ndarray, *, tol: float = 1e-3, max_iter: int = 128
) -> Solution:
    """Climb to a mode of the posterior from the log-hyperparameters ``start``.

    The search stops when a step promises less than ``tol`` nats.
    """
    log_hyper = np.array(start, float)
    on = np.flatnonzero(np.isfinite(log_hyper))
    active = model.subset(on)
    value, root = _log_joint(active, log_hyper[on])
    n_iter, converged = 0, False
    while n_iter < max_iter and not converged and len(on):
        n_iter += 1
        gradient, curvature, claimed = _scores(active, log_hyper[on], root)
        off = (claimed < NEGLIGIBLE) & (gradient < 0)
        if off.any():
            log_hyper[on[off]] = -np.inf
            on, gradient, curvature = on[~off], gradient[~off], curvature[np.ix_(~off, ~off)]
            active = model.subset(on)
            value, root = _log_joint(active, log_hyper[on])
        # This damping bounds each step, keeps it uphill, and vanishes at the mode.
        step = np.linalg.solve(curvature + np.diag(np.abs(gradient) / _MAX_STEP), gradient)
        step *= _MAX_STEP / np.abs(step).max(initial=_MAX_STEP)
        converged = bool(gradient @ step < tol) and not off.any()
        for _ in range(_MAX_HALVINGS):
            trial, trial_root = _log_joint(active, log_hyper[on] + step)
            if trial >= value:
                log_hyper[on] += step
                value, root = trial, trial_root
                break
            step /= 2
        else:
            converged = not off.any()
    return Solution(
        log_hyper,
        log_likelihood(model.data, root),
        _complexity(active, log_hyper[on], root),
        n_iter,
        converged or not len(on),
    )


def _log_joint(model: Model, log_hyper: np.ndarray) -> tuple[float, np.ndarray]:
    mean, variance = model.hyperprior
    root = factorize(model.covariance(log_hyper))
    penalty = 0.5 * np.sum((log_hyper - mean) ** 2) / variance
    return log_likelihood(model.data, root) - penalty, root


def _scores(
    model: Model, log_hyper: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the gradient, the curvature and the dimensions that each component claims.

    The curvature is the mean of the observed and expected information, which unlike either
    needs no product of two dense matrices.
    """
    mean, variance = model.hyperprior
    factors, n_dense = model.factors, len(model.dense)
    weights, thin = np.split(np.exp(log_hyper), [n_dense])
    whitener = invert(root)
    white_data = whitener @ model.data
    white = whitener @ factors.scaled(thin)
    claimed = factors.total(np.sum(white**2, axis=0))
    # Each component's share of the whitened data: (n_components, n_rows, n_samples).
    shares = factors.total(white.T[:, :, None] * (white.T @ white_data)[:, None, :])
    if n_dense:
        traces = np.tensordot(model.dense, whitener.T @ whitener, 2)
        dense = whitener @ (model.dense @ (whitener.T @ white_data))
        claimed = np.concatenate([weights * traces, claimed])
        shares = np.concatenate([weights[:, None, None] * dense, shares])
    shares = shares.reshape(len(log_hyper), -1)
    gradient = 0.5 * (shares @ white_data.ravel() - model.data.shape[1] * claimed)
    curvature = 0.5 * shares @ shares.T + np.eye(len(log_hyper)) / variance
    return gradient - (log_hyper - mean) / variance, curvature, claimed


def _complexity(model: Model, log_hyper: np.ndarray, root: np.ndarray) -> float:
    """Return what the fitted hyperparameters cost, from their expected information."""
    mean, variance = model.hyperprior
    factors, n_dense = model.factors, len(model.dense)
    weights, thin = np.split(np.exp(log_hyper), [n_dense])
    whitener = invert(root)
    white = whitener @ factors.scaled(thin)
    information = np.empty((len(log_hyper),) * 2)
    information[n_dense:, n_dense:] = factors.total(factors.total((white.T @ white) ** 2), 1)
    if n_dense:
        dense = weights[:, None, None] * (whitener @ model.dense @ whitener.T)
        flat = dense.reshape(n_dense, -1)
        cross = factors.total(np.sum(white * (dense @ white), axis=1), 1)
        information[:n_dense] = np.hstack([flat @ flat.T, cross])
        information[n_dense:, :n_dense] = cross.T
    narrowing = np.eye(len(log_hyper)) + 0.5 * model.data.shape[1] * variance * information
    return 0.5 * float(np.sum((log_hyper - mean) ** 2) / variance + np.linalg.slogdet(narrowing)[1])
