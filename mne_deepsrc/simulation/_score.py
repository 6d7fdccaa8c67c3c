"""How close a source estimate comes to a simulated truth."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from .._utils.checks import check_number, check_type
from .._utils.heads import forward_of
from .._utils.typing import Array
from ..source_space._anatomy import Segmentation, label_name
from ._head import CORTEX_NAMES
from ._truth import SimulationTruth

_ESTIMATES = (
    mne.SourceEstimate,
    mne.VectorSourceEstimate,
    mne.VolSourceEstimate,
    mne.VolVectorSourceEstimate,
    mne.MixedSourceEstimate,
    mne.MixedVectorSourceEstimate,
)
# A peak is the strongest point within this distance (m), about the radius of a thalamic division.
_PEAK_RADIUS = 0.01
# A peak's position is the centre of the points around it that reach this share of its amplitude.
_PEAK_SHARE = 0.5
# Grid points of a structure can lie half a step of a 5 mm grid outside its voxels (m).
_STRUCTURE_MARGIN = 0.0025
# Nearest points compared at once for all points, which leaves few to test for being peaks.
_N_NEIGHBOURS = 12


@dataclass
class _Peak:
    top: int
    members: Array
    pos: Array


def score_estimate(
    stc: Any,
    src: mne.Forward | mne.SourceSpaces,
    truth: SimulationTruth,
    *,
    tolerance: float = 0.015,
    threshold: float = 0.0,
    extra_peaks: int = 0,
) -> dict[str, Any]:
    """Compare a source estimate with the sources that were simulated.

    The estimate's strongest peaks, as many as there are true sources, are paired one to one with
    the sources. Cortical sources are paired with peaks on surfaces and deep sources with peaks in
    volumes; in an estimate that has no surfaces, all compete for the same peaks.

    Parameters
    ----------
    stc : mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate
        The estimate, or a vector estimate. Crop it to score a time window.
    src : mne.Forward | Head | mne.SourceSpaces
        The forward or source space that it was made with.
    truth : SimulationTruth
        From :func:`simulate_sources`.
    tolerance : float
        How far a peak may lie from a source that it finds, in m.
    threshold : float
        Points at or under this share of the largest amplitude count as inactive. With 0, a
        distributed estimate, which is nowhere zero, nearly always raises a false alarm.
    extra_peaks : int
        Further peaks that may be paired, for estimates that split a source.

    Returns
    -------
    score : dict
        With one entry for each true source:

        ``"name"``
            The source's name.
        ``"error"``
            The distance from its centre of mass to its peak, in m. NaN if no peak is left for it.
        ``"found"``
            Whether the error is within ``tolerance``.
        ``"pos"``
            The peak's position in the MRI frame, in m: shape (n_sources, 3).
        ``"structure"``, ``"correct_structure"``
            The hemisphere or deep structure that the peak lies in (empty if neither), and whether
            it is the source's.
        ``"correlation"``
            The absolute correlation of the peak's main time course with the true waveform, or with
            its absolute value if the estimate holds magnitudes. NaN if either is constant.

        And for the whole estimate:

        ``"false_deep"``
            Whether any deep peak, however weak, is farther than ``tolerance`` from every true deep
            source. In an estimate without surfaces, a peak is deep if it lies in deep gray matter.

    Notes
    -----
    A point's amplitude is its root mean square over time. A peak is the strongest point within
    10 mm, and is placed at the centre of the points there that reach half its amplitude, weighted
    by their power.
    """
    src = forward_of(src)
    check_type("stc", stc, _ESTIMATES)
    check_type("truth", truth, SimulationTruth)
    tolerance = check_number("tolerance", tolerance, 0, 0.2, strict=True, unit="m")
    threshold = check_number("threshold", threshold, 0, 1)
    extra_peaks = check_number("extra_peaks", extra_peaks, 0, integer=True)
    points, hemis = _locate(stc, src, truth)
    data = stc.data.reshape(len(points), -1)
    if np.iscomplexobj(data) or not np.isfinite(data).all():
        raise ValueError("stc must hold finite real values, but has NaN, infinity or complex ones.")
    amplitude = np.sqrt(np.einsum("ij,ij->i", data, data, dtype=float))
    active = amplitude > threshold * amplitude.max(initial=0)
    on_surface = hemis != ""
    if isinstance(stc, mne.VolSourceEstimate | mne.VolVectorSourceEstimate):
        groups = [(active, np.ones(len(truth), bool))]
    else:
        groups = [(active & on_surface, ~truth.is_deep), (active & ~on_surface, truth.is_deep)]

    pos, correlation = np.full((len(truth), 3), np.nan), np.full(len(truth), np.nan)
    structure = np.full(len(truth), "", object)
    for candidates, wanted in groups:
        sources = np.flatnonzero(wanted)
        n_peaks = len(sources) + extra_peaks if len(sources) else 0
        peaks = list(islice(_find_peaks(points, amplitude, candidates), n_peaks))
        for index, peak in _pair(truth.pos_mri[sources], peaks, tolerance):
            source = sources[index]
            pos[source] = peak.pos
            structure[source] = hemis[peak.top] or _deep_structure(peak, points, truth)
            correlation[source] = _correlate(stc, peak, truth.times, truth.waveforms[source])

    true_deep = truth.pos_mri[truth.is_deep]
    false_deep = any(
        (np.linalg.norm(true_deep - peak.pos, axis=1) > tolerance).all()
        and (len(groups) == 2 or _deep_structure(peak, points, truth))
        for peak in _find_peaks(points, amplitude, active & ~on_surface)
    )
    error = np.linalg.norm(pos - truth.pos_mri, axis=1)
    return {
        "name": list(truth.names),
        "error": error,
        "found": error <= tolerance,
        "pos": pos,
        "structure": structure.tolist(),
        "correct_structure": (structure == np.array(truth.structures, object)) & (structure != ""),
        "correlation": correlation,
        "false_deep": false_deep,
    }


def _locate(stc: Any, src: Any, truth: SimulationTruth) -> tuple[Array, Array]:
    """Return the MRI position of each row of the estimate, and its cortex's name or ""."""
    check_type("src", src, (mne.Forward, mne.SourceSpaces))
    mri_head_t = truth.mri_head_t
    if isinstance(src, mne.Forward):
        src, mri_head_t = src["src"], src["mri_head_t"]
    subject = src[0].get("subject_his_id")
    if None not in (subject, truth.subject) and subject != truth.subject:
        raise ValueError(
            f"src belongs to {subject!r} and the simulation to {truth.subject!r}. Morph the "
            "estimate, or simulate on the same subject."
        )
    matches = len(stc.vertices) == len(src) and all(
        np.isin(vertices, space["vertno"]).all() for vertices, space in zip(stc.vertices, src)
    )
    if not matches:
        raise ValueError("stc has vertices that src lacks. Pass the forward that it was made with.")
    points, hemis = [], []
    for vertices, space, hemi in zip(stc.vertices, src, [*CORTEX_NAMES.values(), *[""] * len(src)]):
        in_head = space["coord_frame"] == FIFF.FIFFV_COORD_HEAD
        to_mri = np.linalg.inv(mri_head_t["trans"]) if in_head else np.eye(4)
        points.append(apply_trans(to_mri, space["rr"][vertices]).reshape(-1, 3))
        hemis.append(np.full(len(vertices), hemi if space["type"] == "surf" else "", object))
    return np.concatenate(points), np.concatenate(hemis)


def _find_peaks(points: Array, amplitude: Array, active: Array) -> Iterator[_Peak]:
    """Yield the local maxima among the active points, strongest first."""
    order = np.flatnonzero(active)
    order = order[np.argsort(-amplitude[order], kind="stable")]
    if not len(order):
        return
    # In this order, a point is a peak if no point near it has a lower number. That settles ties.
    tree = KDTree(points[order])
    nearest = tree.query(tree.data, _N_NEIGHBOURS, distance_upper_bound=_PEAK_RADIUS)[1]
    for number in np.flatnonzero(nearest.min(axis=1) >= np.arange(len(order))):
        near = tree.query_ball_point(tree.data[number], _PEAK_RADIUS)
        if min(near) == number:
            top, members = order[number], order[near]
            members = members[amplitude[members] >= _PEAK_SHARE * amplitude[top]]
            weights = (amplitude[members] / amplitude[top]) ** 2
            yield _Peak(top, members, np.average(points[members], axis=0, weights=weights))


def _pair(sources: Array, peaks: list[_Peak], tolerance: float) -> list[tuple[int, _Peak]]:
    """Pair as many as possible within the tolerance, and then for the least total distance."""
    if not peaks:
        return []
    distance = np.linalg.norm(sources[:, None] - [peak.pos for peak in peaks], axis=2)
    cost = distance + (distance > tolerance) * distance.sum()
    return [(row, peaks[column]) for row, column in zip(*linear_sum_assignment(cost))]


def _deep_structure(peak: _Peak, points: Array, truth: SimulationTruth) -> str:
    """Return the deep structure at a peak's strongest point, or the nearest within the margin."""
    offsets = _STRUCTURE_MARGIN / 2 * (np.indices((5, 5, 5)).reshape(3, -1).T - 2)
    offsets = offsets[np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")]
    labels = Segmentation(truth.deep_labels, truth.deep_affine).at(points[peak.top] + offsets)
    return label_name(int(labels[labels > 0][0])) if labels.any() else ""


def _correlate(stc: Any, peak: _Peak, times: Array, waveform: Array) -> float:
    # Times of the two may differ by rounding, which is far under a microsecond.
    shared = (stc.times >= times[0] - 1e-6) & (stc.times <= times[-1] + 1e-6)
    courses = stc.data[peak.members].reshape(-1, len(stc.times))[:, shared].astype(float)
    if shared.sum() < 2:
        return np.nan
    is_magnitude = stc.data.ndim == 2 and (courses >= 0).all()
    true = np.interp(stc.times[shared], times, np.abs(waveform) if is_magnitude else waveform)
    if not np.ptp(true) or not np.ptp(courses, axis=1).any():
        return np.nan
    main = np.linalg.svd(courses, full_matrices=False)[2][0]
    return float(abs(np.corrcoef(main, true)[0, 1]))
