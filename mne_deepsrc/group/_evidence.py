"""The evidence of a group for each deep structure."""

from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np

from .._utils.checks import check_option
from .._utils.tables import make_data_frame
from .._utils.typing import Array, PathLike
from ..io._files import Saveable, read_object
from ..source_space._anatomy import match_name
from ..source_space._places import structure_label
from ._cortex import make_estimate
from ._summary import SURE, chance, describe_cortex, describe_deep, describe_heads

#: A structure is named when it is more likely active than not.
NAMED = 0.5
#: What stands for the cortex among the credible places of a deep source.
CORTEX = "cortex"


@dataclass(repr=False, eq=False)
class GroupEvidence(Saveable, kind="group evidence"):
    """What :func:`pool_evidence` found. Each dict has an entry for every deep structure.

    Attributes
    ----------
    subjects : list of str
        The people, in the order given.
    times : array, shape (n_times,)
        The times at which evidence is given, in s. They span the window that all fits share.
    structure_probability : dict
        The probability that more than half of the people have a source in the structure.
    log_bayes_factor : dict
        For a shared source in the structure, against one in the cortex, or against none if that
        is likelier. The error that the heads share is allowed for.
    prevalence : dict
        The share of people who have the source: its median, and the ends of its 95% interval.
    timing : dict
        The onset, peak and offset of the source's power in the group, in s; NaN for a structure
        that is not named.
    time_evidence : dict
        The group's log Bayes factor for a source at each time, (n_times,).
    subject_evidence : dict
        Each person's log likelihood ratio for the source at the group's times, (n_subjects,).
    subject_probability : dict
        The probability that each person has the source, given the whole group, (n_subjects,).
    subject_time_evidence : dict
        Each person's log likelihood ratio at each time, (n_subjects, n_times).
    found_alone : dict
        Whether each person's own fit reports the structure, (n_subjects,).
    subject_power : dict
        The course of the source's power in each person, if they have it, (n_subjects, n_times).
        Each row sums to 1.
    cortical_sources : list of dict
        The cortical sources that the group shares. Each has a ``label``, its place ``mni`` in mm,
        ``onset_s``, ``peak_time_s``, ``offset_s`` and ``prevalence``. ``sign`` is 1 or -1 for a
        rise or fall of power, ``spread`` marks diffuse activity that is only strongest there, and
        ``could_be`` lists the deep structures that it cannot be told from.
    n_templates : int | None
        How many of the heads were templates.
    """

    subjects: list[str]
    times: Array
    structure_probability: dict[str, float]
    log_bayes_factor: dict[str, float]
    prevalence: dict[str, tuple[float, float, float]]
    timing: dict[str, tuple[float, float, float]]
    time_evidence: dict[str, Array]
    subject_evidence: dict[str, Array]
    subject_probability: dict[str, Array]
    subject_time_evidence: dict[str, Array]
    found_alone: dict[str, Array]
    subject_power: dict[str, Array] = field(default_factory=dict)
    cortical_sources: list[dict[str, Any]] = field(default_factory=list)
    n_templates: int | None = None
    _deep_sources: list[dict[str, Any]] | None = None
    _estimate: dict[str, Any] | None = None

    def __repr__(self) -> str:
        found = ", ".join(self.deep_structures) or "no deep source"
        return f"<GroupEvidence | {len(self.subjects)} people, {found}>"

    @property
    def deep_structures(self) -> list[str]:
        """The likeliest structure of each deep source that most people probably have.

        A false claim costs more than a miss, so the source must be deep with a probability of 0.8.
        """
        return list(dict.fromkeys(source["structure"] for source in self._accepted()))

    @property
    def credible_structures(self) -> list[str]:
        """All places that share 95% of the probability of each source that is likely deep.

        One may be ``"cortex"``. A source too unsure for ``deep_structures`` counts too.
        """
        return list(dict.fromkeys(name for own in self._sources() for name in own["credible"]))

    def _accepted(self) -> list[dict[str, Any]]:
        return [
            source
            for source in self._sources()
            if source["in_most"] > NAMED
            and (source["probability"] > SURE or self._deep_sources is None)
        ]

    def _sources(self) -> list[dict[str, Any]]:
        """Return the deep sources. An older file has one in each structure that it named."""
        if self._deep_sources is not None:
            return self._deep_sources
        return [
            dict(structure=name, credible={name: p}, probability=p, in_most=p, sign=0)
            | dict(log_bayes_factor=self.log_bayes_factor[name], timing=self.timing[name])
            | dict(prevalence=self.prevalence[name])
            for name in self._ranked()
            if (p := self.structure_probability[name]) > NAMED
        ]

    def _ranked(self) -> list[str]:
        return sorted(self.structure_probability, key=lambda n: -self.structure_probability[n])

    def summary(self) -> str:
        """Say in plain words what the group shows.

        Returns
        -------
        text : str
            The deep sources or their absence, the cortical sources, and the kind of heads.
        """
        count = len(self.subjects)
        lines = [
            describe_deep(source, count, self.found_alone[source["structure"]].sum(), self.times)
            for source in self._sources()
        ]
        if not self.deep_structures:
            name = self._ranked()[0]
            lines.append(
                f"No deep source can be named in the group of {count}, which does not show that "
                f"there is none. The likeliest structure is the {structure_label(name).lower()} "
                f"(probability {chance(self.structure_probability[name])})."
            )
        if self.cortical_sources:
            lines.append("In the cortex, the group shares:")
        by_time = sorted(self.cortical_sources, key=lambda source: source["peak_time_s"])
        lines += [describe_cortex(source, self.times) for source in by_time]
        if self.n_templates is not None:
            lines.append(describe_heads(self.n_templates, count))
        return "\n".join(lines)

    def to_stc(self) -> mne.MixedSourceEstimate:
        """Return the group's mean current on the template, in Am.

        Returns
        -------
        stc : mne.MixedSourceEstimate
            On the subject of :func:`datasets.make_template_subject`, with the default source space.
            The cortex has the mean of everyone's estimate, to about 12 mm. A deep structure is
            zero unless it is in ``deep_structures``. For rhythms there are two samples: the
            amplitude of the power that rises, and of that which falls.
        """
        if self._estimate is None or not len(self._estimate["loci"]):
            raise ValueError("These fits kept no estimate. Fit the data again, and pool the fits.")
        loci, current, deep, signs = (self._estimate[k] for k in "loci current deep signs".split())
        columns = np.arange(len(self.times))
        if not np.ptp(self.times):
            columns = np.sort(np.unique(signs, return_index=True)[1])
        courses = {name: deep[name][columns] for name in self.deep_structures}
        return make_estimate(loci, current[:, columns], courses, self.times[columns])

    def to_data_frame(self, *, by: str = "structure") -> Any:
        """Return a table of the group's evidence, or of each person's part in it.

        Parameters
        ----------
        by : "structure" | "subject"
            One row for each structure, or for each structure in each person.

        Returns
        -------
        table : pandas.DataFrame
            The columns are described in :ref:`groups`.
        """
        return make_data_frame(evidence_table(self, by))


def evidence_table(group: GroupEvidence, by: str) -> dict[str, Any]:
    """Return the columns of ``GroupEvidence.to_data_frame``."""
    check_option("by", by, ("structure", "subject"))
    names = list(group.structure_probability)

    def column(values: dict[str, Any]) -> Array:
        return np.array([values[name] for name in names])

    if by == "subject":
        return dict(
            subject=group.subjects * len(names),
            structure=np.repeat(names, len(group.subjects)).tolist(),
            probability=column(group.subject_probability).ravel(),
            log_likelihood_ratio=column(group.subject_evidence).ravel(),
            found_alone=column(group.found_alone).ravel(),
        )
    shares = ("prevalence", "prevalence_low", "prevalence_high")
    return dict(
        structure=names,
        active=np.isin(names, group.deep_structures),
        probability=column(group.structure_probability),
        log_bayes_factor=column(group.log_bayes_factor),
        **dict(zip(shares, column(group.prevalence).T)),
        **dict(zip(("onset_s", "peak_time_s", "offset_s"), column(group.timing).T)),
        n_found_alone=column(group.found_alone).sum(axis=1),
    )


def one_structure(name: str, known: list[str]) -> str:
    """Return the one known structure that a name stands for."""
    found = match_name(name, known)
    if len(found) != 1:
        raise ValueError(f"{name!r} stands for {' and '.join(found)}. Name one of them.")
    return found[0]


def read_group_evidence(fname: PathLike) -> GroupEvidence:
    """Read what :meth:`GroupEvidence.save` saved.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    group : GroupEvidence
        The group's evidence.
    """
    return read_object(fname, GroupEvidence)
