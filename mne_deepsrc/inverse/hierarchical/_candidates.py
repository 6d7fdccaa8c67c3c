"""The sources among which the evidence search chooses, and the data as it sees them."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree

from ..._utils.typing import Array
from ...forward._modes import N_MODES, Modes, uniform_mixtures
from ...solvers.evidence._components import Components, find_components
from ...solvers.evidence._search import Blocks
from ...source_space._divisions import Divisions

# A cortical candidate is a finest patch with its neighbours, at a third of its current density.
# Such windows overlap, so that a source on the border of two patches is still one source.
_NEIGHBOR_WEIGHT = 1 / 3
# Active cortex is mostly coherent. Over a fold its currents cancel, and leave a field that is rare
# among the window's single dipoles but may be like a deep one. So a uniform current, in the patch
# or in the window, is expected at this multiple of the size of a focal one. Both weights give about
# the most evidence to simulated sources from a point up to 700 mm².
_UNIFORM_WEIGHT = 2.0
# Four modes hold over 98% of a finest patch's energy.
_MODES_PER_PATCH = 4
# The search ignores the sensor directions that together hold less than this of the fields' energy,
# which is under the error of any head model.
_IGNORED_ENERGY = 3e-4
# Components are sought only where nearly all of that energy is: a third of the directions or less.
_WATCHED_ENERGY = 0.985
# In one step, a source may move to the ring of patches around it, or the nearer half of the next.
_N_NEAR = 13
# The prior odds against any one more source, wherever it lies, are e² or 7 to 1. At 20 to 1, a real
# auditory response of nine trials loses one of its two sides in some windows.
_SOURCE_PRICE = 2.0
# Within two or three times the usual error of coregistration (m), two tissues can trade places.
CLOSE = 0.005
# A folded patch of medial temporal or insular cortex looks like the deep structure beside it. At
# this price for touching the cortex, about 1% of such patches pass as deep.
_TOUCHING_PRICE = 4.0
# Data with more independent time courses than this are not sparse.
MAX_COMPONENTS = 16


@dataclass(eq=False)
class Candidates:
    """Cortical windows, then deep divisions.

    Attributes
    ----------
    division : array of int
        The division at the centre of each.
    modes : Modes
        Their modes, each block with unit energy.
    basis : array, shape (n_directions, rank)
        The whitened directions that sources reach, strongest first.
    n_watched : int
        How many of them hold nearly all the energy.
    blocks : Blocks
        The modes in that basis, with their priors.
    """

    division: Array
    modes: Modes
    basis: Array
    n_watched: int
    blocks: Blocks

    def components(self, white: Array, nave: float) -> Components:
        """Return the temporal components of a whitened average, in the basis."""
        data = np.sqrt(nave) * self.basis @ white
        return find_components(data, MAX_COMPONENTS, self.n_watched, 1 - _WATCHED_ENERGY)


def unit_energy(modes: Modes) -> Modes:
    """Scale each group to unit energy in place, so that depth does not count against a source."""
    energy = np.einsum("gmr,gmr->g", modes.fields, modes.fields)
    return modes.rescale(np.where(energy > 0, energy, 1) ** -0.5)


def _candidate_modes(
    divisions: Divisions, modes: Modes, mri_to_head: Array, patches: Array, deep: Array
) -> Modes:
    """Return the modes of the window around each patch, then those of the deep divisions."""
    own = sparse.eye_array(len(divisions), format="csr")
    window = (own + _NEIGHBOR_WEIGHT * divisions._adjacency)[patches]
    size = sparse.diags_array(_UNIFORM_WEIGHT / np.sqrt(divisions._dipoles.sum(axis=1)[patches]))
    uniform = uniform_mixtures(modes, divisions, mri_to_head)
    modes = modes.with_mixtures([size @ uniform[patches], size @ window @ uniform])
    focal = sparse.vstack([window, own[deep]]) @ sparse.diags_array(1 / divisions.strength)
    weights = sparse.hstack([focal, sparse.eye_array(focal.shape[0], len(patches))], format="csr")
    return unit_energy(modes.merge(weights, _MODES_PER_PATCH))


def make_candidates(divisions: Divisions, modes: Modes, mri_to_head: Array) -> Candidates:
    """Build the candidates from the modes of all divisions."""
    patches = np.flatnonzero(divisions.is_finest & ~divisions.is_deep)
    deep = np.flatnonzero(divisions.is_deep)
    division = np.r_[patches, deep]
    cortical = _field_covariance(modes, patches)
    energy, basis = linalg.eigh(cortical + _field_covariance(modes, deep), driver="evd")
    share = np.cumsum(energy[::-1]) / energy.sum()
    n_watched, n_kept = np.searchsorted(share, [_WATCHED_ENERGY, 1 - _IGNORED_ENERGY]) + 1
    basis = np.ascontiguousarray(basis[:, ::-1][:, :n_kept].T)
    modes = _candidate_modes(divisions, modes, mri_to_head, patches, deep)
    fields = modes.fields.reshape(-1, basis.shape[1]) @ basis.T
    blocks = Blocks(
        diffuse=((basis @ cortical) * basis).sum(axis=1) / max(len(patches), 1),
        fields=fields.astype(np.float32).reshape(-1, N_MODES, n_kept),
        deep=divisions.is_deep[division],
        structure=divisions.structure[division],
        price=_SOURCE_PRICE
        + np.r_[np.log([len(patches)] * len(patches)), _deep_prices(divisions, patches, deep)],
        near=_nearest(divisions.centroid[patches], 0)
        + _nearest(divisions.centroid[deep], len(patches)),
    )
    return Candidates(division, modes, basis, int(n_watched), blocks)


def _field_covariance(modes: Modes, groups: Array) -> Array:
    """Return the covariance of the fields of some groups, each with unit energy."""
    flat = unit_energy(modes.take(groups)).fields.reshape(-1, modes.fields.shape[2])
    return flat.T @ flat


def _deep_prices(divisions: Divisions, patches: Array, deep: Array) -> Array:
    """Return minus the log prior of each place. Structures are alike, however finely divided."""
    _, structure, counts = np.unique(
        divisions.structure[deep], return_inverse=True, return_counts=True
    )
    cortex = divisions.positions[divisions._dipoles[patches].indices]
    gap = KDTree(cortex).query(divisions.centroid[deep])[0]
    return np.log(counts[structure] * len(counts)) + _TOUCHING_PRICE * np.exp(
        -0.5 * (gap / CLOSE) ** 2
    )


def _nearest(centroids: Array, first: int) -> list[Array]:
    if not len(centroids):
        return []
    ranks = list(range(1, min(_N_NEAR, len(centroids)) + 1))
    nearest = KDTree(centroids).query(centroids, k=ranks)[1]
    nearest[:, 0] = np.arange(len(centroids))  # even if two centroids coincide
    return list(first + nearest)
