"""The data beside what a fit makes of them."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._utils.checks import check_number, check_option, check_type
from ..._utils.typing import Array
from ...inverse.hierarchical._model import FitModel
from ...inverse.hierarchical.result._fit import HierarchicalFit, get_model, get_table
from .._common import finish, get_axes

_ROWS = ("Data", "Fit", "Residual")
UNITS = dict(eeg=("µV", 1e6), mag=("fT", 1e15), grad=("fT/cm", 1e13))
# So many maps fit beside the curves. More than the larger number would be too small to read.
_N_MAPS, _MAX_MAPS = 4, 12
# A page shows no more samples than this.
_MAX_SAMPLES = 2000


def plot_sensor_fit(
    fit: HierarchicalFit,
    *,
    ch_type: str | None = None,
    times: float | Sequence[float] | None = None,
    axes: Any = None,
    show: bool = True,
) -> Figure:
    """Plot the data, the field of a fit and what it leaves, as curves and topographies.

    Parameters
    ----------
    fit : HierarchicalFit
        From :func:`mne_deepsrc.localize` or :func:`mne_deepsrc.fit_hierarchical_sp`.
    ch_type : "eeg" | "mag" | "grad" | None
        The channels to show. None is the first of these that the fit has.
    times : float | sequence of float | None
        The times of up to 12 topographies, in s. None takes the peaks of up to four sources, deep
        ones first, or without a source the peak of the data.
    axes : array of Axes, shape (3, 1 + n_times) | None
        A row each for the data, the fit and the residual; the curves come first in each. None makes
        a figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The panels of a column share their scale. The data are those that were fitted: projected,
        and for EEG with the average reference. The fit includes diffuse activity, and artifacts
        stay in the residual. Channels without positions get no topographies.
    """
    check_type("fit", fit, HierarchicalFit, "Make it with localize or fit_hierarchical_sp.")
    model = get_model(fit)
    if model.recorded is None:
        raise ValueError("This fit holds no average. Fit one again with fit_hierarchical_sp.")
    kinds = [kind for kind in UNITS if kind in model.whitener.ch_types]
    ch_type = kinds[0] if ch_type is None else ch_type
    check_option("ch_type", ch_type, kinds)
    picks, data, field = sensor_traces(model, ch_type, slice(None))
    info = mne.pick_info(model.recorded.make_info(model.whitener), picks)
    unit = UNITS[ch_type][0]
    samples = _samples(fit, times, data)
    if not model.recorded.is_placed(picks):
        samples = []
    if axes is None:
        widths = [3] + [1] * len(samples)
        size = (5.2 + 1.45 * len(samples), 5.0)
        axes = plt.subplots(
            3, len(widths), figsize=size, width_ratios=widths, layout="constrained"
        )[1]
    fig, axes = get_axes(axes, (3, 1 + len(samples)), (0, 0))
    grid = np.reshape(axes, (3, -1))
    parts = (data, field, data - field)
    for ax, name, part in zip(grid[:, 0], _ROWS, parts):
        _draw_curves(ax, 1000 * fit.times, part, samples)
        ax.set_ylabel(f"{name} ({unit})")
        ax.set_ylim(np.array([-1.05, 1.05]) * (np.abs(data).max() or 1))
    grid[-1, 0].set_xlabel("Time (ms)")
    for column, sample in zip(grid[:, 1:].T, samples):
        _draw_maps(column, [part[:, sample] for part in parts], info, unit)
        column[0].set_title(f"{1000 * fit.times[sample]:.3g} ms", fontsize="medium")
    return finish(fig, show)


def sensor_traces(
    model: FitModel, ch_type: str, samples: slice | Array
) -> tuple[Array, Array, Array]:
    """Return the rows of one kind of channel, and their data and fit in its usual unit."""
    assert model.recorded is not None
    picks = np.flatnonzero(np.array(model.whitener.ch_types) == ch_type)
    colorer = UNITS[ch_type][1] * model.whitener.colorer[picks]
    if ch_type == "eeg":
        colorer -= colorer.mean(axis=0)
    return (
        picks,
        colorer @ model.recorded.white[:, samples],
        colorer @ model.prediction()[:, samples],
    )


def _samples(fit: HierarchicalFit, times: Any, data: Array) -> list[int]:
    if times is None:
        table = get_table(fit)
        peaks = table["peak_time_s"][np.lexsort((-table["peak_nAm"], ~table["deep"]))]
        times = sorted(list(dict.fromkeys(peaks.tolist()))[:_N_MAPS])
        times = times or [fit.times[data.std(axis=0).argmax()]]
    check_number("The number of times", np.size(times), 1, _MAX_MAPS, integer=True)
    ends = fit.times[[0, -1]] + np.array([-0.5, 0.5]) / fit.sfreq
    checked = [check_number("Each of times", time, *ends, unit="s") for time in np.ravel(times)]
    return [int(np.abs(fit.times - time).argmin()) for time in checked]


def _draw_curves(ax: Axes, times: Array, values: Array, samples: list[int]) -> None:
    step = 1 + len(times) // _MAX_SAMPLES
    marker = "." if len(times) == 1 else None
    ax.plot(times[::step], values[:, ::step].T, color="0.15", lw=0.4, alpha=0.5, marker=marker)
    for sample in samples:
        ax.axvline(times[sample], color="#D55E00", linewidth=0.8)
    ax.margins(x=0)
    ax.spines[["top", "right"]].set_visible(False)


def _draw_maps(axes: Sequence[Axes], maps: list[Array], info: mne.Info, unit: str) -> None:
    """Draw the data, fit and residual of one time on the scale of the data."""
    limits: tuple[Any, Any] = (None, None)
    # The sphere is centred under the sensors, since a cap's frame may lie anywhere in the head.
    places = np.array([ch["loc"][:3] for ch in info["chs"]])
    middle = (places.max(axis=0) + places.min(axis=0)) / 2
    sphere = 0.095 if unit != "µV" else (*middle[:2], np.percentile(places[:, 2], 10), 0.095)
    for ax, values in zip(axes, maps):
        image = mne.viz.plot_topomap(
            values, info, axes=ax, vlim=limits, sensors=False, contours=0, sphere=sphere, show=False
        )[0]
        limits = image.get_clim()
    low, high = limits
    axes[-1].set_xlabel(f"{'±' if low < 0 else '0 to '}{high:.3g} {unit}")
