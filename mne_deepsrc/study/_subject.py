"""The work on one subject, which is what a worker is given."""

import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import mne
from joblib import parallel_config
from threadpoolctl import threadpool_limits

from ..group._people import Person
from ..inverse.common._screening import screen_evoked
from ..inverse.hierarchical._calls import fit_hierarchical_sp
from ..inverse.hierarchical._operator import HierarchicalOperator, make_hierarchical_operator
from ..inverse.hierarchical.result._fit import HierarchicalFit, read_hierarchical_fit
from ..io._cache import digest, fingerprint
from ..source_space._hierarchy import read_hierarchical_source_space
from ..validation._calls import validate_fit
from ..validation._result import Validation
from ..workflow._data import Data, prepare_data
from ..workflow._localize import Prepared
from ..workflow._montage import apply_montage
from ..workflow._rhythm import fit_rhythm, prepare_rhythm, prepare_steady_state
from ._folder import CACHE, TEMPLATE, count_start, read_receipt, recording_file, save_with_receipt
from ._heads import Fields, Heads
from ._inputs import read_conditions
from ._memory import Memory
from ._morph import Morpher
from ._plan import Plan
from ._recording import Recording, has_head
from ._runs import Combined
from ._table import TEMPLATE_COLUMNS, fit_rows

OPERATOR_OPTIONS = ("rank", "energy", "artifacts")
# Warning filters, MNE's log level and BLAS threads belong to the whole process.
_ONE_AT_A_TIME = threading.Lock()
# Dask starts a task again when its worker dies, and joblib never returns if Dask gives up, by
# default at the fourth death. So a subject gives up first. One death may be a job's time limit.
_MAX_LOST = 2
WORKER_LOST = "The worker was lost. If it ran out of memory, lower n_jobs or ask for more."
_NOT_SHARED = (
    "The worker does not see the study's folder, so its results would be lost. Give a folder on a "
    "file system that the caller and all workers share under one path."
)


@dataclass
class Outcome:
    """What became of one recording. ``keys`` has the fingerprint of each file that is valid."""

    subject: str
    condition: str
    status: str = "resumed"
    error: str = ""
    warnings: list[str] = field(default_factory=list)
    rows: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    keys: dict[str, str] = field(default_factory=dict)
    person: Person | None = None
    p_value: float = float("nan")


def run_subject(recordings: list[Recording], plan: Plan, call: Path) -> list[Outcome]:
    """Fit and morph one subject's recordings. Errors and warnings come back in the outcomes.

    ``call`` is a folder that the caller has made in the study's, for this one call of joblib.
    """
    if not call.is_dir():
        return [Outcome(r.subject, r.condition, "failed", _NOT_SHARED) for r in recordings]
    # One BLAS thread gives the same rounding wherever the subject runs. On Dask, joblib would turn
    # the inner loops into tasks too, which then wait forever behind the lock.
    with (
        _ONE_AT_A_TIME,
        threadpool_limits(1),
        parallel_config(backend="sequential"),
        count_start(plan.folder, recordings[0].subject, call.name) as n_lost,
    ):
        if n_lost >= _MAX_LOST:
            return [Outcome(r.subject, r.condition, "failed", WORKER_LOST) for r in recordings]
        steps = Steps(plan)
        files = [r.data for r in recordings if isinstance(r.data, Path)]
        shared = [isinstance(r.data, Path) and files.count(r.data) > 1 for r in recordings]
        return [steps.run(recording, twice) for recording, twice in zip(recordings, shared)]


class Steps:
    """The steps from files to table rows, each remembered for the subject's next condition."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.memory = Memory()
        self.heads = Heads(plan, self.memory)

    def run(self, recording: Recording, shared: bool) -> Outcome:
        """Take one recording as far as it goes."""
        outcome = Outcome(recording.subject, recording.condition)
        with self.reporting(outcome):
            self._run(recording, shared, outcome)
        return outcome

    @contextmanager
    def reporting(self, outcome: Outcome) -> Iterator[None]:
        """Put a block's warnings and any error into ``outcome``, and its traceback into a file."""
        log = self._file(outcome, "error.txt")
        try:
            with self.memory.collect() as outcome.warnings:
                yield
            log.unlink(missing_ok=True)
        except Exception as error:
            outcome.status = "not morphed" if outcome.rows else "failed"
            if outcome.rows and self.plan.n_draws and "validation" not in outcome.keys:
                outcome.status = "not validated"
            outcome.error = f"{type(error).__name__}: {error}"
            with suppress(OSError):  # a full disk may be the error
                log.parent.mkdir(parents=True, exist_ok=True)
                log.write_text(traceback.format_exc(), encoding="utf-8", errors="replace")

    def _file(self, outcome: Outcome, ending: str) -> Path:
        return recording_file(self.plan.folder, outcome.subject, outcome.condition, ending)

    def _saved(self, outcome: Outcome, step: str, key: str, make: Callable[[], Any]) -> Any:
        """Return what the tables need of a step, which runs only if no valid result is saved."""
        path = self._file(outcome, f"{step}.h5")
        content = read_receipt(path, key) if self.plan.resume else None
        if content is None:
            with self.memory.collect() as messages:
                value, summary = make()
            content = dict(summary=summary, warnings=messages)
            save_with_receipt(path, value, key, content)
            outcome.status = "computed"
        self.memory.warnings += content["warnings"]
        outcome.keys[step] = key
        return content["summary"]

    def prepare(self, recording: Recording, found: list[Combined]) -> tuple[Prepared, Any]:
        """Return the data as they are fitted, and what the fit follows from."""
        plan, inst = self.plan, found[0].inst
        start, end = plan.window[0] or 0.0, plan.window[1]
        if recording.noise_cov is not None and (plan.band or plan.freqs):
            raise ValueError("The fit of a rhythm finds the noise in its data. Omit noise_cov.")
        if plan.band is not None:
            control = found[1].inst if len(found) > 1 else None
            return prepare_rhythm(inst, control, start, end, *plan.band), [inst, control]
        if plan.freqs is not None:
            return prepare_steady_state(inst, plan.freqs, start, end), inst
        cov = apply_montage(self.memory.given(recording, "noise_cov")[0], plan.montage)
        if cov is None or not has_head(recording):
            data = prepare_data(inst, start, end, cov, plan.baseline or "auto")
        else:
            if plan.baseline is not None:
                inst.apply_baseline(plan.baseline)
            evoked, notes = screen_evoked(inst)
            window = [
                float(e) if t is None else t for t, e in zip(plan.window, inst.times[[0, -1]])
            ]
            data = Data(evoked, window[0], window[1], cov, notes)
        if isinstance(path := recording.noise_cov, Path):
            note = f"The noise covariance is that of {path.name}."
            data = replace(data, assumptions=[*data.assumptions, note])
        return data, [data.evoked, data.tmin, data.tmax, data.noise_cov]

    def _fit(
        self, data: Prepared, fields: Fields, notes: list[str]
    ) -> tuple[HierarchicalFit, dict[str, Any]]:
        """Return the fit, and what the tables and the group need of it."""
        given, root = self.plan.fit_options, fields.subjects_dir
        if isinstance(data, Data):
            fit = self._fit_average(data, fields)
        else:
            fwd = fields.make()
            fit = fit_rhythm(data, fwd, root, given.get("rank"), given, given.get("artifacts"))
        said = [*fields.assumptions, *notes, *data.assumptions, *fit.assumptions]
        fit.assumptions = list(dict.fromkeys(said))
        fit.subjects_dir = None if root is None else str(root)
        return fit, dict(rows=fit_rows(fit), person=Person.from_fit(fit))

    def operator(self, info: mne.Info, cov: mne.Covariance, fields: Fields) -> HierarchicalOperator:
        """Return the operator of some sensors, their noise and their head."""

        def prepare() -> HierarchicalOperator:
            options = {k: v for k, v in self.plan.fit_options.items() if k in OPERATOR_OPTIONS}
            return make_hierarchical_operator(
                info, fields.make(), cov, subjects_dir=fields.subjects_dir, **options
            )

        return self.memory.remember("operator", digest([info, cov, fields.key]), prepare)

    def _fit_average(self, data: Data, fields: Fields) -> HierarchicalFit:
        given, op = self.plan.fit_options, self.operator(data.evoked.info, data.noise_cov, fields)
        options: dict[str, Any] = dict(tmin=data.tmin, tmax=data.tmax)
        options |= {k: v for k, v in given.items() if k not in OPERATOR_OPTIONS}
        fit = fit_hierarchical_sp(data.evoked, op, **options)
        if fit._origin is not None:
            fit._origin.baseline = data.evoked.baseline
        return fit

    def _validate(
        self, outcome: Outcome, found: list[Combined], fields: Fields
    ) -> tuple[Validation, float]:
        """Return the validation of a saved fit, and its p-value."""
        check = validate_fit(
            read_hierarchical_fit(self._file(outcome, "fit.h5")),
            found[0].inst,
            control=found[1].inst if len(found) > 1 else None,
            head=fields.make(),
            n_draws=self.plan.n_draws,
            verbose="warning",
        )
        return check, check.p_value

    def _run(self, recording: Recording, shared: bool, outcome: Outcome) -> None:
        plan = self.plan
        found = read_conditions(recording, plan, shared)
        data, content = self.prepare(recording, found)
        fields = self.heads.fields(recording, data.sensors, found[0].positions)
        question = None if isinstance(data, Data) else [plan.window, plan.band, plan.freqs]
        fit_key = fingerprint(content, question, fields.key, plan.fit_options)
        fit = partial(self._fit, data, fields, found[0].assumptions)
        saved = self._saved(outcome, "fit", fit_key, fit)
        outcome.rows = saved["rows"]
        outcome.person = saved["person"]
        if plan.n_draws:
            validate = partial(self._validate, outcome, found, fields)
            key = fingerprint(fit_key, found[0].inst, plan.n_draws)
            outcome.p_value = self._saved(outcome, "validation", key, validate)
        if plan.template_key is None:
            return

        def make_morpher() -> Morpher:
            template = read_hierarchical_source_space(plan.folder / TEMPLATE)
            src, cache = fields.make()["src"], plan.folder / CACHE
            return Morpher(src, template, plan.subjects_dir, plan.morph_options, cache)

        def morph() -> Any:
            morpher = self.memory.remember("morpher", fields.key, make_morpher)
            return morpher(read_hierarchical_fit(self._file(outcome, "fit.h5")))

        anatomy = self.heads.anatomy_key(fields.subject)
        key = fingerprint(fit_key, plan.template_key, anatomy, plan.morph_options)
        for by, centres in self._saved(outcome, "morph", key, morph).items():
            for row in outcome.rows[by]:
                if row[by] in centres:
                    row.update(zip(TEMPLATE_COLUMNS, 1000 * centres[row[by]]))
