"""Groups of 20: pooled evidence and contrasts, beside a t-test on eLORETA's structure courses.

python benchmarks/groups.py [--groups 22] [--nulls 40] [--contrasts 20] [--current 12.5]
"""

import argparse
import warnings
from functools import cache

import mne
import numpy as np
from _harness import real_setup, start, timed
from deep_common import cached, forward, operator, print_table, sensor_info
from group_trials import N_PEOPLE, NAVE, TIMES, head, make_group
from scipy import stats

import mne_deepsrc as ds

SENSORS = "MEG + EEG"
FIRST_SEED = 110  # the seeds below this were used to choose the method's constants
THINNING = 10  # eLORETA gets every tenth source point, which its blur does not notice


@cache
def eloreta():
    """Return eLORETA's kernel (n_points, 3, n_channels) for each deep structure."""

    def compute():
        fwd, info = forward(), sensor_info(SENSORS)
        vertices = [space["vertno"][::THINNING] for space in fwd["src"]]
        kept = mne.MixedSourceEstimate(np.ones((sum(map(len, vertices)), 1)), vertices, 0, 1)
        thin = mne.forward.restrict_forward_to_stc(fwd, kept)
        inverse = mne.minimum_norm.make_inverse_operator(
            info, thin, real_setup()[1], loose=1.0, depth=None
        )
        probe = mne.EvokedArray(np.eye(info["nchan"]), info, nave=NAVE)
        stc = mne.minimum_norm.apply_inverse(probe, inverse, 1 / 9, "eLORETA", pick_ori="vector")
        kernels = np.split(stc.data, np.cumsum(list(map(len, vertices)))[:-1])
        return {space["seg_name"]: own for space, own in zip(fwd["src"][2:], kernels[2:])}

    return cached("groups/eloreta", compute)


@cache
def baselines():
    """Return an average of noise alone for each person."""
    silent = head(0).pick([0]).with_waveforms(np.zeros((1, len(TIMES))))
    silent.info = mne.Info(**dict(silent.info, sfreq=250.0, lowpass=125.0, dig=None))
    options = dict(nave=NAVE, noise_band=(None, 40))
    averages = [silent.make_evoked(real_setup()[1], rng=n, **options) for n in range(N_PEOPLE)]
    return [evoked.pick(sensor_info(SENSORS)["ch_names"]) for evoked in averages]


def t_test(first, second):
    """Return the structures whose log power differs, after Bonferroni, by falling t."""

    def power(averages):
        kernels = [kernel.reshape(-1, kernel.shape[2]) for kernel in eloreta().values()]
        return np.log([[((kernel @ e.data) ** 2).mean() for kernel in kernels] for e in averages])

    t, p = stats.ttest_rel(power(first), power(second))
    names = list(eloreta())
    return [names[n] for n in np.argsort(-np.abs(t)) if p[n] < 0.05 / len(names)]


def pooled(seed, current, one_head):
    averages, structure = make_group(SENSORS, seed, current, one_head=one_head)
    fits = [ds.fit_hierarchical_sp(evoked, operator(SENSORS)) for evoked in averages]
    group = ds.pool_evidence(fits)
    seconds = np.nan
    if seed == FIRST_SEED:
        with warnings.catch_warnings(action="ignore"):  # that people are given twice
            seconds = timed(lambda: ds.pool_evidence(10 * fits))[1]
    return dict(
        structure=structure if current else None,
        alone=[fit.deep_structures for fit in fits],
        ours=group.deep_structures,
        peer=t_test(averages, baselines()),
        seconds=seconds,
    )


def cortical_contrast(seed, current):
    """Both conditions have the deep source, and two patches are twice as strong in the first."""
    first = make_group(SENSORS, seed, current, cortex=2)[0]
    second = make_group(SENSORS, seed, current, session=1)[0]
    contrast = ds.contrast_conditions(first, second, operator(SENSORS), rng=seed)
    return dict(structure=None, alone=[], ours=contrast.deep_structures, peer=t_test(first, second))


def score(results):
    """Return the counts of a table's row. With no true structure, any report is counted."""

    def hit(names, truth):
        return bool(names) and (truth is None or names[0].startswith(truth))

    def wrong(names, truth):
        return any(truth is None or not name.startswith(truth) for name in names)

    alone = [hit(names, r["structure"]) for r in results for names in r["alone"]]
    cells = [len(results), f"{sum(alone)} of {len(alone)}" if alone else "n/a"]
    for method in ("ours", "peer"):
        right = sum(hit(r[method], r["structure"]) for r in results if r["structure"])
        cells += [right, sum(wrong(r[method], r["structure"]) for r in results)]
    return cells


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in dict(groups=22, nulls=40, contrasts=20, current=12.5).items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    args = parser.parse_args()
    start()
    # Each case has its own seeds, and so its own cortex.
    cases = {
        f"Deep source of {args.current:g} nAm": (args.groups, 0, pooled, args.current, False),
        "No deep source": (args.nulls // 2, 100, pooled, 0, False),
        "No deep source, one wrong head": (args.nulls // 2, 200, pooled, 0, True),
        "Contrast in the cortex only": (args.contrasts, 300, cortical_contrast, args.current),
    }
    results = {title: [] for title in cases}
    for number in range(max(case[0] for case in cases.values())):
        for title, (count, offset, run, *options) in cases.items():
            if number < count:
                seed = FIRST_SEED + offset + number
                result = cached(f"groups/{seed}-{options[0]:g}", lambda: run(seed, *options))  # noqa: B023
                results[title].append(result)
                print(title, result["structure"], result["ours"], result["peer"][:1], flush=True)
    header = ["Case", "Groups", "Single fits", "Right", "Wrong", "t-test right", "t-test wrong"]
    print_table("Groups of 20", header, [[title, *score(own)] for title, own in results.items()])
    print(f"Pooling 200 fits: {next(iter(results.values()))[0]['seconds']:.2f} s")


if __name__ == "__main__":
    main()
