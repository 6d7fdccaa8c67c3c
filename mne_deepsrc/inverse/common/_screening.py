"""What the values of a recording show that its header does not: dead channels and wrong units."""

from collections.abc import Sequence
from copy import copy

import mne
import numpy as np
from scipy.spatial.distance import cdist

from ..._utils.checks import some, warn
from ..._utils.typing import Array
from ...forward._electrodes import FEWEST_FOR_A_SHAPE, electrode_positions

# Even beside the reference, a live channel has a tenth of the typical one's amplitude.
_DEAD = 0.03
# A live sensor that a strong field happens to miss still has this share of the typical noise, which
# is what the few strongest time courses leave.
_NOISELESS, _N_SIGNALS = 0.2, 3
# Ten samples show a channel's amplitude, and this many spare long data.
_FEWEST_SAMPLES, _MOST_SAMPLES = 10, 500
_N_PIECES = 10
# A reference's own potential is in all other channels, with this share of their amplitude or more.
_COMMON = 0.15
# It differs from its neighbours by under so many times as much as the typical electrode does.
_STRANGE = 2.5
# The median channel stays far under these, even in a pulse of TMS or with an offset of its own.
# Microvolts, femtotesla and z-scores lie a hundred times above them or more.
_LARGEST = dict(eeg=0.01, mag=1e-6, grad=1e-4)
_UNITS = dict(eeg="volts", mag="tesla", grad="tesla per metre")
_FACTORS = dict(eeg="microvolts by 1e-6", mag="fT by 1e-15", grad="fT/cm by 1e-13")


def screen_evoked(evoked: mne.Evoked) -> tuple[mne.Evoked, list[str]]:
    """Return the average with its dead channels marked as bad, and sentences that name them.

    The result may share its data with ``evoked``, which is left as it is.
    """
    dead, notes = screen(evoked.info, evoked.data)
    if dead:
        evoked = copy(evoked)
        evoked.info = with_bads(evoked.info, dead)
    return evoked, notes


def without_dead(evoked: mne.Evoked) -> mne.Evoked:
    """Do as ``screen_evoked`` for a method whose result keeps no notes, and warn instead."""
    screened, notes = screen_evoked(evoked)
    if screened is not evoked:
        warn(" ".join(notes))
    return screened


def screen_recording(
    inst: mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw,
) -> tuple[list[str], list[str]]:
    """Do as ``screen``, on a few pieces from all over a recording."""
    if isinstance(inst, mne.Evoked):
        return screen(inst.info, inst.data)
    if isinstance(inst, mne.BaseEpochs):
        pieces = list(inst[:: 1 + len(inst.events) // _N_PIECES].get_data(verbose="error"))
    else:
        starts = np.linspace(0, max(inst.n_times - _MOST_SAMPLES, 0), _N_PIECES).astype(int)
        pieces = [inst.get_data(start=n, stop=n + _MOST_SAMPLES, verbose="error") for n in starts]
    if not pieces:
        return [], []
    return screen(inst.info, np.hstack([piece - piece[:, :1] for piece in pieces]))


def with_bads(info: mne.Info, names: Sequence[str]) -> mne.Info:
    """Return a copy of an info in which these channels are bad too."""
    info = info.copy()
    info["bads"] = list(dict.fromkeys([*info["bads"], *names]))
    return info


def screen(info: mne.Info, data: Array) -> tuple[list[str], list[str]]:
    """Refuse wrong units. Return the good channels that hold no signal, and sentences about them.

    ``data`` is (n_channels, n_samples), in the order of ``info``.
    """
    if np.iscomplexobj(data) or not data.size:  # the whitener refuses these
        return [], []
    data = data[:, :: 1 + data.shape[1] // _MOST_SAMPLES]
    names, types = np.array(info["ch_names"]), np.array(info.get_channel_types())
    good = np.isin(types, list(_LARGEST)) & ~np.isin(names, info["bads"])
    good &= np.isfinite(data).all(axis=1)
    data, names, types = data[good].astype(float), names[good], types[good]
    # In a few samples or in one map, the values are the signal, and their changes are noise.
    if data.shape[1] >= _FEWEST_SAMPLES and np.ptp(data, axis=1).any():
        data -= data[:, :1]
        data -= data.mean(axis=1, keepdims=True)
    if not data.any():
        return [], []
    dead, notes = [], []
    for kind in dict.fromkeys(types.tolist()):
        own, values = names[types == kind], data[types == kind]
        _check_unit(kind, values)
        flat = _are_flat(values)
        if kind == "eeg" and flat.sum() == 1 and _is_reference(info, own, values, flat):
            notes.append(f"{own[flat][0]} is flat, and was taken for the reference electrode.")
        else:
            dead += own[flat].tolist()
    if dead:
        verbs = ("is", "was") if len(dead) == 1 else ("are", "were")
        notes.append("{} {} flat or dead, and {} left out.".format(some(dead, 12), *verbs))
    return dead, notes


def _check_unit(kind: str, data: Array) -> None:
    size = np.median(np.sqrt((data**2).mean(axis=1)))
    if size > _LARGEST[kind]:
        raise ValueError(
            f"The typical {kind} channel has an amplitude of {size:.3g} {_UNITS[kind]}, which no "
            f"brain gives. The unit must be {_UNITS[kind]}: multiply {_FACTORS[kind]}. Data that "
            "were z-scored or scaled channel by channel have lost their field patterns; pass the "
            "unscaled ones."
        )


def _are_flat(data: Array) -> Array:
    """Tell which channels of one type have neither the others' signal nor their noise."""
    sizes = np.linalg.norm(data, axis=1)
    flat = sizes == 0
    if flat.all() or data.shape[1] < _FEWEST_SAMPLES:
        return flat
    typical = np.median(sizes[~flat])
    weak = sizes < _DEAD * typical
    if (weak == flat).all():
        return flat
    courses = np.linalg.svd(data, full_matrices=False)[2][: min(len(data) // 3, _N_SIGNALS)]
    noise = np.linalg.norm(data - data @ courses.T @ courses, axis=1)
    floor = np.median(noise[~flat])
    if floor < 1e-5 * typical:  # a simulation without noise
        return flat
    return flat | (weak & (noise < _NOISELESS * floor))


def _is_reference(info: mne.Info, names: Array, data: Array, flat: Array) -> bool:
    """Tell whether the zero of one electrode is its true potential, as the others bear out."""
    places = electrode_positions(info)
    if data[flat].any() or len(names) < FEWEST_FOR_A_SHAPE or not places.keys() >= set(names):
        return False
    # How far each electrode lies from a spline through the others, in units of that spline's error.
    points = np.array([places[name] for name in names])
    points = (points - points.mean(axis=0)) / points.std().clip(1e-12)
    trend = np.c_[np.ones(len(points)), points]
    system = np.block([[-cdist(points, points), trend], [trend.T, np.zeros((4, 4))]])
    inverse = np.linalg.pinv(system, hermitian=True)[: len(points), : len(points)]
    errors = np.linalg.norm(inverse @ data, axis=1) / np.sqrt(inverse.diagonal().clip(1e-12))
    common = data.mean(axis=0)
    least = _COMMON * np.median(np.linalg.norm(data - common, axis=1))
    # At the cap's rim the spline is poor, but still predicts a reference far better than the mean.
    gap = errors[flat][0] / np.sqrt(inverse.diagonal()[flat][0].clip(1e-12))
    if gap < np.linalg.norm(common) / _STRANGE:
        return True
    return bool(np.linalg.norm(common) >= least and errors[flat][0] < _STRANGE * np.median(errors))
