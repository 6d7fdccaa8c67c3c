"""What the figure of an estimate needs, from a fit or from any of MNE's estimates."""

from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from .._utils.checks import check_number, check_type
from .._utils.heads import forward_of
from .._utils.typing import Array, PathLike
from ..head._head import Head
from ..inverse.common._estimate import SourceLayout
from ..inverse.hierarchical._operator import HierarchicalOperator
from ..inverse.hierarchical.result._fit import HierarchicalFit, anatomy_of, get_model, get_table
from ..inverse.hierarchical.result._table import reading_order
from ..inverse.sampling._operator import RandomSamplingOperator
from ..inverse.sparse_priors._fit import SparsePriorsFit
from ..simulation._score import _ESTIMATES as ESTIMATES
from ..simulation._score import _find_peaks as find_peaks
from ._anatomy import find_folder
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
# Diffuse activity is drawn if it is this much of the estimate, in percent. Less is mostly the error
# of the head model, and would look as large as the sources.
_NOTABLE_DIFFUSE = 10
# Its peak is sought in this many of its strongest samples, so that long fits are drawn as quickly.
_DIFFUSE_SAMPLES = 300
# A peak's current is summed over the points within this distance (mm), the reach of a focal source.
_SOURCE_RADIUS = 20.0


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
    #: A hierarchical fit's diffuse current at each point, if it is worth drawing.
    diffuse: Array | None = None
    #: What the sources' time courses are.
    quantity: str = "Net current"
    #: What the maps show if they are of no one time.
    moment: str = "peak"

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


def anatomy_folder(result: Any, subjects_dir: PathLike | None) -> PathLike | None:
    """Return the folder of subjects that was asked for, or else the one that a result knows."""
    if subjects_dir:
        return subjects_dir
    if isinstance(result, Head):
        return result.subjects_dir
    return anatomy_of(result) if isinstance(result, HierarchicalFit) else None


def lacks_anatomy(result: Any, subjects_dir: PathLike | None) -> bool:
    """Tell whether this is a fit whose subject is nowhere to be found, with no folder asked for."""
    if subjects_dir or not isinstance(result, HierarchicalFit):
        return False
    return find_folder(result.divisions.subject, anatomy_of(result)) is None


def with_anatomy(fit: HierarchicalFit, subjects_dir: PathLike | None) -> HierarchicalFit:
    """Return a fit that names its places from ``subjects_dir``, if that is given."""
    return replace(fit, subjects_dir=str(subjects_dir)) if subjects_dir else fit


def make_scene(
    estimate: Any,
    src: Any,
    time: float | None,
    threshold: float | None,
    unit: str | None,
    subjects_dir: PathLike | None = None,
) -> Scene:
    """Place an estimate, take its amplitude at ``time`` or at its peaks, and list its sources."""
    if isinstance(estimate, HierarchicalFit):
        return _from_fit(with_anatomy(estimate, subjects_dir), time, threshold)
    if isinstance(estimate, SparsePriorsFit):
        return _from_stc(
            scene_of_layout(estimate._layout), estimate.to_stc(), None, time, threshold, None
        )
    if not isinstance(estimate, ESTIMATES):
        raise TypeError(
            "estimate must be a HierarchicalFit, a SparsePriorsFit or one of MNE's source "
            f"estimates, got {type(estimate).__name__}."
        )
    return _from_stc(_from_src(forward_of(src)), estimate, src, time, threshold, unit)


def _from_fit(fit: HierarchicalFit, time: float | None, threshold: float | None) -> Scene:
    """Work from the fit's few patterns, since its whole estimate may not fit in memory."""
    model = get_model(fit)
    scene = scene_of_layout(model.layout)
    samples = _set_time(scene, fit.times, 1 / fit.sfreq, time)
    _set_threshold(scene, threshold)
    scene.amplitude = np.zeros(len(scene.positions))
    if quantity := fit._measure().quantity:
        scene.quantity, scene.moment = quantity, "change"
    scene.amplitude[model.focal.points] = 1e9 * model.focal.peak_magnitudes(samples)
    part = model.diffuse
    if part is not None and (fit.background or 0) >= _NOTABLE_DIFFUSE:
        sizes = np.linalg.norm(part.fields, axis=1) ** 2 @ part.amplitudes[:, samples] ** 2
        strongest = np.arange(len(fit.times))[samples][np.argsort(sizes)[-_DIFFUSE_SAMPLES:]]
        scene.diffuse = np.zeros(len(scene.positions))
        scene.diffuse[part.points] = 1e9 * part.peak_magnitudes(strongest)
    table = get_table(fit)
    courses = list(fit.get_time_courses().values())
    places = list(model.positions("division").values())
    scene.sources = [
        Source(table["label"][row], 1000 * places[row], 1e9 * courses[row], not table["deep"][row])
        for row in reading_order(table)
    ]
    credible = [fit.divisions.points(row) for row in fit.credible_set]
    scene.credible = np.concatenate([scene.credible, *credible])
    return scene


def _from_stc(
    scene: Scene, stc: Any, src: Any, time: float | None, threshold: float | None, unit: str | None
) -> Scene:
    rows = _match(stc, scene)
    if not np.isfinite(stc.data).all():
        raise ValueError("The estimate holds NaN or infinity. Set such values to zero.")
    size = np.linalg.norm(stc.data, axis=1) if stc.data.ndim == 3 else np.abs(stc.data)
    is_current = unit is None and size.max(initial=0) < _LARGEST_CURRENT
    scale = 1e9 if is_current else 1.0
    scene.unit = unit or ("nAm" if is_current else "a.u.")
    samples = _set_time(scene, stc.times, stc.tstep, time)
    scene.amplitude = np.zeros(len(scene.positions))
    scene.amplitude[rows] = scale * size[:, samples].max(axis=1)
    is_sampled = isinstance(src, RandomSamplingOperator)
    n_active = int(np.count_nonzero(size.any(axis=1)))
    scene.focal = n_active < _FOCAL_SHARE * len(scene.positions) and not is_sampled
    _set_threshold(scene, threshold)
    values = size if np.iscomplexobj(stc.data) else stc.data
    if scene.unit != "nAm" or is_sampled:
        # Statistics do not add up, and each sampled point stands for a whole source.
        scene.quantity = "Current" if scene.unit == "nAm" else "Value"
        values = size if values.ndim == 3 else values
    elif values.ndim == 2:
        scene.quantity = "Summed current"
    scene.sources = _peak_sources(scene, rows, values, scale)
    if is_sampled:
        # Points that were not drawn are unknown, not silent, so they show the nearest that was.
        nearest = KDTree(scene.positions[src._points]).query(scene.positions)[1]
        scene.amplitude = scene.amplitude[src._points[nearest]]
    return scene


def _set_time(scene: Scene, times: Array, tstep: float, time: float | None) -> slice:
    """Give the scene its times, and return the samples that its maps show."""
    scene.times = times
    if time is None:
        return slice(None)
    ends = times[0] - tstep / 2, times[-1] + tstep / 2
    sample = np.abs(times - check_number("time", time, *ends, unit="s")).argmin()
    scene.time = float(times[sample])
    return slice(sample, sample + 1)


def _set_threshold(scene: Scene, threshold: float | None) -> None:
    if threshold is None:
        threshold = _FOCAL_THRESHOLD if scene.focal else _BLURRED_THRESHOLD
    scene.threshold = check_number("threshold", threshold, 0, 0.99)


def scene_of_layout(layout: SourceLayout) -> Scene:
    """Return the source points of a forward or a fit, with no estimate on them."""
    positions = 1000 * apply_trans(np.linalg.inv(layout.mri_head_t), layout.positions)
    n_surfaces = 2 * (layout.kind in ("surface", "mixed"))
    return Scene(layout.subject, layout.vertices, layout.names, positions, n_surfaces)


def _from_src(src: Any) -> Scene:
    kinds = (mne.SourceSpaces, mne.Forward, mne.minimum_norm.InverseOperator)
    ours = (HierarchicalOperator, RandomSamplingOperator)
    check_type("src", src, kinds + ours, "Pass the one that the estimate was made with.")
    if isinstance(src, HierarchicalOperator):
        return scene_of_layout(src._layout)
    if isinstance(src, RandomSamplingOperator):
        return scene_of_layout(src._pool.layout)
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


def _peak_sources(scene: Scene, rows: Array, values: Array, scale: float) -> list[Source]:
    """Return the strongest local maxima that the maps show."""
    amplitude = scene.amplitude[rows]
    space = scene.space[rows]
    positions = scene.positions[rows]
    has_both = 0 < scene.n_surfaces < len(scene.names)
    sources = []
    for cortex in (True, False):
        alike = (space < scene.n_surfaces) == cortex
        shown = alike & (amplitude > scene.threshold * scene.top(cortex))
        peaks = find_peaks(positions / 1000, amplitude, shown)
        tops = [peak.top for peak in islice(peaks, _MAX_PEAKS // 2 if has_both else _MAX_PEAKS)]
        if not tops:
            continue
        # Each point counts towards the nearest peak.
        owner = KDTree(positions[tops]).query(positions, distance_upper_bound=_SOURCE_RADIUS)[1]
        for number, top in enumerate(tops):
            name = scene.names[space[top]]
            if not name or name.startswith("Volume-") or len(scene.names) == 1:
                name = "Peak at ({}, {}, {}) mm".format(*map(round, positions[top]))
            else:
                name = structure_label(name)
            course = values[top]
            if scene.quantity in ("Net current", "Summed current"):
                course = _total_current(values[alike & (owner == number)], values[top])
            sources.append(Source(name, positions[top], scale * course, cortex))
    return sources


def _total_current(currents: Array, at_peak: Array) -> Array:
    """Add up (n_points, [3,] n_times) currents; vectors are read along their main direction."""
    if currents.ndim == 2:
        # Signed currents on the two banks of a sulcus flow the same way with opposite signs.
        return np.copysign(1, currents @ at_peak) @ currents
    net = currents.sum(axis=0)
    course = np.linalg.eigh(net @ net.T)[1][:, -1] @ net
    return course * np.sign(course[np.abs(course).argmax()])
