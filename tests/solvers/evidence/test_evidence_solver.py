import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal, special, stats

from mne_deepsrc.solvers.evidence._amplitudes import source_amplitudes
from mne_deepsrc.solvers.evidence._components import find_components
from mne_deepsrc.solvers.evidence._evidence import credible_set, explore, weigh_evidence
from mne_deepsrc.solvers.evidence._marginal import Marginal, Source
from mne_deepsrc.solvers.evidence._noise_model import NoiseModel
from mne_deepsrc.solvers.evidence._screen import Screen, best_pair
from mne_deepsrc.solvers.evidence._search import Blocks

seeds = st.integers(0, 2**16)
RANK = 30


def log_likelihood(sources, data, variance):
    """Relative to pure noise, by SciPy's own Gaussian and the covariance written out in full."""
    noise, n_components = np.diag(variance.ravel()), len(data)
    cov = noise.copy()
    for source in sources:
        own = np.outer(source.course, source.course)
        free = np.outer(source.field, source.field) / n_components + source.spread.T @ source.spread
        cov += np.kron(own, source.modes.T @ source.modes)
        cov += np.kron(np.eye(n_components) - own, free)
    active, silent = (stats.multivariate_normal(cov=c).logpdf(data.ravel()) for c in (cov, noise))
    return active - silent


def unit(vector):
    return vector / np.linalg.norm(vector)


def random_source(rng, n_spread=0):
    modes, spread = rng.normal(size=(3, RANK)), rng.normal(size=(n_spread, RANK))
    return Source(0, modes, rng.normal(size=3) @ modes, unit(rng.normal(size=4)), spread)


def random_blocks(rng, count=12, n_deep=4):
    fields = rng.normal(size=(count, 3, RANK)).astype(np.float32)
    fields /= np.linalg.norm(fields, axis=(1, 2), keepdims=True)
    deep = np.arange(count) >= count - n_deep
    near = [np.flatnonzero(deep == kind) for kind in deep]
    return Blocks(fields, deep, np.arange(count), np.full(count, 8.0), near, np.zeros(RANK))


def observe(rng, blocks, active, size=30, n_components=4):
    """Give each block one field and one course, of the same size."""
    fields = np.array([unit(rng.normal(size=3) @ blocks.fields[block]) for block in active])
    courses = np.array([unit(rng.normal(size=n_components)) for _ in active])
    return size * courses.T @ fields + rng.normal(size=(n_components, RANK))


def verdict_of(blocks, data):
    noise = NoiseModel(data, np.ones_like(data), np.zeros_like(data))
    search, free = explore(blocks, noise, 6, np.ones(len(blocks.deep), bool))
    return weigh_evidence(search, free, ~blocks.deep, 3.0)


def blocks_of(model):
    return sorted(source.block for source in model.sources)


@given(seeds)
def test_log_evidence_is_the_gaussian_likelihood_however_the_model_was_built(seed):
    rng = np.random.default_rng(seed)
    sources = [random_source(rng, n_spread) for n_spread in (0, 2, 0)]
    data, variance = rng.normal(size=(4, RANK)), rng.uniform(1, 5, (4, RANK))
    model = Marginal(data, variance**-0.5, sources[:2])
    for built in (model, model.plus(sources[2]), model.plus(sources[2]).without(sources[1])):
        assert built.log_evidence == pytest.approx(log_likelihood(built.sources, data, variance))
    assert model.without(*sources).log_evidence == 0


@pytest.mark.parametrize("seed", range(4))
def test_gains_match_a_general_optimiser(seed):
    rng = np.random.default_rng(seed)
    blocks, other, course = random_blocks(rng), random_source(rng), unit(rng.normal(size=4))
    data, variance = observe(rng, blocks, [1, 1]), rng.uniform(1, 5, (4, RANK))
    model, fields = Marginal(data, variance**-0.5, [other]), blocks.fields[1].astype(float)
    held = [value[1] for value in model.gains(blocks.fields, course)[:2]]
    for (gain, best), sizes in ((held, (1, 0)), (model.spread_gain(fields, course), (0, 1))):

        def loss(log_root, sizes=sizes):
            modes, spread = (np.exp(log_root) * size * fields for size in sizes)
            source = Source(1, modes, np.zeros(RANK), course, spread)
            return model.log_evidence - log_likelihood([other, source], data, variance)

        most = -optimize.minimize_scalar(loss, bounds=(-3, 8)).fun
        assert most - 0.2 < gain <= most + 1e-4
        assert gain == pytest.approx(-loss(np.log(best) / 2), 1e-5)


@given(seeds)
def test_the_best_pair_has_the_highest_gaussian_likelihood(seed):
    rng = np.random.default_rng(seed)
    blocks, price = random_blocks(rng, count=5), rng.uniform(0, 3, 5)
    data, known, source = observe(rng, blocks, [0, 1], 8), random_source(rng), random_source(rng)
    size, none = np.linalg.norm(source.field), np.zeros((0, RANK))

    def posterior(pair):
        new = [
            Source(b, size * blocks.fields[b], np.zeros(RANK), source.course, none) for b in pair
        ]
        return log_likelihood([known, *new], data, np.ones_like(data)) - price[list(pair)].sum()

    pair = best_pair(Marginal(data, np.ones_like(data), [known]), blocks.fields, price, source)
    best = max(map(posterior, itertools.combinations(range(5), 2)))
    assert posterior(pair) == pytest.approx(best, abs=1e-3)


@given(seeds)
def test_the_screen_finds_a_block_and_its_course_beside_a_known_source(seed):
    rng = np.random.default_rng(seed)
    blocks, known, course = random_blocks(rng), random_source(rng), unit(rng.normal(size=4))
    data = 10 * np.outer(known.course, known.field) + rng.normal(size=(4, RANK))
    data += 40 * np.outer(course, unit(rng.normal(size=3) @ blocks.fields[7]))
    known = replace(known, modes=10 * known.modes, field=10 * known.field)
    model = Marginal(data, np.ones_like(data), [known])
    scan = Screen(blocks.fields, model.scale)(model)
    assert scan.steady.argmax() == scan.unsteady.argmax() == 7
    assert abs(scan.course[7] @ course) > 0.95


@pytest.mark.parametrize("active", [[2], [1, 5], [3, 9], [0, 8, 11]])
def test_the_search_finds_the_active_blocks(active):
    rng = np.random.default_rng(0)
    blocks = random_blocks(rng)
    verdict = verdict_of(blocks, observe(rng, blocks, active))
    assert blocks_of(verdict.model) == active
    assert (verdict.log_bayes_factor > 3) == blocks.deep[active].any()
    for case in verdict.cases if blocks.deep[active].any() else ():
        assert case.place[case.source.block] > 0.95 and case.place.sum() == pytest.approx(1)


def test_two_deep_sources_in_phase_are_not_taken_for_one_between_them():
    rng = np.random.default_rng(0)
    blocks = random_blocks(rng)
    field = unit(blocks.fields[8, 0] + blocks.fields[9, 0])
    blocks.fields[10, 0] = 0.6 * unit(field + 0.25 * unit(rng.normal(size=RANK)))
    blocks.near[8:] = np.arange(8, 12)[:, None]  # so that no source can drift there
    verdict = verdict_of(blocks, 30 * field + rng.normal(size=(1, RANK)))
    assert blocks_of(verdict.model) == [8, 9]


def test_a_turning_current_stays_in_its_block():
    rng = np.random.default_rng(0)
    blocks = random_blocks(rng)
    cortex = verdict_of(blocks, observe(rng, blocks, [2, 2, 2])).model
    assert blocks_of(cortex) == [2] and cortex.sources[0].spread.any()
    assert set(blocks_of(verdict_of(blocks, observe(rng, blocks, [9, 9])).model)) == {9}


def test_the_bayes_factor_matches_an_exhaustive_search():
    """With one component nothing is linearised, and every subset can be fitted by SciPy."""
    rng = np.random.default_rng(1)
    blocks = random_blocks(rng, count=5, n_deep=2)
    data = observe(rng, blocks, [0], 8, 1) + 40 * blocks.fields[4, 0]
    best = {False: 0.0, True: -np.inf}
    for count in (1, 2, 3):
        for subset in map(list, itertools.combinations(range(5), count)):

            def loss(log_roots, subset=subset):
                modes = np.vstack(np.exp(log_roots)[:, None, None] * blocks.fields[subset])
                source = Source(0, modes, np.zeros(RANK), np.ones(1), modes[:0])
                return -log_likelihood([source], data, np.ones(RANK))

            fit = optimize.minimize(loss, np.ones(count), bounds=[(-5, 5)] * count)
            kind = bool(blocks.deep[subset].any())
            best[kind] = max(best[kind], -fit.fun - 8 * count)
    expected = best[True] - best[False]
    # The deep source has nine tenths of the only course, and pays a tenth of the price for sharing.
    assert verdict_of(blocks, data).log_bayes_factor == pytest.approx(expected - 0.3, abs=0.5)


def test_the_evidence_of_a_free_course_matches_the_integral_over_it():
    """Laplace's approximation, against a sum over all directions of a course in two components."""
    rng = np.random.default_rng(3)
    blocks = random_blocks(rng)
    data = observe(rng, blocks, [9], n_components=2)
    model = verdict_of(blocks, data).model
    (source,) = model.sources
    held = [
        replace(source, field=np.zeros(RANK), course=np.array([np.cos(angle), np.sin(angle)]))
        for angle in np.linspace(0, np.pi, 200, endpoint=False)
    ]
    exact = special.logsumexp([log_likelihood([s], data, np.ones_like(data)) for s in held])
    # The Gaussian prior of the turn is 1.8 times as dense at its peak as the uniform one.
    assert model.log_evidence == pytest.approx(exact - np.log(200) + np.log(1.77), abs=0.2)


def test_a_deep_block_that_the_cortex_can_mimic_is_not_reported():
    rng = np.random.default_rng(2)
    blocks = random_blocks(rng)
    blocks.fields[0] = blocks.fields[11]
    verdict = verdict_of(blocks, observe(rng, blocks, [11], size=100))
    assert blocks_of(verdict.model) == [0]
    assert verdict.log_bayes_factor < 0.5  # at best a tie


@given(seeds, st.sampled_from([0, 0.25]))
def test_the_share_of_a_diffuse_background_is_recovered(seed, share):
    rng = np.random.default_rng(seed)
    diffuse = np.tile(400 / np.arange(1, RANK + 1), (10, 1))
    data = rng.normal(size=diffuse.shape) * np.sqrt(1 + share * diffuse)
    assert NoiseModel(data, np.ones_like(data), diffuse).fit_background(data) == share


def test_credible_set_is_the_smallest():
    assert credible_set(np.array([0.02, 0.6, 0.08, 0.3]), 0.95).tolist() == [1, 3, 2]
    assert credible_set(np.array([0.04, 0.96]), 0.95).tolist() == [1]


@given(seeds)
def test_amplitudes_are_least_squares_when_the_signal_is_strong(seed):
    rng = np.random.default_rng(seed)
    fields, amplitudes = 1e3 * rng.normal(size=(6, RANK)), rng.normal(size=(6, 2))
    data = amplitudes.T @ fields
    found = source_amplitudes(fields, np.repeat([0, 1], 3), data, np.ones_like(data))
    np.testing.assert_allclose(found, amplitudes, atol=1e-4)


def band_noise(rng, band, n_times):
    noise = rng.normal(size=(100, n_times + 2000))
    if band is not None:
        kind = "low" if np.isscalar(band) else "band"
        noise = signal.sosfiltfilt(signal.butter(6, band, kind, output="sos"), noise)
    return noise[:, 1000:-1000] / noise[:, 1000:-1000].std()


@pytest.mark.parametrize(
    "band, n_times, share",
    [(None, 1, 1), (None, 300, 1), (0.2, 400, 0.2), (0.04, 1500, 0.04), ((0.2, 0.65), 300, 0.45)],
)
def test_filtered_noise_has_no_component_and_a_signal_has_its_own(band, n_times, share):
    rng = np.random.default_rng(0)
    noise = band_noise(rng, band, n_times)
    found = find_components(noise, 10, 60)
    assert found.fields.shape[1] == 0
    assert found.n_independent == pytest.approx(share * n_times, rel=0.3)
    count = min(2, n_times)
    fields = np.vstack([rng.normal(size=(60, count)), np.zeros((40, count))])
    clean = 2 * fields @ band_noise(rng, band, n_times)[:count] if n_times > 1 else 3 * fields
    found = find_components(clean + noise, 10, 60)
    assert found.fields.shape[1] == count
    denoised = found.fields @ found.readers @ (clean + noise)
    assert np.linalg.norm(denoised - clean) < (0.3 if n_times > 1 else 0.5) * np.linalg.norm(clean)


def test_an_offset_on_all_channels_counts_as_noise():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(100, 300)) + 2 * rng.normal(size=(100, 1))
    assert find_components(data, 10, 60).fields.shape[1] == 0
