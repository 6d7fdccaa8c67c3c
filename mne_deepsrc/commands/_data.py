"""From a file of averages, epochs or raw data to the average that ``localize`` fits."""

from argparse import Namespace
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import mne
import numpy as np

from .._utils.checks import check_number, suggest
from .._utils.typing import Array
from ..forward._electrodes import check_not_csd
from ..inverse.common._baseline import quiet_samples
from ..io._conditions import condition_names, find_average, has_tags
from ..io._inputs import read_input
from ..io._recordings import Content, read_recording
from ..workflow._data import Data, baseline_interval, prepare_data
from ..workflow._events import cut_epochs, epoch_span
from ..workflow._montage import apply_montage, read_montage
from ._parser import number

_Data: TypeAlias = mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw


@dataclass(frozen=True, eq=False)
class Averaged(Data):
    """Data that are the plain average of some epochs, which a validation takes its noise from."""

    epochs: mne.BaseEpochs


def read_file(args: Namespace) -> Content:
    """Return what the command's file holds."""
    name = "--evoked" if args.evoked else "the first argument"
    content = read_recording(args.file or args.evoked, name)
    if args.epoch and not isinstance(content, mne.io.BaseRaw):
        raise ValueError("--epoch cuts raw data, and these are cut already. Use --tmin and --tmax.")
    return content


def cut_raw(raw: mne.io.BaseRaw, conditions: list[str] | None, args: Namespace) -> mne.BaseEpochs:
    """Cut the epochs of some events."""
    times = args.tmin, args.tmax, *(args.baseline or ())
    return cut_epochs(raw, conditions, epoch_span(args.epoch, *times))


def read_data(args: Namespace) -> Data:
    """Choose conditions and channels, subtract the baseline, filter, and find the noise."""
    cov = args.cov and read_input("--cov", args.cov, mne.read_cov, "a covariance")
    cov = apply_montage(cov, read_montage(args.montage))
    window = 0 if args.tmin is None else args.tmin, args.tmax
    content = read_file(args)
    if isinstance(content, list):
        evoked = _preprocess(choose_average(content, args), args)
        return prepare_data(evoked, *window, cov, baseline=None)
    is_raw = isinstance(content, mne.io.BaseRaw)
    # Continuous data have room for the filter's edges.
    epochs: Any = cut_raw(_filter(content, args), args.condition, args) if is_raw else content
    conditions = choose_epochs(epochs, args.condition)
    kept = np.any(conditions, axis=0)
    epochs = _preprocess(epochs[kept].load_data(), args, is_filtered=is_raw)
    data = prepare_data(epochs, *window, cov, baseline=None)
    if _weights(args.weights, len(conditions)) == "nave":
        return Averaged(**vars(data), epochs=epochs)
    evoked = _combine([epochs[condition[kept]].average() for condition in conditions], args.weights)
    weighted = prepare_data(evoked, data.tmin, data.tmax, data.noise_cov, baseline=None)
    return replace(weighted, assumptions=data.assumptions)


def choose_average(evokeds: list[mne.Evoked], args: Namespace) -> mne.Evoked:
    """Return the chosen averages as one."""
    comments = [evoked.comment for evoked in evokeds]
    rows = _choose(comments, args.condition, "averages")
    evoked = _combine([evokeds[row] for row in rows], args.weights)
    evoked.baseline = evokeds[rows[0]].baseline
    return evoked


def pick_channels(inst: _Data, args: Namespace) -> _Data:
    """Mark the further bad channels and keep the chosen kinds, in place, and place the cap."""
    check_not_csd(inst.info)
    for name in args.bads:
        if name not in inst.ch_names:
            raise ValueError(f"--bads: there is no channel {name!r}.{suggest(name, inst.ch_names)}")
    inst.info["bads"] = list(dict.fromkeys(inst.info["bads"] + args.bads))
    kinds = {*args.channels, *(("mag", "grad") if "meg" in args.channels else ())}
    present = inst.get_channel_types()
    if not kinds & set(present):
        raise ValueError(
            f"--channels: the data have no {' or '.join(args.channels)} channel, only "
            f"{', '.join(sorted(set(present)))}."
        )
    # CTF's compensation needs the reference channels in the forward.
    kinds |= {"ref_meg"} if kinds - {"eeg"} else set()
    inst.pick([row for row, kind in enumerate(present) if kind in kinds])
    return apply_montage(inst, read_montage(args.montage)) if "eeg" in inst else inst


def _preprocess(inst: Any, args: Namespace, is_filtered: bool = False) -> Any:
    """Pick channels, subtract the baseline and filter."""
    inst = pick_channels(inst, args)
    _subtract_baseline(inst, args)
    return inst if is_filtered else _filter(inst, args)


def _filter(inst: Any, args: Namespace) -> Any:
    nyquist = inst.info["sfreq"] / 2
    for option, edge in (("--highpass", args.highpass), ("--lowpass", args.lowpass)):
        if edge is not None:
            check_number(option, edge, 0, nyquist, strict=True, unit="Hz")
    if None not in (args.highpass, args.lowpass) and args.highpass >= args.lowpass:
        raise ValueError("--highpass must be below --lowpass.")
    if args.highpass or args.lowpass:
        inst = inst if inst.preload else inst.load_data()
        inst.filter(args.highpass, args.lowpass)
    return inst


def choose_epochs(epochs: mne.BaseEpochs, conditions: list[str] | None) -> list[Array]:
    """Return which epochs each condition has. As in MNE, "left" also takes "auditory/left"."""
    names, masks = list(epochs.event_id), []
    for condition in conditions or [names[row] for row in _choose(names, None, "conditions")]:
        tagged = [name for name in names if has_tags(name, condition)]
        chosen = tagged or [names[row] for row in _choose(names, [condition], "conditions")]
        masks.append(np.isin(epochs.events[:, 2], [epochs.event_id[name] for name in chosen]))
        if not masks[-1].any():
            raise ValueError(f"--condition: no epoch of {condition!r} is left in the file.")
    if np.sum(masks, axis=0).max() > 1:
        raise ValueError("--condition names some epochs twice. Choose others.")
    return masks


def _choose(comments: list[Any], conditions: list[str] | None, what: str) -> list[int]:
    names = condition_names(comments)
    listing = ", ".join(f"{index} {name!r}" for index, name in enumerate(names))
    if conditions is None and len(names) > 1:
        raise ValueError(f"The file holds several {what}. Choose with --condition: {listing}.")
    rows = []
    for condition in conditions or [names[0]]:
        # A name comes first, since conditions are often named after their event numbers.
        named = find_average(comments, condition)
        is_row = condition.isdecimal() and int(condition) < len(names)
        if len(named) == 1 and (not is_row or condition in comments):
            rows += named
        elif is_row:
            rows.append(int(condition))
        else:
            problem = "is the name of several" if named else "is none of the"
            raise ValueError(f"--condition {condition!r} {problem} {what}: {listing}.")
    if len(set(rows)) < len(rows):
        raise ValueError("--condition names an average twice, which would count its trials twice.")
    return rows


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


def _combine(evokeds: list[mne.Evoked], words: list[str]) -> mne.Evoked:
    weights = _weights(words, len(evokeds))
    if len(evokeds) == 1 and weights == "nave":
        return evokeds[0]
    if any(not np.array_equal(evoked.times, evokeds[0].times) for evoked in evokeds):
        raise ValueError("The conditions cover different times. Crop them alike, or choose one.")
    return mne.combine_evoked(evokeds, weights)


def _subtract_baseline(inst: mne.Evoked | mne.BaseEpochs, args: Namespace) -> None:
    if args.no_baseline:
        if args.baseline is not None:
            raise ValueError("--baseline and --no-baseline contradict each other. Give one.")
        return
    evoked = inst if isinstance(inst, mne.Evoked) else inst.average()
    interval = baseline_interval(evoked, args.baseline or "auto", quiet_samples(evoked))
    if interval is not None:
        inst.apply_baseline(interval)
