"""What the fits of rhythms measure: a band's change of power, or amplitudes and phases."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..._utils.typing import Array
from ..hierarchical._model import FitModel
from ._spectra import waves

# A change of the whole background by less than this factor is within its sampling error.
_NOTABLE_RATIO = 1.5


@dataclass(frozen=True, eq=False)
class PowerChange:
    """The ``Measure`` of a band. The fields are those of ``OscillationFit``."""

    model: FitModel
    moments: Array
    fmin: float | None
    fmax: float | None
    background_ratio: float
    is_timed: ClassVar[bool] = False
    quantity: ClassVar[str | None] = "Change of power, as the amplitude of a sinusoid"

    @property
    def _band(self) -> str:
        return "" if self.fmin is None else f" from {self.fmin:g} to {self.fmax:g} Hz"

    def heading(self) -> list[str]:
        """Return the band, and any change of the whole background."""
        heading = f"Power{self._band}, active against control."
        if not 1 / _NOTABLE_RATIO < self.background_ratio < _NOTABLE_RATIO:
            heading += f" The whole background has {self.background_ratio:.2g} times the power."
        return [heading]

    def methods(self) -> str:
        """Return the band."""
        return f"The fit was of the change of power{self._band} between two conditions."

    def powers(self, by: str) -> dict[str, Array]:
        """Return the power of each group's net currents in both conditions, in (Am)²."""
        source, currents = self.model.source, self.model.focal.currents
        moments = self.moments[:, : len(source), : len(source)]
        powers = {}
        for name, rows in self.model.groups(by).items():
            net = np.vstack([currents.sum(axis=0) * (source == row) for row in rows])
            powers[name] = (net @ moments * net).sum(axis=(1, 2))
        return powers

    def columns(self, by: str, names: list[str]) -> dict[str, Array]:
        """Return the powers, and for a peak the amplitude of a sinusoid with their change."""
        powers = np.zeros((2, len(names)))
        for name, both in self.powers(by).items():
            powers[:, names.index(name)] = 1e18 * both
        change = powers[0] - powers[1]
        return dict(
            peak_nAm=np.sqrt(2 * np.abs(change)),
            power_active_nAm2=powers[0],
            power_control_nAm2=powers[1],
            power_change_nAm2=change,
        )

    def strengths(self, table: dict[str, Any]) -> list[str]:
        """Word each source's rise or fall."""
        return [
            f"power {'rises' if change > 0 else 'falls'} by {abs(change):,.0f} nAm², as for a "
            f"sinusoid of {peak:.3g} nAm"
            for change, peak in zip(table["power_change_nAm2"], table["peak_nAm"])
        ]


@dataclass(frozen=True, eq=False)
class Phasors:
    """The ``Measure`` of a steady state. The fields are those of ``SteadyStateFit``."""

    model: FitModel
    freqs: Array
    times: Array
    is_timed: ClassVar[bool] = False
    quantity: ClassVar[str | None] = None

    @property
    def _response(self) -> str:
        return f"phase-locked response at {', '.join(f'{freq:g}' for freq in self.freqs)} Hz"

    def heading(self) -> list[str]:
        """Return the frequencies."""
        return [f"The {self._response}."]

    def methods(self) -> str:
        """Return the frequencies."""
        return f"The fit was of the {self._response}."

    def of(self, courses: Array) -> Array:
        """Return the complex amplitudes (..., n_freqs) of some courses."""
        parts = courses @ np.linalg.pinv(waves(self.freqs, self.times)).T
        real, imaginary = np.split(parts, 2, axis=-1)
        return real + 1j * imaginary

    def amplitudes(self, by: str) -> dict[str, Array]:
        """Return the complex amplitudes of each group's net current, in Am."""
        return {name: self.of(course) for name, course in self.model.time_courses(by).items()}

    def columns(self, by: str, names: list[str]) -> dict[str, Array]:
        """Return each source's strongest frequency, with its amplitude and phase."""
        amplitude = np.zeros(len(names))
        frequency, phase = np.full((2, len(names)), np.nan)
        for name, values in self.amplitudes(by).items():
            row, strongest = names.index(name), np.abs(values).argmax()
            frequency[row] = self.freqs[strongest]
            amplitude[row] = 1e9 * abs(values[strongest])
            phase[row] = np.angle(values[strongest], deg=True)
        return dict(frequency_hz=frequency, amplitude_nAm=amplitude, phase_deg=phase)

    def strengths(self, table: dict[str, Any]) -> list[str]:
        """Word each source's amplitude and phase at every frequency."""
        return [
            "; ".join(
                f"{1e9 * abs(value):.3g} nAm and {np.angle(value, deg=True):.0f}° at {freq:g} Hz"
                for freq, value in zip(self.freqs, values)
            )
            for values in self.amplitudes("division").values()
        ]
