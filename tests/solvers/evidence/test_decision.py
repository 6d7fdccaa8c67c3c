"""The head's error inside the evidence, and the threshold after it."""

from dataclasses import replace

import numpy as np
import pytest

from mne_deepsrc.solvers.common._displacement import displacement_operators
from mne_deepsrc.solvers.evidence._components import learn_components
from mne_deepsrc.solvers.evidence._decision import decide
from mne_deepsrc.solvers.evidence._unmixing import Unmixing

from .toy import DEEP, KINDS, RANK, SETTINGS, SPECTRUM, bumps, field_of, random_candidates, unit


def search(candidates, data, n_baseline):
    baseline, data = np.split(data, [n_baseline], axis=1)
    components = learn_components(data, baseline, SPECTRUM, RANK, RANK, SETTINGS)
    return Unmixing(candidates, components, np.ones(len(KINDS), bool), 0.13).run(), components


def outcome(findings, components, threshold=3, odds=0.0):
    """Return the deep source's log Bayes factor, whether it is reported, and why it is withheld."""
    findings, withheld = decide(
        findings, components, threshold, lambda places: np.full(len(places), odds)
    )
    factor = max(c.log_bayes_factor for f in findings for c in f.verdict.cases if c.source == DEEP)
    return factor, any(DEEP in f.verdict.model.sources for f in findings), set(withheld.values())


@pytest.mark.parametrize("seed", range(3))
def test_cortex_that_the_heads_error_could_move_there_is_a_rival(seed):
    """One standard deviation of a displacement turns a patch into the deep source, and back."""
    rng = np.random.default_rng(seed)
    candidates = random_candidates(rng)
    turn = rng.normal(size=(RANK, RANK))
    shift = 0.04 * (turn - turn.T) / np.sqrt(2)
    candidates.modes[0] = candidates.modes[DEEP] @ np.linalg.inv(np.eye(RANK) + 1.5 * shift).T
    data = 30 * np.outer(field_of(rng, candidates, DEEP), bumps(200, 130, 10))
    data += rng.normal(size=(RANK, 200))
    exact, reported, _ = outcome(*search(candidates, data, 60))
    assert exact > 10 and reported
    unsure = search(replace(candidates, head_operators=shift[None]), data, 60)
    factor = outcome(*unsure)[0]
    assert 0 < factor < exact / 2
    assert outcome(*unsure, factor + 0.1) == (factor, False, {"anatomy"})
    assert outcome(*unsure, factor - 0.1) == (factor, True, set())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("odds, error", [(0.1, 0.3), (0.1, 0.05), (0, 0.3)])
def test_no_fit_outweighs_the_odds_of_displaced_cortex(seed, odds, error):
    rng = np.random.default_rng(seed)
    candidates = random_candidates(rng)
    field = field_of(rng, candidates, DEEP) + error * unit(rng.normal(size=RANK))
    data = 30 * np.outer(field, bumps(200, 130, 10)) + rng.normal(size=(RANK, 200))
    factor, reported, why = outcome(*search(candidates, data, 60), odds=odds)
    if odds:
        assert (reported, why) == (False, {"anatomy"})
        assert factor == pytest.approx(np.log(10), abs=1e-3)
    else:
        assert reported and factor > 10


def test_the_displacement_of_a_field_is_that_of_its_dipole():
    """The truth is the potential of dipoles in an unbounded medium, at places off the grid."""
    rng = np.random.default_rng(0)
    sensors = rng.normal(size=(RANK, 3))
    sensors *= 0.09 / np.linalg.norm(sensors, axis=1, keepdims=True)

    def gain(points):
        arms = sensors.T - points[:, :, None]
        return arms / np.linalg.norm(arms, axis=1, keepdims=True) ** 3

    grid = rng.uniform(-0.025, 0.025, (2000, 3))
    operators = displacement_operators(grid, gain(grid), np.full((2000, 3), 2.0))
    points = rng.uniform(-0.015, 0.015, (20, 3))
    for operator, step in zip(operators, 0.001 * np.r_[np.eye(3), [[0, 0, 2]]]):
        true = gain(points + step) - gain(points)
        assert np.linalg.norm(0.001 * gain(points) @ operator.T - true) < 0.2 * np.linalg.norm(true)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n_baseline", [0, 100])
@pytest.mark.parametrize("is_evoked", [True, False])
def test_a_rhythm_that_the_covariance_left_out_is_no_source(seed, n_baseline, is_evoked):
    rng = np.random.default_rng(seed)
    candidates = random_candidates(rng)
    course = 3 * bumps(300, 200, 8) if is_evoked else np.sin(np.arange(300) / 4)
    data = rng.normal(size=(RANK, 300)) * np.sqrt(1 + 400 * SPECTRUM)[:, None]
    data += 20 * np.outer(field_of(rng, candidates, DEEP), course)
    findings, components = search(candidates, data, n_baseline)
    assert max(case.log_bayes_factor for f in findings for case in f.verdict.cases) > 3
    factor, reported, why = outcome(findings, components)
    assert reported == is_evoked == (factor > 3) and why == (set() if is_evoked else {"noise"})
