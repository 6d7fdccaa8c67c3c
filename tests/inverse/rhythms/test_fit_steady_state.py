"""Phase-locked responses, against sources whose amplitude and phase are known."""

import numpy as np
import pytest

import mne_deepsrc as ds

TIMES = np.arange(200) / 200


def wave(amplitude, frequency, degrees):
    return amplitude * np.cos(2 * np.pi * frequency * TIMES + np.radians(degrees))


def phase_error(found, true):
    """Return the difference in degrees, whichever way the source is taken to point."""
    return abs((found - true + 90) % 180 - 90)


@pytest.fixture(scope="module")
def epochs(scene):
    return scene.epochs(1, thalamus=wave(20, 40.3, 30), left=wave(8, 40.3, 100))


@pytest.mark.parametrize("averaged", [False, True])
def test_amplitude_and_phase(scene, epochs, averaged, tmp_path):
    inst = epochs.average() if averaged else epochs
    fit = ds.fit_steady_state(inst, scene.fwd, freqs=40.3, tmin=0.11)
    assert fit.deep_structures == ["Left-Thalamus-Proper"]
    deep = scene.row_at(fit, "thalamus")
    assert deep.amplitude_nAm == pytest.approx(20, rel=0.25)
    assert phase_error(deep.phase_deg, 30) < 10
    assert phase_error(scene.row_at(fit, "left").phase_deg, 100) < 10
    assert fit.get_power().data[fit.divisions.deep_points].sum() > 0
    fit.save(tmp_path / "fit.h5")
    assert ds.read_oscillation_fit(tmp_path / "fit.h5").summary() == fit.summary()
    assert "° at 40.3 Hz" in fit.summary()


def test_a_group_pools_its_responses(scene):
    people = [scene.epochs(seed, 10, thalamus=wave(20, 40, 90 * seed)) for seed in range(4)]
    fits = [ds.fit_steady_state(epochs, scene.fwd, freqs=40) for epochs in people]
    assert ds.pool_evidence(fits).deep_structures == ["Left-Thalamus-Proper"]


@pytest.mark.parametrize("count, least", [(3, 3), pytest.param(16, 15, marks=pytest.mark.slow)])
def test_three_sources_have_three_phases(scene, count, least):
    """Two maps hold three sources, so a phase is now and then shared out wrongly."""
    truth = dict(thalamus=(25, 10), left=(10, 70), right=(10, 130))
    currents = {name: wave(size, 40, phase) for name, (size, phase) in truth.items()}
    errors = []
    for seed in range(count):
        fit = ds.fit_steady_state(scene.epochs(seed, **currents), scene.fwd, freqs=40)
        errors.append([phase_error(scene.row_at(fit, n).phase_deg, truth[n][1]) for n in truth])
    assert (np.max(errors, axis=1) < 15).sum() >= least


def test_each_source_has_its_own_frequency(scene):
    epochs = scene.epochs(3, left=wave(8, 30, 0), right=wave(8, 60, 45))
    fit = ds.fit_steady_state(epochs, scene.fwd, freqs=[30, 60])
    assert not fit.deep_structures
    assert [scene.row_at(fit, name).frequency_hz for name in ("left", "right")] == [30, 60]
    assert phase_error(np.angle(fit.get_amplitudes(by="structure")["rh"][1], deg=True), 45) < 10


@pytest.mark.parametrize("averaged", [False, True])
def test_another_frequency_has_no_source(scene, epochs, averaged):
    fit = ds.fit_steady_state(epochs.average() if averaged else epochs, scene.fwd, freqs=70)
    assert not len(fit.support) and "No source" in fit.summary()


@pytest.mark.parametrize(
    "freqs, message",
    [(1, "cycles"), (4, "neighbouring"), (120, "Stay below"), ([40, 40.2], "apart"), ([], "empty")],
)
def test_refusals_name_the_remedy(scene, epochs, freqs, message):
    with pytest.raises(ValueError, match=message):
        ds.fit_steady_state(epochs, scene.fwd, freqs=freqs)
