"""The contrasts and regressions of ``mne-deepsrc study``."""

import re
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt

from .._utils.checks import warn
from ..group._contrast_result import Contrast
from ..io._files import atomic_write
from ..study._folder import CONTRASTS
from ..study._listing import list_recordings
from ..study._participants import read_participants
from ..study._result import StudyResult
from ..study._samples import check_averages, two_conditions, two_groups, with_variable
from ..study._table import write_table
from ..viz._group import plot_contrast

_ALPHA = 0.05
# The same command gives the same p-values.
_contrast = partial(StudyResult.contrast_conditions, alpha=_ALPHA, rng=0)
_regress = partial(StudyResult.regress_sources, alpha=_ALPHA, rng=0)


def plan_tests(args: Namespace) -> list[Callable[[StudyResult], Contrast]]:
    """Return the tests that were asked for, or refuse one before anyone is fitted."""
    if args.participants and not (args.groups or args.regress):
        raise ValueError("--participants is for --groups and --regress. Give one, or leave it out.")
    if not (args.contrast or args.groups or args.regress):
        return []
    check_averages(bool(args.band or args.freqs))
    tests: list[Callable[[StudyResult], Contrast]] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the study and the tests give them again
        listed = list_recordings(args.source, args.condition, None, False)[0]
        people: dict[str, set[str]] = {}
        for recording in listed:
            people.setdefault(recording.condition, set()).add(recording.subject)
        for first, second in args.contrast:
            paired = bool(people.get(first, set()) & people.get(second, set()))
            two_conditions(listed, first, second, paired, _ALPHA)
            tests.append(partial(_contrast, first=first, second=second, paired=paired))
        if not (args.groups or args.regress):
            return tests
        table = read_participants(args.participants, listed)
        # People's only averages are alike, whatever each is called.
        conditions = [None] if len(listed) == len({r.subject for r in listed}) else list(people)
        skipped: list[str] = []
        for by, first, second in args.groups:
            check = partial(two_groups, listed, table, by, (first, second))
            test = partial(_contrast, first=first, second=second, paired=False, by=by)
            for condition in _possible(check, conditions, skipped):
                tests.append(partial(test, condition=condition, participants=args.participants))
        for variable in args.regress:
            check = partial(with_variable, listed, table, variable)
            test = partial(_regress, variable=variable, participants=args.participants)
            tests += [partial(test, condition=c) for c in _possible(check, conditions, skipped)]
    for message in skipped:
        warn(message)
    return tests


def _possible(
    check: Callable, conditions: Sequence[str | None], skipped: list[str]
) -> list[str | None]:
    """Return the conditions that allow a test, and note the others. One at least must."""
    errors = {}
    for condition in conditions:
        try:
            check(condition, _ALPHA)
        except ValueError as error:
            errors[condition] = error
    if len(errors) == len(conditions):
        raise errors[conditions[0]]
    skipped += [f"{condition!r} is not tested. {error}" for condition, error in errors.items()]
    return [condition for condition in conditions if condition not in errors]


def save_contrasts(contrasts: list[Contrast], folder: Path) -> list[str]:
    """Write each test's file, table and figure, and return their paths in a study's folder."""
    saved, stems = [], []
    for contrast in contrasts:
        stem = "-".join(re.findall(r"\w+", contrast._title().lower()))[:60]
        stems.append(stem)
        stem += f"_{stems.count(stem)}" * (stems.count(stem) > 1)
        names = [f"{CONTRASTS}/{stem}.{ending}" for ending in ("h5", "csv", "png")]
        (folder / CONTRASTS).mkdir(exist_ok=True)
        contrast.save(folder / names[0], overwrite=True)
        write_table(folder / names[1], contrast._table(), overwrite=True)
        figure = plot_contrast(contrast, show=False)
        with atomic_write(folder / names[2], True) as scratch:
            figure.savefig(scratch, dpi=150)
        plt.close(figure)
        saved += names
    return saved
