"""The head that stands in for a missing MRI, and its copies at other sizes."""

import os
import shutil
from pathlib import Path

import mne

from ..._utils.typing import PathLike
from ...io._atomic import make_folder, scratch_folder
from ...io._cache import files_digest
from ...io._paths import data_folder
from ...source_space._part import KEY
from ._subject import SUBJECT, make_template_subject

TEMPLATES = ("fsaverage", SUBJECT)
_SKULL = [f"bem/{name}.surf" for name in ("inner_skull", "outer_skull", "outer_skin")]
_NEEDED = ["mri/aseg.mgz", "mri/T1.mgz", "surf/lh.white", "surf/rh.white", *_SKULL]
# What plots, morphs and labels read of a subject.
_COPIED = [
    *(f"surf/?h.{name}" for name in "white pial inflated sphere sphere.reg curv sulc".split()),
    *(f"mri/{name}.mgz" for name in ("T1", "brain", "aseg", "aparc+aseg")),
    *("mri/transforms/talairach.xfm", "label/?h.cortex.label", "label/?h.aparc*.annot"),
    *("bem/*-head.fif", "bem/*-fiducials.fif", *_SKULL),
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
            if all((folder / file).is_file() for file in _NEEDED):
                return folder
    return make_template_subject()


def scaled_subject(template: Path, scale: float) -> Path:
    """Return the folder of the template at another size, and write it if it is not there."""
    files = [path for pattern in _COPIED for path in sorted(template.glob(pattern))]
    name = f"{template.name}_{100 * scale:.0f}_{files_digest(files)[:6]}"
    folder = data_folder() / "subjects" / name
    if folder.is_dir():
        return folder
    make_folder(folder.parent, "Move it with MNE's MNE_DATA setting, or pass subject.")
    # MNE writes beside the original, and scales every source space and BEM that it finds there.
    with scratch_folder(folder.parent) as scratch:
        for path in files:
            copy = Path(scratch, template.name, path.relative_to(template))
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
        labelled = Path(scratch, template.name, "label").is_dir()
        mne.scale_mri(
            template.name,
            name,
            scale,
            subjects_dir=scratch,
            skip_fiducials=True,
            labels=labelled,
            annot=labelled,
            verbose="error",
        )
        try:
            os.rename(Path(scratch, name), folder)
        except OSError:
            if not folder.is_dir():  # otherwise another process was quicker
                raise
    return folder


def scale_source_space(src: mne.SourceSpaces, scale: float, folder: Path) -> None:
    """Make a template's source space that of its scaled copy in ``folder``, in place.

    All heads that are fitted to one template thus share their divisions.
    """
    # The volume spaces share their grid, which must be scaled once.
    scaled = {id(space["rr"]): scale * space["rr"] for space in src}
    for space, grid in [(space, scaled[id(space["rr"])]) for space in src]:
        part = space[KEY]
        part["size"] = part["size"] * scale ** (2 if part["surface"] else 3)
        space.update(rr=grid, subject_his_id=folder.name)
        if space["type"] == "surf":
            space["nearest_dist"] = scale * space["nearest_dist"]
            continue
        for key in ("src_mri_t", "vox_mri_t"):
            affine = space[key]["trans"] * [[scale], [scale], [scale], [1]]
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
