"""The tables of the report and the viewer, with headings and values written for a reader."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..group._contrast_result import Contrast
from ..group._evidence import GroupEvidence
from ..inverse.hierarchical.result._fit import HierarchicalFit, get_table
from ..inverse.hierarchical.result._measure import format_time
from ..inverse.hierarchical.result._table import reading_order
from ..study._result import StudyResult
from ._common import structure_label

Table = dict[str, list[str]]


def format_probability(value: float) -> str:
    """Write a probability without rounding it to certainty."""
    return "< 0.01" if value < 0.01 else "> 0.99" if value > 0.99 else f"{value:.2f}"


def _number(value: float) -> str:
    return f"{value:z,.0f}" if abs(value) >= 100 else f"{value:z.3g}"


def _place(x: float, y: float, z: float) -> str:
    return f"{x:z.0f}, {y:z.0f}, {z:z.0f}"


def _span(onset: float, offset: float) -> str:
    return f"{format_time(onset)} to {format_time(offset)}"


# Each heading, with the columns that it is made from and the way to write them.
_COLUMNS: dict[str, tuple[str, Callable[..., str]]] = {
    "Person": ("subject", str),
    "Condition": ("condition", str),
    "Status": ("status", str),
    "Source": ("label", str),
    "MNI (mm)": ("mni_x_mm mni_y_mm mni_z_mm", _place),
    "MRI frame (mm)": ("x_mm y_mm z_mm", _place),
    "Peak (nAm)": ("peak_nAm", _number),
    "Peak time (ms)": ("peak_time_s", format_time),
    "Active (ms)": ("onset_s offset_s", _span),
    "Change of power (nAm²)": ("power_change_nAm2", _number),
    "Active power (nAm²)": ("power_active_nAm2", _number),
    "Control power (nAm²)": ("power_control_nAm2", _number),
    "Frequency (Hz)": ("frequency_hz", "{:g}".format),
    "Amplitude (nAm)": ("amplitude_nAm", _number),
    "Phase (°)": ("phase_deg", "{:z.0f}".format),
    "Power": ("change", str),
    "Corrected p": ("p_value", "{:.2g}".format),
    "Probability": ("probability", format_probability),
    "Log Bayes factor": ("log_bayes_factor", "{:z.1f}".format),
    "Share of people": ("prevalence", "{:.0%}".format),
    "95% interval": ("prevalence_low prevalence_high", "{:.0%} to {:.0%}".format),
    "Found alone in": ("n_found_alone", "{:.0f}".format),
    "Verdict": ("verdict", str),
    "Trials": ("nave", "{:g}".format),
    "Explained (%)": ("gof_percent", "{:.0f}".format),
    "Cortical sources": ("n_cortical", "{:.0f}".format),
    "Deep sources": ("n_deep", "{:.0f}".format),
    "Log Bayes factor for a deep source": ("deep_log_bayes_factor", "{:z.1f}".format),
    "p against surrogates": ("deep_p_value", "{:.2g}".format),
}
_NOT_SHOWN = "not\N{NO-BREAK SPACE}shown"
_SHARES = ("prevalence", "prevalence_low", "prevalence_high")
_TIMES = ("peak_time_s", "onset_s", "offset_s")


def worded(rows: list[dict[str, Any]]) -> Table:
    """Return the columns that have a heading, and a value in some row."""
    table = {}
    for heading, (names, write) in _COLUMNS.items():
        values = [[row.get(name, np.nan) for name in names.split()] for row in rows]
        cells = ["" if any(v != v for v in own) else write(*own) for own in values]  # NaN
        if any(cells):
            table[heading] = cells
    return table


def rows_of(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return a table's columns as rows."""
    return [dict(zip(columns, values)) for values in zip(*columns.values())]


def _without(rows: list[dict[str, Any]], *names: str) -> list[dict[str, Any]]:
    """Return rows that lack some columns."""
    return [{name: value for name, value in row.items() if name not in names} for row in rows]


def fit_rows(fit: HierarchicalFit) -> list[dict[str, Any]]:
    """Return a fit's sources, in the order of its summary.

    A division's probability is left out: it is small for a sure source whose place is vague.
    """
    table = get_table(fit)
    left_out = ["probability"]
    if np.isfinite(table["mni_x_mm"]).all():
        left_out.append("x_mm")
    if not fit._measure().is_timed:
        left_out += ["peak_nAm", *_TIMES]
    elif len(fit.times) == 1:
        left_out += _TIMES
    rows = rows_of(table)
    return _without([rows[row] for row in reading_order(table)], *left_out)


def study_rows(study: StudyResult) -> list[dict[str, Any]]:
    """Return the sources of all recordings, with the columns that ``fit_rows`` would keep."""
    table = study._table("division")
    # An older study has no labels.
    rows = [dict(label=structure_label(row["structure"])) | row for row in rows_of(table)]
    of_averages = ("peak_nAm", *_TIMES) if "power_change_nAm2" in table else ()
    return _without(rows, "probability", *of_averages)


def group_rows(group: GroupEvidence) -> list[dict[str, Any]]:
    """Return a group's cortical sources, early first, and its deep structures, likeliest first."""
    rows = sorted(map(_cortical_row, group.cortical_sources), key=lambda row: row["peak_time_s"])
    chances = group.structure_probability
    for name in sorted(chances, key=lambda name: -chances[name]):
        row: dict[str, Any] = dict(structure=name, label=structure_label(name))
        row |= dict(probability=chances[name], log_bayes_factor=group.log_bayes_factor[name])
        row |= dict(n_found_alone=group.found_alone[name].sum(), verdict=_NOT_SHOWN)
        if name in group.credible_structures:
            row["verdict"] = "possible place"
        if name in group.deep_structures:
            row["verdict"] = "source"
            row |= zip(_SHARES, group.prevalence[name])
            row |= zip(("onset_s", "peak_time_s", "offset_s"), group.timing[name])
        rows.append(row)
    return rows if group.times.any() else _without(rows, *_TIMES)


def _cortical_row(source: dict[str, Any]) -> dict[str, Any]:
    """Return a group's cortical source. Diffuse activity is only strongest at its place."""
    row = source | dict(zip(("mni_x_mm", "mni_y_mm", "mni_z_mm"), source["mni"]))
    row |= zip(_SHARES, source["prevalence"])
    row["verdict"] = "source"
    if source["spread"]:
        label = source["label"]
        row["label"] = f"Spread, strongest at the {label[0].lower()}{label[1:]}"
        row["verdict"] = "spread activity"
    elif source["could_be"]:
        rivals = " or ".join(structure_label(name).lower() for name in source["could_be"])
        row["verdict"] = f"source; could be {rivals}"
    if source["sign"]:
        row["change"] = "rise" if source["sign"] > 0 else "fall"
    return row


def contrast_rows(contrast: Contrast) -> list[dict[str, Any]]:
    """Return each tested structure with its clearest cluster, the likeliest source first."""
    chances = contrast.structure_probability
    rows = []
    for name in sorted(contrast.structures, key=lambda name: -chances[name]):
        row: dict[str, Any] = dict(structure=name, label=structure_label(name))
        row["probability"] = chances[name]
        if own := [cluster[1:] for cluster in contrast.clusters if cluster[0] == name]:
            row |= zip(("onset_s", "offset_s", "p_value"), own[0])
        if name in contrast.deep_structures:
            row["verdict"] = "source of an effect"
        elif row.get("p_value", 1) <= contrast.alpha:
            row["verdict"] = "may leak in"
        else:
            row["verdict"] = _NOT_SHOWN
        rows.append(row)
    return rows
