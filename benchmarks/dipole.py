"""Coverage, agreement and speed of the dipole fit: python benchmarks/dipole.py [section ...]."""

import importlib.util
import sys
import warnings
from functools import cache

import mne
import numpy as np
from _harness import SUBJECT, data_folder, real_bem, real_setup, start, timed
from deep_common import print_table
from scipy.signal import butter, sosfiltfilt

import mne_deepsrc as ds

NAVE, N_DRAWS = 100, 1000
# In the MRI frame of SUBJECT (m), about 18 mm under the skull on either side.
LEFT, RIGHT = np.array([[-0.04, -0.01, 0.025], [0.04, -0.01, 0.025]])
# Oblique, so that MEG's weak radial moment is present.
ORIENTATION = np.array([2.0, 6.0, 3.0]) / 7
LIMITS = ("depth", "long", "trans", "qlong", "qtrans", "vol")


@cache
def single_layer(subject=SUBJECT):
    return mne.make_bem_solution(mne.make_bem_model(subject, 3, [0.3], data_folder() / "subjects"))


@cache
def thalamus():
    src = mne.setup_volume_source_space(
        SUBJECT,
        mri="aseg.mgz",
        volume_label="Left-Thalamus-Proper",
        subjects_dir=real_setup()[3],
        add_interpolator=False,
    )[0]
    return src["rr"][src["vertno"]].mean(axis=0)


class Scene:
    """Dipoles of one SNR each (the norm of the whitened field), with fields from MNE."""

    def __init__(self, picks, points, snr, bem=None):
        info, self.cov, self.trans, _ = real_setup()
        blank = mne.EvokedArray(np.zeros((info["nchan"], 1)), info).pick(picks, exclude="bads")
        self.info, self.bem = blank.info, bem or (single_layer() if picks == "meg" else real_bem())
        points = np.atleast_2d(points)
        src = mne.setup_volume_source_space(pos=dict(rr=points, nn=np.ones_like(points)))
        fwd = mne.make_forward_solution(self.info, self.trans, src, self.bem)
        self.pos = fwd["source_rr"]
        fields = fwd["sol"]["data"].reshape(fwd["nchan"], -1, 3) @ ORIENTATION
        white = mne.cov.compute_whitener(self.cov, self.info)[0] @ fields * np.sqrt(NAVE)
        self.amplitude = snr / np.linalg.norm(white, axis=0)
        self.field = fields @ self.amplitude
        cov = self.cov.copy().pick_channels(self.info.ch_names, ordered=True).data / NAVE
        scale = np.sqrt(np.diag(cov))
        values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
        self.color = scale[:, None] * vectors * np.sqrt(values.clip(0))
        self.rng = np.random.default_rng(0)

    def evoked(self, course, lowpass=None):
        noise = self.rng.standard_normal((len(self.field), len(course) + 200))
        if lowpass:
            noise = sosfiltfilt(butter(4, lowpass, fs=self.info["sfreq"], output="sos"), noise)
            noise /= noise[:, 100:-100].std()
        data = self.field[:, None] * course + self.color @ noise[:, 100:-100]
        return mne.EvokedArray(data, self.info, nave=NAVE).apply_proj()

    def fit(self, evoked, **options):
        cov = options.pop("cov", self.cov)
        options.setdefault("n_dipoles", len(self.pos))
        return ds.fit_dipole_confidence(evoked, cov, self.bem, self.trans, **options)[0]

    def covered(self, dip):
        return dip.contains(self.pos[dip.dipole_index]).reshape(-1, len(self.pos)).mean(axis=0)


def coverage():
    rows = []
    for name, picks, points, snr in [
        ("Shallow, MEG", "meg", LEFT, 40),
        ("Shallow, EEG", "eeg", LEFT, 40),
        ("Left and right, MEG", "meg", [LEFT, RIGHT], 40),
        ("Thalamus, MEG + EEG", ["meg", "eeg"], thalamus(), 40),
        ("Thalamus, MEG", "meg", thalamus(), 40),
        ("Thalamus, MEG", "meg", thalamus(), 10),
    ]:
        scene = Scene(picks, points, snr)
        dip = scene.fit(scene.evoked(np.ones(N_DRAWS)))
        longest = 1e3 * np.median(dip.lengths[:, 0])
        shares = scene.covered(dip).mean(), 1 - dip.linear.mean()
        rows.append([name, snr, f"{longest:.1f}", *(f"{share:.1%}" for share in shares)])
    header = ["Source and sensors", "SNR", "Longest semi-axis (mm)", "Covered", "Not ``linear``"]
    print_table(f"95% ellipsoids in an exact head, over {N_DRAWS:,} draws of noise", header, rows)


def growth():
    scene, volumes, factors = Scene("meg", LEFT, 160), [], [1, 2, 4]
    for factor in factors:
        evoked = scene.evoked(np.ones(100) / factor)
        evoked.data, evoked.nave = evoked.data * factor, NAVE / factor**2
        volumes.append(np.median(scene.fit(evoked).volume))
    print(f"Volume grows as noise to the {np.polyfit(np.log(factors), np.log(volumes), 1)[0]:.3f}")


def weak():
    print("A thalamic dipole in MEG as the signal fades")
    for snr in (40, 20, 10):
        scene = Scene("meg", thalamus(), snr)
        linear = scene.fit(scene.evoked(np.ones(500)))
        profile = scene.fit(scene.evoked(np.ones(100)), region="profile")
        print(
            f"  SNR {snr}: linear covers {100 * scene.covered(linear)}% of 500, flags "
            f"{100 * (~linear.linear).mean():.0f}%; profile covers {100 * scene.covered(profile)}% "
            f"of 100, {np.median(profile.volume) / np.median(linear.volume):.1f} times the volume"
        )


def correlated():
    print("EEG on a sphere, noise low-passed at 40 Hz")
    scene = Scene("eeg", LEFT, 40, mne.make_sphere_model("auto", "auto", real_setup()[0]))
    windows = scene.evoked(np.tile(np.hanning(30), 400), lowpass=40)
    hits = [
        scene.covered(scene.fit(windows, fixed_position=True, tmin=times[0], tmax=times[-1]))
        for times in windows.times.reshape(-1, 30)
    ]
    print(f"  Fixed position over 50 ms: covered {100 * np.mean(hits):.1f}% of {len(hits)}")
    epochs, hits = scene.evoked(np.tile(np.arange(180) >= 120, 100), lowpass=40), []
    for data in np.split(epochs.data, 100, axis=1):
        tmin = -120 / scene.info["sfreq"]
        evoked = mne.EvokedArray(data, epochs.info, tmin, baseline=(None, -0.001))
        hits.append(scene.covered(scene.fit(evoked, cov=None, tmin=0)))
    print(f"  Noise from 200 ms of baseline: covered {100 * np.mean(hits):.1f}% of 100 x 60")


def surplus():
    print("Dipoles that are not there, MEG")
    scene = Scene("meg", LEFT, 40)
    noise = scene.fit(scene.evoked(np.zeros(1000)))
    print(f"  Noise alone: {100 * noise.needed.mean():.1f}% of 1000 called needed")
    dip = scene.fit(scene.evoked(np.ones(200)), n_dipoles=2)
    volume = np.sort(dip.volume.reshape(-1, 2))
    print(
        f"  Two fitted to one: both needed in {100 * dip.needed.reshape(-1, 2).all(1).mean():.1f}% "
        f"of 200; the larger ellipsoid is {np.median(volume[:, 1] / volume[:, 0]):.0f} times larger"
    )


def print_agreement(dip, peer):
    gap = 1e3 * np.linalg.norm(dip.pos - peer.pos, axis=1)
    off = 100 * np.abs([dip.conf[key] / peer.conf[key] - 1 for key in LIMITS])
    print(
        f"  gap: median {np.median(gap):.2f}, max {gap.max():.2f} mm; within 1 mm or better: "
        f"{((gap < 1) | (dip.gof > peer.gof)).sum()} of {len(dip)} ({(gap < 1).sum()} within)\n"
        f"  {LIMITS} differ by: median {np.median(off, axis=1)}%, max {off.max(axis=1)}%; all "
        f"within 10% in {(off < 10).all(axis=0).sum()}"
    )


def scaled(cov, nave):
    cov = cov.copy()
    cov["data"] = cov.data / nave
    return cov


def speed():
    print("400 samples of 305 MEG channels, single-layer BEM, SNR 20 to 60")
    if not importlib.util.find_spec("numba"):
        print("  Without Numba, MNE's test for being inside the skull will take about 17 minutes.")
    scene = Scene("meg", LEFT, 40)
    evoked = scene.evoked(0.5 + np.sin(np.linspace(0, np.pi, 400)))
    dip, ours = timed(lambda: scene.fit(evoked))
    cov = scaled(scene.cov, NAVE)
    (peer, _), theirs = timed(lambda: mne.fit_dipole(evoked, cov, scene.bem, scene.trans))
    print(f"  {ours:.1f} s against {theirs:.1f} s: {theirs / ours:.0f} times faster")
    print_agreement(dip, peer)


def real():
    folder = data_folder() / "recordings"
    cov, trans = mne.read_cov(folder / "audvis-cov.fif"), folder / "audvis-trans.fif"
    evoked = mne.combine_evoked(mne.read_evokeds(folder / "audvis-ave.fif.gz")[:2], "nave")
    evoked.info["bads"] = list(cov["bads"])
    evoked = evoked.apply_baseline((None, 0)).filter(None, 40).pick("meg", exclude="bads")
    evoked, head = evoked.crop(0.085, 0.1), (single_layer("sample"), trans)
    known = np.array([[-0.061, 0.004, 0.058], [0.056, 0.013, 0.063]])
    for fixed in (True, False):
        dip, _ = ds.fit_dipole_confidence(evoked, cov, *head, n_dipoles=2, fixed_position=fixed)
        gap = 1e3 * np.linalg.norm(dip.pos - known[dip.dipole_index], axis=1).reshape(-1, 2)
        print(f"Auditory pair, fixed_position={fixed}: at most {gap.max(axis=0)} mm off")
    _, table, fits = ds.compare_dipole_counts(evoked, cov, *head)
    print(f"  {table}\n  three dipoles: {1e3 * fits[3].pos[:3]}")
    print("One dipole on the left sensors")
    left = evoked.copy().pick([ch["ch_name"] for ch in evoked.info["chs"] if ch["loc"][0] < 0])
    left.info.normalize_proj()
    peer, _ = mne.fit_dipole(left, scaled(cov, left.nave), *head)
    print_agreement(ds.fit_dipole_confidence(left, cov, *head)[0], peer)
    xfit(evoked.info, cov)


def xfit(info, cov):
    """Refit the field of Xfit's dipole, as the average that it was fitted to is not at hand."""
    theirs = mne.read_dipole(data_folder() / "recordings" / "audvis_xfit.dip")
    sphere = mne.make_sphere_model((0, 0, 0.04), None)
    field = mne.make_forward_dipole(theirs, sphere, info)[0]["sol"]["data"] * theirs.amplitude
    # Xfit's file states the gradiometers' noise alone; MNE's default ratio gives the other.
    white = mne.make_ad_hoc_cov(info, std=dict(grad=3.4e-13, mag=3.4e-13 * 0.04))
    fits = {"Xfit": theirs}
    for name, picks, noise, nave, region in [
        ("white noise, gradiometers", "grad", white, 1, "linear"),
        ("white noise, all MEG", "meg", white, 1, "linear"),
        ("measured covariance, 55 trials", "meg", cov, 55, "linear"),
        ("white noise, all MEG, patent", "meg", white, 1, "patent"),
    ]:
        evoked = mne.EvokedArray(field, info, nave=nave).pick(picks)
        fits[name] = ds.fit_dipole_confidence(evoked, noise, sphere, region=region)[0]
    print(f"Limits {LIMITS} in mm, nAm and mm3")
    for name, dip in fits.items():
        print(
            f"  {name}:", np.array([dip.conf[key][0] for key in LIMITS]) * np.repeat([1e3, 1e9], 3)
        )


if __name__ == "__main__":
    start()
    np.set_printoptions(precision=2, suppress=True, linewidth=120)
    warnings.filterwarnings("ignore", "The (linear approximation|data do not need|residual is not)")
    sections = {f.__name__: f for f in (coverage, growth, weak, correlated, surplus, speed, real)}
    for section in sys.argv[1:] or sections:
        sections[section]()
