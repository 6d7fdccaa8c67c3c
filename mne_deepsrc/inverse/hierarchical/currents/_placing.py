"""Where a reported deep source is: its structure, its division and its points."""

from dataclasses import dataclass, replace

import numpy as np
from mne.transforms import apply_trans
from scipy import sparse, special
from scipy.spatial.distance import cdist

from ...._utils.typing import Array
from ....forward._modes import Modes
from ....forward._outside import template_to_mri
from ....solvers.evidence._likelihood import MapModel, Variances
from ....solvers.evidence._unmixing import Finding
from ....solvers.evidence._verdict import CREDIBLE_LEVEL, DeepCase, credible_set
from ....source_space._divisions import Divisions
from ..candidates._candidates import CandidateTable
from ..candidates._head_operators import underside_lift
from ..candidates._singles import unit_energy

# No source is placed more sharply than a good coregistration allows (m).
_LEAST_SPREAD = 0.002
# Divisions with the last hundredth of the probability cannot change which structure is named.
_CONTESTED = 0.99
# A source that is shared among more divisions than this is too vague for their size to matter.
_MOST_CONTESTED = 60


@dataclass(frozen=True, eq=False)
class Placer:
    """The places of deep sources, for one operator. ``points`` has the modes of each deep point."""

    divisions: Divisions
    points: Modes
    table: CandidateTable

    def by_structure(self, case: DeepCase) -> dict[str, float]:
        """Return where a deep source is if it exists, likeliest structure first."""
        names = self.table.candidates.structure[case.places]
        shares = {n: float(case.probability[names == n].sum()) for n in set(names.tolist())}
        return dict(sorted(shares.items(), key=lambda item: (-item[1], item[0])))

    def home(self, case: DeepCase) -> int:
        """Return the likeliest division of a deep source's likeliest structure."""
        inside = self.table.candidates.structure[case.places] == next(iter(self.by_structure(case)))
        best = np.where(inside, case.probability, -1).argmax()
        return int(self.table.division[case.places[best]])

    def cortex_odds(self, places: Array) -> Array:
        """Return ρ of eq. 15 at some deep candidates: how likely cortex is to seem to lie there.

        That is the prior of the cortex over that of the deep structures, both displaced by the
        head's error. It is zero if MEG holds the sources in place, or if the folds are the person's
        own and so give displaced cortex a field of its own. H of eq. 4 then stands for that error.
        """
        if self.table.has_meg or self.table.priors.has_own_folds:
            return np.zeros(len(places))
        divisions, candidates = self.divisions, self.table.candidates
        density = np.zeros((2, len(divisions)))
        cortex = np.flatnonzero(divisions.is_finest & ~divisions.is_deep)
        density[0, cortex] = divisions.n_dipoles[cortex] / divisions.n_dipoles[cortex].sum()
        density[1, divisions.is_deep] = special.softmax(candidates.log_prior[candidates.is_deep])
        of_points = density / divisions.n_dipoles @ divisions._dipoles
        upright, priors = np.linalg.inv(template_to_mri(divisions)), self.table.priors
        points = apply_trans(upright, divisions.positions)
        origins = apply_trans(upright, divisions.centroid[self.table.division[places]])
        variance = np.tile(np.hypot(priors.position, priors.coregistration) ** 2, (len(points), 1))
        variance[:, 2] += (priors.underside**2 * underside_lift(points) ** 2).mean(axis=1)
        squares = (1 / variance) @ origins.T**2 - 2 * (points / variance) @ origins.T
        squares += (points**2 / variance + np.log(variance / variance.min())).sum(axis=1)[:, None]
        of_cortex, of_deep = of_points @ np.exp(-0.5 * squares.clip(max=100))
        return of_cortex / of_deep.clip(1e-30)

    def settle(self, findings: list[Finding], threshold: float) -> list[Finding]:
        """Return the findings with the final place of each deep source that passes the threshold.

        A source that is not quite unmixed shows in several maps. It lies where the clearest of
        them puts it.
        """
        passed = [
            (finding, case)
            for finding in findings
            for case in finding.verdict.cases
            if case.log_bayes_factor > threshold
        ]
        placed: dict[DeepCase, DeepCase] = {}
        for finding, case in sorted(passed, key=lambda pair: -pair[1].log_bayes_factor):
            own = self._by_points(finding, case)
            same = (other for other in placed.values() if self._may_be_one(own, other))
            clearest = next(same, own)
            placed[case] = replace(case, places=clearest.places, probability=clearest.probability)
        settled = []
        for finding in findings:
            cases = [placed.get(case, case) for case in finding.verdict.cases]
            settled.append(replace(finding, verdict=replace(finding.verdict, cases=cases)))
        return settled

    def _may_be_one(self, first: DeepCase, second: DeepCase) -> bool:
        """Tell whether the likeliest division of either source is in the other's credible set."""
        for one, other in ((first, second), (second, first)):
            credible = other.places[credible_set(other.probability, CREDIBLE_LEVEL)]
            if self.home(one) in self.table.division[credible]:
                return True
        return False

    def _by_points(self, finding: Finding, case: DeepCase) -> DeepCase:
        """Weigh the divisions at a border between structures by their points, all alike.

        Whole divisions favour a small structure over a large one, such as the pons over the
        cerebellum: each holds more of the prior, and fits a focal source at its edge better.
        """
        search = finding.search
        structure = search.candidates.structure
        contested = credible_set(case.probability, _CONTESTED)
        places = case.places[contested]
        if len(set(structure[places])) == 1 or len(places) > _MOST_CONTESTED:
            return case
        members = [self.divisions.points(row) for row in self.table.division[places].tolist()]
        owner = np.repeat(np.arange(len(places)), [len(own) for own in members])
        model = finding.verdict.model
        sources = list(model.sources)
        _, shares = self._weigh_points(
            np.concatenate(members),
            search.map,
            search.candidates.modes[sources],
            model.posterior.variances,
            structure[sources] == structure[case.source],
        )
        probability = case.probability.copy()
        probability[contested] = np.bincount(owner, shares) * probability[contested].sum()
        return replace(case, probability=probability)

    def spread(
        self, map_model: MapModel, fields: Array, variances: Variances, row: int, home: int
    ) -> Modes:
        """Spread a model's source in ``row`` over its structure's nearby points, by their fit."""
        divisions = self.divisions
        structure = np.flatnonzero(divisions.structure == divisions.structure[home])
        points = np.unique(np.concatenate([divisions.points(own) for own in structure.tolist()]))
        distance = np.linalg.norm(divisions.positions[points] - divisions.centroid[home], axis=1)
        reach = max(self.table.candidates.settings.surrounding, distance.min())
        is_own = np.arange(len(fields)) == row
        modes, probability = self._weigh_points(
            points[distance <= reach], map_model, fields, variances, is_own
        )
        likely = credible_set(probability, CREDIBLE_LEVEL)
        return modes.take(likely).merge(sparse.csr_array(np.sqrt(probability[None, likely])))

    def _weigh_points(
        self, points: Array, map_model: MapModel, fields: Array, variances: Variances, is_own: Array
    ) -> tuple[Modes, Array]:
        """Return the modes of some points, and how well each replaces a model's own sources."""
        modes = unit_energy(self.points.take(np.searchsorted(self.divisions.deep_points, points)))
        rest = replace(variances, sources=variances.sources[~is_own])
        trials = modes.fields @ self.table.basis.T
        gain, _ = map_model.gains(fields[~is_own], rest, trials, variances.sources[is_own].sum())
        places = self.divisions.positions[points]
        blur = np.exp(-0.5 * (cdist(places, places) / _LEAST_SPREAD) ** 2)
        likelihood = blur @ special.softmax(gain)
        return modes, likelihood / likelihood.sum()
