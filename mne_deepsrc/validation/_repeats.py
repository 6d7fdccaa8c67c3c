"""A fit's search, ready to be run again on surrogates of its data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from .._utils.typing import Array
from ..inverse.hierarchical._evidence import Question, search_components, whitened_components
from ..inverse.hierarchical.currents._currents import CurrentSolver
from ..inverse.hierarchical.currents._selection import Selection
from ..inverse.hierarchical.pooling._graded import grade_changes, grade_evidence
from ..inverse.hierarchical.pooling._kept import PlaceEvidence
from ..inverse.hierarchical.result._not_found import WAVE_SHARE
from ..inverse.rhythms._changes import search_changes
from ..solvers.evidence._components import Components
from ..solvers.evidence._patterns import Spectra
from ._cortex import CorticalMap
from ._heads import DrawnHead
from ._noise import ModelNoise, TrialNoise

# A Gaussian's width at half its height, in standard deviations.
_HALF_HEIGHT = 2.355


@dataclass(frozen=True, eq=False)
class Outcome:
    """The sources that a search ``found`` in whitened data, and what a group would be told."""

    found: Selection
    white: Array
    graded: PlaceEvidence | None = None

    @property
    def evidence(self) -> float:
        """The log Bayes factor of the likeliest deep source."""
        return float(self.found.details["log_bayes_factor"])

    def credible(self, solver: CurrentSolver) -> set[str]:
        """Return the structures that hold the reported deep sources with a probability of 95%."""
        return set(solver.divisions.structure[self.found.details["credible_set"]].tolist())


@dataclass(eq=False)
class Repeat(ABC):
    """What every kind of fit can do. Fields are given in the basis of the solver's table.

    ``observed`` is the search of the recording itself, and ``maps`` has that search's maps.
    """

    solver: CurrentSolver
    question: Question
    observed: Outcome = field(init=False)
    maps: list[CorticalMap] = field(init=False)

    def __post_init__(self) -> None:
        self.observed = self.search(self.solver)
        found = self.observed.found
        self.maps = [CorticalMap.from_finding(finding) for finding in found.findings]
        self.is_deep = np.array(
            [
                any(case.log_bayes_factor > self.question.threshold for case in f.verdict.cases)
                for f in found.findings
            ],
            bool,
        )

    def draw_head(self, rng: np.random.Generator, shared_seed: int | None = None) -> DrawnHead:
        """Return a head that the person could have."""
        return DrawnHead.draw(self.solver, self.question.model_error, rng, shared_seed)

    def draw_maps(self, head: DrawnHead, rng: np.random.Generator) -> Array:
        """Return the cortex's version of each map, (n_maps, n_directions)."""
        drawn = [own.draw(head, rng) for own in self.maps]
        return np.reshape(drawn, (len(drawn), len(self.solver.table.basis)))

    @abstractmethod
    def search(self, solver: CurrentSolver) -> Outcome:
        """Search the recording itself, with a solver that may be blind to some sensors."""

    @abstractmethod
    def surrogate(self, head: DrawnHead, rng: np.random.Generator, graded: bool = False) -> Outcome:
        """Search data that have the recording's cortex and noise, and no deep source."""

    @abstractmethod
    def with_source(self, field: Array, rng: np.random.Generator) -> Outcome:
        """Search the recording with a source of this peak field in place of its deep sources."""

    @abstractmethod
    def halves(self) -> list[Outcome]:
        """Search the odd and the even trials, if there are any."""

    @abstractmethod
    def unit_noise(self) -> float:
        """Return about the noise against which the peak field of an added source is seen."""


@dataclass(eq=False)
class AverageRepeat(Repeat):
    """The search of an average, or of a steady state's amplitudes.

    Attributes
    ----------
    data : array, shape (rank, n_columns)
        The whitened columns that hold only noise, and then those that are fitted.
    n_quiet : int
        How many hold only noise.
    nave, lag : float
        As in ``whitened_components``.
    times : array | None
        Those of the fitted columns, in s. A steady state has None.
    trials : TrialNoise | None
    scale : float
        What a steady state's amplitudes at its first frequency were divided by.
    """

    data: Array
    n_quiet: int
    nave: float
    lag: float
    times: Array | None
    trials: TrialNoise | None
    scale: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        basis, found = self.solver.table.basis, self.observed.found
        quiet, fitted = np.split(basis @ self.data, [self.n_quiet], axis=1)
        courses = found.readers @ self.observed.white
        # The maps as they were measured, and courses that go with their versions in noise units.
        measured = np.linalg.lstsq(courses.T, fitted.T, rcond=None)[0]
        own = np.reshape([each.data for each in self.maps], measured.shape)
        self.courses = courses * ((measured * own).sum(axis=1) / (own**2).sum(axis=1))[:, None]
        self.deep_part = measured[self.is_deep].T @ courses[self.is_deep]
        self.residual = fitted - measured.T @ courses
        # The fields and courses of cortical sources that are too weak to make a map.
        self.weak: list[tuple[CorticalMap, Array]] = []
        components = self._components(self.solver, self.data, self.nave)
        self.shape = np.sqrt(1 + components.ongoing * self.solver.table.candidates.spectrum)
        self.noise = self.trials or ModelNoise.from_average([quiet, fitted], self.shape, measured)

    def _components(self, solver: CurrentSolver, data: Array, nave: float) -> Components:
        quiet, white = np.split(data, [self.n_quiet], axis=1)
        return whitened_components(solver.table, white, nave, quiet, self.lag)

    def _search(
        self, solver: CurrentSolver, data: Array, nave: float, graded: bool = False
    ) -> Outcome:
        components, white = self._components(solver, data, nave), data[:, self.n_quiet :]
        found = search_components(solver, components, white, self.question)
        kept = None
        if graded:
            error = self.question.model_error
            kept = grade_evidence(solver, found, white, components.ongoing, self.times, error)
        return Outcome(found, white, kept)

    def search(self, solver: CurrentSolver) -> Outcome:
        """Do as ``Repeat.search``."""
        return self._search(solver, self.data, self.nave)

    def surrogate(self, head: DrawnHead, rng: np.random.Generator, graded: bool = False) -> Outcome:
        """Do as ``Repeat.surrogate``."""
        data = self.noise.draw(rng).astype(float)
        data[:, self.n_quiet :] += self.draw_maps(head, rng).T @ self.courses
        for weak, course in self.weak:
            data[:, self.n_quiet :] += np.outer(weak.draw(head, rng), course)
        return self._search(self.solver, self.solver.table.basis.T @ data, self.nave, graded)

    def with_source(self, field: Array, rng: np.random.Generator) -> Outcome:
        """Do as ``Repeat.with_source``."""
        change = np.outer(field, self._wave(rng)) - self.deep_part
        data = self.data.copy()
        data[:, self.n_quiet :] += self.solver.table.basis.T @ change
        return self._search(self.solver, data, self.nave)

    def _wave(self, rng: np.random.Generator) -> Array:
        """Return a brief wave at any time, or a steady state's first frequency at any phase."""
        count = self.data.shape[1] - self.n_quiet
        if self.times is None:
            wave, phase = np.zeros(count), rng.uniform(0, 2 * np.pi)
            wave[[0, count // 2]] = np.cos(phase), np.sin(phase)
            return wave / self.scale
        peak = round(rng.uniform(WAVE_SHARE, 1 - WAVE_SHARE) * (count - 1))
        return np.exp(-0.5 * ((np.arange(count) - peak) * _HALF_HEIGHT / (WAVE_SHARE * count)) ** 2)

    def halves(self) -> list[Outcome]:
        """Do as ``Repeat.halves``."""
        return [
            self._search(self.solver, self.data + self.solver.table.basis.T @ change, self.nave / 2)
            for change in (self.trials.halves() if self.trials else [])
        ]

    def unit_noise(self) -> float:
        """Do as ``Repeat.unit_noise``."""
        floor = 1e-3 * np.abs(self.data).max()  # data may be simulated without noise
        return self.scale * float(max(self.noise.draw(np.random.default_rng(0)).std(), floor))


@dataclass(eq=False)
class BandRepeat(Repeat):
    """The search of a change of power. ``spectra`` and those of each half are whitened."""

    spectra: Spectra
    half_spectra: list[Spectra]

    def _search(self, solver: CurrentSolver, spectra: Spectra) -> Outcome:
        identity = np.eye(spectra.covariances.shape[-1])
        found, white, _ = search_changes(solver, identity, spectra, self.question)
        return Outcome(found, white, found.details["_graded"])

    def search(self, solver: CurrentSolver) -> Outcome:
        """Do as ``Repeat.search``."""
        return self._search(solver, self.spectra)

    def _changes(self) -> Array:
        """Return the power that each map gains in each sub-band, (n_subbands, n_maps)."""
        readers = self.observed.found.readers
        active, control = ((readers @ self.spectra.covariances) * readers).sum(axis=-1)
        return active - control

    def surrogate(self, head: DrawnHead, rng: np.random.Generator, graded: bool = False) -> Outcome:
        """Do as ``Repeat.surrogate``. Each pattern gets its own sampling error anew."""
        maps = self.draw_maps(head, rng)
        maps += rng.normal(size=maps.shape)
        count = self.spectra.counts.sum(axis=1).min()
        components = Components(maps, np.linalg.pinv(maps).T, maps[:0], 0.0, float(count))
        white = (maps @ self.solver.table.basis).T
        found = search_components(self.solver, components, white, self.question)
        kept = None
        if graded:
            # The new maps are mixtures of the old, and rise or fall as their main part did.
            main = [np.abs(finding.mixture).argmax() for finding in found.findings]
            signs = np.sign(self._changes().sum(axis=0))[main]
            kept = grade_changes(self.solver, found, white, signs, self.question.model_error)
        return Outcome(found, white, kept)

    def with_source(self, field: Array, rng: np.random.Generator) -> Outcome:
        """Do as ``Repeat.with_source``, for an active rhythm in the middle of the band."""
        covariances = self.spectra.covariances.copy()
        deviations = [parts.copy() for parts in self.spectra.deviations]
        readers = self.observed.found.readers[self.is_deep]
        for reader, change in zip(readers, self._changes().T[self.is_deep]):
            # The louder condition is turned down along the pattern, to the other's level.
            louder = int(change.sum() < 0)
            pattern = covariances[louder].sum(axis=0) @ reader
            power = pattern @ reader
            loss = 1 - np.sqrt(max(1 - abs(change.sum()) / power, 0))
            damper = np.eye(len(reader)) - loss * np.outer(pattern, reader) / power
            covariances[louder] = damper @ covariances[louder] @ damper.T
            deviations[louder] = damper @ deviations[louder] @ damper.T
        middle = covariances.shape[1] // 2
        field = field @ self.solver.table.basis / np.sqrt(2)
        values, axes = np.linalg.eigh(covariances[0, middle])
        root = axes * np.sqrt(values.clip(0) / self.spectra.counts[0, middle])

        def by_chance() -> Array:
            """Return the covariance that source and background happen to have in these samples."""
            product = np.outer(field, root @ rng.normal(size=len(field)))
            return product + product.T

        covariances[0, middle] += np.outer(field, field) + by_chance()
        for part in deviations[0]:
            part[middle] += by_chance() / np.sqrt(len(deviations[0]))
        changed = replace(self.spectra, covariances=covariances, deviations=deviations)
        return self._search(self.solver, changed)

    def halves(self) -> list[Outcome]:
        """Do as ``Repeat.halves``."""
        return [self._search(self.solver, spectra) for spectra in self.half_spectra]

    def unit_noise(self) -> float:
        """Do as ``Repeat.unit_noise``."""
        return float(self.spectra.counts.sum(axis=1).min() ** -0.5)
