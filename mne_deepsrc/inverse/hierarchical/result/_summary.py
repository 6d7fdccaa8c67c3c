"""A hierarchical fit in plain words."""

from dataclasses import dataclass

import numpy as np

from ...._utils.typing import Array
from ....source_space._places import structure_label
from ._table import credible, reading_order

NOT_SPARSE = (
    "The activity is too widespread to be told apart, so a deep source could be hidden in it. Try "
    "a narrower band or a difference of conditions, and check that the covariance suits the data."
)
NO_CORTEX = (
    "The source space has no cortex to compare with, so cortical activity will be reported as "
    "deep. Use a forward that holds both."
)
# A structure with this probability is worth naming, though it is not in the estimate.
_WORTH_NAMING = 0.1
# Diffuse activity is given a place when it is this much of the estimate, in percent.
_WORTH_PLACING = 25
_DOUBTS = dict(
    anatomy=(
        "the error of the head could have moved it there from the cortex. The person's own MRI, "
        "digitised electrodes or MEG may settle it"
    ),
    noise=(
        "it hardly stands out of the ongoing activity that the covariance left out. A full "
        "covariance from the single trials, or a baseline, may settle it"
    ),
)


@dataclass(frozen=True, eq=False)
class Account:
    """What there is to say of a fit. The names are those of its attributes.

    ``table`` has the columns of its sources. ``strengths`` words each one's current, for a
    rhythm, which has no peak time.
    """

    table: dict[str, Array]
    method: str
    gof: float
    background: float | None
    artifacts: dict[str, float]
    has_cortex: bool
    has_deep: bool
    has_meg: bool
    cortex_is_sparse: bool
    cortex_given: bool
    log_bayes_factor: float | None
    deep_threshold: float | None
    detectable_current: dict[str, float]
    structure_probability: dict[str, float]
    places: dict[int, dict[str, float]]
    spread: dict | None
    withheld: dict[str, str]
    assumptions: list[str]
    strengths: list[str] | None = None


def summarise(account: Account) -> str:
    """Return the sources, one to a line, then the verdict on deep activity and the assumptions."""
    lines = _sources(account) + _spread(account)
    lines += [
        f"{share:.2g}% of the data look like the {name}, and are left out of the estimate."
        for name, share in account.artifacts.items()
    ]
    if len(account.table["deep"]) or account.background:
        lines += _verdict(account)
    elif not account.cortex_is_sparse:
        lines.append(NOT_SPARSE)
    lines += [
        f"The verdict on the {structure_label(name).lower()} is withheld. A source there fits "
        f"best, but {_DOUBTS[doubt]}."
        for name, doubt in account.withheld.items()
    ]
    return "\n".join(lines + _not_found(account) + account.assumptions)


def _sources(account: Account) -> list[str]:
    table = account.table
    n_deep = int(table["deep"].sum())
    explained = f"{account.gof:.0f}% of the whitened data"
    if not len(table["deep"]):
        if account.background and account.gof > 0:
            return [f"No focal source: activity spread over the cortex explains {explained}."]
        if account.artifacts:
            return ["No source in the brain."]
        return ["No source found: nothing stands out of the noise."]
    noun = "source" if n_deep == 1 else "sources"
    found = f"Found {len(table['deep']) - n_deep} cortical and {n_deep} deep {noun}"
    lines = [f"{found}, which explain {explained}."]
    if account.background and account.background >= 0.5:
        lines = [
            f"{found}. The estimate explains {explained}; {account.background:.0f}% of it is "
            "diffuse cortical activity."
        ]
    for row in reading_order(table):
        has_mni = np.isfinite(table["mni_x_mm"][row])
        prefix = "mni_" if has_mni else ""
        place = ", ".join(str(round(table[f"{prefix}{axis}_mm"][row])) for axis in "xyz")
        place = f"MNI ({place}) mm" if has_mni else f"({place}) mm in the MRI frame"
        peak, onset, offset = (
            format_time(table[column][row]) for column in ("peak_time_s", "onset_s", "offset_s")
        )
        span = f" (from {onset} to {offset} ms)" if offset != onset else ""
        strength = f"{table['peak_nAm'][row]:.3g} nAm at {peak} ms{span}"
        if account.strengths is not None:
            strength = account.strengths[row]
        lines.append(f"  {table['label'][row]} at {place}: {strength}")
    return lines


def _spread(account: Account) -> list[str]:
    """Say where and when diffuse activity is strongest, if it is much of the estimate."""
    if not account.spread or not account.spread["labels"] or account.gof <= 0:
        return []
    if (account.background or 0) < _WORTH_PLACING:
        return []
    places = " and the ".join(label[0].lower() + label[1:] for label in account.spread["labels"])
    onset, peak, offset = map(format_time, account.spread["times"])
    when = f" at {peak} ms" + f" (from {onset} to {offset} ms)" * (onset != offset)
    return [
        f"The spread activity is strongest in the {places}{when * (account.strengths is None)}."
    ]


def _verdict(account: Account) -> list[str]:
    if not account.has_deep:
        return ["The source space has no deep structure, so deep activity was not tested."]
    if not account.has_cortex:
        return [NO_CORTEX]
    if account.method == "pursuit":
        return [
            "The pursuit returns as many modes as it is asked for, so a deep source here is no "
            "evidence that there is one. Test it with method='evidence'."
        ]
    if not account.cortex_is_sparse:
        return [NOT_SPARSE]
    evidence = (
        f"log Bayes factor {account.log_bayes_factor:.1f}; the threshold is "
        f"{account.deep_threshold:g}"
    )
    if not account.table["deep"].any():
        if account.withheld:
            return ["No deep source is reported."]
        return [
            f"No deep source: the cortex alone is not clearly worse ({evidence}). A weak deep "
            "source can still be missed."
        ]
    lines = [f"The cortex alone explains the data clearly worse ({evidence})."]
    named = set()
    for shares in account.places.values():
        names = credible(shares)
        named.update(names)
        places = ", ".join(f"{structure_label(name).lower()} {shares[name]:.0%}" for name in names)
        if len(names) > 1:
            lines.append(f"The data cannot tell these places of one source apart: {places}.")
    lines += [
        f"The {structure_label(name).lower()} may be active as well ({share:.0%})."
        for name, share in account.structure_probability.items()
        if name not in named and share >= _WORTH_NAMING
    ]
    if account.cortex_given:
        lines.append("Only the cortex that you gave was compared with.")
    return lines


def _not_found(account: Account) -> list[str]:
    """Say what current the structures without a source could hide, with both sides as one.

    With EEG alone the head's error decides that, and the quick calculation is too rough to quote.
    """
    if not account.detectable_current:
        return []
    weaker_side: dict[str, float] = {}
    for name, current in account.detectable_current.items():
        if account.has_meg and account.structure_probability[name] < _WORTH_NAMING / 2:
            label = structure_label(name).lower().removeprefix("left ").removeprefix("right ")
            weaker_side[label] = max(current, weaker_side.get(label, 0))
    finite = [f"{name} {format_current(c)}" for name, c in weaker_side.items() if np.isfinite(c)]
    if not finite:
        return ["Not found does not mean silent: validate_fit measures what could be missed."]
    return [f"Not found does not mean silent. To be found takes about: {', '.join(finite)}."]


def format_time(time: float) -> str:
    """Write a time (s) in ms, to a tenth of one at most."""
    return f"{round(1000 * time, 1) + 0:g}"


def format_current(current: float) -> str:
    """Write a detectable current (Am) in nAm, to the two digits that it can claim at most."""
    return f"{float(f'{1e9 * current:.2g}'):g} nAm"
