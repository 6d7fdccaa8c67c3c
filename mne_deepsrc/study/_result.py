"""The result of a study."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._utils.checks import check_option, check_type, suggest, warn
from .._utils.tables import html_frame, make_data_frame
from .._utils.typing import PathLike, Rng, Verbose
from ..group._contrast_result import Contrast
from ..group._designs import Design
from ..group._evidence import GroupEvidence
from ..group._people import Person, pool_people
from ..inverse.hierarchical.result._fit import HierarchicalFit, read_hierarchical_fit
from ..io._cache import file_digest
from ..io._conditions import condition_names
from ..io._files import Saveable, atomic_write, read_object
from ..source_space._hierarchy import read_hierarchical_source_space
from ..validation._result import Validation
from ._bids import entities
from ._designs import Inputs, run_design
from ._folder import RECORDINGS, RESULT, TEMPLATE, read_receipt, recording_file
from ._morph import MorphedEstimate
from ._participants import read_participants
from ._plan import Plan
from ._recording import Recording
from ._samples import check_averages, leave_out, two_conditions, two_groups, with_variable
from ._table import COLUMNS, write_table

_OUTDATED = "is missing, or a later run has replaced it. Run the study again, or read it anew."


@dataclass(repr=False, eq=False)
class StudyResult(Saveable, kind="study"):
    """The tables of :func:`run_study`. Fits and estimates are read from its folder on demand.

    Attributes
    ----------
    folder : pathlib.Path
        The study's folder.
    """

    folder: Path
    _tables: dict[str, dict[str, Any]]
    _keys: dict[tuple[str, str], dict[str, str]]
    _template_digest: str | None
    _people: dict[tuple[str, str], Person] = field(default_factory=dict)
    _inputs: Inputs | None = None

    def __post_init__(self) -> None:
        self.folder = Path(self.folder)
        # What run_study was given may be large, so it is neither saved nor pickled.
        self._given: tuple[list[Recording], Plan] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict(_given=None)

    def __repr__(self) -> str:
        n_deep = (self._tables["recording"]["n_deep"] > 0).sum()
        return (
            f"<StudyResult | {len(self._keys)} recordings of {len(self.subjects)} subjects in "
            f"{len(self.conditions)} conditions, {n_deep} with a deep source, "
            f"{len(self.failures)} failed>"
        )

    @property
    def subjects(self) -> list[str]:
        """The subjects, in the order given."""
        return list(dict.fromkeys(subject for subject, _ in self._keys))

    @property
    def conditions(self) -> list[str]:
        """The conditions, in the order given."""
        return list(dict.fromkeys(condition for _, condition in self._keys))

    @property
    def failures(self) -> dict[tuple[str, str], str]:
        """The error of each (subject, condition) that was not fitted, or not morphed."""
        errors = self._tables["recording"]["error"]
        return {name: error for name, error in zip(self._keys, errors) if error}

    def _table(self, by: str) -> dict[str, Any]:
        check_option("by", by, COLUMNS)
        return self._tables[by]

    def _repr_html_(self) -> str:
        return html_frame(repr(self).strip("<>"), self.to_data_frame)

    def to_data_frame(self, *, by: str = "structure") -> Any:
        """Return a tidy table of evidence, peak time, peak current and position.

        Parameters
        ----------
        by : "structure" | "division" | "recording"
            For each subject and condition, one row for every hemisphere and deep structure, active
            or not; one for each active division; or one with its status, warnings and error. A
            recording that was not fitted is only in the last.

        Returns
        -------
        table : pandas.DataFrame
            The columns are described in :ref:`studies`.
        """
        return make_data_frame(self._table(by))

    def write_table(
        self, fname: PathLike, *, by: str = "structure", overwrite: bool = False
    ) -> None:
        """Write a table, in UTF-8 and without pandas.

        Text stays text: HTML is escaped, and in the other formats an apostrophe goes before a
        leading ``=``, ``+``, ``-`` or ``@``, which a spreadsheet would run as a formula.

        Parameters
        ----------
        fname : path-like
            The file, ending in ``.csv``, ``.tsv`` or ``.html``.
        by : "structure" | "division" | "recording"
            As in :meth:`to_data_frame`.
        overwrite : bool
            Whether to replace an existing file.
        """
        write_table(fname, self._table(by), overwrite)

    def pool_evidence(self, condition: str | None = None) -> GroupEvidence:
        """Pool the evidence of all subjects, as :func:`pool_evidence` does. No fit is read.

        A subject that was not fitted is left out, with a warning.

        Parameters
        ----------
        condition : str | None
            The condition. None will do if each subject has only one.

        Returns
        -------
        group : GroupEvidence
            The evidence of the group for each deep structure.
        """
        if condition is not None:
            condition = self._condition(condition)
            check_option("condition", condition, self.conditions)
        elif len(self._keys) > len(self.subjects):
            raise ValueError(f"The study has the conditions {self.conditions}. Give condition=.")
        listed = [name for name in self._keys if condition in (None, name[1])]
        fitted = [name for name in listed if "fit" in self._keys[name]]
        if any(name not in self._people for name in fitted):
            raise ValueError(
                "The study was run by an earlier version, which kept no graded evidence. Run it "
                "again."
            )
        group = pool_people({name[0]: self._people[name] for name in fitted})
        if failed := [name[0] for name in listed if name not in fitted]:
            warn(f"The group leaves out subjects that failed: {', '.join(failed)}.")
        return group

    @mne.verbose
    def contrast_conditions(
        self,
        first: str,
        second: str,
        *,
        paired: bool = True,
        by: str | None = None,
        condition: str | None = None,
        participants: Any = None,
        structures: str | Sequence[str] | None = None,
        tmin: float | None = None,
        tmax: float | None = None,
        alpha: float = 0.05,
        n_permutations: int = 1024,
        rng: Rng = None,
        verbose: Verbose = None,
    ) -> Contrast:
        """Compare two conditions or two groups of people, as :func:`contrast_conditions` does.

        The recordings are read again, and get the baseline, noise and head of their fits. Subjects
        that failed, or that lack a condition or an entry, are left out with a warning.

        Parameters
        ----------
        first, second : str
            Two conditions, or with ``by`` two entries of that column, such as ``"patient"``.
        paired : bool
            Whether the same people have both conditions. False compares independent groups.
        by : str | None
            With ``paired=False``, the column of the participants table that holds the groups. None
            compares the people of one condition with those of the other.
        condition : str | None
            With ``by``, the condition to compare them in. None will do if each has only one.
        participants : path-like | pandas.DataFrame | dict | None
            A TSV or CSV file, or its columns, with the people under ``participant_id`` or in the
            first column. None takes the ``participants.tsv`` or ``.csv`` of the study's recordings.
        structures : str | list of str | None
            The structures to test. None tests all; naming them beforehand gives more power.
        tmin, tmax : float | None
            The window to test, in s. None is that of the study.
        alpha : float
            The chance of any false report that is allowed.
        n_permutations : int
            How many permutations to draw.
        rng : int | numpy.random.Generator | None
            The seed of the permutations.
        verbose : bool | str | int | None
            MNE's logging level for this call. At ``"info"`` the summary is logged.

        Returns
        -------
        contrast : Contrast
            The structures that differ, and when.
        """
        design = Design(structures, alpha, n_permutations, rng)
        if by is not None and paired:
            raise ValueError("by names independent groups. Pass paired=False as well.")
        if by is None and (condition is not None or participants is not None):
            raise ValueError(
                "condition and participants are for groups. Name their column with by, and pass "
                "paired=False."
            )
        if by is None:
            first, second = self._condition(first), self._condition(second)
            for name in (first, second):
                if name not in self.conditions:
                    raise ValueError(
                        f"The study has the conditions {self.conditions}, and not {name!r}. For "
                        "groups of people, pass paired=False and their column as by."
                    )
            recordings, plan = self._fitted(tmin, tmax, first, second)
            sample = two_conditions(recordings, first, second, paired, design.alpha)
        else:
            check_type("by", by, str, "Name a column of the participants table.")
            condition = condition and self._condition(condition)
            recordings, plan = self._fitted(tmin, tmax, condition)
            table = read_participants(participants, recordings)
            sample = two_groups(recordings, table, by, (first, second), condition, design.alpha)
        return run_design(design, sample, plan)

    @mne.verbose
    def regress_sources(
        self,
        variable: str,
        *,
        condition: str | None = None,
        participants: Any = None,
        structures: str | Sequence[str] | None = None,
        tmin: float | None = None,
        tmax: float | None = None,
        alpha: float = 0.05,
        n_permutations: int = 1024,
        rng: Rng = None,
        verbose: Verbose = None,
    ) -> Contrast:
        """Test whether a deep current follows a variable, as :func:`regress_sources` does.

        The recordings are read again, and get the baseline, noise and head of their fits. Subjects
        that failed, or that have no value, are left out with a warning.

        Parameters
        ----------
        variable : str
            A column of the participants table, such as ``"age"``. Failing that, a column of every
            person's epochs' metadata, such as ``"reaction_time"``.
        condition : str | None
            The condition. None will do if each subject has only one.
        participants : path-like | pandas.DataFrame | dict | None
            A TSV or CSV file, or its columns, with the people under ``participant_id`` or in the
            first column. None takes the ``participants.tsv`` or ``.csv`` of the study's recordings.
        structures : str | list of str | None
            The structures to test. None tests all; naming them beforehand gives more power.
        tmin, tmax : float | None
            The window to test, in s. None is that of the study.
        alpha : float
            The chance of any false report that is allowed.
        n_permutations : int
            How many permutations to draw.
        rng : int | numpy.random.Generator | None
            The seed of the permutations.
        verbose : bool | str | int | None
            MNE's logging level for this call. At ``"info"`` the summary is logged.

        Returns
        -------
        regression : Contrast
            Its ``difference`` is the slope, in Am for each unit of the variable.
        """
        design = Design(structures, alpha, n_permutations, rng)
        check_type("variable", variable, str, "Name a column, and give values as participants.")
        condition = condition and self._condition(condition)
        recordings, plan = self._fitted(tmin, tmax, condition)
        table = read_participants(participants, recordings)
        sample = with_variable(recordings, table, variable, condition, design.alpha)
        return run_design(design, sample, plan)

    def _fitted(
        self, tmin: float | None, tmax: float | None, *conditions: str | None
    ) -> tuple[list[Recording], Plan]:
        """Return the recordings that were fitted, and the study's plan with another window."""
        if self._given is not None:
            recordings, plan = self._given
        elif self._inputs is not None:
            recordings, plan = self._inputs.unpack(self.folder)
        else:
            raise ValueError(
                "The saved study does not lead to its data: it was given objects and not files, or "
                "an earlier version ran it. Call run_study again, and use its result."
            )
        check_averages(plan.band is not None or plan.freqs is not None)
        failed = [name for name, keys in self._keys.items() if "fit" not in keys]
        lost = [s for s, own in failed if own in conditions or None in conditions]
        leave_out(list(dict.fromkeys(lost)), "failed")
        recordings = [r for r in recordings if r.subject not in lost]
        if not recordings:
            raise ValueError("No subject was fitted. See the study's failures.")
        start, end = (own if new is None else new for new, own in zip((tmin, tmax), plan.window))
        return recordings, replace(plan, folder=self.folder, window=(start, end), resume=True)

    def write_report(
        self, fname: PathLike, *, contrasts: Sequence[Contrast] = (), overwrite: bool = False
    ) -> None:
        """Write an MNE report that holds what :func:`mne_deepsrc.viz.add_to_report` makes of this.

        Parameters
        ----------
        fname : path-like
            The file, ending in ``.html``. It holds its figures, and needs no network.
        contrasts : list of Contrast
            Contrasts and regressions, each to get a section after the study's.
        overwrite : bool
            Whether to replace an existing file.
        """
        if Path(fname).suffix.lower() != ".html":
            raise ValueError(f"fname must end in .html; got {str(fname)!r}.")
        check_type("contrasts", contrasts, (list, tuple), "Put a single one in a list.")
        with atomic_write(fname, overwrite) as scratch:
            report = mne.Report(title="Study", verbose="error")
            # The one call up the layers, which a released method needs. Workers never make it.
            for result in (self, *contrasts):
                import_module("mne_deepsrc.viz").add_to_report(report, result)
            report.save(scratch, open_browser=False, overwrite=True, verbose="error")

    def _condition(self, name: str) -> str:
        """Return a condition as the study has it, given that or the whole comment of an average."""
        plain = condition_names([str(name)])[0]
        return plain if name not in self.conditions and plain in self.conditions else name

    def _valid_file(self, subject: str, condition: str, step: str) -> Path:
        # A person may go by the whole name of their file.
        person = entities(Path(), str(subject))["sub"]
        subject = person if subject not in self.subjects and person in self.subjects else subject
        condition = self._condition(condition)
        name = subject, condition
        if name not in self._keys:
            known = subject in self.subjects
            hint = suggest(str(name[known]), self.conditions if known else self.subjects)
            raise ValueError(f"The study has no condition {condition!r} of {subject!r}.{hint}")
        if step not in self._keys[name]:
            raise ValueError(f"{subject}, {condition} did not finish. {self.failures[name]}")
        path = recording_file(self.folder, subject, condition, f"{step}.h5")
        if read_receipt(path, self._keys[name][step]) is None:
            raise FileNotFoundError(f"{path} {_OUTDATED}")
        return path

    def _check_morphed(self) -> None:
        if self._template_digest is None:
            raise ValueError(
                "The study was not morphed. Run it again with template=, which keeps its fits, or "
                "use get_fit(subject, condition).to_stc()."
            )

    def get_fit(self, subject: str, condition: str) -> HierarchicalFit:
        """Read one recording's fit, which is in the subject's own anatomy.

        Parameters
        ----------
        subject : str
            The subject.
        condition : str
            The condition.

        Returns
        -------
        fit : HierarchicalFit
            The fit.
        """
        return read_hierarchical_fit(self._valid_file(subject, condition, "fit"))

    def get_validation(self, subject: str, condition: str) -> Validation:
        """Read how far to believe one recording's fit, in a study with ``validate``.

        Parameters
        ----------
        subject : str
            The subject.
        condition : str
            The condition.

        Returns
        -------
        check : Validation
            As :func:`validate_fit` returns it.
        """
        if "deep_p_value" not in self._tables["recording"]:
            raise ValueError("The study was not validated. Run it again with validate=True.")
        return read_object(self._valid_file(subject, condition, "validation"), Validation)

    def get_morphed_stc(self, subject: str, condition: str) -> mne.MixedSourceEstimate:
        """Read one recording's estimate on the template.

        Parameters
        ----------
        subject : str
            The subject.
        condition : str
            The condition.

        Returns
        -------
        stc : mne.MixedSourceEstimate
            Magnitudes of the focal sources in Am, without the diffuse part of the fit. It is a
            surface or volume estimate if the subject's was.
        """
        self._check_morphed()
        return read_object(self._valid_file(subject, condition, "morph"), MorphedEstimate).to_stc()

    def get_template_src(self) -> mne.SourceSpaces:
        """Read the source space of the morphed estimates, which plots and exports need.

        Returns
        -------
        src : mne.SourceSpaces
            In the template's MRI frame.
        """
        self._check_morphed()
        path = self.folder / TEMPLATE
        if not path.is_file() or file_digest(path) != self._template_digest:
            raise FileNotFoundError(f"{path} {_OUTDATED}")
        return read_hierarchical_source_space(path)

    def average(self, condition: str) -> mne.MixedSourceEstimate:
        """Average a condition's morphed estimates, with equal weight for each subject.

        A subject with no source counts as zero. One that failed is left out, with a warning.

        Parameters
        ----------
        condition : str
            The condition.

        Returns
        -------
        stc : mne.MixedSourceEstimate
            The mean magnitudes on the template, in Am.
        """
        self._check_morphed()
        condition = self._condition(condition)
        check_option("condition", condition, self.conditions)
        listed = [subject for subject, own in self._keys if own == condition]
        subjects = [s for s in listed if "morph" in self._keys[s, condition]]
        if not subjects:
            raise ValueError(f"No subject finished {condition!r}. See the study's failures.")
        if failed := [s for s in listed if s not in subjects]:
            warn(f"The average leaves out subjects that failed: {', '.join(failed)}.")
        total = self.get_morphed_stc(subjects[0], condition)
        for subject in subjects[1:]:
            stc = self.get_morphed_stc(subject, condition)
            # A tenth of a sample allows for the single precision of times in FIF files.
            if stc.shape != total.shape or np.abs(stc.times - total.times).max() > stc.tstep / 10:
                raise ValueError(
                    f"{subject} and {subjects[0]} differ in their times or kind of source space. "
                    "Resample the data alike, and give tmin and tmax."
                )
            total.data += stc.data
        total.data /= len(subjects)
        return total


def read_study(fname: PathLike) -> StudyResult:
    """Read the result of :func:`run_study`.

    Parameters
    ----------
    fname : path-like
        The study's folder, which may have been moved, or a file of :meth:`StudyResult.save`.

    Returns
    -------
    study : StudyResult
        The result of the last run that came to its end.
    """
    path = Path(fname).expanduser().absolute()
    path = path / RESULT if path.is_dir() else path
    study = read_object(path, StudyResult)
    if path.name == RESULT and (path.parent / RECORDINGS).is_dir():
        study.folder = path.parent
    return study
