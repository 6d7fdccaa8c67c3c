"""Check ``validate_fit`` against sources that it did not make, and time it.

    python benchmarks/validation.py [--trials 20] [--draws 39]

The true head has another skull and coregistration than the fit's. Its cortical patches all border
a deep structure, which is the hardest case for the p-value.
"""

import argparse
from dataclasses import replace

import numpy as np
from _harness import peak_memory, start, timed
from deep_common import STRUCTURES, Scenario, make_trial, operator, print_table, share

import mne_deepsrc as ds
from mne_deepsrc.inverse.hierarchical.result._not_found import WAVE_SHARE

EEG = Scenario(pool="bordering", sensors="EEG", current=40, nave=500, n_patches=(2, 2))
BOTH = replace(EEG, pool="test", sensors="MEG + EEG", nave=200)


def p_value(number, deep, n_draws):
    """Return a trial's p-value. Evidence against a deep source gives 1 without any draw."""
    evoked, _ = make_trial(EEG, number, deep)
    fit = ds.fit_hierarchical_sp(evoked, operator(EEG.sensors))
    if fit.log_bayes_factor <= 0:
        return 1.0
    return ds.validate_fit(fit, evoked, n_draws=n_draws, structures=[], rng=number).p_value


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
    parser.add_argument("--draws", type=int, default=39)
    args = parser.parse_args()
    start()
    rows = [
        (title, share([p_value(n, deep, args.draws) <= 0.05 for n in range(args.trials)]))
        for title, deep in (("Cortex alone", False), ("With a deep source of 40 nAm", True))
    ]
    print_table("EEG with the person's own head", ("Truth", "p of 0.05 or less (%)"), rows)
    rows = [(name, *found_at_stated_current(name, 12)) for name in ("Left-Thalamus", "Midbrain")]
    print_table("MEG and EEG", ("Structure", "Stated current (nAm)", "Found at it (%)"), rows)
    header = "CPU seconds for 199 draws", "MB for 5 draws", f"MB for {args.draws} draws"
    print_table("The cost of EEG", header, [cost(args.draws)])


if __name__ == "__main__":
    main()
