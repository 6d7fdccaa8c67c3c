"""What the real and simulated trials lose when one step of the evidence search is left out.

Name steps to leave out only those. ``settings.py`` varies the constants instead.
"""

import sys
import warnings
from contextlib import nullcontext
from functools import cache
from unittest.mock import patch

import everyday
import numpy as np
import phantom
import real_recordings
from _harness import start
from deep_common import STRUCTURES, Scenario, cached, make_trial, operator, print_table

import mne_deepsrc as ds
from mne_deepsrc.inverse.hierarchical import _calls, _evidence
from mne_deepsrc.inverse.hierarchical.currents._currents import CurrentSolver
from mne_deepsrc.inverse.hierarchical.currents._placing import Placer
from mne_deepsrc.solvers.evidence import _decision, _noise, _unmixing, _verdict
from mne_deepsrc.workflow._data import prepare_data

# Each step's owner, its name there, and what does nothing in its place.
STEPS = {
    "Drift": (_noise.Noise, "drift", lambda self, spectrum, count: np.ones(count)),
    "Brief sources": (_unmixing.Unmixing, "_brief_deep_sources", lambda *_: []),
    "Size of the current": (_evidence, "_weigh_currents", lambda _, __, found, ___: found),
    "Displaced cortex": (Placer, "cortex_odds", lambda self, places: np.zeros(len(places))),
    "Ongoing activity": (_decision, "_peak_over_ongoing", lambda m, _: np.full(len(m), np.inf)),
    "Cortex that is level with diffuse": (_verdict, "_main_cortical_source", lambda s: s.empty),
    "Places by their points": (Placer, "_by_points", lambda self, finding, case: case),
    "Sides that face each other": (CurrentSolver, "_facing_sides", lambda *_: {}),
}
SCENARIOS = Scenario(), Scenario(ongoing=True, n_times=300, nave=60, carrier=(8, 12), current=40)
HEADS = {}


def prepare(data, window):
    ready = prepare_data(data, *window)
    if (key := tuple(ready.sensors.ch_names)) not in HEADS:
        HEADS[key] = ds.make_head(ready.sensors)
    op = ds.make_hierarchical_operator(ready.evoked.info, HEADS[key], ready.noise_cov)
    return ready.evoked, op, window


@cache
def problems():
    clear = [prepare(*own) for kind in everyday.clear_responses().values() for own in kind]
    people = [e for condition in (0, 1) for e in everyday.read_people("erp_core_p3", condition)]
    clear += [prepare(evoked, (0, 0.6)) for evoked in people]
    resting = [prepare(e.average(), (0.1, 0.3)) for _, e in real_recordings.resting_epochs(4)]
    simulated = [
        (make_trial(scenario, n, is_deep)[0], is_deep, STRUCTURES[n])
        for scenario in SCENARIOS
        for n in range(len(STRUCTURES))
        for is_deep in (True, False)
    ]
    return list(real_recordings.recordings()), clear, resting, list(phantom.dipoles()), simulated


def fit(evoked, op, window=(None, None)):
    return ds.fit_hierarchical_sp(evoked, op, tmin=window[0], tmax=window[1])


def score():
    """Return how many trials of each kind are right, and how many have a false deep source."""
    recordings, clear, resting, dipoles, simulated = problems()
    known = [
        real_recordings.faults(own, window, real_recordings.evidence(own, window))
        for own in recordings
        for window in own.windows
    ]
    clear, resting = ([fit(*own) for own in kind] for kind in (clear, resting))
    dipoles = [(fit(e, op, phantom.WINDOW), gap <= phantom.INSIDE) for e, op, _, gap in dipoles]
    simulated = [(fit(e, operator("MEG + EEG")), *truth) for e, *truth in simulated]
    silent = [*clear, *resting, *(own for own, is_deep, *_ in dipoles + simulated if not is_deep)]
    named = [[n.startswith(name) for n in own.deep_structures] for own, _, name in simulated[::2]]
    right = [
        [not faults for faults in known],
        [everyday.judge(own)[0] for own in clear],
        [not len(own.support) for own in resting],
        [bool(own.deep_structures) == is_deep for own, is_deep in dipoles],
        [own == [True] for own in named],
    ]
    false = sum(bool(own.deep_structures) for own in silent)
    false += sum(any(fault.endswith("invented") for fault in faults) for faults in known)
    return [*(f"{sum(own)} of {len(own)}" for own in right), false]


if __name__ == "__main__":
    start()
    warnings.simplefilter("ignore")
    rows = []
    with patch.object(_calls, "grade_evidence", lambda *_: None):  # only groups need it
        for name in ["Nothing", *(sys.argv[1:] or STEPS)]:
            with patch.object(*STEPS[name]) if name in STEPS else nullcontext():
                rows.append([name, *cached(f"ablation/{name}", score)])
            print(*rows[-1], sep=", ", flush=True)
    header = ["Left out", "Known", "Everyday", "Rest", "Phantom", "Simulated", "False deep"]
    print_table("Trials that are right without each step", header, rows)
