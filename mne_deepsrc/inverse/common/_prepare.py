"""The one step that checks, aligns and whitens data, forward and covariance for every method."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from ..._utils.checks import check_size, check_type, some, warn
from ..._utils.typing import Array
from ...forward._coregistration import check_sources
from ...forward._electrodes import (
    bipolar_channels,
    bipolar_message,
    check_not_csd,
    electrode_positions,
)
from ...forward._geometry import check_metres, check_placement, head_position, warn_if_moved
from ...io._files import Storable
from ._baseline import quiet_samples
from ._noise import whitening_matrices
from ._screening import screen

# 400 channels for 5 minutes at 5 kHz: 5 GB in double precision.
_MAX_VALUES = 600_000_000
# Filters and baselines move the variance of a matching covariance by a factor of two or three.
_NOISE_FACTOR_LIMIT = 5.0
#: The "method" of a covariance that this package estimated from the data themselves.
OWN_COVARIANCE = "mne-deepsrc"


@dataclass(repr=False, eq=False)
class Whitener(Storable, kind="whitener"):
    """The map from sensors to coordinates in which one trial's noise is white, of variance 1.

    It includes the projectors, active or not, and is blind to the EEG reference.

    Attributes
    ----------
    ch_names, ch_types : list of str
        The good MEG and EEG channels that data, forward and covariance share, sorted by name.
    matrix : array, shape (rank, n_channels)
    colorer : array, shape (n_channels, rank)
        The way back to the sensors.
    compensation_grade : int
    measured : bool
        False if no covariance was given, so that the noise's scale is only nominal.
    dev_head_t : array, shape (4, 4) | None
        The head's position in the helmet, if MEG is in use.
    own : bool
        True if this package estimated the covariance, whose scale is then not the user's to check.
    """

    ch_names: list[str]
    ch_types: list[str]
    matrix: Array
    colorer: Array
    compensation_grade: int
    measured: bool
    dev_head_t: Array | None = None
    own: bool = False

    @property
    def rank(self) -> int:
        """The number of whitened coordinates."""
        return len(self.matrix)

    def rows(self, ch_names: Sequence[str], what: str = "data") -> Array:
        """Return where the whitener's channels stand in ``ch_names``."""
        index = {name: row for row, name in enumerate(ch_names)}
        if missing := [name for name in self.ch_names if name not in index]:
            raise ValueError(
                f"{len(missing)} channels that the operator uses are not in the {what} "
                f"({some(missing)}). Make the operator from the info of these data."
            )
        return np.array([index[name] for name in self.ch_names])

    def check_info(self, info: mne.Info) -> Array:
        """Return the whitener's rows in these data, or say why it does not suit them."""
        rows = self.check_channels(info)
        warn_if_moved(head_position(info), self.dev_head_t, "operator")
        return rows

    def check_channels(self, info: mne.Info) -> Array:
        """Do as ``check_info``, whatever the head's position."""
        rows = self.rows(info["ch_names"])
        _check_potentials(info, self.ch_names)
        if bads := [name for name in info["bads"] if name in self.ch_names]:
            raise ValueError(
                f"The operator uses channels that these data mark as bad ({some(bads)}). Make "
                "the operator from the info of these data."
            )
        _check_grade(_grade(info, self.ch_names), self.compensation_grade, "operator")
        for proj in info["projs"]:
            if proj["active"] and not self._removes(proj):
                raise ValueError(
                    f"The projector {proj['desc']!r} was applied to these data, and the operator "
                    "lacks it. Make the operator from the info of these data."
                )
        return rows

    def _removes(self, proj: mne.Projection) -> bool:
        columns = dict(zip(proj["data"]["col_names"], proj["data"]["data"].T))
        absent = np.zeros(proj["data"]["nrow"])
        vectors = np.array([columns.get(name, absent) for name in self.ch_names])
        # MNE merges projection vectors that differ by under 1%, so so much may be left over.
        left = np.linalg.norm(self.matrix @ vectors)
        return bool(left <= 0.02 * np.linalg.norm(np.abs(self.matrix) @ np.abs(vectors)))

    def whiten_gain(self, gain: Array, ch_names: Sequence[str]) -> Array:
        """Whiten an array whose first axis follows ``ch_names``, without copying it."""
        rows = self.rows(ch_names, "forward")
        flat = gain.reshape(len(gain), -1)[rows.min() : rows.max() + 1]
        rows -= rows.min()
        if np.isfinite(flat[np.setdiff1d(np.arange(len(flat)), rows)]).all():
            matrix = np.zeros((self.rank, len(flat)))
            matrix[:, rows] = self.matrix
            white = matrix @ flat
        else:
            white = self.matrix @ flat[rows]
        if not np.isfinite(white.sum()):
            raise ValueError("The forward holds NaN or infinity. Check the sensor positions.")
        return white.reshape(self.rank, *gain.shape[1:])

    def whiten_forward(self, fwd: mne.Forward, points: Array | None = None) -> Array:
        """Return the whitened gain along the head's axes, (rank, n_points, 3).

        Whatever the forward's orientation, the result maps head-frame moments to fields. That of a
        fixed forward has rank one at each point: it sees the moment's normal part.
        """
        n_points = fwd["nsource"]
        gain = fwd["sol"]["data"].reshape(fwd["nchan"], n_points, -1)
        axes = fwd["source_nn"].reshape(n_points, -1, 3)
        if points is not None:
            gain, axes = gain[:, points], axes[points]
        white = self.whiten_gain(gain, fwd["sol"]["row_names"])
        if axes.shape[1] == 3 and (axes == np.eye(3)).all():
            return white
        return (white.transpose(1, 0, 2) @ axes).transpose(1, 0, 2)

    def whiten_data(self, data: Array) -> Array:
        """Whiten (..., n_channels, n_times) in the whitener's channel order, refusing NaN."""
        check_size("The number of data values", data.size, _MAX_VALUES, "Crop or decimate.")
        if np.iscomplexobj(data):
            raise TypeError("The data are complex. Pass the real signal.")
        finite: Any = np.isfinite(data).all(axis=-1).reshape(-1, len(self.ch_names)).all(axis=0)
        if not finite.all():
            names = [name for name, good in zip(self.ch_names, finite) if not good]
            raise ValueError(
                f"The data hold NaN or infinity in good channels ({some(names)}). Add them to "
                'info["bads"], or crop the data.'
            )
        return self.matrix @ data

    def whiten_evoked(self, evoked: mne.Evoked) -> Array:
        """Return the whitened average, (rank, n_times). Its noise has the variance 1 / nave."""
        check_evoked(evoked)
        data = evoked.data[self.check_info(evoked.info)]
        white = self.whiten_data(data)
        if not data.any():
            raise ValueError("The data are all zero. Check the averaging and the picked channels.")
        if dead := [name for name in screen(evoked.info, evoked.data)[0] if name in self.ch_names]:
            warn(
                f"Channels in use are flat or dead ({some(dead)}), which can invent sources. Add "
                'them to info["bads"], and make any operator again.'
            )
        if self.measured and not self.own:
            _check_noise_scale(white, evoked)
        return white

    def residual(self, evoked: mne.Evoked, white_prediction: Array) -> mne.Evoked:
        """Return the projected data less a whitened prediction, on the channels in use."""
        used = set(self.ch_names)
        residual = evoked.copy().pick([name for name in evoked.ch_names if name in used])
        rows = self.rows(residual.ch_names)
        residual.data = residual.data.astype(float)
        residual.data[rows] = self.colorer @ (self.matrix @ residual.data[rows] - white_prediction)
        return residual.apply_proj(verbose="error")  # they are applied already; this says so


def check_evoked(evoked: Any) -> None:
    """Require one Evoked that averages at least one trial, and is not too large to copy."""
    check_type("evoked", evoked, mne.Evoked, "Pick one condition, or average the epochs.")
    if not evoked.nave > 0:
        raise ValueError(f"evoked.nave is {evoked.nave}. Set it to the number of averaged trials.")
    check_size("The number of data values", evoked.data.size, _MAX_VALUES, "Crop or decimate.")


def make_whitener(
    info: mne.Info,
    noise_cov: mne.Covariance | None,
    *,
    fwd: mne.Forward | None = None,
    ch_names: Sequence[str] | None = None,
    rank: Any = None,
    joint: bool = True,
) -> Whitener:
    """Choose the channels and return their whitener.

    ``noise_cov=None`` stands for MNE's nominal sensor noise. ``ch_names`` limits the channels
    where there is no forward. ``rank`` is as in MNE. ``joint`` also whitens the correlation between
    MEG and EEG noise, which MNE's own solvers ignore.
    """
    check_type("info", info, mne.Info, "Pass evoked.info.")
    picks = mne.pick_types(info, meg=True, eeg=True, ref_meg=False, exclude=())
    offers = {"the data": ([info["ch_names"][p] for p in picks], info["bads"])}
    if fwd is not None:
        check_type("fwd", fwd, mne.Forward)
        offers["the forward"] = fwd["sol"]["row_names"], fwd["info"]["bads"]
    if ch_names is not None:
        offers["the head model"] = list(ch_names), []
    if noise_cov is not None:
        check_type("noise_cov", noise_cov, mne.Covariance, "Read a file with mne.read_cov.")
        offers["the covariance"] = noise_cov.ch_names, noise_cov["bads"]
    names = sorted(set.intersection(*(set(names) - set(bads) for names, bads in offers.values())))
    check_not_csd(info, [name for offered, _ in offers.values() for name in offered])
    _check_potentials(info, names)
    if not names:
        found = "; ".join(f"{what}: {some(offer[0])}" for what, offer in offers.items())
        raise ValueError(
            f"There is no good MEG or EEG channel in common ({found}). Check the channel names "
            "and the lists of bad channels."
        )
    grade = _grade(info, names)
    index = {name: row for row, name in enumerate(info["ch_names"])}
    types = info.get_channel_types([index[name] for name in names])
    position = None if set(types) == {"eeg"} else head_position(info)
    if fwd is not None:
        _check_grade(grade, _grade(fwd["info"], names), "forward")
        check_metres("Source positions", fwd["source_rr"])
        kinds = {"eeg" if kind == "eeg" else "meg" for kind in types}
        check_placement(fwd["info"], fwd["source_rr"].mean(axis=0), tuple(sorted(kinds)))
        electrodes = electrode_positions(fwd["info"]) if "eeg" in kinds else {}
        check_sources(info, fwd["mri_head_t"], fwd["src"], electrodes)
        warn_if_moved(position, head_position(fwd["info"]), "forward")
    matrix, colorer = whitening_matrices(info, names, types, noise_cov, rank, joint)
    measured = noise_cov is not None
    own = noise_cov is not None and noise_cov.get("method") == OWN_COVARIANCE
    return Whitener(names, list(types), matrix, colorer, grade, measured, position, own)


def _check_potentials(info: mne.Info, names: list[str]) -> None:
    """Refuse channels in use that are not the potential of one electrode."""
    check_not_csd(info, names)
    if bipolar := [name for name in bipolar_channels(info) if name in names]:
        raise ValueError(bipolar_message(bipolar))


def _grade(info: mne.Info, names: list[str]) -> int:
    """Return the CTF compensation grade, which FIF keeps in the high bits of the coil type."""
    used = set(names)
    return max(int(ch["coil_type"]) >> 16 for ch in info["chs"] if ch["ch_name"] in used)


def _check_grade(data_grade: int, grade: int, what: str) -> None:
    if data_grade != grade:
        raise ValueError(
            f"The data have CTF compensation grade {data_grade} and the {what} has grade {grade}. "
            f"Call apply_gradient_compensation({grade}) on the raw data, or make the {what} from "
            "the info of these data."
        )


def _check_noise_scale(white: Array, evoked: mne.Evoked) -> None:
    """Warn when the baseline is far noisier or quieter than the covariance and nave predict."""
    baseline = white[:, quiet_samples(evoked) & (evoked.times < 0)]
    # Under two independent samples, removing the mean would remove most of the noise.
    if baseline.shape[1] < max(10, evoked.info["sfreq"] / max(evoked.info["lowpass"], 1e-9)):
        return
    baseline = baseline - baseline.mean(axis=1, keepdims=True)
    # Filters smear the response into the baseline, so the response's directions are left out.
    response = white[:, evoked.times >= 0]
    n_response = min(len(white) // 4, response.shape[1], 10)
    response = response[:, :: 1 + response.shape[1] // 200]  # 200 samples show its directions
    directions = np.linalg.svd(response, full_matrices=False)[0][:, :n_response]
    baseline -= directions @ (directions.T @ baseline)
    factor = evoked.nave * (baseline**2).mean(axis=1).sum() / (len(white) - n_response)
    noise_free = factor < 1e-9
    if not noise_free and not 1 / _NOISE_FACTOR_LIMIT < factor < _NOISE_FACTOR_LIMIT:
        warn(
            f"The baseline's variance is {factor:.3g} times what noise_cov and nave="
            f"{evoked.nave:g} predict. Check that evoked.nave is the number of trials, and that "
            "the covariance comes from single trials filtered like the data."
        )
