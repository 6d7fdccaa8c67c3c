"""Resolution matrices: where each method puts the current of each division."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import mne
import numpy as np
from mne.utils import ProgressBar
from scipy import sparse
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from .._utils.checks import check_number, check_option, check_size
from .._utils.tables import make_data_frame
from .._utils.typing import Array, PathLike, Verbose
from ..forward._modes import N_MODES
from ..inverse.hierarchical._evidence import Question, run_evidence
from ..inverse.hierarchical._operator import HierarchicalOperator, evidence_solver, operator_parts
from ..inverse.hierarchical._pursuit import run_pursuit
from ..inverse.hierarchical.currents._selection import Selection
from ..io._files import Saveable, read_object
from ..solvers._pursuit import minimum_norm, ridge_for
from ..source_space._divisions import Divisions
from ._regions import check_operator, mode_fields, select, select_cortex, summed_current

# The matrix and the distances are then 0.5 GB each. Ico-4 patches make about 5000 divisions.
_MAX_DIVISIONS = 8000
# Modes whose responses are held at once: 50 MB for 25,000 modes in all.
_MODES_PER_STEP = 256


@dataclass(repr=False, eq=False)
class Resolution(Saveable, kind="resolution"):
    """How a method spreads and misplaces each division's current.

    :func:`compute_resolution` makes it. Every array follows ``names``.

    Attributes
    ----------
    method : "mne" | "pursuit" | "evidence"
        The method.
    matrix : array, shape (n_divisions, n_divisions)
        Column i is the size of the estimate in every division when division i alone has a unit
        current. A perfect method gives the identity.
    dle : array, shape (n_divisions,)
        The localisation error: the distance from a division to the peak of its column, in m. NaN
        where the method found nothing.
    sd : array, shape (n_divisions,)
        The spatial dispersion: the root mean square distance of its column's energy, in m.
    rows : array of int, shape (n_divisions,)
        The divisions' rows in the operator's ``divisions``.
    names : list of str
        Their names.
    structure : array of str, shape (n_divisions,)
        ``"lh"``, ``"rh"`` or the deep structure's name.
    is_deep : array of bool, shape (n_divisions,)
        Which are deep.
    centroid : array, shape (n_divisions, 3)
        In the MRI frame, in m.
    """

    method: str
    matrix: Array
    dle: Array
    sd: Array
    rows: Array
    names: list[str]
    structure: Array
    is_deep: Array
    centroid: Array

    def __repr__(self) -> str:
        found = np.isfinite(self.dle)
        text = f"{self.method}, {len(self.names)} divisions ({self.is_deep.sum()} deep)"
        if found.any():
            dle, sd = (1000 * np.median(values[found]) for values in (self.dle, self.sd))
            text += f", median error {dle:.1f} mm and dispersion {sd:.1f} mm"
        return f"<Resolution | {text}{f', {(~found).sum()} not found' * (not found.all())}>"

    def to_data_frame(self, *, by: str = "division") -> Any:
        """Return the errors and dispersions, in mm.

        Parameters
        ----------
        by : "division" | "structure"
            One row for each division, with the place of its peak. Or one for each structure, with
            medians, and the shares of its divisions that were found at all and in that structure.

        Returns
        -------
        table : pandas.DataFrame
            The table.
        """
        check_option("by", by, ("division", "structure"))
        found, peak = np.isfinite(self.dle), self.matrix.argmax(axis=0)
        peak_structure = np.where(found, self.structure[peak], "")
        errors = dict(dle_mm=1000 * self.dle, sd_mm=1000 * self.sd)
        if by == "division":
            peaks = dict(peak=np.where(found, np.array(self.names)[peak], ""))
            columns = dict(division=self.names, structure=self.structure, **errors, **peaks)
            return make_data_frame(columns | dict(peak_structure=peak_structure))
        correct = peak_structure == self.structure
        table = make_data_frame(
            dict(structure=self.structure, **errors, found=found, correct_structure=correct)
        )
        how = dict(dle_mm="median", sd_mm="median", found="mean", correct_structure="mean")
        return table.groupby("structure", sort=False, as_index=False).agg(how)


@mne.verbose
def compute_resolution(
    op: HierarchicalOperator,
    *,
    method: str = "mne",
    cortex: Any = None,
    level: int | None = None,
    lambda2: float = 1 / 9,
    verbose: Verbose = None,
) -> Resolution:
    """Find where a method puts the current of each division, without noise.

    Parameters
    ----------
    op : HierarchicalOperator
        From :func:`make_hierarchical_operator`.
    method : "mne" | "pursuit" | "evidence"
        The minimum-norm matrix is exact. Those of the two searches of :func:`fit_hierarchical_sp`
        are empirical: each division's strongest mode is searched for in turn. The pursuit is
        asked for one mode, as published, and the evidence search decides for itself.
    cortex : regions | None
        Limit the cortex to these regions, as in :meth:`Divisions.select`; None is the whole
        cortex, and ``[]`` none of it. All deep divisions always take part.
    level : int | None
        The grade of the cortical patches; None means the finest.
    lambda2 : float
        1 / SNR², as in MNE. It regularises the minimum norm and the pursuit. The evidence search
        is told that the field has this SNR, as a mean over the whitened channels.
    verbose : bool | str | int | None
        MNE's logging level for this call. At ``"info"`` the searches show a progress bar.

    Returns
    -------
    resolution : Resolution
        The matrix, with each division's localisation error and spatial dispersion.

    See Also
    --------
    compute_detection_limits, mne_deepsrc.viz.plot_resolution

    Notes
    -----
    One source, no noise and an exact head make this a best case. The limit is 8000 divisions.

    For the minimum norm, an entry is the Frobenius norm of one division's filter times another's
    modes, over the root of the latter's number of modes. For the searches, it is the summed current
    that is reported in a division, over the true summed current. With ``cortex``, the pursuit runs
    only its hybrid stage, as in the paper.
    """
    check_operator(op)
    check_option("method", method, ("mne", "pursuit", "evidence"))
    lambda2 = check_number("lambda2", lambda2, 0, strict=method == "evidence")
    divisions = op.divisions
    rows, patches = select(op, "op", ["cortex", "deep"], level), None
    if cortex is not None:
        patches = divisions.select(cortex, level=level)
        patches = select_cortex(op, patches, level) if len(patches) else patches
        rows = select(op, "cortex", np.r_[patches, rows[divisions.is_deep[rows]]])
    check_size("The number of divisions", len(rows), _MAX_DIVISIONS, "Use a coarser level.")
    if method == "mne":
        matrix = _minimum_norm_matrix(op, rows, lambda2)
    else:
        home = _homes(divisions, rows)
        if method == "evidence" and patches is not None:  # it knows only the finest patches
            patches = np.flatnonzero((home >= 0) & divisions.is_finest & ~divisions.is_deep)
        search = partial(_pursue if method == "pursuit" else _weigh, op, patches, lambda2)
        matrix = _empirical_matrix(op, rows, home, search)
    dle, sd = _errors(matrix, divisions.centroid[rows])
    resolution = Resolution(
        method=method,
        matrix=matrix,
        dle=dle,
        sd=sd,
        rows=rows,
        names=[divisions.names[row] for row in rows],
        structure=divisions.structure[rows],
        is_deep=divisions.is_deep[rows],
        centroid=divisions.centroid[rows],
    )
    mne.utils.logger.info(repr(resolution))
    return resolution


def _minimum_norm_matrix(op: HierarchicalOperator, rows: Array, lambda2: float) -> Array:
    """Return the size of each block of ``W G``, as a root mean square over the source's modes."""
    fields, owner = mode_fields(op, rows)
    inverse = minimum_norm(fields, ridge_for(fields, lambda2))
    member = sparse.csc_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))
    energy = np.zeros((len(rows), len(rows)))
    for start in range(0, len(fields), _MODES_PER_STEP):
        step = slice(start, start + _MODES_PER_STEP)
        np.add.at(energy, owner[step], (member @ (inverse @ fields[step].T) ** 2).T)
    return np.sqrt(energy.T / op.n_modes[rows])


def _homes(divisions: Divisions, rows: Array) -> Array:
    """Return, for every division, the index in ``rows`` of itself or its ancestor, or -1."""
    home = np.full(len(divisions), -1)
    home[rows] = np.arange(len(rows))
    for _ in divisions.levels:
        home = np.where((home < 0) & (divisions.parent >= 0), home[divisions.parent], home)
    return home


def _pursue(
    op: HierarchicalOperator, patches: Array | None, lambda2: float, field: Array
) -> tuple[Selection, Array]:
    """Return the one mode that the pursuit chooses, and its least-squares amplitude."""
    found = run_pursuit(op, field, (1, 1), lambda2, patches)
    return found, np.linalg.lstsq(found.fields.T, field, rcond=None)[0]


def _weigh(
    op: HierarchicalOperator, patches: Array | None, lambda2: float, field: Array
) -> tuple[Selection, Array]:
    """Return the evidence search's modes and amplitudes, at the SNR that ``lambda2`` stands for."""
    nave = op.rank / (lambda2 * float((field**2).sum()))
    found = run_evidence(evidence_solver(op), field, nave, None, Question(cortex=patches))
    return found, found.filter @ field


def _empirical_matrix(
    op: HierarchicalOperator,
    rows: Array,
    home: Array,
    search: Callable[[Array], tuple[Selection, Array]],
) -> Array:
    """Return each source's summed current, where it is reported, over the true summed current."""
    matrix = np.zeros((len(rows), len(rows)))
    # The searches are many small products, which BLAS threads only slow down.
    with threadpool_limits(1, "blas"):
        for column, row in enumerate(ProgressBar(rows, mesg="Divisions")):
            found, amplitudes = search(operator_parts(op).modes.fields[row, 0, :, None])
            true = summed_current(operator_parts(op).modes.currents[[row * N_MODES]].toarray())
            place = home[found.division]
            for index in np.unique(place[place >= 0]):
                moments = (amplitudes[:, 0] * (place == index)) @ found.currents
                matrix[index, column] = summed_current(moments) / true
    return matrix


def _errors(matrix: Array, centroid: Array) -> tuple[Array, Array]:
    """Return each column's localisation error and spatial dispersion."""
    distance = cdist(centroid, centroid)
    dle = distance[matrix.argmax(axis=0), np.arange(len(matrix))]
    energy = np.einsum("ki,ki->i", matrix, matrix)
    distance *= matrix
    sd = np.sqrt(np.einsum("ki,ki->i", distance, distance) / np.where(energy > 0, energy, np.nan))
    return np.where(energy > 0, dle, np.nan), sd


def read_resolution(fname: PathLike) -> Resolution:
    """Read what :meth:`Resolution.save` saved.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    resolution : Resolution
        The resolution matrix and its metrics.
    """
    return read_object(fname, Resolution)
