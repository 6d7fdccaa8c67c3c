"""The space that a NIfTI image's affine leads to, by its header's code."""

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage

from ..._utils.typing import Array

#: FreeSurfer's affine map from MNI305 to MNI152, in mm.
MNI305_TO_MNI152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429],
        [0.0146, 1.0009, -0.0024, 1.5496],
        [-0.0130, -0.0093, 0.9971, 1.1840],
        [0.0, 0.0, 0.0, 1.0],
    ]
)
#: The pooled map of Lancaster and others (2007), in mm.
_MNI152_TO_TALAIRACH = np.array(
    [
        [0.9357, 0.0029, -0.0072, -1.0423],
        [-0.0065, 0.9396, -0.0726, -1.3940],
        [0.0103, 0.0752, 0.8967, 3.6475],
        [0.0, 0.0, 0.0, 1.0],
    ]
)
_FROM_MNI305 = dict(mni=MNI305_TO_MNI152, talairach=_MNI152_TO_TALAIRACH @ MNI305_TO_MNI152)
#: The sizes (mm) of the boxes in which FSL, SPM and the ICBM 2009 templates hold normalised images.
_MNI_BOXES = np.array([(182, 218, 182), (158, 190, 158), (158, 190, 138), (195, 231, 191)])


def space_name(image: SpatialImage) -> str:
    """Return "unknown", "scanner", "aligned", "talairach", "mni" or "template"."""
    if not isinstance(image.header, nib.Nifti1Header):
        return "scanner"
    field = "sform_code" if image.header["sform_code"] else "qform_code"
    return image.header.get_value_label(field)


def to_mni305(space: str) -> Array | None:
    """Return the affine from a standard space to MNI305 in metres, or None for any other space."""
    if space not in _FROM_MNI305:
        return None
    affine = np.linalg.inv(_FROM_MNI305[space])
    affine[:3, 3] /= 1000
    return affine


def has_mni_grid(image: SpatialImage) -> bool:
    """Tell whether an image has the box of a normalised one, whatever its code says."""
    steps = image.affine[:3, :3]
    if np.count_nonzero(np.abs(steps) > 1e-4) > 3:  # oblique
        return False
    box = np.abs(steps) @ image.shape[:3]
    return bool((np.abs(box - _MNI_BOXES).max(axis=1) <= 4).any())
