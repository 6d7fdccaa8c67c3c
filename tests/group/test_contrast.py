"""Differences between conditions that are deep, and those that only leak in."""

import mne
import numpy as np
import pandas as pd
import pytest

import mne_deepsrc as ds

from .. import tiny_head as tiny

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


@pytest.mark.parametrize("place, found", [("thalamus", [THALAMUS]), ("near", [])])
def test_independent_groups_of_unequal_size_in_two_helmets(operator, record, place, found):
    both = dict(thalamus=(10, 0.05), near=(10, 0.1))
    sizes = [48, 40] * 6
    people = [
        record(n, size, **both | ({place: (20, both[place][1])} if n < 5 else {}))
        for n, size in enumerate(sizes)
    ]
    heads = [operator(size) for size in sizes]
    options = dict(paired=False, n_permutations=200, rng=0)
    contrast = ds.contrast_conditions(people[:5], people[5:], heads, **options)
    assert contrast.deep_structures == found
    if found:
        assert contrast.difference[0, 0].max() == pytest.approx(10e-9, rel=0.3)


def test_a_deep_difference_vouches_for_its_own_time_alone(operator, record):
    first = record(0, n_epochs=60, thalamus=(60, 0.03), near=(150, 0.11))
    second = record(1, n_epochs=60, thalamus=(10, 0.03), near=(10, 0.11))
    table = ds.contrast_conditions(
        first, second, operator(), n_permutations=100, rng=0
    ).to_data_frame()
    assert table["deep"].any() and (table.query("deep")["offset_s"] < 0.08).all()


@pytest.mark.parametrize("place, found", [("thalamus", [THALAMUS]), ("near", [])])
def test_regression_over_trials_and_people(operator, record, place, found, tmp_path):
    both = dict(thalamus=(30, 0.05), near=(30, 0.1))
    values = np.linspace(-1, 1, 100)
    epochs = record(0, n_epochs=100, **both)
    wave = record(0, **{place: (1e6, both[place][1])}).data / 1e6
    epochs = mne.EpochsArray(
        epochs.get_data() + 25 * values[:, None, None] * wave,
        epochs.info,
        tmin=epochs.tmin,
        metadata=pd.DataFrame(dict(speed=np.r_[np.nan, 10 * values[1:]])),
    )
    with pytest.warns(RuntimeWarning, match="1 of the trials have no value"):
        trials = ds.regress_sources(epochs, "speed", operator(), n_permutations=100, rng=0)
    people = [record(n, **both | {place: (10 + 2.5 * n, both[place][1])}) for n in range(8)]
    ages = ds.regress_sources(people, range(8), operator(), n_permutations=100, rng=0)
    assert trials.deep_structures == ages.deep_structures == found
    if found:
        assert "for each unit of speed" in trials.summary()
        for result in (trials, ages):
            assert result.difference[0, 0].max() == pytest.approx(2.5e-9, rel=0.35)
        trials.save(tmp_path / "a.h5")
        assert ds.read(tmp_path / "a.h5").summary() == trials.summary()
    with pytest.raises(ValueError, match="no column 'sped'.*speed"):
        ds.regress_sources(epochs, "sped", operator())


def test_the_noise_may_be_left_out_and_permutations_have_a_limit(tiny_subjects, record):
    fwd = tiny.make_forward(tiny_subjects, "a")[1]
    first, second = (record(n, n_epochs=50, thalamus=(c, 0.05)) for n, c in enumerate((60, 10)))
    contrast = ds.contrast_conditions(first, second, fwd, n_permutations=100, rng=0)
    assert contrast.deep_structures == [THALAMUS]
    with pytest.raises(ValueError, match="n_permutations must be"):
        ds.contrast_conditions(first, second, fwd, n_permutations=10**9)
