"""Both hierarchical methods beside MNE's solvers, each tuned on trials of its own.

Name solvers to run only those.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import deep_solvers as solvers
import numpy as np
from _harness import start, timed
from deep_common import Scenario, cached, make_trial, median, print_table, share

TOLERANCE = 0.015
# In nAm. At 30, MEG alone finds too few sources to tune or rank solvers by.
DEEP_CURRENT = {"MEG + EEG": 30, "MEG": 60}


@dataclass
class Entry:
    """A solver, the settings to choose from, and its numbers of tuning and test pairs."""

    solver: Callable
    settings: list[dict]
    n_tuning: int
    n_test: int


ENTRIES = {
    "evidence": Entry(solvers.hierarchical, [dict(method="evidence")], 0, 44),
    "TRAP-MUSIC": Entry(solvers.trap_music, [dict(n_dipoles=n) for n in (4, 5, 6)], 22, 132),
    "mixed_norm": Entry(solvers.irmxne, [dict(alpha=a, loose=0.2) for a in (2, 4, 8)], 11, 44),
    "gamma_map": Entry(solvers.gamma, [dict(alpha=a, loose=0.2) for a in (3, 8)], 11, 44),
    "eLORETA": Entry(solvers.eloreta, [dict(snr=s, loose=0.2) for s in (1, 3, 10)], 22, 55),
    "LCMV": Entry(solvers.lcmv, [dict(reg=reg) for reg in (0.3, 3, 30)], 11, 66),
    "pursuit": Entry(solvers.hierarchical, [dict(method="pursuit")], 11, 22),
}
AS_RETURNED = ("current", 0.0)


@cache
def _trial(scenario, number, deep):
    return make_trial(scenario, number, deep)


def run(name, setting, scenario, numbers, deep):
    """Return a solver's record of each trial."""

    def compute(number):
        evoked, truth = _trial(scenario, number, deep)
        moments, seconds = timed(lambda: ENTRIES[name].solver(evoked, scenario.sensors, **setting))
        return solvers.read_out(moments, scenario.sensors, truth) | dict(seconds=seconds)

    folder = f"peers/{name} {list(setting.values())}/{scenario.pool} {scenario.sensors}"
    folder += f" {scenario.current if deep else 0}"
    return [cached(f"{folder}/{n}", lambda n=n: compute(n)) for n in numbers]


def run_pairs(name, setting, scenario, n_pairs):
    return [run(name, setting, scenario, range(n_pairs), deep) for deep in (True, False)]


def judge(records, rule, threshold):
    """Return, for each trial, whether a deep source is reported and found, its error and course."""
    strength, error, correlation = np.transpose([record["rules"][rule] for record in records])
    reported = strength > threshold
    return reported, reported & (error <= TOLERANCE), error, correlation


def _readings(tests, controls):
    """Yield every distinct rule and threshold, with its shares found and of false alarms."""
    for rule in tests[0]["rules"]:
        hits = [
            record["rules"][rule][0] for record in tests if record["rules"][rule][1] <= TOLERANCE
        ]
        levels = np.unique([0, *hits, *(record["rules"][rule][0] for record in controls)])
        for threshold in [*(levels[:-1] + levels[1:]) / 2, 2 * levels[-1]]:
            found, alarms = judge(tests, rule, threshold)[1], judge(controls, rule, threshold)[0]
            yield (rule, threshold), found.mean(), alarms.mean()


@cache
def tune(name, sensors):
    """Return the setting and reading with the most found less false alarms on the tuning trials.

    Ties go to fewer false alarms, and then to more cortical sources found.
    """
    entry, options = ENTRIES[name], []
    if not entry.n_tuning:
        return entry.settings[0], AS_RETURNED
    scenario = Scenario("tuning", sensors, DEEP_CURRENT[sensors])
    for setting in entry.settings:
        tests, controls = run_pairs(name, setting, scenario, entry.n_tuning)
        cortex = np.concatenate([record["cortex"] for record in tests]).mean()
        for reading, found, alarms in _readings(tests, controls):
            options.append(((round(found - alarms, 6), -alarms, cortex), setting, reading))
    return max(options, key=lambda option: option[0])[1:]


def compare(sensors, names):
    """Yield a row for each solver."""
    scenario = Scenario(sensors=sensors, current=DEEP_CURRENT[sensors])
    for name in names:
        (setting, reading), n_pairs = tune(name, sensors), ENTRIES[name].n_test
        tests, controls = run_pairs(name, setting, scenario, n_pairs)
        reported, found, error, correlation = judge(tests, *reading)
        hindsight = max(hits for _, hits, alarms in _readings(tests, controls) if alarms <= 0.05)
        seconds = median([record["seconds"] for record in tests], 2)
        print(
            f"{name}, {sensors}: {setting}, {reading[0]} over {reading[1]:.2g}, {seconds} s a fit."
        )
        print(f"  With hindsight it finds {hindsight:.0%}, at no more than 5% false alarms.")
        detection = [n_pairs, share(found), share(judge(controls, *reading)[0])]
        quality = [median(1000 * error[reported], 1), median(correlation[found], 2)]
        cortex = np.concatenate([record["cortex"] for record in tests]).mean()
        yield [sensors, name, *detection, *quality, f"{100 * cortex:.0f}"]
    if set(names) - {"evidence", "pursuit", "TRAP-MUSIC"}:
        kept = solvers.kept_energy(sensors)
        print(f"Virtual sensors keep a median of {np.median(kept):.1%}, at least {kept.min():.1%}.")


def check_trap_music(sensors):
    """Check the batched TRAP-MUSIC against MNE's on one trial, and time MNE's."""
    args = _trial(Scenario(sensors=sensors), 0, True)[0], sensors, 5
    theirs, seconds = cached(
        f"trap {sensors}", lambda: timed(lambda: solvers.mne_trap_music(*args))
    )
    gap = np.linalg.norm(solvers.trap_music(*args) - theirs) / np.linalg.norm(theirs)
    print(f"mne.beamformer.trap_music takes {seconds:.1f} s; the batched one differs by {gap:.1e}.")


if __name__ == "__main__":
    start()
    names = sys.argv[1:] or list(ENTRIES)
    if "TRAP-MUSIC" in names:
        check_trap_music("MEG + EEG")
    rows = [row for sensors in DEEP_CURRENT for row in compare(sensors, names)]
    header = ["Sensors", "Solver", "Pairs", "Found", "False alarms", "Error (mm)", "Waveform"]
    print_table("30 nAm with MEG and EEG, and 60 nAm with MEG", [*header, "Cortex"], rows)
