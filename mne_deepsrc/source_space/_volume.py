"""MNE volume source spaces from the nodes of a regular grid."""

import itertools
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy import sparse

from .._utils.checks import check_size
from .._utils.typing import Array, PathLike
from ._anatomy import mri_to_scanner, reference_image, voxel_to_mri

# A 1 mm grid over a whole brain has about 5 million nodes.
_MAX_NODES = 8_000_000
# The voxels that the spaces may index between them: one conformed MRI, which takes 64 MB.
_MAX_INDEXED = 256**3
# So many weights stay in a processor's cache.
_CHUNK_VALUES = 30_000


@dataclass(frozen=True, eq=False)
class Grid:
    """Nodes at whole multiples of ``spacing`` (m) in the MRI frame, numbered with x fastest."""

    spacing: float
    corner: Array
    shape: tuple[int, ...]

    @classmethod
    def around(cls, points: Array, spacing: float) -> "Grid":
        """Return the grid that covers the points, with a node to spare on every side."""
        low = np.floor(points.min(axis=0) / spacing) - 1
        shape = np.ceil(points.max(axis=0) / spacing) + 2 - low
        check_size("The number of grid nodes", shape.prod(), _MAX_NODES, "Use a coarser grid.")
        return cls(spacing, low * spacing, tuple(int(n) for n in shape))

    @property
    def affine(self) -> Array:
        """The affine from node indices to the MRI frame."""
        affine = np.diag([self.spacing] * 3 + [1.0])
        affine[:3, 3] = self.corner
        return affine

    def positions(self, nodes: Array | None = None) -> Array:
        """Return the positions of some nodes, or of all."""
        nodes = np.arange(np.prod(self.shape)) if nodes is None else nodes
        index = np.column_stack(np.unravel_index(nodes, self.shape, order="F"))
        return self.corner + self.spacing * index

    def nearest(self, points: Array) -> Array:
        """Return the number of the node nearest to each point."""
        index = np.floor((points - self.corner) / self.spacing + 0.5).astype(int)
        return np.ravel_multi_index(tuple(index.T), self.shape, mode="clip", order="F")


def make_interpolator(grid: Grid, nodes: Array, vox_to_mri: Array, shape: tuple[int, ...]) -> Any:
    """Return trilinear weights from nodes to MRI voxels."""
    size = (int(np.prod(shape)), int(np.prod(grid.shape)))
    to_voxel = np.linalg.inv(vox_to_mri)
    reach = np.ceil(grid.spacing * np.abs(to_voxel[:3, :3]).sum(axis=1)).astype(int)
    offsets = np.array(list(itertools.product(*(range(-r, r + 1) for r in reach))))
    shifts = vox_to_mri[:3, :3] @ offsets.T / grid.spacing
    rows, columns, values = [], [], []
    for part in np.array_split(nodes, 1 + len(nodes) * len(offsets) // _CHUNK_VALUES):
        position = grid.positions(part)
        centre = np.rint(apply_trans(to_voxel, position)).astype(int)
        away = (apply_trans(vox_to_mri, centre) - position).T / grid.spacing
        weight = np.maximum(1 - np.abs(away[..., None] + shifts[:, None]), 0).prod(axis=0)
        node, offset = np.nonzero(weight > 1e-6)
        voxels = centre.T[:, node] + offsets.T[:, offset]
        inside = ((voxels >= 0) & (voxels < np.c_[list(shape)])).all(axis=0)
        rows.append(np.ravel_multi_index(tuple(voxels), shape, "clip", "F")[inside])
        columns.append(part[node[inside]])
        values.append(weight[node, offset][inside])
    index = np.concatenate(rows).astype(np.int32), np.concatenate(columns).astype(np.int32)
    return sparse.csr_array((np.concatenate(values).astype(np.float32), index), shape=size)


def make_volume_spaces(
    grid: Grid,
    nodes: dict[str, Array],
    subject: str | None,
    subjects_dir: PathLike | None,
    image: Any = None,
    *,
    crop: bool = False,
    interpolate: bool = True,
) -> list[dict[str, Any]]:
    """Return one MNE volume space for each named set of nodes, in ascending node order.

    ``image`` is the MRI that estimates are interpolated to, by default the subject's. It is needed
    when there is no subject. ``crop`` allows cutting that MRI down to a cube around the grid: MNE
    keeps an index of all its voxels with every space, in memory and in FIF files. With
    ``interpolate=False``, that index is left to ``add_interpolators``.
    """
    if image is None:
        assert subject is not None
        image = reference_image(subject, subjects_dir)
    vox_to_mri = voxel_to_mri(image, subject, subjects_dir)
    to_scanner = np.eye(4) if subject is None else mri_to_scanner(subject, subjects_dir)
    shape = tuple(int(n) for n in image.shape[:3])
    rr = grid.positions()
    whole = _mri_header(vox_to_mri, shape)
    # MNE's morph mixes up the sides of any shape but a cube.
    if crop and (len(nodes) * np.prod(shape) > _MAX_INDEXED or len(set(shape)) > 1):
        voxels = apply_trans(np.linalg.inv(vox_to_mri), rr)
        first = np.floor(voxels.min(axis=0))
        shape = (int(np.ceil((voxels - first).max())) + 1,) * 3
        vox_to_mri[:3, 3] = apply_trans(vox_to_mri, first)
    nn = np.tile([0.0, 0.0, 1.0], (len(rr), 1))
    spaces = []
    for name, used in nodes.items():
        inuse = np.zeros(len(rr), bool)
        inuse[used] = True
        vertno = np.flatnonzero(inuse)
        unset = "nearest nearest_dist dist dist_limit tris use_tris patch_inds pinfo".split()
        space: dict[str, Any] = dict.fromkeys(unset)
        space.update(
            type="vol",
            id=FIFF.FIFFV_MNE_SURF_UNKNOWN,
            coord_frame=FIFF.FIFFV_COORD_MRI,
            subject_his_id=subject,
            seg_name=name,
            np=len(rr),
            rr=rr,
            nn=nn,
            inuse=inuse,
            vertno=vertno,
            nuse=len(vertno),
            ntri=0,
            nuse_tri=0,
            shape=grid.shape,
            src_mri_t=mne.Transform("mri_voxel", "mri", grid.affine),
            mri_ras_t=mne.Transform("mri", "ras", to_scanner),
            mri_volume_name=image.get_filename(),
            interpolator=None,
        )
        spaces.append(space | _mri_header(vox_to_mri, shape))
    if len(spaces) > 1:
        # Of several spaces, MNE takes the interpolators' grid from the last, and checks an atlas
        # against the first, which therefore describes the whole MRI.
        spaces[0].update(whole)
    if interpolate:
        add_interpolators(spaces)
    return spaces


def add_interpolators(spaces: list[dict[str, Any]]) -> None:
    """Give the volume spaces of one grid their weights to MRI voxels, in place."""
    last = spaces[-1]
    for space in (space for space in spaces if space["type"] == "vol"):
        affine = space["src_mri_t"]["trans"]
        grid = Grid(affine[0, 0], affine[:3, 3], space["shape"])
        shape = last["mri_width"], last["mri_height"], last["mri_depth"]
        to_mri = last["vox_mri_t"]["trans"]
        space["interpolator"] = make_interpolator(grid, space["vertno"], to_mri, shape)


def _mri_header(vox_to_mri: Array, shape: tuple[int, ...]) -> dict[str, Any]:
    return dict(
        vox_mri_t=mne.Transform("mri_voxel", "mri", vox_to_mri.copy()),
        mri_width=shape[0],
        mri_height=shape[1],
        mri_depth=shape[2],
    )
