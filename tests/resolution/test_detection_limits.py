import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mne_deepsrc as ds
from mne_deepsrc.resolution._rehearsal import draw_fields
from mne_deepsrc.resolution._staircase import Staircase

WAVEFORM = np.hanning(12)
STUDY = dict(waveform=WAVEFORM, sfreq=1000.0, noise_band=(None, None))


@pytest.fixture(scope="module")
def limits(coarse):
    return ds.compute_detection_limits(
        coarse, 100, structures=["Left-Thalamus", "Left-Hippocampus"], n_runs=40, rng=0, **STUDY
    )


@given(st.floats(5, 100), st.floats(0.5, 0.9), st.integers(0, 100))
def test_staircase_finds_the_limit_of_a_known_detector(threshold, power, seed):
    gains = np.random.default_rng(seed).lognormal(20, 0.5, 1000)
    staircase = Staircase(gains, power)
    for gain in gains[:100]:
        size = staircase.next_current() * gain
        staircase.update(size, size > threshold)
    assert staircase.limit() == pytest.approx(threshold / np.quantile(gains, 1 - power), rel=0.15)
    assert staircase.limit(0.05) < staircase.limit() < staircase.limit(0.95)


def test_test_sources_have_the_fields_of_the_forward(coarse, coarse_forward):
    """One Am in a division gives the mean of its points' gains."""
    divisions, rng = coarse.divisions, np.random.default_rng(0)
    gain = coarse._whitener.whiten_forward(coarse_forward)
    for name in ("Left-Thalamus", "Left-Hippocampus"):
        rows = divisions.select(name)[:1]
        share = divisions._dipoles[rows].toarray()[0] / divisions._dipoles[rows].sum()
        field = draw_fields(coarse, rows, 1, rng)[0]
        if divisions.surface[rows[0]]:
            normals = divisions._normal @ coarse_forward["mri_head_t"]["trans"][:3, :3].T
            expected = np.einsum("rpk,pk,p->r", gain, normals, share)
            assert_allclose(field, expected, atol=1e-4 * np.abs(expected).max())
        else:
            moment = np.linalg.lstsq(gain.transpose(0, 2, 1) @ share, field, rcond=None)[0]
            assert np.linalg.norm(moment) == pytest.approx(1)


@pytest.mark.slow
def test_predictions_hold_for_simulated_recordings(
    limits, coarse, coarse_info, bem, noise_cov, subject, subjects_dir
):
    source = ds.DeepSource(
        limits.limit[0] * WAVEFORM / WAVEFORM.max(), structure="Left-Thalamus", pos="random",
        ori="random", volume=20,
    )  # fmt: skip
    _, truth = ds.simulate_sources(
        coarse_info, "fsaverage", bem, [source] * 24, subject=subject, subjects_dir=subjects_dir,
        rng=0,
    )  # fmt: skip
    rates = []
    for factor in (0.5, 1, 2):
        scaled = truth.with_waveforms(factor * truth.waveforms)
        evokeds = [scaled.pick(n).make_evoked(noise_cov, nave=100, rng=n) for n in range(24)]
        fits = [ds.fit_hierarchical_sp(evoked, coarse) for evoked in evokeds]
        rates.append(np.mean([bool(fit.deep_structures) for fit in fits]))
    assert rates[0] < 0.3 and 0.6 <= rates[1] < 1 and rates[2] > 0.9, rates


@pytest.mark.slow
def test_limits_fall_with_the_root_of_the_trials(coarse, limits):
    more = ds.compute_detection_limits(
        coarse, 400, structures="Left-Thalamus", n_runs=40, rng=0, **STUDY
    )
    assert_allclose(2e9 * more.limit, 1e9 * limits.limit[0], rtol=0.02)
    assert limits.trials_needed(more.limit[0])[0] == pytest.approx(400, rel=0.04)


@pytest.mark.slow
def test_strong_cortex_and_filtered_noise_raise_the_limit(coarse, limits, patches):
    options = dict(structures="Left-Thalamus", n_runs=20, rng=0) | STUDY
    busy = ds.compute_detection_limits(
        coarse, 100, background=patches[:1], background_current=3e-6, **options
    )
    assert busy.n_background == 1 and busy.limit[0] > limits.limit[0]
    slow = ds.compute_detection_limits(coarse, 100, **options | dict(noise_band=(None, 40)))
    assert slow.limit[0] > 1.3 * limits.limit[0]


@pytest.mark.slow
def test_no_current_passes_an_impossible_threshold(coarse):
    never = ds.compute_detection_limits(
        coarse, 100, structures="Left-Thalamus", deep_threshold=1e9, n_runs=20, rng=0, **STUDY
    )
    assert np.isinf(never.limit).all() and np.isinf(never.trials_needed()).all()
    assert list(never.confused_with["Left-Thalamus-Proper"]) == ["cortex"]
    assert "no current is enough; confused with cortex" in never.summary()


def test_table_and_files(limits, tmp_path, format_v1):
    assert_allclose(limits.confusion.sum(axis=1), 1)
    limits.save(tmp_path / "limits.h5")
    again = ds.read_detection_limits(tmp_path / "limits.h5")
    assert again.summary() == limits.summary()
    table = again.to_data_frame().set_index("structure")
    assert table.loc["Left-Thalamus-Proper", "correct"] > 0.5
    assert (table["low_nAm"] < table["limit_nAm"]).all()
    old = ds.read_detection_limits(format_v1 / "detection-limits.h5")
    assert old.structures == ["Left-Thalamus-Proper", "Right-Thalamus-Proper"]
    assert_allclose(1e9 * old.limit, [36.5, 36.04], atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(nave=0), "nave must be above 0"),
        (dict(structures="lh"), "must be deep"),
        (dict(structures="Putamen"), "Unknown structure"),
        (dict(background="Thalamus"), "must be cortical"),
        (dict(background=range(30)), "background sources would be 30"),
        (dict(background_current=30), "1 nAm is 1e-9"),
        (dict(waveform=[0, 0]), "not all zero"),
        (dict(waveform=np.ones(20_000)), "Shorten or decimate"),
        (dict(sfreq=1e9), "Shorten or decimate"),
        (dict(noise_band=(40, 1)), "low < high"),
        (dict(power=80), "power must be"),
    ],
)
def test_bad_requests(coarse, options, message):
    with pytest.raises(ValueError, match=message):
        ds.compute_detection_limits(coarse, **dict(nave=100) | options)


def test_needs_cortex_to_compare_with(deep_only):
    with pytest.raises(ValueError, match="lacks one of them"):
        ds.compute_detection_limits(deep_only, 100)
