"""New noise like that of a recording: from its trials, or from a model of its average."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg

from .._utils.typing import Array

#: With fewer trials, 199 draws would repeat their patterns of signs.
FEWEST_TRIALS = 10


@dataclass(frozen=True, eq=False)
class TrialNoise:
    """Each trial less the average, (n_trials, n_directions, n_columns)."""

    deviations: Array

    def draw(self, rng: np.random.Generator) -> Array:
        """Return an average with random signs, which has all of the noise and no response."""
        count = len(self.deviations)
        signs = rng.choice(np.array([-1, 1], self.deviations.dtype), count)
        return np.tensordot(signs, self.deviations, 1) / np.sqrt(count * (count - 1))

    def halves(self) -> list[Array]:
        """Return how the averages of the odd and of the even trials differ from that of all."""
        return [self.deviations[first::2].mean(axis=0, dtype=float) for first in (0, 1)]


@dataclass(frozen=True, eq=False)
class ModelNoise:
    """Gaussian noise with a ``shape`` over the directions, and a spectrum in each stretch of time.

    ``spectra`` are the amplitudes of each stretch's cosine transform.
    """

    shape: Array
    spectra: list[Array]

    @classmethod
    def from_average(cls, stretches: list[Array], shape: Array, maps: Array) -> "ModelNoise":
        """Measure the spectra in the directions that the response's ``maps`` leave free."""
        free = linalg.null_space(maps / shape).T if 0 < len(maps) < len(shape) else None
        spectra = []
        for data in filter(np.size, stretches):
            flat = data / shape[:, None]
            cosines = fft.dct(flat if free is None else free @ flat, norm="ortho")
            spectra.append(np.sqrt((cosines**2).mean(axis=0)))
        return cls(shape, spectra)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return new noise for the stretches, side by side."""
        cosines = [rng.normal(0, own, (len(self.shape), len(own))) for own in self.spectra]
        return self.shape[:, None] * np.hstack([fft.idct(own, norm="ortho") for own in cosines])
