"""How the field of a source in a real head departs from its field in the model.

There are three kinds of departure. One is random: mostly smooth over the sensors, like the fields
of the brain, and partly independent between them, like errors of electrode gain and position. One
is systematic: the skull blurs EEG more or less than the model says, and scales it against MEG. The
third moves the source, so each method treats it in its own terms.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray as Array
from scipy import linalg

# EEG patterns with less than this share of the strongest one's energy all count as equally sharp.
_SHARPEST = 1e-3
# The three smoothest EEG patterns are those of a dipole at the centre of the head.
_N_SMOOTHEST = 3


@dataclass(frozen=True)
class HeadError:
    """The size of each departure, as a standard deviation relative to the field.

    Attributes
    ----------
    relative : float
        The random part. Moving the head by 2 mm and 1.5 degrees, with the skull's conductivity off
        by half, turns whitened fields by a median of 0.12 (MEG) to 0.15 (MEG and EEG).
    white_share : float
        The share of its variance that is independent between sensors.
    balance : float
        The gain of EEG against MEG. Doubling the skull's conductivity raises EEG by about a third.
    skull : float
        The gain of the smoothest EEG patterns against the sharp ones. In a layered sphere, doubling
        the skull's conductivity changes that ratio by about a half.
    blur : float
        The change of gain for each factor of e in a pattern's energy, which stands for the
        cerebrospinal fluid and the thickness of the scalp.
    """

    relative: float = 0.13
    white_share: float = 0.2
    balance: float = 0.3
    skull: float = 0.5
    blur: float = 0.1


def head_operators(
    error: HeadError, covariance: Array, whitener: Array, colorer: Array, is_eeg: Array
) -> Array:
    """Return matrices (n, rank, rank) that turn a whitened field into its systematic departures.

    ``covariance`` is that of the whitened fields of sources all over the brain. On the electrodes,
    its eigenvectors run from smooth to sharp like spherical harmonics, and the skull scales each.
    ``whitener`` is (rank, n_channels), and ``colorer`` is the way back.
    """
    if not is_eeg.any():
        return np.empty((0, *covariance.shape))
    to_eeg = colorer[is_eeg]
    from_eeg = whitener[:, is_eeg]
    energy, patterns = linalg.eigh(to_eeg @ covariance @ to_eeg.T)
    log_energy = np.log(energy.clip(_SHARPEST * energy.max()))
    log_energy -= log_energy[-_N_SMOOTHEST:].mean()
    # The cube root follows a layered sphere's sensitivity to its skull, harmonic by harmonic.
    gains = [error.skull * np.exp(log_energy / 3), error.blur * log_energy]
    if not is_eeg.all():
        gains.append(np.full(len(energy), error.balance))
    return np.array([(from_eeg @ patterns * gain) @ (patterns.T @ to_eeg) for gain in gains])


def systematic_errors(operators: Array, field: Array) -> Array:
    """Return a field's departures (n, rank), less the part that only changes its strength."""
    errors = operators @ field
    energy = field @ field
    if energy == 0:
        return errors
    return errors - np.outer(errors @ field, field / energy)
