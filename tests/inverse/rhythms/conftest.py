"""A tiny head with a brain-like background, and fields from MNE's own forward solver."""

import mne
import numpy as np
import pytest
from mne.transforms import apply_trans

from ... import tiny_head

# In the MRI frame, in mm. The cortical sources lie on the surface, along its normal.
PLACES = dict(thalamus=(-12, -22, -18), left=(-28, 10, 43.3), right=(28, -14, 42.6))


class Scene:
    """Makes recordings of the sources in PLACES."""

    def __init__(self, fwd):
        self.fwd = fwd
        self.info, _, sphere = tiny_head.make_sensors()
        rng = np.random.default_rng(0)
        ongoing = rng.normal(size=(60, 3)) * (1, 1, 0.3) + (0, 0, 0.8)
        points = np.r_[
            list(PLACES.values()), 45 * ongoing / np.linalg.norm(ongoing, axis=1)[:, None]
        ]
        directions = np.cross(points, np.r_[[(0, 0, 1)] * 3, rng.normal(size=(60, 3))])
        centres = list(tiny_head.HEMISPHERES.values())
        directions[1:3] = (points[1:3] - centres) / tiny_head.RADII**2
        directions /= np.linalg.norm(directions, axis=1)[:, None]
        places = apply_trans(np.linalg.inv(tiny_head.TRANS["trans"]), points / 1000)
        ones = np.ones(len(points))
        dipoles = mne.Dipole(np.arange(len(points)), places, ones, directions, ones)
        gain = mne.make_forward_dipole(dipoles, sphere, self.info)[0]["sol"]["data"].astype(float)
        self.fields = dict(zip(PLACES, gain.T))
        self.ongoing = gain[:, 3:]

    def epochs(self, seed, n_epochs=30, n_times=200, **currents):
        """Return epochs of noise and of each source's current, in nAm."""
        rng = np.random.default_rng(seed)
        data = 1e-13 * rng.normal(size=(n_epochs, self.info["nchan"], n_times))
        data += 4e-9 * self.ongoing @ rng.normal(size=(n_epochs, 60, n_times))
        for name, current in currents.items():
            data += 1e-9 * self.fields[name][:, None] * current[..., None, :]
        return mne.EpochsArray(data, self.info)

    @staticmethod
    def theta(seed, lag=0.0, n_epochs=30):
        """Return a 6 Hz sinusoid with another phase in each epoch."""
        phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, (n_epochs, 1))
        return np.cos(2 * np.pi * 6 * np.arange(200) / 200 + phases - lag)

    @staticmethod
    def row_at(fit, name):
        """Return the row of the fit's table that is nearest to a source, if it is within 12 mm."""
        table = fit.to_data_frame()
        errors = np.linalg.norm(table[["x_mm", "y_mm", "z_mm"]] - np.array(PLACES[name]), axis=1)
        assert errors.min() < 12, fit.summary()
        return table.iloc[errors.argmin()]


@pytest.fixture(scope="session")
def scene(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rhythms")
    tiny_head.make_subject(folder, "tiny")
    return Scene(tiny_head.make_forward(folder, "tiny")[1])
