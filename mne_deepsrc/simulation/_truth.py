"""What was simulated, kept so that it can be scored against and recorded again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from numpy.typing import ArrayLike

from .._utils.checks import check_number, check_rng, check_size
from .._utils.typing import Array, PathLike, Rng, Verbose
from ..inverse.common._prepare import make_whitener
from ..io._files import Saveable, read_object
from ._noise import band_noise, check_band, noise_mixer
from ._sources import check_waveforms

# 2 GB in double precision. Noise and projection take a few copies of that.
_MAX_VALUES = 250_000_000


@dataclass(repr=False, eq=False)
class SimulationTruth(Saveable, kind="simulation truth"):
    """The sources of a simulation, with their fields.

    :func:`simulate_sources` makes it. Its methods record the same sources again, with other
    waveforms or new noise, without computing any field.

    Attributes
    ----------
    names : list of str
        What each source is called.
    structures : list of str
        The aseg label that most of each source lies in; empty if unknown.
    is_deep : array of bool, shape (n_sources,)
        Which are instances of :class:`DeepSource`.
    pos_mri, pos_head : array, shape (n_sources, 3)
        Each source's centre of mass, in m. The head-frame position includes the coregistration
        error: it is where the sensors see the source.
    moments : array, shape (n_sources, 3)
        The net dipole of each source per unit of its waveform, in the head frame. It has length 1
        for parallel dipoles, and less for a folded patch.
    points : list of array, shape (n_dipoles, 3)
        The dipoles of each source, in the MRI frame, in m.
    waveforms : array, shape (n_sources, n_times)
        The currents, in Am.
    gain : array, shape (n_channels, n_sources)
        Each source's field per Am, for the channels of ``info``, before projectors.
    info : mne.Info
        The sensors.
    tmin : float
        The time of the first sample, in s.
    subject : str | None
        Whose anatomy was used.
    mri_head_t : mne.transforms.Transform
        The transform as it was given, without the coregistration error.
    deep_labels : array, shape (nx, ny, nz)
        The deep gray matter of the subject's aseg, with which estimates are scored.
    deep_affine : array, shape (4, 4)
        From its voxels to the MRI frame, in m.
    """

    names: list[str]
    structures: list[str]
    is_deep: Array
    pos_mri: Array
    pos_head: Array
    moments: Array
    points: list[Array]
    waveforms: Array
    gain: Array
    info: mne.Info
    tmin: float
    subject: str | None
    mri_head_t: mne.Transform
    deep_labels: Array
    deep_affine: Array

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        n_deep = int(self.is_deep.sum())
        return (
            f"<SimulationTruth | {len(self) - n_deep} cortical and {n_deep} deep sources, "
            f"{len(self.gain)} channels, {self.times[0]:g} to {self.times[-1]:g} s>"
        )

    @property
    def times(self) -> Array:
        """The time of each sample, in s."""
        sfreq = self.info["sfreq"]
        return (round(self.tmin * sfreq) + np.arange(self.waveforms.shape[1])) / sfreq

    def pick(self, sources: Any) -> "SimulationTruth":
        """Keep some of the sources.

        Parameters
        ----------
        sources : int | str | slice | sequence
            Numbers, names or a mask. ``~truth.is_deep`` gives the cortex alone, and ``[]`` a
            recording of pure noise.

        Returns
        -------
        truth : SimulationTruth
            A new object, with the sources in the order given.
        """
        if isinstance(sources, str | int | np.integer):
            sources = [sources]
        if not isinstance(sources, slice):
            sources = [index for source in sources for index in self._lookup(source)]
        try:
            keep = np.arange(len(self))[sources]
        except IndexError:
            raise ValueError(f"Cannot pick {sources} from {len(self)} sources.") from None
        lists = {k: [getattr(self, k)[i] for i in keep] for k in ("names", "structures", "points")}
        rows = ("is_deep", "pos_mri", "pos_head", "moments", "waveforms")
        changes: dict[str, Any] = lists | {key: getattr(self, key)[keep] for key in rows}
        return replace(self, gain=self.gain[:, keep], **changes)

    def _lookup(self, source: Any) -> list:
        if not isinstance(source, str):
            return [source]
        if source not in self.names:
            raise ValueError(f"There is no source {source!r}. The names are {self.names}.")
        return [index for index, name in enumerate(self.names) if name == source]

    def with_waveforms(
        self, waveforms: ArrayLike, *, tmin: float | None = None
    ) -> "SimulationTruth":
        """Give the same sources other currents.

        Parameters
        ----------
        waveforms : array, shape (n_sources, n_times)
            In Am, with any number of samples.
        tmin : float | None
            The time of the first sample, in s. None keeps it.

        Returns
        -------
        truth : SimulationTruth
            A new object.
        """
        currents = check_waveforms(waveforms, 2)
        if len(currents) != len(self):
            raise ValueError(
                f"waveforms needs {len(self)} rows, one a source, got {len(currents)}."
            )
        tmin = self.tmin if tmin is None else check_number("tmin", tmin)
        return replace(self, waveforms=currents, tmin=tmin)

    def compute_snr(
        self, noise_cov: mne.Covariance, *, nave: float = 1, per_source: bool = False
    ) -> float | Array:
        """Compute the signal-to-noise ratio of an average.

        It is the power of the whitened signal over that of the whitened noise, averaged over
        channels and over the samples from time 0 on (all samples, if they end earlier).

        Parameters
        ----------
        noise_cov : mne.Covariance
            The noise of a single trial.
        nave : float
            The number of trials averaged.
        per_source : bool
            Give the ratio of each source on its own.

        Returns
        -------
        snr : float | array, shape (n_sources,)
            In dB.
        """
        nave = check_number("nave", nave, 0, strict=True)
        whitener = make_whitener(self.info, noise_cov)
        fields = whitener.whiten_gain(self.gain, self.info["ch_names"]) if len(self) else self.gain
        currents = self.waveforms[:, self.times >= 0] if self.times[-1] >= 0 else self.waveforms
        power = (fields.T @ fields) * (currents @ currents.T) / currents.shape[1]
        power = np.diag(power) if per_source else max(power.sum(), 0)
        with np.errstate(divide="ignore"):
            return 10 * np.log10(nave * power / whitener.rank)

    @mne.verbose
    def make_evoked(
        self,
        noise_cov: mne.Covariance | None = None,
        *,
        nave: float | None = None,
        snr: float | None = None,
        noise_band: Sequence[float | None] | None = None,
        rng: Rng = None,
        verbose: Verbose = None,
    ) -> mne.Evoked:
        """Record an average of the sources, with new noise.

        Parameters
        ----------
        noise_cov : mne.Covariance | None
            The noise of a single trial. None adds no noise.
        nave, snr : float | None
            The number of trials, or the signal-to-noise ratio in dB; see :func:`simulate_sources`.
        noise_band : (float | None, float | None) | None
            The noise's frequency band, in Hz; see :func:`simulate_sources`.
        rng : int | numpy.random.Generator | None
            The seed of the noise.
        %(verbose)s

        Returns
        -------
        evoked : mne.Evoked
            The average, with the projectors applied.
        """
        check_level(noise_cov, nave, snr)
        if snr is not None:
            single_trial = self.compute_snr(noise_cov)
            if not np.isfinite(single_trial):
                raise ValueError("snr needs a signal, but there is none from time 0 on. Give nave.")
            nave = float(10 ** ((snr - single_trial) / 10))
        nave = 1 if nave is None else nave
        data, info = self._record(noise_cov, 1, nave, noise_band, rng)
        evoked = mne.EvokedArray(data[0], info, self.times[0], "Simulation")
        evoked.nave = nave
        return evoked.apply_proj(verbose=False)

    @mne.verbose
    def make_epochs(
        self,
        noise_cov: mne.Covariance | None,
        n_epochs: int,
        *,
        noise_band: Sequence[float | None] | None = None,
        rng: Rng = None,
        verbose: Verbose = None,
    ) -> mne.EpochsArray:
        """Record single trials: the same currents in each, with independent noise.

        Parameters
        ----------
        noise_cov : mne.Covariance | None
            The noise of a single trial. None adds no noise.
        n_epochs : int
            The number of trials. All together may hold 250 million values.
        noise_band : (float | None, float | None) | None
            The noise's frequency band, in Hz; see :func:`simulate_sources`.
        rng : int | numpy.random.Generator | None
            The seed of the noise.
        %(verbose)s

        Returns
        -------
        epochs : mne.EpochsArray
            The trials, with the projectors applied and no baseline correction.
        """
        n_epochs = check_number("n_epochs", n_epochs, 1, integer=True)
        data, info = self._record(noise_cov, n_epochs, 1, noise_band, rng)
        return mne.EpochsArray(data, info, tmin=self.times[0], proj=True)

    def _record(
        self, noise_cov: mne.Covariance | None, n_trials: int, nave: float, band: Any, rng: Rng
    ) -> tuple[Array, mne.Info]:
        """Return (n_trials, n_channels, n_times), and an info whose projectors are yet to apply."""
        n_times, generator = self.waveforms.shape[1], check_rng(rng)
        size = n_trials * len(self.gain) * n_times
        check_size("The number of values", size, _MAX_VALUES, "Simulate fewer trials or samples.")
        band = check_band(band, self.info)
        info = self.info.copy()
        data = np.repeat((self.gain @ self.waveforms)[None], n_trials, axis=0)
        if noise_cov is not None:
            mixer, silent = noise_mixer(info, noise_cov)
            mixer /= np.sqrt(nave)
            for trial in data:
                trial += mixer @ band_noise(mixer.shape[1], n_times, info["sfreq"], band, generator)
            bads = list(dict.fromkeys([*info["bads"], *silent]))
            info = mne.Info(**dict(info, bads=bads, highpass=band[0], lowpass=band[1]))
        for projector in info["projs"]:
            projector["active"] = False
        if info["custom_ref_applied"] and len(good := mne.pick_types(info, eeg=True)):
            # An info does not say which electrodes were the reference, so take their mean.
            eeg = mne.pick_types(info, eeg=True, exclude=())
            data[:, eeg] -= data[:, good].mean(axis=1, keepdims=True)
        return data, info


def check_level(noise_cov: mne.Covariance | None, nave: float | None, snr: float | None) -> None:
    """Require one way of setting the noise level."""
    if nave is not None:
        check_number("nave", nave, 0, strict=True)
    if snr is not None:
        check_number("snr", snr, -200, 200, unit="dB")  # beyond the range of any amplifier
        if nave is not None:
            raise ValueError("snr sets the number of trials. Give nave or snr, not both.")
        if noise_cov is None:
            raise ValueError("snr needs noise. Pass noise_cov.")


def read_simulation_truth(fname: PathLike) -> SimulationTruth:
    """Read what :meth:`SimulationTruth.save` wrote.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    truth : SimulationTruth
        The sources and their fields.
    """
    return read_object(fname, SimulationTruth)
