"""The figure of a group's evidence, which reports and ``viz`` both draw."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..source_space._places import structure_label
from ._evidence import GroupEvidence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The colours reach a likelihood ratio of 150 at least, so that weak evidence stays pale.
_COLOR_LIMIT = 5.0
# More names than this would overlap.
_MOST_NAMES = 60
#: The widths of the people's times and of their probabilities.
WIDTHS = (4, 1)


def figure_size(group: GroupEvidence) -> tuple[float, float]:
    """Return a size in inches that leaves a line of text for each person."""
    return 7.5, 2.0 + 0.16 * min(len(group.subjects), _MOST_NAMES)


def draw_group(group: GroupEvidence, structure: str, axes: Sequence["Axes"]) -> None:
    """Draw each person's evidence over time, and their probability of having the source."""
    over_time, overall = axes
    count = len(group.subjects)
    rows = np.arange(count)
    times = 1000 * group.times
    half = max(times[1] - times[0], 1e-3) / 2
    logs = group.subject_time_evidence[structure]
    if structure in group.subject_power:
        # Long waveforms also pick up a brief source, so the evidence at each time blurs it.
        power = group.subject_power[structure]
        relative = power / power.max(axis=1, keepdims=True).clip(1e-12)
        logs = group.subject_evidence[structure][:, None] * relative
    limit = max(_COLOR_LIMIT, float(np.median(logs.max(axis=1))))
    image = over_time.imshow(
        logs,
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        aspect="auto",
        interpolation="nearest",
        extent=(times[0] - half, times[-1] + half, count - 0.5, -0.5),
    )
    over_time.figure.colorbar(
        image,
        ax=over_time,
        location="bottom",
        extend="both",
        aspect=40,
        label="Log likelihood ratio, shaded by the source's power over time",
    )
    if structure in group.deep_structures:
        for time in group.timing[structure][::2]:
            over_time.axvline(1000 * time, color="black", linestyle="--", linewidth=0.8)
    step = 1 + (count - 1) // _MOST_NAMES
    over_time.set_yticks(rows[::step], group.subjects[::step], fontsize="small", parse_math=False)
    share, low, high = group.prevalence[structure]
    probability = group.structure_probability[structure]
    chance = "over 0.99" if probability > 0.99 else f"{probability:.2f}"
    over_time.set(xlabel="Time (ms)", ylabel="Person")
    over_time.set_title(
        f"{structure_label(structure)}: probability {chance}, in {share:.0%} of people "
        f"({low:.0%} to {high:.0%})",
        fontsize="medium",
        parse_math=False,
    )
    alone = group.found_alone[structure]
    overall.barh(rows, group.subject_probability[structure], color=np.where(alone, "0.1", "0.65"))
    overall.set(xlim=(0, 1), ylim=(count - 0.5, -0.5), yticks=[], xlabel="Probability")
    overall.set_title("Black: found alone", fontsize="small")
