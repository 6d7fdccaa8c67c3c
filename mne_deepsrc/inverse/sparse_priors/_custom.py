"""Labels, structures, maps and images as weights on a source space."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import mne
import nibabel as nib
import numpy as np
from mne.io.constants import FIFF
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._utils.typing import Array, PathLike
from ...source_space._anatomy import Segmentation, match_name
from ...source_space._gray_matter import (
    complete_structures,
    recorded_subjects_dir,
    source_structures,
)

_IMAGE_ENDINGS = (".nii", ".nii.gz", ".mgz", ".mgh")


def read_components(
    components: Sequence[Any] | Mapping[str, Any],
    src: mne.SourceSpaces,
    points: Array | None,
    subjects_dir: PathLike | None,
    graph: Any,
) -> tuple[list[str], Any]:
    """Return the components' names and rows of weights, split along ``graph`` if there is one.

    ``points`` are the sources in the MRI frame, or None if that frame is unknown.
    """
    if isinstance(components, Mapping):
        named = [(str(name), item) for name, item in components.items()]
    else:
        items = components if isinstance(components, list | tuple) else [components]
        named = [
            (item if isinstance(item, str) else getattr(item, "name", "") or f"Custom-{i}", item)
            for i, item in enumerate(items)
        ]
    n_sources = sum(len(space["vertno"]) for space in src)
    subjects_dir = subjects_dir or recorded_subjects_dir(src)
    names, rows = [], [sparse.csr_array((0, n_sources))]
    for name, item in named:
        values = _values(item, src, points, subjects_dir)
        if values.shape != (n_sources,) or not np.isfinite(values).all():
            raise ValueError(
                f"The component {name!r} must hold one finite value for each of the {n_sources} "
                f"sources, got the shape {values.shape} with {np.sum(~np.isfinite(values))} NaN or "
                "infinite."
            )
        support = np.flatnonzero(values > 0)
        if not len(support):
            raise ValueError(
                f"The component {name!r} is positive at no source. Check that it belongs to this "
                "subject and overlaps the source space."
            )
        count, cluster = 1, np.zeros(len(support), int)
        if graph is not None:
            count, cluster = connected_components(graph[support][:, support], directed=False)
        weights = values[support] / np.bincount(cluster, values[support])[cluster]
        rows.append(sparse.csr_array((weights, (cluster, support)), shape=(count, n_sources)))
        names += [name] if count == 1 else [f"{name} {index + 1}" for index in range(count)]
    return names, sparse.vstack(rows)


def _values(
    item: Any, src: mne.SourceSpaces, points: Array | None, subjects_dir: PathLike | None
) -> Array:
    subject = src[0].get("subject_his_id")
    if subject and (getattr(item, "subject", None) or subject) != subject:
        raise ValueError(
            f"A component belongs to the subject {item.subject!r} and the source space to "
            f"{subject!r}. Morph it first."
        )
    if isinstance(item, mne.BiHemiLabel):
        return _label_values(item.lh, src) + _label_values(item.rh, src)
    if isinstance(item, mne.Label):
        return _label_values(item, src)
    if isinstance(item, str) and not item.endswith(_IMAGE_ENDINGS):
        names = source_structures(src)
        if "" in names:
            names = complete_structures(names, _in_mri(points), subject, subjects_dir, "aseg.mgz")
        return np.isin(names, match_name(item, np.unique(names).tolist())).astype(float)
    if isinstance(item, str | os.PathLike | nib.spatialimages.SpatialImage):
        image = Segmentation.read_values(subject, subjects_dir, item)
        return np.nan_to_num(image.at(_in_mri(points)).astype(float))  # maps mask with NaN
    if hasattr(item, "vertices") and hasattr(item, "data"):
        return _estimate_values(item, src)
    try:
        return np.asarray(item, float)
    except (TypeError, ValueError):
        raise TypeError(
            "A component must be a Label, a structure's name, an array, a source estimate or an "
            f"image, got {type(item).__name__}."
        ) from None


def _in_mri(points: Array | None) -> Array:
    if points is None:
        raise ValueError("This source space is in the head frame. Pass its forward instead.")
    return points


def _label_values(label: mne.Label, src: mne.SourceSpaces) -> Array:
    if src[0]["type"] != "surf":
        raise ValueError(
            "A Label needs a surface or mixed source space. For a volume, pass a structure's name "
            "or an image."
        )
    hemi = FIFF.FIFFV_MNE_SURF_LEFT_HEMI if label.hemi == "lh" else FIFF.FIFFV_MNE_SURF_RIGHT_HEMI
    inside = [np.isin(space["vertno"], label.vertices) & (space["id"] == hemi) for space in src]
    return np.concatenate(inside).astype(float)


def _estimate_values(stc: Any, src: mne.SourceSpaces) -> Array:
    if len(stc.vertices) != len(src):
        raise ValueError(
            f"A source estimate with {len(stc.vertices)} spaces cannot be a component on a source "
            f"space with {len(src)}. Compute it on this source space."
        )
    power = np.mean(np.abs(stc.data.reshape(len(stc.data), -1)) ** 2, axis=1, dtype=float)
    pieces = np.split(power, np.cumsum([len(v) for v in stc.vertices]))
    values = []
    for space, vertices, piece in zip(src, stc.vertices, pieces):
        _, rows, columns = np.intersect1d(space["vertno"], vertices, return_indices=True)
        values.append(np.bincount(rows, piece[columns], len(space["vertno"])))
    return np.concatenate(values)
