"""Gray-matter source spaces and the regions grown in them."""

import mne
import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import mne_deepsrc as ds


def image(data, voxel=1.0):
    affine = np.diag([voxel] * 3 + [1.0])
    affine[:3, 3] = -voxel * (np.array(data.shape) // 2)
    return nib.Nifti1Image(data, affine)


def points_mm(src):
    return 1000 * src[0]["rr"][src[0]["vertno"]]


def sulcus(gap):
    """A U-shaped cortex in white matter, whose banks lie either side of y = 0 above z = -16 mm."""
    x, y, z = np.mgrid[-12:12, -12:12, -24:24] + 0.5
    distance = np.hypot(y, np.minimum(z + 16, 0))
    return np.select([distance < gap / 2, distance < gap / 2 + 4], [0, 3], 2).astype(np.int16)


@pytest.mark.parametrize("kind", ["touching aseg", "mask"])
def test_regions_do_not_jump_a_sulcus(kind):
    gray = (
        dict(aseg=image(sulcus(0))) if kind != "mask" else dict(mask=image((sulcus(2) == 3) * 0.9))
    )
    src = ds.setup_gray_matter_source_space(None, pos=3.0, **gray)
    y, z = points_mm(src).T[1:]

    def jumps(space):
        inside = ds.make_sparse_priors(space, n_regions=40, rng=0).weights.toarray() > 0
        assert inside.any(axis=0).all() and inside.sum(axis=1).mean() > 10
        return np.sum(inside[:, (y > -1) & (z > 0)].any(1) & inside[:, (y < -1) & (z > 0)].any(1))

    assert jumps(src) == 0
    if kind != "mask":  # the plain grid does jump, so the links are what prevents it
        del src[0]["neighbor_vert"]
        assert jumps(src) > 0


def test_a_mask_is_cut_at_the_midline_and_thresholded():
    x, y, z = np.mgrid[-20:20, -20:20, -20:20]
    probability = np.exp(-((x + 0.5) ** 2 + y**2 + z**2) / 300).astype(np.float32)
    probability[0, 0, 0] = np.nan
    src = ds.setup_gray_matter_source_space(
        None, mask=image(255 * probability), pos=4.0, threshold=0.4
    )
    points = points_mm(src)
    radius = np.linalg.norm(points + [0.5, 0, 0], axis=1)
    assert 15 < radius.max() <= np.sqrt(-300 * np.log(0.4))
    inside = ds.make_sparse_priors(src, n_regions=20, fwhm=20, rng=0).weights.toarray() > 0
    assert not np.any(inside[:, points[:, 0] < -1].any(1) & inside[:, points[:, 0] > 1].any(1))


def test_seeds_are_even_and_weights_fall_with_distance():
    src = mne.setup_volume_source_space(pos=5.0, sphere=(0, 0, 0, 0.05), mindist=0)
    priors, points = ds.make_sparse_priors(src, n_regions=100, fwhm=20, rng=0), points_mm(src)
    weights = priors.weights.toarray()
    seeds = points[weights.argmax(axis=1)]
    spacing = KDTree(seeds).query(seeds, 2)[0][:, 1]
    assert len(priors) == 100 and spacing.min() > 0.6 * np.median(spacing)
    assert KDTree(seeds).query(points)[0].max() < 1.2 * np.median(spacing)
    assert_allclose(weights.sum(axis=1), 1)
    ten_mm = np.isclose(np.linalg.norm(points - seeds[0], axis=1), 10)
    assert_allclose(weights[0, ten_mm] / weights[0].max(), 0.5, atol=0.01)


@pytest.mark.slow
def test_template_holds_deep_structures_and_survives_fif(subject, subjects_dir, tmp_path):
    src = ds.setup_gray_matter_source_space(subject, pos=6.0, subjects_dir=subjects_dir)
    aseg = nib.load(subjects_dir / subject / "mri" / "aseg.mgz")
    voxels = nib.affines.apply_affine(np.linalg.inv(aseg.header.get_vox2ras_tkr()), points_mm(src))
    labels = np.asarray(aseg.dataobj)[tuple(np.rint(voxels).astype(int).T)]
    assert src.kind == "volume"
    assert {3, 42, 10, 49, 17, 53, 18, 54, 16} <= set(labels)
    assert not {0, 2, 41, 4, 43, 7, 46, 24} & set(labels)

    options = dict(n_regions=300, bilateral=True, components=["thalamus"], rng=0)
    priors = ds.make_sparse_priors(src, **options)
    inside = priors.weights.toarray() > 0
    assert all(len(set(labels[row])) == 1 for row in inside[priors.kinds == "region"])
    assert_array_equal(inside[-1], np.isin(labels, [10, 49]))
    centres = priors.weights[np.flatnonzero(priors.kinds == "bilateral")] @ points_mm(src)
    assert len(centres) > 80 and np.abs(centres[:, 0]).max() < 10

    src.save(tmp_path / "gray-src.fif")
    again = ds.make_sparse_priors(mne.read_source_spaces(tmp_path / "gray-src.fif"), **options)
    assert_allclose(again.weights.toarray(), priors.weights.toarray())


def test_real_coarse_aseg_in_any_orientation(real_data):
    folder = real_data / "subjects"
    src = ds.setup_gray_matter_source_space("sample", subjects_dir=folder)
    aseg = nib.load(folder / "sample" / "mri" / "aseg.mgz")
    nifti = nib.as_closest_canonical(nib.Nifti1Image(np.asarray(aseg.dataobj), aseg.affine))
    other = ds.setup_gray_matter_source_space("sample", subjects_dir=folder, aseg=nifti)
    assert_allclose(points_mm(other), points_mm(src))
    weights = ds.make_sparse_priors(src, rng=0).weights
    assert np.all(weights.sum(axis=0) > 0) and np.median(np.diff(weights.indptr)) >= 7


def test_bad_input():
    aseg, setup = image(sulcus(0)), ds.setup_gray_matter_source_space
    with pytest.warns(
        RuntimeWarning, match="Leaving out Left-Thalamus-Proper, Right-Cerebral-Cortex:"
    ):
        setup(None, aseg=aseg, structures=["left-thalamus", "Cerebral-Cortex"])
    for options, message in [
        (dict(aseg=aseg, structures="Thalmus"), "Did you mean"),
        (dict(aseg=aseg, structures="Thalamus"), "none of the wanted"),
        (dict(aseg=aseg, pos=0.005), "pos must be at least 0.5 .* mm"),
        (dict(aseg=image(sulcus(0) / 4)), "as mask="),
        (dict(mask=image(np.zeros((4, 4, 4)))), "no positive voxel"),
        (dict(mask=aseg, structures="Thalamus"), "no structures"),
        (dict(mask=image(np.ones((40, 40, 40)), 3.0), pos=1), "past the limit"),
        ({}, "Without a subject"),
    ]:
        with pytest.raises(ValueError, match=message):
            setup(None, **options)
