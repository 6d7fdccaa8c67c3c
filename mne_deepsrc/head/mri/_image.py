"""A person's image on FreeSurfer's conformed grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from ..._utils.checks import check_size
from ..._utils.typing import Array
from ...source_space._anatomy import image_data
from .._folder import AFFINE, SHAPE

REMEDY = "Give a T1-weighted image of the whole head, or leave it out to use the template."
# The smallest extent (mm) that holds an infant's cerebrum, and the thickest slice that shows it.
_LEAST_EXTENT, _THICKEST = 90, 5.5
# A whole head at 0.35 mm.
_MAX_VOXELS = 400_000_000
# Air is -1000 in a CT, and no magnitude image of an MRI is far under zero.
_AIR = -500


@dataclass(frozen=True, eq=False)
class Scan:
    """Intensities on the conformed grid, NaN beyond the field of view.

    ``centre`` is the origin of the MRI frame in the scanner's coordinates, in mm.
    """

    data: Array
    centre: Array

    def blurred(self, width: float) -> "Scan":
        """Return the image under a Gaussian of this standard deviation, in mm."""
        known = np.isfinite(self.data)
        smooth = ndimage.gaussian_filter(np.where(known, self.data, 0), width, truncate=2.5)
        return Scan(np.where(known, smooth, np.nan), self.centre)

    def at(self, points: Array) -> Array:
        """Return the intensity at some points (..., 3) of the MRI frame, in mm."""
        return sample(self.data, points, cval=np.nan)


def sample(volume: Array, points: Array, order: int = 1, cval: float = 0) -> Array:
    """Read a volume on the conformed grid at some points (..., 3), in mm."""
    voxels = np.moveaxis(apply_affine(np.linalg.inv(AFFINE), points), -1, 0)
    return ndimage.map_coordinates(volume, voxels, order=order, cval=cval)


def conform(image: Any) -> Scan:
    """Resample an image about its own middle as FreeSurfer does, and refuse what is no head."""
    check_size("The number of voxels", np.prod(image.shape, dtype=float), _MAX_VOXELS, REMEDY)
    data = np.nan_to_num(image_data(image).astype(np.float32), posinf=0, neginf=0)
    sizes = voxel_sizes(image.affine)
    if (extent := (sizes * data.shape).min()) < _LEAST_EXTENT or sizes.max() > _THICKEST:
        raise ValueError(
            f"The image is a slab or a survey: it spans {extent:.0f} mm along one axis, with "
            f"voxels of up to {sizes.max():.1f} mm. {REMEDY}"
        )
    if (data < _AIR).mean() > 0.05:
        raise ValueError(f"The image looks like a CT, since its air is far under zero. {REMEDY}")
    if not np.ptp(data):
        raise ValueError(f"The image is blank. {REMEDY}")
    centre = apply_affine(image.affine, np.array(data.shape) / 2)
    to_scanner = AFFINE.copy()
    to_scanner[:3, 3] += centre
    to_source = np.linalg.inv(image.affine) @ to_scanner
    data = ndimage.affine_transform(data, to_source, output_shape=SHAPE, order=1, cval=np.nan)
    return Scan(data.clip(0), centre)
