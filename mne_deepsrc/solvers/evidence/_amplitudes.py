"""The amplitudes of chosen sources, with little cross-talk between them."""

import numpy as np
from numpy import ndarray as Array

# MacKay's update shrinks an unneeded variance geometrically; after five it no longer matters.
_ROUNDS = 5


def source_amplitudes(fields: Array, group: Array, data: Array, scale: Array) -> Array:
    """Return the posterior mean (n_fields, n_components) of the amplitudes of some fields.

    ``fields`` (n_fields, rank) are at about their true size, and those of one ``group`` share a
    variance. ``data`` is (n_components, rank), and its noise has the size ``1 / scale``.

    Every group's variance is estimated anew in every component. A weak deep source then takes no
    share of a strong cortical component merely because the cortical field is modelled imperfectly.
    """
    grams = (fields * scale[:, None] ** 2) @ fields.T
    matches = (data * scale**2) @ fields.T
    member = (group[:, None] == np.unique(group)).astype(float)
    roots = np.ones_like(matches)
    for _ in range(_ROUNDS):
        spread = np.linalg.inv(np.eye(len(fields)) + roots[:, :, None] * grams * roots[:, None])
        amplitudes = roots * np.einsum("kmn,kn->km", spread, roots * matches)
        determined = (1 - np.einsum("kmm->km", spread)).clip(0) @ member
        roots = np.sqrt(amplitudes**2 @ member / (determined + 1e-12)) @ member.T
    return amplitudes.T
