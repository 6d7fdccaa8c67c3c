"""The checks of a group, whose people share part of their heads' error."""

import warnings
from functools import partial

import numpy as np

from .._utils.typing import Array
from ..group._evidence import GroupEvidence
from ..group._people import Person, pool_people
from ..solvers.evidence._sensitivity import left_by_cortex
from ..source_space._anatomy import name_key
from ..source_space._places import structure_label
from ._cortex import CorticalMap, Explanation
from ._heads import structure_gain
from ._repeats import AverageRepeat, Repeat
from ._result import Validation
from ._workers import run_tasks

# So many points give a structure's mean field.
_N_POINTS = 20
# With fewer people, a half would be no group.
_FEWEST_TO_HALVE = 4


def validate_group(
    people: dict[str, Person],
    group: GroupEvidence,
    repeats: list[Repeat],
    n_draws: int,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> Validation:
    """Pool surrogates of everyone, and pool the real people again without some of them."""
    likeliest = max(group.log_bayes_factor, key=group.log_bayes_factor.__getitem__)
    for repeat, power in zip(repeats, group.subject_power[likeliest]):
        if isinstance(repeat, AverageRepeat):
            _add_weak_cortex(repeat, likeliest, group.times, power)
    names = list(people)
    subsets = {f"without {name}": [n for n in names if n != name] for name in names}
    subsets = {name: kept for name, kept in subsets.items() if len(kept) > 1}
    if len(names) >= _FEWEST_TO_HALVE:
        subsets = {"odd people": names[::2], "even people": names[1::2]} | subsets
    draws = [partial(_surrogate, repeats, seed) for seed in rng.integers(2**63, size=n_draws)]
    refits = [partial(_refit, {n: people[n] for n in kept}) for kept in subsets.values()]
    results = run_tasks([*draws, *refits], n_jobs)
    again = dict(zip(subsets, results[n_draws:]))
    found = group.deep_structures
    unknown = {name: np.full(len(found), np.nan) for name in again}
    return Validation(
        log_bayes_factor=_evidence(group),
        deep_threshold=None,
        surrogate_log_bayes_factor=np.array([evidence for evidence, _ in results[:n_draws]]),
        detectable_current={},
        detectable_interval={},
        sources=[structure_label(name) for name in found],
        is_deep=np.ones(len(found), bool),
        refit_log_bayes_factor={name: evidence for name, (evidence, _) in again.items()},
        survived={name: np.isin(found, credible) for name, (_, credible) in again.items()},
        shift=unknown,
        correlation=dict(unknown),
        noise="people",
        is_rhythm=not repeats[0].question.is_evoked,
        subjects=names,
        _reported=np.array([bool(credible) for _, credible in results[:n_draws]]),
    )


def _add_weak_cortex(repeat: AverageRepeat, structure: str, times: Array, power: Array) -> None:
    """Give a person's surrogates the cortex that best imitates their part in a weak deep source.

    A group can find what makes no map in anyone, so surrogates of the maps alone would be too easy.
    """
    solver = repeat.solver
    own = [n for n in solver.divisions.deep_structures if name_key(n) == name_key(structure)]
    if not own:
        return
    gain = structure_gain(solver, own[0], _N_POINTS).mean(axis=0) / repeat.shape
    space = np.linalg.svd(gain, full_matrices=False)[2]
    readings = space @ (repeat.residual / repeat.shape[:, None])
    if repeat.times is not None and np.ptp(times):
        readings = readings * np.sqrt(np.interp(repeat.times, times, power / power.max(), 0, 0))
    directions, sizes, courses = np.linalg.svd(readings, full_matrices=False)
    field = directions[:, :1].T @ space
    candidates = solver.table.candidates
    imitation = (field - left_by_cortex(candidates, field, repeat.shape)) * repeat.shape
    explanation = Explanation(imitation, np.ones(1), np.zeros(imitation.shape[1]))
    repeat.weak.append(
        (CorticalMap(imitation[0], [explanation], np.ones(1)), sizes[0] * courses[0])
    )


def _evidence(group: GroupEvidence) -> float:
    return max(group.log_bayes_factor.values())


def _surrogate(repeats: list[Repeat], seed: int) -> tuple[float, list[str]]:
    rng = np.random.default_rng(seed)
    shared = int(rng.integers(2**63))
    outcomes = (own.surrogate(own.draw_head(rng, shared), rng, graded=True) for own in repeats)
    return _refit({str(n): Person(outcome.graded, []) for n, outcome in enumerate(outcomes)})


def _refit(people: dict[str, Person]) -> tuple[float, list[str]]:
    """Return some people's evidence, and the credible places of the deep sources that it names."""
    with warnings.catch_warnings(action="ignore"):  # the whole group has given them already
        group = pool_people(people)
    return _evidence(group), group.credible_structures if group.deep_structures else []
