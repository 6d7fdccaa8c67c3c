"""Changes of band power, against sources whose place and current are known."""

import tracemalloc

import mne
import numpy as np
import pytest

import mne_deepsrc as ds
from mne_deepsrc.inverse.rhythms._conditions import read_conditions

THETA = dict(fmin=4, fmax=8)
THALAMUS = ["Left-Thalamus-Proper"]


@pytest.fixture(scope="module")
def pair(scene):
    """The thalamus and the left cortex gain power, and the right cortex loses it."""
    active = scene.epochs(1, thalamus=40 * scene.theta(1), left=15 * scene.theta(2))
    return active, scene.epochs(2, right=15 * scene.theta(3))


@pytest.fixture(scope="module")
def fit(scene, pair):
    return ds.fit_oscillation(*pair, scene.fwd, **THETA)


def as_raw(epochs):
    return mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info)


def test_rises_and_falls_are_found_with_their_power(scene, fit):
    assert fit.deep_structures == THALAMUS
    assert fit.structure_probability[THALAMUS[0]] > 0.9
    assert scene.row_at(fit, "thalamus").power_change_nAm2 == pytest.approx(40**2 / 2, rel=0.35)
    assert scene.row_at(fit, "left").power_change_nAm2 > 0
    assert scene.row_at(fit, "right").power_change_nAm2 < 0
    amplitudes = fit.get_time_courses(by="structure")
    assert amplitudes["rh"] < 0 < amplitudes["lh"]
    lines = fit.summary().splitlines()
    assert "4 to 8 Hz" in lines[0]
    assert any("Right" in line and "power falls" in line for line in lines)
    assert any("thalamus" in line and "power rises" in line for line in lines)


def test_the_estimate_is_signed_power(scene, fit):
    change, active, control = (fit.to_stc(condition=c) for c in ("change", "active", "control"))
    assert change.data.shape == (scene.fwd["nsource"], 1)
    np.testing.assert_allclose(change.data, active.data - control.data, atol=1e-28)
    assert fit.divisions.positions[change.data.argmin(), 0] > 0.015
    currents = fit.to_stc(pick_ori="vector").data[fit.divisions.deep_points]
    assert (currents**2).sum() / 2 == pytest.approx(
        change.data[fit.divisions.deep_points].sum(), rel=1e-6, abs=0
    )


def test_swapping_the_conditions_turns_the_sign(scene, pair, fit):
    swapped = ds.fit_oscillation(*pair[::-1], scene.fwd, **THETA)
    np.testing.assert_allclose(swapped.to_stc().data, -fit.to_stc().data, rtol=0.02, atol=1e-20)


def test_single_trials_follow_the_source(scene, pair, fit):
    filtered = pair[0].copy().filter(4, 8, method="iir")
    course = fit.get_time_courses(filtered, by="structure")[THALAMUS[0]]
    assert abs(np.corrcoef(course.ravel(), scene.theta(1).ravel())[0, 1]) > 0.8
    filters = ds.compute_cross_talk(fit, scene.fwd, info=scene.info)
    np.testing.assert_allclose(filters.apply(filtered).get_data()[:, 0], course, atol=1e-14)
    assert 0 < filters.cross_talk[THALAMUS[0]][0] < 1


@pytest.mark.parametrize("lag", [0, np.pi / 2, np.pi])
def test_coherent_sources_do_not_cancel(scene, lag):
    active = scene.epochs(3, left=15 * scene.theta(4), right=15 * scene.theta(4, lag))
    fit = ds.fit_oscillation(active, scene.epochs(4), scene.fwd, **THETA)
    assert not fit.deep_structures
    for name in ("left", "right"):
        # MEG sees about half of these currents, and the rest follows from a patch's normals.
        assert 0.7 * 15 < scene.row_at(fit, name).peak_nAm < 2 * 15


@pytest.mark.parametrize("n_control, gain", [(30, 1), (5, 1), (30, 3)])
def test_a_short_or_louder_control_gives_no_source(scene, n_control, gain):
    control = scene.epochs(6, n_control).apply_function(lambda x: gain * x, channel_wise=False)
    fit = ds.fit_oscillation(scene.epochs(5), control, scene.fwd, **THETA)
    assert fit.n_components == 0 and not fit.to_stc().data.any()
    assert fit.background_ratio == pytest.approx(gain**-2, rel=0.3)
    assert "No source" in fit.summary() and not len(fit.to_data_frame())


def test_a_burst_in_one_epoch_is_no_change_of_power(scene):
    burst = 150 * scene.theta(5) * (np.arange(30) == 7)[:, None]
    control = scene.epochs(6)
    alone = ds.fit_oscillation(scene.epochs(5, thalamus=burst), control, scene.fwd, **THETA)
    assert alone.n_components == 0 and "No source" in alone.summary()
    active = scene.epochs(5, thalamus=burst, left=15 * scene.theta(6))
    beside = ds.fit_oscillation(active, control, scene.fwd, **THETA)
    assert not beside.deep_structures
    assert scene.row_at(beside, "left").power_change_nAm2 > 0


def test_a_rhythm_that_comes_and_goes_is_found(scene):
    bouts = 70 * scene.theta(5, n_epochs=60) * (np.random.default_rng(0).random((60, 1)) < 0.4)
    active = scene.epochs(5, 60, thalamus=bouts)
    fit = ds.fit_oscillation(active, scene.epochs(6), scene.fwd, **THETA)
    assert fit.deep_structures == THALAMUS


@pytest.mark.parametrize("kind", ["raw", "covariance", "csd"])
def test_every_kind_of_input_gives_the_same_source(scene, pair, fit, kind):
    if kind == "raw":
        given = pair[0], as_raw(pair[1])
    elif kind == "covariance":
        filtered = (epochs.copy().filter(4, 8, method="iir") for epochs in pair)
        given = [mne.compute_covariance(epochs, verbose="error") for epochs in filtered]
    else:
        given = [mne.time_frequency.csd_fourier(epochs, 2, 12, verbose="error") for epochs in pair]
    other = ds.fit_oscillation(*given, scene.fwd, **THETA)
    assert other.deep_structures == THALAMUS
    assert 80 < other.n_independent < 450  # 30 s of a band 4 Hz wide has 240
    expected = scene.row_at(fit, "thalamus").peak_nAm
    assert scene.row_at(other, "thalamus").peak_nAm == pytest.approx(expected, rel=0.25)


def test_channel_order_bad_channels_and_projectors(scene, pair):
    active, control = (epochs.copy() for epochs in pair)
    active.add_proj(mne.compute_proj_epochs(scene.epochs(9), n_mag=1)).apply_proj()
    control.reorder_channels(control.ch_names[::-1]).drop_channels("MAG 001")
    control.info["bads"] = ["MAG 005"]
    control.apply_function(lambda x: np.nan * x, picks=["MAG 005"])
    before = active.get_data()
    assert ds.fit_oscillation(active, control, scene.fwd, **THETA).deep_structures == THALAMUS
    assert not active.info["bads"] and np.array_equal(active.get_data(), before)


def test_band_power_is_that_of_a_sinusoid_outside_bad_stretches(scene):
    times = np.arange(4000) / 200
    data = np.outer(np.ones(48), 1e-12 * np.cos(2 * np.pi * 6.1 * times) + 1e-10 * times)
    data[:, 1000:1200] = np.nan
    raw = mne.io.RawArray(data, scene.info, first_samp=500)
    raw.set_annotations(mne.Annotations([5], [1], ["BAD_gap"]))
    power = read_conditions(raw, raw, scene.fwd, 4, 8).powers[0]
    np.testing.assert_allclose(power.covariance, 1e-24 / 2, rtol=0.02)


def test_memory_does_not_grow_with_the_recording(scene):
    peaks = []
    for seconds in (20, 200):
        raw = as_raw(scene.epochs(0, seconds))
        tracemalloc.start()
        read_conditions(raw, raw, scene.fwd, 4, 8)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_the_file_holds_the_whole_fit(fit, tmp_path):
    fit.save(tmp_path / "theta.h5")
    for read in (ds.read_oscillation_fit, ds.read_hierarchical_fit):
        again = read(tmp_path / "theta.h5")
        assert again.summary() == fit.summary() and "OscillationFit" in repr(again)
        assert isinstance(again, ds.HierarchicalFit)
        np.testing.assert_array_equal(again.to_stc().data, fit.to_stc().data)


def test_refusals_name_the_remedy(scene, pair):
    active, control = pair
    slow = active.copy().filter(None, 6, method="iir")
    diagonal = mne.make_ad_hoc_cov(scene.info)
    csd = mne.time_frequency.csd_fourier(active[:2], 10, 12, verbose="error")
    for first, second, band, message in [
        (active, None, THETA, "control is missing.*Pass a baseline"),
        (active.average(), control, THETA, "fit_steady_state"),
        (active, control, {}, "fmin and fmax"),
        (active, control, dict(fmin=8, fmax=4), "fmax must be at least 8"),
        (active, control, dict(fmin=90, fmax=120), "Stay below 100 Hz"),
        (slow, control, THETA, "active was filtered to 0 to 6 Hz"),
        (active, control.copy().crop(0, 0.2), THETA, "cycles.*0.5 s or longer"),
        (active, control[:1], THETA, "control has about.*more or longer epochs"),
        (active, control.copy().resample(100), THETA, "Resample"),
        (active, diagonal, THETA, "Only one"),
        (diagonal, diagonal, {}, "diagonal.*empirical"),
        (csd, csd, THETA, "covers 10 to 12 Hz"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            ds.fit_oscillation(first, second, scene.fwd, **band)
