"""The recordings of a study, from a folder or from a list of what ``localize`` takes."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne

from .._utils.checks import check_type, some, warn
from ..io._conditions import UNNAMED, condition_names, find_average, has_tags
from ..io._recordings import read_recording
from ..workflow._events import check_named
from . import _bids
from ._recording import Recording


@dataclass(frozen=True)
class _Entry:
    """One condition of one recording, and the parts of its files' names."""

    parts: dict[str, str]
    event: str
    runs: list[Any]


def list_recordings(
    given: Any, conditions: list[str] | None, subjects_dir: Path | None, needs_trials: bool
) -> tuple[list[Recording], Path | None]:
    """Return what the first argument of ``run_study`` stands for, and the subjects folder."""
    if isinstance(given, str | os.PathLike):
        given = _files(Path(given).expanduser().absolute(), bool(conditions), needs_trials)
    check_type("recordings", given, Iterable, "Give a list of Recording, or a folder of averages.")
    groups: dict[Any, Any] = {}
    for number, item in enumerate(given, 1):
        kinds = (Recording, mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw, str, os.PathLike)
        check_type("Each of recordings", item, kinds)
        if isinstance(item, str | os.PathLike):
            path = Path(item).expanduser().absolute()
            groups.setdefault(_bids.recording_of(path), []).append(path)
        else:
            groups[(("sub", str(number)),) if not isinstance(item, Recording) else number] = [item]
    if not groups:
        raise ValueError("recordings is empty. Give at least one Recording.")
    files = [runs[0] for runs in groups.values() if isinstance(runs[0], Path)]
    if not any(_bids.find_subject(path, subjects_dir) for path in files):
        subjects_dir = next(filter(None, map(_bids.find_subjects_dir, files)), subjects_dir)
    listed: list[Recording | _Entry] = []
    for parts, runs in groups.items():
        if not isinstance(runs[0], Recording):
            listed += _entries(dict(parts), runs, conditions)
        elif conditions is None or runs[0].condition in conditions:
            listed += runs
    keys = _telling_parts([entry for entry in listed if isinstance(entry, _Entry)])
    recordings = [
        _recording(e, keys, subjects_dir, needs_trials) if isinstance(e, _Entry) else e
        for e in listed
    ]
    _check_listed(recordings, conditions)
    return recordings, subjects_dir


def _files(folder: Path, can_cut: bool, needs_trials: bool) -> list[Path]:
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder}. Check the path, or give a list.")
    kinds = ("epo", "ave") if needs_trials else ("ave", "epo")
    if files := _bids.find_files(folder, ("other", *kinds) if can_cut else (*kinds, "other")):
        return files
    raise ValueError(
        f"{folder} holds no -ave.fif or -epo.fif file, nor any other recording. Give the folder "
        "that has each person's files or sub- folder, or a list of Recording."
    )


def _entries(parts: dict[str, str], runs: list[Any], conditions: list[str] | None) -> list[_Entry]:
    """Return the conditions of one person's runs."""
    found: dict[str, list] = {}
    for run in runs:
        for name in _conditions(run, conditions):
            found.setdefault(name, []).append(run)
    for name, own in found.items():
        if len(own) > 1 and len({_bids.entities(path).get("run") for path in own}) < len(own):
            raise ValueError(
                f"{name!r} of {parts['sub']} is listed twice, in {some([p.name for p in own])}. "
                "Leave out one, or number them as in _run-1 and _run-2."
            )
    if missing := [name for name in conditions or () if name not in found]:
        warn(f"{parts['sub']} has no {some(missing)} in {getattr(runs[0], 'name', 'the data')}.")
    return [_Entry(parts, name, own) for name, own in found.items()]


def _conditions(run: Any, wanted: list[str] | None) -> list[str]:
    """Return the wanted conditions that a run has, or all of them."""
    content = [run] if isinstance(run, mne.Evoked) else run
    if isinstance(run, Path):
        try:
            with mne.use_log_level("error"):  # the worker gives its warnings
                content = read_recording(run, "the recording's data")
        except (OSError, ValueError, ImportError):  # the run reports it, and goes on
            return wanted or [UNNAMED]
    if isinstance(content, mne.io.BaseRaw):
        return check_named(content, wanted)
    if isinstance(content, mne.BaseEpochs):
        names = list(content.event_id)
        return [c for c in wanted or names if any(has_tags(name, c) for name in names)]
    comments = [evoked.comment for evoked in content]
    if wanted is None:
        return list(dict.fromkeys(condition_names(comments)))
    return [name for name in wanted if find_average(comments, name)]


def _telling_parts(entries: list[_Entry]) -> list[str]:
    """Return the keys, such as "task" and "ses", that tell conditions of one name apart."""
    values: dict[tuple, set] = {}
    keys = sorted({key for entry in entries for key in entry.parts} - {"sub"})
    for entry in entries:
        for key in keys:
            # People's only sessions are alike, whatever each is called.
            person = entry.parts["sub"] if key == "ses" else None
            values.setdefault((key, entry.event, person), set()).add(entry.parts.get(key))
    return [key for key in keys if any(k[0] == key and len(own) > 1 for k, own in values.items())]


def _recording(
    entry: _Entry, keys: list[str], subjects_dir: Path | None, needs_trials: bool
) -> Recording:
    """Name an entry, and give it the covariance and the anatomy that lie with its files."""
    parts, runs = entry.parts, entry.runs
    tags = [parts[k] if k.isdecimal() else f"{k}-{parts[k]}" for k in keys if k in parts]
    data = runs if len(runs) > 1 else runs[0]
    recording = Recording(parts["sub"], "/".join([*tags, entry.event]), data, event=entry.event)
    if not isinstance(runs[0], Path):
        return recording
    covs = list(dict.fromkeys(cov for run in runs for cov in _bids.companions(run, "cov")))
    if covs and not needs_trials:  # rhythms find their noise in the trials
        recording = replace(recording, noise_cov=covs if len(covs) > 1 else covs[0])
    if (anatomy := _bids.find_subject(runs[0], subjects_dir)) is None:
        # A trans leads to the frame of a FreeSurfer subject, and is of no use without it.
        return replace(recording, mri=_bids.find_t1(runs[0]))
    trans = next(iter(_bids.companions(runs[0], "trans")), None)
    return replace(recording, anatomy=anatomy, trans=trans)


def _check_listed(recordings: list[Recording], conditions: list[str] | None) -> None:
    named = {name for recording in recordings for name in (recording.condition, recording.event)}
    if absent := [name for name in conditions or () if name not in named]:
        raise ValueError(
            f"No recording has the condition {absent[0]!r}. Leave out conditions to fit all that "
            "there are."
        )
    seen = set()
    for recording in recordings:
        if (recording.subject, recording.condition) in seen:
            raise ValueError(
                f"{recording!r} is listed twice. Give its runs as a list in one Recording, or each "
                "a condition of its own."
            )
        seen.add((recording.subject, recording.condition))
