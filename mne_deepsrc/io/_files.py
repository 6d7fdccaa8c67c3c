"""Versioned HDF5 files, written atomically."""

import json
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import mne
import numpy as np

from .._utils.typing import Array, PathLike
from .._version import __version__
from ._atomic import atomic_write, check_target
from ._codec import ARRAY_KINDS, DATACLASSES, Encoder, decode
from ._hdf5 import check_heap, held_signals, write_hdf5

if TYPE_CHECKING:
    import h5py

__all__ = [
    "Saveable",
    "Storable",
    "atomic_write",
    "check_target",
    "file_kind",
    "read_object",
    "write_estimate",
    "write_object",
]

FORMAT_VERSION = 1
_FORMAT = "mne-deepsrc"
# Gain matrices hardly compress, and gzip would spend seconds on them.
_LARGEST_COMPRESSED_FLOATS = 2_000_000
# Deflate shrinks nothing more than 1,032 times, so a larger array is not really in its file.
_BEST_COMPRESSION = 1100
# Deflate, shuffle and Fletcher-32. For any other filter, HDF5 would look for a plugin to load.
_FILTERS = {1, 2, 3}


def write_object(fname: PathLike, kind: str, value: Any, overwrite: bool) -> None:
    """Save a value; ``kind`` says in words what it is, such as "division forward"."""
    write_hdf5(fname, partial(_write, kind, value), overwrite)


def write_estimate(fname: PathLike, stc: Any, overwrite: bool) -> None:
    """Save one of MNE's estimates in MNE's HDF5 format. ``stc.save`` crashes on a full disk."""
    import h5io

    src_type = "surface"
    if isinstance(stc, mne.MixedSourceEstimate | mne.MixedVectorSourceEstimate):
        src_type = "mixed"
    elif isinstance(stc, mne.VolSourceEstimate | mne.VolVectorSourceEstimate):
        src_type = "volume"
    content = {key: getattr(stc, key) for key in ("vertices", "data", "tmin", "tstep", "subject")}
    content["src_type"] = src_type
    write_hdf5(fname, lambda file, _: h5io.write_hdf5(file, content, title="mnepython"), overwrite)


def _write(kind: str, value: Any, file: "h5py.File", checkpoint: Callable[[], None]) -> None:
    encode = Encoder()
    tree = zlib.compress(json.dumps(encode(value)).encode())
    file.attrs.update(
        format=_FORMAT, format_version=FORMAT_VERSION, kind=kind, written_by=__version__
    )
    file["tree"] = np.frombuffer(tree, np.uint8)
    for index, array in enumerate(encode.arrays):
        checkpoint()
        options: dict[str, Any] = dict(fletcher32=True)
        if array.dtype.kind != "f" or array.size <= _LARGEST_COMPRESSED_FLOATS:
            options.update(compression="gzip", compression_opts=1, shuffle=True)
        file.create_dataset(f"array{index}", data=array, **options)


def read_object(fname: PathLike, kind: "str | type[Saveable]") -> Any:
    """Read a file that must hold ``kind``: a Saveable class, or the words given when writing."""
    with held_signals():
        return _read(Path(fname).expanduser(), kind)


def file_kind(path: Path) -> str:
    """Return in words what one of this package's files holds."""
    with held_signals():
        return _read(path, None)


def _read(path: Path, kind: "str | type[Saveable] | None") -> Any:
    import h5py

    wanted = "result" if kind is None else kind if isinstance(kind, str) else kind._kind
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    foreign = f"{path} is not a file of mne-deepsrc. Give the file of a saved {wanted}."
    damaged = f"{path} is truncated or damaged. Copy it again, or save the {wanted} anew."
    path.open("rb").close()  # a lack of permission is no damage
    if not h5py.is_hdf5(path):
        raise ValueError(foreign if path.stat().st_size else damaged)
    try:
        # Files are replaced and never edited, so they need no locks, which some clusters refuse.
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        raise ValueError(damaged) from error

    @cache
    def read_array(name: int | str) -> Array:
        name = name if name == "tree" else f"array{int(name)}"
        linked = not isinstance(file.get(name, getlink=True), h5py.HardLink)
        if linked or file[name].external or file[name].is_virtual:
            raise ValueError("an array is missing or lies outside the file")
        array = file[name]
        layout = array.id.get_create_plist()
        filters = {layout.get_filter(n)[0] for n in range(layout.get_nfilters())}
        if array.dtype.kind not in ARRAY_KINDS or filters - _FILTERS:
            raise ValueError("an array has a foreign type or filter")
        if array.nbytes > _BEST_COMPRESSION * path.stat().st_size:
            raise ValueError("an array is larger than the file could hold")
        return array[()]

    with file:
        with _blame(damaged):
            name = found = ""
            if "format" in file.attrs:
                check_heap(path)
                name, found = (str(file.attrs.get(key)) for key in ("format", "kind"))
            version = int(file.attrs.get("format_version", 0)) if name == _FORMAT else None
        if _garbled(name, _FORMAT) or _garbled(found, wanted):
            raise ValueError(damaged)
        if version is None:
            raise ValueError(foreign)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this mne-deepsrc reads up to "
                f"{FORMAT_VERSION}. Upgrade mne-deepsrc."
            )
        if kind is None:
            return found
        if found != wanted:
            raise ValueError(f"{path} holds a {found}, not a {wanted}. Use the matching reader.")
        with _blame(damaged):
            value = decode(json.loads(zlib.decompress(read_array("tree").tobytes())), read_array)
    if not isinstance(kind, str) and not isinstance(value, kind):
        raise ValueError(damaged)
    return value


def _garbled(found: str, wanted: str) -> bool:
    """Say whether a text attribute, which has no checksum, is the wanted one but for one letter."""
    return len(found) == len(wanted) and sum(a != b for a, b in zip(found, wanted)) == 1


@contextmanager
def _blame(message: str) -> Iterator[None]:
    """Put any error down to the file: HDF5, zlib, SciPy and MNE each raise their own kinds."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(message) from error


class Storable:
    """A dataclass that may stand in a file: ``class Part(Storable, kind="part")``.

    Its kind and its field names are the file format. A field added later needs a default.
    """

    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        super().__init_subclass__()
        if kind is not None:
            cls._kind = kind
            DATACLASSES[kind] = cls


class Saveable(Storable):
    """A Storable that is a whole file; ``read_object(fname, cls)`` reads it."""

    def save(self, fname: PathLike, overwrite: bool = False) -> None:
        """Save to an HDF5 file. A failed write leaves an existing file whole.

        Parameters
        ----------
        fname : path-like
            The file, by convention ending in ``.h5``.
        overwrite : bool
            Whether to replace an existing file.
        """
        write_object(fname, self._kind, self, overwrite)
