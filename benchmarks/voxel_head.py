"""Accuracy, time and memory of the voxel head.

    python benchmarks/voxel_head.py [head] [sphere] [thick]

"head" needs MNE_DEEPSRC_TEST_DATA. "thick" is a sphere with a thicker skull and scalp. Without
arguments all run.
"""

import sys
from functools import partial

import mne
import nibabel as nib
import numpy as np
from _harness import SUBJECT, process_memory, real_bem, real_setup, start, timed
from deep_common import print_table

import mne_deepsrc as ds

# Radii (mm) and conductivities (S/m) of brain, CSF, skull and scalp.
SPHERES = {
    "MNE's default sphere": ((81.0, 82.8, 87.3, 90.0), (0.33, 1.0, 0.004, 0.33)),
    "A thicker skull and scalp": ((78.0, 80.0, 86.0, 92.0), (0.33, 1.79, 0.01, 0.43)),
}
ECCENTRICITIES = np.array([0.2, 0.4, 0.6, 0.8, 0.9, 0.95])
VOXEL_SIZES = (3.0, 2.0, 1.5)
N_ELECTRODES, N_POINTS = 32, 200


def errors(fwd, truth):
    """Return each dipole's relative difference measure and magnitude error, average-referenced."""
    a, b = (f["sol"]["data"] - f["sol"]["data"].mean(axis=0) for f in (fwd, truth))
    norm_a, norm_b = np.linalg.norm(a, axis=0), np.linalg.norm(b, axis=0)
    return np.linalg.norm(a / norm_a - b / norm_b, axis=0), np.abs(norm_a / norm_b - 1)


def sphere(name="MNE's default sphere"):
    rng = np.random.default_rng(0)
    # A spiral over the upper three quarters of the sphere, as a cap covers the head.
    height = np.linspace(0.98, -0.5, N_ELECTRODES)
    turn = np.arange(N_ELECTRODES) * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - height**2)
    cap = np.c_[ring * np.cos(turn), ring * np.sin(turn), height]
    rays = rng.normal(size=(len(ECCENTRICITIES), N_POINTS, 3))
    rays /= np.linalg.norm(rays, axis=2, keepdims=True)
    radii, sigmas = map(np.array, SPHERES[name])
    info = mne.create_info(N_ELECTRODES, 1000.0, "eeg")
    positions = dict(zip(info["ch_names"], cap * radii[-1] / 1000))
    info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))
    points = (rays * ECCENTRICITIES[:, None, None] * radii[0] / 1000).reshape(-1, 3)
    src = mne.setup_volume_source_space(pos=dict(rr=points, nn=rays.reshape(-1, 3)))
    model = mne.make_sphere_model(
        (0, 0, 0), radii[-1] / 1000, relative_radii=radii / radii[-1], sigmas=sigmas
    )
    truth, rows = mne.make_forward_solution(info, None, src, model), []
    for size in VOXEL_SIZES:
        # The centre is off the grid, so that no symmetry helps.
        corner = -radii[-1] - size * np.array([1.13, 1.37, 1.29])
        grid = np.indices([int(2 * radii[-1] / size) + 4] * 3).T * size + corner
        labels = (np.searchsorted(radii, np.linalg.norm(grid, axis=-1).T) + 1) % 5
        affine = nib.affines.from_matvec(size * np.eye(3), corner)
        image = nib.Nifti1Image(labels.astype(np.uint8), affine)
        conductivity = dict(enumerate(sigmas.tolist(), 1))
        fwd, seconds = timed(
            partial(ds.make_voxel_forward, info, None, src, image, conductivity=conductivity)
        )
        cells = [
            f"{np.median(error):{form}} ({error.max():{form}})"
            for error, form in zip(errors(fwd, truth), (".3f", ".1%"))
        ]
        rows.append([f"{size:g} mm", *cells, f"{seconds:.0f}"])
    title = f"{name}, with {N_ELECTRODES} electrodes: the median error, and the worst"
    print_table(title, ["Voxel", "RDM", "Magnitude", "Time (s)"], rows)


def head():
    info, _, trans, subjects_dir = real_setup()
    info = mne.pick_info(info, mne.pick_types(info, eeg=True, exclude=()))
    src = mne.setup_source_space(SUBJECT, "oct6", subjects_dir=subjects_dir, add_dist=False)
    print(f"\n{SUBJECT}: {info['nchan']} electrodes, {sum(s['nuse'] for s in src)} sources, 2 mm")
    fwds, seconds = {}, {}
    for n in (4, 3):

        def build(n=n):
            image = ds.make_tissue_image(SUBJECT, n_tissues=n, subjects_dir=subjects_dir)
            return image, ds.make_voxel_forward(info, trans, src, image, on_outside="raise")

        (image, fwds[n]), seconds[n] = timed(build)
        voxels = np.count_nonzero(image.dataobj)
        print(f"{n} tissues: {voxels} voxels, {seconds[n]:.0f} s, {process_memory():.0f} MB so far")
    bem, peer = timed(lambda: mne.make_forward_solution(info, trans, src, real_bem(ico=4)))
    print(f"MNE's BEM, 3 x 5120 triangles: {peer:.0f} s, {process_memory():.0f} MB so far")
    print(f"Time over the BEM's: {seconds[4] / peer:.2f} (four), {seconds[3] / peer:.2f} (three)")
    for name, pair in {"3 tissues and BEM": (fwds[3], bem), "4 and 3": (fwds[4], fwds[3])}.items():
        rdm, magnitude = (np.percentile(error, (50, 95)) for error in errors(*pair))
        print(f"{name}, median and 95th percentile: RDM {rdm.round(3)}, size {magnitude.round(3)}")


if __name__ == "__main__":
    start()
    parts = dict(head=head, sphere=sphere, thick=partial(sphere, "A thicker skull and scalp"))
    for part in sys.argv[1:] or parts:
        parts[part]()
