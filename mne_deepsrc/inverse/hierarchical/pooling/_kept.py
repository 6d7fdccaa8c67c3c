"""What a fit keeps for a group: the evidence for a source in every place, at every time."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...._utils.typing import Array
from ....io._files import Storable
from ....solvers.group._readings import against_own


@dataclass(repr=False, eq=False)
class PlaceEvidence(Storable, kind="place evidence"):
    """How much likelier a person's data are with a source in some place than by their own prior.

    The data are a few rows: the sources of each map, and then what the maps leave at each time.

    Attributes
    ----------
    times : array, shape (n_times,)
        In s. They are all zero for rhythms.
    signs : array, shape (n_times,)
        For rhythms, whether each column stands for a rise or a fall of power. Otherwise zero.
    structures : list of str
    loci : array of int, shape (n_loci,)
        Numbers that mean the same part of the cortex in everyone; see ``_loci.py``.
    prior : array, shape (n_loci,)
        The share of each.
    ratios : array, shape (n_rows, n_structures + n_loci + 1)
        The log likelihood ratio for each structure, each locus, and the cortex in any form.
    weights : array, shape (2, n_rows, n_times)
        The chance that a source at some time is in each row, if it is weak and if it is strong.
    power : array, shape (n_rows, n_times)
        The course of each row's power, which sums to 1.
    shared : array, shape (n_rows,)
        The share of the uncertainty of each row's place that others with such a head have too.
    anatomy : str
        As ``Head.anatomy``.
    moments : array, shape (n_cubes, 3, n_times)
        A minimum-norm estimate in the first loci, which are single cubes: in nAm along the axes of
        the head frame.
    deep_power : array, shape (n_structures, n_times)
        The squared moment (A²m²) of a dipole in each structure, noise included.
    """

    times: Array
    signs: Array
    structures: list[str]
    loci: Array
    prior: Array
    ratios: Array
    weights: Array
    power: Array
    shared: Array
    anatomy: str
    moments: Array
    deep_power: Array


@dataclass(repr=False, eq=False)
class GradedEvidence(Storable, kind="graded evidence"):
    """The form in which older files keep it: log likelihood ratios against noise.

    Attributes
    ----------
    times : array, shape (n_times,)
        In s.
    structures : list of str
    deep : array, shape (n_structures, n_times)
        For a source anywhere in each structure.
    regions : array of int, shape (n_regions,)
        Numbers that mean the same part of the cortex in everyone. Artifacts have -1.
    rivals : array, shape (n_regions, n_times)
        For a source anywhere in each region.
    diffuse : array, shape (n_times,)
        For activity all over the cortex.
    power : array, shape (n_structures, n_times)
        The expected course of a source's power, if there is one. Each row sums to 1.
    """

    times: Array
    structures: list[str]
    deep: Array
    regions: Array
    rivals: Array
    diffuse: Array
    power: Array

    def migrate(self) -> PlaceEvidence:
        """Return the same evidence in today's form. Its regions have no known place."""
        n_times = len(self.times)
        cortex = np.logaddexp(special.logsumexp(self.rivals, 0, 1 / len(self.rivals)), self.diffuse)
        logs = np.vstack([self.deep, self.rivals, cortex - np.log(2)]).T
        return PlaceEvidence(
            times=self.times,
            signs=np.zeros(n_times),
            structures=self.structures,
            loci=-2 - self.regions,
            prior=np.full(len(self.regions), 1 / len(self.regions)),
            ratios=against_own(logs, len(self.structures)),
            weights=np.array([np.eye(n_times)] * 2),
            power=np.eye(n_times),
            # Nothing says how strong these maps were, so they count as the strongest do.
            shared=np.full(n_times, 0.5),
            anatomy="unknown",
            moments=np.zeros((0, 3, n_times)),
            deep_power=np.zeros(self.deep.shape),
        )
