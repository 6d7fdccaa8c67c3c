"""The scalp and skull of the template head."""

import mne
import numpy as np
from scipy.spatial import KDTree

from ...io._paths import FSAVERAGE

#: A point (MRI frame, m) near the middle of the cranium, from which the whole skull is in view.
CENTER = np.array([0.0, -0.018, 0.008])
#: Greatest distance (m) from inner skull to skin. It closes the head below the skull, where
#: fsaverage's scalp goes on into the face and neck, and is not reached under any usual electrode.
_MAX_TISSUE = 0.03
#: Bone takes this share of the distance from inner skull to skin, up to an adult's 7 mm.
_SKULL_SHARE, _MAX_SKULL = 0.5, 0.007
#: Triangles tried for each ray, the nearest in direction first. Two rings of neighbours suffice.
_N_CANDIDATES = 24


def read_scalp() -> dict:
    """Read fsaverage's scalp (MRI frame, m)."""
    return mne.read_bem_surfaces(FSAVERAGE / "fsaverage-head.fif", verbose=False)[0]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def project_to_scalp(points: np.ndarray) -> np.ndarray:
    """Move points (MRI frame, m) to where their rays from ``CENTER`` first leave the head."""
    scalp = read_scalp()
    corners = scalp["rr"][scalp["tris"]] - CENTER
    rays = _unit(points - CENTER)
    near = KDTree(_unit(corners.mean(axis=1))).query(rays, _N_CANDIDATES)[1]
    # A ray meets a triangle when it is a sum of the corners with no negative weight.
    weights = np.einsum("rc,rkcw->rkw", rays, np.linalg.inv(corners)[near])
    hit = (weights >= -1e-9).all(axis=-1)
    reach = 1 / np.where(hit, weights.sum(axis=-1), 0).max(axis=1)
    return CENTER + reach[:, None] * rays


def make_head_surfaces() -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the three boundaries' vertices (MRI frame, m) and their common ico-5 triangles.

    Corresponding vertices lie on one ray from ``CENTER``, so the surfaces stay nested however
    far they are decimated.
    """
    inner = mne.read_bem_surfaces(FSAVERAGE / "fsaverage-inner_skull-bem.fif", verbose=False)[0]
    points = inner["rr"]
    rays = _unit(points - CENTER)
    tissue = np.minimum(np.linalg.norm(project_to_scalp(points) - points, axis=1), _MAX_TISSUE)
    skull = np.minimum(_SKULL_SHARE * tissue, _MAX_SKULL)
    surfaces = {
        "inner_skull": points,
        "outer_skull": points + skull[:, None] * rays,
        "outer_skin": points + tissue[:, None] * rays,
    }
    return surfaces, inner["tris"]
