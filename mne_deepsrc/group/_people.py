"""The evidence of different people, brought to the same places and times."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._utils.checks import warn
from .._utils.typing import Array
from ..inverse.hierarchical.pooling._kept import GradedEvidence, PlaceEvidence
from ..inverse.hierarchical.result._fit import HierarchicalFit
from ..io._files import Storable
from ..solvers.group._prevalence import People
from ..solvers.group._waveforms import N_TIMES
from ..source_space._anatomy import name_key
from ._evidence import GroupEvidence
from ._findings import Cohort, describe_group

# How far latencies differ between people, as shares of the window, and at every how many times each
# is tried: a little, as in sensory responses, or much, as in cognitive ones.
_JITTERS = {0.04: 1, 0.15: 3}


@dataclass(repr=False, eq=False)
class Person(Storable, kind="person in a group"):
    """The evidence that one person's fit kept, if any, and the structures that it reports."""

    graded: PlaceEvidence | GradedEvidence | None
    found: list[str]

    @classmethod
    def from_fit(cls, fit: HierarchicalFit) -> "Person":
        """Take what a group needs of a fit."""
        return cls(fit._graded, fit.deep_structures)


def pool_people(
    people: dict[str, Person], window: tuple[float, float] | None = None
) -> GroupEvidence:
    """Pool the evidence of some people, given by name, from all times or from a window (s)."""
    kept = _check_people(people)
    times = _shared_times(kept)
    spelling = {name_key(name): name for own in kept[::-1] for name in own.structures}
    keys = list(dict.fromkeys(name_key(name) for own in kept for name in own.structures))
    names = [spelling[key] for key in keys]
    loci = np.unique(np.concatenate([own.loci for own in kept]))
    kernels = _kernels(times, kept[0].signs, window)
    shape = len(kept), max(len(own.ratios) for own in kept)
    # A person who lacks a place counts neither for nor against it.
    ratios = np.ones((*shape, len(keys) + len(loci) + 1), np.float32)
    weights, power = np.zeros((2, *shape, N_TIMES), np.float32), np.zeros((*shape, N_TIMES))
    shared, deep_power = np.zeros(shape), np.zeros((len(keys), N_TIMES))
    cubes = np.unique(np.concatenate([own.loci[: len(own.moments)] for own in kept]))
    moments = np.zeros((len(kept), len(cubes), 3, N_TIMES), np.float32)
    prior = np.zeros(len(loci))
    for index, own in enumerate(kept):
        resample = np.eye(N_TIMES)
        if np.ptp(own.times):
            resample = np.array([np.interp(times, own.times, unit) for unit in resample])
        rows = slice(len(own.ratios))
        structures = [keys.index(name_key(name)) for name in own.structures]
        cortex = np.searchsorted(loci, own.loci)
        ratios[index, rows, np.r_[structures, len(keys) + cortex, -1]] = np.exp(
            own.ratios.T, dtype=np.float32
        )
        weights[:, index, rows], power[index, rows] = own.weights @ resample, own.power @ resample
        shared[index, rows] = own.shared
        prior[cortex] += own.prior / len(kept)
        moments[index, np.searchsorted(cubes, own.loci[: len(own.moments)])] = (
            own.moments @ resample
        )
        deep_power[structures] += own.deep_power @ resample / len(kept)
    has = [set(map(name_key, own.structures)) for own in kept]
    if lacking := [spelling[key] for key in keys if not all(key in own for own in has)]:
        warn(
            f"Some source spaces lack {', '.join(lacking)}. Those people count neither for nor "
            "against it. Use the same structures for everyone."
        )
    timed = np.concatenate(kernels @ weights.transpose(0, 1, 3, 2), axis=1).astype(np.float32)
    found = [set(map(name_key, person.found)) for person in people.values()]
    cohort = Cohort(
        subjects=list(people),
        n_templates=sum(own.anatomy == "template" for own in kept),
        found_alone={n: np.array([key in own for own in found]) for n, key in zip(names, keys)},
        loci=loci,
        prior=prior,
        times=times,
        signs=kept[0].signs,
        kernels=np.vstack([kernels] * 2),
        weights=weights,
        power=power,
        is_map=np.array([np.arange(shape[1]) < len(own.ratios) - N_TIMES for own in kept]),
        cubes=cubes,
        moments=moments,
        deep_power=deep_power,
    )
    return describe_group(People(ratios, timed, shared, len(keys)), cohort)


def _kernels(times: Array, signs: Array, window: tuple[float, float] | None) -> Array:
    """Return the chance (n_timings, N_TIMES) of each latency in one person, for each timing."""
    if not np.ptp(times):  # a rhythm rises or falls, and a single time has no timing
        kinds = np.unique(signs)[::-1, None] == signs
        return kinds / kinds.sum(axis=1, keepdims=True)
    reach = (times[1] - times[0]) / 2
    start, end = window or (times[0], times[-1])
    inside = (times >= min(start, times[-1]) - reach) & (times <= max(end, times[0]) + reach)
    lags = np.subtract.outer(times[inside], times) / np.ptp(times)
    logs = np.vstack([-0.5 * (lags[::step] / width) ** 2 for width, step in _JITTERS.items()])
    # Beyond three standard deviations a latency belongs to another source.
    return special.softmax(np.where(inside & (logs > -4.5), logs, -np.inf), axis=1)


def _check_people(people: dict[str, Person]) -> list[PlaceEvidence]:
    if len(people) < 2:
        raise ValueError(
            f"A group needs at least two people, got {len(people)}. For one, see the fit's summary."
        )
    kept = []
    for name, person in people.items():
        if (own := person.graded) is None:
            raise ValueError(
                f"The fit of {name!r} holds no graded evidence. Fit the data again with this "
                "version's localize or fit_hierarchical_sp, with method='evidence' and a source "
                "space of both cortex and deep structures."
            )
        kept.append(own.migrate() if isinstance(own, GradedEvidence) else own)
    if len({own.signs.any() for own in kept}) > 1:
        raise ValueError(
            "Only some of the fits tell a rise of power from a fall. Pool one kind of fit, and fit "
            "rhythms from older files again."
        )
    telling = [own.ratios.tobytes() + own.moments.tobytes() for own in kept if own.ratios.any()]
    if len(set(telling)) < len(telling):
        warn("Some fits are the same, and count as different people. Give each person once.")
    return kept


def _shared_times(kept: list[PlaceEvidence]) -> Array:
    start = max(own.times[0] for own in kept)
    end = min(own.times[-1] for own in kept)
    if start > end and not np.isclose(start, end):
        raise ValueError("The fits' windows do not overlap. Fit everyone with one tmin and tmax.")
    return np.linspace(start, max(start, end), N_TIMES)
