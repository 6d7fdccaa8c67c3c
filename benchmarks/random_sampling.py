"""Accuracy and speed of random sampling on a real head, with the 306 sensors of a real helmet.

Run: python benchmarks/random_sampling.py [accuracy] [speed] [runs] [models] [peaks] [auditory]

The true fields come from MNE's BEM on a finer mesh than the inverse uses, at points that are on no
grid. Noise is white after each channel type is scaled by its nominal noise.
"""

import sys
import time
from functools import cache, partial

import _harness as harness
import mne
import numpy as np
from deep_common import print_table
from mne.transforms import apply_trans
from scipy.spatial import KDTree

import mne_deepsrc as ds

# The paper's depths (mm to the nearest sensor), and the MNI directions of its regions from the
# middle of the brain: superior frontal, supplementary motor and superior parietal.
SFG, SMA, SPG = (0.35, 0.55, 0.75), (0.1, 0.2, 1.0), (-0.35, -0.55, 0.75)
TESTS = [(58, SFG), (75, SFG), (62, SMA), (90, SMA), (61, SPG), (77, SPG)]
N_SOURCES = 20  # for each depth
POINTS, RUNS = (500, 1000, 2000), (5, 10, 20, 30, 40, 50)


@cache
def head():
    real, _, trans, subjects_dir = harness.real_setup()
    # All 306 channels, with no bad ones and no projectors.
    info = mne.Info(real.copy(), projs=[], bads=[])
    info = mne.pick_info(info, mne.pick_types(info, meg=True))
    bems = [
        mne.make_bem_solution(mne.make_bem_model(harness.SUBJECT, ico, [0.3], subjects_dir))
        for ico in (3, 4)
    ]
    return info, trans, *bems


@cache
def forward():
    info, trans, bem, _ = head()
    return mne.make_forward_solution(
        info, trans, mne.setup_volume_source_space(pos=5.0, bem=bem), bem
    )


@cache
def sources():
    """Return places (6, N_SOURCES, 3), and the fields (306, 6, N_SOURCES) of 20 nAm dipoles."""
    info, trans, _, fine_bem = head()
    rng = np.random.default_rng(0)
    sensors = apply_trans(info["dev_head_t"], [ch["loc"][:3] for ch in info["chs"]])
    grid = forward()["source_rr"]
    points = np.repeat(grid, 8, axis=0) + rng.uniform(-0.0025, 0.0025, (8 * len(grid), 3))
    depth = 1000 * KDTree(sensors).query(points)[0]
    to_mri = mne.transforms.invert_transform(forward()["mri_head_t"])
    mni = mne.head_to_mni(points, harness.SUBJECT, to_mri, harness.real_setup()[3])
    outward = mni - [0, -18, 10]
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    places = []
    for wanted, direction in TESTS:
        shell = np.flatnonzero(np.abs(depth - wanted) < 0.5)
        region = shell[np.argsort(-outward[shell] @ direction)[: 3 * N_SOURCES]]
        places.append(points[rng.choice(region, N_SOURCES, replace=False)])
    places = np.concatenate(places)
    src = mne.setup_volume_source_space(pos=dict(rr=apply_trans(to_mri, places), nn=places))
    gain = mne.make_forward_solution(info, trans, src, fine_bem)["sol"]["data"]
    moments = rng.normal(size=places.shape)
    moments *= 20e-9 / np.linalg.norm(moments, axis=1, keepdims=True)
    fields = (gain.reshape(306, -1, 3) * moments).sum(axis=2)
    return places.reshape(6, -1, 3), fields.reshape(306, 6, -1)


def noise_cov():
    return mne.make_ad_hoc_cov(head()[0])


def noisy(fields, decibels, rng):
    """Add noise whose power, over all channels, is so far below each frame's."""
    scale = np.sqrt(noise_cov().data)[:, None]
    level = np.sqrt(np.mean((fields / scale) ** 2, axis=0)) * 10 ** (-decibels / 20)
    return fields + scale * level * rng.normal(size=fields.shape)


def make(fwd=None, **options):
    return ds.make_random_sampling(head()[0], fwd or forward(), noise_cov(), **options)


def mm(a, b):
    return 1000 * np.linalg.norm(a - b, axis=-1)


def accuracy():
    places, fields = sources()
    clean, rng, rows = fields.reshape(306, -1), np.random.default_rng(1), []
    depths = [depth for depth, _ in TESTS]
    for method, name in (("beamformer", "Beamformer"), ("lstsq", "Least squares")):
        found, spread = [], []
        for seed in range(10):
            data = np.hstack([noisy(clean, 25, rng), noisy(clean, 0, rng)])
            pos, doubt = make(method=method, rng=seed).localize(data, return_spread=True)
            found.append(pos.reshape(2, *places.shape))
            spread.append(doubt[: clean.shape[1]])
        error = mm(np.array(found), places)
        for level, decibels in enumerate((25, 0)):
            tests = np.argmin(depths), np.argmax(depths), slice(None)
            cells = [f"{np.median(error[:, level, test]):.1f}" for test in tests]
            rows.append([name, f"{decibels} dB", *cells])
        quartiles = np.array_split(np.argsort(np.ravel(spread)), 4)
        medians = [np.median(error[:, 0].ravel()[q]).round(1) for q in quartiles]
        print(f"{name}, median error by quartile of the spread, at 25 dB:", *medians)
    header = ["Solver", "SNR", f"{min(depths)} mm deep", f"{max(depths)} mm deep", "All depths"]
    print_table("Median error of one frame's position (mm), with 5 × 500 points", header, rows)


def runs():
    places, fields = sources()
    clean, rng = fields.reshape(306, -1), np.random.default_rng(1)
    data = noisy(clean, 25, rng)
    for method in ("beamformer", "lstsq"):
        print(f"\n{method}: median error in mm at 25 dB, for {RUNS} runs (one draw each)")
        for n_points in POINTS:
            ops = (make(method=method, n_points=n_points, n_runs=n, rng=rng) for n in RUNS)
            errors = [np.median(mm(op.localize(data), places.reshape(-1, 3))) for op in ops]
            print(f"  {n_points} points:", *np.round(errors, 1))


def models():
    info, trans, bem, _ = head()
    places, fields = sources()
    data = noisy(fields.reshape(306, -1), 25, np.random.default_rng(2))
    sphere = mne.make_sphere_model("auto", "auto", info)
    print("\nWhere the fields come from: set-up in s; median error in mm at 25 dB")
    for name, fwd, options in [
        ("5 mm forward", forward(), {}),
        ("BEM", bem, dict(trans=trans)),
        ("sphere", sphere, {}),
        ("Biot-Savart", sphere, dict(biot_savart=True)),
    ]:
        op, seconds = harness.timed(partial(make, fwd, rng=0, **options))
        error = np.median(mm(op.localize(data), places.reshape(-1, 3)))
        print(f"  {name}: {seconds:.2f} s, {error:.1f} mm")


def peaks():
    places, fields = sources()
    rng = np.random.default_rng(3)
    truth = np.stack([places[2], places[4]], axis=1)  # the paper's pair
    scale = np.sqrt(noise_cov().data)[:, None]
    first, second = (f / np.linalg.norm(f / scale, axis=0) for f in (fields[:, 2], fields[:, 4]))
    print(f"\nTwo equally strong fields, {np.median(mm(places[2], places[4])):.0f} mm apart")
    for method in ("beamformer", "lstsq"):
        ops = [make(method=method, rng=seed) for seed in range(3)]
        for decibels in (np.inf, 25):
            counts, error = [], []
            for op in ops:
                for frame, pair in zip(noisy(first + second, decibels, rng).T, truth):
                    pos = op.find_peaks(frame).pos
                    counts.append(len(pos))
                    error.extend(mm(pos[:, None], pair).min(axis=0, initial=np.inf))
            print(
                f"  {method}, {decibels} dB: 0 to 3 peaks {np.bincount(counts, minlength=4)}, "
                f"error {np.median(error):.1f} mm, 90th percentile {np.percentile(error, 90):.1f}"
            )
    op = make(rng=0)
    for name, data in [
        ("one source", noisy(fields.reshape(306, -1), 25, rng)),
        ("noise", scale * rng.normal(size=(306, 500))),
    ]:
        counts = [len(op.find_peaks(frame).pos) for frame in data.T]
        print(f"  beamformer, {name}: 0 to 3 peaks {np.bincount(counts, minlength=4)}")


def auditory():
    folder = harness.data_folder() / "recordings"
    evoked = mne.combine_evoked(mne.read_evokeds(folder / "audvis-ave.fif.gz")[:2], "nave")
    evoked.apply_baseline((None, 0)).filter(None, 40).pick("meg").crop(0.085, 0.1)
    cov = mne.read_cov(folder / "audvis-cov.fif")
    op = ds.make_random_sampling(evoked.info, mne.make_sphere_model((0, 0, 0.04), 0.09), cov)
    known = np.array([[-0.061, 0.004, 0.058], [0.056, 0.013, 0.063]])  # from mne.fit_dipole
    found = [op.redraw(rng=seed).find_peaks(evoked).pos for seed in range(20)]
    error = np.median([mm(pos[:, None], known).min(axis=0) for pos in found], axis=0)
    print(f"\nNine auditory trials, 20 draws: 0 to 3 peaks {np.bincount(list(map(len, found)))}")
    print(f"  left {error[0]:.1f} mm, right {error[1]:.1f} mm")
    print(f"  nearest to the midline: {1000 * np.abs(np.vstack(found)[:, 0]).min():.0f} mm")


def speed():
    info, trans, bem, _ = head()
    fwd, cov = forward(), noise_cov()
    places, fields = sources()
    rng = np.random.default_rng(4)
    frames = noisy(fields.reshape(306, -1), 25, rng)
    op = make(rng=0)
    print(f"\n{op}; the forward has {fwd['nsource']} points")
    rows = []
    for name, call in [
        ("One frame's position", op.localize),
        ("One frame's map, in a stream", ds.RandomSamplingStream(op, output="map").process),
    ]:
        clocks = []
        for index in range(2000):
            frame = frames[:, [index % frames.shape[1]]]
            begin = np.array([time.process_time(), time.perf_counter()])
            call(frame)
            clocks.append([time.process_time(), time.perf_counter()] - begin)
        cpu, wall = 1000 * np.percentile(clocks, [50, 99], axis=0).T
        print(
            f"  {name}, median and 99th percentile in ms: CPU {cpu.round(2)}, wall {wall.round(2)}"
        )
        rows.append([name, f"{cpu[0]:.1f}"])
    second = np.tile(frames, 9)[:, :1000]
    windowed = ds.RandomSamplingStream(op, window=1.0)
    windowed.process(second)
    moved = info["dev_head_t"].copy()
    moved["trans"][0, 3] += 0.003
    for name, call in [
        ("1000 frames in one chunk", partial(ds.RandomSamplingStream(op).process, second)),
        ("the same with a 1 s window, renewed 4 times", partial(windowed.process, second)),
        ("redraw from the forward", partial(op.redraw, fwd)),
        ("update a bad channel", partial(op.update, bads=info["ch_names"][:1])),
        ("update the head position with the BEM", partial(op.update, dev_head_t=moved, fwd=bem)),
    ]:
        print(f"  {name}: {1000 * harness.timed(call, 3)[1]:.0f} ms")

    print("Set-up and first map, two sources at each depth, 1000 samples at 25 dB")
    seconds, error = [], []
    for seed, (test, source) in enumerate(np.ndindex(6, 2)):
        signal = np.outer(fields[:, test, source], np.cos(np.arange(1000) * 2 * np.pi / 100))
        scale = np.sqrt(cov.data)[:, None]
        level = np.sqrt(np.mean((signal / scale) ** 2)) * 10 ** (-25 / 20)
        data = signal + level * scale * rng.normal(size=signal.shape)
        data_cov = mne.Covariance(data @ data.T / 1000, info["ch_names"], [], [], 1000)
        evoked = mne.EvokedArray(data[:, :1], info)

        def sample(evoked=evoked, seed=seed, **options):
            return ds.apply_random_sampling(evoked, op := make(rng=seed, **options)), op

        def lcmv(evoked=evoked, data_cov=data_cov):
            filters = mne.beamformer.make_lcmv(info, fwd, data_cov, 0.05, cov, pick_ori="max-power")
            return mne.beamformer.apply_lcmv(evoked, filters), filters

        calls = sample, partial(sample, data_cov=data_cov), lcmv
        results, times = zip(*map(harness.timed, calls))
        seconds.append(times)
        pos = [fwd["source_rr"][np.abs(stc.data).argmax()] for stc, _ in results]
        power = mne.beamformer.apply_lcmv_cov(data_cov, results[2][1])
        pos += [results[0][1].localize(evoked)[0], results[1][1].localize(evoked)[0]]
        pos += [fwd["source_rr"][power.data.argmax()]]
        error.append(mm(np.array(pos), places[test, source]))
    seconds, error = np.median(seconds, axis=0), np.median(error, axis=0)
    for index, name in enumerate(["one frame", "covariance", "MNE's LCMV"]):
        best = "peak of the window's power" if index == 2 else "centre of mass"
        print(
            f"  {name}: {seconds[index]:.3f} s, {seconds[2] / seconds[index]:.1f} times as fast; "
            f"map's peak {error[index]:.1f} mm, {best} {error[3 + index]:.1f} mm"
        )
    rows.append(["Set-up and first map", f"{1000 * seconds[0]:.0f}"])
    rows.append(["The same with MNE's LCMV, on all points", f"{1000 * seconds[2]:.0f}"])
    print_table("Speed with 306 sensors", ["Step", "Median time (ms)"], rows)


if __name__ == "__main__":
    harness.start()
    parts = {part.__name__: part for part in (accuracy, speed, runs, models, peaks, auditory)}
    for name in sys.argv[1:] or parts:
        parts[name]()
