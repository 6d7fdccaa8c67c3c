"""What a subject's folder can show. It may be gone, and a page that is shared shows no face."""

from itertools import product
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from mne.transforms import apply_trans
from scipy import ndimage

from .._utils.typing import Array, PathLike
from ..source_space._anatomy import (
    Segmentation,
    load_image,
    mri_to_scanner,
    subject_file,
    subject_folder,
)

# Sulci and cisterns are closed with a ball of the first radius, and the second is kept around the
# brain, both in m. The eyes lie further off.
_CLOSING, _RIM = 0.008, 0.002
# The side (m) of the voxels in which the brain's outline is found.
_OUTLINE_VOXEL = 0.002


def find_folder(subject: str | None, subjects_dir: PathLike | None) -> Path | None:
    """Return a subject's folder, or None if it is not on this computer."""
    try:
        return None if subject is None else subject_folder(subject, subjects_dir)
    except (ValueError, FileNotFoundError):
        return None


def read_first(folder: Path | None, *names: str) -> Segmentation | None:
    """Read the first of some images that a subject has."""
    for name in names if folder else ():
        assert folder is not None
        try:
            path = subject_file(folder.name, folder.parent, f"mri/{name}.mgz")
        except FileNotFoundError:
            continue
        return Segmentation.read_values(folder.name, folder.parent, path)
    return None


def coarser(volume: Segmentation, side: float) -> Segmentation:
    """Return the box around what is not zero, with every so many voxels to span ``side`` (m)."""
    steps = np.round(side / np.linalg.norm(volume.affine[:3, :3], axis=0)).clip(1).astype(int)
    values = volume.labels[:: steps[0], :: steps[1], :: steps[2]]
    (box,) = ndimage.find_objects((values != 0).astype(np.uint8)) or [(slice(0, 1),) * 3]
    corner = steps * [span.start for span in box]
    return Segmentation(
        values[box], volume.affine @ nib.affines.from_matvec(np.diag(steps), corner)
    )


def without_face(image: Any, folder: Path | None) -> Any:
    """Return an image with only the brain, or None if the folder does not say where that is."""
    if image is None or folder is None:
        return None
    if isinstance(image, str) and image == "T1.mgz":
        whole = read_first(folder, "T1", "brain")
    else:
        image = load_image(image, folder.name, folder.parent)
        whole = Segmentation.read_values(folder.name, folder.parent, image)
    brain = read_first(folder, "aseg", "brain")
    if whole is None or brain is None:
        return None
    outline = _outline(coarser(brain, _OUTLINE_VOXEL))
    to_outline = np.linalg.inv(outline.affine) @ whole.affine
    ends = list(product(*((0, n) for n in outline.labels.shape)))
    corners = apply_trans(np.linalg.inv(to_outline), ends).astype(int)
    low, high = corners.min(axis=0).clip(0), corners.max(axis=0).clip(0)
    values = np.nan_to_num(whole.labels[tuple(map(slice, low, high))].astype(np.float32))
    if not values.size:
        raise ValueError(
            f"The image misses the brain of {folder.name!r}. Pass one of this subject."
        )
    shift = nib.affines.from_matvec(np.eye(3), low)
    values *= ndimage.affine_transform(outline.labels, to_outline @ shift, 0, values.shape, order=1)
    to_scanner = mri_to_scanner(folder.name, folder.parent) @ whole.affine @ shift
    return nib.Nifti1Image(values, np.diag([1000, 1000, 1000, 1]) @ to_scanner)


def _outline(brain: Segmentation) -> Segmentation:
    """Return 1 inside a brain's smooth outline, and 0 outside."""
    sides = np.linalg.norm(brain.affine[:3, :3], axis=0)
    room = int(_CLOSING / sides.min()) + 2
    outside: Array = np.pad(brain.labels == 0, room, constant_values=True)
    grown = ndimage.binary_fill_holes(ndimage.distance_transform_edt(outside, sides) <= _CLOSING)
    inside = ndimage.distance_transform_edt(grown, sides) > _CLOSING - _RIM
    shift = nib.affines.from_matvec(np.eye(3), [-room] * 3)
    return Segmentation(inside.astype(np.float32), brain.affine @ shift)
