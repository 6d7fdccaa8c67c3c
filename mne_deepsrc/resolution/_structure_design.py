"""Filters for deep structures, from an operator, a fit and the data."""

from collections.abc import Sequence

import mne
import numpy as np
from scipy import sparse

from .._utils.checks import check_type
from .._utils.heads import forward_of
from .._utils.typing import Array, Verbose
from ..forward._modes import uniform_mixtures
from ..inverse.hierarchical._calls import get_operator
from ..inverse.hierarchical._operator import HierarchicalOperator, operator_parts
from ..inverse.hierarchical.result._fit import HierarchicalFit, get_model
from ..solvers.group._filters import audible, interference, strongest_mixture, unit_gain, with_data
from ..source_space._anatomy import match_name
from ._structure_filter import BUFFER, DATA_TYPES, Data, StructureFilter

# With fewer samples for each dimension of the data, a filter would use their noise to cancel the
# very source that it reads. Filtered samples are not independent, hence far more than two.
_SAMPLES_PER_DIMENSION = 20


@mne.verbose
def make_structure_filter(
    inst: Data,
    fwd: mne.Forward | HierarchicalOperator,
    noise_cov: mne.Covariance | None = None,
    *,
    structures: str | Sequence[str] | None = None,
    fit: HierarchicalFit | None = None,
    data_cov: mne.Covariance | str | None = "auto",
    ori: Sequence[float] | None = None,
    verbose: Verbose = None,
) -> StructureFilter:
    """Make filters for the time courses of deep structures, whether or not a fit found them.

    Each filter reads its structure's mean field with a gain of 1, and as little as it can of the
    cortex. Some cortex always leaks in: see the result's ``cross_talk`` and its map.

    Parameters
    ----------
    inst : mne.Evoked | mne.Epochs | mne.io.Raw
        The data. To compare conditions, give all of them together.
    fwd : mne.Forward | Head | HierarchicalOperator
        As in :func:`fit_hierarchical_sp`.
    noise_cov : mne.Covariance | None
        The noise of single trials. Leave it out with an operator.
    structures : str | list of str | None
        Such as ``"Left-Thalamus"``, or ``"Thalamus"`` for both. None means every deep structure.
    fit : HierarchicalFit | None
        A fit of the same channels, whose focal cortical sources are suppressed.
    data_cov : mne.Covariance | "auto" | None
        The covariance of single trials, which suppresses whatever else is active. ``"auto"``
        computes it from epochs or raw data that have 20 samples for each dimension. An average has
        too few, and gets none.
    ori : array-like, shape (3,) | None
        The direction of the current in the head frame. None takes that in which ``inst`` is
        strongest, with its largest coordinate positive. A course that was turned to the data must
        not be tested against zero in the same data.
    verbose : bool | str | int | None
        MNE's logging level for this call.

    Returns
    -------
    filters : StructureFilter
        Its :meth:`~StructureFilter.apply` gives the time courses.

    See Also
    --------
    compute_cross_talk
    """
    fwd = forward_of(fwd)
    check_type("inst", inst, DATA_TYPES)
    if not (data_cov is None or isinstance(data_cov, mne.Covariance) or data_cov == "auto"):
        raise ValueError(f"data_cov must be a covariance, 'auto' or None; got {data_cov!r}.")
    if ori is not None and (np.shape(ori) != (3,) or not 0 < np.linalg.norm(ori) < np.inf):
        raise ValueError(f"ori must be a direction (x, y, z) or None; got {ori!r}.")
    op = get_operator(inst.info, fwd, noise_cov, None)
    names = deep_names(op, structures)
    moment, n_samples = second_moment(inst, op)
    data = None
    if isinstance(data_cov, mne.Covariance):
        whitener = operator_parts(op).whitener
        rows = whitener.rows(data_cov.ch_names, "data_cov")
        full = np.diag(data_cov.data) if data_cov["diag"] else data_cov.data
        data = whitener.matrix @ full[np.ix_(rows, rows)] @ whitener.matrix.T
    elif data_cov == "auto" and not isinstance(inst, mne.Evoked) and suffices(n_samples, op):
        data = moment
    cortex = patch_fields(op)
    known = cortical_fields(op, [] if fit is None else [fit])
    if fit is not None and isinstance(inst, mne.Evoked):
        known = np.vstack([known, _measured_maps(op, fit, inst)])
    others = interference(cortex, known)
    weights, orientations = [], []
    for name in names:
        lead = structure_lead(op, name)
        directions = audible(lead)
        own = others if data is None else with_data(directions @ lead, others, data)
        if ori is None:
            direction = strongest_mixture(directions @ lead, others, moment) @ directions
            direction *= np.sign(direction[np.abs(direction).argmax()])
        else:
            direction = np.asarray(ori, float) / np.linalg.norm(ori)
        weights.append(unit_gain(direction[None] @ lead, own)[0])
        orientations.append(direction)
    filters = _assemble(op, names, np.array(weights), np.array(orientations), cortex)
    mne.utils.logger.info(repr(filters))
    return filters


def compute_cross_talk(
    fit: HierarchicalFit,
    fwd: mne.Forward | HierarchicalOperator,
    noise_cov: mne.Covariance | None = None,
    *,
    info: mne.Info,
) -> StructureFilter:
    """Return the filters behind a fit's own deep time courses, with their cross-talk.

    Parameters
    ----------
    fit : HierarchicalFit
        A fit that reports a deep source.
    fwd : mne.Forward | Head | HierarchicalOperator
        That of the fit.
    noise_cov : mne.Covariance | None
        That of the fit. None takes the one that the operator, or else the fit, holds.
    info : mne.Info
        That of the fitted data.

    Returns
    -------
    filters : StructureFilter
        They give the courses of ``fit.get_time_courses(inst, by="structure")``.

    See Also
    --------
    make_structure_filter
    """
    fwd = forward_of(fwd)
    check_type("fit", fit, HierarchicalFit)
    if not (names := fit.deep_structures):
        raise ValueError("The fit has no deep source. Use make_structure_filter for any structure.")
    if noise_cov is None and not isinstance(fwd, HierarchicalOperator):
        own = get_model(fit).whitener
        noise_cov = mne.Covariance(own.colorer @ own.colorer.T, own.ch_names, [], [], 1)
    op = get_operator(info, fwd, noise_cov, None)
    _check_same_channels(op, fit)
    # Data that hold each whitened direction in turn come out as the filter's weights.
    probe = np.zeros((info["nchan"], op.rank))
    probe[operator_parts(op).whitener.check_info(info)] = operator_parts(op).whitener.colorer
    courses = fit.get_time_courses(mne.EvokedArray(probe, info, verbose="error"), by="structure")
    weights = np.array([courses[name] for name in names])
    gains = np.array([structure_lead(op, name) @ row for name, row in zip(names, weights)])
    orientations = gains / np.linalg.norm(gains, axis=1, keepdims=True)
    return _assemble(op, names, weights, orientations, patch_fields(op))


def deep_names(op: HierarchicalOperator, structures: str | Sequence[str] | None) -> list[str]:
    """Return the deep structures that some names stand for; None stands for all."""
    known = op.divisions.deep_structures
    if not known or op.divisions.is_deep.all():
        raise ValueError(
            "The source space needs both the cortex and deep structures. Make it with "
            "setup_hierarchical_source_space."
        )
    if structures is None:
        return known
    given = [structures] if isinstance(structures, str) else list(structures)
    if not given:
        raise ValueError("structures is empty. Name one, or leave it out for all.")
    return list(dict.fromkeys(found for name in given for found in match_name(name, known)))


def structure_lead(op: HierarchicalOperator, name: str) -> Array:
    """Return a structure's mean whitened field for 1 Am along each axis of the head, (3, rank)."""
    divisions = op.divisions
    points = np.concatenate([divisions.points(row) for row in divisions.select(name)])
    modes = operator_parts(op).deep_points.take(
        np.searchsorted(divisions.deep_points, np.unique(points))
    )
    net = modes.currents @ np.tile(np.eye(3), (len(divisions.positions), 1))
    return np.linalg.lstsq(net, modes.fields.reshape(len(net), -1), rcond=None)[0]


def patch_fields(op: HierarchicalOperator) -> Array:
    """Return the whitened field of 1 Am spread evenly over each finest patch."""
    patches = op.divisions.select("cortex")
    parts = operator_parts(op)
    uniform = uniform_mixtures(parts.modes, op.divisions, parts.layout.mri_head_t)[patches]
    return uniform @ parts.modes.fields.reshape(-1, op.rank) / op.divisions.n_dipoles[patches, None]


def cortical_fields(op: HierarchicalOperator, fits: list[HierarchicalFit]) -> Array:
    """Return the fields of some fits' focal cortical sources, as the operator whitens them."""
    fields = [np.empty((0, op.rank))]
    for fit in fits:
        check_type("fit", fit, HierarchicalFit)
        _check_same_channels(op, fit)
        model = get_model(fit)
        is_cortical = ~model.divisions.is_deep[model.support[model.source]]
        cortical = model.focal.fields[is_cortical]
        if model.diffuse is not None:
            # What a source's own field misses of its map is the diffuse pattern of the same filter.
            # Other diffuse patterns stay in, since one may be a deep source that was not reported.
            same = (model.diffuse.filter[:, None] == model.focal.filter[is_cortical]).all(axis=2)
            cortical = np.vstack([cortical, model.diffuse.fields[same.any(axis=1)]])
        fields.append(cortical @ model.whitener.colorer.T @ operator_parts(op).whitener.matrix.T)
    return np.vstack(fields)


def _measured_maps(op: HierarchicalOperator, fit: HierarchicalFit, evoked: mne.Evoked) -> Array:
    """Return the maps of a fit's cortical sources as measured, if these are the fitted data.

    They include the error of the head model, which would leak past the fitted fields.
    """
    model = get_model(fit)
    samples = np.abs(evoked.times[:, None] - fit.times).argmin(axis=0)
    data = evoked.data[model.whitener.rows(evoked.ch_names)][:, samples]
    amplitudes = model.focal.filter @ model.whitener.whiten_data(data)
    if not len(amplitudes) or not np.allclose(amplitudes, model.focal.amplitudes, atol=0):
        return np.empty((0, op.rank))
    # The sources of one map share its time course.
    courses, owner = np.unique(model.focal.amplitudes, axis=0, return_inverse=True)
    courses /= np.linalg.norm(courses, axis=1, keepdims=True)
    white = operator_parts(op).whitener.whiten_data(data)
    maps = np.linalg.lstsq(courses.T, white.T, rcond=None)[0]
    is_deep = model.divisions.is_deep[model.support[model.source]]
    return np.delete(maps, owner.ravel()[is_deep], axis=0)


def second_moment(inst: Data, op: HierarchicalOperator) -> tuple[Array, int]:
    """Return the mean outer product of the whitened samples, and their number."""
    rows = operator_parts(op).whitener.check_info(inst.info)
    if isinstance(inst, mne.Evoked):
        blocks = iter([inst.data[rows]])
    elif isinstance(inst, mne.BaseEpochs):
        own = inst if inst.preload else inst.copy()
        blocks = iter(own.get_data(rows, verbose="error"))
    else:
        blocks = (
            inst.get_data(rows, n, n + BUFFER, reject_by_annotation="omit", verbose="error")
            for n in range(0, inst.n_times, BUFFER)
        )
    total = np.zeros((op.rank, op.rank))
    count = 0
    for block in blocks:
        white = operator_parts(op).whitener.whiten_data(block)
        total += white @ white.T
        count += white.shape[1]
    if not count:
        raise ValueError("No data are left. Check the rejection limits and the bad annotations.")
    return total / count, count


def suffices(n_samples: int, op: HierarchicalOperator) -> bool:
    """Say whether so many samples give a covariance that a filter can use."""
    return n_samples >= _SAMPLES_PER_DIMENSION * op.rank


def _check_same_channels(op: HierarchicalOperator, fit: HierarchicalFit) -> None:
    if get_model(fit).whitener.ch_names != op.ch_names:
        raise ValueError("The fit used other channels. Give a fit of these data and this forward.")


def _assemble(
    op: HierarchicalOperator, names: list[str], weights: Array, orientations: Array, cortex: Array
) -> StructureFilter:
    inside = op.divisions._dipoles[op.divisions.select("cortex")].T
    total = inside.sum(axis=1)
    return StructureFilter(
        structures=names,
        orientations=orientations,
        noise=dict(zip(names, np.linalg.norm(weights, axis=1).tolist())),
        _whitener=operator_parts(op).whitener,
        _layout=operator_parts(op).layout,
        _weights=weights,
        _leaks=np.abs(weights @ cortex.T),
        _patches=sparse.csr_array(sparse.diags_array(1 / np.where(total > 0, total, 1)) @ inside),
    )
