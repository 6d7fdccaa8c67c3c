"""A rough scan of all candidates at once, which shortlists those worth fitting."""

import numpy as np
from numpy import ndarray as Array
from scipy.linalg import lapack

# The screen sees a candidate's first modes, which are a dipole's on each side of the head, in the
# directions that hold over 95% of their energy. It only shortlists, so it need not be exact.
_SCREENED_MODES = 6
SCREENED_DIRECTIONS = 64


def inverse_cholesky(gram: Array) -> Array:
    """Return the inverse of the lower Cholesky factor of ``I + gram``."""
    if not len(gram):
        return gram
    return lapack.dtrtri(lapack.dpotrf(np.eye(len(gram)) + gram, lower=1)[0], lower=1)[0]


class Screen:
    """Eq. 8 for some ``rows`` of the candidates, with few modes and directions, at one variance."""

    def __init__(self, modes: Array, rows: Array, spectrum: Array) -> None:
        self.rows = rows
        # Candidates come last, so that every step below is one operation on long vectors.
        modes = modes[rows, :_SCREENED_MODES, :SCREENED_DIRECTIONS]
        self._modes = np.ascontiguousarray(modes.transpose(1, 2, 0), np.float32)
        self._spectrum = spectrum[:SCREENED_DIRECTIONS]
        self._grams: dict[int, Array] = {}

    def gains(self, data: Array, known: Array, background: float, variance: float) -> Array:
        """Return the rise in log evidence for each of ``rows``, in units where the noise is 1.

        ``known`` holds the model's other fields, scaled to a prior variance of 1.
        """
        explained, cost = self.terms(data[None], known, background, variance)
        return (explained[0] - cost) / 2

    def terms(
        self, maps: Array, known: Array, background: float, variance: float
    ) -> tuple[Array, Array]:
        """Return the energy (n_maps, n_rows) that each row explains, and its log determinant."""
        modes = self._modes
        n_directions = modes.shape[1]
        # The background is rounded to a power of two, so that the modes' products can be kept.
        level = round(np.log2(background))
        precision = 1 / (1 + 2.0**level * self._spectrum)
        if level not in self._grams:
            weighted = modes * precision.astype(np.float32)[:, None]
            self._grams[level] = np.einsum("idn,jdn->ijn", weighted, modes)
        maps = maps[:, :n_directions]
        known = known[:, :n_directions]
        weighted = known * precision
        explained = inverse_cholesky(weighted @ known.T) @ weighted
        residual = precision * maps - (maps @ explained.T) @ explained
        products = np.vstack([residual, explained]).astype(np.float32) @ modes
        match, overlap = np.split(products, [len(maps)], axis=1)
        gram = self._grams[level] - np.einsum("ikn,jkn->ijn", overlap, overlap)
        ridge = np.float32(1 / variance)
        energy, cost = np.zeros_like(match[0]), np.zeros(len(self.rows), np.float32)
        # Gaussian elimination, one mode at a time.
        for mode in range(len(gram)):
            pivot = np.maximum(gram[mode, mode], 0) + ridge
            energy += match[mode] ** 2 / pivot
            cost += np.log(pivot / ridge)
            later = slice(mode + 1, None)
            factor = gram[mode, later] / pivot
            match[later] -= factor[:, None] * match[mode]
            gram[later, later] -= factor[:, None] * gram[mode, later]
        return energy, cost
