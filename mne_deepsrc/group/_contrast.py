"""Whether a deep structure differs between two conditions, in one person or in a group."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import mne
import numpy as np
from scipy import sparse, stats

from .._utils.checks import check_number, check_rng, check_type
from .._utils.typing import Array, Rng, Verbose
from ..inverse.common._window import window_samples
from ..inverse.hierarchical._calls import fit_hierarchical_sp, get_operator
from ..inverse.hierarchical._fit import HierarchicalFit
from ..inverse.hierarchical._operator import HierarchicalOperator, operator_parts
from ..resolution._structure_design import (
    cortical_fields,
    deep_names,
    patch_fields,
    second_moment,
    structure_lead,
    suffices,
)
from ..solvers.group._filters import audible, interference, unit_gain, with_data
from ..source_space._anatomy import match_name
from ._contrast_result import Contrast
from ._people import Person, pool_people

Head: TypeAlias = mne.Forward | HierarchicalOperator
Average: TypeAlias = mne.Evoked | mne.BaseEpochs
# A sample joins a cluster if its own two-sided p is below this, as is MNE's default.
_CLUSTER_P = 0.05


@dataclass(frozen=True, eq=False)
class _Pair:
    """One person's two conditions, as their difference and their mean over all trials."""

    op: HierarchicalOperator
    difference: mne.Evoked
    mean: mne.Evoked
    window: slice

    def fit(self, evoked: mne.Evoked) -> HierarchicalFit:
        times = evoked.times[self.window]
        return fit_hierarchical_sp(
            evoked, self.op, tmin=times[0], tmax=times[-1], verbose="warning"
        )

    def white(self, inst: Average) -> Array:
        data = inst.get_data(operator_parts(self.op).whitener.check_info(inst.info))
        return operator_parts(self.op).whitener.whiten_data(data[..., self.window])

    def readers(self, names: list[str], fits: list[HierarchicalFit], data: Array | None) -> Array:
        """Return filters (n_structures, rank, n_times) for the current along that of the mean.

        The mean knows nothing of which trial is in which condition, and it gives people whose
        currents point different ways the same sign.
        """
        others = interference(patch_fields(self.op), cortical_fields(self.op, fits))
        mean = self.white(self.mean)
        readers = []
        for name in names:
            lead = structure_lead(self.op, name)
            fields = audible(lead) @ lead
            weights = unit_gain(fields, others if data is None else with_data(fields, others, data))
            current = weights @ mean
            matched = np.linalg.solve(weights @ weights.T, current)
            gain = (matched * current).sum(axis=0).clip(np.finfo(float).tiny)
            readers.append(weights.T @ matched * (np.linalg.norm(current, axis=0) / gain))
        return np.array(readers)


@mne.verbose
def contrast_conditions(
    first: mne.BaseEpochs | Sequence[Average],
    second: mne.BaseEpochs | Sequence[Average],
    fwd: Head | Sequence[Head],
    noise_cov: mne.Covariance | Sequence[mne.Covariance] | None = None,
    *,
    structures: str | Sequence[str] | None = None,
    tmin: float | None = 0.0,
    tmax: float | None = None,
    alpha: float = 0.05,
    n_permutations: int = 1024,
    rng: Rng = None,
    verbose: Verbose = None,
) -> Contrast:
    """Test whether and when the current of a deep structure is larger in one of two conditions.

    A structure must pass two tests. Its time course must differ in MNE's cluster permutation test,
    which is corrected over all structures and times, so none need be chosen first. The evidence
    search must also place the difference wave there, since cortex leaks into every deep course.

    Parameters
    ----------
    first, second : mne.Epochs | list of (mne.Evoked | mne.Epochs)
        One person's epochs of each condition, whose trials are then permuted. Or a list with one
        entry for each person, in the same order; the conditions are then swapped within people.
    fwd : mne.Forward | HierarchicalOperator | list
        As in :func:`fit_hierarchical_sp`: one for all, or one for each person.
    noise_cov : mne.Covariance | list | None
        The noise of single trials, for all or for each person. Leave it out with operators.
    structures : str | list of str | None
        The structures to test. None tests all; naming them beforehand gives more power.
    tmin, tmax : float | None
        The window to test, in s. None means the first or last time of the data.
    alpha : float
        The chance of any false report that is allowed.
    n_permutations : int
        How many permutations to draw.
    rng : int | numpy.random.Generator | None
        The seed of the permutations.
    verbose : bool | str | int | None
        MNE's logging level for this call. At ``"info"`` the summary is logged.

    Returns
    -------
    contrast : Contrast
        The structures that differ, the clusters, and each person's difference.

    See Also
    --------
    pool_evidence
    """
    alpha = check_number("alpha", alpha, 0, 1, strict=True)
    n_permutations = check_number("n_permutations", n_permutations, 1, integer=True)
    generator = check_rng(rng)
    evidence = None
    if isinstance(first, mne.BaseEpochs):
        check_type("second", second, mne.BaseEpochs, "Give the epochs of both conditions.")
        trials = [_loaded(first), _loaded(second)]
        if min(map(len, trials)) < 2:
            raise ValueError(
                "Each condition needs at least two epochs. Check the rejection limits."
            )
        pair = _make_pair(trials[0], trials[1], fwd, noise_cov, tmin, tmax)
        names = deep_names(pair.op, structures)
        moments, counts = zip(*(second_moment(epochs, pair.op) for epochs in trials))
        data = np.average(moments, 0, counts) if suffices(sum(counts), pair.op) else None
        readers = pair.readers(names, [pair.fit(pair.mean)], data)
        samples = [np.einsum("srt,nrt->nst", readers, pair.white(epochs)) for epochs in trials]
        difference = (samples[0].mean(axis=0) - samples[1].mean(axis=0))[None]
        probability = pair.fit(pair.difference).structure_probability
        times = pair.mean.times[pair.window]
    else:
        people: dict[str, Person] = {}
        rows = []
        for inputs in _each_person(first, second, fwd, noise_cov, alpha):
            pair = _make_pair(*inputs, tmin, tmax)
            if not people:
                names = deep_names(pair.op, structures)
                times = pair.mean.times[pair.window]
            _check_times(times, pair.mean.times[pair.window], "The people")
            # Swapping the conditions only turns the difference over, which leaves its fit as it is.
            fits = [pair.fit(pair.difference), pair.fit(pair.mean)]
            readers = pair.readers(deep_names(pair.op, names), fits, None)
            rows.append(np.einsum("srt,rt->st", readers, pair.white(pair.difference)))
            people[str(len(rows))] = Person.from_fit(fits[0])
        difference = np.array(rows)
        samples = [difference]
        evidence = pool_people(people)
        probability = evidence.structure_probability
    statistic, clusters = _cluster_test(samples, n_permutations, generator)
    contrast = Contrast(
        structures=names,
        times=times.copy(),
        difference=difference,
        statistic=statistic,
        clusters=[(names[row], float(times[a]), float(times[b]), p) for p, row, a, b in clusters],
        structure_probability={n: probability[match_name(n, list(probability))[0]] for n in names},
        alpha=alpha,
        evidence=evidence,
    )
    mne.utils.logger.info(contrast.summary())
    return contrast


def _loaded(epochs: mne.BaseEpochs) -> mne.BaseEpochs:
    return epochs if epochs.preload else epochs.copy().load_data()


def _each_person(
    first: Any, second: Any, fwd: Any, noise_cov: Any, alpha: float
) -> list[tuple[Average, Average, Head, mne.Covariance | None]]:
    remedy = "Give one person's epochs, or a list with one average for each person."
    check_type("first", first, (list, tuple), remedy)
    check_type("second", second, (list, tuple), remedy)
    columns = [first]
    for name, given in dict(second=second, fwd=fwd, noise_cov=noise_cov).items():
        columns.append(given if isinstance(given, list | tuple) else [given] * len(first))
        if len(columns[-1]) != len(first):
            raise ValueError(f"first has {len(first)} people, and {name} {len(given)}. Match them.")
    if 2.0 ** (1 - len(first)) > alpha:
        raise ValueError(
            f"With {len(first)} people, no permutation test can reach alpha={alpha:g}. Give "
            f"at least {1 - int(np.floor(np.log2(alpha)))}, or test each person's epochs."
        )
    for inst in (*first, *second):
        check_type("Each person's data", inst, (mne.Evoked, mne.BaseEpochs))
    return list(zip(*columns))


def _make_pair(
    first: Average,
    second: Average,
    fwd: Head,
    noise_cov: mne.Covariance | None,
    tmin: float | None,
    tmax: float | None,
) -> _Pair:
    _check_times(first.times, second.times, "The conditions")
    both = [inst if isinstance(inst, mne.Evoked) else inst.average() for inst in (first, second)]
    difference = mne.combine_evoked(both, [1, -1])
    if not difference.data.any():
        raise ValueError("Both conditions hold the same data. Give two different ones.")
    window = window_samples(difference, tmin, tmax)
    op = get_operator(difference.info, fwd, noise_cov, None)
    return _Pair(op, difference, mne.combine_evoked(both, "nave"), window)


def _check_times(ours: Array, theirs: Array, who: str) -> None:
    # A microsecond allows for the single precision of times in FIF files.
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=0, atol=1e-6):
        raise ValueError(f"{who} differ in their times. Resample and crop all data alike.")


def _cluster_test(
    samples: list[Array], n_permutations: int, rng: np.random.Generator
) -> tuple[Array, list[tuple[float, int, int, int]]]:
    """Return t, and each cluster's p-value, structure, and first and last sample.

    ``samples`` holds one or two arrays (n, n_structures, n_times). No cluster spans two structures.
    """
    data = [1e9 * own.transpose(0, 2, 1) for own in samples]
    options: dict[str, Any] = dict(
        threshold=stats.t.isf(_CLUSTER_P / 2, sum(map(len, data)) - len(data)),
        n_permutations=n_permutations,
        adjacency=sparse.eye_array(samples[0].shape[1], format="coo"),
        buffer_size=None,
        verbose="error",
    )
    test = mne.stats.spatio_temporal_cluster_1samp_test
    if len(data) == 2:
        test = mne.stats.spatio_temporal_cluster_test
        options["stat_fun"] = mne.stats.ttest_ind_no_p
    # MNE 1.13 renamed the seed.
    options["rng" if "rng" in inspect.signature(test).parameters else "seed"] = rng.integers(2**31)
    with np.errstate(invalid="ignore"):  # a sample at which all data are zero has no t
        statistic, found, p_values, _ = test(data if len(data) == 2 else data[0], **options)
    clusters = [
        (float(p), int(rows[0]), int(times.min()), int(times.max()))
        for (times, rows), p in zip(found, p_values)
    ]
    return statistic.T, sorted(clusters)
