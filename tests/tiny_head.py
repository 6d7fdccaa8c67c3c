"""A head of ellipsoids, small enough that whole studies run in seconds and files stay small."""

import mne
import nibabel as nib
import numpy as np
from mne.transforms import apply_trans, rotation

import mne_deepsrc as ds
from mne_deepsrc._utils.mne_private import ico_surface

# Label, centre and radius in mm, before a subject's own scale and shift.
DEEP = {
    "Left-Thalamus-Proper": (10, (-12, -22, -18), 8),
    "Right-Putamen": (51, (16, 22, -18), 7),
}
HEMISPHERES = dict(lh=(-28, 0, 24), rh=(28, 0, 24))
RADII = np.array([20, 38, 20])
OPTIONS = dict(
    levels=(0, 1), structures=list(DEEP), cortex_spacing=10.0, deep_spacing=4.0,
    densities={"Putamen": 0.05},
)  # fmt: skip
# Each subject's scale and shift (mm).
SUBJECTS = dict(a=(1.0, (0, 0, 0)), b=(0.9, (3, -5, 4)))
TRANS = mne.Transform("head", "mri", mne.transforms.translation(0.002, -0.004, -0.03))
TIMES = np.arange(-10, 30) / 200


def make_subject(subjects_dir, name, scale=1.0, shift=(0, 0, 0), scanner=(0, 0, 0), ico=3):
    """Write a subject. With ``scanner``, in mm, that frame is shifted and turned from the MRI's."""
    folder = subjects_dir / name
    for part in ("surf", "mri", "label"):
        (folder / part).mkdir(parents=True)
    sphere = ico_surface(ico)
    for hemi, centre in HEMISPHERES.items():
        white = scale * (centre + RADII * sphere["rr"]) + shift
        mne.write_surface(folder / f"surf/{hemi}.white", white, sphere["tris"])
        mne.write_surface(folder / f"surf/{hemi}.sphere.reg", 100 * sphere["rr"], sphere["tris"])
        cortex = mne.Label(np.arange(len(white)), white / 1000, hemi=hemi)
        mne.write_label(folder / f"label/{hemi}.label", cortex, verbose="error")
        next(folder.glob(f"label/{hemi}*")).rename(folder / f"label/{hemi}.cortex.label")
    to_mri = np.array([[-2.0, 0, 0, 80], [0, 0, 2, -80], [0, -2, 0, 80], [0, 0, 0, 1]])
    points = (apply_trans(to_mri, np.indices((80,) * 3).reshape(3, -1).T) - shift) / scale
    aseg = np.zeros(len(points), np.uint8)
    brain = 40 * (np.linalg.norm(points / (58, 64, 54), axis=1) < 1)
    for centre, gray, white in zip(HEMISPHERES.values(), (3, 42), (2, 41)):
        for label, extra, shade in ((gray, 3, 70), (white, 0, 110)):
            inside = np.linalg.norm((points - centre) / (RADII + extra), axis=1) < 1
            aseg[inside], brain[inside] = label, shade
    for label, centre, radius in DEEP.values():
        inside = np.linalg.norm(points - centre, axis=1) < radius
        aseg[inside], brain[inside] = label, 90
    to_scanner = rotation(0, 0, 0.1 * any(scanner))
    to_scanner[:3, 3] = scanner
    for part, data in dict(aseg=aseg, T1=brain, brain=brain).items():
        image = nib.MGHImage(data.reshape((80,) * 3).astype(np.uint8), to_scanner @ to_mri)
        nib.save(image, folder / f"mri/{part}.mgz")
    return folder


def make_sensors(n_channels=48):
    """Return magnetometers all around the brain, their noise, and a sphere model."""
    height = 1 - 1.6 * (np.arange(n_channels) + 0.5) / n_channels
    turn, ring = 2.4 * np.arange(n_channels), np.sqrt(1 - height**2)
    origin = apply_trans(np.linalg.inv(TRANS["trans"]), [0, 0, 0])
    info = mne.create_info([f"MAG {n:03}" for n in range(n_channels)], 200.0, "mag")
    info["dev_head_t"] = mne.Transform("meg", "head")
    for ch, out in zip(info["chs"], np.c_[ring * np.cos(turn), ring * np.sin(turn), height]):
        across = np.cross(out, [0, 0, 1]) / np.hypot(*out[:2])
        ch["loc"] = np.r_[origin + 0.1 * out, across, np.cross(out, across), out]
    cov = mne.Covariance(1e-26 * np.eye(n_channels), info["ch_names"], [], [], 1000)
    return info, cov, mne.make_sphere_model(origin, None)


def simulate(position, peak=0.06, moment=50e-9, seed=0, n_channels=48, direction=(0, 0, 1)):
    """Return the average of one dipole at an MRI position in mm, by MNE's own forward solver."""
    info, cov, sphere = make_sensors(n_channels)
    direction = np.cross(position, direction)  # tangential, so that MEG sees all of it
    direction = direction / np.linalg.norm(direction)
    place = apply_trans(np.linalg.inv(TRANS["trans"]), np.array([position]) / 1000)
    dipole = mne.Dipole([0], place, [1], direction[None], [1])
    field = mne.make_forward_dipole(dipole, sphere, info)[0]["sol"]["data"]
    noise = np.random.default_rng(seed).normal(0, 1e-13 / 20, (n_channels, len(TIMES)))
    data = field * moment * np.exp(-(((TIMES - peak) / 0.015) ** 2)) + noise
    return mne.EvokedArray(data, info, TIMES[0], nave=400)


def simulate_theta(position, moment=50e-9, seed=0):
    """Return 20 epochs each of "task" and "rest". After time 0, the task has 6 Hz of any phase."""
    field = simulate(position, moment=1).data[:, np.abs(TIMES - 0.06).argmin()]
    rng = np.random.default_rng(seed)
    times = np.arange(-120, 200) / 200
    courses = np.cos(2 * np.pi * (6 * times + rng.uniform(size=(20, 1, 1)))) * (times >= 0)
    data = rng.normal(0, 1e-13, (40, len(field), len(times)))
    data[:20] += moment * field[:, None] * courses
    events = np.c_[400 * np.arange(1, 41), np.zeros(40, int), np.repeat([1, 2], 20)]
    return mne.EpochsArray(data, make_sensors()[0], events, times[0], dict(task=1, rest=2))


def make_forward(subjects_dir, name, n_channels=48, **options):
    """Return a subject's hierarchical source space and its forward."""
    info, _, sphere = make_sensors(n_channels)
    src = ds.setup_hierarchical_source_space(name, subjects_dir, **OPTIONS | options)
    return src, ds.make_division_forward(info, TRANS, src, sphere)
