"""The evidence of a group for each deep structure."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._utils.checks import check_option
from .._utils.tables import make_data_frame
from .._utils.typing import Array, PathLike
from ..io._files import Saveable, read_object
from ..source_space._anatomy import match_name

#: A structure is named when it is more likely active than not.
NAMED = 0.5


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
        The probability that most of the group has a source in the structure.
    log_bayes_factor : dict
        For that source, against the cortex, artifacts and any structure that was named before it.
        Neighbours of a source score high too; the probability decides between them.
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
        Each row sums to 1. Files of earlier versions lack it.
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

    def __repr__(self) -> str:
        found = ", ".join(self.deep_structures) or "no deep source"
        return f"<GroupEvidence | {len(self.subjects)} people, {found}>"

    @property
    def deep_structures(self) -> list[str]:
        """The structures with a probability over one half, likeliest first."""
        return [name for name in self._ranked() if self.structure_probability[name] > NAMED]

    def _ranked(self) -> list[str]:
        return sorted(self.structure_probability, key=lambda n: -self.structure_probability[n])

    def summary(self) -> str:
        """Say in plain words what the group shows.

        Returns
        -------
        text : str
            One sentence for each structure that is named, and one on the others.
        """
        count = len(self.subjects)
        lines = []
        for name in self.deep_structures:
            share, low, high = self.prevalence[name]
            onset, peak, offset = 1000 * np.array(self.timing[name])
            when = f" from {onset:z.0f} to {offset:z.0f} ms, peaking at {peak:z.0f} ms"
            if not self.times.any():  # the fits of rhythms have no time
                when = ""
            lines.append(
                f"The group of {count} has a source in {name} (probability "
                f"{_chance(self.structure_probability[name])}, log Bayes factor "
                f"{self.log_bayes_factor[name]:.1f}){when}, "
                f"in an estimated {share:.0%} of people (95% interval "
                f"{low:.0%} to {high:.0%}); {self.found_alone[name].sum()} of the single fits "
                "report it."
            )
        others = self._ranked()[len(lines) :]
        if not lines:
            lines.append(
                f"No deep source can be named in the group of {count}, which does not show that "
                "there is none."
            )
        if others:
            which = "other structure" if self.deep_structures else "structure"
            chance = _chance(self.structure_probability[others[0]])
            lines.append(f"The likeliest {which} is {others[0]} (probability {chance}).")
        return "\n".join(lines)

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


def _chance(probability: float) -> str:
    if probability > 0.99:
        return "over 0.99"
    return "under 0.01" if probability < 0.01 else f"{probability:.2f}"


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
