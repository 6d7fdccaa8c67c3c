"""The results for rhythms. Both are hierarchical fits, and are saved as such."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import mne
import numpy as np

from ..._utils.checks import check_option
from ..._utils.typing import Array, PathLike
from ...io._files import write_object
from ..hierarchical.result._fit import HierarchicalFit, get_model, read_hierarchical_fit
from ..hierarchical.result._summary import summarise
from ._spectra import waves

_CONDITIONS = ("active", "control")
# A change of the whole background by less than this factor is within its sampling error.
_NOTABLE_RATIO = 1.5


class _RhythmFit(HierarchicalFit):
    """What the two results share."""

    def save(self, fname: PathLike, overwrite: bool = False) -> None:
        """Save to an HDF5 file for :func:`read_hierarchical_fit`, which returns this class again.

        Parameters
        ----------
        fname : path-like
            The file, by convention ending in ``.h5``. A failed write leaves an old one whole.
        overwrite : bool
            Whether to replace an existing file.
        """
        write_object(fname, HierarchicalFit._kind, self, overwrite)

    def _summary_with(self, heading: str, strengths: list[str]) -> str:
        """Return the summary under a heading, with each source's strength in place of its peak."""
        return f"{heading}\n{summarise(replace(self._account(), strengths=strengths))}"

    def _power_estimate(self, moments: Array, diffuse: bool) -> mne.MixedSourceEstimate:
        """Return the power at each point, for second moments of the focal and diffuse modes."""
        part = get_model(self).patterns(diffuse)
        n_modes = len(part.fields)
        stc = self._layout.make_estimate(np.empty(0, int), np.empty((0, 3, 1)), 0.0, 1.0, None)
        weighted = part.currents @ moments[:n_modes, :n_modes]
        stc.data[part.points, 0] = (weighted * part.currents).sum(axis=(1, 2))
        return stc


@dataclass(repr=False, eq=False)
class OscillationFit(_RhythmFit, kind="oscillation fit"):
    """The sources whose power :func:`fit_oscillation` found to change, and the evidence for them.

    It has the attributes and methods of a :class:`HierarchicalFit`. Its one time sample holds the
    amplitude of a sinusoid that has each source's change of power. Pass data that are filtered to
    the band to :meth:`get_time_courses` for the sources' single trials.

    The table has the further columns ``power_active_nAm2``, ``power_control_nAm2`` and
    ``power_change_nAm2``. The first two include the background that the source's filter passes.

    Attributes
    ----------
    fmin, fmax : float | None
        The band, in Hz.
    background_ratio : float
        The ratio of power, active to control, that most field patterns share. Such a change of the
        whole background is put down to no source.
    """

    fmin: float | None = None
    fmax: float | None = None
    background_ratio: float = 1.0
    # The second moments of the focal, then the diffuse, modes in each condition.
    _moments: Array = field(default_factory=lambda: np.empty((2, 0, 0)))

    def __repr__(self) -> str:
        return super().__repr__().replace("HierarchicalFit", "OscillationFit")

    def summary(self) -> str:
        """Say in plain words whose power rose or fell.

        Returns
        -------
        text : str
            A few lines.
        """
        table = self._table("division")
        strengths = [
            f"power {'rises' if change > 0 else 'falls'} by {abs(change):,.0f} nAm², as for a "
            f"sinusoid of {peak:.3g} nAm"
            for change, peak in zip(table["power_change_nAm2"], table["peak_nAm"])
        ]
        band = "" if self.fmin is None else f" from {self.fmin:g} to {self.fmax:g} Hz"
        heading = f"Power{band}, active against control."
        if not 1 / _NOTABLE_RATIO < self.background_ratio < _NOTABLE_RATIO:
            heading += f" The whole background has {self.background_ratio:.2g} times the power."
        return self._summary_with(heading, strengths)

    def to_stc(
        self, *, pick_ori: str | None = None, diffuse: bool = True, condition: str = "change"
    ) -> mne.MixedSourceEstimate:
        """Return the power of all source points, in (Am)². Deep points are zero unless reported.

        Parameters
        ----------
        pick_ori : None | "vector" | "normal"
            None gives power. The others give the pattern of current in Am, as the amplitude of a
            sinusoid with that change of power, and with an arbitrary sign.
        diffuse : bool
            Whether to include the activity that is spread over the cortex.
        condition : "change" | "active" | "control"
            ``"change"`` is active less control, and negative where the power falls.

        Returns
        -------
        stc : mne.MixedSourceEstimate
            With one time sample. The class suits ``pick_ori`` and the source space.
        """
        check_option("condition", condition, ("change", *_CONDITIONS))
        if pick_ori is not None:
            if condition != "change":
                raise ValueError("Power has no orientation. Leave out pick_ori or condition.")
            return super().to_stc(pick_ori=pick_ori, diffuse=diffuse)
        if condition == "change":
            return self._power_estimate(self._moments[0] - self._moments[1], diffuse)
        return self._power_estimate(self._moments[_CONDITIONS.index(condition)], diffuse)

    def get_time_courses(
        self,
        inst: mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw | None = None,
        *,
        by: str = "division",
    ) -> dict[str, Array]:
        """Return the net current of each active division or structure in some data, in Am.

        Parameters
        ----------
        inst : mne.Epochs | mne.io.Raw | mne.Evoked | None
            Data that are filtered to the band. The sign of each course is arbitrary. None gives one
            value: the amplitude of a sinusoid with the change of power, negative if it is a fall.
        by : "division" | "structure"
            What to group by.

        Returns
        -------
        courses : dict
            By name, an array of shape (n_times,), or (n_epochs, n_times).
        """
        if inst is not None:
            return super().get_time_courses(inst, by=by)
        changes = {name: -np.diff(powers) for name, powers in self._powers(by).items()}
        return {name: np.sign(p) * np.sqrt(2 * np.abs(p)) for name, p in changes.items()}

    def _powers(self, by: str) -> dict[str, Array]:
        """Return the power of each group's net currents in both conditions, in (Am)²."""
        n_focal = len(self._source)
        moments = self._moments[:, :n_focal, :n_focal]
        powers = {}
        for name, rows in get_model(self).groups(by).items():
            net = np.vstack([self._currents.sum(axis=0) * (self._source == row) for row in rows])
            powers[name] = (net @ moments * net).sum(axis=(1, 2))
        return powers

    def _table(self, by: str) -> dict[str, Any]:
        table = super()._table(by)
        powers = np.zeros((2, len(table[by])))
        for name, both in self._powers(by).items():
            powers[:, table[by].index(name)] = 1e18 * both
        change = powers[0] - powers[1]
        return table | dict(
            peak_nAm=np.sqrt(2 * np.abs(change)),
            power_active_nAm2=powers[0],
            power_control_nAm2=powers[1],
            power_change_nAm2=change,
        )


@dataclass(repr=False, eq=False)
class SteadyStateFit(_RhythmFit, kind="steady-state fit"):
    """The sources that :func:`fit_steady_state` found, with their amplitudes and phases.

    It has the attributes and methods of a :class:`HierarchicalFit`. Its times are one period of the
    response, from time 0. The table has the further columns ``amplitude_nAm`` and ``phase_deg``,
    for the frequency ``frequency_hz`` at which each source is strongest.

    Attributes
    ----------
    freqs : array, shape (n_freqs,)
        In Hz.
    """

    freqs: Array = field(default_factory=lambda: np.empty(0))

    def __repr__(self) -> str:
        return super().__repr__().replace("HierarchicalFit", "SteadyStateFit")

    def summary(self) -> str:
        """Say in plain words what was found, with each source's amplitude and phase.

        Returns
        -------
        text : str
            A few lines.
        """
        strengths = [
            "; ".join(
                f"{1e9 * abs(value):.3g} nAm and {np.angle(value, deg=True):.0f}° at {freq:g} Hz"
                for freq, value in zip(self.freqs, values)
            )
            for values in self.get_amplitudes().values()
        ]
        return self._summary_with(f"The phase-locked response at {self.comment}.", strengths)

    def get_amplitudes(self, *, by: str = "division") -> dict[str, Array]:
        """Return the complex amplitude of each active division or structure, in Am.

        With the amplitude ``z``, the current is ``abs(z) * cos(2 * pi * f * t + angle(z))`` at the
        time ``t`` of the data. Its sign is that of :meth:`get_time_courses`. A volume has no
        outward direction, so the phase of a source in one is known only to within 180 degrees.

        Parameters
        ----------
        by : "division" | "structure"
            What to group by.

        Returns
        -------
        amplitudes : dict
            By name, a complex array of shape (n_freqs,).
        """
        courses = self.get_time_courses(by=by)
        return {name: self._phasors(course) for name, course in courses.items()}

    def get_power(self, *, diffuse: bool = True) -> mne.MixedSourceEstimate:
        """Return the power of all source points, summed over the frequencies, in (Am)².

        Parameters
        ----------
        diffuse : bool
            Whether to include the activity that is spread over the cortex.

        Returns
        -------
        stc : mne.MixedSourceEstimate
            With one time sample. The class suits the source space.
        """
        phasors = self._phasors(get_model(self).patterns(True).amplitudes)
        return self._power_estimate((phasors @ phasors.conj().T).real / 2, diffuse)

    def _phasors(self, courses: Array) -> Array:
        parts = courses @ np.linalg.pinv(waves(self.freqs, self.times)).T
        real, imaginary = np.split(parts, 2, axis=-1)
        return real + 1j * imaginary

    def _table(self, by: str) -> dict[str, Any]:
        table = super()._table(by)
        amplitude = np.zeros(len(table[by]))
        frequency, phase = np.full((2, len(amplitude)), np.nan)
        for name, values in self.get_amplitudes(by=by).items():
            row = table[by].index(name)
            strongest = np.abs(values).argmax()
            frequency[row] = self.freqs[strongest]
            amplitude[row] = 1e9 * abs(values[strongest])
            phase[row] = np.angle(values[strongest], deg=True)
        return table | dict(frequency_hz=frequency, amplitude_nAm=amplitude, phase_deg=phase)


def attributes(fit: HierarchicalFit) -> dict[str, Any]:
    """Return the fields of a fit, from which one of a subclass is made."""
    return {item.name: getattr(fit, item.name) for item in fields(fit)}


def make_oscillation_fit(
    fit: HierarchicalFit, covariances: Array, band: tuple[float, float] | None, ratio: float
) -> OscillationFit:
    """Give a fit of the contrast's patterns its powers in two whitened covariances."""
    model = get_model(fit)
    filters = model.patterns(True).filter
    moments = filters @ covariances @ filters.T
    amplitudes = np.sqrt(2 * np.abs((moments[0] - moments[1]).diagonal()))[:, None]
    focal, spread = np.split(amplitudes, [len(model.source)])
    changed: dict[str, Any] = dict(
        _amplitudes=focal,
        _diffuse=None if model.diffuse is None else replace(model.diffuse, amplitudes=spread),
    )
    fmin, fmax = band or (None, None)
    return OscillationFit(
        **attributes(fit) | changed, fmin=fmin, fmax=fmax, background_ratio=ratio, _moments=moments
    )


def read_oscillation_fit(fname: PathLike) -> OscillationFit | SteadyStateFit:
    """Read what :meth:`OscillationFit.save` or :meth:`SteadyStateFit.save` saved.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    fit : OscillationFit | SteadyStateFit
        The fit.
    """
    fit = read_hierarchical_fit(fname)
    if not isinstance(fit, OscillationFit | SteadyStateFit):
        raise ValueError(
            f"{fname} holds a fit of an average, not a fit of a rhythm. Use the matching reader, "
            "read_hierarchical_fit."
        )
    return fit
