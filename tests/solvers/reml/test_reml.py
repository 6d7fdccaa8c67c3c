"""ReML against SciPy's Gaussian density, general-purpose optimisers and quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, signal, special, stats

from mne_deepsrc.solvers.reml._modes import find_temporal_modes
from mne_deepsrc.solvers.reml._reml import Factors, Model, fit_reml
from mne_deepsrc.solvers.reml._search import fit_components


def exact(data, covariance):
    return stats.multivariate_normal(cov=covariance).logpdf(data.T).sum()


def draw(rng, covariance, n_samples):
    return np.linalg.cholesky(covariance) @ rng.normal(size=(len(covariance), n_samples))


def sparse_problem(seed, n_rows=30, n_components=60):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(n_rows, 2 * n_components))
    data = columns[:, [6, 7, 40, 41]] @ rng.normal(0, 2, (4, 6)) + rng.normal(size=(n_rows, 6))
    return data, Factors(columns, np.full(n_components, 2))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("variance", [1e9, 256.0])
def test_hyperparameters_maximise_the_exact_likelihood(seed, variance):
    rng = np.random.default_rng(seed)
    factors = Factors(rng.normal(size=(12, 6)), np.array([1, 2, 3]))
    dense = np.array([np.diag(np.arange(12) < 6), np.diag(np.arange(12) >= 6)], float)
    parts = np.array([*dense, *(a @ a.T for a in np.split(factors.columns, [1, 3], axis=1))])
    data = draw(rng, np.tensordot([0.5, 2, 1, 0.3, 3], parts, 1), 40)

    def likelihood(h):
        return exact(data, np.tensordot(np.exp(h), parts, 1))

    best = optimize.minimize(
        lambda h: np.sum((h + 32) ** 2) / (2 * variance) - likelihood(h), np.zeros(5), jac="3-point"
    )
    model = Model(data, np.zeros((12, 12)), dense, factors, (-32.0, variance))
    fit = fit_reml(model, np.full(5, -2.0), tol=1e-10)
    assert fit.converged
    assert_allclose(np.exp(fit.log_hyper), np.exp(best.x), rtol=1e-4)
    assert fit.log_likelihood == pytest.approx(likelihood(best.x), abs=1e-5)


def test_free_energy_matches_the_integrated_evidence():
    rng = np.random.default_rng(0)
    field = rng.normal(size=(5, 1))
    data = draw(rng, 0.3 * np.eye(5) + field @ field.T, 60)
    model = Model(data, np.zeros((5, 5)), np.eye(5)[None], Factors(field, np.array([1])))
    fit = fit_reml(model, np.zeros(2), tol=1e-9)
    grids = [h + np.linspace(-1.5, 1.5, 41) for h in fit.log_hyper]
    joint = [
        exact(data, np.exp(a) * np.eye(5) + np.exp(b) * field @ field.T)
        for a in grids[0]
        for b in grids[1]
    ] + np.add.outer(*stats.norm(-32, 16).logpdf(grids)).ravel()
    evidence = special.logsumexp(joint) + 2 * np.log(3 / 40)
    assert fit.complexity > 5
    assert fit.free_energy == pytest.approx(evidence, abs=0.02)


@pytest.mark.parametrize("method", ["ard", "greedy", "both"])
def test_search_finds_the_active_components(method):
    data, factors = sparse_problem(0)
    fit = fit_components(data, np.eye(30)[None], np.zeros(1), factors, method=method)
    assert fit.converged
    # The greedy search halves 60 components down to a set of three, with one variance.
    assert {3, 20} <= set(np.argsort(fit.sources)[-3:])
    covariance = fit.noise[0] * np.eye(30) + factors.covariance(fit.sources)
    assert_allclose(fit.covariance, covariance, atol=1e-9)
    assert fit.log_likelihood == pytest.approx(exact(data, covariance))


def test_ard_keeps_only_the_active_components():
    data, factors = sparse_problem(0)
    fit = fit_components(data, np.eye(30)[None], np.zeros(1), factors, method="ard")
    assert np.flatnonzero(fit.sources).tolist() == [3, 20]


@pytest.mark.parametrize("method", ["ard", "both"])
def test_single_components_leave_the_noise_to_the_sensors(method):
    """Even though these random fields fill all directions, so that a wide set looks like noise."""
    data, factors = sparse_problem(0)
    fit = fit_components(data, np.eye(30)[None], np.zeros(1), factors, method=method)
    assert fit.noise[0] == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["ard", "greedy", "both"])
def test_every_search_finds_the_noise_that_no_field_can_mimic(method, seed):
    """Real fields are smooth and leave many sensor directions empty; these leave half of them."""
    data, factors = sparse_problem(seed)
    data = np.vstack([data, np.random.default_rng(100 + seed).normal(size=data.shape)])
    factors = Factors(np.vstack([factors.columns, 0 * factors.columns]), factors.widths)
    fit = fit_components(data, np.eye(60)[None], np.zeros(1), factors, method=method)
    assert fit.noise[0] == pytest.approx(1, rel=0.3)
    assert {3, 20} <= set(np.argsort(fit.sources)[-3:])


@pytest.mark.parametrize("seed", range(3))
def test_the_greedy_search_shares_variances_within_nested_halves(seed):
    data, factors = sparse_problem(seed)
    fit = fit_components(data, np.eye(30)[None], np.zeros(1), factors, method="greedy")
    power = np.sort(fit.sources * factors.total(np.sum(factors.columns**2, axis=0)))[::-1]
    steps = 1 + np.flatnonzero(power[1:] < (1 - 1e-9) * power[:-1])
    assert 3 in steps and set(steps) <= {1, 3, 7, 15, 30}
    assert power[:3].sum() > 0.75 * power.sum()


def test_noise_alone_switches_every_component_off():
    data = np.random.default_rng(1).normal(size=(30, 6))
    fit = fit_components(data, np.eye(30)[None], np.ones(1), sparse_problem(0)[1], method="ard")
    assert not fit.sources.any()


@settings(max_examples=6)
@given(st.integers(0, 1000), st.integers(-15, 15))
def test_units_and_sensor_rotation_do_not_matter(seed, exponent):
    data, factors = sparse_problem(seed, 20, 24)
    turn, unit = stats.ortho_group.rvs(20, random_state=seed), 10.0**exponent
    plain = fit_components(data, np.eye(20)[None], np.zeros(1), factors)
    turned = Factors(turn @ factors.columns, factors.widths)
    other = fit_components(unit * turn @ data, np.eye(20)[None], np.zeros(1), turned)
    assert_allclose(other.sources / unit**2, plain.sources, rtol=1e-5)
    assert other.log_likelihood + data.size * np.log(unit) == pytest.approx(plain.log_likelihood)
    assert other.complexity == pytest.approx(plain.complexity)


def test_wide_and_silent_components():
    data, factors = sparse_problem(0)
    columns = np.hstack([np.zeros((30, 1)), factors.columns])
    wide = Factors(columns, np.array([1, 42, 78]))
    fit = fit_components(data, np.eye(30)[None], np.zeros(1), wide, method="ard")
    assert fit.sources[0] == 0 and fit.sources[1] > 0
    covariance = fit.noise[0] * np.eye(30) + wide.covariance(fit.sources)
    assert fit.log_likelihood == pytest.approx(exact(data, covariance))
    with pytest.raises(ValueError, match="No prior component reaches"):
        fit_components(data, np.eye(30)[None], np.zeros(1), wide.take(np.array([0])))


@pytest.mark.parametrize("cutoff", [None, 0.2])
@pytest.mark.parametrize("noise_known", [True, False])
def test_temporal_modes_stop_at_the_noise(cutoff, noise_known):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(60, 800))
    if cutoff:
        noise = signal.sosfiltfilt(signal.butter(4, cutoff, output="sos"), noise)
    noise = noise[:, 200:600] / noise[:, 200:600].std()
    courses = np.sin(np.outer([3, 5, 8], np.linspace(0, 2 * np.pi, 400)))
    modes, discarded = find_temporal_modes(
        rng.normal(size=(60, 3)) @ courses + noise, None, noise_known
    )
    assert_allclose(modes @ modes.T, np.eye(3), atol=1e-9)
    assert np.sum((courses @ modes.T) ** 2) > 0.95 * np.sum(courses**2)
    # Low-passing packs the noise's unit variance into fewer independent samples.
    assert np.trace(discarded) / 60 == pytest.approx(1 / (cutoff or 1), rel=0.15)
