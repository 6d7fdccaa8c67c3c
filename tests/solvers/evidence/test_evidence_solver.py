from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal, special, stats

from mne_deepsrc.solvers.evidence._candidates import Kind
from mne_deepsrc.solvers.evidence._components import find_components, learn_components
from mne_deepsrc.solvers.evidence._likelihood import MapModel, Variances
from mne_deepsrc.solvers.evidence._noise import Noise, fit_noise
from mne_deepsrc.solvers.evidence._search import Search
from mne_deepsrc.solvers.evidence._unmixing import Unmixing
from mne_deepsrc.solvers.evidence._verdict import _compare, credible_set, weigh

from .toy import (
    ARTIFACT,
    DEEP,
    KINDS,
    RANK,
    SETTINGS,
    SPECTRUM,
    bumps,
    field_of,
    random_candidates,
    unit,
)

seeds = st.integers(0, 2**16)
DEPTH = np.ones(2)


def search_of(candidates, data):
    model = MapModel(candidates, data, 0.0, np.empty((0, RANK)), 0.05)
    return Search(model, np.ones(len(KINDS), bool))


def log_density(model, modes, variances):
    """Eq. 5 by SciPy's own Gaussian, with the covariance written out in full."""
    cov = np.diag(variances.white + variances.background * SPECTRUM)
    cov += model.others.T @ model.others + variances.head.T @ variances.head
    cov += np.einsum("s,smi,smj->ij", variances.sources, modes, modes)
    return stats.multivariate_normal(cov=cov).logpdf(model.data) + RANK / 2 * np.log(2 * np.pi)


def random_problem(seed):
    rng = np.random.default_rng(seed)
    candidates = random_candidates(rng)
    others = 5 * rng.normal(size=(2, RANK)) * np.sqrt(SPECTRUM)
    data = 40 * field_of(rng, candidates, 0) + 25 * field_of(rng, candidates, 1) + others[0]
    data += rng.normal(size=RANK) * np.sqrt(3 + 100 * SPECTRUM)
    return candidates, MapModel(candidates, data, 0.0, others, 0.01)


@given(seeds)
def test_the_likelihood_is_gaussian_and_the_amplitudes_are_its_posterior_mean(seed):
    candidates, model = random_problem(seed)
    modes = candidates.modes[:2].astype(float)
    posterior = model.fit(modes, replace(model.no_sources(), sources=np.full(2, 100.0)), DEPTH)
    variances = posterior.variances
    assert posterior.log_likelihood == pytest.approx(log_density(model, modes, variances))
    # The posterior mean is the ridge regression with these variances.
    fields = np.vstack([model.others, *modes])
    prior = np.r_[1, 1, variances.sources.repeat(8)]
    weighted = fields / (variances.white + variances.background * SPECTRUM)
    mean = np.linalg.solve(weighted @ fields.T + np.diag(1 / prior), weighted @ model.data)
    found = np.r_[posterior.overlaps, posterior.amplitudes.ravel()]
    np.testing.assert_allclose(found, mean, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_updates_converge_to_a_general_optimisers_maximum(seed):
    candidates, model = random_problem(seed)
    modes, head = candidates.modes[:2].astype(float), np.empty((0, RANK))
    posterior = model.fit(modes, replace(model.no_sources(), sources=np.full(2, 100.0)), DEPTH)
    # A fit stops early where s and b trade off, as with this flat spectrum, so it is continued.
    for _ in range(100):
        posterior = model.fit(modes, posterior.variances, DEPTH)

    def loss(logs):
        white, background, *sources = np.exp(logs)
        return -log_density(model, modes, Variances(white, background, np.array(sources), head))

    best = -optimize.minimize(loss, np.log([3, 100, 1600, 600]), method="L-BFGS-B").fun
    assert best - 0.05 < posterior.log_likelihood < best + 1e-3


@given(seeds)
def test_gains_and_the_screen_are_differences_of_likelihoods(seed):
    candidates, model = random_problem(seed)
    modes = candidates.modes.astype(float)
    known = Variances(1.0, 64.0, np.array([900.0]), np.empty((0, RANK)))
    before = log_density(model, modes[:1], known)

    def rise(row, variance):
        both = replace(known, sources=np.array([900, variance]))
        return log_density(model, modes[[0, row]], both) - before

    gains, variances = model.gains(modes[:1], known, modes[1:4], 300)
    assert gains == pytest.approx([rise(*pair) for pair in zip((1, 2, 3), variances)], abs=1e-6)
    assert gains[0] >= rise(1, 300) - 1e-6
    rough = candidates.screens[False].gains(model.data, model.fields(modes[:1], known), 64, 300)
    assert rough[1:4] == pytest.approx([rise(row, 300) for row in (1, 2, 3)], abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_the_bayes_factor_is_the_sum_over_all_single_sources(seed):
    rng = np.random.default_rng(seed)
    candidates = random_candidates(rng)
    search = search_of(candidates, 9 * field_of(rng, candidates, DEEP) + rng.normal(size=RANK))
    (case, *_) = weigh(search, search.empty).cases
    exhaustive = search_of(candidates, search.map.data)
    start = replace(exhaustive.empty.posterior.variances, sources=np.array([80.0]))
    scores = np.array([exhaustive.model((row,), start).score for row in range(len(KINDS))])
    rivals = np.r_[scores[KINDS != Kind.DEEP], exhaustive.empty.score]
    expected = special.logsumexp(scores[KINDS == Kind.DEEP]) - special.logsumexp(rivals)
    assert case.source == DEEP and case.log_bayes_factor == pytest.approx(expected, abs=1)


@pytest.mark.parametrize("active", [[3], [3, 7], [3, DEEP], [ARTIFACT]])
def test_the_sources_of_a_map_are_found(active):
    rng = np.random.default_rng(0)
    candidates = random_candidates(rng)
    data = sum(30 * field_of(rng, candidates, row) for row in active) + rng.normal(size=RANK)
    search = search_of(candidates, data)
    assert sorted(weigh(search, search.empty).model.sources) == active


def test_diffuse_activity_seldom_passes_for_a_deep_source():
    """A Bayes factor exceeds 20 at most once in 20 draws of its rival model."""
    rng = np.random.default_rng(0)
    candidates, passed = random_candidates(rng), 0
    for _ in range(40):
        search = search_of(candidates, rng.normal(size=RANK) * np.sqrt(1 + 900 * SPECTRUM))
        passed += weigh(search, search.empty).cases[0].log_bayes_factor > 3
    assert passed <= 2


def findings_of(candidates, data):
    components = find_components(data, Noise(), SPECTRUM, RANK, SETTINGS)
    allowed = np.ones(len(KINDS), bool)
    return components, Unmixing(candidates, components, allowed, 0.05).run()


@pytest.mark.parametrize("seed", range(3))
def test_overlapping_sources_are_unmixed(seed):
    rng = np.random.default_rng(seed)
    candidates, active = random_candidates(rng), [2, 9, DEEP]
    fields = np.array([field_of(rng, candidates, row) for row in active])
    courses = bumps(200, [70, 100, 130], 15) * [[60], [50], [12]]
    data = fields.T @ courses + rng.normal(size=(RANK, 200))
    components, findings = findings_of(candidates, data)
    assert sorted(finding.verdict.model.sources for finding in findings) == [(2,), (9,), (DEEP,)]
    for finding in findings:
        true = fields[active.index(finding.verdict.model.sources[0])]
        assert abs(unit(finding.mixture @ components.maps) @ true) > 0.97


@pytest.mark.parametrize("n_times", [40, 400, 4000])
def test_a_brief_source_survives_a_longer_window(n_times):
    rng = np.random.default_rng(0)
    candidates = random_candidates(rng)
    data = rng.normal(size=(RANK, n_times))
    data[:, 20] += 16 * field_of(rng, candidates, DEEP)
    data += np.outer(field_of(rng, candidates, 4), 30 * bumps(n_times, 300, 30))
    sources = [finding.verdict.model.sources for finding in findings_of(candidates, data)[1]]
    assert (DEEP,) in sources


def low_passed(rng, n_times, cutoff):
    sos = signal.butter(4, cutoff, output="sos")
    noise = signal.sosfiltfilt(sos, rng.normal(size=(RANK, 3000)))
    return noise[:, 1000 : 1000 + n_times] / noise.std()


@pytest.mark.parametrize("cutoff", [0.08, 0.3, 0.95])
def test_filtered_noise_has_no_component_and_a_signal_in_it_has_one(cutoff):
    rng = np.random.default_rng(0)
    noise, field = low_passed(rng, 400, cutoff), unit(rng.normal(size=RANK))
    silent = find_components(noise, Noise(), SPECTRUM, RANK, SETTINGS)
    assert not len(silent.maps) and 0.6 < silent.n_independent / (400 * cutoff) < 1.4
    data = noise + np.outer(field, 25 * bumps(400, 200, 20))
    (found,) = find_components(data, Noise(), SPECTRUM, RANK, SETTINGS).maps
    assert abs(unit(found) @ field) > 0.95


@given(seeds, st.sampled_from([0.01, 1, 30]), st.sampled_from([0, 300]))
def test_a_baseline_gives_the_scale_and_the_ongoing_activity(seed, scale, ongoing):
    variance = scale * (1 + ongoing * SPECTRUM)
    baseline = np.random.default_rng(seed).normal(size=(RANK, 400)) * np.sqrt(variance)[:, None]
    noise = fit_noise(baseline, SPECTRUM)
    np.testing.assert_allclose(noise.scale * (1 + noise.ongoing * SPECTRUM), variance, rtol=0.35)


@pytest.mark.parametrize("n_baseline", [0, 100])
@pytest.mark.parametrize("scale, ongoing", [(0.01, 0), (1, 0), (1, 3000)])
def test_the_same_components_are_found_under_a_wrong_covariance(n_baseline, scale, ongoing):
    rng = np.random.default_rng(0)
    size = np.sqrt(scale * (1 + ongoing * SPECTRUM))[:, None]
    fields = np.linalg.qr(rng.normal(size=(30, 2)))[0]
    data = rng.normal(size=(RANK, 300))
    data[:30] += 12 * fields @ bumps(300, [120, 180], 12)
    baseline = size * rng.normal(size=(RANK, n_baseline))
    assert len(learn_components(size * data, baseline, SPECTRUM, 30, RANK, SETTINGS).maps) == 2


@given(seeds, st.floats(0.5, 0.99))
def test_a_credible_set_is_the_smallest_that_reaches_its_level(seed, level):
    probability = np.random.default_rng(seed).dirichlet(np.full(20, 0.3))
    chosen = credible_set(probability, level)
    assert probability[chosen].sum() >= level > np.sort(probability)[::-1][: len(chosen) - 1].sum()


def test_rivals_of_one_size_count_once():
    """With two cortical twins of a deep source, each as likely as it is, the odds are 1 to 2."""
    rng = np.random.default_rng(0)
    candidates = random_candidates(rng)
    candidates.modes[:2] = candidates.modes[DEEP]
    search = search_of(candidates, 100 * field_of(rng, candidates, DEEP) + rng.normal(size=RANK))
    model = search.best(search.empty, None, deep=True)
    for twin in (0, 1):
        rival = search.model((twin,), model.posterior.variances)
        assert _compare(search, model, DEEP, rival)[1] == pytest.approx(-np.log(2), abs=0.1)
