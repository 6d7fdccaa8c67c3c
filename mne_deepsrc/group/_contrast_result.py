"""The result of a contrast or a regression."""

from dataclasses import dataclass
from typing import Any

from .._utils.tables import make_data_frame
from .._utils.typing import Array, PathLike
from ..io._files import Saveable, read_object
from ..source_space._places import structure_label
from ._evidence import NAMED, GroupEvidence


@dataclass(repr=False, eq=False)
class Contrast(Saveable, kind="contrast"):
    """What :func:`contrast_conditions` or :func:`regress_sources` found, where and when.

    Attributes
    ----------
    structures : list of str
        Those that were tested.
    times : array, shape (n_times,)
        In s.
    difference : array, shape (n_subjects, n_structures, n_times)
        How much larger the current is in the first condition, in Am, or its slope over
        ``variable``. It includes what leaks in. A test between people has one row for all.
    statistic : array, shape (n_structures, n_times)
        Student's t, over people or over one person's trials.
    clusters : list of tuple
        The structure, first time, last time and p-value of each cluster, least p first. The
        p-values are corrected for all structures and times that were tested.
    structure_probability : dict
        The probability that the difference has a source in each structure, against the cortex.
    alpha : float
        The level of the test.
    evidence : GroupEvidence | None
        For a group, the pooled evidence of the difference waves.
    cluster_probability : list of float | None
        The probability that the difference has a source in each cluster's structure within that
        cluster's time. It is 0 for a cluster that is not significant.
    variable : str | None
        The name of a regression's variable.
    names : tuple of str | None
        In a study, the two conditions or groups that were compared.
    condition : str | None
        In a study, the condition in which groups were compared or a variable was followed.
    subjects : list of str | None
        In a study, the people who were tested, in the order of ``difference`` if it has their rows.
    """

    structures: list[str]
    times: Array
    difference: Array
    statistic: Array
    clusters: list[tuple[str, float, float, float]]
    structure_probability: dict[str, float]
    alpha: float
    evidence: GroupEvidence | None
    cluster_probability: list[float] | None = None
    variable: str | None = None
    names: tuple[str, str] | None = None
    condition: str | None = None
    subjects: list[str] | None = None

    def __repr__(self) -> str:
        found = ", ".join(self.deep_structures) or "no deep difference"
        return f"<Contrast | {len(self.structures)} structures tested, {found}>"

    def _title(self) -> str:
        """Return the kind of test and, in a study, what it compared."""
        if self.subjects is None:
            return "Contrast" if self.variable is None else "Regression"
        within = f" in {self.condition}" * (self.condition is not None)
        if self.names is None:
            return f"Regression on {self.variable}{within}"
        return f"Contrast of {' and '.join(self.names)}{within}"

    def _chances(self) -> list[float]:
        """Return each cluster's probability. An older file has only that of the whole window."""
        if self.cluster_probability is not None:
            return self.cluster_probability
        return [self.structure_probability[name] for name, *_ in self.clusters]

    def _deep_clusters(self) -> list[tuple[str, float, float, float]]:
        pairs = zip(self.clusters, self._chances())
        return [cluster for cluster, chance in pairs if cluster[3] <= self.alpha and chance > NAMED]

    @property
    def deep_structures(self) -> list[str]:
        """The structures whose course differs, and which are also the source of the difference."""
        return list(dict.fromkeys(name for name, *_ in self._deep_clusters()))

    def summary(self) -> str:
        """Say in plain words which structures differ, and when.

        Returns
        -------
        text : str
            A few lines.
        """
        lines = []
        for name, start, end, p_value in self._deep_clusters():
            during = (self.times >= start) & (self.times <= end)
            change = 1e9 * self.difference[:, self.structures.index(name), during].mean()
            if self.variable is None:
                sides = self.names or ("the first condition", "the second condition")
                effect = f"is {abs(change):.1f} nAm larger in {sides[0 if change > 0 else 1]}"
            else:
                way = "rises" if change > 0 else "falls"
                effect = f"{way} by {abs(change):.3g} nAm for each unit of {self.variable}"
            lines.append(
                f"The current in the {structure_label(name).lower()} {effect}, in a cluster from "
                f"{1000 * start:z.0f} to {1000 * end:z.0f} ms (corrected p = {p_value:.2g})."
            )
        verb = "differ" if self.variable is None else f"follow {self.variable}"
        lines = lines or [f"No deep structure was shown to {verb}."]
        differing = dict.fromkeys(name for name, _, _, p in self.clusters if p <= self.alpha)
        if leaked := [name for name in differing if name not in self.deep_structures]:
            places = ", ".join(structure_label(name).lower() for name in leaked)
            lines.append(
                f"The courses of the {places} {verb}, but that may leak in from elsewhere: "
                "the effect could not be placed there."
            )
        if self.subjects is not None:
            lines.insert(0, f"{self._title()}, over {len(self.subjects)} people.")
        return "\n".join(lines)

    def to_data_frame(self) -> Any:
        """Return a table with one row for each cluster.

        Returns
        -------
        table : pandas.DataFrame
            Its structure, ``onset_s``, ``offset_s`` and ``p_value``, the ``probability`` that the
            difference has a source there at that time, and whether it
            therefore counts as ``deep``.
        """
        return make_data_frame(self._table())

    def _table(self) -> dict[str, Any]:
        columns: dict[str, Any] = {
            name: [cluster[index] for cluster in self.clusters]
            for index, name in enumerate(("structure", "onset_s", "offset_s", "p_value"))
        }
        columns["probability"] = self._chances()
        columns["deep"] = [cluster in self._deep_clusters() for cluster in self.clusters]
        return columns


def read_contrast(fname: PathLike) -> Contrast:
    """Read what :meth:`Contrast.save` saved.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    contrast : Contrast
        The contrast.
    """
    return read_object(fname, Contrast)
