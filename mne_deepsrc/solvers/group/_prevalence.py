"""The sources that a group shares, with people as random effects.

Person i has a source with the probability γ, its prevalence. With e_i the likelihood ratio of that
source against the person's own prior, the group's likelihood is Π (1 - γ + γ e_i). Whether there is
a source is judged by that product. Where it is, is not: if a share ρ of the error of its place is
the same in n people, they place it only as well as n / (1 + (n - 1) ρ) independent people would.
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
        rest = _without(people, int(timing), int(places[column]))
        factors, place = _place(people, rest, int(timing), log_prior)
        log_odds = float(special.logsumexp(scores))
        sources.append(Source(log_odds, factors, place, int(timing), people))
        if log_odds < 0:
            break
        people = rest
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
    parts = people.weights[:, timing] * people.ratios[..., place]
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


def _place(people: People, rest: People, timing: int, log_prior: Array) -> tuple[Array, Array]:
    """Return a source's log Bayes factor in each structure, and the probability of each place."""
    n_deep = people.n_structures
    ratios, left = ((p.weights[:, timing, None] @ p.ratios)[:, 0] for p in (people, rest))
    # What a place keeps without this source's rows is the evidence for another source.
    logs_before = weigh_prevalence(ratios)[0]
    logs = logs_before - weigh_prevalence(left)[0].clip(0)
    best = int((logs[:-1] + log_prior).argmax())
    # People who share a pattern of the cortex are as alike as those who share a structure. So each
    # structure has a cortical twin, which differs from it only in how well the cortex fits.
    lead = ratios[:, :n_deep].mean(axis=1) / ratios[:, -1].clip(1e-30)
    twins = weigh_prevalence(ratios[:, :n_deep] / lead.clip(1e-6, 1e6)[:, None])[0]
    twins = twins - (logs_before - logs)[:n_deep]
    rows = row_shares(people, timing, best)
    weight = 1 / (1 + (rows * people.shared).sum() * (1 - 1 / max(rows.sum(), 1)))
    any_form = special.logsumexp(weight * twins, b=_ANY_FORM / n_deep)
    scores = np.r_[weight * logs[:-1] + log_prior, any_form]
    return weight * logs[:n_deep] - special.logsumexp(scores[n_deep:]), special.softmax(scores)
