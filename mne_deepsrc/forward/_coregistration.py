"""Checks that the digitised head and the anatomy are in register, for forwards of any origin."""

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.spatial import ConvexHull

from .._utils.checks import warn
from .._utils.typing import Array
from ._electrodes import covers_a_head, fit_sphere, wrong_turn
from ._geometry import misplaced

# In the head frame, the centre of a net lies 25 to 60 mm above the origin. One that is within
# this distance (m) of it was saved about its own centre.
_CENTRED = 0.012
# Above the ears, the scalp lies 10 to 25 mm outside the cortex, and 25 mm more on a head that is
# too large for its template. A quarter of the points farther out than this (m) is a misfit.
_FARTHEST_SCALP = 0.04
# A head too small for its template brings points this far (m) into the brain.
_DEEPEST_SCALP = 0.01
# The middle of the brain in the head frame (m), and how far infants and adults stray from it.
_BRAIN_CENTRE, _BRAIN_CENTRE_RANGE = np.array([0, 0.012, 0.055]), 0.025
_MONTAGE_REMEDY = (
    "Give the electrodes head-frame positions with set_montage, or pass a trans made for these."
)


def check_net(
    electrodes: dict[str, Array], mri_head_t: mne.Transform, top: float, anatomical: bool
) -> None:
    """Refuse electrodes that are not in the frame that ``mri_head_t`` leads to.

    ``top`` is the brain's greatest height in the head frame. ``anatomical`` says that the MRI
    frame is a real head's, with axes to the right, the front and the top.
    """
    points = np.array(list(electrodes.values())).reshape(-1, 3)
    if not covers_a_head(points):
        return
    centre, radius = fit_sphere(points)
    if np.linalg.norm(centre) < _CENTRED and top > centre[2] + radius:
        raise ValueError(
            "The electrodes are not in the head frame: they are centred on their own sphere, as "
            f"EEGLAB saves them, so the brain sticks out of the net. {_MONTAGE_REMEDY} "
            "mne_deepsrc.localize fits such a net to the head."
        )
    if not anatomical:
        return
    to_mri = np.linalg.inv(mri_head_t["trans"])
    if turn := wrong_turn(dict(zip(electrodes, apply_trans(to_mri, points)))):
        raise ValueError(
            f"The electrodes are {turn} on the head, as happens when their axes are not MNE's: x "
            f"to the right, y to the nose and z up. {_MONTAGE_REMEDY}"
        )


def digitised(info: mne.Info, kind: int) -> Array:
    """Return the digitised points of one of FIF's kinds, in the head frame and in their order."""
    dig = [p for p in info.get("dig") or [] if p["coord_frame"] == FIFF.FIFFV_COORD_HEAD]
    chosen = sorted((p for p in dig if p["kind"] == kind), key=lambda p: p["ident"])
    points = np.array([p["r"] for p in chosen], float).reshape(-1, 3)
    return points[np.isfinite(points).all(axis=1)]


def check_head_shape(
    info: mne.Info, mri_head_t: mne.Transform, brain: Array, electrodes: dict[str, Array]
) -> None:
    """Object to a trans that leaves the digitised head far from ``brain``, in the head frame.

    ``brain`` outlines a whole brain: it is the inner skull or both hemispheres' surfaces. The
    ``electrodes`` in use are the head if they cover it, and otherwise the digitised points are.
    """
    identity = np.allclose(mri_head_t["trans"], np.eye(4), atol=1e-6)
    points = np.array(list(electrodes.values())).reshape(-1, 3)
    for kind in (FIFF.FIFFV_POINT_EXTRA, FIFF.FIFFV_POINT_EEG):
        if not covers_a_head(points):
            points = digitised(info, kind)
    centre = (brain.min(axis=0) + brain.max(axis=0)) / 2
    upward = mri_head_t["trans"][:3, 2]
    points = points[(points - centre) @ upward > -0.03]  # the face is far from the brain
    advice = (
        "trans is None or the identity, but the head frame of a recording is not the frame of an "
        'MRI. Pass the -trans.fif file of mne coreg, or "fsaverage" for the template.'
    )
    if not covers_a_head(points):
        if not identity or electrodes:
            return
        # Fiducials in the plane z = 0 show that the head frame is MNE's usual one.
        heights = digitised(info, FIFF.FIFFV_POINT_CARDINAL)[:, 2]
        usual = len(heights) == 3 and np.abs(heights).max() < 0.001
        if usual and np.linalg.norm(centre - _BRAIN_CENTRE) > _BRAIN_CENTRE_RANGE:
            raise ValueError(f"The brain is not between the ears and above them. {advice}")
        warn(f"There is no head shape to check the coregistration with. {advice}")
        return
    faces = ConvexHull(brain[:: 1 + len(brain) // 3000]).equations
    gaps = (points @ faces[:, :3].T + faces[:, 3]).max(axis=1)
    low, high = np.percentile(gaps, [10, 75])
    # With the identity, which is seldom meant, a smaller misfit is proof enough.
    farthest = 0.8 * _FARTHEST_SCALP if identity else _FARTHEST_SCALP
    if low > -_DEEPEST_SCALP and high < farthest:
        return
    evidence = (
        f"the digitised head points lie from {1000 * gaps.min():.0f} to {1000 * gaps.max():.0f} "
        "mm outside it, where 10 to 25 mm is usual"
    )
    if identity:
        raise ValueError(f"The brain is not inside the head: {evidence}. {advice}")
    warn(str(misplaced(evidence)))


def check_sources(
    info: mne.Info, mri_head_t: mne.Transform, src: mne.SourceSpaces, electrodes: dict[str, Array]
) -> None:
    """Check the head shape and the electrodes in use against a source space in the head frame."""
    cortex = [space["rr"] for space in src if space["type"] == "surf"]
    used = np.concatenate([space["rr"][space["vertno"]] for space in src])
    anatomical = bool(cortex or src[0].get("subject_his_id"))
    check_net(electrodes, mri_head_t, used[:, 2].max(), anatomical)
    if len(cortex) == 2:
        check_head_shape(info, mri_head_t, np.concatenate(cortex), electrodes)
    elif anatomical and np.ptp(used, axis=0).min() > 0.09:  # a grid over the whole brain
        check_head_shape(info, mri_head_t, used, electrodes)
