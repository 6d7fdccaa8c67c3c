"""Real recordings with known generators, prepared as ``localize`` prepares them.

Name solvers to run only those. ``rest`` averages resting EEG around random events instead.
"""

import json
import re
import sys
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cached_property

import mne
import numpy as np
from _harness import data_folder, start, timed
from deep_common import CACHE, print_table
from deep_solvers import batched_trap_music
from mne.transforms import apply_trans

import mne_deepsrc as ds
from mne_deepsrc.head._plan import plan_head
from mne_deepsrc.inverse.common._prepare import make_whitener
from mne_deepsrc.io._cache import Cache
from mne_deepsrc.workflow._data import prepare_data

TOLERANCE = 0.025  # m, for a cortical generator: a template alone can be off by over half of it
PEAK_RADIUS = 0.015
HAND_AREA = np.array([-37, -22, 52]) / 1000  # MNI305
AUDITORY_CORTICES = np.array([[-61, 4, 58], [56, 13, 63]]) / 1000  # by mne.fit_dipole, head frame
P14 = 0.0137
BRAINSTEM = "Midbrain|Pons|Medulla|Thalamus"


@dataclass
class Recording:
    """An average, the windows to fit in ms, and what is known of its generators."""

    group: str
    name: str
    evoked: mne.Evoked
    windows: list
    peak: float  # the latency of the cortical generators
    places: list = field(default_factory=list)  # head frame; the hand area is added by name
    may_be_active: str = "^$"
    noise_cov: mne.Covariance | None = None
    anatomy: dict = field(default_factory=dict)

    @cached_property
    def data(self):
        return prepare_data(self.evoked, *np.divide(self.windows[-1], 1000), self.noise_cov)

    @cached_property
    def head(self):
        return plan_head(self.data.sensors, **self.anatomy)

    @cached_property
    def fwd(self):
        CACHE.mkdir(parents=True, exist_ok=True)
        return self.head.make_forward(Cache(CACHE / "fields"))

    @cached_property
    def operator(self):
        return ds.make_hierarchical_operator(self.data.evoked.info, self.fwd, self.data.noise_cov)

    @cached_property
    def whitened(self):
        """The whitener, the whitened gain, each point's fields, and their products."""
        whitener = make_whitener(self.data.evoked.info, self.data.noise_cov, fwd=self.fwd)
        gain = whitener.whiten_forward(self.fwd)
        fields = np.ascontiguousarray(gain.transpose(1, 2, 0))
        return whitener, gain.reshape(len(gain), -1), fields, fields @ fields.transpose(0, 2, 1)

    def cropped(self, window):
        return self.data.evoked.copy().crop(*np.divide(window, 1000))


def recordings():
    folder = data_folder() / "recordings"
    nerve = mne.read_evokeds(folder / "median_nerve_sep-ave.fif", 0)
    windows = [(10, 16), (10, 22), (10, 35), (25, 35), (5, 120)]
    pathway = BRAINSTEM + "|Cerebellum"
    yield Recording("Median nerve", "256 electrodes", nerve, windows, 0.03, [], pathway)
    fewer = nerve.copy().pick(nerve.ch_names[2::4])
    yield Recording("Median nerve", "64 electrodes", fewer, windows, 0.03, [], pathway)

    tone = mne.read_evokeds(folder / "audvis_left_auditory-ave.fif.gz", 0, baseline=(None, 0))
    subjects_dir = data_folder() / "subjects"
    own = dict(subject="sample", subjects_dir=subjects_dir, trans=folder / "audvis-trans.fif")
    options = dict(noise_cov=mne.read_cov(folder / "audvis-cov.fif"), anatomy=own)
    windows = [(70, 120), (50, 150), (0, 200), (0, 450)]
    for kinds in (["meg", "eeg"], ["meg"], ["eeg"]):
        places = list(AUDITORY_CORTICES) if "meg" in kinds else []
        evoked = tone.copy().pick(kinds)
        yield Recording("Auditory", "+".join(kinds), evoked, windows, 0.092, places, **options)

    for evoked in mne.read_evokeds(folder / "faces-ave.fif"):
        yield Recording("Visual", evoked.comment, evoked, [(90, 130), (140, 190), (0, 240)], 0.11)

    for name, truth in json.loads((folder / "stimulation/truth.json").read_text()).items():
        evoked = mne.read_evokeds(folder / f"stimulation/{name}-ave.fif", 0)
        noise = dict(eeg=truth["noise_uV"] * 1e-6 * evoked.nave**0.5)
        cov = mne.make_ad_hoc_cov(evoked.info, noise)
        contact = [np.divide(truth["head_mm"], 1000)]
        yield Recording("Stimulation", name, evoked, [(0, 0)], 0, contact, noise_cov=cov)


def evidence(recording, window):
    tmin, tmax = np.divide(window, 1000)
    evoked, op = recording.data.evoked, recording.operator
    return ds.apply_hierarchical_sp(evoked, op, tmin=tmin, tmax=tmax, pick_ori="vector").data


def trap_music(recording, window):
    whitener, *model = recording.whitened
    white = whitener.whiten_evoked(recording.cropped(window))
    return batched_trap_music(*model, white, min(3, white.shape[1]))


def mixed_norm(recording, window):
    evoked = recording.cropped(window)
    if "eeg" in evoked:
        evoked.set_eeg_reference(projection=True).apply_proj()
    options = dict(loose=1.0, depth=1.0, n_mxne_iter=5, maxit=300, tol=1e-3, return_as_dipoles=True)
    fwd = recording.fwd
    moments = np.zeros((fwd["nsource"], 3, len(evoked.times)))
    for dipole in mne.inverse_sparse.mixed_norm(
        evoked, fwd, recording.data.noise_cov, 20.0, **options
    ):
        point = np.linalg.norm(fwd["source_rr"] - dipole.pos[0], axis=1).argmin()
        moments[point] += dipole.ori.T * dipole.amplitude
    return moments


def _peaks(points, power, count):
    """Return the strongest points that are not within PEAK_RADIUS of a stronger one of them."""
    power, found = power.copy(), []
    while power.any() and len(found) < count:
        found.append(power.argmax())
        power[np.linalg.norm(points - points[found[-1]], axis=1) < PEAK_RADIUS] = 0
    return found


def faults(recording, window, moments):
    """Return what is wrong with an estimate, (n_points, 3, n_times)."""
    fwd, times = recording.fwd, recording.cropped(window).times
    points = fwd["source_rr"]
    names = np.concatenate([[s.get("seg_name") or "cortex"] * s["nuse"] for s in fwd["src"]])

    def peaks_at(latency, count):
        power = (moments[..., np.abs(times - latency).argmin()] ** 2).sum(axis=1)
        return _peaks(points, power, count)

    found, places = [], recording.places
    if recording.group == "Median nerve":
        places = [apply_trans(fwd["mri_head_t"], recording.head.placement.scale * HAND_AREA)]
        if window[0] <= 1000 * P14 <= window[1]:
            stem = points[[bool(re.search(BRAINSTEM, name)) for name in names]]
            deep = [n for n in peaks_at(P14, 1) if names[n] != "cortex"]
            if not deep or np.linalg.norm(stem - points[deep[0]], axis=1).min() > PEAK_RADIUS:
                found.append("P14 missed")
    if window[0] <= 1000 * recording.peak <= window[1]:
        centres = points[peaks_at(recording.peak, 3 * len(places))]
        for place in places:
            gap = np.linalg.norm(centres - place, axis=1).min(initial=np.inf)
            if gap > TOLERANCE:
                found.append(f"cortex {1000 * gap:.0f} mm off")
    active = set(names[moments.any(axis=(1, 2))].tolist()) - {"cortex"}
    return found + [
        f"{name} invented"
        for name in sorted(active)
        if not re.search(recording.may_be_active, name)
    ]


def compare(solvers):
    right, total, seconds = Counter(), Counter(), {}
    for recording in recordings():
        # Preparing is not timed.
        assert recording.operator and recording.whitened
        for window in recording.windows:
            total[recording.group] += 1
            for name, solver in solvers.items():
                moments, taken = timed(lambda: solver(recording, window))  # noqa: B023
                wrong = faults(recording, window, moments)
                right[recording.group, name] += not wrong
                right["Invented", name] += any(fault.endswith("invented") for fault in wrong)
                if recording.name == "meg+eeg":
                    seconds.setdefault(window, []).append(f"{taken:.2f}")
                print(recording.group, recording.name, window, name, wrong or "right", flush=True)
    rows = [[g, n, *(right[g, name] for name in solvers)] for g, n in total.items()]
    rows.append(
        ["With a false deep source", total.total(), *(right["Invented", n] for n in solvers)]
    )
    print_table("Fits that are right", ["Recording", "Fits", *solvers], rows)
    rows = [[f"{a} to {b} ms", *taken] for (a, b), taken in seconds.items()]
    print_table("Seconds for the auditory response, MEG and EEG", ["Window", *solvers], rows)


def resting_epochs(n_averages):
    """Yield uncleaned resting EEG around random events, with each recording's name."""
    rng = np.random.default_rng(5)
    for path in sorted((data_folder() / "recordings/rest_eeg").glob("*.edf")):
        raw = mne.io.read_raw_edf(path, preload=True).filter(0.5, 40)
        mne.datasets.eegbci.standardize(raw)
        raw.set_montage("standard_1005")
        for _ in range(n_averages):
            onsets = np.sort(rng.choice(np.arange(100, raw.n_times - 100), 50, replace=False))
            events = np.c_[onsets, np.zeros_like(onsets), np.ones_like(onsets)]
            yield path.stem, mne.Epochs(raw, events, tmin=-0.2, tmax=0.5, preload=True)


def rest(n_averages=4):
    """Count the deep sources in averages where nothing is evoked."""
    counts = defaultdict(lambda: np.zeros(2, int))
    for name, epochs in resting_epochs(n_averages):
        counts[name] += [
            bool(ds.localize(own).deep_structures) for own in (epochs, epochs.average())
        ]
    rows = [[name, n_averages, *count] for name, count in counts.items()]
    print_table(
        "Resting averages with a deep source",
        ["Recording", "Averages", "From epochs", "From the average"],
        rows,
    )


if __name__ == "__main__":
    start()
    warnings.simplefilter("ignore")
    solvers = {"evidence": evidence, "TRAP-MUSIC": trap_music, "mixed_norm": mixed_norm}
    chosen = sys.argv[1:] or [*solvers, "rest"]
    if set(chosen) & set(solvers):
        compare({name: solver for name, solver in solvers.items() if name in chosen})
    if "rest" in chosen:
        rest()
