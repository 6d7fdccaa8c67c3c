"""Recordings on the tiny head, whose fields come from MNE's own forward solver."""

import numpy as np
import pytest

import mne_deepsrc as ds

from ..inverse.rhythms.conftest import scene  # noqa: F401


@pytest.fixture(scope="session")
def record(scene):  # noqa: F811
    """Return epochs and their fit, given each source's peak current in nAm."""
    times = np.arange(80) / 200 - 0.15
    peaks = dict(thalamus=0.05, left=0.12, right=0.18)

    def make(seed, **currents):
        waves = {n: c * np.exp(-(((times - peaks[n]) / 0.02) ** 2)) for n, c in currents.items()}
        epochs = scene.epochs(seed, 40, len(times), **waves).shift_time(times[0])
        return epochs, ds.localize(epochs, fwd=scene.fwd)

    return make


@pytest.fixture(scope="session")
def deep(record):
    return record(0, thalamus=80, left=20)


@pytest.fixture(scope="session")
def check(deep):
    epochs, fit = deep
    return ds.validate_fit(fit, epochs, n_draws=19, structures="thalamus")
