"""Differences between conditions that are deep, and those that only leak in."""

import pytest

import mne_deepsrc as ds

THALAMUS = "Left-Thalamus-Proper"


@pytest.mark.slow
def test_a_group_differs_in_depth(operator, record):
    first = [record(n, thalamus=(2, 0.05), far=(10, 0.1)) for n in range(8)]
    second = [record(50 + n, thalamus=(6, 0.05), far=(14, 0.1)) for n in range(8)]
    contrast = ds.contrast_conditions(first, second, operator(), rng=0)
    assert contrast.deep_structures == [THALAMUS]
    name, start, end, _ = contrast.clusters[0]
    assert name == THALAMUS and 0.015 < start < 0.05 < end < 0.085
    assert contrast.difference[:, 0].mean(axis=0).min() == pytest.approx(-4e-9, rel=0.3)
    assert "larger in the second condition" in contrast.summary()
    assert contrast.to_data_frame()["deep"][0]


@pytest.mark.slow
def test_a_cortical_difference_is_not_deep(operator, record):
    first = [record(n, thalamus=(10, 0.1), near=(30, 0.05)) for n in range(8)]
    second = [record(50 + n, thalamus=(10, 0.1), near=(10, 0.05)) for n in range(8)]
    contrast = ds.contrast_conditions(first, second, [operator()] * 8, rng=0)
    assert contrast.deep_structures == []
    assert max(contrast.structure_probability.values()) < 0.2


@pytest.mark.parametrize("place, found", [("thalamus", [THALAMUS]), ("near", [])])
def test_one_persons_trials(operator, record, place, found):
    both = dict(thalamus=(20, 0.05), near=(10, 0.1))
    stronger = both | {place: (50, both[place][1])}
    first = record(0, n_epochs=60, **stronger)
    second = record(1, n_epochs=40, **both)
    contrast = ds.contrast_conditions(first, second, operator(), n_permutations=200, rng=0)
    assert contrast.deep_structures == found


def test_turning_the_filter_to_the_data_does_not_inflate_the_errors(operator, record):
    """The p-values of equal conditions are uniform: eight have a mean under 0.2 once in 1000."""
    least = []
    for seed in range(8):
        halves = [record(2 * seed + n, n_epochs=20 + 10 * n, thalamus=(20, 0.05)) for n in (0, 1)]
        contrast = ds.contrast_conditions(*halves, operator(), n_permutations=50, rng=0)
        least.append(min((p_value for *_, p_value in contrast.clusters), default=1))
    assert sum(least) / 8 > 0.2


def test_refusals(operator, record):
    first = [record(n) for n in range(6)]
    for a, b, message in [
        (first[0], first[1], "one average for each person"),
        (first, first[:5], "first has 6 people, and second 5"),
        (first[:3], first[3:], "Give at least 6"),
        (first, first, "same data"),
        (first, [evoked.copy().crop(0) for evoked in first], "differ in their times"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            ds.contrast_conditions(a, b, operator())
