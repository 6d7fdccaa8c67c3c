"""The whitened, condensed forward that both hierarchical searches use."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import mne
import numpy as np

from ..._utils.checks import check_number, check_size, check_type
from ..._utils.heads import forward_of
from ..._utils.typing import Array, PathLike, Verbose
from ...forward._electrodes import electrode_positions
from ...forward._modes import N_MODES, Modes, division_modes, flat_rows, point_modes
from ...forward._outside import template_to_mri
from ...head._error import HeadPriors, head_priors, subject_priors
from ...io._files import Saveable, read_object
from ...solvers._pursuit import coherence_threshold
from ...solvers.evidence._settings import Settings
from ...source_space._divisions import Divisions, get_divisions
from ..common._estimate import SourceLayout
from ..common._prepare import Whitener, make_whitener
from .candidates._artifacts import Artifacts, artifact_modes
from .candidates._candidates import make_candidates
from .candidates._neighborhood import Neighborhood, find_neighborhood
from .candidates._singles import Singles, make_singles
from .currents._currents import CurrentSolver

# The whitened gain is held twice while the modes are computed: 8 GB at this size.
_MAX_GAIN_VALUES = 500_000_000


@dataclass(repr=False, eq=False)
class HierarchicalOperator(Saveable, kind="hierarchical operator"):
    """The divisions' whitened eigenmodes, from :func:`make_hierarchical_operator`.

    Attributes
    ----------
    divisions : Divisions
        The patches and deep divisions.
    n_modes : array of int, shape (n_divisions,)
        How many modes of each division the pursuit uses.
    """

    divisions: Divisions
    n_modes: Array
    _whitener: Whitener
    _layout: SourceLayout
    _modes: Modes
    # The fields of single deep points, in the order of the points.
    _deep_points: Modes
    # The whitened modes of each source outside the brain.
    _artifacts: dict[str, Array] = field(default_factory=dict)
    # Operators of the first releases do not say what head they have.
    _priors: HeadPriors | None = None

    def __repr__(self) -> str:
        return (
            f"<HierarchicalOperator | {len(self.ch_names)} channels of rank {self.rank}, "
            f"{len(self.divisions)} divisions ({self.divisions.is_deep.sum()} deep), "
            f"{self.n_modes.sum()} modes>"
        )

    @property
    def ch_names(self) -> list[str]:
        """The channels in use."""
        return list(self._whitener.ch_names)

    @property
    def rank(self) -> int:
        """The rank of the whitened data."""
        return self._whitener.rank

    @cached_property
    def coherence(self) -> dict[str, float]:
        """The pursuit's coherence threshold at each stage: ``"ico1"``, ..., and ``"hybrid"``."""
        divisions = self.divisions
        thresholds: dict[str, float] = {}
        for level in (*divisions.levels, -1):
            rows = np.flatnonzero(divisions.level == level)
            fields = self._modes.fields[rows] * self._parts.in_use[rows, :, None]
            threshold = coherence_threshold(fields, divisions.adjacency[rows][:, rows])
            if level < 0:  # the smaller of the last cortical threshold and the deep one
                thresholds["hybrid"] = min([threshold, *list(thresholds.values())[-1:]])
            else:
                thresholds[f"ico{level}"] = threshold
        return thresholds

    def get_modes(self, division: int) -> Array:
        """Return a division's whitened eigenmodes, scaled by its current strength.

        Parameters
        ----------
        division : int
            Its row in ``divisions``.

        Returns
        -------
        modes : array, shape (n_modes, rank)
            Orthogonal fields, strongest first: the singular vectors of the whitened gain of all its
            dipoles at 1 mm, each times its singular value and the division's strength.
        """
        row = self.divisions._check(division)
        return self._modes.fields[row, : self.n_modes[row]].copy()

    @cached_property
    def _parts(self) -> "OperatorParts":
        in_use = np.arange(N_MODES) < self.n_modes[:, None]
        return OperatorParts(self._whitener, self._layout, self._modes, self._deep_points, in_use)

    @cached_property
    def _solver(self) -> CurrentSolver:
        return evidence_solver(self, Settings())


@dataclass(frozen=True, eq=False)
class OperatorParts:
    """The inside of an operator, for the rest of this package. Get it with ``operator_parts``.

    Attributes
    ----------
    whitener : Whitener
    layout : SourceLayout
    modes, deep_points : Modes
        Those of every division, and those of single deep points.
    in_use : array of bool, shape (n_divisions, N_MODES)
        The modes that the pursuit uses.
    """

    whitener: Whitener
    layout: SourceLayout
    modes: Modes
    deep_points: Modes
    in_use: Array

    def mode_rows(self, rows: Array) -> Array:
        """Return the modes in use of some divisions, as rows of the flattened modes."""
        return flat_rows(rows)[self.in_use[rows].ravel()]


def operator_parts(op: HierarchicalOperator) -> OperatorParts:
    """Return the inside of an operator, which is no part of the public interface."""
    return op._parts


def priors_of(op: HierarchicalOperator) -> HeadPriors:
    """Return the priors of the error of an operator's head."""
    return op._priors or subject_priors(op.divisions.subject)


def evidence_solver(op: HierarchicalOperator, settings: Settings | None = None) -> CurrentSolver:
    """Return what the evidence search needs of an operator; it is kept for the default settings."""
    if settings is None:
        return op._solver
    singles = make_singles(op.divisions, op._modes, op._layout.mri_head_t, settings, priors_of(op))
    return make_solver(op, singles, find_neighborhood(op.divisions, singles, settings), settings)


def make_solver(
    op: HierarchicalOperator, singles: Singles, neighborhood: Neighborhood, settings: Settings
) -> CurrentSolver:
    """Return an operator's solver for candidates that are whitened as it is."""
    table = make_candidates(
        op.divisions,
        singles,
        neighborhood,
        op._whitener,
        op._artifacts,
        settings,
        op._modes,
        op._deep_points,
        priors_of(op),
        op._layout.mri_head_t,
    )
    return CurrentSolver(op.divisions, op._modes, op._deep_points, table)


def read_anatomy(
    info: mne.Info,
    fwd: mne.Forward,
    whitener: Whitener,
    subjects_dir: PathLike | None,
    artifacts: Artifacts | None,
) -> tuple[SourceLayout, Divisions, dict[str, Array]]:
    """Return a forward's layout and divisions, and the modes of the sources outside the brain."""
    n_values = 3 * fwd["nsource"] * fwd["nchan"]
    check_size("The number of gain values", n_values, _MAX_GAIN_VALUES, "Use a coarser spacing.")
    layout = SourceLayout.from_forward(fwd)
    divisions = get_divisions(fwd, subjects_dir=subjects_dir)
    to_head = layout.mri_head_t @ template_to_mri(divisions)
    # The forward has the electrodes where they were put on the head, and the data may have none.
    placed, info = electrode_positions(fwd["info"]), info.copy()
    for channel in info["chs"]:
        channel["loc"][:3] = placed.get(channel["ch_name"], channel["loc"][:3])
    return layout, divisions, artifact_modes(info, whitener, to_head, artifacts)


def build_operator(
    info: mne.Info,
    fwd: mne.Forward,
    noise_cov: mne.Covariance,
    rank: Any = None,
    energy: float = 0.95,
    subjects_dir: PathLike | None = None,
    artifacts: Artifacts | None = None,
) -> HierarchicalOperator:
    """Whiten and condense, leaving what only one of the searches needs until it is used."""
    check_type("fwd", fwd, mne.Forward, "Make it with make_division_forward.")
    check_type("noise_cov", noise_cov, mne.Covariance, "See mne.compute_covariance.")
    whitener = make_whitener(info, noise_cov, fwd=fwd, rank=rank)
    layout, divisions, outside = read_anatomy(info, fwd, whitener, subjects_dir, artifacts)
    points = point_modes(whitener.whiten_forward(fwd), divisions, layout.mri_head_t)
    modes = division_modes(points, divisions)
    deep_points = points.take(divisions.deep_points)
    return HierarchicalOperator(
        divisions,
        modes.counts(energy),
        whitener,
        layout,
        modes,
        deep_points,
        outside,
        head_priors(fwd),
    )


@mne.verbose
def make_hierarchical_operator(
    info: mne.Info,
    fwd: mne.Forward,
    noise_cov: mne.Covariance,
    *,
    rank: Any = None,
    energy: float = 0.95,
    subjects_dir: PathLike | None = None,
    artifacts: Artifacts | None = None,
    verbose: Verbose = None,
) -> HierarchicalOperator:
    """Whiten and condense a forward once, for many fits.

    Parameters
    ----------
    info : mne.Info
        The channels, bad channels and projectors of the data to be fitted.
    fwd : mne.Forward | Head
        From :func:`make_division_forward`, or any other forward, whose divisions are then derived.
    noise_cov : mne.Covariance
        The noise of single trials, filtered like the data.
    rank : None | "info" | "full" | dict
        The rank of the noise, as in MNE. None estimates it from the covariance.
    energy : float
        The share of each division's whitened energy that the pursuit's modes hold. A division has
        at most eight modes.
    subjects_dir : path-like | None
        Only for a forward without divisions; see :func:`get_divisions`.
    artifacts : dict | None
        Your own field patterns of artifacts; see :func:`fit_hierarchical_sp`.
    verbose : bool | str | int | None
        MNE's logging level for this call.

    Returns
    -------
    op : HierarchicalOperator
        Pass it to :func:`fit_hierarchical_sp` in place of the forward and covariance.
    """
    fwd = forward_of(fwd)
    energy = check_number("energy", energy, 0, 1, strict=True)
    op = build_operator(info, fwd, noise_cov, rank, energy, subjects_dir, artifacts)
    n_candidates = len(evidence_solver(op).table.candidates.kind)
    mne.utils.logger.info(f"Prepared {op!r} and {n_candidates} candidate sources")
    return op


def read_hierarchical_operator(fname: PathLike) -> HierarchicalOperator:
    """Read what :meth:`HierarchicalOperator.save` saved.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    op : HierarchicalOperator
        The operator.
    """
    return read_object(fname, HierarchicalOperator)
