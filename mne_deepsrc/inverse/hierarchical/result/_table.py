"""Where and when a fit's sources are, in the field's terms."""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import ndimage

from ...._utils.typing import Array
from ....solvers.evidence._verdict import CREDIBLE_LEVEL, credible_set
from ....source_space._places import Atlas, region_of, structure_label
from .._model import FitModel

# Spread activity is named by this share of a hemisphere's points, those with the most power.
_STRONGEST = 0.05
# A source is active while its current is above this share of its peak. The fractional-peak onset is
# usual for evoked responses, and a quarter stays clear of a weak source's noise.
_ACTIVE_SHARE = 0.25


def describe_sources(
    model: FitModel,
    by: str,
    names: list[str],
    times: Array,
    atlas: Atlas,
    places: dict[int, dict[str, float]],
) -> dict[str, Any]:
    """Return the columns of time, current and place for some divisions or structures.

    ``places`` gives each deep source's probability in each structure. Names that are not active get
    no current, and NaN.
    """
    peak_time, onset, offset = np.full((3, len(names)), np.nan)
    peak = np.zeros(len(names))
    positions = np.full((len(names), 3), np.nan)
    centres = model.positions(by)
    for name, course in model.time_courses(by).items():
        row = names.index(name)
        peak[row] = np.abs(course).max()
        peak_time[row] = times[np.abs(course).argmax()]
        onset[row], offset[row] = times[list(active_span(course))]
        positions[row] = centres[name]
    labels = [structure_label(name) for name in names]
    if by == "division":
        labels = [
            _label(model, division, power, atlas, places)
            for division, power in zip(model.support.tolist(), model.powers(by).values())
        ]
    return dict(
        peak_time_s=peak_time,
        peak_nAm=1e9 * peak,
        **dict(zip(("x_mm", "y_mm", "z_mm"), 1000 * positions.T)),
        onset_s=onset,
        offset_s=offset,
        label=labels,
        **dict(zip(("mni_x_mm", "mni_y_mm", "mni_z_mm"), 1000 * atlas.to_mni(positions).T)),
    )


def describe_spread(model: FitModel, times: Array, atlas: Atlas) -> dict[str, Any] | None:
    """Return when the diffuse activity peaks, and where it is then strongest on each side.

    A side with under half of the other's power is left out.
    """
    if (diffuse := model.diffuse) is None:
        return None
    course = np.linalg.norm(diffuse.fields.T @ diffuse.amplitudes, axis=0)
    power = ((diffuse.currents @ diffuse.amplitudes[:, course.argmax()]) ** 2).sum(axis=1)
    divisions = model.divisions
    space = np.repeat(model.layout.names, [len(own) for own in divisions.vertices])[diffuse.points]
    sides = {}
    for hemi in set(space.tolist()) & {"lh", "rh"}:
        own = np.flatnonzero(space == hemi)
        own = own[np.argsort(-power[own])[: 1 + int(_STRONGEST * len(own))]]
        points = diffuse.points[own]
        vertices = np.concatenate(divisions.vertices)[points]
        name = atlas.name_gyrus(hemi, vertices, divisions.positions[points], power[own])
        sides[name] = power[own].sum()
    ranked = sorted(sides, key=lambda name: (-sides[name], name))
    onset, offset = times[list(active_span(course))].tolist()
    return dict(
        labels=[name for name in ranked if 2 * sides[name] >= sides[ranked[0]]],
        times=(onset, float(times[course.argmax()]), offset),
    )


def credible(shares: dict[str, float]) -> list[str]:
    """Return the fewest structures that share 95% of a source's probability, likeliest first."""
    names = list(shares)
    return [names[n] for n in credible_set(np.array(list(shares.values())), CREDIBLE_LEVEL)]


def reading_order(table: dict[str, Any]) -> Array:
    """Return a table's rows as the summary and the figures list them: cortex first, early first."""
    return np.lexsort((table["peak_time_s"], table["deep"]))


def _label(
    model: FitModel, division: int, power: Array, atlas: Atlas, places: dict[int, dict[str, float]]
) -> str:
    """Name the gyrus or nucleus of a source, which has ``power`` at the model's focal points."""
    divisions = model.divisions
    structure = str(divisions.structure[division])
    if division in places:
        return name_place(places[division])
    if structure not in ("lh", "rh"):
        return structure_label(structure)
    space = np.repeat(model.layout.names, [len(own) for own in divisions.vertices])
    own = (power > 0) & (space[model.focal.points] == structure)
    points = model.focal.points[own]
    vertices = np.concatenate(divisions.vertices)[points]
    return atlas.name_gyrus(structure, vertices, divisions.positions[points], power[own])


def name_place(shares: dict[str, float]) -> str:
    """Name a deep source by its credible structures, or by their regions if there are several."""
    regions: dict[str, list[str]] = defaultdict(list)
    for name in credible(shares):
        regions[region_of(name)].append(structure_label(name))
    names = []
    for region, labels in regions.items():
        sides = {label.split()[0] for label in labels}
        name = f"{sides.pop()} {region}" if sides in ({"Left"}, {"Right"}) else region
        name = labels[0] if len(labels) == 1 else name
        names.append(name[0].lower() + name[1:])
    text = " or nearby ".join([names[0], " or ".join(names[1:])]) if len(names) > 1 else names[0]
    return text[0].upper() + text[1:]


def active_span(course: Array) -> tuple[int, int]:
    """Return the first and last sample of the episode around a time course's peak.

    A current that reverses passes through zero, so pauses shorter than the main wave are bridged.
    """
    size = np.abs(course)
    peak = size.argmax()
    waves = ndimage.label(size >= _ACTIVE_SHARE * size[peak])[0]
    active = np.flatnonzero(waves)
    pauses = np.diff(active) - 1 > (waves == waves[peak]).sum()
    episode = next(
        part for part in np.split(active, np.flatnonzero(pauses) + 1) if peak <= part[-1]
    )
    return int(episode[0]), int(episode[-1])
