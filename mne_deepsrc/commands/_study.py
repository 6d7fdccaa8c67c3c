"""``mne-deepsrc study``: from a folder of recordings to the group's answer and one report."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import joblib
import mne

import mne_deepsrc as ds

from .._utils.checks import import_extra
from .._utils.tables import html_table
from ..group._evidence import GroupEvidence
from ..study._bids import is_bids
from ..study._derivative import check_derivative, write_derivative
from ..study._folder import STATUS, TABLE
from ..validation._calls import check_draws
from ..viz._group import pool_study
from ._designs import plan_tests, save_contrasts
from ._output import describe_call, given_options, save_report, say

_REPORT = "report.html"
# Seconds to wait for a scheduler.
_PATIENCE = 10


def run(args: Namespace) -> None:
    """Fit everyone, pool each condition, run the tests, and write the tables and the report."""
    if as_derivative := is_bids(args.source):
        check_derivative(args.folder)
    if args.validate is not None:
        check_draws("--validate", args.validate)
    tests = plan_tests(args)
    fmin, fmax = args.band or (None, None)
    n_jobs = -1 if args.scheduler and args.n_jobs is None else args.n_jobs
    with _cluster(args.scheduler) if args.scheduler else nullcontext():
        study = ds.run_study(
            args.source,
            args.folder,
            conditions=args.condition,
            fmin=fmin,
            fmax=fmax,
            source_options=given_options(args, "structures"),
            fit_options=given_options(args, "deep_threshold", "model_error"),
            resume=not args.overwrite,
            n_jobs=n_jobs,
            verbose="info",  # one line for each recording
            **given_options(args, *"epoch montage subjects_dir baseline tmin tmax".split()),
            **given_options(args, "control", "freqs", "validate"),
        )
    if len(study.failures) == len(study._keys):
        raise RuntimeError(f"No recording could be fitted. {study.folder / STATUS} says why.")
    groups = pool_study(study)
    report = mne.Report(title=f"Sources of {args.source.absolute().name}")
    ds.viz.add_to_report(report, study)
    contrasts, errors = [], []
    for test in tests:
        try:
            contrasts.append(test(study))
        except ValueError as error:  # failed fits may leave too few people for one of the tests
            errors.append(error)
        else:
            ds.viz.add_to_report(report, contrasts[-1])
    saved = save_contrasts(contrasts, study.folder)
    given = describe_call(args)
    table = html_table({"Setting": given, "Value": given.values()})
    report.add_html(table, "Settings", section="What the study was given", tags="input")
    save_report(report, study.folder / _REPORT, overwrite=True)
    pooled = {name: group for name, group in groups.items() if isinstance(group, GroupEvidence)}
    if as_derivative:
        write_derivative(study, pooled, args.source)
    for name, group in groups.items():
        say(f"\n{name}\n{pooled[name].summary() if name in pooled else group}")
    for contrast in contrasts:
        say(f"\n{contrast.summary()}")
    names = TABLE, STATUS, _REPORT, *saved
    say("\n" + "\n".join(f"Saved {study.folder / name}" for name in names))
    if errors:
        raise errors[0]


@contextmanager
def _cluster(address: str) -> Iterator[None]:
    """Send joblib's tasks to a Dask scheduler."""
    distributed = import_extra("distributed", "cluster", "--scheduler")
    try:
        client = distributed.Client(address, timeout=_PATIENCE)
    except (OSError, ValueError) as error:
        raise OSError(
            f"No Dask scheduler answers at {address}. Give the address that dask scheduler prints, "
            "such as tcp://HOST:8786."
        ) from error
    with client:
        if not client.nthreads():
            say("Waiting for the scheduler's first worker")
            client.wait_for_workers(1)
        with joblib.parallel_config(backend="dask") as config:
            # Told of one worker, joblib would run everything here, even with more on their way.
            count = config["backend"].effective_n_jobs
            config["backend"].effective_n_jobs = lambda n_jobs: max(count(n_jobs), 2)
            yield
