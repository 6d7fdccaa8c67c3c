"""``mne-deepsrc localize``: from a user's files to an estimate, a fit and a report."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import mne

import mne_deepsrc as ds

from .._utils.tables import html_table
from ..forward._geometry import read_trans
from ..head._plan import plan_head
from ..inverse.common._prepare import make_whitener
from ..inverse.hierarchical.result._fit import HierarchicalFit, get_model
from ..io._cache import Cache
from ..io._conditions import condition_names
from ..io._files import atomic_write, write_estimate
from ..io._inputs import read_input
from ..io._recordings import bare_name
from ..source_space._anatomy import load_image, subject_file, subject_folder
from ..validation._calls import check_draws
from ..validation._result import Validation
from ..workflow._data import Data
from ..workflow._localize import Prepared, fit_data, fit_options
from ..workflow._rhythm import Rhythm, check_one_question, check_rhythm_options
from ._data import Averaged, read_data
from ._output import check_output, describe_call, given_options, save_report, say
from ._rhythm import describe_rhythm, read_response, read_rhythm

_ENDINGS = dict(stc="stc.h5", src="src.fif.gz", fit="fit.h5", report="report.html")
_ENDINGS |= dict(fwd="fwd.h5", validation="validation.h5")
_ONLY_FOR_AVERAGES = ("cov", "baseline", "highpass", "lowpass")


def run(args: Namespace) -> None:
    """Check everything that is quick to check, and then compute and save."""
    if args.subject is not None and args.mri is None:
        subject_folder(args.subject, args.subjects_dir)
    paths, options, cache = _outputs(args), _method_options(args), _cache(args)
    data = _read(args, options)
    trans = args.trans
    if trans not in (None, "fsaverage"):
        path = Path(trans).expanduser()
        trans = read_input("--trans", path, read_trans, "a head-to-MRI transform")
    choices = "mri subject subjects_dir bem conductivity ico structures hippocampus mindist".split()
    head = plan_head(data.sensors, trans=trans, **given_options(args, *choices))
    folder = head.folder
    image = _image(args, folder)
    given = _describe(data, args) | {"Head model": head.conductor.words}
    say("\n".join(f"{name}: {value}" for name, value in given.items()))

    fwd = head.make_forward(cache, args.n_jobs, say)
    say("Searching")
    fit = fit_data(data, fwd, folder.parent, head.assumptions, args.rank, options)
    say("Saving")
    _save(fit, fwd, paths, args)
    given |= describe_call(args)
    report = mne.Report(title=f"Sources of {_name(args)}", subjects_dir=folder.parent)
    ds.viz.add_to_report(report, fit, image=image)
    summary = fit.summary()
    if args.validate:
        say("Validating")
        check = _validate(fit, data, args)
        check.save(paths["validation"], args.overwrite)
        ds.viz.add_to_report(report, check)
        summary += f"\n\n{check.summary()}"
    table = html_table({"Setting": given, "Value": given.values()})
    report.add_html(table, "Settings", section="What the search was given", tags="input")
    if isinstance(data, Data):
        window = (data.tmin, data.tmax)
        shown = get_model(fit).whitener.ch_names
        figure = data.evoked.plot(shown, spatial_colors=False, highlight=window, show=False)
        report.add_figure(figure, "Sensors", section="What the search was given", tags="input")
        plt.close(figure)
    save_report(report, paths["report"], args.overwrite)
    say(f"\n{summary}\n\n" + "\n".join(f"Saved {path}" for path in paths.values()))


def _read(args: Namespace, options: dict[str, Any]) -> Prepared:
    check_one_question(args.freqs, args.band, args.control)
    if args.band is None and args.freqs is None:
        if args.control:
            raise ValueError("--control is the control of a band. Name it with --band FMIN FMAX.")
        return read_data(args)
    unused = {f"--{name}": getattr(args, name) for name in _ONLY_FOR_AVERAGES}
    unused["--weights"] = None if args.weights == ["nave"] else args.weights
    check_rhythm_options(options, **unused)
    return read_rhythm(args) if args.freqs is None else read_response(args)


def _validate(fit: HierarchicalFit, data: Prepared, args: Namespace) -> Validation:
    options = dict(n_draws=args.validate, n_jobs=args.n_jobs)
    if isinstance(data, Rhythm):
        return ds.validate_fit(fit, data.active.inst, control=data.control.inst, **options)
    if not isinstance(data, Data):
        return ds.validate_fit(fit, data.inst, **options)
    return ds.validate_fit(
        fit, data.epochs if isinstance(data, Averaged) else data.evoked, **options
    )


def _describe(data: Prepared, args: Namespace) -> dict[str, str]:
    path = args.file or args.evoked
    if isinstance(data, Rhythm):
        return {"Data": str(path)} | describe_rhythm(data)
    if not isinstance(data, Data):
        return {"Data": str(path), "Frequencies": ", ".join(f"{f:g} Hz" for f in data.frequencies)}
    evoked = data.evoked
    whitener = make_whitener(evoked.info, data.noise_cov, rank=args.rank)
    return {
        "Data": f"{condition_names([evoked.comment])[0]}, from {path}",
        "Trials": "1, or not known" if evoked.nave == 1 else f"{evoked.nave:g}",
        "Window": f"{1000 * data.tmin:z.1f} to {1000 * data.tmax:z.1f} ms",
        "Band": f"{evoked.info['highpass']:.3g} to {evoked.info['lowpass']:.4g} Hz",
        "Channels": f"{len(whitener.ch_names)} of rank {whitener.rank}",
    }


def _name(args: Namespace) -> str:
    """Return the subject, or without one the file's name less its ending."""
    return args.subject or bare_name(args.file or args.evoked)


def _cache(args: Namespace) -> Cache:
    if args.no_cache and args.cache:
        raise ValueError("--cache and --no-cache contradict each other. Give one.")
    return Cache(args.cache or not args.no_cache)


def _outputs(args: Namespace) -> dict[str, Path]:
    name = f"{_name(args)}-deepsrc"
    prefix = os.path.expanduser(args.out or name)
    if os.path.isdir(prefix) or prefix.endswith(("/", os.sep)):
        prefix = os.path.join(prefix, name)
    for ending in _ENDINGS.values():  # the name of any one output stands for all
        prefix = prefix.removesuffix(f"-{ending}")
    is_wanted = dict(fwd=args.save_forward, validation=args.validate)
    return {
        kind: check_output(Path(f"{prefix}-{ending}"), args.overwrite)
        for kind, ending in _ENDINGS.items()
        if is_wanted.get(kind, True)
    }


def _method_options(args: Namespace) -> dict[str, Any]:
    options = given_options(args, "method", "deep_threshold", "model_error", "lambda2")
    if args.validate is not None:
        check_draws("--validate", args.validate, args.method)
    if args.n_jobs == 0:
        raise ValueError("--n-jobs must not be 0. Give a number of threads, or -1 for every core.")
    if args.sparsity not in (None, ["auto"]):
        if len(args.sparsity) > 2 or not all(word.isdecimal() for word in args.sparsity):
            raise ValueError("--sparsity must be auto, or one or two whole numbers.")
        counts = tuple(map(int, args.sparsity))
        options["sparsity"] = counts if len(counts) == 2 else counts[0]
    return fit_options(**options)


def _image(args: Namespace, folder: Path) -> Any:
    """Return the anatomy of the slices: the user's, or the first with the smallest voxels."""
    if args.image is not None:
        return load_image(args.image, folder.name, folder.parent)
    images = [folder / "mri" / f"{name}.mgz" for name in ("T1", "brain", "orig")]
    found = [load_image(path) for path in images if path.is_file()]
    if not found:
        return load_image(subject_file(folder.name, folder.parent, "mri/aseg.mgz"))
    return min(found, key=lambda image: round(float(max(image.header.get_zooms()[:3])), 1))


def _save(fit: HierarchicalFit, fwd: mne.Forward, paths: dict[str, Path], args: Namespace) -> None:
    fit.save(paths["fit"], args.overwrite)
    stc = fit.to_stc(pick_ori="vector" if args.vector else None)
    write_estimate(paths["stc"], stc, args.overwrite)
    # MNE needs the estimate's own points to morph or plot it. They are saved in the MRI frame.
    src = fwd["src"].copy()
    for space in src:
        mne.transform_surface_to(space, "mri", fwd["mri_head_t"], copy=False)
    with atomic_write(paths["src"], args.overwrite) as scratch:
        mne.write_source_spaces(scratch, src)
    if "fwd" in paths:
        ds.write_division_forward(paths["fwd"], fwd, overwrite=args.overwrite)
