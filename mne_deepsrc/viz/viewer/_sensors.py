"""What the viewer shows of the sensors: their traces, and where they lie around the head."""

from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy.spatial import ConvexHull, KDTree

from ..._utils.typing import Array
from ...forward._electrodes import directions
from ...inverse.hierarchical._model import FitModel
from ...source_space._mesh import vertex_areas_and_normals
from .._common import VIEWS
from ..overview._sensors import UNITS, sensor_traces
from ._document import Content

_NAMES = dict(eeg="EEG", mag="Magnetometers", grad="Gradiometers")
# Scalp further than this (mm) from every source point is the nose, the jaw or the neck.
_SCALP_REACH = 35.0
# The half length (mm) of the head frame's axes, which reach beyond any head.
_AXIS = 115.0


def make_traces(name: str, unit: str, data: Array, fitted: Array | None = None) -> Content:
    """Return curves (n_curves, n_times) in one byte a value, with a scale for each time."""
    parts = dict(data=data) if fitted is None else dict(data=data, fitted=fitted)
    scale = np.abs(np.vstack(list(parts.values()))).max(axis=0).clip(1e-20) / 127
    rounded = {key: np.round(part / scale).astype(np.int8) for key, part in parts.items()}
    return dict(name=name, unit=unit, scale=scale, **rounded)


def describe_sensors(model: FitModel, samples: Array) -> list[Content]:
    """Return the data and the fit of each kind of channel, with their places on a flat map."""
    described = []
    for kind in UNITS:
        if model.recorded is None or kind not in model.whitener.ch_types:
            continue
        picks, data, fitted = sensor_traces(model, kind, samples)
        traces = make_traces(_NAMES[kind], UNITS[kind][0], data, fitted)
        if model.recorded.is_placed(picks):
            places = model.recorded.locations[picks, :3].round(4)
            places, site = np.unique(places, axis=0, return_inverse=True)
            traces |= dict(places=_flat(places), site=site.ravel().astype(np.int16))
            traces["paired"] = kind == "grad" and len(places) < len(picks)
        described.append(traces)
    return described


def _flat(places: Array) -> Array:
    """Project places from above, so that angles from the top become radii of at most 1."""
    x, y, z = directions(places).T
    angle = np.arccos(z.clip(-1, 1))
    return (angle / max(angle.max(), np.pi / 2) / np.hypot(x, y).clip(1e-9) * [x, y]).T


def describe_head_fit(model: FitModel, folder: Path | None) -> Content:
    """Return the sensors, the head frame's axes and the scalp's outlines, in the MRI frame (mm).

    The outlines are convex and end near the brain, so they hold nothing of a face.
    """
    to_mri = np.linalg.inv(model.layout.mri_head_t)
    sensors = {k: 1000 * apply_trans(to_mri, own) for k, own in model.layout.sensors.items()}
    ends = _AXIS / 1000 * np.array([[-1, 0, 0], [1, 0, 0], [0, 0, 0], [0, 1, 0]])
    notes = [] if sensors else ["This fit does not record where its sensors lay."]
    outlines = None
    if folder is not None and (path := folder / "bem" / "outer_skin.surf").is_file():
        scalp, triangles = mne.read_surface(path, verbose="error")
        normals = directions(vertex_areas_and_normals(scalp, triangles)[1], np.zeros(3))
        for kind, own in sensors.items():
            nearest = KDTree(scalp).query(own)[1]
            heights = ((own - scalp[nearest]) * normals[nearest]).sum(axis=1)
            notes.append(_describe_heights(kind, heights))
        gaps = KDTree(1000 * model.divisions.positions).query(scalp)[0]
        cap = scalp[gaps < max(_SCALP_REACH, np.median(gaps))]
        outlines = [cap[ConvexHull(cap[:, plane]).vertices] for _, *plane in VIEWS.values()]
    axes = 1000 * apply_trans(to_mri, ends)
    return dict(sensors=sensors, axes=axes, outlines=outlines, note=" ".join(notes))


def _describe_heights(kind: str, heights: Array) -> str:
    """Say how far the "eeg" or "meg" sensors are above the scalp, given in mm."""
    if kind == "eeg":
        gaps = np.abs(heights)
        return (
            f"The electrodes lie a median of {np.median(gaps):.1f} mm from the scalp, and at most "
            f"{gaps.max():.0f} mm."
        )
    side = "from" if heights.min() > 0 else "inside"
    return f"The nearest MEG sensor is {abs(heights.min()):.0f} mm {side} the scalp."
