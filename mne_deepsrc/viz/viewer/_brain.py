"""The brain that the viewer draws: an image, named regions, and maps at points."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from scipy.spatial import KDTree

from ..._utils.typing import Array
from ...source_space._anatomy import DEEP_LABELS, Segmentation, label_name, mri_to_mni
from ...source_space.standards._gyri import PARCEL_NAMES
from .._anatomy import coarser, read_first
from .._common import structure_label
from .._paint import spacing
from .._scene import Scene
from ._document import Content

# The eye tells few more grays apart, and each halving of their number shrinks the page.
_GRAYS = 64
# The side (mm) of the voxels that stand in for a missing segmentation.
_SKETCH_VOXEL = 2.0
# Balls of this radius, in steps, leave no gap in a cubic grid.
_COVER = 0.87


def describe_brain(folder: Path | None, image: Any, side: float) -> Content | None:
    """Return a subject's regions and an image without a face, in voxels of about ``side`` (m)."""
    if folder is None or (labels := read_first(folder, "aparc+aseg", "aseg")) is None:
        return None
    labels = coarser(labels, side)
    numbers = np.union1d(labels.labels, 0)[:256]
    labels.labels = np.searchsorted(numbers, labels.labels).clip(max=len(numbers) - 1)
    gray = None
    if image is not None:
        gray = coarser(Segmentation.read_values(folder.name, folder.parent, image), side)
        white = np.percentile(np.abs(gray.labels), 99.8) or 1
        gray.labels = np.round((gray.labels / white).clip(0, 1) * (_GRAYS - 1)) * (220 // _GRAYS)
    try:
        to_mni = mri_to_mni(folder.name, folder.parent)
        to_mni[:3, 3] *= 1000
    except FileNotFoundError:
        to_mni = None
    return dict(
        labels=_volume(labels),
        image=gray and _volume(gray),
        names=["", *map(_region_name, numbers[1:].tolist())],
        gray=[n in DEEP_LABELS.values() or _is_cortex(label_name(n)) for n in numbers.tolist()],
        deep=np.isin(numbers, list(DEEP_LABELS.values())).tolist(),
        toMni=to_mni,
    )


def sketch_brain(scene: Scene) -> Content:
    """Return a brain that is made of the source points alone."""
    corner = scene.positions.min(axis=0) - 10
    shape = ((np.ptp(scene.positions, axis=0) + 20) / _SKETCH_VOXEL).astype(int)
    voxels = corner + _SKETCH_VOXEL * np.indices(shape).reshape(3, -1).T
    reach = _COVER * spacing(scene.positions[scene.on_cortex == scene.on_cortex.any()])
    nearest = KDTree(scene.positions).query(voxels, distance_upper_bound=reach)[1]
    labels = np.append(scene.space + 1, 0)[nearest].clip(max=255).reshape(shape)
    affine = nib.affines.from_matvec(_SKETCH_VOXEL * np.eye(3) / 1000, corner / 1000)
    return dict(
        labels=_volume(Segmentation(labels, affine)),
        image=None,
        names=["", *map(structure_label, scene.names)],
        deep=[space > scene.n_surfaces for space in range(len(scene.names) + 1)],
        gray=[False] + [True] * len(scene.names),
        toMni=None,
        note="The subject's anatomy was not found, so the brain is drawn from the source points.",
    )


def make_points(positions: Array, step: float) -> Content:
    """Return points (mm) that each stand for the tissue around them, ``step`` mm apart."""
    return dict(positions=positions, radius=_COVER * step)


def make_layer(
    name: str, points: Content, weights: Array, courses: Array, top: float, signed: bool = False
) -> Content:
    """Return a map whose values are ``weights @ courses``, or the norms of its vectors.

    The shapes are (n_points, 1 or 3, n_courses) and (n_courses, 1 or n_times).
    """
    return points | dict(name=name, weights=weights, courses=courses, top=top or 1, signed=signed)


def _volume(volume: Segmentation) -> Content:
    to_mri = np.diag([1e3, 1e3, 1e3, 1]) @ volume.affine
    return dict(values=volume.labels.astype(np.uint8), toMri=to_mri, toVoxel=np.linalg.inv(to_mri))


def _is_cortex(name: str) -> bool:
    return name.startswith("ctx-") or name.endswith("-Cortex")


def _region_name(label: int) -> str:
    name = label_name(label)
    kind, *rest = name.split("-", 2)
    if kind == "ctx" and len(rest) == 2:
        side = "Left" if rest[0] == "lh" else "Right"
        return f"{side} {PARCEL_NAMES.get(rest[1], 'cortex')}"
    return "Corpus callosum" if name.startswith("CC_") else structure_label(name)
