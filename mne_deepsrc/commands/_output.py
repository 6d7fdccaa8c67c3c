"""What the commands print and write."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import mne

from .._version import __version__
from ..io._atomic import make_folder
from ..io._files import atomic_write, check_target


def say(text: str) -> None:
    """Print at once, so that progress shows in a pipe or a log too."""
    print(text, flush=True)


def given_options(args: Namespace, *names: str) -> dict[str, Any]:
    """Return the options that the user gave, so that the library's defaults hold for the rest."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def describe_call(args: Namespace) -> dict[str, str]:
    """Return what a report needs for its reader to make it again."""
    return {"Command": args.line, "Versions": f"mne-deepsrc {__version__}, MNE {mne.__version__}"}


def check_output(path: Path, overwrite: bool) -> Path:
    """Refuse, before any work, a file that could not be written after it."""
    path = check_target(path, overwrite)
    make_folder(path.parent.absolute(), "Choose another --out.")
    return path


def save_report(report: mne.Report, path: Path, overwrite: bool) -> None:
    """Write a report whole or not at all."""
    with atomic_write(path, overwrite) as scratch:
        report.save(scratch, open_browser=False, verbose="error")


def text_table(columns: Mapping[str, Sequence[str]]) -> str:
    """Return columns of text side by side."""
    cells = [[name, *values] for name, values in columns.items()]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in cells]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded))
