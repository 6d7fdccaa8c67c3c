"""The points that random sampling draws from, and the fields of those that it drew."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans

from ..._utils.checks import check_size
from ..._utils.typing import Array
from ...forward._biot_savart import biot_savart_gain
from ...forward._fields import FieldModel
from ...forward._geometry import read_conductor
from ...io._files import Storable
from ...solvers.sampling._filters import FILTER_DTYPE, draw_runs
from ...source_space._volume import Grid
from ..common._estimate import SourceLayout

# 65,000 different points for 306 channels: 0.5 GB to keep, and 2 GB while it is made.
_MAX_GAIN_VALUES = 60_000_000
# The least that skull, scalp and a cryostat's wall put between a coil and the brain (m).
_BRAIN_TO_COIL = 0.02


@dataclass(repr=False, eq=False)
class SourcePool(Storable, kind="source pool"):
    """The places where a point may be drawn, and what is needed to compute fields there.

    A forward or a BEM is too large to keep, so only a sphere is kept as ``sphere``. ``grid``
    holds the arguments of the Grid that a pool inside a conductor lies on.
    """

    layout: SourceLayout
    biot_savart: bool
    fixed: bool = False
    sphere: mne.bem.ConductorModel | None = None
    grid: dict[str, Any] | None = None

    @classmethod
    def inside(
        cls, model: FieldModel, spacing: float, mindist: float, biot_savart: bool
    ) -> "SourcePool":
        """Fill a conductor with a grid; the lengths are in metres."""
        to_head = model.mri_head_t["trans"]
        centre = apply_trans(np.linalg.inv(to_head), model.centre)
        radius = model.radius
        if model.bem["is_sphere"] and not model.bem["layers"]:
            radius -= _BRAIN_TO_COIL + mindist
        grid = Grid.around(centre + abs(radius) * np.array([[-1], [1]]), spacing)
        positions = apply_trans(to_head, grid.positions())
        nodes = np.flatnonzero(np.linalg.norm(positions - model.centre, axis=1) < radius)
        nodes = nodes[model.inside(positions[nodes], mindist)]
        positions = positions[nodes]
        layout = SourceLayout(
            "volume", None, [nodes], ["Brain"], positions, np.zeros_like(positions), to_head.copy()
        )
        sphere = model.bem.copy() if model.bem["is_sphere"] else None
        return cls(layout, biot_savart, sphere=sphere, grid=vars(grid).copy())

    def draw(
        self, n_points: int, n_runs: int, n_channels: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return the different points that were drawn, ascending, and the runs' indices in them."""
        n_sources = len(self.layout.positions)
        if n_points > n_sources:
            raise ValueError(
                f"n_points is {n_points}, but there are only {n_sources} source points to draw "
                "from. Lower n_points, or use a finer source grid."
            )
        size = 3 * n_channels * min(n_points * n_runs, n_sources)
        check_size("The number of field values", size, _MAX_GAIN_VALUES, "Draw fewer points.")
        points, runs = np.unique(draw_runs(n_sources, n_points, n_runs, rng), return_inverse=True)
        return points, runs.reshape(n_runs, n_points)

    def fields(
        self, info: mne.Info, points: Array, source: Any, kinds: list[str]
    ) -> tuple[Array, list[str]]:
        """Return the gain along the head's axes, (n_channels, n_points, 3), and its rows.

        ``source`` is a forward, a FieldModel, a conductor or its file, or None for the pool's own
        means. ``kinds`` are the channel types that are needed.
        """
        positions = self.layout.positions[points]
        if self.biot_savart:
            gain, names = biot_savart_gain(info, positions)
        elif isinstance(source, mne.Forward):
            gain, names = self._from_forward(source, points)
        else:
            model = source if isinstance(source, FieldModel) else self._model(info, source, kinds)
            gain, names = model.gain(positions), model.ch_names
        if self.fixed:
            normals = self.layout.normals[points]
            gain = np.einsum("cpk,pk->cp", gain, normals)[:, :, np.newaxis] * normals
        return np.ascontiguousarray(gain, dtype=FILTER_DTYPE), list(names)

    def _model(self, info: mne.Info, bem: Any, kinds: list[str]) -> FieldModel:
        bem = self.sphere if bem is None else read_conductor(bem)
        if bem is None:
            raise ValueError(
                "This needs new fields, and the operator keeps no forward or BEM, to stay small. "
                "Pass fwd: a BEM solution, a sphere model, or a forward for this head position."
            )
        trans = mne.Transform("mri", "head", self.layout.mri_head_t)
        return make_field_model(info, trans, bem, kinds)

    def _from_forward(self, fwd: mne.Forward, points: Array) -> tuple[Array, list[str]]:
        known = self.layout.positions
        if fwd["source_rr"].shape != known.shape or not np.allclose(
            fwd["source_rr"], known, rtol=0, atol=1e-5
        ):
            raise ValueError(
                "fwd has other source points than the operator was made from. Pass a forward on "
                "the same source space, or call make_random_sampling anew."
            )
        names, bads = fwd["sol"]["row_names"], fwd["info"]["bads"]
        good = np.array([name not in bads for name in names])
        gain = fwd["sol"]["data"].reshape(len(names), len(known), -1)[:, points][good]
        axes = fwd["source_nn"].reshape(len(known), -1, 3)[points]
        if axes.shape[1] != 3 or (axes != np.eye(3)).any():
            gain = (gain.transpose(1, 0, 2) @ axes).transpose(1, 0, 2)
        return gain, list(itertools.compress(names, good))

    def subset(self, points: Array) -> SourceLayout:
        """Return the layout of some points alone, given in ascending order."""
        layout = self.layout
        starts = np.cumsum([len(vertices) for vertices in layout.vertices])[:-1]
        vertices = np.split(np.concatenate(layout.vertices)[points], points.searchsorted(starts))
        positions, normals = layout.positions[points], layout.normals[points]
        return replace(layout, vertices=vertices, positions=positions, normals=normals)

    def require_mri(self) -> None:
        """Refuse to look up anatomy for points that were drawn with no tie to an MRI."""
        if self.sphere is not None and np.array_equal(self.layout.mri_head_t, np.eye(4)):
            raise ValueError(
                "The points were drawn in a sphere without trans, so their place in the MRI is "
                "unknown. Pass trans to make_random_sampling."
            )


def make_field_model(info: mne.Info, trans: Any, bem: Any, kinds: list[str]) -> FieldModel:
    """Set up a conductor for the channel types in use only."""
    return FieldModel(info, trans, bem, meg=set(kinds) != {"eeg"}, eeg="eeg" in kinds)
