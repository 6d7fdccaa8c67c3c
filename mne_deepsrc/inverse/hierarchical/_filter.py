"""A hierarchical fit as a linear filter for single trials and continuous data."""

from collections.abc import Iterator
from typing import Any

import mne

from ..._utils.checks import check_number, check_type
from ..._utils.typing import Verbose
from ._fit import HierarchicalFit

_REMEDY = "Choose the support first: fit = fit_hierarchical_sp(epochs.average(), fwd, noise_cov)."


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
    rows = fit._whitener.check_info(epochs.info)
    n_held = 1 if return_generator else len(epochs.events)
    fit._layout.check_estimate(n_held * len(epochs.times), pick_ori)
    tmin, tstep = epochs.times[0], 1 / epochs.info["sfreq"]

    def estimates() -> Iterator[Any]:
        # Indexing leaves the user's epochs alone: iterating keeps its position on the object.
        for index in range(len(epochs.events)):
            single = epochs if epochs.preload else epochs[index]
            item = index if epochs.preload else None
            for data in single.get_data(rows, item=item, verbose="error"):
                yield fit._filter_data(data, tmin, tstep, pick_ori, diffuse)

    return estimates() if return_generator else list(estimates())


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
    rows = fit._whitener.check_info(raw.info)
    start = check_number("start", start, 0, raw.n_times - 1, integer=True)
    end = check_number(
        "stop", raw.n_times if stop is None else stop, start + 1, raw.n_times, integer=True
    )
    size = check_number("buffer_size", buffer_size, 1, integer=True) if return_generator else end
    fit._layout.check_estimate(min(size, end - start), pick_ori)
    tstep = 1 / raw.info["sfreq"]

    def estimate(first: int) -> Any:
        data = raw.get_data(rows, first, min(first + size, end))
        return fit._filter_data(data, first / raw.info["sfreq"], tstep, pick_ori, diffuse)

    return (estimate(n) for n in range(start, end, size)) if return_generator else estimate(start)
