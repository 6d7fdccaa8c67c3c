"""The current that a fit says it would have found is checked by adding it."""

import mne
import numpy as np
import pytest

import mne_deepsrc as ds

SILENT = "Left-Putamen"


@pytest.fixture(scope="module")
def noise(info, noise_cov):
    mixer = np.linalg.cholesky(noise_cov.data + 1e-6 * np.diag(np.diag(noise_cov.data)))
    data = mixer @ np.random.default_rng(0).normal(size=(len(mixer), 200))
    return mne.EvokedArray(data / 10, info, tmin=-0.1, nave=100)


@pytest.fixture(scope="module")
def fit(noise, hierarchical_operator):
    return ds.fit_hierarchical_sp(noise, hierarchical_operator, tmin=0)


@pytest.mark.parametrize(("factor", "is_found"), [(0.25, False), (1, True)])
def test_it_divides_found_from_missed(
    noise, fit, division_forward, hierarchical_operator, factor, is_found
):
    point = fit.divisions.points(fit.divisions.select(SILENT)[0])[0]
    wave = np.exp(-0.5 * ((noise.times - 0.05) / (0.01 / 2.355)) ** 2)
    field = division_forward["sol"]["data"][:, 3 * point + 1]
    evoked = noise.copy()
    evoked.data += factor * fit.detectable_current[SILENT] * np.outer(field, wave)
    again = ds.fit_hierarchical_sp(evoked, hierarchical_operator, tmin=0)
    assert bool(again.deep_structures) == is_found
    assert not set(again.deep_structures) & set(again.detectable_current)


def test_it_follows_the_real_noise_and_not_the_stated_trials(noise, fit, hierarchical_operator):
    louder = noise.copy()
    louder.data *= 2
    again = ds.fit_hierarchical_sp(louder, hierarchical_operator, tmin=0)
    assert again.detectable_current[SILENT] == pytest.approx(
        2 * fit.detectable_current[SILENT], 0.05
    )
    table = fit.to_data_frame(by="structure").set_index("structure")
    assert table["detectable_nAm"][SILENT] == 1e9 * fit.detectable_current[SILENT]
    assert "putamen" in fit.summary()
