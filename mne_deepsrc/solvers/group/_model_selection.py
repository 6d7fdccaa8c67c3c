"""Bayesian model selection for a group, from each subject's log evidence for each model."""

from __future__ import annotations

import numpy as np
from scipy import integrate, special

#: The counts are iterated until they move by less than this, far below any figure reported.
_TOL = 1e-10
#: Subjects who hardly tell the models apart slow the iteration to about n_subjects steps for
#: each factor of e, so this covers groups of thousands.
_MAX_ITER = 100_000


def fixed_effects(log_evidence: np.ndarray) -> np.ndarray:
    """Return each model's posterior probability, if all subjects share one model."""
    return special.softmax(log_evidence.sum(axis=0))


def random_effects(log_evidence: np.ndarray, prior: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Fit a Dirichlet posterior to the models' frequencies, by variational Bayes.

    Return its counts, each subject's probability for each model, and the Bayesian omnibus
    risk: the posterior probability that all models are equally frequent.
    """
    n_subjects, n_models = log_evidence.shape
    relative = log_evidence - log_evidence.max(axis=1, keepdims=True)
    alpha = np.full(n_models, prior)
    for _ in range(_MAX_ITER):
        attribution = special.softmax(relative + special.digamma(alpha), axis=1)
        previous, alpha = alpha, prior + attribution.sum(axis=0)
        if np.abs(alpha - previous).max() < _TOL:
            break
    # With the counts at their optimum, the terms in the expected log frequencies cancel.
    unequal = (
        np.sum(attribution * relative + special.entr(attribution))
        + _log_beta(alpha)
        - _log_beta(np.full(n_models, prior))
    )
    equal = special.logsumexp(relative, axis=1).sum() - n_subjects * np.log(n_models)
    return alpha, attribution, float(special.expit(equal - unequal))


def exceedance(alpha: np.ndarray) -> np.ndarray:
    """Return the probability that each frequency of a Dirichlet distribution is the largest.

    The frequencies are independent gamma variables over their sum, so each probability is one
    integral, taken here over the quantiles of the model's own variable. Nothing is sampled.
    """
    others = ~np.eye(len(alpha), dtype=bool)

    def all_others_below(quantile: float) -> np.ndarray:
        below = special.gammainc(alpha, special.gammaincinv(alpha, quantile)[:, None])
        return np.prod(below, axis=1, where=others)

    probability = integrate.quad_vec(all_others_below, 0, 1, epsabs=1e-9, epsrel=0)[0]
    return probability / probability.sum()


def _log_beta(alpha: np.ndarray) -> float:
    return float(special.gammaln(alpha).sum() - special.gammaln(alpha.sum()))
