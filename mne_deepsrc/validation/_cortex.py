"""The cortex-only explanations of a fit's maps, and new maps drawn from them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._utils.typing import Array
from ..solvers.evidence._candidates import Kind
from ..solvers.evidence._likelihood import Posterior
from ..solvers.evidence._search import Search
from ..solvers.evidence._unmixing import Finding
from ..solvers.evidence._verdict import cortical_evidence
from ._heads import DrawnHead


@dataclass(frozen=True, eq=False)
class Explanation:
    """One way in which the cortex, with any artifact that the fit has, could have made a map.

    Attributes
    ----------
    fields : array, shape (n_sources, n_directions)
        The sources' fields, with the places, directions and strengths that fit the map best. The
        last row is what the head's error adds to them in that fit.
    depth : array, shape (n_sources,)
        As in ``Candidates``.
    spread : array, shape (n_directions,)
        The standard deviation of the rest: diffuse activity and the head's random error.
    """

    fields: Array
    depth: Array
    spread: Array


@dataclass(frozen=True, eq=False)
class CorticalMap:
    """A map of the data, whose white noise has the variance 1, and its likeliest explanations.

    ``artifact`` is the candidate outside the brain, if any, that came closer to its deep source.
    """

    data: Array
    explanations: list[Explanation]
    chances: Array
    artifact: int | None = None

    @classmethod
    def from_finding(cls, finding: Finding) -> "CorticalMap":
        """Take the models that a map's deep source was weighed against.

        Diffuse activity alone is left out if there is a choice. A draw of it would be cortex placed
        at random, which seldom looks deep, and so would make any evidence seem rare. An artifact
        that only stands in for the deep source is no cortex, so that is sought anew.
        """
        search, verdict = finding.search, finding.verdict
        candidates = search.candidates
        best, artifact = verdict.cortical, None
        is_artifact = candidates.kind == Kind.ARTIFACT
        stand_ins = [source for source in best.sources if is_artifact[source]]
        if stand_ins and not is_artifact[list(verdict.model.sources)].any():
            search = Search(search.map, search.allowed & ~is_artifact)
            best, artifact = search.climb(search.empty, far=True), stand_ins[0]
        evidence = cortical_evidence(search, best)
        evidence = {model: log for model, log in evidence.items() if model.sources} or evidence
        explanations = []
        for model in evidence:
            rows, posterior = list(model.sources), model.posterior
            white, background = posterior.variances.white, posterior.variances.background
            rest = white - 1 + (background - search.map.ongoing) * candidates.spectrum
            fields = np.einsum("sm,smd->sd", _plausible(posterior), candidates.modes[rows])
            # If the cortex made this map, then the head is about as wrong as that fit needs.
            fields = np.vstack([fields, posterior.head_error])
            depth = np.r_[candidates.depth[rows], 0]
            explanations.append(Explanation(fields, depth, np.sqrt(rest.clip(0))))
        own = search.map.data - verdict.model.posterior.overlaps @ search.map.others
        return cls(own, explanations, special.softmax(list(evidence.values())), artifact)

    def draw(self, head: DrawnHead, rng: np.random.Generator) -> Array:
        """Return the noise-free map of one explanation, as another head would show it."""
        chosen = self.explanations[rng.choice(len(self.chances), p=self.chances)]
        return head.bend(chosen.fields, chosen.depth) + rng.normal(0, chosen.spread)


def _plausible(posterior: Posterior) -> Array:
    """Return the amplitudes, with no more in a source's surrounding than its prior expects.

    Those modes stand for the head's error. A strong deep source bends them into its own field,
    which no cortex would make.
    """
    own, around = np.split(posterior.amplitudes, 2, axis=1)
    excess = (around**2).mean(axis=1) / posterior.variances.sources
    return np.c_[own, around / np.sqrt(excess.clip(1))[:, None]]
