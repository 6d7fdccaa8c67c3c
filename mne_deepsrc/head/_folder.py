"""Subject folders that this package writes, and makes again when they are damaged or outdated."""

import filecmp
import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import nibabel as nib
import numpy as np

from .._utils.typing import Array
from ..io._atomic import replace_file, scratch_folder
from ..io._paths import make_subject_folder

#: The record of a folder: what it was made from, and the size of each of its files.
RECORD = "deepsrc.json"
#: FreeSurfer's conformed grid: 256 voxels of 1 mm a side, LIA, centred on the MRI frame's origin.
SHAPE = (256, 256, 256)
AFFINE = np.array([[-1.0, 0, 0, 128], [0, 0, 1, -128], [0, -1, 0, 128], [0, 0, 0, 1]])
SKULL = ("inner_skull", "outer_skull", "outer_skin")


def read_record(folder: Path) -> dict:
    """Return the record of a folder, which is empty if this package did not write it."""
    with suppress(OSError, ValueError):
        if isinstance(record := json.loads((folder / RECORD).read_bytes()), dict):
            return record
    return {}


def is_current(folder: Path, key: str) -> bool:
    """Tell whether a folder was made from what ``key`` stands for, and is still whole."""
    record = read_record(folder)
    with suppress(OSError):
        sizes = record.get("files", {}).items()
        return record.get("key") == key and all((folder / f).stat().st_size == n for f, n in sizes)
    return False


def write_subject(folder: Path, key: str, write: Callable[[Path], dict | None]) -> None:
    """Let ``write`` fill a draft, and move in the files that differ. Other files are kept.

    ``write`` may return further entries of the record. Each file appears whole or not at all, and
    the record comes last, so several processes may do this at once.
    """
    make_subject_folder(folder)
    with scratch_folder(folder) as scratch:
        draft = scratch / folder.name
        notes = write(draft) or {}
        files = [path.relative_to(draft) for path in sorted(draft.rglob("*")) if path.is_file()]
        sizes = {file.as_posix(): (draft / file).stat().st_size for file in files}
        record = json.dumps(notes | dict(key=key, files=sizes), indent=1)
        (draft / RECORD).write_text(record, encoding="utf-8")
        for file in (*files, Path(RECORD)):
            new, old = draft / file, folder / file
            old.parent.mkdir(parents=True, exist_ok=True)
            # A file that another process has just made may be open there.
            if not old.is_file() or not filecmp.cmp(new, old, shallow=False):
                replace_file(new, old)


def write_surface(
    fname: Path, points: Array, triangles: Array, centre: Array | None = None
) -> None:
    """Write a surface (mm) on the conformed grid, whose ``centre`` is in scanner coordinates."""
    volume_info = {
        "head": np.array([2, 0, 20]),
        "valid": "1  # volume info valid",
        "filename": "../mri/T1.mgz",
        "volume": np.array(SHAPE),
        "voxelsize": np.ones(3),
        "xras": AFFINE[:3, 0],
        "yras": AFFINE[:3, 1],
        "zras": AFFINE[:3, 2],
        "cras": np.zeros(3) if centre is None else centre,
    }
    fname.parent.mkdir(parents=True, exist_ok=True)
    nib.freesurfer.write_geometry(fname, points, triangles, "created by mne-deepsrc", volume_info)


def write_talairach(folder: Path, to_mni: Array) -> None:
    """Write a subject's affine from scanner coordinates to MNI305, in mm."""
    rows = "\n".join(" ".join(f"{value:.8f}" for value in row) for row in to_mni[:3])
    text = f"MNI Transform File\n\nTransform_Type = Linear;\nLinear_Transform =\n{rows};\n"
    (folder / "mri/transforms").mkdir(parents=True, exist_ok=True)
    (folder / "mri/transforms/talairach.xfm").write_text(text, encoding="ascii")
