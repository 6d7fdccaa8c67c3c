"""Accuracy, model evidence and speed of multiple sparse priors on a real individual head.

    python benchmarks/sparse_priors.py [part ...]

The parts are accuracy, searches, regions, deep, heads, seeds, speed and real, and with no argument
all run. MNE_DEEPSRC_TEST_DATA must name the folder of real data.
"""

import sys
from functools import cache

import mne
import numpy as np
from _harness import SUBJECT, data_folder, process_memory, real_bem, real_setup, start, timed
from _known_sources import fit_template, stimulation_maps
from deep_common import print_table

import mne_deepsrc as ds

NAVE, N_TRIALS, N_SUBJECTS = 500, 20, 12
SEED = 7  # of the regions for the real maps; the constants were chosen with others
SENSORS = {"MEG + EEG": ["meg", "eeg"], "MEG": ["meg"], "EEG": ["eeg"]}
DEEP = [
    f"{side}-{name}"
    for name in ("Thalamus", "Hippocampus", "Putamen")
    for side in ("Left", "Right")
]
TIMES = np.arange(-60, 180) / 600.614990234375  # the recording's own sampling rate


def burst(rng, moment):
    lag = TIMES - rng.uniform(0.04, 0.2)
    carrier = np.cos(2 * np.pi * rng.uniform(0, 15) * lag)
    return moment * carrier * np.exp(-0.5 * (lag / rng.uniform(0.015, 0.03)) ** 2)


@cache
def library():
    """Return cortical patches of 150 to 700 mm², then 500 mm³ of each deep structure."""
    info, _, trans, subjects_dir = real_setup()
    rng = np.random.default_rng(0)
    sources = [
        ds.CorticalSource(burst(rng, rng.uniform(30e-9, 80e-9)), pos="random", area=area)
        for area in rng.uniform(150, 700, 2 * N_TRIALS)
    ] + [
        ds.DeepSource(burst(rng, 40e-9), structure=name, pos="random", volume=500, ori="random")
        for name in DEEP * 2
    ]
    options = dict(subject=SUBJECT, subjects_dir=subjects_dir, tmin=TIMES[0], rng=rng)
    return ds.simulate_sources(info, trans, real_bem(), sources, **options)[1]


def trial(index, sensors="MEG + EEG", deep=False):
    """Return two patches, or one patch and one deep source."""
    truth = library().pick([2 * index, 2 * N_TRIALS + index if deep else 2 * index + 1])
    evoked = truth.make_evoked(real_setup()[1], nave=NAVE, noise_band=(None, 100), rng=index)
    return evoked.pick(SENSORS[sensors]), truth


@cache
def source_space(kind):
    subjects_dir = real_setup()[3]
    if kind == "surface":
        return mne.setup_source_space(SUBJECT, "oct6", subjects_dir=subjects_dir, add_dist="patch")
    structures = ["Cerebral-Cortex", "Cerebellum-Cortex"] if kind == "cortex" else None
    return ds.setup_gray_matter_source_space(
        SUBJECT, subjects_dir=subjects_dir, structures=structures
    )


@cache
def forward(kind="volume", shifted_axis=None):
    info, _, trans, _ = real_setup()
    trans = trans.copy()
    if shifted_axis is not None:
        trans["trans"][shifted_axis, 3] += 0.010
    return mne.make_forward_solution(info, trans, source_space(kind), real_bem(), mindist=2.0)


@cache
def priors(kind="volume", **options):
    return ds.make_sparse_priors(forward(kind), rng=0, **options)


def errors_mm(fit, fwd, truth):
    """Return each source's error; a source left without a peak counts as infinitely far."""
    error = ds.score_estimate(fit.to_stc(), fwd, truth)["error"]
    return 1000 * np.nan_to_num(error, nan=np.inf)


def localize(label, sensors="MEG + EEG", kind="volume", with_cov=True, method="both", **options):
    cov = real_setup()[1] if with_cov else None
    errors = []
    for index in range(N_TRIALS):
        evoked, truth = trial(index, sensors)
        fit = ds.fit_sparse_priors(
            evoked, forward(kind), cov, priors=priors(kind, **options), method=method
        )
        errors.extend(errors_mm(fit, forward(kind), truth))
    return [label, f"{np.median(errors):.1f}", f"{np.mean(np.less(errors, 15)):.0%}"]


def print_errors(title, rows):
    print_table(title, ["Fit", "Median error (mm)", "Within 15 mm"], rows)


def accuracy():
    rows = [localize(sensors, sensors) for sensors in SENSORS]
    rows.append(localize("EEG, ``noise_cov=None``", "EEG", with_cov=False))
    print_errors(f"Two cortical patches, in {N_TRIALS} runs", rows)


def searches():
    rows = [localize(method, method=method) for method in ("ard", "greedy")]
    print_errors("Other searches, with MEG + EEG", [*rows, localize("surface", kind="surface")])


def regions():
    rows = [
        localize(f"{n_regions} regions, {fwhm} mm", "EEG", n_regions=n_regions, fwhm=fwhm)
        for n_regions, fwhm in ((256, 15), (512, 15), (2048, 15), (1024, 10), (1024, 20))
    ]
    print_errors("The number and width of the regions, with EEG", rows)


def deep():
    cov, n_runs, rows = real_setup()[1], 2 * len(DEEP), []
    for name, with_deep in (("A patch and a deep source", True), ("Two patches", False)):
        leads, errors = [], []
        for index in range(n_runs):
            evoked, truth = trial(index, deep=with_deep)
            whole, cortex = (
                ds.fit_sparse_priors(evoked, forward(kind), cov, priors=priors(kind))
                for kind in ("volume", "cortex")
            )
            leads.append(whole.free_energy - cortex.free_energy)
            # Scoring against two patches gives the two strongest peaks, deep or not.
            peaks = ds.score_estimate(whole.to_stc(), forward(), library().pick([0, 1]))["pos"]
            errors.append(1000 * np.nanmin(np.linalg.norm(peaks - truth.pos_mri[1], axis=1)))
        lead = f"{np.median(leads):.0f} ({min(leads):.0f} to {max(leads):.0f})"
        over = f"{np.sum(np.greater(leads, 3))} of {n_runs}"
        rows.append([name, f"{np.median(errors):.1f}", lead, over])
    header = ["Truth", "Second source's error (mm)", "Lead (nats)", "Lead over 3"]
    print_table("Priors with and without deep structures, with MEG + EEG", header, rows)


def heads():
    print(f"\n{N_SUBJECTS} subjects: the true head against one shifted 10 mm along x, y or z")
    for sensors in SENSORS:
        fits = {"true": [], "shifted": []}
        for index in range(N_SUBJECTS):
            evoked = trial(index, sensors)[0]
            for name, fwd in zip(fits, (forward(), forward("volume", index % 3))):
                fits[name].append(
                    ds.fit_sparse_priors(evoked, fwd, real_setup()[1], priors=priors())
                )
        result = ds.compare_models(fits)
        gain = -np.diff(result.log_evidence)
        print(
            f"{sensors:10} true head wins {np.sum(gain > 0)} of {N_SUBJECTS}, "
            f"median {np.median(gain):.0f} nats, "
            f"protected exceedance {result.protected_exceedance[0]:.3f}",
            flush=True,
        )


def peaks(fit, fwd, count=3):
    """Return the centres of the strongest clusters, each within 15 mm of its maximum."""
    power, found = np.sum(fit.to_stc().data ** 2, axis=1), []
    while power.any() and len(found) < count:
        near = np.linalg.norm(fwd["source_rr"] - fwd["source_rr"][power.argmax()], axis=1) < 0.015
        core = power * (near & (power >= power.max() / 2))
        found.append(core @ fwd["source_rr"] / core.sum())
        power[near] = 0
    return np.array(found)


def real():
    rows = []
    folder, bem = ds.datasets.make_template_subject(), ds.datasets.make_template_bem()
    src = ds.setup_gray_matter_source_space(folder.name, pos=6.0, subjects_dir=folder.parent)
    path = data_folder() / "recordings" / "median_nerve_sep-ave.fif"
    sep = mne.read_evokeds(path, 0, baseline=(None, -0.005))
    quiet = sep.copy().set_eeg_reference().crop(None, -0.005).data
    noise = mne.Covariance(sep.nave * quiet.var(axis=1), sep.ch_names, [], [], quiet.shape[1])
    p14 = ("Median nerve P14", sep.crop(0.0137, 0.0137), noise, None)
    for name, evoked, cov, contact in (*stimulation_maps(), p14):
        trans = fit_template(evoked.info)
        fwd = mne.make_forward_solution(evoked.info, trans, src, bem, mindist=2.0)
        rows.append([name])
        for head_error in (0, "auto"):
            fit = ds.fit_sparse_priors(evoked, fwd, cov, head_error=head_error, rng=SEED)
            peak = peaks(fit, fwd)[0]
            if contact is None:
                mni = 1000 * mne.transforms.apply_trans(trans, peak)
                rows[-1].append("at MNI ({:.0f}, {:.0f}, {:.0f})".format(*mni))
            else:
                rows[-1].append(f"{1000 * np.linalg.norm(peak - contact):.0f} mm off")
    print_table("The strongest peak of real EEG maps", ["Map", "``head_error=0``", "Default"], rows)


def seeds():
    print("\nStandard deviation of the free energy over 4 placements of the regions, in 5 runs")
    for sensors in ("MEG + EEG", "EEG"):
        spread = []
        for index in range(5):
            evoked, cov = trial(index, sensors)[0], real_setup()[1]
            fits = [ds.fit_sparse_priors(evoked, forward(), cov, rng=seed) for seed in range(4)]
            spread.append(np.std([fit.free_energy for fit in fits], ddof=1))
        print(f"{sensors:10} median {np.median(spread):.1f} nats, at most {max(spread):.1f}")


def speed():
    fwd, cov = forward(), real_setup()[1]
    print(f"\nCPU seconds from forward to estimate, priors included; {fwd['nsource']} sources")
    for sensors in ("MEG + EEG", "EEG"):
        ours, theirs = [], []
        for index in range(3):
            evoked = trial(index, sensors)[0]
            ours.append(timed(lambda e=evoked: ds.apply_sparse_priors(e, fwd, cov, rng=0))[1])
            if index == 0 and sensors == "MEG + EEG":
                print(f"Peak memory of the process so far: {process_memory():.0f} MB")
            # gamma_map ignores nave, and alpha is its noise variance. Three times the true one
            # makes it sparser and quicker.
            theirs.append(
                timed(
                    lambda e=evoked: mne.inverse_sparse.gamma_map(e, fwd, cov, 3 / NAVE, loose=1.0)
                )[1]
            )
        print(
            f"{sensors:10} {np.mean(ours):.2f} s, gamma_map {np.mean(theirs):.1f} s: "
            f"{sum(theirs) / sum(ours):.1f} times faster",
            flush=True,
        )


if __name__ == "__main__":
    start()
    every_part = speed, accuracy, searches, regions, deep, heads, seeds, real
    parts = {part.__name__: part for part in every_part}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Unknown part {sorted(unknown)}. Choose from {list(parts)}.")
    for name in sys.argv[1:] or parts:
        parts[name]()
