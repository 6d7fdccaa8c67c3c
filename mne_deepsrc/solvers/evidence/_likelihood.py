"""The marginal likelihood of one map, and how it changes when one more source is added.

The map is Gaussian, with the covariance of eq. 4:

    Σ = s I + b Λ + F Fᵀ + H Hᵀ + Σ_j g_j A_j A_jᵀ

All but the first two terms are a few fields, each with an amplitude of prior variance 1. Σ is
therefore diagonal plus low rank, and is never formed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray as Array

from ..common._head_error import systematic_errors
from ._candidates import N_SHIFTS, Candidates
from ._screen import inverse_cholesky

# MacKay's updates stop when the log evidence changes by less than this, or after so many.
_TOLERANCE = 0.05
_MAX_UPDATES = 10
# The variances tried around a first guess. Steps of 2.5 lose at most 0.05 for each mode.
_VARIANCE_STEPS = 2.5 ** np.arange(-5, 4)
# A variance of exactly zero could never grow again. This is far below the noise, which is 1.
_LEAST_VARIANCE = 1e-2
# No source is expected at more than twice the amplitude of its whole map. With more, a candidate
# could make a distant source's field from its weakest modes, and bring more error than the map has.
_MOST_VARIANCE = 4.0


@dataclass(frozen=True, eq=False)
class Variances:
    """The hyperparameters of eq. 4: s, b, each source's g, and the fields H."""

    white: float
    background: float
    sources: Array
    head: Array


@dataclass(frozen=True, eq=False)
class Posterior:
    """A map's model at its likeliest variances.

    Attributes
    ----------
    variances : Variances
    log_likelihood : float
        Eq. 5.
    overlaps : array, shape (n_others,)
        The mean amplitude of each of the other maps' fields.
    amplitudes : array, shape (n_sources, n_modes)
        The mean amplitude of each source's modes.
    head_error : array, shape (n_directions,)
        The mean field that is put down to the head's systematic error.
    is_diffuse : bool
        Whether the background is more than the noise and the error of the head account for.
    """

    variances: Variances
    log_likelihood: float
    overlaps: Array
    amplitudes: Array
    head_error: Array
    is_diffuse: bool


@dataclass(eq=False)
class MapModel:
    """One map, with everything in its model but the sources.

    Attributes
    ----------
    candidates : Candidates
    data : array, shape (n_directions,)
        The map, whose white noise has the variance 1.
    ongoing : float
        β of eq. 2: the energy of the ongoing brain activity that the covariance left out.
    others : array, shape (n_others, n_directions)
        F: the fields of other maps that may have leaked into this one, at their expected size.
    model_error : float
        ε of eq. 6.
    """

    candidates: Candidates
    data: Array
    ongoing: float
    others: Array
    model_error: float

    @cached_property
    def _most_variance(self) -> float:
        return max(_MOST_VARIANCE * self.data @ self.data, _LEAST_VARIANCE)

    def no_sources(self) -> Variances:
        """Return a first guess for the model in which the whole map is diffuse."""
        # What the other maps explain almost freely must not count as this one's background.
        weights = self.others @ self.others.T + np.eye(len(self.others))
        remainder = self.data - np.linalg.solve(weights, self.others @ self.data) @ self.others
        return Variances(1.0, float(remainder @ remainder), np.empty(0), self.others[:0])

    def floors(self, source_energy: float) -> tuple[float, float]:
        """Return the least s and b: the noise, plus the random error of the sources (eq. 6)."""
        error = self.model_error**2 * source_energy
        white_share = self.candidates.settings.head.white_share
        white = 1 + white_share * error / self.candidates.n_watched
        return white, max(self.ongoing + (1 - white_share) * error, _LEAST_VARIANCE)

    def fields(self, modes: Array, variances: Variances) -> Array:
        """Return the low-rank part of eq. 4 as rows: F, then H, then each source's modes."""
        scaled = modes * np.sqrt(variances.sources)[:, None, None]
        return np.concatenate([self.others, variances.head, scaled.reshape(-1, len(self.data))])

    def precision(self, variances: Variances) -> Array:
        """Return the inverse of the diagonal part of eq. 4."""
        return 1 / (variances.white + variances.background * self.candidates.spectrum)

    def head_errors(self, fields: Array, depth: Array) -> Array:
        """Return H of eq. 4 for some sources' fitted fields, (n_sources, n_directions)."""
        shifts, layers = np.split(self.candidates.head_operators, [N_SHIFTS])
        return np.vstack(
            [systematic_errors(shifts, depth @ fields), systematic_errors(layers, fields.sum(0))]
        )

    def fit(self, modes: Array, start: Variances, depth: Array | None = None) -> Posterior:
        """Maximise eq. 5 for some sources, (n_sources, n_modes, n_directions), by eq. 7.

        ``depth`` is that of each source. Without it, the sources keep their variances and H, and
        only s and b are fitted.
        """
        spectrum = self.candidates.spectrum
        white, background, sources, head = vars(start).values()
        previous = -np.inf
        for _ in range(_MAX_UPDATES):
            least_white, least_background = self.floors(sources.sum())
            white = max(white, least_white)
            background = max(background, least_background)
            variances = Variances(white, background, sources, head)
            fields = self.fields(modes, variances)
            precision = self.precision(variances)
            weighted = fields * precision
            root = inverse_cholesky(weighted @ fields.T)
            explained = root @ weighted
            projection = explained @ self.data
            # Woodbury's identity: this is Σ⁻¹ m.
            residual = precision * self.data - projection @ explained
            log_determinant = -np.log(precision).sum() - 2 * np.log(root.diagonal()).sum()
            log_likelihood = -(self.data @ residual + log_determinant) / 2
            means = projection @ root
            first = len(self.others) + len(head)
            amplitudes = means[first:].reshape(modes.shape[:2])
            if abs(log_likelihood - previous) < _TOLERANCE:
                break
            previous = log_likelihood
            # Each variance is scaled by the energy that it explains over what it is expected to.
            expected = precision - np.einsum("kd,kd->d", explained, explained)
            white *= (residual @ residual) / expected.sum()
            background *= (residual**2 @ spectrum) / (expected @ spectrum)
            if len(modes) and depth is not None:
                determined = 1 - np.einsum("km,km->m", root[:, first:], root[:, first:])
                determined = determined.reshape(amplitudes.shape).sum(axis=1).clip(1e-9)
                growth = (amplitudes**2).sum(axis=1) / determined
                sources = np.clip(sources * growth, _LEAST_VARIANCE, self._most_variance)
                own = np.einsum("sm,smd->sd", amplitudes, fields[first:].reshape(modes.shape))
                head = self.head_errors(own, depth)
        return Posterior(
            variances,
            float(log_likelihood),
            overlaps=means[: len(self.others)],
            amplitudes=amplitudes * np.sqrt(variances.sources)[:, None],
            head_error=means[len(self.others) : first] @ variances.head,
            is_diffuse=bool(variances.background > least_background),
        )

    def gains(
        self, modes: Array, variances: Variances, trials: Array, guess: float
    ) -> tuple[Array, Array]:
        """Return eq. 8 for adding each of ``trials`` to a model, and the variance that gives it.

        ``trials`` is (n_trials, n_modes, n_directions). Variances are tried around ``guess``.
        """
        fields = self.fields(modes, variances)
        precision = self.precision(variances)
        weighted = fields * precision
        explained = inverse_cholesky(weighted @ fields.T) @ weighted
        residual = precision * self.data - (explained @ self.data) @ explained
        trials = trials.astype(float)
        products = trials.reshape(-1, len(residual)) @ np.vstack([residual, explained]).T
        products = products.reshape(*trials.shape[:2], -1)
        overlap = products[..., 1:]
        gram = (trials * precision) @ trials.transpose(0, 2, 1)
        gram -= overlap @ overlap.transpose(0, 2, 1)
        values, vectors = np.linalg.eigh(gram)
        match = products[:, None, :, 0] @ vectors
        tried = np.minimum(guess * _VARIANCE_STEPS[:, None], self._most_variance)
        growth = 1 + tried * values.clip(0)[:, None]
        curve = (tried * match**2 / growth - np.log(growth)).sum(axis=2) / 2
        return curve.max(axis=1), tried[curve.argmax(axis=1), 0]
