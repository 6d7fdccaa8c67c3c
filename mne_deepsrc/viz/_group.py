"""The evidence of a group, with a row for each person."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._utils.checks import check_type
from ..group._evidence import GroupEvidence, one_structure
from ..group._figure import WIDTHS, draw_group, figure_size
from ._common import finish, get_axes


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
    size = figure_size(group)
    if axes is None:
        _, axes = plt.subplots(1, 2, figsize=size, layout="constrained", width_ratios=WIDTHS)
    figure, pair = get_axes(axes, (1, 2), size)
    draw_group(group, structure, pair)
    return finish(figure, show)
