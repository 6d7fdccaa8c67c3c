"""A person's own scalp and nested skull, with the template's where the image has none."""

import numpy as np
from nibabel.affines import apply_affine
from scipy import sparse
from scipy.spatial import KDTree

from ..._utils.typing import Array
from ..template._surfaces import CENTER, make_head_surfaces, nest_surfaces
from ._image import Scan
from ._register import Registration

# Skin is brighter than this, where white matter is 110, and the noise of air is not.
_SKIN = 25.0
# The vault is where the template has less than this (mm) over its inner skull.
_VAULT = 25.0
# How far (mm) a person's skin may be from the template's, on the vault and under it. Where the
# image ends further in, it was cut or defaced.
_REACH = 20.0, 10.0
# The skin is smoothed over this distance (mm), and gaps are closed over that one.
_FINE, _WIDE = 3.0, 15.0
# Bone and skin together are at least this thick (mm).
_THINNEST = 7.0


def find_surfaces(scan: Scan, registration: Registration) -> tuple[dict[str, Array], Array, bool]:
    """Return the three boundaries (MRI frame, m), their triangles, and if the image has a scalp."""
    template, triangles = make_head_surfaces()
    centre = apply_affine(registration.affine, 1000 * CENTER)
    inner = registration.to_person(1000 * template["inner_skull"]) - centre
    skin = apply_affine(registration.affine, 1000 * template["outer_skin"]) - centre
    expected = np.linalg.norm(skin, axis=1)
    rays, depth = skin / expected[:, None], np.linalg.norm(inner, axis=1)
    is_vault = (
        1000 * np.linalg.norm(template["outer_skin"] - template["inner_skull"], axis=1) < _VAULT
    )

    offsets = np.arange(-_REACH[0], _REACH[0] + 3, 0.5)
    points = centre + (expected[:, None] + offsets)[..., None] * rays[:, None]
    values = scan.blurred(0.7).at(points) * registration.shading(points)
    last = len(offsets) - 1 - (values > _SKIN)[:, ::-1].argmax(axis=1)
    shift = offsets[last]
    beyond = values[np.arange(len(rays)), np.minimum(last + 4, len(offsets) - 1)]
    is_seen = (beyond <= _SKIN) & (np.abs(shift) < np.where(is_vault, *_REACH))
    # In an image of the brain alone, the last bright tissue lies inside the skull.
    has_scalp = bool(np.mean((is_seen & (expected + shift > depth + 3))[is_vault]) > 0.5)
    is_seen &= has_scalp

    wide = _smoothed(skin, shift, is_seen, _WIDE, 0)
    is_seen &= (
        np.abs(shift - wide) < 2 * _FINE
    )  # ears, cushions and the stumps that defacing leaves
    reach = expected + _smoothed(skin, shift, is_seen, _FINE, wide)
    depth = np.minimum(depth, reach - _THINNEST)
    surfaces = nest_surfaces(*((centre + r[:, None] * rays) / 1000 for r in (depth, reach)))
    return surfaces, triangles, has_scalp


def _smoothed(
    points: Array, values: Array, is_known: Array, width: float, default: Array | float
) -> Array:
    """Average the known values around each point. Far from them, the default takes over."""
    tree = KDTree(points)
    gaps = tree.sparse_distance_matrix(tree, 2.5 * width, output_type="ndarray")
    weights = sparse.csr_array((np.exp(-0.5 * (gaps["v"] / width) ** 2), (gaps["i"], gaps["j"])))
    prior = 0.02 * weights.sum(axis=1)
    return (weights @ (values * is_known) + prior * default) / (weights @ is_known + prior)
