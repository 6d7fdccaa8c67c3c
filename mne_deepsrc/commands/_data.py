"""From a file of averages to the one that ``mne-deepsrc localize`` fits."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._utils.checks import check_number, reading, suggest
from ._parser import number


def read_input(option: str, path: Path, read: Callable, what: str, remedy: str = "") -> Any:
    """Read a file with one of MNE's readers, and refuse one that is empty or cut short."""
    with reading(path, what, f"Check {option}. {remedy}".strip()), warnings.catch_warnings():
        # MNE only warns of a truncated file, and goes on with what there is.
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "Invalid tag")
        with mne.use_log_level("warning"):
            result = read(path)
        if isinstance(result, list) and not result:
            raise ValueError("It holds nothing of the kind.")
    return result


def prepare_evoked(args: Namespace) -> mne.Evoked:
    """Average the conditions, pick channels, subtract the baseline and filter. Do not crop."""
    remedy = "From epochs, save one with epochs.average().save(); cut raw data into epochs first."
    evokeds = read_input("--evoked", args.evoked, _read_averages, "a file of averages", remedy)
    chosen = _choose(evokeds, args.condition)
    weights = _weights(args.weights, len(chosen))
    evoked = chosen[0] if len(chosen) == 1 and weights == "nave" else _combine(chosen, weights)
    for name in args.bads:
        if name not in evoked.ch_names:
            raise ValueError(
                f"--bads: there is no channel {name!r}.{suggest(name, evoked.ch_names)}"
            )
    evoked.info["bads"] = list(dict.fromkeys(evoked.info["bads"] + args.bads))
    kinds = {*args.channels, *(("mag", "grad") if "meg" in args.channels else ())}
    present = evoked.get_channel_types()
    if not kinds & set(present):
        raise ValueError(
            f"--channels: the data have no {' or '.join(args.channels)} channel, only "
            f"{', '.join(sorted(set(present)))}."
        )
    # CTF's compensation needs the reference channels in the forward.
    kinds |= {"ref_meg"} if kinds - {"eeg"} else set()
    evoked.pick([row for row, kind in enumerate(present) if kind in kinds])
    _subtract_baseline(evoked, args, corrected=chosen[0].baseline is not None)
    nyquist = evoked.info["sfreq"] / 2
    for option, edge in (("--highpass", args.highpass), ("--lowpass", args.lowpass)):
        if edge is not None:
            check_number(option, edge, 0, nyquist, strict=True, unit="Hz")
    if None not in (args.highpass, args.lowpass) and args.highpass >= args.lowpass:
        raise ValueError("--highpass must be below --lowpass.")
    if args.highpass or args.lowpass:
        evoked.filter(args.highpass, args.lowpass)
    return evoked


def crop(evoked: mne.Evoked, tmin: float | None, tmax: float | None) -> mne.Evoked:
    """Return the time window, which by default starts at the stimulus."""
    first, last = evoked.times[[0, -1]]
    tmin, tmax = _check_time("--tmin", tmin, evoked), _check_time("--tmax", tmax, evoked)
    tmax = last if tmax is None else tmax
    if tmin is None:
        tmin = max(first, 0) if tmax > 0 else first
    if tmin > tmax:
        raise ValueError(f"--tmin ({tmin:g} s) must not be after --tmax ({tmax:g} s).")
    return evoked.copy().crop(tmin, tmax)


def _check_time(option: str, time: float | None, evoked: mne.Evoked) -> float | None:
    if time is None:
        return None
    (first, last), step = evoked.times[[0, -1]], 1 / evoked.info["sfreq"]
    if not first - step <= time <= last + step:
        raise ValueError(
            f"{option} {time:g} is outside the data, which run from {first:.4g} to {last:.4g} s. "
            "Give times in seconds."
        )
    return float(np.clip(time, first, last))


def _read_averages(path: Path) -> list[mne.Evoked]:
    return [evoked for evoked in mne.read_evokeds(path) if evoked.kind == "average"]


def _choose(evokeds: list[mne.Evoked], conditions: list[str] | None) -> list[mne.Evoked]:
    names = [evoked.comment or "" for evoked in evokeds]
    listing = ", ".join(f"{index} {name!r}" for index, name in enumerate(names))
    if conditions is None and len(evokeds) > 1:
        raise ValueError(f"The file holds several averages. Choose with --condition: {listing}.")
    rows = []
    for condition in conditions or [names[0]]:
        # A name comes first, since conditions are often named after their event numbers.
        if names.count(condition) == 1:
            rows.append(names.index(condition))
        elif condition.isdecimal() and int(condition) < len(names):
            rows.append(int(condition))
        else:
            problem = "is the name of several" if condition in names else "is none of the"
            raise ValueError(f"--condition {condition!r} {problem} averages: {listing}.")
    if len(set(rows)) < len(rows):
        raise ValueError("--condition names an average twice, which would count its trials twice.")
    return [evokeds[row] for row in rows]


def _weights(words: list[str], count: int) -> str | list[float]:
    if words in (["nave"], ["equal"]):
        return words[0]
    try:
        weights = [number(word) for word in words]
    except ValueError:
        weights = []
    if len(weights) != count or not any(weights):
        raise ValueError(
            f"--weights must be nave, equal, or {count} number(s), one for each condition and not "
            f"all zero; got {' '.join(words)}."
        )
    return weights


def _combine(evokeds: list[mne.Evoked], weights: str | list[float]) -> mne.Evoked:
    if any(not np.array_equal(evoked.times, evokeds[0].times) for evoked in evokeds):
        raise ValueError("The conditions cover different times. Crop them alike, or choose one.")
    return mne.combine_evoked(evokeds, weights)


def _subtract_baseline(evoked: mne.Evoked, args: Namespace, corrected: bool) -> None:
    if args.baseline is not None:
        if args.no_baseline:
            raise ValueError("--baseline and --no-baseline contradict each other. Give one.")
        start, end = (_check_time("--baseline", time, evoked) for time in args.baseline)
        evoked.apply_baseline((start, end))
    # A single sample before the stimulus would add its noise to all the others.
    elif not (args.no_baseline or corrected) and (evoked.times < 0).sum() > 1:
        evoked.apply_baseline((None, min(0, evoked.times[-1])))
