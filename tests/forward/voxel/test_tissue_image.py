import shutil

import mne
import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import mne_deepsrc as ds


def label_at(image, millimetres):
    voxels = np.round(nib.affines.apply_affine(np.linalg.inv(image.affine), millimetres))
    return np.asarray(image.dataobj)[tuple(voxels.astype(int).T)]


def median_rdm(*fwds):
    a, b = (f["sol"]["data"] - f["sol"]["data"].mean(axis=0) for f in fwds)
    a, b = (gain / np.linalg.norm(gain, axis=0) for gain in (a, b))
    return np.median(np.linalg.norm(a - b, axis=0))


@pytest.fixture(scope="module")
def tissues(subject, subjects_dir):
    return ds.make_tissue_image(subject, voxel_size=5, subjects_dir=subjects_dir)


def test_layers(tissues, subject, subjects_dir):
    labels = np.asarray(tissues.dataobj)
    points, triangles = mne.read_surface(subjects_dir / subject / "bem" / "inner_skull.surf")
    volume = abs(np.linalg.det(points[triangles]).sum()) / 6
    assert np.isin(labels, (1, 2)).sum() * 5**3 == pytest.approx(volume, rel=0.01)
    assert set(labels[ndimage.binary_dilation(np.isin(labels, (1, 2)))]) == {1, 2, 3}
    assert set(labels[ndimage.binary_dilation(labels == 0)]) == {0, 4}
    assert 0.1 < (labels == 2).sum() / (labels == 1).sum() < 0.6
    three = ds.make_tissue_image(subject, n_tissues=3, voxel_size=5, subjects_dir=subjects_dir)
    assert_array_equal(three.dataobj, np.where(labels == 2, 1, labels))


@pytest.mark.slow
def test_mixed_forward_in_mne(tissues, subject, subjects_dir, tmp_path):
    info = ds.datasets.make_template_info(meg=None, eeg="Fpz Cz Oz T7 T8 F3 F4 P3 P4".split())
    src = mne.setup_source_space(subject, "oct3", subjects_dir=subjects_dir, add_dist="patch")
    src += mne.setup_volume_source_space(pos=25, sphere=(0, -0.02, 0.01, 0.04), mindist=0)
    src[0]["rr"][src[0]["vertno"][5]] = 0, 0, 0.15
    nib.save(tissues, tmp_path / "tissues.nii.gz")  # the file keeps its default conductivities
    with pytest.warns(RuntimeWarning, match="outside the brain"):
        fwd = ds.make_voxel_forward(info, "fsaverage", src, tmp_path / "tissues.nii.gz")
    assert [s["nuse"] for s in fwd["src"][:2]] == [65, 66]
    assert_array_equal(fwd["src"][0]["patch_inds"], np.delete(src[0]["patch_inds"], 5))

    fwd.save(tmp_path / "voxel-fwd.fif")
    read = mne.read_forward_solution(tmp_path / "voxel-fwd.fif")
    assert_allclose(read["sol"]["data"], fwd["sol"]["data"], rtol=1e-6)
    assert_allclose(read["source_rr"], fwd["source_rr"], atol=1e-7)
    evoked = mne.EvokedArray(1e-8 * fwd["sol"]["data"][:, [3 * 20]], info)
    inverse = mne.minimum_norm.make_inverse_operator(
        info, read, mne.make_ad_hoc_cov(info), loose=1.0, depth=None
    )
    stc = mne.minimum_norm.apply_inverse(evoked, inverse, method="dSPM")
    assert isinstance(stc, mne.MixedSourceEstimate)
    assert stc.data[20, 0] > np.percentile(stc.data, 90)


def test_bad_subjects(subject, subjects_dir, tmp_path):
    for options in (dict(n_tissues=5), dict(voxel_size=0.1)):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
            ds.make_tissue_image(subject, subjects_dir=subjects_dir, **options)
    with pytest.warns(RuntimeWarning, match="too thick"):
        ds.make_tissue_image(subject, n_tissues=3, voxel_size=10, subjects_dir=subjects_dir)
    bem = shutil.copytree(subjects_dir / subject / "bem", tmp_path / "s" / "bem")
    with pytest.raises(FileNotFoundError, match="aseg.mgz is missing"):
        ds.make_tissue_image("s", subjects_dir=tmp_path)
    options = dict(n_tissues=3, voxel_size=5, subjects_dir=tmp_path)
    shutil.copyfile(bem / "inner_skull.surf", bem / "outer_skin.surf")
    with pytest.raises(ValueError, match="one inside the other"):
        ds.make_tissue_image("s", **options)
    (bem / "outer_skull.surf").write_bytes((bem / "outer_skull.surf").read_bytes()[:999])
    with pytest.raises(ValueError, match="truncated"):
        ds.make_tissue_image("s", **options)
    (bem / "outer_skull.surf").unlink()
    with pytest.raises(FileNotFoundError, match="make_watershed_bem"):
        ds.make_tissue_image("s", **options)


@pytest.mark.parametrize("name", ["sample", "sample_ecog"])
def test_real_aseg_is_in_place(real_data, name):
    image = ds.make_tissue_image(name, subjects_dir=real_data / "subjects")
    aseg = nib.load(real_data / "subjects" / name / "mri" / "aseg.mgz")
    for labels, tissue in (((12, 51), 1), ((4, 43), 2)):  # putamen and lateral ventricles
        voxels = np.argwhere(np.isin(aseg.dataobj, labels))
        found = label_at(image, nib.affines.apply_affine(aseg.header.get_vox2ras_tkr(), voxels))
        assert (found == tissue).mean() > 0.7


def test_three_real_tissues_agree_with_the_bem(real_data):
    where = dict(subject="sample_ecog", subjects_dir=real_data / "subjects")
    info = mne.io.read_info(real_data / "recordings" / "audvis-ave.fif.gz")
    info = mne.pick_info(info, mne.pick_types(info, eeg=True)[::6])
    trans = real_data / "recordings" / "audvis_on_sample_ecog-trans.fif"
    src = mne.setup_source_space(spacing="oct3", add_dist=False, **where)
    bem = mne.make_bem_solution(mne.make_bem_model(ico=3, **where))
    image = ds.make_tissue_image(n_tissues=3, **where)
    # The image knows that it is in the MRI frame, so naming its subject changes nothing.
    fwd = ds.make_voxel_forward(info, trans, src, image, **where)
    assert median_rdm(fwd, mne.make_forward_solution(info, trans, src, bem)) < 0.1
