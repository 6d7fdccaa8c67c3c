"""The marginal likelihood of a few sources, and how it changes when one more is added.

The data are (n_components, rank). A source adds one field, any mixture of its block's modes, times
one course over the components. That product is linearised around the source's fit, so the data stay
Gaussian: with its course held the field may change, and with its field held so may the course.
Integrating over both is Laplace's approximation.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray as Array
from scipy.linalg import lapack

# The variances tried around the first guess: steps of 1.6 cost at most 0.01 nats for each degree
# of freedom, and the guess is within a factor of 100.
_STEPS = 1.6 ** np.arange(-8, 13)
# Keeps a source that explains exactly nothing from dividing by zero.
_TINY = 1e-100


@dataclass(eq=False, frozen=True)
class Source:
    """One active block.

    Attributes
    ----------
    block : int
    modes : array, shape (n_modes, rank)
        The block's fields, scaled to a prior variance of 1.
    field : array, shape (rank,)
        The fitted mixture of them.
    course : array, shape (n_components,)
        Of unit length.
    spread : array, shape (n_spread, rank)
        Fields that vary with any other course, at a prior variance of 1. A steady source has none.
    """

    block: int
    modes: Array
    field: Array
    course: Array
    spread: Array

    def tangents(self) -> Array:
        """Return the changes, (n, n_components, rank), that have a prior variance of 1."""
        # Before the data are seen, the source's energy is as likely in any component.
        turning = np.vstack([self.field / np.sqrt(len(self.course)), self.spread])
        held = self.modes[:, None] * self.course[:, None]
        return np.concatenate([held, _off_course(turning, self.course)])

    @property
    def n_tangents(self) -> int:
        """How many ``tangents`` there are."""
        return len(self.modes) + (1 + len(self.spread)) * len(self.course)


def _off_course(fields: Array, course: Array) -> Array:
    """Return the products of each field with the courses that are orthogonal to a given one."""
    others = np.eye(len(course)) - course[:, None] * course
    return (others[..., None] * fields[:, None, None]).reshape(-1, len(course), fields.shape[1])


class Marginal:
    """Some sources, in data whose every value has independent noise of the size ``1 / scale``."""

    def __init__(self, data: Array, scale: Array, sources: Iterable[Source] = ()) -> None:
        self.data, self.scale, self.sources = data, scale, tuple(sources)

    @cached_property
    def _rows(self) -> Array:
        tangents = [np.empty((0, *self.data.shape)), *(s.tangents() for s in self.sources)]
        return np.concatenate(tangents) * self.scale

    @cached_property
    def _gram(self) -> Array:
        flat = self._rows.reshape(-1, self.data.size)
        return flat @ flat.T

    def plus(self, source: Source) -> "Marginal":
        """Return the model with one more source, last."""
        new, n_old = Marginal(self.data, self.scale, (*self.sources, source)), len(self._rows)
        new._rows = np.concatenate([self._rows, source.tangents() * self.scale])
        flat = new._rows.reshape(-1, self.data.size)
        new._gram = np.empty((len(flat), len(flat)))
        new._gram[:n_old, :n_old], new._gram[n_old:] = self._gram, flat[n_old:] @ flat.T
        new._gram[:n_old, n_old:] = new._gram[n_old:, :n_old].T
        return new

    def without(self, *sources: Source) -> "Marginal":
        """Return the model that lacks some sources."""
        new = Marginal(self.data, self.scale, (s for s in self.sources if s not in sources))
        sizes = [source.n_tangents for source in self.sources]
        kept = np.array([source not in sources for source in self.sources], bool).repeat(sizes)
        new._rows, new._gram = self._rows[kept], self._gram[kept][:, kept]
        return new

    @cached_property
    def _unmix(self) -> Array:
        return inverse_root(self._gram)

    @cached_property
    def _seen(self) -> Array:
        return self._unmix @ (self._rows.reshape(-1, self.data.size) @ self._white)

    @property
    def _white(self) -> Array:
        return (self.data * self.scale).ravel()

    @cached_property
    def log_evidence(self) -> float:
        """Relative to the model without any source."""
        return float(self._seen @ self._seen / 2 + np.log(self._unmix.diagonal()).sum())

    @cached_property
    def residual(self) -> Array:
        """The data divided by the model's covariance."""
        fitted = self._seen @ self._unmix @ self._rows.reshape(-1, self.data.size)
        return (self._white - fitted).reshape(self.data.shape) * self.scale

    def gains(self, fields: Array, course: Array) -> tuple[Array, Array, Array]:
        """Try each of some blocks, (n_blocks, n_modes, rank), with a given course.

        Returns the rise in log evidence at the block's best variance, that variance, and the
        posterior mean of its modes' amplitudes.
        """
        return _best_variances(*self.products(fields, course))

    def products(self, fields: Array, course: Array) -> tuple[Array, Array]:
        """Return each block's products of its modes with each other, and with the data.

        They are under the inverse of the model's covariance, with the modes given a course.
        """
        fields, weights = fields.astype(float), course[:, None] * self.scale
        taken = self._unmix @ np.einsum("nkr,kr->nr", self._rows, weights)
        overlap = (fields.reshape(-1, fields.shape[2]) @ taken.T).reshape(*fields.shape[:2], -1)
        left = (fields * (weights**2).sum(axis=0)) @ fields.transpose(0, 2, 1)
        left -= overlap @ overlap.transpose(0, 2, 1)
        return left, fields @ (course @ self.residual)

    def spread_gain(self, fields: Array, course: Array) -> tuple[float, float]:
        """Return what some fields add with every course but one, and at which variance."""
        tangents = _off_course(fields, course)
        rows = (tangents * self.scale).reshape(-1, self.data.size)
        taken = self._unmix @ (self._rows.reshape(-1, self.data.size) @ rows.T)
        left, match = rows @ rows.T - taken.T @ taken, np.tensordot(tangents, self.residual)
        gain, variance, _ = _best_variances(left[None], match[None])
        return float(gain[0]), float(variance[0])

    def course_of(self, field: Array) -> tuple[Array, float]:
        """Return a new field's best course, and the log evidence lost by leaving that course free.

        The course's length is the factor by which the field should grow.
        """
        n_components, weighted = len(self.data), field * self.scale
        taken = self._unmix @ np.einsum("nkr,kr->nk", self._rows, weighted)
        left = np.diag((weighted**2).sum(axis=1)) - taken.T @ taken
        root = inverse_root(left / n_components)
        course = root.T @ (root @ (self.residual @ field)) / n_components + _TINY
        # The course's length was paid for with the field's, so only its direction counts.
        along = np.linalg.norm(root @ course) / np.linalg.norm(course)
        return course, float(np.log(along) - np.log(root.diagonal()).sum())


def _best_variances(left: Array, match: Array) -> tuple[Array, Array, Array]:
    """Do as ``Marginal.gains``, from the modes' products with each other and with the data."""
    values, vectors = np.linalg.eigh(left)
    values, match = values.clip(0), (match[:, None] @ vectors)[:, 0]
    guess = (match**2).sum(axis=1) / ((values**2).sum(axis=1) + _TINY)
    variances = guess[:, None] * _STEPS
    growth = 1 + values.T[:, :, None] * variances
    curve = 0.5 * (variances * match.T[:, :, None] ** 2 / growth - np.log(growth)).sum(axis=0)
    variance = variances[np.arange(len(left)), curve.argmax(axis=1)]
    shrunk = match * variance[:, None] / (1 + variance[:, None] * values)
    return curve.max(axis=1), variance, (vectors @ shrunk[..., None])[..., 0]


def inverse_root(gram: Array) -> Array:
    """Return the inverse of the lower Cholesky factor of ``I + gram``."""
    if not len(gram):
        return gram
    return lapack.dtrtri(lapack.dpotrf(np.eye(len(gram)) + gram, lower=1)[0], lower=1)[0]
