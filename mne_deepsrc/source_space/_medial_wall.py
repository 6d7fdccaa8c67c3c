"""The part of a white surface that is not cortex, and would absorb deep activity."""

from pathlib import Path

import mne
import nibabel as nib
import numpy as np
from scipy.spatial import KDTree

from .._utils.typing import Array
from ._anatomy import DEEP_LABELS, Segmentation
from ._clusters import largest_component

_VENTRICLES = [4, 5, 14, 31, 43, 44, 63]
_CALLOSUM = [251, 252, 253, 254, 255]
_PALLIDUM_ACCUMBENS_VENTRAL = [13, 26, 28, 52, 58, 60]
_BEHIND_THE_WALL = [*DEEP_LABELS.values(), *_VENTRICLES, *_CALLOSUM, *_PALLIDUM_ACCUMBENS_VENTRAL]
# Cortex lies on the white surface. This reach (m) also serves a 3 mm segmentation.
_REACH = 0.005
# There are far more voxels than vertices, so leaves this large save more than they cost.
_LEAF = 64


def labelled_wall(folder: Path, hemi: str, n_vertices: int) -> Array | None:
    """Return the wall according to FreeSurfer's cortex label or parcellation, if there is one."""
    label, annot = folder / f"label/{hemi}.cortex.label", folder / f"label/{hemi}.aparc.annot"
    if label.is_file():
        return ~np.isin(np.arange(n_vertices), mne.read_label(label).vertices)
    if annot.is_file():
        parcels, _, names = nib.freesurfer.read_annot(annot)
        unused = [i for i, name in enumerate(names) if name in (b"unknown", b"corpuscallosum")]
        return np.isin(parcels, [-1, *unused])
    return None


class WallFinder:
    """Find the wall from a segmentation: where the surface touches no cortical gray matter."""

    def __init__(self, aseg: Segmentation) -> None:
        present = np.unique(aseg.labels[::2, ::2, ::2])
        gray = [3, 42, *present[(present > 1000) & (present < 3000) & (present != 2000)]]
        # An unbalanced tree is built several times faster, and is queried only once.
        self._gray, self._behind = (
            KDTree(aseg.points(ids), _LEAF, compact_nodes=False, balanced_tree=False)
            for ids in (gray, _BEHIND_THE_WALL)
        )

    def __call__(self, rr: Array, edges: Array, opposite: Array) -> Array:
        """Return the wall of one hemisphere, given the vertices of the other."""
        to_gray = self._gray.query(rr, distance_upper_bound=_REACH)[0]
        to_behind = self._behind.query(rr, distance_upper_bound=_REACH)[0]
        wall = to_behind < to_gray
        # Older segmentations leave the corpus callosum as white matter; there the two sides meet.
        bare = np.flatnonzero(to_gray > _REACH / 2)
        gap = KDTree(opposite, balanced_tree=False).query(rr[bare], distance_upper_bound=_REACH)[0]
        wall[bare[gap < _REACH / 2]] = True
        return ~largest_component(~largest_component(wall, edges), edges)
