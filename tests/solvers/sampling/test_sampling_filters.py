"""The random sampling filters against their textbook definitions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

from mne_deepsrc.solvers.sampling._filters import (
    FrameBeamformer,
    LeastSquares,
    WindowBeamformer,
    draw_runs,
)
from mne_deepsrc.solvers.sampling._peaks import (
    PeakSearch,
    centre_of_mass,
    fit_moments,
    leading_components,
    run_spread,
    split_map,
)

seeds = st.integers(0, 2**31)
orients = st.sampled_from([1, 3])


def textbook_output(gain, cov, reg, data):
    """Give the array-gain minimum-variance output, by explicit inverse and eigenproblem."""
    inverse = np.linalg.inv(cov + reg * np.linalg.norm(cov, 2) * np.eye(len(cov)))
    rows = []
    for fields in gain.transpose(1, 0, 2):
        field = fields @ linalg.eigh(fields.T @ inverse @ fields, fields.T @ fields)[1][:, 0]
        field /= np.linalg.norm(field)
        rows.append(field @ inverse @ data / (field @ inverse @ field))
    return np.array(rows).T


@given(seeds, st.integers(1, 30), st.integers(0, 30), st.integers(1, 12))
def test_runs_have_no_repeats_and_cover_evenly(seed, n_points, extra, n_runs):
    runs = draw_runs(n_points + extra, n_points, n_runs, np.random.default_rng(seed))
    assert all(len(set(run)) == n_points for run in runs)
    assert np.ptp(np.bincount(runs.ravel(), minlength=n_points + extra)) <= 1


@given(seeds, orients, st.floats(1e-3, 1))
def test_beamformers_match_the_explicit_inverse(seed, n_orient, reg):
    rng = np.random.default_rng(seed)
    gain, data = rng.normal(size=(12, 9, n_orient)), rng.normal(size=(12, 7))
    scan = FrameBeamformer(gain, reg)
    frame = data[:, :1]
    expected = textbook_output(gain, frame @ frame.T, reg, frame) ** 2
    assert_allclose(scan.power(frame), expected, atol=1e-3 * expected.max())
    expected = textbook_output(gain, data @ data.T, reg, data) ** 2
    power = WindowBeamformer(scan, data @ data.T).power(data)
    assert_allclose(power, expected, atol=2e-3 * expected.max())


@given(seeds, orients, st.integers(-12, 12), st.integers(-12, 12))
def test_peak_is_the_true_moment_in_any_units(seed, n_orient, gain_exponent, moment_exponent):
    rng = np.random.default_rng(seed)
    gain = rng.normal(size=(30, 20, n_orient)) * 10.0**gain_exponent
    gain[:, 5] *= 1e-3  # a deep point must not outshine the source
    moment = rng.normal(size=(n_orient, 1)) * 10.0**moment_exponent
    data = gain[:, 3] @ moment
    scan = FrameBeamformer(gain, 0.05)
    for filters in (scan, WindowBeamformer(scan, data @ data.T)):
        currents = filters.currents(data)[0]
        assert np.linalg.norm(currents, axis=0).argmax() == 3
        assert_allclose(currents[:, 3], moment[:, 0], atol=1e-3 * np.linalg.norm(moment))


def test_silent_points_and_empty_frames_give_zeros():
    gain = np.random.default_rng(0).normal(size=(10, 4, 3))
    gain[:, 0] = 0.0
    gain[:, 1, 2] = gain[:, 1, 0]
    data = np.column_stack([gain[:, 1, 1], np.zeros(10)])
    scan = FrameBeamformer(gain, 0.05)
    for filters in (scan, WindowBeamformer(scan, data @ data.T)):
        currents = filters.currents(data)
        assert_allclose(currents[0, :, 1], [0, 1, 0], atol=1e-4)
        assert not currents[1].any() and not currents[:, :, 0].any()


@given(seeds, orients)
def test_least_squares_is_the_mean_of_the_runs(seed, n_orient):
    rng = np.random.default_rng(seed)
    gain, data = rng.normal(size=(6, 30, n_orient)), rng.normal(size=(6, 2))
    runs = draw_runs(30, 15, 4, rng)
    expected = np.zeros((30, n_orient, 2))
    for run in runs:
        solution = np.linalg.lstsq(gain[:, run].reshape(6, -1), data, rcond=None)[0]
        expected[run] += solution.reshape(15, n_orient, 2) / 4
    currents = LeastSquares(gain, runs, 0.0).currents(data)
    assert_allclose(currents, expected.transpose(2, 1, 0), atol=1e-5)
    assert_allclose(np.einsum("cpo,top->ct", gain, currents), data, atol=1e-4)


def test_centre_of_mass_and_spread_by_hand():
    pos = np.outer([0.0, 0.01, 0.02, 0.1], [1, 0, 0])
    power = np.array([[1.0, 0.75, 0.4, 0.9], [0, 0, 0, 0]])
    centres = centre_of_mass(power, pos)
    assert_allclose(centres[0], [0.01 * 0.25 / 0.75, 0, 0])
    assert np.isnan(centres[1]).all()
    assert_allclose(centre_of_mass(power, pos, 0.0, np.inf)[0], power[0] @ pos / power[0].sum())
    per_run = centre_of_mass(power[:1], pos, runs=np.array([[0, 2], [3, 1]]))
    assert_allclose(per_run[0, :, 0], [0.0, 0.1])
    assert_allclose(run_spread(per_run), np.std([0.0, 0.1], ddof=1))
    assert np.isnan(run_spread(per_run[:, :1])).all()


def test_split_map_finds_maxima_not_flanks():
    x = np.linspace(0, 0.1, 101)
    power = np.exp(-(((x - 0.02) / 0.015) ** 2)) + 0.2 * np.exp(-(((x - 0.08) / 0.005) ** 2))
    pos = np.outer(x, [1, 0, 0])
    assert_array_equal(split_map(power, pos, 5, 0.01, 0.05).argmax(axis=1), [20, 80])
    assert len(split_map(power, pos, 5, 0.01, 0.3)) == 1


@given(seeds, st.integers(1, 3), st.integers(1, 70))
def test_peak_search_recovers_support_and_moments(seed, n_sources, n_times):
    rng = np.random.default_rng(seed)
    gain, pos = rng.normal(size=(60, 40, 3)), rng.normal(size=(40, 3))
    moments = rng.normal(size=(n_sources, 3, n_times))
    moments /= np.linalg.norm(moments, axis=(1, 2), keepdims=True)
    data = np.einsum("cpo,pot->ct", gain[:, :n_sources], moments)
    search = PeakSearch(FrameBeamformer(gain, 0.05), pos, leading_components(data, 9), 0.01)
    peaks = search.find(4, 0.05)
    assert sorted(peaks) == list(range(n_sources))
    assert_allclose(fit_moments(gain[:, peaks], data), moments[peaks], atol=1e-4)


@pytest.mark.parametrize("rank", [15, 60])
def test_noise_alone_rarely_gives_a_peak(rank):
    rng = np.random.default_rng(0)
    scan, pos = FrameBeamformer(rng.normal(size=(rank, 100, 3)), 0.05), rng.normal(size=(100, 3))
    found = [PeakSearch(scan, pos, rng.normal(size=(rank, 1)), 0.01) for _ in range(200)]
    assert sum(bool(search.find(2, 0.0)) for search in found) <= 6  # 2 are expected
