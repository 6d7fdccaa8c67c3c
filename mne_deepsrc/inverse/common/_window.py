"""Which samples of an average are fitted, and which hold only noise."""

import mne
import numpy as np

from ..._utils.checks import check_number
from ..._utils.typing import Array
from ._baseline import quiet_samples


def window_samples(evoked: mne.Evoked, tmin: float | None, tmax: float | None) -> slice:
    """Return the samples from ``tmin`` to ``tmax``, rounded to the nearest as in ``crop``."""
    times = evoked.times
    start = times[0] if tmin is None else check_number("tmin", tmin, unit="s")
    end = times[-1] if tmax is None else check_number("tmax", tmax, unit="s")
    half = 0.5 / evoked.info["sfreq"]
    if start > end or start > times[-1] + half or end < times[0] - half:
        raise ValueError(
            f"There is no sample from tmin={tmin} to tmax={tmax}. The data run from "
            f"{times[0]:.4g} to {times[-1]:.4g} s. Give a window within them, in seconds."
        )
    first, last = (int(np.abs(times - time).argmin()) for time in (start, end))
    return slice(first, last + 1)


def baseline_samples(evoked: mne.Evoked) -> Array:
    """Return which samples precede the response.

    They are those before time 0, within the interval of the baseline correction if there was one.
    Uncorrected data that end before time 0 have none: their response must lie there.
    A stimulus artifact is left out.
    """
    times = evoked.times
    # A FIF file rounds times, so the sample at 0 may lie just before it.
    half = 0.5 / evoked.info["sfreq"]
    before = quiet_samples(evoked) & (times < -half)
    if evoked.baseline is None:
        return before & (times[-1] > half)
    start, end = evoked.baseline
    return before & (times >= start - half) & (times <= end + half)
