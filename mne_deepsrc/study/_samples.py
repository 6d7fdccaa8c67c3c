"""Which recordings of a study enter a contrast or a regression, checked before any is fitted."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._utils.checks import check_option, some, suggest, warn
from .._utils.typing import Array
from ..group._contrast import check_flips, check_groups, check_ranks, check_values
from ..io._recordings import read_recording
from ..io._text import to_number
from ._participants import Participants, as_text
from ._recording import Recording, runs_of

_NO_TABLE = "No participants.tsv lies with the recordings. Pass participants."


@dataclass(frozen=True, eq=False)
class Sample:
    """Each person's one or two recordings. ``values`` has one for each in a test between people.

    ``names`` and ``variable`` are as in ``Contrast``.
    """

    people: list[list[Recording]]
    values: Array | None = None
    names: tuple[str, str] | None = None
    variable: str | None = None

    @property
    def condition(self) -> str | None:
        """The one condition of all the recordings, if they have only one."""
        conditions = {r.condition for own in self.people for r in own}
        return conditions.pop() if len(conditions) == 1 else None


def check_averages(is_rhythm: bool) -> None:
    """Refuse a study of rhythms."""
    if is_rhythm:
        raise ValueError(
            "Contrasts and regression test averages, and this study fits a rhythm. Leave out the "
            "band or the frequencies, or compare a band's power with a control condition."
        )


def two_conditions(
    recordings: list[Recording], first: str, second: str, paired: bool, alpha: float
) -> Sample:
    """Return the people who have both conditions or, unpaired, those who have either."""
    _check_differ(first, second)
    one, other = (_in_condition(recordings, name) for name in (first, second))
    both = [name for name in one if name in other]
    if not paired:
        if both:
            raise ValueError(
                f"{some(both)} had both conditions, so these are not independent groups. Leave out "
                "paired, or name a column of the participants table with by."
            )
        return _groups([list(one.values()), list(other.values())], (first, second), alpha)
    if not both:
        raise ValueError(
            f"Nobody has both {first!r} and {second!r}. Pass paired=False for independent groups."
        )
    leave_out([name for name in one | other if name not in both], "lack one of the conditions")
    check_flips(len(both), alpha)
    return Sample([[one[name], other[name]] for name in both], names=(first, second))


def two_groups(
    recordings: list[Recording],
    table: Participants,
    by: str,
    names: tuple[Any, Any],
    condition: str | None,
    alpha: float,
) -> Sample:
    """Return the people whose entry in the column ``by`` is one of two names."""
    first, second = map(as_text, names)
    _check_differ(first, second)
    if not table:
        raise ValueError(_NO_TABLE)
    if by not in table:
        raise ValueError(_no_column(by, table))
    column, people = table[by], _in_condition(recordings, condition)
    for name in (first, second):
        if name not in (known := list(dict.fromkeys(column.values()))):
            raise ValueError(
                f"Nobody's {by} is {name!r}. Name two of {some(known, 12)}.{suggest(name, known)}"
            )
    leave_out([name for name in people if name not in column], f"have no {by}")
    groups = [[r for name, r in people.items() if column.get(name) == g] for g in (first, second)]
    return _groups(groups, (first, second), alpha)


def with_variable(
    recordings: list[Recording],
    table: Participants,
    variable: str,
    condition: str | None,
    alpha: float,
) -> Sample:
    """Return the people with their value in a column, or with none if it is their trials'."""
    people = _in_condition(recordings, condition)
    if variable not in table:
        _check_metadata(list(people.values()), table, variable)
        check_flips(len(people), alpha)
        return Sample([[r] for r in people.values()], variable=variable)
    column = {name: table[variable][name] for name in people if name in table[variable]}
    values = [to_number(text.replace(",", ".")) for text in column.values()]
    for (name, text), value in zip(column.items(), values):
        if not np.isfinite(value):
            raise ValueError(
                f"The {variable} of {name} is {text!r}, which is no number. Write n/a for a "
                "missing value, and compare two categories as independent groups."
            )
    leave_out([name for name in people if name not in column], f"have no {variable}")
    checked = check_values(values, len(values), "people")
    check_ranks(len(values), alpha)
    return Sample([[people[name]] for name in column], checked, variable=variable)


def _in_condition(recordings: list[Recording], condition: str | None) -> dict[str, Recording]:
    """Return each person's recording of a condition. None will do if each has only one."""
    known = list(dict.fromkeys(r.condition for r in recordings))
    if condition is not None:
        check_option("condition", condition, known)
    elif len(recordings) > len({r.subject for r in recordings}):
        raise ValueError(f"The study has the conditions {known}. Give condition=.")
    return {r.subject: r for r in recordings if condition in (None, r.condition)}


def _groups(groups: list[list[Recording]], names: tuple[str, str], alpha: float) -> Sample:
    values = check_groups(len(groups[0]), len(groups[1]), alpha)
    return Sample([[r] for group in groups for r in group], values, names)


def _check_differ(first: str, second: str) -> None:
    if first == second:
        raise ValueError(f"Both sides of the contrast are {first!r}. Name two different ones.")


def leave_out(people: list[str], reason: str) -> None:
    """Warn of the people, if any, whom a test lacks."""
    if people:
        warn(f"The test leaves out subjects that {reason}: {', '.join(people)}.")


def _no_column(name: str, table: Participants) -> str:
    return (
        f"The participants table has no column {name!r}, only {some(list(table), 12)}."
        + suggest(name, table)
    )


def _check_metadata(recordings: list[Recording], table: Participants, variable: str) -> None:
    """Require a column in the metadata of all epochs."""
    for recording in recordings:
        for run in runs_of(recording):
            columns = _metadata_columns(run)
            if columns is not None and variable not in columns:
                raise ValueError(
                    f"The data of {recording.subject} are not epochs with {variable!r} in their "
                    f"metadata.{suggest(variable, columns)} "
                    + (_no_column(variable, table) if table else _NO_TABLE)
                )


def _metadata_columns(run: Any) -> list[str] | None:
    """Return a run's columns, or None if it cannot be read, which its fit or test reports."""
    try:
        with mne.use_log_level("error"):
            content = read_recording(run, "the data") if isinstance(run, Path) else run
    except (OSError, ValueError):
        return None
    return [str(name) for name in getattr(getattr(content, "metadata", None), "columns", ())]
