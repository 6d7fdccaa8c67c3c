"""Estimates and division maps as NIfTI images in the scanner's frame."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import mne
import nibabel as nib
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from .._utils.checks import check_number, check_size, check_type, warn
from .._utils.heads import forward_of
from .._utils.typing import Array, PathLike, Verbose
from ..inverse.hierarchical.result._fit import HierarchicalFit, anatomy_of, get_model
from ..inverse.sparse_priors._fit import SparsePriorsFit
from ..io._files import check_target
from ..io._nifti import image_grid, write_nifti
from ..source_space._anatomy import (
    DEEP_LABELS,
    Segmentation,
    load_image,
    mri_to_scanner,
    subject_file,
    voxel_to_mri,
)
from ..source_space._divisions import Divisions
from ..source_space.standards._spaces import space_name, to_mni305
from ._canvas import Canvas

# 4 GB in single precision: 59 frames of a 1 mm MRI, or 1,500 at 3 mm.
_MAX_VALUES = 1_000_000_000
# NIfTI-1 holds each dimension in 16 bits.
_MAX_FRAMES = 32_767
_SURFACE = (mne.SourceEstimate, mne.VectorSourceEstimate)
_VOLUME = (mne.VolSourceEstimate, mne.VolVectorSourceEstimate)
_ESTIMATES = (*_SURFACE, *_VOLUME, mne.MixedSourceEstimate, mne.MixedVectorSourceEstimate)


@dataclass(eq=False)
class _Points:
    """Source points in the MRI frame. The first spaces are the ``hemispheres``."""

    subject: str | None
    positions: Array
    vertices: list[Array]
    hemispheres: list[str]
    meshes: list[tuple[Array, Array]] | None = None


@mne.verbose
def export_nifti(
    fname: PathLike,
    source: Any,
    src: mne.SourceSpaces | mne.Forward | None = None,
    *,
    time: str | float = "peak",
    values: Array | None = None,
    level: int | None = None,
    scale: float = 1.0,
    resolution: float | None = None,
    image: Any = "T1.mgz",
    subjects_dir: PathLike | None = None,
    overwrite: bool = False,
    verbose: Verbose = None,
) -> nib.Nifti1Image:
    """Write an estimate or a map of divisions as an image that overlays the subject's T1.

    Nothing is interpolated: a voxel has the value of one source point. A point of a volume fills
    its cube of the grid. A cortical point fills the surface nearest to it, to 2.5 mm outward, but
    never a deep structure of the subject's aseg.

    Parameters
    ----------
    fname : path-like
        The file, ending in ``.nii.gz`` or ``.nii``. A failed write leaves an existing file whole.
    source : source estimate | HierarchicalFit | SparsePriorsFit | Divisions
        A surface, volume or mixed estimate from any solver, a fit, or the table of
        :func:`get_divisions`. Fits and vector estimates give magnitudes.
    src : mne.SourceSpaces | mne.Forward | Head | None
        For an estimate only: its source space or forward. The estimate may cover only some points.
    time : "peak" | "all" | float
        ``"peak"`` gives each point its value of largest magnitude, a number gives the sample
        nearest to that time in s, and ``"all"`` gives a 4D image.
    values : array, shape (n_divisions,) | None
        For divisions only: a value for each, such as ``fit.division_probability``. None gives a
        label image, with each division's row plus 1.
    level : int | None
        For divisions only: the grade of the cortical patches. None means the finest.
    scale : float
        A factor on the values; 1e9 turns Am into nAm.
    resolution : float | None
        The side of a voxel, in mm, over the field of view of ``image``. None keeps its grid.
    image : path-like | nibabel image
        The MRI that gives the grid. One with the NIfTI code of MNI or Talairach space is moved
        to the subject. A bare file name is looked for in the subject's ``mri`` folder.
    subjects_dir : path-like | None
        FreeSurfer's subjects folder; None means that of a fit, or else MNE's ``SUBJECTS_DIR``.
    overwrite : bool
        Whether to replace an existing file.
    verbose : bool | str | int | None
        MNE's logging level for this call.

    Returns
    -------
    nifti : nibabel.Nifti1Image
        What was written: single precision or labels, zero where there is no source, with an affine
        to scanner RAS in mm. A 4D image has its time step and first time in the header, in s.
    """
    src = forward_of(src)
    source = forward_of(source)
    check_type("source", source, (*_ESTIMATES, HierarchicalFit, SparsePriorsFit, Divisions))
    if not str(fname).endswith((".nii", ".nii.gz")):
        raise ValueError(f"fname must end in .nii.gz or .nii; got {str(fname)!r}.")
    check_target(fname, overwrite)
    scale = check_number("scale", scale)
    if src is not None and not isinstance(source, _ESTIMATES):
        raise ValueError("Fits and divisions know their own source points. Leave out src.")
    if isinstance(source, Divisions):
        if time != "peak":
            raise ValueError("Divisions have no time. Leave it out.")
        points, data = _from_divisions(source, values, level)
    elif values is not None or level is not None:
        raise ValueError(
            "values and level are for divisions. Pass fit.divisions, or leave them out."
        )
    else:
        if isinstance(source, _ESTIMATES):
            points, rows = _from_src(source, src)
        else:
            if isinstance(source, HierarchicalFit):
                subjects_dir = subjects_dir or anatomy_of(source)
            points, rows, source = _from_fit(source), slice(None), source.to_stc()
        frames = _frames(source, time)
        data = np.zeros((len(points.positions), frames.shape[1]))
        data[rows] = frames

    image = load_image(image, points.subject, subjects_dir)
    shape, to_image = image_grid(image, resolution)
    remedy = "Give a coarser resolution, or crop or decimate the estimate."
    check_size("The number of frames", data.shape[1], _MAX_FRAMES, remedy)
    check_size(
        "The number of voxel values",
        np.prod(shape, dtype=float) * data.shape[1],
        _MAX_VALUES,
        remedy,
    )
    to_mri = voxel_to_mri(image, points.subject, subjects_dir) @ to_image
    canvas = Canvas(shape, to_mri)
    affine = image.affine @ to_image
    if points.subject is not None and to_mni305(space_name(image)) is not None:
        # The file will say that its affine leads to the scanner, and this image's does not.
        affine = np.diag([1e3, 1e3, 1e3, 1]) @ mri_to_scanner(points.subject, subjects_dir) @ to_mri
    if (share := canvas.share_inside(points.positions)) < 1:
        warn(f"{1 - share:.1%} of the sources lie outside the image. Check that it is theirs.")
    _paint(canvas, points, subjects_dir)
    if data.dtype.kind != "i":
        canvas.keep_peaks(points.positions, np.abs(data).max(axis=1))
        data = (scale * data).astype(np.float32)

    volume = np.zeros((*shape, data.shape[1]), data.dtype, order="F")
    painted = np.nonzero(canvas.owner >= 0)
    volume[painted] = data[canvas.owner[painted]]
    if time == "all":
        timing = source.tmin, source.tstep
        return write_nifti(fname, volume, affine, timing, overwrite)
    return write_nifti(fname, volume[..., 0], affine, None, overwrite)


def _from_divisions(divisions: Divisions, values: Any, level: int | None) -> tuple[_Points, Array]:
    labels = np.zeros((len(divisions.positions), 1), np.int32)
    for row in divisions.select(["cortex", "deep"], level=level):
        labels[divisions.points(row)] = row + 1
    cortex = divisions.structure[divisions.surface & ~divisions.is_deep]
    hemispheres = ["lh", "rh"] if len(cortex) else []
    points = _Points(divisions.subject, divisions.positions, divisions.vertices, hemispheres)
    if values is None:
        return points, labels
    values = np.asarray(values, float)
    if values.shape != (len(divisions),) or np.isinf(values).any():
        raise ValueError(
            f"values must hold a finite number or NaN for each of the {len(divisions)} divisions; "
            f"got the shape {values.shape}."
        )
    return points, np.append(0, np.nan_to_num(values))[labels]


def _from_fit(fit: HierarchicalFit | SparsePriorsFit) -> _Points:
    layout = get_model(fit).layout if isinstance(fit, HierarchicalFit) else fit._layout
    positions = apply_trans(np.linalg.inv(layout.mri_head_t), layout.positions)
    hemispheres = [name for name in layout.names[:2] if name in ("lh", "rh")]
    return _Points(layout.subject, positions, layout.vertices, hemispheres)


def _from_src(stc: Any, source: Any) -> tuple[_Points, Any]:
    """Return the points of the spaces that an estimate is on, and its rows among them."""
    check_type("src", source, (mne.SourceSpaces, mne.Forward), "Pass the estimate's forward.")
    src, to_mri = source["src"] if isinstance(source, mne.Forward) else source, np.eye(4)
    if src[0]["coord_frame"] == FIFF.FIFFV_COORD_HEAD:
        if not isinstance(source, mne.Forward):
            raise ValueError("This source space is in the head frame. Pass its forward instead.")
        to_mri = np.linalg.inv(source["mri_head_t"]["trans"])
    subject = src[0].get("subject_his_id") or stc.subject
    if stc.subject not in (None, subject):
        raise ValueError(
            f"The estimate is of {stc.subject!r} and src of {subject!r}. Pass its own."
        )
    surfaces = [] if isinstance(stc, _VOLUME) else [s for s in src if s["type"] == "surf"]
    volumes = [] if isinstance(stc, _SURFACE) else [s for s in src if s["type"] != "surf"]
    spaces = surfaces + volumes
    if len(spaces) != len(stc.vertices) or not all(
        np.isin(used, space["vertno"]).all() for used, space in zip(stc.vertices, spaces)
    ):
        raise ValueError(
            "The estimate has points that src lacks. Pass the one that it was made with."
        )
    starts = np.cumsum([0] + [space["nuse"] for space in spaces])
    rows = [n + np.searchsorted(s["vertno"], v) for n, s, v in zip(starts, spaces, stc.vertices)]
    points = _Points(
        subject,
        apply_trans(to_mri, np.concatenate([s["rr"][s["vertno"]] for s in spaces])),
        [space["vertno"] for space in spaces],
        ["lh", "rh"][: len(surfaces)],
        [(apply_trans(to_mri, s["rr"]), s["tris"]) for s in surfaces],
    )
    return points, np.concatenate(rows)


def _frames(stc: Any, time: Any) -> Array:
    """Return the values to show, (n_points, n_frames)."""
    if np.iscomplexobj(stc.data) or not np.isfinite(stc.data).all():
        raise ValueError("The estimate is complex, or holds NaN or infinity. Pass real values.")
    data = stc.data
    if not isinstance(time, str):
        half = stc.tstep / 2
        time = check_number("time", time, stc.times[0] - half, stc.times[-1] + half, unit="s")
        data = data[..., [np.abs(stc.times - time).argmin()]]
    elif time not in ("peak", "all"):
        raise ValueError(f"time must be 'peak', 'all' or a time in s; got {time!r}.")
    data = np.linalg.norm(data, axis=1) if data.ndim == 3 else data
    if time == "peak":
        return np.take_along_axis(data, np.abs(data).argmax(axis=1)[:, None], axis=1)
    return data


def _paint(canvas: Canvas, points: _Points, subjects_dir: PathLike | None) -> None:
    ends = np.cumsum([len(vertno) for vertno in points.vertices])
    rows = np.split(np.arange(ends[-1]), ends[:-1])
    for side, vertno in enumerate(points.vertices[: len(points.hemispheres)]):
        if len(vertno):
            mesh = (
                points.meshes[side]
                if points.meshes
                else _read_white(points, side, rows[side], subjects_dir)
            )
            canvas.paint_cortex(*mesh, vertno, rows[side])
    if points.hemispheres and points.subject is not None:
        # The medial wall lies on the thalamus, where its current would look like a deep source.
        with suppress(FileNotFoundError):
            voxels = np.argwhere(canvas.owner >= 0)
            labels = Segmentation.read(points.subject, subjects_dir).at(canvas.centres(voxels))
            canvas.owner[tuple(voxels[np.isin(labels, list(DEEP_LABELS.values()))].T)] = -1
    for own in rows[len(points.hemispheres) :]:
        if len(own):
            canvas.paint_volume(points.positions[own], own)


def _read_white(
    points: _Points, side: int, rows: Array, subjects_dir: PathLike | None
) -> tuple[Array, Array]:
    if points.subject is None:
        raise ValueError("These sources name no subject. Export the estimate, with its forward.")
    path = subject_file(points.subject, subjects_dir, f"surf/{points.hemispheres[side]}.white")
    rr, tris = mne.read_surface(path, verbose="error")
    vertno = points.vertices[side]
    # Source spaces on the pial surface lie up to about 5 mm from the white one.
    if (
        vertno.max() >= len(rr)
        or np.median(np.linalg.norm(rr[vertno] / 1000 - points.positions[rows], axis=1)) > 0.005
    ):
        raise ValueError(f"The sources do not lie on {path}. Check subjects_dir.")
    return rr / 1000, tris
