"""Standard montages on the template's scalp.

A maker's montage lies on a sphere or on another head. Moved rigidly onto the template, it puts
electrodes up to 30 mm from where a cap would have them.
"""

import numpy as np
from mne.transforms import apply_trans
from scipy.interpolate import RBFInterpolator

from .._utils.typing import Array
from ..forward._electrodes import (
    FEWEST_FOR_A_SHAPE,
    covers_a_head,
    directions,
    fit_sphere,
    matching_montages,
    site_name,
    standard_positions,
)
from ._labels import biosemi_labels, without_reference
from ._scalp_fit import Scalp, fit_scalp
from ._sites import scalp_sites
from .template._surfaces import project_to_scalp

# Files round a montage's positions to less than this (m); measured ones differ by ten times more.
_ROUNDING = 0.0005


def template_sites(names: list[str]) -> dict[str, Array]:
    """Return the places on the template (MRI frame, m) of those names that the 10-05 system has."""
    sites = scalp_sites()
    return {name: sites[site_name(name)] for name in names if site_name(name) in sites}


def named_sites(names: list[str], *, lettered: bool = True) -> dict[str, Array]:
    """Do as ``template_sites`` if most are 10-05 names, or with ``lettered`` BioSemi's A1 to H32.

    BioSemi's "C3" of 128 is not the C3 of the 10-05 system.
    """
    labels = without_reference(names)
    if lettered and (cap := biosemi_labels(list(labels.values()))):
        kind, own = cap
        places = standard_positions(kind)
        chosen = {name: own[label] for name, label in labels.items() if label in own}
        if "fp1" in places:  # the smaller caps have 10-05 sites
            sites = template_sites(list(chosen.values()))
            return {name: sites[site] for name, site in chosen.items()}
        sites = place_standard_net({f"#{site}": place for site, place in places.items()}) or {}
        return {name: sites[f"#{site.lower()}"] for name, site in chosen.items()}
    known = template_sites(list(labels.values()))
    sites = {name: known[label] for name, label in labels.items() if label in known}
    return sites if len(sites) >= 0.7 * len(names) else {}


def place_standard_net(electrodes: dict[str, Array]) -> dict[str, Array] | None:
    """Return a standard net's places on the template (MRI frame, m), or None for a measured net."""
    names, points = list(electrodes), np.array(list(electrodes.values())).reshape(-1, 3)
    sites = named_sites(names, lettered=False)
    if len(names) < FEWEST_FOR_A_SHAPE:  # too few to tell, or to fit a head to
        return sites if len(sites) == len(names) else None
    standard = _in_frame_of_montage(electrodes)
    if standard is None and not _on_a_sphere(points):
        return None
    points = points if standard is None else standard
    if len(sites) == len(names):
        return sites
    if sites:
        rows = [names.index(name) for name in sites]
        rays = directions(points)
        return dict(zip(names, _warp(rays, rays[rows], np.array(list(sites.values()))))) | sites
    if _on_a_sphere(points):
        # Makers agree that the equator passes through Fpz, T7 and Oz.
        cap = standard_positions("easycap-M1")
        sites = template_sites(list(cap))
        anchors = directions(np.array([cap[name] for name in sites]))
        return dict(zip(names, _warp(directions(points), anchors, np.array(list(sites.values())))))
    empty = np.empty((0, 3))
    fit = fit_scalp(Scalp.of_template(), points, empty, empty)
    return dict(zip(names, project_to_scalp(apply_trans(fit.affine, points))))


def _on_a_sphere(points: Array) -> bool:
    if not covers_a_head(points):
        return False
    centre, radius = fit_sphere(points)
    return bool(np.linalg.norm(points - centre, axis=1).std() < 10 * _ROUNDING * radius)


def _in_frame_of_montage(electrodes: dict[str, Array]) -> Array | None:
    """Return the points as MNE has them, if they are one of its montages in any frame and unit."""
    points = np.array(list(electrodes.values()))
    for ours, theirs in matching_montages(electrodes):
        middle, their_middle = ours.mean(axis=0), theirs.mean(axis=0)
        left, sizes, right = np.linalg.svd((ours - middle).T @ (theirs - their_middle))
        linear = left @ right * sizes.sum() / max(((ours - middle) ** 2).sum(), 1e-30)
        errors = np.linalg.norm((ours - middle) @ linear + their_middle - theirs, axis=1)
        if np.median(errors) < _ROUNDING:
            return (points - middle) @ linear + their_middle
    return None


def _warp(rays: Array, anchors: Array, places: Array) -> Array:
    """Carry directions onto the scalp, by the smoothest map that takes anchors to their places."""
    # The smoothing only lets two names share one anchor, as T3 and T7 do.
    return project_to_scalp(RBFInterpolator(anchors, places, smoothing=1e-4)(rays))
