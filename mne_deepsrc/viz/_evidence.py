"""The figure of evidence and amplitude by structure."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._utils.checks import check_type
from .._utils.typing import Array
from ..inverse.hierarchical.result._fit import HierarchicalFit, get_table
from ..inverse.hierarchical.result._measure import format_time
from ..inverse.hierarchical.result._summary import format_current
from ..inverse.hierarchical.result._table import credible, reading_order
from ._common import CORTEX_COLOR, DEEP_COLOR, finish, get_axes
from ._tables import format_probability

_NOTE: dict[str, Any] = dict(va="center", fontsize="small", color="0.3")


def plot_evidence(fit: HierarchicalFit, *, axes: Any = None, show: bool = True) -> Figure:
    """Plot the evidence for each deep structure, and the currents that were or could be found.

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
        One row for each cortical source and each deep structure. A source that may lie in several
        has its name before each, as in "Brainstem: pons". The probabilities are those of a
        source that these data can show, under the model's assumptions. For a structure without a
        source, a gray line covers the currents that could have been missed; see :ref:`not_found`.
    """
    check_type("fit", fit, HierarchicalFit, "Make it with fit_hierarchical_sp.")
    table = _rows(fit)
    n_rows = len(table["label"])
    width = max(9.5, 7.5 + 0.075 * max(map(len, table["label"]), default=0))
    fig, axes = get_axes(axes, (1, 2), (width, min(1.4 + 0.27 * max(n_rows, 4), 30)))
    _draw_probabilities(axes[0], fit, table)
    _draw_currents(axes[1], fit, table)
    for ax, labels in zip(axes, (table["label"].tolist(), [""] * n_rows)):
        ax.set_yticks(range(n_rows), labels, parse_math=False)
        ax.set_ylim(max(n_rows, 1) - 0.4, -0.6)
        ax.spines[["top", "right"]].set_visible(False)
    return finish(fig, show)


def _rows(fit: HierarchicalFit) -> dict[str, Array]:
    """Return the cortical sources, then the deep structures that may have one, then the others."""
    sources = get_table(fit)
    sources["active"] = np.ones(len(fit.support), bool)
    sources["detectable_nAm"] = np.full(len(fit.support), np.nan)
    structures = get_table(fit, "structure")
    structures["label"] = _named_by_source(fit, sources, structures)
    cortical = [row for row in reading_order(sources) if not sources["deep"][row]]
    is_rival = np.isin(structures["structure"], fit.credible_structures) & ~structures["active"]
    order = np.lexsort((np.where(is_rival, -structures["probability"], 1), ~structures["active"]))
    deep = [row for row in order if structures["deep"][row]]
    return {
        name: np.r_[np.asarray(sources[name])[cortical], np.asarray(column)[deep]]
        for name, column in structures.items()
    }


def _named_by_source(
    fit: HierarchicalFit, sources: dict[str, Any], structures: dict[str, Any]
) -> list[str]:
    """Name each structure that may hold a source of uncertain place after that source."""
    names: dict[str, str] = {}
    for division, label in zip(fit.support.tolist(), sources["label"]):
        shares = fit.place_probability.get(division)
        for structure in [*credible(shares), fit.divisions.structure[division]] if shares else []:
            names.setdefault(structure, label)
    for structure, label in zip(sources["structure"], sources["label"]):
        if structure in names:  # a structure's own source goes before another's that may lie there
            names[structure] = label
    return [
        own if names.get(name, own) == own else f"{names[name]}: {own.lower()}"
        for name, own in zip(structures["structure"], structures["label"])
    ]


def _draw_probabilities(ax: Axes, fit: HierarchicalFit, table: dict[str, Array]) -> None:
    ax.set(xlim=(0, 1.18), xticks=np.linspace(0, 1, 5))
    ax.set_xlabel("Probability of a source that these data can show")
    if reason := _why_no_evidence(fit):
        ax.text(0.5, 0.5, reason, ha="center", va="center", transform=ax.transAxes)
        return
    deep = np.flatnonzero(table["deep"])
    chance = table["probability"][deep]
    active = table["active"][deep]
    bars = ax.barh(deep, chance, 0.7, color=np.where(active, DEEP_COLOR, "white"), ec=DEEP_COLOR)
    texts = [
        format_probability(p) if is_found or p >= 0.01 else "not found"
        for p, is_found in zip(chance, active)
    ]
    for row in np.flatnonzero(np.isin(table["structure"][deep], list(fit.withheld))).tolist():
        texts[row] += ", withheld"
    ax.bar_label(bars, texts, padding=3, fontsize="small")
    for row in np.flatnonzero(~table["deep"]).tolist():
        ax.text(0.01, row, "not tested", va="center", fontsize="small", color="0.4")
    ax.set_title(
        f"Log Bayes factor for a deep source:\n{fit.log_bayes_factor:.1f} "
        f"(threshold {fit.deep_threshold:g})",
        fontsize="medium",
    )


def _draw_currents(ax: Axes, fit: HierarchicalFit, table: dict[str, Array]) -> None:
    found = np.flatnonzero(table["active"])
    peaks = table["peak_nAm"][found]
    bars = ax.barh(
        found, peaks, 0.7, color=np.where(table["deep"][found], DEEP_COLOR, CORTEX_COLOR)
    )
    measure = fit._measure()
    texts = [
        f"{peak:.3g}" + f" at {format_time(time)} ms" * measure.is_timed
        for peak, time in zip(peaks, table["peak_time_s"][found])
    ]
    ax.bar_label(bars, texts, padding=3, fontsize="small")
    limits = table["detectable_nAm"]
    longest = max(peaks.max(initial=0), limits[np.isfinite(limits)].max(initial=0)) or 1
    for row in np.flatnonzero(~np.isnan(limits)).tolist():
        if np.isinf(limits[row]):
            # The line has no end, so it leaves the axes, and its text stands on it.
            arrow = dict(arrowstyle="-|>", color="0.6", linestyle="--", shrinkA=0, shrinkB=0)
            ax.annotate("", (2 * longest, row), (0, row), arrowprops=arrow)
            box = dict(facecolor="white", edgecolor="none", pad=1)
            ax.text(longest, row, "could hide any current", ha="center", bbox=box, **_NOTE)
        else:
            ax.plot([0, limits[row]], [row, row], color="0.6", marker="|", markevery=[1])
            ax.text(limits[row], row, f"  could hide {format_current(1e-9 * limits[row])}", **_NOTE)
    ax.set(xlim=(0, 2 * longest), xlabel="Peak net current (nAm)")
    if measure.quantity:
        ax.set_xlabel(textwrap.fill(f"{measure.quantity} (nAm)", 30))
    explained = f"{fit.gof:.0f}% of the whitened data\nexplained"
    ax.set_title(
        explained if len(found) or fit.background else "No source found", fontsize="medium"
    )


def _why_no_evidence(fit: HierarchicalFit) -> str:
    if fit.method == "pursuit":
        return 'The pursuit weighs no evidence.\nUse method="evidence".'
    if not fit.divisions.is_deep.any():
        return "The source space has\nno deep structure."
    if not fit.cortex_is_sparse:
        return "The activity is too widespread\nto test for a deep source."
    return ""
