"""Principal angles between the fields of two sets of regions."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from itertools import islice, product, repeat
from typing import Any

import mne
import numpy as np
from threadpoolctl import threadpool_limits

from .._utils.checks import check_number, check_option, check_rng, check_size
from .._utils.typing import Array, Rng, Verbose
from ..forward._modes import N_MODES
from ..inverse.hierarchical._operator import HierarchicalOperator, operator_parts
from ..solvers._pursuit import unit_fields
from ._regions import check_operator, select

# So many pairs fix a median to about half a degree.
_AUTO_PAIRS = 5000
# Large sets give hundreds of angles a pair, so "auto" takes fewer pairs of them: as many as fit in
# this many multiplications, or a few seconds, but at least _FEWEST_PAIRS.
_AUTO_WORK, _FEWEST_PAIRS = 1e9, 10
# The most pairs and multiplications of one call: each is a few minutes.
_MAX_PAIRS, _MAX_WORK = 2**20, 2e11
# Modes are known to about this precision, so weaker directions of their span are rounding error.
_PRECISION = 1e-7
# Bases kept for the next pair, of at most 1 MB each.
_N_CACHED = 256


@mne.verbose
def compute_principal_angles(
    op: HierarchicalOperator,
    regions_a: Any,
    regions_b: Any,
    *,
    level: int | None = None,
    subsets: str = "leading",
    exclusive: bool = False,
    n_pairs: int | str = "auto",
    rng: Rng = 0,
    verbose: Verbose = None,
) -> Array:
    """Measure how different the fields of two sets of regions are.

    A subset of a region's eigenmodes stands for one pattern of activity in it. The angles between
    the whitened fields of every subset of one side and every subset of the other are pooled. At 0
    degrees one side can mimic the other exactly, and at 90 not at all.

    Parameters
    ----------
    op : HierarchicalOperator
        From :func:`make_hierarchical_operator`.
    regions_a, regions_b : str | int | mne.Label | list of these
        Structures, labels or divisions, as in :meth:`Divisions.select`.
    level : int | None
        The grade of the cortical patches for structures and labels; None means the finest.
    subsets : "leading" | "any" | "whole"
        ``"leading"``, as published, keeps the subsets in which each active division has its
        strongest mode. ``"any"`` takes all but the empty one. ``"whole"`` compares all modes at
        once, which is the worst case and gives the classical principal angles.
    exclusive : bool
        Whether to leave out the pairs in which a division is active on both sides, which gives
        angles of 0. Use it with the same regions twice, to compare them among themselves.
    n_pairs : int | "auto" | "all"
        The most pairs of subsets to compare; if there are more, so many are drawn at random.
        ``"auto"`` is 5000, or fewer for large sets, to take a few seconds. The limit is 2**20.
    rng : int | numpy.random.Generator | None
        The seed of that draw.
    verbose : bool | str | int | None
        MNE's logging level for this call.

    Returns
    -------
    angles : array, shape (n_angles,)
        In degrees, in ascending order. A pair gives as many as its smaller subset has dimensions.

    See Also
    --------
    compute_cortical_surrogate, mne_deepsrc.viz.plot_principal_angles
    """
    check_operator(op)
    check_option("subsets", subsets, ("leading", "any", "whole"))
    generator = check_rng(rng)
    rows = select(op, "regions_a", regions_a, level), select(op, "regions_b", regions_b, level)
    pairs = _Pairs(op, rows, subsets, exclusive)
    total = pairs.count()
    if not total:
        raise ValueError(
            "Every pair of subsets shares a division, so exclusive=True leaves none. Give at least "
            "two divisions, and with subsets='whole' keep the sides apart."
        )
    modes = [int(op.n_modes[side].sum()) for side in rows]
    work = op.rank * sum(n * min(n, op.rank) for n in modes)
    count = min(total, _check_pairs(n_pairs, total, work))
    check_size("The number of multiplications", count * work, _MAX_WORK, "Lower n_pairs.")
    chosen = pairs.every() if count == total else pairs.draw(generator)
    span_a, span_b = (_spanner(op, side) for side in rows)
    with threadpool_limits(1, "blas"):  # threads only slow these small products down
        cosines = [
            np.linalg.svd(span_a(a.tobytes()) @ span_b(b.tobytes()).T, compute_uv=False)
            for a, b in islice(chosen, count)
        ]
    angles = np.sort(np.degrees(np.arccos(np.concatenate(cosines).clip(0, 1))))
    mne.utils.logger.info(
        f"The median is {np.median(angles):.1f} degrees over "
        f"{'all' if count == total else 'a sample of'} {count} pairs of subsets"
    )
    return angles


def _check_pairs(n_pairs: Any, total: int, work: float) -> int:
    if not isinstance(n_pairs, str):
        return check_number("n_pairs", n_pairs, 1, _MAX_PAIRS, integer=True)
    check_option("n_pairs, if not a number,", n_pairs, ("auto", "all"))
    if n_pairs == "auto":
        return int(np.clip(_AUTO_WORK / work, _FEWEST_PAIRS, _AUTO_PAIRS))
    if total > _MAX_PAIRS:
        raise ValueError(
            f"There are about 2**{math.log2(total):.0f} pairs of subsets, past the limit of 2**20. "
            "Use n_pairs='auto' to draw a sample."
        )
    return total


def _spanner(op: HierarchicalOperator, rows: Array) -> Callable[[bytes], Array]:
    """Return the map from a subset to orthonormal rows that span its fields."""
    units = unit_fields(operator_parts(op).modes.fields[rows])

    @lru_cache(_N_CACHED)
    def span(subset: bytes) -> Array:
        masks = np.frombuffer(subset, int)
        fields = units[masks[:, None] >> np.arange(N_MODES) & 1 == 1]
        _, sizes, basis = np.linalg.svd(fields, full_matrices=False)
        return basis[sizes > _PRECISION]

    return span


def _masks(n_modes: int, subsets: str) -> list[int]:
    """Return the sets of modes that one division may contribute, with a bit for each mode."""
    if subsets == "whole":
        return [2**n_modes - 1]
    return [0, *range(1, 2**n_modes, 2 if subsets == "leading" else 1)]


class _Pairs:
    """All pairs of subsets. A subset is an array with a mask of modes for each of its divisions."""

    def __init__(
        self, op: HierarchicalOperator, rows: tuple[Array, Array], subsets: str, exclusive: bool
    ) -> None:
        shared = set(np.intersect1d(*rows).tolist() if exclusive else ())
        # A slot is one free choice: the masks that a division may have on the two sides. Only with
        # exclusive do the sides share a slot.
        self._slots: list[list[tuple[int, int]]] = []
        index: dict[tuple[int, int], int] = {}
        for side, row in [(n, int(row)) for n in (0, 1) for row in rows[n]]:
            masks = _masks(int(op.n_modes[row]), subsets)
            if row in shared and side:
                index[1, row] = index[0, row]
                joint = [(a, b) for a, b in product(masks, masks) if not (a and b)]
                self._slots[index[0, row]] = joint
            else:
                index[side, row] = len(self._slots)
                self._slots.append([(0, mask) if side else (mask, 0) for mask in masks])
        self._where = [[index[side, row] for row in rows[side]] for side in (0, 1)]

    def count(self) -> int:
        """Return the number of pairs in which neither subset is empty."""

        def n_empty(*sides: int) -> int:
            return math.prod(
                sum(not any(masks[side] for side in sides) for masks in slot)
                for slot in self._slots
            )

        return n_empty() - n_empty(0) - n_empty(1) + n_empty(0, 1)

    def _valid(self, choices: Iterable[Any]) -> Iterator[tuple[Array, Array]]:
        for choice in choices:
            masks = np.array(choice, int)
            a, b = masks[self._where[0], 0], masks[self._where[1], 1]
            if a.any() and b.any():
                yield a, b

    def every(self) -> Iterator[tuple[Array, Array]]:
        """Yield every pair."""
        return self._valid(product(*self._slots))

    def draw(self, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """Yield pairs without end, each as likely as any other."""
        sizes = np.array([len(slot) for slot in self._slots])
        return self._valid(
            [slot[n] for slot, n in zip(self._slots, rng.integers(sizes))] for _ in repeat(None)
        )
