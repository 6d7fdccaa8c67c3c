"""From files to the conditions that ``--band`` compares, or the response that ``--freqs`` fits."""

from argparse import Namespace
from pathlib import Path

import mne
import numpy as np

from ..inverse.rhythms._spectra import Recording
from ..inverse.rhythms._steady_state import Response
from ..io._recordings import Content, read_recording
from ..workflow._rhythm import Rhythm, prepare_rhythm, prepare_steady_state
from ._data import choose_average, choose_epochs, cut_raw, pick_channels, read_file


def read_rhythm(args: Namespace) -> Rhythm:
    """Read the active condition, and the control from the same file or from another."""
    whole = read_file(args)
    active = _select(whole, args.condition, args)
    control = None
    if args.control and (path := Path(args.control[0]).expanduser()).exists():
        control = _select(read_recording(path, "--control"), args.control[1:] or None, args)
    elif args.control:
        if not isinstance(active, mne.BaseEpochs):
            raise FileNotFoundError(f"--control: there is no file {path}. Check the path.")
        control = _select(whole, args.control, args)
        if np.isin(control.events[:, 0], active.events[:, 0]).any():
            raise ValueError("--condition and --control share epochs. Choose others.")
    return prepare_rhythm(active, control, args.tmin or 0, args.tmax, *args.band)


def read_response(args: Namespace) -> Response:
    """Read the epochs or the average of a steady state."""
    content = read_file(args)
    if isinstance(content, list):
        inst = pick_channels(choose_average(content, args), args)
    else:
        if isinstance(content, mne.io.BaseRaw):
            content = cut_raw(content, args.condition, args)
        inst = _select(content, args.condition, args)
    return prepare_steady_state(inst, args.freqs, args.tmin or 0, args.tmax)


def describe_rhythm(rhythm: Rhythm) -> dict[str, str]:
    """Return what the search is given, for the console and the report."""
    lines = {"Band": "{:g} to {:g} Hz".format(*rhythm.band)}
    for name, stretch in (("Active", rhythm.active), ("Control", rhythm.control)):
        inst = stretch.inst
        seconds = sum(stop - start for start, stop in stretch.spans()) / inst.info["sfreq"]
        count = f"{len(inst.events)} epochs of " if isinstance(inst, mne.BaseEpochs) else ""
        lines[name] = f"{count}{seconds:.4g} s"
    return lines


def _select(content: Content, conditions: list[str] | None, args: Namespace) -> Recording:
    """Return the epochs of some conditions, or raw data as a whole if none is named."""
    if isinstance(content, list):
        raise ValueError("The file holds averages. --band needs single trials or raw data.")
    if isinstance(content, mne.BaseEpochs):
        content = content[np.any(choose_epochs(content, conditions), axis=0)].load_data()
    elif conditions:
        content = cut_raw(content, conditions, args)
    return pick_channels(content, args)
