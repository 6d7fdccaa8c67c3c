"""Whether a group has a source in a structure, with people as random effects.

Person i has the source with the probability γ, its prevalence. With e_i the likelihood ratio of
that source against the person's best rival, the group's likelihood is Π (1 - γ + γ e_i). One person
can raise it by no more than the ratio of the prevalences that are compared.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray as Array
from scipy import special, stats

from ._scan import log_mean

#: The prevalences that are summed over.
PREVALENCE = (np.arange(50) + 0.5) / 50
# With no source, a wrong head still gives some people a look-alike: 3% on average. That suits
# people's own heads, and a poor template gives more. A source of the group is one that most have.
_LOOK_ALIKE = stats.beta.logpdf(PREVALENCE, 1, 32)
_PRESENT = stats.beta.logpdf(PREVALENCE, 2, 1)
# The chance that a fit leaves some cortical activity at any one time. Half gives the same verdicts.
_OWN_CORTEX = 0.2
# The prevalences that are tried for cortical activity that the group shares.
_SHARED_CORTEX = (0.01, 0.3, 0.6, 0.95)
# The prior odds of a source in any one structure. One person gives a Bayes factor of 21 at most.
_PRIOR_ODDS = 1 / 30
# How far latencies differ between people, as shares of the window: not, a little, or freely.
_JITTERS = (1e-3, 0.06, 1e3)
# An error that all share moves a source alike in all, so more people than this place it no better.
_MOST_FOR_PLACE = 8
# Beyond this log ratio a person simply has the source. The limit keeps the sums finite.
_CERTAIN = 30.0


@dataclass(frozen=True, eq=False)
class Pooled:
    """The outcome for each structure.

    Attributes
    ----------
    probability, log_bayes_factor : array, shape (n_structures,)
    prevalence : array, shape (n_structures, len(PREVALENCE))
        The posterior of γ under a flat prior.
    course : array, shape (n_structures, n_times)
        The group's log Bayes factor for a source at each time.
    people : array, shape (n_structures, n_people, n_times)
        log e of each person at each time.
    person_evidence, person_probability : array, shape (n_structures, n_people)
        log e at the group's times, and the probability that the person has the source.
    """

    probability: Array
    log_bayes_factor: Array
    prevalence: Array
    course: Array
    people: Array
    person_evidence: Array
    person_probability: Array


def best_rival(rivals: Array, diffuse: Array) -> Array:
    """Return the log likelihood (n_people, n_times) of the best account without a deep source.

    ``rivals`` is (n_people, n_regions, n_times), and -inf for a region that a person lacks. Anyone
    may have cortical activity of their own, focal or diffuse. At each time, the group may also
    share one such activity, at the prevalence that fits best. Otherwise a shared cortical source
    would pay for its unknown place once in every person, and lose to a structure that pays once.
    """
    n_regions = np.isfinite(rivals).sum(axis=1)
    anywhere = special.logsumexp(rivals, axis=1) - np.log(n_regions)
    active = np.logaddexp(diffuse, anywhere) - np.log(2)
    own = _mixture(np.zeros(1), active, _OWN_CORTEX)[:, None]
    shared = np.concatenate([rivals, diffuse[:, None], anywhere[:, None]], axis=1)
    accounts = np.concatenate([_mixture(own, shared, share) for share in _SHARED_CORTEX], axis=1)
    return accounts[:, accounts.sum(axis=0).argmax(axis=0), np.arange(rivals.shape[2])]


def _mixture(first: Array, second: Array, share: float) -> Array:
    return np.logaddexp(first + np.log1p(-share), second + np.log(share))


def pool(deep: Array, rival: Array) -> Pooled:
    """Weigh each structure, from log likelihoods (n_structures, n_people, n_times) and the rival's.

    Neighbours explain the same data, so structures compete. Once one is accepted, it is a rival of
    the rest, which may then show a second source. NaN marks a person who lacks the structure.
    """
    n_structures, n_people, _ = deep.shape
    silent = np.ones(n_structures)
    results: dict[int, tuple] = {}
    remaining = list(range(n_structures))
    while remaining:
        for row in remaining:
            results[row] = _weigh(np.nan_to_num(deep[row] - rival))
        factors = np.array([results[row][0] for row in remaining])
        odds = special.logsumexp(factors) + np.log(_PRIOR_ODDS)
        # Bayes factors level off once all have the source, so likelihoods give its place.
        fits = np.array([results[row][1] for row in remaining])
        share = special.softmax(fits * min(1, _MOST_FOR_PLACE / n_people))
        silent[remaining] *= 1 - special.expit(odds) * share
        if odds < 0:
            break
        winner = remaining.pop(int(share.argmax()))
        rival = np.fmax(rival, deep[winner])
    factor, _, *details = (np.array(part) for part in zip(*map(results.get, range(n_structures))))
    return Pooled(1 - silent, factor, *details)


def _weigh(people: Array) -> tuple:
    """Return a structure's log Bayes factor, its log likelihood, and the rest of ``Pooled``."""
    n_times = people.shape[1]
    lags = np.subtract.outer(*[np.linspace(0, 1, n_times)] * 2)
    kernels = np.vstack([special.softmax(-((lags / width) ** 2) / 2, axis=1) for width in _JITTERS])
    # Each timing is a latency with a jitter. The arrays are (people, timings, prevalences).
    evidence = log_mean(people, kernels)
    ratio = np.exp(evidence.clip(-_CERTAIN, _CERTAIN))
    having = ratio[..., None] * PREVALENCE
    each = having + (1 - PREVALENCE)
    likelihood = np.log(each).sum(axis=0)
    present, absent = (
        special.logsumexp(likelihood + special.log_softmax(prior), axis=1)
        for prior in (_PRESENT, _LOOK_ALIKE)
    )
    factor = special.logsumexp(present) - special.logsumexp(absent)
    timing = special.softmax(present)
    beyond = (evidence - _CERTAIN).clip(0).sum(axis=0)
    fit = special.logsumexp(present + beyond) - np.log(len(present))
    posterior = special.softmax(likelihood)
    return (
        factor,
        fit,
        posterior.sum(axis=0),
        (present - absent)[:n_times],
        people,
        evidence @ timing,
        np.tensordot(having / each, posterior, 2),
    )
