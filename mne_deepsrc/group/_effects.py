"""One person's response, and the part of it that follows a condition or a variable."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import mne
import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from .._utils.typing import Array
from ..head._head import Head
from ..head._plan import plan_head
from ..inverse.common._screening import without_dead
from ..inverse.common._window import window_samples
from ..inverse.hierarchical._calls import fit_hierarchical_sp, get_operator
from ..inverse.hierarchical._operator import HierarchicalOperator, operator_parts
from ..inverse.hierarchical.candidates._head_operators import point_gain
from ..inverse.hierarchical.pooling._loci import to_mni
from ..inverse.hierarchical.result._fit import HierarchicalFit
from ..io._cache import Cache
from ..resolution._structure_design import cortical_fields, patch_fields, structure_lead
from ..solvers.group._filters import audible, interference, unit_gain, with_data
from ..workflow._data import prepare_data

AnyHead: TypeAlias = mne.Forward | Head | HierarchicalOperator | None
Average: TypeAlias = mne.Evoked | mne.BaseEpochs
# Patterns with less than this share of the brain's mean field energy are not carried between heads.
_RIDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Response:
    """One person's averages, their mean over all trials, and the operator that suits them.

    ``options`` are keywords of the search.
    """

    op: HierarchicalOperator
    averages: list[mne.Evoked]
    mean: mne.Evoked
    window: slice
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def times(self) -> Array:
        """The times of the window, in s."""
        return self.mean.times[self.window]

    def fit(self, evoked: mne.Evoked) -> HierarchicalFit:
        """Search the window of an average."""
        start, end = self.times[[0, -1]]
        return fit_hierarchical_sp(
            evoked, self.op, tmin=start, tmax=end, verbose="warning", **self.options
        )

    def white(self, inst: Average) -> Array:
        """Return the whitened data at all times."""
        whitener = operator_parts(self.op).whitener
        return whitener.whiten_data(inst.get_data(whitener.rows(inst.ch_names)))

    def as_evoked(self, white: Array, nave: float) -> mne.Evoked:
        """Return whitened data (rank, n_times) as an average of this person's."""
        whitener, evoked = operator_parts(self.op).whitener, self.mean.copy()
        evoked.data[whitener.rows(evoked.ch_names)] = whitener.colorer @ white
        evoked.nave = nave
        return evoked

    def readers(self, names: list[str], fits: list[HierarchicalFit], data: Array | None) -> Array:
        """Return filters (n_structures, rank, n_times) for the current along that of the mean.

        The mean knows nothing of which trial is in which condition, and it gives people whose
        currents point different ways the same sign.
        """
        others = interference(patch_fields(self.op), cortical_fields(self.op, fits))
        mean = self.white(self.mean)[:, self.window]
        readers = []
        for name in names:
            lead = structure_lead(self.op, name)
            fields = audible(lead) @ lead
            weights = unit_gain(fields, others if data is None else with_data(fields, others, data))
            current = weights @ mean
            matched = np.linalg.solve(weights @ weights.T, current)
            gain = (matched * current).sum(axis=0).clip(np.finfo(float).tiny)
            readers.append(weights.T @ matched * (np.linalg.norm(current, axis=0) / gain))
        return np.array(readers)

    def read(self, readers: Array, white: Array) -> Array:
        """Return the structures' currents (..., n_structures, n_times) in whitened data."""
        return np.einsum("srt,...rt->...st", readers, white[..., self.window])


@dataclass(eq=False)
class Preparer:
    """Works out the head and the noise as ``localize`` does. People may share a forward."""

    tmin: float | None
    tmax: float | None
    _last: dict[str, mne.Forward] = field(default_factory=dict)

    def response(
        self, insts: Sequence[Average], fwd: AnyHead, noise_cov: mne.Covariance | None
    ) -> Response:
        """Return a person's response in one or two conditions."""
        for other in insts[1:]:
            check_times(insts[0].times, other.times, "The conditions")
        if isinstance(fwd, HierarchicalOperator):
            averages = [i if isinstance(i, mne.Evoked) else i.average() for i in insts]
        elif fwd is not None and noise_cov is not None:
            averages = [
                without_dead(i if isinstance(i, mne.Evoked) else i.average()) for i in insts
            ]
        else:
            prepared = [prepare_data(inst, self.tmin, self.tmax, noise_cov) for inst in insts]
            averages = [data.evoked for data in prepared]
            fullest = max(prepared, key=lambda data: data.evoked.nave)
            noise_cov = fullest.noise_cov
            if fwd is None:
                plan = plan_head(fullest.sensors)
                if (key := plan.key) not in self._last:
                    self._last = {key: plan.make_forward(Cache(True))}
                fwd = self._last[key]
        mean = mne.combine_evoked(averages, "nave")
        window = window_samples(mean, self.tmin, self.tmax)
        return Response(get_operator(mean.info, fwd, noise_cov, None), averages, mean, window)


def check_times(ours: Array, theirs: Array, who: str) -> None:
    """Refuse data whose samples are not at the same times."""
    # A microsecond allows for the single precision of times in FIF files.
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=0, atol=1e-6):
        raise ValueError(f"{who} differ in their times. Resample and crop all data alike.")


def carry_over(source: HierarchicalOperator, target: HierarchicalOperator) -> Array:
    """Return the matrix from one head's whitened fields to those of like currents in another."""
    if source is target:
        return np.eye(source.rank)
    gains, places = [], []
    for op in (source, target):
        rows = np.flatnonzero(op.divisions.is_finest)
        gains.append(point_gain(operator_parts(op).modes.take(rows), 0.05))
        places.append(to_mni(op.divisions, op.divisions.centroid[rows]))
    theirs = gains[1][KDTree(places[1]).query(places[0])[1]]
    # Every place counts alike, however deep it is.
    size = np.linalg.norm(gains[0], axis=(1, 2), keepdims=True).clip(1e-30)
    ours, theirs = (
        (gains[0] / size).reshape(-1, source.rank),
        (theirs / size).reshape(-1, target.rank),
    )
    gram = ours.T @ ours
    gram += _RIDGE * gram.diagonal().mean() * np.eye(len(gram))
    return linalg.solve(gram, ours.T @ theirs, assume_a="pos").T
