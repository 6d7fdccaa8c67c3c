"""Where and when a fit's sources are, in the field's terms."""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import ndimage

from ..._utils.typing import Array
from ...source_space._places import Atlas, region_of, structure_label
from ._model import FitModel

# A place is named alone when it has this much of the probability.
_SURE = 0.9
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
    """Name a deep source's place as closely as its probability in each structure allows."""
    regions: dict[str, dict[str, float]] = defaultdict(dict)
    for name, share in shares.items():
        regions[region_of(name)][name] = share
    names: list[str] = []
    covered = 0.0
    for region, parts in sorted(regions.items(), key=lambda item: -sum(item[1].values())):
        likeliest = max(parts, key=parts.__getitem__)
        if parts[likeliest] >= _SURE:
            return structure_label(likeliest)
        total = sum(parts.values())
        sides = {
            side: sum(p for n, p in parts.items() if n.startswith(side))
            for side in ("Left", "Right")
        }
        side = max(sides, key=sides.__getitem__)
        one_sided = sides[side] >= _SURE * total and region != structure_label(likeliest)
        names.append(f"{side.lower()} {region}" if one_sided else region)
        covered += total
        if covered >= _SURE:
            break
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
