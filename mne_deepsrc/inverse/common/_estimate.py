"""MNE source estimates from the currents of a few points."""

from dataclasses import dataclass, field

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._utils.checks import check_option, check_size
from ..._utils.typing import Array
from ...io._files import Storable
from ...source_space._gray_matter import recorded_subjects_dir
from ...source_space._mesh import source_normals

# 16 GB. Zeros take no memory until they are written or saved.
_MAX_VALUES = 2_000_000_000
# So many values stay in a processor's cache.
_CHUNK_VALUES = 100_000


@dataclass(repr=False, eq=False)
class SourceLayout(Storable, kind="source layout"):
    """What an estimate needs to know of a forward's source space.

    Attributes
    ----------
    kind : "surface" | "volume" | "discrete" | "mixed"
    subject : str | None
    vertices : list of array
    names : list of str
        Each space's name: "lh", "rh" or a volume's structure.
    positions, normals : array, shape (n_points, 3)
        In the head frame. Normals are zero in volumes.
    mri_head_t : array, shape (4, 4)
    subjects_dir : str | None
        Where the subject was when the source space was made, if that recorded it.
    sensors : dict
        The positions of the "eeg" and "meg" sensors as the forward has them, in the head frame.
    """

    kind: str
    subject: str | None
    vertices: list[Array]
    names: list[str]
    positions: Array
    normals: Array
    mri_head_t: Array
    subjects_dir: str | None = None
    sensors: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def from_forward(cls, fwd: mne.Forward) -> "SourceLayout":
        """Describe a forward's points."""
        if fwd["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
            raise ValueError("The forward is not in the head frame. Compute it with MNE-Python.")
        src = fwd["src"]
        names, normals = [], []
        for index, space in enumerate(src):
            if space["type"] == "surf":
                names.append("lh" if space["id"] == FIFF.FIFFV_MNE_SURF_LEFT_HEMI else "rh")
                normals.append(source_normals(space))
            else:
                names.append(space.get("seg_name") or f"Volume-{index}")
                normals.append(np.zeros((space["nuse"], 3)))
        return cls(
            src.kind,
            src[0].get("subject_his_id"),
            [space["vertno"].copy() for space in src],
            names,
            fwd["source_rr"].copy(),
            fwd["source_nn"].copy() if mne.forward.is_fixed_orient(fwd) else np.vstack(normals),
            fwd["mri_head_t"]["trans"].copy(),
            recorded_subjects_dir(src),
            _placed_sensors(fwd["info"]),
        )

    def check_pick_ori(self, pick_ori: str | None) -> None:
        """Refuse an orientation that these sources do not have."""
        check_option("pick_ori", pick_ori, (None, "normal", "vector"))
        if pick_ori == "normal" and self.kind != "surface":
            raise ValueError(
                "pick_ori='normal' needs a source space of cortex alone, since volumes have no "
                "normal. Use pick_ori='vector', or None for magnitudes."
            )

    def check_estimate(self, n_times: int, pick_ori: str | None) -> None:
        """Refuse an estimate that cannot be made, before its currents are computed."""
        self.check_pick_ori(pick_ori)
        size = len(self.positions) * n_times * (3 if pick_ori == "vector" else 1)
        remedy = "Crop or decimate the data, use a generator, or ask for time courses."
        check_size("The number of values in the estimate", size, _MAX_VALUES, remedy)

    def make_estimate(
        self, points: Array, currents: Array, tmin: float, tstep: float, pick_ori: str | None
    ) -> mne.SourceEstimate:
        """Return an estimate that is zero except at ``points``.

        ``currents`` is (n_points, 3, n_times), in Am along the head's axes. ``pick_ori=None`` gives
        magnitudes.
        """
        data = self._zeros(currents.shape[-1], pick_ori)
        data[points] = self._oriented(points, currents, pick_ori)
        return self._wrap(data, tmin, tstep)

    def expand(
        self,
        points: Array,
        moments: Array,
        amplitudes: Array,
        tmin: float,
        tstep: float,
        pick_ori: str | None,
    ) -> mne.SourceEstimate:
        """Do as ``make_estimate`` for ``moments @ amplitudes``, a few points at a time."""
        n_modes, n_times = amplitudes.shape
        data = self._zeros(n_times, pick_ori)
        step = 1 + _CHUNK_VALUES // (3 * n_times)
        for start in range(0, len(points), step):
            chunk = points[start : start + step]
            currents = moments[start : start + step].reshape(3 * len(chunk), n_modes) @ amplitudes
            data[chunk] = self._oriented(chunk, currents.reshape(-1, 3, n_times), pick_ori)
        return self._wrap(data, tmin, tstep)

    def _zeros(self, n_times: int, pick_ori: str | None) -> Array:
        self.check_estimate(n_times, pick_ori)
        axes = (3,) if pick_ori == "vector" else ()
        return np.zeros((len(self.positions), *axes, n_times))

    def _oriented(self, points: Array, currents: Array, pick_ori: str | None) -> Array:
        if pick_ori == "normal":
            return np.einsum("pkt,pk->pt", currents, self.normals[points])
        if pick_ori is None:
            return np.sqrt(np.einsum("pkt,pkt->pt", currents, currents))
        return currents

    def _wrap(self, data: Array, tmin: float, tstep: float) -> mne.SourceEstimate:
        prefix = dict(surface="", mixed="Mixed").get(self.kind, "Vol")
        vector = "Vector" if data.ndim == 3 else ""
        cls = getattr(mne, f"{prefix}{vector}SourceEstimate")
        return cls(data, [v.copy() for v in self.vertices], tmin, tstep, self.subject)


def _placed_sensors(info: mne.Info) -> dict[str, Array]:
    """Return the positions that are known of each kind of sensor, in the head frame."""
    sensors = {}
    kinds = ("eeg", FIFF.FIFFV_EEG_CH, np.eye(4)), ("meg", FIFF.FIFFV_MEG_CH, info["dev_head_t"])
    for name, kind, to_head in kinds:
        places = np.reshape([ch["loc"][:3] for ch in info["chs"] if ch["kind"] == kind], (-1, 3))
        places = places[np.isfinite(places).all(axis=1) & places.any(axis=1)]
        if len(places) and to_head is not None:
            sensors[name] = mne.transforms.apply_trans(to_head, np.unique(places, axis=0))
    return sensors
