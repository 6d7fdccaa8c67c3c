"""A validation in plain words."""

from typing import TYPE_CHECKING

import numpy as np

from ..inverse.hierarchical.result._not_found import POWER
from ..inverse.hierarchical.result._summary import format_current
from ..source_space._places import structure_label
from ._sensitivity import MOST_CURRENT, both_sides

if TYPE_CHECKING:
    from ._result import Validation

# The conventional level.
_ALPHA = 0.05
_NOISES = dict(
    trials="the recording's own noise, from trials with random signs",
    model="noise from a model of the average's own",
    parts="the sampling error of the recording's own power",
    people="each person's own noise",
)


def describe_alarms(check: "Validation") -> list[str]:
    """Say how often data without a deep source give as much evidence."""
    evidence = f"log Bayes factor {check.log_bayes_factor:.1f}"
    rate = f"{check.false_alarm_rate:.0%} would have been reported as deep."
    if check.log_bayes_factor <= 0:
        return [
            f"The data do not favour a deep source ({evidence}), so p = 1. There were "
            f"{check.n_draws} surrogates without one, and {rate}"
        ]
    count = (check.surrogate_log_bayes_factor >= check.log_bayes_factor).sum()
    verdict = "The cortex alone could well have given this much evidence for a deep source."
    if check.p_value <= _ALPHA:
        verdict = "The cortex alone seldom gives this much evidence for a deep source."
        if not check.is_deep.any():
            verdict += " It is still too little for the fit to report one."
    elif not count:
        verdict = "There are too few draws to tell whether the cortex alone could give these data."
    whose = "group's" if check.subjects else "fit's"
    return [
        f"{verdict} Of {check.n_draws} surrogates with the most similar cortex, {count} reached "
        f"the {whose} {evidence} (p = {check.p_value:.2g}), and {rate}",
        *(
            f"Caution: the {name} would imitate it better than the cortex does. The Bayes factor "
            "allows for that, but p does not."
            for name in check.rival_artifacts
        ),
    ]


def limit_rows(check: "Validation") -> dict[str, tuple[float, float, float]]:
    """Return each structure's current and its interval. Of two sides, the weaker one counts."""
    rows = {}
    for sides in both_sides(list(check.detectable_current)):
        name = max(sides, key=check.detectable_current.__getitem__)
        label = structure_label(name).lower()
        label = label.partition(" ")[2] if len(sides) > 1 else label
        rows[label] = check.detectable_current[name], *check.detectable_interval[name]
    return rows


def describe_limits(check: "Validation") -> list[str]:
    """Say at which current a source in each structure would have been found."""
    rows = limit_rows(check)
    finite = [
        f"{label} {format_current(current)} ({format_current(low).removesuffix(' nAm')} to "
        f"{format_current(high).removesuffix(' nAm') if np.isfinite(high) else 'never'})"
        for label, (current, low, high) in rows.items()
        if np.isfinite(current)
    ]
    never = [label for label, row in rows.items() if np.isinf(row[0])]
    source = "rhythm" if check.is_rhythm else "brief source"
    lines = []
    if finite:
        lines.append(
            f"An added {source} is found {POWER:.0%} of the time at these currents, with their 90% "
            f"intervals: {', '.join(finite)}."
        )
    if never:
        lines.append(
            f"Up to {format_current(MOST_CURRENT)}, an added {source} is probably never found "
            f"{POWER:.0%} of the time in: {', '.join(never)}. Finding nothing there says little."
        )
    return lines


def describe_refits(check: "Validation") -> list[str]:
    """Say which sources come back in the halves, and without some sensors or people."""
    if not check.sources or not check.survived:
        return []
    partial = [name for name in check.survived if name.startswith("without")]
    halves = [name for name in check.survived if name not in partial]
    left_out, whole = ("person", "people") if check.subjects else ("region of sensors", "trials")
    lines = [
        f"The fit was repeated without each {left_out}"
        + (f", and on each half of the {whole}, which has less evidence:" if halves else ":")
    ]
    for row in np.argsort(~check.is_deep, kind="stable"):
        lost = [name.removeprefix("without ") for name in partial if not check.survived[name][row]]
        text = f"survives the loss of any {left_out}"
        if lost:
            text = f"is lost without {' or '.join(lost)}"
        if 2 * len(lost) > len(partial):
            text = f"is lost in {len(lost)} of the {len(partial)} refits that leave one out"
        if halves:
            count = sum(check.survived[name][row] for name in halves)
            text += f", and is in {('neither half', 'one half', 'both halves')[count]}"
        shift, likeness = (
            [own[row] for own in values.values() if np.isfinite(own[row])]
            for values in (check.shift, check.correlation)
        )
        if shift:
            text += f". It moves by up to {1000 * max(shift):.0f} mm"
        if likeness:
            text += f", and its waveforms correlate by {min(likeness):.2f} or more"
        lines.append(f"  {check.sources[row]} {text}.")
    return lines


def describe_methods(check: "Validation") -> str:
    """Return a sentence for a paper."""
    shared = ", part of which the people shared" if check.subjects else ""
    return (
        f"The evidence for a deep source (log Bayes factor {check.log_bayes_factor:.1f}) was "
        f"compared with that of {check.n_draws} surrogates, each made of the best cortex-only "
        f"explanation of the data, a head drawn from the head model's assumed error{shared}, and "
        f"{_NOISES[check.noise]} (p = {check.p_value:.2g})."
    )
