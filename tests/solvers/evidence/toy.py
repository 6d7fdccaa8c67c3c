"""Random candidates in 60 directions, for testing the search without a head."""

import numpy as np

from mne_deepsrc.solvers.evidence._candidates import Candidates, Kind
from mne_deepsrc.solvers.evidence._settings import Settings

RANK = 60
SETTINGS = Settings()
SPECTRUM = 1 / np.arange(1, RANK + 1) / (1 / np.arange(1, RANK + 1)).sum()
KINDS = np.repeat([Kind.PATCH, Kind.DEEP, Kind.ARTIFACT], [20, 6, 1])
DEEP, ARTIFACT = 22, 26


def unit(vector):
    return vector / np.linalg.norm(vector)


def random_candidates(rng):
    """Four own modes each, no surroundings, and one structure for each deep candidate."""
    modes = np.zeros((len(KINDS), 8, RANK), np.float32)
    modes[:, :4] = rng.normal(size=(len(KINDS), 4, RANK)) * np.sqrt(SPECTRUM)
    modes /= np.linalg.norm(modes, axis=(1, 2), keepdims=True)
    rows = np.arange(len(KINDS))
    return Candidates(
        modes=modes,
        kind=KINDS,
        family=KINDS,
        structure=np.where(KINDS == Kind.DEEP, rows.astype(str), ""),
        log_prior=np.full(len(KINDS), -5.0),
        near=rows[:, None],
        depth=np.ones(len(KINDS)),
        spectrum=SPECTRUM,
        n_watched=RANK,
        head_operators=np.empty((0, RANK, RANK)),
        settings=SETTINGS,
    )


def field_of(rng, candidates, source):
    return unit(rng.normal(size=8) @ candidates.modes[source])


def bumps(n_times, centres, width):
    return np.exp(-0.5 * ((np.arange(n_times) - np.reshape(centres, (-1, 1))) / width) ** 2)
