"""From a label image to a checked conductor: its grid, skull, brain and electrode contacts."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from mne.transforms import apply_trans
from mne.utils import logger
from scipy import ndimage, sparse

from ..._utils.checks import check_number, check_size, check_type, warn
from ..._utils.typing import Array
from ...solvers.voxel._conductor import VoxelConductor
from ...solvers.voxel._geometry import largest_part, outer_faces, project_electrodes
from ...source_space._anatomy import Segmentation
from ._tissues import MAX_GRID

# A solve takes about 0.9 kB a voxel, so this is some 5 GB: a head and neck at 1 mm.
_MAX_NODES = 6_000_000
# Bone conducts at most a tenth as well as the scalp in common models, and white matter a quarter.
_SKULL_RATIO = 0.2
# CSF conducts at least three times as well as scalp and brain; gray matter stays under twice.
_FLUID_RATIO = 2.0
# A closed skull holds a fifth of the head even with face and neck. Pockets of marrow hold far less.
_MIN_CAVITY = 0.05
# Widths (m) from a rodent's head to beyond a person's shoulders. Wrong units miss by 1000 times.
_WIDTHS = (0.01, 1.0)
# No tissue conducts like this (S/m); CSF, the best, is under 2. Larger values are in mS/m.
_MAX_CONDUCTIVITY = 100.0
# Voxel axes may miss a right angle by this cosine, which covers the rounding of a header.
_MAX_SHEAR = 1e-3


def respond(action: str, message: str) -> None:
    """Raise, warn or only log, as an ``on_...`` argument asks."""
    if action == "raise":
        raise ValueError(message)
    (warn if action == "warn" else logger.info)(message)


class VoxelHead:
    """A tissue image cropped to the head, with its conductivities.

    ``skull`` and ``brain`` are labels, or None to tell them by their conductivity.
    """

    def __init__(
        self,
        image: Segmentation,
        conductivity: Mapping[int, float],
        *,
        voxel_size: float | None,
        skull: Any,
        brain: Any,
    ) -> None:
        labels, self.affine = _make_grid(image, voxel_size)
        self.spacing = np.linalg.norm(self.affine[:3, :3], axis=0)
        self._labels = np.unique(labels)
        self._sigma = _read_conductivity(conductivity, self._labels[1:].tolist())
        self._tissue = np.searchsorted(self._labels, labels).astype(np.int32)
        self._given_brain = self._select("brain", brain)

        voxels, normals = outer_faces(self._tissue > 0)
        outermost = self._tissue[tuple(voxels.T)]
        self._scalp = int(np.bincount(outermost).argmax())
        bone = self._select("skull", skull)
        if bone is None:
            bone = (self._sigma > 0) & (self._sigma < _SKULL_RATIO * self._sigma[self._scalp])
            if self._given_brain is not None:
                bone &= ~self._given_brain
            if not bone.any() and len(set(self._sigma[1:])) > 1:
                warn(
                    "Found no skull, since no tissue conducts under a fifth as well as the scalp "
                    f"(label {self._labels[self._scalp]}), so leaks go unchecked. Check "
                    "conductivity, or name the labels with skull=[...], or pass skull=[]."
                )
        if bone[self._scalp]:
            raise ValueError(
                f"skull includes label {self._labels[self._scalp]}, which covers the head and so "
                "must be the scalp."
            )
        self._bone = bone

        soft = (self._tissue > 0) & ~bone[self._tissue]
        parts, n_parts = ndimage.label(soft)
        is_outer = np.zeros(n_parts + 1, bool)
        # Brain that meets only air, as where the image cuts the neck, is still enclosed.
        is_outer[parts[tuple(voxels[outermost == self._scalp].T)]] = True
        self._cavity = soft & ~is_outer[parts]
        skin = is_outer[parts[tuple(voxels.T)]]
        self._faces = voxels[skin], normals[skin]
        self._sealed = self._cavity.sum() >= _MIN_CAVITY * np.count_nonzero(self._tissue)
        self._inner = self._cavity if self._sealed else soft & (self._tissue != self._scalp)
        if not self._inner.any():  # one label for both brain and scalp
            self._inner = soft
        self.brain = self._find_brain(soft)
        # A label on both sides of the skull becomes two tissues, so that no diagonal link can
        # join them across a skull one voxel thick.
        self.conductor = VoxelConductor(
            self._tissue + len(self._sigma) * self._cavity.astype(np.int32),
            np.tile(self._sigma, 2),
            self.spacing,
        )
        size = " x ".join(f"{1000 * edge:.3g}" for edge in self.spacing)
        logger.info(f"The head has {self.conductor.n_nodes:,} voxels of {size} mm")
        in_brain = np.unique(self._tissue[self.brain])
        for k in range(1, len(self._labels)):
            role = "brain" if k in in_brain else "skull" if bone[k] else "other"
            role = "scalp" if k == self._scalp else role
            logger.info(f"    Label {self._labels[k]}: {self._sigma[k]:g} S/m ({role})")

    def _select(self, name: str, labels: Any) -> Array | None:
        """Turn the user's labels into a flag for each tissue."""
        if labels is None:
            return None
        labels = list(labels) if isinstance(labels, Iterable) else [labels]
        known = self._labels[1:].tolist()
        if unknown := [label for label in labels if label not in known]:
            raise ValueError(f"{name} must be among the labels of tissues, {known}; got {unknown}.")
        return np.isin(self._labels, labels)

    def _find_brain(self, soft: Array) -> Array:
        if self._given_brain is not None:
            return self._given_brain[self._tissue] & (self._cavity if self._sealed else soft)
        commonest = int(np.bincount(self._tissue[self._inner]).argmax())
        fluid = self._sigma > _FLUID_RATIO * self._sigma[[self._scalp, commonest]].max()
        return self._inner & ~fluid[self._tissue]

    def to_voxels(self, points: Array) -> Array:
        """Take points from the MRI frame (m) to fractional voxel indices."""
        return apply_trans(np.linalg.inv(self.affine), points)

    def check_skull(self, on_leak: str) -> None:
        """Report a path from the scalp to the brain that avoids the skull."""
        if self._sealed or not self._bone.any():
            return
        scalp = self._tissue == self._scalp
        holes = np.argwhere(self._inner & ~scalp & ndimage.binary_dilation(scalp))
        where = ""
        if len(holes):
            spot = _millimetres(apply_trans(self.affine, holes[len(holes) // 2]))
            where = f": the scalp touches {len(holes)} voxels of other tissues, one at {spot}"
        respond(
            on_leak,
            f"The skull (labels {self._labels[self._bone].tolist()}) leaks, so current can pass "
            f"from the brain to the scalp without crossing it{where}. Close the holes or use "
            "smaller voxels. If the opening is real, such as the foramen magnum or a burr hole, "
            'pass on_leak="ignore".',
        )

    def describe(self, point: Array) -> str:
        """Give a point's place in the MRI frame (m) and what is there, for a message."""
        label = self._labels[Segmentation(self._tissue, self.affine).at(point[None])[0]]
        return f"{_millimetres(point)}, in {f'label {label}' if label else 'the air'}"

    def contacts(self, points: Array) -> tuple[sparse.csr_array, Array, Array]:
        """Project points (MRI frame, m) to the scalp.

        Returns their weights on the nodes, those of the whole scalp, and the distances in metres.
        """
        voxels, normals = self._faces
        on_faces, distances = project_electrodes(
            self.to_voxels(points), voxels, normals, self.spacing
        )
        nodes = self.conductor.node[np.ravel_multi_index(tuple(voxels.T), self._tissue.shape)]
        to_nodes = sparse.csr_array(
            (np.ones(len(nodes)), (np.arange(len(nodes)), nodes)),
            shape=(len(nodes), self.conductor.n_nodes),
        )
        areas = np.abs(normals) @ (1 / self.spacing)
        return on_faces @ to_nodes, (areas / areas.sum()) @ to_nodes, distances


def _millimetres(point: Array) -> str:
    return f"({', '.join(str(round(1000 * x)) for x in point)}) mm in the MRI frame"


def _read_conductivity(conductivity: Mapping[int, float], labels: list[int]) -> Array:
    """Return S/m for air and then for each label."""
    check_type("conductivity", conductivity, Mapping, "Give {label: siemens_per_metre}.")
    if wrong := [key for key in conductivity if not isinstance(key, numbers.Real)]:
        raise TypeError(f"The keys of conductivity must be label numbers, got {wrong[0]!r}.")
    if conductivity.get(0, 0) != 0:
        raise ValueError("Label 0 is air and cannot have a conductivity. Relabel that tissue.")
    if missing := [label for label in labels if label not in conductivity]:
        raise ValueError(
            f"tissues has labels with no conductivity: {missing[:10]}"
            f"{' and more' if len(missing) > 10 else ''}. Add each to conductivity, in S/m, or set "
            "its voxels to 0 if it is air."
        )
    values = [
        check_number(
            f"conductivity[{k}]", conductivity[k], 0, _MAX_CONDUCTIVITY, strict=True, unit="S/m"
        )
        for k in labels
    ]
    return np.array([0.0, *values])


def _make_grid(image: Segmentation, voxel_size: float | None) -> tuple[Array, Array]:
    """Return the labels of one connected head with air all round, and their affine."""
    box = ndimage.find_objects((image.labels > 0).view(np.uint8))[0]
    labels = image.labels[box]
    affine = image.affine @ _scale_and_shift(np.ones(3), [part.start for part in box])
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    widths = spacing * labels.shape
    if not (_WIDTHS[0] < widths.min() and widths.max() < _WIDTHS[1]):
        raise ValueError(
            f"The head in tissues measures {' x '.join(f'{1000 * w:.3g}' for w in widths)} mm. "
            "Its affine must be in millimetres."
        )
    axes = affine[:3, :3] / spacing
    if np.abs(axes.T @ axes - np.eye(3)).max() > _MAX_SHEAR:
        raise ValueError(
            "The voxels of tissues are sheared. Resample it to a right-angled grid, for example "
            "with nibabel.processing.resample_to_output(image, order=0)."
        )
    step = np.ones(3) if voxel_size is None else voxel_size / 1000 / spacing
    remedy = "Pass a larger voxel_size, such as 2."
    count = np.count_nonzero(labels) / step.prod()
    check_size("The number of voxels in the head", count, _MAX_NODES, remedy)
    if voxel_size is not None:
        check_size("The number of voxels", labels.size / step.prod(), MAX_GRID, remedy)
        # Labels are samples at voxel centres, and a majority vote would erase thin layers.
        picks = [np.arange(0, n - 0.5, s) for n, s in zip(labels.shape, step)]
        labels = labels[np.ix_(*(np.floor(pick + 0.5).astype(int) for pick in picks))]
        affine = affine @ _scale_and_shift(step, np.zeros(3))
    labels = np.pad(labels * largest_part(labels > 0), 1)
    if not labels.any():
        raise ValueError(f"No voxel of the head is left at voxel_size={voxel_size}. Lower it.")
    return np.ascontiguousarray(labels), affine @ _scale_and_shift(np.ones(3), -np.ones(3))


def _scale_and_shift(scale: Array, shift: Any) -> Array:
    affine = np.diag([*scale, 1.0])
    affine[:3, 3] = shift
    return affine
