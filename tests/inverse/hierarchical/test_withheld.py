"""What a fit says of deep sources that the data cannot vouch for."""

import mne
import numpy as np
import pytest

import mne_deepsrc as ds
from mne_deepsrc.head._error import ANATOMY_KEY


def record(fwd, cov, info, structure, direction):
    """Return 60 nAm in the middle of a structure."""
    divisions = ds.get_divisions(fwd)
    middle = divisions.centroid[divisions.select(structure)].mean(axis=0)
    point = np.linalg.norm(divisions.positions - middle, axis=1).argmin()
    field = fwd["sol"]["data"][:, 3 * point : 3 * point + 3] @ direction
    rng = np.random.default_rng(0)
    wave = 60e-9 * np.exp(-0.5 * ((np.arange(-40, 60) - 30) / 6) ** 2)
    noise = np.linalg.cholesky(cov.data + 1e-6 * np.diag(cov.data.diagonal()))
    noise = noise @ rng.normal(size=(len(field), len(wave))) / np.sqrt(500)
    return mne.EvokedArray(np.outer(field, wave) + noise, info, -40 / info["sfreq"], nave=500)


@pytest.fixture(scope="module")
def fit(division_forward, hierarchical_operator, noise_cov, info):
    eeg = mne.pick_info(info, mne.pick_types(info, eeg=True))
    template = division_forward.copy()
    del template[ANATOMY_KEY]
    alone = ds.make_hierarchical_operator(eeg, template, noise_cov)

    def make(structure, with_meg, **options):
        evoked = record(division_forward, noise_cov, info, structure, (0, 1, 0))
        if with_meg:
            return ds.fit_hierarchical_sp(evoked, hierarchical_operator, tmin=0, **options)
        return ds.fit_hierarchical_sp(evoked.pick("eeg"), alone, tmin=0, **options)

    return make


def test_eeg_on_a_template_still_finds_what_lies_far_from_the_cortex(fit):
    assert fit("Left-Thalamus", False).deep_structures == ["Left-Thalamus-Proper"]


@pytest.mark.parametrize("name", ["Left-Hippocampus", "Left-Amygdala"])
def test_eeg_on_a_template_withholds_what_lies_just_above_the_cortex(fit, tmp_path, name):
    """However well the source fits, displaced cortex keeps its log Bayes factor under 4."""
    sure = fit(name, True)
    assert sure.deep_structures == [name] and sure.log_bayes_factor > 10
    poor = fit(name, False, deep_threshold=4)
    assert poor.withheld == {name: "anatomy"} and not poor.deep_structures
    assert poor.log_bayes_factor < poor.deep_threshold
    assert name not in poor.detectable_current
    assert not poor.to_stc().data[poor.divisions.deep_points].any() and poor.gof > 40
    assert f"verdict on the {name.lower().replace('-', ' ')} is withheld" in poor.summary()
    texts = ds.viz.plot_evidence(poor, show=False).axes[0].texts
    assert sum("withheld" in text.get_text() for text in texts) == 1
    poor.save(tmp_path / "fit.h5")
    assert ds.read_hierarchical_fit(tmp_path / "fit.h5").withheld == poor.withheld
