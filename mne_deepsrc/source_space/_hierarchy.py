"""The hierarchical source space: cortical patches and deep divisions."""

from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from .._utils.checks import check_number, check_type
from .._utils.typing import PathLike, Verbose
from ..io._files import read_object, write_object
from ._anatomy import Segmentation
from ._cortex import make_cortex
from ._deep import make_deep_spaces
from ._structures import DIVISION_STRENGTH, Structure, density_to_si, resolve_structures
from ._volume import add_interpolators

_KIND = "hierarchical source space"
# The papers' three grades of patches, and spacings (mm) that give each division a few points.
_LEVELS, _CORTEX_SPACING, _DEEP_SPACING = (1, 2, 3), 5.0, 3.0


@mne.verbose
def setup_hierarchical_source_space(
    subject: str,
    subjects_dir: PathLike | None = None,
    *,
    levels: Sequence[int] = _LEVELS,
    structures: str | Structure | Sequence[str | int | Structure] = "default",
    hippocampus: str = "surface",
    densities: Mapping[str, float] | None = None,
    division_strength: float = DIVISION_STRENGTH,
    cortex_spacing: float | None = _CORTEX_SPACING,
    deep_spacing: float = _DEEP_SPACING,
    aseg: Any = "aseg.mgz",
    verbose: Verbose = None,
) -> mne.SourceSpaces:
    """Divide a FreeSurfer subject's cortex into nested patches, and its deep structures.

    Parameters
    ----------
    subject : str
        The FreeSurfer subject. It needs the white and sphere surfaces and ``mri/aseg.mgz``.
    subjects_dir : path-like | None
        The folder of subjects; None means MNE's ``SUBJECTS_DIR``.
    levels : sequence of int
        The icosahedral grades of the cortical patches, from 0 to 4. Grades 1, 2 and 3 have up to
        42, 162 and 642 patches in a hemisphere. The medial wall is left out.
    structures : str | Structure | list of (str | int | Structure)
        The deep structures. ``"paper"`` stands for thalamus, caudate, putamen, amygdala,
        hippocampus and ``"Midbrain"``. ``"default"`` adds ``"Pons"``, ``"Medulla"`` and the
        cerebellar cortex, whose activity would otherwise be put down to their neighbours.
        Others are any aseg label by name or number,
        ``"Inferior-Colliculus"``, ``"Medial-Geniculate"``, ``"Lateral-Geniculate"``, or a
        :class:`Structure`. A name without ``Left-`` or ``Right-`` means both sides. Where
        structures overlap, the smaller keeps the tissue. An empty list gives the cortex alone.
    hippocampus : "surface" | "volume"
        Whether hippocampal current flows along the normal of its boundary, or freely in its volume.
    densities : dict | None
        Current densities by structure name or ``"cortex"``, in nAm/mm² on surfaces and nAm/mm³ in
        volumes, to replace the published ones.
    division_strength : float
        The current that a deep division carries, in Am: its size times its density.
    cortex_spacing : float | None
        The distance between cortical source points, in mm; None uses every vertex.
    deep_spacing : float
        The step of the deep grid, in mm, at least 1. Neither spacing changes the divisions, only
        how finely they are sampled.
    aseg : path-like | nibabel image
        The segmentation, with FreeSurfer's labels, in any resolution and orientation.
    verbose : bool | str | int | None
        MNE's logging level for this call.

    Returns
    -------
    src : mne.SourceSpaces
        The two hemispheres, then one volume space for each structure, in the MRI frame.
        :func:`get_divisions` lists its divisions.
    """
    src = divide_brain(
        subject,
        subjects_dir,
        structures,
        hippocampus,
        levels,
        densities,
        division_strength,
        cortex_spacing,
        deep_spacing,
        aseg,
    )
    add_interpolators(src)
    return src


def divide_brain(
    subject: str,
    subjects_dir: PathLike | None,
    structures: str | Structure | Sequence[str | int | Structure],
    hippocampus: str,
    levels: Sequence[int] = _LEVELS,
    densities: Mapping[str, float] | None = None,
    division_strength: float = DIVISION_STRENGTH,
    cortex_spacing: float | None = _CORTEX_SPACING,
    deep_spacing: float = _DEEP_SPACING,
    aseg: Any = "aseg.mgz",
) -> mne.SourceSpaces:
    """Return the source space without its interpolators, which are large and only serve images."""
    grades = sorted(
        {check_number("Each of levels", n, 0, 4, integer=True) for n in np.atleast_1d(levels)}
    )
    if not grades:
        raise ValueError("levels is empty. Give at least one grade, such as (1, 2, 3).")
    if cortex_spacing is not None:
        cortex_spacing = check_number("cortex_spacing", cortex_spacing, 0.5, 50, unit="mm") / 1000
    deep_spacing = check_number("deep_spacing", deep_spacing, 1, 10, unit="mm") / 1000
    check_number("division_strength", division_strength, 1e-9, 1e-5, unit="Am")
    deep, cortex_density = resolve_structures(structures, hippocampus, densities)
    segmentation = Segmentation.read(subject, subjects_dir, aseg)
    density = density_to_si(cortex_density, surface=True)
    spaces = make_cortex(subject, subjects_dir, segmentation, grades, cortex_spacing, density)
    spaces += make_deep_spaces(
        subject, subjects_dir, segmentation, deep, deep_spacing, division_strength
    )
    counts = [space["nuse"] for space in spaces]
    logger.info(
        f"Sampled the cortex at {sum(counts[:2])} points and {len(counts) - 2} deep structures at "
        f"{sum(counts[2:])}"
    )
    return mne.SourceSpaces(spaces)


def write_hierarchical_source_space(
    fname: PathLike, src: mne.SourceSpaces, *, overwrite: bool = False
) -> None:
    """Save a source space with its divisions, which MNE's FIF files do not hold.

    Parameters
    ----------
    fname : path-like
        The HDF5 file, by convention ending in ``-src.h5``.
    src : mne.SourceSpaces
        The source space.
    overwrite : bool
        Whether to replace an existing file.
    """
    check_type("src", src, mne.SourceSpaces)
    write_object(fname, _KIND, src, overwrite)


def read_hierarchical_source_space(fname: PathLike) -> mne.SourceSpaces:
    """Read what :func:`write_hierarchical_source_space` saved.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    src : mne.SourceSpaces
        The source space, with its divisions.
    """
    return read_object(fname, _KIND)
