"""Forwards, source spaces and anatomy in the forms that users have them."""

import shutil

import mne
import nibabel as nib
import numpy as np
import pytest
from mne.transforms import apply_trans, invert_transform
from nibabel.processing import resample_from_to
from scipy.spatial import KDTree

import mne_deepsrc as ds

with_forward = pytest.mark.parametrize("method", ["evidence", "pursuit", "sampling", "priors"])
COARSE = dict(levels=[1], cortex_spacing=30, deep_spacing=5)


def through_fif(fwd, folder):
    mne.write_forward_solution(folder / "a-fwd.fif", fwd, overwrite=True)
    return mne.read_forward_solution(folder / "a-fwd.fif")


@with_forward
def test_surface_oriented_forward(case, method, clean):
    turned = mne.convert_forward_solution(case.fwd, surf_ori=True)
    case.but(fwd=turned).check_same(method, clean)


@pytest.fixture(scope="module")
def from_fif(case, tmp_path_factory):
    return case.but(fwd=through_fif(case.fwd, tmp_path_factory.mktemp("fif")))


@with_forward
def test_forward_from_fif(from_fif, method):
    from_fif.check(method)


@pytest.fixture(scope="module")
def cortical(case, subject, subjects_dir):
    """MNE's own cortical forward, from which mindist has dropped points, and a source on it."""
    src = mne.setup_source_space(subject, "oct4", subjects_dir=subjects_dir, add_dist="patch")
    fwd = mne.make_forward_solution(case.evoked.info, case.trans, src, case.bem, mindist=12)
    assert fwd["nsource"] < 0.95 * sum(space["nuse"] for space in src)
    fixed = mne.convert_forward_solution(fwd, force_fixed=True)
    point = KDTree(fwd["source_rr"]).query([0.04, 0.0, 0.08])[1]
    truth = dict(pos=fwd["source_rr"][point], moment=30e-9 * fixed["source_nn"][point])
    return case.record(case.evoked.info, case.cov, fwd=fwd, **truth), fixed


@with_forward
def test_cortex_alone_free_or_fixed(cortical, method):
    case, fixed = cortical
    options = dict(sparsity=1) if method == "pursuit" else {}
    free = case.check(method, **options)
    if method == "sampling":  # the only one that does not hold the cortex to its normals
        case.but(fwd=fixed).check(method)
    else:
        case.but(fwd=fixed).check_same(method, free, **options)
        signed = case.call(method, pick_ori="normal", **options)[0]
        assert type(signed) is mne.SourceEstimate
        assert signed.data[:, -1].max() == np.abs(signed.data[:, -1]).max()


@pytest.fixture(scope="module")
def volume(case):
    src = mne.setup_volume_source_space(pos=12.0, bem=case.bem)
    return case.but(fwd=mne.make_forward_solution(case.evoked.info, case.trans, src, case.bem))


@pytest.mark.slow
@with_forward
def test_volume_alone(volume, method):
    volume.check(method, reach=0.015)
    assert type(volume.call(method)[method == "sampling"]) is mne.VolVectorSourceEstimate


@with_forward
def test_vectors_on_a_mixed_space(case, method):
    stc = case.call(method)[method == "sampling"]
    assert type(stc) is mne.MixedVectorSourceEstimate
    for vertices, space in zip(stc.vertices, case.fwd["src"], strict=True):
        np.testing.assert_array_equal(vertices, space["vertno"])
    if method != "sampling":  # a beamformer's map is no model of the data
        scalar, residual = case.call(method, pick_ori=None)
        assert type(scalar) is mne.MixedSourceEstimate
        np.testing.assert_allclose(scalar.data, stc.magnitude().data)
        expected = case.evoked.data - case.fwd["sol"]["data"] @ stc.data.reshape(-1, 12)
        expected[78:] -= expected[78:].mean(axis=0)
        np.testing.assert_allclose(residual.data, expected, rtol=1e-3, atol=1e-17)


@pytest.fixture(scope="module")
def odd_mixture(case, cortical, subject):
    """One hemisphere restricted to nothing, and a list of points for the deep sources."""
    src = cortical[0].fwd["src"]
    points = case.fwd["src"][2]["rr"][case.fwd["src"][2]["vertno"]]
    points = apply_trans(invert_transform(case.fwd["mri_head_t"]), points)
    deep = mne.setup_volume_source_space(subject, dict(rr=points, nn=points), verbose="error")
    src = src.copy()
    for space in src:
        mne.transform_surface_to(space, "mri", case.fwd["mri_head_t"], copy=False)
    fwd = mne.make_forward_solution(case.evoked.info, case.trans, src + deep, case.bem)
    vertices = [space["vertno"] for space in fwd["src"]]
    vertices[1] = vertices[1][:0]
    stc = mne.MixedSourceEstimate(np.zeros((sum(map(len, vertices)), 1)), vertices, 0, 1)
    return case.but(fwd=mne.forward.restrict_forward_to_stc(fwd, stc))


@with_forward
def test_an_empty_space_and_a_discrete_one(odd_mixture, method):
    odd_mixture.check(method)


@pytest.mark.slow
def test_paths_and_every_form_of_trans(case, coarse_src, tmp_path):
    folder = tmp_path / "données de José"
    folder.mkdir()
    to_head = case.fwd["mri_head_t"]
    files = [folder / name for name in ("é-ave.fif", "é-trans.fif", "é-src.h5", "é-bem-sol.fif")]
    case.evoked.save(files[0])
    mne.write_trans(files[1], invert_transform(to_head))
    ds.write_hierarchical_source_space(files[2], coarse_src)
    mne.write_bem_solution(files[3], case.bem)
    objects = case.evoked.info, coarse_src, case.bem
    calls = [files, map(str, files)]
    calls += [(objects[0], t, *objects[1:]) for t in (to_head, invert_transform(to_head))]
    scale = np.abs(case.fwd["sol"]["data"]).max(axis=1, keepdims=True)
    for arguments in calls:
        gain = ds.make_division_forward(*arguments)["sol"]["data"]
        np.testing.assert_allclose(gain / scale, case.fwd["sol"]["data"] / scale, atol=1e-4)

    expected = case.run("dipole")
    case.cov.save(folder / "é-cov.fif")
    paths = case.but(cov=folder / "é-cov.fif", bem=str(files[3]), trans=files[1])
    paths.check_same("dipole", expected)
    case.but(trans=invert_transform(to_head)).check_same("dipole", expected)
    op = ds.make_random_sampling(objects[0], files[3], case.cov, trans=str(files[1]), rng=0)
    assert np.linalg.norm(op.localize(case.evoked)[-1] - case.pos) < 0.008


@pytest.fixture(scope="module")
def aseg(subject, subjects_dir):
    """The middle of the template's aseg, which is not a cube."""
    image = nib.load(subjects_dir / subject / "mri" / "aseg.mgz")
    return nib.Nifti1Image(np.asarray(image.dataobj), image.affine).slicer[83:175, 85:170, 70:180]


def thalamus(aseg):
    """Return the left thalamus's volume (m³) and centre (m), counted in voxels."""
    voxels = np.argwhere(np.asarray(aseg.dataobj) == 10)
    size = len(voxels) * abs(np.linalg.det(aseg.affine)) * 1e-9
    return size, apply_trans(aseg.affine, voxels.mean(axis=0)) / 1000


def check_thalamus(src, size, centre):
    divisions = ds.get_divisions(src)
    rows = divisions.select("Left-Thalamus")
    assert divisions.size[rows].sum() == pytest.approx(size, rel=0.03)
    found = np.average(divisions.centroid[rows], axis=0, weights=divisions.size[rows])
    assert np.linalg.norm(found - centre) < 0.001


def test_names_of_the_thalamus(subject, subjects_dir, aseg):
    names = ["Left-Thalamus", "LEFT-THALAMUS-PROPER", "left-thalamus", 10]  # one structure
    src = ds.setup_hierarchical_source_space(
        subject, subjects_dir, structures=names, aseg=aseg, **COARSE
    )
    assert [space["seg_name"] for space in src[2:]] == ["Left-Thalamus-Proper"]
    check_thalamus(src, *thalamus(aseg))


@pytest.mark.parametrize("voxel", [(3, 3, 3), (0.7, 0.7, 0.7), (0.9, -1.2, 2)], ids=str)
def test_aseg_at_any_resolution(subject, subjects_dir, aseg, voxel, tmp_path):
    affine = nib.affines.from_matvec(np.diag(voxel), -39.7 * np.sign(voxel))
    image = resample_from_to(aseg, (np.abs(80 // np.array(voxel)).astype(int), affine), order=0)
    nib.save(image, tmp_path / "aseg.nii.gz")
    src = ds.setup_hierarchical_source_space(
        subject, subjects_dir, structures="Thalamus", aseg=tmp_path / "aseg.nii.gz", **COARSE
    )
    check_thalamus(src, *thalamus(image))


def test_a_subject_with_only_a_nifti_aseg_in_a_folder_with_accents(
    subject, subjects_dir, aseg, tmp_path
):
    folder = tmp_path / "sujets d'été" / "José 1"
    shutil.copytree(subjects_dir / subject / "surf", folder / "surf")
    shutil.copytree(subjects_dir / subject / "mri/transforms", folder / "mri/transforms")
    # Without a T1, the MRI frame has its origin in the middle of the aseg.
    whole = nib.load(subjects_dir / subject / "mri" / "aseg.mgz")
    whole = nib.Nifti1Image(np.asarray(whole.dataobj), whole.affine).slicer[80:176, 80:176, 80:176]
    nib.save(whole.as_reoriented([[0, 1], [2, 1], [1, 1]]), folder / "mri" / "aseg.nii")
    src = ds.setup_hierarchical_source_space(
        folder.name, str(folder.parent), structures=["Thalamus", "Midbrain"], **COARSE
    )
    check_thalamus(src, *thalamus(aseg))
    assert src[-1]["seg_name"] == "Midbrain"


@pytest.mark.slow
def test_many_labels(subject, subjects_dir, aseg):
    labels = [10, 11, 12, 13, 16, 17, 18, 26, 28, 49, 50, 51, 52, 53, 54, 58, 60]
    src = ds.setup_hierarchical_source_space(
        subject, subjects_dir, structures=labels, hippocampus="volume", aseg=aseg, **COARSE
    )
    divisions = ds.get_divisions(src)
    counts = np.bincount(np.asarray(aseg.dataobj).ravel())[labels]
    sizes = [divisions.size[divisions.select(s["seg_name"])].sum() for s in src[2:]]
    np.testing.assert_allclose(sizes, counts * 1e-9, rtol=1e-6)
    nodes = np.concatenate([space["vertno"] for space in src[2:]])
    assert len(np.unique(nodes)) == len(nodes)


@pytest.mark.slow
def test_a_scaled_template(subject, subjects_dir, aseg, tmp_path):
    unused = shutil.ignore_patterns("*-sol.fif", "brain.mgz", "aparc*", ".*")
    shutil.copytree(subjects_dir / subject, tmp_path / subject, ignore=unused)
    scale = np.array([0.8, 0.9, 1.1])
    mne.scale_mri(subject, "child", scale, subjects_dir=tmp_path, labels=False)
    sphere = ds.Structure("ball", mni=(30, 20, 30), radius=6)
    src = ds.setup_hierarchical_source_space(
        "child", tmp_path, structures=["Thalamus", sphere], **COARSE
    )
    size, centre = thalamus(aseg)
    check_thalamus(src, size * scale.prod(), centre * scale)
    divisions = ds.get_divisions(src)
    ball = divisions.centroid[divisions.select("ball")].mean(axis=0)
    np.testing.assert_allclose(ball, scale * [0.03, 0.02, 0.03], atol=0.001)
    gray = ds.setup_gray_matter_source_space("child", pos=8.0, subjects_dir=tmp_path)
    points = np.concatenate([space["rr"][space["vertno"]] for space in gray])
    white = np.concatenate([space["rr"] for space in src[:2]])
    np.testing.assert_allclose(np.ptp(points, axis=0)[:2], np.ptp(white, axis=0)[:2], atol=0.012)
    source = ds.DeepSource(np.ones(2) * 1e-8, structure="Left-Thalamus")
    info = ds.datasets.make_template_info(eeg=False)
    model = mne.make_sphere_model(head_radius=None)
    _, truth = ds.simulate_sources(
        info, "fsaverage", model, source, subject="child", subjects_dir=tmp_path, rng=0
    )
    scaled = nib.load(tmp_path / "child" / "mri" / "aseg.mgz")
    voxel = apply_trans(np.linalg.inv(scaled.header.get_vox2ras_tkr()), 1000 * truth.pos_mri[0])
    assert scaled.dataobj[tuple(np.rint(voxel).astype(int).tolist())] == 10
