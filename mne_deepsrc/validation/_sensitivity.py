"""The current at which an added source is mostly found, from few trials that close in on it."""

import numpy as np
from scipy import special

from .._utils.typing import Array
from ..inverse.hierarchical.result._not_found import POWER
from ._heads import structure_gain
from ._repeats import Repeat

#: No deep structure makes more current (Am): it is ten times the published one of a division.
MOST_CURRENT = 500e-9
#: The posterior quantiles that are stated: the ends of a 90% interval, around the median.
QUANTILES = (0.05, 0.5, 0.95)
# The chance of being found rises with the log current along a logistic curve, up to a ceiling that
# the head's error sets. Its midpoint is where the field is about ten times the noise, within a
# factor of e. The widths run from a near step to the spread of strengths over directions in MEG.
_MIDPOINTS = np.linspace(-3, 3, 61)[:, None, None]
_USUAL_SIZE = 10.0
_WIDTHS = np.geomspace(0.15, 0.6, 4)[:, None]
_CEILINGS = np.linspace(0.025, 0.975, 20)
# The chance of being found by luck, which keeps one fluke from deciding.
_LUCK = 0.01
# So many points stand for a structure.
_N_POINTS = 200


class Curve:
    """The posterior of the chance of being found, around a first ``guess`` of the current (Am)."""

    def __init__(self, guess: float) -> None:
        self._midpoints = np.log(guess) + _MIDPOINTS
        # With a good head nearly all are found, and with a poor one hardly any: an arcsine prior.
        # "Never" is as likely as not beforehand, so that only the trials can make it the answer.
        prior, is_enough = (_CEILINGS * (1 - _CEILINGS)) ** -0.5, _CEILINGS > POWER
        prior /= np.where(is_enough, prior[is_enough].sum(), prior[~is_enough].sum())
        self._log_posterior = np.log(prior) - _MIDPOINTS**2 / 2 + np.zeros_like(_WIDTHS)
        self._share = POWER / _CEILINGS

    def update(self, current: float, is_found: bool) -> None:
        """Take in one trial."""
        chance = _CEILINGS * special.expit((np.log(current) - self._midpoints) / _WIDTHS)
        chance = np.maximum(chance, _LUCK)
        self._log_posterior = self._log_posterior + np.log(chance if is_found else 1 - chance)

    def _current(self, shares: Array, quantile: float) -> float:
        """Return a quantile of the current at which the curve has these shares of its ceiling."""
        logs = (self._midpoints + _WIDTHS * special.logit(shares.clip(max=1))).ravel()
        order = np.argsort(logs)
        mass = np.cumsum(special.softmax(self._log_posterior.ravel()[order]))
        return float(np.exp(logs[order[np.searchsorted(mass, quantile)]]))

    def limit(self, quantile: float) -> float:
        """Return a quantile of the current that is found often enough; infinite if none is."""
        current = self._current(self._share, quantile)
        return current if current <= MOST_CURRENT else np.inf

    def next_current(self) -> float:
        """Return the likeliest limit, or else a current that shows the ceiling's height."""
        return min(self._current(self._share.clip(max=0.99), 0.5), MOST_CURRENT)


def both_sides(structures: list[str]) -> list[list[str]]:
    """Return the structures with their two sides together."""
    groups: dict[str, list[str]] = {}
    for name in structures:
        groups.setdefault(name.removeprefix("Left-").removeprefix("Right-"), []).append(name)
    return list(groups.values())


def measure_limits(
    repeat: Repeat, sides: list[str], n_trials: int, seed: int
) -> dict[str, tuple[float, ...]]:
    """Return the ``QUANTILES`` of each side's detectable current, in Am.

    The sides take turns and share one curve, in proportion to the strength of their fields.
    """
    rng = np.random.default_rng(seed)
    gains = [structure_gain(repeat.solver, name, _N_POINTS) for name in sides]
    sizes = np.array([np.sqrt((gain**2).sum(axis=2).mean()) for gain in gains])
    factors = sizes.mean() / sizes
    curve = Curve(_USUAL_SIZE * repeat.unit_noise() / sizes.mean())
    for trial in range(n_trials):
        side, current = trial % len(sides), curve.next_current()
        direction = rng.normal(size=3)
        field = direction / np.linalg.norm(direction) @ rng.choice(gains[side])
        field = repeat.draw_head(rng).deep_field(current * factors[side] * field, rng)
        outcome = repeat.with_source(field, rng)
        curve.update(current, sides[side] in outcome.credible(repeat.solver))
        if np.isinf(curve.limit(QUANTILES[0])):
            break
    return {
        name: tuple(float(factor * curve.limit(quantile)) for quantile in QUANTILES)
        for name, factor in zip(sides, factors)
    }
