"""ConfidenceDipole: geometry, frames, anatomy, selection and files."""

import mne
import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import mne_deepsrc as ds

AXES = Rotation.from_euler("xyz", [20, 30, 40], degrees=True).as_matrix()
LENGTHS = np.array([9e-3, 6e-3, 3e-3])
CENTRE = np.array([-0.04, 0.01, 0.06])
TRANS = mne.Transform("head", "mri", mne.transforms.rotation(0.2, 0.1, 0.3))


@pytest.fixture
def dip():
    """Two dipoles at three times."""
    ones = np.ones(6)
    limits = dict(vol=6.8e-7, depth=1e-3, long=2e-3, trans=3e-3, qlong=4e-9, qtrans=5e-9)
    return ds.ConfidenceDipole(
        np.repeat([0.01, 0.02, 0.03], 2),
        np.tile([CENTRE, CENTRE * [-1, 1, 1]], (3, 1)),
        1e-8 * np.arange(1, 7),
        np.tile([0.0, 1.0, 0.0], (6, 1)),
        80 * ones,
        "=<a&b>",
        {key: value * ones for key, value in limits.items()},
        300 * ones,
        np.full(6, 298),
        pos_cov=np.tile(AXES.T * (LENGTHS / 3) ** 2 @ AXES, (6, 1, 1)),
        radius=3.0,
        region="linear",
        dipole_index=np.tile([0, 1], 3),
        p_value=np.tile([0.0, 0.5], 3),
        linear=np.tile([True, False], 3),
    )


def test_geometry(dip):
    assert_allclose(dip.lengths[0], LENGTHS)
    assert_allclose(np.abs(dip.axes[0] @ AXES.T), np.eye(3), atol=1e-9)
    assert_allclose(dip.volume, 678.58e-9, rtol=1e-4)
    for arm in AXES * LENGTHS[:, None]:
        assert_array_equal(dip.contains(CENTRE + 0.99 * arm), dip.dipole_index == 0)
        assert not dip.contains(dip.pos - 1.01 * arm).any()
    with pytest.raises(ValueError, match="millimetres"):
        dip.contains(1000 * CENTRE)
    with pytest.raises(ValueError, match="shape"):
        dip.contains(dip.pos[:2])
    assert "2 dipole(s) at 3 time(s)" in repr(dip) and "3 of 6 needed" in repr(dip)


def test_selection_keeps_the_ellipsoids(dip):
    assert dip[np.int64(-1)].pos_cov.shape == (1, 3, 3)
    assert_allclose(dip[dip.needed].amplitude, [1e-8, 3e-8, 5e-8])
    assert len(list(dip)) == 6 and "empty" in repr(dip[:0])
    cropped = dip.copy().crop(0.02, 0.03, include_tmax=False)
    assert_array_equal(cropped.times, [0.02, 0.02])
    assert len(cropped.pos_cov) == len(cropped.conf["vol"]) == len(cropped.p_value) == 2
    assert len(dip) == 6


def test_frames(dip, subject, subjects_dir, tmp_path):
    pos, axes, lengths = dip.ellipsoids_to_mri(mne.transforms.invert_transform(TRANS))
    assert_allclose(pos, dip.to_mri(subject, TRANS, subjects_dir))
    assert_allclose(lengths[0], 1000 * LENGTHS)
    assert_allclose(np.abs(axes[0] @ TRANS["trans"][:3, :3] @ AXES.T), np.eye(3), atol=1e-9)
    folder = tmp_path / "wide" / "mri"
    (folder / "transforms").mkdir(parents=True)
    nib.save(nib.MGHImage(np.zeros((4, 4, 4), np.uint8), np.eye(4)), folder / "orig.mgz")
    (folder / "transforms" / "talairach.xfm").write_text(
        "MNI Transform File\nTransform_Type = Linear;\nLinear_Transform =\n"
        "1.5 0.2 0 3\n0 1 0 -4\n0 0 0.8 5;\n"
    )
    pos, axes, lengths = dip.ellipsoids_to_mni("wide", TRANS, tmp_path)
    assert_allclose(pos, dip.to_mni("wide", TRANS, tmp_path), atol=1e-4)
    tips = mne.head_to_mni(CENTRE + AXES * LENGTHS[:, None], "wide", TRANS, tmp_path)
    assert_allclose(np.linalg.norm((tips - pos[0]) @ axes[0].T / lengths[0], axis=1), 1, 1e-4)


def test_structures_match_the_volume_of_a_cap(dip):
    identity = mne.Transform("head", "mri")
    # Voxels run right to left, and the labels change 2 mm to the right of the first dipole.
    affine = np.array([[-2.0, 0, 0, -1], [0, 2, 0, -20], [0, 0, 3, 30], [0, 0, 0, 1]])
    labels = np.full((40, 30, 20), 10, np.int16)
    labels[:19] = 17
    found = dip.get_structures(None, identity, aseg=nib.Nifti1Image(labels, affine))
    height = 1 - 2e-3 / np.linalg.norm(AXES[:, 0] * LENGTHS)
    assert list(found[0]) == ["Left-Thalamus-Proper", "Left-Hippocampus"]
    assert_allclose(found[0]["Left-Hippocampus"], height**2 * (3 - height) / 4, atol=0.01)
    assert found[1] == {"Unknown": 1.0}


def test_structures_of_the_template(dip, subject, subjects_dir):
    to_mri = np.eye(4)
    to_mri[:3, 3] = np.array([-0.011, -0.018, 0.008]) - CENTRE
    found = dip[0].get_structures(subject, mne.Transform("head", "mri", to_mri), subjects_dir)
    assert found[0]["Left-Thalamus-Proper"] > 0.8


@pytest.mark.parametrize("ending", [".dip", ".bdip"])
def test_mne_reads_the_limits(dip, tmp_path, ending):
    dip.save(fname := tmp_path / f"é fit{ending}")
    back = mne.read_dipole(fname)
    assert_allclose(back.pos, dip.pos, atol=1e-5)
    for key, limit in dip.conf.items():
        assert_allclose(back.conf[key], limit, rtol=1e-3)
    with pytest.raises(FileExistsError):
        dip.save(fname)
    with pytest.raises(ValueError, match="mne.read_dipole"):
        ds.read_dipole_confidence(fname)


def test_hdf5_keeps_everything(dip, tmp_path, format_v1):
    dip.save(fname := tmp_path / "fit.h5")
    for source in (fname, format_v1 / "confidence-dipole.h5"):
        back = ds.read_dipole_confidence(source)
        assert (back.name, back.region, back.radius) == ("=<a&b>", "linear", 3.0)
        assert_allclose(back.pos_cov, dip.pos_cov)
        assert_allclose(back.to_data_frame().to_numpy(float), dip.to_data_frame().to_numpy(float))
    fname.write_bytes(fname.read_bytes()[:1000])
    with pytest.raises(ValueError, match="truncated"):
        ds.read_dipole_confidence(fname)
    with pytest.raises(ValueError, match="must end in"):
        dip.save(tmp_path / "fit.txt")


def test_the_misfit_is_kept_and_old_files_have_none(dip, tmp_path, format_v1):
    dip.head_cov, dip.misfit_p_value = 0.75 * dip.pos_cov, np.linspace(0, 1, 6)
    dip.adequate[1], dip.widened[1] = False, True
    dip.save(tmp_path / "fit.h5")
    back = ds.read_dipole_confidence(tmp_path / "fit.h5")[1]
    assert "1 with misfit, 1 widened" in repr(back)
    assert_allclose(back.noise_lengths[0], LENGTHS / 2)
    assert_allclose(back.to_data_frame()[["head_percent", "misfit_p_value"]], [[75, 0.2]])
    old = ds.read_dipole_confidence(format_v1 / "confidence-dipole.h5")
    assert np.isnan(old.misfit_p_value).all() and not old.head_share.any()


def test_table(dip):
    row = dip.to_data_frame().iloc[1]
    assert_allclose(row[["x_mm", "amplitude_nAm", "semi_axis_3_mm"]].astype(float), [40, 20, 3])
    assert not row["needed"]


def test_mne_plots_work(dip, subject, subjects_dir):
    assert_allclose(dip.plot_amplitudes(show=False).axes[0].lines[0].get_ydata()[-1], 60)
    fig = dip.plot_locations("fsaverage", subject, subjects_dir, show=False)
    assert "GOF: 80.0" in fig.get_suptitle()
