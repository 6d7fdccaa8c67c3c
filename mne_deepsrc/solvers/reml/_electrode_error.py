"""The error that a wrong head leaves in EEG, as covariance components over the electrodes.

A misplaced electrode, or a scalp or skull of another shape, changes a potential in proportion to
its slope along the scalp. The components use the data and the electrodes' positions alone, so they
are the same for every head model and set of priors.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

#: The names of the two components.
SMOOTH = "smooth head error"
HEAD_COMPONENTS = ("electrode error", SMOOTH)
#: The ring of electrodes around each one, in a cap of even spacing.
_N_NEIGHBORS = 6
#: The distance (m) over which the smooth error loses all but 1/e of its correlation: about the
#: width of the narrowest peak that the skull lets through.
_REACH = 0.04
#: Electrodes closer than this (m) are one, and show no slope.
_SAME_PLACE = 1e-4
#: A fit takes part of the error for sources. In real maps with one known source, it stops doing so
#: once it allows for about this many times the error that it leaves.
_WHOLE_PER_LEFT = 4.0
#: Real single-source maps leave up to a third of their field unexplained by any dipole.
_LARGEST = 0.35
#: A fit to a right head leaves up to this share of the field, since regions are not the sources.
_NEGLIGIBLE = 0.06


def error_components(positions: np.ndarray, potentials: np.ndarray) -> dict[str, np.ndarray]:
    """Return covariances, of any scale, for potentials (n_electrodes, n_modes) at positions (m).

    One is independent between electrodes and one is smooth. There is none if no slope is known.
    """
    if len(positions) <= _N_NEIGHBORS or not np.isfinite(positions).all():
        return {}
    distance = cdist(positions, positions)
    apart = np.where(distance > _SAME_PLACE, distance, np.inf)
    ring = np.argsort(apart, axis=1, kind="stable")[:, :_N_NEIGHBORS]
    steps = np.take_along_axis(apart, ring, axis=1)[..., None]
    slope = np.sqrt((((potentials[ring] - potentials[:, None]) / steps) ** 2).mean(axis=1))
    if not slope.any():
        return {}
    together = slope @ slope.T
    parts = np.diag(np.diag(together)), together * np.exp(-distance / _REACH)
    return dict(zip(HEAD_COMPONENTS, parts))


def whole_error(left: float) -> float:
    """Return the relative error to allow for, given the relative error that a fit has left."""
    if left < _NEGLIGIBLE:
        return 0.0
    return min(_WHOLE_PER_LEFT * left, _LARGEST)
