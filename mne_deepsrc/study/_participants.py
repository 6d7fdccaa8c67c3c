"""The table that says of each person their group, age or score."""

import csv
import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._utils.checks import UnreadableFileError, some
from ..io._text import read_text
from ._bids import find_participants
from ._recording import Recording, runs_of

#: By column, each person's entry as text. Those that are missing are left out.
Participants = dict[str, dict[str, str]]

_ID = "participant_id"
_MISSING = ("", "n/a", "na", "nan", "none", "<na>")
_REMEDY = f"Give a table with a row of headings, and a row for each person named under {_ID}."


def read_participants(given: Any, recordings: list[Recording]) -> Participants:
    """Return a table under the study's names of people. None looks for one beside their files."""
    if given is None:
        files = (run for r in recordings for run in runs_of(r) if isinstance(run, Path))
        if (given := next(filter(None, map(find_participants, files)), None)) is None:
            return {}
    columns = _columns(given)
    ids = [_key(name) for name in columns.pop(_ID if _ID in columns else next(iter(columns)))]
    if twice := [name for name in dict.fromkeys(ids) if ids.count(name) > 1]:
        raise ValueError(f"The participants table lists {some(twice)} twice. Give each one row.")
    subjects = list(dict.fromkeys(r.subject for r in recordings))
    rows = {name: ids.index(_key(name)) for name in subjects if _key(name) in ids}
    if not rows:
        raise ValueError(
            f"The participants table has {some(ids)}, and the study has {some(subjects)}. {_REMEDY}"
        )
    return {
        heading: {name: own[row] for name, row in rows.items() if own[row].lower() not in _MISSING}
        for heading, own in columns.items()
    }


def as_text(value: Any) -> str:
    """Return an entry as text. A group's number is the same whether or not it became a float."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _key(name: str) -> str:
    """Return a person's name without the prefix and zeros that spreadsheets lose."""
    name = name.removeprefix("sub-")
    return str(int(name)) if name.isdecimal() else name


def _columns(given: Any) -> dict[str, list[str]]:
    if isinstance(given, str | os.PathLike):
        given = _read(Path(given).expanduser())
    elif hasattr(given, "reset_index"):  # a DataFrame, whose index may name the people
        is_numbered = given.index.name is None and given.index.dtype.kind in "iu"
        given = given.reset_index(drop=is_numbered).to_dict("list")
    if not isinstance(given, Mapping):
        raise TypeError(
            "participants must be a file, a DataFrame or a dict of columns, got "
            f"{type(given).__name__}."
        )
    if any(isinstance(own, str | Mapping) or not hasattr(own, "__len__") for own in given.values()):
        raise TypeError(f"Each column of participants must be a list. {_REMEDY}")
    columns = {as_text(name): list(map(as_text, own)) for name, own in given.items()}
    if len(columns) < 2 or len(set(map(len, columns.values()))) > 1:
        raise ValueError(f"participants needs two or more columns of one length. {_REMEDY}")
    return columns


def _read(path: Path) -> dict[str, list[str]]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no participants table {path}. Check the path.")
    try:
        text = read_text(path).strip()
    except UnreadableFileError as error:
        raise ValueError(f"{path} is not a table: {error.cause}. Save it as TSV or CSV.") from None
    delimiter = max("\t,;", key=text.partition("\n")[0].count)
    lines = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
    headings, *rows = [row for row in lines if "".join(row).strip()] or [[]]
    if any(len(row) > len(headings) for row in rows):
        raise ValueError(f"{path} has a row with more entries than headings. {_REMEDY}")
    return {
        name: [row[n] if n < len(row) else "" for row in rows] for n, name in enumerate(headings)
    }
