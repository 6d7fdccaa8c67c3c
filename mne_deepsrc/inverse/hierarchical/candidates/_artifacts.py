"""Sources outside the brain, as rivals of the deep ones."""

from collections.abc import Mapping, Sequence

import mne
import numpy as np

from ...._utils.checks import check_type
from ...._utils.typing import Array
from ....forward._modes import N_MODES
from ....forward._outside import outside_fields
from ...common._prepare import Whitener

Artifacts = Mapping[str, mne.Projection | Sequence[mne.Projection] | mne.Evoked]
_REMEDY = "Give a dict such as dict(blinks=eog_projs), of projectors or of an Evoked for each name."
# Of a pattern that a projector has removed, rounding and MNE's merging of vectors leave so much.
_REMOVED = 0.02


def artifact_modes(
    info: mne.Info, whitener: Whitener, to_head: Array, own: Artifacts | None
) -> dict[str, Array]:
    """Return the candidates of each organ and of the user's patterns, (n, 2 * N_MODES, rank).

    How strongly an organ shows in each type of sensor is not known, so each type is a candidate.
    ``to_head`` is as in ``outside_fields``.
    """
    types = np.array(whitener.ch_types)
    sensors = [types == kind for kind in sorted(set(types))]
    if {"mag", "grad"} <= set(types):
        sensors.append(types != "eeg")
    groups = {
        name: [fields * chosen for chosen in sensors]
        for name, fields in outside_fields(info, whitener.ch_names, to_head).items()
    }
    if own is not None:
        check_type("artifacts", own, Mapping, _REMEDY)
    for name, patterns in (own or {}).items():
        check_type("The name of an artifact", name, str, _REMEDY)
        groups[name] = [_user_fields(name, patterns, whitener)]
    modes = {
        name: [_modes(fields @ whitener.matrix.T) for fields in group if _is_left(fields, whitener)]
        for name, group in groups.items()
    }
    return {name: np.array(candidates) for name, candidates in modes.items() if candidates}


def _is_left(fields: Array, whitener: Whitener) -> bool:
    """Return whether the projectors leave anything of some fields."""
    left = fields @ whitener.matrix.T @ whitener.colorer.T
    types = np.array(whitener.ch_types)
    return any(
        np.linalg.norm(left[:, types == kind]) > _REMOVED * np.linalg.norm(fields[:, types == kind])
        for kind in set(types[fields.any(axis=0)])
    )


def _modes(white: Array) -> Array:
    """Return the leading modes of some whitened fields, with unit energy in all."""
    _, sizes, patterns = np.linalg.svd(white, full_matrices=False)
    sizes = sizes[: 2 * N_MODES]
    modes = np.zeros((2 * N_MODES, white.shape[1]))
    # Real blinks and heartbeats load the weaker modes more than a cloud of dipoles does.
    modes[: len(sizes)] = np.sqrt(sizes / sizes.sum())[:, None] * patterns[: len(sizes)]
    return modes


def _user_fields(
    name: str, patterns: mne.Projection | Sequence[mne.Projection] | mne.Evoked, whitener: Whitener
) -> Array:
    """Return fields (n_fields, n_channels), zero on the channels that they lack."""
    ch_names = whitener.ch_names
    if isinstance(patterns, mne.Evoked):
        named = [(patterns.ch_names, patterns.data.T)]
    else:
        projs = [patterns] if isinstance(patterns, mne.Projection) else patterns
        check_type(f"artifacts[{name!r}]", projs, (list, tuple), _REMEDY)
        for proj in projs:
            check_type(f"Each item of artifacts[{name!r}]", proj, mne.Projection, _REMEDY)
        named = [(proj["data"]["col_names"], proj["data"]["data"]) for proj in projs]
    groups = []
    for names, values in named:
        columns = dict(zip(names, values.T))
        groups.append(np.array([columns.get(n, np.zeros(len(values))) for n in ch_names]).T)
    if not any(fields.any() for fields in groups):
        raise ValueError(
            f"artifacts[{name!r}] has no value on any channel in use. Compute it from the same "
            "sensors as the data."
        )
    if not all(np.isfinite(fields).all() for fields in groups):
        raise ValueError(f"artifacts[{name!r}] holds NaN or infinity. Drop those channels from it.")
    # A projector's vectors have unit length in any sensor's unit, so each is given the same weight.
    left = [fields for fields in groups if _is_left(fields, whitener)] or groups
    return np.vstack(
        [fields / (np.linalg.norm(fields @ whitener.matrix.T) or 1) for fields in left]
    )
