"""Where the evidence search holds and where it fails. Name sections to run only those."""

import sys
from dataclasses import replace
from functools import cache, partial

import mne
import numpy as np
from _harness import SUBJECT, real_bem, real_setup, start
from deep_common import (
    STRUCTURES,
    Scenario,
    cached,
    forward,
    make_trial,
    median,
    operator,
    print_table,
    share,
)

import mne_deepsrc as ds

N_PAIRS = 33
BASE = Scenario()
ORDINARY = {
    "MEG + EEG": BASE,
    "MEG": Scenario(sensors="MEG"),
    "EEG": Scenario(sensors="EEG"),
    "20 trials": Scenario(nave=20),
    "2,000 trials": Scenario(nave=2000),
    "12,000 trials": Scenario(nave=12000),
    "20 Hz low-pass": Scenario(band=(None, 20)),
    "500–1625 Hz": Scenario(sfreq=5000, band=(500, 1625), carrier=(800, 1300)),
    "One sample": Scenario(n_times=1),
    "2,000 samples": Scenario(n_times=2000, ongoing=True),
    "5 mm and 3° off": Scenario(pool="displaced"),
    "Plain MNE forward": BASE,
}


@cache
def plain_setup():
    """Return a mixed forward made by MNE alone, and its operator."""
    info, cov, trans, subjects_dir = real_setup()

    def compute():
        labels = [name.replace("Thalamus", "Thalamus-Proper") for name in STRUCTURES[:-1]]
        src = mne.setup_source_space(SUBJECT, "oct6", subjects_dir=subjects_dir, add_dist=False)
        src += mne.setup_volume_source_space(
            SUBJECT,
            pos=5.0,
            mri="aseg.mgz",
            volume_label=[*labels, "Brain-Stem"],
            subjects_dir=subjects_dir,
            add_interpolator=False,
            sphere=(0, 0, 0, 0.09),
        )
        return mne.make_forward_solution(info, trans, src, real_bem(), mindist=5.0)

    fwd = cached("plain-forward", compute)
    return fwd, ds.make_hierarchical_operator(info, fwd, cov, subjects_dir=subjects_dir)


def run_trial(scenario, number, deep, plain):
    evoked, truth = make_trial(scenario, number, deep)
    fwd, op = plain_setup() if plain else (forward(), operator(scenario.sensors))
    fit = ds.fit_hierarchical_sp(evoked, op)
    record = dict(
        reported=bool(fit.deep_structures),
        warned=not fit.cortex_is_sparse,
        empty=not len(fit.support),
        log_bayes_factor=fit.log_bayes_factor,
    )
    if deep:
        score = ds.score_estimate(fit.to_stc(pick_ori="vector"), fwd, truth)
        names = fit.divisions.structure[fit.credible_set]
        names = [name.replace("-Proper", "").replace("Brain-Stem", "Midbrain") for name in names]
        true = STRUCTURES[:2] if scenario.thalami else [STRUCTURES[number % len(STRUCTURES)]]
        record |= {key: score[key][truth.is_deep] for key in ("found", "error", "correlation")}
        record |= dict(cortex=score["found"][~truth.is_deep], false_deep=score["false_deep"])
        record |= dict(covered=set(true) <= set(names), n_named=len(set(names)))
    return record


def run(scenario, deep=True, plain=False, n_trials=N_PAIRS):
    """Return each field of the trials' records as a list."""
    if not deep:  # these settings change only the deep source
        scenario = replace(scenario, correlation=None, thalami=None)
    changed = [f"{k}={v}" for k, v in vars(scenario).items() if v != getattr(BASE, k)]
    records = cached(
        f"conditions/{' '.join(changed)} {deep=} {plain=} {n_trials}",
        lambda: list(map(partial(run_trial, scenario, deep=deep, plain=plain), range(n_trials))),
    )
    return {key: [record[key] for record in records] for key in records[0]}


def _percent(outcomes):
    return f"{100 * np.mean(outcomes):.0f}"


def ordinary():
    detection, quality = [], []
    for name, scenario in ORDINARY.items():
        plain = name == "Plain MNE forward"
        test, control = run(scenario, True, plain), run(scenario, False, plain)
        found, reported = np.ravel(test["found"]), np.array(test["reported"])
        detection.append(
            [name, share(found), share(reported & ~found), share(control["reported"])]
            + [_percent(test["warned"] + control["warned"])]
        )
        quality.append(
            [name, median(1000 * np.ravel(test["error"]), 1)]
            + [median(np.ravel(test["correlation"])[found], 2)]
            + [_percent(np.concatenate(test["cortex"]))]
            + [share(np.array(test["covered"])[reported])]
        )
    header = ["Condition", "Found", "Misplaced", "False alarms", "Warned"]
    print_table("Detection", header, detection)
    header = ["Condition", "Error (mm)", "Waveform", "Cortex", "Credible set holds it"]
    print_table("Quality", header, quality)


def thalami():
    rows = []
    for nave in (200, 2000):
        for timing in ("independent", "in phase"):
            test = run(Scenario(nave=nave, thalami=timing))
            count = np.sum(test["found"], axis=1)
            shares = [share(count == 2), share(count == 1), share(test["false_deep"])]
            rows.append([nave, timing, *shares])
    print_table("Both thalami", ["Trials", "Waveforms", "Both", "Just one", "Elsewhere"], rows)


def correlated():
    rows = []
    for nave in (200, 2000):
        for correlation in (0.9, 0.99, 1):
            test = run(Scenario(nave=nave, correlation=correlation))
            found = np.ravel(test["found"])
            rows.append([nave, correlation, share(found), share(test["reported"] & ~found)])
    print_table("Correlated with the cortex", ["Trials", "Correlation", "Found", "Misplaced"], rows)


def widespread():
    rows = []
    for count in (8, 16, 40):
        scenario = Scenario(pool="crowded", n_patches=(count, count))
        test, control = (run(scenario, deep, n_trials=22) for deep in (True, False))
        found = np.ravel(test["found"])
        shares = [share(found), share(test["reported"] & ~found), share(control["reported"])]
        rows.append([count, *shares, share(control["warned"])])
    header = ["Patches", "Found", "Misplaced", "False alarms", "Warned"]
    print_table("Widespread cortex", header, rows)


def bordering():
    rows = []
    for sensors in ("MEG + EEG", "MEG"):
        scenario = Scenario(pool="bordering", sensors=sensors, nave=2000, n_patches=(1, 1))
        rows.append([sensors, share(run(scenario, deep=False, n_trials=150)["reported"])])
    print_table("Cortex beside a deep structure", ["Sensors", "False alarms"], rows)


def noise():
    rows = []
    for name in ("MEG + EEG", "MEG", "EEG", "20 Hz low-pass", "500–1625 Hz", "One sample"):
        control = run(replace(ORDINARY[name], n_patches=(0, 0)), deep=False)
        rows.append([name, f"{sum(control['empty'])} of {N_PAIRS}", sum(control["reported"])])
    print_table("Pure noise", ["Condition", "Empty estimates", "Deep sources"], rows)


if __name__ == "__main__":
    start()
    parts = ordinary, thalami, correlated, bordering, widespread, noise
    sections = {part.__name__: part for part in parts}
    for section in sys.argv[1:] or sections:
        sections[section]()
