"""People with the tiny head, whose fields MNE computed."""

from functools import cache

import mne
import numpy as np
import pytest

import mne_deepsrc as ds

from .. import tiny_head as tiny

NAVE = 400
PLACES = dict(
    thalamus=(-12, -22, -18),
    # The lowest cortex, above the thalamus, and 2 mm from where the head model has it.
    near=(-28, -8, 2),
    far=(42, 0, 38),
)


@cache
def _field(place, n_channels):
    """Return the field of 1 nAm. The noise of the simulation is nothing beside that of 1 Am."""
    evoked = tiny.simulate(
        PLACES[place], peak=0, moment=1, n_channels=n_channels, direction=(0, 1, 0)
    )
    return 1e-9 * evoked.data[:, [np.abs(tiny.TIMES).argmin()]]


@pytest.fixture(scope="session")
def operator(tiny_subjects):
    @cache
    def make(n_channels=48):
        info, cov, _ = tiny.make_sensors(n_channels)
        fwd = tiny.make_forward(tiny_subjects, "a", n_channels)[1]
        return ds.make_hierarchical_operator(info, fwd, cov)

    return make


@pytest.fixture(scope="session")
def record():
    """Make an average, or so many epochs, from each place's current in nAm and latency in s."""
    sensors = cache(tiny.make_sensors)

    def make(seed, n_channels=48, n_epochs=None, gains=1, **sources):
        shape = (n_channels, len(tiny.TIMES))
        data = np.zeros(shape)
        for place, (current, peak) in sources.items():
            wave = current * np.exp(-(((tiny.TIMES - peak) / 0.015) ** 2))
            data += gains * _field(place, n_channels) * wave
        info = sensors(n_channels)[0]
        noise = np.random.default_rng(seed).normal(0, 1e-13, (n_epochs or 1, *shape))
        if n_epochs:
            return mne.EpochsArray(data + noise, info, tmin=tiny.TIMES[0])
        return mne.EvokedArray(data + noise[0] / np.sqrt(NAVE), info, tiny.TIMES[0], nave=NAVE)

    return make
