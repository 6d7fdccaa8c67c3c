"""The figure of a search that narrows from level to level."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._utils.checks import check_type
from .._utils.typing import Array, PathLike
from ..inverse.hierarchical.result._fit import HierarchicalFit
from ..source_space._divisions import Divisions
from ._common import (
    CORTEX_COLOR,
    DEEP_COLOR,
    PALETTE,
    VIEWS,
    finish,
    get_axes,
    label_slice,
    literal,
    slice_points,
    structure_label,
)
from ._divisions import make_cortex, point_labels
from ._paint import Painter, borders
from ._scene import anatomy_folder

_EARLIER = to_rgba(PALETTE[5], 0.55)
# Room (mm) around the deep structures, and the pixels across them.
_MARGIN, _PIXELS = 8.0, 300
# More names than this would not fit under the deep panel.
_MAX_NAMES = 4


def plot_search(
    fit: HierarchicalFit,
    *,
    subjects_dir: PathLike | None = None,
    surface: str | None = None,
    views: str | Sequence[str] = ("lateral", "medial"),
    axes: Any = None,
    show: bool = True,
) -> Figure:
    """Plot the patches that each stage of a fit chose, and then its deep divisions.

    The pursuit narrows from coarse patches to fine ones, and then lets the winners compete with the
    deep divisions in the hybrid stage. The evidence search weighs all the finest patches at once,
    so its coarser stages only show the patches that hold its sources.

    Parameters
    ----------
    fit : HierarchicalFit
        From :func:`mne_deepsrc.fit_hierarchical_sp`.
    subjects_dir : path-like | None
        FreeSurfer's subjects folder. None is that of a fit, or else ``SUBJECTS_DIR``.
    surface : str | None
        A surface in the subject's ``surf`` folder. None is ``"inflated"``, or else ``"white"``.
    views : str | sequence of str
        Any of ``"lateral"``, ``"medial"``, ``"dorsal"`` and ``"ventral"``.
    axes : sequence of Axes | None
        If the source space has cortex, one for each entry of ``fit.stage_support``. If it has deep
        structures, two more, which look through them from behind and above. None makes a figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The stages in order.
    """
    check_type("fit", fit, HierarchicalFit, "Make it with fit_hierarchical_sp.")
    divisions = fit.divisions
    subjects_dir = anatomy_folder(fit, subjects_dir)
    stages = (fit.stage_support or dict(hybrid=fit.support)) if divisions.levels else {}
    cortex = make_cortex(divisions, subjects_dir, surface, views) if stages else None
    count = len(stages) + 2 * bool(divisions.is_deep.any())
    own_figure = axes is None
    if own_figure:
        columns = min(count, 2 if count == 4 else 3)
        shape = (-(-count // columns), columns)
        height = 0.4 + shape[0] * (0.5 + 1.4 * max(2, np.size(views)))
        axes = get_axes(None, shape, (max(3.9 * columns, 7), height))[1]
        for spare in axes[count:]:
            spare.remove()
        axes = axes[:count]
    fig, axes = get_axes(axes, (1, count), (0, 0))
    earlier = np.empty(0, int)
    for ax, (stage, rows) in zip(axes, stages.items()):
        assert cortex is not None
        level = divisions.levels[-1] if stage == "hybrid" else int(stage.removeprefix("ico"))
        labels = point_labels(divisions, np.flatnonzero(divisions.level == level))
        patches = cortex.painter.labels(labels)
        chosen = rows[~divisions.is_deep[rows]]
        rgba = np.zeros((*patches.shape, 4))
        rgba[np.isin(patches, labels[point_labels(divisions, earlier) >= 0]) & (patches >= 0)] = (
            _EARLIER
        )
        rgba[np.isin(patches, chosen)] = to_rgba(CORTEX_COLOR)
        rgba[borders(patches)] = to_rgba("0.3", 0.5)
        cortex.draw(ax, rgba)
        title = f"{stage.replace('ico', 'ico-').replace('hybrid', 'Hybrid')}: {len(chosen)} "
        title += "patch" if len(chosen) == 1 else "patches"
        title += f", {len(rows) - len(chosen)} deep" * (stage == "hybrid")
        if stage in fit.stage_gof:
            title += f", {fit.stage_gof[stage]:.0f}% explained"
        ax.set_title(title, fontsize="medium")
        earlier = chosen
    deep = fit.support[divisions.is_deep[fit.support]]
    for ax, view in zip(axes[len(stages) :], ("coronal", "axial")):
        _draw_through(ax, view, divisions, deep)
    if own_figure:
        names = [structure_label(name) for name in fit.deep_structures]
        found = ", ".join(names[:_MAX_NAMES] + ["..."] * (len(names) > _MAX_NAMES)) or "none"
        handles = [
            Patch(fc=_EARLIER, label="Chosen one stage earlier"),
            Patch(fc=CORTEX_COLOR, label="Chosen patch"),
        ] * bool(stages) + [Patch(fc=DEEP_COLOR, label=literal(f"Chosen deep: {found}"))]
        fig.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
        if fit.method == "evidence":
            fig.suptitle("Evidence search: the patches that hold its sources", fontsize="medium")
    return finish(fig, show)


def _draw_through(ax: Axes, view: str, divisions: Divisions, chosen: Array) -> None:
    """Draw the structures' shadows, so that no chosen division can hide behind another."""
    across, *plane = VIEWS[view]
    points = 1000 * divisions.positions
    deep = points[divisions.deep_points][:, plane]
    left, bottom = deep.min(axis=0) - _MARGIN
    right, top = deep.max(axis=0) + _MARGIN
    extent = (left, right, bottom, top)
    pixels = slice_points(view, 0, extent, _PIXELS)
    points[:, across] = 0

    def shadow(rows: Array) -> Array:
        flat = np.unique(points[point_labels(divisions, rows) >= 0].round(2), axis=0)
        return Painter(flat, pixels).inside

    image = np.ones((_PIXELS, _PIXELS, 3))
    for name in divisions.deep_structures:
        inside = shadow(np.flatnonzero(divisions.structure == name))
        image[inside] *= 0.88
        image[borders(inside)] = 0.45
    for row in chosen:
        inside = shadow(np.array([row]))
        image[inside] = to_rgba(DEEP_COLOR)[:3]
        image[borders(inside)] = 0
    ax.imshow(image, origin="lower", extent=extent, interpolation="hanning")
    label_slice(ax, view, 0)
    side = "behind" if view == "coronal" else "above"
    ax.set_title(f"Deep divisions, from {side}", fontsize="medium")
