"""A search for the sources with the most evidence, by adding, moving and dropping them."""

from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np
from numpy import ndarray as Array

from ._marginal import Marginal, Source
from ._noise_model import NoiseModel
from ._screen import Scan, Screen, best_pair

# Twelve windows cover 7% of the cortex, and their 96 modes can mimic most deep fields.
MAX_SOURCES = 12
# The screen ranks blocks well enough for the best to be among so many.
_SHORTLIST = 24
# Blocks with a spread are fitted one by one, so a move tries only the screen's first few.
_N_WIDEST = 3
# A source that gains its price twice over is plainly there, whatever else might be added.
_PLAIN_PROFIT = 10.0
# Positions settle within two or three rounds of moves.
_MAX_ROUNDS = 3
# A course has settled when it turns by less than 4.5 degrees.
_SETTLED_COSINE = 0.997
# The loss at which a source is still tried is about half a price, so it explains something.
_LOOKAHEAD = 5.0
# Settling the same blocks again changes the score by less than this.
_PROGRESS = 0.5
# Real cortex seldom keeps one pattern throughout. Five modes hold 99% of a candidate's energy. A
# change of pattern has no reason to favour the first of them, so they get equal weights.
_SPREAD_MODES = 5
_SPREAD_PRICE = 1.0
# A mode this much weaker than its block is padding or rounding error, and is not scaled up further.
_EMPTY_MODE = 1e-3


@dataclass(eq=False)
class Blocks:
    """The candidate sources: the cortical ones, then the deep ones.

    Attributes
    ----------
    fields : array, shape (n_blocks, n_modes, rank)
        Of unit Frobenius norm, in single precision.
    deep : array of bool
    structure : array
        Equal for the blocks of one structure.
    price : array
        Minus the log prior odds that a block is active.
    near : list of array
        The blocks to which each may move, itself included.
    diffuse : array, shape (rank,)
        The share of each direction in the fields of activity all over the cortex.
    """

    fields: Array
    deep: Array
    structure: Array
    price: Array
    near: list[Array]
    diffuse: Array


class Search:
    """Hill climbing on the log evidence less the prices, with at most ``limit`` sources.

    A block may hold several sources, as it must if its current turns. The diffuse ``background``
    counts as more noise.
    """

    def __init__(
        self, blocks: Blocks, noise: NoiseModel, limit: int, background: float = 0.0
    ) -> None:
        self.blocks, self.noise, self.limit, self.background = blocks, noise, limit, background
        self.empty = Marginal(noise.data, noise.variance(background) ** -0.5)
        self._screen = Screen(blocks.fields, self.empty.scale)
        self._screens: dict[tuple[int, ...], Scan] = {}
        self._backgrounds: dict[tuple[Source, ...], tuple[float, float]] = {}

    def _log_posterior(self, model: Marginal, background: float) -> float:
        if background != self.background:
            model = Marginal(model.data, self.noise.variance(background) ** -0.5, model.sources)
        prices = [
            self.blocks.price[s.block] + _SPREAD_PRICE * s.spread.any() for s in model.sources
        ]
        return self.noise.log_posterior(model.data, background) + model.log_evidence - sum(prices)

    def best_background(self, model: Marginal) -> tuple[float, float]:
        """Return a model's best log posterior, up to a constant, and that background."""
        if model.sources not in self._backgrounds:
            options = {self.background, self.noise.fit_background(model.residual / model.scale**2)}
            best = max((float(self._log_posterior(model, b)), b) for b in options)
            self._backgrounds[model.sources] = best
        return self._backgrounds[model.sources]

    def score(self, model: Marginal) -> float:
        """Return a model's log posterior, up to a constant."""
        return self.best_background(model)[0]

    def deep_sources(self, model: Marginal) -> list[Source]:
        """Return a model's deep sources."""
        return [source for source in model.sources if self.blocks.deep[source.block]]

    def _best(self, model: Marginal, candidates: Array, course: Array) -> tuple[Source, float]:
        """Fit the best block for a course, then the course for its field; return the profit too."""
        fields = self.blocks.fields[candidates]
        gain, variance, amplitudes = model.gains(fields, course)
        profit = gain - self.blocks.price[candidates]
        best = profit.argmax()
        field = amplitudes[best] @ fields[best]
        course, cost = model.course_of(field)
        size = np.linalg.norm(course)
        modes = size * np.sqrt(variance[best]) * fields[best]
        source = Source(int(candidates[best]), modes, size * field, course / size, modes[:0])
        return source, float(profit[best] - cost)

    def _grow(
        self, model: Marginal, candidates: Array, course: Array, may_spread: bool = True
    ) -> tuple[Marginal, float]:
        """Add the best source, with a spread if it is cortical and that pays."""
        source, profit = self._best(model, candidates, course)
        grown = model.plus(source)
        if may_spread and len(course) > 1 and not self.blocks.deep[source.block]:
            fields = self.blocks.fields[source.block, :_SPREAD_MODES]
            fields = fields / np.linalg.norm(fields, axis=1, keepdims=True).clip(_EMPTY_MODE)
            gain, variance = grown.spread_gain(fields, source.course)
            if gain > _SPREAD_PRICE:
                source = replace(source, spread=np.sqrt(variance) * fields)
                return model.plus(source), profit + gain - _SPREAD_PRICE
        return grown, profit

    def best_addition(self, model: Marginal, allowed: Array) -> tuple[Marginal, float]:
        """Add the allowed source that gains most, and return how much after its price."""
        # The screen only shortlists, so it is reused for the same blocks in another fit.
        key = tuple(sorted(source.block for source in model.sources))
        if key not in self._screens:
            self._screens[key] = self._screen(model)
        scan = self._screens[key]
        candidates = _shortlist(scan.steady - self.blocks.price, allowed)
        steady = self._best(model, candidates, scan.course[candidates[0]])[0]
        options = [self._grow(model, candidates, steady.course, may_spread=False)]
        # While a source is plainly missing, a spread would only stand in for it.
        cortex = allowed & ~self.blocks.deep
        if options[0][1] < _PLAIN_PROFIT and len(model.data) > 1 and cortex.any():
            widest = _shortlist(scan.unsteady, cortex)[:1]
            options.append(self._grow(model, widest, scan.course[widest[0]]))
        # What is found right beside a cortical source may be the spread of that one.
        block, before = options[0][0].sources[-1].block, self._log_posterior(model, self.background)
        for source in model.sources:
            near = self.blocks.near[source.block]
            if cortex[source.block] and block in near and not len(source.spread):
                wider = self._grow(model.without(source), near[allowed[near]], source.course)[0]
                if len(wider.sources[-1].spread):
                    options.append((wider, self._log_posterior(wider, self.background) - before))
        return max(options, key=itemgetter(1))

    def exchange(self, model: Marginal, source: Source, allowed: Array) -> Marginal:
        """Return the model with a source's course given to the best allowed block."""
        rest, weighted = model.without(source), source.field * (source.course**2 @ model.scale**2)
        likeness = np.zeros(len(allowed))
        likeness[allowed] = ((self.blocks.fields[allowed] @ weighted) ** 2).sum(axis=1)
        return self._grow(rest, _shortlist(likeness, allowed), source.course)[0]

    def split(self, model: Marginal, source: Source, allowed: Array) -> Marginal:
        """Return the model with two deep sources in place of one, or as it is if that is hopeless.

        Two that share a course are first fitted as one between them, which leaves too little of
        either for it to be added.
        """
        blocks, deep = self.blocks, np.flatnonzero(self.blocks.deep)
        if len(model.sources) >= self.limit or len(deep) < 2:
            return model
        new = model.without(source)
        for block in deep[best_pair(new, blocks.fields[deep], blocks.price[deep], source)]:
            new = self._grow(new, block[None], source.course)[0]
        if self.score(new) < self.score(model) - _LOOKAHEAD:
            return model
        return self.settle(new, allowed, len(self.deep_sources(new)), may_spread=False)

    def _move(
        self, rest: Marginal, source: Source, allowed: Array, may_spread: bool
    ) -> tuple[Marginal, float]:
        """Put a source back in the best allowed block nearby, and return its profit."""
        near = self.blocks.near[source.block]
        near = near[allowed[near]]
        if not len(source.spread):
            return self._grow(rest, near, source.course, may_spread)
        # Its main course alone is a poor guide to where it is.
        widest = near[np.argsort(-self._screen(rest, near).unsteady)[:_N_WIDEST]]
        blocks = np.union1d(widest, source.block)[:, None]
        return max((self._grow(rest, b, source.course) for b in blocks), key=itemgetter(1))

    def settle(self, model: Marginal, allowed: Array, n_deep: int, may_spread: bool) -> Marginal:
        """Move the sources in turn, or drop them, until none stirs; keep ``n_deep`` deep ones.

        A deep source may move to any deep block nearby, allowed or not.
        """
        movable, n_still = allowed | self.blocks.deep, 0
        for _ in range(_MAX_ROUNDS * len(model.sources)):
            if n_still >= len(model.sources):
                break
            source = model.sources[0]
            model = model.without(source)
            grown, profit = self._move(model, source, movable, may_spread)
            needed = self.blocks.deep[source.block] and len(self.deep_sources(model)) < n_deep
            if profit > 0 or needed:
                model, n_still = grown, 1 + n_still * _same(source, grown.sources[-1])
            else:
                n_still = 0
        return model

    def climb(self, model: Marginal, allowed: Array, n_deep: int = 0) -> Marginal:
        """Improve a model until no allowed block is worth its price.

        The cortex alone gets a more thorough search, since its failure is a false deep source: a
        source is tried even at a loss, in case it pays once the others have moved. So it is under a
        background, which may shrink once the source is in.
        """
        thorough = self.background > 0 or not (allowed & self.blocks.deep).any()
        for _ in range(2 * self.limit):  # a step may drop as many sources as it adds
            if len(model.sources) >= self.limit or not allowed.any():
                break
            grown, profit = self.best_addition(model, allowed)
            if profit <= -_LOOKAHEAD * thorough:
                break
            grown = self.settle(grown, allowed, n_deep, may_spread=False)
            if not self._improves(grown, model):
                break
            model = grown
        if len(model.sources) >= MAX_SOURCES:  # too large to report, and its spreads take seconds
            return model
        return self.settle(model, allowed, n_deep, may_spread=True)

    def _improves(self, new: Marginal, old: Marginal) -> bool:
        """Return whether a model is better, at this search's background or at the best for each."""
        here = self._log_posterior(new, self.background) - self._log_posterior(old, self.background)
        return here > _PROGRESS or self.score(new) - self.score(old) > _PROGRESS


def _shortlist(merit: Array, allowed: Array) -> Array:
    candidates = np.flatnonzero(allowed)
    return candidates[np.argsort(-merit[candidates])[:_SHORTLIST]]


def _same(old: Source, new: Source) -> bool:
    alike = old.block == new.block and len(old.spread) == len(new.spread)
    return alike and bool(abs(old.course @ new.course) > _SETTLED_COSINE)
