"""The three designs behind contrasts and regression, each with the same two tests.

A structure's course must follow the variable in MNE's cluster permutation test. And the evidence
search must place the effect in that structure, within the cluster's own time.
"""

import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import mne
import numpy as np
from scipy import sparse, stats

from .._utils.checks import check_number, check_rng
from .._utils.typing import Array, Rng
from ..inverse.hierarchical.result._fit import HierarchicalFit
from ..resolution._structure_design import deep_names, second_moment, suffices
from ..source_space._anatomy import name_key
from ._contrast_result import Contrast
from ._effects import Response, carry_over, check_times
from ._evidence import GroupEvidence
from ._people import Person, pool_people

# A sample joins a cluster if its own two-sided p is below this, as is MNE's default.
_CLUSTER_P = 0.05
# MNE holds every permutation in memory. So many give a p of 0.05 to three decimals.
_MOST_PERMUTATIONS = 100_000
# A source is active in a cluster if it has this share of its peak current there.
_ACTIVE = 0.5
# Pooling a cluster's time again is slow, and only confirms a source that the whole window hints at.
# So a structure that is less probable than this over the whole window is not asked about.
_WORTH_TIMING = 0.05

_Chances = Callable[[float, float], dict[str, float]]


@dataclass(eq=False)
class Design:
    """What a user chose of a test. ``variable`` is None for a contrast.

    ``labels`` are the fields of the result that name what was compared.
    """

    structures: str | Sequence[str] | None
    alpha: float
    n_permutations: int
    rng: Rng
    variable: str | None = None
    labels: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.alpha = check_number("alpha", self.alpha, 0, 1, strict=True)
        limits = 1, _MOST_PERMUTATIONS
        self.n_permutations = check_number(
            "n_permutations", self.n_permutations, *limits, integer=True
        )
        self._seed = int(check_rng(self.rng).integers(2**31))

    def over_trials(
        self, person: Response, trials: list[mne.BaseEpochs], values: Array
    ) -> Contrast:
        """Test one person's trials, which have these ``values``."""
        names = deep_names(person.op, self.structures)
        moments, counts = zip(*(second_moment(epochs, person.op) for epochs in trials))
        data = np.average(moments, 0, counts) if suffices(sum(counts), person.op) else None
        readers = person.readers(names, [person.fit(person.mean)], data)
        white = np.concatenate([person.white(epochs) for epochs in trials])
        fit = person.fit(self.effect(person, white, values))
        samples = person.read(readers, white)
        slope = np.tensordot(slope_weights(values), samples, 1)[None]
        return self._result(names, person.times, samples, values, slope, *_of_fit(fit))

    def within_people(self, people: Iterable[tuple[Response, mne.Evoked, float]]) -> Contrast:
        """Test whether people's own effects agree. Each has a response, an effect, and its span."""
        kept: dict[str, Person] = {}
        rows: list[Array] = []
        for person, effect, span in people:
            if not rows:
                names, times = deep_names(person.op, self.structures), person.times
            check_times(times, person.times, "The people")
            # Turning an effect over leaves its fit as it is, so the filters do not know its sign.
            fits = [person.fit(effect), person.fit(person.mean)]
            readers = person.readers(deep_names(person.op, names), fits, None)
            rows.append(person.read(readers, person.white(effect)) / span)
            kept[str(len(rows))] = Person.from_fit(fits[0])
        evidence = pool_people(kept)

        def within(start: float, end: float) -> dict[str, float]:
            return pool_people(kept, (start, end)).structure_probability

        slopes, overall = np.array(rows), evidence.structure_probability
        return self._result(names, times, slopes, None, slopes, overall, within, evidence)

    def between_people(self, people: Iterable[Response], values: Array) -> Contrast:
        """Test whether people's currents follow their ``values``.

        The effect's field is summed in the first person's head, and has that head's whole error.
        """
        rows: list[Array] = []
        fields, variances = [], []
        for person in people:
            if not rows:
                first, names = person, deep_names(person.op, self.structures)
            check_times(first.mean.times, person.mean.times, "The people")
            white = person.white(person.mean)
            readers = person.readers(deep_names(person.op, names), [person.fit(person.mean)], None)
            rows.append(person.read(readers, white))
            carry = carry_over(person.op, first.op)
            fields.append(carry @ white)
            variances.append((carry**2).sum() / len(carry) / person.mean.nave)
        fit = first.fit(self.effect(first, np.array(fields), values, np.array(variances)))
        slope = np.tensordot(slope_weights(values), rows, 1)[None]
        return self._result(names, first.times, np.array(rows), values, slope, *_of_fit(fit))

    def span(self, values: Array) -> float:
        """Return the change of the variable whose effect is fitted: two standard deviations."""
        return 1.0 if self.variable is None else float(2 * values.std())

    def effect(
        self, person: Response, white: Array, values: Array, variances: Array | float = 1.0
    ) -> mne.Evoked:
        """Return the change of some whitened responses over the span of their ``values``."""
        weights = self.span(values) * slope_weights(values)
        return person.as_evoked(np.tensordot(weights, white, 1), 1 / (weights**2 * variances).sum())

    def _result(
        self,
        names: list[str],
        times: Array,
        samples: Array,
        values: Array | None,
        slopes: Array,
        overall: dict[str, float],
        within: _Chances,
        evidence: GroupEvidence | None = None,
    ) -> Contrast:
        statistic, found = self._cluster_test(samples, values)
        clusters = [(names[row], float(times[a]), float(times[b]), p) for p, row, a, b in found]
        within = cache(within)
        chances = [
            _of(name, within(start, end))
            if p <= self.alpha and _of(name, overall) > _WORTH_TIMING
            else 0.0
            for name, start, end, p in clusters
        ]
        contrast = Contrast(
            structures=names,
            times=times.copy(),
            difference=slopes,
            statistic=statistic,
            clusters=clusters,
            structure_probability={name: _of(name, overall) for name in names},
            alpha=self.alpha,
            evidence=evidence,
            cluster_probability=chances,
            variable=self.variable,
            **self.labels,
        )
        mne.utils.logger.info(contrast.summary())
        return contrast

    def _cluster_test(
        self, samples: Array, values: Array | None
    ) -> tuple[Array, list[tuple[float, int, int, int]]]:
        """Return t, and each cluster's p-value, structure, and first and last sample.

        ``samples`` is (n, n_structures, n_times). Without ``values``, their mean is tested against
        zero. No cluster spans two structures.
        """
        data: Any = 1e9 * samples.transpose(0, 2, 1)
        options: dict[str, Any] = dict(
            threshold=stats.t.isf(_CLUSTER_P / 2, len(data) - (1 if values is None else 2)),
            n_permutations=self.n_permutations,
            adjacency=sparse.eye_array(samples.shape[1], format="coo"),
            buffer_size=None,
            verbose="error",
        )
        test = mne.stats.spatio_temporal_cluster_1samp_test
        if values is not None:
            # MNE shuffles all rows and deals them out again, so two groups in turn are any order.
            test, data = mne.stats.spatio_temporal_cluster_test, np.array_split(data, 2)
            options["stat_fun"] = lambda *groups: _slope_t(np.concatenate(groups), values)
        # MNE 1.13 renamed the seed.
        options["rng" if "rng" in inspect.signature(test).parameters else "seed"] = self._seed
        with np.errstate(invalid="ignore", divide="ignore"):  # all data may be zero at a sample
            statistic, found, p_values, _ = test(data, **options)
        clusters = [
            (float(p), int(rows[0]), int(times.min()), int(times.max()))
            for (times, rows), p in zip(found, p_values)
        ]
        return statistic.T, sorted(clusters)


def slope_weights(values: Array) -> Array:
    """Return the weights that give the least-squares slope over ``values``."""
    centred = values - values.mean()
    return centred / (centred @ centred)


def _slope_t(data: Array, values: Array) -> Array:
    """Return Student's t of each column's slope, which for two groups is that of their means."""
    centred = values - values.mean()
    r = centred @ data / (len(values) * centred.std() * data.std(axis=0))
    t = r * np.sqrt((len(values) - 2) / (1 - r**2).clip(1e-12))
    # A permutation that keeps the groups must tie with the data, whatever the order of its sums.
    return np.round(t * 2**20) / 2**20


def _of(name: str, chances: dict[str, float]) -> float:
    return next((p for other, p in chances.items() if name_key(other) == name_key(name)), 0.0)


def _of_fit(fit: HierarchicalFit) -> tuple[dict[str, float], _Chances]:
    """Return a fit's probabilities, and a function for those of its sources within some times."""
    courses = dict(zip(fit.support.tolist(), np.abs(list(fit.get_time_courses().values()))))

    def within(start: float, end: float) -> dict[str, float]:
        during = (fit.times >= start - 1e-6) & (fit.times <= end + 1e-6)
        chances: dict[str, float] = {}
        for division, shares in fit.place_probability.items():
            if courses[division][during].max() >= _ACTIVE * courses[division].max():
                for name, share in shares.items():
                    chance = min(share, fit.structure_probability[name])
                    chances[name] = max(chance, chances.get(name, 0))
        return chances

    return fit.structure_probability, within
