"""The samples before the stimulus that hold only noise."""

import mne
import numpy as np

from ..._utils.typing import Array

# The root mean square over channels of ordinary noise stays under this many times its median.
_ARTIFACT_LEVEL = 3.0
# Beside an artifact, this much is taken for its ringing.
_RINGING_LEVEL = 1.5
# An artifact starts this near (s) to time 0: triggers are late by a few milliseconds.
_ARTIFACT_REACH = 0.01
# Its foot, which is under those levels, lasts no longer than this (s).
_ARTIFACT_FOOT = 0.002


def quiet_samples(evoked: mne.Evoked) -> Array:
    """Return which samples up to time 0 come before any stimulus artifact.

    An artifact is a run of large values that reaches back from time 0, with any ringing that a
    filter gave it. It never takes more than half of the baseline.
    """
    sfreq, times = evoked.info["sfreq"], evoked.times
    quiet = times < 0.5 / sfreq
    picks = mne.pick_types(evoked.info, meg=True, eeg=True, ref_meg=False, exclude="bads")
    data = evoked.data[picks][:, quiet]
    if data.shape[1] < 4:
        return quiet
    data = data - np.median(data, axis=1, keepdims=True)
    noise = np.median(np.abs(data), axis=1)
    usable = noise > 0  # neither flat nor NaN
    if not usable.any():
        return quiet
    size = np.linalg.norm(data[usable] / noise[usable, None], axis=0).clip(1e-12)
    late = np.arange(len(size)) >= len(size) // 2
    size /= np.median(size)
    # Ringing passes through zero twice in a period of the filter's edge.
    reach = max(_ARTIFACT_REACH, 1 / max(evoked.info["lowpass"], 1e-9))
    start = None
    for time, level in zip(times[quiet][late][::-1], size[late][::-1]):
        if (0 if start is None else start) - time > reach:
            break
        if level > (_ARTIFACT_LEVEL if start is None else _RINGING_LEVEL):
            start = time
    if start is not None:
        quiet[: len(size)] = ~late | (times[quiet] < start - _ARTIFACT_FOOT)
    return quiet
