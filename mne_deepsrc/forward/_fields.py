"""Fields at any point, from a conductor that is set up once."""

from collections.abc import Callable
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans, invert_transform
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._utils import mne_private
from .._utils.checks import check_type, warn
from .._utils.typing import Array
from ..source_space._mesh import vertex_areas_and_normals
from ._coregistration import check_head_shape, check_net
from ._electrodes import bipolar_channels, bipolar_message, check_not_csd, electrode_positions
from ._geometry import (
    check_metres,
    check_placement,
    misplaced,
    prepare_coils,
    read_conductor,
    read_trans,
    sensor_positions,
    unplaced_channels,
)
from ._kernels import Coils, boundary_term, sphere_potential

# Points per step: the temporaries then stay near the size of a processor's cache.
_CHUNK = 64
# A standard montage on a head of another size lies within 0.02 m of the scalp's vertices.
_FARTHEST_MEDIAN_ELECTRODE = 0.03
# Even a child's cap on an adult template does not reach this far (m) inside the skull.
_DEEPEST_ELECTRODE = 0.02


class FieldModel:
    """MNE's BEM and sphere fields, for points that are not known in advance.

    The values equal those of ``mne.make_forward_solution``, with CTF compensation and without
    projectors. Everything is in the head frame and in metres. ``accuracy`` is that of MNE's coil
    definitions.

    Attributes
    ----------
    ch_names : list of str
        The rows of the gain: MEG, then EEG. Bad channels are included if they have a position.
    bem : ConductorModel
    mri_head_t : Transform
    centre : array, shape (3,)
        The middle of the space inside the skull.
    radius : float
        The distance from there to the farthest point inside the skull.
    """

    def __init__(
        self,
        info: mne.Info,
        trans: Any,
        bem: Any,
        *,
        meg: bool = True,
        eeg: bool = True,
        accuracy: str = "accurate",
    ) -> None:
        check_type("info", info, mne.Info)
        self.bem, self.mri_head_t = read_conductor(bem), read_trans(trans)
        self._sensors = self._read_sensors(info, meg, eeg, accuracy)
        self.ch_names = [name for s in self._sensors.values() for name in s["ch_names"]]
        if "eeg" in self._sensors and len(self.bem.get("surfs", self.bem.get("layers"))) < 2:
            raise ValueError(
                "EEG needs a conductor with skull and scalp. Use a three-layer BEM or a layered "
                "sphere, or leave out the EEG channels."
            )
        if self.bem["is_sphere"]:
            self._set_up_sphere()
        else:
            self._set_up_bem()
        self._check_sensors(info)

    @staticmethod
    def _read_sensors(info: mne.Info, meg: bool, eeg: bool, accuracy: str) -> dict[str, dict]:
        check_not_csd(info)
        if eeg and (bipolar := bipolar_channels(info)):
            warn(bipolar_message(bipolar))
        sensors = {}
        if meg and len(sensor_positions(info, "meg")):
            sensors["meg"] = prepare_coils(info, accuracy)
        skipped = sorted(set(info["bads"]).intersection(unplaced_channels(info)))
        if eeg and len(sensor_positions(info, "eeg", skipped)):
            sensors["eeg"] = mne_private.prepare_electrodes(info, skipped, verbose="error")
        if not sensors:
            raise ValueError("There is no MEG or EEG channel to use. Check info, meg and eeg.")
        return sensors

    def _check_sensors(self, info: mne.Info) -> None:
        """Refuse sensors far from the brain, or, if the skull is real, on its wrong side."""
        check_placement(info, self.centre, tuple(self._sensors))
        solid = not self.bem["is_sphere"] or self.bem["layers"]
        placed = electrode_positions(info) if "eeg" in self._sensors else {}
        if placed:
            top = self.centre[2] + self.radius if self.bem["is_sphere"] else self._skull[:, 2].max()
            check_net(placed, self.mri_head_t, top, anatomical=not self.bem["is_sphere"])
        if solid and "meg" in self._sensors:
            if n_inside := (self.depth(sensor_positions(info, "meg")) > 0).sum():
                raise misplaced(f"{n_inside} MEG sensors lie inside the skull")
        if "eeg" in self._sensors and not self.bem["is_sphere"]:
            scalp = next(s for s in self.bem["surfs"] if s["id"] == FIFF.FIFFV_BEM_SURF_ID_HEAD)
            electrodes = [electrode["rmag"][0] for electrode in self._sensors["eeg"]["defs"]]
            gaps = KDTree(apply_trans(self.mri_head_t, scalp["rr"])).query(electrodes)[0]
            if (gap := np.median(gaps)) > _FARTHEST_MEDIAN_ELECTRODE:
                raise misplaced(f"the median electrode is {1000 * gap:.0f} mm from the scalp")
            buried = self.depth(np.array(electrodes)) > _DEEPEST_ELECTRODE
            if buried.mean() > 0.1:
                raise misplaced(f"{buried.sum()} electrodes lie deep inside the skull")
        if not self.bem["is_sphere"]:
            check_head_shape(info, self.mri_head_t, self._skull, placed)

    def _set_up_sphere(self) -> None:
        self.centre = np.array(self.bem["r0"], float)
        check_metres("The sphere's origin", self.centre)
        if "meg" in self._sensors:
            coils = self._sensors["meg"]["defs"]
            self._coils = Coils([c | dict(rmag=c["rmag"] - self.centre) for c in coils])
        if self.bem["layers"]:
            self.radius = float(self.bem["layers"][0]["rad"])
        else:  # a bare origin: the nearest coil is the only known bound
            self.radius = float(np.linalg.norm(self._coils.points, axis=1).min())

    def _set_up_bem(self) -> None:
        bem = self.bem
        surfaces = [s | dict(rr=apply_trans(self.mri_head_t, s["rr"])) for s in bem["surfs"]]
        self._set_up_skull(next(s for s in surfaces if s["id"] == FIFF.FIFFV_BEM_SURF_ID_BRAIN))
        self._placed = mne.bem.ConductorModel(bem, head_mri_t=invert_transform(self.mri_head_t))
        if bem.get("solver", "mne") != "mne":
            return
        self._vertices = np.concatenate([s["rr"] for s in surfaces])
        counts = [len(s["rr"]) for s in surfaces]
        source_scale = np.repeat(bem["source_mult"], counts) / (4 * np.pi)
        solutions = []
        if "meg" in self._sensors:
            self._coils = Coils(self._sensors["meg"]["defs"])
            # Geselowitz: a surface's potential acts as a layer of dipoles along its normal.
            layer = np.concatenate(
                [vertex_areas_and_normals(s["rr"], s["tris"])[1] for s in surfaces]
            )
            layer *= -np.repeat(bem["field_mult"], counts)[:, None]
            fields = _in_chunks(self._coils.primary_field, self._vertices)
            solutions.append(np.einsum("vkc,vk->cv", fields, layer) @ bem["solution"])
        if "eeg" in self._sensors:
            solutions += self._electrode_solutions()
        self._solution = np.ascontiguousarray((np.vstack(solutions) * source_scale).T)

    def _electrode_solutions(self) -> list[Array]:
        """Return the BEM's solution at each electrode, as a row.

        Without Numba, MNE is slow to find the nearest triangle, so it is shown only the near ones.
        """
        scalp = self.bem["surfs"][0]
        corners = scalp["rr"][scalp["tris"]]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        rows = []
        for electrode in self._sensors["eeg"]["defs"]:
            gaps = cdist(apply_trans(self._placed["head_mri_t"], electrode["rmag"]), centres)
            is_near = (gaps - radii <= gaps.min(axis=1, keepdims=True)).any(axis=0)
            part = dict(rr=scalp["rr"], tris=scalp["tris"][is_near])
            bem = dict(self._placed, surfs=[part])
            rows.append(mne_private.specify_electrodes(bem, [electrode], 1.0))
        return rows

    def _set_up_skull(self, skull: dict) -> None:
        rr, corners = skull["rr"], skull["rr"][skull["tris"]]
        self.centre = (rr.min(axis=0) + rr.max(axis=0)) / 2
        self.radius = float(np.linalg.norm(rr - self.centre, axis=1).max())
        self._skull = rr
        self._skull_vertices = KDTree(rr)
        # Four marks on each triangle find the nearest triangle even on a coarse mesh.
        middle = corners.mean(axis=1, keepdims=True)
        marks = np.concatenate([middle, (middle + 2 * corners) / 3], axis=1)
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        self._marks = KDTree(marks.reshape(-1, 3))
        self._mark_normals = (normals / np.linalg.norm(normals, axis=1)[:, None]).repeat(4, axis=0)

    def depth(self, points: Array) -> Array:
        """Return how far each point lies inside the inner skull; negative outside."""
        if self.bem["is_sphere"]:
            return self.radius - np.linalg.norm(points - self.centre, axis=-1)
        mark = self._marks.query(points)[1]
        return ((self._marks.data[mark] - points) * self._mark_normals[mark]).sum(axis=-1)

    def inside(self, points: Array, mindist: float) -> Array:
        """Return which points MNE keeps at ``mindist`` (m): it measures to the skull's vertices."""
        if self.bem["is_sphere"]:
            return self.depth(points) > (mindist if self.bem["layers"] else 0)
        return (self.depth(points) > 0) & (self._skull_vertices.query(points)[0] >= mindist)

    def gain(self, points: Array) -> Array:
        """Return the fields of unit dipoles along x, y and z: (n_channels, n_points, 3)."""
        points = np.asarray(points, float).reshape(-1, 3)
        if self.bem["is_sphere"] or self.bem.get("solver", "mne") == "mne":
            return _in_chunks(self._fields, points).transpose(2, 0, 1)
        fields = mne_private.compute_forwards(
            points, bem=self._placed, sensors=self._sensors, n_jobs=1, verbose="error"
        )
        return np.hstack([fields[k] for k in self._sensors]).T.reshape(-1, len(points), 3)

    def _fields(self, points: Array) -> Array:
        meg, eeg = self._sensors.get("meg"), self._sensors.get("eeg")
        n_coils = len(meg["defs"]) if meg else 0
        if self.bem["is_sphere"]:
            parts = [self._coils.sphere_field(points - self.centre)] if meg else []
            if eeg:
                places = np.concatenate([e["rmag"] for e in eeg["defs"]]) - self.centre
                mu, weights = self.bem["mu"], self.bem["lambda"]
                potential = sphere_potential(points - self.centre, places, mu, weights)
                potential *= np.concatenate([e["w"] for e in eeg["defs"]])
                starts = np.cumsum([0] + [len(e["w"]) for e in eeg["defs"][:-1]])
                parts.append(np.add.reduceat(potential, starts, axis=2))
            fields = np.concatenate(parts, axis=2)
        else:
            fields = boundary_term(points, self._vertices, self._solution)
            if meg:
                fields[..., :n_coils] += self._coils.primary_field(points)
        if not meg or meg["compensator"] is None:
            return fields
        compensated = fields[..., :n_coils] @ meg["compensator"][meg["post_picks"]].T
        return np.concatenate([compensated, fields[..., n_coils:]], axis=2)


def _in_chunks(function: Callable[[Array], Array], points: Array) -> Array:
    first = function(points[:_CHUNK])
    result = np.empty((len(points), *first.shape[1:]))
    result[:_CHUNK] = first
    for start in range(_CHUNK, len(points), _CHUNK):
        result[start : start + _CHUNK] = function(points[start : start + _CHUNK])
    return result
