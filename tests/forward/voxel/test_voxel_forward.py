import sys

import mne
import nibabel as nib
import numpy as np
import pytest
from mne.transforms import apply_trans, rotation, translation
from numpy.testing import assert_allclose, assert_array_equal

import mne_deepsrc as ds

RADII = np.array([40.0, 44.0, 50.0, 56.0])  # a small head with an adult's layers, for speed
SIGMA = {1: 0.33, 2: 1.79, 3: 0.01, 4: 0.43}
RAYS = np.random.default_rng(0).normal(size=(40, 3))
RAYS /= np.linalg.norm(RAYS, axis=1, keepdims=True)
POINTS = RAYS * np.linspace(0.005, 0.036, 40)[:, None]


def make_image(size=5.0):
    size = np.broadcast_to(size, 3)
    corner = -RADII[-1] - size * [0.13, 0.37, 0.29]
    grid = np.moveaxis(np.indices((2 * RADII[-1] / size).astype(int) + 2), 0, -1) * size + corner
    labels = (np.searchsorted(RADII, np.linalg.norm(grid, axis=-1)) + 1) % 5
    return nib.Nifti1Image(labels.astype(np.uint8), nib.affines.from_matvec(np.diag(size), corner))


def make_info(points=RAYS[:6] * 0.056):
    info = mne.create_info([f"E{k}" for k in range(len(points))], 1000.0, "eeg")
    positions = dict(zip(info["ch_names"], points))
    return info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))


def make_src(points=POINTS):
    return mne.setup_volume_source_space(pos=dict(rr=points, nn=RAYS[: len(points)]))


def forward(info=None, trans=None, src=None, tissues=None, **options):
    info = make_info() if info is None else info
    tissues = make_image() if tissues is None else tissues
    options.setdefault("conductivity", SIGMA)
    return ds.make_voxel_forward(info, trans, src or make_src(), tissues, **options)


def edited(change):
    image = make_image()
    return nib.Nifti1Image(change(np.array(image.dataobj)), image.affine)


def errors(fwd, truth):
    a, b = fwd["sol"]["data"], truth["sol"]["data"]
    norm_a, norm_b = np.linalg.norm(a, axis=0), np.linalg.norm(b, axis=0)
    rdm = np.linalg.norm(a / norm_a - b / norm_b, axis=0)
    return np.array([np.median(rdm), np.median(np.abs(norm_a / norm_b - 1))])


def assert_same(fwd, other):
    assert_allclose(fwd["sol"]["data"], other["sol"]["data"], atol=0.02)  # of about 100


@pytest.fixture(scope="module")
def fwd():
    return forward()


@pytest.fixture(scope="module")
def sphere():
    return mne.make_sphere_model(
        (0, 0, 0), 0.056, relative_radii=RADII / 56, sigmas=list(SIGMA.values())
    )


@pytest.mark.slow
def test_converges_to_the_analytic_sphere(sphere):
    """With no re-referencing, so the reference must be the sphere's as well."""
    truth = mne.make_forward_solution(make_info(), None, make_src(), sphere)
    coarse, fine = (errors(forward(tissues=make_image(size)), truth) for size in (4, 2))
    assert (fine < [0.02, 0.03]).all()
    assert (fine < coarse).all()


def test_oblique_unequal_voxels_with_a_trans_and_a_reference(sphere):
    to_mri = translation(0.01, -0.02, 0.03) @ rotation(0.3, -0.5, 1.0)
    trans = mne.Transform("head", "mri", to_mri)
    image = make_image((2.5, 3, 4))
    turn = rotation(1.0, 0.2, 0.4) @ np.diag([-1, 1, 1, 1])
    image = nib.Nifti1Image(image.dataobj, translation(10, -20, 30) @ turn @ image.affine)
    on_scalp, info = make_info(), make_info(RAYS[:6] * 0.062)  # MNE's sphere does not project
    for ch in on_scalp["chs"][1:] + info["chs"][1:]:
        ch["loc"][3:6] = RAYS[7] * 0.056
    src = make_src(apply_trans(to_mri, POINTS))
    truth = mne.make_forward_solution(on_scalp, None, make_src(), sphere)
    fwd = forward(info, trans, src, image)
    assert (errors(fwd, truth) < 0.05).all()
    assert_allclose(fwd["source_rr"], truth["source_rr"])


def test_image_forms_give_the_same_result(fwd, tmp_path):
    image = make_image()
    turned = image.as_reoriented([[2, -1], [0, 1], [1, -1]])
    nib.save(nib.MGHImage(turned.get_fdata(dtype="f4"), turned.affine), tmp_path / "tête 1.mgz")
    assert_same(forward(tissues=str(tmp_path / "tête 1.mgz")), fwd)

    def relabel(labels):
        labels = np.array([0, 700, 3, 41, 2], np.int16)[labels]
        labels[0, 0, 0] = 9  # a speck in the air
        return labels[..., None]

    conductivity = dict(zip([700, 3, 41, 2], SIGMA.values()))
    assert_same(forward(tissues=edited(relabel), conductivity=conductivity), fwd)
    halves = np.kron(image.dataobj, np.ones((2, 2, 2), np.uint8))
    fine = nib.Nifti1Image(halves, image.affine @ np.diag([0.5, 0.5, 0.5, 1]))
    assert_same(forward(tissues=fine, voxel_size=5), fwd)


def test_one_label_on_both_sides_of_the_skull():
    apart = forward(conductivity=SIGMA | {2: 0.33, 4: 0.33}, tissues=edited(lambda x: x - (x == 2)))
    assert_same(forward(tissues=edited(lambda x: np.uint8([0, 1, 1, 3, 1])[x])), apart)


def test_scanner_frame_with_a_subject(fwd, tmp_path):
    (tmp_path / "s" / "mri").mkdir(parents=True)
    t1 = nib.MGHImage(np.zeros((8, 8, 8), np.uint8), np.eye(4))
    to_scanner = translation(5, 30, -25)
    t1 = nib.MGHImage(t1.dataobj, to_scanner @ t1.header.get_vox2ras_tkr())
    nib.save(t1, tmp_path / "s" / "mri" / "T1.mgz")
    image = nib.Nifti1Image(make_image().dataobj, to_scanner @ make_image().affine)
    assert_same(forward(tissues=image, subject="s", subjects_dir=tmp_path), fwd)
    with pytest.raises(ValueError, match="scanner RAS if you pass subject"):
        forward(tissues=image)


def test_channels_scale_and_processes(fwd):
    info = mne.pick_info(make_info(), [4, 2, 1, 0])
    info.set_channel_types({"E1": "eog"})
    info["bads"] = ["E2"]
    src = make_src()
    some = forward(info, src=src, conductivity={k: 2 * s for k, s in SIGMA.items()}, n_jobs=2)
    assert (some.ch_names, some["info"]["bads"]) == (["E4", "E2", "E0"], ["E2"])
    assert_allclose(2 * some["sol"]["data"], fwd["sol"]["data"][[4, 2, 0]], atol=0.02)
    assert src[0]["coord_frame"] == mne.io.constants.FIFF.FIFFV_COORD_MRI


def test_leak():
    def drill(labels):
        column = labels[11, 11, 12:]
        column[column == 3] = 2
        return labels

    with pytest.raises(
        ValueError, match=r"skull \(labels \[3\]\) leaks.*one at \(-2, -3, \d+\) mm"
    ):
        forward(tissues=edited(drill))
    info = make_info(np.array([[0, 0, 0.056]]))
    with pytest.warns(RuntimeWarning, match="leaks"):
        holed = forward(info, tissues=edited(drill), on_leak="warn")
    assert holed["sol"]["data"][0, 2] > 1.2 * forward(info)["sol"]["data"][0, 2]
    with pytest.warns(RuntimeWarning, match="Found no skull"):
        forward(info, conductivity=SIGMA | {3: 0.2})
    with pytest.raises(ValueError, match="leaks"):
        forward(tissues=edited(drill), conductivity=SIGMA | {3: 0.2}, skull=3)


def test_an_image_that_ends_within_the_brain_has_no_leak():
    cut = make_image().slicer[:, :, 5:]
    assert 1 in cut.dataobj[:, :, 0]
    top = make_info(np.array([[0, 0, 0.056]]))
    fwd = forward(top, src=make_src(np.array([[0, 0, 0.03]])), tissues=cut)
    assert fwd["sol"]["data"][0].argmax() == 2


def test_sources_outside_the_brain(fwd):
    points = POINTS.copy()
    points[[1, 2, 3]] = RAYS[1:4] * [[0.048], [0.054], [0.2]]
    src = make_src(points)
    src[0]["extra"] = dict(parent=np.arange(40))
    with pytest.raises(ValueError, match="3 of 40 sources are outside the brain, .*in label 3"):
        forward(src=src, on_outside="raise")
    with pytest.warns(RuntimeWarning, match="3 of 40 sources are outside the brain and are left"):
        fewer = forward(src=src)
    kept = np.r_[0, 4:40]
    assert_array_equal(fewer["src"][0]["vertno"], kept)
    assert_array_equal(fewer["src"][0]["extra"]["parent"], np.arange(40))
    assert_allclose(
        fewer["sol"]["data"], fwd["sol"]["data"].reshape(6, 40, 3)[:, kept].reshape(6, -1)
    )
    assert src[0]["nuse"] == 40


def test_a_ventricle_is_not_brain_unless_named():
    def flood(labels):
        labels[9:15, 9:15, 9:15] = 2
        return labels

    options = dict(src=make_src(RAYS[:1] * 0.002), tissues=edited(flood))
    with pytest.raises(ValueError, match="1 of 1 sources are outside the brain.*in label 2"):
        forward(**options)
    assert forward(brain=[1, 2], **options)["nsource"] == 1


@pytest.mark.parametrize(
    "options, error, match",
    [
        (dict(conductivity={1: 0.3, 3: 0.01, 4: 0.3}), ValueError, r"no conductivity: \[2\]"),
        (dict(conductivity=None), ValueError, "defaults only for"),
        (dict(conductivity=SIGMA | {3: 0}), ValueError, r"conductivity\[3\] must be above 0"),
        (dict(conductivity=SIGMA | {3: np.nan}), ValueError, r"conductivity\[3\]"),
        (dict(conductivity=SIGMA | {1: 330}), ValueError, "below 100 S/m"),
        (dict(conductivity=SIGMA | {0: 0.3}), ValueError, "Label 0 is air"),
        (dict(conductivity={"brain": 0.3}), TypeError, "label numbers"),
        (dict(conductivity=[0.3, 0.006]), TypeError, "siemens_per_metre"),
        (dict(max_iter=1), RuntimeError, "solve for E0 did not converge.*Raise max_iter"),
        (dict(tol=1e-20, max_iter=40), RuntimeError, "did not converge"),
        (dict(voxel_size=0.1), ValueError, "past the limit.*larger voxel_size"),
        (dict(voxel_size=0.002), ValueError, "voxel_size must be .* mm"),
        (dict(brain=[7]), ValueError, "brain must be among"),
        (dict(skull=[4]), ValueError, "must be the scalp"),
        (dict(on_leak="no"), ValueError, "on_leak must be one of"),
        (dict(n_jobs=0), ValueError, "n_jobs"),
        (dict(info=make_info(RAYS[:2] * [[0.056], [0.1]])), ValueError, "1 of 2 .* E1 at 4. mm"),
        (dict(info=mne.create_info(2, 1.0, "eeg")), ValueError, "no position"),
        (dict(info=mne.create_info(2, 1.0, "mag")), ValueError, "EEG only"),
        (dict(src=make_src(RAYS * 30)), ValueError, "divide by 1000"),
        (dict(tissues=np.ones((3, 3, 3))), TypeError, "nibabel image"),
        (dict(tissues=edited(lambda x: x / 3)), ValueError, "whole-number"),
        (dict(tissues=edited(lambda x: 0 * x)), ValueError, "positive labels"),
    ],
)
def test_bad_input(options, error, match):
    with pytest.raises(error, match=match):
        forward(**options)


def test_bad_affine():
    image, shear = make_image(), np.eye(4)
    shear[0, 1] = 0.2
    for change, match in ((np.diag([1e-3, 1e-3, 1e-3, 1]), "millimetres"), (shear, "sheared")):
        with pytest.raises(ValueError, match=match):
            forward(tissues=nib.Nifti1Image(image.dataobj, change @ image.affine))


def test_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    with pytest.raises(ImportError, match=r"\[voxel\]"):
        forward()
