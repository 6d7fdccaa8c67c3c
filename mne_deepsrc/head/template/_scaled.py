"""The head that stands in for a missing MRI, and its copies at other sizes."""

import re
import shutil
from pathlib import Path

import mne
import numpy as np

from ..._utils.typing import Array, PathLike
from ...io._cache import files_digest
from ...io._paths import data_folder
from ...source_space._part import KEY
from .._folder import is_current, write_subject
from ._subject import SUBJECT, make_template_subject, write_skull
from ._surfaces import ADULT

TEMPLATES = ("fsaverage", SUBJECT)
_NEEDED = ["mri/aseg.mgz", "mri/T1.mgz", "surf/lh.white", "surf/rh.white"]
# What plots, morphs and labels read of a subject.
_COPIED = [
    *(f"surf/?h.{name}" for name in "white pial inflated sphere sphere.reg curv sulc".split()),
    *(f"mri/{name}.mgz" for name in ("T1", "brain", "aseg", "aparc+aseg")),
    *("mri/transforms/talairach.xfm", "label/?h.cortex.label", "label/?h.aparc*.annot"),
    *("bem/*-head.fif", "bem/*-fiducials.fif"),
]


def find_template(subjects_dir: PathLike | None) -> Path:
    """Return the folder of the user's fsaverage, or else of the package's own template."""
    known = [mne.get_config("SUBJECTS_DIR"), data_folder().parent / "MNE-fsaverage-data"]
    if subjects_dir is not None:
        if not Path(subjects_dir).expanduser().is_dir():
            raise FileNotFoundError(f"There is no folder {subjects_dir}. Check subjects_dir.")
        known.insert(0, subjects_dir)
    for root in filter(None, known):
        for name in TEMPLATES:
            folder = Path(root).expanduser().absolute() / name
            if name == SUBJECT and folder.is_dir():
                return make_template_subject(root)
            if all((folder / file).is_file() for file in _NEEDED):
                return folder
    return make_template_subject()


def is_template(subject: str | None) -> bool:
    """Tell whether a subject is a template, or a scaled copy of one."""
    return subject is not None and subject.startswith(TEMPLATES)


def scaled_subject(template: Path, size: float) -> Path:
    """Return the folder of the template as a typical adult of some size, and write it if needed."""
    name = f"{template.name}_adult{100 * size:.0f}"
    return _write_scaled(template, name, size * ADULT)


def find_subject(subject: str, subjects_dir: PathLike | None) -> Path | None:
    """Return the folder that holds a saved result's subject. A template is made again."""
    if subjects_dir is not None and Path(subjects_dir, subject).expanduser().is_dir():
        return Path(subjects_dir)
    # The copies of earlier releases have the template's own proportions, and a digest.
    named = re.fullmatch(rf"{SUBJECT}(?:_(adult)?(\d{{2,3}})(?:_[0-9a-f]{{6}})?)?", subject)
    if named is None:
        return None
    try:
        folder = make_template_subject(verbose="warning")
        if named[2]:
            zooms = int(named[2]) / 100 * (ADULT if named[1] else np.ones(3))
            _write_scaled(folder, subject, zooms)
    except (ImportError, OSError):  # without the extra, or without room to write
        return None
    return folder.parent


def _write_scaled(template: Path, name: str, zooms: Array) -> Path:
    files = [path for pattern in _COPIED for path in sorted(template.glob(pattern))]
    folder, key = data_folder() / "subjects" / name, files_digest(files)

    def write(draft: Path) -> None:
        # MNE writes beside the original, and scales every source space and BEM that it finds there.
        original = draft.parent / template.name
        for path in files:
            copy = original / path.relative_to(template)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
        labelled = (original / "label").is_dir()
        options = dict(skip_fiducials=True, labels=labelled, annot=labelled, verbose="error")
        mne.scale_mri(template.name, name, zooms, subjects_dir=draft.parent, **options)
        write_skull(draft, zooms)
        if (credits := template / "CREDITS.txt").is_file():
            shutil.copyfile(credits, draft / credits.name)

    if not is_current(folder, key):
        write_subject(folder, key, write)
    return folder


def scale_source_space(src: mne.SourceSpaces, zooms: Array, folder: Path) -> None:
    """Make a template's source space that of its scaled copy in ``folder``, in place.

    All heads that are fitted to one template thus share their divisions.
    """
    size = np.cbrt(zooms.prod())
    # The volume spaces share their grid, which must be scaled once.
    scaled = {id(space["rr"]): zooms * space["rr"] for space in src}
    for space, grid in [(space, scaled[id(space["rr"])]) for space in src]:
        part = space[KEY]
        part["size"] = part["size"] * size ** (2 if part["surface"] else 3)
        space.update(rr=grid, subject_his_id=folder.name)
        if part["surface"]:  # normals turn away from an axis that is stretched
            spread = part["spread"] / np.outer(zooms, zooms)
            length = np.sqrt(np.einsum("pii->p", spread) / np.einsum("pii->p", part["spread"]))
            part["spread"] = spread / length[:, None, None] ** 2
            part["normal"] = part["normal"] / zooms / length[:, None]
        if space["type"] == "surf":
            normals = space["nn"] / zooms
            space["nn"] = normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-30)
            space["nearest_dist"] = size * space["nearest_dist"]
            continue
        for key in ("src_mri_t", "vox_mri_t"):
            affine = space[key]["trans"] * np.r_[zooms, 1][:, None]
            space[key] = mne.Transform("mri_voxel", "mri", affine)
        space["mri_volume_name"] = str(folder / "mri" / "T1.mgz")


def scale_bem(bem: mne.bem.ConductorModel, scale: float) -> mne.bem.ConductorModel:
    """Return a BEM at another size. Its solution depends only on solid angles, and stays."""
    powers = dict(rr=1, tri_cent=1, tri_area=2)
    surfaces = [
        surface | {key: surface[key] * scale**n for key, n in powers.items() if key in surface}
        for surface in bem["surfs"]
    ]
    return mne.bem.ConductorModel(bem, surfs=surfaces)
