"""A search for the sources of one map, by adding, moving and dropping them."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray as Array

from ._candidates import Kind
from ._likelihood import MapModel, Posterior, Variances

# Sources that move in turn have come to rest after so many rounds.
_MOVE_ROUNDS = 3
_TAKEN_OVER = 0.9
#: A verdict sums over so many shortlists of places. Those further down add under 0.1 to it.
THOROUGH = 8


@dataclass(frozen=True, eq=False)
class Model:
    """Some sources of a map. ``score`` is the log of one term of eq. 9."""

    sources: tuple[int, ...]
    posterior: Posterior
    score: float


@dataclass(frozen=True, eq=False)
class Scan:
    """Candidates that could join a model: the score that each adds, and at which variance."""

    candidates: Array
    gain: Array
    variance: Array


class Search:
    """The models of one map. ``allowed`` says which candidates may be sources."""

    def __init__(self, map_model: MapModel, allowed: Array) -> None:
        self.map = map_model
        self.candidates = map_model.candidates
        self.settings = map_model.candidates.settings
        self.allowed = allowed
        self._models: dict[frozenset[int], Model] = {}
        self._scans: dict[tuple, Scan] = {}
        self.empty = self.model((), map_model.no_sources())

    def model(self, sources: tuple[int, ...], start: Variances) -> Model:
        """Return the model with these sources, whose variances are sought from ``start``."""
        key = frozenset(sources)
        if key not in self._models:
            rows = list(sources)
            posterior = self.map.fit(
                self.candidates.modes[rows], start, self.candidates.depth[rows]
            )
            log_prior = self.candidates.log_prior_of(sources)
            self._models[key] = Model(sources, posterior, posterior.log_likelihood + log_prior)
        return self._models[key]

    def rest(self, model: Model, source: int | None) -> tuple[tuple[int, ...], Variances]:
        """Return a model's sources and variances without one source, with nothing refitted."""
        kept = [n for n, other in enumerate(model.sources) if other != source]
        variances = model.posterior.variances
        sources = tuple(model.sources[n] for n in kept)
        if not model.sources:  # a first source takes over most of what was put down to diffuse
            spare = max(variances.background - self.map.ongoing, 0)
            variances = replace(variances, background=variances.background - _TAKEN_OVER * spare)
        return sources, replace(variances, sources=variances.sources[kept])

    def scan(self, model: Model, source: int | None, *, deep: bool, far: int = 1) -> Scan:
        """Try the deep candidates, or their rivals, in place of a source or as a further one.

        ``far`` shortlists are tried besides those near the source.
        """
        key = model.sources, source, deep, far
        if key in self._scans:
            return self._scans[key]
        sources, variances = self.rest(model, source)
        modes = self.candidates.modes[list(sources)]
        # A new source must be about as strong as what is now put down to background and noise.
        guess = (
            model.posterior.variances.background + variances.white * self.candidates.n_watched / 4
        )
        rows = np.empty(0, int)
        if source is not None:
            guess = model.posterior.variances.sources[model.sources.index(source)]
            if self.candidates.is_deep[source] == deep:
                rows = self.candidates.near[source]
        if far:
            rows = np.r_[rows, self._shortlist(modes, variances, guess, deep, far)]
        rows = np.setdiff1d(rows[self.allowed[rows]], sources)
        log_prior = self.candidates.added_prior(sources, rows)
        rows = rows[np.isfinite(log_prior)]
        gain = variance = np.empty(0)
        if len(rows):
            gain, variance = self.map.gains(modes, variances, self.candidates.modes[rows], guess)
        self._scans[key] = Scan(rows, gain + log_prior[np.isfinite(log_prior)], variance)
        return self._scans[key]

    def _shortlist(
        self, modes: Array, variances: Variances, guess: float, deep: bool, far: int
    ) -> Array:
        """Return the candidates that the screen favours: patches and wider ones, or deep ones."""
        screen = self.candidates.screens[deep]
        noise = np.sqrt(variances.white)
        gain = screen.gains(
            self.map.data / noise,
            self.map.fields(modes, variances) / noise,
            variances.background / variances.white,
            guess / variances.white,
        )
        rows = screen.rows[np.argsort(-gain - self.candidates.log_prior[screen.rows])]
        rows = rows[self.allowed[rows]]
        count = far * self.settings.shortlist
        if deep:
            return rows[:count]
        kind = self.candidates.kind[rows]
        wide = (kind == Kind.AREA) | (kind == Kind.MIRROR_PAIR)
        artifacts = rows[kind == Kind.ARTIFACT][: count // 2]
        return np.r_[rows[kind == Kind.PATCH][:count], rows[wide][:count], artifacts]

    def best(
        self, model: Model, source: int | None, *, deep: bool, far: bool = True
    ) -> Model | None:
        """Return the model with the best candidate of a scan, or None if there is no candidate."""
        scan = self.scan(model, source, deep=deep, far=far)
        if not len(scan.candidates):
            return None
        winner = scan.gain.argmax()
        sources, variances = self.rest(model, source)
        start = replace(variances, sources=np.r_[variances.sources, scan.variance[winner]])
        return self.model((*sources, int(scan.candidates[winner])), start)

    def without(self, model: Model, source: int) -> Model:
        """Return the model that lacks a source, whose energy first goes to the background."""
        sources, variances = self.rest(model, source)
        freed = model.posterior.variances.sources.sum() - variances.sources.sum()
        return self.model(sources, replace(variances, background=variances.background + freed))

    def settle(self, model: Model, *, far: bool = False) -> Model:
        """Move each source in turn to its best place. Deep ones stay deep, and the others not."""
        for _ in range(_MOVE_ROUNDS):
            start = model
            for source in start.sources:
                deep = bool(self.candidates.is_deep[source])
                moved = self.best(model, source, deep=deep, far=far or deep)
                if moved is not None and moved.score > model.score:
                    model = moved
            if model is start:
                break
        return model

    def log_evidence(self, model: Model, *, far: int = 0) -> float:
        """Return eq. 9: the score summed over the places that each source could be in."""
        total = model.score
        for source in model.sources:
            gain = self.scan(
                model, source, deep=bool(self.candidates.is_deep[source]), far=far
            ).gain
            total += np.log(np.exp(gain - gain.max()).sum())
        return float(total)

    def climb(self, model: Model, *, far: bool = False) -> Model:
        """Add cortical sources and artifacts while the evidence rises, then drop needless ones."""
        margin = self.settings.search_margin
        while len(model.sources) < self.settings.max_sources:
            # A first source also takes over from the background, which its gain does not show.
            gain = self.scan(model, None, deep=False).gain
            if model.sources and gain.max(initial=-np.inf) < -margin:
                break
            larger = self.best(model, None, deep=False)
            if larger is None or larger.score < model.score - 2 * margin:
                break
            larger = self.settle(larger, far=far)
            if self.log_evidence(larger, far=far) <= self.log_evidence(model, far=far):
                break
            model = larger
        for source in model.sources[:-1]:
            if not self.candidates.is_deep[source]:
                smaller = self.without(model, source)
                if smaller.score > model.score:
                    model = smaller
        return model
