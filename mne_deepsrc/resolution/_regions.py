"""From regions to their divisions and fields."""

from typing import Any

import numpy as np
from scipy import sparse

from .._utils.checks import check_type
from .._utils.typing import Array
from ..forward._modes import Modes
from ..inverse.hierarchical._operator import HierarchicalOperator, operator_parts


def check_operator(op: Any) -> None:
    """Require an operator."""
    check_type("op", op, HierarchicalOperator, "Make it with make_hierarchical_operator.")


def select(op: HierarchicalOperator, name: str, regions: Any, level: int | None = None) -> Array:
    """Return the divisions of the argument ``name`` that the sensors see; there must be one."""
    rows = op.divisions.select(regions, level=level)
    rows = rows[op.n_modes[rows] > 0]
    if not len(rows):
        raise ValueError(
            f"{name} holds no division of this operator that has a field. Name a structure, label "
            "or division of op.divisions."
        )
    return rows


def select_cortex(op: HierarchicalOperator, regions: Any, level: int | None) -> Array:
    """Return the patches of the argument ``cortex``."""
    rows = select(op, "cortex", regions, level)
    if (deep := op.divisions.is_deep[rows]).any():
        name = op.divisions.structure[rows[deep][0]]
        raise ValueError(f"cortex must hold only cortical regions, but has {name}. Leave that out.")
    return rows


def mode_fields(op: HierarchicalOperator, rows: Array) -> tuple[Array, Array]:
    """Return some divisions' modes in use (n_modes, rank), and each one's index in ``rows``."""
    parts = operator_parts(op)
    fields = parts.modes.fields.reshape(-1, op.rank)[parts.mode_rows(rows)]
    return fields, np.arange(len(rows)).repeat(op.n_modes[rows])


def summed_current(moments: Array) -> float:
    """Return the sum of the sizes of moments that come as a flat (3 * n_points,) array."""
    return float(np.linalg.norm(moments.reshape(-1, 3), axis=1).sum())


def leading_field(op: HierarchicalOperator, rows: Array) -> Array:
    """Return the whitened field, per Am of summed current, of a region's strongest mode."""
    members = sparse.csr_array(np.isin(np.arange(len(op.divisions)), rows)[None].astype(float))
    modes: Modes = operator_parts(op).modes.merge(members)
    return modes.fields[0, 0] / summed_current(modes.currents[[0]].toarray())
