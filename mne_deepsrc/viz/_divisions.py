"""Figures of a source space: cortical patches, and deep divisions on the MRI."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from matplotlib.colors import to_rgba, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._utils.checks import check_option, check_type
from .._utils.heads import forward_of
from .._utils.typing import Array, PathLike
from ..head._head import Head
from ..inverse.hierarchical._operator import HierarchicalOperator
from ..inverse.hierarchical.result._fit import HierarchicalFit
from ..source_space._divisions import Divisions, get_divisions
from ._common import PALETTE, VIEWS, check_position, finish, get_axes, literal, structure_label
from ._cortex import Cortex
from ._paint import Painter, Slices, borders, spacing
from ._scene import anatomy_folder

# Patches are told apart by their borders; these tints only help the eye.
_TINTS = to_rgba_array([PALETTE[i] for i in (5, 3, 2, 0, 6, 4, 1)], alpha=0.6)
# Structures that touch differ in lightness too. Five of Paul Tol's colours follow Okabe and Ito's.
_STRUCTURE_COLORS = (
    *(PALETTE[i] for i in (3, 5, 2, 4, 6, 0, 1)),
    *("#FFFFFF", "#882255", "#44AA99", "#999933", "#332288"),
)
# Anatomy (mm) shown around the deep structures.
_MARGIN = 14.0


def plot_patches(
    src: mne.SourceSpaces | mne.Forward | Head | HierarchicalOperator | Divisions,
    *,
    subjects_dir: PathLike | None = None,
    levels: int | Sequence[int] | None = None,
    surface: str | None = None,
    views: str | Sequence[str] = ("lateral", "medial"),
    axes: Any = None,
    show: bool = True,
) -> Figure:
    """Plot the cortical patches of each level. Cortex with no source, the medial wall, stays gray.

    Parameters
    ----------
    src : mne.SourceSpaces | mne.Forward | Head | HierarchicalOperator | Divisions
        Whose patches to show.
    subjects_dir : path-like | None
        FreeSurfer's subjects folder. None is that of a fit, or else ``SUBJECTS_DIR``.
    levels : int | sequence of int | None
        The icosahedral grades to show. None is all.
    surface : str | None
        A surface in the subject's ``surf`` folder. None is ``"inflated"``, or else ``"white"``.
    views : str | sequence of str
        Any of ``"lateral"``, ``"medial"``, ``"dorsal"`` and ``"ventral"``.
    axes : sequence of Axes | None
        One for each level. None makes a figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The levels from coarse to fine. Borders are drawn between source points, so they are
        exact to half the points' spacing.
    """
    subjects_dir = anatomy_folder(src, subjects_dir)
    divisions = _as_divisions(src, subjects_dir)
    if not divisions.levels:
        raise ValueError("This source space has no cortex. Use plot_deep_divisions.")
    grades = divisions.levels if levels is None else np.ravel(levels).tolist()
    for level in grades or [None]:
        check_option("Each of levels", level, divisions.levels)
    cortex = make_cortex(divisions, subjects_dir, surface, views)
    size = (4.2 * len(grades), 0.5 + 1.5 * np.size(views))
    fig, axes = get_axes(axes, (1, len(grades)), size)
    for ax, level in zip(axes, grades):
        rows = np.flatnonzero(divisions.level == level)
        patches = cortex.painter.labels(point_labels(divisions, rows))
        rgba = _TINTS[_colour_apart(divisions, rows)[patches] % len(_TINTS)]
        rgba[patches < 0] = 0
        rgba[borders(patches)] = to_rgba("0.15", 0.85)
        cortex.draw(ax, rgba)
        area = 1e6 * np.median(divisions.size[rows])
        ax.set_title(f"ico-{level}: {len(rows)} patches of about {area:.0f} mm²", fontsize="medium")
    return finish(fig, show)


def plot_deep_divisions(
    src: mne.SourceSpaces | mne.Forward | Head | HierarchicalOperator | Divisions,
    *,
    subjects_dir: PathLike | None = None,
    structures: Any = "deep",
    pos: Sequence[float] | None = None,
    image: Any = "T1.mgz",
    axes: Any = None,
    show: bool = True,
) -> Figure:
    """Plot the deep divisions on three slices of the MRI, to check that they lie where they should.

    Parameters
    ----------
    src : mne.SourceSpaces | mne.Forward | Head | HierarchicalOperator | Divisions
        Whose divisions to show.
    subjects_dir : path-like | None
        FreeSurfer's subjects folder. None is that of a fit, or else ``SUBJECTS_DIR``.
    structures : str | int | list of these
        Structures or divisions, as for :meth:`mne_deepsrc.Divisions.select`.
    pos : array, shape (3,) | None
        Where the slices meet, in metres in the MRI frame. None takes the slices that cut the most
        structures.
    image : str | path-like | nibabel image | None
        A name in the subject's ``mri`` folder, or an image in the subject's scanner coordinates.
        None draws no anatomy.
    axes : sequence of 3 Axes | None
        For the sagittal, coronal and axial slice. None makes a figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        One colour for each structure, with lines between its divisions. The legend counts the
        divisions of both sides.
    """
    subjects_dir = anatomy_folder(src, subjects_dir)
    divisions = _as_divisions(src, subjects_dir)
    rows = divisions.select(structures)
    rows = rows[divisions.is_deep[rows]]
    if not len(rows):
        raise ValueError(
            f"structures={structures!r} holds no deep division. This source space has: "
            f"{', '.join(divisions.deep_structures) or 'cortex alone'}."
        )
    owner = point_labels(divisions, rows)
    points, owner = 1000 * divisions.positions[owner >= 0], owner[owner >= 0]
    unsided = [n.removeprefix("Left-").removeprefix("Right-") for n in divisions.structure.tolist()]
    names = list(dict.fromkeys(unsided[row] for row in rows))
    kind = np.array([names.index(name) if name in names else 0 for name in unsided])
    colors = to_rgba_array(np.resize(_STRUCTURE_COLORS, len(names)), alpha=0.75)
    centre = _richest_slices(points, kind[owner]) if pos is None else check_position(pos)
    image = None if divisions.subject is None and image == "T1.mgz" else image
    slices = Slices(points, centre, _MARGIN, image, divisions.subject, subjects_dir)
    own_figure = axes is None
    fig, axes = get_axes(axes, (1, 3), (10.5, 4.7))
    for ax, view in zip(axes, VIEWS):
        labels = Painter(points, slices.draw(ax, view)).labels(owner)
        rgba = colors[kind[labels]]
        rgba[labels < 0] = 0
        rgba[borders(labels)] = to_rgba("black")
        slices.overlay(ax, view, rgba)
    handles = [
        Patch(fc=color, ec="black", label=literal(f"{structure_label(name)} ({count})"))
        for name, color, count in zip(names, colors, np.bincount(kind[rows]))
    ]
    if own_figure:
        fig.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    else:
        axes[-1].legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return finish(fig, show)


def make_cortex(
    divisions: Divisions, subjects_dir: PathLike | None, surface: str | None, views: Any
) -> Cortex:
    """Return the views of a cortex whose points are the first rows of the divisions' points."""
    if divisions.subject is None:
        raise ValueError("The source space names no subject. Set it up again with MNE-Python.")
    return Cortex(divisions.subject, subjects_dir, divisions.vertices[:2], surface, views)


def point_labels(divisions: Divisions, rows: Array) -> Array:
    """Return which of these divisions each point lies in, or -1."""
    members = divisions._dipoles[rows]
    labels = np.full(len(divisions.positions), -1)
    labels[members.indices] = np.repeat(rows, np.diff(members.indptr))
    return labels


def _as_divisions(src: Any, subjects_dir: PathLike | None) -> Divisions:
    src = forward_of(src)
    holders = (HierarchicalOperator, HierarchicalFit)
    check_type("src", src, (mne.SourceSpaces, mne.Forward, Divisions, *holders))
    if isinstance(src, Divisions):
        return src
    return (
        src.divisions if isinstance(src, holders) else get_divisions(src, subjects_dir=subjects_dir)
    )


def _colour_apart(divisions: Divisions, rows: Array) -> Array:
    """Give each division the lowest number that none of its neighbours has."""
    numbers = np.full(len(divisions), -1)
    for row in rows:
        taken = set(numbers[divisions.neighbors(row)].tolist())
        numbers[row] = min(set(range(len(taken) + 1)) - taken)
    return numbers


def _richest_slices(points: Array, kind: Array) -> Array:
    """Return the level on each axis that shows most; the root favours many small cuts."""
    half, centre = spacing(points) / 2, []
    for along in points.T:
        levels = np.unique(along.round(1))
        cuts = [np.sqrt(np.bincount(kind[np.abs(along - at) < half])).sum() for at in levels]
        centre.append(levels[np.argmax(cuts)])
    return np.array(centre)
