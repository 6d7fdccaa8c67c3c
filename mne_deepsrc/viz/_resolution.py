"""Figures of what a montage can resolve."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter
from scipy import ndimage
from scipy.cluster import hierarchy

from .._utils.checks import check_type
from .._utils.typing import Array
from ..resolution._planning import DetectionLimits
from ..resolution._resolution import Resolution
from ._common import CORTEX_COLOR, DEEP_COLOR, PALETTE, finish, get_axes

_LINES = ("-", "--", "-.", ":")
# A matrix gets about this many pixels a side. Larger ones are thickened so that no entry vanishes.
_PIXELS = 350
# A label needs about this share of the matrix's side.
_LABEL_ROOM = 0.028
# Finding the best order of more divisions than this takes seconds; the tree's own order is used.
_MAX_ORDERED = 700


def plot_principal_angles(angles: Any, *, axes: Any = None, show: bool = True) -> Figure:
    """Plot histograms of principal angles, with their medians.

    Parameters
    ----------
    angles : array | dict of array
        From :func:`mne_deepsrc.compute_principal_angles`, in degrees; or several, by name.
    axes : matplotlib.axes.Axes | None
        Where to draw. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.
    """
    named = angles if isinstance(angles, Mapping) else {"Angles": angles}
    named = {name: np.asarray(values, float).ravel() for name, values in named.items()}
    if not named or not all(v.size and ((v >= 0) & (v <= 90)).all() for v in named.values()):
        raise ValueError("angles must lie from 0 to 90 degrees. See compute_principal_angles.")
    figure, (ax,) = get_axes(axes, (1, 1), (6.5, 4.0))
    edges = np.linspace(0, 90, 31)
    for index, (name, values) in enumerate(named.items()):
        color, line = PALETTE[index % len(PALETTE)], _LINES[index % len(_LINES)]
        shares = 100 * np.histogram(values, edges)[0] / len(values)
        label = f"{name}: median {np.median(values):.1f}°".replace("$", r"\$")
        ax.stairs(shares, edges, fill=True, color=color, alpha=0.25)
        ax.stairs(shares, edges, color=color, linestyle=line, linewidth=1.5, label=label)
        ax.axvline(np.median(values), color=color, linestyle=line, linewidth=1)
    ax.set(xlim=(0, 90), xticks=range(0, 91, 15), ylabel="Share of angles (%)")
    ax.set_xlabel("Principal angle (degrees): 0 is alike, 90 is distinct")
    ax.set_ylim(0, ax.get_ylim()[1] * (1 + 0.1 * len(named)))
    ax.legend(loc="upper left", framealpha=1)
    return finish(figure, show)


def plot_resolution(resolution: Resolution, *, axes: Any = None, show: bool = True) -> Figure:
    """Plot a resolution matrix, and the errors and dispersions in each structure.

    The cortex comes first, then the left, middle and right deep structures. Within a structure,
    divisions that lie near each other stand together, so a good method gives a narrow diagonal.

    Parameters
    ----------
    resolution : Resolution
        From :func:`mne_deepsrc.compute_resolution`.
    axes : sequence of 2 matplotlib.axes.Axes | None
        Where to draw the matrix and the errors. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.
    """
    check_type("resolution", resolution, Resolution, "Make it with compute_resolution.")
    groups = _anatomical_groups(resolution)
    figure, (left, right) = get_axes(axes, (1, 2), (12.5, 5.6))
    _draw_matrix(left, resolution, groups)
    measures = {
        "Localisation error": (resolution.dle, PALETTE[0], "o", -0.16),
        "Spatial dispersion": (resolution.sd, PALETTE[3], "s", 0.16),
    }
    for label, (values, color, marker, shift) in measures.items():
        low, median, high = np.transpose([_quartiles(1000 * values[g]) for g in groups.values()])
        rows, spread = np.arange(len(groups)) + shift, (median - low, high - median)
        right.errorbar(
            median,
            rows,
            xerr=np.asarray(spread).tolist(),
            fmt=marker,
            color=color,
            label=label,
            ms=5,
        )
    missed = [np.isnan(resolution.dle[group]).sum() for group in groups.values()]
    labels = [f"{_short(name)}{f' ({n} not found)' * bool(n)}" for name, n in zip(groups, missed)]
    _label_rows(right, labels)
    right.set_xlabel("Median and quartiles over divisions (mm)")
    right.set_xlim(-1, max(right.get_xlim()[1], 10))
    right.grid(axis="x", color="0.9")
    _legend_above(right)
    return finish(figure, show)


def _quartiles(values: Array) -> Array:
    found = values[np.isfinite(values)]
    return np.percentile(found, (25, 50, 75)) if len(found) else np.full(3, np.nan)


def _anatomical_groups(resolution: Resolution) -> dict[str, Array]:
    """Return each structure's divisions along a path that keeps neighbours together."""

    def place(name: str) -> tuple[bool, int, str]:
        side = (
            0 if name.startswith(("lh", "Left")) else 2 if name.startswith(("rh", "Right")) else 1
        )
        return name not in ("lh", "rh"), side, name

    groups = {}
    for name in sorted(set(resolution.structure.tolist()), key=place):
        members = np.flatnonzero(resolution.structure == name)
        if len(members) > 2:
            best = len(members) <= _MAX_ORDERED
            tree = hierarchy.linkage(resolution.centroid[members], "ward", optimal_ordering=best)
            members = members[hierarchy.leaves_list(tree)]
        groups[name] = members
    return groups


def _draw_matrix(ax: Axes, resolution: Resolution, groups: dict[str, Array]) -> None:
    order = np.concatenate(list(groups.values()))
    matrix, size = resolution.matrix[np.ix_(order, order)], len(order)
    matrix = ndimage.maximum_filter(matrix, 1 + size // _PIXELS)
    # A few huge entries would otherwise leave the rest pale.
    top = np.percentile(resolution.matrix.max(axis=0), 95) or 1.0
    image = ax.imshow(
        matrix,
        cmap="Blues",
        norm=PowerNorm(0.5, 0, top),
        interpolation="nearest",
        extent=(0, size, size, 0),
    )
    bar = ax.inset_axes((1.03, 0.15, 0.035, 0.7))
    ax.figure.colorbar(image, cax=bar, label="Estimate per unit of source", extend="max")
    ends = np.cumsum([len(group) for group in groups.values()])
    deep = np.array([resolution.is_deep[group[0]] for group in groups.values()])
    for end, border in zip(ends[:-1], np.diff(deep)):
        for line in (ax.axhline, ax.axvline):
            line(end, color=DEEP_COLOR if border else "0.6", linewidth=1.0 if border else 0.3)
    ticks, labels = _ticks(groups, ends, deep)
    ax.set_xticks(ticks, labels, rotation=90, fontsize="small", parse_math=False)
    ax.set_yticks(ticks, labels, fontsize="small", parse_math=False)
    ax.set(xlabel="True source", ylabel="Estimate")
    titles = dict(mne="Minimum norm", pursuit="Subspace pursuit", evidence="Evidence search")
    ax.set_title(titles[resolution.method], fontsize="medium")


def _ticks(groups: dict[str, Array], ends: Array, deep: Array) -> tuple[Array, list[str]]:
    """Label the structures, joining those that would overlap."""
    middles = ends - np.diff(ends, prepend=0) / 2
    names, room = [_short(name) for name in groups], _LABEL_ROOM * ends[-1]
    for kind, joined in ((~deep, "Cortex"), (deep, "Deep")):
        if (np.diff(middles[kind]) < room).any():
            names = [joined if member else name for name, member in zip(names, kind)]
    labels = list(dict.fromkeys(names))
    starts = ends - np.diff(ends, prepend=0)
    runs = [np.flatnonzero(np.array(names) == label) for label in labels]
    return np.array([(starts[run[0]] + ends[run[-1]]) / 2 for run in runs]), labels


def plot_detection_limits(
    limits: DetectionLimits, *, axes: Any = None, show: bool = True
) -> Figure:
    """Plot the planning table: each structure's limit, and where its sources are reported.

    Parameters
    ----------
    limits : DetectionLimits
        From :func:`mne_deepsrc.compute_detection_limits`.
    axes : sequence of 2 matplotlib.axes.Axes | None
        Where to draw the limits and the confusions. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.
    """
    check_type("limits", limits, DetectionLimits, "Make it with compute_detection_limits.")
    rows = np.arange(len(limits.structures))
    figure, (left, right) = get_axes(axes, (1, 2), (11.0, min(2.4 + 0.3 * len(rows), 20.0)))
    limit, typical, finite = 1e9 * limits.limit, 1e9 * limits.typical_current, limits.limit < np.inf
    shown = np.r_[1e9 * limits.interval[limits.interval < np.inf], limit[finite], typical]
    edge = 1.5 * shown.max()
    low, high = (1e9 * limits.interval[finite]).clip(max=edge).T
    spread = limit[finite] - low, high - limit[finite]
    label = "Limit, with 90% interval"
    left.errorbar(
        limit[finite],
        rows[finite],
        xerr=np.asarray(spread).tolist(),
        fmt="o",
        color=DEEP_COLOR,
        label=label,
    )
    left.plot(typical, rows, "|", color=CORTEX_COLOR, ms=12, mew=2, label="Typical current")
    for row in rows[~finite]:
        where = left.get_yaxis_transform()
        left.text(0.02, row, "no current is enough", va="center", color=DEEP_COLOR, transform=where)
    left.set(xscale="log", xlim=(shown.min() / 1.5, edge))
    left.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    left.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    left.xaxis.set_minor_formatter(NullFormatter())
    left.set_xlabel(f"Peak current (nAm) for {limits.power:.0%} power with {limits.nave:g} trials")
    left.grid(axis="x", color="0.9")
    _legend_above(left)

    shares = 100 * limits.confusion
    right.imshow(shares, cmap="Blues", vmin=0, vmax=100, aspect="auto")
    for row, column in zip(*np.nonzero(shares >= 0.5)):
        share = shares[row, column]
        color = "white" if share > 55 else "black"
        right.text(column, row, f"{share:.0f}", ha="center", va="center", color=color, size="small")
    names = [_short(name) for name in limits.outcomes]
    right.set_xticks(range(len(names)), names, rotation=45, ha="right", parse_math=False)
    right.set_title("Where a source at the limit is reported (% of runs)", fontsize="medium")
    for ax in (left, right):
        _label_rows(ax, [_short(name) for name in limits.structures])
    return finish(figure, show)


def _short(name: str) -> str:
    name = dict(lh="Left-cortex", rh="Right-cortex").get(name, name).removesuffix("-Proper")
    return name.replace("Left-", "L ").replace("Right-", "R ")


def _label_rows(ax: Axes, labels: list[str]) -> None:
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def _legend_above(ax: Axes) -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, borderpad=0)
