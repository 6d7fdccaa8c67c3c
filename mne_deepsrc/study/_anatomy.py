"""Digests of the files of a FreeSurfer subject that a study reads besides its heads."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..io._cache import digest, files_digest

# What source spaces, derived divisions and morphs read of a FreeSurfer subject.
_ANATOMY = (
    "surf/?h.white",
    "surf/?h.sphere",
    "surf/?h.sphere.reg",
    "label/?h.cortex.label",
    "label/?h.aparc.annot",
    "mri/transforms/talairach.xfm",
    *(f"mri/{name}.*" for name in ("aseg", "orig", "T1", "brain")),
)


def anatomy_digest(folder: Path) -> str:
    """Return a digest of a FreeSurfer subject."""
    files = [path for pattern in _ANATOMY for path in sorted(folder.glob(pattern))]
    return digest([folder.name, files_digest(files)])


def files_named(folder: Path, options: Any) -> str:
    """Return a digest of the images that ``options`` name, in a subject's folder or elsewhere."""
    files = []
    for name in _names(options):
        own = folder / "mri" / Path(name).expanduser()
        files += [own, *(own.parent / f"{own.stem}.{end}" for end in ("nii.gz", "nii")), Path(name)]
    return files_digest(files)


def _names(value: Any) -> list[str]:
    """Return every text within some options, since any may name a file."""
    if isinstance(value, str | os.PathLike):
        return [os.fspath(value)]
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        value = [value[key] for key in sorted(value, key=str)]
    if isinstance(value, list | tuple):
        return [name for item in value for name in _names(item)]
    return []
