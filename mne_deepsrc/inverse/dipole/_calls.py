"""Dipole fits with confidence ellipsoids, and the choice of how many dipoles to fit."""

from functools import partial
from typing import Any

import mne
import numpy as np
from joblib import Parallel, delayed

from ..._utils.checks import check_number, check_type, warn
from ..._utils.typing import Array, PathLike, Verbose
from ...solvers.dipole._adequacy import Verdict
from ...solvers.dipole._solver import ALPHA, Solution
from ...solvers.dipole._widening import Doubts
from ._problem import MAX_DIPOLES, DipoleProblem, read_vectors
from ._result import ConfidenceDipole

# Dipoles that are optimised in step: enough to hide Python's overhead, in about 30 MB.
_BATCH = 200


@mne.verbose
def fit_dipole_confidence(
    evoked: mne.Evoked,
    cov: mne.Covariance | PathLike | None,
    bem: mne.bem.ConductorModel | PathLike,
    trans: mne.Transform | PathLike | None = None,
    *,
    n_dipoles: int = 1,
    level: float = 0.95,
    region: str = "linear",
    fixed_position: bool = False,
    tmin: float | None = None,
    tmax: float | None = None,
    guess: Array | None = None,
    widen: bool = True,
    skull_factor: float = 1.0,
    template: bool = False,
    coreg_shift: float = 0.0,
    coreg_rotation: float = 0.0,
    min_dist: float = 5.0,
    n_jobs: int | None = None,
    pos: Array | None = None,
    ori: Array | None = None,
    rank: Any = None,
    accuracy: str = "accurate",
    tol: float = 5e-5,
    verbose: Verbose = None,
) -> tuple[ConfidenceDipole, mne.Evoked]:
    """Fit one or several current dipoles, each with a confidence ellipsoid.

    The call is that of :func:`mne.fit_dipole`, except that the noise is scaled by ``evoked.nave``.

    Parameters
    ----------
    evoked : mne.Evoked
        MEG, EEG or both. EEG may have any reference.
    cov : mne.Covariance | path-like | None
        The noise covariance of a single trial. With None the noise is measured in the baseline:
        ``evoked.baseline`` if one was applied, else the samples before time zero.
    bem : mne.bem.ConductorModel | path-like
        A BEM solution or a sphere model.
    trans : mne.Transform | path-like | None
        The head-to-MRI transform in either direction, or ``"fsaverage"``. A sphere needs none.
    n_dipoles : int
        The number of simultaneous dipoles, at most 8. See :func:`compare_dipole_counts`.
    level : float
        How often each ellipsoid should hold its true position, between 0 and 1.
    region : "linear" | "profile" | "patent"
        ``"linear"`` propagates the noise through the linearised model, with the moments and the
        other dipoles marginalised. ``"profile"`` encloses every position that fits nearly as
        well as the best one: it is slower, and holds where the linear approximation fails.
        ``"patent"`` scales the axes to the shift that changes the field by the noise level, which
        is no probability and ignores ``level`` and ``widen``.
    fixed_position : bool
        If True, each dipole keeps one position from ``tmin`` to ``tmax``, and only its moment
        changes. If False, every sample is fitted by itself.
    tmin, tmax : float | None
        The first and last time to fit, in seconds. None is that end of the data.
    guess : array, shape (n_dipoles, 3) | None
        Starting positions (m, head frame), which replace the search over the whole brain.
    widen : bool
        If the residual is not the stated noise, widen the ellipsoids by the error of the head
        model, or of the covariance, that it points to. With False they count the stated noise and
        the stated uncertainties alone. The residual is tested either way.
    skull_factor : float
        The factor by which the skull's conductivity may be off, as one standard deviation, from 1
        (exact) to 10. Use 2 for EEG. If the conductivity was measured, 1.5 covers the missing CSF
        layer. Such errors move a dipole in depth and hardly show in the residual.
    template : bool
        Whether the head model is a template and not this person's. It adds 6.5 mm along each axis,
        as one standard deviation, and a ``skull_factor`` of at least 2.
    coreg_shift : float
        The standard deviation of the coregistration's shift along each axis, in millimetres.
    coreg_rotation : float
        The standard deviation of its rotation about each axis through the centre of the skull, in
        degrees. Both are added to the ellipsoids.
    min_dist : float
        The least distance from a dipole to the inner skull, in millimetres.
    n_jobs : int | None
        The number of threads among which batches of samples are shared.
    pos : array, shape (n_dipoles, 3) | None
        Known positions (m, head frame). Only the moments are then fitted, and the ellipsoids hold
        nothing but the coregistration's uncertainty.
    ori : array, shape (n_dipoles, 3) | None
        Known unit orientations in the head frame, with ``pos``. Amplitudes then have a sign.
    rank : None | "info" | "full" | dict
        The rank of the noise, as in MNE. None estimates it from the covariance.
    accuracy : "accurate" | "normal"
        The MEG coil definitions. ``"accurate"`` is what :func:`mne.make_forward_solution` uses.
    tol : float
        The accuracy of the positions, in metres.
    %(verbose)s

    Returns
    -------
    dip : ConfidenceDipole
        An :class:`mne.Dipole` with ``n_dipoles`` consecutive rows for each time. The dipoles are
        numbered like ``guess`` or ``pos``, or else from left to right at the strongest sample.
    residual : mne.Evoked
        The good MEG and EEG channels from ``tmin`` to ``tmax``, with the projectors and the
        average reference applied and the dipoles' fields removed.

    Warns
    -----
    RuntimeWarning
        If the residual is not the stated noise (``dip.adequate``), the data do not need a dipole
        (``dip.needed``), or the linear approximation behind an ellipsoid fails (``dip.linear``).

    Notes
    -----
    A residual that passes its test does not prove the head model right, so state what you know
    with ``skull_factor``, ``template`` and the ``coreg`` arguments. ``dip.head_share`` tells how
    much of each ellipsoid is due to the head. At most 100,000 samples are fitted in one call,
    and the data's rank must exceed six for each dipole. See :ref:`dipole_confidence`.

    In ``dip.conf``, ``vol`` is the ellipsoid's volume. The other entries are limits for one
    coordinate at a time along Xfit's axes, at 1.96 standard deviations for 95 percent.

    With ``cov=None``, the regions allow for the baseline's few independent samples, of which six
    are the least. Such a fit is noisier than one with a full covariance.

    These things differ from :func:`mne.fit_dipole`:

    - MNE ignores ``nave``, so its limits are wider by the square root of that number.
    - ``min_dist`` is measured to the skull's triangles. MNE measures it to their corners, and so
      lets dipoles come closer to a coarse mesh.
    - ``accuracy`` defaults to ``"accurate"``.
    - With ``pos`` and ``ori`` the result is still a ``Dipole``, not a ``DipoleFixed``.
    - In a BEM, MEG sees a radial current faintly. That moment is fitted if the data show it or if
      it would move the dipole, and ``nfree`` then drops by one. The ellipsoid allows for it either
      way.
    """
    n_dipoles = check_number("n_dipoles", n_dipoles, 1, integer=True)
    for name, flag in dict(fixed_position=fixed_position, widen=widen, template=template).items():
        check_type(name, flag, (bool, np.bool_))
    skull = float(np.log2(check_number("skull_factor", skull_factor, 1, 10)))
    doubts = Doubts(bool(widen) and region != "patent", skull, bool(template))
    if pos is not None:  # a known position is not moved by any error of the model
        doubts = Doubts(widen=False, skull=skull)
    coreg = (
        check_number("coreg_shift", coreg_shift, 0, 100, unit="mm") / 1000,
        np.deg2rad(check_number("coreg_rotation", coreg_rotation, 0, 45, unit="degrees")),
    )
    if pos is None and ori is not None:
        raise ValueError("ori needs pos: an orientation can only be fixed at a known position.")
    if pos is not None and guess is not None:
        raise ValueError("Give pos to fix the positions, or guess to start from them; not both.")
    guess, pos, ori = (
        None if value is None else read_vectors(name, value, n_dipoles)
        for name, value in dict(guess=guess, pos=pos, ori=ori).items()
    )
    problem = DipoleProblem(
        evoked,
        cov,
        bem,
        trans,
        level=level,
        region=region,
        tmin=tmin,
        tmax=tmax,
        min_dist=min_dist,
        rank=rank,
        accuracy=accuracy,
        tol=tol,
    )
    problem.check_count("n_dipoles", n_dipoles, per_dipole=6 if pos is None else 3)
    check_number("n_dipoles", n_dipoles, high=MAX_DIPOLES)
    solver, reference = problem.solver, None
    if pos is not None:
        problem.check_inside("pos", pos, solver.conductor.min_depth)
        solve, reference = partial(solver.solve_at, pos=pos, ori=ori), pos
    elif guess is not None:
        problem.check_inside("guess", guess, 0.0)
        solve, reference = partial(solver.solve_from, guess=guess), guess
    else:
        solve = partial(solver.solve, n_dipoles=n_dipoles)
    data = problem.data[None] if fixed_position else problem.data[:, None]
    mne.utils.logger.info(f"Fitting {n_dipoles} dipole(s) to {len(problem.data)} sample(s)")
    batches = np.array_split(data, -(-len(data) * n_dipoles // _BATCH) if len(data) > 1 else 1)
    # Not MNE's parallel_func: its workers set the log level, which threads would leave changed.
    solution = Solution.join(Parallel(n_jobs, prefer="threads")(map(delayed(solve), batches)))
    if pos is None:
        _number_dipoles(solution, data, reference)
    verdict = problem.judge(solution)
    dip = problem.dipoles(solution, verdict, doubts, coreg, ori)
    if pos is None:
        _warn_of_doubts(solution, region, _describe_misfit(solution, verdict, doubts.widen))
    return dip, problem.residual(solution)


@mne.verbose
def compare_dipole_counts(
    evoked: mne.Evoked,
    cov: mne.Covariance | PathLike | None,
    bem: mne.bem.ConductorModel | PathLike,
    trans: mne.Transform | PathLike | None = None,
    *,
    max_dipoles: int = 3,
    level: float = 0.95,
    tmin: float | None = None,
    tmax: float | None = None,
    min_dist: float = 5.0,
    rank: Any = None,
    verbose: Verbose = None,
) -> tuple[int, dict[str, Array], dict[int, ConfidenceDipole]]:
    """Find how many dipoles the data need, with fixed positions over a window.

    Each count is tested against the one before. The test allows for the search over the whole
    brain, and for noise that is correlated in time.

    Parameters
    ----------
    evoked : mne.Evoked
        MEG, EEG or both.
    cov : mne.Covariance | path-like | None
        The noise covariance of a single trial, or None to measure the noise in the baseline.
    bem : mne.bem.ConductorModel | path-like
        A BEM solution or a sphere model.
    trans : mne.Transform | path-like | None
        The head-to-MRI transform in either direction, or ``"fsaverage"``. A sphere needs none.
    max_dipoles : int
        The largest count to try, at most 8.
    level : float
        The level of the confidence ellipsoids.
    tmin, tmax : float | None
        The first and last time of the window, in seconds. None is that end of the data.
    min_dist : float
        The least distance from a dipole to the inner skull, in millimetres.
    rank : None | "info" | "full" | dict
        The rank of the noise, as in MNE.
    %(verbose)s

    Returns
    -------
    n_needed : int
        The largest count with a p-value under 0.01, or 0. If it is ``max_dipoles``, the data may
        need more.
    table : dict of array, each of shape (max_dipoles,)
        Columns for :class:`pandas.DataFrame`: ``n_dipoles``; ``gof``, in percent; ``khi2`` and
        ``nfree``, per sample; ``p_value``, the chance that noise alone improves so much on one
        dipole fewer; ``max_volume``, that of the largest ellipsoid, in m³; and
        ``misfit_p_value``, the chance that noise alone leaves such a residual.
    dipoles : dict of ConfidenceDipole
        The fit for each count from 1 to ``max_dipoles``, widened where it leaves a misfit.
    """
    max_dipoles = check_number("max_dipoles", max_dipoles, 1, integer=True)
    problem = DipoleProblem(
        evoked,
        cov,
        bem,
        trans,
        level=level,
        region="linear",
        tmin=tmin,
        tmax=tmax,
        min_dist=min_dist,
        rank=rank,
        accuracy="accurate",
        tol=5e-5,
    )
    problem.check_count("max_dipoles", max_dipoles)
    check_number("max_dipoles", max_dipoles, high=MAX_DIPOLES)
    data, counts = problem.data[None], np.arange(1, max_dipoles + 1)
    fits = problem.solver.search(data, max_dipoles)
    dipoles = {}
    for count in counts.tolist():
        solution = problem.solver.describe(fits[:count], data)
        _number_dipoles(solution, data, None)
        dipoles[count] = problem.dipoles(solution, problem.judge(solution), Doubts())
    costs = np.array([fit.cost[0] for fit in fits])
    table = dict(
        n_dipoles=counts,
        gof=100 * (1 - costs / (data**2).sum()),
        khi2=costs / data.shape[1],
        nfree=np.array([dip.nfree[0] for dip in dipoles.values()]),
        p_value=problem.solver.test(fits, data)[0],
        max_volume=np.array([dip.volume.max() for dip in dipoles.values()]),
        misfit_p_value=np.array([dip.misfit_p_value[0] for dip in dipoles.values()]),
    )
    n_needed = int(counts[table["p_value"] < ALPHA].max(initial=0))
    mne.utils.logger.info(f"The data need {n_needed} of at most {max_dipoles} dipole(s)")
    return n_needed, table, dipoles


def _number_dipoles(solution: Solution, data: Array, reference: Array | None) -> None:
    """Give a dipole the same number at every time, as far as its position tells."""
    if reference is None:
        strongest = solution.pos[(data**2).sum(axis=(1, 2)).argmax()]
        reference = strongest[strongest[:, 0].argsort()]
    solution.align(reference)


def _describe_misfit(solution: Solution, verdict: Verdict, widened: bool) -> list[str]:
    """Return what there is to say about residuals that are not the stated noise."""
    rejected = verdict.rejected
    if not rejected.any():
        return []
    seen, expected = solution.misfit.power[rejected, 0, :2].T
    cause = "The covariance seems to lack the correlation between sensors; a full one would help."
    if verdict.head.any():
        cause = "The head model or the covariance is wrong, or a source is missing."
    outcome = "The ellipsoids do not allow for this, and are too small."
    if widened:
        outcome = "Their ellipsoids were widened to allow for this (see dip.head_share)."
    return [
        f"The residual is not the stated noise in {rejected.sum()} of the {rejected.size} fits "
        f"(see dip.adequate), where it has a median of {np.median(seen / expected):.3g} times the "
        f"noise's power. {cause} {outcome}"
    ]


def _warn_of_doubts(solution: Solution, region: str, misfit: list[str]) -> None:
    needed = solution.p_value < ALPHA
    doubts = []
    if count := (~needed).sum():
        doubts.append(
            f"The data do not need {count} of the {needed.size} fitted dipoles, which may lie "
            "anywhere (see dip.needed). Fit fewer dipoles, or only the response."
        )
    if region != "profile" and (count := (~solution.linear).sum()):
        doubts.append(
            f"The linear approximation fails for {count} of the {needed.size} ellipsoids (see "
            "dip.linear): the signal is weak, or the dipole is at the skull or where the sensors "
            'are nearly blind. region="profile" does not rely on it.'
        )
    if doubts or misfit:
        warn(" ".join(doubts + misfit))
