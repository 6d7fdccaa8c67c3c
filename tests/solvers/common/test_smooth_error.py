"""The error's spectrum against draws whose spectrum is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_deepsrc.solvers.common._smooth_error import error_spectrum, field_covariance

ENERGY = 20 * 0.85 ** np.arange(80.0)[::-1]


@pytest.mark.parametrize("height", [0.0, 10.0])
def test_the_absorbed_error_is_recovered_from_the_rest(height):
    rng = np.random.default_rng(0)
    variance = 3e-12 * (1 + height * ENERGY)
    absorbed = np.linalg.qr(np.sqrt(ENERGY)[:, None] * rng.standard_normal((80, 6)))[0].T
    error = np.sqrt(variance) * rng.standard_normal((200, 80))
    residual = error - error @ absorbed.T @ absorbed
    rows = np.tile(np.vstack([absorbed, np.zeros(80)]), (200, 1, 1))
    found = error_spectrum(ENERGY, rows, residual) @ (absorbed**2).sum(axis=0)
    # A white residual cannot rule out a smooth error that the fit has hidden, so it errs high.
    assert 0.7 < np.median(found) / (variance @ (absorbed**2).sum(axis=0)) < 2


def test_no_residual_is_no_error():
    assert not error_spectrum(ENERGY, np.eye(2, 80), np.zeros(80)).any()


def test_every_point_counts_alike_in_the_field_covariance():
    gain = np.zeros((3, 3, 2))
    gain[0, 0, 0], gain[1, 2, 1] = 1e-3, 5.0  # the third point is silent
    assert_allclose(field_covariance(gain), np.eye(2))
