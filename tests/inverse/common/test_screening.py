"""Dead channels, wrong units and overlapping epochs, told from the values alone."""

import mne
import numpy as np
import pytest

from mne_deepsrc.inverse.common._overlap import disjoint_epochs, distinct_share
from mne_deepsrc.inverse.common._screening import screen_evoked
from mne_deepsrc.workflow._data import prepare_data


@pytest.fixture
def evoked():
    """Smooth potentials of five sources, against a distant reference."""
    montage = mne.channels.make_standard_montage("biosemi32")
    info = mne.create_info(montage.ch_names, 200.0, "eeg").set_montage(montage)
    rng = np.random.default_rng(0)
    places = np.array([ch["loc"][:3] for ch in info["chs"]]) / 0.1
    fields = np.c_[places, places[:, :1] * places[:, 1:2], np.ones(32)]
    data = fields @ rng.normal(size=(5, 100)) + rng.normal(0, 0.05, (32, 100))
    return mne.EvokedArray(1e-6 * data, info)


@pytest.mark.parametrize("values", [0, 3e-4, np.random.default_rng(1).normal(0, 1e-8, 100)])
def test_a_flat_or_dead_electrode_is_left_out_and_named(evoked, values):
    assert screen_evoked(evoked) == (evoked, [])
    evoked.data[evoked.ch_names.index("C3")] = values
    screened, notes = screen_evoked(evoked)
    assert screened.info["bads"] == ["C3"] and not evoked.info["bads"]
    assert notes == ["C3 is flat or dead, and was left out."]


def test_the_reference_electrode_is_kept(evoked):
    screened, notes = screen_evoked(evoked.set_eeg_reference(["C3"]))
    assert not screened.info["bads"] and "C3 is flat, and was taken for the reference" in notes[0]
    evoked.data[0] = 0
    assert screen_evoked(evoked)[0].info["bads"] == ["Fp1", "C3"]


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_live_sensor_on_a_null_line_is_kept(evoked, noise):
    rng = np.random.default_rng(0)
    field = np.r_[1e-4, rng.normal(size=31)]
    evoked.data = 1e-6 * (np.outer(field, np.hanning(100)) + noise * rng.normal(size=(32, 100)))
    assert not screen_evoked(evoked)[0].info["bads"]


def test_microvolts_are_refused_and_an_offset_is_not(evoked):
    evoked.data += 0.2
    assert not screen_evoked(evoked)[1]
    evoked.data *= 1e6
    with pytest.raises(ValueError, match="must be volts: multiply microvolts by 1e-6"):
        screen_evoked(evoked)


@pytest.mark.parametrize("decim", [1, 3])
def test_epochs_that_overlap_count_their_samples_once(evoked, decim):
    data = np.random.default_rng(0).normal(0, 1e-6, (32, 3300))
    raw = mne.io.RawArray(data, evoked.info).filter(None, 15)
    events = np.c_[100 * np.arange(30), np.zeros(30, int), np.ones(30, int)]
    epochs = mne.Epochs(raw, events, tmin=0, tmax=1.495, baseline=(0, 0.1), decim=decim)
    assert disjoint_epochs(epochs, 300 // decim).tolist() == list(range(0, 30, 3))
    assert distinct_share(epochs, 300 // decim) == pytest.approx(3200 / 9000, abs=0.01)
    assert distinct_share(epochs, 90 // decim) == 1
    data = prepare_data(epochs, 0.2)
    assert data.tmax == pytest.approx(0.7, abs=0.01) and "repeats itself" in data.assumptions[0]
    assert prepare_data(epochs[[0, 1, 3, 4, 6, 9, 10]]).tmax == epochs.times[-1]
    # An EpochsArray numbers its events 0, 1, 2, which are no times.
    apart = mne.EpochsArray(raw.get_data().reshape(32, 11, 300).swapaxes(0, 1), raw.info)
    assert distinct_share(apart, 300) == 1
