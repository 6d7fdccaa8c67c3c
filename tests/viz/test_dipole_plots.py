"""Ellipsoids are drawn where they are, at their size, on images in any orientation."""

import matplotlib.pyplot as plt
import mne
import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_deepsrc as ds

TRANS = mne.Transform("head", "mri", mne.transforms.translation(0, -0.01, -0.04))
CENTRE = np.array([-30.0, 0.0, 20.0])  # mm, in the MRI frame
SHAPE = np.array([[100.0, 40, 0], [40, 36, 0], [0, 0, 16]])  # mm²


@pytest.fixture
def dip():
    """A needed dipole and a surplus one, at two times."""
    ones = np.ones(4)
    return ds.ConfidenceDipole(
        [0.1, 0.1, 0.2, 0.2],
        [[-0.03, 0.03, 0.06], [0.03, 0.03, 0.06], [-0.03, 0.01, 0.06], [0.03, 0.012, 0.062]],
        2e-8 * ones,
        np.tile([0.0, 1.0, 0.0], (4, 1)),
        [50, 50, 90, 90],
        None,
        {},
        ones,
        ones,
        pos_cov=np.tile(1e-6 * SHAPE / 4, (4, 1, 1)),
        radius=2.0,
        region="linear",
        dipole_index=[0, 1, 0, 1],
        p_value=[0, 0.5, 0, 0.5],
        linear=[True, False, True, False],
    )


def test_slices_of_a_ct_in_another_orientation(dip):
    affine = np.array([[0, 0, -2.0, 60], [3, 0, 0, -60], [0, -2, 0, 60], [0, 0, 0, 1]])
    where = nib.affines.apply_affine(affine, np.moveaxis(np.indices((40, 60, 60)), 0, -1))
    ct = np.where(np.linalg.norm(where - CENTRE, axis=-1) < 6, 80.0, -1000.0)
    image = nib.Nifti1Image(ct, affine)
    fig = ds.viz.plot_dipole_ellipsoids(dip, TRANS, None, image=image, clim=(0, 80), width=60)
    assert len(fig.axes) == 6
    for ax, plane in zip(fig.axes, ([1, 2], [0, 2], [0, 1])):
        bright = np.argwhere(ax.images[0].get_array() > 0)
        assert_allclose(bright.mean(axis=0), 127.5, atol=5)
        assert ax.images[0].get_clim() == (0, 80)
        outline = ax.lines[0].get_xydata() - CENTRE[plane]
        assert_allclose(outline.max(axis=0), np.sqrt(np.diag(SHAPE))[plane], rtol=0.01)
        for patch, centre in zip(ax.patches, [CENTRE, [30, 2, 22]]):
            points = np.tile(CENTRE, (len(patch.get_xy()), 1))
            points[:, plane] = patch.get_xy()
            points -= centre
            assert_allclose((points @ np.linalg.inv(SHAPE) * points).sum(axis=1), 1)
    assert [line.get_linestyle() for line in fig.axes[2].lines] == ["-", "--"]
    assert "not needed" in fig.legends[0].get_texts()[1].get_text()


def test_slices_of_the_subject_on_given_axes(dip, subject, subjects_dir):
    fig, axes = plt.subplots(1, 3)
    first = dip[dip.needed]
    out = ds.viz.plot_dipole_ellipsoids(first, TRANS, subject, subjects_dir, time=0.11, axes=axes)
    assert out is fig and axes[1].get_title() == "Coronal, y = 20 mm"
    with pytest.raises(ValueError, match="must be 6"):
        ds.viz.plot_dipole_ellipsoids(dip, TRANS, subject, subjects_dir, axes=axes)
    with pytest.raises(ValueError, match="time must be"):
        ds.viz.plot_dipole_ellipsoids(dip, TRANS, subject, subjects_dir, time=100)
    with pytest.raises(TypeError, match="fit_dipole_confidence"):
        ds.viz.plot_dipole_ellipsoids(None, TRANS, subject, subjects_dir)


def test_3d_shows_the_left_dipole_on_the_left(dip, subject, subjects_dir):
    fig = ds.viz.plot_dipole_ellipsoids_3d(
        dip, TRANS, subject, subjects_dir, time="all", view=(90, -90)
    )
    fig.axes[0].get_legend().remove()
    fig.canvas.draw()
    red, _, blue, _ = np.asarray(fig.canvas.buffer_rgba(), int).T
    orange, sky = np.nonzero(red - blue > 60)[0], np.nonzero(blue - red > 60)[0]
    assert orange.max() < sky.min() and len(orange) > 500
    with pytest.raises(ValueError, match="must be 3D"):
        ds.viz.plot_dipole_ellipsoids_3d(dip, TRANS, subject, subjects_dir, axes=plt.subplots()[1])
    with pytest.raises(FileNotFoundError, match="lh.nothing"):
        ds.viz.plot_dipole_ellipsoids_3d(dip, TRANS, subject, subjects_dir, surface="nothing")


def test_a_tiny_ellipsoid_is_stated_magnified_and_marked(dip, subject, subjects_dir):
    dip = dip[2]
    dip.pos_cov *= 1e-6
    dip.adequate[:] = False
    fig = ds.viz.plot_dipole_ellipsoids(dip, TRANS, subject, subjects_dir)
    assert any(text.get_text().startswith("±0.01 × ±0.006 mm") for text in fig.axes[2].texts)
    (inset,) = fig.axes[2].child_axes
    assert_allclose(inset.lines[0].get_xydata().max(axis=0), [0.01, 0.006], rtol=0.01)
    assert "noise only, too small for its misfit" in fig.legends[0].get_texts()[0].get_text()
    fig = ds.viz.plot_dipole_ellipsoids_3d(dip, TRANS, subject, subjects_dir)
    assert "too small to see" in fig.axes[0].get_legend().get_texts()[-1].get_text()


def test_the_share_of_noise_is_drawn_inside(dip, subject, subjects_dir):
    dip = dip[2]
    dip.head_cov = 0.75 * dip.pos_cov
    fig = ds.viz.plot_dipole_ellipsoids(dip, TRANS, subject, subjects_dir)
    whole, noise = (line.get_xydata() - CENTRE[:2] for line in fig.axes[2].lines)
    assert_allclose(noise.max(axis=0), whole.max(axis=0) / 2)
    assert "75% from the head" in fig.legends[0].get_texts()[0].get_text()
