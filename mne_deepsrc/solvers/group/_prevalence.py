"""The sources that a group shares, with people as random effects.

Person i has a source with the probability γ, its prevalence. With e_i the likelihood ratio of that
source against the person's own prior, the group's likelihood is Π (1 - γ + γ e_i). Whether there is
a source is judged by that product. Where it is, is judged by the n people who have it, and whose
heads share a part ρ of the error of its place. Integrating over a Gaussian error that they share
divides the logarithm of their joint likelihood by 1 + (n - 1) ρ.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray as Array
from scipy import special

from ._readings import DEEP_ODDS

#: The prevalences that are summed over, with a flat prior, and the few that are scanned.
PREVALENCE = (np.arange(50) + 0.5) / 50
_SCANNED = np.array([0.1, 0.3, 0.55, 0.75, 0.95], np.float32)
# The share of the cortex's prior for a pattern that people share but that is no focal source.
_ANY_FORM = 0.25
# A group with more sources than this has activity that is better called spread.
_MOST_SOURCES = 8
# About one fit in a hundred is far off, as with a misplaced cap. No one row can rule a place out.
_STRAY = 0.01
# A row that is less likely than this to hold a source adds nothing to its place.
_NEGLIGIBLE = 1e-4
# After so many rounds, the rows that hold a source and its place no longer change each other.
_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class People:
    """Everyone's evidence, for the same places and timings.

    Attributes
    ----------
    ratios : array, shape (n_people, n_rows, n_places)
        e of each row of a person's data. The first places are the structures, and the last is the
        cortex in any form.
    weights : array, shape (n_people, n_timings, n_rows)
        The chance that a source of each timing and strength is in each row.
    shared : array, shape (n_people, n_rows)
        ρ of each row.
    n_structures : int
    """

    ratios: Array
    weights: Array
    shared: Array
    n_structures: int


@dataclass(frozen=True, eq=False)
class Source:
    """One source of the group, or the next best when no more exists.

    Attributes
    ----------
    log_odds : float
        For its existence.
    log_bayes_factors : array, shape (n_structures,)
        For each structure as its place, against the cortex. Their mean factor is that of depth.
    place : array, shape (n_places,)
        The probability of each place, if it exists.
    timing : int
    people : People
        The evidence that the sources before it have left.
    """

    log_odds: float
    log_bayes_factors: Array
    place: Array
    timing: int
    people: People


def find_sources(people: People, loci_prior: Array) -> list[Source]:
    """Accept the best supported source, take its rows from the data, and go on.

    ``loci_prior`` has the share of each locus of the cortex.
    """
    deep_prior = np.full(people.n_structures, DEEP_ODDS / people.n_structures)
    log_prior = np.log(np.r_[deep_prior, (1 - _ANY_FORM) * loci_prior.clip(1e-12)])
    n_deep, places = people.n_structures, np.arange(len(log_prior))
    sources: list[Source] = []
    while len(sources) < _MOST_SOURCES:
        scan = _scan(people.weights @ people.ratios[..., places])
        scores = scan + log_prior[places] - np.log(len(scan))
        timing, column = np.unravel_index(scores.argmax(), scores.shape)
        factors, place = _place(people, int(timing), int(places[column]), log_prior)
        log_odds = float(special.logsumexp(scores))
        sources.append(Source(log_odds, factors, place, int(timing), people))
        if log_odds < 0:
            break
        people = _without(people, int(timing), int(places[column]))
        places = places[(places < n_deep) | (scan.max(axis=0) > 0)]
    return sources


def _scan(ratios: Array) -> Array:
    """Return the group's log likelihood ratio, from everyone's along the first axis."""
    ratios = ratios - 1
    return special.logsumexp([np.log1p(g * ratios).sum(0) for g in _SCANNED], 0, 1 / len(_SCANNED))


def weigh_prevalence(ratios: Array) -> tuple[Array, Array, Array]:
    """Return the log likelihood ratio, the posterior of γ, and who has the source.

    ``ratios`` is (n_people, ...). The results are (...), (..., n_prevalences) and like ``ratios``.
    """
    having = ratios[..., None] * PREVALENCE.astype(ratios.dtype)
    each = having + (1 - PREVALENCE).astype(ratios.dtype)
    logs = np.log(each).sum(axis=0, dtype=float)
    posterior = special.softmax(logs, axis=-1)
    total = special.logsumexp(logs, axis=-1) - np.log(len(PREVALENCE))
    return total, posterior, (having / each * posterior).sum(axis=-1)


def row_shares(people: People, timing: int, place: int) -> Array:
    """Return the probability (n_people, n_rows) that each row holds a source of the group."""
    return _shares(people.weights[:, timing] * people.ratios[..., place])


def _shares(parts: Array) -> Array:
    total = parts.sum(axis=1)
    return parts * (weigh_prevalence(total)[2] / total.clip(1e-30))[:, None]


def _without(people: People, timing: int, place: int) -> People:
    """Return the evidence less the rows that speak for a source, which then say nothing more."""
    ratios, weights = people.ratios, people.weights[:, timing]
    # A weak source shows in the readings of all neighbouring times.
    is_taken = (ratios[..., place] > 1) & (weights > 0)
    return People(
        np.where(is_taken[..., None], np.minimum(ratios, 1), ratios),
        people.weights,
        people.shared,
        people.n_structures,
    )


def _place(people: People, timing: int, start: int, log_prior: Array) -> tuple[Array, Array]:
    """Return a source's log Bayes factor in each structure, and the probability of each place.

    Only the rows that hold the source say where it is. They are found from the place ``start``, and
    then with the deep structures and the cortex as equally likely, so that they favour neither.
    """
    n_deep = people.n_structures
    mixture = np.arange(len(log_prior)) == start
    for _ in range(_ROUNDS):
        average = people.ratios[..., :-1] @ mixture.astype(np.float32)
        rows = _shares(people.weights[:, timing] * average)
        weight = 1 / (1 + (rows * people.shared).sum() * (1 - 1 / max(rows.sum(), 1)))
        holds = rows > _NEGLIGIBLE
        ratios = people.ratios[holds] / average[holds, None]
        # People who share a pattern of the cortex are as alike as those who share a structure. So
        # each structure has a cortical twin, which differs only in how well the cortex fits.
        deep, cortex = ratios[:, :n_deep] + np.finfo(np.float32).tiny, ratios[:, -1:]
        ratios = np.c_[ratios[:, :-1], cortex * (deep / deep.mean(axis=1, keepdims=True))]
        logs, twins = np.split(weight * rows[holds] @ np.log(ratios + _STRAY), [len(log_prior)])
        scores = logs + log_prior
        mixture = np.r_[special.softmax(scores[:n_deep]), special.softmax(scores[n_deep:])] / 2
    scores = np.r_[scores, special.logsumexp(twins, b=_ANY_FORM / n_deep)]
    return logs[:n_deep] - special.logsumexp(scores[n_deep:]), special.softmax(scores)
