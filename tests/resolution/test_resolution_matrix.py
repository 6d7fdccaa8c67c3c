import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_deepsrc as ds


def test_minimum_norm_follows_the_published_equations(coarse):
    res = ds.compute_resolution(coarse, lambda2=0.05)
    modes = [coarse.get_modes(row) for row in res.rows]
    gain = np.vstack(modes).T
    prior = coarse.rank / np.trace(gain @ gain.T)
    inverse = prior * gain.T @ np.linalg.inv(prior * gain @ gain.T + 0.05 * np.eye(coarse.rank))
    starts = np.cumsum([len(m) for m in modes])[:-1]
    for i in (0, 100, len(modes) - 1):
        blocks = np.split(inverse @ modes[i].T, starts)
        column = np.array([np.linalg.norm(block) for block in blocks]) / np.sqrt(len(modes[i]))
        assert_allclose(res.matrix[:, i], column, rtol=1e-6)
        distance = np.linalg.norm(res.centroid - res.centroid[i], axis=1)
        assert res.dle[i] == pytest.approx(distance[column.argmax()])
        assert res.sd[i] == pytest.approx(np.sqrt(np.average(distance**2, weights=column**2)))
    assert_array_equal(res.rows, np.flatnonzero(coarse.divisions.is_finest))


def test_sparse_cortex_sharpens_the_deep_estimates(coarse, patches):
    whole, sparse, alone = (ds.compute_resolution(coarse, cortex=c) for c in (None, patches, []))
    assert sparse.rows[~sparse.is_deep].tolist() == patches
    assert alone.is_deep.all()
    assert np.median(sparse.sd[sparse.is_deep]) < 0.6 * np.median(whole.sd[whole.is_deep])


def test_pursuit_has_one_entry_a_column(coarse, patches):
    res = ds.compute_resolution(coarse, method="pursuit", cortex=patches)
    assert_array_equal((res.matrix > 0).sum(axis=0), 1)
    assert_allclose(res.sd, res.dle)
    assert_allclose(res.matrix[:3, :3], np.eye(3))


@pytest.mark.slow
def test_pursuit_over_the_whole_brain_is_what_a_fit_gives(coarse, coarse_info):
    options = dict(method="pursuit", lambda2=0.05)
    res = ds.compute_resolution(coarse, level=1, **options)
    divisions = coarse.divisions
    for column in (3, 40, len(res.rows) - 1):
        evoked = ds.compute_cortical_surrogate(coarse, res.rows[column]).to_evokeds(coarse_info)[0]
        (found,) = ds.fit_hierarchical_sp(evoked, coarse, sparsity=(1, 1), **options).support
        expected = found if divisions.is_deep[found] else divisions.parent[found]
        assert res.rows[res.matrix[:, column].argmax()] == expected


@pytest.mark.slow
def test_evidence_recovers_strong_sources_and_admits_to_missing_weak_ones(coarse, patches):
    res = ds.compute_resolution(coarse, method="evidence", cortex=patches, lambda2=0.01)
    assert np.mean(res.dle == 0) > 0.8
    assert 0.7 < np.median(res.matrix.diagonal()) < 1.3
    table = res.to_data_frame(by="structure").set_index("structure")
    assert table.loc["Left-Thalamus-Proper", "correct_structure"] == 1
    weak = ds.compute_resolution(coarse, method="evidence", cortex=patches, lambda2=100)
    assert not weak.matrix.any() and np.isnan(weak.dle).all() and np.isnan(weak.sd).all()
    assert f"{len(weak.rows)} not found" in repr(weak)
    assert (weak.to_data_frame()["peak"] == "").all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mne", "pursuit", "evidence"])
def test_without_cortex(coarse, deep_only, method):
    for op, cortex in ((deep_only, None), (coarse, [])):
        res = ds.compute_resolution(op, method=method, cortex=cortex)
        assert res.is_deep.all() and np.nanmedian(res.dle) < 0.02


def test_bad_requests(coarse, monkeypatch):
    for options, message in (
        (dict(method="dSPM"), "method must be"),
        (dict(cortex="Thalamus"), "only cortical"),
        (dict(level=4), "level must be"),
        (dict(method="evidence", lambda2=0), "lambda2 must be above 0"),
    ):
        with pytest.raises(ValueError, match=message):
            ds.compute_resolution(coarse, **options)
    monkeypatch.setattr("mne_deepsrc.resolution._resolution._MAX_DIVISIONS", 100)
    with pytest.raises(ValueError, match="coarser level"):
        ds.compute_resolution(coarse)


def test_files(coarse, tmp_path, format_v1):
    res = ds.compute_resolution(coarse, cortex=[])
    res.save(tmp_path / "res.h5")
    again = ds.read_resolution(tmp_path / "res.h5")
    assert_array_equal(again.matrix, res.matrix)
    assert_allclose(again.to_data_frame()["dle_mm"], 1000 * res.dle)
    with pytest.raises(ValueError, match="matching reader"):
        ds.read_detection_limits(tmp_path / "res.h5")
    old = ds.read_resolution(format_v1 / "resolution.h5")
    assert (old.method, old.matrix.shape) == ("mne", (36, 36))
    assert np.median(old.sd) == pytest.approx(0.03743, abs=1e-5)
