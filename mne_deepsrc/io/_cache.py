"""The one cache of slow steps, and the one fingerprint that tells whether a result still holds."""

import dataclasses
import hashlib
import logging
import os
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import mne
import nibabel as nib
import numpy as np
from scipy import sparse

from .._utils.checks import check_type, warn
from .._utils.typing import PathLike
from ._atomic import FileInUseError
from ._files import read_object, write_object
from ._paths import data_folder

T = TypeVar("T")
_KIND, _ENDING = "cached step", "-cached.h5"
# Room for about forty forwards of 306 channels, or eight BEMs at ico 4.
_MAX_BYTES = 4_000_000_000
# The code that heads follow from, and the further code that fits do.
_HEAD_CODE = ("_utils", "io", "source_space", "forward", "head")
_ALL_CODE = (*_HEAD_CODE, "solvers", "inverse", "workflow", "group", "study")
# Where and when MNE made or wrote an object, which changes no result.
_PROVENANCE = frozenset(
    "file_id meas_id mri_id working_dir command_line filename meas_file mri_file "
    "mri_volume_name".split()
)
_SHARED: dict[tuple[Path, Hashable], tuple[Any, list[str]]] = {}


class Cache:
    """A folder of results. True is the package's own folder, and False keeps nothing.

    ``within`` is whatever all of the results follow from besides their own keys.
    """

    def __init__(self, where: bool | PathLike, within: object = None) -> None:
        check_type("cache", where, (bool, str, os.PathLike), "Give True, False or a folder.")
        self.folder: Path | None = None
        self._within = within
        if where is True:
            self.folder = data_folder() / "cache"
        elif where is not False:
            self.folder = Path(where).expanduser()

    def get(self, step: str, key: object, make: Callable[[], T]) -> T:
        """Return the kept result for this content of ``key``, or make it and keep it.

        The warnings of making it are given again each time.
        """
        if self.folder is None:
            return make()
        path = self.folder / self._name(step, key)
        kept = None
        with suppress(OSError, ValueError):  # absent or damaged
            kept = read_object(path, _KIND)
            path.touch()
        if kept is None:
            kept = _with_warnings(make)
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                # Another process may be reading its own copy, which then serves as well.
                with suppress(FileInUseError):
                    write_object(path, _KIND, kept, overwrite=True)
                _prune(self.folder, _MAX_BYTES)
            except OSError as error:
                warn(
                    f"The {step} could not be kept in {self.folder} ({error}). Pass another cache."
                )
        return _warn_again(*kept)

    def share(self, step: str, key: object, detail: Hashable, make: Callable[[], T]) -> T:
        """Return what ``make`` builds on a kept result and on ``detail``, as the same object.

        The process holds on to the last one only, and uses it while that result is in the folder.
        """
        if self.folder is None:
            return make()
        path = self.folder / self._name(step, key)
        kept = _SHARED.get((path, detail)) if os.path.isfile(path) else None
        if kept is None:
            _SHARED.clear()
            kept = _SHARED[path, detail] = _with_warnings(make)
        with suppress(OSError):
            os.utime(path)
        return _warn_again(*kept)

    def _name(self, step: str, key: object) -> str:
        return f"{step}-{fingerprint(self._within, key, code=_HEAD_CODE)}{_ENDING}"

    def clear(self) -> None:
        """Delete every result."""
        if self.folder is not None:
            _prune(self.folder, 0)


def _with_warnings(make: Callable[[], T]) -> tuple[T, list[str]]:
    """Return a result and the warnings to its user, even those that the log level would hide."""
    level = min(mne.utils.logger.level, logging.WARNING)
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level(level):
        warnings.simplefilter("always", RuntimeWarning)
        result = make()
    for other in (w for w in caught if w.category is not RuntimeWarning):
        warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
    messages = (str(w.message) for w in caught if w.category is RuntimeWarning)
    return result, list(dict.fromkeys(messages))


def _warn_again(result: T, messages: list[str]) -> T:
    for message in messages:
        warn(message)
    return result


def _prune(folder: Path, limit: float) -> None:
    """Delete what was used least recently, down to a size in bytes."""
    with suppress(FileNotFoundError):  # another process is pruning
        entries = [(path.stat(), path) for path in folder.glob(f"[!.]*{_ENDING}")]
        total = 0
        for stat, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += stat.st_size
            if total > limit:
                path.unlink()


def fingerprint(*values: Any, code: tuple[str, ...] = _ALL_CODE) -> str:
    """Return a digest of some content and of the code that works on it.

    No result then outlives an upgrade that would change it, whatever the version is called.
    """
    return digest([_code(code), *values])


@cache
def _code(layers: tuple[str, ...]) -> str:
    root = Path(__file__).parents[1]
    sources = [path for name in layers for path in sorted((root / name).rglob("*.py"))]
    return mne.__version__ + files_digest(sources)


def digest(value: object) -> str:
    """Return a digest of a value's content, the same in every process."""
    total = hashlib.sha256()
    _feed(total, value)
    return total.hexdigest()[:32]


def files_digest(paths: Iterable[Path]) -> str:
    """Return a digest of the names and bytes of those paths that are files."""
    total = hashlib.sha256()
    for path in paths:
        if os.path.isfile(path):
            total.update(os.fsencode(path.name) + bytes.fromhex(file_digest(path)))
    return total.hexdigest()


def file_digest(path: Path) -> str:
    """Return a digest of one file's bytes."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _feed(total: Any, value: Any) -> None:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, (str, bool, float)):
        total.update(f"{value!r};".encode())
    elif isinstance(value, int):
        total.update(f"{int(value)};".encode())  # MNE's constants print their names
    elif isinstance(value, np.ndarray) and value.dtype.kind != "O":
        total.update(f"array{value.dtype.str}{value.shape}".encode())
        total.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8))
    elif sparse.issparse(value):
        value = value.tocsr()
        _feed(total, [value.shape, value.data, value.indices, value.indptr])
    elif isinstance(value, Mapping):
        keys = sorted(value.keys() - _PROVENANCE, key=str)
        total.update(f"dict{keys}".encode())
        for key in keys:
            _feed(total, value[key])
    elif isinstance(value, list | tuple | range | np.ndarray):
        total.update(f"list{len(value)}".encode())
        for item in value:
            _feed(total, item)
    elif isinstance(value, mne.Evoked):
        _feed(total, [value.data, value.times, value.nave, value.comment, value.info])
    elif isinstance(value, mne.BaseEpochs):
        _feed(total, [value.get_data(copy=False), value.times, value.events, value.info])
    elif isinstance(value, mne.Label):
        _feed(total, [value.hemi, value.subject, value.vertices])
    elif isinstance(value, mne.BiHemiLabel):
        _feed(total, [value.lh, value.rh])
    elif isinstance(value, nib.spatialimages.SpatialImage):
        _feed(total, [np.asarray(value.dataobj), value.affine])
    elif dataclasses.is_dataclass(value):
        _feed(total, {f.name: getattr(value, f.name) for f in dataclasses.fields(value)})
    else:
        # A repr that holds an address only costs a recomputation.
        total.update(f"{value!r};".encode())
