"""A forward that is condensed once, and whitened anew for the background of each fit.

Every band and pair of conditions has its own background. Which currents of a patch make the most
field hardly depends on it, so they are found for a typical one, and kept for the next fit.
"""

import hashlib
import weakref
from dataclasses import dataclass, replace

import mne
import numpy as np

from ..._utils.typing import Array, PathLike
from ...forward._modes import N_MODES, Modes, division_modes, point_modes
from ...head._error import head_priors
from ...solvers.evidence._settings import Settings
from ...source_space._divisions import Divisions
from ..common._prepare import Whitener, make_whitener
from ..hierarchical._operator import HierarchicalOperator, make_solver, read_anatomy
from ..hierarchical.candidates._artifacts import Artifacts
from ..hierarchical.candidates._neighborhood import Neighborhood, find_neighborhood
from ..hierarchical.candidates._singles import Singles, make_singles, unit_energy
from ..hierarchical.currents._currents import CurrentSolver

# The typical background is activity all over the brain, and noise of single sensors with this share
# of its power, as in resting EEG.
_SENSOR_NOISE = 0.03
# So many source points give the covariance of that activity.
_N_SAMPLED = 1000


@dataclass(frozen=True, eq=False)
class _Condensed:
    """The modes of a forward, and the way from their coordinates back to the sensors."""

    divisions: Modes
    deep_points: Modes
    singles: Singles
    neighborhood: Neighborhood
    colorer: Array


# That of the last forward, under its fingerprint, for as long as the forward exists.
_KEPT: dict[bytes, _Condensed] = {}


def prepare_search(
    info: mne.Info,
    fwd: mne.Forward,
    noise_cov: mne.Covariance,
    subjects_dir: PathLike | None,
    artifacts: Artifacts | None,
) -> tuple[HierarchicalOperator, CurrentSolver]:
    """Return an operator and its solver. They serve the evidence search, but not the pursuit.

    The covariance has only the channels in use, for which the forward has been checked.
    """
    whitener = make_whitener(info, noise_cov)
    layout, divisions, outside = read_anatomy(info, fwd, whitener, subjects_dir, artifacts)
    key = _fingerprint(fwd, whitener, divisions)
    if (kept := _KEPT.get(key)) is None:
        _KEPT.clear()
        kept = _KEPT[key] = _condense(fwd, whitener, divisions, layout.mri_head_t)
        weakref.finalize(fwd, _KEPT.pop, key, None)
    change = whitener.matrix @ kept.colorer
    modes, deep_points = kept.divisions.transform(change), kept.deep_points.transform(change)
    own = replace(kept.singles.modes.transform(change), currents=kept.singles.modes.currents.copy())
    singles = replace(kept.singles, modes=unit_energy(own))
    neighborhood = replace(kept.neighborhood, tissue=kept.neighborhood.tissue @ change.T)
    n_modes = np.full(len(divisions), N_MODES)
    op = HierarchicalOperator(
        divisions, n_modes, whitener, layout, modes, deep_points, outside, head_priors(fwd)
    )
    return op, make_solver(op, singles, neighborhood, Settings(locked=1))


def _fingerprint(fwd: mne.Forward, channels: Whitener, divisions: Divisions) -> bytes:
    """Return a digest of all that ``_condense`` reads, so that a changed forward is noticed."""
    gain = fwd["sol"]["data"]
    rows = channels.rows(fwd["sol"]["row_names"], "forward")
    # One random mixture of the columns is much quicker than a hash of them all.
    probe = np.random.default_rng(0).normal(size=gain.shape[1]).astype(gain.dtype)
    arrays = [(gain @ probe)[rows], np.array(channels.ch_types), fwd["source_nn"]]
    arrays += [np.array(head_priors(fwd).has_own_folds)]
    arrays += [fwd["mri_head_t"]["trans"], divisions._normal, divisions._spread]
    arrays += [divisions.centroid, divisions.strength, divisions.size, divisions.parent]
    arrays += [divisions._dipoles.indices, divisions._dipoles.data, divisions.adjacency.indices]
    return hashlib.blake2b(b"".join(array.tobytes() for array in arrays)).digest()


def _condense(
    fwd: mne.Forward, channels: Whitener, divisions: Divisions, mri_to_head: Array
) -> _Condensed:
    typical = _typical_whitener(fwd, channels)
    points = point_modes(typical.whiten_forward(fwd), divisions, mri_to_head)
    modes = division_modes(points, divisions, rough=True)
    singles = make_singles(divisions, modes, mri_to_head, Settings(), head_priors(fwd))
    neighborhood = find_neighborhood(divisions, singles, Settings())
    deep_points = points.take(divisions.deep_points)
    return _Condensed(modes, deep_points, singles, neighborhood, typical.colorer)


def _typical_whitener(fwd: mne.Forward, channels: Whitener) -> Whitener:
    """Return the whitener of the typical background, which removes only the EEG reference."""
    types = np.array(channels.ch_types)
    is_eeg = types == "eeg"
    centring = np.eye(len(types)) - np.outer(is_eeg, is_eeg) / max(is_eeg.sum(), 1)
    sampled = np.arange(0, fwd["nsource"], 1 + fwd["nsource"] // _N_SAMPLED)
    gain = replace(channels, matrix=centring).whiten_forward(fwd, sampled).reshape(len(types), -1)
    power = (gain**2).sum(axis=1)
    scale = np.array([np.sqrt(power[types == kind].mean()) or 1 for kind in types])
    gain = gain / scale[:, None]
    values, axes = np.linalg.eigh(gain @ gain.T)
    sizes = np.sqrt(values + _SENSOR_NOISE)
    matrix = (axes / sizes / scale[:, None]).T @ centring
    return replace(channels, matrix=matrix, colorer=scale[:, None] * axes * sizes)
