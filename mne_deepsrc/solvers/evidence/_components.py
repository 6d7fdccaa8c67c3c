"""The temporal components of whitened data that stand out of the noise."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray as Array
from scipy import fft, linalg, ndimage

# Below this share of the passband's noise, a frequency is amplified less again, and an empty one
# not at all: what a stopband holds leaks from the window's ends, and would look like a component.
_FLOOR = 0.15
# The width, in cosine-transform bins, over which the noise spectrum is taken to be smooth.
_SMOOTHING = 7
# Pure noise has a singular value this far past its expected edge less than once in a hundred times.
_EDGE_MARGIN = 1.0
# A variance from fewer rows than this is too uncertain to overrule the covariance.
_FEWEST_QUIET_ROWS = 10
# Overlapping quarters and halves of the noise's band, and the margin that allows for ten tries.
_BANDS = [(n / 8, 1 / 4) for n in range(7)] + [(n / 4, 1 / 2) for n in range(3)]
_BAND_MARGIN = 1.2


@dataclass(eq=False)
class Components:
    """The signal's part of the data.

    Attributes
    ----------
    fields : array, shape (rank, n_components)
        The field pattern of each component, in noise of variance 1.
    readers : array, shape (n_components, rank)
        The filters that give their time courses: ``fields @ readers`` keeps the signal's part.
    n_independent : float
        The number of independent samples that the noise has.
    """

    fields: Array
    readers: Array
    n_independent: float


def find_components(data: Array, limit: int, n_watched: int, leak: float = 0.0) -> Components:
    """Return up to ``limit`` components of (rank, n_times) data whose noise has the variance 1.

    Filtered noise packs its variance into a few frequencies. Its spectrum is estimated from the
    data, and divided out before the singular values are compared with those of noise.

    Only the first ``n_watched`` rows are searched, since the others would just raise the noise
    edge: sources put only ``leak`` of their energy there.
    """
    all_spectra = fft.dct(data, norm="ortho", axis=1)
    spectra = all_spectra[:n_watched]
    n_times = data.shape[1]
    power = np.einsum("rt,rt->t", spectra, spectra) / n_watched
    promised = _fill_to(_smooth(power), n_times)
    floor = _FLOOR * (promised**2).sum() / n_times
    noise = promised
    for _ in range(2):
        scale = np.sqrt(np.maximum(noise, floor**2 / np.maximum(noise, _FLOOR * floor)))
        flat = spectra / scale
        directions, sizes = _leading(flat, limit)
        edge = np.sqrt(n_watched) + np.sqrt((noise / scale**2).sum()) + _EDGE_MARGIN
        directions, sizes = directions[:, sizes > edge], sizes[sizes > edge]
        courses = directions.T @ flat / sizes[:, None]
        n_independent = noise.sum() ** 2 / (noise**2).sum()
        # What the components leave is noise too, which may be more than the covariance promised.
        n_signal = min(len(sizes), n_watched // 4, n_times // 2)
        if n_signal < len(sizes) and n_independent < 2 * len(sizes):
            break  # too few samples for what is left to be free of signal
        left = (
            power - sizes[:n_signal] ** 2 @ courses[:n_signal] ** 2 * scale**2 / n_watched
        ).clip(0)
        room = 1 - (courses[:n_signal] ** 2).sum(axis=0)
        noise = np.maximum(promised, _smooth(left) / _smooth(room).clip(0.25))
    if len(sizes) < limit:
        left = flat - (directions * sizes) @ courses
        for direction, size, course in _narrowband(left, noise / scale**2):
            directions, sizes = np.c_[directions, direction], np.r_[sizes, size]
            courses = np.r_[courses, course]
    fields = all_spectra @ (courses / scale).T
    readers = np.zeros(fields.shape[::-1])
    readers[:, :n_watched] = (directions / sizes).T
    level = _noise_levels(fields, n_watched, leak)
    # Noise that is spread over all rows, like the offset from a noisy baseline, is no component.
    real = sizes / level > np.sqrt(n_watched) + 2 * _EDGE_MARGIN
    return Components((fields / level)[:, real], (readers * level[:, None])[real], n_independent)


def _narrowband(left: Array, noise: Array) -> list[tuple[Array, Array, Array]]:
    """Return the best component, if any, that clears the lower noise edge of a part of the band."""
    place = np.cumsum(noise) / noise.sum()
    lead, found = _BAND_MARGIN, []
    for low, width in _BANDS:
        band = (place > low) & (place <= low + width)
        if noise[band].sum() >= 2 * _SMOOTHING:  # in a narrower band, the noise is not known
            direction, size = _leading(left[:, band], 1)
            excess = size[0] - np.sqrt(len(left)) - np.sqrt(noise[band].sum())
            if excess > lead:
                lead, found = excess, [(direction, size, direction.T @ left * band / size)]
    return found


def _noise_levels(fields: Array, n_watched: int, leak: float) -> Array:
    """Return each component's noise amplitude, at least 1, from the rows that sources miss."""
    n_quiet = len(fields) - n_watched
    if n_quiet < _FEWEST_QUIET_ROWS:
        return np.ones(fields.shape[1])
    energy = (fields[n_watched:] ** 2).sum(axis=0) - leak * (fields[:n_watched] ** 2).sum(axis=0)
    standard_error = np.sqrt(2 / n_quiet)
    return np.sqrt(np.maximum(energy / n_quiet / (1 + standard_error), 1))


def _smooth(values: Array) -> Array:
    return ndimage.uniform_filter1d(values, _SMOOTHING, mode="reflect").clip(0)


def _fill_to(power: Array, total: float) -> Array:
    """Return the spectrum with its peaks, which are signal, cut level to sum to ``total``."""
    if power.sum() <= total:
        return power * total / power.sum() if power.any() else np.ones_like(power)
    rising = np.sort(power)
    levels = (total - np.cumsum(rising) + rising) / np.arange(len(power), 0, -1)
    return np.minimum(power, levels[np.argmax(levels <= rising)])


def _leading(data: Array, limit: int) -> tuple[Array, Array]:
    """Return the first left singular vectors and values, in time proportional to the samples."""
    rank, n_times = data.shape
    if n_times < rank:
        vectors, sizes, _ = np.linalg.svd(data, full_matrices=False)
        return vectors[:, :limit], sizes[:limit]
    squares, vectors = linalg.eigh(data @ data.T, subset_by_index=(max(rank - limit, 0), rank - 1))
    return vectors[:, ::-1], np.sqrt(squares[::-1].clip(0))
