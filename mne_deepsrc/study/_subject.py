"""The work on one subject, which is what a worker is given."""

import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import mne
from joblib import parallel_config
from threadpoolctl import threadpool_limits

from ..forward._division import make_division_forward
from ..group._people import Person
from ..inverse.hierarchical._calls import fit_hierarchical_sp
from ..inverse.hierarchical._fit import HierarchicalFit, read_hierarchical_fit
from ..inverse.hierarchical._operator import HierarchicalOperator, make_hierarchical_operator
from ..io._atomic import FileInUseError
from ..io._cache import Cache
from ..io._files import read_object, write_object
from ..source_space._anatomy import subject_folder
from ..source_space._hierarchy import (
    read_hierarchical_source_space,
    setup_hierarchical_source_space,
)
from ..source_space._part import KEY
from ..workflow._data import prepare_data
from ..workflow._rhythm import Rhythm, fit_rhythm
from ._automatic import plan_recording_head
from ._band import Band, read_rhythm
from ._fingerprint import anatomy_fingerprint, fingerprint
from ._folder import CACHE, TEMPLATE, count_start, read_receipt, recording_file, save_with_receipt
from ._inputs import read_condition, read_input
from ._morph import MORPH_REVISION, Morpher
from ._recording import Recording, has_head
from ._table import TEMPLATE_COLUMNS, fit_rows

OPERATOR_OPTIONS = ("rank", "energy", "artifacts")
# Part of each fit's fingerprint. Fits without it have no graded evidence, and must not be resumed.
_FIT_REVISION = 1
# Warning filters, MNE's log level and BLAS threads belong to the whole process.
_ONE_AT_A_TIME = threading.Lock()
# Dask starts a task again when its worker dies, and joblib never returns if Dask gives up, by
# default at the fourth death. So a subject gives up first. One death may be a job's time limit.
_MAX_LOST = 2
WORKER_LOST = "The worker was lost. If it ran out of memory, lower n_jobs or ask for more."


@dataclass(frozen=True)
class Plan:
    """What is the same for every subject; see ``run_study``."""

    folder: Path
    subjects_dir: Path | None
    baseline: Any
    window: tuple[float | None, float | None]
    source_options: dict[str, Any]
    forward_options: dict[str, Any]
    fit_options: dict[str, Any]
    morph_options: dict[str, Any]
    resume: bool
    template_key: str | None = None
    band: Band | None = None


@dataclass(frozen=True, eq=False)
class Average:
    """An average with the window to fit, in s, and its noise."""

    evoked: mne.Evoked
    window: tuple[float | None, float | None]
    noise_cov: mne.Covariance
    cov_key: str


@dataclass(frozen=True, eq=False)
class Problem:
    """What one fit is made from. ``forward`` gives the forward only when it is needed."""

    data: Average | Rhythm
    data_key: str
    forward: Callable[[], mne.Forward]
    fwd_key: str
    subject: str | None
    subjects_dir: Path | None
    assumptions: list[str]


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


def run_subject(recordings: list[Recording], plan: Plan, call: str) -> list[Outcome]:
    """Fit and morph one subject's recordings. Errors and warnings come back in the outcomes.

    ``call`` is unique to one call of joblib.
    """
    # One BLAS thread gives the same rounding wherever the subject runs. On Dask, joblib would turn
    # the inner loops into tasks too, which then wait forever behind the lock.
    with (
        _ONE_AT_A_TIME,
        threadpool_limits(1),
        parallel_config(backend="sequential"),
        count_start(plan.folder, recordings[0].subject, call) as n_lost,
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
        self.warnings: list[str] = []
        # Only the last value of each step is held, so memory does not grow with the conditions.
        self._last: dict[str, tuple[Any, Any, list[str]]] = {}

    @contextmanager
    def _collect(self) -> Iterator[list[str]]:
        """Gather the warnings of a block, for it and for the blocks around it."""
        outer, own = self.warnings, list[str]()
        self.warnings = own
        try:
            with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
                warnings.simplefilter("ignore")
                for category in (RuntimeWarning, UserWarning):
                    warnings.simplefilter("always", category)
                yield own
        finally:
            own[:] = dict.fromkeys([*own, *(str(w.message) for w in caught)])
            self.warnings = outer
            outer += own

    def _remember(self, step: str, key: Any, make: Callable[[], Any]) -> Any:
        if step in self._last and self._last[step][0] == key:
            self.warnings += self._last[step][2]
        else:
            self._last.pop(step, None)
            with self._collect() as messages:
                value = make()
            self._last[step] = key, value, messages
        return self._last[step][1]

    def _cached(self, step: str, key: str, make: Callable[[], Any]) -> Any:
        """Remember a step on disk too, for reruns and for subjects who share it."""
        path, kind = self.plan.folder / CACHE / f"{step}-{key}.h5", f"cached {step}"

        def read_or_make() -> Any:
            if self.plan.resume:
                with suppress(OSError, ValueError):
                    value, messages = read_object(path, kind)
                    self.warnings += messages
                    return value
            with self._collect() as messages:
                value = make()
            path.parent.mkdir(exist_ok=True)
            # Another worker may be reading its own copy, which then serves as well.
            with suppress(FileInUseError):
                write_object(path, kind, (value, messages), overwrite=True)
            return value

        return self._remember(step, key, read_or_make)

    def _input(self, recording: Recording, name: str) -> tuple[Any, str]:
        """Return one of the recording's objects, and its fingerprint."""
        given = getattr(recording, name)

        def read() -> tuple[Any, str]:
            value = read_input(name, given)
            return value, fingerprint(value)

        return self._remember(
            f"given {name}", given if isinstance(given, Path) else id(given), read
        )

    def anatomy_key(self, subject: str) -> str:
        """Return the fingerprint of a FreeSurfer subject."""
        folder = subject_folder(subject, self.plan.subjects_dir)
        return self._remember(
            "anatomy", subject, lambda: anatomy_fingerprint(folder, self.plan.source_options)
        )

    def source_space(self, subject: str) -> tuple[Callable[[], mne.SourceSpaces], str]:
        """Return a call that gives the study's source space in a subject, and its fingerprint."""
        options = self.plan.source_options
        key = fingerprint(self.anatomy_key(subject), options)

        def make() -> mne.SourceSpaces:
            return setup_hierarchical_source_space(subject, self.plan.subjects_dir, **options)

        return lambda: self._cached("src", key, make), key

    def _forward(self, recording: Recording, info: mne.Info) -> tuple[Callable, str, str | None]:
        """Return a call that gives the forward, its fingerprint, and the FreeSurfer subject."""
        if recording.fwd is not None:
            fwd, key = self._input(recording, "fwd")
            subject, derived = self._describe(recording, fwd["src"])
            return lambda: fwd, fingerprint(key, derived), subject
        if recording.src is None:
            subject = recording.anatomy or recording.subject
            get_src, src_key = self.source_space(subject)
        else:
            src, key = self._input(recording, "src")
            subject, derived = self._describe(recording, src)
            get_src, src_key = lambda: src, fingerprint(key, derived)
        (trans, trans_key), (bem, bem_key) = (self._input(recording, n) for n in ("trans", "bem"))
        options = self.plan.forward_options
        sensors = [info[name] for name in ("chs", "dev_head_t", "comps")]
        key = fingerprint(src_key, trans_key, bem_key, sensors, options)

        def make() -> mne.Forward:
            sensors = info.copy()
            sensors["bads"] = []  # or they would count as bad in every condition that shares it
            fwd = make_division_forward(sensors, trans, get_src(), bem, **options)
            fwd["_orig_sol"] = fwd["sol"]["data"]  # never converted, so one gain is enough
            return fwd

        return lambda: self._cached("fwd", key, make), key, subject

    def _describe(self, recording: Recording, src: mne.SourceSpaces) -> tuple[Any, str | None]:
        """Return a source space's subject, and the fingerprint of any anatomy that divides it."""
        subject = src[0].get("subject_his_id")
        if recording.anatomy not in (None, subject):
            raise ValueError(
                f"anatomy is {recording.anatomy!r}, but the source space is of {subject!r}. Check "
                "that it is this subject's."
            )
        derived = not all(KEY in space for space in src) and self._anatomy_folder(subject)
        return subject, self.anatomy_key(subject) if derived else None

    def _anatomy_folder(self, subject: str | None) -> Path | None:
        """Return subjects_dir if the subject is in it."""
        root = self.plan.subjects_dir
        return root if root and subject and (root / subject).is_dir() else None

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
            with self._collect() as outcome.warnings:
                yield
            log.unlink(missing_ok=True)
        except Exception as error:
            outcome.status = "not morphed" if outcome.rows else "failed"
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
            with self._collect() as messages:
                value, summary = make()
            content = dict(summary=summary, warnings=messages)
            save_with_receipt(path, value, key, content)
            outcome.status = "computed"
        self.warnings += content["warnings"]
        outcome.keys[step] = key
        return content["summary"]

    def _problem(self, recording: Recording, shared: bool) -> Problem:
        """Read a recording, and work out what it leaves open."""
        plan = self.plan
        if plan.band is not None:
            rhythm, key = read_rhythm(recording, plan.band, plan.window)
            return self._with_head(recording, rhythm, key, rhythm.sensors, rhythm.assumptions)
        evoked = read_condition(recording, shared)
        window = plan.window
        cov, cov_key = self._input(recording, "noise_cov")
        assumptions: list[str] = []
        if cov is None or not has_head(recording):
            start = 0.0 if window[0] is None else window[0]
            data = prepare_data(evoked, start, window[1], cov, plan.baseline or "auto")
            evoked = data.evoked
            window = data.tmin, data.tmax
            cov = data.noise_cov
            cov_key = fingerprint(cov)
            assumptions = data.assumptions
        elif plan.baseline is not None:
            evoked.apply_baseline(plan.baseline)
        average = Average(evoked, window, cov, cov_key)
        sensors = evoked.info if has_head(recording) else data.sensors
        key = fingerprint(evoked, window, cov_key)
        return self._with_head(recording, average, key, sensors, assumptions)

    def _with_head(
        self,
        recording: Recording,
        data: Average | Rhythm,
        data_key: str,
        sensors: mne.Info,
        assumptions: list[str],
    ) -> Problem:
        plan = self.plan
        if has_head(recording):
            forward, key, subject = self._forward(recording, sensors)
            root = self._anatomy_folder(subject)
        else:
            options = plan.source_options | plan.forward_options
            head, key = plan_recording_head(recording, sensors, plan.subjects_dir, options)
            make = partial(head.make_forward, Cache(plan.resume and plan.folder / CACHE))
            forward = partial(self._remember, "fwd", key, make)
            subject = head.folder.name
            root = head.folder.parent
            assumptions = [*head.assumptions, *assumptions]
        return Problem(data, data_key, forward, key, subject, root, assumptions)

    def _fit(self, problem: Problem) -> tuple[HierarchicalFit, dict[str, Any]]:
        """Return the fit, and what the tables and the group need of it."""
        given = self.plan.fit_options
        root = problem.subjects_dir
        fit: HierarchicalFit
        if isinstance(problem.data, Rhythm):
            fwd = problem.forward()
            fit = fit_rhythm(
                problem.data, fwd, root, given.get("rank"), given, given.get("artifacts")
            )
        else:
            fit = self._fit_average(problem, problem.data)
        fit.assumptions = [*problem.assumptions, *fit.assumptions]
        fit.subjects_dir = None if root is None else str(root)
        return fit, dict(rows=fit_rows(fit), person=Person.from_fit(fit))

    def _fit_average(self, problem: Problem, average: Average) -> HierarchicalFit:
        given = self.plan.fit_options
        info = average.evoked.info
        root = problem.subjects_dir

        def prepare() -> HierarchicalOperator:
            options = {k: v for k, v in given.items() if k in OPERATOR_OPTIONS}
            return make_hierarchical_operator(
                info, problem.forward(), average.noise_cov, subjects_dir=root, **options
            )

        op = self._remember(
            "operator", fingerprint(info, average.cov_key, problem.fwd_key), prepare
        )
        options: dict[str, Any] = dict(zip(("tmin", "tmax"), average.window))
        options |= {k: v for k, v in given.items() if k not in OPERATOR_OPTIONS}
        return fit_hierarchical_sp(average.evoked, op, **options)

    def _run(self, recording: Recording, shared: bool, outcome: Outcome) -> None:
        plan = self.plan
        problem = self._problem(recording, shared)
        inputs = problem.data_key, problem.fwd_key
        fit_key = fingerprint(*inputs, plan.fit_options, _FIT_REVISION)
        saved = self._saved(outcome, "fit", fit_key, partial(self._fit, problem))
        outcome.rows = saved["rows"]
        outcome.person = saved["person"]
        if plan.template_key is None:
            return

        def make_morpher() -> Morpher:
            template = read_hierarchical_source_space(plan.folder / TEMPLATE)
            return Morpher(
                problem.forward()["src"],
                template,
                plan.subjects_dir,
                plan.morph_options,
                plan.folder / CACHE,
                self._cached,
            )

        def morph() -> Any:
            morpher = self._remember("morpher", problem.fwd_key, make_morpher)
            return morpher(read_hierarchical_fit(self._file(outcome, "fit.h5")))

        subject = problem.subject
        anatomy = self.anatomy_key(subject) if subject and self._anatomy_folder(subject) else None
        key = fingerprint(fit_key, plan.template_key, anatomy, plan.morph_options, MORPH_REVISION)
        for by, centres in self._saved(outcome, "morph", key, morph).items():
            for row in outcome.rows[by]:
                if row[by] in centres:
                    row.update(zip(TEMPLATE_COLUMNS, 1000 * centres[row[by]]))
