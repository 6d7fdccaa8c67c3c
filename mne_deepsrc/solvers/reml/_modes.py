"""Temporal modes: the few time courses that hold the signal, chosen from the data alone."""

from __future__ import annotations

import numpy as np
from scipy import linalg

#: The most modes that the automatic choice keeps, as is usual for this method.
MAX_MODES = 16
#: With no more singular values than this, the noise's own spread cannot be told from them.
_TOO_FEW = 8
#: A mode must clear the noise edge by this factor in power. It covers the edge's own scatter and
#: a filter's gradual roll-off.
_MARGIN = 1.2
#: Without a known noise level, a mode under 1% of the first in amplitude counts as empty.
_FAINT = 1e-4
#: Powers this far below the first are the rounding error of the Gram matrix.
_ROUNDING = 1e-13


def find_temporal_modes(
    data: np.ndarray, n_modes: int | None, noise_known: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal modes (n_modes, n_times), and the covariance of a mode of noise alone.

    That covariance comes from what lies below the noise edge, whatever ``n_modes`` is. It is
    zero if nothing does. ``noise_known`` says that the data's noise has unit variance.
    """
    n_rows, n_times = data.shape
    power, patterns = linalg.eigh(data @ data.T)
    power, patterns = power[::-1][:n_times].clip(0), patterns[:, ::-1][:, :n_times]
    rank = int(np.sum(power > _ROUNDING * power[0]))
    if n_modes is not None and n_modes > rank:
        raise ValueError(
            f"n_temporal_modes={n_modes} is more than the data's rank of {rank}. Ask for fewer, "
            "or pass None to choose from the data."
        )
    count = max(1, int(np.sum(power[:MAX_MODES] > (n_rows if noise_known else _FAINT * power[0]))))
    count = min(count, rank)
    if len(power) > _TOO_FEW:
        count = min(count, len(power) // 2)
        while count > 1 and power[count - 1] <= _MARGIN * _noise(power, count, data.shape)[1]:
            count -= 1
    rest = patterns[:, count:] * np.sqrt(power[count:] / _noise(power, count, data.shape)[0])
    kept = slice(n_modes or count)
    return (patterns[:, kept] / np.sqrt(power[kept])).T @ data, rest @ rest.T


def _noise(power: np.ndarray, count: int, shape: tuple[int, ...]) -> tuple[float, float]:
    """Return the independent samples behind the powers after ``count``, and their upper edge.

    Filtered noise has fewer independent samples than time points. Their number follows from
    the spread of the powers, by the first two moments of a Wishart matrix.
    """
    rest, n_rows, n_times = power[count:], shape[0] - count, shape[1] - count
    if not rest.any():
        return 1.0, 0.0
    rest, unit = rest / rest[0], rest[0]
    evenness = rest.sum() ** 2 / np.sum(rest**2)
    samples = (evenness * (n_rows + 1) - 2) / max(n_rows - evenness, 1e-9)
    samples = float(np.clip(samples, 1, n_times))
    variance = unit * rest.sum() / (n_rows * samples)
    return samples, float(variance * (np.sqrt(n_rows) + np.sqrt(samples)) ** 2)
