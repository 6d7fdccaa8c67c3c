"""From a covariance of few samples to an operator that is whitened by it."""

from dataclasses import dataclass

import mne
import numpy as np

from ..._utils.typing import Array
from ...solvers.evidence._contrast import ROUNDING, regularize
from ..common._prepare import Whitener, make_whitener


@dataclass(frozen=True, eq=False)
class SignalSpace:
    """The directions that the data span, with every type of sensor on one scale.

    Regularising within them leaves alone what projectors, ICA or a Maxwell filter removed.

    Attributes
    ----------
    reader : array, shape (rank, n_channels)
    fields : array, shape (n_channels, rank)
        The way back to the sensors.
    ch_names : list of str
    projs : list of mne.Projection
    """

    reader: Array
    fields: Array
    ch_names: list[str]
    projs: list[mne.Projection]

    def noise_cov(self, covariance: Array, n_independent: float) -> mne.Covariance:
        """Return a covariance of these directions as a regularised one of the sensors."""
        matrix = self.fields @ regularize(covariance, n_independent) @ self.fields.T
        return _wrap(matrix, self.ch_names, self.projs, int(n_independent))


def signal_space(
    info: mne.Info,
    channels: Whitener,
    projs: list[mne.Projection],
    broadband: Array,
    narrowband: Array,
    rank: str | dict[str, int] | None,
) -> SignalSpace:
    """Return the span of a broadband covariance, scaled by the typical power of a narrow one."""
    names = channels.ch_names
    span = make_whitener(info, _wrap(broadband, names, projs, 1), rank=rank, joint=False)
    projector = span.colorer @ span.matrix
    narrowband = projector @ narrowband @ projector.T
    types = np.array(channels.ch_types)
    scale = np.empty(len(names))
    for kind in set(types):
        power = np.linalg.eigvalsh(narrowband[np.ix_(types == kind, types == kind)])
        scale[types == kind] = np.sqrt(np.median(power[power > ROUNDING * power[-1]]))
    axes = np.linalg.qr(span.colorer / scale[:, None])[0]
    return SignalSpace((axes.T / scale) @ projector, scale[:, None] * axes, names, projs)


def _wrap(
    matrix: Array, names: list[str], projs: list[mne.Projection], nfree: int
) -> mne.Covariance:
    return mne.Covariance(matrix, names, [], projs, nfree, verbose="error")
