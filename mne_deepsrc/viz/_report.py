"""Results as sections of an MNE report."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import chain
from typing import Any

import matplotlib.pyplot as plt
import mne
import numpy as np
from matplotlib.figure import Figure

from .._utils.checks import check_type
from .._utils.tables import html_frame, html_table, html_text
from .._utils.typing import PathLike
from ..group._contrast_result import Contrast
from ..group._evidence import GroupEvidence
from ..inverse.dipole._result import ConfidenceDipole
from ..inverse.hierarchical.result._fit import HierarchicalFit, get_model
from ..inverse.sparse_priors._comparison import ModelComparison
from ..inverse.sparse_priors._fit import SparsePriorsFit
from ..resolution._planning import DetectionLimits
from ..resolution._resolution import Resolution
from ..simulation._truth import SimulationTruth
from ..source_space._anatomy import subject_folder
from ..study._result import StudyResult
from ..validation._result import Validation
from ._anatomy import find_folder, without_face
from ._common import get_axes, literal, structure_label
from ._dipole import plot_dipole_ellipsoids
from ._dipole_3d import plot_dipole_ellipsoids_3d
from ._estimate import draw_slices, make_slices, plot_estimate
from ._evidence import plot_evidence
from ._group import plot_contrast, plot_group_evidence, pool_study
from ._model_comparison import plot_model_comparison
from ._resolution import plot_detection_limits, plot_resolution
from ._scene import ESTIMATES, MAX_COURSES, anatomy_folder, make_scene, with_anatomy
from ._search import plot_search
from ._tables import contrast_rows, fit_rows, group_rows, rows_of, study_rows, worded
from ._validation import plot_validation
from .overview._brain import plot_glass_brain
from .overview._methods import methods_paragraph
from .overview._sensors import plot_sensor_fit
from .overview._timeline import plot_timeline
from .viewer._view import make_view

# A part of a section: its name, and HTML or a figure.
_Parts = Iterator[tuple[str, str | Figure]]
_ROWS_PER_TABLE = 50
_NOTES = dict(error="Errors", warnings="Warnings", assumptions="Assumptions")


def add_to_report(
    report: mne.Report,
    result: Any,
    *,
    title: str | None = None,
    src: Any = None,
    trans: Any = None,
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
    image: Any = "T1.mgz",
    truth: SimulationTruth | None = None,
    tags: str | Sequence[str] = ("deepsrc",),
    replace: bool = False,
) -> None:
    """Add a result to an MNE report, as one section with its summary, table and figures.

    The section of a hierarchical fit, a group, a contrast or a study starts with the page of
    :func:`view_estimate`. Since a report may be shared, its slices show the brain without the face.

    Parameters
    ----------
    report : mne.Report
        The report to add to. If the call fails, it is left as it was.
    result : object
        A :class:`~mne_deepsrc.HierarchicalFit` of an average or a rhythm, a
        :class:`~mne_deepsrc.GroupEvidence`, :class:`~mne_deepsrc.Contrast`,
        :class:`~mne_deepsrc.StudyResult`, :class:`~mne_deepsrc.Validation`,
        :class:`~mne_deepsrc.SparsePriorsFit`,
        :class:`~mne_deepsrc.ConfidenceDipole`, :class:`~mne_deepsrc.ModelComparison`,
        :class:`~mne_deepsrc.Resolution` or :class:`~mne_deepsrc.DetectionLimits`; or any of
        MNE's source estimates, such as that of :func:`mne_deepsrc.apply_random_sampling`.
    title : str | None
        The section's title. None names the method, and the condition if the result knows it.
    src : mne.SourceSpaces | mne.Forward | Head | operator | None
        For a source estimate, what it was made with; see :func:`plot_estimate`.
    trans : mne.Transform | path-like | "fsaverage" | None
        For dipoles, the head-to-MRI transform. Without it they get no figure.
    subject : str | None
        The FreeSurfer subject, for dipoles and for source points that name none. For dipoles, None
        is the report's.
    subjects_dir : path-like | None
        FreeSurfer's subjects folder. None is a fit's own, then the report's, then ``SUBJECTS_DIR``.
    image : str | path-like | nibabel image | None
        The anatomy of the slices, as for :func:`plot_estimate`. It is cut to the subject's
        ``aseg.mgz`` or ``brain.mgz``, and left out if the subject has neither.
    truth : SimulationTruth | None
        Simulated sources, to be drawn beside an estimate.
    tags : str | sequence of str
        The section's tags in the report.
    replace : bool
        Whether to replace the parts of a section of the same title, or to add to them.

    Notes
    -----
    Hierarchical fits, groups, contrasts and studies need no pandas. The tables of the other results
    do, and it is in the ``tables`` extra.
    """
    check_type("report", report, mne.Report, "Make it with mne.Report().")
    if title is not None:
        check_type("title", title, str)
    subjects_dir = anatomy_folder(result, subjects_dir) or anatomy_folder(src, None)
    if not subjects_dir and (
        not isinstance(result, HierarchicalFit)
        or find_folder(result.divisions.subject, report.subjects_dir)
    ):
        subjects_dir = report.subjects_dir
    brain_of = cache(partial(without_face, image))

    def draw(estimate: Any, show: bool) -> Figure:
        own = make_scene(estimate, src, None, None, None).subject or subject
        brain = brain_of(find_folder(own, subjects_dir))
        anatomy: dict[str, Any] = dict(subject=subject, subjects_dir=subjects_dir, image=brain)
        return plot_estimate(estimate, src, truth=truth, show=show, **anatomy)

    def view(groups: Mapping[str, GroupEvidence | str]) -> _Parts:
        made = make_view(result, subjects_dir, brain_of, groups, with_summary=False)
        yield "Explore", made._repr_html_()

    parts: _Parts
    if isinstance(result, HierarchicalFit):
        name = "Evidence search" if result.method == "evidence" else "Hierarchical pursuit"
        name += f": {result.comment}" * bool(result.comment)
        parts = chain(view({}), _hierarchical(result, truth, subjects_dir, brain_of))
    elif isinstance(result, GroupEvidence):
        name, parts = "Group", chain(view({}), _group(result))
    elif isinstance(result, Contrast):
        name, parts = result._title(), chain(view({}), _contrast(result))
    elif isinstance(result, StudyResult):
        groups = pool_study(result)
        name, parts = "Study", chain(view(groups), _study(result, groups))
    elif isinstance(result, Validation):
        name = "Validation"
        methods = "Methods", html_text(result.methods())
        parts = chain(_simple(result, None, plot_validation), [methods])
    elif isinstance(result, SparsePriorsFit):
        name = "Multiple sparse priors"
        table = partial(result.to_data_frame, subjects_dir=subjects_dir)
        parts = _simple(result, table, draw)
    elif isinstance(result, ESTIMATES):
        name = "Source estimate"
        parts = _simple(result, None, draw)
    elif isinstance(result, ConfidenceDipole):
        name = "Dipoles" + f": {result.name}" * bool(result.name)
        parts = _dipoles(result, trans, subject or report.subject, subjects_dir, image)
    elif isinstance(result, ModelComparison):
        name = "Model comparison"
        parts = _simple(result, result.to_data_frame, plot_model_comparison)
    elif isinstance(result, Resolution):
        name = "Resolution"
        parts = _simple(result, partial(result.to_data_frame, by="structure"), plot_resolution)
    elif isinstance(result, DetectionLimits):
        name = "Detection limits"
        parts = _simple(result, result.to_data_frame, plot_detection_limits)
    else:
        raise TypeError(
            "result must be a fit, a group, a contrast, a study, a validation, dipoles, a source "
            "estimate, a model comparison or a result of resolution or planning; "
            f"got {type(result).__name__}."
        )
    before = set(plt.get_fignums())
    try:
        with plt.ioff():
            finished = list(parts)
        options = dict(section=title or name, tags=tags, replace=replace)
        for heading, part in finished:
            if isinstance(part, Figure):
                report.add_figure(part, heading, **options)
            else:
                report.add_html(part, heading, **options)
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)


def _hierarchical(
    fit: HierarchicalFit, truth: Any, subjects_dir: Any, brain_of: Callable
) -> _Parts:
    fit = with_anatomy(fit, subjects_dir)
    folder = find_folder(fit.divisions.subject, subjects_dir)
    image = brain_of(folder)
    table = html_table(worded(fit_rows(fit))) if len(fit.support) else ""
    yield "Summary", html_text(fit.summary()) + table
    yield (
        "Estimate",
        plot_estimate(fit, subjects_dir=subjects_dir, image=image, truth=truth, show=False),
    )
    scene = make_scene(fit, None, None, None, None)
    shown = make_slices(scene, None, None, None).centre
    for index, source in enumerate(scene.sources[:MAX_COURSES]):
        if not source.on_cortex and not np.array_equal(source.pos, shown):
            fig, axes = get_axes(None, (1, 3), (10.5, 3.7))
            draw_slices(
                axes, scene, make_slices(scene, source.pos / 1000, image, subjects_dir), truth
            )
            fig.suptitle(literal(source.name))
            yield f"Source {index + 1}", fig
    if len(fit.support):
        yield "Through the brain", plot_glass_brain(fit, show=False)
    if len(fit.support) and len(fit.times) > 1:
        yield "Timeline", plot_timeline(fit, show=False)
    yield "Evidence", plot_evidence(fit, show=False)
    if len(fit.support) and get_model(fit).recorded is not None:
        yield "Data and fit", plot_sensor_fit(fit, show=False)
    if fit.method == "pursuit" and (folder or not fit.divisions.levels):
        yield "Search", plot_search(fit, subjects_dir=subjects_dir, show=False)
    yield "Methods", html_text(methods_paragraph(fit))


def _group(group: GroupEvidence) -> _Parts:
    yield "Summary", html_text(group.summary()) + html_table(worded(group_rows(group)))
    chances = group.structure_probability
    for structure in group.deep_structures or [max(chances, key=chances.__getitem__)]:
        yield structure_label(structure), plot_group_evidence(group, structure, show=False)


def _contrast(contrast: Contrast) -> _Parts:
    rows = contrast_rows(contrast)
    yield "Summary", html_text(contrast.summary()) + html_table(worded(rows))
    for structure in contrast.deep_structures or [rows[0]["structure"]]:
        yield structure_label(structure), plot_contrast(contrast, structure, show=False)


def _study(study: StudyResult, groups: Mapping[str, GroupEvidence | str]) -> _Parts:
    for condition, group in groups.items():
        if isinstance(group, str):
            yield f"{condition}: Summary", html_text(group)
        else:
            yield from ((f"{condition}: {heading}", part) for heading, part in _group(group))
    recordings = rows_of(study._table("recording"))
    yield "Recordings", _long_table(recordings)
    if sources := study_rows(study):
        yield "Sources", _long_table(sources)
    for column, heading in _NOTES.items():
        # Most recordings share their notes, so each is given once.
        who: dict[str, list[str]] = defaultdict(list)
        for row in recordings:
            if row.get(column):
                who[row[column]].append(f"{row['subject']} ({row['condition']})")
        if who:
            yield heading, "".join(html_text(f"{', '.join(n)}: {note}") for note, n in who.items())


def _long_table(rows: list[dict[str, Any]]) -> str:
    """Return all rows, in tables of a length that can be read under one heading."""
    starts = range(0, len(rows), _ROWS_PER_TABLE)
    return "".join(html_table(worded(rows[start : start + _ROWS_PER_TABLE])) for start in starts)


def _dipoles(
    dip: ConfidenceDipole, trans: Any, subject: str | None, subjects_dir: Any, image: Any
) -> _Parts:
    summary = _summary(dip, dip.to_data_frame) + html_text("The table is in the head frame.")
    if trans is None:
        yield "Summary", summary + html_text("Pass trans to see the ellipsoids on the MRI.")
        return
    if subject is None or image is None:
        raise ValueError("Dipoles are drawn on an MRI. Pass subject and image, or leave out trans.")
    folder = subject_folder(subject, subjects_dir)
    if (image := without_face(image, folder)) is None:
        summary += html_text("The slices need the subject's T1, and its aseg.mgz or brain.mgz.")
    yield "Summary", summary
    if image is not None:
        yield (
            "Slices",
            plot_dipole_ellipsoids(dip, trans, subject, subjects_dir, image=image, show=False),
        )
    if (folder / "surf" / "lh.white").is_file():
        yield (
            "In the cortex",
            plot_dipole_ellipsoids_3d(dip, trans, subject, subjects_dir, show=False),
        )


def _simple(result: Any, make_table: Callable | None, plot: Callable) -> _Parts:
    yield "Summary", _summary(result, make_table)
    yield "Figure", plot(result, show=False)


def _summary(result: Any, make_table: Callable | None) -> str:
    text = result.summary() if hasattr(result, "summary") else repr(result).strip("<>")
    return html_text(text) if make_table is None else html_frame(text, make_table)
