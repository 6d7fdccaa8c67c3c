"""The tissue of a deep structure, as elements of 1 mm."""

from collections.abc import Callable

import numpy as np
from mne.transforms import apply_trans
from scipy import ndimage

from .._utils.typing import Array, PathLike
from ._anatomy import DEEP_LABELS, Segmentation, label_ids, label_table, mri_to_mni, subject_folder
from ._structures import Structure
from ._volume import Grid
from .standards._subregions import subregion_files

# The papers' dipole spacing (m). Sampling every image at it makes resolution and axes irrelevant.
STEP = 0.001
# How far (m) each part lies below the top of the aseg's brainstem. The midbrain is 15 to 20 mm
# long, and the aseg leaves its top to the ventral diencephalon. The pons is about 27 mm long.
_BRAINSTEM_DEPTHS = dict(Midbrain=(-np.inf, 0.015), Pons=(0.015, 0.042), Medulla=(0.042, np.inf))
# Smoothing (in elements) that removes the voxels' staircase from a boundary's normals.
_NORMAL_SMOOTHING = 1.5


def find_tissue(
    structure: Structure, aseg: Segmentation, subject: str, subjects_dir: PathLike | None
) -> Array:
    """Return the centres of the structure's elements, in whole millimetres of the MRI frame."""
    if structure.mni is not None:
        assert structure.radius is not None
        centre, radius = np.array(structure.mni) / 1000, structure.radius / 1000
        to_mni = mri_to_mni(subject, subjects_dir)
        return _fill(
            apply_trans(np.linalg.inv(to_mni), centre[None]),
            2 * radius,
            lambda points: np.linalg.norm(apply_trans(to_mni, points) - centre, axis=1) <= radius,
        )
    if structure.image is None and structure.label is None:
        return _brainstem_part(structure.name, aseg, subject, subjects_dir)
    if structure.label is None:
        image = Segmentation.read_values(subject, subjects_dir, structure.image)
        values = np.nan_to_num(image.labels)
        return _labelled(Segmentation(values > values.max() / 2, image.affine), [1])
    labels = np.atleast_1d(np.array(structure.label, object))
    ids = [i for label in labels for i in (label_ids(label) if isinstance(label, str) else [label])]
    if structure.image is not None:
        # Bare numbers may be of any atlas, and names are FreeSurfer's.
        named = any(isinstance(label, str) for label in labels)
        read = Segmentation.read if named else Segmentation.read_values
        return _labelled(read(subject, subjects_dir, structure.image), ids)
    tissue = _labelled(aseg, ids)
    if len(tissue):
        return tissue
    files = subregion_files(subject_folder(subject, subjects_dir), ids)
    found = [_labelled(Segmentation.read(subject, subjects_dir, path), ids) for path in files]
    return np.unique(np.concatenate([tissue, *found]), axis=0)


def _fill(near: Array, margin: float, contains: Callable[[Array], Array]) -> Array:
    if not len(near):
        return np.empty((0, 3), int)
    box = np.array([near.min(axis=0) - margin, near.max(axis=0) + margin])
    points = Grid.around(box, STEP).positions()
    # The nudge settles points on the border of two voxels alike in every image orientation.
    return np.rint(points[contains(points + 1e-3 * STEP)] / STEP).astype(int)


def _labelled(image: Segmentation, ids: list[int]) -> Array:
    ids = [image.renumbered.get(number, number) for number in ids]
    margin = np.abs(image.affine[:3, :3]).sum(axis=1).max() / 2
    return _fill(image.points(ids), margin, lambda points: np.isin(image.at(points), ids))


def _brainstem_part(
    name: str, aseg: Segmentation, subject: str, subjects_dir: PathLike | None
) -> Array:
    stem = _labelled(aseg, [DEEP_LABELS["Brain-Stem"]])
    if not len(stem):
        return _labelled(aseg, [label_table()[name]])
    upward = np.array([0, 0, 1.0])
    if (subject_folder(subject, subjects_dir) / "mri/transforms/talairach.xfm").is_file():
        upward = mri_to_mni(subject, subjects_dir)[2, :3]
    height = STEP * stem @ upward
    top = np.percentile(height, 99.5)  # not a stray top voxel
    start, end = _BRAINSTEM_DEPTHS[name]
    return stem[(height <= top - start) & (height > top - end)]


def boundary(tissue: Array) -> tuple[Array, Array, Array]:
    """Return the elements on the tissue's boundary, their outward normals and their areas (m²)."""
    corner = tissue.min(axis=0) - 6  # room for the smoothing
    index = tuple((tissue - corner).T)
    mask = np.zeros(tissue.max(axis=0) - corner + 7)
    mask[index] = 1
    slope = np.gradient(ndimage.gaussian_filter(mask, _NORMAL_SMOOTHING))
    normals = -np.column_stack([component[index] for component in slope])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-12)
    # An exposed face counts by its projection on the smooth surface.
    exposed = [
        2 - np.roll(mask, 1, axis)[index] - np.roll(mask, -1, axis)[index] for axis in range(3)
    ]
    area = (np.abs(normals) * np.column_stack(exposed)).sum(axis=1) * STEP**2
    outside = area > 1e-3 * STEP**2
    return tissue[outside], normals[outside], area[outside]
