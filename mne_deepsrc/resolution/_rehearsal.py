"""Virtual recordings in whitened coordinates, and what the evidence search makes of them."""

from dataclasses import dataclass

import numpy as np

from .._utils.typing import Array
from ..inverse.hierarchical._evidence import Question, run_evidence
from ..inverse.hierarchical._operator import HierarchicalOperator, evidence_solver, operator_parts
from ..simulation._noise import band_noise
from ..solvers._pursuit import unit_fields

CORTEX, NOTHING = "cortex", "nothing"


def draw_fields(
    op: HierarchicalOperator, rows: Array, count: int, rng: np.random.Generator
) -> Array:
    """Return the whitened fields, per Am, of random deep divisions among ``rows``.

    A division is drawn by its size and is evenly active: along its normals on a surface, and in one
    random direction in a volume.
    """
    divisions, modes = op.divisions, operator_parts(op).deep_points
    weights = divisions._dipoles[rows]
    points = np.unique(weights.indices)
    shares = weights[:, points].toarray() / weights.sum(axis=1)[:, None]
    # A point's three modes are its gain times the matrix that their currents hold.
    index, axis = np.searchsorted(divisions.deep_points, points), np.arange(3)
    where = np.broadcast_arrays(
        3 * index[:, None, None] + axis[:, None], 3 * points[:, None, None] + axis
    )
    roots = modes.currents[where[0].ravel(), where[1].ravel()].reshape(-1, 3, 3)
    gain = np.linalg.pinv(roots, 1e-6) @ modes.fields[index]
    normals = divisions._normal[points] @ operator_parts(op).layout.mri_head_t[:3, :3].T
    along_normals = shares @ np.einsum("pk,pkr->pr", normals, gain)
    along_axes = np.tensordot(shares, gain, 1)

    sizes = weights.sum(axis=1)
    drawn = rng.choice(len(rows), count, p=sizes / sizes.sum())
    directions = unit_fields(rng.standard_normal((count, 3)))
    in_volume = np.einsum("nk,nkr->nr", directions, along_axes[drawn])
    return np.where(divisions.surface[rows[drawn], None], along_normals[drawn], in_volume)


@dataclass(eq=False)
class Rehearsal:
    """A planned study. ``background`` holds cortical fields at their peak, (n_sources, rank)."""

    op: HierarchicalOperator
    nave: float
    waveform: Array
    sfreq: float
    band: tuple[float, float]
    background: Array
    model_error: float
    deep_threshold: float

    def run(self, field: Array, rng: np.random.Generator) -> list[str]:
        """Record a deep field once, and return the structures reported, or CORTEX or NOTHING."""
        op, n_times = self.op, len(self.waveform)
        white = band_noise(op.rank, n_times, self.sfreq, self.band, rng) / np.sqrt(self.nave)
        white += np.outer(field, self.waveform)
        for cortical in self.background:
            white += np.outer(cortical, np.roll(self.waveform, rng.integers(n_times)))
        question = Question(self.model_error, self.deep_threshold)
        found = run_evidence(evidence_solver(op), white, self.nave, None, question)
        support = np.unique(found.division)
        deep = op.divisions.is_deep[support]
        if deep.any():
            return np.unique(op.divisions.structure[support[deep]]).tolist()
        return [CORTEX if len(support) > len(self.background) else NOTHING]
