"""Tests of whether the residuals are the stated noise, and if not, whether the head is at fault."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import rfft
from scipy.special import fdtr, fdtrc

from ._misfit import Misfit
from ._model import TINY, autocorrelation, effective_samples

# The chance that any fit of a call is rejected wrongly.
_ALPHA = 0.01
# The same for all fits together, where a false alarm widens every region.
_POOLED_ALPHA = 0.001
# No covariance is exact. Noise with this much more variance leaves a 95% region at 92%.
_TOLERANCE = 1.15
# A residual of the right size may be too smooth only because the covariance was regularised, which
# does no harm. It counts if it raises the positions' variance by this factor.
_HARMFUL = 1.5
# When this share of the fits fail by themselves, the fault is not one of a few odd samples.
_COMMON = 0.1
# Stands for a known covariance in the F distribution.
_MANY = 1e7


@dataclass
class Verdict:
    """The outcome for P fits."""

    p_value: np.ndarray  # of each residual by itself
    rejected: np.ndarray  # by itself, allowing for the number of fits, or with all the others
    head: np.ndarray  # rejected, and a wrong shape of the noise covariance does not explain it


def judge(misfit: Misfit, residual: np.ndarray, n_free: float) -> Verdict:
    """Test residuals (P, T, n) against a noise covariance with `n_free` degrees of freedom.

    The fits share one head and one covariance. Their residuals together can show a fault that is
    too faint in each, and that has moved every one of them all the same.
    """
    n_free = min(n_free, _MANY)
    n_fits = len(residual)
    p_values = _test(misfit, residual, n_free)
    p_value = _combine(p_values)
    rejected = p_value < _ALPHA / n_fits
    signs = p_values < _ALPHA / n_fits
    if n_fits > 1:
        common = rejected.mean() >= _COMMON
        rows = np.flatnonzero(common | ~rejected)
        pooled = _test_together(misfit, residual, rows, n_free)
        rejected |= common | (_combine(pooled) < _POOLED_ALPHA)
        signs |= pooled < _POOLED_ALPHA
    # An error of the head can only add to the noise. Power that has moved from the sharp patterns
    # to the smooth ones is the mark of a covariance that lacks the correlation between sensors.
    too_large, too_smooth, _, too_quiet = signs.T
    return Verdict(p_value, rejected, rejected & (too_large | ~(too_smooth & too_quiet)))


def _combine(p_values: np.ndarray) -> np.ndarray:
    """Get the Bonferroni p-value of the three tests that can reject a fit."""
    return np.minimum(3 * p_values[:, :3].min(axis=1), 1.0)


def _test_together(
    misfit: Misfit, residual: np.ndarray, rows: np.ndarray, n_free: float
) -> np.ndarray:
    """Test consecutive fits as one window."""
    # Noise in a fitted field biases its score by up to 1 / strength standard deviations, which
    # does not average out.
    spread = np.sqrt(np.einsum("pii->p", misfit.score_cov[rows]).clip(0))
    bias = (spread / (misfit.strength[rows] + TINY)).sum() ** 2 / ((spread**2).sum() + TINY)
    window = replace(
        misfit,
        power=misfit.power[rows].mean(axis=0, keepdims=True),
        score=misfit.score[rows].sum(axis=0, keepdims=True),
        score_cov=misfit.score_cov[rows].sum(axis=0, keepdims=True),
        inflation=np.median(misfit.inflation[rows], keepdims=True),
    )
    return _test(window, residual[rows].reshape(1, -1, residual.shape[-1]), n_free, bias)


def _test(misfit: Misfit, residual: np.ndarray, n_free: float, bias: float = 0.0) -> np.ndarray:
    """Get p-values (P, 4): too large, too smooth, like a wrong skull, and too quiet where sharp."""
    seen, mean, variance = misfit.power.T
    whole, smooth, sharp = seen / mean + TINY
    n_samples = effective_samples(autocorrelation(residual))
    # Satterthwaite: a weighted sum of squares is close to a chi-square with these degrees.
    degrees = (2 * mean**2 / variance).clip(1)
    too_large = fdtrc(degrees[0] * n_samples, degrees[0] * n_free, whole / _TOLERANCE)
    too_quiet = fdtr(degrees[2] * n_samples, degrees[2] * n_free, sharp * _TOLERANCE)
    both = degrees[1:] / (1 / n_samples + 1 / n_free)
    too_smooth = fdtrc(*both, smooth / (sharp * _TOLERANCE))
    too_smooth[misfit.inflation < _HARMFUL] = 1.0
    systematic = np.ones(len(whole))
    if n_errors := misfit.score.shape[1]:
        precision = np.linalg.pinv(misfit.score_cov, 1e-10)
        distance = np.einsum("pi,pij,pj->p", misfit.score, precision, misfit.score).clip(0)
        distance /= _TOLERANCE * (_loudest_frequency(residual) + bias)
        left = n_free - n_errors + 1  # Hotelling's T²
        systematic = fdtrc(n_errors, left, distance * left / (n_errors * n_free))
    return np.column_stack([too_large, too_smooth, systematic, too_quiet])


def _loudest_frequency(residual: np.ndarray) -> np.ndarray:
    """Get the most (P,) that correlation in time can multiply the variance of a weighted sum by."""
    n_times = residual.shape[1]
    spectrum = (np.abs(rfft(residual, axis=1)) ** 2).sum(axis=-1)
    return (spectrum.max(axis=1) / ((residual**2).sum(axis=(1, 2)) + TINY)).clip(1, n_times)
