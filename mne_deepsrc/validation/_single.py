"""The three checks of one person's fit."""

from functools import partial

import numpy as np

from .._utils.typing import Array
from ..inverse.hierarchical.result._fit import HierarchicalFit, get_table
from ._repeats import AverageRepeat, Outcome, Repeat
from ._result import Validation
from ._sensitivity import both_sides, measure_limits
from ._stability import HALVES, blind_to, compare, sensor_regions, sources_of
from ._workers import run_tasks

# Each structure gets a trial for so many draws, which makes both checks take about as long. Under
# ten trials cannot tell a share of 80% from a half.
_DRAWS_PER_TRIAL = 8
_FEWEST_TRIALS = 10


def validate_person(
    fit: HierarchicalFit,
    repeat: Repeat,
    n_draws: int,
    structures: list[str],
    rng: np.random.Generator,
    n_jobs: int | None,
) -> Validation:
    """Run the surrogates, the added sources of some structures, and the refits."""
    solver = repeat.solver
    seeds = rng.integers(2**63, size=n_draws).tolist()
    pairs = both_sides(solver.divisions.deep_structures)
    n_trials = max(n_draws // _DRAWS_PER_TRIAL, _FEWEST_TRIALS)
    searches = [
        partial(measure_limits, repeat, sides, n_trials, seed)
        for sides, seed in zip(pairs, rng.integers(2**63, size=len(pairs)).tolist())
        if set(sides) & set(structures)
    ]
    regions = sensor_regions(solver, fit._whitener)
    refits = [partial(_without, repeat, directions) for directions in regions.values()]
    draws = [partial(_surrogate, repeat, seed) for seed in seeds]
    results = iter(run_tasks([*searches, partial(_halves, repeat), *refits, *draws], n_jobs))
    limits = {name: limit for _ in searches for name, limit in next(results).items()}
    halves = next(results)
    names = [*HALVES[: len(halves)], *(f"without the {name}" for name in regions)]
    again = dict(zip(names, [*halves, *(next(results) for _ in regions)]))

    found = repeat.observed.found
    labels = dict(zip(fit.support.tolist(), get_table(fit)["label"]))
    support = np.unique(found.division).tolist()
    rivals = [own.artifact for own in repeat.maps]
    is_model = isinstance(repeat, AverageRepeat) and repeat.trials is None
    return Validation(
        log_bayes_factor=repeat.observed.evidence,
        deep_threshold=repeat.question.threshold,
        surrogate_log_bayes_factor=np.array(list(results)),
        detectable_current={name: limit[1] for name, limit in limits.items()},
        detectable_interval={name: (limit[0], limit[2]) for name, limit in limits.items()},
        sources=[str(labels.get(row, solver.divisions.names[row])) for row in support],
        is_deep=solver.divisions.is_deep[support],
        refit_log_bayes_factor={name: evidence for name, (evidence, _) in again.items()},
        survived={name: np.isfinite(own[:, 0]) for name, (_, own) in again.items()},
        shift={name: own[:, 0].copy() for name, (_, own) in again.items()},
        correlation={name: own[:, 1].copy() for name, (_, own) in again.items()},
        noise="model" if is_model else "trials" if isinstance(repeat, AverageRepeat) else "parts",
        is_rhythm=not repeat.question.is_evoked,
        rival_artifacts=sorted({solver.table.artifact(row) for row in rivals if row is not None}),
    )


def _surrogate(repeat: Repeat, seed: int) -> float:
    rng = np.random.default_rng(seed)
    return repeat.surrogate(repeat.draw_head(rng), rng).evidence


def _halves(repeat: Repeat) -> list[tuple[float, Array]]:
    return [_compared(repeat, outcome) for outcome in repeat.halves()]


def _without(repeat: Repeat, directions: Array) -> tuple[float, Array]:
    return _compared(repeat, repeat.search(blind_to(repeat.solver, directions)))


def _compared(repeat: Repeat, outcome: Outcome) -> tuple[float, Array]:
    """Return a refit's evidence, and how it has each of the fit's sources."""
    sources, others = (sources_of(own, repeat.solver) for own in (repeat.observed, outcome))
    return outcome.evidence, compare(sources, others, repeat.question.is_evoked)
