"""From an average or epochs to the average that is fitted, its window and its noise."""

import os
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from .._utils.checks import check_number, check_type
from .._utils.typing import Array, PathLike
from ..forward._electrodes import check_not_csd
from ..inverse.common._baseline import quiet_samples
from ..inverse.common._overlap import period
from ..inverse.common._prepare import OWN_COVARIANCE, check_evoked, make_whitener
from ..inverse.common._screening import screen_evoked
from ..io._inputs import read_input
from ._noise import FEWEST_SAMPLES, estimate_noise, in_ms

Baseline = str | tuple[float | None, float | None] | None
_ONE_TRIAL = (
    "The average has nave=1, as imported ones do, so its noise level comes from its own samples "
    "and not from a count of trials."
)


@dataclass(frozen=True, eq=False)
class Data:
    """An uncropped average, the window to fit in s, and the noise of its single trials."""

    evoked: mne.Evoked
    tmin: float
    tmax: float
    noise_cov: mne.Covariance
    assumptions: list[str]

    @property
    def sensors(self) -> mne.Info:
        """The info without the kinds of sensor that the covariance lacks, which need no fields."""
        info = self.evoked.info.copy()
        used = make_whitener(info, self.noise_cov)
        eeg = "eeg" in used.ch_types
        meg = set(used.ch_types) != {"eeg"}
        info["bads"] = [name for name in info["ch_names"] if name not in used.ch_names]
        picks = mne.pick_types(info, meg=meg, eeg=eeg, ref_meg=meg, exclude=())
        return mne.pick_info(info, picks, verbose="error")


def prepare_data(
    inst: mne.Evoked | mne.BaseEpochs,
    tmin: float | None = 0.0,
    tmax: float | None = None,
    noise_cov: mne.Covariance | PathLike | None = None,
    baseline: Baseline = "auto",
) -> Data:
    """Average, subtract the baseline and find the noise. ``inst`` is left as it is."""
    remedy = "Pick one condition of a list, and cut raw data into epochs first or name a band."
    check_type("inst", inst, (mne.Evoked, mne.BaseEpochs), remedy)
    check_not_csd(inst.info, inst.ch_names)
    tmin, tmax = check_window(inst.times, inst.info["sfreq"], tmin, tmax)
    noise_cov = read_covariance(noise_cov)
    evoked, assumptions = _average(inst)
    evoked, notes = screen_evoked(evoked)
    assumptions += notes
    if isinstance(inst, mne.BaseEpochs) and (step := period(inst)) is not None:
        if (end := tmin + step / inst.info["sfreq"]) < tmax - 0.5 / inst.info["sfreq"]:
            tmax = end
            assumptions.append(
                "The epochs overlap so evenly that their average repeats itself, so only "
                f"{in_ms(np.array([tmin, tmax]))} was fitted."
            )
    # This names what is wrong with the channels before anything is computed from them.
    make_whitener(evoked.info, noise_cov).whiten_evoked(evoked.copy().crop(tmin, tmax))
    quiet = quiet_samples(evoked)
    before = quiet & (evoked.times <= tmin)
    if before.sum() >= FEWEST_SAMPLES:  # a window that starts before 0 may hold a response there
        quiet = before
    as_given = evoked.data.copy()
    interval = baseline_interval(evoked, baseline, quiet)
    if interval is not None:
        evoked.apply_baseline(interval, verbose="error")
        if baseline == "auto":
            assumptions.append(f"The mean from {in_ms(evoked.times[quiet])} was subtracted.")
    if noise_cov is None:
        window = (evoked.times >= tmin) & (evoked.times <= tmax)
        cov, said = estimate_noise(inst, evoked, as_given, interval is not None, quiet, window)
        cov["method"] = OWN_COVARIANCE
        noise_cov = cov
        assumptions.append(said)
    return Data(evoked, tmin, tmax, noise_cov, assumptions)


def read_covariance(noise_cov: mne.Covariance | PathLike | None) -> mne.Covariance | None:
    """Return the covariance in a file, and anything else as it is."""
    if not isinstance(noise_cov, str | os.PathLike):
        return noise_cov
    return read_input("noise_cov", Path(noise_cov).expanduser(), mne.read_cov, "a covariance")


def check_time(name: str, time: float, times: Array, sfreq: float) -> float:
    """Return a time that lies within the data, to one sample."""
    time = check_number(name, time)
    if not times[0] - 1 / sfreq <= time <= times[-1] + 1 / sfreq:
        raise ValueError(
            f"{name}={time:g} is outside the data, which run from {times[0]:.4g} to "
            f"{times[-1]:.4g} s. Give times in seconds."
        )
    return float(np.clip(time, times[0], times[-1]))


def check_window(
    times: Array, sfreq: float, tmin: float | None, tmax: float | None
) -> tuple[float, float]:
    """Return the window. None is an end of the data, and so is a start of 0 that they lack."""
    end = float(times[-1]) if tmax is None else check_time("tmax", tmax, times, sfreq)
    if tmin is None or (tmin == 0 and (times[0] > 0 or end < -0.5 / sfreq)):
        return float(times[0]), end
    start = check_time("tmin", tmin, times, sfreq)
    if start > end:
        raise ValueError(f"tmin={start:g} must not be after tmax={end:g}.")
    return start, end


def baseline_interval(
    evoked: mne.Evoked, baseline: Baseline, quiet: Array
) -> tuple[float, float] | None:
    """Return the times whose mean is to be subtracted, or None; ``quiet`` marks the noise."""
    times, sfreq = evoked.times, evoked.info["sfreq"]
    if baseline is None:
        return None
    if isinstance(baseline, tuple | list | np.ndarray) and len(baseline) == 2:
        start, end = (
            float(edge) if time is None else check_time("baseline", time, times, sfreq)
            for time, edge in zip(baseline, times[[0, -1]])
        )
        return start, end
    if not isinstance(baseline, str) or baseline != "auto":
        raise ValueError(f"baseline must be 'auto', None or (start, end); got {baseline!r}.")
    if quiet.sum() < 3:  # so few samples would add their noise to all the others
        return None
    if evoked.baseline is not None:
        # The user's own choice stands, unless it took in an artifact.
        start, end = evoked.baseline
        taken = (times > start - 0.5 / sfreq) & (times < min(end, 0) + 0.5 / sfreq)
        if quiet_samples(evoked)[taken].all():
            return None
    return float(times[quiet][0]), float(times[quiet][-1])


def _average(inst: mne.Evoked | mne.BaseEpochs) -> tuple[mne.Evoked, list[str]]:
    if isinstance(inst, mne.Evoked):
        check_evoked(inst)
        if inst.kind != "average":
            raise ValueError(f"inst holds a {inst.kind}. Pass the average.")
        return inst.copy(), [_ONE_TRIAL] if inst.nave == 1 else []
    if not len(inst.events):
        raise ValueError("No epoch is left. Check the rejection limits and the chosen events.")
    evoked = (inst if inst.preload else inst.copy()).average()
    if not evoked.nave:
        raise ValueError("Every epoch was rejected. Check the rejection limits.")
    count = len(np.unique(inst.events[:, 2]))
    return evoked, [f"The epochs of {count} kinds of event were averaged."] if count > 1 else []
