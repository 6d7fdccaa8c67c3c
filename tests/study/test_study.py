"""Tables, morphs and inputs of a study."""

import copy
import csv
import shutil
from dataclasses import replace
from html.parser import HTMLParser

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_deepsrc as ds
from mne_deepsrc.study._warp import warp_points

from .. import tiny_head as tiny

THALAMUS = np.array(tiny.DEEP["Left-Thalamus-Proper"][1])
MRI, TEMPLATE = ([f"{prefix}{axis}_mm" for axis in "xyz"] for prefix in ("", "template_"))


def test_table_holds_the_simulated_sources(study):
    table = study.to_data_frame()
    assert table["structure"].tolist() == ["lh", "rh", *tiny.DEEP] * 6
    active = table[table["active"]]
    assert active[["subject", "condition", "structure"]].values.tolist() == [
        [subject, *row]
        for subject in "ab"
        for row in (["deep", "Left-Thalamus-Proper"], ["cortex", "rh"])
    ]
    assert_allclose(active["peak_time_s"], [0.06, 0.1] * 2)
    deep = active[active["deep"]]
    assert_allclose(deep["peak_nAm"], 50, rtol=0.15)
    assert (deep["log_bayes_factor"] > 5).all() and (deep["probability"] > 0.95).all()
    assert_allclose(deep[MRI], [THALAMUS, 0.9 * THALAMUS + (3, -5, 4)], atol=2.5)
    silent = table[~table["active"]]
    assert not silent["peak_nAm"].any() and silent["peak_time_s"].isna().all()
    assert len(study.to_data_frame(by="division")) == 4
    assert study.to_data_frame(by="recording")["n_deep"].tolist() == [1, 0, 0] * 2
    assert "6 recordings of 2 subjects in 3 conditions, 2 with a deep source, 0 failed" in repr(
        study
    )


def test_fits_are_those_of_the_single_call(study, recordings, tiny_subjects):
    fwd = tiny.make_forward(tiny_subjects, "b")[1]
    direct = ds.fit_hierarchical_sp(recordings[3].data, fwd, recordings[3].noise_cov)
    assert_allclose(study.get_fit("b", "deep").to_stc().data, direct.to_stc().data, rtol=1e-6)


def test_morph_brings_subjects_together(study):
    table = study.to_data_frame().query("active").set_index(["condition", "subject"])
    assert np.linalg.norm(table.loc[("deep", "b"), MRI].to_numpy(float) - THALAMUS) > 6
    assert_allclose(table.loc["deep"][TEMPLATE], [THALAMUS] * 2, atol=2.5)
    assert_allclose(table.loc["cortex"][TEMPLATE], [(42, 0, 38)] * 2, atol=6)
    own = study.get_morphed_stc("a", "deep")  # the template itself is not blurred
    assert_allclose(own.data, study.get_fit("a", "deep").to_stc().data, atol=1e-4 * own.data.max())
    mean = study.average("deep")
    assert_allclose(mean.data, (own.data + study.get_morphed_stc("b", "deep").data) / 2)
    assert mean.subject == "a" and mean.get_peak()[1] == pytest.approx(0.06)
    assert not study.average("none").data.any()


@pytest.mark.slow
def test_morph_of_cortex_equals_mne_and_of_volumes_the_truth(study, tiny_subjects):
    src = tiny.make_forward(tiny_subjects, "b")[1]["src"]
    morph = mne.compute_source_morph(
        src, subject_to="a", subjects_dir=tiny_subjects, src_to=study.get_template_src(), zooms=5
    )
    ours = study.get_morphed_stc("b", "cortex")
    theirs = morph.apply(study.get_fit("b", "cortex").to_stc().surface())
    assert type(ours) is mne.MixedSourceEstimate and theirs.data.max() > 0
    assert_allclose(ours.surface().data, theirs.data, atol=1e-9 * theirs.data.max())
    # Subject b is subject a scaled and shifted, so each deep point's true place is known.
    volumes, template = src[2:], study.get_template_src()[2:]
    own, there = (np.vstack([s["rr"][s["vertno"]] for s in v]) for v in (volumes, template))
    own = mne.transforms.apply_trans(tiny.TRANS, own)
    weights = warp_points(morph, volumes, template, np.arange(len(own))).toarray()
    assert_allclose(weights.sum(axis=0), 1)
    left = np.arange(len(there)) < template[0]["nuse"]
    assert not weights[~left, : volumes[0]["nuse"]].any()
    errors = np.linalg.norm(1000 * weights.T @ there - (1000 * own - (3, -5, 4)) / 0.9, axis=1)
    assert np.median(errors) < 1.5 and errors.max() < 4  # the grid's step is 4 mm
    with pytest.raises(ValueError, match="Right-Putamen lands .* mm from the template"):
        warp_points(morph, volumes, template[:1], np.arange(len(own)))


def test_morph_keeps_a_deep_source_whole(study):
    own, morphed = study.get_fit("b", "deep").to_stc(), study.get_morphed_stc("b", "deep")
    assert_allclose(morphed.data.sum(axis=0), own.data.sum(axis=0))


@pytest.mark.slow
def test_files_and_epochs_give_the_rows_of_objects(study, run, recordings, tiny_subjects, tmp_path):
    first, names = recordings[0], ["deep", "cortex"]
    src, fwd = tiny.make_forward(tiny_subjects, "a")
    averages = [r.data.copy() for r in recordings[:2]]
    for evoked, name in zip(averages, names):
        evoked.comment = name
    mne.write_evokeds(tmp_path / "both-ave.fif", averages[::-1])
    first.data.save(tmp_path / "one-ave.fif")
    first.noise_cov.save(tmp_path / "a-cov.fif")
    tiny.TRANS.save(tmp_path / "a-trans.fif")
    ds.write_division_forward(tmp_path / "a-fwd.h5", fwd)
    ds.write_hierarchical_source_space(tmp_path / "a-src.h5", src)
    events = np.c_[np.arange(800), np.zeros(800, int), np.repeat([1, 2], 400)]
    trials = np.repeat([e.data for e in averages], 400, axis=0)
    epochs = mne.EpochsArray(trials, first.data.info, events, tiny.TIMES[0], dict(deep=1, cortex=2))
    epochs.save(tmp_path / "a-epo.fif")
    cov, head = str(tmp_path / "a-cov.fif"), dict(trans=tmp_path / "a-trans.fif", bem=first.bem)
    listed = [
        *(
            ds.Recording("p", n, tmp_path / "both-ave.fif", cov, fwd=tmp_path / "a-fwd.h5")
            for n in names
        ),
        ds.Recording("q", "deep", tmp_path / "one-ave.fif", cov, anatomy="a", **head),
        ds.Recording("q", "cortex", epochs, cov, fwd=fwd),
        ds.Recording("r", "deep", tmp_path / "a-epo.fif", cov, src=tmp_path / "a-src.h5", **head),
    ]
    table = run(listed, tmp_path / "study").to_data_frame().drop(columns="subject")
    expected = study.to_data_frame().iloc[[*range(8), *range(8), *range(4)]][table.columns]
    pd.testing.assert_frame_equal(table, expected.reset_index(drop=True), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["surface", "volume"])
def test_plain_forwards_are_fitted_and_morphed(kind, run, recordings, tiny_subjects, tmp_path):
    recording = recordings[4 if kind == "surface" else 3]
    src = tiny.make_forward(tiny_subjects, "b")[0]
    src = src[:2] if kind == "surface" else src[2:]
    fwd = mne.make_forward_solution(recording.data.info, tiny.TRANS, src, recording.bem)
    mne.write_forward_solution(tmp_path / "b-fwd.fif", fwd)
    listed = [replace(recording, fwd=tmp_path / "b-fwd.fif", trans=None, bem=None)]
    study = run(listed, tmp_path, template="a", fit_options=dict(method="pursuit", sparsity=1))
    stc = study.average(recording.condition)
    assert type(stc) is (mne.SourceEstimate if kind == "surface" else mne.VolSourceEstimate)
    row = study.to_data_frame().sort_values("peak_nAm").iloc[-1]
    assert row["structure"] == ("rh" if kind == "surface" else "Left-Thalamus-Proper")
    own, morphed = (row[columns].to_numpy(float) for columns in (MRI, TEMPLATE))
    assert_allclose(morphed, (own - (3, -5, 4)) / 0.9, atol=3)


def test_window_baseline_and_bads_leave_the_inputs_alone(study, run, recordings, tmp_path):
    shifted = recordings[0].data.copy()
    shifted.data += 1e-12 * np.arange(48)[:, None]
    shifted.info["bads"] = ["MAG 003"]
    before = copy.deepcopy(shifted)
    listed = [replace(recordings[0], data=shifted), recordings[1]]
    result = run(listed, tmp_path, baseline=(None, 0), tmin=0.02, tmax=0.12)
    assert_array_equal(shifted.data, before.data)
    assert shifted.info["bads"] == ["MAG 003"]
    fit = result.get_fit("a", "deep")
    assert fit.deep_structures == ["Left-Thalamus-Proper"]
    assert_allclose(fit.times[[0, -1]], (0.02, 0.12))
    # The conditions share a forward, and not their bad channels.
    assert len(result.get_fit("a", "cortex")._whitener.ch_names) == 48
    assert "template_x_mm" not in result.to_data_frame()
    with pytest.raises(ValueError, match="not morphed.*template="):
        result.average("deep")


class Cells(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_text_stays_text(run, recordings, tmp_path):
    names = [("=1+1", "<b>A & B</b>"), ("../Zoë", '-10 dB,\t"x"'), ("../ZOË", "@home")]
    listed = [replace(recordings[0], subject=s, condition=c, anatomy="a") for s, c in names]
    study = run(listed, tmp_path / "study")
    assert [path.name for path in tmp_path.iterdir()] == ["study"]
    assert len({path.name.lower() for path in (study.folder / "recordings").iterdir()}) == 3
    assert study.to_data_frame(by="recording").iloc[:, :2].values.tolist() == [*map(list, names)]
    study.write_table(tmp_path / "t.tsv", by="division")
    for path in (study.folder / "table.csv", study.folder / "recordings.csv", tmp_path / "t.tsv"):
        with open(path, encoding="utf-8", newline="") as file:
            rows = list(csv.DictReader(file, delimiter="," if path.suffix == ".csv" else "\t"))
        assert {(row["subject"], row["condition"]) for row in rows} == {
            ("'=1+1", "<b>A & B</b>"), ("../Zoë", "'-10 dB,\t\"x\""), ("../ZOË", "'@home"),
        }  # fmt: skip
    assert float(rows[0]["x_mm"]) == study.to_data_frame(by="division")["x_mm"][0] < 0
    study.write_table(tmp_path / "t.html")
    page = Cells((tmp_path / "t.html").read_text(encoding="utf-8"))
    assert "b" not in page.tags and {"=1+1", "<b>A & B</b>"} <= set(page.texts)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        study.write_table(tmp_path / "t.html")
    with pytest.raises(ValueError, match="must end in .csv"):
        study.write_table(tmp_path / "t.xlsx")


def test_a_study_reads_back_after_a_move(study, tmp_path):
    moved = shutil.copytree(study.folder, tmp_path / "moved")
    study.save(tmp_path / "copy.h5")
    for source, folder in ((moved, moved), (tmp_path / "copy.h5", study.folder)):
        again = ds.read_study(source)
        assert again.folder == folder
        pd.testing.assert_frame_equal(
            again.to_data_frame(), study.to_data_frame(), check_exact=True
        )
        assert_array_equal(again.average("deep").data, study.average("deep").data)
    with pytest.raises(ValueError, match="no condition 'depe' of 'a'. Did you mean 'deep'"):
        study.get_fit("a", "depe")


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(fit_options=dict(sparsty=2)), "Did you mean 'sparsity'"),
        (dict(fit_options=dict(method="mne")), "method must be one of"),
        (dict(source_options=dict(subject="a")), "source_options takes levels"),
        (dict(tmin=0.1, tmax=0), "must not end before"),
        (dict(baseline=0), "a start and an end"),
        (dict(n_jobs=0), "n_jobs cannot be 0"),
        (dict(on_failure="skip"), "on_failure must be"),
        (dict(template="c"), "no subject 'c'"),
    ],
)
def test_bad_options_stop_before_any_subject(options, message, run, recordings, tmp_path):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        run(recordings, tmp_path, **options)
    assert not list(tmp_path.iterdir())


def test_bad_lists_and_recordings(run, recordings, tmp_path):
    first = recordings[0]
    for listed, message in (([], "is empty"), ([first, first], "twice"), (first, "list of Rec")):
        with pytest.raises((ValueError, TypeError), match=message):
            run(listed, tmp_path)
    for change, message in (
        (dict(bem=None, src="a-src.fif"), "no head model"),
        (dict(fwd="a-fwd.fif"), "already holds"),
        (dict(subject=1), "subject must be str"),
        (dict(noise_cov=1), "noise_cov must be Covariance"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            replace(first, **change)
    assert replace(first, data="a-ave.fif").data.is_absolute()
    assert replace(first, trans="fsaverage").trans == "fsaverage"
