"""The results for rhythms. Each is a hierarchical fit with a measure of its own."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import mne
import numpy as np

from ..._utils.checks import check_option
from ..._utils.typing import Array, PathLike
from ..hierarchical._model import FitModel
from ..hierarchical.result._fit import HierarchicalFit, get_model, read_hierarchical_fit
from ._measures import Phasors, PowerChange

_CONDITIONS = ("active", "control")


def _power_estimate(model: FitModel, moments: Array, diffuse: bool) -> mne.MixedSourceEstimate:
    """Return the power at each point, for second moments of the focal and diffuse modes."""
    part = model.patterns(diffuse)
    n_modes = len(part.fields)
    stc = model.layout.make_estimate(np.empty(0, int), np.empty((0, 3, 1)), 0.0, 1.0, None)
    weighted = part.currents @ moments[:n_modes, :n_modes]
    stc.data[part.points, 0] = (weighted * part.currents).sum(axis=(1, 2))
    return stc


@dataclass(repr=False, eq=False)
class OscillationFit(HierarchicalFit, kind="oscillation fit"):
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

    def _measure(self) -> PowerChange:
        return PowerChange(
            get_model(self), self._moments, self.fmin, self.fmax, self.background_ratio
        )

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
            return _power_estimate(get_model(self), self._moments[0] - self._moments[1], diffuse)
        return _power_estimate(
            get_model(self), self._moments[_CONDITIONS.index(condition)], diffuse
        )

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
        changes = {name: -np.diff(powers) for name, powers in self._measure().powers(by).items()}
        return {name: np.sign(p) * np.sqrt(2 * np.abs(p)) for name, p in changes.items()}


@dataclass(repr=False, eq=False)
class SteadyStateFit(HierarchicalFit, kind="steady-state fit"):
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

    def _measure(self) -> Phasors:
        return Phasors(get_model(self), self.freqs, self.times)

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
        return self._measure().amplitudes(by)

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
        phasors = self._measure().of(get_model(self).patterns(True).amplitudes)
        return _power_estimate(get_model(self), (phasors @ phasors.conj().T).real / 2, diffuse)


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
