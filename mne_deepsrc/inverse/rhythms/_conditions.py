"""From two recordings, covariances or cross-spectra to the band power of each, on one montage."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import mne
import numpy as np
from mne.time_frequency import CrossSpectralDensity

from ..._utils.checks import check_number, check_type, some
from ..._utils.typing import Array
from ...solvers.evidence._contrast import FEWEST_RATIOS
from ..common._prepare import Whitener, make_whitener
from ..common._screening import screen, screen_recording, with_bads
from ._cleaning import unshared_parts
from ._spectra import (
    BandPower,
    Recording,
    Stretch,
    band_power,
    check_band,
    segment_length,
    subbands,
)

Condition: TypeAlias = Recording | mne.Covariance | CrossSpectralDensity
_KINDS = (mne.BaseEpochs, mne.io.BaseRaw, mne.Covariance, CrossSpectralDensity)
# A cross-spectrum does not say how much data it is of. The spread of its powers lowers this count.
_UNKNOWN_COUNT = 1e6
# From fewer independent samples, chance alone gives ratios of power above 20.
FEWEST_SAMPLES = 15
_BINNED = (
    "The cross-spectra were taken to be means over their bins. Sums cannot be told from means, and "
    "would make the power too large by the number of frequencies in a bin."
)


@dataclass(frozen=True, eq=False)
class Conditions:
    """The active condition and the control.

    Attributes
    ----------
    info : mne.Info
        With the bad channels of both.
    projs : list of mne.Projection
        Those of both.
    channels : Whitener
        It names the channels in use, and knows no noise.
    powers : list of BandPower
    band : tuple of float | None
    notes : list of str
        What was left out or assumed, one sentence each.
    windows : tuple of slice
        The samples in use of two Epochs or Raw.
    """

    info: mne.Info
    projs: list[mne.Projection]
    channels: Whitener
    powers: list[BandPower]
    band: tuple[float, float] | None
    notes: list[str]
    windows: tuple[slice, slice]


def check_conditions(active: Condition, control: Condition | None) -> None:
    """Require two conditions of a kind that can be compared."""
    remedy = "An average has lost the rhythms that are not phase-locked; see fit_steady_state."
    check_type("active", active, _KINDS, remedy)
    if control is None:
        raise ValueError(
            "control is missing: a rhythm's sources are found from how its power differs between "
            "two conditions. Pass a baseline, a rest or another task. For a phase-locked response, "
            "fit_steady_state needs no control."
        )
    check_type("control", control, _KINDS, "The call is fit_oscillation(active, control, fwd).")
    for kind in (mne.Covariance, CrossSpectralDensity):
        if isinstance(active, kind) != isinstance(control, kind):
            raise TypeError(
                f"Only one of active and control is a {kind.__name__}. Compute both in the same "
                "way, or pass the Epochs or Raw of both."
            )


def read_conditions(
    active: Condition,
    control: Condition,
    fwd: mne.Forward,
    fmin: float | None,
    fmax: float | None,
    *,
    info: mne.Info | None = None,
    windows: tuple[slice, slice] = (slice(None), slice(None)),
) -> Conditions:
    """Return the band power of both conditions, on the good channels that all inputs share.

    ``windows`` are the samples to use of two Epochs or Raw.
    """
    given = dict(active=active, control=control)
    is_recording = isinstance(active, Recording)
    band = None
    if is_recording or fmin is not None or fmax is not None:
        band = check_band(fmin, fmax)
    if is_recording and info is not None:
        raise ValueError("Epochs and Raw have their own info. Leave out info.")
    if is_recording:
        info = active.info
    elif info is None:
        info = _forward_info(fwd)
    check_type("info", info, mne.Info, "Pass epochs.info.")
    bads: set[str] = set()
    projs, notes = [], []
    for inst in given.values():
        dead, said = screen_recording(inst) if is_recording else _screen_matrix(inst, info)
        bads |= set(dead) | set(info["ch_names"]) - set(inst.ch_names)
        notes += said
        if isinstance(inst, CrossSpectralDensity):
            projs += inst.projs
        else:
            header = inst.info if is_recording else inst
            bads |= set(header["bads"])
            projs += header["projs"]
    if isinstance(active, CrossSpectralDensity):
        band = band or (min(_frequencies(active)), max(_frequencies(active)))
        if any(np.size(entry) > 1 for csd in given.values() for entry in csd.frequencies):
            notes.append(_BINNED)
    interpolated: list[str] = []
    while True:
        info = with_bads(info, [name for name in info["ch_names"] if name in bads])
        channels = choose_channels(info, projs, fwd)
        powers = band_powers(given, windows, channels, band)
        if not all(map(_shows_rank, given.values(), windows, powers)):
            break
        found, removed = unshared_parts(info, channels, projs, [p.broadband for p in powers])
        if removed:
            projs += removed
            channels = choose_channels(info, projs, fwd)
            notes.append(
                f"{len(removed)} field pattern(s) that only one condition lacks, as after ICA, "
                "were removed from both. It is better to clean the conditions together."
            )
        if not found:
            break
        interpolated += found
        bads |= set(found)
    if interpolated:
        notes.append(
            "Channels that only one condition has interpolated were left out of both: "
            f"{some(interpolated, 12)}."
        )
    return Conditions(info, projs, channels, powers, band, list(dict.fromkeys(notes)), windows)


def band_powers(
    given: dict[str, Condition],
    windows: tuple[slice, slice],
    channels: Whitener,
    band: tuple[float, float] | None,
) -> list[BandPower]:
    """Return the power of "active" and "control" on the channels of a whitener."""
    if band is None or isinstance(given["active"], mne.Covariance):
        powers = [_covariance_power(cov, channels, name) for name, cov in given.items()]
    elif isinstance(given["active"], Recording):
        stretches = [Stretch(name, given[name], window) for name, window in zip(given, windows)]
        length = segment_length(stretches, *band)
        powers = [band_power(stretch, channels, band, length) for stretch in stretches]
    else:
        powers = _cross_spectral_powers(given, channels, band)
    for name, power in zip(given, powers):
        if not np.isfinite(power.covariance).all():
            raise ValueError(f"{name} holds NaN or infinity in good channels. Mark them as bad.")
        if not power.covariance.any():
            raise ValueError(f"{name} has no power in the band. Check the data and the channels.")
    return powers


def _shows_rank(inst: Condition, window: slice, power: BandPower) -> bool:
    """Tell whether a condition has the samples to fill all that its channels can span."""
    count = power.n_independent
    if isinstance(inst, Recording):
        n_samples = sum(stop - start for start, stop in Stretch("", inst, window).spans())
        n_samples *= len(inst.events) if isinstance(inst, mne.BaseEpochs) else 1
        count = 2 * n_samples * (inst.info["lowpass"] - inst.info["highpass"]) / inst.info["sfreq"]
    return bool(count > 2 * len(power.broadband))


def _screen_matrix(
    inst: mne.Covariance | CrossSpectralDensity, info: mne.Info
) -> tuple[list[str], list[str]]:
    """Do as ``screen``, on samples that have the covariance of a ready matrix."""
    matrix = inst.data if isinstance(inst, mne.Covariance) else inst.get_data(index=0).real
    names = [name for name in inst.ch_names if name in info["ch_names"]]
    if matrix.ndim == 1 or not names:
        return [], []
    rows = [inst.ch_names.index(name) for name in names]
    matrix = np.nan_to_num(matrix[np.ix_(rows, rows)])
    sizes = np.sqrt(matrix.diagonal().clip(0))
    values, vectors = np.linalg.eigh(matrix / np.outer(sizes, sizes).clip(1e-300))
    root = sizes[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
    picks = [info["ch_names"].index(name) for name in names]
    return screen(mne.pick_info(info, picks, verbose="error"), np.c_[root, -root])


def choose_channels(info: mne.Info, projs: list[mne.Projection], fwd: mne.Forward) -> Whitener:
    """Return a whitener of nominal noise that has the channels in use and all the projectors."""
    names = make_whitener(info, None, fwd=fwd).ch_names
    nominal = mne.make_ad_hoc_cov(info, verbose="error")
    nominal["projs"] = projs
    return make_whitener(info, nominal, ch_names=names)


def count_samples(conditions: Conditions, given: float | Sequence[float] | None) -> Array:
    """Return the most independent samples that each condition can have."""
    counts = np.array([power.n_independent for power in conditions.powers])
    if given is not None:
        if np.shape(given) not in ((), (2,)):
            raise ValueError(f"n_independent must be one number or two, got {given!r}.")
        pair = np.broadcast_to(given, 2).tolist()
        return np.array([check_number("n_independent", n, FEWEST_SAMPLES) for n in pair])
    if counts.max() == _UNKNOWN_COUNT and conditions.channels.rank < FEWEST_RATIOS:
        raise ValueError(
            "A cross-spectrum of so few channels does not show how much data it is of. Give "
            "n_independent: twice the band's width in Hz times the data's duration in s."
        )
    return counts


def _forward_info(fwd: mne.Forward) -> mne.Info:
    """Complete what a forward knows of its sensors to an Info. The sampling rate is not used."""
    known = {key: fwd["info"][key] for key in ("chs", "bads", "comps", "dev_head_t")}
    return mne.Info(**dict(mne.create_info(fwd["info"]["ch_names"], 1.0)) | known)


def _ready_power(spectrum: Array, widths: Array, n_independent: float) -> BandPower:
    no_parts = np.empty((0, *spectrum.shape))
    return BandPower(spectrum, widths, spectrum.sum(axis=0), n_independent, 1, no_parts)


def _covariance_power(cov: mne.Covariance, channels: Whitener, name: str) -> BandPower:
    if cov["diag"] or not np.triu(cov.data, 1).any():
        raise ValueError(
            f"{name} is a diagonal covariance, which has lost the sources' field patterns. Compute "
            "it from band-pass filtered data with method='empirical'."
        )
    rows = channels.rows(cov.ch_names)
    matrix = np.asarray(cov.data, float)[np.ix_(rows, rows)]
    return _ready_power(matrix[None], np.ones(1), max(cov["nfree"], 1))


def _frequencies(csd: CrossSpectralDensity) -> list[float]:
    return np.hstack(csd.frequencies).tolist()


def _steps(frequencies: Array) -> Array:
    """Return the width that each frequency stands for, in Hz. A gap between bands is no one's."""
    if len(frequencies) == 1:
        return np.ones(1)
    gaps = np.diff(frequencies)
    below, above = np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]
    smaller = np.minimum(below, above)
    return np.where(np.maximum(below, above) > 2 * smaller, smaller, (below + above) / 2)


def _cross_spectral_powers(
    given: dict[str, CrossSpectralDensity], channels: Whitener, band: tuple[float, float]
) -> list[BandPower]:
    """Return each mean density in a band times the width that its frequencies stand for."""
    powers = []
    used = []
    for name, csd in given.items():
        bins = [np.atleast_1d(entry) for entry in csd.frequencies]
        inside = [
            index
            for index, entry in enumerate(bins)
            if 0.999 * band[0] <= entry.min() and entry.max() <= 1.001 * band[1]
        ]
        known = np.unique(_frequencies(csd))
        if not inside:
            raise ValueError(
                f"{name} has no frequency or whole bin from {band[0]:g} to {band[1]:g} Hz; it "
                f"covers {known[0]:g} to {known[-1]:g} Hz. Compute it for that band, or leave out "
                "fmin and fmax."
            )
        used.append(np.hstack([bins[index] for index in inside]))
        rows = channels.rows(csd.ch_names)
        groups = [[inside[n] for n in group] for group in subbands(len(inside))]
        steps = _steps(known)
        spans = {n: steps[np.searchsorted(known, bins[n])].sum() for n in inside}
        density = [sum(spans[n] * csd.get_data(index=n).real for n in own) for own in groups]
        widths = np.array([sum(len(bins[n]) for n in own) for own in groups]) / len(used[-1])
        spectrum = np.array(density)[:, rows[:, None], rows]
        powers.append(_ready_power(spectrum, widths, _UNKNOWN_COUNT))
    if len(used[0]) != len(used[1]) or not np.allclose(used[0], used[1]):
        raise ValueError(
            "active and control have different frequencies in the band, so their powers cannot be "
            "compared. Compute both from epochs of one length, with the same settings."
        )
    if not np.array_equal(powers[0].widths, powers[1].widths):  # only one is averaged over bins
        return [_ready_power(p.covariance[None], np.ones(1), _UNKNOWN_COUNT) for p in powers]
    return powers
