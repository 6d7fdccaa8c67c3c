"""How the results move when each constant of the evidence search is halved and doubled.

``model_error`` is among them. Each setting is tried on five real fits and eight simulated ones,
with EEG alone. Name constants to try only those.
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
from mne_deepsrc.inverse.hierarchical._evidence import (
    MODEL_ERROR,
    Question,
    search_components,
    whitened_components,
)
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


def log_bayes_factors(settings=None, model_error=MODEL_ERROR):
    question, factors = Question(model_error, is_evoked=True), []
    for op, fits in problems():
        solver = evidence_solver(op, settings)
        for evoked, window in fits:
            white = operator_parts(op).whitener.whiten_evoked(evoked)
            samples = np.arange(white.shape[1])
            before, during = samples[baseline_samples(evoked)], window_samples(evoked, *window)
            lag = abs(samples[during].mean() - before.mean()) if len(before) else 0.0
            baseline, white = white[:, before], white[:, during]
            components = whitened_components(solver.table, white, evoked.nave, baseline, lag)
            found = search_components(solver, components, white, question)
            factors.append(found.details["log_bayes_factor"])
    return factors


def default(name):
    if name == "model_error":
        return MODEL_ERROR
    return getattr(DEFAULT.head if hasattr(DEFAULT.head, name) else DEFAULT, name)


def scaled(name, factor):
    """Return the arguments of ``log_bayes_factors`` that scale one constant."""
    if name == "model_error":
        return dict(model_error=factor * MODEL_ERROR)
    holder = DEFAULT.head if hasattr(DEFAULT.head, name) else DEFAULT
    value = default(name)
    changed = replace(holder, **{name: type(value)(value * factor)})
    return dict(settings=changed if holder is DEFAULT else replace(DEFAULT, head=changed))


def cells(name, factor):
    """Return the P14's lowest log Bayes factor, and how many of the 13 verdicts are right."""
    change = scaled(name, factor)
    factors = np.array(cached(f"settings/{name} {factor}", lambda: log_bayes_factors(**change)))
    is_deep = np.repeat([True, False, True, False], [3, 2, N_PAIRS, N_PAIRS])
    return [f"{factors[:3].min():.1f}", ((factors > Question().threshold) == is_deep).sum()]


if __name__ == "__main__":
    start()
    warnings.simplefilter("ignore")
    # The gain of EEG against MEG has no part in EEG alone, and relative is model_error.
    names = ["model_error", *(f.name for own in (DEFAULT.head, DEFAULT) for f in fields(own))]
    names = sys.argv[1:] or [name for name in names if name not in ("head", "balance", "relative")]
    rows = [["As they are", "", *cells("model_error", 1) * 2]]
    for name in names:
        rows.append([f"``{name}``", f"{default(name):.2g}", *cells(name, 0.5), *cells(name, 2)])
    header = ["Constant", "Value", "P14, halved", "Right, halved", "P14, doubled", "Right, doubled"]
    print_table("Each constant halved and doubled", header, rows)
