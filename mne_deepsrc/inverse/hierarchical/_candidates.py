"""From the modes of the divisions to the candidates of the evidence search."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree

from ..._utils.typing import Array
from ...forward._modes import N_MODES, Modes, uniform_mixtures
from ...solvers.common._head_error import head_operators
from ...solvers.common._leading import rough_leading_mixtures
from ...solvers.evidence._candidates import Candidates, Kind
from ...solvers.evidence._settings import Settings
from ...source_space._divisions import Divisions
from ...source_space._places import MEDIAL_TEMPORAL_LOBE, region_of
from ..common._prepare import Whitener

# Four modes hold over 98% of a finest patch's energy, and three are those of a dipole.
_MODES_PER_PATCH = 4
_DIPOLE_MODES = 3
# Half of the cortex's prior goes to single patches. Wide areas and mirror pairs share the rest.
_PRIOR_SHARES = {Kind.PATCH: 0.5, Kind.AREA: 0.25, Kind.MIRROR_PAIR: 0.25}


@dataclass(eq=False)
class CandidateTable:
    """The candidates, and what each stands for in the brain.

    The single candidates come first: patches, areas and deep divisions. Mirror pairs of them
    follow, and artifacts come last.

    Attributes
    ----------
    candidates : Candidates
    basis : array, shape (n_directions, rank)
        The whitened directions in which they are given.
    division : array of int, shape (n_single,)
        The division at the centre of each single candidate.
    mixing : sparse array, shape (n_single * N_MODES, n_divisions * N_MODES)
        Their own modes, as mixtures of the divisions' modes.
    pairs : array of int, shape (n_pairs, 2)
        The left and right candidate of each mirror pair.
    artifacts : list of str
        The name of each artifact candidate.
    """

    candidates: Candidates
    basis: Array
    division: Array
    mixing: sparse.csr_array
    pairs: Array
    artifacts: list[str]

    def members(self, candidate: int) -> list[int]:
        """Return the two sides of a mirror pair, or else the candidate itself."""
        if self.candidates.kind[candidate] == Kind.MIRROR_PAIR:
            return self.pairs[candidate - len(self.division)].tolist()
        return [candidate]

    def artifact(self, candidate: int) -> str:
        """Return the name of an artifact."""
        return self.artifacts[candidate - len(self.division) - len(self.pairs)]


def unit_energy(modes: Modes) -> Modes:
    """Scale each group to unit energy in place, so that depth does not count against a source."""
    energy = np.einsum("gmr,gmr->g", modes.fields, modes.fields)
    return modes.rescale(np.where(energy > 0, energy, 1) ** -0.5)


def make_candidates(
    divisions: Divisions,
    modes: Modes,
    whitener: Whitener,
    mri_to_head: Array,
    artifacts: dict[str, Array],
    settings: Settings,
) -> CandidateTable:
    """Build the candidates from the modes of all divisions and artifacts."""
    outside = np.concatenate([np.empty((0, 2 * N_MODES, whitener.rank)), *artifacts.values()])
    names = [name for name, group in artifacts.items() for _ in group]
    cortical = np.flatnonzero(~divisions.is_deep)
    division = np.r_[cortical, np.flatnonzero(divisions.is_deep)]
    single = _single_candidates(divisions, modes, mri_to_head, cortical, settings)
    pairs = _mirror_pairs(divisions, division)
    kind = np.r_[
        np.select([divisions.is_deep, divisions.is_finest], [Kind.DEEP, Kind.PATCH], Kind.AREA)[
            division
        ],
        np.full(len(pairs), Kind.MIRROR_PAIR),
        np.full(len(outside), Kind.ARTIFACT),
    ]
    diffuse, basis, spectrum, n_watched = _basis(single.fields, len(cortical), outside, settings)
    own = (single.fields.reshape(-1, whitener.rank) @ basis.T).reshape(len(division), N_MODES, -1)
    position = divisions.centroid[division]
    around = _surroundings(own, position, kind[: len(division)] != Kind.AREA, settings)
    fields = np.zeros((len(kind), 2 * N_MODES, len(basis)), np.float32)
    fields[: len(division)] = np.concatenate([own, around], axis=1)
    # A pair has the first half of each side's modes, with the sides taking turns.
    halves = np.r_[: N_MODES // 2, N_MODES : N_MODES + N_MODES // 2]
    both = fields[pairs][:, :, halves].transpose(0, 2, 1, 3) / np.sqrt(2)
    fields[kind == Kind.MIRROR_PAIR] = both.reshape(len(pairs), *fields.shape[1:])
    fields[kind == Kind.ARTIFACT] = outside @ basis.T
    # The cortical candidates are one family, the deep ones another, and each organ is its own.
    family = np.where(kind == Kind.DEEP, -1, -2)
    family[kind == Kind.ARTIFACT] = np.unique(names, return_inverse=True)[1]
    structure = np.zeros(len(kind), divisions.structure.dtype)
    structure[kind == Kind.DEEP] = divisions.structure[divisions.is_deep]
    # The temporal cortex rolls into the hippocampus and covers the amygdala. Where a source space
    # cuts it off is only as right as the anatomy.
    joined = [name for name in divisions.deep_structures if region_of(name) == MEDIAL_TEMPORAL_LOBE]
    is_eeg = np.array(whitener.ch_types) == "eeg"
    operators = head_operators(settings.head, diffuse, whitener.matrix, whitener.colorer, is_eeg)
    candidates = Candidates(
        modes=fields,
        kind=kind,
        family=family,
        structure=structure,
        borders_cortex=np.isin(structure, joined),
        log_prior=_log_prior(kind, structure[kind == Kind.DEEP], settings),
        near=_near(kind, position, pairs, settings.shortlist),
        spectrum=spectrum,
        n_watched=n_watched,
        head_operators=basis @ operators @ basis.T,
        settings=settings,
    )
    return CandidateTable(candidates, basis, division, single.currents, pairs, names)


def _single_candidates(
    divisions: Divisions, modes: Modes, mri_to_head: Array, cortical: Array, settings: Settings
) -> Modes:
    """Return the modes of each patch of any level with its neighbours, then of the deep divisions.

    A cortical candidate holds focal currents and uniform ones. Those cancel over a fold, and leave
    a field that is rare among its single dipoles but may be like a deep one. The result's
    ``currents`` are mixtures of the divisions' modes.
    """
    itself = sparse.eye_array(len(divisions), format="csr")
    uniform = _finest_within(divisions) @ uniform_mixtures(modes, divisions, mri_to_head)
    with_neighbors = (itself + settings.neighbor_weight * divisions.adjacency)[cortical]
    size = sparse.diags_array(settings.uniform_weight / np.sqrt(divisions.n_dipoles[cortical]))
    unmixed = sparse.eye_array(len(divisions) * N_MODES, format="csr")
    modes = Modes(modes.fields, unmixed, modes.energy)
    modes = modes.with_mixtures([size @ uniform[cortical], size @ with_neighbors @ uniform])
    focal = sparse.vstack([with_neighbors, itself[np.flatnonzero(divisions.is_deep)]])
    focal = focal @ sparse.diags_array(1 / divisions.strength)
    weights = sparse.hstack([focal, sparse.eye_array(focal.shape[0], len(cortical))], format="csr")
    return unit_energy(modes.merge(weights, _MODES_PER_PATCH))


def _finest_within(divisions: Divisions) -> sparse.csr_array:
    """Return which of the finest divisions each division holds."""
    holder = member = np.flatnonzero(divisions.is_finest)
    rows = []
    while len(holder):
        rows.append(np.c_[holder, member])
        member = member[divisions.parent[holder] >= 0]
        holder = divisions.parent[holder][divisions.parent[holder] >= 0]
    holder, member = np.vstack(rows).T
    return sparse.csr_array((np.ones(len(holder)), (holder, member)), shape=(len(divisions),) * 2)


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


def _basis(
    fields: Array, n_cortical: int, outside: Array, settings: Settings
) -> tuple[Array, Array, Array, int]:
    """Return the cortex's covariance, a basis that makes the background's diagonal, and λ.

    Last comes the number of watched directions. Without cortex, deep activity stands in for it.
    """
    groups = [group for group in np.split(fields, [n_cortical]) if len(group)]
    covariances = [_mean_covariance(group) for group in groups]
    diffuse = covariances[0]
    energy, directions = linalg.eigh(diffuse + sum(covariances), driver="evd")
    share = np.cumsum(energy[::-1]) / energy.sum()
    left_out = np.array([settings.quiet_energy, settings.ignored_energy])
    n_watched, n_kept = np.searchsorted(share, 1 - left_out) + 1
    directions = directions[:, ::-1][:, :n_kept]
    background = diffuse
    if len(outside):
        background = diffuse + settings.outside_share * (_mean_covariance(outside) - diffuse)
    spectrum, turn = linalg.eigh(directions.T @ background @ directions, driver="evd")
    basis = np.ascontiguousarray((directions @ turn[:, ::-1]).T)
    return diffuse, basis, spectrum[::-1].clip(0), int(n_watched)


def _mean_covariance(modes: Array) -> Array:
    flat = modes.reshape(-1, modes.shape[2])
    return flat.T @ flat / len(modes)


def _surroundings(own: Array, position: Array, is_small: Array, settings: Settings) -> Array:
    """Return the modes of the tissue around each small candidate, cortical and deep alike."""
    small = np.flatnonzero(is_small)
    cubes = np.floor(position[small] / settings.surrounding)
    cube = np.unique(cubes, axis=0, return_inverse=True)[1].ravel()
    centres = np.transpose([np.bincount(cube, x) / np.bincount(cube) for x in position[small].T])
    # Two rings of patches, or a part of the deep structure beside them.
    ranks = np.arange(min(2 * settings.shortlist, len(small))) + 1
    tissue = own[small[KDTree(position[small]).query(centres, ranks)[1]], :_DIPOLE_MODES]
    tissue = tissue.reshape(len(centres), -1, own.shape[2])
    modes = rough_leading_mixtures(tissue, N_MODES) @ tissue
    modes *= settings.displacement / np.linalg.norm(modes, axis=(1, 2), keepdims=True).clip(1e-12)
    around = np.zeros_like(own)
    around[small, : modes.shape[1]] = modes[cube]
    return around


def _log_prior(kind: Array, structure: Array, settings: Settings) -> Array:
    """Return log π of eq. 9. Deep structures are alike, however finely each is divided."""
    prior = np.ones(len(kind))
    for group, share in (_PRIOR_SHARES | {Kind.ARTIFACT: settings.artifact_prior}).items():
        prior[kind == group] = share / max((kind == group).sum(), 1)
    _, index, counts = np.unique(structure, return_inverse=True, return_counts=True)
    prior[kind == Kind.DEEP] = 1 / (counts[index] * len(counts))
    return np.log(prior) - settings.source_odds


def _near(kind: Array, position: Array, pairs: Array, count: int) -> Array:
    """Return each candidate itself, then the nearest deep ones or those of each other kind."""
    single = np.arange(len(position))
    owner = np.r_[single, np.flatnonzero(kind == Kind.MIRROR_PAIR).repeat(2)]
    places = position[np.r_[single, pairs.ravel()]]
    start = position[np.r_[single, pairs[:, 0]]]
    is_deep = kind[: len(start)] == Kind.DEEP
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
