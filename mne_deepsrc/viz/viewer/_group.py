"""The viewer's pages for a group and for a contrast, on the template."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mne.transforms import apply_trans

from ..._utils.typing import Array
from ...group._contrast_result import Contrast
from ...group._evidence import GroupEvidence
from ...source_space._anatomy import Segmentation
from ...source_space._structures import resolve_structures
from ...source_space._tissue import find_tissue
from .._group import effect_unit, evidence_over_time
from .._tables import contrast_rows, group_rows, worded
from ._brain import make_layer, make_points
from ._document import Content
from ._fit import choose_samples, make_source
from ._sensors import make_traces

# Structures that are less likely than this are left to the report's table.
_LEAST_PROBABILITY = 0.01
# The distance (mm) between the points that fill a structure.
_STEP = 3


@dataclass
class Template:
    """The brain on which groups are shown. Without its folder, they get no pictures of one."""

    folder: Path | None
    brain: Content | None

    def __post_init__(self) -> None:
        self._aseg = (
            None if self.folder is None else Segmentation.read(self.folder.name, self.folder.parent)
        )

    def points(self, name: str) -> Array:
        """Return points (mm) that fill a structure; none for one that the user defined."""
        try:
            (structure,) = resolve_structures(name, "volume", None)[0]
        except ValueError:
            structure = None
        if structure is None or self.folder is None or self._aseg is None:
            return np.empty((0, 3))
        tissue = find_tissue(structure, self._aseg, self.folder.name, self.folder.parent)
        return tissue[(tissue % _STEP == 0).all(axis=1)].astype(float)

    def from_mni(self, mni: Any) -> Array | None:
        """Return the place of MNI coordinates in the MRI frame, both in mm."""
        if self.brain is None or self.brain["toMni"] is None:
            return None
        return apply_trans(np.linalg.inv(self.brain["toMni"]), np.array(mni, float))


def group_page(group: GroupEvidence, template: Template, max_samples: int) -> Content:
    """Return all that the viewer shows of a group."""
    rows = _worth_showing(group_rows(group), group.credible_structures)
    people = {
        r["structure"]: evidence_over_time(group, r["structure"]) for r in rows if "structure" in r
    }
    # A group of rhythms has many samples, but all at one time.
    times = group.times if group.times.any() else group.times[:1]
    page = _page(rows, people, times, "log likelihood ratio", template, max_samples)
    return page | dict(
        title=f"A group of {len(group.subjects)}", summary=group.summary(), quantity="Mean evidence"
    )


def contrast_page(contrast: Contrast, template: Template, max_samples: int) -> Content:
    """Return all that the viewer shows of a contrast."""
    rows = _worth_showing(contrast_rows(contrast), contrast.deep_structures)
    effects = dict(zip(contrast.structures, 1e9 * contrast.difference.swapaxes(0, 1)))
    people = {row["structure"]: effects[row["structure"]] for row in rows}
    page = _page(rows, people, contrast.times, effect_unit(contrast), template, max_samples)
    return page | dict(title=contrast._title(), summary=contrast.summary(), quantity="Mean effect")


def _worth_showing(rows: list[dict[str, Any]], named: Any) -> list[dict[str, Any]]:
    """Return the cortical sources, and the structures that are likely, likeliest or named."""
    likeliest = next(row for row in rows if "structure" in row)
    return [
        row
        for row in rows
        if row is likeliest
        or row.get("probability", 1) >= _LEAST_PROBABILITY
        or row["structure"] in named
    ]


def _peak(row: dict[str, Any], times: Array, means: dict[str, Array]) -> int:
    """Return the sample of the peak that a table gives, or else of the mean course's."""
    if "peak_time_s" in row or "structure" not in row:
        return int(np.abs(times - row.get("peak_time_s", 0)).argmin())
    mean = means[row["structure"]]
    # An effect may have either sign, but negative evidence is no peak.
    return int((mean if "log_bayes_factor" in row else np.abs(mean)).argmax())


def _page(
    rows: list[dict[str, Any]],
    people: dict[str, Array],
    times: Array,
    unit: str,
    template: Template,
    max_samples: int,
) -> Content:
    """Lay out sources, given each person's course (n_people, n_times) in each deep structure."""
    means = {name: courses.mean(axis=0)[: len(times)] for name, courses in people.items()}
    peaks = [_peak(row, times, means) for row in rows]
    samples = choose_samples(len(times), peaks, max_samples)
    points = {name: template.points(name) for name in people}
    sources: list[Content] = []
    traces: list[Content] = []
    for index, (row, peak) in enumerate(zip(rows, samples.searchsorted(peaks))):
        if (name := row.get("structure")) is None:
            sources.append(
                make_source(index, row["label"], template.from_mni(row["mni"]), False, peak)
            )
            continue
        own = points[name]
        # A curved structure's centre may lie outside it.
        pos = own[np.linalg.norm(own - own.mean(axis=0), axis=1).argmin()] if len(own) else None
        source = make_source(index, row["label"], pos, True, peak)
        sources.append(source | dict(course=means[name][samples], traces=len(traces)))
        traces.append(make_traces(f"Each person: {row['label']}", unit, people[name][:, samples]))
    filled = make_points(np.vstack(list(points.values())), _STEP)
    inside = np.eye(len(points)).repeat([len(own) for own in points.values()], axis=0)[:, None]
    chances = np.array([[row["probability"]] for row in rows if "structure" in row])
    courses = np.array(list(means.values()))[:, samples]
    maps = {
        "Probability of the place": make_layer("Probability", filled, inside, chances, 1),
        "Mean over people": make_layer(
            f"Mean ({unit})", filled, inside, courses, np.abs(courses).max(), signed=True
        ),
    }
    return dict(
        times=1000 * times[samples],
        unit=unit,
        sources=sources,
        table=worded(rows),
        traces=traces,
        brain=template.brain,
        maps=[dict(name=name, layers=[layer]) for name, layer in maps.items()],
        shades=[],
    )
