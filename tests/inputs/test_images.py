"""Images in standard spaces, other numberings of labels, and MNE's tools on our source spaces."""

import shutil

import mne
import nibabel as nib
import numpy as np
import pytest
from mne.transforms import apply_trans
from scipy.sparse.csgraph import connected_components

import mne_deepsrc as ds
from mne_deepsrc.inverse.sparse_priors._custom import read_components

COARSE = dict(levels=[1], cortex_spacing=30, deep_spacing=4)
# The subject's scanner frame is this far (mm) from MNI305, and its MRI frame is the scanner's.
SHIFT = np.array([6.0, -14.0, 11.0])
# One place in the left thalamus: in MNI305, by FreeSurfer's map in MNI152, and by Lancaster's.
PLACE = dict(mni305=(-12, -18, 6), mni=(-11.8, -16.7, 7.5), talairach=(-12.2, -17.6, 9.0))


@pytest.fixture(scope="module")
def moved(subject, subjects_dir, tmp_path_factory):
    """The folder of the template, with a Talairach transform that is not the identity."""
    folder = tmp_path_factory.mktemp("subjects") / "moved"
    shutil.copytree(subjects_dir / subject, folder, ignore=shutil.ignore_patterns("bem", ".*"))
    rows = [" ".join(map(str, row)) for row in np.column_stack([np.eye(3), -SHIFT])]
    text = "MNI Transform File\nTransform_Type = Linear;\nLinear_Transform =\n"
    (folder / "mri/transforms/talairach.xfm").write_text(text + "\n".join(rows) + ";\n")
    return folder


def ball(centre, code, shape=(21, 21, 21)):
    """Return a ball of 7 mm radius in 2 mm voxels, as NIfTI with this code."""
    middle = (np.array(shape) - 1) / 2
    affine = nib.affines.from_matvec(2 * np.eye(3), centre - 2 * middle)
    inside = np.linalg.norm(np.indices(shape).T - middle, axis=-1).T < 3.5
    image = nib.Nifti1Image(inside.astype(np.uint8), affine)
    image.set_sform(affine, code)
    image.set_qform(affine, code)
    return image


def centre_of(src):
    return 1000 * src[-1]["rr"][src[-1]["vertno"]].mean(axis=0)


def as_mask(folder, image):
    return ds.setup_gray_matter_source_space(
        folder.name, pos=2.0, subjects_dir=folder.parent, mask=image
    )


@pytest.mark.parametrize("code", ["mni", "talairach", "scanner", "aligned"])
def test_a_mask_is_moved_to_the_subject_if_its_code_says_so(moved, code):
    given = np.array(PLACE.get(code, PLACE["mni305"]))
    expected = PLACE["mni305"] + SHIFT if code in PLACE else given
    np.testing.assert_allclose(centre_of(as_mask(moved, ball(given, code))), expected, atol=0.7)


@pytest.mark.slow
def test_a_structure_a_prior_and_an_exported_image_in_mni_space(moved, tmp_path):
    image, expected = ball(np.array(PLACE["mni"]), "mni", (35,) * 3), PLACE["mni305"] + SHIFT
    nib.save(image, tmp_path / "mask.nii.gz")
    mask = ds.Structure("ball", image=tmp_path / "mask.nii.gz")
    src = ds.setup_hierarchical_source_space(moved.name, moved.parent, structures=mask, **COARSE)
    divisions = ds.get_divisions(src)
    rows = divisions.select("ball")
    found = np.average(divisions.centroid[rows], axis=0, weights=divisions.size[rows])
    np.testing.assert_allclose(1000 * found, expected, atol=1)

    around = as_mask(
        moved, nib.Nifti1Image(np.ones((30,) * 3), ball(expected, 1, (30,) * 3).affine)
    )
    points = around[0]["rr"][around[0]["vertno"]]
    weights = read_components([image], around, points, moved.parent, None)[1].toarray()[0]
    np.testing.assert_allclose(1000 * weights @ points, expected, atol=0.7)

    stc = mne.VolSourceEstimate(weights[:, None], [around[0]["vertno"]], 0, 1, moved.name)
    saved = ds.export_nifti(
        tmp_path / "a.nii", stc, src=around, image=image, subjects_dir=moved.parent
    )
    voxel = np.argwhere(saved.get_fdata().squeeze() > 0).mean(axis=0)
    np.testing.assert_allclose(apply_trans(saved.affine, voxel), expected, atol=1)


def test_an_image_whose_code_is_missing_or_doubtful(moved):
    with pytest.raises(ValueError, match="NIfTI code 0.*set_sform"):
        as_mask(moved, ball(np.zeros(3), 0))
    with pytest.warns(RuntimeWarning, match="looks normalised.*'aligned'.*set_sform"):
        as_mask(moved, ball(np.zeros(3), "aligned", (91, 109, 91)))


@pytest.fixture(scope="module")
def aseg(subject, subjects_dir):
    image = nib.load(subjects_dir / subject / "mri" / "aseg.mgz")
    return nib.Nifti1Image(np.asarray(image.dataobj), image.affine).slicer[83:175, 85:170, 70:180]


def test_thalami_labelled_9_and_48(subject, subjects_dir, aseg):
    labels = np.asarray(aseg.dataobj).copy()
    counts = [(labels == number).sum() for number in (10, 49)]
    labels[np.isin(labels, (10, 49))] -= 1
    infant = nib.Nifti1Image(labels.copy(), aseg.affine)
    src = ds.setup_hierarchical_source_space(
        subject, subjects_dir, structures=["Left-Thalamus", 48], aseg=infant, **COARSE
    )
    divisions = ds.get_divisions(src)
    sizes = [divisions.size[divisions.select(space["seg_name"])].sum() for space in src[2:]]
    np.testing.assert_allclose(sizes, 1e-9 * np.array(counts))
    gray = ds.setup_gray_matter_source_space(
        subject, subjects_dir=subjects_dir, aseg=infant, structures="Thalamus"
    )
    assert gray[0]["nuse"] == pytest.approx(sum(counts) / 125, rel=0.1)
    np.testing.assert_array_equal(infant.dataobj, labels)


def test_freesurfers_subregions_are_found_in_their_own_files(moved):
    wanted = {
        "Left-VPL": ("ThalamicNuclei.v13.T1", 8133, (-17, -22, 2)),
        "CA1-head": ("lh.hippoAmygLabels", 237, (-28, -14, -20)),
        "SCP": ("brainstemSsLabels.v13", 178, (5, -38, -22)),
    }
    for stem, label, place in wanted.values():
        image = ball(np.array(place), 1)
        data = label * np.asarray(image.dataobj, np.int32)
        nib.save(nib.MGHImage(data, image.affine), moved / "mri" / f"{stem}.mgz")
    src = ds.setup_hierarchical_source_space(
        moved.name, moved.parent, structures=[name.lower() for name in wanted], **COARSE
    )
    assert [space["seg_name"] for space in src[2:]] == list(wanted)
    for space, (_, _, place) in zip(src[2:], wanted.values()):
        np.testing.assert_allclose(centre_of([space]), place, atol=1.5)


@pytest.mark.slow
def test_the_aseg_extracts_time_courses(hierarchy, subject, subjects_dir):
    vertices = [space["vertno"] for space in hierarchy]
    data = np.repeat(np.arange(len(vertices), dtype=float), [len(v) for v in vertices])[:, None]
    names = [space.get("seg_name") for space in hierarchy]
    wanted = ["Left-Thalamus-Proper", "Right-Putamen", "Left-Amygdala"]
    aseg, expected = subjects_dir / subject / "mri/aseg.mgz", [names.index(n) for n in wanted]

    stc = mne.VolSourceEstimate(data[np.isin(data[:, 0], (2, 3))], vertices[2:4], 0, 1, subject)
    thalami = mne.SourceSpaces(hierarchy[2:4])
    assert (
        mne.extract_label_time_course(stc, (aseg, wanted[:1]), thalami, mri_resolution=False) == 2
    )

    stc, src = ds.merge_volume_spaces(mne.MixedSourceEstimate(data, vertices, 0, 1), hierarchy)
    nearest = mne.extract_label_time_course(stc, (aseg, wanted), src, mri_resolution=False)
    np.testing.assert_allclose(nearest[:, 0], expected)
    # The voxels at a border are interpolated with the zeros outside.
    fine = mne.extract_label_time_course(stc, (aseg, wanted), src, mri_resolution=True)
    np.testing.assert_allclose(fine[:, 0] / expected, 0.85, atol=0.15)
    assert mne.spatial_src_adjacency(src).shape == (len(stc.data),) * 2
    with pytest.raises(ValueError, match="other points"):
        ds.merge_volume_spaces(stc, hierarchy)


def test_the_cortex_has_an_adjacency_and_gives_labels(hierarchy, coarse_src, subject):
    for src in (hierarchy, coarse_src):
        cortex = mne.SourceSpaces(src[:2])
        adjacency = mne.spatial_src_adjacency(cortex)
        points = np.concatenate([space["rr"][space["vertno"]] for space in cortex])
        assert adjacency.shape == (len(points),) * 2 and connected_components(adjacency)[0] == 2
    data = np.zeros((len(points), 1))
    data[20] = 1
    stc = mne.SourceEstimate(data, [space["vertno"] for space in cortex], 0, 1, subject)
    left, right = mne.stc_to_label(stc, cortex)
    assert right is None and cortex[0]["vertno"][20] in left.vertices
    assert len(left.vertices) > 1
