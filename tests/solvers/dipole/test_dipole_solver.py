"""The dipole mathematics, on electrodes in an infinite medium, whose field has a closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from mne_deepsrc.solvers.dipole._model import Conductor, autocorrelation, effective_samples
from mne_deepsrc.solvers.dipole._region import enclosing_ellipsoid
from mne_deepsrc.solvers.dipole._solver import DipoleSolver

SENSORS = np.random.default_rng(0).standard_normal((40, 3))
SENSORS *= 0.1 / np.linalg.norm(SENSORS, axis=1, keepdims=True)
PAIR = np.array([[-0.04, 0.01, 0.02], [0.04, 0.0, 0.02]])
LIMIT = chi2.ppf(0.95, 3)


def gain(points, sensors=SENSORS):
    away = sensors.T - points[:, :, None]
    return 0.01 * away / np.linalg.norm(away, axis=1, keepdims=True) ** 3


def field(pos, moments):
    return np.einsum("kan,ka->n", gain(np.atleast_2d(pos)), np.atleast_2d(moments))


def make_solver(gain=gain, color=None, profile=False):
    def depth(points):
        return 0.08 - np.linalg.norm(points, axis=1)

    head = Conductor(gain, depth, 0.005, np.zeros(3), 0.08)
    return DipoleSolver(head, color, 1e-6, np.sqrt(LIMIT), profile)


def coverage(solution, truth):
    error = solution.pos - truth
    distance = np.einsum("pki,pkij,pkj->pk", error, np.linalg.inv(solution.pos_cov), error)
    return (distance < LIMIT).mean(axis=0)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, len(SENSORS)))


@pytest.fixture(scope="module")
def solver():
    return make_solver()


@given(seed=st.integers(0, 10**6), k=st.integers(1, 2))
def test_search_recovers_dipoles_and_their_joint_covariance(solver, seed, k):
    rng = np.random.default_rng(seed)
    pos = Rotation.random(rng=rng).apply(0.05 * np.eye(3)[:k]) + rng.uniform(-0.01, 0.01, (k, 3))
    moments = 30 * Rotation.random(k, rng=rng).apply([1, 0, 0])
    found = solver.solve(field(pos, moments)[None, None], k)
    found.align(pos)
    assert_allclose(found.pos[0], pos, atol=2e-5)
    assert_allclose(found.moments[0, 0], moments, atol=0.1)

    def model(x):
        return field(*x.reshape(2, k, 3))

    best = np.r_[pos.ravel(), moments.ravel()]
    jacobian = np.array([model(best + h) - model(best - h) for h in 1e-6 * np.eye(6 * k)]) / 2e-6
    blocks = np.einsum("iaib->iab", np.linalg.inv(jacobian @ jacobian.T).reshape(2 * k, 3, -1, 3))
    assert_allclose(found.pos_cov[0], blocks[:k], atol=0.01 * blocks[:k].max())
    assert_allclose(found.moment_cov[0, 0], blocks[k:], atol=0.01 * blocks[k:].max())


@pytest.mark.slow
def test_search_for_three_dipoles(solver):
    turns = Rotation.random(60, rng=0).as_matrix()
    data = [field(0.05 * pos, 30 * moments) for pos, moments in zip(turns[:30], turns[30:])]
    assert (solver.search(np.array(data)[:, None], 3)[-1].cost < 0.1).mean() >= 0.9


@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_turning_the_head_turns_the_ellipsoid(solver, seed):
    turn = Rotation.random(rng=seed).as_matrix()
    data = field(PAIR[0], [0, 20, 5]) + noise(1, 1, seed=seed)
    plain = solver.solve(data, 1)
    turned = make_solver(lambda p: gain(p, SENSORS @ turn.T)).solve(data, 1)
    assert_allclose(turned.pos, plain.pos @ turn.T, atol=1e-4)
    assert_allclose(turned.pos_cov, turn @ plain.pos_cov @ turn.T, atol=0.02 * plain.pos_cov.max())


def test_source_outside_ends_at_the_best_point_of_the_wall(solver):
    data = field([0.02, 0.03, 0.08], [5, 0, 3])

    def cost(x):
        return np.linalg.lstsq(gain(x[None] / 100)[0].T, data, rcond=None)[1][0]

    wall = dict(type="ineq", fun=lambda x: 7.5 - np.linalg.norm(x))
    best = minimize(cost, [1.5, 2.5, 6.5], constraints=wall)
    found = solver.solve(data[None, None], 1)
    assert 0.0748 < np.linalg.norm(found.pos) <= 0.075
    assert (found.residual**2).sum() < best.fun + 0.2
    assert not found.linear.any()


@pytest.mark.slow
def test_window_allows_for_noise_that_is_correlated_in_time(solver):
    smooth = gaussian_filter1d(noise(1500, 30), 3, axis=1, mode="wrap")[:, :20]
    data = smooth / smooth.std() + np.hanning(20)[:, None] * field(PAIR[0], [0, 30, 0])
    assert 0.92 < coverage(solver.solve_from(data, PAIR[:1]), PAIR[:1]) < 0.98
    assert (solver.solve(smooth[:200] / smooth.std(), 1).p_value < 0.05).mean() < 0.1


def test_effective_samples():
    assert_allclose(effective_samples(autocorrelation(noise(50))), 50, rtol=0.1)
    assert_allclose(effective_samples(autocorrelation(noise(1).repeat(50, axis=0))), 1)


def test_noise_left_unwhitened_is_allowed_for(solver):
    color = np.vstack([0.5 * np.eye(40), 2 * gain(np.array([[-0.04, 0.04, 0.02]]))[0]])
    data = field(PAIR[0], [0, 90, 0]) + np.random.default_rng(0).normal(size=(600, 1, 43)) @ color
    assert 0.92 < coverage(make_solver(color=color).solve(data, 1), PAIR[:1]) < 0.98
    assert coverage(solver.solve(data, 1), PAIR[:1]) < 0.85


@pytest.mark.slow
def test_weak_moment_is_fitted_only_when_it_matters():
    muffled = np.array([1, 1, 0.05])[:, None]
    solver = make_solver(lambda p: muffled * gain(p))
    absent = solver.solve(field(PAIR[0], [0, 30, 0]) + noise(500, 1), 1)
    assert (absent.n_free == 38).mean() > 0.4
    for hidden in (0.5, 1.0, 10.0):  # from under the noise to far above it
        present = solver.solve(field(PAIR[0], [0, 30, hidden]) + noise(500, 1), 1)
        assert 0.92 < coverage(present, PAIR[:1]) < 0.98
    assert (present.n_free == 37).all()


def test_p_values_are_uniform_on_noise(solver):
    p_value = solver.solve(noise(1000, 1), 1).p_value
    assert (p_value < 0.01).mean() < 0.02
    assert 0.35 < (p_value < 0.5).mean() < 0.6


@pytest.mark.slow
def test_profile_region_holds_where_the_linear_one_fails(solver):
    truth, profile = np.array([[0.0, 0.01, 0.02]]), make_solver(profile=True)
    weak = field(truth, [0, 1.1, 0]) + noise(80, 1)
    linear = solver.solve(weak, 1)
    assert coverage(linear, truth) < 0.8
    assert linear.linear.mean() < 0.2
    assert coverage(profile.solve(weak, 1), truth) > 0.9
    strong = field(PAIR, [[0, 90, 0], [0, 0, 90]]) + noise(1, 1)
    expected = solver.solve(strong, 2)
    assert expected.linear.all()
    sizes = [np.linalg.eigvalsh(s.pos_cov) ** 0.5 for s in (profile.solve(strong, 2), expected)]
    assert_allclose(*sizes, rtol=0.05)


@given(seed=st.integers(0, 10**6))
def test_smallest_ellipsoid_around_a_sheared_cube(seed):
    rng = np.random.default_rng(seed)
    shear = np.eye(3) + rng.uniform(-0.3, 0.3, (3, 3))
    corners = 2.0 * np.indices((2, 2, 2)).reshape(3, -1).T - 1
    points = np.vstack([corners, rng.uniform(-1, 1, (50, 3))]) @ shear.T
    assert_allclose(enclosing_ellipsoid(points), 3 * shear @ shear.T, atol=0.08)
