"""One call from an average or epochs to a fit."""

import logging
import os
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import mne
import numpy as np
from mne.utils import logger

from .._utils.checks import check_number, check_option, check_type
from .._utils.typing import PathLike, Verbose
from ..forward._division import read_division_forward
from ..forward._geometry import read_trans
from ..head._head import Head
from ..head._plan import plan_head
from ..inverse.hierarchical._calls import _check_sparsity, fit_hierarchical_sp
from ..inverse.hierarchical._operator import build_operator
from ..inverse.hierarchical.candidates._artifacts import Artifacts
from ..inverse.hierarchical.result._fit import HierarchicalFit
from ..inverse.rhythms._steady_state import Response
from ..io._cache import Cache
from ..io._inputs import read_input
from ..source_space._gray_matter import recorded_subjects_dir
from ..source_space._structures import Structure
from ._data import Baseline, Data, prepare_data, read_covariance
from ._montage import Montage, apply_montage, read_montage
from ._rhythm import (
    Rhythm,
    check_one_question,
    check_rhythm_options,
    fit_rhythm,
    prepare_rhythm,
    prepare_steady_state,
)

Prepared: TypeAlias = Data | Rhythm | Response


@mne.verbose
def localize(
    inst: mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw,
    tmin: float | None = 0,
    tmax: float | None = None,
    *,
    fmin: float | None = None,
    fmax: float | None = None,
    control: mne.BaseEpochs | mne.io.BaseRaw | None = None,
    freqs: float | Sequence[float] | None = None,
    montage: Montage | None = None,
    head: Head | None = None,
    mri: PathLike | None = None,
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
    trans: mne.Transform | PathLike | None = None,
    bem: mne.bem.ConductorModel | PathLike | None = None,
    noise_cov: mne.Covariance | PathLike | None = None,
    fwd: mne.Forward | PathLike | None = None,
    baseline: Baseline = "auto",
    structures: str | Structure | Sequence[str | int | Structure] = "default",
    conductivity: Sequence[float] | None = None,
    method: str = "evidence",
    sparsity: str | int | tuple[int, int] = "auto",
    rank: str | dict[str, int] | None = None,
    model_error: float | None = None,
    deep_threshold: float | None = None,
    artifacts: Artifacts | None = None,
    cache: bool | PathLike = True,
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> HierarchicalFit:
    """Find the cortical and deep sources of an average or of epochs, from whatever you have.

    What you pass is used, and the rest is worked out; see :ref:`localize`.

    Parameters
    ----------
    inst : mne.Evoked | mne.Epochs | mne.io.Raw
        The data, with their baseline: do not crop them. Epochs are averaged, unless a band is
        named. Raw data need a band and a control.
    tmin, tmax : float | None
        The window to fit, in s. None is the start or the end of the data.
    fmin, fmax : float | None
        A band, in Hz. Its power is then compared with the control's, by :func:`fit_oscillation`.
    control : mne.Epochs | mne.io.Raw | None
        The control of a band. None takes the time before the stimulus in the same epochs.
    freqs : float | sequence of float | None
        The frequencies of a phase-locked response, in Hz, for :func:`fit_steady_state`.
    montage : mne.channels.DigMontage | str | path-like | dict | None
        Where the electrodes were: a montage, the name of one of MNE's, a file of electrodes, or a
        dict from each channel to its 10-05 site or its position. None takes the data's own
        positions, or else goes by the names; see :ref:`inputs`.
    head : Head | None
        From :func:`make_head`, in place of the arguments that describe the head.
    mri : path-like | None
        The person's T1-weighted image, if you have no FreeSurfer subject; see :func:`make_subject`.
    subject : str | None
        The FreeSurfer subject. None takes a template and scales it to the digitised head.
    subjects_dir : path-like | None
        The folder of subjects, where fsaverage is looked for too. None means ``SUBJECTS_DIR``.
    trans : mne.Transform | path-like | "fsaverage" | None
        Between the head and MRI frames, in either direction. None fits the digitised points to the
        scalp, and puts a standard montage on it.
    bem : mne.bem.ConductorModel | path-like | "sphere" | None
        The head model. None takes one from the subject's ``bem`` folder, or builds one from the
        surfaces there.
    noise_cov : mne.Covariance | path-like | None
        The noise of single trials. None estimates it from the epochs, or from the baseline of
        the average.
    fwd : mne.Forward | path-like | None
        A finished forward, in place of ``trans``, ``bem``, ``structures`` and ``conductivity``.
    baseline : "auto" | tuple | None
        The times whose mean is subtracted, in s, as in MNE. ``"auto"`` keeps a correction that
        the data have, and otherwise takes the time before 0, less any stimulus artifact.
    structures : str | Structure | list of (str | int | Structure)
        The deep structures, as in :func:`setup_hierarchical_source_space`.
    conductivity : sequence of float | None
        Build the BEM with these values for brain, skull and scalp, in S/m.
    method : "evidence" | "pursuit"
        As in :func:`fit_hierarchical_sp`.
    sparsity : "auto" | int | (int, int)
        As in :func:`fit_hierarchical_sp`.
    rank : None | "info" | "full" | dict
        The rank of the noise, as in MNE. None estimates it from the covariance.
    model_error, deep_threshold : float | None
        As in :func:`fit_hierarchical_sp`. None means its defaults.
    artifacts : dict | None
        Your own field patterns of artifacts, as in :func:`fit_hierarchical_sp`.
    cache : bool | path-like
        Where source spaces, BEM solutions and forwards are kept for later calls. True is
        ``MNE-deepsrc-data/cache`` in MNE's data folder, and False keeps none.
    n_jobs : int | None
        The number of threads for the forward, or -1 for every core.
    verbose : bool | str | int | None
        MNE's logging level for this call. At ``"info"`` it shows progress and the summary.

    Returns
    -------
    fit : HierarchicalFit
        The sources. Its summary lists what was assumed, and it knows where its anatomy is.

    See Also
    --------
    fit_hierarchical_sp, fit_oscillation, fit_steady_state

    Notes
    -----
    The default method, the evidence search, is this package's own and is unpublished.

    Examples
    --------
    A real recording with no MRI, and then epochs with the participant's own anatomy:

    >>> fit = ds.localize(ds.datasets.read_median_nerve(), 0.005, 0.12)  # doctest: +SKIP
    >>> print(fit.summary())  # doctest: +SKIP
    >>> fit = ds.localize(epochs, 0, 0.3, subject="sub-01", trans=trans)  # doctest: +SKIP
    >>> ds.viz.plot_estimate(fit)  # doctest: +SKIP
    """
    options = fit_options(
        method=method, sparsity=sparsity, model_error=model_error, deep_threshold=deep_threshold
    )
    store = Cache(cache)
    if isinstance(fwd, Head) and head is None:
        head, fwd = fwd, None
    if head is not None:
        check_type("head", head, Head, "Make it with make_head.")
        others = dict(mri=mri, subject=subject, trans=trans, bem=bem, fwd=fwd)
        others |= dict(conductivity=conductivity, montage=montage)
        others |= dict(structures=None if structures == "default" else structures)
        if given := [name for name, value in others.items() if value is not None]:
            raise ValueError(f"head already settles {' and '.join(given)}. Leave out one.")
    elif fwd is not None and (mri is not None or montage is not None):
        raise ValueError("fwd already has its anatomy and sensors. Leave out mri and montage.")
    check_one_question(freqs, fmin, fmax, control)
    electrodes = read_montage(montage)
    names = getattr(inst, "ch_names", [])
    inst, control = (apply_montage(given, electrodes) for given in (inst, control))
    data: Prepared
    if all(value is None for value in (fmin, fmax, control, freqs)):
        cov = apply_montage(read_covariance(noise_cov), electrodes)
        data = prepare_data(inst, tmin, tmax, cov, baseline)
    else:
        interval = None if isinstance(baseline, str) else baseline
        check_rhythm_options(options, noise_cov=noise_cov, baseline=interval)
        if freqs is None:
            data = prepare_rhythm(inst, control, tmin, tmax, fmin, fmax)
        else:
            data = prepare_steady_state(inst, freqs, tmin, tmax)
    root: Path | None
    recipe = None
    if head is not None:
        fwd, assumptions = head.forward, head.assumptions
        root = _anatomy_of(fwd, None, subjects_dir or head.subjects_dir, None)
    elif fwd is None:
        choices: dict[str, Any] = dict(
            mri=mri,
            subject=subject,
            subjects_dir=subjects_dir,
            trans=trans,
            bem=bem,
            conductivity=conductivity,
            structures=structures,
        )
        plan = plan_head(data.sensors, **choices)
        recipe = head_recipe(choices) if montage is None else None
        fwd, assumptions = plan.shared_forward(store, n_jobs), plan.assumptions
        root = plan.folder.parent
    else:
        fwd = _read_forward(fwd)
        root = _anatomy_of(fwd, subject, subjects_dir, trans)
        assumptions = []
        if bem is not None or conductivity is not None or structures != "default":
            assumptions.append("The forward was used as given, with its own head and structures.")
    logger.info("Searching")
    fit = fit_data(data, fwd, root, assumptions, rank, options, artifacts)
    if (origin := fit._origin) is not None:
        origin.renamed = {old: new for old, new in zip(names, inst.ch_names) if old != new}
        origin.recipe = recipe or {}
        if recipe is not None and cache is True and origin.head is fwd:
            origin.head = None  # the cache has it, so a list of fits need not
    return fit


def head_recipe(choices: dict[str, Any]) -> dict[str, Any] | None:
    """Return the arguments of a head for a fit to keep, or None if they are no small values."""
    recipe = {}
    for name, value in choices.items():
        if isinstance(value, os.PathLike):
            value = str(Path(value).expanduser().absolute())
        parts = value if isinstance(value, list | tuple) else [value]
        if not all(isinstance(p, str | int | float | mne.Transform | None) for p in parts):
            return None
        recipe[name] = deepcopy(value)
    return recipe


def fit_options(**given: Any) -> dict[str, Any]:
    """Check the fit's options before any slow step, and leave out those that are None."""
    options = {name: value for name, value in given.items() if value is not None}
    check_option("method", options["method"], ("evidence", "pursuit"))
    _check_sparsity(options.get("sparsity", "auto"), options["method"])
    limits = dict(deep_threshold=(0, None), model_error=(0.01, 1), lambda2=(0, None))
    for name in limits.keys() & options.keys():
        check_number(name, options[name], *limits[name])
    return options


def fit_data(
    data: Prepared,
    fwd: mne.Forward,
    subjects_dir: Path | None,
    assumptions: list[str],
    rank: str | dict[str, int] | None,
    options: dict[str, Any],
    artifacts: Artifacts | None = None,
) -> HierarchicalFit:
    """Fit prepared data, and record what was assumed and where the anatomy is."""
    subject = fwd["src"][0].get("subject_his_id")
    segmented = subjects_dir is not None and (subjects_dir / subject / "mri/aseg.mgz").is_file()
    with mne.use_log_level(max(logger.level, logging.WARNING)):  # the summary is not whole yet
        anatomy = subjects_dir if segmented else None
        fit: HierarchicalFit
        if not isinstance(data, Data):
            fit = fit_rhythm(data, fwd, anatomy, rank, options, artifacts)
        else:
            info = data.evoked.info
            op = build_operator(
                info, fwd, data.noise_cov, rank, subjects_dir=anatomy, artifacts=artifacts
            )
            fit = fit_hierarchical_sp(data.evoked, op, tmin=data.tmin, tmax=data.tmax, **options)
            if fit._origin is not None:
                # The forward is smaller than the solver, and often shared between fits.
                fit._origin.head, fit._origin.baseline = fwd, data.evoked.baseline
    fit = replace(
        fit,
        assumptions=[*assumptions, *data.assumptions, *fit.assumptions],
        subjects_dir=None if subjects_dir is None else str(subjects_dir),
    )
    if logger.isEnabledFor(logging.INFO):
        logger.info(fit.summary())
    return fit


def _read_forward(fwd: mne.Forward | PathLike) -> mne.Forward:
    if not isinstance(fwd, str | os.PathLike):
        check_type("fwd", fwd, mne.Forward, "Make it with make_division_forward, or leave it out.")
        return fwd
    path = Path(fwd).expanduser()
    if path.suffix == ".h5":
        return read_division_forward(path)
    return read_input("fwd", path, mne.read_forward_solution, "a forward")


def _anatomy_of(
    fwd: mne.Forward,
    subject: str | None,
    subjects_dir: PathLike | None,
    trans: mne.Transform | PathLike | None,
) -> Path | None:
    """Return the folder that holds a forward's subject, and refuse arguments that contradict it."""
    own = fwd["src"][0].get("subject_his_id")
    if None not in (own, subject) and own != subject:
        raise ValueError(f"The forward is of {own!r}, and subject is {subject!r}. Leave out one.")
    if trans is not None:
        if not np.allclose(read_trans(trans)["trans"], fwd["mri_head_t"]["trans"], atol=1e-4):
            raise ValueError("The forward was made with another trans. Leave out fwd or trans.")
    known = subjects_dir, recorded_subjects_dir(fwd["src"]), mne.get_config("SUBJECTS_DIR")
    roots = [Path(root).expanduser().absolute() for root in known if root and own]
    return next((root for root in roots if (root / own).is_dir()), None)
