"""NIfTI images in the scanner's frame."""

from typing import Any

import nibabel as nib
import numpy as np

from .._utils.checks import check_number
from .._utils.typing import Array, PathLike
from ._files import atomic_write


def image_grid(image: Any, resolution: float | None) -> tuple[tuple[int, ...], Array]:
    """Return the output's shape, and the affine from its voxels to those of ``image``."""
    shape, to_image = np.array(image.shape[:3]), np.eye(4)
    if resolution is not None:
        resolution = check_number("resolution", resolution, 0.5, 20, unit="mm")
        steps = resolution / nib.affines.voxel_sizes(image.affine)
        shape = np.ceil(shape / steps - 1e-3)
        to_image = nib.affines.from_matvec(np.diag(steps), (steps - 1) / 2)
    return tuple(int(n) for n in shape), to_image


def write_nifti(
    fname: PathLike,
    volume: Array,
    affine: Array,
    timing: tuple[float, float] | None,
    overwrite: bool,
) -> nib.Nifti1Image:
    """Save a volume; integers are labels. ``timing`` is a 4D image's first time and step, in s."""
    nifti = nib.Nifti1Image(volume, affine)
    nifti.set_sform(nifti.affine, "scanner")
    nifti.set_qform(nifti.affine, "scanner")
    nifti.header.set_xyzt_units("mm", "sec")
    if volume.dtype.kind == "i":
        nifti.header.set_intent("label")
    if timing is not None:
        nifti.header["toffset"], nifti.header["pixdim"][4] = timing
    with atomic_write(fname, overwrite) as scratch:
        nib.save(nib.Nifti1Image(nifti.dataobj, None, nifti.header), scratch)
    return nifti
