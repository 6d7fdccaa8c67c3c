"""The averages, epochs and raw data of other programs, and the names of their conditions."""

import datetime

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from mne_deepsrc.io._conditions import condition_names, find_average
from mne_deepsrc.io._recordings import read_recording
from mne_deepsrc.workflow._events import cut_epochs

NAMES = ["Fz", "Cz", "Pz", "VEOG"]
TIMES = np.arange(-10, 40) / 100
MICROVOLTS = np.random.default_rng(0).normal(0, 10, (6, 4, 50))


def cell(items):
    array = np.empty(len(items), object)
    array[:] = list(items)
    return array


def test_eeglab_epochs(tmp_path):
    fields = [("type", "O"), ("latency", "O"), ("epoch", "O")]
    events = np.array([("tone", 11.0 + 50 * n, n + 1.0) for n in range(6)], fields)
    fields = [("event", "O"), ("eventtype", "O"), ("eventlatency", "O")]
    content = dict(data=MICROVOLTS.transpose(1, 2, 0), nbchan=4.0, trials=6.0, pnts=50.0)
    content |= dict(srate=100.0, xmin=-0.1, xmax=0.39, event=events)
    content["epoch"] = np.array([(n + 1.0, "tone", 0.0) for n in range(6)], fields)
    content["chanlocs"] = np.array([(name,) for name in NAMES], [("labels", "O")])
    savemat(tmp_path / "a.set", dict(EEG=content), appendmat=False)
    epochs = read_recording(tmp_path / "a.set", "data")
    assert_allclose(epochs["tone"].get_data("eeg"), 1e-6 * MICROVOLTS[:, :3], rtol=1e-6)
    assert_allclose(epochs.times, TIMES, atol=1e-9)


def test_fieldtrip_epochs_and_averages(tmp_path):
    pytest.importorskip("pymatreader")
    trials = dict(label=cell(NAMES), fsample=100.0, trial=cell(MICROVOLTS), time=cell([TIMES] * 6))
    savemat(tmp_path / "a.mat", dict(clean=trials | dict(trialinfo=np.array([[1, 2] * 3]).T)))
    savemat(tmp_path / "plain.mat", dict(data=trials))
    mean = dict(label=cell(NAMES), time=TIMES, avg=MICROVOLTS.mean(axis=0), dof=np.full((4, 50), 6))
    savemat(tmp_path / "b.mat", dict(tone=mean, note="by hand"))
    with pytest.warns(RuntimeWarning, match="taken to be in microvolts"):
        epochs, plain, (evoked,) = (
            read_recording(tmp_path / f"{name}.mat", "data") for name in ("a", "plain", "b")
        )
    assert_allclose(epochs["2"].get_data("eeg"), 1e-6 * MICROVOLTS[1::2, :3])
    assert_allclose(evoked.get_data("eeg"), plain.average().data)
    assert (evoked.comment, evoked.nave) == ("tone", 6)
    assert_allclose([evoked.times, epochs.times], [TIMES] * 2, atol=1e-9)
    savemat(tmp_path / "c.mat", dict(table=np.eye(3)))
    with pytest.raises(ValueError, match="holds 0 FieldTrip structures"):
        read_recording(tmp_path / "c.mat", "data")


@pytest.mark.parametrize("averaged", [True, False])
def test_egi_averages_and_segments(averaged, tmp_path):
    mffpy = pytest.importorskip("mffpy")
    from mffpy.bin_writer import BinWriter

    data = np.random.default_rng(0).normal(0, 10, (2, 33, 50)).astype(np.float32)
    writer, samples = mffpy.Writer(str(tmp_path / "a.mff")), BinWriter(100)
    writer.addxml("fileInfo", recordTime=datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    categories = {}
    for number, name in enumerate(("tone", "flash")):
        samples.add_block(data[number], offset_us=0)
        start = 500_000 * number
        segment = dict(status="unedited", beginTime=start, endTime=start + 500_000)
        segment |= dict(evtBegin=start + 100_000, evtEnd=start + 100_000)
        count = dict(name="Average", keys={"#seg": dict(type="long", data=7)})
        categories[name] = [segment | (count if averaged else {})]
    writer.addbin(samples)
    writer.addxml("categories", categories=categories)
    writer.write()
    content = read_recording(tmp_path / "a.mff", "data")
    evoked = content[1] if averaged else content["flash"].average()
    assert (evoked.comment, evoked.nave) == ("flash", 7 if averaged else 1)
    assert_allclose(evoked.get_data("eeg"), 1e-6 * data[1], rtol=1e-5)
    assert_allclose(evoked.times, TIMES, atol=1e-9)


def test_raw_data_are_cut_at_annotations_and_at_triggers():
    data = np.r_[np.arange(1000.0)[None], np.zeros((1, 1000))]
    data[1, [300, 600]] = 7
    raw = mne.io.RawArray(data, mne.create_info(["Cz", "STI"], 100.0, ["eeg", "stim"]), 500)
    notes = ["tone/low", "tone/high", "flash", "tone/low", "BAD_move"]
    raw.set_annotations(mne.Annotations([1, 2, 4, 8, 8.05], 0.01, notes))
    for condition, samples in (("tone", [100, 200]), ("7", [300, 600])):
        epochs = cut_epochs(raw, [condition], (-0.1, 0.1))
        assert epochs.get_data("eeg")[:, 0, 10].tolist() == samples
    with pytest.raises(ValueError, match=r"name the events.*'7' \(2\), 'flash' \(1\)"):
        cut_epochs(raw, None, (-0.1, 0.1))


def comments(counts):
    """Return the comments that MNE gives to two conditions and to their difference."""
    codes = np.repeat([1, 2, 3, 4], counts)
    events = np.c_[np.arange(len(codes)), 0 * codes, codes]
    kinds = {"go/a": 1, "go/b": 2, "stop/a": 3, "stop/b (late)": 4}
    info = mne.create_info(1, 1.0, "eeg")
    epochs = mne.EpochsArray(np.ones((len(codes), 1, 2)), info, events, event_id=kinds)
    go, stop = epochs["go"].average(), epochs["stop"].average()
    mixed = [mne.combine_evoked([go, stop], weights) for weights in ([1, -1], "nave")]
    return [evoked.comment for evoked in (go, stop, *mixed)]


def test_conditions_are_named_alike_whatever_the_share_of_trials():
    first, second = comments([1, 2, 3, 4]), comments([5, 2, 1, 1])
    assert not set(first) & set(second)
    assert (
        condition_names(first)
        == condition_names(second)
        == ["go", "stop", "go - stop", "go + stop"]
    )
    assert [find_average(first, name) for name in ("stop", first[2], "no")] == [[1], [2], []]
    alike = ["0.5 × t/1 + 0.5 × t/2", "0.1 × t/4 + 0.9 × t/3", "left + right", None]
    assert condition_names(alike) == ["t/1 + t/2", "t/3 + t/4", "left + right", "average"]
