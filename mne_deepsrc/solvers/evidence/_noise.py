"""The noise that the data really have, whatever their covariance promised."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray as Array

# A variance from fewer values than this is too uncertain to overrule the covariance.
FEWEST_VALUES = 10
# That of a standard normal variable.
_MEDIAN_OF_A_SQUARE = 0.455


@dataclass(frozen=True)
class Noise:
    """Eq. 2: in each direction, the whitened noise has the variance ``scale * (1 + ongoing * λ)``.

    A right covariance gives a scale of 1 and nothing ongoing. A diagonal or empty-room one leaves
    the brain's ongoing activity unwhitened, and a wrong trial count changes the scale. If it was
    measured in a baseline, that has ``n_baseline`` samples, and its middle is ``lag`` samples from
    the middle of the window.
    """

    scale: float = 1.0
    ongoing: float = 0.0
    n_baseline: int = 0
    lag: float = 0.0

    def drift(self, spectrum: Array, n_times: int) -> Array:
        """Return the factor by which each cosine of the window has more noise than the baseline.

        A baseline shows nothing slower than itself. Below that, the power of ongoing activity goes
        on rising as 1/f. The window's mean differs from the baseline's by periods of about π lags,
        and by the noise of the baseline's own mean.
        """
        if not self.n_baseline:
            return np.ones(n_times)
        periods = np.r_[np.pi * self.lag, 2 * n_times / np.arange(1, n_times)]
        share = np.mean(self.ongoing * spectrum / (1 + self.ongoing * spectrum))
        factors = 1 + share * (periods / self.n_baseline - 1).clip(0)
        factors[0] += n_times / self.n_baseline
        return factors

    def within(self, rank: int) -> "Noise":
        """Return this noise with no more than a variance of 1 for each of ``rank`` directions."""
        scale = min(self.scale, 1)
        return Noise(scale, min(self.ongoing, rank * (1 - scale) / scale))


def guess_noise(data: Array, spectrum: Array, n_watched: int, rank: int) -> Noise:
    """Return eq. 2 for (n_directions, n_times) data, if the covariance is not too small in all.

    ``rank`` is the number of directions before any were ignored.
    """
    n_quiet = len(spectrum) - n_watched
    if n_quiet < FEWEST_VALUES:
        return Noise()
    # The quiet directions also hold the head's error, so they only bound the noise from above.
    level = np.median((data[n_watched:] ** 2).mean(axis=0)) * (1 + np.sqrt(2 / n_quiet))
    scale = float(min(level, 1)) or 1.0
    # What was promised and is not there lies in the brain's directions, if the data have room for
    # it. Ongoing activity falls to a quarter of its mean power for about a tenth of the time.
    room = 4 * (np.percentile((data[:n_watched] ** 2).sum(axis=0), 10) - scale * n_watched)
    return Noise(scale, max(float(room), 0) / scale).within(rank)


def typical_power(noise: Array) -> Array:
    """Return each row's variance, from a median so that the tail of a response does not count."""
    return np.median(noise**2, axis=1) / _MEDIAN_OF_A_SQUARE


def fit_noise(noise: Array, spectrum: Array) -> Noise:
    """Return the likeliest eq. 2 for (n_directions, n_times) noise, with β in half octaves."""
    power = typical_power(noise)
    if not power.any():
        return Noise()
    ongoing = np.r_[0, 2 ** np.arange(0, 24, 0.5)]
    shapes = 1 + ongoing[:, None] * spectrum
    scales = (power / shapes).mean(axis=1)
    deviance = len(spectrum) * np.log(scales) + np.log(shapes).sum(axis=1)
    best = deviance.argmin()
    return Noise(float(scales[best]), float(ongoing[best]))
