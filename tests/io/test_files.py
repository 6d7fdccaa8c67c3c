"""Every kind of file, through its public reader and writer."""

import os
import shutil

import h5py
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_deepsrc as ds

from .. import tiny_head as tiny
from ..equality import assert_same

FILES = {
    "read_contrast": "contrast.h5",
    "read_cortical_surrogate": "cortical-surrogate.h5",
    "read_detection_limits": "detection-limits.h5",
    "read_dipole_confidence": "confidence-dipole.h5",
    "read_division_forward": "division-fwd.h5",
    "read_divisions": "divisions.h5",
    "read_group_evidence": "group-evidence.h5",
    "read_hierarchical_fit": "hierarchical-fit.h5",
    "read_hierarchical_operator": "hierarchical-operator.h5",
    "read_hierarchical_source_space": "hierarchical-src.h5",
    "read_model_comparison": "model-comparison.h5",
    "read_oscillation_fit": "oscillation-fit.h5",
    "read_random_sampling": "random_sampling.h5",
    "read_resolution": "resolution.h5",
    "read_simulation_truth": "simulation_truth.h5",
    "read_sparse_priors": "sparse-priors.h5",
    "read_sparse_priors_fit": "sparse-priors-fit.h5",
    "read_structure_filter": "structure-filter.h5",
    "read_study": "study.h5",
}
THALAMUS = tiny.DEEP["Left-Thalamus-Proper"][1]
every_reader = pytest.mark.parametrize("reader", FILES)


def save(value, fname, **options):
    if isinstance(value, mne.Forward):
        return ds.write_division_forward(fname, value, **options)
    if isinstance(value, mne.SourceSpaces):
        return ds.write_hierarchical_source_space(fname, value, **options)
    return value.save(fname, **options)


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    """The subjects folder, the source space and the forward of a tiny head."""
    folder = tiny.make_subject(tmp_path_factory.mktemp("files"), "s", scanner=(5, 9, -7)).parent
    return folder, *tiny.make_forward(folder, "s")


def test_every_reader_has_a_file_of_version_1():
    assert set(FILES) == {name for name in dir(ds) if name.startswith("read_")}


@every_reader
def test_saves_and_reads_back_equal(reader, format_v1, tmp_path):
    read, fname = getattr(ds, reader), tmp_path / "a copy é.h5"
    value = read(format_v1 / FILES[reader])
    save(value, str(fname))
    assert type(read(fname)) is type(value)
    assert_same(read(fname), value)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save(value, fname)
    save(value, fname, overwrite=True)
    with pytest.raises(FileNotFoundError, match="folder .* does not exist"):
        save(value, tmp_path / "absent" / "x.h5")
    assert list(tmp_path.iterdir()) == [fname]
    (tmp_path / "folder.h5").mkdir()
    with pytest.raises(IsADirectoryError, match="is a folder"):
        save(value, tmp_path / "folder.h5", overwrite=True)


@every_reader
def test_a_failed_write_leaves_the_old_file(reader, format_v1, tmp_path, monkeypatch):
    value, fname = getattr(ds, reader)(format_v1 / FILES[reader]), tmp_path / "old.h5"
    fname.write_bytes(b"old")

    def fail(*args, **kwargs):
        raise OSError("No space left on device")

    for owner, name in ((h5py.Group, "create_dataset"), (os, "fsync")):
        with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
            patch.setattr(owner, name, fail)
            save(value, fname, overwrite=True)
        assert list(tmp_path.iterdir()) == [fname] and fname.read_bytes() == b"old"


@every_reader
def test_unreadable_files_name_the_cause(reader, format_v1, tmp_path):
    read, fname = getattr(ds, reader), tmp_path / "x.h5"
    with pytest.raises(FileNotFoundError, match="There is no file"):
        read(fname)
    whole = (format_v1 / FILES[reader]).read_bytes()
    for size in (0, 20, len(whole) // 2, len(whole) - 1):
        fname.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated or damaged"):
            read(fname)
    fname.write_text("subject,condition\n")
    with pytest.raises(ValueError, match="not a file of mne-deepsrc"):
        read(fname)
    mne.SourceEstimate(np.ones((1, 1)), [[0], []], 0, 1).save(tmp_path / "x", ftype="h5")
    with pytest.raises(ValueError, match="not a file of mne-deepsrc"):
        read(tmp_path / "x-stc.h5")
    own = {FILES[reader]}
    if reader == "read_hierarchical_fit":  # the fit of a rhythm is one too
        own.add(FILES["read_oscillation_fit"])
    for other in set(FILES.values()) - own:
        with pytest.raises(ValueError, match="holds a .*, not a .* matching reader"):
            read(format_v1 / other)
    shutil.copyfile(format_v1 / FILES[reader], fname)
    with h5py.File(fname, "r+") as file:
        assert file.attrs["format_version"] == 1
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match="format version 99.*Upgrade"):
        read(fname)


def test_new_hierarchical_objects_read_back_and_give_the_same_fit(head, tmp_path):
    (info, cov, sphere), evoked, (_, src, fwd) = tiny.make_sensors(), tiny.simulate(THALAMUS), head
    op = ds.make_hierarchical_operator(info, fwd, cov)
    fit = ds.fit_hierarchical_sp(evoked, op)
    turned = mne.convert_forward_solution(fwd, surf_ori=True).pick_channels(info["ch_names"][3:])
    copies = []
    for value, read in (
        (src, ds.read_hierarchical_source_space),
        (fwd, ds.read_division_forward),
        (op, ds.read_hierarchical_operator),
        (fit, ds.read_hierarchical_fit),
        (fit.divisions, ds.read_divisions),
        (turned, ds.read_division_forward),
    ):
        save(value, tmp_path / "x.h5", overwrite=True)
        copies.append(read(tmp_path / "x.h5"))
        assert_same(copies[-1], value)
    assert_same(ds.fit_hierarchical_sp(evoked, copies[2]), fit)
    for forward in (copies[1], ds.make_division_forward(info, tiny.TRANS, copies[0], sphere)):
        assert_same(ds.fit_hierarchical_sp(evoked, forward, cov), fit)
    assert not np.shares_memory(copies[1]["sol"]["data"], copies[1]["_orig_sol"])


def test_hierarchical_files_of_version_1(format_v1):
    """They hold tiny_head at ico 2, with 16 magnetometers and 50 nAm in its left thalamus."""
    src = ds.read_hierarchical_source_space(format_v1 / "hierarchical-src.h5")
    fwd = ds.read_division_forward(format_v1 / "division-fwd.h5")
    op = ds.read_hierarchical_operator(format_v1 / "hierarchical-operator.h5")
    fit = ds.read_hierarchical_fit(format_v1 / "hierarchical-fit.h5")
    divisions = ds.read_divisions(format_v1 / "divisions.h5")
    for other in (ds.get_divisions(src), ds.get_divisions(fwd), op.divisions, fit.divisions):
        assert other.names == divisions.names
        assert_allclose(other.centroid, divisions.centroid, atol=1e-9)
    (row,) = divisions.select("Left-Thalamus")
    assert_allclose(1000 * divisions.centroid[row], THALAMUS, atol=1.5)
    assert divisions.size[row] == pytest.approx(4 / 3 * np.pi * 0.008**3, rel=0.15)
    info, _, sphere = tiny.make_sensors(16)
    gain = mne.make_forward_solution(info, tiny.TRANS, src, sphere)["sol"]["data"]
    assert_allclose(fwd["sol"]["data"], gain, atol=1e-6 * np.abs(gain).max())
    evoked = tiny.simulate(THALAMUS, n_channels=16)
    for result in (fit, ds.fit_hierarchical_sp(evoked, op, method="pursuit", sparsity=(1, 2))):
        course = result.get_time_courses(by="structure")["Left-Thalamus-Proper"]
        assert result.times[course.argmax()] == pytest.approx(0.06)
        assert 1e9 * course.max() == pytest.approx(50, rel=0.3)


def test_study_of_version_1(format_v1):
    study = ds.read_study(format_v1 / "study.h5")
    (row,) = study.to_data_frame().query("active").itertuples()
    assert (row.subject, row.condition, row.structure) == ("s", "deep", "Left-Thalamus-Proper")
    assert (row.peak_time_s, row.peak_nAm) == pytest.approx((0.06, 50), rel=0.1)
    assert list(study.failures) == [("absent", "deep")]


@pytest.mark.parametrize("kind", ["forward", "source space"])
def test_what_fif_keeps_is_still_usable(kind, head, tmp_path):
    (info, cov, sphere), (_, src, fwd) = tiny.make_sensors(), head
    if kind == "forward":
        mne.write_forward_solution(tmp_path / "s-fwd.fif", fwd)
        plain = mne.read_forward_solution(tmp_path / "s-fwd.fif")
    else:
        src.save(tmp_path / "s-src.fif")
        plain = ds.make_division_forward(
            info, tiny.TRANS, mne.read_source_spaces(tmp_path / "s-src.fif"), sphere
        )
    gain = fwd["sol"]["data"]
    assert_allclose(plain["sol"]["data"], gain, atol=1e-5 * np.abs(gain).max())
    for kept, space in zip(plain["src"], fwd["src"], strict=True):
        assert "deepsrc_divisions" in space and "deepsrc_divisions" not in kept
        assert_array_equal(kept["vertno"], space["vertno"])
        assert_allclose(kept["rr"], space["rr"], atol=1e-7)
        for key in ("type", "seg_name", "subject_his_id"):
            assert kept.get(key) == space.get(key)
    divisions = ds.get_divisions(plain)
    assert divisions.deep_structures == list(tiny.DEEP)
    assert divisions.levels == [1, 2, 3] != ds.get_divisions(fwd).levels
    fit = ds.fit_hierarchical_sp(tiny.simulate(THALAMUS), plain, cov)
    assert fit.deep_structures == ["Left-Thalamus-Proper"]
    assert_allclose(
        1000 * fit.get_positions(by="structure")["Left-Thalamus-Proper"], THALAMUS, atol=3
    )
    stc = fit.to_stc().crop(0.06, 0.06).volume()
    ours, theirs = (stc.as_volume(f["src"], mri_resolution=True) for f in (plain, fwd))
    assert_allclose(ours.affine, theirs.affine, atol=1e-3)
    assert_allclose(ours.get_fdata(), theirs.get_fdata(), atol=1e-5 * stc.data.max())


@every_reader
def test_one_call_reads_every_kind(reader, format_v1):
    assert_same(ds.read(format_v1 / FILES[reader]), getattr(ds, reader)(format_v1 / FILES[reader]))
