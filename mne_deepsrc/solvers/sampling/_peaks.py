"""Positions from maps on random points: centres of mass, their spread, and separate peaks."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import betainc, comb

from ._filters import FILTER_DTYPE, FrameBeamformer, frame_power

# Points above half the peak's power count, the usual width of a peak.
THRESHOLD = 0.5
# Points further than this from the peak (m) do not count, or the centre of two sources would
# be a deep place where nothing is active. One source's peak is narrower at any useful SNR.
RADIUS = 0.03
# The chance that white noise passes for a peak at any one step of the search.
_FALSE_ALARM = 0.01
# Keeps a point whose field the other peaks already span from dividing by zero.
_RIDGE = 1e-3
# The best single dipole for two sources often lies between them, so the search for several
# also starts from this many other places.
_N_RESTARTS = 3
# Moving one peak at a time settles in two to four sweeps; this only bounds the time.
_MAX_SWEEPS = 10


def centre_of_mass(
    power: np.ndarray,
    pos: np.ndarray,
    threshold: float = THRESHOLD,
    radius: float = RADIUS,
    runs: np.ndarray | None = None,
) -> np.ndarray:
    """Average the positions near each map's peak, weighted by the power above a threshold.

    ``power`` is ``(n_maps, n_points)``. The result is ``(n_maps, 3)``, or ``(n_maps, n_runs, 3)``
    with each of ``runs`` taken alone. An empty map gives NaN.
    """
    members = np.arange(len(pos))[np.newaxis] if runs is None else runs
    maps = power if runs is None else power[:, runs].reshape(-1, runs.shape[1])
    peaks = maps.argmax(axis=1)
    floor = threshold * maps[np.arange(len(maps)), peaks]
    row, column = np.divmod(np.flatnonzero(maps > floor[:, np.newaxis]), maps.shape[1])
    run = row % len(members)
    points = pos[members[run, column]]
    offsets = points - pos[members[run, peaks[row]]]
    near = np.einsum("ij,ij->i", offsets, offsets) <= radius**2
    weights = (maps[row, column] - floor[row]) * near
    total = np.bincount(row, weights, len(maps))
    sums = np.column_stack([np.bincount(row, weights * axis, len(maps)) for axis in points.T])
    centres = sums / np.where(total > 0, total, np.nan)[:, np.newaxis]
    return centres if runs is None else centres.reshape(len(power), len(runs), 3)


def run_spread(centres: np.ndarray) -> np.ndarray:
    """Compute the standard distance of ``(n_maps, n_runs, 3)`` centres; NaN for one run."""
    if centres.shape[1] < 2:
        return np.full(len(centres), np.nan)
    offsets = centres - centres.mean(axis=1, keepdims=True)
    return np.sqrt(np.einsum("mrx,mrx->m", offsets, offsets) / (centres.shape[1] - 1))


def split_map(
    power: np.ndarray, pos: np.ndarray, n_peaks: int, min_distance: float, min_power: float
) -> np.ndarray:
    """Split one map into ``(n_found, n_points)`` maps, each around one local maximum."""
    tree = KDTree(pos)
    peaks: list[int] = []
    for point in np.argsort(-power):
        if len(peaks) == n_peaks or power[point] <= min_power * power.max():
            break
        around = tree.query_ball_point(pos[point], min_distance)
        if power[point] >= power[around].max() and not set(around).intersection(peaks):
            peaks.append(point)
    if not peaks:
        return np.empty((0, len(pos)))
    owner = np.linalg.norm(pos[:, np.newaxis] - pos[peaks], axis=2).argmin(axis=1)
    # The flank of a stronger neighbour can reach into a weak peak's share of the points.
    own = (owner == np.arange(len(peaks))[:, np.newaxis]) & (power <= power[peaks, np.newaxis])
    return power * own


class PeakSearch:
    """Fit several dipoles to the sampled points by scanning for one with the others nulled.

    A beamformer's map merges sources that are active together, as any two are in one frame.
    Nulling the other peaks separates them whatever their correlation.
    """

    def __init__(
        self, scan: FrameBeamformer, pos: np.ndarray, data: np.ndarray, min_distance: float
    ) -> None:
        self.scan, self.pos, self.min_distance = scan, pos, min_distance
        self.data = data / np.linalg.norm(data)
        self._scans: dict[frozenset[int], tuple[np.ndarray, float]] = {}

    def _fields(self, points: list[int]) -> np.ndarray:
        """Stack the bases of some points as columns, point by point."""
        return self.scan.bases[:, points].transpose(2, 1, 0).reshape(len(self.data), -1)

    def _scan(self, nulled: list[int]) -> tuple[np.ndarray, float]:
        """Find the energy that each point adds to the nulled ones, and the energy they leave."""
        key = frozenset(nulled)
        if key not in self._scans:
            span, strength, _ = np.linalg.svd(self._fields(nulled), full_matrices=False)
            span = span[:, strength > _RIDGE]
            rest = self.data - span @ (span.T @ self.data)
            products = self.scan.bases @ np.hstack([span, rest]).astype(FILTER_DTYPE)
            shared, coords = np.split(products.transpose(1, 0, 2), [span.shape[1]], axis=2)
            gram = (1 + _RIDGE) * np.eye(shared.shape[1]) - shared @ shared.transpose(0, 2, 1)
            added = np.einsum("pok,pok->p", coords, np.linalg.solve(gram, coords))
            for point in nulled:
                added[self._near(point, self.min_distance)] = 0.0
            self._scans[key] = added, float(np.sum(rest**2))
        return self._scans[key]

    def _near(self, point: int, distance: float) -> np.ndarray:
        return np.linalg.norm(self.pos - self.pos[point], axis=1) < distance

    def _settle(self, start: list[int], n_peaks: int) -> tuple[float, list[int]]:
        """Add peaks to a start, then move each in turn; give the energy left and the peaks."""
        peaks = list(start)
        while len(peaks) < n_peaks:
            peaks.append(int(self._scan(peaks)[0].argmax()))
        for _ in range(_MAX_SWEEPS):
            before = list(peaks)
            for index in range(n_peaks):
                added, left = self._scan(peaks[:index] + peaks[index + 1 :])
                peaks[index] = int(added.argmax())
            if peaks == before:
                break
        return left - added.max(), peaks

    def find(self, n_peaks: int, min_power: float) -> list[int]:
        """Add peaks while each explains over ``min_power``; keep those that noise would not."""
        first = self._scan([])[0].copy()
        restarts = []
        for _ in range(_N_RESTARTS):
            first[self._near(int(first.argmax()), RADIUS)] = 0.0
            restarts.append([int(first.argmax())])
        peaks: list[int] = []
        accepted, left = peaks, 1.0
        while len(peaks) < n_peaks and left > min_power:
            starts = [peaks, *restarts] if peaks else [peaks]
            new_left, peaks = min(self._settle(start, len(peaks) + 1) for start in starts)
            if left - new_left <= min_power:
                break
            # Sources not yet fitted count as noise, so peaks that fail alone may pass together.
            if self._chance(accepted, len(peaks), new_left) <= _FALSE_ALARM:
                accepted = peaks
            left = new_left
        return accepted

    def _chance(self, accepted: list[int], n_peaks: int, left: float) -> float:
        """Estimate the chance that the new peaks leave so little of a frame of white noise.

        A window is tested like one frame, since errors in the noise covariance do not average out.
        """
        n_orient, n_points, rank = self.scan.bases.shape
        n_new = n_peaks - len(accepted)
        share = np.clip(left / self._scan(accepted)[1], 0.0, 1.0)
        tail = betainc((rank - n_orient * n_peaks) / 2, n_orient * n_new / 2, share)
        return float(comb(n_points, n_new) * tail)

    def maps(self, peaks: list[int]) -> np.ndarray:
        """Compute each peak's beamformer power with the others nulled, ``(n_peaks, n_points)``."""
        maps = np.empty((len(peaks), len(self.pos)))
        for index, row in enumerate(maps):
            added, left = self._scan(peaks[:index] + peaks[index + 1 :])
            row[:] = frame_power(added / left, self.scan.reg)
        return maps


def gain_at_centres(gain: np.ndarray, maps: np.ndarray, pos: np.ndarray) -> np.ndarray:
    """Interpolate the gain to each map's centre of mass, with the same weights."""
    near = np.linalg.norm(pos - pos[maps.argmax(axis=1), np.newaxis], axis=2) <= RADIUS
    weights = near * np.maximum(maps - THRESHOLD * maps.max(axis=1, keepdims=True), 0.0)
    used = weights.any(axis=0)
    return weights[:, used] / weights.sum(axis=1, keepdims=True) @ gain[:, used]


def fit_moments(gain: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Fit dipoles at all of a few points together: ``(n_points, n_orient, n_times)``."""
    scan = FrameBeamformer(gain, 1.0)
    fields = scan.bases.transpose(2, 1, 0).reshape(len(data), -1)
    coords = np.linalg.lstsq(fields, data, rcond=_RIDGE)[0]
    return scan.to_moment @ coords.reshape(*gain.shape[1:], -1)


def leading_components(data: np.ndarray, n_components: int) -> np.ndarray:
    """Reduce data to its strongest spatial patterns, each scaled by its singular value."""
    if data.shape[1] <= n_components:
        return data
    if data.shape[1] < len(data):
        return data @ np.linalg.eigh(data.T @ data)[1][:, -n_components:]
    values, vectors = np.linalg.eigh(data @ data.T)
    return vectors[:, -n_components:] * np.sqrt(np.maximum(values[-n_components:], 0.0))
