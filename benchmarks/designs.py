"""False alarms and power of independent groups and of regression, with MEG and EEG.

In every draw, a patch beside a deep structure and another patch follow the variable, and a deep
structure is active. The structure follows the variable too only in the draws that measure power.
"""

import warnings
from dataclasses import replace

import mne
import numpy as np
from _harness import real_setup, start
from deep_common import STRUCTURES, _sampled_info, head, operator, print_table, share

import mne_deepsrc as ds
from mne_deepsrc.simulation._noise import band_noise, noise_mixer

SENSORS, N_NULL, N_DEEP = "MEG + EEG", 20, 11
TIMES = np.arange(50) / 250


def draw(seed, values, nave, is_deep):
    """Return responses (n, channels, times) with currents that follow values of about ±1."""
    rng = np.random.default_rng([11, seed])
    info, truth = _sampled_info(SENSORS, 250), head("bordering", seed % 2)
    structure = seed % len(STRUCTURES)
    truth = truth.pick([structure, *(len(STRUCTURES) + rng.choice(25, 2, replace=False))])
    rows = [truth.info["ch_names"].index(name) for name in info["ch_names"]]
    gain = replace(truth, info=info, gain=truth.gain[rows]).gain
    waves = np.exp(-0.5 * ((TIMES - rng.uniform(0.04, 0.16, (3, 1))) / 0.015) ** 2)
    sizes = 1 + 0.5 * np.outer(values, [is_deep, 1, 1]) + rng.normal(0, 0.2, (len(values), 3))
    mixer = noise_mixer(info, real_setup()[1])[0]
    noise = [mixer @ band_noise(mixer.shape[1], len(TIMES), 250, (0, 40), rng) for _ in values]
    return 40e-9 * (gain * sizes[:, None]) @ waves + np.array(noise) / nave**0.5, STRUCTURES[
        structure
    ]


def groups(seed, is_deep):
    data, name = draw(seed, np.repeat([1, -1], [9, 7]), 200, is_deep)
    people = [mne.EvokedArray(own, _sampled_info(SENSORS, 250), nave=200) for own in data]
    options = dict(paired=False, n_permutations=200, rng=seed)
    return ds.contrast_conditions(people[:9], people[9:], operator(SENSORS), **options), name


def ages(seed, is_deep):
    values = np.linspace(-1.5, 1.5, 16)
    data, name = draw(1100 + seed, values, 200, is_deep)
    people = [mne.EvokedArray(own, _sampled_info(SENSORS, 250), nave=200) for own in data]
    return ds.regress_sources(people, values, operator(SENSORS), n_permutations=200, rng=seed), name


def trials(seed, is_deep):
    values = np.linspace(-1.5, 1.5, 400)
    data, name = draw(2200 + seed, values, 1, is_deep)
    epochs = mne.EpochsArray(data, _sampled_info(SENSORS, 250))
    return ds.regress_sources(epochs, values, operator(SENSORS), n_permutations=200, rng=seed), name


if __name__ == "__main__":
    start()
    warnings.simplefilter("ignore")
    designs = {
        "Groups of 9 and 7": groups,
        "16 people's values": ages,
        "400 trials' values": trials,
    }
    table = []
    for label, design in designs.items():
        false = [bool(design(seed, False)[0].deep_structures) for seed in range(N_NULL)]
        results = [design(seed, True) for seed in range(N_DEEP)]
        found = [
            any(n.startswith(name) for n in result.deep_structures) for result, name in results
        ]
        table.append([label, share(false), share(found)])
    header = ["Design", f"False alarms (% of {N_NULL})", f"Found (% of {N_DEEP})"]
    print_table("Sources of 40 nAm that change by half with the variable", header, table)
