"""Where the evidence search holds and where it fails.

Name sections, or rows of the first table, to run only those.
"""

import sys
import warnings
from dataclasses import replace
from functools import partial

import mne
import numpy as np
from _harness import real_setup, start
from deep_common import (
    STRUCTURES,
    Scenario,
    cached,
    forward,
    make_trial,
    median,
    operator,
    print_table,
    sensor_info,
    share,
)

import mne_deepsrc as ds

N_PAIRS = 22
BASE = Scenario()
ORDINARY = {
    "MEG + EEG": BASE,
    "MEG": Scenario(sensors="MEG"),
    "EEG": Scenario(sensors="EEG"),
    "20 trials": Scenario(nave=20),
    "2,000 trials": Scenario(nave=2000),
    "20 Hz low-pass": Scenario(band=(None, 20)),
    "500–1625 Hz": Scenario(sfreq=5000, band=(500, 1625), carrier=(800, 1300)),
    "One sample": Scenario(n_times=1),
    "2,000 samples": Scenario(n_times=2000, ongoing=True),
    "5 mm and 3° off": Scenario(pool="displaced"),
}


def run_trial(scenario, number, deep):
    evoked, truth = make_trial(scenario, number, deep)
    fwd, op = forward(), operator(scenario.sensors)
    with warnings.catch_warnings(action="ignore"):
        fit = ds.fit_hierarchical_sp(evoked, op)
    record = dict(
        reported=bool(fit.deep_structures),
        warned=not fit.cortex_is_sparse,
        empty=not len(fit.support),
        log_bayes_factor=fit.log_bayes_factor,
    )
    if deep:
        score = ds.score_estimate(fit.to_stc(pick_ori="vector", diffuse=False), fwd, truth)
        names = fit.divisions.structure[fit.credible_set]
        names = [name.replace("-Proper", "") for name in names]
        true = STRUCTURES[:2] if scenario.thalami else [STRUCTURES[number % len(STRUCTURES)]]
        record |= {key: score[key][truth.is_deep] for key in ("found", "error", "correlation")}
        record |= dict(cortex=score["found"][~truth.is_deep], false_deep=score["false_deep"])
        record |= dict(covered=set(true) <= set(names), n_named=len(set(names)))
    return record


def run(scenario, deep=True, n_trials=N_PAIRS):
    """Return each field of the trials' records as a list."""
    if not deep:  # these settings change only the deep source
        scenario = replace(scenario, correlation=None, thalami=None)
    changed = [f"{k}={v}" for k, v in vars(scenario).items() if v != getattr(BASE, k)]
    records = cached(
        f"conditions/{' '.join(changed)} {deep=} {n_trials}",
        lambda: list(map(partial(run_trial, scenario, deep=deep), range(n_trials))),
    )
    return {key: [record[key] for record in records] for key in records[0]}


def ordinary(names=ORDINARY):
    rows = []
    for name in names:
        test, control = run(ORDINARY[name], True), run(ORDINARY[name], False)
        found, reported = np.ravel(test["found"]), np.array(test["reported"])
        outcomes = found, reported & ~found, control["reported"]
        covered = f"{np.array(test['covered'])[reported].sum()} of {reported.sum()}"
        error = median(1000 * np.ravel(test["error"]), 1)
        rows.append([name, *map(np.sum, outcomes), error, covered])
    header = [
        "Condition",
        "Found",
        "Misplaced",
        "False alarms",
        "Error (mm)",
        "In the credible set",
    ]
    print_table(f"Counts of {N_PAIRS} pairs", header, rows)


def thalami():
    rows = []
    for nave in (200, 2000):
        for timing in ("independent", "in phase"):
            test = run(Scenario(nave=nave, thalami=timing))
            count = np.sum(test["found"], axis=1)
            shares = [share(count == 2), share(count == 1), share(test["false_deep"])]
            rows.append([nave, timing, *shares])
    print_table(
        f"Both thalami, in percent of {N_PAIRS}",
        ["Trials", "Waveforms", "Both", "Just one", "Elsewhere"],
        rows,
    )


def correlated():
    rows = []
    for nave in (200, 2000):
        for correlation in (0.9, 1):
            test = run(Scenario(nave=nave, correlation=correlation))
            found = np.ravel(test["found"])
            rows.append([nave, correlation, share(found), share(test["reported"] & ~found)])
    print_table("Correlated with the cortex", ["Trials", "Correlation", "Found", "Misplaced"], rows)


def widespread():
    rows = []
    for count in (8, 40):
        scenario = Scenario(pool="crowded", n_patches=(count, count))
        test, control = (run(scenario, deep, n_trials=11) for deep in (True, False))
        found = np.ravel(test["found"])
        shares = [share(found), share(test["reported"] & ~found), share(control["reported"])]
        rows.append([count, *shares, share(control["warned"])])
    header = ["Patches", "Found", "Misplaced", "False alarms", "Warned"]
    print_table("A crowded cortex, in percent of 11 pairs", header, rows)


def bordering():
    rows = []
    for sensors in ("MEG + EEG", "MEG"):
        scenario = Scenario(pool="bordering", sensors=sensors, nave=2000, n_patches=(1, 1))
        rows.append([sensors, share(run(scenario, deep=False, n_trials=50)["reported"])])
    print_table(
        "Cortex beside a deep structure, in percent of 50", ["Sensors", "False alarms"], rows
    )


def noise():
    rows = []
    for name in ("MEG + EEG", "MEG", "EEG", "20 Hz low-pass", "500–1625 Hz", "One sample"):
        control = run(replace(ORDINARY[name], n_patches=(0, 0)), deep=False)
        rows.append([name, f"{sum(control['empty'])} of {N_PAIRS}", sum(control["reported"])])
    print_table("Pure noise", ["Condition", "Empty estimates", "Deep sources"], rows)


def _wrong_covariance(kind, sensors):
    """Return a covariance that users might bring, and the factor by which they misstate nave."""
    info, cov = sensor_info(sensors), real_setup()[1]
    cov = mne.pick_channels_cov(cov, info["ch_names"], ordered=True)
    if kind == "Diagonal":
        return cov.as_diag(), 1
    if kind == "Ad hoc":
        return mne.make_ad_hoc_cov(info), 1
    if kind == "Empty room":  # sensor noise alone: the median eigenvalue of each type
        types = np.array(info.get_channel_types())
        blocks = {t: cov.data[np.ix_(types == t, types == t)] for t in set(types)}
        std = {t: np.sqrt(np.median(np.linalg.eigvalsh(block))) for t, block in blocks.items()}
        return mne.make_ad_hoc_cov(info, std), 1
    if kind == "From 40 trials":  # 200 ms of each, low-passed at 40 Hz
        noise = make_trial(
            Scenario(sensors=sensors, n_patches=(0, 0), n_times=2000, nave=1), 999, False
        )[0]
        epochs = mne.EpochsArray(
            noise.data.reshape(len(noise.data), 40, 50).swapaxes(0, 1), noise.info
        )
        return mne.compute_covariance(epochs), 1
    return cov, {"Right": 1, "Grand average": 1 / 20, "Filtered more than the data": 5}[kind]


def _with_covariance(kind, sensors, has_baseline):
    cov, factor = _wrong_covariance(kind, sensors)
    op = ds.make_hierarchical_operator(sensor_info(sensors), forward(), cov)
    scenario, outcomes = Scenario(sensors=sensors), {True: [], False: []}
    for deep, count in ((True, N_PAIRS // 2), (False, N_PAIRS)):
        for number in range(count):
            evoked, truth = make_trial(scenario, number, deep)
            if has_baseline:
                before = make_trial(replace(scenario, n_patches=(0, 0)), 500 + number, False)[0]
                data = np.hstack([before.data[:, :50], evoked.data])
                evoked = mne.EvokedArray(data, evoked.info, -0.2, nave=evoked.nave)
            evoked.nave *= factor
            with warnings.catch_warnings(action="ignore"):
                fit = ds.fit_hierarchical_sp(evoked, op, tmin=0)
            outcome = bool(fit.deep_structures)
            if deep and outcome:
                stc = fit.to_stc(pick_ori="vector", diffuse=False)
                outcome = ds.score_estimate(stc, forward(), truth)["found"][0]
            outcomes[deep].append(outcome)
    return outcomes


def covariances():
    rows = []
    kinds = ["Right", "Diagonal", "Ad hoc", "Empty room", "From 40 trials", "Grand average"]
    for kind in [*kinds, "Filtered more than the data"]:
        rows.append([kind])
        for has_baseline in (True, False):
            compute = partial(_with_covariance, kind, "MEG + EEG", has_baseline)
            outcomes = cached(f"conditions/covariance {kind} {has_baseline}", compute)
            rows[-1] += [f"{sum(values)} of {len(values)}" for values in outcomes.values()]
        print(rows[-1], file=sys.stderr)
    header = ["Covariance", "Found", "False alarms", "Found, cropped", "False alarms, cropped"]
    print_table("Wrong covariances", header, rows)


if __name__ == "__main__":
    start()
    parts = ordinary, thalami, correlated, bordering, widespread, noise, covariances
    sections = {part.__name__: part for part in parts}
    chosen = sys.argv[1:] or sections
    if names := [name for name in chosen if name in ORDINARY]:
        ordinary(names)
    for name in chosen:
        if name not in ORDINARY:
            sections[name]()
