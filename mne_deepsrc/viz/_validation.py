"""A validation: the surrogates' evidence, the detectable currents, and the refits."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from .._utils.checks import check_type
from ..inverse.hierarchical.result._not_found import POWER
from ..validation._result import Validation
from ..validation._sensitivity import MOST_CURRENT
from ..validation._summary import limit_rows
from ._common import CORTEX_COLOR, DEEP_COLOR, finish, get_axes, literal

# More names than this would overlap.
_MOST_NAMES = 24


def plot_validation(
    check: Validation, *, axes: Sequence[Axes] | None = None, show: bool = True
) -> Figure:
    """Plot the surrogates' evidence, the currents that would be found, and the refits' evidence.

    Parameters
    ----------
    check : Validation
        From :func:`mne_deepsrc.validate_fit`.
    axes : list of matplotlib.axes.Axes | None
        Three axes, or two for a result without detectable currents. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.
    """
    check_type("check", check, Validation, "Make it with validate_fit.")
    panels = [_draw_surrogates, *[_draw_limits] * bool(check.detectable_current), _draw_refits]
    figure, axes = get_axes(axes, (1, len(panels)), (4 * len(panels), 3.8))
    for draw, ax in zip(panels, axes):
        draw(ax, check)
        ax.spines[["top", "right"]].set_visible(False)
    return finish(figure, show)


def _draw_surrogates(ax: Axes, check: Validation) -> None:
    values = check.surrogate_log_bayes_factor
    ax.hist(values, "sqrt", color=CORTEX_COLOR, label="Cortex alone")
    ax.axvline(check.log_bayes_factor, color=DEEP_COLOR, linewidth=2, label="These data")
    _draw_threshold(ax, check, "Threshold")
    ax.set(xlabel="Log Bayes factor for a deep source", ylabel="Surrogates")
    ax.set_ylim(0, 1.35 * ax.get_ylim()[1])
    ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.set_title(f"False alarms: p = {check.p_value:.2g}", fontsize="medium")
    ax.legend(loc="upper left", fontsize="small", edgecolor="none", framealpha=0.9)


def _draw_threshold(ax: Axes, check: Validation, label: str | None = None) -> None:
    if check.deep_threshold is not None:
        ax.axvline(check.deep_threshold, color="0.4", linestyle="--", linewidth=1, label=label)


def _draw_limits(ax: Axes, check: Validation) -> None:
    rows = limit_rows(check)
    never = 2e9 * MOST_CURRENT
    current, low, high = np.minimum(1e9 * np.array(list(rows.values())).T, never)
    places = np.arange(len(rows))
    ax.hlines(places, low, high, color="0.6")
    ax.scatter(current, places, c=np.where(current < never, DEEP_COLOR, "0.4"), zorder=3)
    start = min(low.min() / 1.5, 50)
    ticks = [tick for tick in (0.1, 0.3, 1, 3, 10, 30, 100, 300) if tick >= start]
    ax.set(xscale="log", xlim=(start, 1.4 * never), ylim=(len(rows) - 0.5, -0.5))
    ax.set_xticks([*ticks, never], [*map("{:g}".format, ticks), "never"])
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.tick_params(axis="x", which="minor", bottom=False)
    ax.set_yticks(places, [literal(label.capitalize()) for label in rows])
    ax.set_xlabel("Current (nAm), with its 90% interval")
    ax.set_title(f"Found {POWER:.0%} of the time", fontsize="medium")


def _draw_refits(ax: Axes, check: Validation) -> None:
    names, evidence = list(check.survived), list(check.refit_log_bayes_factor.values())
    kept = [check.is_deep.any() and own[check.is_deep].all() for own in check.survived.values()]
    places = np.arange(len(names))
    ax.barh(places, evidence, color=[DEEP_COLOR if own else "0.65" for own in kept])
    ax.axvline(0, color="black", linewidth=0.8)
    _draw_threshold(ax, check)
    step = 1 + len(names) // _MOST_NAMES
    labels = [literal(name[0].upper() + name[1:]) for name in names[::step]]
    ax.set_yticks(places[::step], labels, fontsize="small")
    ax.invert_yaxis()
    ax.set_xlabel("Log Bayes factor")
    title = "Refits; gray if a deep source is lost" if check.is_deep.any() else "Refits"
    ax.set_title(title, fontsize="medium")
