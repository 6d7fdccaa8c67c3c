"""The linear model behind a fit: all that figures, exports and filters need of its insides."""

from collections.abc import Iterator
from dataclasses import dataclass

import mne
import numpy as np
from mne.transforms import apply_trans

from ..._utils.checks import check_option, check_size, check_type
from ..._utils.typing import Array
from ...io._files import Storable
from ...source_space._divisions import Divisions
from ..common._estimate import SourceLayout
from ..common._prepare import Whitener

# So many values (16 MB) are read or computed at a time.
_CHUNK_VALUES = 2_000_000
# 4.8 GB of time courses, which is also the limit on data.
_MAX_COURSE_VALUES = 600_000_000


@dataclass(repr=False, eq=False)
class Patterns:
    """Patterns of current, each with its own time course.

    Attributes
    ----------
    fields, filter : array, shape (n_modes, rank)
        Their whitened fields, and the map from whitened data to their amplitudes.
    amplitudes : array, shape (n_modes, n_times)
    points : array of int
        The source points that carry current, in ascending order.
    currents : array, shape (n_points, 3, n_modes)
        The moments there, in Am along the head's axes.
    """

    fields: Array
    filter: Array
    amplitudes: Array
    points: Array
    currents: Array

    def peak_magnitudes(self, samples: slice | Array) -> Array:
        """Return each point's largest current over some samples, in Am."""
        amplitudes = self.amplitudes[:, samples]
        step = 1 + _CHUNK_VALUES // (3 * amplitudes.shape[1])
        peaks = np.zeros(len(self.points))
        for start in range(0, len(peaks), step):
            moments = np.tensordot(self.currents[start : start + step], amplitudes, 1)
            peaks[start : start + step] = np.einsum("pkt,pkt->pt", moments, moments).max(axis=1)
        return np.sqrt(peaks)


@dataclass(repr=False, eq=False)
class DiffusePart(Patterns, Storable, kind="diffuse part"):
    """The patterns that cover the cortex and belong to no division."""


@dataclass(repr=False, eq=False)
class Recorded(Storable, kind="recorded data"):
    """The whitened data of a fit, and the ``loc`` and ``coil_type`` of its whitener's channels."""

    white: Array
    locations: Array
    coil_types: Array

    @classmethod
    def from_data(cls, info: mne.Info, whitener: Whitener, white: Array) -> "Recorded":
        """Keep what a figure needs, which names nobody and needs only single precision."""
        channels = [info["chs"][row] for row in whitener.rows(info["ch_names"])]
        locations = np.array([ch["loc"] for ch in channels])
        coil_types = np.array([int(ch["coil_type"]) for ch in channels])
        return cls(white.astype(np.float32), np.nan_to_num(locations), coil_types)

    def is_placed(self, picks: Array) -> bool:
        """Tell whether these channels have the distinct positions that a topography needs."""
        # Planar gradiometers come in pairs, and a map needs four places.
        places = self.locations[picks, :3]
        n_places = len(np.unique(places, axis=0))
        return bool(places.any(axis=1).all() and n_places >= max(len(picks) / 2, 4))

    def make_info(self, whitener: Whitener) -> mne.Info:
        """Return enough of an info to draw topographies."""
        info = mne.create_info(whitener.ch_names, 1.0, whitener.ch_types)
        for ch, location, coil_type in zip(info["chs"], self.locations, self.coil_types.tolist()):
            ch.update(loc=location.copy(), coil_type=coil_type)
        return info


@dataclass(frozen=True, eq=False)
class FitModel:
    """A fit's currents and filters. ``source`` gives each focal mode's row of ``support``."""

    divisions: Divisions
    support: Array
    source: Array
    focal: Patterns
    diffuse: Patterns | None
    whitener: Whitener
    layout: SourceLayout
    recorded: Recorded | None

    def prediction(self) -> Array:
        """Return the whitened field of the whole estimate, (rank, n_times)."""
        prediction = self.focal.fields.T @ self.focal.amplitudes
        if self.diffuse:
            prediction += self.diffuse.fields.T @ self.diffuse.amplitudes
        return prediction

    def patterns(self, diffuse: bool) -> Patterns:
        """Return the focal patterns, joined with the diffuse ones if asked."""
        if not diffuse or self.diffuse is None:
            return self.focal
        first, second = self.focal, self.diffuse
        points = np.union1d(first.points, second.points)
        split = len(first.fields)
        currents = np.zeros((len(points), 3, split + len(second.fields)))
        currents[np.searchsorted(points, first.points), :, :split] = first.currents
        currents[np.searchsorted(points, second.points), :, split:] = second.currents
        return Patterns(
            np.vstack([first.fields, second.fields]),
            np.vstack([first.filter, second.filter]),
            np.vstack([first.amplitudes, second.amplitudes]),
            points,
            currents,
        )

    def groups(self, by: str) -> dict[str, Array]:
        """Return the rows of the support under each division's or structure's name."""
        check_option("by", by, ("division", "structure"))
        all_names = self.divisions.names if by == "division" else self.divisions.structure
        names = np.array(all_names)[self.support]
        return {name: np.flatnonzero(names == name) for name in dict.fromkeys(names.tolist())}

    def powers(self, by: str) -> dict[str, Array]:
        """Return each group's power at the focal points, summed over time."""
        moments = self.focal.amplitudes @ self.focal.amplitudes.T
        powers = {}
        for name, rows in self.groups(by).items():
            currents = self.focal.currents * np.isin(self.source, rows)
            powers[name] = (currents @ moments * currents).sum(axis=(1, 2))
        return powers

    def positions(self, by: str, frame: str = "mri") -> dict[str, Array]:
        """Return the centre of each group's power, in m."""
        check_option("frame", frame, ("mri", "head"))
        points = self.divisions.positions[self.focal.points]
        if frame == "head":
            points = apply_trans(self.layout.mri_head_t, points)
        return {name: power @ points / power.sum() for name, power in self.powers(by).items()}

    def time_courses(
        self, by: str, inst: mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw | None = None
    ) -> dict[str, Array]:
        """Return each group's signed net current, in the fitted data or in others."""
        groups = self.groups(by)
        net = self._net_readers()
        fitted = net @ self.focal.amplitudes
        readers = np.zeros((len(groups), net.shape[1]))
        for reader, rows in zip(readers, groups.values()):
            strongest = fitted[rows[np.linalg.norm(fitted[rows], axis=1).argmax()]]
            reader[:] = np.copysign(1, fitted[rows] @ strongest) @ net[rows]
        if inst is None:
            return dict(zip(groups, readers @ self.focal.amplitudes))
        return dict(zip(groups, self._read(readers @ self.focal.filter, inst)))

    def _read(self, readers: Array, inst: mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw) -> Array:
        """Apply (n_courses, rank) filters to data, of which only a chunk is in memory at a time."""
        check_type("inst", inst, (mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw))
        rows = self.whitener.check_info(inst.info)
        if isinstance(inst, mne.Evoked):
            return readers @ self.whitener.whiten_data(inst.data[rows])
        is_raw = isinstance(inst, mne.io.BaseRaw)
        shape = (int(inst.n_times),) if is_raw else (len(inst.events), len(inst.times))
        size = len(readers) * np.prod(shape, dtype=float)
        check_size("The number of values in the courses", size, _MAX_COURSE_VALUES, "Crop first.")
        courses = np.empty((len(readers), *shape))
        if is_raw:
            step = 1 + _CHUNK_VALUES // len(rows)
            for start in range(0, shape[0], step):
                data = inst.get_data(rows, start, min(start + step, shape[0]))
                courses[:, start : start + step] = readers @ self.whitener.whiten_data(data)
            return courses
        n_kept = 0
        for data in each_epoch(inst, rows):
            courses[:, n_kept] = readers @ self.whitener.whiten_data(data)
            n_kept += 1
        return courses[:, :n_kept]

    def _net_readers(self) -> Array:
        """Return the map from amplitudes to each source's net current along its main direction."""
        focal = self.focal
        readers = (self.source == np.arange(len(self.support))[:, None]).astype(float)
        normals = self.divisions._normal[focal.points] @ self.layout.mri_head_t[:3, :3].T
        for reader, division in zip(readers, self.support):
            net = focal.currents.sum(axis=0) * reader
            moment = net @ focal.amplitudes
            direction = np.linalg.eigh(moment @ moment.T)[1][:, -1]
            course = direction @ moment
            sign = course[np.abs(course).argmax()]
            if self.divisions.surface[division]:
                outward = np.tensordot(normals, focal.currents, 2) * reader
                sign = course @ (outward @ focal.amplitudes)
            reader[:] = np.copysign(1, sign) * direction @ net
        return readers


def each_epoch(epochs: mne.BaseEpochs, rows: Array) -> Iterator[Array]:
    """Yield some channels of each epoch that is not rejected, reading one at a time."""
    # Indexing leaves the user's epochs alone: iterating keeps its position on the object.
    for index in range(len(epochs.events)):
        single = epochs if epochs.preload else epochs[index]
        item = index if epochs.preload else None
        yield from single.get_data(rows, item=item, verbose="error")
