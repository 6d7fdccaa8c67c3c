"""One dipole-fitting problem: MNE's objects go in as arrays, and the solution comes back."""

from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.special import chdtri, ndtri

from ..._utils.checks import check_number, check_option, check_size
from ..._utils.typing import Array
from ...forward._fields import FieldModel
from ...forward._geometry import check_metres, read_conductor
from ...solvers.dipole._adequacy import Verdict, judge
from ...solvers.dipole._misfit import Sensors
from ...solvers.dipole._model import TINY, Conductor, transpose
from ...solvers.dipole._solver import DipoleSolver, Solution
from ...solvers.dipole._widening import Doubts, widen
from ..common._prepare import check_evoked
from ..common._screening import without_dead
from ._noise import model_noise
from ._result import ConfidenceDipole

# The search grows with the cube of the count, and more dipoles call for a distributed method.
MAX_DIPOLES = 8
# About ten minutes of single-dipole fits, and 300 MB of residuals.
_MAX_TIMES = 100_000


class DipoleProblem:
    """The whitened data, the head and the kind of region that is wanted."""

    def __init__(
        self,
        evoked: mne.Evoked,
        cov: Any,
        bem: Any,
        trans: Any,
        *,
        level: float,
        region: str,
        tmin: float | None,
        tmax: float | None,
        min_dist: float,
        rank: Any,
        accuracy: str,
        tol: float,
    ) -> None:
        check_evoked(evoked)
        self._level = check_number("level", level, 0, 1, strict=True)
        check_option("region", region, ("linear", "profile", "patent"))
        check_option("accuracy", accuracy, ("accurate", "normal"))
        min_depth = check_number("min_dist", min_dist, 0, 50, unit="mm") / 1000
        tol = check_number("tol", tol, 0, 0.01, strict=True, unit="m")
        self._region, self._samples = region, _pick_samples(evoked, tmin, tmax)
        bem = read_conductor(bem)
        if trans is None and not bem["is_sphere"]:
            raise ValueError(
                "A BEM needs trans, the head-to-MRI transform. Only a sphere does not."
            )
        evoked = without_dead(evoked)
        self._evoked, self._noise = evoked, model_noise(evoked, cov, rank)
        self.data = self._noise.data[self._samples]
        if not self.data.any():
            raise ValueError("The data are all zero from tmin to tmax. Choose other samples.")
        whitener = self._noise.whitener
        model = FieldModel(
            _info_in_use(evoked.info, whitener.ch_names), trans, bem, accuracy=accuracy
        )
        matrix = np.zeros((len(model.ch_names), whitener.rank))
        matrix[whitener.rows(model.ch_names)] = self._noise.scale * whitener.matrix.T

        def gain(points: Array) -> Array:
            fields = model.gain(points).transpose(1, 2, 0).reshape(-1, len(matrix))
            return (fields @ matrix).reshape(len(points), 3, -1)

        self._origin, edge = _describe_skull(model)
        conductor = Conductor(gain, model.depth, min_depth, model.centre, model.radius, edge)
        self._widening = self._noise.widening(self._level)
        radius = np.sqrt(chdtri(3, 1 - self._level) * self._widening)
        types = np.array(whitener.ch_types)
        sensors = Sensors(whitener.matrix, whitener.colorer, types, self._origin)
        profile = region == "profile"
        self.solver = DipoleSolver(conductor, self._noise.color, tol, radius, profile, sensors)

    def check_count(self, name: str, count: int, per_dipole: int = 6) -> None:
        """Refuse more dipoles than the data have dimensions for."""
        if per_dipole * count >= (rank := self.data.shape[1]):
            raise ValueError(
                f"{name}={count} needs data of rank above {per_dipole * count}, and these have "
                f"rank {rank}. Fit fewer dipoles, or use more channels."
            )

    def check_inside(self, name: str, pos: Array, margin: float) -> None:
        """Refuse positions that are not at least ``margin`` (m) inside the skull."""
        if (depth := self.solver.conductor.depth(pos).min()) < margin:
            raise ValueError(
                f"{name} lies {1e3 * (margin - depth):.1f} mm outside the space allowed inside "
                "the skull. Give positions in the head frame, or lower min_dist."
            )

    def residual(self, solution: Solution) -> mne.Evoked:
        """Return the fitted samples less the dipoles' fields."""
        times = self._evoked.times[self._samples]
        evoked = self._evoked.copy().crop(times[0], times[-1], verbose="error")
        explained = self.data - solution.residual.reshape(self.data.shape)
        return self._noise.whitener.residual(evoked, explained.T / self._noise.scale)

    def judge(self, solution: Solution) -> Verdict:
        """Test the residuals against the noise."""
        return judge(solution.misfit, solution.residual, self._noise.n_free)

    def dipoles(
        self,
        solution: Solution,
        verdict: Verdict,
        doubts: Doubts,
        coreg: tuple[float, float] = (0.0, 0.0),
        ori: Array | None = None,
    ) -> ConfidenceDipole:
        """Return one row for each time and dipole; ``coreg`` is in metres and radians."""
        n_window, k = solution.moments.shape[1:3]

        def rows(per_dipole: Array) -> Array:
            return per_dipole.repeat(n_window, axis=0).reshape(-1, *per_dipole.shape[2:])

        pos, moments = rows(solution.pos), solution.moments.reshape(-1, 3)
        radius, limit = np.sqrt(chdtri(3, 1 - self._level)), ndtri((1 + self._level) / 2)
        widening = self._widening
        extra = widen(solution.misfit, verdict, doubts)
        head_cov = rows(extra.head_cov) + _coregistration_cov(pos - self._origin, *coreg)
        slope = solution.moment_slope
        added = slope @ (extra.noise_cov + extra.head_cov)[:, None] @ transpose(slope)
        scaled = extra.gain[:, None, None, None] * solution.moments
        added += scaled[..., None] * scaled[..., None, :]
        if self._region == "patent":  # the shift that changes the mean channel by its noise level
            n_values = self.data.shape[1] * n_window
            head_cov *= radius**2 / n_values  # the head's share keeps the stated level
            added *= limit**2 / n_values
            radius, limit, widening = np.sqrt(n_values), np.sqrt(n_values), 1.0
        pos_cov = rows(widening * solution.pos_cov + extra.noise_cov) + head_cov
        moment_cov = (widening * solution.moment_cov + added).reshape(-1, 3, 3)
        if ori is None:
            amplitude, ori = np.linalg.norm(moments, axis=1), _unit(moments)
        else:
            ori = np.tile(ori, (len(self.data), 1))
            amplitude = (moments * ori).sum(axis=1)
        frame = _dipole_frame(solution.visible.reshape(-1, 3), pos - self._origin)
        spread = limit * _deviations(pos_cov, frame)
        currents = limit * _deviations(moment_cov, frame)
        conf = dict(
            vol=4 / 3 * np.pi * radius**3 * np.sqrt(np.linalg.det(pos_cov).clip(0)),
            depth=spread[:, 2],
            long=spread[:, 0],
            trans=spread[:, 1],
            qlong=currents[:, 0],
            qtrans=currents[:, 1],
        )
        khi2, power = (solution.residual**2).sum(axis=-1).ravel(), (self.data**2).sum(axis=1)
        return ConfidenceDipole(
            self._evoked.times[self._samples].repeat(k),
            pos,
            amplitude,
            ori,
            (100 * (power - khi2) / (power + TINY)).repeat(k),
            self._evoked.comment,
            conf,
            khi2.repeat(k),
            solution.n_free.repeat(n_window * k),
            pos_cov=pos_cov,
            radius=float(radius),
            region=self._region,
            dipole_index=np.tile(np.arange(k), len(self.data)),
            p_value=rows(solution.p_value),
            linear=rows(solution.linear),
            misfit_p_value=verdict.p_value.repeat(n_window * k),
            adequate=~verdict.rejected.repeat(n_window * k),
            widened=extra.widened.repeat(n_window * k),
            head_cov=head_cov,
        )


def read_vectors(name: str, value: Any, count: int) -> Array:
    """Return one finite 3-vector for each dipole."""
    vectors = np.atleast_2d(np.array(value, float))
    if vectors.shape != (count, 3):
        raise ValueError(
            f"{name} must have the shape ({count}, 3), one row for each of n_dipoles={count}; "
            f"got {np.shape(value)}."
        )
    if name != "ori":
        check_metres(name, vectors)
    elif not np.allclose(lengths := np.linalg.norm(vectors, axis=1), 1, atol=1e-4):
        raise ValueError(f"ori must hold unit vectors, got the lengths {lengths}. Normalise them.")
    return vectors


def _pick_samples(evoked: mne.Evoked, tmin: float | None, tmax: float | None) -> Array:
    """Return the samples that ``evoked.crop`` would keep."""
    times, half = evoked.times, 0.5 / evoked.info["sfreq"]
    first = times[0] if tmin is None else check_number("tmin", tmin)
    last = times[-1] if tmax is None else check_number("tmax", tmax)
    samples = np.flatnonzero((times >= first - half) & (times < last + half))
    if not samples.size or first > last:
        raise ValueError(
            f"No sample lies from tmin={tmin} to tmax={tmax}. The data run from {times[0]:g} to "
            f"{times[-1]:g} s."
        )
    check_size("The number of samples", samples.size, _MAX_TIMES, "Set tmin and tmax, or decimate.")
    return samples


def _info_in_use(info: mne.Info, names: list[str]) -> mne.Info:
    """Drop the unused electrodes, and the coils if none is used: they need no valid position."""
    kinds, used = info.get_channel_types(), set(names)
    # CTF compensation refers to every coil, so coils stay or go together.
    any_meg = any(kind != "eeg" for name, kind in zip(info["ch_names"], kinds) if name in used)
    picks = [
        pick
        for pick, (name, kind) in enumerate(zip(info["ch_names"], kinds))
        if name in used or (any_meg and kind in ("mag", "grad", "ref_meg"))
    ]
    return mne.pick_info(info, picks, verbose="error")


def _describe_skull(model: FieldModel) -> tuple[Array, float]:
    """Return the centre of the best-fitting sphere, which defines "depth", and the mesh size."""
    if model.bem["is_sphere"]:
        return model.centre, 0.0
    skull = next(s for s in model.bem["surfs"] if s["id"] == FIFF.FIFFV_BEM_SURF_ID_BRAIN)
    rr = apply_trans(model.mri_head_t, skull["rr"])
    sphere = np.linalg.lstsq(np.c_[2 * rr, np.ones(len(rr))], (rr**2).sum(axis=1), rcond=None)[0]
    edges = rr[skull["tris"]] - rr[np.roll(skull["tris"], 1, axis=1)]
    return sphere[:3], float(np.linalg.norm(edges, axis=-1).mean())


def _coregistration_cov(arms: Array, shift: float, turn: float) -> Array:
    """Return the scatter of points under a random shift and a turn about the head's centre."""
    across = (arms**2).sum(axis=1)[:, None, None] * np.eye(3) - arms[:, :, None] * arms[:, None]
    return shift**2 * np.eye(3) + turn**2 * across


def _unit(vectors: Array) -> Array:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + TINY)


def _dipole_frame(moments: Array, outward: Array) -> Array:
    """Return Xfit's axes as columns: along the current, across it, and in depth."""
    # QR gives some orthonormal frame even where the current is zero or points straight outward.
    return np.linalg.qr(np.stack([moments, outward], axis=2), mode="complete")[0][:, :, [0, 2, 1]]


def _deviations(cov: Array, frame: Array) -> Array:
    return np.sqrt(np.einsum("nia,nij,nja->na", frame, cov, frame).clip(0))
