"""Reproduce Figs. 2 to 6 of Krishnaswamy et al. (2017), PNAS 114, E10465.

It uses sample_ecog if MNE_DEEPSRC_TEST_DATA is set, and otherwise the template head.

The paper gives no coordinates, so each region is put at its usual place in MNI space. As in the
paper, Figs. 2 to 5 use MEG with a diagonal noise of 2.5 fT/cm and 10 fT, and Figs. 2 to 4 use ico-2
patches. The paper does not give the scale of the gain to which its regularisation refers, so MNE's
is used. The recording of Fig. 6 is not available, and is simulated with currents that we chose.
"""

import argparse
import os
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import mne
import numpy as np
from _harness import SUBJECT, process_memory, real_bem, real_setup, start, timed
from deep_common import print_table
from scipy import signal

import mne_deepsrc as ds

# The paper names its regions and gives no coordinates. These are their usual places in MNI, in mm.
SOMATOSENSORY = {
    "Left S1": (-42, -26, 54),
    "Left S2": (-52, -24, 18),
    "Left PPC": (-30, -48, 58),
    "Right S2": (52, -24, 18),
}
VPL = (-17, -21, 4)
AUDITORY = {"Left A1": (-45, -22, 8), "Right A1": (47, -19, 8)}
# The grade of the paper's 650 mm² patches.
LEVEL = 2
# Each cortical response as (peak over that of S1, latency in ms, width in ms).
RESPONSES = (
    ((0.3, 20, 3), (-1.0, 35, 5), (-0.8, 85, 14), (-0.25, 170, 20)),
    ((0.4, 90, 14), (-0.3, 165, 17)),
    ((0.25, 90, 7), (0.6, 175, 10)),
    ((0.12, 90, 10), (0.25, 140, 20), (-0.25, 190, 14)),
)
N_DRAWS = 20
SUMMARY = []  # the rows of the manual's table


@dataclass
class Head:
    subject: str
    subjects_dir: Path
    info: mne.Info
    noise_cov: mne.Covariance
    trans: Any
    bem: Any
    fwd: Any = None

    def sensors(self, sfreq, eeg):
        """Return the sensors at a sampling rate, without the projectors of their recording."""
        picks = mne.pick_types(self.info, meg=True, eeg=eeg)
        fields = dict(sfreq=sfreq, highpass=0.0, lowpass=sfreq / 2, projs=[])
        return mne.Info(**dict(mne.pick_info(self.info, picks), **fields))

    def simulate(self, info, sources):
        where = dict(subject=self.subject, subjects_dir=self.subjects_dir)
        return ds.simulate_sources(info, self.trans, self.bem, sources, **where, rng=0)[1]


def make_head(template, matched=False):
    if template:
        folder, info = ds.datasets.make_template_subject(), ds.datasets.make_template_info()
        cov, bem = ds.datasets.make_template_covariance(info), ds.datasets.make_template_bem()
        head = Head(folder.name, folder.parent, info, cov, "fsaverage", bem)
    else:
        info, cov, trans, subjects_dir = real_setup()
        head = Head(SUBJECT, subjects_dir, info, cov, trans, real_bem())
    options = dict(subjects_dir=head.subjects_dir, structures=["paper", "Inferior-Colliculus"])
    src = ds.setup_hierarchical_source_space(head.subject, **options)
    if matched:
        divisions = ds.get_divisions(src)
        mean = divisions.strength[divisions.select("cortex")].mean()
        print(f"Deep divisions carry the mean patch's {1e9 * mean:.0f} nAm")
        src = ds.setup_hierarchical_source_space(head.subject, division_strength=mean, **options)
    head.fwd = ds.make_division_forward(head.info, head.trans, src, head.bem)
    return head


def row(what, paper, ours, summary=None):
    """Print a measure, and keep it for the manual if it has a name there."""
    print(f"{what:58} {paper:>6} {ours:>14}", flush=True)
    if summary:
        SUMMARY.append([summary, paper or "not given", ours])


def bump(times, latency, width):
    return np.exp(-0.5 * ((1000 * times - latency) / width) ** 2)


def nearest(divisions, region, pos, count=1):
    rows = divisions.select(region, level=LEVEL)
    return rows[np.argsort(np.linalg.norm(divisions.centroid[rows] - pos, axis=1))[:count]]


def somatosensory_truth(head, meg):
    """Return four cortical patches, and the thalamus along the direction that MEG sees best."""
    info = head.sensors(meg["sfreq"], eeg=True)
    times = np.arange(750) / info["sfreq"]
    pulses = np.cos(2 * np.pi * 100 * (times % 0.025) + np.pi / 3) ** 2 * (times % 0.025 < 0.015)
    place = dict(structure="Left-Thalamus", pos=np.divide(VPL, 1000), volume=1000)
    axes = [ds.DeepSource([1e-9], **place, coord_frame="mni", ori=axis) for axis in np.eye(3)]
    gain = head.simulate(meg, axes).gain / np.sqrt(paper_noise(meg).data)[:, None]
    ori = np.linalg.svd(gain, full_matrices=False)[2][0]
    sources = [
        ds.CorticalSource(
            175e-9 * sum(peak * bump(times, *shape) for peak, *shape in response),
            pos=np.divide(pos, 1000), coord_frame="mni", area=700, name=name,
        )
        for (name, pos), response in zip(SOMATOSENSORY.items(), RESPONSES)
    ]  # fmt: skip
    sources.append(ds.DeepSource(65e-9 * pulses, **place, coord_frame="mni", ori=ori))
    return head.simulate(info, sources)


def paper_noise(info):
    return mne.make_ad_hoc_cov(info, dict(grad=2.5e-13, mag=10e-15))


def figure_2(op, info, thalamus):
    print("\nFig. 2: the cortex mimics the thalamus")
    surrogate = ds.compute_cortical_surrogate(op, thalamus, level=LEVEL)
    summary = "Fig. 2: the whole cortex's fit of the thalamus (%)"
    row("Fit, 1 - residual norm / field norm (%)", 98.5, f"{norm_fit(surrogate):.1f}", summary)
    row("Fit, as a share of energy (%)", "", f"{surrogate.gof:.2f}")
    for lambda2 in (1 / 81, 0):
        looser = ds.compute_cortical_surrogate(op, thalamus, level=LEVEL, lambda2=lambda2)
        row(f"Fit by norm with lambda2 = {lambda2:.3f} (%)", "", f"{norm_fit(looser):.1f}")
    angles = ds.compute_principal_angles(op, "deep", "cortex", level=LEVEL, subsets="whole")
    row("Largest angle, deep to whole cortex (degrees)", 0, f"{angles.max():.2f}")
    figure, axes = plt.subplots(1, 2, figsize=(7, 3.5), layout="constrained")
    for ax, evoked in zip(axes, surrogate.to_evokeds(info)):
        evoked.pick("mag")
        mne.viz.plot_topomap(evoked.data[:, 0], evoked.info, axes=ax, show=False)
        ax.set_title(evoked.comment)
    return {"2": figure}


def norm_fit(surrogate):
    return 100 * (1 - np.sqrt(max(1 - surrogate.gof / 100, 0)))


def median_angles(op, thalamus, cortex, **options):
    deep = ds.compute_principal_angles(op, thalamus, cortex, **options)
    among = ds.compute_principal_angles(op, cortex, cortex, exclusive=True, **options)
    return {"Thalamus to cortex": deep, "Cortex to cortex": among}


def figure_3(op, thalamus, cortex, truth):
    print("\nFig. 3: sparse cortex does not")
    angles = median_angles(op, thalamus, cortex)
    # Each region in turn as any of its three nearest patches, and the thalamus as any division.
    choices = [nearest(op.divisions, "cortex", pos, 3) for pos in truth.pos_mri[:-1]]
    choices = list(product(op.divisions.select("Left-Thalamus"), *choices))
    others = [median_angles(op, one, list(rest), n_pairs=100) for one, *rest in choices]
    unrestricted = median_angles(op, thalamus, cortex, subsets="any")
    for (name, values), paper in zip(angles.items(), (43.9, 63.5)):
        what = f"{name.lower()}, median angle (degrees)"
        row(what.capitalize(), paper, f"{np.median(values):.1f}", f"Fig. 3: {what}")
        medians = [np.median(other[name]) for other in others]
        span = f"{min(medians):.1f} to {max(medians):.1f}"
        row(f"  over {len(others)} choices of nearby divisions", "", span)
        row("  with every subset of modes", "", f"{np.median(unrestricted[name]):.1f}")
    print(f"Modes: thalamus {op.n_modes[thalamus]}, cortex {op.n_modes[cortex]}")
    return {"3": ds.viz.plot_principal_angles(angles, show=False)}


def figure_4(op, cortex, evidence):
    print("\nFig. 4: median dispersion and error (mm)")
    figures = {}
    for panel, name, paper, options in (
        ("4B", "Minimum norm, whole brain", (42.3, 18.9), {}),
        ("4E", "Minimum norm, sparse cortex", (21.0, 8.05), dict(cortex=cortex)),
        ("4H", "Pursuit, sparse cortex", (7.37, 7.37), dict(cortex=cortex, method="pursuit")),
        ("4X", "Evidence, sparse cortex", ("", ""), dict(cortex=cortex, method="evidence")),
    ):
        if options.get("method") == "evidence" and not evidence:
            continue
        resolution = ds.compute_resolution(op, level=LEVEL, **options)
        row(f"{name}: dispersion", paper[0], f"{1000 * np.nanmedian(resolution.sd):.1f}")
        summary = f"Fig. 4: {name.lower()}, median error (mm)"
        row(f"{name}: error", paper[1], median(resolution.dle, 1000), summary)
        row("  divisions with no error (%)", "", f"{100 * np.mean(resolution.dle == 0):.0f}")
        figures[panel] = ds.viz.plot_resolution(resolution, show=False)
    return figures


def strongest_deep(fit):
    """Return the name, position and time course of the deep structure with the most current."""
    courses = fit.get_time_courses(by="structure")
    name = max(fit.deep_structures, key=lambda n: np.linalg.norm(courses[n]), default=None)
    return name and (name, fit.get_positions(by="structure")[name], courses[name])


def median(values, scale=1, digits=1):
    return f"{scale * np.nanmedian(values):.{digits}f}" if len(values) else "none"


def tally(names):
    return ", ".join(f"{names.count(name)} {name}" for name in sorted(set(names))) or "none"


def figure_5(head, meg_op, meg, truth, evidence):
    print("\nFig. 5: somatosensory simulation at 7 dB")
    pursuit = dict(method="pursuit", sparsity=(8, 12), lambda2=1 / 16)
    cases = {
        "Pursuit, MEG": (meg_op, paper_noise(meg), pursuit | dict(patch_strength="mean")),
        'Pursuit, MEG, patch_strength="area"': (meg_op, paper_noise(meg), pursuit),
    }
    if evidence:
        both_op = ds.make_hierarchical_operator(truth.info, head.fwd, head.noise_cov)
        cases |= {
            "Evidence, MEG": (meg_op, paper_noise(meg), {}),
            "Evidence, MEG, model_error=0.01": (meg_op, paper_noise(meg), dict(model_error=0.01)),
            "Evidence, MEG and EEG": (both_op, head.noise_cov, {}),
        }
    figure, axes = plt.subplots(len(cases), figsize=(8, 10), layout="constrained", sharex=True)
    for ax, (title, (op, cov, options)) in zip(axes, cases.items()):
        nave = truth.make_evoked(cov, snr=7, rng=0).nave
        fits, controls = (
            [
                ds.fit_hierarchical_sp(sources.make_evoked(cov, nave=nave, rng=seed), op, **options)
                for seed in range(N_DRAWS)
            ]
            for sources in (truth, truth.pick(~truth.is_deep))
        )
        scores = [ds.score_estimate(f.to_stc(), head.fwd, truth, extra_peaks=2) for f in fits]
        hits = [found for found in map(strongest_deep, fits) if found]
        names = [name for name, *_ in hits]
        errors = [np.linalg.norm(pos - truth.pos_mri[-1]) for _, pos, _ in hits]
        wave = truth.waveforms[-1]
        alike = [abs(np.corrcoef(course, wave)[0, 1]) for *_, course in hits]
        sizes = [abs(course @ wave) / (wave @ wave) * wave.max() for *_, course in hits]
        strays = sum(any("Left-Thal" not in n for n in fit.deep_structures) for fit in fits)
        print(f"{title}, {N_DRAWS} draws of the noise; strongest deep source: {tally(names)}")
        published = title == "Pursuit, MEG"
        right = f"{sum('Left-Thal' in name for name in names)} of {N_DRAWS}"
        summary = published and "Fig. 5: the thalamus is the strongest deep source"
        row("  that is the left thalamus", "yes", right, summary)
        row("  its error (mm)", "", median(errors, 1000))
        summary = published and "Fig. 5: its correlation with the true waveform"
        row("  its waveform's correlation", "", median(alike, digits=2), summary)
        row("  its current (nAm)", "", median(sizes, 1e9))
        row("  another deep structure is reported", "yes", strays)
        found = np.mean([score["found"][:-1].sum() for score in scores])
        row("  cortical sources within 15 mm, of 4", 4, f"{found:.1f}")
        row("  their error (mm)", "", median([score["error"][:-1] for score in scores], 1000))
        alarms = sum(bool(fit.deep_structures) for fit in controls)
        what = "a deep source is reported with the thalamus silent"
        row(f"  {what}", "", f"{alarms} of {N_DRAWS}", published and f"Fig. 5: {what}")
        ax.plot(1000 * truth.times, 1e9 * wave, color="0.6", label="True thalamus")
        for name, course in fits[0].get_time_courses(by="structure").items():
            if name in fits[0].deep_structures:
                ax.plot(1000 * truth.times, 1e9 * course, linewidth=0.8, label=name)
        ax.set(title=title, ylabel="Current (nAm)")
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    axes[-1].set_xlabel("Time (ms)")
    return {"5": figure}


def auditory_bands(head):
    """Return the truth, the noise and the operator in each band of one click response."""
    info = head.sensors(5000.0, eeg=True)
    times = np.arange(-250, 500) / info["sfreq"]
    sources = [
        ds.CorticalSource(
            10e-9 * (bump(times, 25 + lag, 2.5) - bump(times, 18 + lag, 2)),
            pos=np.divide(pos, 1000), coord_frame="mni", area=300, name=name,
        )
        for lag, (name, pos) in enumerate(AUDITORY.items())
    ]  # fmt: skip
    wave_v = 2e-9 * bump(times, 5.8, 0.25)
    sources += [
        ds.DeepSource(wave_v, structure=f"{side}-Inferior-Colliculus", ori=(0, 0, 1))
        for side in ("Left", "Right")
    ]
    truth = head.simulate(info, sources)
    # Above 500 Hz the brain is quiet, and the sensors' own noise is left; these are per root Hz.
    densities = dict(grad=3e-13, mag=3e-15, eeg=50e-9)
    floor = mne.make_ad_hoc_cov(info, {k: v * np.sqrt(1625 - 500) for k, v in densities.items()})
    for band, window, cov in (
        ((30, 300), (0.010, 0.040), head.noise_cov),
        ((500, 1625), (0.0, 0.010), floor),
    ):
        sos = signal.butter(2, band, "bandpass", fs=info["sfreq"], output="sos")
        inside = (times >= window[0]) & (times <= window[1])
        filtered = signal.sosfiltfilt(sos, truth.waveforms)[:, inside]
        op = ds.make_hierarchical_operator(info, head.fwd, cov)
        yield truth.with_waveforms(filtered, tmin=window[0]), cov, band, op


def figure_6(head, evidence):
    print("\nFig. 6: a SIMULATION of the two-band auditory study, with 11,170 trials")
    bands = list(auditory_bands(head))
    (late, *_, late_op), (early, *_, early_op) = bands
    methods = dict(pursuit=dict(sparsity=(4, 8), lambda2=1, patch_strength="mean"))
    if evidence:
        methods["evidence"] = {}
    figure, axes = plt.subplots(len(methods) + 1, 2, figsize=(10, 8), layout="constrained")
    linear = []
    for panels, (method, options) in zip(axes, methods.items()):
        cortical_errors, found, alarms = [], [], 0
        for seed in range(N_DRAWS):
            mlr, abr = (
                truth.make_evoked(cov, nave=11170, noise_band=band, rng=2 * seed + index)
                for index, (truth, cov, band, _) in enumerate(bands)
            )
            first = ds.fit_hierarchical_sp(mlr, late_op, method=method, **options)
            cortex = first.stage_support["ico3"]
            distance = late_op.divisions.centroid[cortex] - late.pos_mri[:2, None]
            cortical_errors.append(np.linalg.norm(distance, axis=2).min(axis=1))
            second = ds.fit_hierarchical_sp(abr, early_op, method=method, cortex=first, **options)
            found.append(strongest_deep(second))
            if method == "pursuit":
                linear.append(minimum_norm_resultants(abr, early_op, first))
            _, cov, band, _ = bands[1]
            control = early.pick([0, 1]).make_evoked(cov, nave=11170, noise_band=band, rng=seed)
            third = ds.fit_hierarchical_sp(
                control, early_op, method=method, cortex=first, **options
            )
            alarms += bool(third.deep_structures)
            if not seed:
                draw_bands(panels, method, first, second)
        found = [item for item in found if item]
        names = [name for name, *_ in found]
        errors = [np.linalg.norm(early.pos_mri[2:] - pos, axis=1).min() for _, pos, _ in found]
        peaks = [early.times[np.abs(course).argmax()] for *_, course in found]
        print(f"{method}, {N_DRAWS} draws of the noise; strongest deep source: {tally(names)}")
        both = (np.array(cortical_errors) < 0.015).all(axis=1).sum()
        row("  both auditory cortices within 15 mm", "yes", both)
        row("  their error (mm)", "", median(cortical_errors, 1000))
        published, what = method == "pursuit", "a colliculus is the strongest deep source"
        right = f"{sum('Coll' in name for name in names)} of {N_DRAWS}"
        row(f"  {what}", "yes", right, published and f"Fig. 6: {what}")
        row("  the rest of the midbrain is", "", names.count("Midbrain"))
        row("  its distance from a colliculus (mm)", "", median(errors, 1000))
        row("  its latency (ms; 5.8 simulated)", "5 to 6", median(peaks, 1000))
        what = "a deep source is reported with the colliculi silent"
        row(f"  {what}", "", f"{alarms} of {N_DRAWS}", published and f"Fig. 6: {what}")
    report_minimum_norm(axes[-1], linear, early.times)
    return {"6": figure}


def minimum_norm_resultants(evoked, op, cortex):
    """Return the size of each deep structure's summed current, as in the patent's Fig. 8F."""
    options = dict(cortex=cortex, lambda2=1, patch_strength="mean", pick_ori="vector")
    stc = ds.apply_reduced_minimum_norm(evoked, op, **options)
    resultants = {}
    for name in op.divisions.deep_structures:
        points = np.concatenate([op.divisions.points(n) for n in op.divisions.select(name)])
        resultants[name] = np.linalg.norm(stc.data[points].sum(axis=0), axis=0)
    return resultants


def report_minimum_norm(axes, draws, times):
    names = list(draws[0])
    courses = 1e9 * np.array([list(draw.values()) for draw in draws])
    peaks = courses.max(axis=2)
    colliculi = ["Colliculus" in name for name in names]
    strongest = [names[index] for index in peaks.argmax(axis=1)]
    print(f"minimum norm on the pursuit's cortex; strongest deep source: {tally(strongest)}")
    row("  its current (nAm)", "", median(peaks.max(axis=1), digits=2))
    row("  the stronger colliculus's (nAm)", "", median(peaks[:, colliculi].max(axis=1), digits=4))
    latencies = times[courses[:, colliculi].sum(axis=1).argmax(axis=1)]
    row("  the colliculi's latency (ms; 5.8 simulated)", "", median(latencies, 1000))
    axes[0].barh(names, peaks[0])
    axes[0].set(title="Minimum norm on the reduced space", xlabel="Peak current (nAm)")
    axes[0].tick_params(axis="y", labelsize="x-small")
    for index in np.argsort(-peaks[0])[:5]:
        axes[1].plot(1000 * times, courses[0, index], label=names[index])
    axes[1].set(title="Its five strongest structures", xlabel="Time (ms)", ylabel="Current (nAm)")
    axes[1].legend(fontsize="x-small")


def draw_bands(axes, method, *fits):
    for ax, fit, band in zip(axes, fits, ("30 to 300 Hz", "500 to 1625 Hz")):
        for name, course in fit.get_time_courses(by="structure").items():
            ax.plot(1000 * fit.times, 1e9 * course, label=name)
        ax.set(title=f"Simulation, {band}: {method}", xlabel="Time (ms)", ylabel="Current (nAm)")
        if len(fit.support):
            ax.legend(fontsize="x-small")


def whole_brain_cost(head):
    op = ds.make_hierarchical_operator(head.info, head.fwd, head.noise_cov)
    print(f"\nWhole brain at the finest level, MEG and EEG: {op}")
    for method in ("mne", "pursuit", "evidence"):
        res, seconds = timed(lambda m=method: ds.compute_resolution(op, method=m))
        peak = res.structure[res.matrix.argmax(axis=0)]
        right = ((peak == res.structure) & np.isfinite(res.dle))[res.is_deep].mean()
        print(f"{seconds:5.1f} s  {res}; {right:.0%} of the deep ones in the right structure")
    print(f"The whole process has held at most {process_memory():.0f} MB")


def reproduce(head, parts, evidence):
    info = head.sensors(3000.0, eeg=False)
    op = ds.make_hierarchical_operator(info, head.fwd, paper_noise(info))
    truth, divisions = somatosensory_truth(head, info), op.divisions
    thalamus = nearest(divisions, "Left-Thalamus", truth.pos_mri[-1])
    cortex = np.concatenate([nearest(divisions, "cortex", pos) for pos in truth.pos_mri[:-1]])
    area = 1e6 * divisions.size[divisions.level == LEVEL].mean()
    print(f"{head.subject}: {divisions}; ico-{LEVEL} patches average {area:.0f} mm²")
    row("", "Paper", "Here")
    steps = {
        "2": lambda: figure_2(op, info, thalamus),
        "3": lambda: figure_3(op, thalamus, cortex, truth),
        "4": lambda: figure_4(op, cortex, evidence),
        "5": lambda: figure_5(head, op, info, truth, evidence),
        "6": lambda: figure_6(head, evidence),
        "cost": lambda: whole_brain_cost(head) or {},
    }
    return {name: figure for part in parts for name, figure in steps[part]().items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    every_part = [*"23456", "cost"]
    parser.add_argument("--only", nargs="+", choices=every_part, default=every_part[:-1])
    parser.add_argument("--evidence", action="store_true", help="run the evidence search too")
    parser.add_argument("--template", action="store_true", help="use the template head")
    parser.add_argument("--matched", action="store_true", help="size deep divisions by the patches")
    parser.add_argument("--figures", type=Path, help="a folder to save the figures in")
    arguments = parser.parse_args()
    start()
    template = arguments.template or not os.environ.get("MNE_DEEPSRC_TEST_DATA")
    figures = reproduce(make_head(template, arguments.matched), arguments.only, arguments.evidence)
    print_table("The paper's figures, in another head", ["Measure", "Paper", "Here"], SUMMARY)
    if arguments.figures:
        arguments.figures.mkdir(parents=True, exist_ok=True)
        for name, figure in figures.items():
            figure.savefig(arguments.figures / f"fig{name}.png")
