"""The entry point: run a command, and turn its warnings and errors into single lines."""

import importlib
import io
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ._parser import make_parser

# The library's messages name its keywords. Here the user has options instead.
_OPTIONS = {
    r"Pass overwrite=True": "Pass --overwrite",
    r"Pass participants": "Give --participants",
    r"Pass subjects_dir": "Pass --subjects-dir",
    r"Check subject and subjects_dir": "Check --subject and --subjects-dir",
    r'Add them to info\["bads"\]': "List them after --bads",
    r"method='evidence'": "--method evidence",
    r"\b(tmin|tmax|baseline)=(?=[-\d])": r"--\1 ",
    r"^model_error must": "--model-error must",
    r"^deep_threshold must": "--deep-threshold must",
    r"^(Each of )?(lambda2|mindist|conductivity) (must|takes)": r"\1--\2 \3",
    r"^conductivity and ico (.*) with bem": r"--conductivity and --ico \1 with --bem",
    r"(Check|or pass) (bem|trans)\.": r"\1 --\2.",
    r'pass a file or "sphere" as bem': "give --bem FILE or --bem sphere",
    r"pass ico=4": "use --ico 4",
    r"Pick the MEG channels": "Use --channels meg",
    r"the events in conditions": "the events with --condition",
    r"Leave out conditions": "Leave out --condition",
    r"^(epoch|montage|freqs) (must|is|asks)": r"--\1 \2",
    r"Set a montage with set_montage, or drop them": "Give --montage, or list them after --bads",
    r"Pass another cache": "Give another --cache, or --no-cache",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``mne-deepsrc`` and return its exit code: 0, 1 for an error, or 2 for wrong usage."""
    for stream in (sys.stdout, sys.stderr):
        # The code page of a Windows console or log lacks most of the world's letters.
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")
    try:
        args = make_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    args.line = shlex.join(["mne-deepsrc", *(sys.argv[1:] if argv is None else argv)])
    with warnings.catch_warnings():
        warnings.simplefilter("default", RuntimeWarning)
        warnings.showwarning = _show_warning
        try:
            _run(args)
        except KeyboardInterrupt:
            print("mne-deepsrc: interrupted", file=sys.stderr)
            return 130
        except Exception as error:
            if args.debug:
                raise
            print(f"mne-deepsrc: error: {_describe(error)}", file=sys.stderr)
            return 1
    return 0


def _run(args: Any) -> None:
    # These imports take seconds, which --help and wrong usage need not wait for.
    import matplotlib
    import mne

    matplotlib.use("Agg")  # figures only go into files, so no window should open
    command = importlib.import_module(f"._{args.command}", __package__)
    with mne.use_log_level("info" if args.verbose else "warning"):
        command.run(args)


def _describe(error: Exception) -> str:
    text = _one_line(error)
    if isinstance(error, ValueError | TypeError | OSError | ImportError | RuntimeError) and text:
        return text
    return f"{type(error).__name__}: {text} (--debug shows where)"


def _one_line(message: Any) -> str:
    text = " ".join(str(message).split())
    for keyword, option in _OPTIONS.items():
        text = re.sub(keyword, option, text)
    return text


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"mne-deepsrc: warning: {_one_line(message)}", file=sys.stderr)
