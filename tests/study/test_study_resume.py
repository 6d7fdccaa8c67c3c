"""Failures lose nothing else, and a rerun computes just what is missing or outdated."""

import shutil
from dataclasses import replace

import mne
import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import mne_deepsrc as ds
from mne_deepsrc.head import _plan
from mne_deepsrc.io import _cache
from mne_deepsrc.study import _subject

from .. import tiny_head as tiny


def statuses(study):
    return "".join(status[0] for status in study.to_data_frame(by="recording")["status"])


def assert_same_rows(study, expected):
    ours = study.to_data_frame()
    pd.testing.assert_frame_equal(ours, expected.to_data_frame()[ours.columns], check_exact=True)


@pytest.fixture
def folder(study, tmp_path):
    """A finished study to rerun."""
    return shutil.copytree(study.folder, tmp_path / "study")


@pytest.fixture
def calls(monkeypatch):
    """The costly steps, in the order in which they run."""
    seen = []
    steps = dict(
        src="divide_brain", fwd="make_division_forward",
        op="make_hierarchical_operator", fit="fit_hierarchical_sp", morph="Morpher",
    )  # fmt: skip
    for step, name in steps.items():
        module = _plan if step in ("src", "fwd") else _subject

        def counted(*args, step=step, function=getattr(module, name), **kwargs):  # noqa: B008
            seen.append(step)
            return function(*args, **kwargs)

        monkeypatch.setattr(module, name, counted)
    return seen


def test_conditions_share_their_preparation(run, recordings, tmp_path, calls):
    twin = replace(recordings[0], subject="twin", anatomy="a")
    run([*recordings[:2], twin], tmp_path)
    assert calls == ["src", "fwd", "op", "fit", "fit", "op", "fit"]


def test_a_rerun_computes_nothing(study, run, recordings, folder, calls):
    again = run(recordings, folder, template="a")
    assert statuses(again) == "rrrrrr" and not calls
    assert_same_rows(again, study)
    assert statuses(run(recordings[:1], folder, resume=False)) == "c"
    assert calls == ["src", "fwd", "op", "fit"]


def test_other_code_computes_everything_again(run, recordings, folder, calls, monkeypatch):
    monkeypatch.setattr(_cache, "_code", lambda layers: "another release")
    assert statuses(run(recordings[:1], folder)) == "c"
    assert calls == ["src", "fwd", "op", "fit"]


def _scaled(recording):
    evoked = recording.data.copy()
    evoked.data[0, 0] *= 1.001
    return dict(data=evoked)


def _with_bad(recording):
    evoked = recording.data.copy()
    evoked.info["bads"] = ["MAG 001"]
    return dict(data=evoked)


def _moved_head(recording):
    evoked = recording.data.copy()
    evoked.info["dev_head_t"]["trans"][0, 3] += 0.001
    return dict(data=evoked)


@pytest.mark.parametrize(
    "change, expected",
    [
        (_scaled, "op fit"),
        (_with_bad, "op fit"),
        (lambda r: dict(noise_cov=r.noise_cov.copy().pick_channels(r.data.ch_names[1:])), "op fit"),
        (_moved_head, "fwd op fit"),
        (
            lambda r: dict(trans=mne.Transform("head", "mri", np.round(r.trans["trans"], 2))),
            "fwd op fit",
        ),
        (lambda r: dict(bem=mne.make_sphere_model(r.bem["r0"] + 0.001, None)), "fwd op fit"),
    ],
)
def test_a_changed_input_is_computed_again(change, expected, run, recordings, folder, calls):
    listed = [replace(recordings[0], **change(recordings[0])), *recordings[1:]]
    assert statuses(run(listed, folder)) == "crrrrr"
    assert calls == expected.split()


@pytest.mark.parametrize(
    "options, expected",
    [
        (dict(tmax=0.1), "op fit"),
        (dict(fit_options=dict(deep_threshold=8, energy=0.9)), "op fit"),
        (dict(forward_options=dict(mindist=4)), "fwd op fit"),
        (dict(source_options=tiny.OPTIONS | dict(deep_spacing=5)), "src fwd op fit"),
        (dict(template="a", morph_options=dict(smooth=2)), "morph"),
    ],
)
def test_a_changed_option_is_computed_again(options, expected, run, recordings, folder, calls):
    assert statuses(run(recordings[:1], folder, **options)) == "c"
    assert calls == expected.split()


@pytest.mark.slow
def test_changed_files_are_noticed_by_content(run, recordings, tiny_subjects, folder, tmp_path):
    subjects_dir = shutil.copytree(tiny_subjects, tmp_path / "subjects")
    fname, mask = tmp_path / "a-ave.fif", subjects_dir / "a/mri/mask.mgz"
    listed = [replace(recordings[0], data=fname), recordings[3]]

    def rerun(listed=listed, **options):
        return run(listed, folder, subjects_dir=subjects_dir, **options)

    recordings[0].data.save(fname)
    first = rerun()
    assert statuses(first) == "cc"  # a fit records where its anatomy is
    recordings[0].data.save(fname, overwrite=True)
    assert statuses(rerun()) == "rr"
    recordings[1].data.save(fname, overwrite=True)
    assert rerun().get_fit("a", "deep").deep_structures == []
    with pytest.raises(FileNotFoundError, match="a later run has replaced it"):
        first.get_fit("a", "deep")
    shutil.copy(subjects_dir / "a/mri/aseg.mgz", subjects_dir / "b/mri/aseg.mgz")
    assert statuses(rerun()) == "rc"
    aseg = nib.load(subjects_dir / "a/mri/aseg.mgz")
    own = ds.Structure("X", image="mask.mgz", density=0.02)
    options = tiny.OPTIONS | dict(structures=[own], densities=None)
    for label, expected in ((10, "c"), (10, "r"), (51, "c")):
        if expected == "c":
            nib.save(nib.MGHImage(np.uint8(aseg.get_fdata() == label), aseg.affine), mask)
        assert statuses(rerun(listed[:1], source_options=options)) == expected


def test_damaged_and_missing_files_are_computed_again(study, run, recordings, folder):
    for pattern in (
        "recordings/a-*/deep-*-fit.h5",
        "recordings/a-*/none-*-fit-receipt.h5",
        "cache/fields*",
    ):
        for path in folder.glob(pattern):
            path.write_bytes(path.read_bytes()[:1000])
    next(folder.glob("recordings/b-*/cortex-*-morph.h5")).unlink()
    again = run(recordings, folder, template="a")
    assert statuses(again) == "crcrcr"
    assert_same_rows(again, study)


def test_an_interrupted_run_resumes(study, run, recordings, tmp_path, monkeypatch):
    divide_brain = _plan.divide_brain

    def stop_at_b(subject, *args, **kwargs):
        if subject == "b":
            raise KeyboardInterrupt
        return divide_brain(subject, *args, **kwargs)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_plan, "divide_brain", stop_at_b)
        run(recordings, tmp_path)
    again = run(recordings, tmp_path)
    assert statuses(again) == "rrrccc"
    assert_same_rows(again, study)


def test_failures_are_reported_and_lose_no_other(study, run, recordings, folder, tmp_path):
    broken = recordings[1].data.copy()
    broken.data[5, 5] = np.nan
    listed = [*recordings, replace(recordings[0], subject="c")]
    listed[1] = replace(listed[1], data=broken)
    listed[3] = replace(listed[3], data=tmp_path / "absent-ave.fif")
    with pytest.warns(RuntimeWarning, match="(?s)3 of 7 recordings did not finish.*a, cortex.*NaN"):
        result = run(listed, folder, template="a")
    assert statuses(result) == "rfrfrrf"
    assert list(result.failures) == [("a", "cortex"), ("b", "deep"), ("c", "deep")]
    assert "no subject 'c'" in result.failures["c", "deep"]
    assert "There is no file" in (folder / "recordings.csv").read_text(encoding="utf-8")
    assert "Traceback" in next(folder.glob("recordings/a-*/cortex-*-error.txt")).read_text()
    # The earlier results of the failed recordings are in the folder, and not in the table.
    assert len(result.to_data_frame()) == 16
    with pytest.raises(ValueError, match="did not finish.*NaN"):
        result.get_fit("a", "cortex")
    with pytest.warns(RuntimeWarning, match="leaves out subjects that failed: b, c"):
        mean = result.average("deep")
    np.testing.assert_array_equal(mean.data, study.get_morphed_stc("a", "deep").data)
    with pytest.raises(RuntimeError, match="3 of 7"):
        run(listed, folder, on_failure="raise")
    assert len(ds.read_study(folder).failures) == 3
    assert_same_rows(run(recordings, folder, template="a"), study)
    assert not list(folder.glob("recordings/[ab]-*/*-error.txt"))


def test_one_average_does_not_pass_for_two_conditions(run, recordings, tmp_path):
    recordings[0].data.save(tmp_path / "a-ave.fif")
    listed = [replace(r, data=tmp_path / "a-ave.fif") for r in recordings[:2]]
    result = run(listed, tmp_path, on_failure="ignore")
    assert "have no condition 'cortex'" in result.failures["a", "cortex"]
    table = result.to_data_frame()
    assert table.empty and table["peak_nAm"].dtype == float


def test_a_failed_morph_keeps_the_fit(run, recordings, tiny_subjects, tmp_path):
    subjects_dir = shutil.copytree(tiny_subjects, tmp_path / "subjects")
    (subjects_dir / "b/mri/brain.mgz").unlink()
    with pytest.warns(RuntimeWarning, match=r"\(not morphed\).*brain.mgz"):
        result = run(recordings[3:4], tmp_path, template="a", subjects_dir=subjects_dir)
    row = result.to_data_frame().query("active").iloc[0]
    assert row["structure"] == "Left-Thalamus-Proper" and np.isnan(row["template_x_mm"])


def test_warnings_reach_the_caller_also_on_a_rerun(run, recordings, tmp_path):
    options = tiny.OPTIONS | dict(structures=[*tiny.DEEP, "Left-Amygdala"])
    for listed, expected in ((recordings[:2], "cc"), (recordings[1:3], "rc")):
        with pytest.warns(RuntimeWarning, match="and 1 more: Left-Amygdala has no voxels") as seen:
            result = run(listed, tmp_path, source_options=options)
        assert len(seen) == 1 and statuses(result) == expected
        assert result.to_data_frame(by="recording")["warnings"].str.contains("no voxels").all()


def test_average_refuses_unequal_times(run, recordings, folder):
    late = replace(
        recordings[0], subject="late", anatomy="a", data=recordings[0].data.copy().shift_time(0.005)
    )
    with pytest.raises(ValueError, match="differ in their times"):
        run([recordings[0], late], folder, template="a").average("deep")
