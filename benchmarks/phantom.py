"""The 32 dipoles of a real MEG phantom, with the template's anatomy laid over it at two heights.

A phantom has no brain, so the truth of a dipole is the tissue of the template that it falls in.
"""

import json
import warnings

import mne
import numpy as np
from _harness import data_folder, start
from deep_common import median, print_table

import mne_deepsrc as ds
from mne_deepsrc.forward._geometry import read_trans
from mne_deepsrc.workflow._data import prepare_data

LIFTS = (0, 0.03)  # m, from where a head would be
# The distance (m) from the nearest deep source point. Those points are 3 mm apart.
INSIDE, CLEAR = 0.002, 0.01
TOLERANCE = 0.01
WINDOW = (0, 0.1)


def lay_template(info, lift):
    head_to_mri = np.linalg.inv(read_trans("fsaverage")["trans"])
    head_to_mri[2, 3] += lift
    folder = ds.datasets.make_template_subject()
    return ds.make_head(
        info,
        subject=folder.name,
        subjects_dir=folder.parent,
        trans=mne.Transform("head", "mri", head_to_mri),
        bem=mne.make_sphere_model(r0=(0, 0, 0), head_radius=None),
    )


def dipoles():
    """Yield each scored dipole's average, operator, place and distance from deep tissue."""
    folder = data_folder() / "recordings" / "phantom"
    known = json.loads((folder / "truth.json").read_text())
    averages = mne.read_evokeds(folder / "elekta-ave.fif.gz")
    cov = mne.read_cov(folder / "elekta-cov.fif")
    for lift in LIFTS:
        head = lay_template(averages[0].info, lift)
        op = ds.make_hierarchical_operator(averages[0].info, head, cov)
        n_cortical = sum(space["nuse"] for space in head.src[:2])
        deep_points = head.forward["source_rr"][n_cortical:]
        for evoked in averages:
            true = 1e-3 * np.array(known[evoked.comment]["head_mm"])
            distance = np.linalg.norm(deep_points - true, axis=1).min()
            if not INSIDE < distance <= CLEAR:
                yield prepare_data(evoked, *WINDOW, cov).evoked, op, true, distance


def fit_dipoles():
    """Yield each dipole's distance from deep tissue, and from the deep source that is reported."""
    for evoked, op, true, distance in dipoles():
        fit = ds.fit_hierarchical_sp(evoked, op, tmin=WINDOW[0], tmax=WINDOW[1])
        places = fit.get_positions(by="structure", frame="head")
        errors = [np.linalg.norm(places[name] - true) for name in fit.deep_structures]
        print(evoked.comment, f"{1000 * distance:.0f} mm", fit.deep_structures)
        yield distance, min(errors, default=np.inf)


if __name__ == "__main__":
    start()
    warnings.simplefilter("ignore")
    distance, error = np.transpose(list(fit_dipoles()))
    deep, other = error[distance <= INSIDE], error[distance > CLEAR]
    found = [(deep < TOLERANCE).sum(), median(1000 * deep, 1)]
    rows = [
        ["In a deep structure", len(deep), np.isfinite(deep).sum(), *found],
        ["Over 10 mm from any", len(other), np.isfinite(other).sum(), "n/a", "n/a"],
    ]
    header = ["Dipoles", "Fits", "Called deep", "Within 10 mm", "Median error (mm)"]
    print_table("A real MEG phantom", header, rows)
