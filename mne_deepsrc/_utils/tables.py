"""Tables."""

import html
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .checks import import_extra

# A longer table is for a spreadsheet, not for reading.
_MAX_ROWS = 60


def make_data_frame(columns: Mapping[str, Any]) -> Any:
    """Return a pandas DataFrame of the columns."""
    return import_extra("pandas", "tables", "Making a table").DataFrame(dict(columns))


def html_text(text: str) -> str:
    """Return plain text as a paragraph that keeps its lines."""
    return f'<p style="white-space: pre-wrap">{html.escape(text)}</p>'


def html_table(columns: Mapping[str, Iterable]) -> str:
    """Return a table in which every name and value is plain text."""
    rows = list(zip(*columns.values()))
    head = "".join(f"<th>{html.escape(_heading(name))}</th>" for name in columns)
    body = "".join(
        "<tr>" + "".join(f"<td>{html.escape(_cell(value))}</td>" for value in row) + "</tr>"
        for row in rows[:_MAX_ROWS]
    )
    more = f"The first {_MAX_ROWS} of {len(rows)} rows." if len(rows) > _MAX_ROWS else ""
    return (
        '<div class="table-responsive"><table class="table table-sm table-striped small">'
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{more}</div>"
    )


def _heading(name: str) -> str:
    """Write a column's name as words, with the unit that ends it in brackets."""
    return re.sub(r"_(s|ms|mm|mm3|nAm|percent)$", r" (\1)", name).replace("_", " ")


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return (
            ""
            if np.isnan(value)
            else f"{value:.0f}"
            if abs(float(value)) >= 1000
            else f"{value:.3g}"
        )
    return str(value)


def html_frame(title: str, make_table: Callable[[], Any]) -> str:
    """Return a text above a DataFrame's table, or above the way to install pandas."""
    try:
        table = html_table(make_table().to_dict("list"))
    except ImportError as error:
        table = html_text(str(error))
    return html_text(title) + table
