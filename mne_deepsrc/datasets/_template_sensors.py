"""Sensors around the template head, and the noise that they would record."""

from collections.abc import Sequence

import mne
import numpy as np
from mne.transforms import Transform, apply_trans, invert_transform, rotation, translation
from scipy.spatial.distance import cdist

from .._utils.checks import check_number, check_option, check_type, suggest
from .._utils.typing import Array, Verbose
from ..forward._electrodes import electrode_positions
from ..head._montage import place_standard_net
from ..head._sites import scalp_sites
from ..head.template._surfaces import project_to_scalp, read_scalp
from ..io._paths import FSAVERAGE

#: The helmet's tilt about the ear-to-ear axis (degrees) and its origin (head frame, m). These leave
#: about 20 mm between the scalp and the nearest coil, as the wall of a dewar does.
_HELMETS = {"neuromag": (-5.0, (0.0, -0.002, 0.0525)), "ctf275": (-5.0, (0.0, 0.0176, 0.061))}
#: A usual cap of 60 electrodes of the 10-10 system, row by row from the front.
_CAP = """
    Fp1 Fpz Fp2 AF7 AFz AF8 F7 F5 F3 F1 Fz F2 F4 F6 F8 FT7 FC5 FC3 FC1 FCz FC2 FC4 FC6 FT8
    T7 C5 C3 C1 Cz C2 C4 C6 T8 TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8
    P9 P7 P5 P3 P1 Pz P2 P4 P6 P8 P10 PO7 POz PO8 O1 Oz O2 Iz
""".split()
#: Every so many scalp vertices serve as digitized head shape: about a hundred, as in practice.
_HEAD_SHAPE_STEP = 10

# The noise levels follow the covariance of MNE's sample recording (single trials, 40 Hz low-pass).
#: Standard deviation of the sensors' own noise, in T, T/m and V: the floor of its eigenvalues.
_SENSOR_NOISE = {"mag": 20e-15, "grad": 1.7e-12, "eeg": 0.55e-6}
#: Root of the summed variance of the background dipoles (Am), which gives its gradiometers
#: and its electrodes about their real power.
_BRAIN_NOISE = 95e-9
#: Skin and muscle add noise (V) that electrodes share over this distance (m). Without it the model
#: is far smoother than the real covariance, whose middle eigenvalues set both numbers.
_SCALP_NOISE, _SCALP_REACH = 1.5e-6, 0.035
#: The sphere that stands for an adult head: its centre in the head frame and its radius, in m.
_SPHERE_CENTER, _SPHERE_RADIUS = (0.0, 0.01, 0.045), 0.09
#: Background dipoles fill the depths of the cortex (radii in m) above the base of the skull. With
#: three directions each, they outnumber the channels of any array several times.
_N_DIPOLES, _DIPOLE_RADII, _LOWEST_SINE = 500, (0.04, 0.072), -0.4


@mne.verbose
def make_template_info(
    *,
    meg: str | None = "neuromag",
    eeg: bool | str | Sequence[str] = True,
    sfreq: float = 1000.0,
    verbose: Verbose = None,
) -> mne.Info:
    """Place real sensor arrays around the template head.

    Use the result with ``trans="fsaverage"``. It needs neither a download nor an extra.

    Parameters
    ----------
    meg : "neuromag" | "ctf275" | None
        The MEG system: 102 magnetometers and 204 planar gradiometers, or 274 axial gradiometers
        without reference channels. The nearest coil is about 20 mm from the scalp.
    eeg : bool | str | sequence of str
        True gives 60 electrodes of the 10-10 system. Or give the name of a montage in
        :func:`mne.channels.get_builtin_montages`, or names of the 10-05 system in any letter case.
        The electrodes are put where a cap would have them on the template's scalp.
    sfreq : float
        The sampling rate, in Hz.
    %(verbose)s

    Returns
    -------
    info : mne.Info
        The channels, with fiducials, head shape and, for EEG, an average-reference projector.
    """
    check_option("meg", meg or None, (*_HELMETS, None))
    sfreq = check_number("sfreq", sfreq, 0, strict=True, unit="Hz")
    to_mri = mne.read_trans(FSAVERAGE / "fsaverage-trans.fif")
    to_head = invert_transform(to_mri)
    electrodes = {} if eeg is False or eeg is None else _place_electrodes(eeg, to_mri)
    coils = mne.channels.read_meg_canonical_info(meg)["chs"] if meg else []
    if not coils and not electrodes:
        raise ValueError("There are no channels. Ask for meg, eeg or both.")

    names = [coil["ch_name"] for coil in coils] + list(electrodes)
    info = mne.create_info(names, sfreq, ["mag"] * len(coils) + ["eeg"] * len(electrodes))
    for channel, coil in zip(info["chs"], coils):
        channel.update(coil)
    if meg:
        tilt, origin = _HELMETS[meg]
        placement = translation(*origin) @ rotation(x=np.deg2rad(tilt))
        info["dev_head_t"] = Transform("meg", "head", placement)

    fiducials = mne.io.read_fiducials(FSAVERAGE / "fsaverage-fiducials.fif")[0]
    lpa, nasion, rpa = apply_trans(to_head, np.array([point["r"] for point in fiducials]))
    scalp = apply_trans(to_head, read_scalp()["rr"])
    montage = mne.channels.make_dig_montage(
        {name: apply_trans(to_head, point) for name, point in electrodes.items()},
        nasion=nasion,
        lpa=lpa,
        rpa=rpa,
        hsp=scalp[scalp[:, 2] > 0][::_HEAD_SHAPE_STEP],
        coord_frame="head",
    )
    info.set_montage(montage)
    if not electrodes:
        return info
    blank = mne.EvokedArray(np.zeros((len(names), 1)), info)
    return blank.set_eeg_reference(projection=True, verbose=False).info


def _place_electrodes(eeg: bool | str | Sequence[str], to_mri: Transform) -> dict[str, Array]:
    """Return each electrode's place on the scalp (MRI frame, m)."""
    if isinstance(eeg, str):
        montage = mne.channels.make_standard_montage(eeg)
        cap = mne.create_info(montage.ch_names, 1000.0, "eeg").set_montage(montage)
        electrodes = electrode_positions(cap)
        points = apply_trans(to_mri, list(electrodes.values()))
        return place_standard_net(electrodes) or dict(zip(electrodes, project_to_scalp(points)))
    names, sites = _CAP if isinstance(eeg, bool) else list(eeg), scalp_sites()
    for name in names:
        if str(name).lower() not in sites:
            raise ValueError(
                f"eeg holds {name!r}, which is no electrode of the 10-05 system."
                + suggest(str(name), _CAP)
            )
    if len({name.lower() for name in names}) < max(len(names), 2):
        raise ValueError(f"eeg must name at least two electrodes, each once, got {names}.")
    return {name: sites[name.lower()] for name in names}


@mne.verbose
def make_template_covariance(info: mne.Info, *, verbose: Verbose = None) -> mne.Covariance:
    """Model the single-trial noise of a recording: background brain activity plus sensor noise.

    Parameters
    ----------
    info : mne.Info
        Any MEG or EEG channels with positions, such as those of :func:`make_template_info`.
    %(verbose)s

    Returns
    -------
    noise_cov : mne.Covariance
        A full covariance of the MEG and EEG channels. Projectors are left for the whitener to
        apply, so it has full rank.

    Notes
    -----
    The background is 500 independent dipoles at the depths of the cortex in a spherical head, and
    neighbouring electrodes share some noise of the scalp. The levels follow MNE's sample recording,
    low-passed at 40 Hz. There are no blinks, heartbeats or room noise.
    """
    check_type("info", info, mne.Info, "Pass evoked.info.")
    picks = mne.pick_types(info, meg=True, eeg=True, ref_meg=False, exclude=())
    if not len(picks):
        raise ValueError("info has no MEG or EEG channel to model the noise of.")
    names = [info["ch_names"][pick] for pick in picks]
    kinds = np.array(info.get_channel_types(picks))
    src = mne.setup_volume_source_space(pos=_background_dipoles(), verbose=False)
    gain = np.zeros((len(names), 3 * _N_DIPOLES))
    for is_eeg in (False, True):
        rows = (kinds == "eeg") == is_eeg
        if not rows.any():
            continue
        radius = _SPHERE_RADIUS if is_eeg else None
        sphere = mne.make_sphere_model(_SPHERE_CENTER, radius, verbose=False)
        fwd = mne.make_forward_solution(
            info,
            None,
            src,
            sphere,
            meg=not is_eeg,
            eeg=is_eeg,
            ignore_ref=not info.compensation_grade,
            verbose=False,
        )
        fields = fwd["sol"]["data"][[fwd.ch_names.index(names[i]) for i in np.flatnonzero(rows)]]
        gain[rows] = fields * _BRAIN_NOISE / np.sqrt(gain.shape[1])
    data = gain @ gain.T + np.diag([_SENSOR_NOISE[kind] ** 2 for kind in kinds])
    eeg = np.flatnonzero(kinds == "eeg")
    places = np.array([info["chs"][pick]["loc"][:3] for pick in picks[eeg]]).reshape(-1, 3)
    closeness = np.exp(-0.5 * (cdist(places, places) / _SCALP_REACH) ** 2)
    data[np.ix_(eeg, eeg)] += _SCALP_NOISE**2 * closeness
    bads = [name for name in info["bads"] if name in names]
    # The model is exact, so it claims far more degrees of freedom than any array has channels.
    return mne.Covariance(data, names, bads, [], nfree=100_000)


def _background_dipoles() -> dict[str, Array]:
    """Spread dipoles evenly in direction (a golden-angle spiral) and in depth."""
    index = np.arange(_N_DIPOLES)
    z = np.linspace(_LOWEST_SINE, 1, _N_DIPOLES, endpoint=False)
    angle = index * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - z**2)
    rays = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])
    radii = np.interp(index * np.sqrt(2) % 1, (0, 1), _DIPOLE_RADII)
    return {"rr": _SPHERE_CENTER + radii[:, None] * rays, "nn": rays}
