"""A list of subjects and conditions, run to one table."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger

from .._utils.checks import check_number, check_option, check_type, suggest, warn
from .._utils.typing import PathLike, Verbose
from ..forward._division import make_division_forward
from ..inverse.hierarchical._calls import fit_hierarchical_sp
from ..inverse.rhythms._spectra import check_band
from ..io._cache import digest, file_digest
from ..source_space._anatomy import subject_folder
from ..source_space._hierarchy import (
    read_hierarchical_source_space,
    setup_hierarchical_source_space,
    write_hierarchical_source_space,
)
from ..validation._calls import N_DRAWS, check_draws
from ..workflow._events import epoch_span
from ..workflow._montage import Montage, read_montage
from ..workflow._rhythm import check_one_question, check_rhythm_options
from ._designs import Inputs
from ._folder import RESULT, STATUS, TABLE, TEMPLATE, prepare_folder
from ._heads import Heads
from ._listing import list_recordings
from ._memory import Memory
from ._plan import Plan
from ._pool import run_recordings
from ._recording import Recording
from ._result import StudyResult
from ._subject import Outcome
from ._table import COLUMNS, make_columns

# The arguments that the study passes itself.
_RESERVED = frozenset(
    "subject subjects_dir info trans src bem evoked fwd noise_cov subject_from subject_to src_to "
    "spacing sparse xhemi n_jobs verbose".split()
)


@mne.verbose
def run_study(
    recordings: Iterable[Recording | mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw | PathLike]
    | PathLike,
    folder: PathLike,
    *,
    conditions: str | Sequence[str] | None = None,
    epoch: tuple[float, float] | None = None,
    montage: Montage | None = None,
    subjects_dir: PathLike | None = None,
    baseline: tuple[float | None, float | None] | None = None,
    tmin: float | None = None,
    tmax: float | None = None,
    fmin: float | None = None,
    fmax: float | None = None,
    control: str | None = None,
    freqs: float | Sequence[float] | None = None,
    template: str | mne.SourceSpaces | None = None,
    source_options: Mapping[str, Any] | None = None,
    forward_options: Mapping[str, Any] | None = None,
    fit_options: Mapping[str, Any] | None = None,
    morph_options: Mapping[str, Any] | None = None,
    validate: bool | int = False,
    resume: bool = True,
    on_failure: str = "warn",
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> StudyResult:
    """Run :func:`fit_hierarchical_sp` on every subject and condition, and make one table.

    Each subject is one joblib task, so the same call runs on a Dask cluster inside
    ``joblib.parallel_config(backend="dask")``. A recording that fails is reported and costs no
    other. A rerun computes only what is missing, or outdated by changed inputs, options or
    code.

    Parameters
    ----------
    recordings : list | path-like
        The subjects and conditions, each a :class:`Recording`, in the table's order. An Evoked,
        Epochs, Raw or their file stands for one person in each of its conditions, with head and
        noise worked out as in :func:`localize`. So do the files in a folder, which may be a BIDS
        tree: a person's runs are combined, and the covariance and anatomy that lie with them are
        used; see :ref:`studies`.
    folder : path-like
        Where results are saved as they come. It is made if need be, and every worker must see it.
    conditions : str | list of str | None
        The conditions to fit. As in MNE, a tag takes all the events that have it. Raw data need
        them: they are the texts of annotations, or the numbers of triggers. None takes all.
    epoch : tuple of float | None
        The times around each event that are cut from raw data, in s. None is -0.2 to 0.5, or more
        if the window or the baseline need it.
    montage : mne.channels.DigMontage | str | path-like | dict | None
        Where everyone's electrodes were, as in :func:`localize`.
    subjects_dir : path-like | None
        FreeSurfer's subjects folder; None means MNE's ``SUBJECTS_DIR``.
    baseline : tuple of (float | None) | None
        The interval, in s, whose mean is subtracted first. None leaves the data as they are,
        or does as :func:`localize` does for a recording whose head or noise is worked out.
    tmin : float | None
        The start of the fitted window, in s; None is the start of the data, or time 0 for a
        recording whose head or noise is worked out.
    tmax : float | None
        Its end.
    fmin, fmax : float | None
        A band, in Hz. Each condition's epochs are then fitted by :func:`fit_oscillation`.
    control : str | None
        The condition of each person's epochs that is the band's control, and is not itself fitted.
        None takes the time before the stimulus.
    freqs : float | sequence of float | None
        The frequencies of a phase-locked response, in Hz, for :func:`fit_steady_state`.
    template : str | mne.SourceSpaces | None
        The FreeSurfer subject to morph each estimate to, such as ``"fsaverage"``, or a source space
        of it. None does not morph. Morphing deep structures needs the ``morph`` extra.
    source_options : dict | None
        Keywords of :func:`setup_hierarchical_source_space`, for the source spaces that are set up
        here, the template's included.
    forward_options : dict | None
        ``meg``, ``eeg`` and ``mindist`` of :func:`make_division_forward`.
    fit_options : dict | None
        Keywords of :func:`fit_hierarchical_sp`, and ``energy`` of
        :func:`make_hierarchical_operator`.
    morph_options : dict | None
        Keywords of :func:`mne.compute_source_morph`. ``zooms`` is 5 mm unless given.
    validate : bool | int
        Whether to run :func:`validate_fit` on every recording, or with how many surrogates. The
        table of recordings then has ``deep_p_value``; see :meth:`StudyResult.get_validation`.
    resume : bool
        If False, everything is computed again.
    on_failure : "warn" | "raise" | "ignore"
        What to do about failed recordings, once all the others are done and saved.
    n_jobs : int | None
        How many subjects run at once; -1 means one on every core. None means one, or what
        :class:`joblib.parallel_config` sets.
    verbose : bool | str | int | None
        MNE's logging level for this call. At ``"info"`` each finished recording is logged.

    Returns
    -------
    study : StudyResult
        The tables, the group's evidence, contrasts and report, and the way to each fit. It is also
        saved in ``folder``, with ``table.csv`` and ``recordings.csv``.

    See Also
    --------
    read
    """
    check_option("on_failure", on_failure, ("warn", "raise", "ignore"))
    if n_jobs is not None and check_number("n_jobs", n_jobs, integer=True) == 0:
        raise ValueError("n_jobs cannot be 0. Give a number of processes, or -1 for every core.")
    subjects_dir = subjects_dir or mne.get_config("SUBJECTS_DIR")
    root = Path(subjects_dir).expanduser().absolute() if subjects_dir else None
    check_one_question(freqs, fmin, fmax, control)
    if control is not None:
        check_type("control", control, str, "Name a condition that each person's epochs have.")
    band = None if (fmin, fmax, control) == (None,) * 3 else check_band(fmin, fmax)
    is_rhythm = band is not None or freqs is not None
    interval = None if baseline is None else _check_interval("baseline", baseline)
    window = _check_interval("(tmin, tmax)", (tmin, tmax))
    span = None if epoch is None else _check_interval("epoch", epoch)
    recordings, root = list_recordings(recordings, _check_names(conditions), root, is_rhythm)
    plan = Plan(
        folder=Path(folder).expanduser().absolute(),
        subjects_dir=root,
        baseline=interval,
        window=window,
        epoch=epoch_span(span, *window, *(interval or ())),
        band=band,
        control=control,
        freqs=None if freqs is None else _check_frequencies(freqs),
        montage=read_montage(montage),
        source_options=_check_options("source", source_options, setup_hierarchical_source_space),
        forward_options=_check_options("forward", forward_options, make_division_forward),
        fit_options=_check_options("fit", fit_options, fit_hierarchical_sp, "energy"),
        morph_options=_check_options("morph", morph_options, mne.compute_source_morph),
        resume=bool(resume),
    )
    if is_rhythm:
        check_rhythm_options(plan.fit_options, baseline=baseline)
        recordings = [
            r for r in recordings if control is None or control not in (r.condition, r.event)
        ]
        if not recordings:
            raise ValueError(f"Every recording is of the control, {control!r}. List another too.")
    method = plan.fit_options.get("method", "evidence")
    check_option("method", method, ("evidence", "pursuit"))
    if validate is not False:
        n_draws = check_draws("validate", N_DRAWS if validate is True else validate, method)
        plan = dataclasses.replace(plan, n_draws=n_draws)
    prepare_folder(plan.folder)
    if not plan.resume:
        plan.cache().clear()
    template_digest = None
    if template is not None:
        plan = dataclasses.replace(plan, template_key=_save_template(template, plan))
        template_digest = file_digest(plan.folder / TEMPLATE)

    done = {}
    for outcome in run_recordings(recordings, plan, n_jobs):
        done[outcome.subject, outcome.condition] = outcome
        logger.info(f"[{len(done)}/{len(recordings)}] {_name(outcome)}: {outcome.status}")
    outcomes = [done[r.subject, r.condition] for r in recordings]

    study = _assemble(outcomes, plan.folder, template_digest)
    study._inputs, study._given = Inputs.pack(recordings, plan), (recordings, plan)
    study.save(plan.folder / RESULT, overwrite=True)
    study.write_table(plan.folder / TABLE, overwrite=True)
    study.write_table(plan.folder / STATUS, by="recording", overwrite=True)
    _report(outcomes, plan.folder, on_failure)
    return study


def _check_interval(name: str, interval: Any) -> tuple[float | None, float | None]:
    if not isinstance(interval, tuple | list) or len(interval) != 2:
        raise ValueError(f"{name} must be a start and an end in s, got {interval!r}.")
    start, end = (t if t is None else check_number(f"Each of {name}", t) for t in interval)
    if start is not None and end is not None and start > end:
        raise ValueError(f"{name} must not end before it starts, got {interval!r}.")
    return start, end


def _check_names(conditions: str | Sequence[str] | None) -> list[str] | None:
    if conditions is None:
        return None
    # Triggers go by their numbers.
    names = list(dict.fromkeys(map(str, np.ravel(conditions).tolist())))
    if not names:
        raise ValueError("conditions is empty. Name at least one, or leave it out.")
    return names


def _check_frequencies(freqs: float | Sequence[float]) -> list[float]:
    return [check_number("freqs", f, 0, strict=True, unit="Hz") for f in np.ravel(freqs).tolist()]


def _check_options(step: str, options: Any, function: Callable, *extra: str) -> dict[str, Any]:
    """Catch a misspelt keyword before any subject is run."""
    if options is None:
        return {}
    check_type(f"{step}_options", options, Mapping, "Give a dict of keywords.")
    known = [n for n in (*inspect.signature(function).parameters, *extra) if n not in _RESERVED]
    for name in options:
        if name not in known:
            raise ValueError(
                f"{step}_options takes {', '.join(known)}; got {name!r}.{suggest(str(name), known)}"
            )
    return dict(options)


def _save_template(template: Any, plan: Plan) -> str:
    """Put the template's source space where the workers read it, and return its fingerprint."""
    check_type("template", template, (str, mne.SourceSpaces))
    heads = Heads(plan, Memory())
    src = heads.template(template) if isinstance(template, str) else template
    subject = src[0].get("subject_his_id")
    if subject is None or src[0]["coord_frame"] != FIFF.FIFFV_COORD_MRI:
        raise ValueError(
            "template must be a subject's source space in the MRI frame, not that of a forward."
        )
    subject_folder(subject, plan.subjects_dir)
    write_hierarchical_source_space(plan.folder / TEMPLATE, src, overwrite=True)
    # Read back, so that a new source space and its cached copy give one fingerprint.
    return digest(
        [read_hierarchical_source_space(plan.folder / TEMPLATE), heads.anatomy_key(subject)]
    )


def _assemble(outcomes: list[Outcome], folder: Path, template_digest: str | None) -> StudyResult:
    rows: dict[str, list[dict]] = {by: [] for by in COLUMNS}
    for outcome in outcomes:
        names = dict(subject=outcome.subject, condition=outcome.condition)
        notes = dict(
            status=outcome.status, warnings=" | ".join(outcome.warnings), error=outcome.error
        )
        for by in COLUMNS:
            own = outcome.rows.get(by, [{}] if by == "recording" else [])
            rows[by] += [row | names | notes for row in own]
    tables = {by: make_columns(by, rows[by], template_digest is not None) for by in COLUMNS}
    if any("validation" in outcome.keys for outcome in outcomes):
        tables["recording"]["deep_p_value"] = np.array([outcome.p_value for outcome in outcomes])
    return StudyResult(
        folder=folder,
        _tables=tables,
        _keys={(o.subject, o.condition): o.keys for o in outcomes},
        _template_digest=template_digest,
        _people={(o.subject, o.condition): o.person for o in outcomes if o.person},
    )


def _name(outcome: Outcome) -> str:
    return f"{outcome.subject}, {outcome.condition}"


def _report(outcomes: list[Outcome], folder: Path, on_failure: str) -> None:
    """Pass on the workers' warnings, each once, and then the failures."""
    sources: dict[str, list[str]] = {}
    for outcome in outcomes:
        for message in outcome.warnings:
            sources.setdefault(message, []).append(_name(outcome))
    for message, names in sources.items():
        more = f" and {len(names) - 1} more" * (len(names) > 1)
        warn(f"{names[0]}{more}: {message}")
    failed = [f"\n  {_name(o)} ({o.status}): {o.error}" for o in outcomes if o.error]
    if failed and on_failure != "ignore":
        message = (
            f"{len(failed)} of {len(outcomes)} recordings did not finish; {folder / STATUS} lists "
            f"them. What did finish is saved: mend these and run again.{''.join(failed[:5])}"
        )
        if on_failure == "raise":
            raise RuntimeError(message)
        warn(message)
