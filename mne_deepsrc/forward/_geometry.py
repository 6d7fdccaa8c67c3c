"""Coordinate transforms, and checks that head, brain and sensors fit together."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans

from .._utils import mne_private
from .._utils.checks import check_type, reading, warn
from .._utils.fif import fif_content
from .._utils.typing import Array
from ..io._text import read_affine

# No point of a head or a helmet is this far (m) from the origin of the head or MRI frame.
_FARTHEST = 0.5
# A rat's electrodes are farther than this (m) from the origin; metres divided by 100 are not.
_SMALLEST_HEAD = 0.002
# From the brain's centre, the median sensor of an adult helmet is 0.11 to 0.13 m away and the
# median electrode 0.09 m. An infant lying at one side of an adult helmet stays under this too.
_FARTHEST_MEDIAN_SENSOR = 0.17
# A head that moved further than this (m) is misplaced by more than any method's own error.
_MAX_HEAD_SHIFT = 0.005
_TRANS_REMEDY = 'Wrap a 4 x 4 array as mne.Transform("head", "mri", array).'


def read_trans(trans: Any) -> mne.Transform:
    """Return MRI to head, from a file, a Transform either way, "fsaverage", or None (identity)."""
    check_type("trans", trans, (mne.Transform, str, os.PathLike, type(None)), _TRANS_REMEDY)
    with reading(trans, "a head-to-MRI transform", "Give the file that mne coreg saved."):
        if isinstance(trans, str | os.PathLike) and trans != "fsaverage":
            trans = _read_trans_file(Path(trans).expanduser())
        mri_head_t = mne_private.get_trans(trans)[0].copy()
    check_metres("The translation of trans", mri_head_t["trans"][:3, 3])
    return mri_head_t


def _read_trans_file(path: Path) -> mne.Transform:
    """Read a FIF file, or text, which as in MNE is the matrix from head to MRI."""
    if path.suffix in (".fif", ".gz") or not path.is_file() or fif_content(path):
        return mne.read_trans(path)
    return mne.Transform("head", "mri", read_affine(path))


def read_conductor(bem: Any) -> mne.bem.ConductorModel:
    """Return a BEM solution or sphere model, from itself or a file."""
    if isinstance(bem, str | os.PathLike):
        with reading(bem, "a BEM solution", "Save one with mne.write_bem_solution."):
            return mne.read_bem_solution(bem, verbose="error")
    remedy = "Make it with mne.make_bem_solution or mne.make_sphere_model."
    check_type("bem", bem, mne.bem.ConductorModel, remedy)
    return bem


def check_metres(what: str, positions: Array) -> None:
    """Refuse positions that are not finite, or that can only be millimetres."""
    if not np.isfinite(positions).all():
        raise ValueError(f"{what} must be finite, but there is NaN or infinity.")
    if (farthest := np.abs(positions).max(initial=0)) > _FARTHEST:
        raise ValueError(
            f"{what} must be in metres, but a coordinate is {farthest:.3g}. If these are "
            "millimetres, divide by 1000."
        )


def unplaced_channels(info: mne.Info) -> list[str]:
    """Return the channels that have no position."""
    positions = np.array([ch["loc"][:3] for ch in info["chs"]])
    unplaced = ~np.isfinite(positions).all(axis=1) | ~positions.any(axis=1)
    return [info["ch_names"][pick] for pick in np.flatnonzero(unplaced)]


def sensor_positions(info: mne.Info, kind: str, exclude: Sequence[str] = ()) -> Array:
    """Return the head-frame positions of the "meg" or "eeg" sensors, bad ones included."""
    picks = mne.pick_types(
        info, meg=kind == "meg", eeg=kind == "eeg", ref_meg=False, exclude=list(exclude)
    )
    positions = np.array([info["chs"][p]["loc"][:3] for p in picks]).reshape(-1, 3)
    unplaced = set(unplaced_channels(info))
    if names := [info["ch_names"][p] for p in picks if info["ch_names"][p] in unplaced]:
        raise ValueError(
            f"{len(names)} {kind.upper()} channels have no position ({', '.join(names[:5])}). Set "
            "a montage with set_montage, or drop them."
        )
    if kind == "meg" and len(picks):
        if info["dev_head_t"] is None:
            raise ValueError('info["dev_head_t"] is not set. Place the head in the helmet first.')
        positions = apply_trans(info["dev_head_t"], positions)
    if kind == "eeg" and len(positions):
        _check_electrode_units(positions)
    check_metres(f"{kind.upper()} sensor positions", positions)
    return positions


def _check_electrode_units(positions: Array) -> None:
    """Name the unit of electrodes that are not in metres, from the size of their head."""
    radius = float(np.median(np.linalg.norm(positions, axis=1)))
    if _SMALLEST_HEAD < radius < _FARTHEST:
        return
    # A head's radius is about 0.1 m. Each limit lies midway between two units.
    if radius > 30:
        remedy = "These are millimetres: divide by 1000"
    elif radius > 3:
        remedy = "These are centimetres: divide by 100"
    else:
        remedy = "Scale them to the size of a head"
    raise ValueError(
        f"EEG sensor positions must be in metres, but the head's radius is {radius:.3g}. {remedy}, "
        "and apply them with set_montage."
    )


def check_placement(info: mne.Info, centre: Array, kinds: tuple[str, ...]) -> None:
    """Refuse a brain whose centre (head frame) is too far from the sensors to be among them."""
    for kind in kinds:
        sensors = sensor_positions(info, kind, unplaced_channels(info))
        distance = np.median(np.linalg.norm(sensors - centre, axis=1)) if len(sensors) else 0
        if distance > _FARTHEST_MEDIAN_SENSOR:
            raise misplaced(f"its centre is {distance:.2f} m from the median {kind.upper()} sensor")


def head_position(info: mne.Info) -> Array | None:
    """Return the affine from the device to the head frame, if there is one."""
    return None if info.get("dev_head_t") is None else info["dev_head_t"]["trans"].copy()


def head_shift(first: Array | None, second: Array | None) -> float:
    """Return the most that the brain's place in the helmet differs between head positions (m)."""
    if first is None or second is None:
        return 0.0
    brain = [0, 0.01, 0.045] + 0.07 * np.r_[np.eye(3), -np.eye(3)]  # an adult's, in the head frame
    moved = apply_trans(first @ np.linalg.inv(second), brain)
    return float(np.linalg.norm(moved - brain, axis=1).max())


def warn_if_moved(first: Array | None, second: Array | None, what: str) -> None:
    """Warn when MEG fields were computed for another head position than the data's."""
    if (shift := head_shift(first, second)) > _MAX_HEAD_SHIFT:
        warn(
            f"The head position of the data differs from that of the {what} by up to "
            f"{1000 * shift:.0f} mm, which displaces the sources. Make the {what} from the info "
            "of these data."
        )


def prepare_coils(info: mne.Info, accuracy: str = "accurate") -> dict:
    """Return MNE's coil definitions, with the compensator of the data's grade."""
    warn_if_uncompensated(info)
    ignore_ref = not info.compensation_grade or not info["comps"]
    with mne.use_log_level("error"):
        return mne_private.prepare_coils(info, accuracy, ignore_ref=ignore_ref)


def warn_if_uncompensated(info: mne.Info) -> None:
    """Warn of CTF data whose compensation cannot be applied to their fields."""
    if (grade := info.compensation_grade) and not info["comps"]:
        warn(
            f"The data have CTF compensation grade {grade} but lack reference channels, so their "
            "fields are computed without it, and those of deep sources can be off by half. Keep "
            "the reference channels when picking."
        )


def misplaced(evidence: str) -> ValueError:
    """Return the error for a brain that is not where the sensors are."""
    return ValueError(
        f"The brain is not inside the helmet or cap: {evidence}. Check that trans belongs to this "
        "subject and recording, for example with mne.viz.plot_alignment."
    )
