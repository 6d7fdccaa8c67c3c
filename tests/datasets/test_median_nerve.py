"""The median-nerve recording has the textbook's waves, at the textbook's places."""

import numpy as np
import pytest

import mne_deepsrc as ds


def test_units_times_and_sides():
    pytest.importorskip("spharapy")
    evoked = ds.datasets.read_median_nerve().apply_baseline((None, -0.005))
    assert evoked.info["highpass"] == 2 and evoked.nave == 6000
    early = evoked.copy().crop(0.008, 0.016)
    assert early.times[early.data.std(axis=0).argmax()] == pytest.approx(0.014, abs=0.001)
    p30 = evoked.data[:, evoked.time_as_index(0.03)[0]]
    assert 1e-6 < p30.max() < 5e-6
    # The P30 of the right hand is positive behind the left central sulcus, and negative in front.
    places = np.array([ch["loc"][:3] for ch in evoked.info["chs"]])
    assert places[p30.argmax(), 0] < -0.02
    assert places[p30.argmax(), 1] < places[p30.argmin(), 1]
