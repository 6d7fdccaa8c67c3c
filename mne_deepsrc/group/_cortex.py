"""The cortex of a group, on the template: names for its places, and its mean estimate."""

from functools import cache

import mne
import numpy as np
from scipy.spatial import KDTree

from .._utils.typing import Array
from ..head._plan import template_sources
from ..head.template._scaled import find_subject
from ..head.template._subject import SUBJECT
from ..inverse.hierarchical.pooling._loci import centre_of, locus_of
from ..source_space._anatomy import name_key
from ..source_space._places import Atlas


@cache
def _white_surface(root: str) -> KDTree:
    files = [f"{root}/{SUBJECT}/surf/{hemi}.white" for hemi in ("lh", "rh")]
    return KDTree(np.vstack([mne.read_surface(file)[0] for file in files]) / 1000)


def name_cortex(mni: Array) -> str:
    """Name the gyrus nearest to a point (MNI305, m), or without the template only its side."""
    root = find_subject(SUBJECT, None)
    if root is None:
        return "Left cortex" if mni[0] < 0 else "Right cortex"
    surface = _white_surface(str(root))
    near = surface.data[surface.query(mni, 30)[1]]  # about two square centimetres
    near = near[near[:, 0] * mni[0] >= 0] if (near[:, 0] * mni[0] >= 0).any() else near
    hemi = "lh" if mni[0] < 0 else "rh"
    return Atlas(SUBJECT, root).name_gyrus(hemi, np.empty(0, int), near, np.ones(len(near)))


def make_estimate(
    loci: Array, current: Array, deep: dict[str, Array], times: Array
) -> mne.MixedSourceEstimate:
    """Spread each locus's and each structure's current (Am) evenly over the template's points."""
    src = template_sources()
    blocks = []
    for space in src:
        points = space["rr"][space["vertno"]]
        block = np.zeros((len(points), len(times)))
        if space["type"] == "surf":
            cube, counts = np.unique(locus_of(points), return_inverse=True, return_counts=True)[1:]
            nearest = KDTree(centre_of(loci)).query(points)[1]
            block = current[nearest] / counts[cube, None]
        for name, course in deep.items():
            if name_key(name) == name_key(space.get("seg_name") or ""):
                block += course / len(points)
        blocks.append(block)
    step = times[1] - times[0] if np.ptp(times) else 1.0
    vertices = [space["vertno"] for space in src]
    return mne.MixedSourceEstimate(np.vstack(blocks), vertices, times[0], step, SUBJECT)
