"""The cortical currents that mimic a deep field."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from .._utils.checks import check_number, check_type
from .._utils.typing import Array, PathLike, Verbose
from ..inverse.common._estimate import SourceLayout
from ..inverse.hierarchical._operator import HierarchicalOperator, operator_parts
from ..io._files import Saveable, read_object
from ..solvers._pursuit import minimum_norm, ridge_for
from ._regions import check_operator, leading_field, mode_fields, select, select_cortex


@dataclass(repr=False, eq=False)
class CorticalSurrogate(Saveable, kind="cortical surrogate"):
    """A region's field and its cortical imitation, from :func:`compute_cortical_surrogate`.

    Attributes
    ----------
    gof : float
        The share of the whitened field's energy that the cortex explains, in percent.
    source_names : list of str
        The divisions whose field was imitated.
    source_current : float
        The current summed over them, in Am.
    names : list of str
        The cortical patches that took part.
    currents : array, shape (n_patches,)
        The current summed over each patch, in Am.
    ch_names : list of str
        The channels.
    field, fitted_field : array, shape (n_channels,)
        The region's field and the cortex's, after the projectors, in T, T/m and V.
    """

    gof: float
    source_names: list[str]
    source_current: float
    names: list[str]
    currents: Array
    ch_names: list[str]
    field: Array
    fitted_field: Array
    _layout: SourceLayout
    # The head-frame moments (n_active_points, 3) at the active points.
    _points: Array
    _moments: Array

    def __repr__(self) -> str:
        return (
            f"<CorticalSurrogate | {len(self.names)} patches explain {self.gof:.1f}% of the field "
            f"of {self.source_names[0]}{' and others' * (len(self.source_names) > 1)}>"
        )

    def to_stc(self, *, pick_ori: str | None = None) -> mne.MixedSourceEstimate:
        """Return the cortical currents, in Am, as an estimate of one sample.

        Parameters
        ----------
        pick_ori : None | "vector" | "normal"
            None gives magnitudes, and ``"vector"`` moments along the head's axes. ``"normal"`` is
            for a source space of cortex alone.

        Returns
        -------
        stc : mne.MixedSourceEstimate
            On the whole source space, or its vector or surface counterpart.
        """
        self._layout.check_estimate(1, pick_ori)
        return self._layout.make_estimate(self._points, self._moments[..., None], 0, 1, pick_ori)

    def to_evokeds(self, info: mne.Info) -> list[mne.Evoked]:
        """Return the two fields for MNE's plots.

        Parameters
        ----------
        info : mne.Info
            The sensors that the operator was made for.

        Returns
        -------
        evokeds : list of mne.Evoked
            The region's field and the cortex's, each one sample at time 0.
        """
        check_type("info", info, mne.Info, "Pass evoked.info.")
        row = {name: index for index, name in enumerate(self.ch_names)}
        if missing := [name for name in row if name not in info["ch_names"]]:
            raise ValueError(
                f"info lacks {len(missing)} of the channels, such as {missing[0]}. Pass the info "
                "that the operator was made from."
            )
        used = mne.EvokedArray(np.zeros((info["nchan"], 1)), info.copy())
        info = used.pick([name for name in info["ch_names"] if name in row]).info
        rows = [row[name] for name in info["ch_names"]]
        fields = {"Source": self.field, "Cortical surrogate": self.fitted_field}
        return [mne.EvokedArray(f[rows, None], info.copy(), comment=c) for c, f in fields.items()]


@mne.verbose
def compute_cortical_surrogate(
    op: HierarchicalOperator,
    region: Any,
    *,
    cortex: Any = None,
    level: int | None = None,
    lambda2: float = 1 / 9,
    verbose: Verbose = None,
) -> CorticalSurrogate:
    """Fit the field of a deep region with minimum-norm currents on the cortex.

    Parameters
    ----------
    op : HierarchicalOperator
        From :func:`make_hierarchical_operator`.
    region : str | int | mne.Label | list of these
        As in :meth:`Divisions.select`. Its strongest eigenmode is active, with the sum of its
        divisions' current strengths. Patches that it holds take no part in the fit.
    cortex : regions | None
        The cortex that may be active; None means all of it.
    level : int | None
        The grade of the cortical patches; None means the finest.
    lambda2 : float
        The regularisation, as in MNE: 1 / SNR², relative to the mean eigenvalue of the whitened
        gain's Gram matrix. With 0, the fit is the best possible.
    verbose : bool | str | int | None
        MNE's logging level for this call.

    Returns
    -------
    surrogate : CorticalSurrogate
        The goodness of fit, the cortical currents and both fields.

    See Also
    --------
    compute_principal_angles
    """
    check_operator(op)
    lambda2 = check_number("lambda2", lambda2, 0)
    divisions, source = op.divisions, select(op, "region", region, level)
    if divisions.is_deep.all():
        raise ValueError("The operator has no cortex. Make it from a forward that holds one.")
    patches = select_cortex(op, "cortex" if cortex is None else cortex, level)
    taken = divisions._dipoles[source].sum(axis=0)
    patches = patches[divisions._dipoles[patches] @ taken == 0]
    if not len(patches):
        raise ValueError("region covers all of cortex. Leave some patches to imitate it.")

    current = float(divisions.strength[source].sum())
    white = current * leading_field(op, source)
    fields = mode_fields(op, patches)[0]
    amplitudes = minimum_norm(fields, ridge_for(fields, lambda2)) @ white
    fitted = amplitudes @ fields
    parts = operator_parts(op)
    moments = (amplitudes @ parts.modes.currents[parts.mode_rows(patches)]).reshape(-1, 3)
    sizes = np.linalg.norm(moments, axis=1)
    surrogate = CorticalSurrogate(
        gof=float(100 * (1 - ((white - fitted) ** 2).sum() / (white**2).sum())),
        source_names=[divisions.names[row] for row in source],
        source_current=current,
        names=[divisions.names[row] for row in patches],
        currents=(divisions._dipoles[patches] > 0) @ sizes,
        ch_names=op.ch_names,
        field=parts.whitener.colorer @ white,
        fitted_field=parts.whitener.colorer @ fitted,
        _layout=parts.layout,
        _points=np.flatnonzero(sizes),
        _moments=moments[sizes > 0],
    )
    mne.utils.logger.info(repr(surrogate))
    return surrogate


def read_cortical_surrogate(fname: PathLike) -> CorticalSurrogate:
    """Read what :meth:`CorticalSurrogate.save` saved.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    surrogate : CorticalSurrogate
        The surrogate.
    """
    return read_object(fname, CorticalSurrogate)
