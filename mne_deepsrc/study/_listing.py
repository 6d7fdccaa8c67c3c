"""The recordings of a study, from a folder or from a list of what ``localize`` takes."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import mne

from .._utils.checks import check_type
from ._inputs import read_data
from ._recording import Recording

# MNE's endings of files that hold averages or epochs.
_ENDING = re.compile(r"[-_](ave|epo)\.fif(\.gz)?$")
_UNNAMED = "average"


def list_recordings(given: Any) -> list[Recording]:
    """Return the recordings that the first argument of ``run_study`` stands for."""
    if isinstance(given, str | os.PathLike):
        given = _files(Path(given).expanduser())
    check_type("recordings", given, Iterable, "Give a list of Recording, or a folder of averages.")
    recordings = [r for number, item in enumerate(given, 1) for r in _recordings(item, number)]
    if not recordings:
        raise ValueError("recordings is empty. Give at least one Recording.")
    seen = set()
    for recording in recordings:
        if (recording.subject, recording.condition) in seen:
            raise ValueError(
                f"{recording!r} is listed twice. Give each run a condition of its own."
            )
        seen.add((recording.subject, recording.condition))
    return recordings


def _files(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder}. Check the path, or give a list.")
    files = [path for path in sorted(folder.glob("[!.]*")) if _ENDING.search(path.name)]
    if not files:
        raise ValueError(
            f"{folder} holds no -ave.fif or -epo.fif file. Give the folder that has one file for "
            "each person, or a list of Recording."
        )
    return files


def _recordings(item: Any, number: int) -> list[Recording]:
    """Return a Recording as it is, or one for each condition of one person's data."""
    kinds = (Recording, mne.Evoked, mne.BaseEpochs, str, os.PathLike)
    check_type("Each of recordings", item, kinds)
    if isinstance(item, Recording):
        return [item]
    subject = str(number)
    content = [item] if isinstance(item, mne.Evoked) else item
    if isinstance(item, str | os.PathLike):
        path = Path(item).expanduser()
        subject = _ENDING.sub("", path.name)
        try:
            content = read_data(path, _UNNAMED)
        except (OSError, ValueError):  # the run reports it, and goes on with the others
            return [Recording(subject, _UNNAMED, item)]
    if isinstance(content, mne.BaseEpochs):
        conditions = list(content.event_id)
    else:
        conditions = [evoked.comment or _UNNAMED for evoked in content if evoked.kind == "average"]
    return [Recording(subject, name, item) for name in dict.fromkeys(conditions or [_UNNAMED])]
