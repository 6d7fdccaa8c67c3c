"""From the sources that a group shares to their names, times and prevalence."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, signal, special, stats

from .._utils.typing import Array
from ..inverse.hierarchical.pooling._loci import PAIRED, centre_of
from ..solvers.evidence._verdict import CREDIBLE_LEVEL, credible_set
from ..solvers.group._prevalence import (
    PREVALENCE,
    People,
    Source,
    find_sources,
    row_shares,
    weigh_prevalence,
)
from ..solvers.group._readings import DEEP_ODDS
from ._cortex import name_cortex
from ._evidence import CORTEX, NAMED, GroupEvidence

# The median, and the ends of a central 95% interval.
_QUANTILES = (0.5, 0.025, 0.975)
# Loci within this distance (m) of the likeliest one give a cortical source's place.
_ONE_PLACE = 0.025
# A peak of the mean estimate's power is a response of its own if it rises by this share of the top.
_PROMINENCE = 0.03


@dataclass(frozen=True, eq=False)
class Cohort:
    """What names the rows and columns of a group's evidence, and the group's mean estimate.

    ``kernels`` is (n_timings, n_times). The other arrays are those of ``PlaceEvidence`` with the
    people along a further axis, or their means.
    """

    subjects: list[str]
    n_templates: int
    found_alone: dict[str, Array]
    loci: Array
    prior: Array
    times: Array
    signs: Array
    kernels: Array
    weights: Array
    power: Array
    is_map: Array
    cubes: Array
    moments: Array
    deep_power: Array


def describe_group(people: People, cohort: Cohort) -> GroupEvidence:
    """Find a group's sources, and describe each structure by the one that is most likely there."""
    names, n_deep = list(cohort.found_alone), people.n_structures
    sources = find_sources(people, cohort.prior)
    there = np.array([special.expit(s.log_odds) * s.place[:n_deep] for s in sources])
    details = [[_in_structure(source, row, cohort) for row in range(n_deep)] for source in sources]
    in_most = there * [[own["most"] for own in each] for each in details]
    own = [details[index][row] for row, index in enumerate(there.argmax(axis=0))]
    deep: list[dict[str, Any]] = []
    cortical: list[dict[str, Any]] = []
    for source, chances, most, each in zip(sources, there, in_most, details):
        if chances.sum() > NAMED:
            row = int(chances.argmax())
            shares = np.r_[source.place[:n_deep], source.place[n_deep:].sum()]
            credible = credible_set(shares, CREDIBLE_LEVEL)
            found = dict(
                structure=names[row],
                credible={[*names, CORTEX][n]: float(shares[n]) for n in credible},
                probability=float(chances.sum()),
                in_most=float(most.sum()),
                log_bayes_factor=float(special.logsumexp(source.log_bayes_factors, b=1 / n_deep)),
            )
            found |= {key: each[row][key] for key in ("prevalence", "timing", "sign")}
            course = details[0][row]["course"]
            if not any(_is_flank(found, old, course, cohort.times) for old in deep):
                deep.append(found)
        elif special.expit(source.log_odds) > CREDIBLE_LEVEL:
            cortical += _in_cortex(source, cohort, names, cortical)
    known = [own["timing"] for own in deep]
    known += [(s["onset_s"], s["peak_time_s"], s["offset_s"]) for s in cortical]
    named = {found["structure"] for found in deep}

    def column(key: str) -> dict[str, Any]:
        return {name: values[key] for name, values in zip(names, own)}

    # The least of the times shows the noise that a squared moment holds.
    floor = cohort.deep_power.min(axis=1, keepdims=True) if np.ptp(cohort.times) else 0
    return GroupEvidence(
        subjects=cohort.subjects,
        times=cohort.times,
        structure_probability=dict(zip(names, (1 - (1 - in_most).prod(axis=0)).tolist())),
        log_bayes_factor=column("log_bayes_factor"),
        prevalence=column("prevalence"),
        timing={n: t if n in named else (np.nan,) * 3 for n, t in column("timing").items()},
        time_evidence=column("course"),
        subject_evidence=column("evidence"),
        subject_probability=column("having"),
        subject_time_evidence=column("by_time"),
        found_alone=cohort.found_alone,
        subject_power=column("power"),
        cortical_sources=cortical + _spread(cohort, known),
        n_templates=cohort.n_templates,
        _deep_sources=deep,
        _estimate=dict(
            loci=cohort.cubes,
            current=1e-9 * np.linalg.norm(cohort.moments.mean(axis=0), axis=1),
            deep=dict(zip(names, np.sqrt(cohort.deep_power - floor))),
            signs=cohort.signs,
        ),
    )


def _in_structure(source: Source, row: int, cohort: Cohort) -> dict[str, Any]:
    """Return what the group and each person say of a source, if it is in one structure."""
    people = source.people
    ratios = (people.weights[:, source.timing] * people.ratios[..., row]).sum(axis=1)
    _, posterior, having = weigh_prevalence(ratios)
    # Whoever lacks the group's source may have one of their own there.
    own = (people.ratios[..., row] * (people.weights[:, source.timing] > 0)).max(axis=1)
    own = (own * DEEP_ODDS / people.n_structures).clip(max=1)
    by_time = np.einsum("prt,pr->pt", cohort.weights[0], people.ratios[..., row])
    parts = people.weights[:, source.timing] * people.ratios[..., row]
    power = np.einsum("pr,prt->pt", parts, cohort.power)
    exists = min(source.log_odds, 0)  # without a source, there is no place to prefer
    return _course(source, row, cohort) | dict(
        most=posterior[PREVALENCE > 0.5].sum(),
        log_bayes_factor=float(source.log_bayes_factors[row] + exists),
        course=weigh_prevalence(by_time)[0],
        evidence=np.log(ratios.clip(1e-6)),
        having=having + (1 - having) * own,
        by_time=np.log(by_time.clip(1e-6)),
        power=power / power.sum(axis=1, keepdims=True).clip(1e-30),
    )


def _course(source: Source, place: int, cohort: Cohort) -> dict[str, Any]:
    """Return the prevalence, timing and sign of a source in one place."""
    people = source.people
    ratios = (people.weights[:, source.timing] * people.ratios[..., place]).sum(axis=1)
    power = np.einsum("pr,prt->t", row_shares(people, source.timing, place), cohort.power)
    return dict(
        prevalence=_interval(weigh_prevalence(ratios)[1]),
        timing=_timing(power, int(power.argmax()), cohort.times),
        sign=round(cohort.kernels[source.timing] @ cohort.signs),
    )


def _timing(power: Array, peak: int, times: Array) -> tuple[float, float, float]:
    """Return the first time around a peak with half of its power, the peak, and the last time."""
    runs = ndimage.label(power >= power[peak] / 2)[0]
    active = times[runs == runs[peak]]
    return float(active[0]), float(times[peak]), float(active[-1])


def _in_cortex(
    source: Source, cohort: Cohort, names: list[str], known: list[dict]
) -> list[dict[str, Any]]:
    """Describe a cortical source, as two if it is a mirror pair. An artifact is none.

    Nor is what shows only in weak readings: ongoing rhythms have the same places in everyone.
    """
    chances = source.place[len(names) : -1]
    best = int(chances.argmax())
    rows = row_shares(source.people, source.timing, len(names) + best)
    if cohort.loci[best] < 0 or rows[cohort.is_map].sum() < rows.sum() / 2:
        return []
    centres = centre_of(cohort.loci.clip(0))
    is_pair = cohort.loci >= PAIRED
    near = np.linalg.norm(centres - centres[best], axis=1) < _ONE_PLACE
    near &= (is_pair == is_pair[best]) & (cohort.loci >= 0)
    place = np.average(centres[near], axis=0, weights=chances[near] + 1e-300)
    course = _course(source, len(names) + best, cohort)
    if course["prevalence"][0] < 0.5:  # in the others, the same response is probably spread
        return []
    deep = source.place[: len(names)]
    rivals = [names[row] for row in np.argsort(-deep) if deep[row] > 1 - CREDIBLE_LEVEL]
    found = [
        _entry(name_cortex(mni), mni, **course, spread=False) | dict(could_be=rivals)
        for mni in ([place, place * [-1, 1, 1]] if is_pair[best] else [place])
    ]
    return [new for new in found if not any(_is_same(new, old) for old in known)]


def _is_same(new: dict, old: dict) -> bool:
    """Tell whether a source is only what an earlier one left of its own evidence."""
    is_near = np.linalg.norm(np.subtract(new["mni"], old["mni"])) < 1000 * _ONE_PLACE
    overlaps = new["onset_s"] <= old["offset_s"] and old["onset_s"] <= new["offset_s"]
    return bool(is_near and overlaps and new["sign"] == old["sign"])


def _is_flank(new: dict, old: dict, course: Array, times: Array) -> bool:
    """Tell whether a deep source is the rise or fall of an earlier one, with no dip between."""
    if (new["structure"], new["sign"]) != (old["structure"], old["sign"]):
        return False
    own, other = (int(np.abs(times - source["timing"][1]).argmin()) for source in (new, old))
    return bool(course[min(own, other) : max(own, other) + 1].min() >= course[own] / 2)


def _spread(cohort: Cohort, known: list[tuple]) -> list[dict[str, Any]]:
    """Describe each peak of the mean estimate that people agree on, and that no source explains."""
    if not np.ptp(cohort.times) or not len(cohort.cubes):
        return []
    count, total = len(cohort.subjects), cohort.moments.sum(axis=0)
    power = (total**2).sum(axis=(0, 1))
    centres = centre_of(cohort.cubes)
    # Cubes hold more or less cortex, which evens out over their neighbours.
    near = np.linalg.norm(centres[:, None] - centres, axis=2) < _ONE_PLACE
    peaks = signal.find_peaks(np.r_[0, power, 0], prominence=power.max() * _PROMINENCE)[0] - 1
    found: list[dict[str, Any]] = []
    known, level = list(known), 1 - CREDIBLE_LEVEL
    for peak in peaks[np.argsort(-power[peaks])]:
        own = cohort.moments[..., peak].reshape(count, -1).astype(float)
        others = total[..., peak].ravel() - own
        agreement = (own * others).sum(axis=1)
        agreement /= (np.linalg.norm(own, axis=1) * np.linalg.norm(others, axis=1)).clip(1e-30)
        # Each pair of people counts twice in these products, which doubles their mean's variance.
        t = agreement.mean() / max(stats.sem(agreement) * np.sqrt(2), 1e-12)
        # A response ends where the power starts to rise toward another.
        dips = np.r_[0, signal.argrelmin(power)[0], len(power) - 1]
        rises = dips[dips <= peak].max(), dips[dips >= peak].min()
        alone = np.where(
            (np.arange(len(power)) >= rises[0]) & (np.arange(len(power)) <= rises[1]), power, 0
        )
        timing = _timing(alone, peak, cohort.times)
        if any(start <= timing[1] <= end for start, _, end in known):
            continue
        level /= 2  # each lesser peak gets half of the chance of a false report that is left
        if stats.t.sf(t, count - 1) > level:
            continue
        # Whoever lacks the response agrees with the others half of the time.
        likelihood = stats.binom.pmf((agreement > 0).sum(), count, (1 + PREVALENCE) / 2)
        mni = centres[(near @ (total[..., peak] ** 2).sum(axis=1)).argmax()]
        entry = _entry(name_cortex(mni), mni, _interval(likelihood), timing, 0, spread=True)
        found.append(entry | dict(could_be=[]))
        known.append(_timing(power, peak, cohort.times))
    return found


def _interval(posterior: Array) -> tuple[float, ...]:
    """Return the median of a prevalence, and the ends of its 95% interval."""
    edges = np.linspace(0, 1, len(PREVALENCE) + 1)
    shares = np.r_[0, posterior.cumsum() / posterior.sum()]
    return tuple(np.interp(_QUANTILES, shares, edges).tolist())


def _entry(
    label: str, mni: Array, prevalence: tuple, timing: tuple, sign: int, spread: bool
) -> dict[str, Any]:
    times = dict(zip(("onset_s", "peak_time_s", "offset_s"), timing))
    place = tuple((1000 * mni).tolist())
    return dict(label=label, mni=place, **times, prevalence=prevalence, sign=sign, spread=spread)
