"""Simulated groups: people who share their sources, and each have their own head error."""

from dataclasses import replace
from functools import cache

import numpy as np
from _harness import SUBJECT, real_bem, real_setup
from deep_common import STRUCTURES, _bordering_cortex, _sampled_info, cached, forward

import mne_deepsrc as ds

N_PEOPLE = 20
N_PATCHES = 16  # of which the last six border a deep structure
SKULLS = (0.004, 0.009, 0.012)  # S/m; the solvers assume 0.006
TIMES = np.arange(50) / 250
NAVE = 200


@cache
def head(person):
    """Return a source in each structure, at this person's own place, then the shared patches."""
    info, _, trans, subjects_dir = real_setup()

    def compute():
        sources = []
        for name in STRUCTURES:
            shape = dict(area=50) if "Hippocampus" in name else dict(volume=200, ori="random")
            sources.append(ds.DeepSource([0], structure=name, pos="random", **shape))
        shared = np.random.default_rng(0)
        divisions = ds.get_divisions(forward())
        anywhere = divisions.centroid[divisions.select("cortex")]
        for patch in range(N_PATCHES):
            pos = shared.choice(anywhere if patch < N_PATCHES - 6 else _bordering_cortex())
            sources.append(ds.CorticalSource([0], pos=pos, area=shared.uniform(100, 400)))
        options = dict(subject=SUBJECT, subjects_dir=subjects_dir, coreg_error=(2, 1.5), rng=person)
        bem = real_bem(SKULLS[person % len(SKULLS)])
        return ds.simulate_sources(info, trans, bem, sources, **options)[1]

    return cached(f"people/{person}", compute)


def _burst(latency, width, frequency):
    lag = TIMES - latency
    return np.exp(-0.5 * (lag / width) ** 2) * np.cos(2 * np.pi * frequency * lag)


def make_group(sensors, seed, current, *, one_head=False, cortex=1.0, session=0):
    """Return the averages of a group, and its deep structure, which has ``current`` nAm.

    All share three cortical patches, one of which borders a deep structure, at 5 to 60 nAm. Each
    person's currents vary by 30% and latencies by 8 ms. With ``one_head``, all have the same wrong
    skull and coregistration too. ``cortex`` scales the first two patches, and another ``session``
    has the same people with other noise.
    """
    rng = np.random.default_rng([seed, 1])
    noise = np.random.default_rng([seed, 2, session])
    structure = seed % len(STRUCTURES)
    patches = np.r_[rng.integers(N_PATCHES - 6, N_PATCHES), rng.permutation(N_PATCHES - 6)[:2]]
    currents = np.r_[current, np.exp(rng.uniform(np.log(5), np.log(60), 3)) * [cortex, cortex, 1]]
    shapes = rng.uniform([0.04, 0.01, 0], [0.16, 0.025, 12], (4, 3))
    info = _sampled_info(sensors, 250)
    averages = []
    for person in range(N_PEOPLE):
        own = head(seed % N_PEOPLE if one_head else person)
        truth = own.pick([structure, *(len(STRUCTURES) + patches)])
        waves = [_burst(t + rng.normal(0, 0.008), width, f) for t, width, f in shapes]
        sizes = 1e-9 * currents * rng.uniform(0.7, 1.3, 4)
        truth = truth.with_waveforms(sizes[:, None] * waves)
        rows = [truth.info["ch_names"].index(name) for name in info["ch_names"]]
        truth = replace(truth, info=info, gain=truth.gain[rows])
        averages.append(
            truth.make_evoked(real_setup()[1], nave=NAVE, noise_band=(None, 40), rng=noise)
        )
    return averages, STRUCTURES[structure]
