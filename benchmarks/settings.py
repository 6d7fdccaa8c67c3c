"""How the results move when each constant of the evidence search is halved and doubled.

Each setting is tried on five real fits and eight simulated ones, with EEG alone. Name constants to
try only those.
"""

import sys
import warnings
from dataclasses import fields, replace
from functools import cache

import numpy as np
from _harness import start
from deep_common import Scenario, cached, make_trial, operator, print_table
from real_recordings import recordings

from mne_deepsrc.inverse.common._window import baseline_samples, window_samples
from mne_deepsrc.inverse.hierarchical._evidence import Question, run_evidence
from mne_deepsrc.inverse.hierarchical._operator import evidence_solver, operator_parts
from mne_deepsrc.solvers.evidence._settings import Settings

DEFAULT = Settings()
SCENARIO = Scenario(sensors="EEG", nave=1000)
N_PAIRS = 4
# The first three windows hold the P14, and the last two hold cortex alone, in s.
WINDOWS = [(0.010, 0.016), (0.010, 0.035), (0.005, 0.120), (0.025, 0.035), (0.050, 0.080)]


@cache
def problems():
    """Return the median nerve's operator and fits, then those of the simulation."""
    nerve = next(recordings())
    real = [(nerve.data.evoked, window) for window in WINDOWS]
    trials = [make_trial(SCENARIO, n, deep)[0] for deep in (True, False) for n in range(N_PAIRS)]
    return (nerve.operator, real), (operator("EEG"), [(evoked, (None, None)) for evoked in trials])


def log_bayes_factors(settings):
    factors = []
    for op, fits in problems():
        solver = evidence_solver(op, settings)
        for evoked, window in fits:
            white = operator_parts(op).whitener.whiten_evoked(evoked)
            baseline = white[:, baseline_samples(evoked)]
            white = white[:, window_samples(evoked, *window)]
            found = run_evidence(solver, white, evoked.nave, baseline, Question())
            factors.append(found.details["log_bayes_factor"])
    return factors


def scaled(name, factor):
    holder = DEFAULT.head if hasattr(DEFAULT.head, name) else DEFAULT
    value = getattr(holder, name)
    changed = replace(holder, **{name: type(value)(value * factor)})
    return changed if holder is DEFAULT else replace(DEFAULT, head=changed)


def cells(name, factor):
    """Return the P14's lowest log Bayes factor, and how many of the 13 verdicts are right."""
    settings = DEFAULT if factor == 1 else scaled(name, factor)
    factors = np.array(cached(f"settings/{name} {factor}", lambda: log_bayes_factors(settings)))
    is_deep = np.repeat([True, False, True, False], [3, 2, N_PAIRS, N_PAIRS])
    return [f"{factors[:3].min():.1f}", ((factors > Question().threshold) == is_deep).sum()]


if __name__ == "__main__":
    start()
    warnings.simplefilter("ignore")
    # The gain of EEG against MEG has no part in EEG alone, and model_error is the user's to set.
    names = [f.name for holder in (DEFAULT.head, DEFAULT) for f in fields(holder)]
    names = sys.argv[1:] or [name for name in names if name not in ("head", "balance", "relative")]
    rows = [["As they are", "", *cells("default", 1) * 2]]
    for name in names:
        value = getattr(DEFAULT.head if hasattr(DEFAULT.head, name) else DEFAULT, name)
        rows.append([f"``{name}``", f"{value:.2g}", *cells(name, 0.5), *cells(name, 2)])
    header = ["Constant", "Value", "P14, halved", "Right, halved", "P14, doubled", "Right, doubled"]
    print_table("Settings", header, rows)
