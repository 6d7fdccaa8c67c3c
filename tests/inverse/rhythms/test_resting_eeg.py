"""Real resting EEG, where the answer is known from how the conditions were made."""

import mne
import numpy as np
import pytest

import mne_deepsrc as ds


@pytest.fixture(scope="module")
def resting(real_data):
    """One person's minute with open eyes, and their minute with closed eyes."""
    renamed = "colin27_1005" in mne.channels.get_builtin_montages()
    raws = []
    for name in ("S001R01", "S001R02"):
        raw = mne.io.read_raw_edf(real_data / f"recordings/rest_eeg/{name}.edf", preload=True)
        mne.datasets.eegbci.standardize(raw)
        raws.append(raw.set_montage("colin27_1005" if renamed else "standard_1005"))
    return raws


@pytest.fixture(scope="module")
def fwd(resting, hierarchy, bem):
    return ds.make_division_forward(resting[0].info, "fsaverage", hierarchy, bem)


def test_random_halves_seldom_have_a_source_and_never_a_deep_one(resting, fwd):
    rng = np.random.default_rng(0)
    n_with_source = 0
    for raw in resting:
        epochs = mne.make_fixed_length_epochs(raw, preload=True)
        for _ in range(8):
            halves = [epochs[rows] for rows in np.array_split(rng.permutation(len(epochs)), 2)]
            fit = ds.fit_oscillation(*halves, fwd, fmin=4, fmax=8)
            assert not fit.deep_structures
            n_with_source += len(fit.support) > 0
    assert n_with_source <= 3


def test_alpha_rises_in_the_posterior_cortex_when_the_eyes_close(resting, fwd):
    fit = ds.fit_oscillation(*resting[::-1], fwd, fmin=8, fmax=13)
    assert not fit.deep_structures
    assert fit.divisions.positions[fit.to_stc().data.argmax(), 1] < -0.06
