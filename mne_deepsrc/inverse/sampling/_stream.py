"""Random sampling on data that arrive in chunks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from ..._utils.checks import check_number, check_option, check_size, check_type, warn
from ..._utils.typing import Array, PathLike
from ...solvers.sampling._filters import Filters, WindowBeamformer
from ...solvers.sampling._peaks import centre_of_mass
from ...source_space._anatomy import Segmentation, label_ids, match_name
from ._inputs import as_frames, require_beamformer
from ._operator import RandomSamplingOperator

# 2 GB in double precision, for the window and for the output of one chunk.
_MAX_VALUES = 250_000_000
# A sampled point stands in for places up to this far away (m), about its mean distance to its
# neighbours at the default count. It cannot speak for a structure further off.
_STAND_IN = 0.01


class Frames(NamedTuple):
    """The output for one chunk; see :meth:`RandomSamplingStream.process`."""

    data: Array
    valid: Array
    times: Array
    spread: Array | None


class RandomSamplingStream:
    """Turn chunks of data into positions, maps or the power in structures, in constant memory.

    The output does not depend on how the data are cut into chunks.

    Parameters
    ----------
    op : RandomSamplingOperator
        From :func:`make_random_sampling`.
    output : "position" | "map" | "power"
        What :meth:`process` gives for each frame.
    structures : list of str | None
        For ``"power"``: FreeSurfer names, such as ``"Left-Thalamus"``, or ``"Thalamus"`` for both
        sides together.
    subject : str | None
        Whose segmentation outlines the structures. None is the forward's subject.
    subjects_dir : path-like | None
        FreeSurfer's subjects folder.
    aseg : path-like | nibabel image | None
        The segmentation, such as ``"aparc+aseg.mgz"`` for cortical regions. None is ``aseg.mgz``;
        but a forward whose volumes carry the names needs no file, unless ``subject`` is given.
    window : float | None
        Make the beamformer from the covariance of this many past seconds. None uses the operator
        as it is.
    step : float | None
        The seconds between renewals of that beamformer. None is a quarter of ``window``.
    ch_names : list of str | None
        The rows of the chunks. None is all channels of ``op.info``.

    Notes
    -----
    Filter the data first, as the noise covariance was: an offset is mapped like any other field.
    """

    def __init__(
        self,
        op: RandomSamplingOperator,
        *,
        output: str = "position",
        structures: Sequence[str] | None = None,
        subject: str | None = None,
        subjects_dir: PathLike | None = None,
        aseg: Any = None,
        window: float | None = None,
        step: float | None = None,
        ch_names: Sequence[str] | None = None,
    ) -> None:
        check_type("op", op, RandomSamplingOperator, "Make it with make_random_sampling.")
        check_option("output", output, ("position", "map", "power"))
        if isinstance(structures, str):
            structures = [structures]
        self._structures = [] if structures is None else list(structures)
        if (output == "power") != bool(self._structures):
            raise ValueError('output="power" and structures go together. Pass both or neither.')
        if window is None and step is not None:
            raise ValueError("step is the time between renewals of a window. Pass window too.")
        self._output = output
        self._ch_names = list(op.info["ch_names"] if ch_names is None else ch_names)
        self._sfreq = op.info["sfreq"]
        self._n_window = self._n_step = 0
        if window is not None:
            self._n_window = self._n_samples("window", window)
            quarter = max(self._n_window // 4, 1)
            self._n_step = quarter if step is None else self._n_samples("step", step)
        shape = (len(self._ch_names), self._n_window)
        check_size("The window's values", shape[0] * shape[1], _MAX_VALUES, "Give it in seconds.")
        # The past is kept as it came, so that a new operator can whiten it in its own way.
        self._past = np.zeros(shape)
        self._n_seen = 0
        self._places = op._pool.layout.positions
        self._members = _find_members(op, self._structures, subject, subjects_dir, aseg)
        self.operator = op

    def __repr__(self) -> str:
        window = f", {self._n_window / self._sfreq:g} s window" if self._n_window else ""
        return f"<RandomSamplingStream | {self._output}{window}, {self._n_seen} frames so far>"

    def _n_samples(self, name: str, seconds: float) -> int:
        return round(check_number(name, seconds, 1 / self._sfreq, unit="s") * self._sfreq)

    @property
    def operator(self) -> RandomSamplingOperator:
        """The operator in use. Between chunks, set it to its ``redraw`` or ``update``."""
        return self._op

    @operator.setter
    def operator(self, op: RandomSamplingOperator) -> None:
        check_type("operator", op, RandomSamplingOperator)
        if self._n_window:
            require_beamformer("window", op.method)
        if self._structures and not np.array_equal(op._pool.layout.positions, self._places):
            raise ValueError("This operator is on another source space. Make a new stream for it.")
        rows = op._whitener.rows(self._ch_names, "chunks")
        self._shares = _share_out(op, self._structures, self._members)
        self._op, self._rows = op, rows
        self._renew()

    def reset(self) -> None:
        """Forget the past, as after a break or a large movement, and count time from zero."""
        self._past[:] = 0.0
        self._n_seen = 0
        self._renew()

    def process(self, chunk: Array) -> Frames:
        """Map the next chunk.

        Parameters
        ----------
        chunk : array, shape (n_channels, n_times) or (n_channels,)
            In SI units, of any length.

        Returns
        -------
        frames : named tuple
            ``data`` depends on ``output``:

            - ``"position"``: shape (n_times, 3), as :meth:`RandomSamplingOperator.localize`.
            - ``"map"``: shape (n_sampled, n_times), the magnitudes in Am at ``operator.pos``, as
              :func:`apply_random_sampling`.
            - ``"power"``: shape (n_structures, n_times), the mean over each structure of the
              squared filter output: relative to the noise variance for the beamformer, in (Am)²
              for least squares. Other sources leak into it, so compare it with a baseline.

            ``valid``, shape (n_times,), is False and ``data`` NaN for a frame that is all zero or
            has NaN or infinity in a good channel, and while the window is filling or is over half
            made of such frames. ``times`` counts seconds from the first frame. ``spread`` holds
            the spread between runs in metres for positions, and is None otherwise.
        """
        chunk = as_frames("chunk", chunk)
        if len(chunk) != len(self._ch_names):
            raise ValueError(
                f"chunk must have the shape ({len(self._ch_names)}, n_times), got {chunk.shape}. "
                "Transpose it, or name its rows with ch_names when making the stream."
            )
        n_times = chunk.shape[1]
        width = dict(position=3, map=len(self._op._pos), power=len(self._structures))[self._output]
        check_size("The output's values", width * n_times, _MAX_VALUES, "Feed shorter chunks.")
        data, spread = np.full((n_times, width), np.nan), np.full(n_times, np.nan)
        valid = np.zeros(n_times, bool)
        times = (self._n_seen + np.arange(n_times)) / self._sfreq
        for block in self._op._blocks(n_times):
            start, end = block.start, min(block.stop, n_times)
            while start < end:
                stop = min(end, start + self._until_renewal()) if self._n_window else end
                if self._filters is not None:
                    white, good = self._whiten(chunk[:, start:stop])
                    if len(frames := start + np.flatnonzero(good)):
                        valid[frames] = True
                        data[frames], spread[frames] = self._map(self._filters, white)
                self._remember(chunk[:, start:stop])
                start = stop
        if self._output == "position":
            return Frames(data, valid, times, spread)
        return Frames(data.T, valid, times, None)

    def _whiten(self, frames: Array) -> tuple[Array, Array]:
        """Return the usable frames, whitened, and which those are."""
        with np.errstate(invalid="ignore", over="ignore"):
            white = self._op._whitener.matrix @ frames[self._rows]
            energy = np.einsum("ct,ct->t", white, white)
        good = np.isfinite(energy) & (energy > 0)
        return white[:, good], good

    def _map(self, filters: Filters, white: Array) -> tuple[Array, Array | float]:
        if self._output == "map":
            return np.linalg.norm(filters.currents(white), axis=1), np.nan
        power = filters.power(white)
        if self._output == "power":
            return power @ self._shares, np.nan
        return centre_of_mass(power, self._op._pos), self._op._spread(power)

    def _until_renewal(self) -> int:
        """Count the frames until the window is full, or after that until the next step."""
        late = self._n_seen - self._n_window
        return -late if late < 0 else self._n_step - late % self._n_step

    def _remember(self, frames: Array) -> None:
        due = self._n_window > 0 and frames.shape[1] == self._until_renewal()
        self._n_seen += frames.shape[1]
        if n_kept := min(frames.shape[1], self._n_window):
            slots = np.arange(self._n_seen - n_kept, self._n_seen) % self._n_window
            self._past[:, slots] = frames[:, -n_kept:]
        if due:
            self._renew()

    def _renew(self) -> None:
        self._filters: Filters | None = None if self._n_window else self._op._filters
        if 0 < self._n_window <= self._n_seen:
            white, good = self._whiten(self._past)
            if good.mean() >= 0.5:
                self._filters = WindowBeamformer(self._op._scan, white @ white.T)


def _find_members(
    op: RandomSamplingOperator,
    structures: list[str],
    subject: str | None,
    subjects_dir: PathLike | None,
    aseg: Any,
) -> list[Array]:
    """Return which of the source space's points lie in each structure."""
    layout = op._pool.layout
    if not structures:
        return []
    if subject is None and aseg is None:
        names = np.repeat(layout.names, [len(vertices) for vertices in layout.vertices])
        try:
            return [np.isin(names, match_name(name, layout.names)) for name in structures]
        except ValueError:
            pass  # not all are volumes of the forward, so the segmentation decides
    ids = [label_ids(name) for name in structures]
    op._pool.require_mri()
    subject = subject or layout.subject
    if subject is None and aseg is None:
        raise ValueError("The operator does not know its subject. Pass subject and subjects_dir.")
    segmentation = Segmentation.read(subject, subjects_dir, "aseg.mgz" if aseg is None else aseg)
    labels = segmentation.at(apply_trans(np.linalg.inv(layout.mri_head_t), layout.positions))
    return [np.isin(labels, own) for own in ids]


def _share_out(op: RandomSamplingOperator, structures: list[str], members: list[Array]) -> Array:
    """Return each sampled point's share of each structure, (n_sampled, n_structures).

    A draw may miss a small structure, so each of its places takes the nearest sampled point.
    """
    shares = np.full((len(op._pos), len(structures)), np.nan)
    tree = KDTree(op._pos)
    for name, member, column in zip(structures, members, shares.T):
        distance, nearest = tree.query(op._pool.layout.positions[member])
        if len(nearest := nearest[distance <= _STAND_IN]):
            column[:] = np.bincount(nearest, minlength=len(column)) / len(nearest)
        else:
            warn(
                f"No sampled point is in or near {name}, so its power is NaN. Check that the "
                "source space and the segmentation cover it, or draw more points."
            )
    return shares
