"""An estimate as cortex, slices and time courses."""

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy.spatial import KDTree

from .._utils.checks import check_type
from .._utils.typing import Array, PathLike
from ..simulation._truth import SimulationTruth
from ._common import (
    CREDIBLE,
    CURRENT_COLORMAP,
    DIFFUSE,
    LINE_COLORS,
    VIEWS,
    check_position,
    finish,
    get_axes,
    legend_entry,
    literal,
    source_color,
)
from ._cortex import Cortex
from ._paint import Painter, Slices, borders
from ._scene import MAX_COURSES, Scene, anatomy_folder, lacks_anatomy, make_scene
from .overview._brain import draw_view

# Anatomy (mm) shown around the sources; enough for a skull, or to recognise a lone structure.
_MARGIN, _NARROWEST = 12.0, 110.0
# A source is marked in a slice within this distance (mm), about the radius of a division.
_NEAR = 7.0
_TRUE: dict[str, Any] = dict(
    marker="o",
    markersize=24,
    markerfacecolor="none",
    markeredgewidth=1.0,
    color="white",
    linestyle="none",
    path_effects=[patheffects.withStroke(linewidth=2.4, foreground="black")],
)


def plot_estimate(
    estimate: Any,
    src: Any = None,
    *,
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
    time: float | None = None,
    pos: Sequence[float] | None = None,
    threshold: float | None = None,
    unit: str | None = None,
    truth: SimulationTruth | None = None,
    image: Any = "T1.mgz",
    surface: str | None = None,
    views: str | Sequence[str] = ("lateral", "medial"),
    axes: Any = None,
    show: bool = True,
) -> Figure:
    """Plot an estimate on the cortex and on three slices, with its sources' time courses.

    Parameters
    ----------
    estimate : HierarchicalFit | SparsePriorsFit | source estimate
        A fit, or any of MNE's surface, volume or mixed estimates, scalar or vector.
    src : mne.SourceSpaces | mne.Forward | Head | operator | None
        What a source estimate was made with; an operator may be hierarchical, for random sampling,
        or MNE's inverse operator. A fit needs none.
    subject : str | None
        The FreeSurfer subject, for source points that name none, such as those drawn in a BEM.
    subjects_dir : path-like | None
        FreeSurfer's subjects folder. None is that of a fit or a head, or else ``SUBJECTS_DIR``. If
        a fit's subject is in neither, it is drawn from its source points alone.
    time : float | None
        The time that the maps show, in s. None shows each point's largest value at any time.
    pos : array, shape (3,) | None
        Where the slices meet, in metres in the MRI frame. None is the strongest source in a volume,
        or else on the cortex.
    threshold : float | None
        The share of a colour scale's top under which nothing is drawn. None is 0.05 for a focal
        estimate, and otherwise 0.5.
    unit : str | None
        The unit of a source estimate's values, such as ``"dSPM"``. None takes values under 1e-4
        for Am, which it shows in nAm.
    truth : SimulationTruth | None
        Simulated sources, to be drawn as rings and dotted lines. Each line takes the sign of the
        nearest estimated source, since either bank of a sulcus gives nearly the same field.
    image : str | path-like | nibabel image | None
        A name in the subject's ``mri`` folder, or an image in the subject's scanner coordinates.
        None draws no anatomy, and neither does the default if there is no subject.
    surface : str | None
        A surface in the subject's ``surf`` folder. None is ``"inflated"``, or else ``"white"``.
    views : str | sequence of str
        Any of ``"lateral"``, ``"medial"``, ``"dorsal"`` and ``"ventral"``.
    axes : sequence of Axes | None
        Five, for the cortex, the time courses and the sagittal, coronal and axial slice. A source
        space with no cortical surface takes only the last four. None makes a figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure. Slices are in the MRI frame, with the subject's left on the left.

    Notes
    -----
    The maps show the magnitude at each source point. A focal estimate, one that is zero at over 90
    percent of the points, has one colour scale for the cortex and one for the volumes. Any other
    has a single scale, so that weak deep values do not look strong.

    Of a hierarchical fit, the colours show the focal sources. Diffuse cortical activity is shaded
    green where it exceeds half its maximum, if it makes a tenth of the estimate or more.

    The time courses are currents of whole sources, and so are larger than the values at single
    points. For a hierarchical fit they are the net currents of its sources. Other estimates are
    summed within 20 mm of up to six local maxima, and a maximum is no evidence of a source. Vectors
    give the net current; magnitudes have no direction, so their sum exceeds it on folded cortex.
    Statistics such as dSPM, and the estimates of random sampling, are shown at the maximum itself.
    """
    is_lost = subject is None and lacks_anatomy(estimate, subjects_dir)
    subjects_dir = anatomy_folder(estimate, subjects_dir) or anatomy_folder(src, None)
    scene = make_scene(estimate, src, time, threshold, unit, subjects_dir)
    if subject is not None and scene.subject not in (None, subject):
        raise ValueError(f"The estimate is of {scene.subject!r}, not of {subject!r}. Morph it.")
    scene.subject = scene.subject or subject
    if truth is not None:
        check_type("truth", truth, SimulationTruth, "Make it with simulate_sources.")
    slices = make_slices(scene, pos, None if is_lost and image == "T1.mgz" else image, subjects_dir)
    cortex = None
    has_cortex = scene.n_surfaces > 0
    if has_cortex and not is_lost:
        if scene.subject is None:
            raise ValueError("The source space names no subject. Pass subject.")
        cortex = Cortex(scene.subject, subjects_dir, scene.vertices[:2], surface, views)
    if axes is None:
        top = 3.5 + 0.9 * max(0, np.size(views) - 2) if has_cortex else 2.6
        fig = plt.figure(figsize=(10.5, top + 3.4), layout="constrained")
        grid = fig.add_gridspec(2, 1, height_ratios=(top, 3.4))
        rows = [grid[row].subgridspec(1, n) for row, n in enumerate((2 if has_cortex else 1, 3))]
        axes = [fig.add_subplot(row[n]) for row in rows for n in range(row.ncols)]
    fig, axes = get_axes(axes, (1, 5 if has_cortex else 4), (0, 0))
    if cortex:
        _draw_cortex(axes[0], scene, cortex, truth)
    elif has_cortex:
        draw_view(axes[0], "axial", scene)
    if len(scene.times) == 1 and scene.sources:
        _draw_bars(axes[-4], scene)
    else:
        _draw_courses(axes[-4], scene, truth)
    axes[-4].spines[["top", "right"]].set_visible(False)
    if len(scene.sources) > MAX_COURSES:
        title = f"The first {MAX_COURSES} of {len(scene.sources)} sources"
        axes[-4].set_title(title, fontsize="medium")
    draw_slices(axes[-3:], scene, slices, truth)
    return finish(fig, show)


def make_slices(scene: Scene, pos: Any, image: Any, subjects_dir: PathLike | None) -> Slices:
    """Return the slices through ``pos`` (m), or through the scene's main source."""
    if pos is not None:
        centre = check_position(pos)
    elif scene.sources:
        when = slice(None) if scene.time is None else scene.times == scene.time
        centre = max(scene.sources, key=lambda s: (not s.on_cortex, abs(s.course[when]).max())).pos
    else:
        centre = scene.positions.mean(axis=0)
    points = scene.positions
    if pos is None and _shows_volume(scene):
        points = points[~scene.on_cortex]
    margin = max(_MARGIN, (_NARROWEST - np.ptp(points, axis=0).max()) / 2)
    image = None if scene.subject is None and image == "T1.mgz" else image
    return Slices(points, centre, margin, image, scene.subject, subjects_dir)


def _shows_volume(scene: Scene) -> bool:
    """Tell whether the slices are for sources in volumes. Otherwise they show the cortex too."""
    return any(not source.on_cortex for source in scene.sources)


def _scale(scene: Scene, cortex: bool) -> ScalarMappable:
    top = scene.top(cortex)
    return ScalarMappable(Normalize(scene.threshold * top, top), CURRENT_COLORMAP)


def _colors(values: Array, scale: ScalarMappable) -> Array:
    rgba = scale.to_rgba(values)
    rgba[..., 3] = values > scale.get_clim()[0]
    return rgba


def _draw_colorbar(ax: Axes, scene: Scene, cortex: bool) -> None:
    if not scene.amplitude.any():
        return
    part = "Cortex" if cortex else "Deep" if scene.n_surfaces else "Volume"
    when = scene.moment if scene.time is None else f"{1000 * scene.time:.4g} ms"
    label = literal(f"{part}, {when} ({scene.unit}{' per point' * (scene.unit == 'nAm')})")
    bar = ax.inset_axes((1.03, 0.1, 0.04 if ax.axison else 0.025, 0.8))
    ax.figure.colorbar(_scale(scene, cortex), cax=bar, label=label)


def _number(ax: Axes, places: dict[int, Any], distance: float, top: float = 0.0) -> None:
    """Point at sources with their numbers, which keep inside the panel and clear of each other.

    ``distance`` is a share of the panel's width. The share ``top`` of its height stays free.
    """
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    reach = distance * np.ptp(limits[0])
    limits[1, 1] -= top * (limits[1, 1] - limits[1, 0])
    low, high = limits.min(axis=1) + 0.4 * reach, limits.max(axis=1) - 0.4 * reach
    angles = np.radians(np.arange(45, 405, 30))
    ring = reach * np.c_[np.cos(angles), np.sin(angles)]
    taken = [np.asarray(place, float) for place in places.values()]
    for index, place in places.items():
        spots = (place + np.vstack([ring, 1.6 * ring])).clip(low, high)
        # The first spot with enough room, or else that with the most.
        taken.append(spots[KDTree(taken).query(spots)[0].clip(max=0.8 * reach).argmax()])
        color = source_color(index)
        ax.annotate(
            str(index + 1),
            tuple(place),
            tuple(taken[-1]),
            ha="center",
            va="center",
            fontsize="small",
            bbox=dict(boxstyle="circle,pad=0.2", facecolor="white", edgecolor=color, linewidth=1.6),
            arrowprops=dict(arrowstyle="-", color=color, shrinkA=0, shrinkB=5, linewidth=1.2),
        )


def _draw_cortex(ax: Axes, scene: Scene, cortex: Cortex, truth: SimulationTruth | None) -> None:
    rgba = _colors(cortex.painter.values(scene.amplitude), _scale(scene, True))
    if scene.diffuse is not None:
        strong = cortex.painter.values(scene.diffuse) > scene.diffuse.max() / 2
        rgba[strong & (rgba[..., 3] == 0)] = DIFFUSE
    cortex.draw(ax, rgba)
    points, active = scene.positions[scene.on_cortex], scene.amplitude[scene.on_cortex] > 0
    # A folded source's centre may lie nearer to another bank, so only active points count.
    rows, places = np.flatnonzero(active), {}
    for index, source in enumerate(scene.sources[:MAX_COURSES]):
        if source.on_cortex and len(rows):
            nearest = rows[np.linalg.norm(points[rows] - source.pos, axis=1).argmin()]
            places[index] = cortex.locate(nearest)
    _number(ax, places, 0.075, top=0.06)  # the views' names stand at the top
    for row in () if truth is None else np.flatnonzero(~truth.is_deep):
        assert truth is not None
        own = truth.points[row]
        middle = own[np.linalg.norm(own - truth.pos_mri[row], axis=1).argmin()]
        ax.plot(*cortex.locate(KDTree(points).query(1000 * middle)[1]), **_TRUE)
    if active.any():
        _draw_colorbar(ax, scene, True)


def draw_slices(
    axes: Sequence[Axes], scene: Scene, slices: Slices, truth: SimulationTruth | None
) -> None:
    """Draw the estimate on a sagittal, a coronal and an axial slice."""
    on_cortex = scene.on_cortex
    deep_shown = _shows_volume(scene)
    credible = np.isin(np.arange(len(on_cortex)), scene.credible).astype(int)
    for ax, (view, (across, *plane)) in zip(axes, VIEWS.items()):
        pixels = slices.draw(ax, view)
        rgba = np.zeros((*pixels.shape[:2], 4))
        for cortex in (False,) if deep_shown else (False, True):
            if not (part := on_cortex == cortex).any():
                continue
            painter = Painter(scene.positions[part], pixels)
            if not cortex:
                rgba[borders(painter.labels(scene.space[part]))] = (0, 0, 0, 0.45)
                within = painter.labels(credible[part]) > 0
                rgba[within] = CREDIBLE
                rgba[borders(within)] = (*CREDIBLE[:3], 1)
            colors = _colors(painter.values(scene.amplitude[part]), _scale(scene, cortex))
            rgba = np.where(colors[..., 3:] > 0, colors, rgba)
        slices.overlay(ax, view, rgba)
        level = slices.centre[across]
        places = {
            index: source.pos[plane]
            for index, source in enumerate(scene.sources[:MAX_COURSES])
            if abs(source.pos[across] - level) <= _NEAR and source.on_cortex != deep_shown
        }
        _number(ax, places, 0.15)
        if truth is not None:
            zoomed = deep_shown and scene.n_surfaces > 0
            true = 1000 * truth.pos_mri[truth.is_deep | (not zoomed)]
            ax.plot(*true[np.abs(true[:, across] - level) <= _NEAR][:, plane].T, **_TRUE)
    _draw_colorbar(axes[-1], scene, bool(scene.n_surfaces) and not deep_shown)


def _draw_bars(ax: Axes, scene: Scene) -> None:
    """Draw the sources of a single map or a rhythm, which have no time course."""
    shown = scene.sources[:MAX_COURSES]
    rows = range(len(shown))
    ax.barh(rows, [source.course[0] for source in shown], 0.7, color=list(map(source_color, rows)))
    labels = [legend_entry(index, source.name, 38) for index, source in enumerate(shown)]
    ax.set_yticks(rows, labels, fontsize="small" if len(shown) < 8 else "x-small")
    ax.set_ylim(max(len(shown), 4) - 0.4, -0.6)
    ax.axvline(0, color="0.8", linewidth=0.8)
    ax.set_xlabel(literal(textwrap.fill(f"{scene.quantity} ({scene.unit})", 32)))
    if keys := _map_keys(scene):
        ax.legend(handles=keys, loc="lower right", fontsize="small", frameon=False)


def _map_keys(scene: Scene) -> list[Rectangle]:
    """Return the legend's entries for the shading of the maps."""
    keys = []
    if len(scene.credible):
        keys.append(Rectangle((0, 0), 1, 1, color=CREDIBLE, label="95% credible set"))
    if scene.diffuse is not None:
        keys.append(Rectangle((0, 0), 1, 1, color=DIFFUSE, label="Diffuse cortical activity"))
    return keys


def _draw_courses(ax: Axes, scene: Scene, truth: SimulationTruth | None) -> None:
    times, shown = 1000 * scene.times, scene.sources[:MAX_COURSES]
    ax.axhline(0, color="0.8", linewidth=0.8)
    for index, source in enumerate(shown):
        ax.plot(
            times,
            source.course,
            color=source_color(index),
            linestyle="-" if index < len(LINE_COLORS) else "--",
            linewidth=1.5 if source.on_cortex else 2.5,
            label=legend_entry(index, source.name),
        )
    if truth is not None and len(truth):
        if scene.unit == "nAm":
            inside = (truth.times > scene.times[0] - 1e-6) & (truth.times < scene.times[-1] + 1e-6)
            style: dict[str, Any] = dict(color="black", linestyle=":", linewidth=1.2)
            ax.plot(1000 * truth.times[inside], _true_currents(scene, truth)[:, inside].T, **style)
            ax.lines[-1].set_label("True net current")
        ax.plot([], [], label="True position", **_TRUE)[0].set_markersize(9)
    if scene.time is not None:
        ax.axvline(1000 * scene.time, color="0.4", linewidth=0.8)
    if not shown:
        text = "No source found" if scene.diffuse is None else "No focal source"
        ax.text(0.5, 0.6, text, ha="center", transform=ax.transAxes)
    if len(times) > 1:
        ax.set_xlim(times[0], times[-1])
    ax.set_xlabel("Time (ms)")
    ax.set_ylabel(literal(f"{scene.quantity} ({scene.unit})"))
    handles = ax.get_legend_handles_labels()[0] + _map_keys(scene)
    if count := len(handles):
        # The legend gets room of its own above the curves.
        low, high = ax.get_ylim()
        lines = [str(handle.get_label()).count("\n") + 1 for handle in handles]
        n_lines = max(sum(column) for column in np.split(np.array(lines), [-(-count // 2)]))
        # A line takes about 6% of the panel's height.
        ax.set_ylim(low, low + (high - low) / max(0.96 - 0.06 * n_lines, 0.3))
        ax.legend(
            handles=handles,
            loc="upper center",
            ncols=2,
            fontsize="small",
            frameon=False,
            borderaxespad=0,
        )


def _true_currents(scene: Scene, truth: SimulationTruth) -> Array:
    """Return the true net currents in nAm, each with the sign of the nearest source."""
    currents = 1e9 * np.linalg.norm(truth.moments, axis=1)[:, None] * truth.waveforms
    for current, pos in zip(currents, 1000 * truth.pos_mri if scene.sources else ()):
        nearest = scene.sources[KDTree([source.pos for source in scene.sources]).query(pos)[1]]
        if nearest.course @ np.interp(scene.times, truth.times, current) < 0:
            current *= -1
    return currents
