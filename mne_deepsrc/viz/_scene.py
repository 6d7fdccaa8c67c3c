"""What the figure of an estimate needs, from a fit or from any of MNE's estimates."""

from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from .._utils.checks import check_number, check_type
from .._utils.typing import Array
from ..inverse.common._estimate import SourceLayout
from ..inverse.hierarchical._fit import HierarchicalFit
from ..inverse.hierarchical._operator import HierarchicalOperator
from ..inverse.sampling._operator import RandomSamplingOperator
from ..inverse.sparse_priors._fit import SparsePriorsFit
from ..simulation._score import _ESTIMATES as ESTIMATES
from ..simulation._score import _find_peaks as find_peaks
from ._common import structure_label

# A few sources cover under this share of a source space; minimum norm and beamformers cover all.
_FOCAL_SHARE = 0.1
# The default thresholds: a focal estimate loses only its fringe, and a blurred one is cut at the
# usual half maximum.
_FOCAL_THRESHOLD, _BLURRED_THRESHOLD = 0.05, 0.5
# Currents are under this (Am), and statistics such as dSPM are far over it.
_LARGEST_CURRENT = 1e-4
# More time courses than this cannot be told apart by colour and line style.
MAX_COURSES = 12
_MAX_PEAKS = 6


@dataclass
class Source:
    """A numbered source, with its position in mm and its time course in the scene's unit."""

    name: str
    pos: Array
    course: Array
    on_cortex: bool


@dataclass
class Scene:
    """Source points in the MRI frame in mm, with those of the cortex first."""

    subject: str | None
    vertices: list[Array]
    names: list[str]
    positions: Array
    n_surfaces: int
    times: Array = field(default_factory=lambda: np.empty(0))
    amplitude: Array = field(default_factory=lambda: np.empty(0))
    sources: list[Source] = field(default_factory=list)
    unit: str = "nAm"
    focal: bool = True
    threshold: float = _FOCAL_THRESHOLD
    time: float | None = None
    #: The points of a hierarchical fit's credible set.
    credible: Array = field(default_factory=lambda: np.empty(0, int))

    @property
    def space(self) -> Array:
        """The space that each point belongs to."""
        return np.repeat(np.arange(len(self.vertices)), [len(v) for v in self.vertices])

    @property
    def on_cortex(self) -> Array:
        """Which points lie on a cortical surface."""
        return self.space < self.n_surfaces

    def top(self, cortex: bool) -> float:
        """Return the top of the colour scale of the cortex, or of the volumes."""
        own = self.amplitude[self.on_cortex == cortex].max(initial=0)
        return float((own if self.focal else 0) or self.amplitude.max() or 1)


def make_scene(
    estimate: Any, src: Any, time: float | None, threshold: float | None, unit: str | None
) -> Scene:
    """Place an estimate, take its amplitude at ``time`` or at its peaks, and list its sources."""
    fits = (HierarchicalFit, SparsePriorsFit)
    if not isinstance(estimate, fits + ESTIMATES):
        raise TypeError(
            "estimate must be a HierarchicalFit, a SparsePriorsFit or one of MNE's source "
            f"estimates, got {type(estimate).__name__}."
        )
    if isinstance(estimate, fits):
        scene, stc, unit = _from_layout(estimate._layout), estimate.to_stc(), None
    else:
        scene, stc = _from_src(src), estimate
    rows = _match(stc, scene)
    if not np.isfinite(stc.data).all():
        raise ValueError("The estimate holds NaN or infinity. Set such values to zero.")
    size = np.linalg.norm(stc.data, axis=1) if stc.data.ndim == 3 else np.abs(stc.data)
    is_current = isinstance(estimate, fits) or size.max(initial=0) < _LARGEST_CURRENT
    scale = 1e9 if unit is None and is_current else 1.0
    scene.unit = unit or ("nAm" if is_current else "a.u.")
    scene.times, scene.amplitude = stc.times, np.zeros(len(scene.positions))
    if time is not None:
        ends = stc.times[0] - stc.tstep / 2, stc.times[-1] + stc.tstep / 2
        sample = np.abs(stc.times - check_number("time", time, *ends, unit="s")).argmin()
        scene.time = float(stc.times[sample])
    peak = size.max(axis=1)
    scene.amplitude[rows] = scale * (peak if time is None else size[:, sample])
    scene.focal = isinstance(estimate, HierarchicalFit) or bool(
        np.count_nonzero(peak) < _FOCAL_SHARE * len(scene.positions)
        and not isinstance(src, RandomSamplingOperator)
    )
    if threshold is None:
        threshold = _FOCAL_THRESHOLD if scene.focal else _BLURRED_THRESHOLD
    scene.threshold = check_number("threshold", threshold, 0, 0.99)
    if isinstance(estimate, HierarchicalFit):
        scene.sources = _fit_sources(estimate)
        scene.credible = estimate.divisions._dipoles[estimate.credible_set].indices
    else:
        signed = stc.data.ndim == 2 and not np.iscomplexobj(stc.data)
        scene.sources = _peak_sources(scene, rows, stc.data if signed else size, scale)
    if isinstance(src, RandomSamplingOperator):
        # Points that were not drawn are unknown, not silent, so they show the nearest that was.
        nearest = KDTree(scene.positions[src._points]).query(scene.positions)[1]
        scene.amplitude = scene.amplitude[src._points[nearest]]
    return scene


def _from_layout(layout: SourceLayout) -> Scene:
    positions = 1000 * apply_trans(np.linalg.inv(layout.mri_head_t), layout.positions)
    n_surfaces = 2 * (layout.kind in ("surface", "mixed"))
    return Scene(layout.subject, layout.vertices, layout.names, positions, n_surfaces)


def _from_src(src: Any) -> Scene:
    kinds = (mne.SourceSpaces, mne.Forward, mne.minimum_norm.InverseOperator)
    ours = (HierarchicalOperator, RandomSamplingOperator)
    check_type("src", src, kinds + ours, "Pass the one that the estimate was made with.")
    if isinstance(src, HierarchicalOperator):
        return _from_layout(src._layout)
    if isinstance(src, RandomSamplingOperator):
        return _from_layout(src._pool.layout)
    spaces, to_mri = src if isinstance(src, mne.SourceSpaces) else src["src"], np.eye(4)
    if spaces[0]["coord_frame"] == FIFF.FIFFV_COORD_HEAD:
        if spaces is src:
            raise ValueError("This source space is in the head frame. Pass its forward instead.")
        to_mri = np.linalg.inv(src["mri_head_t"]["trans"])
    points = apply_trans(to_mri, np.concatenate([s["rr"][s["vertno"]] for s in spaces]))
    n_surfaces = sum(s["type"] == "surf" for s in spaces)
    names = ["lh", "rh"][:n_surfaces] + [s.get("seg_name") or "" for s in spaces[n_surfaces:]]
    vertices = [s["vertno"] for s in spaces]
    return Scene(spaces[0].get("subject_his_id"), vertices, names, 1000 * points, n_surfaces)


def _match(stc: Any, scene: Scene) -> Array:
    """Return the scene's point for each row of the estimate, which may hold only some."""
    if None not in (stc.subject, scene.subject) and stc.subject != scene.subject:
        raise ValueError(
            f"The estimate is of {stc.subject!r} and src of {scene.subject!r}. Pass the source "
            "space that it was made with, or morphed to."
        )
    scene.subject = scene.subject or stc.subject
    # The surface or the volume part of a mixed estimate may come with the whole source space.
    in_volume = isinstance(stc, mne.VolSourceEstimate | mne.VolVectorSourceEstimate)
    on_surface = isinstance(stc, mne.SourceEstimate | mne.VectorSourceEstimate)
    first = scene.n_surfaces if in_volume else 0
    known = scene.vertices[first : scene.n_surfaces if on_surface else None]
    if len(known) != len(stc.vertices) or not all(
        np.isin(own, all_).all() for own, all_ in zip(stc.vertices, known)
    ):
        raise ValueError(
            "The estimate has vertices that src lacks. Pass the forward that it was made with."
        )
    starts = np.cumsum([0, *map(len, scene.vertices)])[first:]
    return np.concatenate([s + k.searchsorted(v) for s, k, v in zip(starts, known, stc.vertices)])


def _fit_sources(fit: HierarchicalFit) -> list[Source]:
    """Return the fit's sources in the order of its summary: cortex first, and early first."""
    courses, places = fit.get_time_courses(), fit.get_positions()
    sources = [
        Source(
            structure_label(str(fit.divisions.structure[row])),
            1000 * places[name],
            1e9 * courses[name],
            not fit.divisions.is_deep[row],
        )
        for row, name in zip(fit.support, courses)
    ]
    return sorted(sources, key=lambda s: (not s.on_cortex, np.abs(s.course).argmax()))


def _peak_sources(scene: Scene, rows: Array, courses: Array, scale: float) -> list[Source]:
    """Return the strongest local maxima that the maps show."""
    amplitude, space = scene.amplitude[rows], scene.space[rows]
    sources = []
    for cortex in (True, False):
        shown = amplitude > scene.threshold * scene.top(cortex)
        shown &= (space < scene.n_surfaces) == cortex
        peaks = find_peaks(scene.positions[rows] / 1000, amplitude, shown)
        for peak in islice(peaks, _MAX_PEAKS // (1 + (0 < scene.n_surfaces < len(scene.names)))):
            name = scene.names[space[peak.top]]
            pos = scene.positions[rows[peak.top]]
            if not name or name.startswith("Volume-") or len(scene.names) == 1:
                name = "Peak at ({}, {}, {}) mm".format(*map(round, pos))
            else:
                name = structure_label(name)
            sources.append(Source(name, pos, scale * courses[peak.top], cortex))
    return sources
