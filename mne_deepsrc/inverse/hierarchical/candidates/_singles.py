"""The modes of the candidates that lie in one place: patches, deep divisions and wide sheets."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...._utils.typing import Array
from ....forward._modes import N_MODES, Modes, uniform_mixtures
from ....head._error import HeadPriors
from ....solvers.evidence._candidates import Kind
from ....solvers.evidence._settings import Settings
from ....source_space._discs import geodesic_discs
from ....source_space._divisions import Divisions

# Four modes hold over 98% of a finest patch's energy.
_MODES_PER_PATCH = 4
# Sheets are built from patches of at most this grade, which are about a centimetre across.
_GRAIN = 3
# Each sheet's rim lies about a quarter of such a patch beyond that of the next smaller one.
_SHEET_SIZES = np.geomspace(0.2, 1, 6)
# A direction with less than this share of a patch's usual moment is only doubled. The modes that
# give it are mostly currents that cancel, whose field is no dipole's.
_FLATTEST = 0.5
# The last modes of a rough decomposition change with rounding, and their moments with them.
_SURE_MODES = N_MODES - 2


@dataclass(frozen=True, eq=False)
class Singles:
    """Some candidates, with unit energy.

    Attributes
    ----------
    modes : Modes
        Their ``currents`` are mixtures of the rows of the first factor.
    factors : list of sparse array
        Their product leads on to the divisions' modes. It is large, and is never formed.
    kind : array of Kind
    division : array of int
        The division at the centre of each.
    position : array, shape (n, 3)
        The middle of each, in m. That of a curved sheet lies off the cortex.
    """

    modes: Modes
    factors: list[sparse.csr_array]
    kind: Array
    division: Array
    position: Array


def make_singles(
    divisions: Divisions, modes: Modes, mri_to_head: Array, settings: Settings, priors: HeadPriors
) -> Singles:
    """Return a candidate for each cortical division, then for each deep one, then the sheets."""
    uniform = _uniform_currents(divisions, modes, mri_to_head)
    uniform_fields = uniform @ modes.fields.reshape(uniform.shape[1], -1)
    groups = [_make_patches(divisions, modes, uniform_fields, settings)]
    if (sheets := _make_sheets(divisions, uniform_fields, settings)) is not None:
        groups.append(sheets)
    joined = Modes(
        np.concatenate([group.modes.fields for group in groups]),
        sparse.block_diag([group.modes.currents for group in groups], format="csr"),
        np.concatenate([group.modes.energy for group in groups]),
    )
    factors = [
        sparse.vstack([group.factors[0] for group in groups], format="csr"),
        sparse.vstack([sparse.eye_array(uniform.shape[1], format="csr"), uniform], format="csr"),
    ]
    if not priors.has_own_folds:
        joined = _in_any_direction(
            joined, net_moments([joined.currents, *factors], modes), (~divisions.is_deep).sum()
        )
    return Singles(
        unit_energy(joined),
        factors,
        np.concatenate([group.kind for group in groups]),
        np.concatenate([group.division for group in groups]),
        np.concatenate([group.position for group in groups]),
    )


def net_moments(factors: list[sparse.csr_array], modes: Modes) -> Array:
    """Return the summed moments (n, N_MODES, 3) of mixtures of ``modes``, in the head frame."""
    moments = modes.currents @ np.tile(np.eye(3), (modes.currents.shape[1] // 3, 1))
    for factor in factors[::-1]:
        moments = factor @ moments
    return moments.reshape(-1, N_MODES, 3)


def _in_any_direction(modes: Modes, moments: Array, count: int) -> Modes:
    """Even out how likely a net current is in each direction, in the first ``count`` groups.

    A template's folds are not the person's, so its normals say little of a source's direction.
    """
    axes, sizes, _ = np.linalg.svd(moments[:count, :_SURE_MODES], full_matrices=False)
    usual = np.sqrt((sizes**2).mean(axis=1, keepdims=True))
    growth = usual / np.maximum(sizes, _FLATTEST * usual).clip(1e-300) - 1
    mixing = np.tile(np.eye(N_MODES), (len(moments), 1, 1))
    mixing[:count, :_SURE_MODES, :_SURE_MODES] += axes * growth[:, None] @ axes.transpose(0, 2, 1)
    index = np.arange(len(mixing) + 1)
    blocks = sparse.csr_array(sparse.bsr_array((mixing, index[:-1], index)))
    return Modes(mixing @ modes.fields, blocks @ modes.currents, modes.energy)


def unit_energy(modes: Modes) -> Modes:
    """Scale each group to unit energy in place, so that depth does not count against a source."""
    energy = np.einsum("gmr,gmr->g", modes.fields, modes.fields)
    return modes.rescale(np.where(energy > 0, energy, 1) ** -0.5)


def _uniform_currents(divisions: Divisions, modes: Modes, mri_to_head: Array) -> sparse.csr_array:
    """Return each division's uniform current, as a mixture of the finest divisions' modes."""
    holder = member = np.flatnonzero(divisions.is_finest)
    rows = []
    while len(holder):
        rows.append(np.c_[holder, member])
        member = member[divisions.parent[holder] >= 0]
        holder = divisions.parent[holder][divisions.parent[holder] >= 0]
    holder, member = np.vstack(rows).T
    holds = sparse.csr_array((np.ones(len(holder)), (holder, member)), (len(divisions),) * 2)
    return holds @ uniform_mixtures(modes, divisions, mri_to_head)


def _make_patches(
    divisions: Divisions, modes: Modes, uniform: Array, settings: Settings
) -> Singles:
    """Return each patch of any level with its neighbours, then the deep divisions.

    A cortical candidate holds focal currents and uniform ones, whose fields are ``uniform``. Those
    cancel over a fold, and leave a field that is rare among its single dipoles but may be like a
    deep one.
    """
    cortical, deep = np.flatnonzero(~divisions.is_deep), np.flatnonzero(divisions.is_deep)
    itself = sparse.eye_array(len(divisions), format="csr")
    with_neighbors = (itself + settings.neighbor_weight * divisions.adjacency)[cortical]
    size = sparse.diags_array(settings.uniform_weight / np.sqrt(divisions.n_dipoles[cortical]))
    even = _uniform_groups([size @ itself[cortical], size @ with_neighbors], uniform, N_MODES)
    unmixed = sparse.eye_array(len(divisions) * N_MODES, even.currents.shape[1], format="csr")
    members = _as_parts(np.concatenate([modes.fields, even.fields]))
    parts = sparse.vstack([unmixed, even.currents], format="csr")
    focal = sparse.vstack([with_neighbors, itself[deep]])
    focal = focal @ sparse.diags_array(1 / divisions.strength)
    weights = sparse.hstack([focal, sparse.eye_array(len(divisions), len(cortical))], format="csr")
    merged = members.merge(weights, _MODES_PER_PATCH, rough=True)
    division = np.r_[cortical, deep]
    kind = np.select([divisions.is_deep, divisions.is_finest], [Kind.DEEP, Kind.PATCH], Kind.AREA)
    return Singles(merged, [parts], kind[division], division, divisions.centroid[division])


def _make_sheets(divisions: Divisions, uniform: Array, settings: Settings) -> Singles | None:
    """Return wide discs of uniform current, if the cortex has patches that are smaller.

    The field of such a disc depends on its rim alone. One that wraps around the temporal pole or
    the insula has the field of a dipole in its opening, where the amygdala or the putamen lies. A
    candidate holds the discs of every size that are centred in one coarse patch or beside it.
    """
    level = max((n for n in divisions.levels if n <= _GRAIN), default=None)
    patches = np.flatnonzero((divisions.level == level) & divisions.surface)
    areas = settings.largest_sheet * _SHEET_SIZES
    if not len(patches) or divisions.size[patches].mean() > areas[0]:
        return None
    adjacency = divisions.adjacency[patches][:, patches].astype(float)
    discs = geodesic_discs(adjacency, divisions.size[patches], areas)
    to_divisions = sparse.eye_array(len(divisions), format="csr")[patches]
    discs = [disc @ to_divisions for disc in discs]
    parent = divisions.parent[patches]
    division, holder = np.unique(np.where(parent < 0, patches, parent), return_inverse=True)
    within = sparse.csr_array((np.ones(len(holder)), (holder, np.arange(len(holder)))))
    weights = within.maximum(settings.neighbor_weight * (within @ adjacency > 0))
    # Every disc counts alike, however much of its current cancels.
    each = _uniform_groups(discs, uniform, len(discs))
    lengths = np.linalg.norm(each.fields, axis=2)
    scale = 1 / np.where(lengths > 0, lengths, 1)
    parts = sparse.diags_array(scale.ravel()) @ each.currents
    middle = weights @ discs[len(discs) // 2]
    position = middle @ divisions.centroid / middle.sum(axis=1)[:, None]
    merged = _as_parts(each.fields * scale[..., None]).merge(weights, rough=True)
    return Singles(merged, [parts], np.full(len(division), Kind.AREA), division, position)


def _as_parts(fields: Array) -> Modes:
    """Return groups of fields that each stand for themselves."""
    identity = sparse.eye_array(fields.shape[0] * fields.shape[1], format="csr")
    return Modes(fields, identity, np.einsum("gmr,gmr->g", fields, fields))


def _uniform_groups(mixtures: list[sparse.csr_array], uniform: Array, n_modes: int) -> Modes:
    """Return groups whose n-th fields are ``mixtures[n]`` of the divisions' uniform currents."""
    n_groups, n_divisions = mixtures[0].shape
    padding = sparse.csr_array(((n_modes - len(mixtures)) * n_groups, n_divisions))
    order = np.arange(n_modes * n_groups).reshape(n_modes, n_groups).T.ravel()
    mixing = sparse.vstack([*mixtures, padding], format="csr")[order]
    fields = (mixing @ uniform).reshape(n_groups, n_modes, uniform.shape[1])
    no_modes = sparse.csr_array((len(order), n_divisions * N_MODES))
    currents = sparse.hstack([no_modes, mixing], format="csr")
    return Modes(fields, currents, np.einsum("gmr,gmr->g", fields, fields))
