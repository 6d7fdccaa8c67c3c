"""Reading a user's files with MNE's readers."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import mne

from .._utils.checks import reading

T = TypeVar("T")


def read_input(name: str, path: Path, read: Callable[[Path], T], what: str, remedy: str = "") -> T:
    """Read the file of the argument ``name``, and refuse one that is empty or cut short."""
    with reading(path, what, f"Check {name}. {remedy}".strip()), warnings.catch_warnings():
        # MNE only warns of a truncated file, and goes on with what there is.
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "Invalid tag")
        with mne.use_log_level("warning"):
            result = read(path)
        if isinstance(result, list) and not result:
            raise ValueError("It holds nothing of the kind.")
    return result
