"""A study's report: one HTML file that needs no other."""

import base64
import html
import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._utils.typing import PathLike
from ..group._evidence import GroupEvidence, evidence_table
from ..group._figure import WIDTHS, draw_group, figure_size
from ..io._files import atomic_write

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<title>Study</title>
<style>
body { font-family: sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; font-size: small; display: block; overflow-x: auto }
th, td { border-bottom: 1px solid #ccc; padding: 0.2em 0.6em; text-align: left }
img { width: 45em; max-width: 100% }
</style>
<h1>Study</h1>"""


def write_page(
    fname: PathLike,
    groups: Mapping[str, GroupEvidence | str],
    tables: Mapping[str, Mapping[str, Any]],
    overwrite: bool,
) -> None:
    """Write each condition's group evidence, or why it has none, and then the tables."""
    parts = [_HEAD]
    for condition, group in groups.items():
        parts.append(_tag("h2", f"The group in {condition}"))
        if isinstance(group, str):
            parts.append(_tag("p", group))
            continue
        parts += [_tag("p", line) for line in group.summary().splitlines()]
        chances = group.structure_probability
        shown = group.deep_structures or [max(chances, key=chances.__getitem__)]
        parts += [_image(group, structure) for structure in shown]
        parts.append(_table(evidence_table(group, "structure")))
    for title, columns in tables.items():
        parts += [_tag("h2", title), _table(columns)]
    with atomic_write(fname, overwrite) as scratch:
        scratch.write_text("\n".join([*parts, "</html>\n"]), encoding="utf-8", errors="replace")


def _tag(name: str, value: Any) -> str:
    if isinstance(value, float):
        value = "" if np.isnan(value) else f"{value:.4g}"
    return f"<{name}>{html.escape(str(value))}</{name}>"


def _table(columns: Mapping[str, Any]) -> str:
    rows = ["".join(_tag("th", name) for name in columns)]
    rows += ["".join(_tag("td", value) for value in row) for row in zip(*columns.values())]
    return "\n".join(["<table>", *(f"<tr>{row}</tr>" for row in rows), "</table>"])


def _image(group: GroupEvidence, structure: str) -> str:
    from matplotlib.figure import Figure  # workers, which draw nothing, need not import it

    figure = Figure(figure_size(group), layout="constrained")
    draw_group(group, structure, figure.subplots(1, 2, width_ratios=WIDTHS))
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150)
    words = html.escape(f"Each person's evidence for {structure}")
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<p><img alt="{words}" src="data:image/png;base64,{data}"></p>'
