"""What a fit keeps so that its search can be run again on other data."""

from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np

from ...._utils.typing import Array
from ....forward._modes import division_modes, point_modes
from ....head._error import HeadPriors
from ....io._files import Storable
from ....solvers.evidence._candidates import Kind
from ....solvers.evidence._settings import Settings
from ....source_space._divisions import Divisions
from ...common._estimate import SourceLayout
from ...common._prepare import Whitener
from .._evidence import Question
from .._operator import HierarchicalOperator, evidence_solver
from ..currents._currents import CurrentSolver

# So many deep points show whether a forward is the one that was used.
_N_PROBES = 8


@dataclass(repr=False, eq=False)
class Origin(Storable, kind="origin of a fit"):
    """The choices of a search that its fit does not show, and the way back to its head.

    Attributes
    ----------
    limit, cortex, is_evoked
        As in ``Question``.
    priors : HeadPriors
    locked : float
        As in ``Settings``.
    artifacts : dict
        The whitened modes of each source outside the brain.
    probe : array
        The whitened power of the fields of a few deep points.
    baseline : tuple of float | None
        The times whose mean was subtracted from the data that the user gave, in s.
    renamed : dict
        The channels that a montage gave another name.
    recipe : dict
        The arguments of ``make_head`` that give the head again.
    samples : list of tuple
        For a rhythm, the first and the after-last sample in use of each condition.
    counts, powers : array | None
        For a band, each condition's independent samples and whitened power.
    head : CurrentSolver | mne.Forward | None
        It is far larger than the fit, so it is no field, and is neither saved nor pickled.
    """

    limit: int | None
    cortex: Array | None
    is_evoked: bool
    priors: HeadPriors
    locked: float
    artifacts: dict[str, Array]
    probe: Array
    baseline: tuple[float, float] | None = None
    renamed: dict[str, str] = field(default_factory=dict)
    recipe: dict[str, Any] = field(default_factory=dict)
    samples: list[tuple[int | None, int | None]] = field(default_factory=list)
    counts: Array | None = None
    powers: Array | None = None

    def __post_init__(self) -> None:
        self.head: CurrentSolver | mne.Forward | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict(head=None)

    @classmethod
    def from_search(cls, solver: CurrentSolver, question: Question) -> "Origin":
        """Return the origin of a fit, with its solver for a head."""
        table = solver.table
        candidates = table.candidates
        outside = candidates.modes[candidates.kind == Kind.ARTIFACT] @ table.basis
        names = np.array(table.artifacts)
        origin = cls(
            question.limit,
            question.cortex,
            question.is_evoked,
            table.priors,
            candidates.settings.locked,
            {n: outside[names == n].astype(np.float32) for n in dict.fromkeys(table.artifacts)},
            probe_of(solver),
        )
        origin.head = solver
        return origin

    def make_solver(
        self, fwd: mne.Forward, whitener: Whitener, divisions: Divisions, layout: SourceLayout
    ) -> CurrentSolver:
        """Return the solver of a forward, for the noise and the source space of a fit."""
        points = point_modes(whitener.whiten_forward(fwd), divisions, layout.mri_head_t)
        modes = division_modes(points, divisions)
        deep = points.take(divisions.deep_points)
        artifacts = {name: own.astype(float) for name, own in self.artifacts.items()}
        op = HierarchicalOperator(
            divisions, modes.counts(1), whitener, layout, modes, deep, artifacts, self.priors
        )
        return evidence_solver(op, Settings(locked=self.locked))


def probe_of(solver: CurrentSolver) -> Array:
    """Return numbers that change with the head, whatever modes its fields are held in."""
    fields = solver.deep_points.fields
    return (fields[:: 1 + len(fields) // _N_PROBES] ** 2).sum(axis=1).astype(np.float32)
