"""Checks of the data, covariances and head positions that random sampling is given."""

from typing import Any

import mne
import numpy as np

from ..._utils.checks import check_type
from ..._utils.typing import Array
from ..common._prepare import Whitener


def as_frames(name: str, data: Any) -> Array:
    """Return real numbers as (n_channels, n_times); a vector is one frame."""
    check_type(name, data, (np.ndarray, list, tuple), "For a Raw or Epochs, use get_data().")
    data = np.asarray(data)
    if data.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, got {data.dtype}.")
    if data.ndim not in (1, 2):
        raise ValueError(f"{name} must have the shape (n_channels, n_times), got {data.shape}.")
    return data[:, np.newaxis] if data.ndim == 1 else data


def check_data_cov(data_cov: Any, method: str) -> mne.Covariance:
    """Return a copy of a covariance for the beamformer."""
    check_type("data_cov", data_cov, mne.Covariance)
    require_beamformer("data_cov", method)
    if data_cov.data.ndim != 2:
        raise ValueError("data_cov is diagonal, so it shows no source. Pass a full covariance.")
    return data_cov.copy()


def require_beamformer(name: str, method: str) -> None:
    """Refuse a covariance or a window for least squares."""
    if method != "beamformer":
        raise ValueError(f'Least squares uses no {name}. Leave it out, or use method="beamformer".')


def usable_channels(names: list[str], data_cov: mne.Covariance | None) -> list[str]:
    """Return the names that are good in the data covariance too."""
    if data_cov is None:
        return names
    return sorted(set(names).intersection(data_cov.ch_names).difference(data_cov["bads"]))


def whiten_data_cov(data_cov: mne.Covariance, whitener: Whitener) -> Array:
    """Return a data covariance in whitened coordinates."""
    rows = whitener.rows(data_cov.ch_names, "data covariance")
    cov = whitener.matrix @ data_cov.data[np.ix_(rows, rows)] @ whitener.matrix.T
    if not (np.isfinite(cov).all() and np.trace(cov) > 0):
        raise ValueError("data_cov is zero, or holds NaN or infinity in good channels. Check it.")
    return cov
