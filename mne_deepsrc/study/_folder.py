"""A study's folder: where each result is kept, and whether it is still valid."""

import hashlib
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..io._atomic import SCRATCH_PREFIX, make_folder
from ..io._cache import file_digest
from ..io._files import Saveable, read_object

RESULT = "study.h5"
TABLE = "table.csv"
STATUS = "recordings.csv"
TEMPLATE = "template-src.h5"
RECORDINGS = "recordings"
CACHE = "cache"
CONTRASTS = "contrasts"


@dataclass(repr=False, eq=False)
class Receipt(Saveable, kind="study receipt"):
    """What a saved file was computed from. It is written last, so it vouches for a whole file.

    Attributes
    ----------
    key : str
        The fingerprint of the inputs and options.
    digest : str
        That of the file's bytes.
    content : dict
        What a rerun needs without reading the file: its rows of the tables, and its warnings.
    """

    key: str
    digest: str
    content: dict[str, Any]


def prepare_folder(folder: Path) -> None:
    """Make a study's folder, and clear away what a killed run left half written."""
    make_folder(folder, "Give the study a folder that you can write in.")
    for parent in (".", CACHE, f"{RECORDINGS}/*"):
        for leftover in folder.glob(f"{parent}/{SCRATCH_PREFIX}*"):
            shutil.rmtree(leftover, ignore_errors=True)


def _slug(name: str) -> str:
    """Return a name that every file system takes, unique even where case does not count."""
    readable = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:40]
    return f"{readable}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"


def recording_file(folder: Path, subject: str, condition: str, ending: str) -> Path:
    """Return the path of a recording's "fit.h5", "validation.h5", "morph.h5" or "error.txt"."""
    return folder / RECORDINGS / _slug(subject) / f"{_slug(condition)}-{ending}"


@contextmanager
def count_start(folder: Path, subject: str, call: str) -> Iterator[int]:
    """Note a subject's start, and yield how many of its starts in this call never ended."""
    path, earlier = folder / RECORDINGS / _slug(subject) / "running.txt", 0
    with suppress(OSError):  # saving the results will report it
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_file():
            earlier = path.read_bytes().count(call.encode())
        path.write_bytes(f"{call}\n".encode() * (earlier + 1))
    try:
        yield earlier
    finally:
        with suppress(OSError):
            path.unlink()


def _receipt_file(path: Path) -> Path:
    return path.with_name(f"{path.stem}-receipt.h5")


def save_with_receipt(path: Path, value: Saveable, key: str, content: dict[str, Any]) -> None:
    """Save a result, and then what it was computed from."""
    path.parent.mkdir(parents=True, exist_ok=True)
    value.save(path, overwrite=True)
    Receipt(key, file_digest(path), content).save(_receipt_file(path), overwrite=True)


def read_receipt(path: Path, key: str) -> dict[str, Any] | None:
    """Return the content of a file's receipt, or None if it is missing, damaged or outdated."""
    try:
        receipt = read_object(_receipt_file(path), Receipt)
        return (
            receipt.content if (receipt.key, receipt.digest) == (key, file_digest(path)) else None
        )
    except (OSError, ValueError):
        return None
