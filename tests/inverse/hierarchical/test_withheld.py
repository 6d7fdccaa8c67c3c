"""What a fit says of deep sources that the data cannot vouch for."""

import mne
import numpy as np
import pytest

import mne_deepsrc as ds

HIPPOCAMPUS = "Left-Hippocampus"


def record(fwd, cov, info, structure, direction, gain_error=0.0):
    """Return 60 nAm in the middle of a structure, read by sensors with errors of gain."""
    divisions = ds.get_divisions(fwd)
    middle = divisions.centroid[divisions.select(structure)].mean(axis=0)
    point = np.linalg.norm(divisions.positions - middle, axis=1).argmin()
    field = fwd["sol"]["data"][:, 3 * point : 3 * point + 3] @ direction
    rng = np.random.default_rng(0)
    field = field * rng.normal(1, gain_error, len(field))
    wave = 60e-9 * np.exp(-0.5 * ((np.arange(-40, 60) - 30) / 6) ** 2)
    noise = np.linalg.cholesky(cov.data + 1e-6 * np.diag(cov.data.diagonal()))
    noise = noise @ rng.normal(size=(len(field), len(wave))) / np.sqrt(500)
    return mne.EvokedArray(np.outer(field, wave) + noise, info, -40 / info["sfreq"], nave=500)


@pytest.fixture(scope="module")
def fit(division_forward, hierarchical_operator, noise_cov, info):
    def make(structure, gain_error):
        evoked = record(division_forward, noise_cov, info, structure, (0, 1, 0), gain_error)
        return ds.fit_hierarchical_sp(evoked, hierarchical_operator, tmin=0)

    return make


def test_a_poor_head_withholds_what_lies_just_above_the_cortex(fit, tmp_path):
    assert fit(HIPPOCAMPUS, 0).deep_structures == [HIPPOCAMPUS]
    assert fit("Left-Thalamus", 0.05).deep_structures == ["Left-Thalamus-Proper"]
    poor = fit(HIPPOCAMPUS, 0.05)
    assert poor.withheld == {HIPPOCAMPUS: "anatomy"} and not poor.deep_structures
    assert poor.log_bayes_factor < poor.deep_threshold
    assert HIPPOCAMPUS not in poor.detectable_current
    assert not poor.to_stc().data[poor.divisions.deep_points].any() and poor.gof > 40
    assert "verdict on the left hippocampus is withheld" in poor.summary()
    texts = ds.viz.plot_evidence(poor, show=False).axes[0].texts
    assert sum("withheld" in text.get_text() for text in texts) == 1
    poor.save(tmp_path / "fit.h5")
    assert ds.read_hierarchical_fit(tmp_path / "fit.h5").withheld == poor.withheld
