"""Real EEG whose generators are known, placed on the template head."""

import json
from collections.abc import Iterator

import mne
import numpy as np
from _harness import data_folder
from mne.transforms import apply_trans
from scipy.optimize import least_squares
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import mne_deepsrc as ds
from mne_deepsrc.forward._geometry import read_trans


def fit_template(info: mne.Info) -> mne.Transform:
    """Return the head-to-MRI transform that spreads the electrodes evenly over the scalp."""
    folder = ds.datasets.make_template_subject()
    scalp = mne.read_bem_surfaces(folder / "bem" / f"{folder.name}-head.fif")[0]
    tree = KDTree(scalp["rr"])
    usual = np.linalg.inv(read_trans("fsaverage")["trans"])
    electrodes = np.array([ch["loc"][:3] for ch in info["chs"]])

    def matrix(motion):
        turn = Rotation.from_rotvec(motion[:3]).as_matrix()
        return np.block([[turn, motion[3:, None]], [np.eye(4)[3]]]) @ usual

    def unevenness(motion):
        placed = apply_trans(matrix(motion), electrodes)
        under = tree.query(placed)[1]
        height = np.einsum("ij,ij->i", placed - scalp["rr"][under], scalp["nn"][under])
        # A nearly round head hardly fixes the rotation, so one degree costs as much as 3.5 mm.
        return np.concatenate([height - height.mean(), 0.2 * motion[:3]])

    return mne.Transform("head", "mri", matrix(least_squares(unevenness, np.zeros(6)).x))


def stimulation_maps() -> Iterator[tuple[str, mne.Evoked, mne.Covariance, np.ndarray]]:
    """Yield each map's name, data, noise and stimulated contact (m, head frame)."""
    folder = data_folder() / "recordings" / "stimulation"
    for name, known in json.loads((folder / "truth.json").read_text()).items():
        evoked = mne.read_evokeds(folder / f"{name}-ave.fif", 0)
        single_trial = 1e-6 * known["noise_uV"] * np.sqrt(evoked.nave)
        cov = mne.make_ad_hoc_cov(evoked.info, dict(eeg=single_trial))
        yield name, evoked, cov, 1e-3 * np.array(known["head_mm"])
