"""What lies around each candidate: the tissue, the other candidates, and its mirror image."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ...._utils.typing import Array
from ....forward._modes import N_MODES
from ....solvers.common._leading import rough_leading_mixtures
from ....solvers.evidence._candidates import Kind
from ....solvers.evidence._settings import Settings
from ....source_space._divisions import Divisions
from ._singles import Singles

# A small candidate's first three modes are those of a dipole.
_DIPOLE_MODES = 3
# So many surroundings are decomposed at a time, to stay in the cache.
_BATCH = 64


@dataclass(frozen=True, eq=False)
class Neighborhood:
    """The neighbours of the single candidates, and of the mirror pairs that follow them.

    Attributes
    ----------
    tissue : array, shape (n_cubes, N_MODES, rank)
        The leading modes of the tissue around each of some cubes.
    cube : array of int, shape (n_single,)
        Which of them surrounds each candidate. The areas have -1, since they already hold focal
        currents all over their extent.
    pairs : array of int, shape (n_pairs, 2)
        The left and right candidate of each mirror pair.
    near : array of int, shape (n_single + n_pairs, n_near)
        Each candidate itself, then the nearest deep ones or those of each other kind.
    """

    tissue: Array
    cube: Array
    pairs: Array
    near: Array


def find_neighborhood(divisions: Divisions, singles: Singles, settings: Settings) -> Neighborhood:
    """Return the neighbours of the candidates."""
    pairs = _mirror_pairs(divisions, singles.division[: len(divisions)])
    near = _near(singles.kind, divisions.centroid[singles.division], pairs, settings.shortlist)
    return Neighborhood(*_surroundings(singles, len(divisions), settings), pairs, near)


def _mirror_pairs(divisions: Divisions, division: Array) -> Array:
    """Pair each left patch of the two finest levels with the right one at its mirror image."""
    side = divisions.structure[division]
    position = divisions.centroid[division]
    pairs = [np.empty((0, 2), int)]
    if {"lh", "rh"} <= set(side):
        left_centre, right_centre = (position[side == hemi].mean(axis=0) for hemi in ("lh", "rh"))
        across = (right_centre - left_centre) / np.linalg.norm(right_centre - left_centre)
        mirrored = position - 2 * np.outer(
            (position - (left_centre + right_centre) / 2) @ across, across
        )
        for level in divisions.levels[-2:]:
            at_level = divisions.level[division] == level
            left, right = (np.flatnonzero(at_level & (side == hemi)) for hemi in ("lh", "rh"))
            pairs.append(np.c_[left, right[KDTree(position[right]).query(mirrored[left])[1]]])
    return np.vstack(pairs)


def _surroundings(singles: Singles, first_sheet: int, settings: Settings) -> tuple[Array, Array]:
    """Return the tissue's modes, and the cube of each small candidate or sheet's middle."""
    small = np.flatnonzero(singles.kind != Kind.AREA)
    position = singles.position[small]
    cubes = np.floor(position / settings.surrounding)
    own = np.unique(cubes, axis=0, return_inverse=True)[1].ravel()
    centres = np.transpose([np.bincount(own, x) / np.bincount(own) for x in position.T])
    # Two rings of patches, or a part of the deep structure beside them.
    ranks = np.arange(min(2 * settings.shortlist, len(small))) + 1
    tree = KDTree(position)
    members = tree.query(centres, ranks)[1]
    dipoles = singles.modes.fields[small, :_DIPOLE_MODES]
    tissue = np.zeros((len(centres), N_MODES, dipoles.shape[2]))
    for start in range(0, len(centres), _BATCH):
        block = dipoles[members[start : start + _BATCH]]
        block = block.reshape(len(block), -1, block.shape[3])
        modes = rough_leading_mixtures(block, N_MODES) @ block
        tissue[start : start + _BATCH, : modes.shape[1]] = modes
    cube = np.full(len(singles.kind), -1)
    cube[small] = own
    cube[first_sheet:] = own[tree.query(singles.position[first_sheet:])[1]]
    return tissue, cube


def _near(kind: Array, position: Array, pairs: Array, count: int) -> Array:
    single = np.arange(len(kind))
    kind = np.r_[kind, np.full(len(pairs), Kind.MIRROR_PAIR)]
    owner = np.r_[single, np.arange(len(single), len(kind)).repeat(2)]
    places = position[np.r_[single, pairs.ravel()]]
    start = position[np.r_[single, pairs[:, 0]]]
    is_deep = kind == Kind.DEEP
    third = max(count // 3, 1)
    near = np.arange(len(kind))[:, None].repeat(1 + count + 2 * third, axis=1)
    for group, movers, first, number in (
        (Kind.DEEP, is_deep, 1, count),
        (Kind.PATCH, ~is_deep, 1, count),
        (Kind.AREA, ~is_deep, 1 + count, third),
        (Kind.MIRROR_PAIR, ~is_deep, 1 + count + third, third),
    ):
        targets = np.flatnonzero(kind[owner] == group)
        number = min(number, len(targets))
        if number and movers.any():
            nearest = KDTree(places[targets]).query(start[movers], np.arange(number) + 1)[1]
            near[np.flatnonzero(movers), first : first + number] = owner[targets[nearest]]
    return near
