"""Field patterns of the eyes, the heart and the muscles of the head.

They lie outside the conductor of the brain's forward, so a sphere and an unbounded medium stand in.
Each organ is a cloud of dipoles, whose fields together span most of what the true one can look
like.
"""

import itertools

import mne
import numpy as np

from .._utils.typing import Array
from ._geometry import prepare_coils, unplaced_channels
from ._kernels import Coils

# Centres in an adult's head frame, and the half-width of the cloud around each, in m. The heart's
# cloud is wide because the neck bends, and because its currents fill the chest.
_ORGANS = {
    "eyes": ([(-0.032, 0.075, -0.005), (0.032, 0.075, -0.005)], 0.01),
    "heart": ([(-0.02, 0.0, -0.27)], 0.05),
    "neck muscles": ([(-0.03, -0.055, -0.04), (0.03, -0.055, -0.04)], 0.01),
    "left jaw muscles": ([(-0.06, 0.035, -0.025)], 0.01),
    "right jaw muscles": ([(0.06, 0.035, -0.025)], 0.01),
}
# The usual centre of a sphere fitted to the head, in m.
_CENTRE = np.array([0.0, 0.0, 0.04])
# No electrode is taken to be nearer than this (m), so that one alone does not make a pattern.
_LEAST_DISTANCE = 0.015


def outside_fields(info: mne.Info, ch_names: list[str]) -> dict[str, Array]:
    """Return each organ's fields on some channels, (n_dipoles, n_channels), in arbitrary units.

    Sensors of unknown geometry, as with a forward that was computed elsewhere, get zeros.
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
    organs = {}
    for organ, (centres, width) in _ORGANS.items():
        dipoles = (np.array(centres)[:, None] + width * corners).reshape(-1, 3)
        inside = np.tile(corners.prod(axis=1) > 0, len(centres))
        fields = np.zeros((len(dipoles), 3, len(ch_names)))
        offsets = positions.T - dipoles[:, :, None]
        squares = (offsets**2).sum(axis=1, keepdims=True) + _LEAST_DISTANCE**2
        fields[..., [column[ch["ch_name"]] for ch in electrodes]] = offsets / squares**1.5
        if sensors is not None:
            coils = Coils([coil | dict(rmag=coil["rmag"] - _CENTRE) for coil in sensors["defs"]])
            magnetic = coils.primary_field(dipoles - _CENTRE)
            if organ != "heart":
                # The face is only partly a sphere, so every other dipole has its volume currents.
                magnetic[inside] = coils.sphere_field(dipoles[inside] - _CENTRE)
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
