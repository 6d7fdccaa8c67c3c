"""The command line's options. Importing this loads neither MNE nor NumPy."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from .._version import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Report wrong usage in one line."""
        self.exit(2, f"mne-deepsrc: error: {message}. See {self.prog} --help.\n")


def number(text: str) -> float:
    """Read a finite number."""
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def number_or_none(text: str) -> float | None:
    """Read a finite number, or "none" for an open end."""
    return None if text.lower() == "none" else number(text)


def _path(text: str) -> Path:
    return Path(text).expanduser()


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of ``mne-deepsrc``."""
    parser = _Parser(
        prog="mne-deepsrc", description="Find cortical and deep brain sources in MEG and EEG."
    )
    parser.add_argument("--version", action="version", version=f"mne-deepsrc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    summary = "find cortical and deep sources in a simulated or a real recording, with a report"
    demo = commands.add_parser("demo", help=summary, description=f"Offline: {summary}.")
    _add_demo(demo.add_argument)
    summary = "find the sources of an average or epochs, and save the estimate, fit and report"
    localize = commands.add_parser(
        "localize", help=summary, description=f"{summary.capitalize()}. Times are in seconds."
    )
    inputs = localize.add_argument_group("inputs")
    _add_file(inputs.add_mutually_exclusive_group(required=True).add_argument)
    _add_inputs(inputs.add_argument)
    _add_data(localize.add_argument_group("data").add_argument)
    _add_head(localize.add_argument_group("head model").add_argument)
    _add_method(localize.add_argument_group("method").add_argument)
    _add_outputs(localize.add_argument_group("outputs").add_argument)
    summary = "fit everyone in a folder or a BIDS tree, and pool them into one answer and report"
    study = commands.add_parser(
        "study", help=summary, description=f"F{summary[1:]}. Times are in seconds."
    )
    _add_study(study.add_argument)
    _add_question(study.add_argument)
    _add_verdict(study.add_argument)
    _add_designs(study.add_argument_group("contrasts and regression").add_argument)
    for command in (demo, localize, study):
        replace = "compute everything again" if command is study else "replace existing outputs"
        command.add_argument("--overwrite", action="store_true", help=replace)
        command.add_argument("--verbose", action="store_true", help="log every step")
        command.add_argument("--debug", action="store_true", help="show an error's traceback")
    return parser


# fmt: off
def _add_demo(add: Callable) -> None:
    add("--real", action="store_true",
        help="use a real median-nerve recording, with its brainstem source, and simulate nothing")
    add("--out", type=_path, metavar="FILE.html",
        help="the report (default: deepsrc-demo.html, numbered if that exists)")
    add("--figure", type=_path, metavar="FILE", help="also save the main figure: PNG, PDF or SVG")
    add("--seed", type=int, default=0, help="of the noise and the head's shift (default: 0)")
    add("--subjects-dir", type=_path, metavar="DIR",
        help="where the template head is kept (default: in MNE's data folder)")


def _add_file(add: Callable) -> None:
    add("file", nargs="?", type=_path, metavar="FILE",
        help="averages, epochs or raw data, in any format that MNE reads; give it first")
    add("--evoked", type=_path, metavar="FILE", help="the same, as an option")


def _add_inputs(add: Callable) -> None:
    add("--cov", type=_path, metavar="FILE",
        help="the noise covariance of single trials (default: estimated from the data)")
    add("--trans", metavar="FILE",
        help="head to MRI (-trans.fif), or fsaverage (default: fitted to the digitised points)")
    add("--subject", metavar="NAME", help="the FreeSurfer subject (default: a scaled template)")
    add("--subjects-dir", type=_path, metavar="DIR", help="its parent (default: SUBJECTS_DIR)")
    add("--mri", type=_path, metavar="FILE",
        help="the person's T1-weighted image, if there is no FreeSurfer subject")


def _add_data(add: Callable) -> None:
    add("--condition", "--events", nargs="+", action="extend", metavar="NAME",
        help="names, or numbers from 0, to average; needed if the file holds several. In raw "
        "data, the annotations or the trigger numbers to cut epochs at")
    add("--weights", nargs="+", default=["nave"], metavar="W",
        help="nave (default), equal, or a number for each condition: 1 -1 is a difference")
    add("--channels", nargs="+", choices=("meg", "mag", "grad", "eeg"), default=["meg", "eeg"],
        help="the kinds to use (default: all)")
    add("--bads", nargs="+", default=[], metavar="NAME", help="further bad channels")
    add("--baseline", nargs=2, type=number_or_none, metavar=("START", "END"),
        help="none is an open end (default: the file's own, or else all before time 0 and "
        "any stimulus artifact)")
    add("--no-baseline", action="store_true", help="subtract no baseline")
    add("--highpass", type=number, metavar="HZ", help="the lower edge of a filter")
    add("--lowpass", type=number, metavar="HZ", help="the upper edge of a filter")
    _add_question(add)
    add("--control", nargs="+", metavar="NAME",
        help="for --band: conditions of the same file, or another file and any of its conditions "
        "(default: the time before the stimulus)")


def _add_question(add: Callable) -> None:
    add("--tmin", type=number, metavar="S", help="the first time to fit (default: 0)")
    add("--tmax", type=number, metavar="S", help="the last time to fit (default: the end)")
    add("--epoch", nargs=2, type=number, metavar=("START", "END"),
        help="the times to cut around each event of raw data (default: -0.2 0.5, or as needed)")
    add("--montage", metavar="NAME",
        help="one of MNE's montages, or a file of electrodes (default: the data's own positions, "
        "or else by the channels' names)")
    add("--freqs", nargs="+", type=number, metavar="HZ",
        help="fit the phase-locked response at these frequencies")
    add("--band", nargs=2, type=number, metavar=("FMIN", "FMAX"),
        help="fit the change of power in this band, in Hz, from epochs or raw data")


def _add_study(add: Callable) -> None:
    add("source", type=_path, metavar="IN",
        help="a folder with each person's averages, epochs or raw data, or a BIDS tree")
    add("folder", type=_path, metavar="OUT",
        help="where the results go; a second run computes only what has changed")
    add("--condition", "--events", nargs="+", action="extend", metavar="NAME",
        help="the conditions to fit, each on its own (default: all); raw data need them")
    add("--baseline", nargs=2, type=number_or_none, metavar=("START", "END"),
        help="none is an open end (default: the file's own, or else all before time 0)")
    add("--control", metavar="NAME",
        help="for --band: the control condition (default: the time before the stimulus)")
    add("--subjects-dir", type=_path, metavar="DIR",
        help="FreeSurfer's subjects (default: SUBJECTS_DIR, or those that lie with a BIDS tree)")
    add("--structures", nargs="+", metavar="NAME", help="the deep structures")
    add("--n-jobs", type=int, metavar="N", help="people at once; -1 is every core (default: 1)")
    add("--scheduler", metavar="ADDRESS",
        help="run on the workers of a Dask scheduler, such as tcp://HOST:8786")


def _add_designs(add: Callable) -> None:
    add("--contrast", nargs=2, action="append", default=[], metavar=("FIRST", "SECOND"),
        help="compare two conditions: within people, or between them if nobody has both")
    add("--groups", nargs=3, action="append", default=[], metavar=("COLUMN", "FIRST", "SECOND"),
        help="compare two groups of the participants table, in each condition")
    add("--regress", nargs="+", action="extend", default=[], metavar="COLUMN",
        help="follow a column of that table or of the epochs' metadata, in each condition")
    add("--participants", type=_path, metavar="FILE",
        help="that table, as TSV or CSV (default: the participants.tsv of IN or of its dataset)")


def _add_verdict(add: Callable) -> None:
    add("--deep-threshold", type=number, metavar="NATS",
        help="the log Bayes factor that a deep source must exceed")
    add("--model-error", type=number, metavar="SHARE", help="the forward's assumed relative error")
    add("--validate", nargs="?", type=int, const=199, metavar="DRAWS",
        help="measure how far to believe each fit, with so many surrogates (default: 199)")


def _add_head(add: Callable) -> None:
    add("--bem", metavar="FILE",
        help="a BEM solution or model, or sphere (default: found in the subject's bem folder, or "
        "built from its surfaces)")
    add("--conductivity", nargs="+", type=number, metavar="S_PER_M",
        help="build the BEM with these, for brain or for brain, skull and scalp (0.3 0.006 0.3)")
    add("--ico", type=int, choices=(2, 3, 4),
        help="build the BEM with 320, 1280 or 5120 triangles a surface (default: 4, or 3 for "
        "the template)")
    add("--structures", nargs="+", metavar="NAME",
        help="the deep structures, such as: default Inferior-Colliculus")
    add("--hippocampus", choices=("surface", "volume"), help="its model (default: surface)")
    add("--mindist", type=number, default=5.0, metavar="MM",
        help="from sources to the inner skull (default: 5)")
    add("--n-jobs", type=int, metavar="N", help="cores for the forward and --validate; -1 is all")
    add("--cache", type=_path, metavar="DIR",
        help="where slow steps are kept for later runs (default: in MNE's data folder)")
    add("--no-cache", action="store_true", help="keep none of them")


def _add_method(add: Callable) -> None:
    add("--method", choices=("evidence", "pursuit"), default="evidence",
        help="evidence (default) reports a deep source only if the cortex alone is clearly worse")
    add("--sparsity", nargs="+", metavar="L",
        help="auto (default), the most sources, or the pursuit's L and its hybrid L")
    _add_verdict(add)
    add("--lambda2", type=number, help="the pursuit's regularisation")
    add("--rank", choices=("info", "full"), help="of the noise (default: from the covariance)")


def _add_outputs(add: Callable) -> None:
    add("--out", metavar="PREFIX",
        help="write PREFIX-stc.h5, -src.fif.gz, -fit.h5 and -report.html "
        "(default: SUBJECT-deepsrc, or FILE-deepsrc with no subject)")
    add("--vector", action="store_true", help="save moments along the head's axes, not magnitudes")
    add("--save-forward", action="store_true", help="also write PREFIX-fwd.h5")
    add("--image", metavar="NAME",
        help="for the slices, in the subject's mri folder (default: T1.mgz, or the next best)")
# fmt: on
