"""An adaptive search for the current at which a detector succeeds a given share of the time."""

import numpy as np
from scipy import optimize, special

from .._utils.typing import Array

# The sizes of a field, in noise standard deviations, at which half of the runs may succeed. None is
# found under 2, and model error keeps the evidence from growing long before 10,000.
_LOG_MIDPOINTS = np.linspace(np.log(2), np.log(1e4), 400)
# The logistic curve's widths in log size: from a step to almost no slope.
_WIDTHS = np.geomspace(0.04, 1.0, 6)
# Most midpoints are about 20: the prior is log-normal, and two deviations reach 150.
_PRIOR_MIDPOINT, _PRIOR_SPREAD = np.log(20), 1.0
# So many runs fail or succeed whatever the current, which keeps one fluke from deciding.
_LAPSE = 0.01
# A search that does not succeed at this many standard deviations will not at any size.
_HOPELESS = np.log(500)


class Staircase:
    """The posterior of a logistic curve of success against the log size of a source's field.

    ``gains`` is a sample of the sources' field sizes per unit current. The curve is steep in field
    size, and the spread of the gains is known, so few runs fix the limit. Only the curve's
    midpoint and width are learnt, on a grid, and the chance at a current is its mean over gains.
    """

    def __init__(self, gains: Array, power: float) -> None:
        log_gains = np.log(gains)
        self._typical = float(np.median(log_gains))

        def excess(offset: float, width: float) -> float:
            chance = _chance(offset + log_gains - self._typical, width)
            return float(chance.mean()) - power

        offsets = [optimize.brentq(excess, -100, 100, (width,)) for width in _WIDTHS]
        self._log_sizes = _LOG_MIDPOINTS[:, None] + offsets
        self._order = np.argsort(self._log_sizes, axis=None)
        prior = -0.5 * ((_LOG_MIDPOINTS - _PRIOR_MIDPOINT) / _PRIOR_SPREAD) ** 2
        self._log_posterior = np.tile(prior[:, None], len(_WIDTHS))

    def update(self, size: float, success: bool) -> None:
        """Take in one run, with a field of this size."""
        chance = _chance(np.log(size) - _LOG_MIDPOINTS[:, None], _WIDTHS)
        self._log_posterior += np.log(chance if success else 1 - chance)

    def _log_size(self, quantile: float) -> float:
        mass = np.cumsum(special.softmax(self._log_posterior.ravel()[self._order]))
        return float(self._log_sizes.ravel()[self._order[np.searchsorted(mass, quantile)]])

    def next_current(self) -> float:
        """Return the current to try next: the best guess of the limit."""
        return float(np.exp(min(self._log_size(0.5), _HOPELESS) - self._typical))

    def limit(self, quantile: float = 0.5) -> float:
        """Return a posterior quantile of the limit, which is infinite if no current is enough."""
        log_size = self._log_size(quantile)
        return float(np.exp(log_size - self._typical)) if log_size < _HOPELESS else np.inf


def _chance(excess: Array, width: Array | float) -> Array:
    return _LAPSE + (1 - 2 * _LAPSE) * special.expit(excess / width)
