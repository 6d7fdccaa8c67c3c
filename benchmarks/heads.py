"""Where a template or a T1 puts deep structures, and what a wrong conductor does to a source."""

import tempfile

import mne
import nibabel as nib
import numpy as np
from _harness import data_folder, start, timed
from deep_common import print_table
from mne.transforms import apply_trans
from scipy.optimize import least_squares

import mne_deepsrc as ds
from mne_deepsrc.forward._fields import FieldModel

# The thalamus, caudate, putamen, hippocampus and amygdala of both sides, and the brainstem.
LABELS = (10, 11, 12, 17, 18, 49, 50, 51, 53, 54, 16)
PLACES = dict(Thalamus=(-11, -18, 7), Hippocampus=(-27, -22, -15), Pons=(0, -28, -30))


def middles(folder):
    """Return the structures' centres in the MRI frame, in m."""
    aseg = nib.load(folder / "mri" / "aseg.mgz")
    voxels = [np.mean(np.nonzero(np.asarray(aseg.dataobj) == n), axis=1) for n in LABELS]
    return apply_trans(aseg.header.get_vox2ras_tkr(), voxels) / 1000


def anatomy():
    subjects, recordings = data_folder() / "subjects", data_folder() / "recordings"
    info = mne.read_evokeds(recordings / "audvis-ave.fif.gz", 0).pick("eeg").info
    head = ds.make_head(info, structures="Thalamus")
    ours = middles(ds.datasets.make_template_subject().parent / head.subject)
    to_true = mne.read_trans(recordings / "audvis-trans.fif")["trans"]
    found = apply_trans(to_true @ np.linalg.inv(head.trans["trans"]), ours)
    gaps = {"Template, real digitisation": (found - middles(subjects / "sample"), "")}
    with tempfile.TemporaryDirectory() as root:
        for name, size in (("sample_ecog", 1), ("sample", 3)):
            t1 = subjects / name / "mri" / "T1.mgz"
            folder, seconds = timed(lambda t1=t1: ds.make_subject(t1, subjects_dir=root))
            gaps[f"T1 of {size} mm"] = middles(folder) - middles(subjects / name), f"{seconds:.0f}"
    rows = [
        [
            name,
            *(f"{mm:.1f}" for mm in np.percentile(1000 * np.linalg.norm(gap, axis=1), [50, 100])),
            time,
        ]
        for name, (gap, time) in gaps.items()
    ]
    header = ["Head", "Median (mm)", "Worst (mm)", "CPU time (s)"]
    print_table("The centres of 11 deep structures, against FreeSurfer's", header, rows)


def varied(cover=np.inf, base=0.0, skull=0.006):
    """Return the template's BEM with at most ``cover`` (m) of soft tissue, or a thicker base."""
    folder = ds.datasets.make_template_subject()
    skin, outer, inner = mne.make_bem_model(folder.name, 3, (0.3, skull, 0.3), folder.parent)
    soft = skin["rr"] - outer["rr"]
    depth = np.linalg.norm(soft, axis=1, keepdims=True)
    bone = outer["rr"] + soft / depth * base * ((depth - 0.02) / 0.03).clip(0, 1)
    moved = outer["rr"] + soft / depth * np.minimum(depth, cover), bone, inner["rr"]
    kept = "id", "sigma", "tris", "np", "ntri", "coord_frame"
    surfaces = [
        {key: old[key] for key in kept} | dict(rr=rr)
        for old, rr in zip((skin, outer, inner), moved)
    ]
    return mne.make_bem_solution([mne.surface.complete_surface_info(own) for own in surfaces])


def shift(true, assumed, place, moment):
    """Return how far (mm) a dipole of the true head is fitted from its place, in the head frame."""

    def gain(model, point):
        fields = model.gain(point)[:, 0]
        return fields - fields.mean(axis=0)

    place = apply_trans(true.mri_head_t, np.array(place) / 1000)
    field = gain(true, place) @ moment

    def misfit(point):
        fields = gain(assumed, point)
        return field - fields @ np.linalg.lstsq(fields, field, rcond=None)[0]

    return 1000 * (least_squares(misfit, place, x_scale=0.01).x - place)


def conductor():
    info = ds.datasets.make_template_info(meg=None, eeg="biosemi64")
    assumed = FieldModel(info, "fsaverage", ds.datasets.make_template_bem())
    heads = {
        "No neck": dict(cover=0.02),
        "A base that is 8 mm thicker": dict(base=0.008),
        "A skull of twice the conductivity": dict(skull=0.012),
    }
    rows = []
    for name, options in heads.items():
        true = FieldModel(info, "fsaverage", varied(**options))
        moves = [
            [shift(true, assumed, p, q)[2] for q in np.eye(3)[[2, 0]]] for p in PLACES.values()
        ]
        rows.append([name, *(f"{upright:+z.0f} / {level:+z.0f}" for upright, level in moves)])
    title = "How much higher (mm) EEG on the template fits an upright / a level dipole"
    print_table(title, ["The true head has", *PLACES], rows)


if __name__ == "__main__":
    start()
    anatomy()
    conductor()
