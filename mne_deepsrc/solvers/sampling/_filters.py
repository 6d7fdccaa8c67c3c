"""Spatial filters on random subsets of source points (Pascarella and Pitolli).

Gains are whitened and have the shape ``(rank, n_points, n_orient)``. Data are whitened and
have the shape ``(rank, n_times)``. Maps put time first, so that one frame is contiguous.
"""

import numpy as np

# A frame costs one pass over the filters, so its time is set by their size in memory. Single
# precision halves it, and rounds a thousand times more finely than any head model is right.
FILTER_DTYPE = np.float32
# An orientation this much weaker than the best is silent (the radial one in a sphere): what
# is left of its field is rounding error.
_SILENT = 1e-4
# A third orientation below this ratio helps to find the point, but its moment would be noise
# divided by a small number. mne.fit_dipole drops it at the same ratio.
_WEAK = 0.2


def draw_runs(n_sources: int, n_points: int, n_runs: int, rng: np.random.Generator) -> np.ndarray:
    """Draw ``(n_runs, n_points)`` indices, using every source once before any is used again."""
    runs = np.empty((n_runs, n_points), dtype=np.int64)
    unused = np.empty(0, dtype=np.int64)
    for run in runs:
        n_left = min(len(unused), n_points)
        run[:n_left], unused = unused[:n_left], unused[n_left:]
        if n_left < n_points:
            deck = rng.permutation(n_sources)
            fresh = np.flatnonzero(~np.isin(deck, run[:n_left]))[: n_points - n_left]
            run[n_left:], unused = deck[fresh], np.delete(deck, fresh)
    return runs


def _unit_frames(data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split data into frames of unit length, time first, and their lengths."""
    lengths = np.linalg.norm(data, axis=0)
    return (data / np.where(lengths > 0, lengths, 1.0)).T.astype(FILTER_DTYPE), lengths


def _project(frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Apply ``(n_orient, n_points, rank)`` rows to frames: ``(n_times, n_orient, n_points)``."""
    return (frames @ rows.reshape(-1, rows.shape[2]).T).reshape(len(frames), *rows.shape[:2])


def _squared_length(vectors: np.ndarray) -> np.ndarray:
    """Sum squares over the middle axis."""
    return np.einsum("top,top->tp", vectors, vectors)


def _rescale(vectors: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Give vectors along the middle axis new lengths; zero vectors stay zero."""
    old = np.sqrt(_squared_length(vectors))
    return vectors * (lengths / np.where(old > 0, old, 1.0))[:, np.newaxis]


def frame_power(explained: np.ndarray, reg: float) -> np.ndarray:
    """Turn the share of a unit frame that a point explains into its beamformer power."""
    return explained * (reg / (reg + np.maximum(1.0 - explained, 0.0))) ** 2


class FrameBeamformer:
    """Minimum-variance beamformer whose data covariance is one frame, ``y yᵀ + reg |y|² I``.

    The inverse of that matrix is known in closed form, so a frame needs only its projection
    on an orthonormal basis of each point's fields.
    """

    def __init__(self, gain: np.ndarray, reg: float) -> None:
        fields = np.ascontiguousarray(gain.transpose(1, 2, 0), dtype=float)
        values, axes = np.linalg.eigh(fields @ fields.transpose(0, 2, 1))
        strength, axes = np.sqrt(np.maximum(values[:, ::-1], 0.0)), axes[:, :, ::-1]
        audible = strength > _SILENT * strength[:, :1]
        inverse = audible / np.where(audible, strength, 1.0)
        to_moment = axes * inverse[:, np.newaxis]
        bases = to_moment.transpose(0, 2, 1) @ fields
        to_moment[:, :, 2:] *= (strength[:, 2:] > _WEAK * strength[:, :1])[:, np.newaxis]
        self.reg = reg
        self.bases = np.ascontiguousarray(bases.transpose(1, 0, 2), dtype=FILTER_DTYPE)
        self.to_moment = to_moment  # (n_points, n_orient, n_orient): coordinates to Am

    @property
    def nbytes(self) -> int:
        """Size of the filters."""
        return self.bases.nbytes + self.to_moment.nbytes

    def power(self, data: np.ndarray) -> np.ndarray:
        """Compute the squared output, ``(n_times, n_points)``, in units of the noise variance."""
        frames, lengths = _unit_frames(data)
        explained = _squared_length(_project(frames, self.bases))
        return frame_power(explained, self.reg) * lengths[:, np.newaxis] ** 2

    def currents(self, data: np.ndarray) -> np.ndarray:
        """Compute ``(n_times, n_orient, n_points)`` currents, exact at each frame's peak.

        Dipole moments grow without bound towards the centre of the head, so a map of them
        would peak there. The map keeps the shape of the noise-normalised output instead, and
        is scaled so that its peak is the least-squares moment of a dipole at that point.
        """
        frames, lengths = _unit_frames(data)
        coords = _project(frames, self.bases)
        output = np.sqrt(frame_power(_squared_length(coords), self.reg))
        moments = np.einsum("pij,tjp->tip", self.to_moment, coords)
        times, peaks = np.arange(len(frames)), output.argmax(axis=1)
        top = output[times, peaks]
        scale = lengths * np.linalg.norm(moments[times, :, peaks], axis=1)
        return _rescale(moments, output * (scale / np.where(top > 0, top, 1.0))[:, np.newaxis])


class WindowBeamformer:
    """Minimum-variance beamformer for a covariance, at each point's orientation of most power.

    The covariance is loaded with ``reg`` times its largest eigenvalue. With the covariance of
    one frame it is the same filter as :class:`FrameBeamformer`.
    """

    def __init__(self, scan: FrameBeamformer, cov: np.ndarray) -> None:
        values, vectors = np.linalg.eigh(cov)
        values = np.maximum(values, 0.0) / values[-1]
        # The loaded inverse is proportional to I - signal @ signal.T. Maximising the part taken
        # away, rather than minimising the rest, lets silent orientations drop out unaided.
        share = values / (values + scan.reg)
        keep = share > np.finfo(FILTER_DTYPE).eps
        signal = (vectors[:, keep] * np.sqrt(share[keep])).astype(FILTER_DTYPE)
        overlap = (scan.bases @ signal).transpose(1, 0, 2)
        taken, axes = np.linalg.eigh(overlap @ overlap.transpose(0, 2, 1))
        taken, best = taken[:, -1], axes[:, :, -1]
        self.weights = np.einsum("po,opr->pr", best, scan.bases)
        self.weights -= np.einsum("po,pok->pk", best, overlap) @ signal.T
        self.weights /= (1.0 - taken)[:, np.newaxis]

        # A source between the points cancels part of its own output. The field that goes with
        # the output at the peak does not suffer from that, so it sets the scale.
        peak = taken.argmax()
        pattern = cov @ self.weights[peak]
        pattern /= self.weights[peak] @ pattern
        scale = np.linalg.norm(scan.to_moment[peak] @ (scan.bases[:, peak] @ pattern))
        directions = np.einsum("pij,pj->ip", scan.to_moment, best)[np.newaxis]
        self.to_current = _rescale(directions, np.full((1, len(best)), scale))

    @property
    def nbytes(self) -> int:
        """Size of the filters."""
        return self.weights.nbytes + self.to_current.nbytes

    def _output(self, data: np.ndarray) -> np.ndarray:
        frames, lengths = _unit_frames(data)
        return (frames @ self.weights.T) * lengths[:, np.newaxis]

    def power(self, data: np.ndarray) -> np.ndarray:
        """Compute the squared output, ``(n_times, n_points)``, in units of the noise variance."""
        return self._output(data) ** 2

    def currents(self, data: np.ndarray) -> np.ndarray:
        """Compute ``(n_times, n_orient, n_points)`` currents, exact at the window's peak."""
        return self._output(data)[:, np.newaxis] * self.to_current


class LeastSquares:
    """The smallest currents on each run's points that explain the data, pooled over runs.

    Each run explains all of the data, so runs are averaged: when they share no point, or all
    points are drawn equally often, the pooled currents explain the data too.
    """

    def __init__(self, gain: np.ndarray, runs: np.ndarray, reg: float) -> None:
        rank, n_points, n_orient = gain.shape
        kernel = np.zeros((n_points, n_orient, rank))
        for run in runs:
            fields = gain[:, run].reshape(rank, -1)
            values, vectors = np.linalg.eigh(fields @ fields.T)
            # The pseudo-inverse ends where single precision stops resolving the gain.
            keep = values > (10 * np.finfo(FILTER_DTYPE).eps) ** 2 * values[-1]
            vectors = vectors[:, keep]
            inverse = (vectors / (values[keep] + reg * values[-1])) @ vectors.T
            kernel[run] += (fields.T @ inverse).reshape(len(run), n_orient, rank)
        # Dividing by the number of draws keeps a point from shining because it came up twice.
        draws = np.bincount(runs.ravel(), minlength=n_points)
        kernel *= (runs.shape[1] / n_points / draws)[:, np.newaxis, np.newaxis]
        self.scale = float(np.abs(kernel).max())  # keeps squares in single precision's range
        kernel /= self.scale
        self.kernel = np.ascontiguousarray(kernel.transpose(1, 0, 2), dtype=FILTER_DTYPE)

    @property
    def nbytes(self) -> int:
        """Size of the filters."""
        return self.kernel.nbytes

    def power(self, data: np.ndarray) -> np.ndarray:
        """Compute the squared current, ``(n_times, n_points)``."""
        frames, lengths = _unit_frames(data)
        squares = _squared_length(_project(frames, self.kernel))
        return squares * (self.scale * lengths[:, np.newaxis]) ** 2

    def currents(self, data: np.ndarray) -> np.ndarray:
        """Compute ``(n_times, n_orient, n_points)`` currents."""
        frames, lengths = _unit_frames(data)
        return _project(frames, self.kernel) * (self.scale * lengths[:, np.newaxis, np.newaxis])


Filters = FrameBeamformer | WindowBeamformer | LeastSquares
