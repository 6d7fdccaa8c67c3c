"""The evidence search in heads that played no part in its development, and its calibration.

The truth is EEG from a four-layer voxel head of sample_ecog, whose cerebrospinal fluid no inverse
here knows of. The inverse has that person's three-layer BEM, a head from their T1 alone,
or the template.
"""

import warnings
from functools import cache

import mne
import numpy as np
from _harness import SUBJECT, real_bem, real_setup, start
from deep_common import CACHE, STRUCTURES, cached, print_table, sensor_info, share
from mne.transforms import apply_trans

import mne_deepsrc as ds
from mne_deepsrc.head._plan import plan_head
from mne_deepsrc.io._cache import Cache
from mne_deepsrc.simulation._noise import band_noise, noise_mixer

N_PAIRS = 66
NAVE = 500
SFREQ = 250
TIMES = np.arange(-25, 75) / SFREQ
CURRENTS = (10e-9, 20e-9, 40e-9)  # they take turns, so that some verdicts are in doubt
BINS = (0.05, 0.25, 0.5, 0.75, 0.95, 1.0)


@cache
def sensors():
    info = sensor_info("EEG")
    return mne.Info(**dict(info, sfreq=SFREQ, lowpass=40.0))


def source_space(**options):
    return ds.setup_hierarchical_source_space(SUBJECT, real_setup()[3], **options)


def true_head():
    """Return the voxel head's divisions, gain and cortical normals, on a grid of its own."""
    _, _, trans, subjects_dir = real_setup()
    src = source_space(structures="paper", levels=[3], cortex_spacing=3, deep_spacing=2)
    tissues = ds.make_tissue_image(SUBJECT, n_tissues=4, subjects_dir=subjects_dir)
    fwd = ds.make_voxel_forward(sensors(), trans, src, tissues)
    normals = np.concatenate([space["nn"][space["vertno"]] for space in fwd["src"]])
    names = np.concatenate([[s.get("seg_name") or "cortex"] * s["nuse"] for s in fwd["src"]])
    return fwd["source_rr"], names, fwd["sol"]["data"].reshape(fwd["nchan"], -1, 3), normals


def inverse_forward(kind):
    if kind == "Own BEM":
        return ds.make_division_forward(sensors(), real_setup()[2], source_space(), real_bem())
    CACHE.mkdir(parents=True, exist_ok=True)
    if kind == "T1":
        t1 = real_setup()[3] / SUBJECT / "mri" / "T1.mgz"
        options = dict(trans=real_setup()[2], subjects_dir=CACHE / "subjects")
        return ds.make_head(sensors(), mri=t1, **options).forward
    return plan_head(sensors()).make_forward(Cache(CACHE / "fields"))


def make_trial(head, number, deep):
    """Return an average with three cortical patches, and the deep source's structure and place."""
    points, names, gain, normals = head
    rng = np.random.default_rng([7, number])

    def burst(current):
        lag = TIMES - rng.uniform(0.06, 0.24)
        phase = 2 * np.pi * (rng.uniform(0, 12) * lag + rng.uniform())
        return current * np.exp(-0.5 * (lag / rng.uniform(0.015, 0.03)) ** 2) * np.cos(phase)

    def around(structure, radius):
        own = np.flatnonzero(np.char.startswith(names, structure))
        return own[np.linalg.norm(points[own] - points[rng.choice(own)], axis=1) < radius]

    data = np.zeros((len(gain), len(TIMES)))
    for _ in range(3):
        patch = around("cortex", rng.uniform(0.005, 0.01))
        field = np.tensordot(gain[:, patch], normals[patch]) / len(patch)
        data += np.outer(field, burst(rng.uniform(30e-9, 80e-9)))
    blob, direction = around(STRUCTURES[number % len(STRUCTURES)], 0.004), rng.normal(size=3)
    field = gain[:, blob].mean(axis=1) @ direction / np.linalg.norm(direction)
    data += deep * np.outer(field, burst(CURRENTS[number % len(CURRENTS)]))
    mixer = noise_mixer(sensors(), real_setup()[1])[0]
    data += mixer @ band_noise(mixer.shape[1], len(TIMES), SFREQ, (0, 40), rng) / np.sqrt(NAVE)
    evoked = mne.EvokedArray(data, sensors(), TIMES[0], nave=NAVE)
    return evoked, str(names[blob[0]]), points[blob].mean(axis=0)


def run(kind):
    head, fwd = cached("voxel-head", true_head), inverse_forward(kind)
    op = ds.make_hierarchical_operator(sensors(), fwd, real_setup()[1])
    records = []
    for number in range(N_PAIRS):
        for deep in (True, False):
            evoked, structure, place = make_trial(head, number, deep)
            fit = ds.fit_hierarchical_sp(evoked, op, tmin=0)
            positions = fit.get_positions(by="structure")
            found = apply_trans(
                fwd["mri_head_t"], [positions[n] for n in fit.deep_structures] or np.empty((0, 3))
            )
            record = dict(
                deep=deep,
                current=CURRENTS[number % len(CURRENTS)],
                reported=bool(fit.deep_structures),
                error=np.linalg.norm(found - place, axis=1).min(initial=np.inf),
                stated=list(fit.structure_probability.values()),
                true=[deep and name == structure for name in fit.structure_probability],
                covered=structure in fit.divisions.structure[fit.credible_set],
            )
            records.append(record)
    return {key: np.array([record[key] for record in records]) for key in records[0]}


if __name__ == "__main__":
    start()
    warnings.simplefilter("ignore")
    detection, calibration = [], []
    for kind, radius in (("Own BEM", 0.015), ("T1", 0.015), ("Template", 0.025)):
        result = cached(f"wrong-heads/{kind}", lambda kind=kind: run(kind))
        deep, reported, stated = result["deep"], result["reported"], result["stated"]
        found = [share(result["error"][deep & (result["current"] == c)] < radius) for c in CURRENTS]
        covered = share(result["covered"][deep & reported])
        detection.append([kind, *found, share(reported[~deep]), covered])
        for low, high in zip((0, *BINS), BINS):
            chosen = (stated <= high) & ((stated > low) | (low == 0))
            mean = f"{100 * stated[chosen].mean():.1f}" if chosen.any() else "n/a"
            calibration.append([kind, chosen.sum(), mean, share(result["true"][chosen])])
    currents = [f"Found, {1e9 * current:.0f} nAm" for current in CURRENTS]
    print_table("Detection", ["Inverse", *currents, "False alarms", "Credible set"], detection)
    print_table("Calibration", ["Inverse", "Statements", "Stated", "Observed"], calibration)
