"""Baselines and covariances, against the noise that was put in."""

import mne
import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d

from mne_deepsrc.inverse.common._prepare import make_whitener
from mne_deepsrc.workflow._data import prepare_data

TIMES = np.arange(-100, 100) / 1000


def trials(info, cov, count, smooth=1, seed=0):
    """Return noise of this covariance, in which ``smooth`` samples in a row are alike."""
    white = np.random.default_rng(seed).standard_normal((count, info["nchan"], len(TIMES)))
    white = uniform_filter1d(white, smooth, mode="wrap") * np.sqrt(smooth)
    return np.linalg.cholesky(cov) @ white


@pytest.fixture(scope="module")
def sensors(info, noise_cov):
    picks = [*range(0, 306, 5), *range(306, 366, 2)]
    some = mne.pick_info(info, picks)
    with some._unlock():
        some["projs"] = []
    return some, noise_cov.data[np.ix_(picks, picks)]


def whitened_variances(data, cov):
    """Return the spectrum of the true noise after whitening with the estimate."""
    whitener = make_whitener(data.evoked.info, data.noise_cov)
    rows = whitener.rows(data.evoked.ch_names)
    return np.linalg.eigvalsh(whitener.matrix @ cov[np.ix_(rows, rows)] @ whitener.matrix.T)


def test_many_trials_give_the_true_covariance_whatever_the_response(sensors):
    info, cov = sensors
    data = trials(info, cov, 100) + 50 * np.sqrt(np.diag(cov))[:, None] * np.sin(60 * TIMES)
    spectrum = whitened_variances(prepare_data(mne.EpochsArray(data, info, tmin=-0.1)), cov)
    assert len(spectrum) == info["nchan"] - 1 and 0.75 < spectrum.min() < spectrum.max() < 1.3


def test_few_independent_samples_are_not_overfitted(sensors):
    info, cov = sensors
    epochs = mne.EpochsArray(trials(info, cov, 20, smooth=25), info, tmin=-0.1)
    data = prepare_data(epochs, baseline=None)
    plain = np.cov(np.hstack(epochs.get_data(tmax=0)))
    sample = mne.Covariance(plain, info.ch_names, [], [], 1999)
    theirs = whitened_variances(prepare_data(epochs, noise_cov=sample), cov)
    assert whitened_variances(data, cov).mean() == pytest.approx(1, abs=0.2) and theirs.mean() > 1.5


@pytest.mark.parametrize("count", [6, 60])
def test_what_ica_or_a_maxwell_filter_removed_stays_removed(sensors, count):
    info, cov = sensors
    data, meg = trials(info, cov, count), mne.pick_types(info, meg=True)
    size = np.sqrt(np.diag(cov))[meg, None]
    span = np.linalg.qr(np.random.default_rng(1).normal(size=(len(meg), 40)))[0]
    data[:, meg] = size * (span @ span.T @ (data[:, meg] / size))
    epochs = mne.EpochsArray(data.astype(np.float32), info, tmin=-0.1).crop(-0.005)
    assert make_whitener(info, prepare_data(epochs).noise_cov).rank == 40 + 29


def test_epochs_on_disk_give_what_loaded_ones_do(sensors, tmp_path):
    mne.EpochsArray(trials(*sensors, 10), sensors[0], tmin=-0.1).save(tmp_path / "a-epo.fif")
    lazy, loaded = (mne.read_epochs(tmp_path / "a-epo.fif", preload=p) for p in (False, True))
    before = loaded.get_data()
    np.testing.assert_allclose(*(prepare_data(e).noise_cov.data for e in (lazy, loaded)), 1e-6)
    assert not lazy.preload and loaded.baseline is None
    np.testing.assert_array_equal(loaded.get_data(), before)


def test_an_average_gives_a_diagonal_and_without_a_baseline_an_ad_hoc_one(sensors):
    info, cov = sensors
    evoked = mne.EvokedArray(trials(info, cov, 1)[0] / 10, info, -0.1, nave=100).pick("meg")
    found = prepare_data(evoked).noise_cov
    true = np.diag(cov)[[info.ch_names.index(name) for name in found.ch_names]]
    # The variance of 100 samples has a relative error of 0.14.
    assert found["diag"] and np.sqrt(np.mean(np.log(found.data / true) ** 2)) < 0.17
    cropped = prepare_data(evoked.copy().crop(0.01))
    assert cropped.tmin == pytest.approx(0.01) and "ad hoc" in cropped.assumptions[-1]
    np.testing.assert_array_equal(cropped.evoked.data, evoked.data[:, 110:])


@pytest.mark.parametrize("kind", ["average", "corrected", "filtered", "epochs"])
def test_a_stimulus_artifact_spoils_neither_mean_nor_noise(sensors, kind):
    info, cov = sensors
    rng, size = np.random.default_rng(2), np.sqrt(np.diag(cov))[:, None]
    pulse = 40 * size * rng.normal(size=size.shape) * (np.abs(TIMES) < 0.0035)
    noise, results = trials(info, cov, 30), []
    for data in (noise, noise + pulse * rng.uniform(0.5, 1.5, (30, 1, 1))):
        inst = mne.EpochsArray(data, info, tmin=-0.1)
        inst = inst if kind == "epochs" else inst.average()
        if kind == "corrected":
            inst.apply_baseline((None, 0))
        if kind == "filtered":
            inst.filter(None, 200)
        results.append(prepare_data(inst, 0.03))
    clean, spoilt = results
    assert np.abs((spoilt.evoked.data - clean.evoked.data)[:, 150:] / size).max() < 0.06
    variances = [r.noise_cov.copy().as_diag().data for r in results]
    assert np.mean(variances[1] / variances[0]) == pytest.approx(1, abs=0.1)


def test_the_users_baseline_stands(sensors):
    evoked = mne.EvokedArray(trials(*sensors, 1)[0], sensors[0], -0.1).apply_baseline((-0.1, -0.08))
    np.testing.assert_array_equal(prepare_data(evoked).evoked.data, evoked.data)
    late = prepare_data(evoked, baseline=(0.05, None)).evoked.data[:, 150:]
    np.testing.assert_allclose(late.mean(axis=1), 0, atol=1e-18)
