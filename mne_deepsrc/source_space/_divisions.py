"""The table of a source space's divisions."""

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans, invert_transform
from scipy import sparse

from .._utils.checks import check_number, check_type
from .._utils.heads import forward_of
from .._utils.tables import make_data_frame
from .._utils.typing import Array, PathLike
from ..io._files import Saveable, read_object
from ._anatomy import match_name, name_key
from ._clusters import edge_graph, group_edges, relabel
from ._derive import PartDeriver
from ._part import KEY, Part
from ._tissue import STEP


@dataclass(repr=False, eq=False)
class Divisions(Saveable, kind="table of divisions"):
    """Cortical patches at every level, and deep divisions. Get it with :func:`get_divisions`.

    A division is known by its row in this table. A point is known by its row in an estimate.

    Attributes
    ----------
    names : list of str
        Such as ``"lh-ico3-17"`` or ``"Left-Thalamus-Proper-2"``.
    structure : array of str, shape (n_divisions,)
        ``"lh"``, ``"rh"`` or the deep structure's name.
    level : array of int, shape (n_divisions,)
        A patch's icosahedral grade; -1 for a deep division.
    surface : array of bool, shape (n_divisions,)
        Whether current flows along a surface's normal.
    size : array, shape (n_divisions,)
        The area in m² on a surface, and otherwise the volume in m³.
    strength : array, shape (n_divisions,)
        Size times current density, in Am.
    centroid : array, shape (n_divisions, 3)
        In the MRI frame, in m.
    parent : array of int, shape (n_divisions,)
        The patch of the next coarser level that holds it, or -1.
    positions : array, shape (n_points, 3)
        The source points in the MRI frame, in m.
    vertices : list of array
        The points' vertex numbers in each space, as in an estimate.
    subject : str | None
        The FreeSurfer subject.
    """

    names: list[str]
    structure: Array
    level: Array
    surface: Array
    size: Array
    strength: Array
    centroid: Array
    parent: Array
    positions: Array
    vertices: list[Array]
    subject: str | None
    # (n_divisions, n_points): how many dipoles of 1 mm spacing each of its points stands for.
    _dipoles: sparse.csr_array
    _adjacency: sparse.csr_array
    _normal: Array
    _spread: Array

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        counts = [f"{(self.level == n).sum()} ico-{n}" for n in self.levels]
        return (
            f"<Divisions | {', '.join(counts) or 'no'} patches; {self.is_deep.sum()} deep "
            f"divisions in {len(self.deep_structures)} structures; {len(self.positions)} points>"
        )

    @property
    def levels(self) -> list[int]:
        """The grades of the cortical levels, from coarse to fine."""
        return np.unique(self.level[self.level >= 0]).tolist()

    @property
    def is_deep(self) -> Array:
        """Which divisions are deep."""
        return self.level < 0

    @property
    def is_finest(self) -> Array:
        """Which divisions have no children: the finest patches and the deep divisions."""
        return self.is_deep | (self.level == self.level.max())

    @property
    def deep_structures(self) -> list[str]:
        """The names of the deep structures, in order."""
        return list(dict.fromkeys(self.structure[self.is_deep].tolist()))

    @cached_property
    def deep_points(self) -> Array:
        """The source points of all deep divisions, in ascending order."""
        return np.unique(self._dipoles[np.flatnonzero(self.is_deep)].indices)

    @property
    def adjacency(self) -> sparse.csr_array:
        """Which divisions of one level and structure touch, (n_divisions, n_divisions)."""
        return self._adjacency

    @property
    def n_dipoles(self) -> Array:
        """How many dipoles at a spacing of 1 mm each division stands for."""
        return self._dipoles.sum(axis=1)

    def mean_over_points(self, values: Array) -> Array:
        """Return each division's mean of some values, weighted by the tissue at each point.

        Parameters
        ----------
        values : array, shape (n_points,)
            One for each source point.

        Returns
        -------
        means : array, shape (n_divisions,)
            In the unit of the values.
        """
        return self._dipoles @ values / self.n_dipoles

    def points(self, division: int) -> Array:
        """Return the source points of a division.

        Parameters
        ----------
        division : int
            Its row.

        Returns
        -------
        points : array of int
            Rows of ``positions``, and of an estimate.
        """
        return self._row(self._dipoles, division)

    def neighbors(self, division: int) -> Array:
        """Return the divisions of the same level and structure that touch a division.

        Parameters
        ----------
        division : int
            Its row.

        Returns
        -------
        neighbors : array of int
            Their rows.
        """
        return self._row(self._adjacency, division)

    def children(self, division: int) -> Array:
        """Return the patches of the next finer level that make up a patch.

        Parameters
        ----------
        division : int
            Its row.

        Returns
        -------
        children : array of int
            Their rows.
        """
        return np.flatnonzero(self.parent == self._check(division))

    def _check(self, division: Any) -> int:
        return check_number("A division", division, 0, len(self) - 1, integer=True)

    def _row(self, matrix: sparse.csr_array, division: int) -> Array:
        row = self._check(division)
        return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]].astype(int)

    def select(self, regions: Any, *, level: int | None = None) -> Array:
        """Return the divisions that some regions name.

        Parameters
        ----------
        regions : str | int | mne.Label | list of these
            Structures (``"Left-Thalamus"``, ``"Thalamus"``, ``"lh"``, ``"cortex"``, ``"deep"``),
            cortical labels, and divisions by name or row. A label takes the patches that lie at
            least half inside it, or else the one that it overlaps most.
        level : int | None
            The grade of the patches for structures and labels; None means the finest.

        Returns
        -------
        divisions : array of int
            Their rows, in ascending order.
        """
        if level is not None and level not in self.levels:
            raise ValueError(f"level must be one of {self.levels}, got {level!r}.")
        allowed = self.is_finest if level is None else self.is_deep | (self.level == level)
        if isinstance(regions, mne.BiHemiLabel):
            regions = [regions.lh, regions.rh]
        if isinstance(regions, list | tuple | np.ndarray | range):
            found = [self.select(region, level=level) for region in regions]
            return np.unique(np.concatenate([np.empty(0, int), *found]))
        if isinstance(regions, numbers.Integral):
            return np.array([self._check(regions)])
        if isinstance(regions, mne.Label):
            return self._under_label(regions, allowed)
        check_type("A region", regions, (str, int, mne.Label))
        if regions in self.names:
            return np.array([self.names.index(regions)])
        if name_key(regions) in ("cortex", "deep"):
            return np.flatnonzero(allowed & (self.is_deep == (name_key(regions) == "deep")))
        names = match_name(regions, np.unique(self.structure).tolist())
        return np.flatnonzero(allowed & np.isin(self.structure, names))

    def _under_label(self, label: mne.Label, allowed: Array) -> Array:
        if None not in (label.subject, self.subject) and label.subject != self.subject:
            raise ValueError(
                f"The label is of {label.subject!r}, not of {self.subject!r}. Use label.morph."
            )
        allowed = allowed & (self.structure == label.hemi)
        inside = np.zeros(len(self.positions))
        if allowed.any():
            side = int(label.hemi == "rh")
            start = side * len(self.vertices[0])
            inside[start + np.flatnonzero(np.isin(self.vertices[side], label.vertices))] = 1
        share = allowed * self.mean_over_points(inside)
        if not share.any():
            raise ValueError(f"The label {label.name!r} holds no source point. Use a larger one.")
        return np.flatnonzero(share >= min(0.5, share.max()))

    def to_data_frame(self) -> Any:
        """Return the table, with sizes in mm² or mm³, currents in nAm and MRI positions in mm.

        Returns
        -------
        table : pandas.DataFrame
            One row for each division.
        """
        return make_data_frame(
            dict(
                name=self.names,
                structure=self.structure,
                level=self.level,
                parent=self.parent,
                area_mm2=np.where(self.surface, self.size * 1e6, np.nan),
                volume_mm3=np.where(self.surface, np.nan, self.size * 1e9),
                strength_nAm=self.strength * 1e9,
                n_points=np.diff(self._dipoles.indptr),
                **dict(zip(("x_mm", "y_mm", "z_mm"), 1000 * self.centroid.T)),
            )
        )


def get_divisions(
    source: mne.SourceSpaces | mne.Forward, *, subjects_dir: PathLike | None = None
) -> Divisions:
    """List the divisions of a source space or forward.

    Parameters
    ----------
    source : mne.SourceSpaces | mne.Forward | Head
        One that carries a hierarchy, or any other, whose divisions are then derived from its
        geometry. Divisions hold only the points in use.
    subjects_dir : path-like | None
        Only for derived divisions. With it, the subject's anatomy gives the medial wall, and the
        deep structures in a whole-brain volume. Without it, the wall is the cortex within 6 mm of
        the source space's own thalamus, caudate or brainstem.

    Returns
    -------
    divisions : Divisions
        The table.
    """
    source = forward_of(source)
    check_type("source", source, (mne.SourceSpaces, mne.Forward))
    src, to_mri = source["src"] if isinstance(source, mne.Forward) else source, np.eye(4)
    if src[0]["coord_frame"] == FIFF.FIFFV_COORD_HEAD:
        if not isinstance(source, mne.Forward):
            raise ValueError("This source space is in the head frame. Pass its forward instead.")
        to_mri = invert_transform(source["mri_head_t"])["trans"]
    positions = apply_trans(to_mri, np.concatenate([s["rr"][s["vertno"]] for s in src]))
    derive, start, placed = None, 0, []
    for index, space in enumerate(src):
        if KEY in space and np.isin(space["vertno"], space[KEY]["vertno"]).all():
            parts = [Part(**space[KEY])]
        else:
            derive = derive or PartDeriver(src, to_mri, subjects_dir)
            parts = derive(index)
        for part in parts:
            in_use = np.isin(part.vertno, space["vertno"])
            rows = np.where(in_use, start + np.searchsorted(space["vertno"], part.vertno), -1)
            if in_use.any():
                placed.append((part, rows))
        start += space["nuse"]
    if not placed:
        raise ValueError("The source space has no point in use. Set it up again.")
    return _tabulate(placed, positions, src)


def _tabulate(placed: list[tuple[Part, Array]], positions: Array, src: Any) -> Divisions:
    """Join the parts; ``rows`` gives each part's points in ``positions``, or -1 if dropped."""
    normal, spread = np.zeros((len(positions), 3)), np.zeros((len(positions), 3, 3))
    table: list[tuple] = []
    members, edges = [], []
    for part, rows in placed:
        kept = rows >= 0
        points, size = rows[kept], part.size[kept]
        normal[points], spread[points] = part.normal[kept], part.spread[kept]
        above = np.full(len(rows), -1)
        for level, labels in zip(part.levels, part.labels):
            present, first = np.unique(labels[kept], return_index=True)
            local = relabel(labels[kept])
            division = np.full(len(rows), -1)
            division[kept] = len(table) + local
            prefix = part.name if part.deep else f"{part.name}-ico{level}"
            table += [
                (f"{prefix}-{n}", part.name, level, part.surface, s, s * part.density, parent)
                for n, s, parent in zip(present, np.bincount(local, size), above[kept][first])
            ]
            members.append((size / STEP ** (2 if part.surface else 3), division[kept], points))
            edges.append(group_edges(part.edges, division))
            above = division
    weight, row, column = map(np.concatenate, zip(*members))
    dipoles = sparse.csr_array((weight, (row, column)), shape=(len(table), len(positions)))
    names, structure, grade, surface, sizes, strength, parents = map(np.array, zip(*table))
    return Divisions(
        names=names.tolist(),
        structure=structure,
        level=grade,
        surface=surface,
        size=sizes,
        strength=strength,
        centroid=dipoles @ positions / dipoles.sum(axis=1)[:, None],
        parent=parents,
        positions=positions,
        vertices=[space["vertno"].copy() for space in src],
        subject=src[0].get("subject_his_id"),
        _dipoles=dipoles,
        _adjacency=edge_graph(np.concatenate(edges), len(table)),
        _normal=normal,
        _spread=spread,
    )


def read_divisions(fname: PathLike) -> Divisions:
    """Read what :meth:`Divisions.save` saved.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    divisions : Divisions
        The table.
    """
    return read_object(fname, Divisions)
