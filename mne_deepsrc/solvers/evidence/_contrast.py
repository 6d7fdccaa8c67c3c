"""The directions whose power differs between two covariances, and the background that both share.

Equation numbers are those of the manual's page on rhythms. ``covariances`` is always
(2, n_directions, n_directions), and ``counts`` their two numbers of independent samples, with the
active condition first.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray as Array
from scipy import linalg

# One direction is tested for so many samples. With fewer, chance ratios of power pass 6, and hide
# more weak sources than the further directions show.
_SAMPLES_PER_DIRECTION = 5
# The 99.5th percentile of the Tracy-Widom law: chance passes one of the two edges once in 100.
_TRACY_WIDOM = 2.42
# The distance between the quartiles of the semicircle law, in standard deviations.
_QUARTILE_RANGE = 1.616
# The quartiles of fewer ratios than this are moved too far by the few that are signal.
FEWEST_RATIOS = 12
# So many ratios give their spread to within a few percent.
_ENOUGH_RATIOS = 60
# Powers this far below the largest are rounding error.
ROUNDING = 1e-10
# The share of the median direction's power that is added to every direction. The weakest ones are
# underestimated from few samples, and hold the sharp patterns that a head model gets least right.
_LOADING = 0.3


@dataclass(frozen=True, eq=False)
class Contrast:
    """How two conditions differ.

    Attributes
    ----------
    axes : array, shape (n_axes, n_directions)
        The rows along which they were compared. They whiten the pooled covariance.
    filters : array, shape (n_components, n_axes)
        Orthonormal mixtures of the axes, whose ratio of power is beyond chance. The clearest comes
        first.
    background : array, shape (n_directions, n_directions)
        The covariance of what does not change.
    shared_ratio : float
        The ratio of power, active to control, that most directions share.
    chance : tuple of float
        The lowest and the highest ratio that chance gives.
    """

    axes: Array
    filters: Array
    background: Array
    shared_ratio: float
    chance: tuple[float, float]


def principal_axes(covariances: Array, counts: Array) -> Array:
    """Return the rows that whiten the pooled covariance, strongest direction first."""
    power, axes = linalg.eigh(np.average(covariances, axis=0, weights=counts))
    live = power > ROUNDING * power[-1]
    return (axes[:, live] / np.sqrt(power[live])).T[::-1]


def find_contrast(covariances: Array, counts: Array, axes: Array, limit: int) -> Contrast:
    """Return at most ``limit`` filters whose ratio of power is beyond chance (eq. 1).

    They are sought along the first rows of ``axes``. Those may depend on the pooled covariance,
    which says nothing of how the conditions share it, so the laws of chance hold as they are.
    """
    weights = counts / counts.sum()
    background = np.average(covariances, axis=0, weights=counts)
    axes = axes[: max(int(counts.min() / _SAMPLES_PER_DIRECTION), 1)]
    axes = principal_axes(axes @ covariances @ axes.T, counts) @ axes
    mixtures = linalg.eigh(axes @ covariances[0] @ axes.T)[1].T
    filters = mixtures @ axes
    in_active, in_control = ((filters @ covariances) * filters).sum(axis=2).clip(ROUNDING)
    ratios = in_active / in_control
    # A change that most directions share is no source.
    shared = float(np.median(ratios)) if len(axes) >= FEWEST_RATIOS else 1.0
    lowest = min(shared, 1) / largest_ratio(len(axes), *counts[::-1])
    highest = max(shared, 1) * largest_ratio(len(axes), *counts)
    chosen = np.flatnonzero((ratios < lowest) | (ratios > highest))
    chosen = chosen[np.argsort(-np.abs(np.log(ratios[chosen] / shared)))][:limit]
    # Each pattern is taken out of the condition that has more of it, down to the other's level.
    for row in chosen:
        louder = 0 if ratios[row] > highest else 1
        field = covariances[louder] @ filters[row]
        excess = 1 - min(ratios[row] / shared, shared / ratios[row])
        background -= weights[louder] * excess * np.outer(field, field) / (field @ filters[row])
    return Contrast(axes, mixtures[chosen], background, shared, (lowest, highest))


def largest_ratio(n_directions: int, n_above: float, n_below: float) -> float:
    """Return the ratio of two sample powers that chance seldom passes in any direction (eq. 2)."""
    total = n_above + n_below - 1
    gamma = 2 * np.arcsin(np.sqrt((n_directions - 0.5) / total))
    phi = 2 * np.arcsin(np.sqrt((n_above - 0.5) / total))
    centre = 2 * np.log(np.tan((phi + gamma) / 2))
    scale = np.cbrt(16 / (total**2 * np.sin(phi + gamma) ** 2 * np.sin(phi) * np.sin(gamma)))
    return float(np.exp(centre + _TRACY_WIDOM * scale) * n_below / n_above)


def effective_counts(covariances: Array, counts: Array) -> Array:
    """Lower the counts to what the spread of the ordinary ratios of power shows.

    Real rhythms wax and wane, so they have fewer independent samples than their bandwidth promises.
    """
    axes = principal_axes(covariances, counts)
    covariances = axes @ covariances @ axes.T
    ranks = np.linalg.matrix_rank(covariances, tol=np.sqrt(ROUNDING) / 100, hermitian=True)
    if ranks.min() < len(axes):  # a covariance has no more directions than samples
        counts = counts * min(1, ranks.min() / counts.min())
    weight = counts[0] / counts.sum()
    found = counts
    for _ in range(2):  # the first round shows how many directions the samples can carry
        size = int(min(found.min() / 3, ranks.min(), _ENOUGH_RATIOS))
        if size < FEWEST_RATIOS:
            break
        active, control = covariances[:, :size, :size]
        shares = linalg.eigvalsh(active, active + control).clip(ROUNDING, 1 - ROUNDING)
        odds = shares / (1 - shares)
        odds *= weight / (1 - weight) / np.median(odds)
        spread = np.ptp(np.percentile(odds / (1 + odds), [25, 75])) / _QUARTILE_RANGE
        total = weight * (1 - weight) * (size + 1) / max(spread**2, ROUNDING)
        found = counts * min(1, total / counts.sum())
    return found


def regularize(covariance: Array, n_independent: float) -> Array:
    """Return a covariance from few samples with a floor under its weak directions."""
    power, axes = linalg.eigh(covariance)
    power = power.clip(ROUNDING * power[-1])
    n_known = max(int(n_independent / _SAMPLES_PER_DIRECTION), 1)
    return (axes * (power + _LOADING * np.median(power[-n_known:]))) @ axes.T
