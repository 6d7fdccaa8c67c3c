"""From the modes of the divisions to the candidates of the evidence search."""

import operator
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree

from ...._utils.typing import Array
from ....forward._modes import N_MODES, Modes
from ....forward._outside import UNLOCKED, template_to_mri
from ....head._error import HeadPriors
from ....solvers.evidence._candidates import Candidates, Kind
from ....solvers.evidence._settings import Settings
from ....source_space._divisions import Divisions
from ....source_space._places import region_of
from ...common._prepare import Whitener
from ._head_operators import make_head_operators
from ._neighborhood import Neighborhood
from ._singles import Singles, net_moments

# Half of the cortex's prior goes to single patches. Areas and sheets share a quarter.
_PRIOR_SHARES = {Kind.PATCH: 0.5, Kind.AREA: 0.25, Kind.MIRROR_PAIR: 0.25}
# What a displacement does is learnt in the deep structures, and holds this far (m) around them.
# Further out, a candidate's neighbours stand in for it.
_REACH = 0.025


@dataclass(eq=False)
class CandidateTable:
    """The candidates, and what each stands for in the brain.

    The single candidates come first: patches, areas, deep divisions and sheets. Mirror pairs
    follow, and artifacts come last.

    Attributes
    ----------
    candidates : Candidates
    basis : array, shape (n_directions, rank)
        The whitened directions in which they are given.
    division : array of int, shape (n_single,)
        The division at the centre of each single candidate.
    factors : list of sparse array
        Their product holds the single candidates' own modes, as mixtures of the divisions' modes.
    pairs : array of int, shape (n_pairs, 2)
        The left and right candidate of each mirror pair.
    artifacts : list of str
        The name of each artifact candidate.
    position : array, shape (n_single, 3)
        The middle of each single candidate, in m.
    priors : HeadPriors
        Those of the head's error.
    has_meg : bool
        Whether MEG holds the sources in their places, whatever the conductor under the brain does.
    """

    candidates: Candidates
    basis: Array
    division: Array
    factors: list[sparse.csr_array]
    pairs: Array
    artifacts: list[str]
    position: Array
    priors: HeadPriors
    has_meg: bool

    def members(self, candidate: int) -> list[int]:
        """Return the two sides of a mirror pair, or else the candidate itself."""
        if self.candidates.kind[candidate] == Kind.MIRROR_PAIR:
            return self.pairs[candidate - len(self.division)].tolist()
        return [candidate]

    def mixture(self, candidate: int, amplitudes: Array) -> Array:
        """Return some amplitudes of a single candidate's own modes as those of the divisions'."""
        own = self.factors[0][candidate * N_MODES : (candidate + 1) * N_MODES]
        return reduce(operator.matmul, self.factors[1:], amplitudes @ own)

    def artifact(self, candidate: int) -> str:
        """Return the name of an artifact."""
        return self.artifacts[candidate - len(self.division) - len(self.pairs)]


def make_candidates(
    divisions: Divisions,
    singles: Singles,
    neighborhood: Neighborhood,
    whitener: Whitener,
    artifacts: dict[str, Array],
    settings: Settings,
    modes: Modes,
    deep_points: Modes,
    priors: HeadPriors,
    mri_head_t: Array,
) -> CandidateTable:
    """Add mirror pairs and artifacts to the single candidates, and give all their priors."""
    # Currents are given in the head frame, which follows the fiducials and not the brain.
    axes = linalg.polar((mri_head_t @ template_to_mri(divisions))[:3, :3])[0]
    outside = np.concatenate([np.empty((0, 2 * N_MODES, whitener.rank)), *artifacts.values()])
    names = [name for name, group in artifacts.items() for _ in group]
    division = singles.division
    pairs = neighborhood.pairs
    kind = np.r_[
        singles.kind, np.full(len(pairs), Kind.MIRROR_PAIR), np.full(len(outside), Kind.ARTIFACT)
    ]
    patches = singles.modes.fields[: len(divisions)]
    diffuse, basis, spectrum, n_watched = _basis(patches, divisions, outside, settings)
    tissue = _in_basis(neighborhood.tissue, basis)
    tissue *= settings.displacement / np.linalg.norm(tissue, axis=(1, 2), keepdims=True).clip(1e-12)
    surrounded = np.flatnonzero(neighborhood.cube >= 0)
    fields = np.zeros((len(kind), 2 * N_MODES, len(basis)), np.float32)
    fields[: len(division), :N_MODES] = _in_basis(singles.modes.fields, basis)
    fields[surrounded, N_MODES:] = tissue[neighborhood.cube[surrounded]]
    # A pair has the first half of each side's modes, with the sides taking turns.
    halves = np.r_[: N_MODES // 2, N_MODES : N_MODES + N_MODES // 2]
    both = fields[pairs[..., None], halves].transpose(0, 2, 1, 3) / np.sqrt(2)
    factors = [singles.modes.currents, *singles.factors]
    both[:, : N_MODES // 2] = _in_step(
        both[:, : N_MODES // 2], net_moments(factors, modes) @ axes, pairs, settings
    )
    fields[kind == Kind.MIRROR_PAIR] = both.reshape(len(pairs), *fields.shape[1:])
    fields[kind == Kind.ARTIFACT] = outside @ basis.T
    structure = np.zeros(len(kind), divisions.structure.dtype)
    structure[kind == Kind.DEEP] = divisions.structure[divisions.is_deep]
    near = np.arange(len(kind))[:, None].repeat(neighborhood.near.shape[1], axis=1)
    near[: len(neighborhood.near)] = neighborhood.near
    operators = make_head_operators(
        priors, settings.head, divisions, deep_points, whitener, diffuse, basis, axes
    )
    gaps = _gaps(divisions, singles, pairs, len(kind))
    candidates = Candidates(
        modes=fields,
        kind=kind,
        family=_families(kind, structure[kind == Kind.DEEP], names),
        structure=structure,
        log_prior=_log_prior(kind, structure[kind == Kind.DEEP], names, gaps, settings),
        near=near,
        depth=np.exp(-((gaps / _REACH) ** 4)),
        spectrum=spectrum,
        n_watched=n_watched,
        head_operators=operators,
        settings=settings,
    )
    has_meg = set(whitener.ch_types) != {"eeg"}
    return CandidateTable(
        candidates, basis, division, factors, pairs, names, singles.position, priors, has_meg
    )


def _in_step(sides: Array, moments: Array, pairs: Array, settings: Settings) -> Array:
    """Turn the sides' modes (n_pairs, n, 2, d) into those of mirrored and of opposed currents."""
    left, right = moments[pairs.T, : sides.shape[1]]
    # This turn of the right side's modes comes nearest to mirroring the left side's moments.
    u, _, vt = np.linalg.svd(left * [-1, 1, 1] @ right.transpose(0, 2, 1))
    mirrored = u @ vt @ sides[:, :, 1]
    signs = np.array([[1], [-1]])
    both = sides[:, :, :1] + signs * mirrored[:, :, None]
    return both * np.sqrt((1 + signs * settings.mirror_correlation) / 2)


def _gaps(divisions: Divisions, singles: Singles, pairs: Array, count: int) -> Array:
    """Return each candidate's distance (m) from the deep structures; infinite for an artifact."""
    gaps = np.full(count, np.inf)
    if divisions.is_deep.any():
        own = KDTree(divisions.centroid[divisions.is_deep]).query(singles.position)[0]
        gaps[: len(own) + len(pairs)] = np.r_[own, own[pairs].mean(axis=1)]
    return gaps


def _in_basis(modes: Array, basis: Array) -> Array:
    return (modes.reshape(-1, modes.shape[2]) @ basis.T).reshape(*modes.shape[:2], len(basis))


def _basis(
    patches: Array, divisions: Divisions, outside: Array, settings: Settings
) -> tuple[Array, Array, Array, int]:
    """Return the cortex's covariance, a basis that makes the background's diagonal, and λ.

    Last comes the number of watched directions. Without cortex, deep activity stands in for it.
    """
    n_cortical = (~divisions.is_deep).sum()
    groups = [group for group in np.split(patches, [n_cortical]) if len(group)]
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


def _families(kind: Array, structure: Array, artifacts: list[str]) -> Array:
    """Give a number to the cortex, to each deep region with both its sides, and to each organ."""
    names, index = np.unique(structure, return_inverse=True)
    regions = [region_of(name) for name in names.tolist()]
    family = np.zeros(len(kind), int)
    family[kind == Kind.DEEP] = -1 - np.unique(regions, return_inverse=True)[1][index]
    family[kind == Kind.ARTIFACT] = 1 + np.unique(artifacts, return_inverse=True)[1]
    return family


def _log_prior(
    kind: Array, structure: Array, artifacts: list[str], gaps: Array, settings: Settings
) -> Array:
    """Return log π of eq. 9. Deep structures are alike, however finely each is divided."""
    prior = np.ones(len(kind))
    for group, share in (_PRIOR_SHARES | {Kind.ARTIFACT: settings.artifact_prior}).items():
        own = kind == group
        prior[own] = share / max(own.sum(), 1)
        if (beside := np.exp(-0.5 * (gaps[own] / settings.surrounding) ** 2)).any():
            prior[own] += settings.beside_share * (share * beside / beside.sum() - prior[own])
    prior[kind == Kind.ARTIFACT] *= np.where(np.isin(artifacts, UNLOCKED), settings.locked, 1)
    _, index, counts = np.unique(structure, return_inverse=True, return_counts=True)
    prior[kind == Kind.DEEP] = 1 / (counts[index] * len(counts))
    return np.log(prior) - settings.source_odds
