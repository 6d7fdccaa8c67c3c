"""A fit names its places, and filters long recordings a piece at a time."""

import shutil
import tracemalloc
from copy import copy
from dataclasses import replace

import mne
import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_deepsrc as ds
from mne_deepsrc.inverse.hierarchical import _model
from mne_deepsrc.inverse.hierarchical.result import _filter
from mne_deepsrc.source_space._places import Atlas

CALCARINE, PUTAMEN = (12, -85, 4), (-25, 0, 0)
MNI = ["mni_x_mm", "mni_y_mm", "mni_z_mm"]


@pytest.fixture(scope="module")
def evoked(info, division_forward, hierarchical_operator):
    positions = 1000 * hierarchical_operator.divisions.positions
    rows = [np.linalg.norm(positions - pos, axis=1).argmin() for pos in (CALCARINE, PUTAMEN)]
    gain = division_forward["sol"]["data"].reshape(info["nchan"], -1, 3)
    vertex = np.concatenate(hierarchical_operator.divisions.vertices)[rows[0]]
    normal = division_forward["src"][1]["nn"][vertex]
    fields = np.c_[gain[:, rows[0]] @ normal, gain[:, rows[1], 2]]
    courses = 60e-9 * np.exp(-0.5 * ((np.arange(60) - [[40], [15]]) / 5) ** 2)
    return mne.EvokedArray(fields @ courses, info, nave=400)


@pytest.fixture(scope="module")
def fit(evoked, hierarchical_operator, subjects_dir):
    fit = ds.fit_hierarchical_sp(evoked, hierarchical_operator)
    return replace(fit, subjects_dir=str(subjects_dir))


def test_places_and_times(fit):
    table = fit.to_data_frame()
    assert table["label"].tolist() == ["Right pericalcarine cortex", "Left putamen"]
    assert_allclose(table[MNI], [CALCARINE, PUTAMEN], atol=7)
    # A Gaussian falls to a quarter at 1.67 standard deviations.
    assert_allclose(table[["onset_s", "offset_s"]], [[0.032, 0.048], [0.007, 0.023]], atol=0.0011)
    assert "Left putamen at MNI (" in fit.summary()
    assert "<td>Right pericalcarine cortex</td>" in fit._repr_html_()


def of_someone(fit, subjects_dir):
    """The same fit, as that of a subject who is no template and so cannot be made again."""
    divisions = copy(fit.divisions)
    divisions.subject = "someone"
    return replace(fit, divisions=divisions, subjects_dir=str(subjects_dir))


def test_a_saved_fit_keeps_its_places_without_the_folder(fit, subject, subjects_dir, tmp_path):
    shutil.copytree(
        subjects_dir / subject, tmp_path / "someone", ignore=shutil.ignore_patterns("bem", ".*")
    )
    of_someone(fit, tmp_path).save(tmp_path / "fit.h5")
    shutil.rmtree(tmp_path / "someone")
    assert ds.read_hierarchical_fit(tmp_path / "fit.h5").summary() == fit.summary()


def test_without_anatomy_only_the_side_is_named(fit, tmp_path):
    lost = of_someone(fit, tmp_path)
    table = lost.to_data_frame()
    assert table["label"].tolist() == ["Right cortex", "Left putamen"]
    assert table[MNI].isna().all(axis=None) and "in the MRI frame" in lost.summary()


def test_the_surface_parcellation_comes_first(tmp_path):
    (tmp_path / "someone/label").mkdir(parents=True)
    colors = np.array([[1, 0, 0, 0], [2, 0, 0, 0], [3, 0, 0, 0]])
    names = ["unknown", "cuneus", "fusiform"]
    nib.freesurfer.write_annot(
        tmp_path / "someone/label/rh.aparc.annot", np.r_[0, 1, 1, 2], colors, names
    )
    atlas = Atlas("someone", tmp_path)
    name = atlas.name_gyrus("rh", np.arange(4), np.zeros((4, 3)), np.r_[9, 1, 1, 5])
    assert name == "Right fusiform gyrus"
    name = atlas.name_gyrus("rh", np.arange(4), np.zeros((4, 3)), np.r_[9, 2, 2, 3])
    assert name == "Right cuneus or fusiform gyrus"


def test_mni_coordinates_are_mnes(real_data):
    root = real_data / "subjects"
    vertices = [10, 50_000]
    points = mne.read_surface(root / "sample_ecog/surf/lh.white")[0][vertices] / 1000
    theirs = mne.vertex_to_mni(vertices, 0, "sample_ecog", root)
    assert_allclose(1000 * Atlas("sample_ecog", root).to_mni(points), theirs, atol=0.01)


def test_courses_of_raw_data_are_read_in_pieces(fit, evoked, tmp_path, monkeypatch):
    mne.io.RawArray(np.tile(evoked.data, 100), evoked.info).save(tmp_path / "long_raw.fif")
    raw = mne.io.read_raw_fif(tmp_path / "long_raw.fif")
    monkeypatch.setattr(_model, "_CHUNK_VALUES", 50_000)
    tracemalloc.start()
    courses = fit.get_time_courses(raw)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * evoked.data.nbytes / 2
    for name, course in fit.get_time_courses().items():
        assert_allclose(courses[name], np.tile(course, 100), atol=1e-12)


def test_a_large_list_of_estimates_is_announced(fit, evoked, monkeypatch):
    epochs = mne.EpochsArray([evoked.data] * 3, evoked.info)
    monkeypatch.setattr(_filter, "_LARGE", 2 * fit.to_stc().data.nbytes)
    with pytest.warns(RuntimeWarning, match="return_generator=True"):
        ds.apply_hierarchical_sp_epochs(epochs, fit)
    assert len(list(ds.apply_hierarchical_sp_epochs(epochs, fit, return_generator=True))) == 3
