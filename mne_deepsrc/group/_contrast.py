"""Whether a deep current differs between conditions or groups, or follows a variable."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import mne
import numpy as np

from .._utils.checks import check_type, suggest, warn
from .._utils.typing import Array, Rng, Verbose
from ._contrast_result import Contrast
from ._designs import Design
from ._effects import AnyHead, Average, Preparer, Response

_Covariances: TypeAlias = mne.Covariance | Sequence[mne.Covariance] | None
_Effect: TypeAlias = tuple[Response, mne.Evoked, float]


@mne.verbose
def contrast_conditions(
    first: mne.BaseEpochs | Sequence[Average],
    second: mne.BaseEpochs | Sequence[Average],
    fwd: AnyHead | Sequence[AnyHead] = None,
    noise_cov: _Covariances = None,
    *,
    paired: bool = True,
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
    search must also place the difference wave there, within the cluster's own time, since cortex
    leaks into every deep course.

    Parameters
    ----------
    first, second : mne.Epochs | list of (mne.Evoked | mne.Epochs)
        One person's epochs of each condition, whose trials are then permuted. Or a list with one
        entry for each person.
    fwd : Head | mne.Forward | HierarchicalOperator | list | None
        One for all, or one for each person. None fits the template, as :func:`localize` does.
    noise_cov : mne.Covariance | list | None
        The noise of single trials, for all or for each person. None estimates it, as
        :func:`localize` does. Leave it out with operators.
    paired : bool
        Whether both lists hold the same people in the same order. False compares two independent
        groups of any sizes. A list of heads or covariances then has the first group's, and then
        the second's.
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
    pool_evidence, regress_sources
    """
    design, preparer = Design(structures, alpha, n_permutations, rng), Preparer(tmin, tmax)
    if isinstance(first, mne.BaseEpochs):
        check_type("second", second, mne.BaseEpochs, "Give the epochs of both conditions.")
        trials = [_loaded(first), _loaded(second)]
        if min(map(len, trials)) < 2:
            raise ValueError(
                "Each condition needs at least two epochs. Check the rejection limits."
            )
        (person,) = _responses([trials], fwd, noise_cov, preparer)
        condition_effect(person)
        return design.over_trials(person, trials, np.repeat([1.0, 0.0], list(map(len, trials))))
    _check_people("first", first)
    _check_people("second", second)
    if not paired:
        values = check_groups(len(first), len(second), design.alpha)
        people = _responses([[inst] for inst in (*first, *second)], fwd, noise_cov, preparer)
        return design.between_people(people, values)
    if len(first) != len(second):
        raise ValueError(
            f"first has {len(first)} people, and second {len(second)}. Match them, or pass "
            "paired=False for independent groups."
        )
    check_flips(len(first), design.alpha)
    people = _responses(list(zip(first, second)), fwd, noise_cov, preparer)
    return design.within_people(map(condition_effect, people))


@mne.verbose
def regress_sources(
    inst: mne.BaseEpochs | Sequence[Average],
    variable: str | Sequence[float] | Array,
    fwd: AnyHead | Sequence[AnyHead] = None,
    noise_cov: _Covariances = None,
    *,
    structures: str | Sequence[str] | None = None,
    tmin: float | None = 0.0,
    tmax: float | None = None,
    alpha: float = 0.05,
    n_permutations: int = 1024,
    rng: Rng = None,
    verbose: Verbose = None,
) -> Contrast:
    """Test whether and when the current of a deep structure follows a trial's or a person's value.

    A structure must pass the same two tests as in :func:`contrast_conditions`.

    Parameters
    ----------
    inst : mne.Epochs | list of (mne.Evoked | mne.Epochs)
        One person's epochs, or a list with one entry for each person.
    variable : str | array-like
        A column of the epochs' metadata, such as ``"reaction_time"``; a group is then tested on
        each person's slope. Or one value for each trial of one person, or for each person of a
        list, such as their age. Trials and people with NaN are left out, with a warning.
    fwd : Head | mne.Forward | HierarchicalOperator | list | None
        One for all, or one for each person. None fits the template, as :func:`localize` does.
    noise_cov : mne.Covariance | list | None
        The noise of single trials, for all or for each person. None estimates it, as
        :func:`localize` does. Leave it out with operators.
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
    regression : Contrast
        Its ``difference`` is the slope, in Am for each unit of the variable.

    See Also
    --------
    contrast_conditions
    """
    name = (
        variable if isinstance(variable, str) else str(getattr(variable, "name", None) or "value")
    )
    design, preparer = Design(structures, alpha, n_permutations, rng, name), Preparer(tmin, tmax)
    if isinstance(inst, mne.BaseEpochs):
        epochs, values = trials_with(inst, variable)
        (person,) = _responses([[epochs]], fwd, noise_cov, preparer)
        return design.over_trials(person, [epochs], values)
    _check_people("inst", inst)
    if not isinstance(variable, str):
        values = check_values(variable, len(inst), "people")
        known = np.flatnonzero(np.isfinite(values))
        check_ranks(len(known), design.alpha)
        heads, covs = (_each(*pair, len(inst)) for pair in (("fwd", fwd), ("noise_cov", noise_cov)))
        people = (preparer.response([inst[n]], heads[n], covs[n]) for n in known.tolist())
        return design.between_people(people, values[known])
    check_flips(len(inst), design.alpha)

    def effects() -> Iterator[_Effect]:
        for own, head, cov in zip(
            inst, _each("fwd", fwd, len(inst)), _each("noise_cov", noise_cov, len(inst))
        ):
            check_type("Each person's data", own, mne.BaseEpochs, "Averages have no metadata.")
            epochs, values = trials_with(own, variable)
            yield trial_effect(design, preparer.response([epochs], head, cov), epochs, values)

    return design.within_people(effects())


def _loaded(epochs: mne.BaseEpochs) -> mne.BaseEpochs:
    return epochs if epochs.preload else epochs.copy().load_data()


def trials_with(epochs: mne.BaseEpochs, variable: Any) -> tuple[mne.BaseEpochs, Array]:
    """Return the trials that are not rejected and that have a value, and those values."""
    if isinstance(variable, str):
        columns = [] if epochs.metadata is None else [str(name) for name in epochs.metadata.columns]
        if variable not in columns:
            raise ValueError(
                f"The epochs' metadata have no column {variable!r}. Add it, or give one value for "
                f"each trial.{suggest(variable, columns)}"
            )
        variable = epochs.metadata[variable]
    loaded = _loaded(epochs)
    values = check_values(variable, len(epochs.events), "trials")
    values = values[np.isin(epochs.selection, loaded.selection)]
    known = np.isfinite(values)
    return loaded if known.all() else loaded[known], values[known]


def check_values(variable: Any, count: int, what: str) -> Array:
    """Return one number for each of the trials or people, of which some may be NaN."""
    try:
        values = np.array(variable, float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "variable must hold numbers. For two categories, use contrast_conditions."
        ) from error
    if values.shape != (count,):
        raise ValueError(f"There are {count} {what}, and {values.size} values. Give one for each.")
    known = values[np.isfinite(values)]
    if len(known) < 3 or not np.ptp(known):
        raise ValueError(f"variable must vary, and be known for three {what} or more.")
    if len(known) < count:
        warn(f"{count - len(known)} of the {what} have no value, and are left out.")
    return values


def _check_people(name: str, people: Any) -> None:
    remedy = "Give one person's epochs, or a list with one average for each person."
    check_type(name, people, (list, tuple), remedy)
    for inst in people:
        check_type("Each person's data", inst, (mne.Evoked, mne.BaseEpochs))


def check_groups(n_first: int, n_second: int, alpha: float) -> Array:
    """Return 1 for each person of the first group and 0 for the second's, if there are enough."""
    if min(n_first, n_second) < 2:
        raise ValueError("Each group needs at least two people.")
    count = n_first + n_second
    orders = math.comb(count, n_first) / (2 if n_first == n_second else 1)
    _check_power(count, orders, alpha, "Give more")
    return np.repeat([1.0, 0.0], [n_first, n_second])


def check_ranks(count: int, alpha: float) -> None:
    """Require enough people for a regression over them."""
    _check_power(count, math.factorial(min(count, 20)) / 2, alpha, "Give more")


def check_flips(count: int, alpha: float) -> None:
    """Require enough people for a test of their own effects."""
    fewest = 1 - int(np.floor(np.log2(alpha)))
    _check_power(count, 2.0 ** min(count - 1, 64), alpha, f"Give at least {fewest}")


def _check_power(count: int, n_orders: float, alpha: float, remedy: str) -> None:
    if n_orders * alpha < 1:
        raise ValueError(
            f"With {count} people, no permutation test can reach alpha={alpha:g}. {remedy}, or "
            "test each person's epochs."
        )


def _each(name: str, given: Any, count: int) -> Sequence[Any]:
    """Return an argument for each person, from one for all or from a list."""
    if not isinstance(given, list | tuple):
        return [given] * count
    if len(given) != count:
        raise ValueError(f"The data have {count} people, and {name} {len(given)}. Match them.")
    return given


def _responses(
    people: Sequence[Sequence[Average]], fwd: Any, noise_cov: Any, preparer: Preparer
) -> Iterator[Response]:
    """Return each person's response in turn, so that only one operator is in memory."""
    heads, covs = _each("fwd", fwd, len(people)), _each("noise_cov", noise_cov, len(people))
    return map(preparer.response, people, heads, covs)


def condition_effect(person: Response) -> _Effect:
    """Return a person with the difference of their two conditions, whose span is 1."""
    difference = mne.combine_evoked(person.averages, [1, -1])
    if not difference.data.any():
        raise ValueError("Both conditions hold the same data. Give two different ones.")
    return person, difference, 1.0


def trial_effect(
    design: Design, person: Response, epochs: mne.BaseEpochs, values: Array
) -> _Effect:
    """Return a person with the effect of their trials' values, and its span."""
    return person, design.effect(person, person.white(epochs), values), design.span(values)
