"""The laws that the contrast of two covariances rests on, against random samples."""

import numpy as np
import pytest
from scipy import linalg

from mne_deepsrc.solvers.evidence._contrast import (
    effective_counts,
    find_contrast,
    largest_ratio,
)


def sample(rng, n_directions, count, field=0):
    data = rng.normal(size=(count, n_directions)) + rng.normal(size=(count, 1)) * field
    return data.T @ data / count


@pytest.mark.parametrize("counts", [(100, 100), (300, 60), (60, 300)])
def test_chance_seldom_passes_the_edge_and_comes_near_it(counts):
    rng = np.random.default_rng(0)
    largest = [linalg.eigvalsh(*(sample(rng, 12, n) for n in counts))[-1] for _ in range(300)]
    edge = largest_ratio(12, *counts)
    assert np.mean(np.greater(largest, edge)) < 0.02
    assert max(largest) > 0.85 * edge


@pytest.mark.parametrize("count", [40, 200, 2000])
def test_the_number_of_samples_is_read_from_the_matrices(count):
    rng = np.random.default_rng(1)
    covariances = np.array([sample(rng, 60, count) for _ in range(2)])
    np.testing.assert_allclose(effective_counts(covariances, np.full(2, 1e6)), count, rtol=0.35)


def test_a_change_is_taken_out_of_the_background():
    rng = np.random.default_rng(2)
    field = np.r_[3.0, np.zeros(29)]
    for _ in range(20):
        covariances = np.array([sample(rng, 30, 300), sample(rng, 30, 200, field)])
        contrast = find_contrast(covariances, np.array([300.0, 200.0]), np.eye(30), 16)
        assert len(contrast.filters)
        assert contrast.background[0, 0] == pytest.approx(1, abs=0.5)
