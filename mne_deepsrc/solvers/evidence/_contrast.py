"""The patterns whose power differs between two covariances, and the background that both share.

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
# A variance from so many values is right to within a fifth.
_FEWEST_DEVIATIONS = 50
# Parts that show less than this share of the variance of eq. 3 are not independent of each other.
_LEAST_VARIANCE = 0.5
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
    patterns : array, shape (n_components, n_directions)
        The outer product of each is the power that it gains or loses. The clearest comes first.
    filters : array, shape (n_components, n_directions)
        They read the patterns from the difference of the covariances.
    errors : array, shape (n_components,)
        The sampling error of each pattern, in units of the background's amplitude (eq. 3).
    background : array, shape (n_directions, n_directions)
        The covariance of what does not change.
    shared_ratio : float
        The ratio of power, active to control, that most directions share.
    """

    patterns: Array
    filters: Array
    errors: Array
    background: Array
    shared_ratio: float


def principal_axes(covariances: Array, counts: Array) -> Array:
    """Return the rows that whiten the pooled covariance, strongest direction first."""
    power, axes = linalg.eigh(np.average(covariances, axis=0, weights=counts))
    live = power > ROUNDING * power[-1]
    return (axes[:, live] / np.sqrt(power[live])).T[::-1]


def find_contrast(covariances: Array, counts: Array, axes: Array, limit: int) -> Contrast:
    """Return at most ``limit`` patterns whose ratio of power is beyond chance (eq. 1).

    They are sought along the first rows of ``axes``. Those may depend on the pooled covariance,
    which says nothing of how the conditions share it, so the laws of chance hold as they are.
    """
    active, control = covariances
    weights = counts / counts.sum()
    background = np.average(covariances, axis=0, weights=counts)
    axes = axes[: max(int(counts.min() / _SAMPLES_PER_DIRECTION), 1)]
    axes = principal_axes(axes @ covariances @ axes.T, counts) @ axes
    filters = linalg.eigh(axes @ active @ axes.T)[1].T @ axes
    in_active, in_control = ((filters @ covariances) * filters).sum(axis=2).clip(ROUNDING)
    ratios = in_active / in_control
    # A change that most directions share is no source.
    shared = float(np.median(ratios)) if len(axes) >= FEWEST_RATIOS else 1.0
    rises = ratios > max(shared, 1) * largest_ratio(len(axes), *counts)
    falls = ratios < min(shared, 1) / largest_ratio(len(axes), *counts[::-1])
    chosen = np.flatnonzero(rises | falls)
    chosen = chosen[np.argsort(-np.abs(np.log(ratios[chosen] / shared)))][:limit]
    change = np.abs(in_active[chosen] - shared * in_control[chosen])
    readers = filters[chosen] / np.sqrt(change)[:, None]
    patterns = readers @ (active - shared * control)
    # Eq. 3. The background of each condition is the pooled one times its level.
    levels = np.array([shared, 1]) / (weights[0] * shared + weights[1])
    variance = in_active[chosen] * levels[0] / counts[0]
    variance += shared**2 * in_control[chosen] * levels[1] / counts[1]
    # Each pattern is taken out of the condition that has more of it, down to the other's level.
    for row in chosen:
        louder = 0 if rises[row] else 1
        field = covariances[louder] @ filters[row]
        excess = 1 - min(ratios[row] / shared, shared / ratios[row])
        background -= weights[louder] * excess * np.outer(field, field) / (field @ filters[row])
    return Contrast(patterns, readers, np.sqrt(variance / change), background, shared)


def measured_errors(contrast: Contrast, deviations: list[Array], axes: Array) -> Array:
    """Return the sampling error of each pattern along some axes, from parts of the data (eq. 4).

    ``deviations`` has an array (n_parts, n_directions, n_directions) for each condition, whose
    squares sum to the variance of its covariance. With too few values, eq. 3 stands.
    """
    # Along the patterns, the parts differ by how strong the sources happened to be.
    axes = linalg.null_space(contrast.patterns @ axes.T).T @ axes
    if (min(len(parts) for parts in deviations) - 1) * len(axes) < _FEWEST_DEVIATIONS:
        return contrast.errors
    active, control = ((contrast.filters @ parts @ axes.T) ** 2 for parts in deviations)
    variance = active.sum(axis=0) + contrast.shared_ratio**2 * control.sum(axis=0)
    return np.sqrt(np.maximum(variance.mean(axis=1), _LEAST_VARIANCE * contrast.errors**2))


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
