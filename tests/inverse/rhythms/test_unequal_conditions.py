"""Conditions that were cleaned, cut or transformed in ways that must not become a source."""

import tracemalloc

import mne
import numpy as np
import pytest
from mne.time_frequency import CrossSpectralDensity

import mne_deepsrc as ds
from mne_deepsrc.inverse.common._prepare import make_whitener
from mne_deepsrc.inverse.rhythms._cleaning import unshared_parts
from mne_deepsrc.inverse.rhythms._conditions import read_conditions
from mne_deepsrc.inverse.rhythms._spectra import Stretch, band_power, segment_length

THETA = dict(fmin=4, fmax=8)


def transformed(epochs, matrix):
    return mne.EpochsArray(matrix @ epochs.get_data(), epochs.info)


def test_a_component_removed_from_one_condition_is_no_source(scene):
    active, control = (scene.epochs(n, thalamus=100 * scene.theta(n)) for n in (1, 2))
    field = scene.fields["thalamus"]
    weights = np.linalg.solve(np.cov(np.hstack(control.get_data())), field)
    control = transformed(control, np.eye(48) - np.outer(field, weights) / (weights @ field))
    fit = ds.fit_oscillation(active, control, scene.fwd, **THETA)
    assert not len(fit.support) and "only one condition" in fit.summary()


def test_interpolated_and_flat_channels_leave_both_conditions(scene):
    matrix = np.eye(48)
    matrix[5] = np.isin(np.arange(48), [0, 10, 13, 18]) / 4
    matrix[20] = 0
    active = scene.epochs(1, left=15 * scene.theta(1))
    control = scene.epochs(2)
    fit = ds.fit_oscillation(active, transformed(control, matrix), scene.fwd, **THETA)
    assert "left out of both: MAG 005." in fit.summary() and "MAG 020 is flat" in fit.summary()
    control.info["bads"] = ["MAG 005", "MAG 020"]
    expected = ds.fit_oscillation(active, control, scene.fwd, **THETA)
    assert len(fit.support) and np.allclose(
        fit.to_stc().data / 1e-18, expected.to_stc().data / 1e-18
    )


def test_an_eeg_component_is_told_from_a_reference():
    info = mne.create_info([f"E{n:02}" for n in range(30)], 100.0, "eeg")
    rng = np.random.default_rng(0)
    mixing = 1e-6 * np.linalg.qr(rng.normal(size=(30, 30)))[0] * rng.uniform(1, 3, 30)
    whole, channels = mixing @ mixing.T, make_whitener(info, None)
    cleaned = mixing[:, 1:] @ mixing[:, 1:].T
    names, (proj,) = unshared_parts(info, channels, [], [cleaned, whole])
    cosine = proj["data"]["data"][0] @ mixing[:, 0] / np.linalg.norm(mixing[:, 0])
    assert not names and abs(cosine) == pytest.approx(1)
    for reference in (np.full(30, 1 / 30), np.r_[0.5, 0.5, np.zeros(28)]):
        moved = (np.eye(30) - reference) @ mixing
        assert unshared_parts(info, channels, [], [moved @ moved.T, whole]) == ([], [])


def test_overlapping_epochs_of_noise_hold_no_steady_state(scene):
    raw = mne.io.RawArray(scene.epochs(0, 1, 8000).get_data()[0], scene.info)
    apart, close = (mne.make_fixed_length_epochs(raw, 2, overlap=s, preload=True) for s in (0, 1.5))
    fit = ds.localize(close, freqs=20, fwd=scene.fwd)
    assert isinstance(fit, ds.SteadyStateFit) and not len(fit.support)
    assert fit.nave == 20 and "only the 20 of 77" in fit.summary()
    counts = [
        read_conditions(e, apart, scene.fwd, 4, 8).powers[0].n_independent for e in (apart, close)
    ]
    assert counts[1] == pytest.approx(counts[0])


def test_cross_spectra_of_any_spacing_give_the_power_of_the_band(scene):
    density = 1e-26 * (np.eye(48) + 0.1)[np.triu_indices(48)]
    band = 2 ** (79.5 / 16), 2 ** (90.5 / 16)  # each edge lies midway between two frequencies
    for frequencies in (np.arange(1, 64.1, 0.25), np.geomspace(1, 64, 97)):
        values = np.outer(density, np.ones(len(frequencies)))
        csd = CrossSpectralDensity(values, scene.info.ch_names, list(frequencies), 1)
        conditions = read_conditions(csd, csd, scene.fwd, *band)
        assert conditions.powers[0].covariance[0, 0] / 1.1e-26 == pytest.approx(
            np.ptp(band), rel=0.02
        )
        assert not conditions.notes
    assert "Sums cannot be told" in read_conditions(csd.sum(), csd.sum(), scene.fwd, 1, 64).notes[0]


def test_a_wide_band_has_the_power_of_its_waves_in_little_memory():
    times = np.arange(100_000) / 1000
    waves = 1e-6 * np.cos(2 * np.pi * np.outer([0.5, 31.3, 70], times))
    raw = mne.io.RawArray(waves, mne.create_info(list("abc"), 1000.0, "eeg"))
    stretch = Stretch("active", raw, slice(None))
    tracemalloc.start()
    length = segment_length([stretch], 0.1, 40)
    power = band_power(stretch, make_whitener(raw.info, None), (0.1, 40), length)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(power.covariance.diagonal() / 1e-12, [0.5, 0.5, 0], atol=0.005)
    assert peak < 50e6
