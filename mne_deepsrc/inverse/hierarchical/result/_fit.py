"""The result of a hierarchical search."""

from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np

from ...._utils.tables import html_table, html_text, make_data_frame
from ...._utils.typing import Array, PathLike
from ....head.template._scaled import find_subject
from ....io._files import Saveable, read_object, write_object
from ....source_space._divisions import Divisions
from ....source_space._places import Atlas
from ...common._estimate import SourceLayout
from ...common._prepare import Whitener
from .._model import DiffusePart, FitModel, Patterns, Recorded
from ..pooling._kept import GradedEvidence, PlaceEvidence
from ._measure import Measure, Peaks
from ._origin import Origin
from ._summary import summarise
from ._table import credible, describe_sources, describe_spread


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
        The natural logarithm of the Bayes factor for the likeliest deep source: the evidence of the
        best model with it, over that of the best without it. It is 0 for pure noise, and NaN with
        no deep structure.
    source_log_bayes_factor : dict
        The same for each deep division of the support.
    deep_threshold : float | None
        The log Bayes factor that a deep source had to exceed.
    structure_probability : dict
        The probability that each deep structure holds a source that these data can show. A low one
        does not mean that it was silent; see ``detectable_current``.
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
    detectable_current : dict
        For each deep structure without a source, the peak current in Am at which one would have
        been found four times in five, given this recording's noise and activity. It is rough, and
        with EEG alone only a lower bound; see :ref:`not_found`.
    model_error : float | None
        The least relative error that was assumed of the forward.
    withheld : dict
        The deep structures that fit best but are not reported, with the reason: ``"anatomy"`` if
        they would pass only in a head that displaces no source, and ``"noise"`` if they
        could be ongoing activity that the covariance left out.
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
    detectable_current: dict[str, float] = field(default_factory=dict)
    model_error: float | None = None
    _recorded: Recorded | None = None
    _graded: PlaceEvidence | GradedEvidence | None = None
    withheld: dict[str, str] = field(default_factory=dict)
    _origin: Origin | None = None
    # The names and the MNI transform that the subject's folder gave when the fit was saved.
    _places: dict[str, Any] | None = None

    def __repr__(self) -> str:
        n_deep = int(self.divisions.is_deep[self.support].sum())
        return (
            f"<{type(self).__name__} | {self.method}, {len(self.support) - n_deep} cortical and "
            f"{n_deep} deep divisions, {self.gof:.1f}% explained>"
        )

    def _repr_html_(self) -> str:
        return html_text(self.summary()) + html_table(self._table("division"))

    @property
    def deep_structures(self) -> list[str]:
        """The deep structures that are in the estimate."""
        deep = self.support[self.divisions.is_deep[self.support]]
        return list(dict.fromkeys(self.divisions.structure[deep].tolist()))

    @property
    def credible_structures(self) -> list[str]:
        """All structures that share 95% of each reported deep source's probability."""
        if not self.place_probability:  # the pursuit gives no probabilities
            return self.deep_structures
        names = [name for shares in self.place_probability.values() for name in credible(shares)]
        return list(dict.fromkeys(names))

    def summary(self) -> str:
        """Say in plain words what was found.

        Returns
        -------
        text : str
            A few lines.
        """
        return summarise(self)

    def _measure(self) -> Measure:
        return Peaks(self.times, self.nave)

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
        part = get_model(self).patterns(diffuse)
        return self._layout.expand(
            part.points, part.currents, part.amplitudes, self.times[0], 1 / self.sfreq, pick_ori
        )

    def save(self, fname: PathLike, overwrite: bool = False) -> None:
        """Save to an HDF5 file, with the names and MNI coordinates of the sources.

        Parameters
        ----------
        fname : path-like
            The file, by convention ending in ``.h5``. A failed write leaves an existing one whole.
        overwrite : bool
            Whether to replace an existing file.
        """
        atlas = self._atlas()
        if atlas.to_mni_affine is not None and anatomy_of(self) is not None:
            labels, spread = self._table("division")["label"], self._spread()
            self._places = dict(labels=labels, to_mni=atlas.to_mni_affine, spread=spread)
        write_object(fname, HierarchicalFit._kind, self, overwrite)  # one reader for all fits

    def _kept_places(self) -> dict[str, Any]:
        """Return what was saved of the places, if the subject's folder cannot say it now."""
        return self._places if self._places and anatomy_of(self) is None else {}

    def _atlas(self) -> Atlas:
        return Atlas(self.divisions.subject, anatomy_of(self), self._kept_places().get("to_mni"))

    def _spread(self) -> dict[str, Any] | None:
        if kept := self._kept_places():
            return kept["spread"]
        return describe_spread(get_model(self), self.times, self._atlas())

    def _prediction(self) -> Array:
        return get_model(self).prediction()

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

        In other data, a deep course is no new evidence: cortex that was not in the fit leaks into
        it. :func:`compute_cross_talk` says how much, and :func:`make_structure_filter` leaks less.

        Parameters
        ----------
        inst : mne.Evoked | mne.Epochs | mne.io.Raw | None
            Other data to pass through the fit's linear filter. None means the fitted data. Data
            on disk are read a piece at a time.
        by : "division" | "structure"
            What to group by.

        Returns
        -------
        courses : dict
            By name, an array of shape (n_times,), or (n_epochs, n_times).
        """
        return get_model(self).time_courses(by, inst)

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
        return get_model(self).positions(by, frame)

    def _table(self, by: str) -> dict[str, Any]:
        """Return the columns of ``to_data_frame``."""
        model = get_model(self)
        active = list(model.groups(by))
        columns: dict[str, Any]
        if by == "division":
            names = active
            deep = self.divisions.is_deep[self.support]
            columns = dict(division=names, structure=self.divisions.structure[self.support])
            chance = self.division_probability
            probability = np.nan if chance is None else np.where(deep, chance[self.support], np.nan)
            factors = [self.source_log_bayes_factor.get(int(d), np.nan) for d in self.support]
        else:
            names = list(dict.fromkeys([*active, *self.divisions.deep_structures]))
            deep = np.isin(names, self.divisions.deep_structures)
            columns = dict(structure=names, active=np.isin(names, active))
            probability = np.array([self.structure_probability.get(n, np.nan) for n in names])
            rising = sorted(self.source_log_bayes_factor.items(), key=lambda item: item[1])
            best = {self.divisions.structure[division]: factor for division, factor in rising}
            factors = [best.get(name, np.nan) for name in names]
        columns |= dict(
            deep=deep,
            probability=np.broadcast_to(probability, len(names)).copy(),
            log_bayes_factor=np.array(factors),
        )
        columns |= describe_sources(
            model, by, names, self.times, self._atlas(), self.place_probability
        )
        if by == "division" and (kept := self._kept_places()):
            columns["label"] = kept["labels"]
        if by == "structure":
            currents = [self.detectable_current.get(name, np.nan) for name in names]
            columns["detectable_nAm"] = 1e9 * np.array(currents)
        return columns | self._measure().columns(by, names)

    def to_data_frame(self, *, by: str = "division") -> Any:
        """Return a table of the sources: where and when they are, and how strong and how sure.

        Parameters
        ----------
        by : "division" | "structure"
            One row for each active division, or for each active hemisphere and every deep
            structure.

        Returns
        -------
        table : pandas.DataFrame
            Each column's name ends in its unit. ``label`` is the gyrus or nucleus, ``x_mm`` to
            ``z_mm`` are in the MRI frame, and ``mni_x_mm`` to ``mni_z_mm`` are in MNI305, as
            everywhere in MNE. ``onset_s`` and ``offset_s`` bound the time around the peak in which
            the current exceeds a quarter of it. By structure, ``detectable_nAm`` is
            ``detectable_current``.

        Notes
        -----
        Gyri and MNI coordinates are read from the subject's folder in ``subjects_dir``, or else in
        ``SUBJECTS_DIR``. Without its ``aparc`` parcellation a label names only the hemisphere, and
        without ``talairach.xfm`` the MNI coordinates are NaN.
        """
        return make_data_frame(self._table(by))


def get_model(fit: HierarchicalFit) -> FitModel:
    """Return a fit's currents and filters, for the other parts of this package."""
    focal = Patterns(fit._fields, fit._filter, fit._amplitudes, fit._points, fit._currents)
    return FitModel(
        fit.divisions,
        fit.support,
        fit._source,
        focal,
        fit._diffuse,
        fit._whitener,
        fit._layout,
        fit._recorded,
    )


def anatomy_of(fit: HierarchicalFit) -> str | None:
    """Return a fit's folder of subjects, where its subject is now."""
    if fit.subjects_dir is None or fit.divisions.subject is None:
        return None
    root = find_subject(fit.divisions.subject, fit.subjects_dir)
    return None if root is None else str(root)


def get_table(fit: HierarchicalFit, by: str = "division") -> dict[str, Any]:
    """Return the columns of a fit's table, which need no pandas."""
    return fit._table(by)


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
