"""The simulated trials that the deep_*.py benchmarks share, their cache and their tables.

Results are kept in build/deep, or in the folder that MNE_DEEPSRC_BENCHMARK_CACHE names, so that a
run can resume. Empty that folder after changing the package or the trials; tables.py notices a
change to the package by itself.
"""

import os
import pickle
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import mne
import numpy as np
from _harness import SUBJECT, real_bem, real_setup
from scipy import stats
from scipy.spatial import KDTree

import mne_deepsrc as ds

ROOT = Path(__file__).resolve().parents[1]
CACHE = Path(os.environ.get("MNE_DEEPSRC_BENCHMARK_CACHE", ROOT / "build" / "deep"))
KINDS = ("Thalamus", "Caudate", "Putamen", "Amygdala", "Hippocampus", "Midbrain")
STRUCTURES = [f"{side}-{kind}" for kind in KINDS[:-1] for side in ("Left", "Right")] + ["Midbrain"]
SENSORS = {"MEG + EEG": dict(meg=True, eeg=True), "MEG": dict(meg=True), "EEG": dict(eeg=True)}
# Seed, number of heads, cortical patches in each, and coregistration error (mm, degrees). No number
# of heads is a multiple of 11, so consecutive trials go through every pair of head and structure.
POOLS = dict(
    test=(1, 12, 10, (2, 1.5)),
    tuning=(2, 4, 10, (2, 1.5)),
    displaced=(3, 3, 10, (5, 3)),
    crowded=(4, 1, 40, (2, 1.5)),
    bordering=(5, 2, 25, (2, 1.5)),
)
TRUE_SKULL = 0.009  # S/m; the solvers assume 0.006


@dataclass(frozen=True)
class Scenario:
    """How trials are made. Currents are peaks in nAm, and frequencies are in Hz."""

    pool: str = "test"
    sensors: str = "MEG + EEG"
    current: float = 30
    nave: int = 200
    n_times: int = 75
    sfreq: float = 250
    band: tuple = (None, 40)
    carrier: tuple = (0, 12)
    n_patches: tuple = (2, 4)
    ongoing: bool = False  # bursts recur every 300 ms or so
    correlation: float | None = None  # of the deep waveform with the first patch's
    thalami: str | None = None  # both are active, "in phase" or "independent"


def cached(name, compute):
    """Return what was saved under a name, computing it the first time."""
    path = CACHE / f"{name}.pkl"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_bytes(pickle.dumps(compute()))
        path.with_suffix(".part").replace(path)
    return pickle.loads(path.read_bytes())


@cache
def forward():
    """Return the division forward that every solver is given, with the paper's structures."""
    info, _, trans, subjects_dir = real_setup()

    def compute():
        src = ds.setup_hierarchical_source_space(SUBJECT, subjects_dir, structures="paper")
        return ds.make_division_forward(info, trans, src, real_bem())

    return cached("forward", compute)


@cache
def sensor_info(sensors):
    info = real_setup()[0]
    return mne.pick_info(info, mne.pick_types(info, **SENSORS[sensors]))


@cache
def operator(sensors):
    return ds.make_hierarchical_operator(sensor_info(sensors), forward(), real_setup()[1])


@cache
def _bordering_cortex():
    """Return the cortical source points within 10 mm of a deep one, in the MRI frame."""
    n_cortex = sum(space["nuse"] for space in forward()["src"][:2])
    cortex, deep = np.split(ds.get_divisions(forward()).positions, [n_cortex])
    return cortex[KDTree(deep).query(cortex)[0] < 0.01]


@cache
def head(pool, number):
    """Return one misplaced head: a source in each of STRUCTURES, then the cortical patches."""
    info, _, trans, subjects_dir = real_setup()
    seed, _, n_patches, error = POOLS[pool]

    def compute():
        rng, sources = np.random.default_rng([seed, number]), []
        for name in STRUCTURES:
            shape = dict(area=50) if "Hippocampus" in name else dict(volume=200, ori="random")
            sources.append(ds.DeepSource([0], structure=name, pos="random", **shape))
        for area in rng.uniform(100, 700 if pool == "bordering" else 400, n_patches):
            pos = rng.choice(_bordering_cortex()) if pool == "bordering" else "random"
            sources.append(ds.CorticalSource([0], pos=pos, area=area))
        options = dict(subject=SUBJECT, subjects_dir=subjects_dir, coreg_error=error, rng=rng)
        return ds.simulate_sources(info, trans, real_bem(TRUE_SKULL), sources, **options)[1]

    return cached(f"heads/{pool}-{number}", compute)


def _waveform(scenario, rng):
    """Return a Gaussian burst of random latency, width, frequency and phase, with a peak of 1."""
    if scenario.n_times == 1:
        return rng.choice([-1.0, 1.0], 1)
    times = np.arange(scenario.n_times) / scenario.sfreq
    window = 0.3 if scenario.ongoing else scenario.n_times / scenario.sfreq
    course = np.zeros(len(times))
    for onset in np.arange(0, times[-1], window):
        lag = times - onset - window * rng.uniform(0.2, 0.8)
        envelope = np.exp(-0.5 * (lag / (window * rng.uniform(0.05, 0.1))) ** 2)
        phase = 2 * np.pi * (rng.uniform(*scenario.carrier) * lag + rng.uniform())
        course += envelope * np.cos(phase)
    return course / np.abs(course).max()


def _follow(own, leader, correlation):
    """Return a waveform of zero mean with exactly this correlation with the leader."""
    leader, own = leader - leader.mean(), own - own.mean()
    own = own - leader * (own @ leader) / (leader @ leader)
    own *= np.linalg.norm(leader) / np.linalg.norm(own)
    return correlation * leader + np.sqrt(1 - correlation**2) * own


def make_trial(scenario, number, deep=True):
    """Return a trial's average and truth. Without its deep source, all else stays, noise too."""
    seed, n_heads, n_patches, _ = POOLS[scenario.pool]
    choice, shapes, noise = np.random.default_rng([seed, number, 1]).spawn(3)
    count = choice.integers(*scenario.n_patches, endpoint=True)
    patches = len(STRUCTURES) + choice.permutation(n_patches)[:count]
    cortical = [choice.uniform(20, 60) * _waveform(scenario, shapes) for _ in patches]
    sources, courses = [number % len(STRUCTURES)], [_waveform(scenario, shapes)]
    if scenario.thalami:
        sources = [0, 1]
        courses.append(
            courses[0] if scenario.thalami == "in phase" else _waveform(scenario, shapes)
        )
    if scenario.correlation is not None:
        course = _follow(courses[0], cortical[0], scenario.correlation)
        course += scenario.correlation * cortical[0].mean()
        courses = [course / np.abs(course).max()]
    waveforms = 1e-9 * np.array([*(scenario.current * np.array(courses)), *cortical])
    truth = head(scenario.pool, number % n_heads).pick([*sources, *patches])
    truth = truth.with_waveforms(waveforms)
    info = _sampled_info(scenario.sensors, scenario.sfreq)
    rows = [truth.info["ch_names"].index(name) for name in info["ch_names"]]
    truth = replace(truth, info=info, gain=truth.gain[rows])
    if not deep:
        truth = truth.pick(~truth.is_deep)
    options = dict(nave=scenario.nave, noise_band=scenario.band, rng=noise)
    return truth.make_evoked(real_setup()[1], **options), truth


@cache
def _sampled_info(sensors, sfreq):
    # The digitised points are not needed, and would be copied several times in every trial.
    return mne.Info(**dict(sensor_info(sensors), sfreq=sfreq, lowpass=sfreq / 2, dig=None))


def share(outcomes):
    """Format a percentage with its 95% Wilson interval."""
    if not len(outcomes):
        return "n/a"
    low, high = stats.binomtest(int(np.sum(outcomes)), len(outcomes)).proportion_ci(method="wilson")
    return f"{100 * np.mean(outcomes):.0f} ({100 * low:.0f}–{100 * high:.0f})"


def median(values, digits, interval=False):
    """Format a median, with its 95% interval from order statistics if there are six values."""
    values = np.sort(np.asarray(values, float)[np.isfinite(values)])
    if not len(values):
        return "n/a"
    text = f"{np.median(values):.{digits}f}"
    if interval and (rank := int(stats.binom.ppf(0.025, len(values), 0.5))):
        text += f" ({values[rank - 1]:.{digits}f}–{values[-rank]:.{digits}f})"
    return text


def print_table(title, header, rows):
    """Print a table as reStructuredText."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    lines = [" ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    rule = " ".join("=" * width for width in widths)
    print(f"\n{title}\n", rule, lines[0], rule, *lines[1:], rule, sep="\n", flush=True)
