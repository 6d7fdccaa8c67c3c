"""The sensor components of a fit, with those that stand for an error of the head model.

With ``head_error="auto"``, a quick fit of the EEG alone measures the error. If there is one, the
currents are estimated with the smooth component fixed at a multiple of it. The free energy is then
that of a separate fit, in which the head's components have free weights. A stated allowance gives
one fit for both. The constants were chosen on six real maps with known generators.
"""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy import linalg

from ..._utils.typing import Array
from ...solvers.reml._electrode_error import HEAD_COMPONENTS, SMOOTH, error_components, whole_error
from ...solvers.reml._reml import Factors
from ...solvers.reml._search import Inversion, fit_components
from ..common._prepare import Whitener
from ._model import ReducedData

#: Noise counts as error beyond this many times its stated variance. The temporal modes are the
#: data's strongest, so they hold more than their share of it.
_NOISE_LEEWAY = 1.5
#: A share this small is the rounding error of a product of matrices.
_ROUNDING = 1e-9


@dataclass(eq=False)
class SensorModel:
    """Named covariances in the space of the reduced data, and the least weight of each."""

    names: list[str]
    parts: Array
    floor: Array
    eeg_power: float = 0.0  # of the whitened EEG, in one temporal mode

    @property
    def has_head(self) -> bool:
        """Whether there are components for an error of the head."""
        return SMOOTH in self.names

    def fit(
        self, data: Array, factors: Factors, allowance: float, search: dict[str, Any]
    ) -> Inversion:
        """Fit with a smooth error of this share of the EEG; 0 is an exact head."""
        # Left free to grow, the head's components would stand in for sources that are spread out.
        own = ~np.isin(self.names, HEAD_COMPONENTS)
        known = allowance**2 * self.parts[self.names.index(SMOOTH)] if allowance else None
        return fit_components(
            data, self.parts[own], self.floor[own], factors, known=known, **search
        )

    def find_error(self, data: Array, factors: Factors, search: dict[str, Any]) -> float:
        """Return the relative error of the head that a quick fit of the EEG alone points to."""
        row = self.names.index("eeg")
        share, basis = linalg.eigh(self.parts[row])
        basis = basis[:, share > _ROUNDING * share.max()]
        parts = basis.T @ self.parts @ basis
        size = np.einsum("kii->k", parts)
        seen = size > _ROUNDING * np.einsum("kii->k", self.parts)
        own = Factors(basis.T @ factors.columns, factors.widths)
        quick: dict[str, Any] = search | dict(method="ard")
        weights = np.zeros(len(parts))
        weights[seen] = fit_components(
            basis.T @ data, parts[seen], self.floor[seen], own, **quick
        ).noise
        left = weights[np.isin(self.names, HEAD_COMPONENTS)].sum()
        if self.floor[row] > 0:  # else the noise's level is unknown
            excess = max(weights[row] - _NOISE_LEEWAY * self.floor[row], 0.0)
            left += excess * size[row] / self.eeg_power
        return whole_error(float(np.sqrt(left)))


def fit_with_head_error(
    data: Array,
    sensors: SensorModel,
    factors: Factors,
    stated: float | None,
    search: dict[str, Any],
) -> tuple[Inversion, Inversion, float]:
    """Return the fit for the currents, the fit for the evidence, and the error allowed for."""
    if stated and not sensors.has_head:
        raise ValueError(
            f"head_error={stated:g} needs at least seven EEG channels with positions. Set a "
            'montage, or pass head_error="auto".'
        )
    found = 0.0
    if stated is None and sensors.has_head:
        found = sensors.find_error(data, factors, search)
    allowance = stated or found
    result = sensors.fit(data, factors, allowance, search)
    evidence = result
    if found:  # that allowance differs between models, so the evidence must do without it
        evidence = fit_components(data, sensors.parts, sensors.floor, factors, **search)
    return result, evidence, allowance


def model_sensors(
    reduced: ReducedData, white: Array, whitener: Whitener, info: mne.Info, with_head: bool
) -> SensorModel:
    """Return the noise, and then the head's components, each with the power of the whole EEG."""
    parts = dict(reduced.noise)
    eeg_power = 0.0
    if with_head and "eeg" in parts:
        is_eeg = np.array(whitener.ch_types) == "eeg"
        rows = whitener.rows(info["ch_names"])[is_eeg]
        positions = np.array([info["chs"][row]["loc"][:3] for row in rows])
        potentials = whitener.colorer[is_eeg] @ (white @ reduced.temporal_modes.T)
        matrix = whitener.matrix[:, is_eeg]
        if reduced.spatial_modes is not None:
            matrix = reduced.spatial_modes @ matrix
        eeg_power = float(np.sum((matrix @ potentials) ** 2) / potentials.shape[1])
        for name, covariance in error_components(positions, potentials).items():
            part = matrix @ covariance @ matrix.T
            parts[name] = part * eeg_power / np.trace(part)
    floor = np.pad(reduced.noise_floor, (0, len(parts) - len(reduced.noise)))
    return SensorModel(list(parts), np.array(list(parts.values())), floor, eeg_power)
