"""Deep structures, split into divisions of equal current and sampled on one grid."""

from itertools import product
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._utils.checks import check_size, warn
from .._utils.typing import Array, PathLike
from ._anatomy import Segmentation
from ._clusters import equal_kmeans, group_edges, group_means, group_members, relabel
from ._part import KEY, Part, free_orientations, outer
from ._structures import Structure, density_to_si
from ._tissue import STEP, boundary, find_tissue
from ._volume import Grid, make_volume_spaces

# Opposite faces of a surface count as 6 mm further apart, so that they do not share a patch.
_NORMAL_WEIGHT = 3.0
# k-means compares every element with every division. The cerebellum needs about 20 million.
_MAX_COMPARISONS = 100_000_000


def make_deep_spaces(
    subject: str,
    subjects_dir: PathLike | None,
    aseg: Segmentation,
    structures: list[Structure],
    spacing: float,
    strength: float,
) -> list[dict[str, Any]]:
    """Return one MNE volume space for each structure that has tissue, with its divisions.

    The spaces have no interpolators yet.
    """
    tissues = {s.name: find_tissue(s, aseg, subject, subjects_dir) for s in structures}
    parts: dict[str, Part] = {}
    if any(len(tissue) for tissue in tissues.values()):
        everything = STEP * np.concatenate(list(tissues.values()))
        grid, fine = Grid.around(everything, spacing), Grid.around(everything, STEP)
        # Where structures overlap, the smaller keeps the tissue: a nucleus inside the thalamus.
        order = sorted(structures, key=lambda s: len(tissues[s.name]))
        owner = np.full(np.prod(fine.shape), -1)
        for index, structure in list(enumerate(order))[::-1]:
            owner[fine.nearest(STEP * tissues[structure.name])] = index
        node_owner = owner[fine.nearest(grid.positions())]
        for index, structure in enumerate(order):
            tissue = tissues[structure.name]
            tissue = tissue[owner[fine.nearest(STEP * tissue)] == index]
            if len(tissue):
                part = _divide(structure, tissue, grid, node_owner, index, strength)
                parts[structure.name] = part
    for structure in structures:
        if structure.name not in parts:
            warn(f"{structure.name} has no voxels in {subject}, and is left out. Check its label.")
    if not parts:
        return []
    nodes = {s.name: parts[s.name].vertno for s in structures if s.name in parts}
    spaces = make_volume_spaces(grid, nodes, subject, subjects_dir, crop=True, interpolate=False)
    return [space | {KEY: vars(parts[space["seg_name"]])} for space in spaces]


def _divide(
    structure: Structure, tissue: Array, grid: Grid, node_owner: Array, index: int, strength: float
) -> Part:
    """Split the tissue, and claim grid nodes for it in ``node_owner``."""
    assert structure.density is not None
    features, size = tissue.astype(float), np.full(len(tissue), STEP**3)
    if structure.surface:
        tissue, normals, size = boundary(tissue)
        features = np.column_stack([tissue, _NORMAL_WEIGHT * normals])
    density = density_to_si(structure.density, structure.surface)
    count = max(1, round(size.sum() * density / strength))
    remedy = "Lower its density, or raise division_strength."
    check_size(
        f"The elements times the divisions of {structure.name}",
        count * len(size),
        _MAX_COMPARISONS,
        remedy,
    )
    division = equal_kmeans(features, size / size.mean(), count)
    points = STEP * tissue
    nodes = np.unique(grid.nearest(points))
    own = node_owner[nodes] == index
    # A surface, and a nucleus that falls between the nodes, also take unclaimed nodes beside them.
    nodes = (
        nodes[own | (node_owner[nodes] < 0)] if structure.surface or not own.any() else nodes[own]
    )
    if not len(nodes):
        raise ValueError(f"{structure.name} falls between the grid's nodes. Lower deep_spacing.")
    node_division = division[KDTree(points).query(grid.positions(nodes))[1]]
    cell = np.empty(len(points), int)
    for label, members in enumerate(group_members(division)):
        near = np.flatnonzero(node_division == label)
        near = near if len(near) else np.arange(len(nodes))  # too small for the grid: dissolve it
        cell[members] = near[KDTree(grid.positions(nodes[near])).query(points[members])[1]]
    used, cell = np.unique(cell, return_inverse=True)
    node_owner[nodes[used]] = index
    if structure.surface:
        normal, spread = group_means(normals, cell, size), group_means(outer(normals), cell, size)
    else:
        normal, spread = free_orientations(len(used))
    return Part(
        name=structure.name,
        deep=True,
        surface=structure.surface,
        density=density,
        levels=[-1],
        vertno=nodes[used],
        labels=relabel(node_division[used])[None],
        size=np.bincount(cell, size),
        normal=normal,
        spread=spread,
        edges=_touching_cells(tissue, cell, diagonal=structure.surface),
    )


def _touching_cells(tissue: Array, cell: Array, *, diagonal: bool) -> Array:
    """Return the pairs of cells whose elements share a face, or with ``diagonal`` any corner."""
    box = np.full(np.ptp(tissue, axis=0) + 3, -1, np.int32)
    places = np.ravel_multi_index(tuple((tissue - tissue.min(axis=0) + 1).T), box.shape)
    box.flat[places] = cell
    shifts = np.array(list(product((-1, 0, 1), repeat=3))) if diagonal else np.eye(3, dtype=int)
    steps = shifts @ box.strides // box.itemsize
    beside = box.ravel()[places + steps[steps > 0, None]]
    step, element = np.nonzero((beside >= 0) & (beside != cell))
    return group_edges(np.c_[cell[element], beside[step, element]], np.arange(cell.max() + 1))
