"""Source maps by random sampling of the source space."""

import math
from copy import deepcopy
from typing import Any

import mne
import numpy as np
from scipy.spatial import KDTree

from ..._utils.checks import check_number, check_option, check_rng, check_size, check_type
from ..._utils.heads import forward_of
from ..._utils.typing import Array, PathLike, Rng, Verbose
from ...forward._geometry import read_conductor
from ...solvers.sampling._filters import WindowBeamformer
from ..common._estimate import SourceLayout
from ..common._prepare import make_whitener
from ._inputs import check_data_cov, require_beamformer, usable_channels
from ._operator import RandomSamplingOperator
from ._points import SourcePool, make_field_model

# Beamformer: the nearest of 2,500 points misses a few percent of a source's field, and a smaller
# loading lets the filter cancel the source for it. Least squares: about the noise at 30 dB.
_DEFAULT_REG = dict(beamformer=0.05, lstsq=1e-3)
# The beamformer divides by about reg, which must stay well above single precision's rounding.
_LEAST_REG = dict(beamformer=1e-4, lstsq=0.0)
# Twenty times the largest count in the paper, which found no gain beyond five.
_MAX_RUNS = 1000
# 4 GB in double precision.
_MAX_CURRENTS = 500_000_000


@mne.verbose
def make_random_sampling(
    info: mne.Info,
    fwd: mne.Forward | mne.bem.ConductorModel | PathLike,
    noise_cov: mne.Covariance | None,
    *,
    n_points: int = 500,
    n_runs: int = 5,
    method: str = "beamformer",
    reg: float | None = None,
    data_cov: mne.Covariance | None = None,
    trans: Any = None,
    pos: float = 5.0,
    mindist: float = 5.0,
    biot_savart: bool = False,
    rank: Any = None,
    rng: Rng = None,
    verbose: Verbose = None,
) -> RandomSamplingOperator:
    """Draw small random sets of source points, and prepare spatial filters for each.

    Parameters
    ----------
    info : mne.Info
        The channels, projectors and head position of the data.
    fwd : mne.Forward | Head | mne.bem.ConductorModel | path-like
        A forward to draw the points from. Or a sphere model, a BEM solution or its file: the
        points are then drawn inside it, and fields are computed for them alone.
    noise_cov : mne.Covariance | None
        The noise covariance. Positions and currents do not depend on its scale. None stands for
        independent noise at the levels of :func:`mne.make_ad_hoc_cov`.
    n_points : int
        The points in each run.
    n_runs : int
        The number of runs, up to 1000. Runs share no point until all have been drawn.
    method : "beamformer" | "lstsq"
        A minimum-variance beamformer, or least squares, which moves deep sources outward by
        centimetres.
    reg : float | None
        The regularisation, as a fraction of the largest eigenvalue of the whitened data
        covariance (beamformer, by default 0.05) or of a run's Gram matrix (least squares, by
        default 0.001; 0 gives the pseudo-inverse).
    data_cov : mne.Covariance | None
        The covariance of a window of data, which makes the beamformer one fixed linear filter.
        None makes it adapt to each frame alone.
    trans : path-like | mne.Transform | "fsaverage" | None
        Between head and MRI. Needed with a BEM; with a sphere, only to relate points to anatomy.
    pos : float
        With a BEM or sphere, the spacing of the grid to draw from, in mm.
    mindist : float
        With a BEM or sphere, the least distance from a point to the inner skull, in mm.
    biot_savart : bool
        Use the magnetic field of the primary current alone, so that ``fwd`` gives only the
        places. This is for MEG only, and is less accurate than a sphere model.
    rank : None | "info" | "full" | dict
        The rank of the noise covariance, as in :func:`mne.compute_rank`.
    rng : int | numpy.random.Generator | None
        The source of randomness.
    %(verbose)s

    Returns
    -------
    op : RandomSamplingOperator
        The filters, for :func:`apply_random_sampling`, :meth:`RandomSamplingOperator.localize`
        and :class:`RandomSamplingStream`.

    Notes
    -----
    The method is that of Pascarella and Pitolli, "An inversion method based on random sampling
    for real-time MEG neuroimaging". Channels times different points may be at most 20 million.
    """
    fwd = forward_of(fwd)
    check_option("method", method, _DEFAULT_REG)
    check_option("biot_savart", biot_savart, (False, True))
    n_points = check_number("n_points", n_points, 1, integer=True)
    n_runs = check_number("n_runs", n_runs, 1, _MAX_RUNS, integer=True)
    reg = check_number("reg", _DEFAULT_REG[method] if reg is None else reg, _LEAST_REG[method], 100)
    pos = check_number("pos", pos, 1, 50, unit="mm")
    mindist = check_number("mindist", mindist, 0, 50, unit="mm")
    rng = check_rng(rng)
    check_type("info", info, mne.Info, "Pass evoked.info.")
    data_cov = None if data_cov is None else check_data_cov(data_cov, method)

    forward = fwd if isinstance(fwd, mne.Forward) and not biot_savart else None
    names = usable_channels(info["ch_names"], data_cov)
    whitener = make_whitener(info, noise_cov, fwd=forward, ch_names=names, rank=rank)
    kinds = whitener.ch_types
    if biot_savart and "eeg" in kinds:
        raise ValueError('The Biot-Savart model has no EEG. Use evoked.pick("meg") first.')
    if isinstance(fwd, mne.Forward):
        if trans is not None:
            raise ValueError("A forward has its own trans. Pass trans only with a BEM or sphere.")
        source = fwd
        fixed = bool(mne.forward.is_fixed_orient(fwd))
        pool = SourcePool(SourceLayout.from_forward(fwd), biot_savart, fixed)
    else:
        bem = _read_conductor(fwd, trans)
        source = make_field_model(info, trans, bem, kinds)
        pool = SourcePool.inside(source, pos / 1000, mindist / 1000, biot_savart)
    points, runs = pool.draw(n_points, n_runs, len(kinds), rng)
    gain, gain_names = pool.fields(info, points, source, kinds)
    op = RandomSamplingOperator(
        info=info.copy(),
        method=method,
        reg=reg,
        runs=runs,
        _pool=pool,
        _points=points,
        _gain=gain,
        _gain_names=gain_names,
        _whitener=whitener,
        _noise_cov=deepcopy(noise_cov),
        _data_cov=data_cov,
        _rank=deepcopy(rank),
    )
    mne.utils.logger.info(f"Made {op}")
    return op


def _read_conductor(fwd: Any, trans: Any) -> mne.bem.ConductorModel:
    try:
        bem = read_conductor(fwd)
    except TypeError:
        raise TypeError(
            f"fwd must be a Forward, a sphere model or a BEM solution, got {type(fwd).__name__}."
        ) from None
    except ValueError as error:
        raise ValueError(
            f"{fwd} is not a BEM solution. Read a forward's file with mne.read_forward_solution."
        ) from error
    if trans is None and not bem["is_sphere"]:
        raise ValueError(
            'A BEM is in the MRI frame. Pass trans: a file, a Transform or "fsaverage".'
        )
    return bem


@mne.verbose
def apply_random_sampling(
    evoked: mne.Evoked,
    op: RandomSamplingOperator,
    *,
    window: tuple[float | None, float | None] | None = None,
    pick_ori: str | None = None,
    fill: str | None = "zeros",
    verbose: Verbose = None,
) -> mne.VolSourceEstimate:
    """Map the data on the sampled points, with all runs pooled.

    Parameters
    ----------
    evoked : mne.Evoked
        The data. If they lack channels of the operator, mark more as bad or have had more
        projectors applied, the filters are made anew for this call.
    op : RandomSamplingOperator
        From :func:`make_random_sampling`.
    window : tuple of (float | None) | None
        The first and last time, in seconds, of the samples whose covariance the beamformer is to
        use for all frames; None stands for that end of the data. By default the operator's
        ``data_cov`` is used, or else each frame alone.
    pick_ori : None | "normal" | "vector"
        Magnitudes, the signed part along the cortex's normal, or vectors along the head's axes.
    fill : "zeros" | "nearest" | None
        What the points that were not drawn get: zero, or the value of the nearest that was, which
        suits pictures and means over labels. None leaves them out, which saves memory, but MNE
        cannot plot or morph such an estimate.
    %(verbose)s

    Returns
    -------
    stc : mne.VolSourceEstimate
        In Am. A cortical or mixed forward, or ``pick_ori="vector"``, gives the matching class.

    Notes
    -----
    The beamformer's map has the shape of its noise-normalised output, which has no depth bias.
    It is scaled so that the peak of the frame, or of the window, is the moment of a dipole at
    that point. For the moments of several sources, use
    :meth:`RandomSamplingOperator.find_peaks`. Least squares spreads the moment over all points.
    """
    check_type("op", op, RandomSamplingOperator, "Make it with make_random_sampling.")
    check_type("evoked", evoked, mne.Evoked, "For arrays, use RandomSamplingStream.")
    check_option("fill", fill, ("zeros", "nearest", None))
    layout, points = op._pool.layout, op._points
    layout.check_pick_ori(pick_ori)
    shape = (len(points), 3, len(evoked.times))
    remedy = "Crop or decimate the data, or use RandomSamplingStream."
    check_size("The number of currents", math.prod(shape), _MAX_CURRENTS, remedy)
    op, white = op._whiten_input(evoked)
    filters = op._filters
    if window is not None:
        require_beamformer("window", op.method)
        samples = white[:, _in_window(window, evoked)]
        if not samples.any():
            raise ValueError(
                f"window={window} holds no signal. Give times in seconds between "
                f"{evoked.times[0]:g} and {evoked.times[-1]:g}."
            )
        filters = WindowBeamformer(op._scan, samples @ samples.T)
    currents = np.empty(shape)
    for block in op._blocks(shape[2]):
        currents[:, :, block] = filters.currents(white[:, block]).T
    if fill is None:
        layout, points = op._pool.subset(points), np.arange(len(points))
    stc = layout.make_estimate(
        points, currents, evoked.times[0], 1 / evoked.info["sfreq"], pick_ori
    )
    if fill == "nearest":
        stc.data = stc.data[points[KDTree(op._pos).query(layout.positions)[1]]]
    return stc


def _in_window(window: Any, evoked: mne.Evoked) -> Array:
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise TypeError(f"window must be (tmin, tmax) in seconds, got {window!r}.")
    first = -np.inf if window[0] is None else check_number("The window's start", window[0])
    last = np.inf if window[1] is None else check_number("The window's end", window[1])
    half_sample = 0.5 / evoked.info["sfreq"]
    return (evoked.times >= first - half_sample) & (evoked.times < last + half_sample)
