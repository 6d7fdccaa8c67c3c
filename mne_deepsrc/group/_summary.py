"""A group's sources in plain words."""

from typing import Any

from .._utils.typing import Array
from ..source_space._places import structure_label

#: A source is called deep when that is four times as likely as not.
SURE = 0.8


def describe_deep(source: dict[str, Any], count: int, n_alone: int, times: Array) -> str:
    """Say where a deep source is, how sure that is, and how many people have it."""
    names = [structure_label(name).lower() for name in source["credible"]]
    places = [
        f"the {name} ({share:.0%})" for name, share in zip(names, source["credible"].values())
    ]
    place = places[0] if len(places) == 1 else f"{', '.join(places[:-1])} or {places[-1]}"
    place = place.replace("the cortex", "the cortex beside it")
    who = f"The group of {count} has" if source["in_most"] > 0.5 else f"Some of the {count} have"
    text = (
        f"{who} a {_kind(source['sign'])} in {place}{_when(source['timing'], times)}, "
        f"{_how_many(source['prevalence'])}. The probability that it exists and is deep is "
        f"{chance(source['probability'])} (log Bayes factor {source['log_bayes_factor']:.1f} "
        f"against the cortex), and that most people have it as well, {chance(source['in_most'])}. "
        f"{n_alone} of the single fits report it."
    )
    if source["probability"] <= SURE:
        return f"{text} That is too unsure to call it deep."
    return text + " The data cannot tell these places apart." * (len(places) > 1)


def describe_cortex(source: dict[str, Any], times: Array) -> str:
    """Say where and when a cortical source is, on one indented line."""
    label = source["label"]
    if source["spread"]:
        label = f"Spread activity, strongest in the {label[0].lower()}{label[1:]}"
    place = ", ".join(f"{value:z.0f}" for value in source["mni"])
    change = f", a {_kind(source['sign'])}" if source["sign"] else ""
    timing = source["onset_s"], source["peak_time_s"], source["offset_s"]
    text = f"  {label} at MNI ({place}) mm{change}{_when(timing, times)}, "
    text += f"{_how_many(source['prevalence'])}."
    if rivals := [structure_label(name).lower() for name in source["could_be"]]:
        text += f" It cannot be told from a source in the {' or '.join(rivals)}."
    return text


def describe_heads(n_templates: int, count: int) -> str:
    """Say how many heads were templates."""
    if not n_templates:
        return "None of the heads was a template."
    which = f"All {count}" if n_templates == count else f"{n_templates} of the {count}"
    return (
        f"{which} heads were templates. Their shared error is allowed for, so more people would "
        "not make a place much surer."
    )


def chance(probability: float) -> str:
    """Write a probability, without claiming more than two digits."""
    if probability > 0.99:
        return "over 0.99"
    return "under 0.01" if probability < 0.01 else f"{probability:.2f}"


def _kind(sign: int) -> str:
    return {1: "rise of power", -1: "fall of power", 0: "source"}[sign]


def _when(timing: tuple[float, float, float], times: Array) -> str:
    if not times.any():  # the fits of rhythms have no time
        return ""
    onset, peak, offset = (1000 * time for time in timing)
    if onset == offset:
        return f" at {peak:z.0f} ms"
    return f" from {onset:z.0f} to {offset:z.0f} ms, peaking at {peak:z.0f} ms"


def _how_many(prevalence: tuple[float, float, float]) -> str:
    share, low, high = prevalence
    return f"in an estimated {share:.0%} of people (95% interval {low:.0%} to {high:.0%})"
