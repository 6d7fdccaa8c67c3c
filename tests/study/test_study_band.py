"""A study of one frequency band, and the pooling of rhythms."""

import numpy as np
import pytest

import mne_deepsrc as ds

from .. import tiny_head as tiny

THALAMUS = "Left-Thalamus-Proper"
THETA = dict(fmin=4, fmax=8)


@pytest.fixture(scope="module")
def fwd(tiny_subjects):
    return tiny.make_forward(tiny_subjects, "a")[1]


@pytest.fixture(scope="module")
def people():
    return [tiny.simulate_theta(tiny.DEEP[THALAMUS][1], seed=seed) for seed in range(4)]


def test_a_band_is_fitted_pooled_and_resumed(fwd, people, tmp_path):
    recordings = [
        ds.Recording(str(number), condition, epochs, fwd=fwd)
        for number, epochs in enumerate(people)
        for condition in ("task", "rest")
    ]
    study = ds.run_study(recordings, tmp_path, control="rest", **THETA)
    table = study.to_data_frame().query("structure == @THALAMUS")
    assert list(table.condition) == ["task"] * 4 and table.active.all()
    np.testing.assert_allclose(table.power_change_nAm2, 50**2 / 2, rtol=0.3)
    group = ds.pool_evidence(study)
    assert group.deep_structures == [THALAMUS] and " ms" not in group.summary()
    for fmax, status in ((8, "resumed"), (9, "computed")):
        again = ds.run_study(recordings[:1], tmp_path, control="rest", fmin=4, fmax=fmax)
        assert list(again.to_data_frame(by="recording").status) == [status]


def test_no_change_pools_to_no_source(fwd, people):
    fits = [ds.localize(epochs["rest"], fwd=fwd, **THETA) for epochs in people[:3]]
    assert not ds.pool_evidence(fits).deep_structures
