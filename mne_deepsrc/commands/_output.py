"""What both commands print and write."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import mne

from ..io._files import atomic_write, check_target


def say(text: str) -> None:
    """Print at once, so that progress shows in a pipe or a log too."""
    print(text, flush=True)


def check_output(path: Path, overwrite: bool) -> Path:
    """Refuse, before any work, a file that could not be written after it."""
    path = check_target(path, overwrite)
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise OSError(
            f"Cannot write in {path.parent.absolute()} ({error.strerror}). Choose another --out."
        ) from error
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
