"""From files of epochs or raw data to the two conditions that ``--band`` compares."""

from argparse import Namespace
from pathlib import Path

import mne
import numpy as np

from .._utils.fif import EPOCHS, fif_content
from ..inverse.rhythms._spectra import Recording
from ..io._inputs import read_input
from ..workflow._rhythm import Rhythm, prepare_rhythm
from ._data import choose_epochs, pick_channels


def read_rhythm(args: Namespace) -> Rhythm:
    """Read the active condition, and the control from the same file or from another."""
    whole = _read("the first argument", args.file or args.evoked, args)
    active = _select(whole, args.condition)
    control = None
    if args.control and (path := Path(args.control[0]).expanduser()).is_file():
        control = _select(_read("--control", path, args), args.control[1:] or None)
    elif args.control:
        if not isinstance(whole, mne.BaseEpochs):
            raise FileNotFoundError(f"--control: there is no file {path}. Check the path.")
        control = _select(whole, args.control)
        if np.isin(control.selection, active.selection).any():
            raise ValueError("--condition and --control share epochs. Choose others.")
    return prepare_rhythm(active, control, args.tmin or 0, args.tmax, *args.band)


def describe_rhythm(rhythm: Rhythm) -> dict[str, str]:
    """Return what the search is given, for the console and the report."""
    lines = {"Band": "{:g} to {:g} Hz".format(*rhythm.band)}
    for name, stretch in (("Active", rhythm.active), ("Control", rhythm.control)):
        inst = stretch.inst
        seconds = sum(stop - start for start, stop in stretch.spans()) / inst.info["sfreq"]
        count = f"{len(inst.events)} epochs of " if isinstance(inst, mne.BaseEpochs) else ""
        lines[name] = f"{count}{seconds:.4g} s"
    return lines


def _read(name: str, path: Path, args: Namespace) -> Recording:
    remedy = "--band needs single trials or raw data."
    if fif_content(path) == EPOCHS:
        inst = read_input(name, path, mne.read_epochs, "a file of epochs")
    else:
        inst = read_input(name, path, mne.io.read_raw, "a file of epochs or raw data", remedy)
    return pick_channels(inst, args)


def _select(inst: Recording, conditions: list[str] | None) -> Recording:
    if isinstance(inst, mne.BaseEpochs):
        return inst[np.any(choose_epochs(inst, conditions), axis=0)]
    if conditions:
        raise ValueError("Raw data have no conditions. Leave them out, or cut epochs first.")
    return inst
