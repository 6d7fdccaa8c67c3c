"""Group model selection against closed forms and sampling."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from mne_deepsrc.solvers.group._model_selection import exceedance, random_effects


@given(st.floats(0.01, 500), st.floats(0.01, 500))
def test_two_models_follow_the_beta_distribution(a, b):
    expected = stats.beta(a, b).sf(0.5)
    assert_allclose(exceedance(np.array([a, b])), [expected, 1 - expected], atol=1e-6)


def test_many_models_match_dirichlet_samples():
    alpha = np.array([1.2, 6.0, 4.5, 3.0])
    winners = np.random.default_rng(0).dirichlet(alpha, 200_000).argmax(axis=1)
    assert_allclose(exceedance(alpha), np.bincount(winners) / len(winners), atol=0.004)


@pytest.mark.parametrize("wins", [6, 9, 12])
def test_decisive_subjects_give_the_beta_binomial_result(wins):
    log_evidence = 100.0 * np.eye(2)[(np.arange(12) >= wins).astype(int)]
    alpha, _, risk = random_effects(log_evidence, 1.0)
    assert_allclose(alpha, [wins + 1, 13 - wins])
    assert risk == pytest.approx(0.5**12 / (0.5**12 + special.beta(wins + 1, 13 - wins)))


@given(st.integers(0, 1000))
def test_offsets_and_order_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    log_evidence, order = rng.normal(0, 3, (7, 4)), rng.permutation(4)
    alpha, attribution, risk = random_effects(log_evidence, 1.0)
    other = random_effects((log_evidence + rng.normal(0, 1e5, (7, 1)))[::-1, order], 1.0)
    assert_allclose(other[0], alpha[order], atol=1e-6)
    assert other[2] == pytest.approx(risk)
    assert_allclose(attribution.sum(axis=1), 1)
