"""Slices through a tissue image."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import mne
import nibabel as nib
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from .._utils.checks import check_type
from .._utils.typing import Array
from ..forward._assemble import source_positions
from ..forward._from_array import read_info, read_sources
from ..forward._geometry import check_metres, read_trans, sensor_positions
from ..forward.voxel._tissues import TISSUE_NAMES, read_tissues
from ..head._head import Head
from ._common import PALETTE, VIEWS, finish, get_axes, label_slice

# Brain, CSF, skull and scalp first. Neighbours differ in lightness as well as in hue.
_COLORS = ("#BBBBBB", PALETTE[0], PALETTE[6], PALETTE[4], *PALETTE[1:4], PALETTE[5])
# Half the thickness (mm) of the slab whose points are drawn: half the usual distance between them.
_SOURCE_SLAB, _ELECTRODE_SLAB = 2.5, 12.0
# Air (mm) around the head, in which electrodes that float above the scalp stay in view.
_MARGIN = 15.0
# Three or more pixels to a 2 mm voxel.
_PIXELS = 400
# More tissues than this would push the legend out of the figure.
_MAX_LEGEND = 24


def plot_tissues(
    tissues: nib.spatialimages.SpatialImage | str | Path,
    *,
    info: mne.Info | None = None,
    trans: mne.Transform | str | Path | None = None,
    src: mne.SourceSpaces | Head | None = None,
    pos: Sequence[float] | None = None,
    names: Mapping[int, str] | None = None,
    subject: str | None = None,
    subjects_dir: str | Path | None = None,
    axes: Sequence[Axes] | None = None,
    show: bool = True,
) -> Figure:
    """Show three slices of a tissue image, to check it and its alignment before a solve.

    Parameters
    ----------
    tissues : nibabel image | path-like
        Labels with 0 for air, as for :func:`mne_deepsrc.make_voxel_forward`. Without ``subject``,
        its affine leads to the MRI frame, in mm.
    info : mne.Info | None
        Draw its EEG electrodes that lie within 12 mm of each slice, before any projection.
    trans : mne.Transform | path-like | "fsaverage" | None
        Between the head and MRI frames. Needed with ``info``, and with a forward's ``src``.
    src : mne.SourceSpaces | Head | None
        Draw its sources that lie within 2.5 mm of each slice.
    pos : array, shape (3,) | None
        Where the slices meet, in metres in the MRI frame. None is the head's centre.
    names : dict | None
        The legend's name for each label. An image from :func:`mne_deepsrc.make_tissue_image`
        has its own.
    subject : str | None
        The FreeSurfer subject to whose scanner RAS the affine of ``tissues`` leads, if it does.
    subjects_dir : path-like | None
        FreeSurfer's subjects folder. None is the ``SUBJECTS_DIR`` setting.
    axes : sequence of three Axes | None
        For the sagittal, coronal and axial slice. None makes a figure.
    show : bool
        Show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The slices in the MRI frame, with the subject's left on the left.
    """
    image, own = read_tissues(tissues, subject, subjects_dir)
    if names is None:
        names = TISSUE_NAMES if own else {}
    check_type("names", names, Mapping, "Give {label: name}.")
    overlays = _overlays(info, trans, src)
    head = image.labels > 0
    ends = [np.flatnonzero(head.any(axis=other))[[0, -1]] for other in ((1, 2), (0, 2), (0, 1))]
    corners = 1000 * apply_trans(image.affine, np.stack(np.meshgrid(*ends), -1).reshape(-1, 3))
    low, high = corners.min(axis=0) - _MARGIN, corners.max(axis=0) + _MARGIN
    centre = (low + high) / 2
    if pos is not None:
        if np.shape(pos) != (3,):
            raise ValueError(f"pos must be one point (x, y, z) in metres, got {pos!r}.")
        check_metres("pos", np.asarray(pos, float))
        centre = 1000 * np.asarray(pos, float)

    labels = np.unique(image.labels[head])
    if len(labels) > len(_COLORS):
        colors = colormaps["viridis"](np.linspace(0, 1, len(labels)))
    else:
        colors = to_rgba_array([_COLORS[k] for k in (labels - 1 if own else range(len(labels)))])
    table = np.r_[np.ones((1, 4)), colors]
    new_figure = axes is None
    figure, panels = get_axes(axes, (1, 3), (10.5, 4.5))
    for ax, (view, (across, right, up)) in zip(panels, VIEWS.items()):
        steps = (np.arange(_PIXELS) + 0.5) / _PIXELS
        points = np.tile(centre, (_PIXELS, _PIXELS, 1))
        points[:, :, right] = low[right] + steps * (high - low)[right]
        points[:, :, up] = low[up] + steps[:, None] * (high - low)[up]
        found = image.at(points.reshape(-1, 3) / 1000).reshape(_PIXELS, _PIXELS)
        extent = (low[right], high[right], low[up], high[up])
        picture = table[np.searchsorted(labels, found, side="right")]
        ax.imshow(picture, origin="lower", extent=extent, interpolation="nearest")
        for spots, slab, style in overlays:
            near = spots[np.abs(spots[:, across] - centre[across]) <= slab]
            ax.plot(near[:, right], near[:, up], **style)
        label_slice(ax, view, centre[across])

    handles: list[Any] = [
        Patch(facecolor=color, label=names.get(int(label), f"Label {label}"))
        for label, color in zip(labels[:_MAX_LEGEND], colors)
    ]
    handles += [Line2D([], [], **style) for _, _, style in overlays]
    if new_figure:
        figure.legend(handles=handles, loc="outside lower center", ncols=8, frameon=False)
    else:
        panels[-1].legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5))
    return finish(figure, show)


def _overlays(info: Any, trans: Any, src: Any) -> list[tuple[Array, float, dict[str, Any]]]:
    """Return points in the MRI frame (mm), with their slab and style."""
    if isinstance(src, Head):
        src, trans = src.src, src.trans if trans is None else trans
    if src is not None:
        check_type("src", src, mne.SourceSpaces)
    in_head = src is not None and any(s["coord_frame"] == FIFF.FIFFV_COORD_HEAD for s in src)
    if trans is None and (info is not None or in_head):
        raise ValueError(
            "Pass trans to draw electrodes, or sources in the head frame. If the two frames are "
            'the same, pass mne.Transform("head", "mri").'
        )
    mri_head_t = read_trans(trans)
    to_mri = np.linalg.inv(mri_head_t["trans"])
    plain = dict(linestyle="none", color="black")
    overlays = []
    if src is not None:
        points = 1000 * apply_trans(to_mri, source_positions(read_sources(src, mri_head_t)))
        style = dict(plain, marker=".", markersize=2, label="Sources")
        overlays.append((points, _SOURCE_SLAB, style))
    if info is not None:
        points = 1000 * apply_trans(to_mri, sensor_positions(read_info(info), "eeg"))
        style = dict(plain, marker="o", markersize=5, markerfacecolor="white", label="Electrodes")
        overlays.append((points, _ELECTRODE_SLAB, style))
    return overlays
