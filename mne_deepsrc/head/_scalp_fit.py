"""Fit digitised points to a scalp, with the head's size as a further unknown."""

from dataclasses import dataclass

import mne
import numpy as np
from mne.transforms import apply_trans, get_ras_to_neuromag_trans, translation
from scipy.optimize import least_squares
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from .._utils.typing import Array
from ..forward._electrodes import covers_a_head, fit_sphere
from ..io._paths import FSAVERAGE
from .template._surfaces import CENTER, read_scalp

# What is expected before the fit, as standard deviations. A head frame is tilted by a few degrees
# against a template's, and its origin may be anywhere if the fiducials were not measured.
_TURN, _SHIFT = np.radians(6), 0.05
# Adults differ in size by about 4%, and in each proportion by 3% more (Ashburner, 1997).
# The size's prior has a long tail, since a template must fit children too.
_SIZE, _PROPORTION = 0.04, 0.03
# A person's own scalp needs no scaling, except for their hair and the electrodes' height.
_OWN_SIZE = 0.01
# How far (m) a scalp lies from a template's that fits it, and an electrode from its site.
_SCALP_ERROR, _SITE_ERROR = 0.003, 0.008
# The same for LPA, nasion and RPA, along x, y and z. fsaverage's ears are marked where the helix
# meets the head. Other laboratories mark the tragus or the notch under it, up to 25 mm lower, so
# the ears say little about height. Trusting them pulls the whole brain down.
_FIDUCIAL_SHIFT = np.array([[0, 0, -0.0125], [0, 0, 0], [0, 0, -0.0125]])
_FIDUCIAL_ERROR = np.array([[0.008, 0.008, 0.025], [0.005, 0.005, 0.005], [0.008, 0.008, 0.025]])
# Neighbouring points share the misfit of the template's shape, so no more than these count.
_INDEPENDENT_POINTS, _INDEPENDENT_LANDMARKS = 40, 4


@dataclass(frozen=True, eq=False)
class Scalp:
    """A head in its MRI frame, in m: its surface, its landmarks, and the middle of its cranium."""

    points: Array
    normals: Array
    #: LPA, nasion and RPA.
    fiducials: Array
    centre: Array

    @classmethod
    def of_template(cls) -> "Scalp":
        """Return fsaverage's, which is that of the template head too."""
        surface = read_scalp()
        fiducials = mne.io.read_fiducials(FSAVERAGE / "fsaverage-fiducials.fif")[0]
        return cls(surface["rr"], surface["nn"], np.array([p["r"] for p in fiducials]), CENTER)

    def stretched(self, zooms: Array) -> "Scalp":
        """Return this head, scaled along x, y and z."""
        normals = self.normals / zooms
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        return Scalp(zooms * self.points, normals, zooms * self.fiducials, zooms * self.centre)

    @property
    def head_to_mri(self) -> Array:
        """The affine from the head frame that its own fiducials define."""
        lpa, nasion, rpa = self.fiducials
        return np.linalg.inv(get_ras_to_neuromag_trans(nasion, lpa, rpa))


@dataclass(frozen=True, eq=False)
class ScalpFit:
    """How a digitised head lies on a scalp."""

    #: From the head frame onto the scalp, with scaling.
    affine: Array
    rotation: Array
    #: The size of the digitised head, as a multiple of the scalp's.
    scale: float
    centre: Array
    #: The median distance (m) that is left between the points and the scalp; NaN without points.
    gap: float

    def head_to_mri(self, scale: float) -> Array:
        """Return the rigid map to the anatomy, once that is scaled about its origin."""
        own_centre = apply_trans(np.linalg.inv(self.affine), self.centre)
        rigid = np.eye(4)
        rigid[:3, :3] = self.rotation
        rigid[:3, 3] = scale * self.centre - self.rotation @ own_centre
        return rigid


def fit_scalp(
    scalp: Scalp, points: Array, landmarks: Array, targets: Array, *, own: bool = False
) -> ScalpFit:
    """Lay ``points`` on the scalp and ``landmarks`` near ``targets``; either may be empty.

    Points and landmarks are in the head frame, and targets in the scalp's. ``own`` says that the
    scalp is that of the digitised head.
    """
    start, tree = scalp.head_to_mri, KDTree(scalp.points)
    if not len(landmarks) and covers_a_head(points):  # the origin of the points means nothing
        cranium = scalp.points[scalp.points[:, 2] > scalp.centre[2] - 0.03]
        offset = fit_sphere(cranium)[0] - fit_sphere(apply_trans(start, points))[0]
        start = translation(*offset) @ start
    target_error: Array | float = _SITE_ERROR
    if np.array_equal(targets, scalp.fiducials):
        targets, target_error = targets + _FIDUCIAL_SHIFT, _FIDUCIAL_ERROR
    if not own:  # the shape of a face says nothing of where the brain lies
        _, front, height = apply_trans(start, points).T
        points = points[(front < scalp.fiducials[1, 1] / 2) | (height > scalp.fiducials[1, 2])]
    sizes = [_OWN_SIZE] * 4 if own else [_SIZE] + [_PROPORTION] * 3
    spread = np.array([_TURN] * 3 + [_SHIFT] * 3 + sizes)

    def affine(scores: Array) -> Array:
        turn, shift, size, proportions = np.split(scores * spread, [3, 6, 7])
        linear = np.exp(-size - proportions)[:, None] * Rotation.from_rotvec(turn).as_matrix()
        step = translation(*(scalp.centre + shift - linear @ scalp.centre))
        step[:3, :3] = linear
        return step @ start

    def gaps(to_scalp: Array) -> Array:
        moved = apply_trans(to_scalp, points)
        nearest = tree.query(moved)[1]
        return ((moved - scalp.points[nearest]) * scalp.normals[nearest]).sum(axis=1)

    def residuals(scores: Array) -> Array:
        to_scalp = affine(scores)
        on_scalp = _soften(gaps(to_scalp) / _SCALP_ERROR)
        on_target = _soften((apply_trans(to_scalp, landmarks) - targets) / target_error)
        on_scalp *= np.sqrt(_INDEPENDENT_POINTS / max(len(points), _INDEPENDENT_POINTS))
        on_target *= np.sqrt(_INDEPENDENT_LANDMARKS / max(len(targets), _INDEPENDENT_LANDMARKS))
        return np.concatenate(
            [on_scalp, on_target.ravel(), scores[:6], _soften(scores[6:7]), scores[7:]]
        )

    scores = least_squares(residuals, np.zeros(len(spread)), ftol=1e-5).x
    to_scalp = affine(scores)
    rotation = Rotation.from_rotvec(scores[:3] * _TURN).as_matrix() @ start[:3, :3]
    scale = float(np.linalg.det(to_scalp) ** (-1 / 3))
    gap = float(np.median(np.abs(gaps(to_scalp)))) if len(points) else np.nan
    return ScalpFit(to_scalp, rotation, scale, scalp.centre, gap)


def _soften(errors: Array) -> Array:
    """Make squares grow as logarithms, so that points on the nose or in the air do not pull."""
    return 2 * np.sign(errors) * np.sqrt(np.log1p(errors**2 / 4))
