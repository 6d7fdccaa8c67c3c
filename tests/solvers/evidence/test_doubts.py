"""Deep sources that a wrong anatomy or a wrong covariance could have made."""

import numpy as np
import pytest

from mne_deepsrc.solvers.evidence._components import learn_components
from mne_deepsrc.solvers.evidence._doubts import review
from mne_deepsrc.solvers.evidence._unmixing import Unmixing
from mne_deepsrc.solvers.evidence._verdict import Doubt

from .toy import DEEP, KINDS, RANK, SETTINGS, SPECTRUM, bumps, field_of, random_candidates, unit


def verdicts(candidates, data, n_baseline, cortex_odds=0.0):
    """Return the deep source's case before and after the review, and the sources that remain."""
    baseline, data = np.split(data, [n_baseline], axis=1)
    components = learn_components(data, baseline, SPECTRUM, RANK, RANK, SETTINGS)
    before = Unmixing(candidates, components, np.ones(len(KINDS), bool), 0.13, 3).run()
    after = review(before, components, 3, lambda places: np.full(len(places), cortex_odds))
    cases = [
        max((c for f in found for c in f.verdict.cases if c.source == DEEP), key=strength)
        for found in (before, after)
    ]
    return *cases, [source for finding in after for source in finding.verdict.model.sources]


def strength(case):
    return case.log_bayes_factor


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("borders, error", [(True, 0.3), (True, 0.05), (False, 0.3)])
def test_tissue_beside_the_cortex_needs_a_head_that_fits(seed, borders, error):
    rng = np.random.default_rng(seed)
    candidates = random_candidates(rng)
    field = field_of(rng, candidates, DEEP) + error * unit(rng.normal(size=RANK))
    data = 30 * np.outer(field, bumps(200, 130, 10)) + rng.normal(size=(RANK, 200))
    before, after, sources = verdicts(candidates, data, 60, 0.1 * borders)
    assert before.log_bayes_factor > 10
    if borders and error > 0.13:
        assert after.doubt == Doubt.ANATOMY and DEEP not in sources
        assert after.log_bayes_factor == pytest.approx(np.log(10), abs=1e-3)
    else:
        assert after.log_bayes_factor == before.log_bayes_factor and DEEP in sources


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("cortex, error", [(1.5, 0.4), (0.5, 0.4), (1.5, 0.05)])
def test_the_lesser_part_of_a_map_needs_a_head_that_fits(seed, cortex, error):
    rng = np.random.default_rng(seed)
    candidates = random_candidates(rng)
    field = field_of(rng, candidates, DEEP) + cortex * field_of(rng, candidates, 0)
    field += error * unit(rng.normal(size=RANK))
    data = 30 * np.outer(field, bumps(200, 130, 10)) + rng.normal(size=(RANK, 200))
    before, after, sources = verdicts(candidates, data, 60)
    assert before.log_bayes_factor > 3
    is_withheld = cortex > 1 and error > 0.13
    assert (after.doubt == Doubt.ANATOMY) == is_withheld == (DEEP not in sources)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n_baseline", [0, 100])
@pytest.mark.parametrize("is_evoked", [True, False])
def test_a_rhythm_that_the_covariance_left_out_is_no_source(seed, n_baseline, is_evoked):
    rng = np.random.default_rng(seed)
    candidates = random_candidates(rng)
    course = 3 * bumps(300, 200, 8) if is_evoked else np.sin(np.arange(300) / 4)
    data = rng.normal(size=(RANK, 300)) * np.sqrt(1 + 400 * SPECTRUM)[:, None]
    data += 20 * np.outer(field_of(rng, candidates, DEEP), course)
    before, after, sources = verdicts(candidates, data, n_baseline)
    assert before.log_bayes_factor > 3
    assert after.doubt == (None if is_evoked else Doubt.NOISE)
    assert (DEEP in sources) == is_evoked == (after.log_bayes_factor > 3)
