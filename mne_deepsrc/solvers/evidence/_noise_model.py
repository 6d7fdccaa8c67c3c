"""What is not a focal source: sensor noise, the error of the forward, and diffuse activity."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray as Array

# Most of a field's error is itself like a field; the rest is left white, as it may be anything.
_FIELDLIKE_ERROR = 0.8
# The shares of the data's energy that diffuse activity may have, and the log odds against any.
_BACKGROUNDS = np.array([0, *2.0 ** np.arange(-6, 1)])
_BACKGROUND_PRICE = 3.0
# The prior mean of that share. All of the data then cost as much as one source, so that a weak
# focal response is not called diffuse just because that takes fewer parameters.
_USUAL_BACKGROUND = 0.1


@dataclass(eq=False)
class NoiseModel:
    """Temporal components with the variances of their noise, all (n_components, rank).

    A ``background`` is the share of the data that is diffuse cortical activity.

    Attributes
    ----------
    data : array
    noise : array
        Sensor noise and model error.
    diffuse : array
        What a background of 1 adds to that.
    """

    data: Array
    noise: Array
    diffuse: Array

    def variance(self, background: float) -> Array:
        """Return the variance of all that is not a focal source."""
        return self.noise + background * self.diffuse

    def log_posterior(self, left: Array, background: float) -> float:
        """Return a background's log posterior, up to a constant, if ``left`` holds no source."""
        variance = self.variance(background)
        price = _BACKGROUND_PRICE * (background > 0) + background / _USUAL_BACKGROUND
        return float(-0.5 * (left**2 / variance + np.log(variance)).sum() - price)

    def fit_background(self, left: Array) -> float:
        """Return the likeliest background for what the sources have left of the data."""
        return max(_BACKGROUNDS.tolist(), key=lambda share: self.log_posterior(left, share))


def error_inflation(components: Array, model_error: float, n_directions: int) -> Array:
    """Return the variance of noise plus model error in each of (rank, n_components).

    The error is ``model_error`` of the component's size, spread over ``n_directions``.
    """
    return 1 + model_error**2 * (components**2).sum(axis=0) / n_directions


def make_noise_model(
    components: Array, model_error: float, n_directions: int, diffuse: Array
) -> NoiseModel:
    """Give each of (rank, n_components) its own noise, so that the strong do not drown the weak.

    ``diffuse`` is the share of each direction in the fields of activity all over the cortex.
    """
    inflation = error_inflation(components, model_error, n_directions)
    shape = _FIELDLIKE_ERROR * n_directions * diffuse + 1 - _FIELDLIKE_ERROR
    energy = ((components**2).sum(axis=0) / inflation).mean()
    noise = 1 + np.outer(inflation - 1, shape)
    return NoiseModel(components.T, noise, energy * np.outer(inflation, diffuse))
