"""From components to maps that each hold as few sources as possible."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray as Array
from scipy import linalg

from ._candidates import Candidates
from ._components import SAME_MAP, Components
from ._likelihood import MapModel
from ._search import Model, Search
from ._verdict import Verdict, weigh, weigh_alone


@dataclass(frozen=True, eq=False)
class Finding:
    """A map's search and its verdict. ``mixture`` (n_components,) makes it from the components."""

    mixture: Array
    search: Search
    verdict: Verdict


@dataclass(eq=False)
class Unmixing:
    """The search of a whole recording.

    Attributes
    ----------
    candidates : Candidates
    components : Components
    allowed : array of bool
        The candidates that may be sources.
    model_error : float
        ε of eq. 6.
    """

    candidates: Candidates
    components: Components
    allowed: Array
    model_error: float

    def run(self) -> list[Finding]:
        """Return one finding for each component.

        Sources that overlap in time show only when they are unmixed. A brief one shows best at its
        own peak, whatever else the window holds. So both are tried.
        """
        findings = self._unmix([])
        brief = self._brief_deep_sources(findings)
        return self._unmix(brief) if brief else findings

    def _search(self, data: Array, others: Array) -> Search:
        ongoing = self.components.ongoing
        model = MapModel(self.candidates, data, ongoing, others, self.model_error)
        return Search(model, self.allowed)

    def _unmix(self, fixed: list[Finding]) -> list[Finding]:
        """Free each map in turn from the fields of the others (eq. 11).

        The first round only finds each map's main source. The next gives the verdicts.
        """
        maps = self.components.maps
        mixtures = np.array([finding.mixture for finding in fixed]).reshape(-1, len(maps))
        if fixed:
            remaining = linalg.null_space(mixtures).T
            strongest_first = np.linalg.svd(remaining @ maps, full_matrices=False)[0].T
            mixtures = np.vstack([mixtures, strongest_first @ remaining])
        else:
            mixtures = np.eye(len(maps))
        free = range(len(fixed), len(maps))
        earlier: dict[int, Model] = {}
        if len(maps) > 1:
            for row in free:
                search, course = self._isolate(mixtures, row)
                earlier[row] = _main_source(search)
                self._purify(mixtures, row, course, earlier[row])
        found = fixed + self._weigh(mixtures, free, earlier)
        # A deep source that is not yet unmixed shows in several maps, or displaces a cortical one.
        if sum(f.verdict.model is not f.verdict.cortical for f in found) > 1:
            found[len(fixed) :] = self._weigh(mixtures, free, earlier)
        mixtures /= np.linalg.norm(mixtures, axis=1, keepdims=True)
        return [replace(finding, mixture=mixture) for finding, mixture in zip(found, mixtures)]

    def _weigh(self, mixtures: Array, rows: range, earlier: dict[int, Model]) -> list[Finding]:
        """Give some rows their verdicts, and bring their mixtures and models up to date."""
        findings = []
        for row in rows:
            search, course = self._isolate(mixtures, row)
            start = search.empty
            if row in earlier:
                start = search.model(earlier[row].sources, earlier[row].posterior.variances)
            verdict = weigh(search, start)
            earlier[row] = verdict.model
            self._purify(mixtures, row, course, earlier[row])
            findings.append(Finding(mixtures[row], search, verdict))
        return findings

    def _isolate(self, mixtures: Array, row: int) -> tuple[Search, Array]:
        """Return the search of the map that goes with one row's time course, and that course.

        The mixtures are rescaled in place so that every course has unit length.
        """
        courses = np.linalg.inv(mixtures).T
        lengths = np.linalg.norm(courses, axis=1)
        mixtures *= lengths[:, None]
        course = courses[row] / lengths[row]
        maps = self.components.maps
        others = self.candidates.settings.course_overlap * np.delete(mixtures, row, 0) @ maps
        return self._search(course @ maps, others), course

    def _purify(self, mixtures: Array, row: int, course: Array, model: Model) -> None:
        """Take from one row, in place, what its model puts down to the other maps (eq. 11)."""
        if model.sources:
            overlaps = self.candidates.settings.course_overlap * model.posterior.overlaps
            mixtures[row] = course - overlaps @ np.delete(mixtures, row, 0)

    def _brief_deep_sources(self, findings: list[Finding]) -> list[Finding]:
        """Return the peaks that are one deep source, where unmixing had less evidence for it."""
        maps = self.components.maps
        known = [case for finding in findings for case in finding.verdict.cases]
        brief: list[Finding] = []
        for peak in self.components.peaks:
            search = self._search(peak, maps[:0])
            verdict = weigh_alone(search, len(self.components.peaks))
            if verdict is None:
                continue
            (case,) = verdict.cases
            same = [other.log_bayes_factor for other in known if case.source in other.places]
            if case.log_bayes_factor <= max([self.candidates.settings.brief_evidence, *same]):
                continue
            # Two maps that are almost one could not be given separate time courses.
            mixture = self.components.readers @ peak
            taken = np.reshape([finding.mixture for finding in brief], (-1, len(maps))) @ maps
            spanned = linalg.orth(taken.T).T @ (mixture @ maps) if brief else 0
            if np.linalg.norm(spanned) < SAME_MAP * np.linalg.norm(mixture @ maps):
                brief.append(Finding(mixture / np.linalg.norm(mixture), search, verdict))
        return brief


def _main_source(search: Search) -> Model:
    """Return the best model with at most one source, deep or not."""
    firsts = [search.best(search.empty, None, deep=deep) for deep in (True, False)]
    best = max(filter(None, firsts), key=lambda model: model.score, default=search.empty)
    if best.score < search.empty.score - search.settings.search_margin:
        return search.empty
    return best
