"""Time courses of deep structures, with the cross-talk that comes with them."""

from dataclasses import dataclass
from typing import TypeAlias

import mne
import numpy as np
from scipy import sparse

from .._utils.checks import check_option, check_type
from .._utils.typing import Array, PathLike
from ..inverse.common._estimate import SourceLayout
from ..inverse.common._prepare import Whitener
from ..io._files import Saveable, read_object

Data: TypeAlias = mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw
DATA_TYPES = (mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw)
# Raw data are read so many samples at a time, which bounds the memory.
BUFFER = 10_000


@dataclass(repr=False, eq=False)
class StructureFilter(Saveable, kind="structure filter"):
    """A linear filter for each of some deep structures, from :func:`make_structure_filter`.

    A time course is no evidence that its structure is active: the cortex leaks into it.

    Attributes
    ----------
    structures : list of str
    orientations : array, shape (n_structures, 3)
        The direction of current that reads as positive, in the head frame.
    noise : dict
        The standard deviation of each course in a single trial, in Am.
    """

    structures: list[str]
    orientations: Array
    noise: dict[str, float]
    _whitener: Whitener
    _layout: SourceLayout
    # The filters (n_structures, rank), what each reads of each finest patch (n_structures,
    # n_patches), and which points lie in each patch (n_points, n_patches).
    _weights: Array
    _leaks: Array
    _patches: sparse.csr_array

    def __repr__(self) -> str:
        parts = [
            f"{name} (cross-talk {median:.2f}, up to {most:.2f})"
            for name, (median, _, most) in self.cross_talk.items()
        ]
        return f"<StructureFilter | {', '.join(parts)}>"

    @property
    def cross_talk(self) -> dict[str, tuple[float, float, float]]:
        """The median, 90th percentile and largest reading of a cortical patch, in Am per Am."""
        return {
            name: tuple(np.percentile(leaks, [50, 90, 100]).tolist())
            for name, leaks in zip(self.structures, self._leaks)
        }

    def get_cross_talk_map(self, structure: str) -> mne.MixedSourceEstimate:
        """Return where on the cortex a structure's cross-talk comes from.

        Parameters
        ----------
        structure : str
            One of ``structures``.

        Returns
        -------
        stc : mne.MixedSourceEstimate
            At each point, the current that the course reads for 1 Am spread evenly over the finest
            patch there. It has one time, and is zero in deep structures.
        """
        check_option("structure", structure, self.structures)
        values = self._patches @ self._leaks[self.structures.index(structure)]
        currents = values[:, None, None] * np.eye(3, 1)
        return self._layout.make_estimate(np.arange(len(values)), currents, 0.0, 1.0, None)

    def apply(self, inst: Data) -> Data:
        """Return the time courses as an object of the same kind, with one channel a structure.

        Parameters
        ----------
        inst : mne.Evoked | mne.Epochs | mne.io.Raw
            With the channels and projectors that the filter was made for.

        Returns
        -------
        courses : mne.Evoked | mne.Epochs | mne.io.Raw
            Signed currents in Am, as channels of the type ``"misc"``. Times, events, metadata and
            annotations are kept.
        """
        check_type("inst", inst, DATA_TYPES)
        rows = self._whitener.check_info(inst.info)
        info = mne.create_info(self.structures, inst.info["sfreq"], "misc")
        info.set_meas_date(inst.info["meas_date"])

        def read(data: Array) -> Array:
            return self._weights @ self._whitener.whiten_data(data)

        if isinstance(inst, mne.Evoked):
            return mne.EvokedArray(
                read(inst.data[rows]), info, inst.times[0], inst.comment, inst.nave, verbose="error"
            )
        if isinstance(inst, mne.BaseEpochs):
            epochs = inst if inst.preload else inst.copy().drop_bad(verbose="error")
            courses = mne.EpochsArray(
                read(epochs.get_data(rows, verbose="error")),
                info,
                epochs.events.copy(),
                epochs.times[0],
                dict(epochs.event_id),
                metadata=epochs.metadata,
                on_missing="ignore",
                verbose="error",
            )
            return courses.set_annotations(epochs.annotations, verbose="error")
        parts = [read(inst.get_data(rows, n, n + BUFFER)) for n in range(0, inst.n_times, BUFFER)]
        raw = mne.io.RawArray(np.hstack(parts), info, inst.first_samp, verbose="error")
        annotations = inst.annotations.copy()
        annotations.ch_names.fill(())
        if annotations.orig_time is None:  # MNE then counts new onsets from the first sample
            annotations.onset -= inst.first_time
        return raw.set_annotations(annotations)


def read_structure_filter(fname: PathLike) -> StructureFilter:
    """Read what :meth:`StructureFilter.save` saved.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    filters : StructureFilter
        The filters.
    """
    return read_object(fname, StructureFilter)
