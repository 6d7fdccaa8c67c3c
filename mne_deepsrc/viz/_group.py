"""The evidence of a group, with a row for each person, and the courses of a contrast."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._utils.checks import check_type
from .._utils.typing import Array
from ..group._contrast_result import Contrast
from ..group._evidence import GroupEvidence, one_structure
from ..study._result import StudyResult
from ._common import DEEP_COLOR, finish, get_axes, literal, structure_label

# The colours reach a likelihood ratio of 150 at least, so that weak evidence stays pale.
_COLOR_LIMIT = 5.0
# More names than this would overlap.
_MOST_NAMES = 60


def plot_group_evidence(
    group: GroupEvidence,
    structure: str | None = None,
    *,
    axes: Sequence[Axes] | None = None,
    show: bool = True,
) -> Figure:
    """Plot each person's evidence for a deep structure over time, and their part in the result.

    A row has the person's log likelihood ratio at the peak of their source's power, and fades with
    that power. Dashed lines mark the onset and offset in the group.

    Parameters
    ----------
    group : GroupEvidence
        From :func:`mne_deepsrc.pool_evidence`.
    structure : str | None
        The structure to show. None is the likeliest.
    axes : list of matplotlib.axes.Axes | None
        Two axes, for the times and the probabilities. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.
    """
    check_type("group", group, GroupEvidence, "Make it with pool_evidence.")
    chances = group.structure_probability
    if structure is None:
        structure = max(chances, key=chances.__getitem__)
    structure = one_structure(structure, list(chances))
    size = 7.5, 2.0 + 0.16 * min(len(group.subjects), _MOST_NAMES)
    if axes is None:
        _, axes = plt.subplots(1, 2, figsize=size, layout="constrained", width_ratios=(4, 1))
    figure, pair = get_axes(axes, (1, 2), size)
    _draw_group(group, structure, pair)
    return finish(figure, show)


def pool_study(study: StudyResult) -> dict[str, GroupEvidence | str]:
    """Return the group in each condition, or the reason why it has none."""
    groups: dict[str, GroupEvidence | str] = {}
    one_each = len(study._keys) == len(study.subjects) == len(study.conditions)
    for condition in [None] if one_each else study.conditions:
        title = condition or ", ".join(study.conditions)
        try:
            groups[title] = study.pool_evidence(condition)
        except ValueError as error:
            groups[title] = str(error)
    return groups


def evidence_over_time(group: GroupEvidence, structure: str) -> Array:
    """Return each person's log likelihood ratio, faded with the power of their source."""
    if structure not in group.subject_power:
        return group.subject_time_evidence[structure]
    # Long waveforms also pick up a brief source, so the evidence at each time blurs it.
    power = group.subject_power[structure]
    relative = power / power.max(axis=1, keepdims=True).clip(1e-12)
    return group.subject_evidence[structure][:, None] * relative


def _draw_group(group: GroupEvidence, structure: str, axes: Sequence[Axes]) -> None:
    """Draw each person's evidence over time, and their probability of having the source."""
    over_time, overall = axes
    count = len(group.subjects)
    rows = np.arange(count)
    times = 1000 * group.times
    half = max(times[1] - times[0], 1e-3) / 2
    logs = evidence_over_time(group, structure)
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


def effect_unit(contrast: Contrast) -> str:
    """Return the unit in which a contrast's effects are shown. A regression's are slopes."""
    return "nAm" if contrast.variable is None else f"nAm per unit of {contrast.variable}"


def plot_contrast(
    contrast: Contrast, structure: str | None = None, *, axes: Axes | None = None, show: bool = True
) -> Figure:
    """Plot the effect on a structure's current over time, and the clusters that pass the test.

    Parameters
    ----------
    contrast : Contrast
        From :func:`mne_deepsrc.contrast_conditions` or :func:`mne_deepsrc.regress_sources`.
    structure : str | None
        The structure to show. None is the first that has an effect, or else the likeliest.
    axes : matplotlib.axes.Axes | None
        None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        An effect within people has a line for each. A cluster is gray if its effect could not be
        placed in the structure.
    """
    check_type("contrast", contrast, Contrast, "Make it with contrast_conditions.")
    if structure is None:
        chances = contrast.structure_probability
        structure = next(iter(contrast.deep_structures), max(chances, key=chances.__getitem__))
    structure = one_structure(structure, contrast.structures)
    figure, (ax,) = get_axes(axes, (1, 1), (7.5, 3.0))
    times = 1000 * contrast.times
    effects = 1e9 * contrast.difference[:, contrast.structures.index(structure)]
    marker = "o" if len(times) == 1 else None
    ax.axhline(0, color="0.8", linewidth=0.8)
    if len(effects) > 1:
        ax.plot(times, effects.T, color="0.6", lw=0.6, marker=marker)[0].set_label("Each person")
    label = "Mean" if len(effects) > 1 else "Effect"
    if contrast.names is not None:
        label = literal(" \N{MINUS SIGN} ".join(contrast.names))
    ax.plot(times, effects.mean(axis=0), color=DEEP_COLOR, lw=2.5, marker=marker, label=label)
    for name, start, end, p_value in contrast.clusters:
        if name == structure and p_value <= contrast.alpha:
            is_deep = (name, start, end, p_value) in contrast._deep_clusters()
            label = f"Corrected p = {p_value:.2g}" + ", may leak in" * (not is_deep)
            color = DEEP_COLOR if is_deep else "0.3"
            ax.axvspan(1000 * start, 1000 * end, color=color, alpha=0.12, lw=0, label=label)
    ax.set(xlabel="Time (ms)", ylabel=literal(f"Effect on the current\n({effect_unit(contrast)})"))
    ax.set_title(structure_label(structure), fontsize="medium", parse_math=False)
    ax.margins(x=0)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return finish(figure, show)
