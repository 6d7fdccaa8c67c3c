"""Parts of the cortex that have the same number in everyone: the cubes of a lattice in MNI space.

A number from ``PAIRED`` on stands for a cube together with its mirror image, and ``ARTIFACT`` for
all that lies outside the brain.
"""

from dataclasses import dataclass

import numpy as np
from mne.transforms import apply_trans, rotation
from scipy import sparse
from scipy.spatial import KDTree

from ...._utils.typing import Array
from ....forward._outside import template_to_mri
from ....solvers.evidence._candidates import Kind
from ....source_space._divisions import Divisions
from ..candidates._candidates import CandidateTable

# The cubes' side (m), and how many there are along each axis.
_SIDE, _ACROSS = 0.012, 24
PAIRED, ARTIFACT = _ACROSS**3, -1
# One functional area lies about this far (m) from its mean place in different people's MNI space.
SCATTER = 0.008
# The centre of the template's cortex in MNI305, its standard deviations along the axes of the head
# frame (m), and that frame's pitch.
_CENTRE, _EXTENT, _PITCH = (0.0, -0.0197, 0.0164), (0.0346, 0.0405, 0.0277), 0.057


@dataclass(frozen=True, eq=False)
class Loci:
    """The loci of one head.

    Attributes
    ----------
    numbers : array of int, shape (n_loci,)
    prior : array, shape (n_loci,)
        Their shares of the prior.
    places : sparse array, shape (n_structures + n_loci + 1, n_candidates)
        The chance of each candidate, given a source in each structure, in each locus, and last
        anywhere but in the deep structures.
    points : sparse array, shape (n_cubes, n_points)
        The cube of each point of the cortex. The cubes are the first loci.
    """

    numbers: Array
    prior: Array
    places: sparse.csr_array
    points: sparse.csr_array


def to_mni(divisions: Divisions, points: Array) -> Array:
    """Take points (m) to MNI305 by the centre, axes and extent of their cortex, to about 4 mm.

    This needs no file of the subject, which a plain forward lacks.
    """
    rows = divisions.select("cortex")
    upright = np.linalg.inv(template_to_mri(divisions))
    cortex, sizes = apply_trans(upright, divisions.centroid[rows]), divisions.size[rows]
    centre = np.average(cortex, axis=0, weights=sizes)
    extent = np.sqrt(np.average((cortex - centre) ** 2, axis=0, weights=sizes)).clip(1e-3)
    scaled = (apply_trans(upright, points) - centre) * _EXTENT / extent
    return apply_trans(rotation(_PITCH), scaled) + _CENTRE


def locus_of(mni: Array) -> Array:
    """Return the number of the cube that holds each point (MNI305, m)."""
    cubes = np.floor(mni / _SIDE + _ACROSS / 2).astype(int)
    return np.ravel_multi_index(tuple(cubes.T), (_ACROSS,) * 3, "clip")


def centre_of(loci: Array) -> Array:
    """Return the middle of some loci (MNI305, m). That of a pair is its left cube's."""
    cubes = np.transpose(np.unravel_index(loci % PAIRED, (_ACROSS,) * 3))
    return (cubes + 0.5 - _ACROSS / 2) * _SIDE


def find_loci(divisions: Divisions, table: CandidateTable) -> Loci:
    """Return the loci in which a head has cortex."""
    candidates = table.candidates
    kind, prior = candidates.kind, np.exp(candidates.log_prior)
    mni = to_mni(divisions, table.position)
    cortex = np.setdiff1d(np.arange(len(divisions.positions)), divisions.deep_points)
    cubes, cube = np.unique(
        locus_of(to_mni(divisions, divisions.positions[cortex])), return_inverse=True
    )
    singles = np.flatnonzero((kind == Kind.PATCH) | (kind == Kind.AREA))
    left = mni[table.pairs[:, 0]]
    paired = np.unique(locus_of(left))
    names = np.array(divisions.deep_structures)
    blocks = [
        sparse.csr_array(candidates.structure == names[:, None]),
        _nearness(cubes, mni[singles], singles, len(kind)),
        _nearness(paired, left, np.flatnonzero(kind == Kind.MIRROR_PAIR), len(kind)),
        sparse.csr_array(np.array([kind == Kind.ARTIFACT, kind != Kind.DEEP])),
    ]
    places = sparse.vstack(blocks, format="csr") @ sparse.diags_array(prior)
    # Each candidate deals its prior out among the loci that it is near.
    near = sparse.vstack([*blocks[1:3], blocks[3][:1]], format="csr")
    shares = near @ (prior / near.sum(axis=0).clip(1e-12))
    places = sparse.diags_array(1 / places.sum(axis=1).clip(1e-300)) @ places
    numbers = np.r_[cubes, PAIRED + paired, ARTIFACT]
    shape = len(cubes), len(divisions.positions)
    return Loci(
        numbers,
        shares / shares.sum(),
        places,
        sparse.csr_array((np.ones(len(cube)), (cube, cortex)), shape),
    )


def _nearness(loci: Array, mni: Array, rows: Array, n_candidates: int) -> sparse.csr_array:
    """Return a Gaussian of the distance from each locus to the candidates in ``rows``."""
    if not len(rows):
        return sparse.csr_array((len(loci), n_candidates))
    ranks = np.arange(min(len(rows), 48)) + 1  # these reach to over two standard deviations
    gaps, nearest = KDTree(mni).query(centre_of(loci), ranks)
    values = np.exp(-0.5 * (gaps**2 - gaps[:, :1] ** 2) / SCATTER**2)
    owner = np.arange(len(loci)).repeat(len(ranks))
    return sparse.csr_array(
        (values.ravel(), (owner, rows[nearest.ravel()])), (len(loci), n_candidates)
    )
