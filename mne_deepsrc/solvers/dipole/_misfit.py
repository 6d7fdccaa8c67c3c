"""What the residual of a dipole fit says about errors of the head model and of the noise model.

Moving the dipole absorbs most of an error that is smooth over the sensors, so scaling by chi-square
over its degrees of freedom is not enough. The error's whole spectrum is estimated instead, and is
propagated to the positions as the noise is.
"""

from dataclasses import dataclass

import numpy as np

from ..common._head_error import HeadError, head_operators
from ..common._smooth_error import error_spectrum, field_covariance, smooth_patterns
from ._model import TINY, Linearization, gram, invert_information, transpose
from ._refine import Fit
from ._region import diagonal_blocks, positive_part
from ._search import orthonormalize

# Doubling the skull's conductivity in a BEM moves dipoles by this share of what the shared
# account's skull term predicts.
_SHIFT_PER_DOUBLING = 0.68
# The residuals of real EEG stand above their white floor in about this many patterns.
_N_SMOOTH = 20


@dataclass(frozen=True)
class Sensors:
    """How the whitened coordinates relate to the channels."""

    whitener: np.ndarray  # (n, n_channels)
    colorer: np.ndarray  # (n_channels, n)
    types: np.ndarray  # (n_channels,)
    origin: np.ndarray  # the point from which depth is measured (m)


@dataclass
class Misfit:
    """The residuals of P problems, summarised; k dipoles, m systematic errors of the head."""

    # (P, 3, 3): the residual's mean power per sample, and the mean and variance that the stated
    # noise gives it; for all patterns, the smooth ones and the sharp ones
    power: np.ndarray
    score: np.ndarray  # (P, m): how the residual matches each systematic error
    score_cov: np.ndarray  # (P, m, m): under noise that is white in time
    strength: np.ndarray  # (P,): the fitted field over the noise in one of its directions
    inflation: np.ndarray  # (P,): the positions' variance by the residual, over that by the noise
    relative: np.ndarray  # (P,): the residual beyond the noise over the data, on the channels
    eeg_share: np.ndarray  # (P,): of the fitted field's power
    excess_cov: np.ndarray  # (P, k, 3, 3): the scatter from error like the residual, less noise's
    skull_cov: np.ndarray  # (P, k, 3, 3): the squared shift if the skull conducts twice as well


class MisfitModel:
    """Summarises residuals in one head. It works in patterns that run from smooth to sharp."""

    def __init__(self, gain: np.ndarray, color: np.ndarray | None, sensors: Sensors) -> None:
        covariance = field_covariance(gain)
        self._energy, self._patterns = smooth_patterns(covariance)
        smooth = np.zeros(len(covariance))
        smooth[-min(_N_SMOOTH, len(smooth) // 2) :] = 1
        self._weights = np.array([np.ones_like(smooth), smooth, 1 - smooth])
        self._noise = np.eye(len(smooth)) if color is None else gram((color @ self._patterns).T)
        is_eeg = sensors.types == "eeg"
        operators = head_operators(
            HeadError(), covariance, sensors.whitener, sensors.colorer, is_eeg
        )
        self._operators = self._patterns.T @ operators @ self._patterns
        self._to_channels = sensors.colorer @ self._patterns
        self._eeg_part = self._patterns.T @ sensors.whitener[:, is_eeg] @ self._to_channels[is_eeg]
        for kind in set(sensors.types):  # each type counts by its own noise level
            own = self._to_channels[sensors.types == kind]
            self._to_channels[sensors.types == kind] /= np.sqrt((own**2).mean()) + TINY
        self._origin = sensors.origin

    def summarize(self, fit: Fit, data: np.ndarray, noise_cov: np.ndarray, moving: bool) -> Misfit:
        """Describe the residuals, given the positions' scatter from noise (P, k, 3, 3)."""
        n_problems, k = fit.planar.shape
        full = Linearization(fit.stencil, np.zeros_like(fit.planar), data)
        fitted = data - full.residual
        # Only error that follows the dipoles' own time courses can move them.
        courses = transpose(np.linalg.svd(fitted, full_matrices=False)[0][..., : 3 * k])
        moments = (courses @ full.moments).reshape(n_problems, -1, k, 3)
        slope = full.free_slope.reshape(n_problems, k, 3, 3, -1)
        slope = np.einsum("pkdan,pcka->pckdn", slope, moments * moving)
        slope = slope.reshape(*moments.shape[:2], 3 * k, -1) @ self._patterns
        absorbed = [orthonormalize(full.gain @ self._patterns), orthonormalize(slope[:, 0])]
        basis = orthonormalize(np.concatenate(absorbed, axis=1))
        residual = _reject(full.residual @ self._patterns, basis)
        fields, left = courses @ fitted @ self._patterns, courses @ residual
        # How each course's error moves the positions: (P, courses, 3k, n).
        response = invert_information(gram(slope).sum(axis=1))[:, None] @ slope

        errors = fields[:, None] @ transpose(self._operators)
        shifts = np.einsum("pcin,pmcn->pmi", response, errors).reshape(n_problems, -1, k, 3)
        errors = _reject(errors, basis[:, None])
        bases = np.broadcast_to(basis[:, None], (*left.shape[:2], *basis.shape[1:]))
        spectrum = error_spectrum(self._energy, bases, left)
        scatter = diagonal_blocks(((response * spectrum[:, :, None]) @ transpose(response)).sum(1))

        colored = _times(basis, self._noise)
        power = np.stack([self._power(w, residual, basis, colored) for w in self._weights], axis=1)
        level = (colored * basis).sum(axis=(1, 2)) / ((basis**2).sum(axis=(1, 2)) + TINY)
        beyond_noise = (1 - power[:, 0, 1] / (power[:, 0, 0] + TINY)).clip(0)
        unexplained = _energy(_times(residual, self._to_channels.T))
        whole = _energy(_times(_times(data, self._patterns), self._to_channels.T))
        return Misfit(
            power=power,
            score=np.einsum("pmcn,pcn->pm", errors, left),
            score_cov=np.einsum("pmcn,plcn->pml", _times(errors, self._noise), errors),
            strength=np.sqrt(_energy(fields) / (level + TINY)),
            inflation=np.einsum("pkii->p", scatter) / (np.einsum("pkii->p", noise_cov) + TINY),
            relative=np.sqrt(beyond_noise * unexplained / (whole + TINY)),
            eeg_share=_energy(_times(fields, self._eeg_part.T)) / (_energy(fields) + TINY),
            excess_cov=positive_part(scatter - noise_cov),
            skull_cov=self._skull_cov(shifts, fit.pos),
        )

    def _power(
        self, weights: np.ndarray, residual: np.ndarray, basis: np.ndarray, colored: np.ndarray
    ) -> np.ndarray:
        """Get the weighted power per sample, and its mean and variance under the noise (P, 3)."""
        # With the basis B removed, the noise N has become N - BᵀY - YᵀB.
        root = np.sqrt(weights)
        noise = root[:, None] * self._noise * root
        b = basis * root
        y = (colored - colored @ transpose(basis) @ basis / 2) * root
        cross = b @ transpose(y)
        mean = np.trace(noise) - 2 * np.einsum("pii->p", cross)
        square = (noise**2).sum() - 4 * (_times(b, noise) * y).sum(axis=(1, 2))
        square += 2 * (cross * transpose(cross) + gram(b) * gram(y)).sum(axis=(1, 2))
        seen = (residual**2 @ weights).mean(axis=1)
        return np.column_stack([seen, mean.clip(TINY), 2 * square.clip(TINY)])

    def _skull_cov(self, shifts: np.ndarray, pos: np.ndarray) -> np.ndarray:
        """Turn the shifts (P, m, k, 3) from each systematic error into those of a wrong skull."""
        if not shifts.shape[1]:  # MEG alone
            return np.zeros((*pos.shape, 3))
        # The size of that shift is predicted well, and its direction is more nearly radial.
        outward = pos - self._origin
        outward /= np.linalg.norm(outward, axis=-1, keepdims=True) + TINY
        in_depth = outward * np.linalg.norm(shifts[:, 0], axis=-1, keepdims=True)
        # The blur is left out, as it too moves a dipole in depth. EEG's gain against MEG is not.
        moves = np.concatenate([_SHIFT_PER_DOUBLING * in_depth[:, None], shifts[:, 2:]], axis=1)
        return np.einsum("pmki,pmkj->pkij", moves, moves)


def _reject(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return rows - rows @ transpose(basis) @ basis


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Multiply a stack of rows by one matrix, in a single call to BLAS."""
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(*rows.shape[:-1], matrix.shape[1])


def _energy(rows: np.ndarray) -> np.ndarray:
    return (rows**2).sum(axis=(1, 2))
