"""How far errors of the head model may have moved fitted dipoles."""

from dataclasses import dataclass

import numpy as np

from ..common._head_error import HeadError
from ._adequacy import Verdict
from ._misfit import Misfit

# Most of a head's error moves the dipole and leaves no residual. In simulated heads with a wrong
# skull, CSF, shape or electrode positions, that shift has a standard deviation along each axis of
# about twice the scatter that the residual accounts for, together with 0.4 mm for each percent of
# the field that is left over.
_HIDDEN_PER_SEEN = 2.0
_SHIFT_PER_MISFIT = 0.04
# Adult heads differ by no more (m). A still larger residual is a missing source or an artifact.
_LARGEST_SHIFT = 0.009
# In depth the residual can be ten times smaller again, as for the CSF. So a head that is shown to
# be wrong has at least this doubt of its skull, in doublings of the conductivity.
_LEAST_SKULL = 0.6
# A skull of uneven thickness moves a dipole sideways too, by this share of its shift in depth.
_SIDEWAYS = 0.2
# A template fitted to another person's electrodes moves dipoles by this (m) along each axis,
# besides what a skull that is off by one doubling does.
_TEMPLATE_SHIFT = 0.0065
_TEMPLATE_SKULL = 1.0


@dataclass(frozen=True)
class Doubts:
    """The stated uncertainty of the head, and whether the residual may add to it."""

    widen: bool = True
    skull: float = 0.0  # the standard deviation of log2 of the skull's conductivity
    template: bool = False


@dataclass
class Widening:
    """What is added to the uncertainty of P fits of k dipoles."""

    noise_cov: np.ndarray  # (P, k, 3, 3): of the positions, from noise beyond the stated
    head_cov: np.ndarray  # (P, k, 3, 3): of the positions, from the head
    gain: np.ndarray  # (P,): the relative standard deviation of the currents, from the skull
    widened: np.ndarray  # (P,): whether the residual added anything


def widen(misfit: Misfit, verdict: Verdict, doubts: Doubts) -> Widening:
    """Combine what the residuals show with what was stated.

    Both describe the same errors, so the larger one counts, and not their sum.
    """
    widened = verdict.rejected & doubts.widen
    blamed = verdict.head & doubts.widen
    seen = np.sqrt(np.einsum("pkii->pk", misfit.excess_cov).clip(0) / 3)
    shift = np.hypot(_HIDDEN_PER_SEEN * seen, _SHIFT_PER_MISFIT * misfit.relative[:, None])
    shift = np.where(blamed[:, None], shift.clip(max=_LARGEST_SHIFT), 0.0)
    skull = np.where(blamed, _LEAST_SKULL, 0.0).clip(doubts.skull)
    if doubts.template:
        shift = shift.clip(_TEMPLATE_SHIFT)
        skull = skull.clip(_TEMPLATE_SKULL)
    in_depth = np.sqrt(np.einsum("pkii->pk", misfit.skull_cov))
    shift = np.maximum(shift, _SIDEWAYS * doubts.skull * in_depth)
    noise_cov = np.zeros_like(misfit.excess_cov)
    noise_cov[widened & ~blamed] = misfit.excess_cov[widened & ~blamed]
    head_cov = shift[..., None, None] ** 2 * np.eye(3)
    head_cov += skull[:, None, None, None] ** 2 * misfit.skull_cov
    head_cov[blamed] += misfit.excess_cov[blamed]
    return Widening(noise_cov, head_cov, HeadError().balance * skull * misfit.eeg_share, widened)
