"""Check ``validate_fit`` against sources that it did not make, and time it.

    python benchmarks/validation.py [--trials 20] [--draws 19]

The true head has another skull and coregistration than the fit's. Its cortical patches all border
a deep structure, which is the hardest case for the p-value.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
from _harness import peak_memory, start, timed
from deep_common import STRUCTURES, Scenario, make_trial, operator, print_table, share
from template_groups import CASES, fields, make_epochs

import mne_deepsrc as ds
from mne_deepsrc.inverse.hierarchical.result._not_found import WAVE_SHARE

EEG = Scenario(pool="bordering", sensors="EEG", current=40, nave=500, n_patches=(2, 2))
BOTH = replace(EEG, pool="test", sensors="MEG + EEG", nave=200)
ON_TEMPLATE = "Both medial temporal cortices, 30 nAm", "Left thalamus, 60 nAm"


def is_significant(fit, inst, n_draws, seed):
    """Tell whether p is 0.05 or less. Evidence against a deep source gives 1 without any draw."""
    if fit.log_bayes_factor <= 0:
        return False
    return ds.validate_fit(fit, inst, n_draws=n_draws, structures=[], rng=seed).p_value <= 0.05


def with_own_head(deep, n_trials, n_draws):
    for number in range(n_trials):
        evoked, _ = make_trial(EEG, number, deep)
        fit = ds.fit_hierarchical_sp(evoked, operator(EEG.sensors))
        yield is_significant(fit, evoked, n_draws, number)


def on_template(case, n_trials, n_draws):
    row, rng = list(CASES).index(case), np.random.default_rng(30)
    for number, field in enumerate(fields(100)[row, :n_trials]):
        epochs = make_epochs(field, CASES[case][1], number, rng)
        yield is_significant(ds.localize(epochs), epochs, n_draws, number)


def found_at_stated_current(name, n_trials):
    """Return the stated current (nAm), and whether a source of it is found in each other head."""
    op = operator(BOTH.sensors)
    quiet, _ = make_trial(BOTH, 0, deep=False)
    fit = ds.fit_hierarchical_sp(quiet, op)
    stated = ds.validate_fit(fit, quiet, n_draws=79, structures=name).detectable_current
    (own,) = (key for key in stated if key.startswith(name))
    found = []
    for trial in range(n_trials if np.isfinite(stated[own]) else 0):
        _, truth = make_trial(BOTH, STRUCTURES.index(name) + len(STRUCTURES) * trial)
        lag = np.linspace(0, 1, len(quiet.times)) - np.random.default_rng(trial).uniform(0.1, 0.9)
        evoked = quiet.copy()
        wave = 0.5 ** ((2 * lag / WAVE_SHARE) ** 2)
        evoked.data += stated[own] * np.outer(truth.gain[:, 0], wave)
        again = ds.fit_hierarchical_sp(evoked, op)
        found.append(own in again.divisions.structure[again.credible_set])
    return f"{1e9 * stated[own]:.0f}", share(found)


def cost(n_draws):
    """Return the CPU seconds of a default call, and the memory of few and of more surrogates."""
    evoked, _ = make_trial(EEG, 0)
    fit = ds.fit_hierarchical_sp(evoked, operator(EEG.sensors))
    seconds = timed(lambda: ds.validate_fit(fit, evoked))[1]
    sizes = [
        peak_memory(lambda n=n: ds.validate_fit(fit, evoked, n_draws=n, structures=[]))[1]
        for n in (5, n_draws)
    ]
    return [f"{value:.0f}" for value in (seconds, *sizes)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--draws", type=int, default=19)
    args = parser.parse_args()
    start()
    warnings.simplefilter("ignore")
    sizes = args.trials, args.draws
    rows = [
        ("The person's", title, share(list(with_own_head(deep, *sizes))))
        for title, deep in (
            ("Cortex beside deep structures", False),
            ("A deep source, 40 nAm", True),
        )
    ]
    rows += [("The template", case, share(list(on_template(case, *sizes)))) for case in ON_TEMPLATE]
    header = "Head", "Truth", f"p of 0.05 or less (% of {args.trials})"
    print_table("False alarms and power with EEG", header, rows)
    rows = [(name, *found_at_stated_current(name, 12)) for name in ("Left-Thalamus", "Midbrain")]
    print_table(
        "Sensitivity with MEG and EEG",
        ("Structure", "Stated current (nAm)", "Found at it (%)"),
        rows,
    )
    header = "CPU seconds for 199 draws", "MB for 5 draws", f"MB for {args.draws} draws"
    print_table("The cost of EEG", header, [cost(args.draws)])


if __name__ == "__main__":
    main()
