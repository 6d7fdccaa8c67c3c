"""The candidates as arrays."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy import ndarray as Array

from ._screen import Screen
from ._settings import Settings

#: The operators that move sources to the right, to the front, to the top, and to the top in EEG.
N_SHIFTS = 4


class Kind(IntEnum):
    """What a candidate is."""

    PATCH = 0
    AREA = 1
    MIRROR_PAIR = 2
    DEEP = 3
    ARTIFACT = 4


@dataclass(eq=False)
class Candidates:
    """The places that could be active, in a basis where diffuse activity is uncorrelated.

    Attributes
    ----------
    modes : array, shape (n_candidates, n_modes, n_directions)
        A of eq. 4: a candidate's own fields with unit energy, then those of its surrounding.
    kind : array of Kind
    family : array of int
        Sources of one family readily share a time course.
    structure : array of str
        That of each deep candidate; empty for the others.
    log_prior : array, shape (n_candidates,)
        log π of eq. 9.
    near : array of int, shape (n_candidates, n_near)
        Where each may move in one step, itself included.
    depth : array, shape (n_candidates,)
        How far the operators that displace a source hold for each, from 0 to 1.
    spectrum : array, shape (n_directions,)
        λ: the share of diffuse cortical activity in each direction, falling.
    n_watched : int
        How many directions hold nearly all the candidates' energy.
    head_operators : array, shape (n, n_directions, n_directions)
        T of eq. 4: they turn a field into its systematic errors. The first ``N_SHIFTS`` displace
        its sources.
    settings : Settings
    """

    modes: Array
    kind: Array
    family: Array
    structure: Array
    log_prior: Array
    near: Array
    depth: Array
    spectrum: Array
    n_watched: int
    head_operators: Array
    settings: Settings
    _rescaled: dict[float, "Candidates"] = field(default_factory=dict, init=False)

    def with_error(self, model_error: float) -> "Candidates":
        """Return the candidates of a head whose every kind of error is in proportion to this."""
        factor = model_error / self.settings.head.relative
        if factor == 1:
            return self
        if factor not in self._rescaled:
            modes = self.modes.copy()
            modes[self.kind != Kind.ARTIFACT, modes.shape[1] // 2 :] *= factor
            operators = factor * self.head_operators
            self._rescaled = {factor: replace(self, modes=modes, head_operators=operators)}
        return self._rescaled[factor]

    @cached_property
    def in_place(self) -> "Candidates":
        """The candidates of a head that displaces no source."""
        operators = self.head_operators.copy()
        operators[:N_SHIFTS] = 0
        return replace(self, head_operators=operators)

    @cached_property
    def is_deep(self) -> Array:
        """Which candidates are deep."""
        return self.kind == Kind.DEEP

    def log_prior_of(self, sources: tuple[int, ...]) -> float:
        """Return the log prior of a map's sources (eq. 9)."""
        rows = list(sources)
        n_shared = max(len(set(self.family[rows])) - 1, 0)
        return float(self.log_prior[rows].sum() + n_shared * np.log(self.settings.shared_course))

    def added_prior(self, sources: tuple[int, ...], rows: Array) -> Array:
        """Return what each of ``rows`` would add to the log prior of some sources.

        A deep source never has the very time course of an artifact. If it could, it would stand in
        for whatever the artifact's rough pattern misses.
        """
        if not sources:
            return self.log_prior[rows]
        is_stranger = (self.family[rows, None] != self.family[list(sources)]).all(axis=1)
        added = self.log_prior[rows] + np.where(is_stranger, np.log(self.settings.shared_course), 0)
        for kind, other in ((Kind.DEEP, Kind.ARTIFACT), (Kind.ARTIFACT, Kind.DEEP)):
            if other in self.kind[list(sources)]:
                added[self.kind[rows] == kind] = -np.inf
        return added

    @cached_property
    def screens(self) -> dict[bool, Screen]:
        """The screen of the deep candidates under True, and that of their rivals under False."""
        return {
            deep: Screen(self.modes, np.flatnonzero(self.is_deep == deep), self.spectrum)
            for deep in (True, False)
        }
