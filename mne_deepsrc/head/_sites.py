"""The sites of the 10-05 system on the template's scalp, the same with every version of MNE."""

from functools import cache

import mne
import numpy as np
from scipy.interpolate import RBFInterpolator

from .._utils.typing import Array
from .template._surfaces import project_to_scalp

# Where a cap that is measured from fsaverage's nasion, inion and ears has these sites (MNI305, mm).
_ANCHORS = dict(
    Fpz=(1, 89, 4), Fz=(0, 54, 75), Cz=(0, -22, 105), Pz=(2, -91, 73), Oz=(3, -122, 0),
    Iz=(3, -117, -40), Fp1=(-29, 84, 3), Fp2=(31, 84, 3), F3=(-49, 50, 51), F4=(50, 51, 51),
    F7=(-71, 40, 0), F8=(72, 41, 0), C3=(-67, -22, 71), C4=(67, -21, 72), T7=(-84, -20, -2),
    T8=(85, -17, -2), P3=(-52, -88, 51), P4=(55, -86, 52), P7=(-73, -80, -3), P8=(75, -76, -3),
    O1=(-27, -119, -2), O2=(33, -117, -1), F9=(-72, 40, -39), F10=(74, 41, -39),
    T9=(-83, -18, -41), T10=(83, -16, -41), P9=(-71, -76, -42), P10=(74, -74, -41),
)  # fmt: skip


@cache
def scalp_sites() -> dict[str, Array]:
    """Return each site's place (MRI frame, m), by its name in lower case.

    Every MNE has the system on another head, Colin27. The smoothest map that takes the anchors to
    their places carries the other sites along.
    """
    renamed = "colin27_1005" in mne.channels.get_builtin_montages()  # in MNE 1.13
    montage = mne.channels.make_standard_montage("colin27_1005" if renamed else "standard_1005")
    colin = montage.get_positions()["ch_pos"]
    warp = RBFInterpolator([colin[name] for name in _ANCHORS], list(_ANCHORS.values()))
    places = project_to_scalp(warp(np.array(list(colin.values()))) / 1000)
    return dict(zip(map(str.lower, colin), places))
