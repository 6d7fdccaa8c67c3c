"""Epochs that were cut from the same samples of a recording."""

import mne
import numpy as np
from scipy import signal

from ..._utils.typing import Array

# So many pairs of neighbours show whether the events' times are real.
_N_PAIRS = 20
# Aligned by their events, overlapping epochs differ by under this share of what they otherwise do.
# It is not zero, since baselines differ and decimation shifts the samples.
_ALIKE = 0.3
_FEWEST_SAMPLES = 4
# With this share of equal steps, rejected epochs hardly change the repeats of an average.
_EVEN = 0.8


def epoch_starts(epochs: mne.BaseEpochs) -> Array:
    """Return where each epoch lies in its recording, in samples of the epochs.

    Events of made-up times, such as those of an EpochsArray, give epochs that lie end to end.
    """
    n_times = len(epochs.times)
    # Events keep the rate that the data had before they were decimated or resampled.
    rate = np.ravel(getattr(epochs, "_raw_sfreq", epochs.info["sfreq"]))[0]
    starts = np.round(epochs.events[:, 0] * (epochs.info["sfreq"] / rate)).astype(int)
    order = np.argsort(starts, kind="stable")
    shifts = np.diff(starts[order])
    close = np.flatnonzero(shifts <= n_times - _FEWEST_SAMPLES)
    picks = mne.pick_types(epochs.info, meg=True, eeg=True, ref_meg=False, exclude="bads")
    powers = np.zeros((2, len(picks)))
    for pair in close[:: 1 + len(close) // _N_PAIRS]:
        both = epochs[order[pair : pair + 2]].get_data(picks, verbose="error")
        if len(both) == 2 and np.isfinite(both).all():
            shift = shifts[pair]
            for power, first in zip(powers, (both[0, :, shift:], both[0, :, : n_times - shift])):
                difference = signal.detrend(first - both[1, :, : n_times - shift])
                power += (np.abs(difference) ** 2).sum(axis=1)
    overlap = 2 * (powers[0] < _ALIKE * powers[1]).sum() > (powers[1] > 0).sum()
    return starts if overlap else n_times * np.arange(len(starts))


def distinct_share(epochs: mne.BaseEpochs, n_samples: int) -> float:
    """Return the share of samples that are no repeats, in a window of each epoch."""
    steps = np.diff(np.sort(epoch_starts(epochs)))
    return float((n_samples + steps.clip(max=n_samples).sum()) / (n_samples * (len(steps) + 1)))


def period(epochs: mne.BaseEpochs) -> int | None:
    """Return the samples after which the average repeats itself, if the epochs come so evenly.

    Noise that unevenly spaced epochs share falls on different times, and averages out.
    """
    steps = np.diff(np.sort(epoch_starts(epochs)))
    if not len(steps):
        return None
    step = int(np.median(steps))
    is_even = np.mean(np.abs(steps - step) <= 1) > _EVEN
    return step if is_even and 0 < step < len(epochs.times) else None


def disjoint_epochs(epochs: mne.BaseEpochs, n_samples: int) -> Array:
    """Return the rows of as many epochs as can be had whose windows share no sample."""
    starts = epoch_starts(epochs)
    rows: list[int] = []
    for row in np.argsort(starts, kind="stable"):
        # MNE's epochs include their last time, so those that only meet share one sample.
        if not rows or starts[row] - starts[rows[-1]] >= n_samples - 1:
            rows.append(row)
    return np.sort(np.array(rows, int))
