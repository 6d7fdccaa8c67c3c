"""The rows of a study's tables, and the files that hold them."""

import csv
import html
from pathlib import Path
from typing import Any

import numpy as np

from .._utils.typing import Array, PathLike
from ..inverse.hierarchical.result._fit import HierarchicalFit
from ..io._files import atomic_write

TEMPLATE_COLUMNS = tuple(f"template_{axis}_mm" for axis in "xyz")
_MEASURES = dict.fromkeys(
    "probability log_bayes_factor peak_time_s peak_nAm x_mm y_mm z_mm".split(), float
)
# Only the fits of a band have this column.
_POWER = "power_change_nAm2"
_NAMES = dict(subject=str, condition=str)
COLUMNS: dict[str, dict[str, Any]] = dict(
    structure=_NAMES
    | dict(structure=str, deep=bool, active=bool)
    | _MEASURES
    | dict(cortex_is_sparse=bool),
    division=_NAMES | dict(division=str, structure=str, deep=bool) | _MEASURES | dict(label=str),
    recording=_NAMES
    | dict(status=str)
    | dict.fromkeys("nave gof_percent n_cortical n_deep deep_log_bayes_factor".split(), float)
    | dict(warnings=str, error=str, assumptions=str),
)
# Spreadsheets run a cell that starts with one of these as a formula.
_FORMULA = ("=", "+", "-", "@")


def fit_rows(fit: HierarchicalFit) -> dict[str, list[dict[str, Any]]]:
    """Return a fit's rows in each table. Every structure has a row, active or not."""
    rows = {}
    for by in ("structure", "division"):
        table = fit._table(by)
        rows[by] = [dict(zip(table, values)) for values in zip(*table.values())]
    found = {row["structure"]: row for row in rows["structure"]}
    rows["structure"] = [
        dict(structure=name, deep=False, active=False, peak_nAm=0.0)
        | found.get(name, {})
        | dict(cortex_is_sparse=fit.cortex_is_sparse)
        for name in dict.fromkeys(fit.divisions.structure.tolist())
    ]
    n_deep = fit.divisions.is_deep[fit.support].sum()
    rows["recording"] = [
        dict(
            nave=fit.nave,
            gof_percent=fit.gof,
            n_cortical=len(fit.support) - n_deep,
            n_deep=n_deep,
            deep_log_bayes_factor=fit.log_bayes_factor,
            assumptions=" ".join(fit.assumptions),
        )
    ]
    return rows


def make_columns(by: str, rows: list[dict[str, Any]], morphed: bool) -> dict[str, Any]:
    """Turn rows into columns, which have the same names and types however few rows there are."""
    kinds = COLUMNS[by] | dict.fromkeys(TEMPLATE_COLUMNS * (morphed and by != "recording"), float)
    if any(_POWER in row for row in rows):
        kinds |= {_POWER: float}
    return {
        name: [str(row.get(name, "")) for row in rows]
        if kind is str
        else np.array([row.get(name) for row in rows], kind)
        for name, kind in kinds.items()
    }


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else repr(float(value))
    return str(value)


def _spreadsheet_cell(value: Any, missing: str) -> str:
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA):
        return f"'{value}"
    return _cell(value) or missing


def write_table(
    fname: PathLike, columns: dict[str, list | Array], overwrite: bool, missing: str = ""
) -> None:
    """Write CSV, TSV or HTML in which text stays text."""
    ending = Path(fname).suffix.lower()
    if ending not in (".csv", ".tsv", ".html"):
        raise ValueError(f"fname must end in .csv, .tsv or .html; got {str(fname)!r}.")
    rows = [list(columns), *zip(*columns.values())]
    with (
        atomic_write(fname, overwrite) as scratch,
        open(scratch, "w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        if ending != ".html":
            writer = csv.writer(file, delimiter="," if ending == ".csv" else "\t")
            writer.writerows([_spreadsheet_cell(value, missing) for value in row] for row in rows)
            return
        file.write('<!DOCTYPE html>\n<meta charset="utf-8">\n<title>Study</title>\n<table>\n')
        for index, row in enumerate(rows):
            tag = "td" if index else "th"
            cells = "".join(f"<{tag}>{html.escape(_cell(value))}</{tag}>" for value in row)
            file.write(f"<tr>{cells}</tr>\n")
        file.write("</table>\n")
