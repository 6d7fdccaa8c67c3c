"""What each quantity of a head's error does to a whitened field."""

from dataclasses import replace

import numpy as np
from mne.transforms import apply_trans

from ...._utils.typing import Array
from ....forward._modes import Modes
from ....forward._outside import template_to_mri
from ....head._error import HeadPriors
from ....solvers.common._displacement import displacement_operators
from ....solvers.common._head_error import HeadError, head_operators
from ....source_space._divisions import Divisions
from ...common._prepare import Whitener

# The thalamus lies this high (m) in the template's head frame. What the conductor under the brain
# does to a source doubles over this distance (m) below it; see ``benchmarks/heads.py``.
_THALAMUS, _DOUBLING = 0.048, 0.05
# Currents to the right and to the front are moved more than upright ones.
_BY_AXIS = (1.5, 1.5, 1.0)
# A point on a surface counts as free if its normals spread this far in every direction.
_LEAST_SPREAD = 0.02


def point_gain(points: Modes, least: float = 1e-3) -> Array:
    """Return the fields (n, 3, rank) of dipoles along the head's axes, or the nearest they have.

    A direction with less than ``least`` of the strongest one's moment is left out.
    """
    entries = points.currents.tocoo()
    moments = np.zeros((entries.shape[0], 3))
    np.add.at(moments, (entries.row, entries.col % 3), entries.data)
    return np.linalg.pinv(moments.reshape(len(points.fields), -1, 3), least) @ points.fields


def underside_lift(places: Array) -> Array:
    """Return how far the underside moves currents along each axis (n, 3), against the thalamus.

    ``places`` are in the template's head frame.
    """
    return np.outer((1 + (_THALAMUS - places[:, 2]) / _DOUBLING).clip(0), _BY_AXIS)


def make_head_operators(
    priors: HeadPriors,
    error: HeadError,
    divisions: Divisions,
    deep_points: Modes,
    whitener: Whitener,
    diffuse: Array,
    basis: Array,
    axes: Array,
) -> Array:
    """Return T of eq. 4 in ``basis``, each for one standard deviation.

    The first four displace the sources: to the right, to the front, and to the top, and then to the
    top in EEG alone. ``diffuse`` is the whitened covariance of the cortex's fields, and the
    columns of ``axes`` point to the brain's right, front and top in the head frame.
    """
    is_eeg = np.array(whitener.ch_types) == "eeg"
    error = replace(error, skull=priors.skull, blur=priors.csf)
    layers = head_operators(error, diffuse, whitener.matrix, whitener.colorer, is_eeg)
    rows = divisions.deep_points
    free = np.flatnonzero(np.linalg.eigvalsh(divisions._spread[rows])[:, 0] > _LEAST_SPREAD)
    shifts = np.zeros((4, len(basis), len(basis)))
    if len(free):
        to_template = np.linalg.inv(template_to_mri(divisions))
        places = apply_trans(to_template, divisions.positions[rows[free]])
        gain = np.tensordot(axes.T @ point_gain(deep_points.take(free)), basis.T, 1)
        shifts = displacement_operators(places, gain, underside_lift(places))
    shifts[:3] *= np.hypot(priors.position, priors.coregistration)[:, None, None]
    eeg_part = (basis @ whitener.matrix[:, is_eeg]) @ (whitener.colorer[is_eeg] @ basis.T)
    shifts[3] = priors.underside * eeg_part @ shifts[3]
    return np.concatenate([shifts, basis @ layers @ basis.T])
