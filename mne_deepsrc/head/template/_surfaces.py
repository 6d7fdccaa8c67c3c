"""The scalp and skull of the template head."""

from collections.abc import Sequence

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree

from ..._utils import mne_private
from ...forward._bem import solve_bem
from ...io._paths import FSAVERAGE

#: A point (MRI frame, m) near the middle of the cranium, from which the whole skull is in view.
CENTER = np.array([0.0, -0.018, 0.008])
#: A typical adult's brain, as multiples of the template's along x, y and z. MNI space is too large,
#: and above all too tall: these are the mean zooms from 51 brains to it (Ashburner, 1997).
ADULT = 1 / np.array([1.10, 1.05, 1.17])
#: Bone takes this share of the distance from inner skull to skin, up to 7 mm in the vault. The base
#: has the petrous bones, the sinuses and the spine's top, and counts as 12 mm.
_SKULL_SHARE, _VAULT, _BASE = 0.5, 0.007, 0.012
#: The vault is less than the first of these (m) under the skin, and the base more than the second.
_COVER = (0.02, 0.05)
#: Triangles tried for each ray, the nearest in direction first. Two rings of neighbours suffice.
_N_CANDIDATES = 24
_SURFACE_IDS = (
    FIFF.FIFFV_BEM_SURF_ID_BRAIN,
    FIFF.FIFFV_BEM_SURF_ID_SKULL,
    FIFF.FIFFV_BEM_SURF_ID_HEAD,
)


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


def read_inner_skull() -> dict:
    """Read fsaverage's inner skull (MRI frame, m), which is an icosahedron of grade 5."""
    return mne.read_bem_surfaces(FSAVERAGE / "fsaverage-inner_skull-bem.fif", verbose=False)[0]


def nest_surfaces(inner: np.ndarray, skin: np.ndarray) -> dict[str, np.ndarray]:
    """Put the outer skull between corresponding vertices (m) of the inner skull and the skin.

    All three then lie on the same lines, and stay nested however far they are decimated.
    """
    cover = np.linalg.norm(skin - inner, axis=1)
    bone = np.minimum(_SKULL_SHARE * cover, np.interp(cover, _COVER, (_VAULT, _BASE)))
    outer = inner + bone[:, None] * _unit(skin - inner)
    return dict(inner_skull=inner, outer_skull=outer, outer_skin=skin)


def make_head_surfaces() -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the three boundaries' vertices (MRI frame, m) and their common ico-5 triangles.

    The skin is the whole of fsaverage's, with the face and the neck, where return currents flow.
    """
    inner = read_inner_skull()
    return nest_surfaces(inner["rr"], project_to_scalp(inner["rr"])), inner["tris"]


def solve_template(
    ico: int, conductivity: Sequence[float], zooms: np.ndarray
) -> mne.bem.ConductorModel:
    """Solve the template's conductor of one or three layers, stretched along x, y and z."""
    surfaces = make_head_surfaces()[0]
    mesh = mne_private.ico_surface(ico)
    kept = KDTree(mne_private.ico_surface(5)["rr"]).query(mesh["rr"])[1]
    model = [
        dict(
            id=kind,
            sigma=float(sigma),
            coord_frame=FIFF.FIFFV_COORD_MRI,
            rr=zooms * points[kept],
            tris=mesh["tris"],
            np=len(kept),
            ntri=len(mesh["tris"]),
        )
        for kind, sigma, points in zip(_SURFACE_IDS, conductivity, surfaces.values())
    ]
    return solve_bem([mne.surface.complete_surface_info(s, verbose="error") for s in model[::-1]])
