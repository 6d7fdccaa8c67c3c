"""Turn objects into a JSON tree plus arrays, and back.

Only the types named here and registered dataclasses are ever built, so a file cannot choose code
to run. That is why h5io's reader, which imports the classes that a file names, is not used.
"""

import dataclasses
import datetime
import os
import sys
from collections.abc import Callable
from typing import Any

import mne
import numpy as np
from scipy import sparse

from .._utils.typing import Array

DATACLASSES: dict[str, type] = {}
# An HDF5 dataset costs about 1 kB and 0.1 ms, so shorter arrays go into the tree itself.
_INLINE_SIZE = 32
# Booleans and real numbers, which are all that an HDF5 dataset may hold here.
ARRAY_KINDS = "biuf"
# The bytes of one element: room for names of 16,000 characters.
_LARGEST_ITEM = 65_536
_SPARSE = {"csr": sparse.csr_array, "csc": sparse.csc_array}
_MNE_DICTS: dict[str, Callable[[dict], Any]] = {
    "Info": lambda d: mne.Info(**d),
    "Forward": lambda d: mne.Forward(d),
    "Projection": lambda d: mne.Projection(**d),
    "Transform": lambda d: mne.Transform(d["from"], d["to"], d["trans"]),
    "ConductorModel": lambda d: mne.bem.ConductorModel(d),
    "Covariance": lambda d: mne.Covariance(
        d["data"], d["names"], d["bads"], d["projs"], d["nfree"], method=d.get("method")
    ),
}


class Encoder:
    """Collect the large arrays of an object, each once, while its tree is built."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._index: dict[int, int] = {}

    def __call__(self, value: Any) -> Any:
        """Return the tree: a JSON scalar, or a list that starts with the name of a type."""
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, datetime.date):
            return [type(value).__name__, value.isoformat()]
        if sparse.issparse(value):
            value = value if value.format in _SPARSE else value.tocsr()
            return [value.format, self((value.data, value.indices, value.indptr, value.shape))]
        if isinstance(value, mne.SourceSpaces):
            return ["SourceSpaces", self((list(value), value.info))]
        if isinstance(value, mne.Evoked):
            parts = value.data, value.info, value.times[0], value.comment, value.nave
            return ["Evoked", self((*parts, value.kind, value.baseline))]
        if isinstance(value, dict):
            kind = type(value).__name__
            pairs = [[self(k), self(v)] for k, v in value.items()]
            return [kind if kind in _MNE_DICTS else "dict", pairs]
        if isinstance(value, list | tuple):
            return self._sequence(value)
        for kind, cls in DATACLASSES.items():
            if type(value) is cls:
                fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(cls)}
                return ["object", kind, self(fields)]
        raise TypeError(f"Cannot save a value of type {type(value).__name__}.")

    def _array(self, value: Array) -> list:
        if value.dtype.kind not in ARRAY_KINDS + "U" or value.itemsize > _LARGEST_ITEM:
            raise TypeError(f"Cannot save an array of type {value.dtype}.")
        if value.size <= _INLINE_SIZE or value.dtype.kind == "U":
            return ["inline", value.ravel().tolist(), value.dtype.str, value.shape]
        if id(value) not in self._index:
            self._index[id(value)] = len(self.arrays)
            self.arrays.append(value)
        return ["array", self._index[id(value)]]

    def _sequence(self, value: list | tuple) -> list:
        if isinstance(value, tuple):
            return ["tuple", [self(v) for v in value]]
        if len(value) > _INLINE_SIZE and all(
            isinstance(v, np.ndarray) and v.ndim == 1 and v.dtype == value[0].dtype for v in value
        ):
            return ["ragged", self((np.concatenate(value), np.cumsum([len(v) for v in value])))]
        return ["list", [self(v) for v in value]]


def known_classes(kind: str) -> dict[str, type]:
    """Return the registered classes, after importing all of the package if ``kind`` is not one.

    The package loads lazily, and a class is registered only when its module is imported.
    """
    if kind not in DATACLASSES:
        package = sys.modules[__name__.partition(".")[0]]
        for name in dir(package):
            getattr(package, name)
    return DATACLASSES


def _inline_array(values: list, dtype: np.dtype) -> Array:
    if dtype.kind not in ARRAY_KINDS + "U" or dtype.itemsize > _LARGEST_ITEM:
        raise ValueError(f"an array has the type {dtype}")
    return np.array(values, dtype)


def decode(tree: Any, read_array: Callable[[int], Array]) -> Any:
    """Rebuild what an Encoder took apart."""
    if not isinstance(tree, list):
        return tree
    kind, content = tree[0], tree[-1]
    if kind == "array":
        return read_array(content)
    if kind == "inline":
        return _inline_array(tree[1], np.dtype(tree[2])).reshape(content)
    if kind in ("date", "datetime"):
        return getattr(datetime, kind).fromisoformat(content)
    if kind in ("list", "tuple"):
        items = [decode(v, read_array) for v in content]
        return items if kind == "list" else tuple(items)
    if kind == "dict" or kind in _MNE_DICTS:
        pairs = {decode(k, read_array): decode(v, read_array) for k, v in content}
        return pairs if kind == "dict" else _MNE_DICTS[kind](pairs)
    parts = decode(content, read_array)
    if kind == "ragged":
        return np.split(parts[0], parts[1][:-1])
    if kind in _SPARSE:
        matrix = _SPARSE[kind](parts[:3], shape=parts[3])
        matrix.check_format()  # SciPy's products trust the indices
        return matrix
    if kind == "SourceSpaces":
        return mne.SourceSpaces(*parts)
    if kind == "Evoked":
        evoked = mne.EvokedArray(*parts[:6], verbose="error")
        evoked.baseline = parts[6] if len(parts) > 6 else None  # it was subtracted before saving
        return evoked
    if kind == "object":
        return known_classes(tree[1])[tree[1]](**parts)
    raise ValueError(f"unknown type {kind!r}")
