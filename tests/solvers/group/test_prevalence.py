"""The place of a group's source, on a line where everyone measures it with a Gaussian error."""

import numpy as np
import pytest

from mne_deepsrc.solvers.group._prevalence import People, find_sources

# One structure at 0, and loci of the cortex from 1 on, in standard deviations of one person.
PLACES = np.r_[0, np.arange(1, 40)]


def source_of(count, shared, rng):
    """Return the source that people give who all measure it near the structure."""
    seen = rng.normal(0, 0.1, (count, 1, 1))
    ratios = 20 * np.exp(-0.5 * (seen - PLACES) ** 2)
    ratios = np.dstack([ratios, ratios[..., 1:].mean(axis=2)]).astype(np.float32)
    people = People(ratios, np.ones((count, 1, 1), np.float32), np.full((count, 1), shared), 1)
    return find_sources(people, np.full(len(PLACES) - 1, 1 / (len(PLACES) - 1)))[0]


@pytest.mark.parametrize("count", [10, 100])
@pytest.mark.parametrize("shared", [0.2, 0.5])
def test_a_shared_error_gives_the_odds_of_the_gaussian_integral(count, shared):
    """The mean of the measurements has the variance ρ + (1 - ρ) / n."""
    place = source_of(count, shared, np.random.default_rng(count)).place
    prior_odds = np.exp(-3) / (0.75 / (len(PLACES) - 1))
    expected = 0.5 / (shared + (1 - shared) / count)
    assert np.log(place[0] / place[1] / prior_odds) == pytest.approx(expected, rel=0.15)


def test_a_shared_error_does_not_move_a_source_to_where_nobody_sees_one():
    place = source_of(100, 0.5, np.random.default_rng(0)).place
    assert place[10:-1].sum() < 0.01 * place[0]
