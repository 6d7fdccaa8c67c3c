"""Field patterns of the eyes, the heart and the muscles of the head.

They lie outside the conductor of the brain's forward, so a sphere and an unbounded medium stand in.
Each organ is a cloud of dipoles, whose fields together span most of what the true one can look
like.
"""

import itertools

import mne
import numpy as np
from mne.transforms import apply_trans, rotation, translation

from .._utils.typing import Array
from ..source_space._divisions import Divisions
from ._geometry import prepare_coils, unplaced_channels
from ._kernels import Coils

# Centres in the template's head frame, and the half-width of the cloud around each, in m. The
# heart's cloud is wide because the neck bends, and because its currents fill the chest.
_ORGANS = {
    "eyes": ([(-0.032, 0.084, -0.003), (0.032, 0.084, -0.003)], 0.01),
    "heart": ([(-0.02, 0.0, -0.27)], 0.05),
    "neck muscles": ([(-0.03, -0.055, -0.04), (0.03, -0.055, -0.04)], 0.01),
    "left jaw muscles": ([(-0.06, 0.035, -0.025)], 0.01),
    "right jaw muscles": ([(0.06, 0.035, -0.025)], 0.01),
}
#: The organs whose currents have no fixed phase after a stimulus, and cancel in an average.
UNLOCKED = tuple(name for name in _ORGANS if name != "eyes")
# The usual centre of a sphere fitted to the head, in m.
_CENTRE = np.array([0.0, 0.0, 0.04])
# The centre of the template's cortex in that frame, and the pitch of its long axis.
_CORTEX_CENTRE = (-0.0016, 0.0124, 0.0571)
_CORTEX_PITCH = np.radians(-9.8)
# No electrode is taken to be nearer than this (m), so that one alone does not make a pattern.
_LEAST_DISTANCE = 0.015


def template_to_mri(divisions: Divisions) -> Array:
    """Return the affine that lays the template's cortex over this one, from its head frame.

    The organs then lie where the brain implies, however the fiducials were chosen.
    """
    rows = divisions.select("deep" if divisions.is_deep.all() else "cortex")
    points = divisions.centroid[rows]
    sizes = divisions.size[rows]
    centre = np.average(points, axis=0, weights=sizes)
    right, front = np.eye(3)[:2]
    side = divisions.structure[rows]
    if {"lh", "rh"} <= set(side):
        right = points[side == "rh"].mean(axis=0) - points[side == "lh"].mean(axis=0)
        right /= np.linalg.norm(right)
        sagittal = (points - centre) @ (np.eye(3) - np.outer(right, right))
        front = np.linalg.eigh((sizes * sagittal.T) @ sagittal)[1][:, -1]
        front *= np.copysign(1, front[1])
    brain_to_mri = translation(*centre)
    brain_to_mri[:3, :3] = np.column_stack([right, front, np.cross(right, front)])
    return brain_to_mri @ np.linalg.inv(translation(*_CORTEX_CENTRE) @ rotation(_CORTEX_PITCH))


def outside_fields(info: mne.Info, ch_names: list[str], to_head: Array) -> dict[str, Array]:
    """Return each organ's fields on some channels, (n_dipoles, n_channels), in arbitrary units.

    ``to_head`` leads from the template's head frame to that of ``info``. Sensors of unknown
    geometry, as with a forward that was computed elsewhere, get zeros.
    """
    column = {name: index for index, name in enumerate(ch_names)}
    unplaced = set(unplaced_channels(info))
    electrodes = [
        info["chs"][pick]
        for pick in mne.pick_types(info, eeg=True, exclude=())
        if info["ch_names"][pick] in column.keys() - unplaced
    ]
    positions = np.array([ch["loc"][:3] for ch in electrodes]).reshape(-1, 3)
    sensors = _meg_sensors(info) if len(electrodes) < len(ch_names) else None
    corners = np.array(list(itertools.product((-1, 1), repeat=3)))
    origin = apply_trans(to_head, _CENTRE)
    organs = {}
    for organ, (centres, width) in _ORGANS.items():
        dipoles = (np.array(centres)[:, None] + width * corners).reshape(-1, 3)
        dipoles = apply_trans(to_head, dipoles)
        inside = np.tile(corners.prod(axis=1) > 0, len(centres))
        fields = np.zeros((len(dipoles), 3, len(ch_names)))
        offsets = positions.T - dipoles[:, :, None]
        squares = (offsets**2).sum(axis=1, keepdims=True) + _LEAST_DISTANCE**2
        fields[..., [column[ch["ch_name"]] for ch in electrodes]] = offsets / squares**1.5
        if sensors is not None:
            coils = Coils([coil | dict(rmag=coil["rmag"] - origin) for coil in sensors["defs"]])
            magnetic = coils.primary_field(dipoles - origin)
            if organ != "heart":
                # The face is only partly a sphere, so every other dipole has its volume currents.
                magnetic[inside] = coils.sphere_field(dipoles[inside] - origin)
            if sensors["compensator"] is not None:
                magnetic = magnetic @ sensors["compensator"][sensors["post_picks"]].T
            used = [n for n, name in enumerate(sensors["ch_names"]) if name in column]
            fields[..., [column[sensors["ch_names"][n]] for n in used]] = magnetic[..., used]
        organs[organ] = np.nan_to_num(fields).reshape(-1, len(ch_names))
    return organs


def _meg_sensors(info: mne.Info) -> dict | None:
    if not len(mne.pick_types(info, meg=True, ref_meg=False, exclude=())):
        return None
    try:
        return prepare_coils(info, "normal")
    except (RuntimeError, ValueError):  # coils that MNE does not know, or no head position
        return None
