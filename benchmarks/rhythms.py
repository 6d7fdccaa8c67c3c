"""Deep theta sources in real resting EEG and in simulated MEG + EEG, beside DICS and LCMV.

Name "EEG", "MEG + EEG", "halves", "speed" or "memory" to run only those.
"""

import argparse
from functools import cache, partial

import mne
import numpy as np
from _harness import data_folder, peak_memory, start, timed
from deep_common import cached, median, print_table
from mne.beamformer import apply_dics_csd, apply_lcmv_cov, make_dics, make_lcmv
from scipy.spatial import KDTree

import mne_deepsrc as ds
from mne_deepsrc.head._error import ANATOMY_KEY
from mne_deepsrc.inverse.rhythms._condensed import _KEPT

RECORDINGS = ("S001R01", "S001R02", "S002R01")
KINDS = ("Hippocampus", "Amygdala", "Thalamus")
BAND = dict(fmin=4, fmax=8)
SFREQ = 160
N_EPOCHS = 30
TOLERANCE = 0.02
# The number of trials at each deep current, in nAm. The cortical sources have 60 nAm in all.
TRIALS = {"EEG": {0: 36, 60: 12, 120: 72, 240: 12}, "MEG + EEG": {0: 9, 60: 9, 120: 9}}
OURS = {
    "fit_oscillation": {},
    "own-anatomy": dict(is_own=True),
    "deep_threshold=2": dict(deep_threshold=2),
}
# The beamformers run on at most so many trials with a deep source.
PEER_TRIALS = 18
N_HEADS = {"EEG": 4, "MEG + EEG": 1}
N_DEEP = 9
N_PATCHES = 12
# The beamformers scan one point in each cube of this side. A peak is the largest value within twice
# that distance.
GRID = 0.008


@cache
def resting(name):
    raw = mne.io.read_raw_edf(data_folder() / f"recordings/rest_eeg/{name}.edf", preload=True)
    mne.datasets.eegbci.standardize(raw)
    renamed = "colin27_1005" in mne.channels.get_builtin_montages()
    raw.set_montage("colin27_1005" if renamed else "standard_1005")
    return raw.set_eeg_reference(projection=True).crop(0, 60)


@cache
def sensor_info(sensors):
    if sensors == "EEG":
        return resting(RECORDINGS[0]).info
    info = ds.datasets.make_template_info(sfreq=SFREQ)
    return mne.pick_info(info, mne.pick_types(info, meg="mag", eeg=True))


@cache
def forward(sensors):
    def compute():
        folder = ds.datasets.make_template_subject()
        src = ds.setup_hierarchical_source_space(folder.name, folder.parent)
        bem = ds.datasets.make_template_bem()
        return ds.make_division_forward(sensor_info(sensors), "fsaverage", src, bem)

    return cached(f"rhythms/{sensors} forward", compute)


@cache
def own_forward(sensors):
    """Return the forward with the priors of a person's own anatomy, which here it is."""
    fwd = forward(sensors).copy()
    fwd[ANATOMY_KEY] = "freesurfer"
    return fwd


@cache
def head(sensors, number):
    """Return deep sources, then patches, behind another skull and misplaced by 3 mm and 2°."""

    def compute():
        folder = ds.datasets.make_template_subject()
        names = [f"{('Left', 'Right')[(n + number) % 2]}-{KINDS[n % 3]}" for n in range(N_DEEP)]
        sources = [
            ds.DeepSource([0], structure=name, pos="random", volume=200, ori="random")
            for name in names
        ]
        sources += [ds.CorticalSource([0], pos="random", area=100)] * N_PATCHES
        bem = ds.datasets.make_template_bem(conductivity=(0.3, 0.009, 0.3))
        return ds.simulate_sources(
            sensor_info(sensors), "fsaverage", bem, sources, subject=folder.name,
            subjects_dir=folder.parent, coreg_error=(3, 2), rng=number,
        )[1]  # fmt: skip

    return cached(f"rhythms/{sensors} head {number}", compute)


@cache
def noise_root(sensors):
    covariance = ds.datasets.make_template_covariance(sensor_info(sensors)).data
    scale = np.sqrt(covariance.diagonal())
    power, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * axes * np.sqrt(power.clip(0))


def background(sensors, number, rng):
    """Return two random halves of a real minute, or noise with a 1/f spectrum from 1 to 40 Hz."""
    if sensors == "EEG":
        data = resting(RECORDINGS[number // 3 % 3]).get_data()[:, : 2 * N_EPOCHS * SFREQ]
        epochs = data.reshape(len(data), -1, SFREQ).transpose(1, 0, 2)
        return np.split(rng.permutation(epochs), 2)
    root = noise_root(sensors)
    spectrum = np.r_[0, np.arange(1, 41) ** -0.5, np.zeros(SFREQ // 2 - 40)]
    noise = np.fft.irfft(np.fft.rfft(rng.normal(size=(2 * N_EPOCHS, len(root), SFREQ))) * spectrum)
    return np.split(root @ noise / noise.std(), 2)


def make_trial(sensors, number, current, cortical=60):
    """Return both conditions and the deep source's place. Each epoch has new phases and rates."""
    rng = np.random.default_rng([7, number])
    active, control = background(sensors, number, rng)
    truth = head(sensors, (number // N_DEEP + number) % N_HEADS[sensors])
    sources = [number % N_DEEP, *(N_DEEP + rng.permutation(N_PATCHES)[:2])]
    cycles = rng.uniform(5, 7, (3, N_EPOCHS, 1)) * np.arange(SFREQ) / SFREQ
    courses = np.sin(2 * np.pi * (cycles + rng.uniform(size=(3, N_EPOCHS, 1))))
    fields = 1e-9 * truth.gain[:, sources] * [current, cortical, cortical]
    active = active + np.einsum("cs,set->ect", fields, courses)
    pair = [mne.EpochsArray(data, sensor_info(sensors)) for data in (active, control)]
    return *pair, truth.pos_head[sources[0]]


@cache
def scan_grid(sensors):
    """Return a thinned forward, which of its points are deep, and each one's neighbours."""
    fwd = forward(sensors)
    counts = [space["nuse"] for space in fwd["src"]]
    is_deep = np.arange(fwd["nsource"]) >= sum(counts[:2])
    cubes = np.c_[np.floor(fwd["source_rr"] / GRID), is_deep]
    kept = np.isin(np.arange(len(cubes)), np.unique(cubes, axis=0, return_index=True)[1])
    parts = np.split(kept, np.cumsum(counts)[:-1])
    vertices = [space["vertno"][part] for space, part in zip(fwd["src"], parts)]
    stc = mne.MixedSourceEstimate(np.zeros((kept.sum(), 1)), vertices, 0, 1)
    points = fwd["source_rr"][kept]
    near = KDTree(points).query_ball_point(points, 2 * GRID)
    return mne.forward.restrict_forward_to_stc(fwd, stc), is_deep[kept], near


def cross_spectra(*conditions):
    return [mne.time_frequency.csd_fourier(epochs, **BAND).mean() for epochs in conditions]


def dics(info, fwd, spectra):
    """Return the ratio of power through a filter that is common to both conditions."""
    common = spectra[0].copy()
    common._data = (spectra[0]._data + spectra[1]._data) / 2
    filters = make_dics(
        info, fwd, common, reg=0.05, noise_csd=spectra[1], pick_ori="max-power", real_filter=True,
        weight_norm="unit-noise-gain", depth=None,
    )  # fmt: skip
    active, control = (apply_dics_csd(csd, filters)[0].data[:, 0] for csd in spectra)
    return active / control


def lcmv(info, fwd, conditions):
    covariances = []
    for epochs in conditions:
        data = mne.filter.filter_data(epochs.get_data(), SFREQ, 4, 8, method="iir")
        matrix = np.cov(np.hstack(data))
        covariances.append(mne.Covariance(matrix, info.ch_names, [], info["projs"], len(data)))
    filters = make_lcmv(
        info, fwd, covariances[0] + covariances[1], reg=0.05, noise_cov=covariances[1],
        pick_ori="max-power", weight_norm="unit-noise-gain",
    )  # fmt: skip
    active, control = (apply_lcmv_cov(cov, filters).data[:, 0] for cov in covariances)
    return active / control


def run_ours(sensors, number, current, cortical=60, is_own=False, **options):
    """Return the log Bayes factor and the distance from the truth of each deep source reported."""
    active, control, truth = make_trial(sensors, number, current, cortical)
    fit = ds.fit_oscillation(
        active, control, (own_forward if is_own else forward)(sensors), **BAND, **options
    )
    places = fit.get_positions(by="structure", frame="head")
    errors = [np.linalg.norm(places[name] - truth) for name in fit.deep_structures]
    return [(fit.log_bayes_factor, error) for error in errors]


def run_peer(name, sensors, number, current):
    """Return the ratio of power and the distance from the truth of each deep peak."""
    *conditions, truth = make_trial(sensors, number, current)
    fwd, is_deep, near = scan_grid(sensors)
    info = conditions[0].info
    if name == "DICS":
        ratio = dics(info, fwd, cross_spectra(*conditions))
    else:
        ratio = lcmv(info, fwd, conditions)
    peaks = [n for n in np.flatnonzero(is_deep) if ratio[n] >= ratio[near[n]].max()]
    return [(ratio[n], np.linalg.norm(fwd["source_rr"][n] - truth)) for n in peaks]


def records(name, sensors, current, most):
    def compute(number):
        if name in OURS:
            return run_ours(sensors, number, current, **OURS[name])
        return run_peer(name, sensors, number, current)

    count = min(TRIALS[sensors][current], most)
    if name not in OURS and current:
        count = min(count, PEER_TRIALS)
    return [
        cached(f"rhythms/{sensors} {name}/{current} {number}", lambda n=number: compute(n))
        for number in range(count)
    ]


def tally(outcomes):
    return f"{sum(outcomes)} of {len(outcomes)}"


def detection(sensors, methods, most):
    """Print what each method finds. A beamformer's threshold is set with hindsight."""
    rows = []
    for name in methods:
        nulls = [max([0, *(v for v, _ in found)]) for found in records(name, sensors, 0, most)]
        threshold = 0
        if name not in OURS:  # the lowest that gives at most 5% false alarms
            threshold = sorted(nulls)[-1 - len(nulls) // 20]
        row = [name, tally(np.array(nulls) > threshold)]
        for current in list(TRIALS[sensors])[1:]:
            errors = np.array(
                [
                    min([np.inf, *(error for value, error in found if value > threshold)])
                    for found in records(name, sensors, current, most)
                ]
            )
            row.append(tally(errors <= TOLERANCE))
            if current == 120:
                by_kind = [f"{k} {sum(errors[n::3] <= TOLERANCE)}" for n, k in enumerate(KINDS)]
                print(f"{name} at 120 nAm: {by_kind}, error {median(1000 * errors, 1)} mm")
        rows.append(row)
    header = [f"{current} nAm" for current in TRIALS[sensors]]
    print_table(f"{sensors}: false alarms, then found", ["Method", *header], rows)


def halves():
    def compute(number):
        fit = ds.fit_oscillation(*make_trial("EEG", number, 0, 0)[:2], forward("EEG"), **BAND)
        return fit.divisions.is_deep[fit.support]

    found = [cached(f"rhythms/halves {n}", lambda n=n: compute(n)) for n in range(100, 190, 3)]
    print(f"Random halves with a deep source: {tally([is_deep.any() for is_deep in found])}")
    print(f"With a cortical source: {tally([not is_deep.all() for is_deep in found])}")
    fit = ds.fit_oscillation(
        resting(RECORDINGS[1]), resting(RECORDINGS[0]), forward("EEG"), fmin=8, fmax=13
    )
    print(f"Eyes closed against open:\n{fit.summary()}")


def speed(sensor_sets=TRIALS):
    """Time both methods on the whole forward, and a fit that has yet to condense it."""
    for sensors in sensor_sets:
        fwd = forward(sensors)
        rows = []
        for number in range(5):
            active, control, _ = make_trial(sensors, number, 120)
            fit = partial(ds.fit_oscillation, active, control, fwd, **BAND)
            peer = partial(dics, active.info, fwd, cross_spectra(active, control))
            _KEPT.clear()
            rows.append([timed(call)[1] for call in (fit, fit, peer)])
        first, later, theirs = np.median(rows, axis=0)
        print(
            f"{sensors}: DICS {theirs:.2f} s, first {first:.2f} s (ratio {first / theirs:.2f}), "
            f"later {later:.2f} s (ratio {later / theirs:.2f})"
        )


def memory():
    """Print the memory that a first fit takes, beside that of its data."""
    for minutes in (1, 10):
        pair = [
            mne.io.RawArray(np.tile(resting(name).get_data(), minutes), sensor_info("EEG"))
            for name in RECORDINGS[:2]
        ]
        _KEPT.clear()
        peak = peak_memory(lambda pair=pair: ds.fit_oscillation(*pair, forward("EEG"), **BAND))[1]
        print(f"{minutes} minutes in each condition: {peak:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--methods", nargs="+", default=[*OURS, "DICS", "LCMV"])
    parser.add_argument("--trials", type=int, default=72, help="the most at each current")
    args = parser.parse_args()
    start()
    parts = {name: partial(detection, name, args.methods, args.trials) for name in TRIALS}
    parts |= dict(halves=halves, speed=speed, memory=memory)
    for part in args.parts or parts:
        parts[part]()
