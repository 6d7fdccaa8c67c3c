"""Check a fit's ``detectable_current`` by adding sources of that size and fitting again.

    python benchmarks/not_found.py [--trials 12] [--seed 0]

Each trial adds one dipole, at a random place, direction and latency, to a structure in which
nothing was found. It counts as found if a deep source is then reported within 20 mm of it.
"""

import argparse
from dataclasses import dataclass

import mne
import numpy as np

import mne_deepsrc as ds
from mne_deepsrc.head._plan import plan_head
from mne_deepsrc.inverse.hierarchical._not_found import WAVE_SHARE
from mne_deepsrc.io._cache import Cache
from mne_deepsrc.workflow._data import prepare_data

FACTORS = (0.25, 0.5, 1)
TOLERANCE = 0.02


@dataclass
class Case:
    evoked: mne.Evoked
    fwd: mne.Forward
    noise_cov: mne.Covariance
    window: tuple[float, float]


def real_eeg():
    data = prepare_data(ds.datasets.read_median_nerve(), 0.005, 0.12)
    fwd = plan_head(data.sensors).make_forward(Cache(True))
    return Case(data.evoked, fwd, data.noise_cov, (data.tmin, data.tmax))


def simulated_meg_and_eeg(seed):
    folder = ds.datasets.make_template_subject()
    info = ds.datasets.make_template_info()
    bem = ds.datasets.make_template_bem()
    noise_cov = ds.datasets.make_template_covariance(info)
    times = np.arange(-100, 200) / info["sfreq"]
    sources = [
        ds.CorticalSource(40e-9 * np.exp(-0.5 * ((times - t) / 0.02) ** 2), pos="random", area=300)
        for t in (0.07, 0.13)
    ]
    evoked, _ = ds.simulate_sources(
        info, "fsaverage", bem, sources, subject=folder.name, subjects_dir=folder.parent,
        noise_cov=noise_cov, nave=100, tmin=times[0], noise_band=(1, 100), rng=seed,
    )  # fmt: skip
    fwd = plan_head(info, trans="fsaverage").make_forward(Cache(True))
    return Case(evoked, fwd, noise_cov, (0, times[-1]))


def count_found(case, op, n_trials, rng):
    """Return the fit as it is, and whether each added source was found at each factor."""
    start, end = case.window
    fit = ds.fit_hierarchical_sp(case.evoked, op, tmin=start, tmax=end)
    names = [name for name, current in fit.detectable_current.items() if np.isfinite(current)]
    rows = [case.fwd.ch_names.index(name) for name in case.evoked.ch_names]
    gain = case.fwd["sol"]["data"].reshape(case.fwd["nchan"], -1, 3)
    width = WAVE_SHARE * (end - start) / 2.355
    found = np.zeros((n_trials, len(FACTORS)), bool)
    for trial, name in enumerate(np.resize(rng.permutation(names), n_trials).tolist()):
        point = rng.choice(op.divisions.points(rng.choice(op.divisions.select(name))))
        direction = rng.normal(size=3)
        latency = rng.uniform(start + 3 * width, end - 3 * width)
        wave = np.exp(-0.5 * ((case.evoked.times - latency) / width) ** 2)
        added = np.outer(gain[rows, point] @ direction / np.linalg.norm(direction), wave)
        for column, factor in enumerate(FACTORS):
            evoked = case.evoked.copy()
            evoked.data += factor * fit.detectable_current[name] * added
            again = ds.fit_hierarchical_sp(evoked, op, tmin=start, tmax=end)
            places = np.reshape(list(again.get_positions().values()), (-1, 3))
            new = ~np.isin(
                op.divisions.structure[again.support], ["lh", "rh", *fit.deep_structures]
            )
            gaps = np.linalg.norm(places[new] - op.divisions.positions[point], axis=1)
            found[trial, column] = (gaps < TOLERANCE).any()
    return fit, found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=12)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    mne.set_log_level("error")
    for title, case in (
        ("Real EEG", real_eeg()),
        ("Simulated MEG and EEG", simulated_meg_and_eeg(args.seed)),
    ):
        op = ds.make_hierarchical_operator(case.evoked.info, case.fwd, case.noise_cov)
        fit, found = count_found(case, op, args.trials, np.random.default_rng(args.seed))
        currents = 1e9 * np.array(list(fit.detectable_current.values()))
        print(f"{title}: {currents.min():.1f} to {currents.max():.1f} nAm")
        for factor, count in zip(FACTORS, found.sum(axis=0)):
            print(f"  at {factor} times that: {count} of {args.trials} found", flush=True)


if __name__ == "__main__":
    main()
