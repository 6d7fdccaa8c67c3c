"""The figure of evidence and amplitude by structure."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._utils.checks import check_type
from ..inverse.hierarchical._fit import HierarchicalFit, get_table
from ._common import CORTEX_COLOR, DEEP_COLOR, finish, get_axes, structure_label


def plot_evidence(fit: HierarchicalFit, *, axes: Any = None, show: bool = True) -> Figure:
    """Plot how probably each deep structure is active, and each structure's peak current.

    Parameters
    ----------
    fit : HierarchicalFit
        From :func:`mne_deepsrc.fit_hierarchical_sp`. The pursuit weighs no evidence, and neither
        does a search that found the activity too widespread; the first panel then says so.
    axes : sequence of 2 Axes | None
        For the probabilities and the currents. None makes a figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        One row for each active hemisphere and each deep structure. Hollow bars are structures that
        are not in the estimate. The probabilities hold under the model's assumptions.
    """
    check_type("fit", fit, HierarchicalFit, "Make it with fit_hierarchical_sp.")
    table = get_table(fit, "structure")
    order = np.lexsort((~table["active"], table["deep"]))
    table = {name: np.asarray(column)[order] for name, column in table.items()}
    rows, active, deep = np.arange(len(order)), table["active"], table["deep"]
    fig, (left, right) = get_axes(axes, (1, 2), (9.0, min(1.4 + 0.27 * max(len(rows), 4), 30)))

    if reason := _why_no_evidence(fit):
        left.text(0.5, 0.5, reason, ha="center", va="center", transform=left.transAxes)
    else:
        chance = table["probability"][deep]
        faces = np.where(active[deep], DEEP_COLOR, "white")
        bars = left.barh(rows[deep], chance, 0.7, color=faces, edgecolor=DEEP_COLOR)
        left.bar_label(bars, [_probability(p) for p in chance], padding=3, fontsize="small")
        for row in rows[~deep]:
            left.text(0.01, row, "not tested", va="center", fontsize="small", color="0.4")
        left.set_title(
            f"Log Bayes factor for a deep source: {fit.log_bayes_factor:.1f} "
            f"(threshold {fit.deep_threshold:g})",
            fontsize="medium",
        )
    left.set(xlim=(0, 1.18), xticks=np.linspace(0, 1, 5), xlabel="Probability of being active")

    peaks = table["peak_nAm"][active]
    bars = right.barh(
        rows[active], peaks, 0.7, color=np.where(deep[active], DEEP_COLOR, CORTEX_COLOR)
    )
    texts = [f"{p:.3g} at {1000 * t:.4g} ms" for p, t in zip(peaks, table["peak_time_s"][active])]
    right.bar_label(bars, texts, padding=3, fontsize="small")
    right.set(xlim=(0, 1.45 * (peaks.max(initial=0) or 1)), xlabel="Peak net current (nAm)")
    explained = f"{fit.gof:.0f}% of the whitened data explained"
    right.set_title(explained if active.any() else "No source found", fontsize="medium")

    names = [structure_label(name) for name in table["structure"].tolist()]
    for ax, labels in ((left, names), (right, [""] * len(rows))):
        ax.set_yticks(rows, labels, parse_math=False)
        ax.set_ylim(max(len(rows), 1) - 0.4, -0.6)
        ax.spines[["top", "right"]].set_visible(False)
    return finish(fig, show)


def _probability(value: float) -> str:
    """Write a probability without rounding it to certainty."""
    return "< 0.01" if value < 0.01 else "> 0.99" if value > 0.99 else f"{value:.2f}"


def _why_no_evidence(fit: HierarchicalFit) -> str:
    if fit.method == "pursuit":
        return 'The pursuit weighs no evidence.\nUse method="evidence".'
    if not fit.divisions.is_deep.any():
        return "The source space has\nno deep structure."
    if not fit.cortex_is_sparse:
        return "The activity is too widespread\nto test for a deep source."
    return ""
