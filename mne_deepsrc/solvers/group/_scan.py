"""The likelihood of one more source, for every place and time, however weak that source is.

The data are read through short waveforms. Each reading y is a map with the model

    y ~ N(0, s (I + g A Aᵀ))

for a place with the fields A. The noise level s is integrated out, so that neither a filter nor a
wrong trial count changes the result, and g is summed over a few strengths.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy import ndarray as Array

#: The window is reported at this many times.
N_TIMES = 32
# The widths of the waveforms, as shares of the window. The narrowest is a plain bump.
_WIDTHS = (1 / 5, 1 / 10, 1 / 20, 1 / 45)
# A source's energy over the noise variance of one direction. Under the first, a source would leave
# no trace in one person, and so no person could speak against it.
_STRENGTHS = (15.0, 80.0, 600.0)
# A reading is taken to hold at least this share of the promised noise. A filter's stopband holds
# less, and there the rounding of a strong source would pass for signal.
_LEAST_NOISE = 0.1
# Lower log terms add nothing to a sum, and would be slow denormal numbers in single precision.
_NEGLIGIBLE = -30.0
_ROUNDING = float(np.finfo(np.float32).eps)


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


def place_evidence(readings: Array, modes: Array, removed: Array, doubt: float = 0.0) -> Array:
    """Return the log likelihood ratio (n_places, n_readings) of a source against noise.

    ``readings`` is (n_readings, n_directions), and ``modes`` (n_places, n_modes, n_directions) has
    unit energy. The orthonormal rows of ``removed`` are directions that are left out. ``doubt`` is
    the share of what a place explains that is not credited to it.
    """
    readings, energy, freedom = _outside(readings, removed)
    n_places, n_modes, n_directions = modes.shape
    targets = np.vstack([readings / np.sqrt(energy)[:, None], removed]).astype(modes.dtype)
    # The places come last, so that each step below is one long loop.
    products = targets @ modes.reshape(-1, n_directions).T
    products = np.ascontiguousarray(products.reshape(-1, n_places, n_modes).transpose(2, 0, 1))
    match, overlap = np.split(products, [len(readings)], axis=1)
    gram = (modes @ modes.transpose(0, 2, 1)).transpose(1, 2, 0)
    gram = gram - np.einsum("akp,bkp->abp", overlap, overlap)
    logs = []
    for strength in _STRENGTHS:
        system = strength * gram + np.eye(n_modes, dtype=modes.dtype)[..., None]
        rest = match.copy()
        explained = np.zeros_like(match[0])
        # Gaussian elimination, for all places at once, is several times faster than LAPACK on each.
        for mode in range(n_modes):
            pivot = system[mode, mode]
            explained += rest[mode] ** 2 / pivot
            factors = system[mode + 1 :, mode, None] / pivot
            rest[mode + 1 :] -= factors * rest[mode]
            system[mode + 1 :] -= factors * system[mode]
        log_determinant = np.log(system.diagonal()).sum(axis=1)
        logs.append(_log_ratio((1 - doubt) * strength * explained, log_determinant, freedom))
    return _log_mean_of(np.array(logs)).T


def diffuse_evidence(readings: Array, spectrum: Array, removed: Array) -> Array:
    """Return the same (n_readings,) for activity all over the cortex, with this ``spectrum``."""
    readings, energy, freedom = _outside(readings, removed)
    logs = []
    for strength in _STRENGTHS:
        precision = 1 / (1 + strength * spectrum)
        # Leaving a direction out is the same as giving it an infinite variance.
        gram = removed * precision @ removed.T
        overlap = removed * precision @ readings.T
        regained = (overlap * np.linalg.solve(gram, overlap)).sum(axis=0)
        explained = (readings**2 @ (1 - precision) + regained) / energy
        log_determinant = np.linalg.slogdet(gram)[1] - np.log(precision).sum()
        logs.append(_log_ratio(explained, log_determinant, freedom))
    return _log_mean_of(np.array(logs))


def log_mean(logs: Array, weights: Array) -> Array:
    """Return ``log(exp(logs) @ weights.T)``, without overflow."""
    top = logs.max(axis=-1, keepdims=True)
    return top + np.log(np.exp((logs - top).astype(float)) @ weights.T + np.finfo(float).tiny)


def log_mean_of_runs(logs: Array, starts: Array) -> Array:
    """Return the log of the mean likelihood in each run of rows, given the first row of each."""
    counts = np.diff(starts, append=len(logs))
    top = np.maximum.reduceat(logs, starts)
    relative = np.exp((logs - top.repeat(counts, axis=0)).clip(_NEGLIGIBLE))
    return top + np.log(np.add.reduceat(relative, starts) / counts[:, None])


def _outside(readings: Array, removed: Array) -> tuple[Array, Array, int]:
    """Return what the readings have outside some directions, its energy and its dimension."""
    readings = readings - readings @ removed.T @ removed
    freedom = readings.shape[1] - len(removed)
    return readings, np.maximum((readings**2).sum(axis=1), _LEAST_NOISE * max(freedom, 1)), freedom


def _log_ratio(explained: Array, log_determinant: Array, freedom: int) -> Array:
    """Return the log likelihood ratio, from the share of the energy that a source explains."""
    return -(freedom * np.log(np.maximum(1 - explained, _ROUNDING)) + log_determinant) / 2


def _log_mean_of(logs: Array) -> Array:
    top = logs.max(axis=0)
    return top + np.log(np.exp(np.maximum(logs - top, _NEGLIGIBLE)).mean(axis=0))
