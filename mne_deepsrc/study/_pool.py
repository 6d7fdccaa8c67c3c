"""Subjects handed to joblib's workers, and what to say when the pool itself fails."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import mne
from joblib import Parallel, delayed
from mne.utils import logger

from .._utils.checks import warn
from ..io._atomic import scratch_folder
from ._inputs import load_condition
from ._plan import Plan
from ._recording import Recording, runs_of
from ._subject import WORKER_LOST, Outcome, Steps, run_subject

# The errors of loky and of Dask for a process that died. Dask is an extra, so they go by name.
_DEATHS = ("TerminatedWorkerError", "KilledWorker")
_NOT_DELIVERED = (
    "The subject could not be handed to a worker, or its result handed back. Give its inputs as "
    "files, or run it with n_jobs=1."
)


def run_recordings(
    recordings: list[Recording], plan: Plan, n_jobs: int | None
) -> Iterator[Outcome]:
    """Yield the outcome of each recording as it comes."""
    subjects: dict[str, list[Recording]] = {}
    for recording in recordings:
        # These epochs hold an open file, which cannot be sent to another process.
        if any(map(_is_open, runs_of(recording))):
            outcome = Outcome(recording.subject, recording.condition)
            with Steps(plan).reporting(outcome):
                runs = [
                    load_condition(r, recording, plan) if _is_open(r) else r
                    for r in runs_of(recording)
                ]
                recording = replace(recording, data=runs)
            if outcome.error:
                yield outcome
                continue
            for message in outcome.warnings:
                warn(f"{recording.subject}, {recording.condition}: {message}")
        subjects.setdefault(recording.subject, []).append(recording)
    yield from _run_subjects(list(subjects.values()), plan, n_jobs)


def _is_open(run: Any) -> bool:
    return isinstance(run, mne.epochs.EpochsFIF) and not run.preload


def _run_subjects(
    subjects: list[list[Recording]], plan: Plan, n_jobs: int | None
) -> Iterator[Outcome]:
    """Yield each outcome, even if a subject takes its worker down or never reaches it.

    Either ends joblib's call without saying which task it was. The unfinished subjects are then run
    again in halves, until the cause is alone.
    """
    if not subjects:
        return
    left = {own[0].subject: own for own in subjects}
    # Dispatching all at once lets workers that a batch system starts late take their share.
    pool = Parallel(n_jobs, return_as="generator_unordered", batch_size=1, pre_dispatch="all")
    try:
        with scratch_folder(plan.folder) as call:
            for outcomes in pool(delayed(run_subject)(own, plan, call) for own in subjects):
                del left[outcomes[0].subject]
                yield from outcomes
    except Exception as error:
        rest = list(left.values())
        kind = type(error).__name__
        if len(subjects) > 1:
            logger.info(f"After a {kind}, running {len(rest)} subjects again in smaller groups")
            for half in (rest[: len(rest) // 2], rest[len(rest) // 2 :]):
                yield from _run_subjects(half, plan, n_jobs)
            return
        message = f"{WORKER_LOST if kind in _DEATHS else _NOT_DELIVERED} {kind}: {error}"
        yield from (Outcome(r.subject, r.condition, "failed", message) for own in rest for r in own)
