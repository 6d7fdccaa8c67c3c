"""The figure of a model comparison."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._utils.checks import check_type
from ..inverse.sparse_priors._comparison import ModelComparison
from ._common import PALETTE, finish, get_axes

#: A difference of 3 nats is odds of 20 to 1, the usual mark of strong evidence.
_STRONG = 3.0


def plot_model_comparison(
    comparison: ModelComparison, *, axes: Any = None, show: bool = True
) -> Figure:
    """Plot each subject's evidence, and the group's model probabilities.

    Parameters
    ----------
    comparison : ModelComparison
        The result of :func:`mne_deepsrc.compare_models`.
    axes : sequence of 2 matplotlib.axes.Axes | None
        Where to draw the evidence and the probabilities. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.
    """
    check_type("comparison", comparison, ModelComparison, "Make it with compare_models.")
    n_subjects, n_models = comparison.log_evidence.shape
    figure, (left, right) = get_axes(axes, (1, 2), (9.0, min(2.2 + 0.6 * n_models, 20.0)))
    rows = np.arange(n_models)

    behind = comparison.log_evidence - comparison.log_evidence.max(axis=1, keepdims=True)
    spread = 0.6 * ((np.arange(n_subjects) + 0.5) / n_subjects - 0.5)
    left.axvspan(-_STRONG, 0, color="0.9", label=f"Within {_STRONG:g} nats of the best")
    left.scatter(behind, rows + spread[:, None], s=18, color=PALETTE[0], label="Subject", zorder=2)
    left.set_xlabel("Log evidence less the subject's best (nats)")
    left.set_title(f"{n_subjects} subject{'s' * (n_subjects > 1)}", fontsize="medium")

    bars = {
        "Expected frequency": (comparison.expected, PALETTE[5]),
        "Exceedance": (comparison.exceedance, PALETTE[3]),
        "Protected exceedance": (comparison.protected_exceedance, PALETTE[0]),
    }
    for index, (label, (values, color)) in enumerate(bars.items()):
        drawn = right.barh(rows + 0.27 * (index - 1), values, 0.25, color=color, label=label)
        right.bar_label(drawn, fmt="%.2f", padding=2, fontsize="small")
    right.axvline(1 / n_models, color="0.4", linestyle=":", label="Chance", zorder=0)
    right.set(xlim=(0, 1.12), xticks=np.linspace(0, 1, 6), xlabel="Probability")
    right.set_title(
        f"Random effects, omnibus risk {comparison.omnibus_risk:.3f}", fontsize="medium"
    )

    for ax in (left, right):
        ax.set_yticks(rows, comparison.names, parse_math=False)
        ax.set_ylim(n_models - 0.5, -0.5)
        # The offset is in font sizes, so the legend clears the axis label at any figure height.
        ax.legend(
            loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4, ncols=2, frameon=False,
            fontsize="small",
        )  # fmt: skip
    return finish(figure, show)
