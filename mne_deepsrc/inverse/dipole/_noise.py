"""The noise model of a dipole fit: from a covariance, or from the baseline."""

import os
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy.special import chdtri, fdtri

from ..._utils.checks import check_type, reading
from ..._utils.typing import Array
from ...solvers.dipole._model import autocorrelation, effective_samples
from ..common._prepare import Whitener, make_whitener

# With fewer independent samples, the scatter of a 3 x 3 covariance has no finite mean.
_MIN_BASELINE_SAMPLES = 6


@dataclass
class Noise:
    """A whitening of the average, and what it leaves unwhitened.

    The whitener keeps MEG and EEG apart, as in ``mne.fit_dipole``, so both find the same dipole.
    Correlations that it leaves are in ``color``, and the confidence regions allow for them.
    """

    whitener: Whitener
    scale: float  # turns the whitener's output into units of the average's noise
    data: Array  # (n_times, rank)
    color: Array | None  # the covariance of `data`'s noise is color.T @ color; None: identity
    n_free: float = np.inf  # the degrees of freedom of that covariance

    def widening(self, level: float) -> float:
        """Return the factor on variances that pays for estimated noise (Hotelling's T²)."""
        n = self.n_free
        if np.isinf(n):
            return 1.0
        return float(3 * n / (n - 2) * fdtri(3, n - 2, level) / chdtri(3, 1 - level))


def model_noise(evoked: mne.Evoked, cov: Any, rank: Any) -> Noise:
    """Return the noise of an average, from a single-trial covariance or, for None, its baseline."""
    if cov is None:
        return _from_baseline(evoked, rank)
    if isinstance(cov, str | os.PathLike):
        with reading(cov, "a covariance", "Give the file that Covariance.save wrote."):
            cov = mne.read_cov(cov)
    check_type("cov", cov, mne.Covariance, "Or pass a file name, or None to use the baseline.")
    whitener = make_whitener(evoked.info, cov, rank=rank, joint=False)
    scale, color = np.sqrt(evoked.nave), None
    if cov.data.ndim == 2 and "eeg" in whitener.ch_types and len(set(whitener.ch_types)) > 1:
        rows = whitener.rows(cov.ch_names)
        left = whitener.matrix @ cov.data[np.ix_(rows, rows)] @ whitener.matrix.T
        values, vectors = np.linalg.eigh(left)
        color = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    return Noise(whitener, scale, scale * whitener.whiten_evoked(evoked).T, color)


def _from_baseline(evoked: mne.Evoked, rank: Any) -> Noise:
    """Weigh each channel type by its noise level, and keep the baseline as the noise's shape.

    A baseline is too short to give a covariance that can be inverted, but long enough to give the
    noise in the few directions that move a dipole.
    """
    inside = evoked.times < 0
    if evoked.baseline is not None:  # MNE has replaced any None in it by a time
        inside = (evoked.times >= evoked.baseline[0]) & (evoked.times <= evoked.baseline[1])
    _check_baseline_length(inside.sum())
    nominal = make_whitener(evoked.info, None, rank=rank, joint=False)
    projected = nominal.colorer @ nominal.whiten_evoked(evoked)[:, inside]
    types, variances = np.array(nominal.ch_types), np.empty(len(projected))
    for kind in set(nominal.ch_types):
        variances[types == kind] = (projected[types == kind] ** 2).mean()
    if not variances.all():
        raise ValueError("The baseline is flat, so it shows no noise. Pass a covariance as cov.")
    levels = mne.Covariance(variances, nominal.ch_names, [], [], nfree=1, verbose="error")
    whitener = make_whitener(evoked.info, levels, rank=rank, joint=False)
    data = whitener.whiten_data(evoked.data[whitener.rows(evoked.ch_names)]).T
    baseline = data[inside]
    n_free = float(effective_samples(autocorrelation(baseline)))
    _check_baseline_length(n_free)
    power = variance = (baseline**2).mean()
    # Noise would leave about 1 / n_free of the power in the mean. If that was subtracted, the
    # baseline lost as much noise as the later samples gained.
    if (baseline.mean(axis=0) ** 2).mean() < 0.1 * power / n_free:
        variance = power * (n_free + 2) / n_free
    color = np.linalg.qr(baseline, mode="r") / np.sqrt(len(baseline) * power)
    scale = 1 / np.sqrt(variance)
    return Noise(whitener, scale, scale * data, color, n_free)


def _check_baseline_length(n_samples: float) -> None:
    if n_samples < _MIN_BASELINE_SAMPLES:
        raise ValueError(
            f"With cov=None the noise comes from the baseline, which holds {n_samples:.2g} "
            f"independent samples where {_MIN_BASELINE_SAMPLES} are needed. Pass a covariance, or "
            "keep the baseline, remove its offset with apply_baseline, and choose the samples to "
            "fit with tmin and tmax."
        )
