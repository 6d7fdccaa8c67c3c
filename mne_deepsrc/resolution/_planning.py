"""The planning table: the smallest current that a study can detect in each deep structure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.utils import ProgressBar
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from .._utils.checks import check_number, check_rng, check_size
from .._utils.tables import make_data_frame
from .._utils.typing import Array, PathLike, Rng, Verbose
from ..inverse.hierarchical._evidence import DEEP_THRESHOLD, MODEL_ERROR
from ..inverse.hierarchical._operator import HierarchicalOperator
from ..io._files import Saveable, read_object
from ..simulation._noise import check_band
from ..solvers.evidence._settings import Settings
from ._regions import check_operator, leading_field, select
from ._rehearsal import CORTEX, NOTHING, Rehearsal, draw_fields
from ._staircase import Staircase

# The default response, in s: a Gaussian 40 ms wide at half its height, within 300 ms.
_WINDOW, _PULSE_WIDTH = 0.3, 0.04
# So many random sources fix the quantiles of a structure's field sizes to about 2%.
_N_SOURCES = 1000
# The first runs only find the range, so they do not count towards the confusions.
_WARM_UP = 8
# Ten seconds at 1 kHz, and runs enough for 2%: either makes a structure take about a minute.
_MAX_SAMPLES, _MAX_RUNS = 10_000, 1000
# The strongest epileptic spikes reach a few µAm, so a hundred times that must be another unit.
_MAX_CURRENT = 1e-3
# Smaller shares are one or two of the default runs.
_NOTABLE_SHARE = 0.05


@dataclass(repr=False, eq=False)
class DetectionLimits(Saveable, kind="table of detection limits"):
    """What a study can detect, from :func:`compute_detection_limits`.

    Attributes
    ----------
    structures : list of str
        The deep structures.
    limit : array, shape (n_structures,)
        The peak current, in Am, at which a deep source is reported with the probability ``power``.
        It is infinite where no current is enough.
    interval : array, shape (n_structures, 2)
        The 90% interval that the finite number of runs leaves each limit, in Am.
    typical_current : array, shape (n_structures,)
        The median current strength of its divisions, in Am, to compare the limit with.
    outcomes : list of str
        Every deep structure of the operator, then ``"cortex"`` for a source that is reported as
        cortical, and ``"nothing"``.
    confusion : array, shape (n_structures, n_outcomes)
        The share of each outcome for a source at about the limit. Rows sum to 1.
    nave : float
        The number of trials.
    power : float
        The probability of detection at the limit.
    noise_band : (float, float)
        The noise's band, in Hz.
    n_background : int
        The number of cortical sources that were active too.
    """

    structures: list[str]
    limit: Array
    interval: Array
    typical_current: Array
    outcomes: list[str]
    confusion: Array
    nave: float
    power: float
    noise_band: tuple[float, float]
    n_background: int

    def __repr__(self) -> str:
        return (
            f"<DetectionLimits | {len(self.structures)} structures, {1e9 * self.limit.min():.3g} "
            f"to {1e9 * self.limit.max():.3g} nAm with {self.nave:g} trials>"
        )

    @property
    def confused_with(self) -> dict[str, dict[str, float]]:
        """For each structure, the other places that get 5% of the runs or more, likeliest first."""
        return {
            name: {
                self.outcomes[index]: float(shares[index])
                for index in np.argsort(-shares, kind="stable")
                if shares[index] >= _NOTABLE_SHARE and self.outcomes[index] not in (name, NOTHING)
            }
            for name, shares in zip(self.structures, self.confusion)
        }

    def trials_needed(self, current: float | None = None) -> Array:
        """Return the number of trials that brings each limit down to a given current.

        Limits fall as one over the square root of the trials. With a cortical background they fall
        more slowly, so compute them again at the number that this gives.

        Parameters
        ----------
        current : float | None
            The expected peak current, in Am. None means ``typical_current``.

        Returns
        -------
        n_trials : array, shape (n_structures,)
            Rounded up; infinite where the limit is.
        """
        wanted = self.typical_current if current is None else _check_current("current", current)
        return np.ceil(self.nave * (self.limit / wanted) ** 2)

    def _confusion_texts(self) -> list[str]:
        return [
            ", ".join(f"{name} ({share:.0%})" for name, share in others.items())
            for others in self.confused_with.values()
        ]

    def summary(self) -> str:
        """Give the table in plain words.

        Returns
        -------
        text : str
            The assumptions, then a line for each structure.
        """
        low, high = self.noise_band
        lines = [
            f"Peak currents detected {self.power:.0%} of the time with {self.nave:g} trials, noise "
            f"from {low:g} to {high:g} Hz and {self.n_background or 'no'} other "
            f"source{'s' * (self.n_background != 1)}:"
        ]
        for name, limit, others in zip(self.structures, self.limit, self._confusion_texts()):
            current = f"{1e9 * limit:.3g} nAm" if np.isfinite(limit) else "no current is enough"
            lines.append(f"  {name}: {current}{f'; confused with {others}' * bool(others)}")
        return "\n".join(lines)

    def to_data_frame(self) -> Any:
        """Return the planning table, with currents in nAm.

        Returns
        -------
        table : pandas.DataFrame
            One row for each structure. ``trials_needed`` is for its typical current, and
            ``correct`` is the share of runs at the limit that named it.
        """
        own = [self.outcomes.index(name) for name in self.structures]
        return make_data_frame(
            dict(
                structure=self.structures,
                limit_nAm=1e9 * self.limit,
                low_nAm=1e9 * self.interval[:, 0],
                high_nAm=1e9 * self.interval[:, 1],
                typical_nAm=1e9 * self.typical_current,
                trials_needed=self.trials_needed(),
                correct=self.confusion[np.arange(len(own)), own],
                confused_with=self._confusion_texts(),
            )
        )


@mne.verbose
def compute_detection_limits(
    op: HierarchicalOperator,
    nave: float,
    *,
    structures: Any = "deep",
    waveform: ArrayLike | None = None,
    sfreq: float = 250.0,
    noise_band: Sequence[float | None] = (None, 40.0),
    background: Any = None,
    background_current: float = 30e-9,
    power: float = 0.8,
    model_error: float = MODEL_ERROR,
    deep_threshold: float = DEEP_THRESHOLD,
    n_runs: int = 60,
    rng: Rng = None,
    verbose: Verbose = None,
) -> DetectionLimits:
    """Predict the smallest current that the evidence search detects in each deep structure.

    The search is run on virtual recordings made from the operator's own fields. Each has one evenly
    active division, at a random place and, in a volume, with a random direction. A source counts
    as detected if any deep source is reported; the confusions tell where.

    Parameters
    ----------
    op : HierarchicalOperator
        From :func:`make_hierarchical_operator`: the sensors, the head and the single-trial noise.
    nave : float
        The number of trials to be averaged.
    structures : str | int | list of these
        Deep structures, or divisions of them, as in :meth:`Divisions.select`.
    waveform : array, shape (n_times,) | None
        The expected response after filtering, over the whole window to be fitted, at any scale and
        of at most 10,000 samples. None is a Gaussian 40 ms wide at half its height, in 300 ms.
    sfreq : float
        The sampling rate, in Hz.
    noise_band : (float | None, float | None)
        The edges of the filter with which the noise covariance was measured, in Hz; None leaves a
        side open. It sets how many samples of the noise are independent, so it must be yours.
    background : list of regions | None
        Cortical sources that are active too, one for each item. Each is the region's strongest
        mode, with the waveform shifted around the window by a random lag.
    background_current : float
        The peak current summed over each of those, in Am.
    power : float
        The probability of detection that defines the limit, from 0.5 to 0.95.
    model_error, deep_threshold : float
        As they will be given to :func:`fit_hierarchical_sp`.
    n_runs : int
        The number of searches for each structure, from 20 to 1000. The default fixes most limits
        to 10 or 20 percent.
    rng : int | numpy.random.Generator | None
        The seed of the sources and the noise.
    verbose : bool | str | int | None
        MNE's logging level for this call. At ``"info"`` the table is logged.

    Returns
    -------
    limits : DetectionLimits
        The limits, and the places with which each structure is confused.

    See Also
    --------
    simulate_sources, mne_deepsrc.viz.plot_detection_limits
    """
    check_operator(op)
    nave = check_number("nave", nave, 0, strict=True)
    sfreq = check_number("sfreq", sfreq, 0, strict=True, unit="Hz")
    power = check_number("power", power, 0.5, 0.95)
    n_runs = check_number("n_runs", n_runs, 20, _MAX_RUNS, integer=True)
    divisions, generator = op.divisions, check_rng(rng)
    rows = _check_structures(op, structures)
    rehearsal = Rehearsal(
        op=op,
        nave=nave,
        waveform=_check_waveform(waveform, sfreq),
        sfreq=sfreq,
        band=check_band(noise_band, dict(sfreq=sfreq, highpass=0, lowpass=sfreq / 2)),
        background=_check_current("background_current", background_current)
        * _background_fields(op, background),
        model_error=check_number("model_error", model_error, 0.01, 1),
        deep_threshold=check_number("deep_threshold", deep_threshold, 0),
    )
    names = list(dict.fromkeys(divisions.structure[rows].tolist()))
    groups = [rows[divisions.structure[rows] == name] for name in names]
    outcomes = [*divisions.deep_structures, CORTEX, NOTHING]
    # The searches are many small products, which BLAS threads only slow down.
    with threadpool_limits(1, "blas"):
        results = [
            _find_limit(rehearsal, group, outcomes, power, n_runs, generator)
            for group in ProgressBar(groups, mesg="Structures")
        ]
    quantiles, confusion = map(np.array, zip(*results))
    limits = DetectionLimits(
        structures=names,
        limit=quantiles[:, 0],
        interval=quantiles[:, 1:],
        typical_current=np.array([np.median(divisions.strength[group]) for group in groups]),
        outcomes=outcomes,
        confusion=confusion,
        nave=nave,
        power=power,
        noise_band=rehearsal.band,
        n_background=len(rehearsal.background),
    )
    mne.utils.logger.info(limits.summary())
    return limits


def _find_limit(
    rehearsal: Rehearsal,
    rows: Array,
    outcomes: list[str],
    power: float,
    n_runs: int,
    rng: np.random.Generator,
) -> tuple[list[float], Array]:
    """Return one structure's limit followed by its interval, and the share of each outcome."""
    fields = draw_fields(rehearsal.op, rows, _N_SOURCES, rng)
    gains = np.linalg.norm(fields, axis=1) * np.linalg.norm(rehearsal.waveform)
    gains = np.sqrt(rehearsal.nave) * gains.clip(1e-9 * gains.max())
    staircase, counts = Staircase(gains, power), np.zeros(len(outcomes))
    for run in range(n_runs):
        current = staircase.next_current()
        reported = rehearsal.run(current * fields[run], rng)
        staircase.update(current * gains[run], reported[0] not in (CORTEX, NOTHING))
        if run >= _WARM_UP:
            counts += np.isin(outcomes, reported) / len(reported)
    return [staircase.limit(quantile) for quantile in (0.5, 0.05, 0.95)], counts / counts.sum()


def _check_structures(op: HierarchicalOperator, structures: Any) -> Array:
    is_deep = op.divisions.is_deep
    if is_deep.all() or not is_deep.any():
        raise ValueError(
            "Detection compares deep sources with the cortex, and the operator lacks one of them. "
            "Make it from setup_hierarchical_source_space and make_division_forward."
        )
    rows = select(op, "structures", structures)
    if not is_deep[rows].all():
        raise ValueError("structures must be deep. Give cortical sources as background.")
    return rows


def _check_current(name: str, current: float) -> float:
    return check_number(name, current, 0, _MAX_CURRENT, strict=True, unit="Am (1 nAm is 1e-9)")


def _check_waveform(waveform: Any, sfreq: float) -> Array:
    """Return the waveform with a peak of 1."""
    n_times = _WINDOW * sfreq if waveform is None else np.size(waveform)
    check_size("The number of samples", n_times, _MAX_SAMPLES, "Shorten or decimate the waveform.")
    if waveform is None:
        half = int(n_times / 2)
        return 0.5 ** ((2 * np.arange(-half, half + 1) / (sfreq * _PULSE_WIDTH)) ** 2)
    array = np.asarray(waveform)
    if array.dtype.kind not in "iuf" or array.ndim != 1:
        raise TypeError(f"waveform must be real, of shape (n_times,); got {array.shape} values.")
    if not np.isfinite(array).all() or not array.any():
        raise ValueError("waveform must be finite and not all zero. Leave it out for the default.")
    return array / float(np.abs(array).max())


def _background_fields(op: HierarchicalOperator, background: Any) -> Array:
    """Return each background source's field per Am."""
    if not isinstance(background, list | tuple | np.ndarray | range):
        background = [] if background is None else [background]
    remedy = "The search holds no more; join regions in a list to make them one source."
    check_size(
        "The number of background sources", len(background), Settings().max_components - 2, remedy
    )
    groups = [select(op, "Each item of background", region) for region in background]
    if any(op.divisions.is_deep[rows].any() for rows in groups):
        raise ValueError("background must be cortical. Give deep regions as structures.")
    return np.array([leading_field(op, rows) for rows in groups]).reshape(-1, op.rank)


def read_detection_limits(fname: PathLike) -> DetectionLimits:
    """Read what :meth:`DetectionLimits.save` saved.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    limits : DetectionLimits
        The planning table.
    """
    return read_object(fname, DetectionLimits)
