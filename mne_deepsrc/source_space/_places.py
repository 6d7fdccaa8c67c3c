"""Places in the field's terms: gyri, nuclei and MNI coordinates."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import mne
import nibabel as nib
import numpy as np
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from .._utils.typing import Array, PathLike
from ._anatomy import Segmentation, label_table, mri_to_mni, name_key, subject_file
from .standards._gyri import PARCEL_NAMES

_SIDES = dict(lh="Left", rh="Right")
# A point is shared among so many of the nearest labelled voxels, within this distance (m). The
# white surface runs beside the ribbon, and a template's surface and labels differ by millimetres.
_N_VOXELS, _REACH = 20, 0.008
# A second parcel is named if it has this share of the first one's weight.
_RIVAL = 0.5
# The name for neighbouring structures that data may not tell apart, by the end of their own.
_REGIONS = {
    ("midbrain", "pons", "medulla", "brain-stem", "colliculus"): "brainstem",
    ("cerebellum-cortex",): "cerebellum",
    ("hippocampus", "amygdala"): "medial temporal lobe",
    ("caudate", "putamen", "accumbens-area"): "striatum",
    ("thalamus", "geniculate"): "thalamus",
}


def structure_label(name: str) -> str:
    """Return a structure's name as figures and tables write it, such as "Left thalamus"."""
    name = dict(lh="Left-Cortex", rh="Right-Cortex").get(name, name).removesuffix("-Proper")
    first, *rest = name.split("-")
    return " ".join([first, *(word.lower() if word.istitle() else word for word in rest)])


def region_of(structure: str) -> str:
    """Return the wider region that a deep structure is part of, or else its own label."""
    matches = (name for ends, name in _REGIONS.items() if name_key(structure).endswith(ends))
    return next(matches, structure_label(structure))


@dataclass(frozen=True)
class Atlas:
    """What a subject's folder says of places. Any of its files may be missing, or all."""

    subject: str | None
    subjects_dir: PathLike | None
    #: The affine to MNI305 (m), if that is known without the folder.
    known_affine: Array | None = None

    @property
    def to_mni_affine(self) -> Array | None:
        """The affine from the MRI frame to MNI305, in m. None without talairach.xfm."""
        root = self.subjects_dir or mne.get_config("SUBJECTS_DIR")
        if self.known_affine is None and self.subject is not None and root is not None:
            with suppress(FileNotFoundError):
                return mri_to_mni(self.subject, root)
        return self.known_affine

    def to_mni(self, positions: Array) -> Array:
        """Take (n, 3) points from the MRI frame to MNI305, in m, or give NaN."""
        affine = self.to_mni_affine
        return (
            np.full(positions.shape, np.nan) if affine is None else apply_trans(affine, positions)
        )

    def name_gyrus(self, hemi: str, vertices: Array, positions: Array, weights: Array) -> str:
        """Name the one or two parcels with most of the weight of some points on one hemisphere.

        The surface's own parcellation is used, or else that of the volume, or else none.
        """
        if annot := self._file(f"label/{hemi}.aparc.annot"):
            index, _, table = nib.freesurfer.read_annot(annot)
            parcels = [table[n].decode() if n >= 0 else "" for n in index[vertices]]
        elif volume := self._file("mri/aparc+aseg.mgz"):
            stat = volume.stat()
            tree, known = _read_parcels(volume, (stat.st_size, stat.st_mtime_ns))[hemi]
            nearest = tree.query(positions, _N_VOXELS, distance_upper_bound=_REACH)[1]
            parcels = np.append(known, "")[nearest.ravel()].tolist()
            weights = weights.repeat(_N_VOXELS)
        else:
            parcels = []
        votes = {p: weights[np.equal(parcels, p)].sum() for p in PARCEL_NAMES.keys() & parcels}
        if not votes:
            return structure_label(hemi)
        ranked = sorted(votes, key=lambda parcel: (-votes[parcel], parcel))[:2]
        names = [PARCEL_NAMES[p] for p in ranked if votes[p] >= _RIVAL * votes[ranked[0]]]
        if len(names) == 2 and names[1].endswith(" gyrus"):
            names[0] = names[0].removesuffix(" gyrus")
        return f"{_SIDES[hemi]} {' or '.join(names)}"

    def _file(self, name: str) -> Path | None:
        root = self.subjects_dir or mne.get_config("SUBJECTS_DIR")
        if self.subject is None or root is None:
            return None
        try:
            return subject_file(self.subject, root, name).absolute()
        except FileNotFoundError:
            return None


@lru_cache(maxsize=2)
def _read_parcels(path: Path, stamp: tuple[int, int]) -> dict[str, tuple[KDTree, Array]]:
    """Return each hemisphere's cortical voxels and their parcels, once for each ``stamp``."""
    image = Segmentation.read_values(path.parents[1].name, path.parents[2], path)
    # Every second voxel is enough, since the cortex is over 2 mm thick.
    step = 2 if image.voxel_volume < 2e-9 else 1
    labels = image.labels[::step, ::step, ::step]
    found = {}
    for hemi in _SIDES:
        names = {label_table()[f"ctx-{hemi}-{name}"]: name for name in PARCEL_NAMES}
        inside = np.isin(labels, list(names))
        voxels = apply_trans(image.affine, step * np.argwhere(inside))
        found[hemi] = KDTree(voxels), np.array([names[n] for n in labels[inside].tolist()], str)
    return found
