"""The patterns of a contrast, against fields that were added to white noise."""

import numpy as np
import pytest

from mne_deepsrc.solvers.evidence._contrast import find_contrast
from mne_deepsrc.solvers.evidence._patterns import Spectra, read_patterns

# Conditions, parts, sub-bands, samples in each, and directions.
SHAPE = (2, 10, 5, 6, 30)
UNIT = np.eye(SHAPE[-1])


def make_data(rng, *fields, subbands=slice(None)):
    """Return noise of power 1 in the whole band, with sources of power 1 in the first condition."""
    data = rng.normal(size=SHAPE) / np.sqrt(SHAPE[2])
    for field in fields:
        own = data[0, :, subbands]
        own += rng.normal(size=(*own.shape[:-1], 1)) * field / np.sqrt(own.shape[1])
    return data


def read(data, *, measured=True, pooled=False):
    parts = np.einsum("xpfsi,xpfsj->xpfij", data, data) / SHAPE[3]
    if pooled:
        parts = parts.sum(axis=2, keepdims=True)
    covariances = parts.mean(axis=1)
    deviations = (parts - covariances[:, None]) / np.sqrt(SHAPE[1] * (SHAPE[1] - 1))
    counts = np.full(covariances.shape[:2], np.prod(SHAPE[1:4]) / covariances.shape[1])
    spectra = Spectra(covariances, counts, list(deviations if measured else deviations[:, :0]))
    contrast = find_contrast(covariances.sum(axis=1), counts.sum(axis=1), UNIT, 16)
    return contrast, read_patterns(contrast, spectra, UNIT)


def share_outside(field, patterns):
    mixture = np.linalg.lstsq(patterns.T, field, rcond=None)[0]
    return ((field - mixture @ patterns) ** 2).sum() / (field @ field)


@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize("order", [1, -1])
def test_a_pattern_has_its_size_and_the_promised_error(measured, order):
    rng = np.random.default_rng(0)
    errors = []
    for _ in range(10):
        patterns = read(make_data(rng, 3 * UNIT[0])[::order], measured=measured)[1]
        errors.append(patterns.fields[0, 1:] / patterns.errors[0])
        assert abs(patterns.fields[0, 0]) == pytest.approx(3, rel=0.25)
        gains = patterns.filters @ patterns.fields.T
        np.testing.assert_allclose(gains, np.eye(len(gains)), atol=1e-10)
    assert np.std(errors) == pytest.approx(1, rel=0.15)


def test_a_narrow_rhythm_is_read_with_less_noise():
    rng = np.random.default_rng(1)
    trials = [make_data(rng, 1.8 * UNIT[0], subbands=slice(2, 3)) for _ in range(10)]
    tuned, whole = (
        np.mean([share_outside(UNIT[0], read(d, pooled=pooled)[1].fields[:1]) for d in trials])
        for pooled in (False, True)
    )
    assert tuned < 0.7 * whole


def test_overlapping_fields_keep_the_direction_that_chance_could_have_made():
    rng = np.random.default_rng(2)
    fields = [3 * UNIT[0] + sign * 0.75 * UNIT[1] for sign in (1, -1)]
    shares = []
    for _ in range(20):
        contrast, patterns = read(make_data(rng, *fields))
        if len(contrast.filters) == 1:
            shares.append([share_outside(fields[0], patterns.fields[:n]) for n in (1, 2)])
    assert len(shares) >= 5
    without, with_it = np.mean(shares, axis=0)
    assert with_it < 0.7 * without


def test_one_burst_passes_the_edge_but_gives_no_pattern():
    data = make_data(np.random.default_rng(3))
    data[0, 4, :, :, 0] *= 10
    contrast, patterns = read(data)
    assert len(contrast.filters) == 1 and not len(patterns.fields)
