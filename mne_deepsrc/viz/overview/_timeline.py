"""When each source of a fit is active."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..._utils.checks import check_type
from ..._utils.typing import PathLike
from ...inverse.hierarchical.result._fit import HierarchicalFit, get_table
from ...inverse.hierarchical.result._table import reading_order
from .._common import finish, get_axes, source_color
from .._scene import with_anatomy

# A source's peak reaches this far towards the next row.
_HEIGHT = 0.45


def plot_timeline(
    fit: HierarchicalFit,
    *,
    subjects_dir: PathLike | None = None,
    axes: Any = None,
    show: bool = True,
) -> Figure:
    """Plot a fit's sources in the order of their onsets, each with its time course.

    Parameters
    ----------
    fit : HierarchicalFit
        From :func:`mne_deepsrc.localize` or :func:`mne_deepsrc.fit_hierarchical_sp`.
    subjects_dir : path-like | None
        FreeSurfer's subjects folder, for the names of gyri. None is that of the fit, or else
        ``SUBJECTS_DIR``.
    axes : Axes | None
        Where to draw. None makes a figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        One row for each source, with its net current scaled to its own peak. The shaded bar runs
        from its onset to its offset, as in :meth:`~mne_deepsrc.HierarchicalFit.to_data_frame`.
    """
    check_type("fit", fit, HierarchicalFit, "Make it with localize or fit_hierarchical_sp.")
    table = get_table(with_anatomy(fit, subjects_dir))
    courses = list(fit.get_time_courses().values())
    numbers = np.argsort(reading_order(table))
    order = np.argsort(table["onset_s"], kind="stable")
    fig, (ax,) = get_axes(axes, (1, 1), (9.0, min(1.0 + 0.5 * max(len(order), 2), 30)))
    times = 1000 * fit.times
    for line, row in enumerate(order):
        color = source_color(numbers[row])
        onset, offset, peak = (1000 * table[c][row] for c in ("onset_s", "offset_s", "peak_time_s"))
        ax.barh(line, offset - onset, 2 * _HEIGHT, onset, color=color, alpha=0.2)
        ax.axhline(line, color="0.85", linewidth=0.6, zorder=0)
        scaled = _HEIGHT * courses[row] / (np.abs(courses[row]).max() or 1)
        ax.plot(times, line - scaled, color=color, marker="o" if len(times) == 1 else None)
        text = f"{table['peak_nAm'][row]:.3g} nAm" + f" at {peak:.3g} ms" * fit._measure().is_timed
        ax.text(1.01, line, text, va="center", fontsize="small", transform=ax.get_yaxis_transform())
    if not len(order):
        ax.text(0.5, 0.5, "No focal source", ha="center", transform=ax.transAxes)
    names = [f"{numbers[row] + 1}  {table['label'][row]}" for row in order]
    ax.set_yticks(range(len(order)), names, parse_math=False)
    ax.set(ylim=(max(len(order), 1) - 0.4, -0.6), xlabel="Time (ms)")
    if len(times) > 1:
        ax.set_xlim(times[0], times[-1])
    ax.spines[["top", "right"]].set_visible(False)
    return finish(fig, show)
