"""How strong a further deep source would have had to be for the search to report it."""

import numpy as np
from numpy import ndarray as Array
from scipy import linalg

from ._candidates import Candidates, Kind
from ._components import Components

# A cortical rival is fitted with this many of its modes, which hold nearly all of its energy.
_RIVAL_MODES = 4
# The log evidence that a deep source pays for its unknown direction and strength, beyond
# what its cortical rival pays: about one for each of its three moments.
_OCCAM = 3.0
# About one head in six has more than twice the expected square of an error.
_POOR_HEAD = 2.0


def least_amplitudes(
    candidates: Candidates, components: Components, fields: Array, threshold: float, error: float
) -> Array:
    """Return the factor that each of (n_fields, n_directions) needs, as one sample's map.

    The map must clear the noise edge beside the recording's own maps (eq. 3). And what the best
    cortical source leaves of it must be worth the threshold (eq. 10), against the noise and the
    head's errors, of which the random one has the relative size ``error``.
    """
    settings = candidates.settings
    n_watched = candidates.n_watched
    white_share = settings.head.white_share
    head = error**2 * (white_share / n_watched + (1 - white_share) * candidates.spectrum)
    # The other sources overlap with this one in time, so their head errors are noise to it.
    others = settings.course_overlap**2 * (components.maps**2).sum()
    shape = np.sqrt(1 + components.ongoing * candidates.spectrum + others * head)
    fields = fields / np.sqrt(components.scale)
    flat = fields / shape

    own = flat[:, :n_watched]
    if len(components.maps):
        taken = linalg.orth((components.maps / shape)[:, :n_watched].T)
        own = own - own @ taken @ taken.T
    # A map of energy E has the squared singular value (E + n)(E + m) / E in n by m values of noise.
    n_samples = components.n_independent
    edge = np.sqrt(n_watched) + np.sqrt(n_samples) + settings.edge_margin
    half = (edge**2 - n_watched - n_samples) / 2
    energy = half + np.sqrt(half**2 - n_watched * n_samples)
    to_stand_out = energy / _energy(own)

    left = left_by_cortex(candidates, flat, shape)
    # The head's error grows with the source, so it takes a fixed share of the evidence.
    lost = _energy(fields) * (left**2 @ (head / shape**2)) / _energy(left)
    # The systematic errors are fitted, so what they could make of the field tells nothing.
    errors = np.einsum("kde,fe->fkd", candidates.head_operators, fields)
    errors *= error / settings.head.relative / shape
    errors -= errors @ flat[..., None] * (flat / _energy(flat)[:, None])[:, None]
    gram = errors @ errors.transpose(0, 2, 1) + lost[:, None, None] * np.eye(errors.shape[1])
    match = errors @ left[..., None]
    telling = _energy(left) - (match * np.linalg.solve(gram, match)).sum(axis=(1, 2))
    needed = 2 * (threshold + _OCCAM)
    margin = telling - needed * _POOR_HEAD * lost
    to_win = np.divide(needed, margin, out=np.full(len(fields), np.inf), where=margin > 0)
    return np.sqrt(np.maximum(to_stand_out, to_win))


def left_by_cortex(candidates: Candidates, fields: Array, shape: Array) -> Array:
    """Return each field less its best fit by one cortical candidate."""
    is_cortex = np.isin(candidates.kind, (Kind.PATCH, Kind.AREA, Kind.MIRROR_PAIR))
    if not is_cortex.any():
        return fields
    modes = candidates.modes[is_cortex, :_RIVAL_MODES] / shape.astype(np.float32)
    gram = modes @ modes.transpose(0, 2, 1)
    # Modes that are only padding or rounding error get no weight.
    ridge = 1e-4 * np.trace(gram, axis1=1, axis2=2).clip(1e-20)
    inverse = np.linalg.inv(gram + ridge[:, None, None] * np.eye(_RIVAL_MODES, dtype=np.float32))
    directions = (fields / np.sqrt(_energy(fields))[:, None]).astype(np.float32)
    match = (modes.reshape(-1, len(shape)) @ directions.T).reshape(len(modes), _RIVAL_MODES, -1)
    best = np.einsum("cmf,cmf->cf", match, inverse @ match).argmax(axis=0)
    weights = inverse[best] @ (modes[best] @ fields[..., None])
    return fields - (weights * modes[best]).sum(axis=1)


def _energy(fields: Array) -> Array:
    return np.einsum("fd,fd->f", fields, fields).clip(np.finfo(float).tiny ** 0.5)
