"""The graded evidence of different people, brought to the same structures and times."""

from dataclasses import dataclass

import numpy as np

from .._utils.checks import warn
from .._utils.typing import Array
from ..inverse.hierarchical._fit import HierarchicalFit
from ..inverse.hierarchical._graded import GradedEvidence
from ..io._files import Storable
from ..solvers.group._prevalence import PREVALENCE, best_rival, pool
from ..solvers.group._scan import N_TIMES
from ..source_space._anatomy import name_key
from ._evidence import NAMED, GroupEvidence

# The median, and the ends of a central 95% interval.
_QUANTILES = (0.5, 0.025, 0.975)


@dataclass(repr=False, eq=False)
class Person(Storable, kind="person in a group"):
    """One person's graded evidence, if their fit has any, and the structures that it reports."""

    graded: GradedEvidence | None
    found: list[str]

    @classmethod
    def from_fit(cls, fit: HierarchicalFit) -> "Person":
        """Take what a group needs of a fit."""
        return cls(fit._graded, fit.deep_structures)


def pool_people(people: dict[str, Person]) -> GroupEvidence:
    """Pool the evidence of some people, given by name."""
    graded = _check_people(people)
    times = _shared_times(graded)
    spelling = {name_key(name): name for own in graded[::-1] for name in own.structures}
    keys = list(dict.fromkeys(name_key(name) for own in graded for name in own.structures))
    names = [spelling[key] for key in keys]
    regions = np.unique(np.concatenate([own.regions for own in graded]))
    deep = np.full((len(keys), len(graded), len(times)), np.nan)
    power = np.zeros_like(deep)
    rivals = np.full((len(graded), len(regions), len(times)), -np.inf)
    diffuse = np.empty((len(graded), len(times)))
    for index, own in enumerate(graded):
        resample = np.array([np.interp(times, own.times, unit) for unit in np.eye(len(own.times))])
        rows = [keys.index(name_key(name)) for name in own.structures]
        deep[rows, index] = own.deep @ resample
        power[rows, index] = own.power @ resample
        rivals[index, np.searchsorted(regions, own.regions)] = own.rivals @ resample
        diffuse[index] = own.diffuse @ resample
    if lacking := [name for name, logs in zip(names, deep) if np.isnan(logs).any()]:
        warn(
            f"Some source spaces lack {', '.join(lacking)}. Those people count neither for nor "
            "against it. Use the same structures for everyone."
        )
    pooled = pool(deep, best_rival(rivals, diffuse))
    timing = [
        _timing(having @ own, times) if probability > NAMED else (np.nan,) * 3
        for own, having, probability in zip(power, pooled.person_probability, pooled.probability)
    ]
    shares = power / power.sum(axis=2, keepdims=True).clip(1e-12)
    found = [set(map(name_key, person.found)) for person in people.values()]
    return GroupEvidence(
        subjects=list(people),
        times=times,
        structure_probability=dict(zip(names, pooled.probability.tolist())),
        log_bayes_factor=dict(zip(names, pooled.log_bayes_factor.tolist())),
        prevalence=dict(zip(names, map(_interval, pooled.prevalence))),
        timing=dict(zip(names, timing)),
        time_evidence=dict(zip(names, pooled.course)),
        subject_evidence=dict(zip(names, pooled.person_evidence)),
        subject_probability=dict(zip(names, pooled.person_probability)),
        subject_time_evidence=dict(zip(names, pooled.people)),
        subject_power=dict(zip(names, shares)),
        found_alone={n: np.array([key in own for own in found]) for n, key in zip(names, keys)},
    )


def _check_people(people: dict[str, Person]) -> list[GradedEvidence]:
    if len(people) < 2:
        raise ValueError(
            f"A group needs at least two people, got {len(people)}. For one, see the fit's summary."
        )
    graded = []
    for name, person in people.items():
        if person.graded is None:
            raise ValueError(
                f"The fit of {name!r} holds no graded evidence. Fit the data again with this "
                "version's localize or fit_hierarchical_sp, with method='evidence' and a source "
                "space of both cortex and deep structures."
            )
        graded.append(person.graded)
    if len({own.deep.tobytes() for own in graded}) < len(graded):
        warn("Some fits are the same, and count as different people. Give each person once.")
    return graded


def _shared_times(graded: list[GradedEvidence]) -> Array:
    start = max(own.times[0] for own in graded)
    end = min(own.times[-1] for own in graded)
    if start > end and not np.isclose(start, end):
        raise ValueError("The fits' windows do not overlap. Fit everyone with one tmin and tmax.")
    return np.linspace(start, end, N_TIMES)


def _interval(posterior: Array) -> tuple[float, float, float]:
    edges = np.linspace(0, 1, len(PREVALENCE) + 1)
    median, low, high = np.interp(_QUANTILES, np.r_[0, posterior.cumsum()], edges).tolist()
    return median, low, high


def _timing(power: Array, times: Array) -> tuple[float, float, float]:
    """Return the first time with half of the peak's power, the peak, and the last such time."""
    active = times[power >= power.max() / 2]
    return float(active[0]), float(times[power.argmax()]), float(active[-1])
