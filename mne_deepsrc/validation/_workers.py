"""Many searches on joblib's workers, with the same results on any number of them."""

from collections.abc import Callable, Sequence
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from mne.utils import ProgressBar

from ..inverse.hierarchical._calls import one_thread

# Each batch takes its own copy of the solver, so there are only enough to keep the workers level
# and to show progress.
_BATCHES_PER_WORKER = 8


def run_tasks(tasks: Sequence[Callable[[], Any]], n_jobs: int | None) -> list[Any]:
    """Return the results of some calls, each of which has its own seed. Put long ones first."""
    n_workers = effective_n_jobs(n_jobs)
    count = len(tasks) if n_workers == 1 else min(_BATCHES_PER_WORKER * n_workers, len(tasks))
    # Arrays that are mapped from a file would slow each of the search's many small products.
    pool = Parallel(n_jobs, return_as="generator", max_nbytes=None, pre_dispatch="n_jobs")
    batches = pool(delayed(_run_batch)(tasks[first::count]) for first in range(count))
    results: list[Any] = [None] * len(tasks)
    for first, batch in zip(ProgressBar(range(count), mesg="Validating"), batches, strict=True):
        results[first::count] = batch
    return results


def _run_batch(tasks: Sequence[Callable[[], Any]]) -> list[Any]:
    with one_thread():
        return [task() for task in tasks]
