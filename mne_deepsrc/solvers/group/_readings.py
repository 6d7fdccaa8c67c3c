"""The likelihood of a source that is too weak to stand out, in readings of what the maps leave.

It is eq. 8 of the evidence search. Each reading has a noise level of its own, which is integrated
out, so that neither a filter nor a wrong trial count changes the result.
"""

import numpy as np
from numpy import ndarray as Array
from scipy import special

from ..evidence._candidates import Candidates
from ..evidence._screen import SCREENED_DIRECTIONS

#: The prior odds of a deep source against a cortical one, which the default threshold stands for.
DEEP_ODDS = float(np.exp(-3))
# A source's energy over the noise of one direction. Under the first it leaves no trace in one
# person, and over the last it is a clear map.
_STRENGTHS = (12.0, 45.0, 170.0)
# The chance that a person has weak activity of their own at any one time.
_OWN_ACTIVITY = 0.2
# A reading is taken to hold at least this share of the mean noise. A filter's stopband holds less,
# and there the rounding of a strong source would pass for signal.
_LEAST_NOISE = 0.1


def reading_evidence(
    candidates: Candidates, readings: Array, ongoing: float
) -> tuple[Array, Array]:
    """Return log likelihood ratios against noise: (n_readings, n_candidates), and for diffuse.

    ``readings`` is (n_readings, n_directions), with a mean noise of 1 beside what is ``ongoing``.
    """
    ongoing = 2.0 ** round(np.log2(max(ongoing, 0.01)))  # as the screen rounds it
    spectrum = candidates.spectrum[:SCREENED_DIRECTIONS]
    readings, freedom = readings[:, : len(spectrum)], len(spectrum)
    noise = 1 + ongoing * spectrum
    energy = readings**2 @ (1 / noise)
    floor = np.maximum(energy, _LEAST_NOISE * freedom)

    def log_ratio(explained: Array, cost: Array | float) -> Array:
        left = (1 - explained.T / floor).T.clip(1e-3)
        return -(freedom * np.log(left) + cost) / 2

    focal = np.empty((len(_STRENGTHS), len(readings), len(candidates.kind)), np.float32)
    diffuse = []
    for row, variance in enumerate(
        np.array(_STRENGTHS) * spectrum.sum() / (spectrum / noise).sum()
    ):
        for screen in candidates.screens.values():
            terms = screen.terms(readings, readings[:0], ongoing, variance)
            focal[row][:, screen.rows] = log_ratio(*terms)
        wider = noise + variance * spectrum
        diffuse.append(log_ratio(energy - readings**2 @ (1 / wider), np.log(wider / noise).sum()))
    mean = np.log(len(_STRENGTHS))
    return np.logaddexp.reduce(focal) - mean, np.logaddexp.reduce(diffuse) - mean


def against_own(logs: Array, n_structures: int) -> Array:
    """Turn log ratios against noise into those against a person's own prior.

    The first columns are the structures, and the last is the cortex in any form.
    """
    deep = special.logsumexp(logs[:, :n_structures], axis=1) + np.log(DEEP_ODDS / n_structures)
    active = np.logaddexp(logs[:, -1], deep) + np.log(_OWN_ACTIVITY)
    # Where a person has no activity of their own, they have none with the source either.
    return logs - np.logaddexp(np.log1p(-_OWN_ACTIVITY), active).clip(0)[:, None]
