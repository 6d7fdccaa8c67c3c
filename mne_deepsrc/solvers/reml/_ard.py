"""Automatic relevance determination: one hyperparameter for each of many components."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ._reml import (
    NEGLIGIBLE,
    ROUGH,
    Factors,
    Model,
    Solution,
    factorize,
    fit_reml,
    invert,
    wake_noise,
)

#: Sweeps over all components. By then few are left, and Newton steps are quicker.
_N_SWEEPS = 24
#: Log-variances tried for a newcomer, a factor of 1.65 apart, from far below any noise level
#: to above the whole of the data.
_GRID = np.exp(np.arange(-24.0, 3.0, 0.5))
#: Newcomers that may fail in a row before the search ends.
_PATIENCE = 2


def fit_ard(model: Model, max_iter: int) -> Solution:
    """Find the thin components that raise the free energy, and their variances.

    All components first compete under MacKay's update, so that no early choice binds the
    search. Those that do not pay for their complexity are then dropped, and missed ones added.
    """
    log_hyper = _compete(model)
    best = _prune(model, log_hyper, max_iter)
    n_iter, failures = _N_SWEEPS + best.n_iter, 0
    n_dense = len(model.dense)
    tried = np.zeros(len(model.factors), bool)
    exhausted = True
    for _ in range(max_iter):
        if not failures:
            gain, variance = _scan(model, best.log_hyper)
        gain[tried | np.isfinite(best.log_hyper[n_dense:])] = -np.inf
        newcomer = int(gain.argmax())
        # A newcomer need not pay at once: it may replace a worse neighbour in the refit.
        if gain[newcomer] <= 0 or failures == _PATIENCE:
            exhausted = False
            break
        tried[newcomer] = True
        log_hyper = best.log_hyper.copy()
        log_hyper[n_dense + newcomer] = np.log(variance[newcomer])
        trial = _prune(model, log_hyper, max_iter)
        n_iter += trial.n_iter
        if trial.free_energy > best.free_energy + ROUGH:
            best, failures = trial, 0
        else:
            failures += 1
    return replace(best, n_iter=n_iter, converged=best.converged and not exhausted)


def _compete(model: Model) -> np.ndarray:
    """Start with every component on, and let the fixed-point update thin them out."""
    n_dense, n_samples = len(model.dense), model.data.shape[1]
    on = np.arange(len(model.factors))
    factors = model.factors
    dense, thin = np.full(n_dense, 0.1), np.full(len(on), 1 / len(on))
    for _ in range(_N_SWEEPS):
        covariance = model.base + np.tensordot(dense, model.dense, 1) + factors.covariance(thin)
        whitener = invert(factorize(covariance))
        white_data, white = whitener @ model.data, whitener @ factors.columns
        expected = factors.total(np.einsum("ij,ij->j", white, white))
        ratio = factors.total(np.sum((white.T @ white_data) ** 2, axis=1)) / expected / n_samples
        solved = whitener.T @ white_data
        dense *= np.sum(solved * (model.dense @ solved), axis=(1, 2)) / (
            n_samples * np.tensordot(model.dense, whitener.T @ whitener, 2)
        )
        thin *= ratio
        keep = np.flatnonzero((thin * expected > NEGLIGIBLE) | (ratio > 1))
        on, thin, factors = on[keep], thin[keep], factors.take(keep)
    variances = np.zeros(n_dense + len(model.factors))
    variances[:n_dense], variances[n_dense + on] = dense, thin
    with np.errstate(divide="ignore"):
        return np.log(variances)


def _prune(model: Model, log_hyper: np.ndarray, max_iter: int) -> Solution:
    """Drop the components that cost more than they explain, and refit the rest."""
    n_dense, n_iter = len(model.dense), 0
    log_hyper = log_hyper.copy()
    on = n_dense + np.flatnonzero(np.isfinite(log_hyper[n_dense:]))
    small = _condense(model, log_hyper, on)
    kept = log_hyper[on]
    while np.isfinite(kept).any():
        fit = fit_reml(small, kept, tol=ROUGH, max_iter=max_iter)
        kept, n_iter = fit.log_hyper, n_iter + fit.n_iter
        alive = np.flatnonzero(np.isfinite(kept))
        if not len(alive):
            break
        worth = _worth(small.subset(alive), kept[alive])
        if worth.min() >= 0:
            break
        # Two neighbours that share a source each look needless, so only the worst go at once.
        kept[alive[np.argsort(worth)[: max(1, np.sum(worth < 0) // 3)]]] = -np.inf
    log_hyper[on] = kept
    fit = fit_reml(model, wake_noise(model, log_hyper), tol=ROUGH, max_iter=max_iter)
    return replace(fit, n_iter=n_iter + fit.n_iter)


def _condense(model: Model, log_hyper: np.ndarray, on: np.ndarray) -> Model:
    """Hold the dense components fixed, and keep only the space that the others span."""
    n_dense = len(model.dense)
    noise = model.base + np.tensordot(np.exp(log_hyper[:n_dense]), model.dense, 1)
    whitener = invert(factorize(noise))
    factors = model.factors.take(on - n_dense)
    basis, columns = np.linalg.qr(whitener @ factors.columns)
    size = len(columns)
    data = basis.T @ (whitener @ model.data)
    thin = Factors(columns, factors.widths)
    return Model(data, np.eye(size), np.zeros((0, size, size)), thin, model.hyperprior)


def _spectra(model: Model, log_hyper: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    """Return, for each width, the components, their whitened spectra and the data's power."""
    factors = model.factors
    whitener = invert(factorize(model.covariance(log_hyper)))
    white = (whitener @ factors.columns).T
    matched = white @ (whitener @ model.data)
    spectra: list[tuple[np.ndarray, ...]] = []
    for width in np.unique(factors.widths):
        which = np.flatnonzero(factors.widths == width)
        columns = factors.starts[which, None] + np.arange(width)
        block = white[columns]
        values, vectors = np.linalg.eigh(block @ block.transpose(0, 2, 1))
        power = np.sum((vectors.transpose(0, 2, 1) @ matched[columns]) ** 2, axis=2)
        spectra.append((which, values.clip(0), power))
    return spectra


def _worth(model: Model, log_hyper: np.ndarray) -> np.ndarray:
    """Return the free energy that each component adds, with all the others held fixed."""
    mean, variance = model.hyperprior
    n_samples = model.data.shape[1]
    worth = np.empty(len(log_hyper))
    for which, values, power in _spectra(model, log_hyper):
        weight = np.exp(log_hyper[which, None])
        free = (1 - weight * values).clip(np.finfo(float).eps)
        gain = 0.5 * np.sum(n_samples * np.log(free) + weight * power / free, axis=1)
        information = 0.5 * n_samples * np.sum((1 - free) ** 2, axis=1)
        price = (log_hyper[which] - mean) ** 2 / variance + np.log1p(variance * information)
        worth[which] = gain - 0.5 * price
    return worth


def _scan(model: Model, log_hyper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-likelihood that each component would add, and at which variance."""
    n_samples = model.data.shape[1]
    gains, variances = np.empty((2, len(model.factors)))
    for which, values, power in _spectra(model, log_hyper):
        grid = _GRID[:, None, None]
        spread = 1 + grid * values
        gain = 0.5 * np.sum(grid * power / spread - n_samples * np.log(spread), axis=2)
        gains[which], variances[which] = gain.max(axis=0), _GRID[gain.argmax(axis=0)]
    return gains, variances
