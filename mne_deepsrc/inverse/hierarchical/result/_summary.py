"""A hierarchical fit in plain words."""

from typing import TYPE_CHECKING

import numpy as np

from ....source_space._places import structure_label
from ._measure import when
from ._table import credible, reading_order

if TYPE_CHECKING:
    from ._fit import HierarchicalFit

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


def summarise(fit: "HierarchicalFit") -> str:
    """Return the sources, one to a line, then the verdict on deep activity and the assumptions."""
    background = fit.background if fit._diffuse else None
    lines = fit._measure().heading() + _sources(fit, background) + _spread(fit, background)
    lines += [
        f"{share:.2g}% of the data look like the {name}, and are left out of the estimate."
        for name, share in fit.artifacts.items()
    ]
    if len(fit.support) or background:
        lines += _verdict(fit)
    elif not fit.cortex_is_sparse:
        lines.append(NOT_SPARSE)
    lines += [
        f"The verdict on the {structure_label(name).lower()} is withheld. A source there fits "
        f"best, but {_DOUBTS[doubt]}."
        for name, doubt in fit.withheld.items()
    ]
    return "\n".join(lines + _not_found(fit) + fit.assumptions)


def _sources(fit: "HierarchicalFit", background: float | None) -> list[str]:
    table = fit._table("division")
    n_deep = int(table["deep"].sum())
    explained = f"{fit.gof:.0f}% of the whitened data"
    if not len(table["deep"]):
        if background and fit.gof > 0:
            return [f"No focal source: activity spread over the cortex explains {explained}."]
        if fit.artifacts:
            return ["No source in the brain."]
        return ["No source found: nothing stands out of the noise."]
    noun = "source" if n_deep == 1 else "sources"
    found = f"Found {len(table['deep']) - n_deep} cortical and {n_deep} deep {noun}"
    lines = [f"{found}, which explain {explained}."]
    if background and background >= 0.5:
        lines = [
            f"{found}. The estimate explains {explained}; {background:.0f}% of it is "
            "diffuse cortical activity."
        ]
    strengths = fit._measure().strengths(table)
    for row in reading_order(table):
        has_mni = np.isfinite(table["mni_x_mm"][row])
        prefix = "mni_" if has_mni else ""
        place = ", ".join(str(round(table[f"{prefix}{axis}_mm"][row])) for axis in "xyz")
        place = f"MNI ({place}) mm" if has_mni else f"({place}) mm in the MRI frame"
        lines.append(f"  {table['label'][row]} at {place}: {strengths[row]}")
    return lines


def _spread(fit: "HierarchicalFit", background: float | None) -> list[str]:
    """Say where and when diffuse activity is strongest, if it is much of the estimate."""
    if fit.gof <= 0 or (background or 0) < _WORTH_PLACING:
        return []
    if not (spread := fit._spread()) or not spread["labels"]:
        return []
    places = " and the ".join(label[0].lower() + label[1:] for label in spread["labels"])
    times = f" {when(*spread['times'])}" * fit._measure().is_timed
    return [f"The spread activity is strongest in the {places}{times}."]


def _verdict(fit: "HierarchicalFit") -> list[str]:
    if not fit.divisions.is_deep.any():
        return ["The source space has no deep structure, so deep activity was not tested."]
    if fit.divisions.is_deep.all():
        return [NO_CORTEX]
    if fit.method == "pursuit":
        return [
            "The pursuit returns as many modes as it is asked for, so a deep source here is no "
            "evidence that there is one. Test it with method='evidence'."
        ]
    if not fit.cortex_is_sparse:
        return [NOT_SPARSE]
    evidence = (
        f"log Bayes factor {fit.log_bayes_factor:.1f}; the threshold is {fit.deep_threshold:g}"
    )
    if not fit.deep_structures:
        if fit.withheld:
            return ["No deep source is reported."]
        return [
            f"No deep source: the cortex alone is not clearly worse ({evidence}). A weak deep "
            "source can still be missed."
        ]
    lines = [f"The cortex alone explains the data clearly worse ({evidence})."]
    named = set(fit.deep_structures)
    for shares in fit.place_probability.values():
        names = credible(shares)
        named.update(names)
        places = ", ".join(f"{structure_label(name).lower()} {shares[name]:.0%}" for name in names)
        if len(names) > 1:
            lines.append(f"The data cannot tell these places of one source apart: {places}.")
    lines += [
        f"The {structure_label(name).lower()} may be active as well ({share:.0%})."
        for name, share in fit.structure_probability.items()
        if name not in named and share >= _WORTH_NAMING
    ]
    if fit._cortex_given:
        lines.append("Only the cortex that you gave was compared with.")
    return lines


def _not_found(fit: "HierarchicalFit") -> list[str]:
    """Say what current the structures without a source could hide, with both sides as one.

    With EEG alone the head's error decides that, and the quick calculation is too rough to quote.
    """
    if not fit.detectable_current:
        return []
    has_meg = set(fit._whitener.ch_types) != {"eeg"}
    weaker_side: dict[str, float] = {}
    for name, current in fit.detectable_current.items():
        if has_meg and fit.structure_probability[name] < _WORTH_NAMING / 2:
            label = structure_label(name).lower().removeprefix("left ").removeprefix("right ")
            weaker_side[label] = max(current, weaker_side.get(label, 0))
    finite = [f"{name} {format_current(c)}" for name, c in weaker_side.items() if np.isfinite(c)]
    if not finite:
        return ["Not found does not mean silent: validate_fit measures what could be missed."]
    return [f"Not found does not mean silent. To be found takes about: {', '.join(finite)}."]


def format_current(current: float) -> str:
    """Write a detectable current (Am) in nAm, to the two digits that it can claim at most."""
    return f"{float(f'{1e9 * current:.2g}'):g} nAm"
