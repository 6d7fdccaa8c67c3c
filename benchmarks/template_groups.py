"""Simulated people who have a standard EEG cap and no MRI: one at a time, and as groups.

Their fields come from two real heads, and their noise from real resting EEG. Each is fitted by
``localize`` on the template.
"""

import argparse
import warnings
from functools import cache, partial

import mne
import numpy as np
from _harness import data_folder, start, timed
from deep_common import cached, print_table

import mne_deepsrc as ds
from mne_deepsrc.head._plan import plan_head

SKULLS = {"sample_ecog": 0.009, "sample": 0.005}  # S/m
N_CAPS = 2  # placements of the cap on each head
N_TRIALS = 200
SIZES = (10, 20)  # of the groups, which share no people
NOISE = 10e-6  # V in one trial
TIMES = np.arange(-32, 57) / 160
# The true structure, each source's net current in nAm, and the MNI places (mm) of cortical ones.
CASES = {
    "Left medial temporal cortex, 70 nAm": (None, 70, [(-25, -28, -24)]),
    "Both medial temporal cortices, 30 nAm": (None, 30, [(-25, -28, -24), (25, -28, -24)]),
    "Left thalamus, 20 nAm": ("Left-Thalamus", 20, []),
    "Left thalamus, 60 nAm": ("Left-Thalamus", 60, []),
    "Pons, 20 nAm": ("Pons", 20, []),
    "Left hippocampus, 40 nAm": ("Left-Hippocampus", 40, []),
}


@cache
def resting(number):
    """Return a recording's sensors, and the quieter two thirds of its stretches."""
    path = data_folder() / "recordings" / "rest_eeg" / f"S00{number + 1}R01.edf"
    raw = mne.io.read_raw_edf(path, preload=True).crop(1, 58).filter(0.5, 30)
    mne.datasets.eegbci.standardize(raw)
    data = raw.set_eeg_reference().get_data()
    onsets = range(0, data.shape[1] - len(TIMES), 8)
    stretches = np.array([data[:, first : first + len(TIMES)] for first in onsets])
    stretches -= stretches[..., TIMES <= 0].mean(axis=2, keepdims=True)
    quiet = stretches[np.abs(stretches).max(axis=(1, 2)).argsort()[: 2 * len(onsets) // 3]]
    return raw.info, NOISE * quiet / quiet.std()


@cache
def conductor(subject):
    model = mne.make_bem_model(subject, 3, (0.3, SKULLS[subject], 0.3), data_folder() / "subjects")
    return mne.make_bem_solution(model)


def draw_sources(structure, places, rng):
    if structure:
        upward = rng.normal((0, 0.3, 1), 0.4)
        return [ds.DeepSource([0], structure=structure, pos="random", volume=100, ori=upward)]
    return [
        ds.CorticalSource([0], pos=rng.normal(place, 3) / 1000, coord_frame="mni", area=400)
        for place in places
    ]


def cap_fields(subject, cap, count):
    """Return, for each case, the fields (count, n_channels) of people with one head and cap."""
    rng = np.random.default_rng([list(SKULLS).index(subject), cap])
    anatomy = dict(subject=subject, subjects_dir=data_folder() / "subjects")
    placed = plan_head(resting(0)[0], bem=conductor(subject), **anatomy).placement
    people = [draw_sources(s, places, rng) for s, _, places in CASES.values() for _ in range(count)]
    truth = ds.simulate_sources(
        placed.info, placed.mri_head_t, conductor(subject), sum(people, []), coreg_error=(2, 3),
        rng=rng, **anatomy,
    )[1]  # fmt: skip
    unit = truth.gain / np.linalg.norm(truth.moments, axis=1)
    firsts = np.cumsum([0, *map(len, people[:-1])])
    return np.add.reduceat(unit, firsts, axis=1).T.reshape(len(CASES), count, -1)


@cache
def fields(n_people):
    """Return (n_cases, n_people, n_channels), for a net current of 1 Am in each source."""
    count = -(-n_people // (N_CAPS * len(SKULLS)))
    caps = [
        cached(f"template groups/{subject} {cap} {count}", partial(cap_fields, subject, cap, count))
        for cap in range(N_CAPS)
        for subject in SKULLS
    ]
    return np.stack(caps, axis=2).reshape(len(CASES), count * len(caps), -1)[:, :n_people]


def make_epochs(field, current, number, rng):
    info, stretches = resting(number // 2 % 2)
    course = np.exp(-0.5 * ((TIMES - rng.normal(0.18, 0.008)) / 0.025) ** 2)
    signal = 1e-9 * current * rng.lognormal(0, 0.3) * np.outer(field, course)
    noise = rng.permutation(stretches)[:N_TRIALS] * rng.choice([-1, 1], (N_TRIALS, 1, 1))
    return mne.EpochsArray(signal + noise, info, tmin=TIMES[0], baseline=(None, 0))


def tally(results, structure):
    """Count the deep claims, and those that lack the true structure among their credible ones."""
    true = structure or ()
    claims = [result.credible_structures for result in results if result.deep_structures]
    right = sum(any(name.startswith(true) for name in names) for names in claims)
    return f"{right} / {len(claims) - right}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=100)
    args = parser.parse_args()
    start()
    warnings.simplefilter("ignore")
    rows = []
    for seed, (title, (structure, current, _)) in enumerate(CASES.items()):
        rng, own = np.random.default_rng(seed), fields(args.people)[seed]
        fits = [ds.localize(make_epochs(field, current, n, rng)) for n, field in enumerate(own)]
        rows.append([title, tally(fits, structure)])
        for size in (*SIZES, len(fits)):
            starts = range(0, len(fits) - size + 1, size)
            groups = [ds.pool_evidence(fits[first : first + size]) for first in starts]
            rows[-1].append(tally(groups, structure))
        print(rows[-1])
    header = [f"{args.people // size} groups of {size}" for size in SIZES]
    header = ["True source", f"{args.people} people", *header, "All in one group"]
    print_table("Deep claims that are right / wrong", header, rows)
    twice = (200 // len(fits) + 1) * fits
    seconds = timed(lambda: ds.pool_evidence(twice[:200]))[1]
    print_table("The cost of pooling", ["Fits", "CPU seconds"], [[200, f"{seconds:.1f}"]])


if __name__ == "__main__":
    main()
