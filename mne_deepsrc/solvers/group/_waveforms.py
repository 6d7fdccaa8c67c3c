"""Short waveforms, through which a window is read for sources that are too weak to stand out."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy import ndarray as Array

#: The window is reported at this many times.
N_TIMES = 32
# The widths of the waveforms, as shares of the window. The narrowest is a plain bump.
_WIDTHS = (1 / 10, 1 / 20, 1 / 45)


@dataclass(frozen=True, eq=False)
class Waveforms:
    """Unit courses (n, n_samples), their weights at each time (N_TIMES, n) and their power."""

    courses: Array
    weights: Array
    power: Array


@lru_cache(maxsize=4)
def make_waveforms(n_samples: int) -> Waveforms:
    """Return waves of one, two and three phases, at all latencies and of several widths."""
    samples = np.arange(n_samples)
    courses, centres, widths = [], [], []
    for width in np.unique(np.maximum(n_samples * np.array(_WIDTHS), 1)):
        # Neighbours that are 1.5 widths apart share most of their energy with any wave between.
        for centre in np.linspace(
            0, n_samples - 1, int(np.ceil((n_samples - 1) / (1.5 * width))) + 1
        ):
            lag = (samples - centre) / width
            shapes = [np.ones(n_samples), lag, 1 - 2 * lag**2]
            if width < n_samples * _WIDTHS[-2] or n_samples < len(shapes):
                shapes = shapes[:1]
            courses += [shape * np.exp(-(lag**2) / 2) for shape in shapes]
            centres += [centre] * len(shapes)
            widths += [width] * len(shapes)
    lags = np.linspace(0, n_samples - 1, N_TIMES)[:, None] - centres
    # A wave counts only near its centre, or a strong source would be evidence at all times.
    weights = np.abs(lags) <= 0.8 * np.array(widths)
    return Waveforms(
        np.array(courses) / np.linalg.norm(courses, axis=1, keepdims=True),
        weights / weights.sum(axis=1, keepdims=True),
        at_times(np.square(courses)),
    )


def at_times(power: Array) -> Array:
    """Return the share of (..., n_samples) power that lies around each of the ``N_TIMES``."""
    n_samples = power.shape[-1]
    lags = np.linspace(0, n_samples - 1, N_TIMES) - np.arange(n_samples)[:, None]
    near = (1 - np.abs(lags) / max(n_samples / N_TIMES, 1)).clip(0)
    power = power @ (near / near.sum(axis=0))
    return power / power.sum(axis=-1, keepdims=True)
