"""A hierarchical fit as a linear filter for single trials and continuous data."""

from collections.abc import Callable
from typing import Any

import mne

from ...._utils.checks import check_number, check_type, warn
from ...._utils.typing import Array, Verbose
from .._model import FitModel, each_epoch
from ._fit import HierarchicalFit, get_model

_REMEDY = "Choose the support first: fit = fit_hierarchical_sp(epochs.average(), fwd, noise_cov)."
# Estimates larger than this, in bytes, are a good part of a laptop's free memory.
_LARGE = 500e6


@mne.verbose
def apply_hierarchical_sp_epochs(
    epochs: mne.BaseEpochs,
    fit: HierarchicalFit,
    *,
    pick_ori: str | None = None,
    return_generator: bool = False,
    diffuse: bool = True,
    verbose: Verbose = None,
) -> Any:
    """Pass each epoch through the linear filter of a fit.

    The mean of the vector estimates is the estimate of the epochs' mean.
    :meth:`HierarchicalFit.get_time_courses` gives the sources' courses in far less memory.

    Cortex that was not in the fit leaks into its deep sources, so their currents here are no new
    evidence. See :func:`compute_cross_talk` and :func:`make_structure_filter`.

    Parameters
    ----------
    epochs : mne.Epochs
        With the channels and projectors of the fitted data.
    fit : HierarchicalFit
        It fixes the support, usually from the average of these epochs.
    pick_ori : None | "vector" | "normal"
        As in :func:`apply_hierarchical_sp`.
    return_generator : bool
        Whether to compute each estimate only when it is asked for.
    diffuse : bool
        Whether to include the diffuse cortical activity, as in :meth:`HierarchicalFit.to_stc`.
    verbose : bool | str | int | None
        MNE's logging level for this call.

    Returns
    -------
    stcs : list | generator
        One estimate in Am for each epoch.
    """
    check_type("epochs", epochs, mne.BaseEpochs)
    check_type("fit", fit, HierarchicalFit, _REMEDY)
    model = get_model(fit)
    rows = model.whitener.check_info(epochs.info)
    n_held = 1 if return_generator else len(epochs.events)
    apply = _make_filter(model, n_held * len(epochs.times), epochs.info["sfreq"], pick_ori, diffuse)
    estimates = (apply(data, epochs.times[0]) for data in each_epoch(epochs, rows))
    return estimates if return_generator else list(estimates)


@mne.verbose
def apply_hierarchical_sp_raw(
    raw: mne.io.BaseRaw,
    fit: HierarchicalFit,
    *,
    start: int = 0,
    stop: int | None = None,
    pick_ori: str | None = None,
    return_generator: bool = False,
    buffer_size: int = 1000,
    diffuse: bool = True,
    verbose: Verbose = None,
) -> Any:
    """Pass continuous data through the linear filter of a fit.

    Cortex that was not in the fit leaks into its deep sources, so their currents here are no new
    evidence. See :func:`compute_cross_talk` and :func:`make_structure_filter`.

    Parameters
    ----------
    raw : mne.io.Raw
        With the channels and projectors of the fitted data.
    fit : HierarchicalFit
        It fixes the support. To choose it from continuous data, fit a stretch of them as an
        :class:`mne.EvokedArray` with ``nave=1``.
    start : int
        The first sample.
    stop : int | None
        The sample after the last; None means the end.
    pick_ori : None | "vector" | "normal"
        As in :func:`apply_hierarchical_sp`.
    return_generator : bool
        Whether to yield one estimate for each stretch of ``buffer_size`` samples.
    buffer_size : int
        The length of those stretches.
    diffuse : bool
        Whether to include the diffuse cortical activity, as in :meth:`HierarchicalFit.to_stc`.
    verbose : bool | str | int | None
        MNE's logging level for this call.

    Returns
    -------
    stc : mne.MixedSourceEstimate | generator
        The currents in Am, with times counted from the start of ``raw``.
    """
    check_type("raw", raw, mne.io.BaseRaw)
    check_type("fit", fit, HierarchicalFit, _REMEDY)
    model = get_model(fit)
    rows = model.whitener.check_info(raw.info)
    start = check_number("start", start, 0, raw.n_times - 1, integer=True)
    end = check_number(
        "stop", raw.n_times if stop is None else stop, start + 1, raw.n_times, integer=True
    )
    size = check_number("buffer_size", buffer_size, 1, integer=True) if return_generator else end
    apply = _make_filter(model, min(size, end - start), raw.info["sfreq"], pick_ori, diffuse)

    def estimate(first: int) -> Any:
        data = raw.get_data(rows, first, min(first + size, end))
        return apply(data, first / raw.info["sfreq"])

    return (estimate(n) for n in range(start, end, size)) if return_generator else estimate(start)


def _make_filter(
    model: FitModel, n_held: int, sfreq: float, pick_ori: str | None, diffuse: bool
) -> Callable[[Array, float], mne.MixedSourceEstimate]:
    """Return the map from data and their first time to an estimate, if ``n_held`` samples fit."""
    layout = model.layout
    layout.check_estimate(n_held, pick_ori)
    size = 8 * len(layout.positions) * int(n_held) * (3 if pick_ori == "vector" else 1)
    if size > _LARGE:
        warn(
            f"The estimates will take up to {size / 1e9:.1f} GB, since they cover the whole source "
            "space. Use return_generator=True, or fit.get_time_courses for the sources alone."
        )
    part = model.patterns(diffuse)

    def apply(data: Array, tmin: float) -> mne.MixedSourceEstimate:
        amplitudes = part.filter @ model.whitener.whiten_data(data)
        return layout.expand(part.points, part.currents, amplitudes, tmin, 1 / sfreq, pick_ori)

    return apply
