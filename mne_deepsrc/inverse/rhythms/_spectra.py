"""The covariance of one frequency band, summed over a recording a segment at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import mne
import numpy as np
from scipy import fft, signal

from ..._utils.checks import check_number
from ..._utils.typing import Array
from ...solvers.evidence._patterns import N_PARTS
from ..common._overlap import distinct_share
from ..common._prepare import Whitener
from ..hierarchical._model import each_epoch

Recording: TypeAlias = mne.BaseEpochs | mne.io.BaseRaw
# With fewer cycles in a segment, a rhythm cannot be told from a drift.
FEWEST_CYCLES = 2
# Longer data are cut into segments with this many frequencies in the band, or this many cycles of
# its lower edge. Then little power leaks across the edges, and a segment stays small.
_ENOUGH_BINS = 8
# The tapered share of a segment. It keeps drifts out of the band, and costs a tenth of the samples.
_TAPERED = 0.25
# Up to so many samples of each segment, or one for each channel, show the rank of the data.
_RANK_SAMPLES = 64
# A band is kept in so many sub-bands, since a rhythm's peak is seldom under a fifth of its width.
_N_SUBBANDS = 5
# A long segment is transformed so many values at a time.
_BLOCK_VALUES = 1_000_000


@dataclass(frozen=True, eq=False)
class Stretch:
    """The samples in use of each epoch, or of continuous data, and what errors call them."""

    name: str
    inst: Recording
    window: slice

    def spans(self) -> list[tuple[int, int]]:
        """Return the first and the after-last sample of each good part."""
        if isinstance(self.inst, mne.BaseEpochs):
            return [self.window.indices(len(self.inst.times))[:2]]
        first, last, _ = self.window.indices(self.inst.n_times)
        spans = [(max(start, first), min(stop, last)) for start, stop in _good_spans(self.inst)]
        return [(start, stop) for start, stop in spans if stop > start]


@dataclass(frozen=True, eq=False)
class BandPower:
    """What one condition contributes. The matrices are (n_channels, n_channels), in SI units.

    Attributes
    ----------
    spectrum : array, shape (n_subbands, n_channels, n_channels)
        The real part of the cross-spectral density, summed over each sub-band.
    widths : array, shape (n_subbands,)
        The share of the band that each has.
    broadband : array
        A covariance of all frequencies, which has enough samples to show the rank.
    n_independent : float
        The most independent samples that the whole band can have.
    n_segments : int
    deviations : array, shape (n_parts, n_subbands, n_channels, n_channels)
        How parts of the data depart from ``spectrum``, scaled so that their squares sum to its
        variance. A ready matrix has no parts.
    """

    spectrum: Array
    widths: Array
    broadband: Array
    n_independent: float
    n_segments: int
    deviations: Array

    @property
    def covariance(self) -> Array:
        """That of the whole band."""
        return self.spectrum.sum(axis=0)


def sensors_in_use(info: mne.Info) -> mne.Info:
    """Return the info of the kinds of sensor that have good channels, which need fields."""
    meg = len(mne.pick_types(info, meg=True, ref_meg=False)) > 0
    eeg = len(mne.pick_types(info, eeg=True)) > 0
    if not meg and not eeg:
        raise ValueError("The data have no good MEG or EEG channel. Check the channel types.")
    picks = mne.pick_types(info, meg=meg, eeg=eeg, ref_meg=meg, exclude=())
    return mne.pick_info(info, picks, verbose="error")


def subbands(n_frequencies: int) -> list[Array]:
    """Divide a band's frequencies into a few groups of neighbours."""
    return np.array_split(np.arange(n_frequencies), min(n_frequencies, _N_SUBBANDS))


def check_band(fmin: float | None, fmax: float | None) -> tuple[float, float]:
    """Return the edges of a band, in Hz."""
    if fmin is None or fmax is None:
        raise ValueError("Name the band with both fmin and fmax, such as fmin=4, fmax=8 for theta.")
    low = check_number("fmin", fmin, 0, strict=True, unit="Hz")
    return low, check_number("fmax", fmax, low, unit="Hz")


def check_passband(info: mne.Info, fmin: float, fmax: float, name: str) -> None:
    """Refuse frequencies that the sampling rate or a filter has removed."""
    asked = f"{fmin:g} Hz" if fmin == fmax else f"{fmin:g} to {fmax:g} Hz"
    if fmax >= info["sfreq"] / 2:
        raise ValueError(
            f"{name} is sampled at {info['sfreq']:g} Hz, which cannot hold {asked}. Stay below "
            f"{info['sfreq'] / 2:g} Hz, or use data with a higher sampling rate."
        )
    # FIF keeps the edges in single precision.
    if fmin < 0.999 * info["highpass"] or fmax > 1.001 * info["lowpass"]:
        raise ValueError(
            f"{name} was filtered to {info['highpass']:g} to {info['lowpass']:g} Hz, which does "
            f"not hold {asked}. Stay within the filter's band, or filter the raw data more widely."
        )


def check_cycles(n_samples: int, sfreq: float, frequency: float, name: str) -> None:
    """Refuse stretches of data that are too short for their lowest frequency."""
    if (n_samples + 1) * frequency < FEWEST_CYCLES * sfreq:
        duration = n_samples / sfreq
        raise ValueError(
            f"{name} lasts {duration:.3g} s, which is {duration * frequency:.2g} cycles of "
            f"{frequency:g} Hz, and at least {FEWEST_CYCLES} are needed. Use epochs or stretches "
            f"of {FEWEST_CYCLES / frequency:.3g} s or longer, or a higher frequency."
        )


def segment_length(stretches: list[Stretch], fmin: float, fmax: float) -> int:
    """Return the samples in a segment. All conditions share it, so that they leak alike."""
    rates = [stretch.inst.info["sfreq"] for stretch in stretches]
    if not np.allclose(rates, rates[0]):
        raise ValueError(
            f"The conditions are sampled at {' and '.join(f'{rate:g}' for rate in rates)} Hz. "
            "Resample one to the other's rate."
        )
    length = int(np.ceil(_ENOUGH_BINS * rates[0] / (min(fmax - fmin, fmin) or fmin)))
    for stretch in stretches:
        check_passband(stretch.inst.info, fmin, fmax, stretch.name)
        longest = max((stop - start for start, stop in stretch.spans()), default=0)
        check_cycles(longest, rates[0], fmin, f"The longest stretch of {stretch.name}")
        length = min(length, longest)
    return length


def taper(length: int) -> Array:
    """Return the window that every segment is multiplied by."""
    return signal.windows.tukey(length + 2, _TAPERED)[1:-1]


def waves(frequencies: Array, times: Array) -> Array:
    """Return columns that weights of real, then of imaginary, amplitudes turn into a signal."""
    phases = 2 * np.pi * np.outer(times, frequencies)
    return np.c_[np.cos(phases), -np.sin(phases)]


def band_power(
    stretch: Stretch, channels: Whitener, band: tuple[float, float], length: int
) -> BandPower:
    """Return the power in a band on the channels of a whitener."""
    info = stretch.inst.info
    reader, n_bins = _band_reader(length, info["sfreq"], *band)
    n_channels = len(channels.ch_names)
    columns = [np.r_[bins, n_bins + bins] for bins in subbands(n_bins)]
    parts = np.zeros((N_PARTS, len(columns), n_channels, n_channels))
    broadband = np.zeros((n_channels, n_channels))
    n_segments = 0
    n_whole = 0.0
    for segment, new_share in _segments(stretch, channels.check_info(info), length):
        check_values(segment, channels)
        coefficients = _read_band(segment, reader, n_bins)
        for total, own in zip(parts[n_segments % N_PARTS], columns):
            total += coefficients[:, own] @ coefficients[:, own].T
        broadband += rank_covariance(segment)
        n_segments += 1
        n_whole += new_share
    if not n_segments:
        raise ValueError(f"No epoch of {stretch.name} is left. Check the rejection limits.")
    # The taper correlates the readings of frequencies that lie a few bins apart.
    lags = np.arange(1 - n_bins, n_bins)
    leak = np.abs(fft.fft(taper(length) ** 2))[lags] ** 2
    per_segment = 2 * n_bins**2 * leak.max() / ((n_bins - np.abs(lags)) @ leak)
    spectrum = parts.sum(axis=0) / n_segments
    sizes = np.bincount(np.arange(n_segments) % N_PARTS)
    deviations = parts[: len(sizes)]
    for part, size in zip(deviations, sizes):
        part -= size * spectrum
    deviations /= np.sqrt(max(n_segments**2 - int(sizes @ sizes), 1) * n_whole / n_segments)
    widths = np.array([len(own) for own in columns]) / (2 * n_bins)
    return BandPower(spectrum, widths, broadband, n_whole * per_segment, n_segments, deviations)


def check_values(segment: Array, channels: Whitener) -> None:
    """Refuse complex data, NaN and infinity, in the words that every method uses."""
    if np.iscomplexobj(segment) or not np.isfinite(segment.sum()):
        channels.whiten_data(segment)


def rank_covariance(segment: Array) -> Array:
    """Return the scatter of enough of a segment's samples to show the rank."""
    samples = segment[:, :: 1 + segment.shape[1] // (2 * max(_RANK_SAMPLES, len(segment)))]
    samples = samples - samples.mean(axis=1, keepdims=True)
    return samples @ samples.T


def _band_reader(length: int, sfreq: float, fmin: float, fmax: float) -> tuple[Array, int]:
    """Return the taper that shifts a band's lowest frequency to zero, and how many the band has."""
    step = sfreq / length
    n_bins = int((fmax - fmin) / step + 0.5) + 1
    lowest = (fmin + fmax - step * (n_bins - 1)) / 2
    window = taper(length)
    shift = np.exp(-2j * np.pi * lowest * np.arange(length) / sfreq)
    return window * shift * np.sqrt(2 / (length * (window @ window))), n_bins


def _read_band(segment: Array, reader: Array, n_bins: int) -> Array:
    """Return real, then imaginary, readings whose squares sum to each channel's band power."""
    ramp = np.linspace(-1, 1, len(reader))
    trend = np.linalg.qr(np.c_[np.ones_like(ramp), ramp])[0]
    readings = np.empty((len(segment), n_bins), complex)
    step = 1 + _BLOCK_VALUES // len(reader)
    for start in range(0, len(segment), step):
        block = segment[start : start + step]
        block = (block - block @ trend @ trend.T) * reader
        readings[start : start + step] = fft.fft(block, overwrite_x=True)[:, :n_bins]
    return np.c_[readings.real, readings.imag]


def _segments(stretch: Stretch, rows: Array, length: int) -> Iterator[tuple[Array, float]]:
    """Yield segments that cover the good data, each with the share of it that is no overlap."""
    inst = stretch.inst
    for first, last in stretch.spans():
        if last - first < length:
            continue
        offsets, share = _cover(last - first, length)
        starts = (first + offsets).tolist()
        if isinstance(inst, mne.BaseEpochs):
            share *= distinct_share(inst, last - first)
            for epoch in each_epoch(inst, rows):
                yield from ((epoch[:, start : start + length], share) for start in starts)
        else:
            for start in starts:
                yield inst.get_data(rows, start, start + length, verbose="error"), share


def _cover(n_samples: int, length: int) -> tuple[Array, float]:
    """Return the starts of evenly spaced segments. A remainder within the taper is left out."""
    count = int(np.ceil(n_samples / length - _TAPERED))
    starts = np.linspace(0, n_samples - length, count).round().astype(int)
    return starts, min(n_samples / (count * length), 1)


def _good_spans(raw: mne.io.BaseRaw) -> Iterator[tuple[int, int]]:
    """Yield the samples between the annotations that are bad, or join two recordings."""
    notes = raw.annotations
    start = 0
    for onset, duration, text in sorted(zip(notes.onset, notes.duration, notes.description)):
        if text.lower().startswith(("bad", "edge")):
            times = np.array([onset, onset + duration]) - raw.first_time
            stop, resume = np.clip(np.round(times * raw.info["sfreq"]), 0, raw.n_times).astype(int)
            if stop > start:
                yield start, int(stop)
            start = max(start, int(resume))
    if start < raw.n_times:
        yield start, int(raw.n_times)
