"""A subject from a bare T1."""

import mne
import nibabel as nib
import numpy as np
import pytest
from mne.transforms import apply_trans, rotation
from scipy.spatial import KDTree

import mne_deepsrc as ds

pytestmark = pytest.mark.usefixtures("own_data_folder")


def middles(folder):
    aseg = nib.load(folder / "mri/aseg.mgz")
    voxels = [
        np.mean(np.nonzero(np.asarray(aseg.dataobj) == n), axis=1) for n in (10, 51, 17, 54, 11)
    ]
    return apply_trans(aseg.affine, voxels)


@pytest.mark.parametrize(
    "data, message",
    [
        (np.ones((90, 90, 20)), "slab"),
        (np.ones((90, 90, 90, 2)), "one 3D volume"),
        (np.pad(np.full((50, 50, 50), 40.0), 20, constant_values=-1000), "looks like a CT"),
        (np.zeros((90, 90, 90)), "blank"),
    ],
)
def test_what_is_no_head_is_refused_at_once(data, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        ds.make_subject(nib.Nifti1Image(data, np.diag([2, 2, 2, 1])), "a", tmp_path)
    assert not list(tmp_path.iterdir())


def test_another_subject_is_not_overwritten(tmp_path):
    (tmp_path / "a/surf").mkdir(parents=True)
    image = nib.Nifti1Image(np.ones((4, 4, 4)), np.eye(4))
    with pytest.raises(FileExistsError, match="not made from this image"):
        ds.make_subject(image, "a", tmp_path)
    with pytest.raises(ValueError, match="path or a template"):
        ds.make_subject(image, "../a", tmp_path)


@pytest.mark.slow
def test_a_tilted_shaded_image_gives_freesurfers_structures_and_scalp(real_data, tmp_path):
    true = real_data / "subjects/sample_ecog"
    t1 = nib.load(true / "mri/T1.mgz")
    data = t1.get_fdata()[::2].transpose(2, 0, 1) * np.linspace(0.7, 1.3, 256)
    tilt = rotation(-0.3, 0.1, -0.15)
    affine = (t1.affine @ np.diag([2, 1, 1, 1]))[:, [2, 0, 1, 3]]
    nib.save(nib.Nifti1Image(data.astype(np.float32), tilt @ affine), tmp_path / "T1w.nii")
    info = ds.datasets.make_template_info(meg=None).set_montage(None)
    head = ds.make_head(
        info, mri=tmp_path / "T1w.nii", subject="é", subjects_dir=tmp_path, structures="Thalamus"
    )
    assert head.anatomy == "mri" and "own folds" in head.summary()
    gaps = np.linalg.norm(middles(tmp_path / "é") - apply_trans(tilt, middles(true)), axis=1)
    assert np.median(gaps) < 2.5

    def skin(folder):
        image = nib.load(folder / "mri/T1.mgz")
        to_scanner = image.affine @ np.linalg.inv(image.header.get_vox2ras_tkr())
        return apply_trans(to_scanner, mne.read_surface(folder / "bem/outer_skin.surf")[0])

    ours, theirs = apply_trans(tilt.T, skin(tmp_path / "é")), skin(true)
    crown = theirs[theirs[:, 2] > np.median(theirs[:, 2])]
    assert np.median(KDTree(ours).query(crown)[0]) < 2.5
    assert ours[:, 2].min() < theirs[:, 2].min() - 30  # the template's neck goes on under the cut


@pytest.mark.slow
def test_a_t2_is_refused(real_data, tmp_path):
    folder = real_data / "subjects/sample_ecog/mri"
    t1 = nib.load(folder / "T1.mgz")
    data = t1.get_fdata()
    data = np.where(nib.load(folder / "aseg.mgz").get_fdata() > 0, (180 - data).clip(0), data)
    with pytest.raises(ValueError, match="this is a T2"):
        ds.make_subject(nib.Nifti1Image(data, t1.affine), "a", tmp_path)
