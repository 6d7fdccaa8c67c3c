"""MNE's BEM solution by linear collocation, for many triangles at a time."""

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from .._utils.typing import Array

# Pairs of a triangle and a point per step: the temporaries then stay in a processor's cache.
_CHUNK_PAIRS = 20_000
# MNE's limits: a triangle seen under less than this half angle is left out, and a skull that
# conducts at most this share of what the brain does is treated as nearly isolating.
_EDGE_ON, _ISOLATING = np.pi / 1e6, 0.1


def solve_bem(surfaces: list[dict]) -> mne.bem.ConductorModel:
    """Do as ``mne.make_bem_solution`` with one or three closed surfaces, the outermost first."""
    sigma = np.array([surface["sigma"] for surface in surfaces])
    outside = np.r_[0, sigma[:-1]]
    gamma = (sigma - outside) / (sigma + outside)[:, None]
    counts = [len(surface["rr"]) for surface in surfaces]
    points = np.concatenate([surface["rr"] for surface in surfaces]).astype(float)
    spans = [slice(end - count, end) for count, end in zip(counts, np.cumsum(counts))]
    angles = np.empty((len(points),) * 2, order="F")
    for surface, span in zip(surfaces, spans):
        _fill_angles(angles[:, span], points, span, surface["tris"])
    inner = spans[-1]
    is_isolated = len(sigma) == 3 and sigma[1] / sigma[2] <= _ISOLATING
    isolated = _invert(angles[inner, inner].copy()) if is_isolated else None
    for row, column in np.ndindex(gamma.shape):
        angles[spans[row], spans[column]] *= gamma[row, column]
    solution = _invert(angles)
    if isolated is not None:  # Hämäläinen and Sarvas, 1989
        ratio = sigma[1] / sigma[2]
        solution[:, inner] -= 2 * solution[:, inner] @ isolated
        solution[inner, inner] += (1 + ratio) / ratio * isolated
        solution *= ratio
    return mne.bem.ConductorModel(
        is_sphere=False,
        surfs=surfaces,
        sigma=sigma,
        source_mult=2 / (sigma + outside),
        field_mult=sigma - outside,
        gamma=gamma,
        nsol=len(points),
        solution=solution,
        bem_method=FIFF.FIFFV_BEM_APPROX_LINEAR,
        solver="mne",
    )


def _invert(angles: Array) -> Array:
    """Solve the deflated system, in the memory of ``angles``."""
    angles /= -2 * np.pi
    angles += 1 / len(angles)
    angles[np.diag_indices_from(angles)] += 1
    return linalg.inv(angles, overwrite_a=True, check_finite=False)


def _fill_angles(angles: Array, points: Array, own: slice, tris: Array) -> None:
    """Fill in the solid angle of each vertex's linear element, seen from each point.

    The surface's vertices are ``points[own]``. The integrals are de Munck's (1992), split into
    sparse matrices that hold the triangles' shapes and three terms that depend on the point.
    """
    rr = points[own]
    corners = rr[tris]
    ahead, behind = np.roll(corners, -1, axis=1), np.roll(corners, 1, axis=1)
    sides = behind - ahead  # each lies opposite its corner
    lengths = np.linalg.norm(sides, axis=2)
    normal = np.cross(sides[:, 0], sides[:, 1])
    scale = 1 / (normal**2).sum(axis=1)[:, None, None]
    # A corner's weight in the foot of the point, and the triple product, are affine in the point.
    weights = np.dstack(
        [np.cross(normal[:, None], sides), np.cross(ahead, behind) @ normal[..., None]]
    )
    plane = np.c_[-normal, (normal * corners[:, 0]).sum(axis=1)]
    index = tris.ravel(), np.arange(len(tris)).repeat(3)
    slopes = scale * sides @ (sides / lengths[..., None]).transpose(0, 2, 1)
    by_angle, by_side = (
        [sparse.csr_array((part.ravel(), index)) for part in np.moveaxis(values, 2, 0)]
        for values in (2 * scale * weights, slopes)
    )
    touching = sparse.csr_array((np.ones(tris.size), index))
    lifted = np.c_[points, np.ones(len(points))].T
    is_corner = np.zeros((len(tris), len(points)), bool)
    is_corner[index[1], own.start + index[0]] = True
    size, squares = lengths.T[..., None], lengths.T[..., None] ** 2
    step = max(_CHUNK_PAIRS // len(tris), 16)
    for start in range(0, len(points), step):
        part = slice(start, start + step)
        far = cdist(rr, points[part])[tris.T]
        triple = plane @ lifted[:, part]
        spans = [far[k - 1] + far[k - 2] for k in range(3)]
        # Van Oosterom and Strackee's denominator, with the law of cosines for the dot products.
        below = (spans[0] * spans[1] * spans[2] - (far * squares).sum(axis=0)) / 2
        half = np.arctan2(triple, below)
        unseen = is_corner[:, part] | (np.abs(half) < _EDGE_ON)
        half[unseen] = triple[unseen] = 0
        total = by_angle[3] @ half
        for matrix, x in zip(by_angle, points[part].T):
            total += matrix @ half * x
        for matrix, span, length in zip(by_side, spans, size):
            span[unseen] = 1  # a point on the side itself would divide by zero
            total += matrix @ (triple * np.log((span + length) / (span - length)))
        angles[part] = total.T
    # A vertex sees half of all directions. It gets half of what is missing, and its ring the rest.
    missing = 2 * np.pi - angles[own].sum(axis=1)
    ring = (touching @ touching.T).tocoo()
    share = np.where(ring.row == ring.col, 0.5, 1 / (2 * touching.sum(axis=1)[ring.row]))
    angles[own.start + ring.row, ring.col] += share * missing[ring.row]
