"""Text files, and affine transforms in them, as editors, spreadsheets and scripts save them."""

import codecs
import re
from pathlib import Path

import numpy as np

from .._utils.checks import UnreadableFileError
from .._utils.typing import Array

# Room for thousands of electrodes. A larger file was given by mistake.
_LARGEST_FILE = 1_000_000
# UTF-32's marks come first, since one of them starts like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Typeset minus signs and dashes; then a stray mark, a fixed blank and DOS's end of file.
_SPELLINGS = str.maketrans(
    dict.fromkeys("\u2212\u2013", "-") | dict.fromkeys("\ufeff\xa0\x1a", " ")
)
_BRACKETS = str.maketrans(dict.fromkeys("[]\"'", " "))
# The last row of a matrix that was inverted in single precision is this close to 0 0 0 1.
_ROUNDING = 1e-5


def read_affine(path: Path) -> Array:
    """Return the 4 x 4 matrix in a text file.

    Words outside comments are refused: other programs' transforms, such as FreeSurfer's, have a
    header above a matrix that joins other frames.
    """

    def refuse(cause: str) -> UnreadableFileError:
        return UnreadableFileError(f"{path} is not a 4 x 4 matrix as text: {cause}.")

    try:
        text = read_text(path).translate(_BRACKETS)
    except UnreadableFileError as error:
        raise refuse(error.cause) from None
    rows = []
    for number, line in enumerate(text.splitlines(), 1):
        # Comments, and the line in which Excel names its separator.
        fields = _split(re.sub(r"[#%].*|^sep=.$", "", line))
        if not fields:
            continue
        row = [to_number(field) for field in fields]
        for field, value in zip(fields, row):
            if not np.isfinite(value):
                raise refuse(
                    f"line {number} has {field[:30]!r}, which is no finite number (a comment must "
                    "start with #)"
                )
        if len(row) != 4:
            raise refuse(f"line {number} has {len(row)} numbers")
        rows.append(row)
    if len(rows) != 4:
        raise refuse(f"it has {len(rows)} rows")
    if not np.allclose(rows[3], [0, 0, 0, 1], rtol=0, atol=_ROUNDING):
        raise refuse("its last row must be 0 0 0 1, with the translation in the last column")
    return np.array(rows)


def read_text(path: Path) -> str:
    """Return a small file's text, whatever its encoding. An error gives only the cause."""
    if path.stat().st_size > _LARGEST_FILE:
        raise UnreadableFileError("it is far too large")
    text = _decode(path.read_bytes()).translate(_SPELLINGS)
    if "\0" in text:
        raise UnreadableFileError("it is a binary file")
    return text


def _decode(content: bytes) -> str:
    """Return the text. Numbers are the same in every code page, so the rest may be garbled."""
    encoding = "utf-8"
    if content[:1] == b"\0":
        encoding = "utf-16-be"
    elif content[1:2] == b"\0":
        encoding = "utf-16-le"
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding)
    return content.decode(encoding, errors="replace")


def _split(line: str) -> list[str]:
    """Return a row's fields. Commas are decimal where blanks or semicolons already make four."""
    fields = [field.strip(",") for field in re.findall(r"[^\s;|]+", line) if field.strip(",")]
    if len(fields) == 4:
        return [field.replace(",", ".") for field in fields]
    return re.findall(r"[^\s;|,]+", line)


def to_number(field: str) -> float:
    """Return the number in a field, or NaN."""
    try:
        return float(field)
    except ValueError:
        return np.nan
