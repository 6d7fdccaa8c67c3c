"""The few time courses of whitened data that stand out of the noise, and their maps."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray as Array
from scipy import fft, linalg, ndimage, signal

from ._noise import FEWEST_VALUES, Noise, fit_noise, guess_noise
from ._settings import Settings

# Two maps are the same when they share four fifths of their energy, as a real head leaves of one.
SAME_MAP = 0.9
# With less than this share of the noise that was guessed, the data were simulated without any.
_NOISE_FREE = 1e-3


@dataclass(eq=False)
class Components:
    """The signal's part of the data (eq. 1).

    Attributes
    ----------
    maps : array, shape (n_components, n_directions)
        Each is scaled so that its white noise has the variance 1.
    readers : array, shape (n_components, n_directions)
        The filters that give their time courses: ``maps.T @ readers`` keeps the signal's part.
    peaks : array, shape (n_peaks, n_directions)
        The maps at the peaks of the field power, strongest first, and scaled like ``maps``.
    ongoing : float
        β of eq. 2.
    n_independent : float
        The number of independent samples that the noise has.
    excess : float
        The variance of what they leave, over that of the noise that was assumed.
    is_saturated : bool
        Whether the data have more time courses than can be told apart.
    scale : float
        The variance of the white noise in eq. 2.
    courses, at_rest : array, shape (n_components, n_times) | None
        Their time courses in the data, and in the samples that best show the ongoing activity.
    """

    maps: Array
    readers: Array
    peaks: Array
    ongoing: float
    n_independent: float
    excess: float = 1.0
    is_saturated: bool = False
    scale: float = 1.0
    courses: Array | None = None
    at_rest: Array | None = None


def find_components(
    data: Array, noise: Noise, spectrum: Array, n_watched: int, settings: Settings
) -> Components:
    """Return the components of (n_directions, n_times) data that pass the noise edge (eq. 3).

    Only the first ``n_watched`` directions are searched, since the others would just raise the
    edge. A component may stand out in the whole window, or at one peak.
    """
    shape = np.sqrt(1 + noise.ongoing * spectrum)
    data = data / (np.sqrt(noise.scale) * shape[:, None])
    drift = noise.drift(spectrum[:n_watched], data.shape[1])
    maps, readers, noise_spectrum, growth = _lasting_components(data, drift, n_watched, settings)
    peaks = _peak_maps(data / growth, n_watched, settings)
    edge = _edge(n_watched, 1, data.shape[1], settings) * np.sqrt(noise_spectrum.mean())
    for peak in peaks:
        remainder = peak - (readers @ peak) @ maps
        size = np.linalg.norm(remainder[:n_watched])
        if size > edge and len(maps) < min(settings.max_components, n_watched):
            reader = np.zeros(len(peak))
            reader[:n_watched] = remainder[:n_watched] / size**2
            maps = np.vstack([maps, remainder])
            readers = np.vstack([readers, reader])
    return Components(
        maps=maps * shape,
        readers=readers / shape,
        peaks=peaks * shape,
        ongoing=noise.ongoing,
        scale=noise.scale,
        n_independent=float(noise_spectrum.sum() ** 2 / (noise_spectrum**2).sum()),
        excess=float(noise_spectrum.mean()),
        is_saturated=len(maps) >= settings.max_components,
    )


def learn_components(
    data: Array,
    baseline: Array,
    spectrum: Array,
    n_watched: int,
    rank: int,
    settings: Settings,
    lag: float = 0.0,
) -> Components:
    """Return the components under the noise that the data themselves show (eq. 2).

    That noise is the baseline's, if it has enough samples. Otherwise it is what the strongest time
    courses leave. Weak sources are left too, so unless that is clearly more than the covariance
    promised, it only tells how the promised total is spread over the directions. ``lag`` is as in
    ``Noise``.
    """
    if baseline.shape[1] >= FEWEST_VALUES and np.ptp(baseline, axis=1).any():
        noise = replace(fit_noise(baseline, spectrum), n_baseline=baseline.shape[1], lag=lag)
        found = find_components(data, noise, spectrum, n_watched, settings)
        return _with_courses(found, data, baseline)
    noise = guess_noise(data, spectrum, n_watched, rank)
    first = find_components(data, noise, spectrum, n_watched, settings)
    if first.n_independent < FEWEST_VALUES or not len(first.maps):
        return first
    n_removed = min(len(first.maps), int(first.n_independent / 3), n_watched // 4)
    courses = linalg.orth((first.readers[:n_removed] @ data).T) if n_removed else data.T[:, :0]
    remainder = (data - data @ courses @ courses.T) / np.sqrt(1 - n_removed / first.n_independent)
    # Those courses also take the noise of as many directions with them, mostly of the first.
    noise = fit_noise(remainder[n_removed:], spectrum[n_removed:])
    if noise.scale < _NOISE_FREE * first.scale:
        return first
    if first.excess < settings.noise_excess and not first.is_saturated:
        noise = noise.within(rank)
    second = find_components(data, noise, spectrum, n_watched, settings)
    second.is_saturated |= first.is_saturated
    return _with_courses(second, data, data)


def _with_courses(components: Components, data: Array, rest: Array) -> Components:
    readers = components.readers / np.sqrt(components.scale)
    return replace(components, courses=readers @ data, at_rest=readers @ rest)


def _edge(n_directions: int, n_samples: float, n_tries: int, settings: Settings) -> float:
    """Return eq. 3: a singular value that noise of variance 1 seldom passes in so many tries."""
    margin = np.sqrt(settings.edge_margin**2 + np.log(n_tries))
    return float(np.sqrt(n_directions) + np.sqrt(n_samples) + margin)


def _lasting_components(
    data: Array, drift: Array, n_watched: int, settings: Settings
) -> tuple[Array, Array, Array, float]:
    """Return the maps and readers that pass eq. 3, the noise's spectrum, and its growth by drift.

    Filtered noise packs its variance into a few frequencies. Its spectrum is estimated from the
    data, and divided out before the singular values are compared with those of noise.
    """
    n_times = data.shape[1]
    all_spectra = fft.dct(data, norm="ortho", axis=1) / np.sqrt(drift)
    spectra = all_spectra[:n_watched]
    power = np.einsum("rt,rt->t", spectra, spectra) / n_watched
    promised = _fill_to(_smooth(power, settings), n_times)
    floor = settings.stopband * (promised**2).sum() / n_times
    noise = promised
    for _ in range(2):
        scale = np.sqrt(np.maximum(noise, floor**2 / np.maximum(noise, settings.stopband * floor)))
        flat = spectra / scale
        directions, sizes = _leading(flat, settings.max_components)
        edge = _edge(n_watched, (noise / scale**2).sum(), 1, settings)
        directions = directions[:, sizes > edge]
        sizes = sizes[sizes > edge]
        courses = directions.T @ flat / sizes[:, None]
        # What the components leave is noise too, which may be more than was promised.
        n_signal = min(len(sizes), n_watched // 2, n_times // 2)
        if n_signal < len(sizes) and noise.sum() ** 2 / (noise**2).sum() < 2 * len(sizes):
            break  # too few samples for the remainder to be free of signal
        signal_power = sizes[:n_signal] ** 2 @ courses[:n_signal] ** 2 * scale**2 / n_watched
        remainder = _smooth((power - signal_power).clip(0), settings)
        freedom = _smooth(1 - (courses[:n_signal] ** 2).sum(axis=0), settings)
        noise = np.maximum(promised, remainder / freedom.clip(0.25))
    maps = (courses / scale) @ all_spectra.T
    readers = np.zeros(maps.shape)
    readers[:, :n_watched] = (directions / sizes).T
    # Noise beyond what was promised is mostly the brain's, which each map's own model allows for.
    unit = np.sqrt(np.minimum(courses**2 @ (promised / scale**2), 1))[:, None]
    return maps / unit, readers * unit, noise, float(np.sqrt(np.mean(promised * drift)))


def _peak_maps(data: Array, n_watched: int, settings: Settings) -> Array:
    """Return the distinct maps at the peaks of the field power, each averaged over its peak.

    The noise of neighbouring samples may be one and the same, so averaging is not counted on to
    lower it.
    """
    watched = data[:n_watched]
    power = np.einsum("rt,rt->t", watched, watched)
    times, shapes = signal.find_peaks(np.r_[0, power, 0], prominence=0)
    times -= 1
    edge = _edge(n_watched, 1, len(power), settings)
    distinct = shapes["prominences"] > settings.prominence * power[times]
    times = times[distinct & (power[times] > edge**2)]
    maps = np.empty((0, len(data)))
    for time in times[np.argsort(-power[times])]:
        pattern = watched[:, time]
        lengths = np.linalg.norm(maps[:, :n_watched], axis=1) * np.sqrt(power[time])
        if (np.abs(maps[:, :n_watched] @ pattern) > SAME_MAP * lengths).any():
            continue
        # The peak lasts while its pattern keeps half its power, and nothing stronger takes over.
        course = pattern @ watched / power[time]
        runs = ndimage.label((course > 0.5**0.5) & (power <= power[time]))[0]
        weights = np.where(runs == runs[time], course, 0)
        maps = np.vstack([maps, data @ weights / weights.sum()])
        if len(maps) == 2 * settings.max_components:
            break
    return maps


def _smooth(values: Array, settings: Settings) -> Array:
    return ndimage.uniform_filter1d(values, settings.smoothing, mode="reflect").clip(0)


def _fill_to(power: Array, total: float) -> Array:
    """Return the spectrum with its peaks, which are signal, cut level to sum to ``total``."""
    if not power.any():
        return np.ones_like(power)
    if power.sum() <= total:
        return power * total / power.sum()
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
