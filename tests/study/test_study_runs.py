"""BIDS trees, runs, raw data and heads in a study, and its command."""

import json
import shutil
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mne_deepsrc as ds
from mne_deepsrc.commands._main import main
from mne_deepsrc.study import _heads, _pool
from mne_deepsrc.study._listing import list_recordings
from mne_deepsrc.study._runs import combine_runs

from .. import tiny_head as tiny

THALAMUS = "Left-Thalamus-Proper"
PLACE = tiny.DEEP[THALAMUS][1]


def write(root, *names):
    """Write an average of "tone" under each name of one, and an empty file under the others."""
    evoked = mne.EvokedArray(np.ones((1, 2)), mne.create_info(1, 1.0, "eeg"), comment="tone")
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        evoked.save(root / name) if name.endswith("ave.fif") else (root / name).touch()


def test_a_derivative_tree_gives_people_with_their_runs_and_anatomy(tmp_path):
    one, two = "pipeline/sub-1/ses-a/meg/sub-1_ses-a_task-t", "pipeline/sub-2/ses-b/meg/sub-2_ses-b"
    write(tmp_path, "sub-2/ses-x/anat/sub-2_ses-x_T1w.nii.gz", "sub-2/ses-b/meg/sub-2_meg.fif")
    write(
        tmp_path / "derivatives",
        *(f"{one}_run-{n}_{end}.fif" for n in (1, 2, 3) for end in ("ave", "proc-filt_raw")),
        *(f"{one}_{end}.fif" for end in ("proc-clean_epo", "proc-clean_cov", "trans")),
        *(f"{two}_task-t_{end}.fif" for end in ("ave", "run-1_ave", "proc-ica+eog_ave", "trans")),
        *(f"{two}_task-{task}_cov.fif" for task in ("noise", "other")),
        "pipeline/sub-average/ses-a/meg/sub-average_ses-a_task-t_ave.fif",
        "freesurfer/subjects/sub-1/surf/lh.white",
    )
    for given in (tmp_path / "derivatives/pipeline", tmp_path):
        (first, second), subjects_dir = list_recordings(given, None, None, False)
        assert [(r.subject, r.condition) for r in (first, second)] == [
            ("sub-1", "tone"),
            ("sub-2", "tone"),
        ]
        assert subjects_dir == tmp_path / "derivatives/freesurfer/subjects"
        assert len(first.data) == 3 and first.anatomy == "sub-1" and first.mri is None
        assert first.noise_cov.name.endswith("clean_cov.fif") and "trans" in first.trans.name
        assert second.data.name == "sub-2_ses-b_task-t_ave.fif" and "noise" in second.noise_cov.name
        assert second.mri.name == "sub-2_ses-x_T1w.nii.gz" and second.trans is None


def test_sessions_and_tasks_are_kept_apart(tmp_path):
    parts = ["1_ses-pre_task-a", "1_ses-post_task-a", "2_ses-pre_task-b"]
    write(tmp_path, *(f"sub-{part}_ave.fif" for part in parts))
    found = list_recordings(tmp_path, None, None, False)[0]
    assert [(r.subject, r.condition, r.event) for r in found] == [
        ("sub-1", "ses-post/task-a/tone", "tone"),
        ("sub-1", "ses-pre/task-a/tone", "tone"),
        ("sub-2", "ses-pre/task-b/tone", "tone"),
    ]
    with pytest.raises(ValueError, match="listed twice"):
        list_recordings([found[0].data] * 2, None, None, False)


def test_runs_are_averaged_by_their_trials_on_the_channels_good_in_all():
    first, second = (tiny.simulate(PLACE, seed=seed) for seed in (0, 1))
    second.nave, second.data[7], first.info["bads"] = 100, 0, ["MAG 002"]
    expected = 0.8 * first.data + 0.2 * second.data
    combined = combine_runs([first, second.reorder_channels(second.ch_names[:0:-1])])
    assert_allclose(combined.inst.data, expected[1:])
    assert combined.inst.nave == 500 and combined.inst.info["bads"] == ["MAG 002", "MAG 007"]
    with pytest.raises(ValueError, match="different times"):
        combine_runs([first, first.copy().shift_time(0.005)])


def test_runs_at_other_head_positions_give_the_true_source(run, recordings, tmp_path, monkeypatch):
    runs, sensors = [], tiny.make_sensors
    for seed, shift in enumerate((0.012, -0.012, -0.012)):
        info, *others = sensors()
        info["dev_head_t"]["trans"][1, 3] = shift
        monkeypatch.setattr(tiny, "make_sensors", lambda _, made=(info, *others): made)
        runs.append(tiny.simulate(PLACE, seed=seed))
    study = run([replace(recordings[0], data=runs)], tmp_path)
    (row,) = study.to_data_frame().query("active").itertuples()
    assert row.structure == THALAMUS and row.peak_nAm == pytest.approx(50, rel=0.15)
    assert_allclose([row.x_mm, row.y_mm, row.z_mm], PLACE, atol=2.5)
    fit = study.get_fit("a", "deep")
    assert fit.nave == 1200 and "moved by up to 24 mm" in fit.summary()


def test_runs_of_raw_data_are_cut_and_a_saved_head_serves(tiny_subjects, tmp_path):
    evoked, (src, fwd) = tiny.simulate(PLACE), tiny.make_forward(tiny_subjects, "a")
    parts = fwd, src, tiny.make_sensors()[2], tiny.TRANS, evoked.info, "a", str(tiny_subjects)
    ds.Head(*parts, "freesurfer", ["Made by hand."]).save(tmp_path / "head.h5")
    assert ds.read(tmp_path / "head.h5").subject == "a"
    runs = []
    for seed, event in enumerate(("tone/low", "tone/high", "flash")):
        noise = np.random.default_rng(seed).normal(0, 1e-13, (48, 30 * 40))
        raw = mne.io.RawArray(np.tile(evoked.data, 30) + noise, evoked.info)
        runs.append(raw.set_annotations(mne.Annotations(0.05 + 0.2 * np.arange(30), 0, event)))
    recording = ds.Recording("p", "tone", runs, head=tmp_path / "head.h5")
    ds.run_study([recording], tmp_path / "out", epoch=(-0.05, 0.145))
    fit = ds.read(tmp_path / "out").get_fit("p", "tone")
    assert fit.deep_structures == [THALAMUS] and fit.nave == 60 and "by hand" in fit.summary()
    with pytest.raises(ValueError, match="head already settles mri"):
        replace(recording, mri="T1w.nii.gz")


def test_an_image_reaches_the_plan_of_the_head(recordings, tmp_path, monkeypatch):
    def plan_head(info, *, mri, subject, **_):
        raise ValueError(f"{subject} from {mri.name}")

    monkeypatch.setattr(_heads, "plan_head", plan_head)
    recording = ds.Recording("p", "deep", recordings[0].data, mri="T1w.nii.gz")
    failures = ds.run_study([recording], tmp_path, on_failure="ignore").failures
    assert failures == {("p", "deep"): "ValueError: None from T1w.nii.gz"}


def test_a_worker_that_does_not_see_the_folder_fails(run, recordings, tmp_path, monkeypatch):
    work = _pool.run_subject

    def elsewhere(own, plan, call):
        return work(own, replace(plan, folder=tmp_path / "node"), tmp_path / "node" / call.name)

    monkeypatch.setattr(_pool, "run_subject", elsewhere)
    with pytest.warns(RuntimeWarning, match="does not see the study's folder"):
        assert run(recordings[:1], tmp_path / "here").failures


@pytest.mark.slow
def test_the_command_writes_a_derivative(own_data_folder, bem, tmp_path, capsys):
    info = ds.datasets.make_template_info(meg=None, sfreq=250.0)
    wave = 80e-9 * np.exp(-0.5 * ((np.arange(-40, 40) - 15) / 4) ** 2)
    source = ds.DeepSource(wave, pos=(-0.0123, -0.0187, 0.0064), ori=(0, 0.8, 0.6))
    clean = ds.simulate_sources(info, "fsaverage", bem, [source], tmin=-0.16)[0]
    for seed, (person, number) in enumerate([(1, 1), (1, 2), (2, 1)]):
        noise = np.random.default_rng(seed).normal(0, 1e-7, clean.data.shape)
        comment = f"0.{seed + 1}0 × tone/low + 0.{9 - seed}0 × tone/high"
        folder = tmp_path / f"in/sub-{person}/eeg"
        folder.mkdir(parents=True, exist_ok=True)
        evoked = mne.EvokedArray(clean.data + noise, info, -0.16, comment, nave=100)
        evoked.save(folder / f"sub-{person}_task-t_run-{number}_ave.fif")
    out = tmp_path / "out"
    command = ["study", str(tmp_path / "in"), str(out), "--structures", "Left-Thalamus"]
    assert main(command) == 0
    said = capsys.readouterr().out
    assert "[2/2] sub-2, tone: computed" in said and ds.read(out).pool_evidence().summary() in said
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    assert ds.read(out / "sub-1/sub-1_desc-tone_fit.h5").nave == 200
    table = pd.read_csv(out / "desc-tone_group.tsv", sep="\t").set_index("structure")
    group = ds.read(out).pool_evidence()
    assert table.probability.to_dict() == pytest.approx(group.structure_probability)
    assert group.deep_structures == [THALAMUS] and (out / "report.html").is_file()
    shutil.copytree(tmp_path / "in", tmp_path / "theirs")
    (tmp_path / "theirs/dataset_description.json").write_text("{}")
    assert main([*command[:2], str(tmp_path / "theirs")]) == 1
    assert "another BIDS dataset" in capsys.readouterr().err
