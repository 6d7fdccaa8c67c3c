"""The result of a study."""

from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._utils.checks import check_option, suggest, warn
from .._utils.tables import html_frame, make_data_frame
from .._utils.typing import PathLike
from ..group._evidence import GroupEvidence
from ..group._people import Person, pool_people
from ..inverse.hierarchical.result._fit import HierarchicalFit, read_hierarchical_fit
from ..io._cache import file_digest
from ..io._conditions import condition_names
from ..io._files import Saveable, atomic_write, read_object
from ..source_space._hierarchy import read_hierarchical_source_space
from ..validation._result import Validation
from ._bids import entities
from ._folder import RECORDINGS, RESULT, TEMPLATE, read_receipt, recording_file
from ._morph import MorphedEstimate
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

    def __post_init__(self) -> None:
        self.folder = Path(self.folder)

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

    def write_report(self, fname: PathLike, *, overwrite: bool = False) -> None:
        """Write an MNE report that holds what :func:`mne_deepsrc.viz.add_to_report` makes of this.

        Parameters
        ----------
        fname : path-like
            The file, ending in ``.html``. It holds its figures, and needs no network.
        overwrite : bool
            Whether to replace an existing file.
        """
        if Path(fname).suffix.lower() != ".html":
            raise ValueError(f"fname must end in .html; got {str(fname)!r}.")
        with atomic_write(fname, overwrite) as scratch:
            report = mne.Report(title="Study", verbose="error")
            # The one call up the layers, which a released method needs. Workers never make it.
            import_module("mne_deepsrc.viz").add_to_report(report, self)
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
