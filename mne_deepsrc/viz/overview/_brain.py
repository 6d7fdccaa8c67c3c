"""Cortical and deep sources together, in a brain that is seen through."""

from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import ndimage

from ..._utils.checks import check_type
from ..._utils.typing import Array, PathLike
from ...inverse.hierarchical.result._fit import HierarchicalFit
from .._common import CREDIBLE, VIEWS, finish, get_axes, label_slice, legend_entry, source_color
from .._paint import spacing
from .._scene import MAX_COURSES, Scene, make_scene

_TITLES = dict(sagittal="From the right", coronal="From behind", axial="From above")
# The side of a pixel, and the room around the brain in which the numbers stand, in mm.
_PIXEL, _MARGIN = 1.0, 20.0
# The least angle between two numbers, as seen from the middle of the brain.
_APART = np.radians(14)
# The areas (points²) of the marks of no current and of the largest.
_SIZES = (25, 150)


def plot_glass_brain(
    fit: HierarchicalFit,
    *,
    subjects_dir: PathLike | None = None,
    axes: Any = None,
    show: bool = True,
) -> Figure:
    """Plot a fit's cortical and deep sources together, in three views through the brain.

    Parameters
    ----------
    fit : HierarchicalFit
        From :func:`mne_deepsrc.localize` or :func:`mne_deepsrc.fit_hierarchical_sp`.
    subjects_dir : path-like | None
        FreeSurfer's subjects folder, for the names of gyri. None is that of the fit, or else
        ``SUBJECTS_DIR``. The outlines come from the fit's own source points.
    axes : sequence of 3 Axes | None
        For the views from the right, from behind and from above. None makes a figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        Cortical sources are discs and deep ones diamonds, larger for a stronger peak current. They
        have the numbers and colours of :func:`plot_estimate`. The frame is the MRI's.
    """
    check_type("fit", fit, HierarchicalFit, "Make it with localize or fit_hierarchical_sp.")
    scene = make_scene(fit, None, None, None, None, subjects_dir)
    own_figure = axes is None
    fig, axes = get_axes(
        axes, (1, 3), (10.5, 4.4 + 0.45 * (min(len(scene.sources), MAX_COURSES) // 4))
    )
    for ax, view in zip(axes, VIEWS):
        draw_view(ax, view, scene)
    handles = [
        Line2D([], [], ls="none", label=legend_entry(index, source.name), **_mark(scene, index))
        for index, source in enumerate(scene.sources[:MAX_COURSES])
    ]
    if len(scene.credible):
        handles.append(Line2D([], [], linewidth=8, color=CREDIBLE, label="95% credible set"))
    if not handles:
        axes[1].set_title("No focal source", fontsize="medium")
    elif own_figure:
        fig.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    return finish(fig, show)


def _mark(scene: Scene, index: int) -> dict[str, Any]:
    return dict(color=source_color(index), marker="o" if scene.sources[index].on_cortex else "D")


def draw_view(ax: Axes, view: str, scene: Scene) -> None:
    plane = list(VIEWS[view][1:])
    middle = (scene.positions.max(axis=0) + scene.positions.min(axis=0)) / 2
    half = np.ptp(scene.positions, axis=0).max() / 2 + _MARGIN
    x, y = middle[plane, None] + [-half, half]

    def fill(rows: Array, color: Any, edge: Any) -> None:
        for outline in _outlines(scene.positions[rows], plane):
            ax.fill(*outline.T, facecolor=color, edgecolor=edge, linewidth=0.6)

    if scene.n_surfaces:
        fill(scene.on_cortex, (0, 0, 0, 0.05), "0.45")
    for space in np.unique(scene.space[~scene.on_cortex]):
        fill(scene.space == space, (0, 0, 0, 0.05), "0.7")
    if len(scene.credible):
        fill(scene.credible, CREDIBLE, CREDIBLE)
    _draw_sources(ax, scene, plane, middle[plane], half - _MARGIN / 2)
    label_slice(ax, view, 0)
    ax.set_title(_TITLES[view], fontsize="medium")
    ax.set(xlim=x, ylim=y, aspect="equal")
    ax.locator_params(nbins=5)


def _outlines(points: Array, plane: list[int]) -> list[Array]:
    """Return the closed curves around the shadow that some tissue's points throw on a plane."""
    step = spacing(points) / _PIXEL
    corner = points[:, plane].min(axis=0) - 3 * step * _PIXEL
    pixels = np.round((points[:, plane] - corner) / _PIXEL).astype(int)
    is_empty = np.ones(pixels.max(axis=0) + int(3 * step) + 2, bool)
    is_empty[tuple(pixels.T)] = False
    # Discs of three quarters of the spacing leave no gap in a square grid.
    covered = ndimage.binary_fill_holes(ndimage.distance_transform_edt(is_empty) <= 0.75 * step)
    shadow = ndimage.gaussian_filter(covered.astype(float), 0.4 * step)
    lines = contour_generator(z=shadow.T).lines(0.5)
    return [corner + _PIXEL * np.asarray(line) for line in lines]


def _draw_sources(ax: Axes, scene: Scene, plane: list[int], middle: Array, radius: float) -> None:
    """Mark the sources, and number them on a circle around the brain, where no number hides one."""
    sources = scene.sources[:MAX_COURSES]
    if not sources:
        return
    places = np.array([source.pos[plane] for source in sources])
    peaks = np.array([np.abs(source.course).max() for source in sources])
    sizes = np.interp(peaks, (0, peaks.max()), _SIZES)
    angles = np.arctan2(*(places - middle).T[::-1])
    order = np.argsort(angles)
    steps = _APART * np.arange(len(order))
    angles[order] = np.maximum.accumulate(angles[order] - steps) + steps
    for index in np.argsort(-sizes).tolist():
        color = source_color(index)
        x, y = places[index]
        ax.scatter(x, y, sizes[index], edgecolor="white", zorder=4, **_mark(scene, index))
        ax.annotate(
            str(index + 1),
            tuple(places[index]),
            middle + radius * np.r_[np.cos(angles[index]), np.sin(angles[index])],
            ha="center",
            va="center",
            fontsize="small",
            bbox=dict(boxstyle="circle,pad=0.2", facecolor="white", edgecolor=color),
            arrowprops=dict(arrowstyle="-", color=color, shrinkA=0, linewidth=0.8),
        )
