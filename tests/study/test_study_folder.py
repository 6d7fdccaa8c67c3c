"""Studies whose heads and noise are worked out."""

import mne
import numpy as np
import pytest

import mne_deepsrc as ds

from .. import tiny_head as tiny

THALAMUS = "Left-Thalamus-Proper"


@pytest.mark.slow
def test_a_folder_of_averages_is_a_study(own_data_folder, bem, tmp_path):
    info = ds.datasets.make_template_info(meg=None, sfreq=250.0)
    wave = 80e-9 * np.exp(-0.5 * ((np.arange(-40, 40) - 15) / 4) ** 2)
    source = ds.DeepSource(wave, pos=(-0.0123, -0.0187, 0.0064), ori=(0, 0.8, 0.6))
    clean = ds.simulate_sources(info, "fsaverage", bem, [source], tmin=-0.16)[0]
    for seed, name in enumerate(("p1", "p2")):
        noise = np.random.default_rng(seed).normal(0, 1e-7, clean.data.shape)
        evoked = mne.EvokedArray(clean.data + noise, info, -0.16, "tone", nave=100)
        evoked.save(tmp_path / f"{name}-ave.fif")
    (tmp_path / "p3-ave.fif").write_bytes(b"cut short")
    options = dict(source_options=dict(structures="Left-Thalamus"), on_failure="ignore")
    study = ds.run_study(tmp_path, tmp_path / "results", **options)
    assert list(study.failures) == [("p3", "average")], study.failures
    assert "With no MRI" in study.to_data_frame(by="recording")["assumptions"][0]
    with pytest.warns(RuntimeWarning, match="leaves out subjects that failed: p3"):
        group = ds.pool_evidence(study)
    assert group.subjects == ["p1", "p2"] and group.deep_structures == [THALAMUS]
    assert group.times[0] == pytest.approx(0, abs=1e-6)
    again = ds.run_study(tmp_path, tmp_path / "results", **options)
    assert again.to_data_frame(by="recording")["status"].tolist() == ["resumed"] * 2 + ["failed"]
    with pytest.raises(ValueError, match="holds no -ave.fif"):
        ds.run_study(tmp_path / "results", tmp_path / "other")


def test_the_noise_comes_from_the_epochs(run, tmp_path):
    evoked = tiny.simulate(tiny.DEEP[THALAMUS][1])
    trials = evoked.data + np.random.default_rng(0).normal(0, 1e-13, (60, *evoked.data.shape))
    epochs = mne.EpochsArray(trials, evoked.info, tmin=evoked.times[0], event_id=dict(tone=1))
    recording = ds.Recording("a", "tone", epochs, trans=tiny.TRANS, bem=tiny.make_sensors()[2])
    fit = run([recording], tmp_path).get_fit("a", "tone")
    assert fit.deep_structures == [THALAMUS] and "that of 60 trials" in fit.summary()
