"""From the filters of a contrast to field patterns, with their errors.

Equation numbers are those of the manual's page on rhythms. The active condition comes first.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray as Array
from scipy import linalg, special

from ._contrast import ROUNDING, Contrast

# The data are dealt into so many parts, whose scatter gives a map's noise to about a tenth.
N_PARTS = 10
# The 99.5th percentile of Student's t for those parts, which is the level of the edges in eq. 2.
_STANDARD_ERRORS = float(special.stdtrit(N_PARTS - 1, 0.995))
# A variance from so many values is right to within a fifth.
_FEWEST_DEVIATIONS = 50
# Parts that show less than this share of the variance of eq. 4 are not independent of each other.
_LEAST_VARIANCE = 0.5


@dataclass(frozen=True, eq=False)
class Spectra:
    """The covariances of both conditions in each sub-band.

    Attributes
    ----------
    covariances : array, shape (2, n_subbands, n_channels, n_channels)
    counts : array, shape (2, n_subbands)
        Their numbers of independent samples.
    deviations : list of array, shape (n_parts, n_subbands, n_channels, n_channels)
        For each condition, arrays whose squares sum to the variance of its covariances.
    """

    covariances: Array
    counts: Array
    deviations: list[Array]

    def power(self, filters: Array) -> Array:
        """Return the band power (2, n_filters) of some rows in each condition."""
        return _power(filters, self.covariances).sum(axis=1)

    def is_steady(self, filters: Array, shared_ratio: float) -> Array:
        """Tell which filters' change of power stands out from its scatter over the parts (eq. 6).

        Eq. 2 takes the data to be stationary. One blink, or one loose electrode, passes it with
        ease. Where the louder condition has too few parts to tell, the change counts as steady.
        """
        change = [1, -shared_ratio] @ self.power(filters)
        active, control = (
            (_power(filters, parts).sum(axis=1) ** 2).sum(axis=0) for parts in self.deviations
        )
        error = np.sqrt(active + shared_ratio**2 * control)
        n_parts = np.where(change > 0, *map(len, self.deviations))
        return (n_parts < N_PARTS) | (np.abs(change) > _STANDARD_ERRORS * error)


@dataclass(frozen=True, eq=False)
class Patterns:
    """The fields whose power changes.

    Attributes
    ----------
    fields : array, shape (n_patterns, n_channels)
        The outer product of each is the power that it gains or loses at its own frequencies.
    filters : array, shape (n_patterns, n_channels)
        Each passes its own field with a gain of 1, and none of the others.
    errors : array, shape (n_patterns,)
        The sampling error of each field, in units of the background's amplitude.
    """

    fields: Array
    filters: Array
    errors: Array


def read_patterns(contrast: Contrast, spectra: Spectra, white: Array) -> Patterns:
    """Return the patterns of a contrast, or none if no change is steady.

    ``white`` has rows that whiten the background, and that span the contrast's axes.
    """
    axes, ratio = contrast.axes, contrast.shared_ratio
    is_steady = spectra.is_steady(contrast.filters @ axes, ratio)
    if not is_steady.any():
        return Patterns(axes[:0], axes[:0], np.empty(0))
    active, control = axes @ spectra.covariances @ axes.T
    level = np.trace(active + ratio * control, axis1=1, axis2=2).clip(ROUNDING)
    level /= level.sum()
    emphasis = spectra.counts.sum(axis=0) / level**2
    filters, weights = _tune(contrast.filters, is_steady, active - ratio * control, emphasis)
    filters = filters @ axes
    change = spectra.covariances[0] - ratio * spectra.covariances[1]
    weights /= np.sqrt((weights.T * _power(filters, change)).sum(axis=0))[:, None]
    fields = _read(filters, weights, change)
    # Eq. 4. The background of each condition is the pooled one times its level.
    counts = spectra.counts.sum(axis=1)
    levels = np.outer([ratio, ratio**2], level) * counts.sum() / (counts @ [ratio, 1])
    powers = _power(filters, spectra.covariances)
    variance = np.einsum("xf,xfk,kf->k", levels / spectra.counts, powers, weights**2)
    # Eq. 5. Along the patterns, the parts differ by how strong the sources happened to be.
    across = linalg.null_space(fields @ white.T).T @ white
    if (min(map(len, spectra.deviations)) - 1) * len(across) >= _FEWEST_DEVIATIONS:
        scatter = [(_read(filters, weights, parts) @ across.T) ** 2 for parts in spectra.deviations]
        measured = scatter[0].sum(axis=0) + ratio**2 * scatter[1].sum(axis=0)
        variance = np.maximum(measured.mean(axis=1), _LEAST_VARIANCE * variance)
    return Patterns(fields, np.linalg.solve(filters @ fields.T, filters), np.sqrt(variance))


def _tune(filters: Array, is_steady: Array, change: Array, emphasis: Array) -> tuple[Array, Array]:
    """Fit each filter to the sub-bands where its power changes, and return their weights (eq. 3).

    Sources whose fields overlap fill fewer strong directions than there are sources, and each is a
    mixture of those and of a weaker one. So the next direction is added, though chance could have
    made it: one for rises, and one for falls, if there are any. The weights of a fall are negative.
    """

    def weigh(row: Array, sign: float) -> Array:
        weights = emphasis * (sign * change @ row @ row).clip(0)
        return sign * weights / weights.max()

    signs = np.sign(_power(filters, change).sum(axis=0))
    weights = np.array([weigh(*pair) for pair in zip(filters, signs)])
    rows, all_weights = list(filters), list(weights)
    for sign in np.unique(signs[is_steady]):
        if len(rows) < filters.shape[1]:
            usual = np.tensordot(weights[signs == sign].mean(axis=0), change, 1)
            row = _strongest(usual, rows)
            if row @ usual @ row > ROUNDING:
                rows.append(row)
                all_weights.append(weigh(row, sign))
    for index, own in enumerate(all_weights):
        rows[index] = _strongest(np.tensordot(own, change, 1), rows[:index] + rows[index + 1 :])
    return np.array(rows), np.array(all_weights)


def _strongest(matrix: Array, taken: list[Array]) -> Array:
    """Return the unit row with the largest quadratic form, of those orthogonal to some others."""
    free = linalg.null_space(taken).T if taken else np.eye(len(matrix))
    return np.linalg.eigh(free @ matrix @ free.T)[1][:, -1] @ free


def _power(filters: Array, matrices: Array) -> Array:
    """Return the quadratic form (..., n_filters) of each filter in each matrix."""
    return ((filters @ matrices) * filters).sum(axis=-1)


def _read(filters: Array, weights: Array, matrices: Array) -> Array:
    """Return each filter's product with its own mixture of the sub-bands' matrices."""
    return np.einsum("kf,...fkc->...kc", weights, filters @ matrices)
