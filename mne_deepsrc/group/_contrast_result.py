"""The result of a contrast between two conditions."""

from dataclasses import dataclass
from typing import Any

from .._utils.tables import make_data_frame
from .._utils.typing import Array, PathLike
from ..io._files import Saveable, read_object
from ._evidence import NAMED, GroupEvidence


@dataclass(repr=False, eq=False)
class Contrast(Saveable, kind="contrast"):
    """Where and when two conditions differ, from :func:`contrast_conditions`.

    Attributes
    ----------
    structures : list of str
        Those that were tested.
    times : array, shape (n_times,)
        In s.
    difference : array, shape (n_subjects, n_structures, n_times)
        How much larger the current is in the first condition, in Am. It includes what leaks in.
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
    """

    structures: list[str]
    times: Array
    difference: Array
    statistic: Array
    clusters: list[tuple[str, float, float, float]]
    structure_probability: dict[str, float]
    alpha: float
    evidence: GroupEvidence | None

    def __repr__(self) -> str:
        found = ", ".join(self.deep_structures) or "no deep difference"
        return f"<Contrast | {len(self.structures)} structures tested, {found}>"

    def _is_deep(self, name: str, p_value: float) -> bool:
        return p_value <= self.alpha and self.structure_probability[name] > NAMED

    @property
    def deep_structures(self) -> list[str]:
        """The structures whose course differs, and which are also the source of the difference."""
        return list(
            dict.fromkeys(name for name, _, _, p in self.clusters if self._is_deep(name, p))
        )

    def summary(self) -> str:
        """Say in plain words which structures differ, and when.

        Returns
        -------
        text : str
            A few lines.
        """
        lines = []
        for name, start, end, p_value in self.clusters:
            if self._is_deep(name, p_value):
                during = (self.times >= start) & (self.times <= end)
                change = 1e9 * self.difference[:, self.structures.index(name), during].mean()
                lines.append(
                    f"The current in {name} is {abs(change):.1f} nAm larger in the "
                    f"{'first' if change > 0 else 'second'} condition, in a cluster from "
                    f"{1000 * start:z.0f} to {1000 * end:z.0f} ms (corrected p = {p_value:.2g})."
                )
        lines = lines or ["No deep structure was shown to differ."]
        differing = dict.fromkeys(name for name, _, _, p in self.clusters if p <= self.alpha)
        if leaked := [name for name in differing if name not in self.deep_structures]:
            lines.append(
                f"The courses of {', '.join(leaked)} differ, but that may leak in from elsewhere: "
                "the difference could not be placed there."
            )
        return "\n".join(lines)

    def to_data_frame(self) -> Any:
        """Return a table with one row for each cluster.

        Returns
        -------
        table : pandas.DataFrame
            Its structure, ``onset_s``, ``offset_s`` and ``p_value``, the ``probability`` that the
            difference has a source there, and whether it therefore counts as ``deep``.
        """
        columns: dict[str, Any] = {
            name: [cluster[index] for cluster in self.clusters]
            for index, name in enumerate(("structure", "onset_s", "offset_s", "p_value"))
        }
        columns["probability"] = [self.structure_probability[name] for name in columns["structure"]]
        columns["deep"] = list(map(self._is_deep, columns["structure"], columns["p_value"]))
        return make_data_frame(columns)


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
