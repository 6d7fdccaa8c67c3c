"""Tissue images: reading any, and making one from a FreeSurfer subject."""

from pathlib import Path
from typing import Any

import mne
import nibabel as nib
import numpy as np
from mne.transforms import apply_trans
from mne.utils import logger
from scipy import ndimage

from ..._utils.checks import check_number, check_option, check_size, warn
from ..._utils.typing import Array, PathLike
from ...solvers.voxel._conductor import MIN_SUPPORT, support
from ...solvers.voxel._geometry import fill_surface
from ...source_space._anatomy import (
    Segmentation,
    image_data,
    load_image,
    subject_file,
    subject_folder,
    voxel_to_mri,
)

BRAIN, CSF, SKULL, SCALP = 1, 2, 3, 4
TISSUE_NAMES = {BRAIN: "Brain", CSF: "CSF", SKULL: "Skull", SCALP: "Scalp"}
# In S/m: the defaults of mne.make_bem_model, so that only the CSF differs from a BEM, and CSF at
# body temperature (Baumann and others, 1997).
DEFAULT_CONDUCTIVITY = {BRAIN: 0.3, CSF: 1.79, SKULL: 0.006, SCALP: 0.3}
# A grid of 512 voxels a side holds a head and neck at 0.5 mm.
MAX_GRID = 512**3
# The NIfTI description by which an image is known to have the labels above, in the MRI frame.
_MARK = b"mne-deepsrc tissues in MRI frame: 1 brain, 2 CSF, 3 skull, 4 scalp"
# The aseg's lateral, inferior lateral, third, fourth and fifth ventricles, and its "CSF".
_ASEG_FLUID = (4, 43, 5, 44, 14, 15, 72, 24)
# Beyond this share of the skull's voxels, patching changes the head's resistance noticeably.
_MUCH_PATCHING = 0.1


def is_own(image: Any) -> bool:
    """Tell whether make_tissue_image made an image."""
    return isinstance(image, nib.Nifti1Image) and image.header["descrip"].item() == _MARK


def read_tissues(
    tissues: Any, subject: str | None, subjects_dir: PathLike | None
) -> tuple[Segmentation, bool]:
    """Return checked integer labels in the MRI frame, and whether make_tissue_image made them."""
    image = load_image(tissues, subject, subjects_dir)
    size = np.prod(image.shape, dtype=float)
    check_size("The number of voxels in tissues", size, MAX_GRID, "Crop or resample the image.")
    if image.affine is None or not np.isfinite(image.affine).all():
        raise ValueError("tissues has no usable affine. Give it one, from voxels to millimetres.")
    labels = image_data(image)
    if labels.dtype.kind == "f" and not (np.isfinite(labels) & (labels == np.round(labels))).all():
        raise ValueError(
            "tissues must hold whole-number labels, but has fractions or NaN. Turn probability "
            "maps into labels, and resample labels by nearest neighbour only."
        )
    if labels.min() < 0 or not labels.any():
        raise ValueError(
            "tissues must have 0 for air and positive labels for tissues, but its labels run from "
            f"{labels.min()} to {labels.max()}."
        )
    labels = labels.astype(np.min_scalar_type(int(labels.max())))
    own = is_own(image)
    return Segmentation(labels, voxel_to_mri(image, None if own else subject, subjects_dir)), own


@mne.verbose
def make_tissue_image(
    subject: str,
    *,
    n_tissues: int = 4,
    voxel_size: float = 2.0,
    subjects_dir: str | Path | None = None,
    verbose: bool | str | int | None = None,
) -> nib.Nifti1Image:
    """Label brain, cerebrospinal fluid (CSF), skull and scalp in a FreeSurfer subject.

    Parameters
    ----------
    subject : str
        A subject with ``inner_skull.surf``, ``outer_skull.surf`` and ``outer_skin.surf`` in its
        ``bem`` folder and, for four tissues, ``mri/aseg.mgz``.
    n_tissues : 3 | 4
        With 3, everything inside the skull is brain, as in MNE's BEM.
    voxel_size : float
        The edge of a voxel in mm, from 0.5 to 10.
    %(subjects_dir)s
    %(verbose)s

    Returns
    -------
    tissues : nibabel.Nifti1Image
        Labels for :func:`make_voxel_forward`. The affine leads to the subject's MRI frame
        (FreeSurfer's surface RAS) in mm, not to the scanner's. Save it as NIfTI, whose header
        records that frame and the meaning of the labels.

    See Also
    --------
    make_voxel_forward
    mne_deepsrc.viz.plot_tissues

    Notes
    -----
    ===== ====== ==========================
    Label Tissue Default conductivity (S/m)
    ===== ====== ==========================
    0     Air    0
    1     Brain  0.3
    2     CSF    1.79
    3     Skull  0.006
    4     Scalp  0.3
    ===== ====== ==========================

    CSF is the ventricles, and what lies inside the inner skull but outside both the aseg's brain
    and the cortical surfaces. That includes the meninges, so the layer is thicker than in life.

    Where the skull or scalp is thinner than a voxel, it is thickened outwards until it is closed.
    """
    check_option("n_tissues", n_tissues, (3, 4))
    size = check_number("voxel_size", voxel_size, 0.5, 10, unit="mm")
    folder = subject_folder(subject, subjects_dir)
    names = ("outer_skin", "outer_skull", "inner_skull")
    surfaces = [_read_head_surface(folder / "bem" / f"{name}.surf") for name in names]
    aseg = Segmentation.read(subject, subjects_dir) if n_tissues == 4 else None

    vertices = np.concatenate([points for points, _ in surfaces])
    # Room for a voxel of added skull, one of added scalp, and air.
    first = np.floor(vertices.min(axis=0) / size) - 3
    shape = tuple(int(n) for n in np.ceil(vertices.max(axis=0) / size) + 4 - first)
    check_size("The number of voxels", np.prod(shape, dtype=float), MAX_GRID, "Raise voxel_size.")
    affine = nib.affines.from_matvec(size * np.eye(3), size * first)
    head, cranium, cavity = (
        fill_surface(points / size - first, triangles, shape) for points, triangles in surfaces
    )
    if not cavity.sum() < cranium.sum() < head.sum():
        raise ValueError(
            f"The head surfaces of {subject!r} do not lie one inside the other. Inspect them with "
            "mne.viz.plot_bem."
        )
    closed = cranium | ndimage.binary_dilation(cavity)
    patched = (closed & ~cranium & ~cavity).sum() / (closed & ~cavity).sum()
    message = f"{patched:.1%} of the skull's voxels were added to close it at {size:g} mm"
    if patched > _MUCH_PATCHING:
        warn(f"{message}, which makes it too thick. Lower voxel_size, or check the surfaces.")
    else:
        logger.info(message)

    labels = np.zeros(shape, np.uint8)
    labels[head | ndimage.binary_dilation(closed)] = SCALP
    labels[closed] = SKULL
    labels[cavity] = BRAIN
    if aseg is not None:
        labels[cavity & ~_find_brain(subject, subjects_dir, aseg, cavity, affine)] = CSF
    image = nib.Nifti1Image(labels, affine)
    image.header["descrip"] = _MARK
    image.header.set_xyzt_units("mm")
    return image


def _read_head_surface(path: Path) -> tuple[Array, Array]:
    if not path.is_file():
        raise FileNotFoundError(
            f"The head surface {path} is missing. Make it with mne.bem.make_watershed_bem or "
            "mne.bem.make_flash_bem."
        )
    return _read_surface(path)


def _read_surface(path: Path) -> tuple[Array, Array]:
    try:
        return nib.freesurfer.read_geometry(path)
    except (ValueError, IndexError) as error:
        raise ValueError(f"{path} is truncated, or is not a FreeSurfer surface.") from error


def _find_brain(
    subject: str, subjects_dir: PathLike | None, aseg: Segmentation, cavity: Array, affine: Array
) -> Array:
    """Mark the brain within the skull's cavity, on a grid whose affine is in mm."""
    found = np.zeros(cavity.shape, np.int32)
    found[cavity] = aseg.at(apply_trans(affine, np.argwhere(cavity)) / 1000)
    if not found.any():
        raise ValueError(
            f"{subject_file(subject, subjects_dir, 'mri/aseg.mgz')} has no labels inside the inner "
            "skull. Check that the aseg and the head surfaces are of the same subject."
        )
    brain = found > 0
    to_voxel = np.linalg.inv(affine)
    folder = subject_folder(subject, subjects_dir) / "surf"
    white = [np.empty((0, 3))]
    for path in (folder / f"{hemi}.{name}" for hemi in ("lh", "rh") for name in ("white", "pial")):
        if path.is_file():
            points, triangles = _read_surface(path)
            points = apply_trans(to_voxel, points)
            brain |= fill_surface(points, triangles, cavity.shape)
            if path.suffix == ".white":
                white.append(points)
    brain &= cavity & ~np.isin(found, _ASEG_FLUID)
    # The medial wall cuts through the ventricles, and a cortical source space has vertices there.
    points = np.concatenate(white)
    stranded = points[support(points, brain) < MIN_SUPPORT]
    brain[tuple(np.clip(np.round(stranded).astype(int), 0, np.array(brain.shape) - 1).T)] = True
    return brain
