"""A FreeSurfer subject's files, and label images, in MNE's MRI frame (surface RAS, metres)."""

import gzip
import itertools
import os
import zlib
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any

import mne
import nibabel as nib
import numpy as np
from mne.transforms import apply_trans

from .._utils.checks import check_type, suggest, warn
from .._utils.typing import Array, PathLike
from .standards._spaces import has_mni_grid, space_name, to_mni305
from .standards._subregions import SUBREGION_LABELS

# The deep gray structures of FreeSurfer's aseg, in the order of tables and figures.
DEEP_LABELS = {
    "Left-Thalamus-Proper": 10,
    "Right-Thalamus-Proper": 49,
    "Left-Caudate": 11,
    "Right-Caudate": 50,
    "Left-Putamen": 12,
    "Right-Putamen": 51,
    "Left-Amygdala": 18,
    "Right-Amygdala": 54,
    "Left-Hippocampus": 17,
    "Right-Hippocampus": 53,
    "Brain-Stem": 16,
}
# Infant FreeSurfer gives the thalami the numbers that an adult's aseg leaves unused.
_OTHER_THALAMI = {9: 10, 48: 49}
_IMAGE_ENDINGS = (".mgz", ".nii.gz", ".nii")


def subject_folder(subject: str, subjects_dir: PathLike | None) -> Path:
    """Return a subject's folder, or say why there is none."""
    check_type("subject", subject, str, "Give the name of the subject's folder in subjects_dir.")
    subjects_dir = subjects_dir or mne.get_config("SUBJECTS_DIR")
    if subjects_dir is None:
        raise ValueError("Pass subjects_dir, or set SUBJECTS_DIR, to FreeSurfer's subjects folder.")
    root = Path(subjects_dir).expanduser()
    if not (root / subject).is_dir():
        known = [p.name for p in root.iterdir() if p.is_dir()] if root.is_dir() else []
        raise FileNotFoundError(
            f"There is no subject {subject!r} in {root}. Check subject and subjects_dir."
            + suggest(subject, known)
        )
    return root / subject


def subject_file(subject: str, subjects_dir: PathLike | None, name: str) -> Path:
    """Return a file such as "mri/aseg.mgz"; an image may be NIfTI instead."""
    path = subject_folder(subject, subjects_dir) / name
    endings = _IMAGE_ENDINGS if path.suffix == ".mgz" else (path.suffix,)
    for ending in endings:
        if path.with_suffix(ending).is_file():
            return path.with_suffix(ending)
    raise FileNotFoundError(
        f"The FreeSurfer file {path} is missing. Run recon-all for {subject!r}, or use "
        "mne_deepsrc.datasets.make_template_subject() if there is no MRI."
    )


def load_image(image: Any, subject: str | None = None, subjects_dir: PathLike | None = None) -> Any:
    """Return a nibabel image, from itself, a path, or a name in the subject's mri folder."""
    if isinstance(image, nib.spatialimages.SpatialImage):
        return image
    check_type("An image", image, (str, os.PathLike), "Give a path or a nibabel image.")
    path = Path(image).expanduser()
    if subject is not None and not path.is_absolute():
        own = subject_folder(subject, subjects_dir) / "mri" / path
        if own.is_file() or not path.is_file():
            path = subject_file(subject, subjects_dir, f"mri/{path}")
    try:
        return nib.load(path)
    except (nib.filebasedimages.ImageFileError, nib.freesurfer.mghformat.MGHError) as error:
        raise ValueError(f"{path} is not an MGZ or NIfTI image.") from error
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is truncated or damaged. Copy it again.") from error


def image_data(image: Any) -> Array:
    """Return the voxels of a 3D image."""
    try:
        data = np.asarray(image.dataobj)
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"{image.get_filename()} is truncated. Copy it again.") from error
    if data.ndim < 3 or np.prod(data.shape[3:]) != 1:
        raise ValueError(f"An image must be one 3D volume, got the shape {data.shape}.")
    return data.reshape(data.shape[:3])


def reference_image(subject: str, subjects_dir: PathLike | None) -> Any:
    """Return the image whose header ties the subject's MRI frame to the scanner's."""
    return load_image(_reference_file(subject, subjects_dir))


def _reference_file(subject: str, subjects_dir: PathLike | None) -> Path:
    folder = subject_folder(subject, subjects_dir) / "mri"
    for ending, stem in itertools.product(_IMAGE_ENDINGS, ("orig", "T1", "brain", "aseg")):
        if (folder / f"{stem}{ending}").is_file():
            return folder / f"{stem}{ending}"
    return subject_file(subject, subjects_dir, "mri/T1.mgz")


def _vox_to_mri_mm(image: Any) -> Array:
    """Return FreeSurfer's own affine, for a NIfTI image as if it had been conformed."""
    if isinstance(image, nib.MGHImage):
        return image.header.get_vox2ras_tkr().astype(float)
    affine = image.affine.copy()
    affine[:3, 3] = -affine[:3, :3] @ (np.array(image.shape[:3]) / 2)
    return affine


def mri_to_scanner(subject: str, subjects_dir: PathLike | None) -> Array:
    """Return the affine from the MRI frame to scanner RAS, both in metres."""
    path = _reference_file(subject, subjects_dir).absolute()
    stat = path.stat()
    return _read_mri_to_scanner(path, (stat.st_ino, stat.st_size, stat.st_ctime_ns)).copy()


@lru_cache(maxsize=16)
def _read_mri_to_scanner(path: Path, stamp: tuple[int, ...]) -> Array:
    """Read it once for each ``stamp`` of the file: an MGZ's header takes unpacking all of it."""
    image = load_image(path)
    affine = image.affine @ np.linalg.inv(_vox_to_mri_mm(image))
    affine[:3, 3] /= 1000
    return affine


def voxel_to_mri(image: Any, subject: str | None, subjects_dir: PathLike | None) -> Array:
    """Return the affine from voxels to the MRI frame in metres.

    With a subject, the image's own affine leads to that subject's scanner frame, or to MNI or
    Talairach space if its NIfTI code says so. Without one, it is taken to lead to the MRI frame.
    """
    affine = np.diag([1e-3, 1e-3, 1e-3, 1]) @ image.affine
    space, name = space_name(image), image.get_filename() or "The image"
    unknown = (
        f"{name} has the NIfTI code 0, so its place and even its sides are unknown. State its "
        'space with image.set_sform(affine, "scanner") or "mni".'
    )
    if subject is None:
        if space == "unknown":
            warn(unknown)
        return affine
    in_scanner = np.linalg.inv(mri_to_scanner(subject, subjects_dir)) @ affine
    doubtful = space not in ("scanner", "aligned") or has_mni_grid(image)
    if not doubtful or _on_own_grid(image, subject, subjects_dir):
        return in_scanner
    if space == "unknown":
        raise ValueError(unknown)
    if (to_mni := to_mni305(space)) is not None:
        return np.linalg.inv(mri_to_mni(subject, subjects_dir)) @ to_mni @ affine
    if not _scanner_is_mni(subject, subjects_dir):
        warn(
            f"{name} looks normalised to a template, but its NIfTI code is {space!r}, so it is "
            f"read in the scanner frame of {subject!r}. If it is in MNI space, say so with "
            'image.set_sform(image.affine, "mni").'
        )
    return in_scanner


def _on_own_grid(image: Any, subject: str, subjects_dir: PathLike | None) -> bool:
    """Tell whether an image has the voxels of the subject's MRI, whatever code it inherited."""
    own = reference_image(subject, subjects_dir)
    return image.shape[:3] == own.shape[:3] and np.allclose(image.affine, own.affine, atol=1e-3)


def _scanner_is_mni(subject: str, subjects_dir: PathLike | None) -> bool:
    if not (subject_folder(subject, subjects_dir) / "mri/transforms/talairach.xfm").is_file():
        return False
    frames = mri_to_mni(subject, subjects_dir), mri_to_scanner(subject, subjects_dir)
    return np.allclose(*frames, atol=0.002)


def mri_to_mni(subject: str, subjects_dir: PathLike | None) -> Array:
    """Return the affine from the MRI frame to MNI305, both in metres."""
    subject_file(subject, subjects_dir, "mri/transforms/talairach.xfm")
    root = subject_folder(subject, subjects_dir).parent
    # mne.read_talxfm would need orig.mgz or T1.mgz.
    scanner_to_mni = mne.transforms.read_ras_mni_t(subject, root)["trans"]
    scanner_to_mni[:3, 3] /= 1000
    return scanner_to_mni @ mri_to_scanner(subject, subjects_dir)


@cache
def label_table() -> dict[str, int]:
    """Return FreeSurfer's label numbers by name, with one name and number for each thalamus."""
    table = dict(mne.read_freesurfer_lut()[0])
    for side in ("Left", "Right"):
        table.pop(f"{side}-Thalamus", None)
    # These have numbers that no aseg uses, and would hide or double the structures that it has.
    unused = "Amygdala Cerebral_Cortex Cerebral_White_Matter lateral_ventricle Inf_Lat_Vent"
    for name in [*unused.split(), "brainstem"]:
        table.pop(name, None)
    return table | SUBREGION_LABELS | DEEP_LABELS


@lru_cache(maxsize=4096)  # each look-up compares with all of FreeSurfer's table
def name_key(name: str) -> str:
    """Return the form in which structure names are compared."""
    key = name.strip().lower().replace("_", "-").replace(" ", "-")
    return key.removesuffix("-proper").replace("brainstem", "brain-stem")


def match_name(name: str, known: list[str]) -> list[str]:
    """Return the known names that ``name`` means: itself, or both sides if it names no side."""
    check_type("A structure's name", name, str)
    key = name_key(name)
    for keys in ({key}, {f"left-{key}", f"right-{key}"}):
        if found := [k for k in known if name_key(k) in keys]:
            return found
    unsided = [k.partition("-")[2] for k in known if k.startswith("Left-")]
    raise ValueError(f"Unknown structure {name!r}.{suggest(name, [*known, *unsided])}")


def label_ids(name: str) -> list[int]:
    """Return the FreeSurfer label numbers that a name stands for."""
    return [label_table()[k] for k in match_name(name, list(label_table()))]


def label_name(label: int) -> str:
    """Return the name of a FreeSurfer label number."""
    return next((k for k, v in label_table().items() if v == label), f"Label-{label}")


@dataclass(eq=False)
class Segmentation:
    """A label image, with the affine from its voxels to the MRI frame in metres."""

    labels: Array
    affine: Array
    #: The usual number of each label that the file numbered otherwise.
    renumbered: dict[int, int] = field(default_factory=dict)

    @classmethod
    def read(
        cls, subject: str | None, subjects_dir: PathLike | None, image: Any = "aseg.mgz"
    ) -> "Segmentation":
        """Read a subject's aseg, or another image of FreeSurfer's labels."""
        aseg = cls.read_values(subject, subjects_dir, image)
        for other, usual in _OTHER_THALAMI.items():
            if (voxels := aseg.labels == other).any() and not (aseg.labels == usual).any():
                aseg.labels = aseg.labels.copy(order="K")  # it may be the user's own array
                aseg.labels[voxels] = usual
                aseg.renumbered[other] = usual
        return aseg

    @classmethod
    def read_values(
        cls, subject: str | None, subjects_dir: PathLike | None, image: Any
    ) -> "Segmentation":
        """Read any image that ``load_image`` takes, such as a mask or a map, as it is."""
        image = load_image(image, subject, subjects_dir)
        return cls(image_data(image), voxel_to_mri(image, subject, subjects_dir))

    @property
    def voxel_volume(self) -> float:
        """The volume of a voxel in m³."""
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def at(self, points: Array) -> Array:
        """Return the label at each point; 0 outside the image."""
        voxels = np.floor(apply_trans(np.linalg.inv(self.affine), points) + 0.5).astype(int)
        inside = ((voxels >= 0) & (voxels < self.labels.shape)).all(axis=1)
        found = np.zeros(len(voxels), self.labels.dtype.newbyteorder("="))
        found[inside] = self.labels[tuple(voxels[inside].T)]
        return found

    def points(self, ids: list[int]) -> Array:
        """Return the centres of the voxels that carry one of the labels, none of them 0."""
        box, corner = self._box
        mask = np.zeros_like(box, bool)
        for label in ids:
            mask |= box == label
        voxels = np.unravel_index(np.flatnonzero(mask.T), mask.shape, order="F")
        return apply_trans(self.affine, np.transpose(voxels) + corner)

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        """The labelled part of the image, a fifth of a conformed one, and its first voxel."""
        used = self.labels != 0
        flat = used.any(axis=2)
        spans = [np.flatnonzero(a) for a in (flat.any(axis=1), flat.any(axis=0), used.any((0, 1)))]
        if not len(spans[0]):
            return self.labels[:1, :1, :1], np.zeros(3)
        box = self.labels[tuple(slice(span[0], span[-1] + 1) for span in spans)]
        return box.copy(order="K"), np.array([span[0] for span in spans], float)
