"""Results of slow steps, kept on disk under a digest of all that they follow from."""

import hashlib
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

import joblib
import mne

from .._utils.checks import check_type, warn
from .._utils.typing import PathLike
from ._files import read_object, write_object
from ._paths import data_folder

T = TypeVar("T")
_KIND, _ENDING = "cached step", "-cached.h5"
# Room for about forty forwards of 306 channels, or eight BEMs at ico 4.
_MAX_BYTES = 4_000_000_000


class Cache:
    """A folder of results. True is the package's own folder, and False keeps nothing."""

    def __init__(self, where: bool | PathLike) -> None:
        check_type("cache", where, (bool, str, os.PathLike), "Give True, False or a folder.")
        self.folder: Path | None = None
        if where is True:
            self.folder = data_folder() / "cache"
        elif where is not False:
            self.folder = Path(where).expanduser()

    def get(self, step: str, key: object, make: Callable[[], T]) -> T:
        """Return the kept result for this content of ``key``, or make it and keep it."""
        if self.folder is None:
            return make()
        path = self.folder / f"{step}-{digest([_code(), key])}{_ENDING}"
        with suppress(OSError, ValueError):  # absent or damaged
            result = read_object(path, _KIND)
            with suppress(OSError):
                path.touch()
            return result
        result = make()
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            write_object(path, _KIND, result, overwrite=True)
            _prune(self.folder)
        except OSError as error:
            warn(f"The {step} could not be kept in {self.folder} ({error}). Pass another cache.")
        return result


def _prune(folder: Path) -> None:
    """Delete what was used least recently, down to the size limit."""
    with suppress(FileNotFoundError):  # another process is pruning
        entries = [(path.stat(), path) for path in folder.glob(f"[!.]*{_ENDING}")]
        total = 0
        for stat, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += stat.st_size
            if total > _MAX_BYTES:
                path.unlink()


def digest(value: object) -> str:
    """Return a digest of arrays and plain values, the same in every process."""
    return joblib.hash(value, hash_name="sha1")


def files_digest(paths: Iterable[Path]) -> str:
    """Return a digest of the names and bytes of those paths that are files."""
    total = hashlib.sha256()
    for path in paths:
        if path.is_file():
            with open(path, "rb") as file:
                total.update(path.name.encode() + hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()


@cache
def _code() -> str:
    """Return a digest of the code that makes the results, so that no upgrade meets stale ones."""
    root = Path(__file__).parents[1]
    layers = ("source_space", "forward", "head")
    sources = [path for name in layers for path in sorted((root / name).rglob("*.py"))]
    return mne.__version__ + files_digest(sources)
