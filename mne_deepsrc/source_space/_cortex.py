"""Cortical patches on nested icosahedral levels, and the points that sample them."""

from functools import cache
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from .._utils import mne_private
from .._utils.typing import Array, PathLike
from ._anatomy import Segmentation, subject_file, subject_folder
from ._clusters import edge_graph, group_edges, group_means, group_members, relabel, spread_samples
from ._medial_wall import WallFinder, labelled_wall
from ._mesh import mesh_edges, vertex_areas_and_normals
from ._part import KEY, Part, outer

_HEMI_IDS = dict(lh=FIFF.FIFFV_MNE_SURF_LEFT_HEMI, rh=FIFF.FIFFV_MNE_SURF_RIGHT_HEMI)
# What the medial wall leaves of a patch joins its neighbours, if under this share of the median.
_SLIVER = 0.25


def make_cortex(
    subject: str,
    subjects_dir: PathLike | None,
    aseg: Segmentation,
    levels: list[int],
    spacing: float | None,
    density: float,
) -> list[dict[str, Any]]:
    """Return MNE's two surface spaces, each with its patches; ``spacing`` is in metres."""
    folder = subject_folder(subject, subjects_dir)
    white = {h: _read_surface(subject, subjects_dir, f"{h}.white") for h in _HEMI_IDS}
    spaces, find_wall = [], None
    for hemi, other in (("lh", "rh"), ("rh", "lh")):
        rr, tris = white[hemi]
        # The registered sphere gives every subject the same patches.
        name = "sphere.reg" if (folder / f"surf/{hemi}.sphere.reg").is_file() else "sphere"
        sphere = _read_surface(subject, subjects_dir, f"{hemi}.{name}")[0]
        if len(sphere) != len(rr):
            raise ValueError(f"{hemi}.{name} and {hemi}.white differ in size. Run recon-all again.")
        edges = mesh_edges(tris)
        wall = labelled_wall(folder, hemi, len(rr))
        if wall is None:
            find_wall = find_wall or WallFinder(aseg)
            wall = find_wall(rr, edges, white[other][0])
        area, normals = vertex_areas_and_normals(rr, tris)
        lengths = np.linalg.norm(normals, axis=1)
        normals /= np.where(lengths > 0, lengths, 1)[:, None]
        cortex = np.flatnonzero(~wall & (lengths > 0))
        patches = np.full((len(levels), len(rr)), -1)
        patches[:, cortex] = _nested_patches(sphere[cortex], area[cortex], levels)
        nearest = _sample_patches(rr, area, cortex, patches[-1, cortex], spacing)
        vertno, cell = np.unique(nearest[cortex], return_inverse=True)
        cells = np.full(len(rr), -1)
        cells[cortex] = cell
        part = Part(
            name=hemi,
            deep=False,
            surface=True,
            density=density,
            levels=levels,
            vertno=vertno,
            labels=patches[:, vertno],
            size=np.bincount(cell, area[cortex]),
            normal=group_means(normals[cortex], cell, area[cortex]),
            spread=group_means(outer(normals[cortex]), cell, area[cortex]),
            edges=group_edges(edges, cells),
        )
        spaces.append(_surface_space(subject, part, rr, tris, normals, nearest))
    return spaces


def _read_surface(subject: str, subjects_dir: PathLike | None, name: str) -> tuple[Array, Array]:
    path = subject_file(subject, subjects_dir, f"surf/{name}")
    try:
        rr, tris = mne.read_surface(path, verbose="error")
    except ValueError as error:
        raise ValueError(f"{path} is truncated, or not a FreeSurfer surface.") from error
    return rr / 1000, tris.astype(np.int32)


@cache
def _finest_corners() -> Array:
    """Read the corners of ico 4 once. Those of each coarser grade come first among them."""
    return mne_private.ico_surface(4)["rr"]


def _nested_patches(sphere: Array, area: Array, levels: list[int]) -> Array:
    """Give vertices to the finest icosahedron's corners, then those patches to coarser ones."""
    directions, owner, patches = sphere, np.arange(len(sphere)), []
    for level in levels[::-1]:
        directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        corners = _finest_corners()[: 10 * 4**level + 2]
        labels = _share_out(directions, area, corners)
        sizes = np.bincount(labels, area, len(corners))
        corners = corners[sizes >= _SLIVER * np.median(sizes[sizes > 0])]
        labels = relabel(_share_out(directions, area, corners))
        owner = labels[owner]
        patches.append(owner)
        directions, area = group_means(directions, labels, area), np.bincount(labels, area)
    return np.array(patches[::-1])


def _share_out(directions: Array, area: Array, corners: Array) -> Array:
    """Return the nearest corner, or of two about equally near the one with less area so far.

    Three of four patches lie midway between two corners of the next coarser icosahedron.
    """
    distance, nearest = KDTree(corners).query(directions, k=2)
    labels = nearest[:, 0].copy()
    if len(directions) > 5 * len(corners):  # vertices, or a skipped level: ties hardly matter
        return labels
    tied = distance[:, 1] < 1.3 * distance[:, 0]
    load = np.bincount(labels[~tied], area[~tied], len(corners))
    for item in np.flatnonzero(tied):
        labels[item] = nearest[item, load[nearest[item]].argmin()]
        load[labels[item]] += area[item]
    return labels


def _sample_patches(
    rr: Array, area: Array, cortex: Array, patch: Array, spacing: float | None
) -> Array:
    """Return the vertex that stands for each vertex: one of its own patch; itself on the wall."""
    nearest = np.arange(len(rr))
    if spacing is None:
        return nearest
    for members in group_members(patch):
        vertices = cortex[members]
        count = max(1, round(area[vertices].sum() / spacing**2))
        samples, cell = spread_samples(rr[vertices], area[vertices], count)
        nearest[vertices] = vertices[samples[cell]]
    return nearest


def _stray_triangles(part: Part, rr: Array, use_tris: Array) -> Array:
    """Return a triangle for each point that has none, since MNE's adjacency needs all points.

    Such a point lies along the medial wall, or within another's tissue. It joins the two points
    that are the fewest steps away through the tissue, and then the nearest.
    """
    strays = np.flatnonzero(~np.isin(part.vertno, use_tris))
    if not len(strays):
        return np.empty((0, 3), int)
    points = rr[part.vertno]
    graph = edge_graph(part.edges, len(points))
    steps = dijkstra(graph, directed=False, indices=strays, unweighted=True, limit=2)
    order = [
        np.lexsort((np.linalg.norm(points - points[stray], axis=1), row))[:3]
        for stray, row in zip(strays, steps)
    ]
    return part.vertno[np.array(order)]


def _surface_space(
    subject: str, part: Part, rr: Array, tris: Array, normals: Array, nearest: Array
) -> dict[str, Any]:
    inuse = np.zeros(len(rr), int)
    inuse[part.vertno] = 1
    # Where three points' tissue meets, they form a triangle of the coarse mesh.
    coarse = nearest[tris]
    distinct = (coarse != np.roll(coarse, 1, axis=1)).all(axis=1)
    use_tris = coarse[distinct & inuse[coarse].all(axis=1)]
    use_tris = np.vstack([use_tris, _stray_triangles(part, rr, use_tris)]).astype(use_tris.dtype)
    space = dict(
        type="surf",
        id=_HEMI_IDS[part.name],
        coord_frame=FIFF.FIFFV_COORD_MRI,
        subject_his_id=subject,
        np=len(rr),
        rr=rr,
        nn=normals,
        ntri=len(tris),
        tris=tris,
        inuse=inuse,
        vertno=part.vertno.copy(),
        nuse=len(part.vertno),
        use_tris=use_tris,
        nuse_tri=len(use_tris),
        nearest=nearest,
        nearest_dist=np.linalg.norm(rr - rr[nearest], axis=1),
        patch_inds=np.empty(0, int),
        dist=None,
        dist_limit=None,
    )
    mne_private.adjust_patch_info(space, verbose="error")
    return space | {KEY: vars(part)}
