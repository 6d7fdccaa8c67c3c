"""What EEG channels are, and what the shape of their net says about its frame."""

import re
from collections.abc import Collection
from functools import cache

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree

from .._utils.typing import Array

# Fewer electrodes than this do not show the shape of a net.
FEWEST_FOR_A_SHAPE = 8
# Two makers' positions for the same names differ by a median of up to 10 degrees.
_SAME_LAYOUT = np.radians(15)
# Makers and heads tilt a net by up to 25 degrees. A wrong axis convention turns it by 90 or more.
_TURNED = np.radians(50)


def bipolar_channels(info: mne.Info) -> list[str]:
    """Return the good EEG channels that are differences between pairs of electrodes."""
    chs = [info["chs"][pick] for pick in mne.pick_types(info, eeg=True, exclude="bads")]
    marked = [ch["ch_name"] for ch in chs if ch["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR]
    # Clinical files say so only in names such as "EEG Fp1-F7". Ears and mastoids are references.
    cathodes = {}
    for ch in chs:
        pair = re.fullmatch(r"(?:eeg )?(\w+) ?- ?(\w+)", ch["ch_name"].lower())
        if pair and not np.nan_to_num(ch["loc"][3:6]).any():
            sites = standard_positions("1005").keys()
            if set(pair.groups()) <= sites and pair[2] not in ("a1", "a2", "m1", "m2"):
                cathodes[ch["ch_name"]] = pair[2]
    common_reference = 2 * len(cathodes) > len(chs) and len(set(cathodes.values())) == 1
    return marked if common_reference else list(dict.fromkeys([*marked, *cathodes]))


def bipolar_message(names: list[str]) -> str:
    """Say what is wrong with bipolar channels."""
    return (
        f"{len(names)} EEG channels are bipolar ({', '.join(names[:4])}), and would be modelled as "
        "single electrodes. Use the referential recording, or give those channels another type, "
        'such as "eog", with set_channel_types.'
    )


def check_not_csd(info: mne.Info, names: Collection[str] = ()) -> None:
    """Refuse current source density in place of the channels ``names``, or of all MEG and EEG."""
    csd = {info["ch_names"][pick] for pick in mne.pick_types(info, csd=True, exclude=())}
    others = mne.pick_types(info, meg=True, eeg=True, ref_meg=False, exclude=())
    if csd and (csd.intersection(names) or not len(others)):
        raise ValueError(
            "The data are current source density (CSD), which no forward models. Pass the "
            "potentials from before compute_current_source_density."
        )


def electrode_positions(info: mne.Info) -> dict[str, Array]:
    """Return the head-frame position of each EEG channel that has one."""
    chs = [info["chs"][pick] for pick in mne.pick_types(info, eeg=True, exclude=())]
    places = {ch["ch_name"]: ch["loc"][:3] for ch in chs}
    return {name: p for name, p in places.items() if np.isfinite(p).all() and p.any()}


@cache
def site_name(channel: str) -> str:
    """Return the form in which electrode names are compared: "EEG Fp1-REF" and "Fp1." are "fp1"."""
    name = re.sub(r"^eeg[ _]+(?=[a-z])", "", channel.lower())
    return re.sub(r"-(ref|le|avg?|[am][12])$", "", name).strip(". ")


@cache
def standard_positions(kind: str) -> dict[str, Array]:
    """Return a montage of MNE's in the head frame, by site. "1005" is on fsaverage's scalp."""
    if kind == "1005":
        # Before MNE 1.13, the only 10-05 positions are those on another head, Colin27.
        if "fsaverage_1005" not in mne.channels.get_builtin_montages():
            return standard_positions("standard_1005")
        # Colin27 adds the ears, the mastoids, and the old names of four temporal sites.
        return standard_positions("colin27_1005") | standard_positions("fsaverage_1005")
    montage = mne.channels.transform_to_head(mne.channels.make_standard_montage(kind))
    return {name.lower(): place for name, place in montage.get_positions()["ch_pos"].items()}


def matching_montages(electrodes: dict[str, Array]) -> list[tuple[Array, Array]]:
    """Return these positions beside those of each montage of MNE's that has most of the names."""
    pairs = []
    for kind in mne.channels.get_builtin_montages():
        if kind.startswith("artinis"):  # optodes
            continue
        sites = standard_positions(kind)
        shared = [name for name in electrodes if site_name(name) in sites]
        if len(shared) >= max(FEWEST_FOR_A_SHAPE, 0.7 * len(electrodes)):
            ours = np.array([electrodes[name] for name in shared])
            pairs.append((ours, np.array([sites[site_name(name)] for name in shared])))
    return pairs


def fit_sphere(points: Array) -> tuple[Array, float]:
    """Return the centre and radius of the sphere nearest to the points."""
    design = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(design, (points**2).sum(axis=1), rcond=None)[0][:3]
    return centre, float(np.linalg.norm(points - centre, axis=1).mean())


def directions(points: Array, centre: Array | None = None) -> Array:
    """Return unit vectors to the points from a centre, by default that of their sphere."""
    arms = points - (fit_sphere(points)[0] if centre is None else centre)
    return arms / np.linalg.norm(arms, axis=1, keepdims=True).clip(1e-12)


def covers_a_head(points: Array) -> bool:
    """Tell whether the points spread far enough in every direction to fix a sphere."""
    if len(points) < FEWEST_FOR_A_SHAPE:
        return False
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(spread[2] > 0.3 * spread[0])  # a hemisphere has 0.5, and a patch or a ring near 0


def wrong_turn(electrodes: dict[str, Array]) -> str | None:
    """Say how a net is turned or mirrored, given in a frame of right, front and up; or None."""
    points = np.array(list(electrodes.values())).reshape(-1, 3)
    if not covers_a_head(points):
        return None
    fits = []
    for ours, theirs in matching_montages(electrodes):
        ours, theirs = directions(ours), directions(theirs)
        left, _, right = np.linalg.svd(ours.T @ theirs)
        turn = left @ right
        fits.append((np.median(np.linalg.norm(ours @ turn - theirs, axis=1)), turn))
    if fits and (best := min(fits, key=lambda fit: fit[0]))[0] < _SAME_LAYOUT:
        if np.linalg.det(best[1]) < 0:
            return "mirrored"
        angle = np.arccos(np.clip((np.trace(best[1]) - 1) / 2, -1, 1))
        return f"turned by {np.degrees(angle):.0f} degrees" if angle > _TURNED else None
    # Whatever the names, a net mirrors itself from left to right, and not from front to back.
    rays = directions(points)
    tree = KDTree(rays)
    across, along = (tree.query(rays * flip)[0].mean() for flip in ([-1, 1, 1], [1, -1, 1]))
    if across > np.radians(3) and across > 2.5 * along:
        return "turned by 90 degrees"
    return None
