"""From the sources of each map to currents in the brain."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ...._utils.typing import Array
from ....forward._modes import N_MODES, Modes, flat_rows
from ....solvers.evidence._candidates import Kind
from ....solvers.evidence._likelihood import MapModel, Posterior
from ....solvers.evidence._search import Model
from ....source_space._divisions import Divisions
from ..candidates._candidates import CandidateTable
from ._placing import Placer

# MNE's default depth weighting: a patch's prior variance falls with this power of its energy.
_DEPTH_WEIGHTING = 0.8
# And its usual regularisation of an average.
_LAMBDA2 = 1 / 9


@dataclass(eq=False)
class Pattern:
    """A pattern of current with a map's time course.

    Attributes
    ----------
    division : int
        The division that it is reported under; -1 for diffuse activity.
    field : array, shape (rank,)
    currents : sparse array, shape (1, 3 * n_points)
    """

    division: int
    field: Array
    currents: sparse.csr_array


@dataclass(eq=False)
class CurrentSolver:
    """Eq. 13 for the maps of one operator."""

    divisions: Divisions
    modes: Modes
    deep_points: Modes
    table: CandidateTable

    def solve(
        self, map_model: MapModel, model: Model, homes: dict[int, int]
    ) -> tuple[list[Pattern], str | None]:
        """Split a map into focal and diffuse currents, or else name the artifact that it is.

        ``homes`` gives the division under which each deep source is reported. The sources are
        fitted with their own modes alone, since a current must flow in the head as it is modelled.
        """
        candidates = self.table.candidates
        members: dict[int, float] = defaultdict(float)
        # The deep sources of one structure are placed anew, as the one that has its case.
        main = {candidates.structure[source]: source for source in homes}
        for source, variance in zip(model.sources, model.posterior.variances.sources):
            for member in self.table.members(main.get(candidates.structure[source], source)):
                members[member] += variance
        sources = list(members)
        fields = candidates.modes[sources].astype(float)
        is_artifact = candidates.kind[sources] == Kind.ARTIFACT
        fields[~is_artifact, N_MODES:] = 0
        start = replace(
            model.posterior.variances,
            sources=np.array(list(members.values())),
            head=map_model.others[:0],
        )
        placed = {}
        for row, source in enumerate(sources):
            if source in homes:
                placed[row] = self.placer.spread(map_model, fields, start, row, homes[source])
                fields[row, :N_MODES] = placed[row].fields[0] @ self.table.basis.T
        posterior = map_model.fit(fields, start)
        fitted = np.einsum("sm,smd->sd", posterior.amplitudes, fields)
        if 2 * (fitted[is_artifact].sum(axis=0) ** 2).sum() > map_model.data @ map_model.data:
            # The rest of an artifact's map is the error of its pattern, and no part of the brain.
            strongest = np.where(is_artifact, (fitted**2).sum(axis=1), 0).argmax()
            return [], self.table.artifact(sources[strongest])
        # A lesser artifact, or a cortical source that is weaker than the head's error, may only
        # stand for that error. They are left to the diffuse part.
        weakest = map_model.model_error * np.linalg.norm(map_model.data)
        facing = self._facing_sides(model)
        energy = dict(zip(sources, (fitted**2).sum(axis=1)))
        patterns = []
        remainder = map_model.data.copy()
        for row, (source, amplitudes) in enumerate(zip(sources, posterior.amplitudes[:, :N_MODES])):
            if row in placed:
                patterns.append(_pattern(homes[source], amplitudes, placed[row]))
            elif not is_artifact[row] and np.linalg.norm(fitted[row]) >= weakest:
                patterns.append(self._cortical(source, amplitudes))
                if (other := facing.get(source)) is not None and energy[other] > energy[source]:
                    patterns[-1].division = int(self.table.division[other])
            else:
                continue
            remainder -= fitted[row]
        has_diffuse = posterior.is_diffuse or len(patterns) < len(sources)
        if has_diffuse and not self.divisions.is_deep.all():
            patterns.append(self._diffuse(remainder, map_model, posterior))
        return patterns, None

    def _facing_sides(self, model: Model) -> dict[int, int]:
        """Map to each other the two sides of each mirror pair that face across the midline.

        Each lies in the tissue around the other, so they are one source, under the stronger side.
        """
        pairs = [own for own in map(self.table.members, model.sources) if len(own) == 2]
        reach = 2 * self.table.candidates.settings.surrounding
        places = self.divisions.centroid[self.table.division]
        close = [(a, b) for a, b in pairs if np.linalg.norm(places[a] - places[b]) < reach]
        return dict(close) | {b: a for a, b in close}

    def net_current(self, source: int, amplitudes: Array) -> float:
        """Return the size of the summed moment of a single candidate's own modes, in Am."""
        mixture = sparse.csr_array(self.table.mixture(source, amplitudes[:N_MODES])[None])
        moments = (mixture @ self.modes.currents).tocoo()
        return float(np.linalg.norm(np.bincount(moments.col % 3, moments.data, 3)))

    def _cortical(self, source: int, amplitudes: Array) -> Pattern:
        """Return a cortical source's pattern. A wide one is reported under its strongest patch."""
        mixture = self.table.mixture(source, amplitudes)
        pattern = _pattern(int(self.table.division[source]), mixture, self.modes)
        if self.table.candidates.kind[source] == Kind.AREA:
            power = pattern.currents.power(2).toarray().reshape(-1, 3).sum(axis=1)
            patches = self.divisions.select("cortex")
            pattern.division = int(
                patches[self.divisions.mean_over_points(power)[patches].argmax()]
            )
        return pattern

    @cached_property
    def placer(self) -> Placer:
        """The places of deep sources."""
        return Placer(self.divisions, self.deep_points, self.table)

    @cached_property
    def _diffuse_prior(self) -> tuple[Array, Array, Array]:
        """Return the rows of the finest patches' modes, their variances, and their covariance."""
        patches = self.divisions.select("cortex")
        fields = self.modes.fields[patches]
        energy = np.einsum("gmr,gmr->g", fields, fields).clip(np.finfo(float).tiny)
        variance = energy**-_DEPTH_WEIGHTING
        variance = (variance / (variance @ energy)).repeat(N_MODES)
        scaled = fields.reshape(len(variance), -1) * np.sqrt(variance)[:, None]
        rows = flat_rows(patches)
        return rows, variance, self.table.basis @ (scaled.T @ scaled) @ self.table.basis.T

    def minimum_norm(self) -> Array:
        """Return the filter (n_modes, rank) from whitened data to the amplitudes of all patches."""
        rows, variance, covariance = self._diffuse_prior
        loading = _LAMBDA2 * np.trace(covariance) / len(covariance) * np.eye(len(covariance))
        basis, fields = self.table.basis, self.modes.fields.reshape(-1, self.modes.fields.shape[2])
        weights = np.zeros(fields.shape)
        inverse = basis.T @ linalg.solve(covariance + loading, basis, assume_a="pos")
        weights[rows] = variance[:, None] * fields[rows] @ inverse
        return weights

    def _diffuse(self, remainder: Array, map_model: MapModel, posterior: Posterior) -> Pattern:
        """Return the minimum-norm current on the cortex for what the sources leave of a map."""
        rows, variance, covariance = self._diffuse_prior
        spectrum = self.table.candidates.spectrum
        energy = max(posterior.variances.background - map_model.ongoing, 0)
        noise = np.diag(posterior.variances.white + map_model.ongoing * spectrum)
        weights = linalg.solve(energy * covariance + noise, energy * remainder, assume_a="pos")
        fields = self.modes.fields.reshape(-1, self.modes.fields.shape[2])
        mixture = np.zeros(len(fields))
        mixture[rows] = variance * (fields @ (weights @ self.table.basis))[rows]
        return _pattern(-1, mixture, self.modes)


def _pattern(division: int, mixture: Array, modes: Modes) -> Pattern:
    """Return the field and the currents of a mixture of some modes."""
    row = sparse.csr_array(mixture[None])
    field = row @ modes.fields.reshape(len(mixture), -1)
    return Pattern(division, field[0], row @ modes.currents)
