"""Files of electrodes: a maker's own format, or a table as people and spreadsheets save it."""

import csv
import re
import unicodedata
from pathlib import Path

import mne
import numpy as np

from .._utils.checks import UnreadableFileError, reading
from .._utils.typing import Array
from ._text import read_text, to_number

_MAKERS = (".loc", ".locs", ".eloc", ".elc", ".elp", ".bvef", ".csd")
_FIDUCIALS = dict(
    nasion=("nasion", "nas", "nz", "fidnz"), lpa=("lpa", "fidt9"), rpa=("rpa", "fidt10")
)
_NAME_COLUMNS = ("name", "label", "labels", "channel", "ch_name", "electrode", "site")
_MISSING = ("", "n/a", "na", "nan", "none", "null", "-", "#n/a")
# Electrodes lie about this far (m) from their own centre.
_REACH = 0.085
_REMEDY = "Give one electrode a line: its name, then x, y and z, or then its 10-05 site."

Rows = dict[int, list[str]]


def read_electrodes(path: Path) -> mne.channels.DigMontage | dict[str, str]:
    """Return the positions in a file, or the site of each channel if that is what it gives."""
    with reading(path, "a file of electrodes", _REMEDY):
        if path.name.endswith((".fif", ".fif.gz")):
            return mne.channels.read_dig_fif(path)
        if path.suffix.lower() in _MAKERS:
            size = dict(head_size=None) if path.suffix.lower() == ".elc" else {}
            return mne.channels.read_custom_montage(path, **size)
        try:
            rows = _rows(unicodedata.normalize("NFKC", read_text(path)))
            if sites := _sites(rows):
                return sites
            if "theta" in " ".join(next(iter(rows.values()), [])).lower() and not _header(rows):
                return mne.channels.read_custom_montage(path)
            return make_montage(_positions(rows))
        except UnreadableFileError as error:
            raise UnreadableFileError(f"{path} is not a table of electrodes: {error}.") from error


def make_montage(places: dict[str, Array]) -> mne.channels.DigMontage:
    """Return a montage of positions in m, cm or mm, in the frame of any fiducials among them."""
    points = np.array(list(places.values()), float)
    reach = np.median(np.linalg.norm(points - points.mean(axis=0), axis=1))
    # A unit sphere comes out at a head's size too.
    unit = 10.0 ** np.round(np.log10(_REACH / reach)) if reach else 1.0
    scaled = dict(zip(places, unit * points))
    marks = {
        mark: scaled.pop(name)
        for mark, spellings in _FIDUCIALS.items()
        for name in places
        if name.lower() in spellings
    }
    if len(marks) < len(_FIDUCIALS):
        return mne.channels.make_dig_montage(scaled, coord_frame="head")
    return mne.channels.make_dig_montage(scaled, **marks)


def _rows(text: str) -> Rows:
    """Return the fields of each line that has any, by its number."""
    lines = {
        number: line
        for number, line in enumerate(text.splitlines(), 1)
        if not re.match(r"\s*(#|%|//|sep=.$|$)", line)
    }
    marks = [c for c in "\t;|," if 2 * sum(c in line for line in lines.values()) > len(lines)]
    # Where blanks separate the fields, a comma between digits is a decimal one.
    if marks == [","] and all(len(line.split()) > 3 for line in lines.values() if "," in line):
        marks = [","] if any(", " in line or " ," in line for line in lines.values()) else []
    rows = {}
    for number, line in lines.items():
        if not marks:
            line = " ".join(line.split())
        fields = next(csv.reader([line], delimiter=(marks or " ")[0], skipinitialspace=True))
        fields = [field.strip().strip("'\"") for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        if fields:
            rows[number] = fields
    return rows


def _header(rows: Rows) -> tuple[int, int, list[int]] | None:
    """Return the line of a header that names x, y and z, the column of names, and those three."""
    for number, row in rows.items():
        words = [re.sub(r"[ _]*[(\[]?\b(mm|cm|m)[)\]]?$|_(mm|cm|m)$", "", f.lower()) for f in row]
        if {"x", "y", "z"} <= set(words):
            axes = [words.index(axis) for axis in "xyz"]
            named = [words.index(word) for word in _NAME_COLUMNS if word in words]
            others = [column for column in range(len(words) + 1) if column not in axes]
            return number, (named or others)[0], axes
    return None


def _sites(rows: Rows) -> dict[str, str]:
    """Return each channel's site, if the table has just two columns or names those two."""
    for number, row in rows.items() if _header(rows) is None else ():
        words = [field.lower() for field in row]
        if "channel" in words and "site" in words:
            columns = words.index("channel"), words.index("site")
            body = {n: r for n, r in rows.items() if n > number and len(r) > max(columns)}
            return _named(body, *columns)
    if max(map(len, rows.values()), default=0) != 2:
        return {}
    return _named({n: row for n, row in rows.items() if len(row) == 2}, 0, 1)


def _positions(rows: Rows) -> dict[str, Array]:
    if header := _header(rows):
        start, name, axes = header
    else:
        numeric = {n: np.isfinite([_number(f) for f in row]) for n, row in rows.items()}
        first = next((n for n, flags in numeric.items() if flags.sum() >= 3), None)
        if first is None or len(numeric[first]) not in (4, 5):
            raise UnreadableFileError("no line has just a name and three numbers, and no header")
        start, flags = first - 1, numeric[first]
        name = int(flags.argmin())
        axes = [column for column in range(len(flags)) if column != name][-3:]
    places = {}
    body = {n: row + [""] * (max(name, *axes) + 1) for n, row in rows.items() if n > start}
    for label, number in _named({n: [row[name], n] for n, row in body.items()}, 0, 1).items():
        fields = [body[number][axis] for axis in axes]
        if all(field.lower() in _MISSING for field in fields):
            continue
        places[label] = np.array([_number(field) for field in fields])
        if not label or not np.isfinite(places[label]).all():
            raise UnreadableFileError(
                f"line {number} has {[label, *fields]} for a name and three numbers"
            )
    if not places:
        raise UnreadableFileError("it holds no position")
    return places


def _named(rows: dict[int, list], key: int, value: int) -> dict:
    """Return one column by another, and refuse a name that has two lines."""
    found = {}
    for number, row in rows.items():
        if row[key] in found and row[key]:
            raise UnreadableFileError(f"line {number} names {row[key]!r} a second time")
        found[row[key]] = row[value]
    return found


def _number(field: str) -> float:
    return to_number(field.replace(",", "."))
