"""The result of a hierarchical search."""

from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans

from ..._utils.checks import check_option, check_type
from ..._utils.tables import make_data_frame
from ..._utils.typing import Array, PathLike
from ...io._files import Saveable, Storable, read_object
from ...source_space._divisions import Divisions
from ..common._estimate import SourceLayout
from ..common._prepare import Whitener
from ._summary import Account, summarise
from ._timing import active_span


@dataclass(repr=False, eq=False)
class DiffusePart(Storable, kind="diffuse part"):
    """Patterns of current all over the cortex. The arrays are like the fit's own."""

    fields: Array
    filter: Array
    amplitudes: Array
    points: Array
    currents: Array


@dataclass(repr=False, eq=False)
class HierarchicalFit(Saveable, kind="hierarchical fit"):
    """The sources that :func:`fit_hierarchical_sp` found, and how far to believe them.

    Divisions are given as rows of ``divisions``. The attributes from ``log_bayes_factor`` on come
    from the evidence search; the pursuit leaves them None or empty.

    Attributes
    ----------
    method : "evidence" | "pursuit"
        The search that was used.
    divisions : Divisions
        All patches and deep divisions.
    support : array of int
        The divisions of the focal sources, in ascending order. In the evidence search, a cortical
        source is centred on the listed patch, and reaches to its neighbours or beyond.
    stage_support : dict
        The divisions at each stage, such as ``"ico1"`` and ``"hybrid"``. For the evidence search,
        the coarser stages hold the patches that contain the support.
    gof : float
        The share of the whitened data's energy that the whole estimate explains, in percent.
    times : array, shape (n_times,)
        In s.
    sfreq : float
        The sampling frequency, in Hz.
    nave : float
        The number of trials in the average.
    comment : str
        The Evoked's comment.
    sparsity : tuple of int | None
        The pursuit's number of modes on the cortical levels and in the hybrid stage.
    stage_gof : dict
        The pursuit's goodness of fit at each stage, in percent.
    log_bayes_factor : float | None
        The natural logarithm of how much better the best model with a deep source explains the data
        than the best with cortex and artifacts alone. It is 0 for pure noise, and NaN with no deep
        structure.
    source_log_bayes_factor : dict
        The same for each deep division of the support, against the best model without it.
    deep_threshold : float | None
        The log Bayes factor that a deep source had to exceed.
    structure_probability : dict
        The probability that each deep structure is active, under the model's assumptions.
    division_probability : array, shape (n_divisions,) | None
        The same for each deep division; 0 on the cortex.
    credible_set : array of int
        The fewest divisions that hold each reported deep source with a probability of 95%.
    cortex_is_sparse : bool
        False if the data have more time courses than can be told apart, and no deep source stood
        out among them.
    background : float | None
        The part of the estimate that is diffuse cortical activity, in percent.
    n_components : int | None
        The number of independent time courses that stand out of the noise.
    n_independent : float | None
        The number of independent samples that the noise was found to have.
    place_probability : dict
        For each deep division of the support, the probability that its source lies in each
        structure, given that it exists.
    artifacts : dict
        The share of the whitened data, in percent, that is put down to each source outside the
        brain, such as ``"eyes"``. It is no part of the estimate.
    assumptions : list of str
        What :func:`localize` had to assume, one sentence each. The summary ends with them.
    subjects_dir : str | None
        The folder that holds the subject's anatomy, if known. Figures use it by default.
    """

    method: str
    divisions: Divisions
    support: Array
    stage_support: dict[str, Array]
    gof: float
    times: Array
    sfreq: float
    nave: float
    comment: str
    _whitener: Whitener
    _layout: SourceLayout
    _cortex_given: bool
    # The modes in use: each one's row of the support, field and filter (n_modes, rank), amplitude
    # (n_modes, n_times), and moments (n_active_points, 3, n_modes) at the active points.
    _source: Array
    _fields: Array
    _filter: Array
    _amplitudes: Array
    _points: Array
    _currents: Array
    sparsity: tuple[int, int] | None = None
    stage_gof: dict[str, float] = field(default_factory=dict)
    log_bayes_factor: float | None = None
    source_log_bayes_factor: dict[int, float] = field(default_factory=dict)
    deep_threshold: float | None = None
    structure_probability: dict[str, float] = field(default_factory=dict)
    division_probability: Array | None = None
    credible_set: Array = field(default_factory=lambda: np.empty(0, int))
    cortex_is_sparse: bool = True
    background: float | None = None
    n_components: int | None = None
    n_independent: float | None = None
    place_probability: dict[int, dict[str, float]] = field(default_factory=dict)
    artifacts: dict[str, float] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)
    subjects_dir: str | None = None
    _diffuse: DiffusePart | None = None

    def __repr__(self) -> str:
        n_deep = int(self.divisions.is_deep[self.support].sum())
        return (
            f"<HierarchicalFit | {self.method}, {len(self.support) - n_deep} cortical and {n_deep} "
            f"deep divisions, {self.gof:.1f}% explained>"
        )

    @property
    def deep_structures(self) -> list[str]:
        """The deep structures that are in the estimate."""
        deep = self.support[self.divisions.is_deep[self.support]]
        return list(dict.fromkeys(self.divisions.structure[deep].tolist()))

    def summary(self) -> str:
        """Say in plain words what was found.

        Returns
        -------
        text : str
            A few lines.
        """
        divisions = self.divisions
        table = self._table("division")
        deep = np.flatnonzero(table["deep"]).tolist()
        cortex = np.delete(divisions.positions, divisions.deep_points, axis=0)
        positions = list(self.get_positions().values())
        account = Account(
            table=table,
            places={
                row: self.place_probability[self.support[row]]
                for row in deep
                if self.support[row] in self.place_probability
            },
            gaps={
                row: np.linalg.norm(cortex - positions[row], axis=1).min(initial=np.inf)
                for row in deep
            },
            method=self.method,
            gof=self.gof,
            background=self.background if self._diffuse else None,
            artifacts=self.artifacts,
            has_cortex=not divisions.is_deep.all(),
            has_deep=bool(divisions.is_deep.any()),
            cortex_is_sparse=self.cortex_is_sparse,
            cortex_given=self._cortex_given,
            log_bayes_factor=self.log_bayes_factor,
            deep_threshold=self.deep_threshold,
            structure_probability=self.structure_probability,
            credible_structures=list(
                dict.fromkeys(divisions.structure[self.credible_set].tolist())
            ),
            n_credible=len(self.credible_set),
            assumptions=self.assumptions,
        )
        return summarise(account)

    def to_stc(
        self, *, pick_ori: str | None = None, diffuse: bool = True
    ) -> mne.MixedSourceEstimate:
        """Return the currents of all source points, in Am. Deep points are zero unless reported.

        Parameters
        ----------
        pick_ori : None | "vector" | "normal"
            None gives magnitudes, and ``"vector"`` moments along the head's axes. ``"normal"`` is
            for a source space of cortex alone.
        diffuse : bool
            Whether to include the activity that is spread over the cortex. False gives the focal
            sources alone, and zero elsewhere.

        Returns
        -------
        stc : mne.MixedSourceEstimate
            Or its vector, surface or volume counterpart, to suit ``pick_ori`` and the source space.
        """
        spread = self._diffuse.amplitudes if diffuse and self._diffuse else None
        return self._make_stc(self._amplitudes, spread, self.times[0], 1 / self.sfreq, pick_ori)

    def _prediction(self) -> Array:
        """Return the whitened field of the whole estimate, (rank, n_times)."""
        prediction = self._fields.T @ self._amplitudes
        if self._diffuse:
            prediction += self._diffuse.fields.T @ self._diffuse.amplitudes
        return prediction

    def _filter_data(
        self, data: Array, tmin: float, tstep: float, pick_ori: str | None, diffuse: bool
    ) -> mne.MixedSourceEstimate:
        """Estimate (n_channels, n_times), whose channels are in the whitener's order."""
        white = self._whitener.whiten_data(data)
        spread = self._diffuse.filter @ white if diffuse and self._diffuse else None
        return self._make_stc(self._filter @ white, spread, tmin, tstep, pick_ori)

    def _make_stc(
        self, focal: Array, spread: Array | None, tmin: float, tstep: float, pick_ori: str | None
    ) -> mne.MixedSourceEstimate:
        """Return the estimate for some amplitudes of the focal and the diffuse modes."""
        if spread is None or self._diffuse is None:
            return self._layout.expand(self._points, self._currents, focal, tmin, tstep, pick_ori)
        points = np.union1d(self._points, self._diffuse.points)
        moments = np.zeros((len(points), 3, len(focal) + len(spread)))
        moments[np.searchsorted(points, self._points), :, : len(focal)] = self._currents
        moments[np.searchsorted(points, self._diffuse.points), :, len(focal) :] = (
            self._diffuse.currents
        )
        amplitudes = np.vstack([focal, spread])
        return self._layout.expand(points, moments, amplitudes, tmin, tstep, pick_ori)

    def _groups(self, by: str) -> dict[str, Array]:
        """Return the rows of the support under each division's or structure's name."""
        check_option("by", by, ("division", "structure"))
        all_names = self.divisions.names if by == "division" else self.divisions.structure
        names = np.array(all_names)[self.support]
        return {name: np.flatnonzero(names == name) for name in dict.fromkeys(names.tolist())}

    def _net_readers(self) -> Array:
        """Return the map from amplitudes to each source's net current along its main direction."""
        readers = (self._source == np.arange(len(self.support))[:, None]).astype(float)
        normals = self.divisions._normal[self._points] @ self._layout.mri_head_t[:3, :3].T
        for reader, division in zip(readers, self.support):
            net = self._currents.sum(axis=0) * reader
            moment = net @ self._amplitudes
            direction = np.linalg.eigh(moment @ moment.T)[1][:, -1]
            course = direction @ moment
            sign = course[np.abs(course).argmax()]
            if self.divisions.surface[division]:
                outward = np.tensordot(normals, self._currents, 2) * reader
                sign = course @ (outward @ self._amplitudes)
            reader[:] = np.copysign(1, sign) * direction @ net
        return readers

    def get_time_courses(
        self,
        inst: mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw | None = None,
        *,
        by: str = "division",
    ) -> dict[str, Array]:
        """Return the signed net current of each active division or structure, in Am.

        A division's current is summed as a vector and read along its main direction. Positive is
        outward on a surface, and the direction of the peak in a volume. A structure's divisions are
        turned to agree with its strongest before they are added, so opposed normals do not cancel.

        Parameters
        ----------
        inst : mne.Evoked | mne.Epochs | mne.io.Raw | None
            Other data to pass through the fit's linear filter. None means the fitted data.
        by : "division" | "structure"
            What to group by.

        Returns
        -------
        courses : dict
            By name, an array of shape (n_times,), or (n_epochs, n_times).
        """
        groups, readers, amplitudes = self._groups(by), self._net_readers(), self._amplitudes
        fitted = readers @ amplitudes
        if inst is not None:
            check_type("inst", inst, (mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw))
            data = inst.get_data(self._whitener.check_info(inst.info))
            amplitudes = self._filter @ self._whitener.whiten_data(data)
        courses = {}
        for name, rows in groups.items():
            strongest = fitted[rows[np.linalg.norm(fitted[rows], axis=1).argmax()]]
            courses[name] = np.copysign(1, fitted[rows] @ strongest) @ readers[rows] @ amplitudes
        return courses

    def get_positions(self, *, by: str = "division", frame: str = "mri") -> dict[str, Array]:
        """Return the centre of the current's power in each active division or structure.

        Parameters
        ----------
        by : "division" | "structure"
            What to group by.
        frame : "mri" | "head"
            The coordinate frame.

        Returns
        -------
        positions : dict
            By name, an array of shape (3,), in m.
        """
        check_option("frame", frame, ("mri", "head"))
        points = self.divisions.positions[self._points]
        if frame == "head":
            points = apply_trans(self._layout.mri_head_t, points)
        moments, positions = self._amplitudes @ self._amplitudes.T, {}
        for name, rows in self._groups(by).items():
            currents = self._currents * np.isin(self._source, rows)
            power = (currents @ moments * currents).sum(axis=(1, 2))
            positions[name] = power @ points / power.sum()
        return positions

    def _table(self, by: str) -> dict[str, Any]:
        """Return the columns of ``to_data_frame``."""
        courses, positions = self.get_time_courses(by=by), self.get_positions(by=by)
        columns: dict[str, Any]
        if by == "division":
            names, deep = list(courses), self.divisions.is_deep[self.support]
            columns = dict(division=names, structure=self.divisions.structure[self.support])
            chance = self.division_probability
            probability = np.nan if chance is None else np.where(deep, chance[self.support], np.nan)
            factors = [self.source_log_bayes_factor.get(int(d), np.nan) for d in self.support]
        else:
            names = list(dict.fromkeys([*courses, *self.divisions.deep_structures]))
            deep = np.isin(names, self.divisions.deep_structures)
            columns = dict(structure=names, active=np.isin(names, list(courses)))
            probability = np.array([self.structure_probability.get(n, np.nan) for n in names])
            rising = sorted(self.source_log_bayes_factor.items(), key=lambda item: item[1])
            best = {self.divisions.structure[division]: factor for division, factor in rising}
            factors = [best.get(name, np.nan) for name in names]
        spans = {name: self.times[list(active_span(course))] for name, course in courses.items()}
        onset, offset = np.reshape([spans.get(name, (np.nan,) * 2) for name in names], (-1, 2)).T
        peaks = {name: np.abs(course).argmax() for name, course in courses.items()}
        places = np.array([positions.get(name, np.full(3, np.nan)) for name in names]).reshape(
            -1, 3
        )
        return columns | dict(
            deep=deep,
            probability=np.broadcast_to(probability, len(names)).copy(),
            log_bayes_factor=np.array(factors),
            peak_time_s=np.array([self.times[peaks[n]] if n in peaks else np.nan for n in names]),
            peak_nAm=np.array(
                [1e9 * abs(courses[n][peaks[n]]) if n in peaks else 0 for n in names]
            ),
            **dict(zip(("x_mm", "y_mm", "z_mm"), 1000 * places.T)),
            onset_s=onset,
            offset_s=offset,
        )

    def to_data_frame(self, *, by: str = "division") -> Any:
        """Return a table of evidence, peak time, peak current, MRI position, onset and offset.

        Parameters
        ----------
        by : "division" | "structure"
            One row for each active division, or for each active hemisphere and every deep
            structure.

        Returns
        -------
        table : pandas.DataFrame
            Each column's name ends in its unit.
        """
        return make_data_frame(self._table(by))


def read_hierarchical_fit(fname: PathLike) -> HierarchicalFit:
    """Read what :meth:`HierarchicalFit.save` saved.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    fit : HierarchicalFit
        The fit.
    """
    return read_object(fname, HierarchicalFit)
