"""The multiple-sparse-priors inversion on plain arrays: greedy search, ARD and their mixture."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ._ard import fit_ard
from ._reml import HYPERPRIOR, ROUGH, Factors, Model, Solution, factorize, fit_reml, wake_noise

#: The least noise variance, relative to the data's: noise-free data must not make the
#: covariance singular, and 60 dB is beyond any head model's accuracy.
_LEAST_NOISE = 1e-6
#: A component with less than this share of the strongest one's power is rounding error, as
#: for a radial source in a sphere seen by MEG.
_SILENT = 1e-14
#: Splits in a row that may fail to raise the free energy before the greedy search ends.
_PATIENCE = 2
#: The search may ignore dimensions that together hold this much signal, in noise variances. It
#: is worth under half of the 4 to 5 nats that one component costs.
_LOST_SIGNAL = 4.0
#: Below this many dimensions there is no time to be saved.
_LEAST_DIMENSIONS = 64


@dataclass(frozen=True, eq=False)
class Inversion:
    """The fitted covariance, in the units of the data and the components as they were given."""

    noise: np.ndarray
    sources: np.ndarray
    covariance: np.ndarray
    log_likelihood: float
    complexity: float
    n_iter: int
    converged: bool


def fit_components(
    data: np.ndarray,
    noise: np.ndarray,
    noise_floor: np.ndarray,
    factors: Factors,
    *,
    known: np.ndarray | None = None,
    method: str = "both",
    hyperprior: tuple[float, float] = HYPERPRIOR,
    tol: float = 1e-3,
    max_iter: int = 128,
) -> Inversion:
    """Weigh sensor and source components by their free energy.

    ``noise`` holds the dense sensor components, whose weights stay at or above ``noise_floor``.
    ``known`` is a further covariance whose weight is not fitted.
    Everything is scaled to unit mean variance first, so that the hyperprior and the result do
    not depend on units, and deep components start level with superficial ones.
    """
    n_rows, scale = len(data), np.mean(data**2)
    factors = _narrow(factors)
    power = factors.total(np.sum(factors.columns**2, axis=0)) / n_rows
    audible = np.flatnonzero(power > _SILENT * power.max())
    if not len(audible):
        raise ValueError("No prior component reaches the sensors: the forward's gain is all zero.")
    factors = factors.take(audible)
    noise_power = np.trace(noise, axis1=1, axis2=2) / n_rows
    floor = np.maximum(noise_floor / scale, _LEAST_NOISE / noise_power)
    base = np.tensordot(floor, noise, 1)
    model = Model(
        data / np.sqrt(scale),
        base if known is None else base + known / scale,
        noise / noise_power[:, None, None],
        Factors(factors.scaled(1 / power[audible]), factors.widths),
        hyperprior,
    )
    solution, weights, variances = _search(model, method, tol, max_iter)
    sources = np.zeros(len(power))
    sources[audible] = scale * variances / power[audible]
    with np.errstate(divide="ignore"):
        covariance = scale * model.covariance(np.log(np.concatenate([weights, variances])))
    return Inversion(
        scale * (floor + weights / noise_power),
        sources,
        covariance,
        solution.log_likelihood - 0.5 * data.size * float(np.log(scale)),
        solution.complexity,
        solution.n_iter,
        solution.converged,
    )


def _narrow(factors: Factors) -> Factors:
    """Replace each factor that is wider than it is tall by a square one with the same product."""
    n_rows = len(factors.columns)
    if factors.widths.max() <= n_rows:
        return factors
    blocks = np.split(factors.columns, factors.starts[1:], axis=1)
    blocks = [linalg.qr(b.T, mode="r")[0][:n_rows].T if b.shape[1] > n_rows else b for b in blocks]
    return Factors(np.hstack(blocks), np.minimum(factors.widths, n_rows))


def _search(
    model: Model, method: str, tol: float, max_iter: int
) -> tuple[Solution, np.ndarray, np.ndarray]:
    """Return the best solution, the sensor components' weights and the sources' variances."""
    n_noise, n_thin = len(model.dense), len(model.factors)
    small = _reachable(model)
    sets = np.zeros((0, n_thin))
    solutions = []  # each with hyperparameters for the noise, the sets and the single components
    if method != "ard":
        greedy, sets, dense = _fit_greedy(small, max_iter)
        padded = np.concatenate([greedy.log_hyper, np.full(n_thin, -np.inf)])
        solutions.append(replace(greedy, log_hyper=padded))
    if method != "greedy":
        ard = fit_ard(small, max_iter)
        padded = np.insert(ard.log_hyper, n_noise, np.full(len(sets), -np.inf))
        solutions.append(replace(ard, log_hyper=padded))
    if method == "both":
        start = np.logaddexp(*(s.log_hyper for s in solutions)) - np.log(2)
        solutions.append(fit_reml(replace(small, dense=dense), start, tol=ROUGH, max_iter=max_iter))
    # The greedy search pays nothing for its choice of sets, so it counts only through the mixture.
    best = max(solutions[-2:], key=lambda solution: solution.free_energy)

    # What is reported comes from a last fit in all dimensions, which do not depend on the model.
    used = np.isfinite(best.log_hyper[n_noise : n_noise + len(sets)])
    start = np.delete(best.log_hyper, n_noise + np.flatnonzero(~used))
    sets = sets[used]
    shared = [model.factors.take(np.flatnonzero(row)).covariance(row[row > 0]) for row in sets]
    whole = replace(model, dense=np.array([*model.dense, *shared]))
    final = fit_reml(whole, wake_noise(model, start), tol=tol, max_iter=max_iter)
    weights, common, single = np.split(np.exp(final.log_hyper), [n_noise, n_noise + len(sets)])
    n_iter = final.n_iter + sum(solution.n_iter for solution in solutions)
    final = replace(final, n_iter=n_iter, converged=final.converged and best.converged)
    return final, weights, common @ sets + single


def _reachable(model: Model) -> Model:
    """Leave out the sensor dimensions that no source could lift above the noise, for speed."""
    gram = model.factors.covariance(np.ones(len(model.factors)))
    power, basis = linalg.eigh(gram, model.base)
    # If the sources made all of the data, each dimension would hold this much signal over noise.
    signal = power / power.sum() * np.sum((basis.T @ model.data) ** 2)
    keep = np.cumsum(signal) > _LOST_SIGNAL
    keep[-_LEAST_DIMENSIONS:] = True
    basis = np.linalg.qr(basis[:, keep])[0]
    return Model(
        basis.T @ model.data,
        basis.T @ model.base @ basis,
        basis.T @ model.dense @ basis,
        Factors(basis.T @ model.factors.columns, model.factors.widths),
        model.hyperprior,
    )


def _fit_greedy(model: Model, max_iter: int) -> tuple[Solution, np.ndarray, np.ndarray]:
    """Give one variance to each of a series of nested sets, each the stronger half of the last.

    Return the solution, each set's weights on the components, and all the dense components.
    """
    n_noise, factors = len(model.dense), model.factors
    members = np.arange(len(factors))
    sets = np.zeros((0, len(factors)))
    nested = replace(model, factors=Factors.empty(len(model.data)))
    log_hyper = np.full(n_noise, -2.0)
    best, n_iter, failures = None, 0, 0
    while len(members) and failures < _PATIENCE:
        share = np.full(len(members), 1 / len(members))
        sets = np.vstack([sets, np.bincount(members, share, len(factors))])
        candidates = factors.take(members)
        dense = np.concatenate([nested.dense, candidates.covariance(share)[None]])
        nested = replace(nested, dense=dense)
        fit = fit_reml(nested, np.append(log_hyper, -1.0), tol=ROUGH, max_iter=max_iter)
        log_hyper, n_iter = fit.log_hyper, n_iter + fit.n_iter
        if best is None or fit.free_energy > best.free_energy + ROUGH:
            best, failures = fit, 0
        else:
            failures += 1
        # The members share one variance, so their posterior means are proportional to this.
        solved = linalg.cho_solve((factorize(nested.covariance(log_hyper)), True), model.data)
        strength = candidates.total(np.sum((candidates.columns.T @ solved) ** 2, axis=1))
        members = members[np.argsort(-strength, kind="stable")[: len(members) // 2]]
    assert best is not None
    n_dense = len(best.log_hyper)
    return replace(best, n_iter=n_iter), sets[: n_dense - n_noise], nested.dense[:n_dense]
