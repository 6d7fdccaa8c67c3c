"""A volume source space confined to gray matter, which knows which points are connected."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from mne.utils import logger
from scipy import ndimage

from .._utils.checks import check_number, check_size, warn
from .._utils.typing import Array, PathLike, Verbose
from ._anatomy import (
    DEEP_LABELS,
    Segmentation,
    label_ids,
    label_name,
    load_image,
    subject_folder,
)
from ._regions import GRAY_MATTER, fit_midline, link_through
from ._volume import Grid, make_volume_spaces

_LEFT_CORTEX, _RIGHT_CORTEX = 3, 42
_WHITE_MATTER = (2, 41)
#: Cortex, the deep structures, then pallidum, nucleus accumbens and cerebellar cortex.
_GRAY_LABELS = (_LEFT_CORTEX, _RIGHT_CORTEX, *DEEP_LABELS.values(), 13, 52, 26, 58, 8, 47)
#: FreeSurfer numbers the cortical parcels of its three usual atlases in these thousands.
_PARCELS = {1: _LEFT_CORTEX, 2: _RIGHT_CORTEX, 11: _LEFT_CORTEX, 12: _RIGHT_CORTEX}
#: Infant FreeSurfer labels the midbrain, pons and medulla, and no whole brainstem.
_BRAINSTEM_PARTS = (173, 174, 175)
#: The names that this module and MNE give to a volume that is no single structure.
_UNNAMED = (GRAY_MATTER, "the whole brain")
#: A 0.5 mm image of the gray matter has about 6 million voxels, and its graph takes about 2 GB.
_MAX_VOXELS = 8_000_000
#: A 1.5 mm grid has about 200,000 sources, and a 366-channel forward for them takes 1.8 GB.
_MAX_SOURCES = 250_000
#: A path from voxel face to voxel face is up to this much longer than the straight line.
_DETOUR = np.sqrt(3)
#: Voxels larger than this (m) are as thick as the cortex.
_COARSE = 0.0022
#: The width of MNE's neighbour lists.
_N_NEIGHBORS = 26
#: A mask's plane of symmetry is its midline if it passes this near (m) to the MRI frame's
#: origin. That of a mask of one hemisphere passes about 30 mm away.
_MIDLINE_REACH = 0.015


@mne.verbose
def setup_gray_matter_source_space(
    subject: str | None,
    *,
    pos: float = 5.0,
    subjects_dir: PathLike | None = None,
    aseg: Any = "aseg.mgz",
    structures: str | Sequence[str] | None = None,
    mask: Any = None,
    threshold: float = 0.5,
    verbose: Verbose = None,
) -> mne.SourceSpaces:
    """Set up a volume source space in the gray matter, deep structures included.

    It needs no cortical surface.

    Parameters
    ----------
    subject : str | None
        The FreeSurfer subject. With None, the affine of ``aseg`` or ``mask`` is taken to lead
        to the MRI frame of ``trans``, in mm.
    pos : float
        The grid's spacing, in mm.
    subjects_dir : path-like | None
        FreeSurfer's subjects folder. None reads the ``SUBJECTS_DIR`` setting.
    aseg : path-like | nibabel image
        An image of FreeSurfer's labels, or its name in the subject's ``mri`` folder. Cortical
        parcels, as in ``aparc+aseg.mgz``, count as cortex.
    structures : str | sequence of str | None
        The labels to fill, such as ``["Thalamus", "Left-Cerebral-Cortex"]``; a name without a
        side means both. None takes the cerebral and cerebellar cortex, thalamus, caudate, putamen,
        pallidum, accumbens, amygdala, hippocampus and brainstem.
    mask : path-like | nibabel image | None
        A mask or probability image of the gray matter, in the subject's scanner frame or with the
        NIfTI code of MNI or Talairach space, to use in place of ``aseg``.
    threshold : float
        The share of the mask's largest value from which a voxel is gray matter.
    %(verbose)s

    Returns
    -------
    src : mne.SourceSpaces
        One volume space, in the MRI frame. Add it to surfaces for a mixed space.

    Notes
    -----
    A grid point is kept if its own voxel is gray matter. The space's ``"neighbor_vert"`` lists
    the points that a short path through its structure joins to it, and survives in FIF files.
    :func:`make_sparse_priors` grows its regions along these links, so they cross neither the
    midline nor a sulcus. With an aseg that holds even where a sulcus's banks touch; a mask must
    show the gap.

    The limits are 250,000 sources (about ``pos=1.5``) and 8 million gray voxels.
    """
    pos = check_number("pos", pos, 0.5, 30, unit="mm")
    if subject is not None:
        subject_folder(subject, subjects_dir)
    elif mask is None and isinstance(aseg, str) and aseg == "aseg.mgz":
        raise ValueError("Without a subject, pass the gray matter as mask= or aseg=.")
    if mask is not None and structures is not None:
        raise ValueError("A mask has no structures to choose from. Pass mask or structures.")
    image = load_image(aseg if mask is None else mask, subject, subjects_dir)
    read = Segmentation.read if mask is None else Segmentation.read_values
    anatomy = read(subject, subjects_dir, image)
    if mask is None:
        names = _choose_structures(structures)
        gray, white = _read_labels(anatomy, list(names))
    else:
        threshold = check_number("threshold", threshold, 0, 1, strict=True)
        names = {1: GRAY_MATTER}
        gray, white = _read_mask(anatomy, threshold), None

    voxels = np.argwhere(gray.labels)
    check_size("The number of gray voxels", len(voxels), _MAX_VOXELS, "Resample to 1 mm.")
    expected = len(voxels) * gray.voxel_volume / (pos / 1000) ** 3
    check_size("The number of sources", expected, _MAX_SOURCES, "Use a larger pos (in mm).")
    grid = Grid.around(apply_trans(gray.affine, voxels.astype(float)), pos / 1000)
    label = gray.at(grid.positions())
    nodes = np.flatnonzero(label)
    if not len(nodes):
        raise ValueError(f"No point of a {pos:g} mm grid lies in the gray matter. Lower pos.")
    # A coarse grid misses the smallest nuclei; that is worth a warning only if they were asked for.
    if missing := [name for number, name in names.items() if number not in label]:
        (logger.info if structures is None else warn)(
            f"Leaving out {', '.join(missing)}: no voxel of theirs holds a point of the "
            f"{pos:g} mm grid. Check the segmentation, or lower pos."
        )
    # One space for all structures: MNE gives each space an index of 64 MB into a 1 mm MRI.
    reference = image if subject is None else None
    spaces = make_volume_spaces(grid, {GRAY_MATTER: nodes}, subject, subjects_dir, reference)
    spaces[0]["neighbor_vert"] = _neighbors(gray, white, voxels, grid, nodes, mask is not None)
    if mask is None:
        spaces[0]["aseg_labels"] = label
    logger.info(f"{len(nodes)} gray-matter sources, {pos:g} mm apart")
    return mne.SourceSpaces(spaces, dict(command_line=f"setup_gray_matter_source_space(pos={pos})"))


def source_structures(src: mne.SourceSpaces) -> Array:
    """Return the name of each source's structure, or "" where the source space does not say.

    A gray-matter space says so until it is written to FIF, which has no place for labels.
    """
    names = []
    for space in src:
        if "aseg_labels" in space:
            names.append(_label_names(space["aseg_labels"][space["vertno"]]))
            continue
        name = space.get("seg_name")
        if space["type"] == "surf":
            left = space["id"] == FIFF.FIFFV_MNE_SURF_LEFT_HEMI
            name = label_name(_LEFT_CORTEX if left else _RIGHT_CORTEX)
        names.append(np.full(len(space["vertno"]), "" if name in (None, *_UNNAMED) else name))
    return np.concatenate(names)


def recorded_subjects_dir(src: mne.SourceSpaces) -> str | None:
    """Return the subjects folder that a volume space was made from, if it recorded one."""
    for space in src:
        mri = Path(space.get("mri_volume_name") or "")
        if mri.parent.name == "mri" and mri.parent.parent.name == space.get("subject_his_id"):
            return str(mri.parents[2])
    return None


def complete_structures(
    names: Array, points: Array, subject: str | None, subjects_dir: PathLike | None, aseg: Any
) -> Array:
    """Fill in the empty names from the segmentation at these MRI-frame points."""
    found = Segmentation.read(subject, subjects_dir, aseg).at(points).astype(int)
    for thousand, cortex in _PARCELS.items():
        found[found // 1000 == thousand] = cortex
    return np.where(names == "", _label_names(found), names)


def _label_names(labels: Array) -> Array:
    numbers, index = np.unique(labels, return_inverse=True)
    return np.array([label_name(number) for number in numbers], str)[index]


def _choose_structures(structures: str | Sequence[str] | None) -> dict[int, str]:
    numbers = list(_GRAY_LABELS)
    if structures is not None:
        wanted = [structures] if isinstance(structures, str) else structures
        numbers = [number for name in wanted for number in label_ids(name)]
        if not numbers:
            raise ValueError("structures is empty. Name at least one, or pass None for all.")
    return {number: label_name(number) for number in numbers}


def _read_labels(anatomy: Segmentation, numbers: list[int]) -> tuple[Segmentation, Array]:
    """Return the wanted labels and the white matter, cut down to the labelled box."""
    anatomy = _crop(anatomy)
    if not np.array_equal(anatomy.labels, np.round(anatomy.labels)):
        raise ValueError("aseg does not hold whole numbers. Pass a probability image as mask=.")
    labels = anatomy.labels.astype(np.int32)
    free = ~np.isin(labels, numbers)
    for thousand, cortex in _PARCELS.items():
        labels[free & (labels // 1000 == thousand)] = cortex
    labels[free & np.isin(labels, _BRAINSTEM_PARTS)] = DEEP_LABELS["Brain-Stem"]
    gray = np.where(np.isin(labels, numbers), labels, 0)
    if not gray.any():
        raise ValueError(
            "aseg holds none of the wanted FreeSurfer labels. Check structures, or pass a "
            "gray-matter mask as mask=."
        )
    return Segmentation(gray, anatomy.affine), np.isin(labels, _WHITE_MATTER)


def _read_mask(anatomy: Segmentation, threshold: float) -> Segmentation:
    values = np.nan_to_num(anatomy.labels, nan=0, posinf=0)
    inside = (values > 0) & (values >= threshold * values.max())
    return _crop(Segmentation(inside.astype(np.int32), anatomy.affine))


def _crop(anatomy: Segmentation) -> Segmentation:
    boxes = ndimage.find_objects((anatomy.labels > 0).view(np.uint8))
    if not boxes:
        raise ValueError("The gray-matter image has no positive voxel. Check aseg or mask.")
    affine = anatomy.affine.copy()
    affine[:3, 3] = apply_trans(affine, np.array([axis.start for axis in boxes[0]], float))
    return Segmentation(anatomy.labels[boxes[0]], affine)


def _neighbors(
    gray: Segmentation,
    white: Array | None,
    voxels: Array,
    grid: Grid,
    nodes: Array,
    find_midline: bool,
) -> Array:
    """Return MNE's table of each grid node's neighbours, padded with -1."""
    sizes = np.linalg.norm(gray.affine[:3, :3], axis=0)
    index = np.full(gray.labels.shape, -1, np.int32)
    index[tuple(voxels.T)] = np.arange(len(voxels))
    points = grid.positions(nodes)
    centres = apply_trans(gray.affine, voxels.astype(float))
    part = gray.labels[tuple(voxels.T)]
    if find_midline:
        normal, offset = fit_midline(points)
        if abs(offset) < _MIDLINE_REACH:
            part = part + (centres @ normal > offset)
    outward = np.zeros(voxels.shape)
    if white is not None and white.any():
        nearest = ndimage.distance_transform_edt(~white, sizes, False, True)
        cortex = np.isin(part, (_LEFT_CORTEX, _RIGHT_CORTEX))
        outward[cortex] = (voxels[cortex] - nearest[:, *voxels[cortex].T].T) * sizes

    # Each source is one more vertex of the voxels' graph, tied to the voxel that it lies in.
    own = Segmentation(index, gray.affine).at(points)
    sources = len(voxels) + np.arange(len(nodes))
    pairs = [np.column_stack([sources, own])]
    lengths = [np.linalg.norm(points - centres[own], axis=1) + 1e-9]
    # In a coarse image the cortex is one voxel thick, and holds together only along their edges.
    n_axes = 2 if sizes.min() > _COARSE else 1
    padded = np.pad(index, 1, constant_values=-1)
    for step in itertools.product((-1, 0, 1), repeat=3):
        if step <= (0, 0, 0) or np.count_nonzero(step) > n_axes:
            continue
        beside = padded[tuple((voxels + step + 1).T)]
        first, second = np.flatnonzero(beside >= 0), beside[beside >= 0]
        # Where the banks of a sulcus touch, the ways out from their white matter meet head on.
        facing = np.einsum("ij,ij->i", outward[first], outward[second]) < 0
        pairs.append(np.column_stack([first, second])[(part[first] == part[second]) & ~facing])
        lengths.append(np.full(len(pairs[-1]), np.linalg.norm(sizes * step)))
    links = link_through(
        np.vstack(pairs), np.concatenate(lengths), sources[-1] + 1, sources
    ).tocoo()

    # Only a link's ends are stored, so one that bends around a sulcus would become a short cut.
    straight = np.linalg.norm(points[links.row] - points[links.col], axis=1)
    direct = np.flatnonzero(links.data <= _DETOUR * straight + 2 * sizes.max())
    direct = direct[np.lexsort((straight[direct], links.row[direct]))]
    rows, columns = links.row[direct], links.col[direct]
    slot = np.arange(len(rows)) - np.searchsorted(rows, rows)
    fits = slot < _N_NEIGHBORS
    table = np.full((int(np.prod(grid.shape)), _N_NEIGHBORS), -1, np.int32)
    table[nodes[rows[fits]], slot[fits]] = nodes[columns[fits]]
    return table
