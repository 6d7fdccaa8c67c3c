"""A result as a page that can be explored."""

import html
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from ..._utils.checks import check_option, check_type
from ..._utils.typing import PathLike
from ...group._contrast_result import Contrast
from ...group._evidence import GroupEvidence
from ...head.template._scaled import find_template
from ...inverse.hierarchical.result._fit import HierarchicalFit
from ...io._atomic import atomic_write
from ...source_space._anatomy import subject_folder
from ...study._result import StudyResult
from .._anatomy import find_folder, without_face
from .._group import pool_study
from .._scene import anatomy_folder, with_anatomy
from ._brain import describe_brain
from ._document import Content, make_document
from ._fit import fit_page
from ._group import Template, contrast_page, group_page

# The side (m) of the voxels and the most samples, for one result and for each of a study's many.
_FINE, _COARSE = (0.001, 1000), (0.002, 250)


class EstimateView:
    """The page that :func:`view_estimate` makes. A notebook shows it as a cell's last value.

    Parameters
    ----------
    document : str
        The page's HTML.
    """

    def __init__(self, document: str) -> None:
        self._document = document

    def __repr__(self) -> str:
        return f"<EstimateView | {len(self._document) / 1e6:.1f} MB; save it to open it>"

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles and names apart from those of a notebook or a report.
        return (
            '<iframe title="Interactive view of the result" loading="lazy" '
            'style="width: 100%; height: 900px; border: 0" '
            f'srcdoc="{html.escape(self._document)}"></iframe>'
        )

    def save(self, fname: PathLike, overwrite: bool = False) -> None:
        """Write the page as one file, which any current browser opens without a network.

        Parameters
        ----------
        fname : path-like
            The file, ending in ``.html``. A failed write leaves an old one whole.
        overwrite : bool
            Whether to replace an existing file.
        """
        check_option("The ending of fname", Path(fname).suffix.lower(), (".html", ".htm"))
        with atomic_write(fname, overwrite) as scratch:
            scratch.write_text(self._document, encoding="utf-8", errors="replace")


def view_estimate(
    result: HierarchicalFit | GroupEvidence | Contrast | StudyResult,
    *,
    subjects_dir: PathLike | None = None,
    image: Any = "T1.mgz",
) -> EstimateView:
    """Make a page in which a result can be explored in space and time.

    It links the sensors, the sources' time courses, a see-through brain and three slices; see
    :ref:`viewer`. It needs no network, server or OpenGL, and shows the brain without the face.

    Parameters
    ----------
    result : HierarchicalFit | GroupEvidence | Contrast | StudyResult
        A fit may be of an average, a rhythm or a steady state. Groups and contrasts are shown on
        the template. A study has a page for each group and for each recording.
    subjects_dir : path-like | None
        FreeSurfer's subjects folder. None is that of a fit, or else ``SUBJECTS_DIR``. If a fit's
        subject is in neither, its brain is drawn from its source points.
    image : str | path-like | nibabel image | None
        A name in the subject's ``mri`` folder, or an image in the subject's scanner coordinates.
        None shows the segmentation alone.

    Returns
    -------
    view : EstimateView
        Show it in a notebook, or save it.

    Examples
    --------
    >>> ds.viz.view_estimate(fit).save("view.html")  # doctest: +SKIP
    """
    kinds = HierarchicalFit, GroupEvidence, Contrast, StudyResult
    check_type("result", result, kinds, "For any other estimate, use plot_estimate.")
    if isinstance(result, HierarchicalFit) and subjects_dir and result.divisions.subject:
        subject_folder(result.divisions.subject, subjects_dir)  # a wrong folder is an error
    groups = pool_study(result) if isinstance(result, StudyResult) else {}
    return make_view(result, subjects_dir, lambda folder: without_face(image, folder), groups)


def make_view(
    result: Any,
    subjects_dir: PathLike | None,
    get_image: Callable[[Path | None], Any],
    groups: Mapping[str, GroupEvidence | str],
    with_summary: bool = True,
) -> EstimateView:
    """Make the view, given a call for a subject's image without a face, and a study's groups.

    The pages of a study always have their summaries.
    """
    side, max_samples = _COARSE if isinstance(result, StudyResult) else _FINE

    @cache
    def brain(folder: Path | None) -> Content | None:
        return describe_brain(folder, get_image(folder), side)

    @cache
    def template() -> Template:
        try:
            folder = find_template(subjects_dir)
        except ImportError:  # the extra that the template is made from
            folder = None
        return Template(folder, brain(folder))

    def page(item: Any) -> Content:
        if isinstance(item, GroupEvidence):
            return group_page(item, template(), max_samples)
        if isinstance(item, Contrast):
            return contrast_page(item, template(), max_samples)
        subject = item.divisions.subject
        folder = find_folder(subject, subjects_dir) if subjects_dir else None
        folder = folder or find_folder(subject, anatomy_folder(item, None))
        fit = with_anatomy(item, folder and folder.parent)
        return fit_page(fit, folder, brain(folder), max_samples)

    if not isinstance(result, StudyResult):
        only = page(result)
        if not with_summary:
            del only["summary"]
        return EstimateView(make_document(only["title"], [only]))
    pages = [
        dict(title=title, summary=item) if isinstance(item, str) else page(item) | dict(title=title)
        for title, item in _parts_of(result, groups)
    ]
    return EstimateView(make_document("Study", pages))


def _parts_of(study: StudyResult, groups: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield the groups, then one fit at a time, or the reason why there is none."""
    for condition, group in groups.items():
        if not isinstance(group, str):
            yield f"The group: {condition}", group
    table = study._table("recording")
    for subject, condition in zip(table["subject"], table["condition"]):
        try:
            yield f"{subject}: {condition}", study.get_fit(subject, condition)
        except FileNotFoundError:
            yield f"{subject}: {condition}", "The fit is no longer in the study's folder."
        except ValueError as error:
            yield f"{subject}: {condition}", str(error)
