"""The prepared filters of random sampling, and the positions that they give."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import mne
import numpy as np

from ..._utils.checks import check_number, check_rng, check_type, suggest
from ..._utils.typing import Array, PathLike, Rng
from ...forward._geometry import check_metres, head_position, head_shift
from ...io._files import Saveable, read_object
from ...solvers.sampling import _peaks as peaks
from ...solvers.sampling._filters import Filters, FrameBeamformer, LeastSquares, WindowBeamformer
from ...source_space._volume import Grid, make_volume_spaces
from ..common._prepare import Whitener, check_evoked, make_whitener
from ..common._screening import without_dead
from ._inputs import (
    as_frames,
    check_data_cov,
    usable_channels,
    whiten_data_cov,
)
from ._points import SourcePool

# Frames are mapped in blocks of this many values, so that temporaries stay near 20 MB.
_BLOCK_VALUES = 1_000_000
# The search's time grows with the cube of the count, and more dipoles are seldom identifiable.
_MAX_PEAKS = 8


class Peaks(NamedTuple):
    """Separate sources; see :meth:`RandomSamplingOperator.find_peaks`."""

    pos: Array
    spread: Array
    moment: Array


@dataclass(repr=False, eq=False)
class RandomSamplingOperator(Saveable, kind="random sampling operator"):
    """Spatial filters on random source points. Make one with :func:`make_random_sampling`.

    An operator never changes: :meth:`redraw` and :meth:`update` return a new one.

    Attributes
    ----------
    info : mne.Info
        The channels and the head position. Arrays of data follow its order.
    method : "beamformer" | "lstsq"
        The solver.
    reg : float
        The regularisation.
    runs : array of int, shape (n_runs, n_points)
        The points of each run, as rows of :attr:`pos`.
    """

    info: mne.Info
    method: str
    reg: float
    runs: Array
    _pool: SourcePool
    _points: Array
    _gain: Array  # not whitened, so that channels can be dropped and restored
    _gain_names: list[str]
    _whitener: Whitener
    _noise_cov: mne.Covariance | None
    _data_cov: mne.Covariance | None
    _rank: Any

    def __post_init__(self) -> None:
        gain = self._whitener.whiten_gain(self._gain, self._gain_names)
        self._pos = self._pool.layout.positions[self._points]
        self._filters: Filters
        if self.method == "lstsq":
            self._filters = LeastSquares(gain, self.runs, self.reg)
        else:
            self._filters = self._scan = FrameBeamformer(gain, self.reg)
        if self._data_cov is not None:
            self._filters = WindowBeamformer(
                self._scan, whiten_data_cov(self._data_cov, self._whitener)
            )
        # Arrays may hold all channels, the MEG and EEG channels, or those in use. These sets are
        # nested, so the number of rows tells them apart.
        picks = mne.pick_types(self.info, meg=True, eeg=True, ref_meg=False, exclude=())
        orders = [self.info["ch_names"], [self.info["ch_names"][p] for p in picks], self.ch_names]
        self._rows = {len(names): self._whitener.rows(names) for names in orders}

    def __repr__(self) -> str:
        window = "" if self._data_cov is None else " on a covariance"
        return (
            f"<RandomSamplingOperator | {self.method}{window}, {len(self.runs)} runs of "
            f"{self.runs.shape[1]} points, {len(self._whitener.ch_names)} channels (rank "
            f"{self._whitener.rank}), {self.nbytes / 1e6:.1f} MB>"
        )

    @property
    def pos(self) -> Array:
        """The different points of all runs, shape (n_sampled, 3), in metres in the head frame."""
        return self._pos.copy()

    @property
    def ch_names(self) -> list[str]:
        """The good channels that the filters use, in the order of ``info``."""
        used = set(self._whitener.ch_names)
        return [name for name in self.info["ch_names"] if name in used]

    @property
    def nbytes(self) -> int:
        """The memory that the operator's arrays take, in bytes."""
        layout, whitener = self._pool.layout, self._whitener
        parts = [self.runs, self._points, self._pos, self._gain, whitener.matrix, whitener.colorer]
        parts += [layout.positions, layout.normals, *layout.vertices]
        parts += [cov.data for cov in (self._noise_cov, self._data_cov) if cov is not None]
        scan = 0 if self._data_cov is None else self._scan.nbytes
        return sum(part.nbytes for part in parts) + self._filters.nbytes + scan

    def localize(
        self,
        data: Array | mne.Evoked,
        *,
        threshold: float = peaks.THRESHOLD,
        radius: float | None = peaks.RADIUS,
        return_spread: bool = False,
    ) -> Any:
        """Find the centre of mass of each frame's map.

        This assumes one dominant source, and gives a position for noise too. Use
        :meth:`find_peaks` to learn how many sources there are.

        Parameters
        ----------
        data : array, shape (n_channels, n_times) or (n_channels,) | mne.Evoked
            In SI units. The rows are all channels of ``info``, its MEG and EEG channels, or
            :attr:`ch_names`, in the order of ``info``.
        threshold : float
            Each point is weighted by its power above this fraction of the peak's.
        radius : float | None
            Only points this near the peak count, in metres. None counts all, which puts two
            sources at an inactive place between them.
        return_spread : bool
            Whether to return the spread between runs.

        Returns
        -------
        pos : array, shape (n_times, 3) or (3,)
            In metres in the head frame. NaN for a frame that is all zero.
        spread : array, shape (n_times,) or ()
            Only if ``return_spread``. The standard distance between the centres that the runs
            give alone, in metres; NaN for one run. It shows ambiguity and sparse sampling. All
            runs see the same noise and head model, so it is no confidence interval.
        """
        threshold = check_number("threshold", threshold, 0, 0.99)
        reach = np.inf if radius is None else check_number("radius", radius, 0, 0.3, unit="m")
        op, white = self._whiten_input(data)
        pos, spread = np.empty((white.shape[1], 3)), np.empty(white.shape[1])
        for block in op._blocks(len(pos)):
            power = op._filters.power(white[:, block])
            pos[block] = peaks.centre_of_mass(power, op._pos, threshold, reach)
            if return_spread:
                spread[block] = op._spread(power, threshold, reach)
        if not isinstance(data, mne.Evoked) and np.ndim(data) == 1:
            pos, spread = pos[0], spread[0]
        return (pos, spread) if return_spread else pos

    def find_peaks(
        self,
        data: Array | mne.Evoked,
        *,
        n_peaks: int = 3,
        min_distance: float = 0.02,
        min_power: float = 0.05,
    ) -> Peaks:
        """Find the separate sources of one frame, or of a window taken as a whole.

        The beamformer scans for each source with the others nulled, so the sources may be fully
        correlated. It leaves out a peak that noise could have made, and may find none. Least
        squares gives its map's local maxima, with no such test.

        Parameters
        ----------
        data : array, shape (n_channels, n_times) or (n_channels,) | mne.Evoked
            As for :meth:`localize`.
        n_peaks : int
            The most peaks to return, up to 8.
        min_distance : float
            The least distance between the points at two peaks, in metres.
        min_power : float
            The fraction of the whitened signal's power that a peak must add to the fit. A
            source between the points leaves several percent unexplained, so lower values bring
            false peaks. For least squares, the fraction of the map's maximum that it must reach.

        Returns
        -------
        peaks : named tuple
            The strongest field comes first. ``pos``, shape (n_found, 3), and ``spread``, shape
            (n_found,), are as in :meth:`localize`. ``moment``, shape (n_found, 3, n_times), holds
            dipoles fitted together at the peaks, in Am along the head's axes.
        """
        n_peaks = check_number("n_peaks", n_peaks, 1, _MAX_PEAKS, integer=True)
        min_distance = check_number("min_distance", min_distance, 0, 0.3, strict=True, unit="m")
        min_power = check_number("min_power", min_power, 0, 1, strict=True)
        op, white = self._whiten_input(data)
        if 3 * n_peaks >= len(white):
            raise ValueError(
                f"n_peaks={n_peaks} needs data of a rank above {3 * n_peaks}, and theirs is "
                f"{len(white)}. Lower n_peaks."
            )
        # A dipole that turns has up to three patterns.
        signal = peaks.leading_components(white, 3 * n_peaks)
        if op.method == "lstsq":
            power = op._filters.power(signal).sum(axis=0)
            maps = peaks.split_map(power, op._pos, n_peaks, min_distance, min_power)
        else:
            search = peaks.PeakSearch(op._scan, op._pos, signal, min_distance)
            maps = search.maps(search.find(n_peaks, min_power))
        if not len(maps):
            return Peaks(np.empty((0, 3)), np.empty(0), np.empty((0, 3, white.shape[1])))
        if op._pool.fixed:  # the fields of different normals cannot be averaged
            gain = op._gain[:, maps.argmax(axis=1)]
        else:
            gain = peaks.gain_at_centres(op._gain, maps, op._pos)
        gain = op._whitener.whiten_gain(gain, op._gain_names)
        moment = peaks.fit_moments(gain, white)
        gram = np.einsum("cpi,cpj->pij", gain, gain)
        order = np.argsort(-np.sum(moment * (gram @ moment), axis=(1, 2)))
        maps = maps[order]
        return Peaks(peaks.centre_of_mass(maps, op._pos), op._spread(maps), moment[order])

    def redraw(self, fwd: Any = None, *, rng: Rng = None) -> "RandomSamplingOperator":
        """Return an operator with the same settings on new random points.

        Parameters
        ----------
        fwd : mne.Forward | mne.bem.ConductorModel | path-like | None
            The forward or BEM to take fields from, since the operator is too small to hold one.
            A sphere model and the Biot-Savart model need none.
        rng : int | numpy.random.Generator | None
            The source of randomness.

        Returns
        -------
        op : RandomSamplingOperator
            The new operator.
        """
        n_runs, n_points = self.runs.shape
        points, runs = self._pool.draw(n_points, n_runs, len(self._gain), check_rng(rng))
        return self._rebuilt(self.info, runs=runs, **self._new_fields(self.info, points, fwd))

    def update(
        self,
        *,
        bads: list[str] | None = None,
        dev_head_t: mne.Transform | None = None,
        fwd: Any = None,
        noise_cov: mne.Covariance | None = None,
        data_cov: mne.Covariance | None = None,
    ) -> "RandomSamplingOperator":
        """Return an operator on the same points for changed conditions. None keeps a setting.

        Parameters
        ----------
        bads : list of str | None
            The new list of all bad channels. Those that are bad in the forward or a covariance
            stay out of use.
        dev_head_t : mne.Transform | None
            The new head position, from the device to the head frame.
        fwd : mne.Forward | mne.bem.ConductorModel | path-like | None
            Where the fields for a new head position come from. With a BEM or sphere they are
            computed for the sampled points alone. A forward must be made for the new position.
            An operator made from a sphere or with the Biot-Savart model needs none.
        noise_cov, data_cov : mne.Covariance | None
            New covariances, as in :func:`make_random_sampling`.

        Returns
        -------
        op : RandomSamplingOperator
            The new operator.
        """
        info = self.info.copy()
        changes: dict[str, Any] = {}
        if bads is not None:
            check_type("bads", bads, (list, tuple), "Give a list of channel names.")
            for name in set(bads) - set(info["ch_names"]):
                hint = suggest(str(name), info["ch_names"])
                raise ValueError(f"bads holds {name!r}, which is not a channel of info.{hint}")
            info["bads"] = list(bads)
        if dev_head_t is not None:
            check_type("dev_head_t", dev_head_t, mne.Transform, 'Use Transform("meg", "head", m).')
            check_metres("The translation of dev_head_t", dev_head_t["trans"][:3, 3])
            info["dev_head_t"] = dev_head_t.copy()
        elif isinstance(fwd, mne.Forward) and fwd["info"]["dev_head_t"] is not None:
            info["dev_head_t"] = fwd["info"]["dev_head_t"].copy()
        if dev_head_t is not None or fwd is not None:
            changes = self._new_fields(info, self._points, fwd)
        if noise_cov is not None:
            check_type("noise_cov", noise_cov, mne.Covariance)
            changes["_noise_cov"] = noise_cov.copy()
        if data_cov is not None:
            changes["_data_cov"] = check_data_cov(data_cov, self.method)
        return self._rebuilt(info, **changes)

    def make_source_space(
        self, subject: str, *, subjects_dir: PathLike | None = None
    ) -> mne.SourceSpaces:
        """Make the volume source space of an operator that was drawn inside a BEM or sphere.

        MNE needs it to plot, export or morph an estimate.

        Parameters
        ----------
        subject : str
            The FreeSurfer subject.
        subjects_dir : path-like | None
            FreeSurfer's subjects folder.

        Returns
        -------
        src : mne.SourceSpaces
            The grid that the points were drawn from, in the MRI frame.
        """
        if self._pool.grid is None:
            raise ValueError('This operator was made from a forward. Use fwd["src"].')
        self._pool.require_mri()
        nodes = {"Brain": self._pool.layout.vertices[0]}
        grid = Grid(**self._pool.grid)
        return mne.SourceSpaces(make_volume_spaces(grid, nodes, subject, subjects_dir))

    def _new_fields(self, info: mne.Info, points: Array, fwd: Any) -> dict[str, Any]:
        kinds = self._whitener.ch_types
        gain, names = self._pool.fields(info, points, fwd, kinds)
        if isinstance(fwd, mne.Forward) and not self._pool.biot_savart:
            # A FIF file rounds the position to a micrometre or so.
            shift = head_shift(head_position(info), head_position(fwd["info"]))
            if shift > 1e-4 and set(kinds) != {"eeg"}:
                raise ValueError(
                    f"fwd was made for a head position {1000 * shift:.1f} mm from this one. Pass "
                    "the BEM or sphere as fwd, or a forward for this position."
                )
            make_whitener(info, None, fwd=fwd)  # checks the channels and the compensation grade
        return dict(_points=points, _gain=gain, _gain_names=names)

    def _rebuilt(self, info: mne.Info, **changes: Any) -> "RandomSamplingOperator":
        new = vars(self) | changes
        names = usable_channels(new["_gain_names"], new["_data_cov"])
        whitener = make_whitener(info, new["_noise_cov"], ch_names=names, rank=self._rank)
        return replace(self, info=info, _whitener=whitener, **changes)

    def _suited_to(self, evoked: mne.Evoked) -> "RandomSamplingOperator":
        """Return this operator, or one without what the data lack, mark as bad or project out."""
        try:
            self._whitener.check_channels(evoked.info)
        except ValueError:
            names = self._whitener.ch_names
            whitener = make_whitener(evoked.info, self._noise_cov, ch_names=names, rank=self._rank)
            whitener = replace(  # the fields keep their grade and position, for the checks later
                whitener,
                compensation_grade=self._whitener.compensation_grade,
                dev_head_t=self._whitener.dev_head_t,
            )
            return replace(self, info=evoked.info, _whitener=whitener)
        return self

    def _whiten_input(self, data: Array | mne.Evoked) -> tuple["RandomSamplingOperator", Array]:
        if isinstance(data, mne.Evoked):
            check_evoked(data)
            data = without_dead(data)
            op = self._suited_to(data)
            return op, op._whitener.whiten_evoked(data)
        data = as_frames("data", data)
        if len(data) not in self._rows:
            raise ValueError(
                f"data must have the shape (n_channels, n_times), with the {self.info['nchan']} "
                f"channels of op.info or the {len(self.ch_names)} of op.ch_names; got {data.shape}."
            )
        white = self._whitener.whiten_data(data[self._rows[len(data)]])
        if not white.any():
            raise ValueError("The data are empty or all zero. Check the picked channels and times.")
        return self, white

    def _blocks(self, n_times: int) -> Iterator[slice]:
        size = max(1, _BLOCK_VALUES // max(3 * len(self._pos), self.runs.size))
        return (slice(start, start + size) for start in range(0, n_times, size))

    def _spread(
        self, power: Array, threshold: float = peaks.THRESHOLD, radius: float = peaks.RADIUS
    ) -> Array:
        centres = peaks.centre_of_mass(power, self._pos, threshold, radius, self.runs)
        return peaks.run_spread(centres)


def read_random_sampling(fname: PathLike) -> RandomSamplingOperator:
    """Read a saved random sampling operator.

    Parameters
    ----------
    fname : path-like
        A file written by :meth:`RandomSamplingOperator.save`.

    Returns
    -------
    op : RandomSamplingOperator
        The operator.
    """
    return read_object(fname, RandomSamplingOperator)
