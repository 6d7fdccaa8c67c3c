"""Bayesian comparison of models, for one subject or a group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from ..._utils.checks import check_number, check_size
from ..._utils.tables import make_data_frame
from ..._utils.typing import Array, PathLike, Verbose
from ...io._files import Saveable, read_object
from ...solvers.group._model_selection import exceedance, fixed_effects, random_effects
from ._fit import SparsePriorsFit

#: Exceedance costs the square of the number of models: about a minute at this many.
_MAX_MODELS = 500


@dataclass(repr=False, eq=False)
class ModelComparison(Saveable, kind="model comparison"):
    """Fixed- and random-effects model probabilities, from :func:`compare_models`.

    Attributes
    ----------
    names : list of str
        The models.
    log_evidence : array, shape (n_subjects, n_models)
        The free energies, in nats.
    fixed_effects : array, shape (n_models,)
        Each model's posterior probability if all subjects share one model. One outlier can
        decide it.
    expected : array, shape (n_models,)
        Each model's expected frequency in the population.
    exceedance : array, shape (n_models,)
        The probability that a model is the most frequent, given that frequencies differ.
    protected_exceedance : array, shape (n_models,)
        The same, allowing that all frequencies may be equal. This is the figure to report.
    omnibus_risk : float
        The posterior probability that all frequencies are equal.
    attribution : array, shape (n_subjects, n_models)
        The probability that each subject's data came from each model.
    alpha : array, shape (n_models,)
        The counts of the Dirichlet posterior over the frequencies.
    """

    names: list[str]
    log_evidence: Array
    fixed_effects: Array
    expected: Array
    exceedance: Array
    protected_exceedance: Array
    omnibus_risk: float
    attribution: Array
    alpha: Array

    def __repr__(self) -> str:
        best = self.protected_exceedance.argmax()
        return (
            f"<ModelComparison | {len(self.log_evidence)} subjects, {len(self.names)} models, "
            f"{self.names[best]!r} leads with protected exceedance "
            f"{self.protected_exceedance[best]:.3f}, omnibus risk {self.omnibus_risk:.3f}>"
        )

    def to_data_frame(self) -> Any:
        """Return the comparison as a table.

        Returns
        -------
        table : pandas.DataFrame
            One row for each model: ``model``, ``log_bayes_factor`` (its summed log evidence less
            the best model's), ``fixed_effects``, ``expected``, ``exceedance`` and
            ``protected_exceedance``.
        """
        total = self.log_evidence.sum(axis=0)
        columns = ("fixed_effects", "expected", "exceedance", "protected_exceedance")
        return make_data_frame(
            dict(model=self.names, log_bayes_factor=total - total.max())
            | {name: getattr(self, name) for name in columns}
        )


@mne.verbose
def compare_models(
    log_evidence: Any,
    *,
    names: Sequence[str] | None = None,
    prior: float = 1.0,
    verbose: Verbose = None,
) -> ModelComparison:
    """Compare models by their evidence, with fixed and random effects.

    Parameters
    ----------
    log_evidence : array-like, shape (n_subjects, n_models) | dict
        Log evidences in nats, or :class:`SparsePriorsFit` objects in their place. One subject may
        be given as shape (n_models,). A dict maps each model's name to its values for all
        subjects. Pass the fits where you can: fits of different data are then refused, which
        bare numbers cannot show.
    names : sequence of str | None
        The models' names. None takes a dict's keys or a DataFrame's columns, or numbers them.
    prior : float
        Each model's count in the Dirichlet prior. 1 makes all sets of frequencies equally likely.
    %(verbose)s

    Returns
    -------
    comparison : ModelComparison
        The probabilities, for up to 500 models. Nothing is sampled, so they are reproducible.

    Notes
    -----
    This is the random-effects selection of Stephan and others (2009), fitted by variational Bayes,
    with the protection against chance of Rigoux and others (2014). For M models and the omnibus
    risk R, the protected exceedance is ``(1 - R) * exceedance + R / M``.

    A subject's fits must agree in their channels, data, ``nave``, projectors, noise covariance and
    modes.
    """
    prior = check_number("prior", prior, 0.01, 1000)
    if names is None and isinstance(log_evidence, Mapping):
        names = list(log_evidence)
    elif names is None and hasattr(log_evidence, "columns"):
        names = list(log_evidence.columns)
    table = _as_table(log_evidence)
    n_models = table.shape[1]
    check_size("The number of models", n_models, _MAX_MODELS, "Are subjects and models swapped?")
    names = [f"Model {i + 1}" for i in range(n_models)] if names is None else names
    if isinstance(names, str) or len(names) != n_models or len(set(names)) != n_models:
        raise ValueError(
            f"names must hold {n_models} different names, one for each column of log_evidence; "
            f"got {names!r}."
        )
    names = [str(name) for name in names]
    values = _as_numbers(table, names)
    alpha, attribution, risk = random_effects(values, prior)
    unprotected = exceedance(alpha)
    comparison = ModelComparison(
        names=names,
        log_evidence=values,
        fixed_effects=fixed_effects(values),
        expected=alpha / alpha.sum(),
        exceedance=unprotected,
        protected_exceedance=(1 - risk) * unprotected + risk / n_models,
        omnibus_risk=risk,
        attribution=attribution,
        alpha=alpha,
    )
    logger.info(f"{comparison!r}")
    return comparison


def _as_table(log_evidence: Any) -> Array:
    if isinstance(log_evidence, Mapping):
        table = np.array(list(log_evidence.values()), object).T
    else:
        table = np.array(log_evidence, object)
    table = np.atleast_2d(table)
    if table.ndim != 2 or len(table) < 1 or table.shape[1] < 2 or any(map(np.ndim, table.flat)):
        raise ValueError(
            "log_evidence must have the shape (n_subjects, n_models), with at least two models and "
            f"a value for every subject and model; got the shape {table.shape}."
        )
    return table


def _as_numbers(table: Array, names: list[str]) -> Array:
    is_fit = [isinstance(item, SparsePriorsFit) for item in table.flat]
    if all(is_fit):
        for subject, fits in enumerate(table):
            for name, fit in zip(names[1:], fits[1:]):
                if difference := fits[0]._difference(fit):
                    raise ValueError(
                        f"The free energies of {names[0]!r} and {name!r} in row {subject} are not "
                        f"comparable, since {difference}. Each row must be one subject."
                    )
        table = np.array([[fit.free_energy for fit in fits] for fits in table])
    try:
        values = table.astype(float)
    except (TypeError, ValueError):
        raise TypeError("log_evidence must hold only numbers, or only SparsePriorsFit.") from None
    if not np.isfinite(values).all():
        subject, model = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"log_evidence is {values[subject, model]} for {names[model]!r} in row {subject}. "
            "Refit that model, or leave the subject out."
        )
    return values


def read_model_comparison(fname: PathLike) -> ModelComparison:
    """Read a comparison saved by :meth:`ModelComparison.save`.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    comparison : ModelComparison
        The comparison.
    """
    return read_object(fname, ModelComparison)
