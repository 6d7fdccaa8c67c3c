"""When a source is active."""

import numpy as np
from scipy import ndimage

from ..._utils.typing import Array

# A source is active while its current is above this share of its peak. The fractional-peak onset is
# usual for evoked responses, and a quarter stays clear of a weak source's noise.
_ACTIVE_SHARE = 0.25


def active_span(course: Array) -> tuple[int, int]:
    """Return the first and last sample of the episode around a time course's peak.

    A current that reverses passes through zero, so pauses shorter than the main wave are bridged.
    """
    size = np.abs(course)
    peak = size.argmax()
    waves = ndimage.label(size >= _ACTIVE_SHARE * size[peak])[0]
    active = np.flatnonzero(waves)
    pauses = np.diff(active) - 1 > (waves == waves[peak]).sum()
    episode = next(
        part for part in np.split(active, np.flatnonzero(pauses) + 1) if peak <= part[-1]
    )
    return int(episode[0]), int(episode[-1])
