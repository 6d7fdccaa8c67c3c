import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_deepsrc as ds


def test_mne_turns_its_currents_into_its_field(coarse, coarse_forward, coarse_info):
    surrogate = ds.compute_cortical_surrogate(coarse, "Left-Thalamus")
    stc = surrogate.to_stc(pick_ori="vector")
    assert not stc.volume().data.any()
    assert_allclose(surrogate.currents.sum(), surrogate.to_stc().data.sum(), rtol=1e-6)
    assert stc.data.shape == (coarse_forward["nsource"], 3, 1)
    field = coarse_forward["sol"]["data"] @ stc.data.reshape(-1, 1)
    expected = mne.EvokedArray(field, coarse_info.copy()).apply_proj()
    source, fitted = surrogate.to_evokeds(coarse_info)
    for kind in ("mag", "eeg"):
        truth = expected.get_data(kind)
        assert_allclose(fitted.get_data(kind), truth, atol=1e-5 * np.abs(truth).max())
        assert np.corrcoef(source.get_data(kind)[:, 0], truth[:, 0])[0, 1] > 0.99


def test_fit_is_that_of_ridge_regression(coarse, patches):
    row = coarse.divisions.select("Left-Thalamus")[0]
    field = coarse.get_modes(row)[0]
    gain = np.vstack([coarse.get_modes(patch) for patch in patches]).T
    for lambda2 in (0, 2):
        ridge = lambda2 * (gain**2).sum() / coarse.rank * np.eye(gain.shape[1])
        left = field - gain @ np.linalg.solve(gain.T @ gain + ridge, gain.T @ field)
        surrogate = ds.compute_cortical_surrogate(coarse, row, cortex=patches, lambda2=lambda2)
        assert surrogate.gof == pytest.approx(100 * (1 - left @ left / (field @ field)))
    assert surrogate.gof < 80
    gain = np.vstack([coarse.get_modes(patch) for patch in coarse.divisions.select("cortex")]).T
    ridge = (gain**2).sum() / coarse.rank / 9 * np.eye(len(gain))
    left = ridge @ np.linalg.solve(gain @ gain.T + ridge, field)
    whole = ds.compute_cortical_surrogate(coarse, row).gof
    assert whole == pytest.approx(100 * (1 - left @ left / (field @ field))) and whole > 97


def test_a_patch_does_not_imitate_itself(coarse):
    divisions = coarse.divisions
    patch = divisions.select("lh", level=1)[3]
    names = ds.compute_cortical_surrogate(coarse, patch).names
    left_out = set(divisions.select("cortex")) - set(divisions.select(names))
    assert left_out == set(divisions.children(patch))


def test_bad_requests(coarse, coarse_info, deep_only):
    with pytest.raises(ValueError, match="only cortical"):
        ds.compute_cortical_surrogate(coarse, "Thalamus", cortex="Right-Amygdala")
    with pytest.raises(ValueError, match="covers all"):
        ds.compute_cortical_surrogate(coarse, 0, cortex=0)
    with pytest.raises(ValueError, match="no cortex"):
        ds.compute_cortical_surrogate(deep_only, 0)
    with pytest.raises(ValueError, match="info lacks"):
        ds.compute_cortical_surrogate(coarse, 0).to_evokeds(mne.pick_info(coarse_info, [0, 1]))


def test_files(coarse, tmp_path, format_v1):
    surrogate = ds.compute_cortical_surrogate(coarse, "Thalamus")
    surrogate.save(tmp_path / "é surrogate.h5")
    again = ds.read_cortical_surrogate(tmp_path / "é surrogate.h5")
    assert repr(again) == repr(surrogate)
    assert_allclose(again.to_stc().data, surrogate.to_stc().data)
    old = ds.read_cortical_surrogate(format_v1 / "cortical-surrogate.h5")
    assert old.gof == pytest.approx(99.41, abs=0.01)
    assert old.to_stc().data.sum() == pytest.approx(old.currents.sum(), rel=1e-5, abs=0)
