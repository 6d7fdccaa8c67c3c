"""All that a study derives is in its own folder, and follows the content of its inputs."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mne_deepsrc as ds
from mne_deepsrc.io import _atomic

from .. import tiny_head as tiny

PLACE = ["template_x_mm", "template_y_mm", "template_z_mm"]


@pytest.fixture
def anatomy(tiny_subjects, tmp_path):
    ignore = shutil.ignore_patterns("morph-maps")
    return shutil.copytree(tiny_subjects, tmp_path / "subjects", ignore=ignore)


def place(study):
    return study.to_data_frame(by="division")[PLACE].to_numpy()[0]


def listing(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


@pytest.mark.slow
def test_a_new_registration_moves_the_source_whatever_map_mne_has_kept(
    run, recordings, anatomy, tmp_path
):
    options = dict(subjects_dir=anatomy, template="a")
    # With its own forward, the fit does not depend on the spheres.
    fwd = tiny.make_forward(anatomy, "b")[1]
    listed = [replace(recordings[4], fwd=fwd, trans=None, bem=None)]
    before = listing(anatomy)
    first = place(run(listed, tmp_path / "study", **options))
    assert listing(anatomy) == before

    mne.read_morph_map("b", "a", anatomy)
    turn = Rotation.from_euler("x", 20, degrees=True)
    for path in anatomy.glob("b/surf/?h.sphere.reg"):
        points, triangles = mne.read_surface(path)
        mne.write_surface(path, turn.apply(points), triangles, overwrite=True)
    second = place(run(listed, tmp_path / "study", **options))
    # Each hemisphere is its sphere, stretched. Unturned, the source would be 7 mm from here.
    centre = tiny.HEMISPHERES["rh"]
    expected = centre + tiny.RADII * turn.apply((first - centre) / tiny.RADII)
    assert np.linalg.norm(second - expected) < 2 < np.linalg.norm(first - expected) / 3
    shutil.rmtree(anatomy / "morph-maps")
    assert np.array_equal(second, place(run(listed, tmp_path / "fresh", **options)))


def test_what_a_killed_run_left_does_no_harm(study, run, recordings, anatomy, tmp_path):
    folder = shutil.copytree(study.folder, tmp_path / "study")
    (anatomy / "morph-maps").mkdir()
    (anatomy / "morph-maps/a-b-morph.fif").touch()
    (folder / "cache/.writing-0/morph-maps").mkdir(parents=True)
    (cached,) = folder.glob("cache/morph-*.h5")
    cached.write_bytes(cached.read_bytes()[:100])
    next(folder.glob("recordings/b-*/cortex-*-morph.h5")).unlink()
    again = run(recordings[4:5], folder, subjects_dir=anatomy, template="a")
    assert np.array_equal(*(s.get_morphed_stc("b", "cortex").data for s in (again, study)))
    assert not list(folder.rglob(".*"))


def test_subjects_who_share_an_anatomy_share_its_morph(
    study, run, recordings, tmp_path, monkeypatch
):
    folder = shutil.copytree(study.folder, tmp_path / "study")
    monkeypatch.setattr(mne, "compute_source_morph", None)
    twin = run([replace(recordings[4], subject="twin", anatomy="b")], folder, template="a")
    expected = study.get_morphed_stc("b", "cortex").data
    assert np.array_equal(twin.get_morphed_stc("twin", "cortex").data, expected)


def test_a_cached_file_that_another_worker_has_open(study, run, recordings, tmp_path, monkeypatch):
    folder, original = shutil.copytree(study.folder, tmp_path / "study"), os.replace
    refused = set()

    def as_on_windows(new, path):
        if Path(path).parent.name == "cache":
            refused.add(Path(path).name.split("-")[0])
            raise PermissionError("The process cannot access the file")
        original(new, path)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(_atomic, "_WAITS", ())
    assert not run(recordings[4:5], folder, template="a", resume=False).failures
    assert refused == {"template", "sources", "fields", "morph"}


def test_a_folder_that_cannot_be_made(recordings, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="Cannot write in .*study.*Give the study a folder"):
        ds.run_study(recordings, tmp_path / "file/study")


def test_data_files_are_told_by_their_content(run, recordings, tmp_path):
    first = recordings[0]
    mne.io.RawArray(first.data.data, first.data.info).save(tmp_path / "a_raw.fif")
    epochs = mne.EpochsArray(first.data.data[None], first.data.info, event_id={"1": 1})
    epochs.save(tmp_path / "a-epo.fif")
    (tmp_path / "a-epo.fif").rename(tmp_path / "trials.fif")
    averages = [first.data.copy(), first.data.copy()]
    averages[1].comment = "second"
    mne.write_evokeds(tmp_path / "cut-ave.fif", averages)
    whole = (tmp_path / "cut-ave.fif").read_bytes()
    # The cut falls between the averages, at the tag that starts the second one's block.
    block = np.array([104, 3, 4, 0, 104], ">i4").tobytes()
    (tmp_path / "cut-ave.fif").write_bytes(whole[: whole.rindex(block)])
    files = {"raw": "a_raw.fif", "1": "trials.fif", "second": "cut-ave.fif"}
    listed = [replace(first, condition=name, data=tmp_path / file) for name, file in files.items()]
    failures = run(listed, tmp_path / "study", on_failure="ignore").failures
    assert list(failures) == [("a", "raw"), ("a", "second")]
    assert "no event 'raw'" in failures["a", "raw"] and "truncated" in failures["a", "second"]
