"""What was removed from one condition only, and would pass for a change of power.

Interpolating a channel or removing an ICA component takes one field pattern out of the data, and
leaves them one dimension short. The same pattern must then leave the other condition too.
"""

import mne
import numpy as np

from ..._utils.typing import Array
from ..common._prepare import Whitener, make_whitener

# The sine of the least angle at which a direction counts as lying outside a condition's data.
_OUTSIDE = 0.02
# An interpolated channel holds over half of the direction that it empties, or nearly half at the
# edge of a cap. An ICA component is spread over many channels.
_OWN_SHARE = 0.35
# Cleaning takes away fewer dimensions than this share of those that it leaves.
_MOST_EMPTY = 0.75
# The weights of a component have both signs, the lesser with at least this share of the greater.
_MIXED = 0.1
# Single precision leaves less than this share of the largest power in an empty direction.
_ROUNDING = 1e-12


def unshared_parts(
    info: mne.Info, channels: Whitener, projs: list[mne.Projection], broadbands: list[Array]
) -> tuple[list[str], list[mne.Projection]]:
    """Return the channels that only one condition interpolates, or else projectors for the rest.

    ``broadbands`` are the covariances on ``channels``, from more samples than channels. Once the
    channels are left out, a further call shows what remains.
    """
    names = np.array(channels.ch_names)
    types = np.array(channels.ch_types)
    spans = [
        make_whitener(info, mne.Covariance(own, channels.ch_names, [], projs, 1), joint=False)
        for own in broadbands
    ]
    interpolated: list[str] = []
    removed: list[mne.Projection] = []
    for member in (types == "eeg", types != "eeg"):
        if not member.any():
            continue
        # A root's columns span a condition and give its covariance. All types count alike.
        roots = [span.colorer[member][:, span.colorer[member].any(axis=0)] for span in spans]
        power = (np.hstack(roots) ** 2).sum(axis=1)
        scale = np.sqrt([np.median(power[types[member] == kind]) for kind in types[member]])
        roots = [root / scale[:, None] for root in roots]
        empties = [_empty_directions(*pair) for pair in (roots, roots[::-1])]
        # Spaces that differ throughout come from too few samples, or from a head that moved.
        if any(empty.shape[1] > _MOST_EMPTY * root.shape[1] for empty, root in zip(empties, roots)):
            continue
        interpolated += [name for empty in empties for name in names[member][_own_channels(empty)]]
        # A component's pattern is the covariance of the channels with its time course.
        patterns = np.hstack([root @ (root.T @ e) for root, e in zip(roots[::-1], empties)])
        patterns = scale[:, None] * patterns
        if types[member][0] == "eeg":
            pair = [own[np.ix_(member, member)] for own in broadbands]
            patterns = np.c_[patterns, _behind_reference(*pair), _behind_reference(*pair[::-1])]
        for vector in np.linalg.qr(patterns)[0].T:
            data = dict(nrow=1, ncol=len(vector), row_names=None, data=vector[None])
            data["col_names"] = names[member].tolist()
            removed.append(mne.Projection(data=data, desc=f"Unshared {len(removed)}"))
    return (sorted(set(map(str, interpolated))), []) if interpolated else ([], removed)


def _empty_directions(root: Array, other: Array) -> Array:
    """Return a basis of the weights that read nothing in ``root``, and something in ``other``."""
    own, others = (np.linalg.qr(columns)[0] for columns in (root, other))
    directions, sines, _ = np.linalg.svd(others - own @ (own.T @ others), full_matrices=False)
    return directions[:, sines > _OUTSIDE]


def _behind_reference(covariance: Array, other: Array) -> Array:
    """Return, as one column or none, the EEG pattern whose loss the whitener cannot see.

    It takes out the mean of the electrodes, which hides one empty direction. That is a reference if
    its weights all have one sign, and otherwise a component.
    """
    values, vectors = np.linalg.eigh(covariance)
    empty = vectors[:, values < _ROUNDING * values[-1]]
    weights = empty @ empty.sum(axis=0)
    pattern = other @ weights
    is_read = weights @ pattern > _OUTSIDE**2 * np.median(values) * (weights @ weights)
    is_component = weights.min() < -_MIXED * weights.max() and weights.sum() > _OUTSIDE**4
    is_full = empty.shape[1] < _MOST_EMPTY * (len(values) - empty.shape[1])
    return pattern[:, None][:, : int(is_read and is_component and is_full)]


def _own_channels(empty: Array) -> list[int]:
    """Return the channels that each hold much of one empty direction."""
    rows = []
    while (shares := (empty**2).sum(axis=1)).max() > _OWN_SHARE:
        rows.append(int(shares.argmax()))
        empty = empty - np.outer(empty @ empty[rows[-1]], empty[rows[-1]]) / shares.max()
    return rows
