"""Whitened eigenmodes: the few field patterns that each division can produce."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._utils.typing import Array
from ..io._files import Storable
from ..solvers.common._leading import leading_mixtures, rough_leading_mixtures
from ..source_space._divisions import Divisions

# A dipole has three field patterns, and an extended source adds five of the next order.
N_MODES = 8
# A spread of normals under this is rounding error: the tissue is flat in that direction.
_ROUNDING = 1e-6
# Groups of equal size are decomposed together, this many values at a time to stay in the cache.
_BATCH_VALUES = 200_000


@dataclass(repr=False, eq=False)
class Modes(Storable, kind="modes"):
    """The leading modes of some groups of sources, strongest first and padded with zeros.

    Attributes
    ----------
    fields : array, shape (n_groups, n_modes, rank)
        Orthogonal whitened fields.
    currents : sparse array, shape (n_groups * n_modes, 3 * n_points)
        The head-frame moments (Am) that produce each field.
    energy : array, shape (n_groups,)
        The sum of squared fields over all modes, also those that are not kept.
    """

    fields: Array
    currents: sparse.csr_array
    energy: Array

    def counts(self, share: float) -> Array:
        """Return how many modes hold ``share`` of each group's energy."""
        power = np.einsum("gmr,gmr->gm", self.fields, self.fields)
        before = np.cumsum(power, axis=1) - power
        return ((before < share * self.energy[:, None]) & (power > 0)).sum(axis=1)

    def take(self, groups: Array) -> "Modes":
        """Return a copy of some groups' modes."""
        rows = flat_rows(groups, self.fields.shape[1])
        return Modes(self.fields[groups], self.currents[rows], self.energy[groups])

    def rescale(self, scale: Array) -> "Modes":
        """Multiply each group by a factor, in place."""
        self.fields *= scale[:, None, None]
        self.currents.data *= scale.repeat(self.fields.shape[1]).repeat(
            np.diff(self.currents.indptr)
        )
        self.energy *= scale**2
        return self

    def transform(self, matrix: Array) -> "Modes":
        """Return the fields in the coordinates of a (new rank, rank) matrix. Currents are shared.

        The fields are then neither orthogonal nor sorted, and the energy is that of the kept ones.
        """
        fields = self.fields.reshape(-1, self.fields.shape[2]) @ matrix.T
        fields = fields.reshape(*self.fields.shape[:2], len(matrix))
        return Modes(fields, self.currents, np.einsum("gmr,gmr->g", fields, fields))

    def merge(
        self, weights: sparse.csr_array, n_of_each: int | None = None, *, rough: bool = False
    ) -> "Modes":
        """Return the modes of weighted unions of groups, exactly or by subspace iteration.

        They are found from ``n_of_each`` modes of each member, or from all. A union of one member
        keeps all its modes.
        """
        decompose = rough_leading_mixtures if rough else leading_mixtures
        n_modes = self.fields.shape[1]
        sizes = np.diff(weights.indptr)
        fields = np.zeros((len(sizes), N_MODES, self.fields.shape[2]))
        order, pieces = [], []
        for size in np.unique(sizes):
            same = np.flatnonzero(sizes == size)
            n_used = n_modes if size == 1 else min(n_of_each or n_modes, n_modes)
            n_batches = 1 + len(same) * size * n_used * fields.shape[2] // _BATCH_VALUES
            for groups in np.array_split(same, min(n_batches, len(same))):
                slots = weights.indptr[groups, None] + np.arange(size)
                members, weight = weights.indices[slots], weights.data[slots]
                block = self.fields[members, :n_used]
                block *= weight[:, :, None, None]
                block = block.reshape(len(groups), size * n_used, -1)
                found = decompose(block, N_MODES)
                fields[groups, : found.shape[1]] = found @ block
                mix = np.zeros((len(groups), N_MODES, size * n_used))
                mix[:, : found.shape[1]] = found
                mix *= weight.repeat(n_used, axis=1)[:, None]
                columns = members[..., None] * n_modes + np.arange(n_used)
                order.append(groups)
                pieces.append((mix.ravel(), columns.repeat(N_MODES, axis=0).ravel(), mix.shape[2]))
        values, columns, widths = zip(*pieces)
        ends = np.repeat(widths, [N_MODES * len(groups) for groups in order]).cumsum()
        mixing = sparse.csr_array(
            (np.concatenate(values), np.concatenate(columns), np.r_[0, ends]),
            shape=(len(ends), self.currents.shape[0]),
        )[flat_rows(np.argsort(np.concatenate(order)))]
        return Modes(fields, mixing @ self.currents, weights.power(2) @ self.energy)


def flat_rows(groups: Array, n_modes: int = N_MODES) -> Array:
    """Return where the modes of some groups stand among the rows of ``Modes.currents``."""
    return (groups[:, None] * n_modes + np.arange(n_modes)).ravel()


def _interleave(parts: list[Modes], rows: list[Array]) -> Modes:
    """Return the groups of several Modes, each part's in the given rows."""
    order = np.argsort(np.concatenate(rows))
    fields = np.empty((len(order), *parts[0].fields.shape[1:]))
    for part, place in zip(parts, rows):
        fields[place] = part.fields
    currents = sparse.vstack([part.currents for part in parts], format="csr")
    currents = currents[flat_rows(order)]
    return Modes(fields, currents, np.concatenate([part.energy for part in parts])[order])


def point_modes(gain: Array, divisions: Divisions, mri_to_head: Array) -> Modes:
    """Return each point's three fields, weighted by the orientations of the tissue it stands for.

    ``gain`` is whitened, (rank, n_points, 3). The dipoles at 1 mm around a point all have about
    its gain ``L``, so the mean of their ``g gᵀ`` is ``L S Lᵀ``, with ``S`` the mean outer product
    of their normals. Any root of ``S`` therefore takes their place.
    """
    values, vectors = np.linalg.eigh(divisions._spread)
    root = (mri_to_head[:3, :3] @ vectors * np.sqrt(values.clip(0))[:, None]).transpose(0, 2, 1)
    fields = root @ gain.transpose(1, 2, 0)
    index = np.arange(len(root) + 1)
    currents = sparse.csr_array(sparse.bsr_array((root, index[:-1], index)))
    return Modes(fields, currents, np.einsum("pkr,pkr->p", fields, fields))


def division_modes(points: Modes, divisions: Divisions, *, rough: bool = False) -> Modes:
    """Return the modes of every division, scaled as published.

    That is the decomposition of all its dipoles at 1 mm, not divided by their number, times its
    current strength. A patch's modes come from those of its children. ``rough`` is as in
    ``Modes.merge``.
    """
    rows = [np.flatnonzero(divisions.is_finest)]
    levels = [points.merge(divisions._dipoles[rows[0]].sqrt(), rough=rough)]
    for level in divisions.levels[-2::-1]:
        coarser = np.flatnonzero(divisions.level == level)
        holds = divisions.parent[rows[-1]] == coarser[:, None]
        levels.append(levels[-1].merge(sparse.csr_array(holds.astype(float)), rough=rough))
        rows.append(coarser)
    return _interleave(levels, rows).rescale(divisions.strength)


def uniform_mixtures(modes: Modes, divisions: Divisions, mri_to_head: Array) -> sparse.csr_array:
    """Return, for each division, the mixture of all ``division_modes`` that is a uniform current.

    That is 1 Am along the normal of each of its dipoles, and nothing in a volume.
    """
    # The modes' currents are orthogonal under the inverse of each point's spread of normals.
    dual = np.linalg.solve(divisions._spread + _ROUNDING * np.eye(3), divisions._normal[..., None])
    amounts = modes.currents @ (mri_to_head[:3, :3] @ dual).ravel()
    amounts /= divisions.strength.repeat(N_MODES) ** 2
    index = np.arange(len(amounts) + 1)
    return sparse.csr_array((amounts, index[:-1], index[::N_MODES]))
