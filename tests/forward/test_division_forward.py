"""A division forward is MNE's forward, and keeps its divisions."""

import pickle

import mne
import numpy as np
import pytest
from mne.minimum_norm import apply_inverse, make_inverse_operator

import mne_deepsrc as ds
from mne_deepsrc.inverse.common._estimate import SourceLayout


@pytest.fixture(scope="module")
def head(info, subject, subjects_dir):
    src = ds.setup_hierarchical_source_space(
        subject, subjects_dir, levels=(1, 2), structures="Left-Hippocampus", cortex_spacing=14
    )
    bem = ds.datasets.make_template_bem(subjects_dir, ico=2)
    return mne.pick_info(info, np.arange(0, 366, 5)), "fsaverage", src, bem


@pytest.fixture(scope="module")
def fwd(head):
    return ds.make_division_forward(*head)


@pytest.fixture(scope="module")
def theirs(head):
    return mne.make_forward_solution(*head, mindist=5.0)


def check_equal(ours, theirs):
    for own, other in zip(ours["src"], theirs["src"], strict=True):
        np.testing.assert_array_equal(own["vertno"], other["vertno"])
        np.testing.assert_array_equal(np.flatnonzero(own["inuse"]), other["vertno"])
    assert ours["sol"]["row_names"] == ours.ch_names == theirs.ch_names
    size = np.abs(theirs["sol"]["data"]).max(axis=1, keepdims=True)
    np.testing.assert_allclose(ours["sol"]["data"] / size, theirs["sol"]["data"] / size, atol=1e-5)
    for key in ("source_rr", "source_nn"):
        np.testing.assert_allclose(ours[key], theirs[key], atol=1e-6)


def test_equals_mnes_forward(fwd, theirs):
    assert type(fwd) is mne.Forward and fwd.keys() == theirs.keys()
    check_equal(fwd, theirs)
    check_equal(*(mne.convert_forward_solution(f, surf_ori=True) for f in (fwd, theirs)))


def test_mindist_in_a_sphere(head):
    info, trans, src, _ = head
    sphere = mne.make_sphere_model((0, 0.01, 0.045), 0.1)  # its brain has a radius of 90 mm
    fwd = ds.make_division_forward(info, trans, src, sphere, mindist=15.0)
    points = mne.transforms.apply_trans(fwd["mri_head_t"], ds.get_divisions(src).positions)
    inside = np.linalg.norm(points - sphere["r0"], axis=1) < 0.075
    assert not inside.all()
    np.testing.assert_allclose(fwd["source_rr"], points[inside], atol=1e-9)


def test_normals_are_those_of_mnes_patches(head):
    fwd = ds.make_division_forward(*head, mindist=10.0)
    expected = mne.convert_forward_solution(fwd, surf_ori=True)["source_nn"][2::3]
    cortex = slice(fwd["src"][0]["nuse"] + fwd["src"][1]["nuse"])
    normals = SourceLayout.from_forward(fwd).normals
    np.testing.assert_allclose(normals[cortex], expected[cortex], atol=1e-9)


def test_drops_the_points_that_mne_drops(head):
    info, trans, src, bem = head
    ours = ds.make_division_forward(info, trans, src, bem, meg=False, mindist=10.0, n_jobs=2)
    assert ours["nsource"] < sum(space["nuse"] for space in src)
    check_equal(ours, mne.make_forward_solution(info, trans, src, bem, meg=False, mindist=10.0))
    whole, left = ds.get_divisions(src), ds.get_divisions(ours)
    assert left.size[left.level == 2].sum() < whole.size[whole.level == 2].sum()
    for row in np.flatnonzero(left.is_finest):
        before = whole.positions[whole.points(whole.names.index(left.names[row]))]
        gaps = np.abs(left.positions[left.points(row), None] - before).max(axis=2).min(axis=1)
        assert gaps.max() < 1e-6


def test_a_conductor_that_misses_the_brain(head):
    info, trans, src, _ = head
    with pytest.warns(RuntimeWarning, match="of the source points lie inside the skull"):
        ds.make_division_forward(info, trans, src, mne.make_sphere_model((0, 0.01, 0.045), 0.07))
    with pytest.raises(ValueError, match="of the source points lie inside the skull"):
        ds.make_division_forward(info, trans, src, mne.make_sphere_model((0, 0.01, 0.045), 0.04))


def test_works_in_mnes_own_functions(head, fwd, theirs):
    info = head[0]
    vertices = [space["vertno"] for space in fwd["src"]]
    currents = np.zeros((fwd["nsource"], 3, 1))
    currents[-1, 1] = 1e-8
    stc = mne.MixedVectorSourceEstimate(currents, vertices, 0, 0.001)
    evoked = mne.EvokedArray(theirs["sol"]["data"] @ currents.reshape(-1, 1), info)
    cov = mne.make_ad_hoc_cov(info)
    ours, expected = (
        apply_inverse(evoked, make_inverse_operator(info, f, cov, verbose="error"))
        for f in (fwd, theirs)
    )
    assert type(ours) is mne.MixedSourceEstimate
    np.testing.assert_allclose(ours.data, expected.data, rtol=1e-3)
    with mne.use_log_level("error"):
        fields = [mne.apply_forward(f, stc, info).data for f in (fwd, theirs)]
    np.testing.assert_allclose(*fields, rtol=1e-3)
    assert fields[0].all()


@pytest.mark.parametrize(
    "change",
    [
        lambda fwd: fwd.copy(),
        lambda fwd: pickle.loads(pickle.dumps(fwd)),
        lambda fwd: fwd.copy().pick_channels(fwd.ch_names[:9]),
        lambda fwd: mne.pick_types_forward(fwd, meg=False, eeg=True),
        lambda fwd: mne.convert_forward_solution(fwd, surf_ori=True),
    ],
    ids=["copy", "pickle", "pick_channels", "pick_types", "convert"],
)
def test_keeps_its_divisions(fwd, change):
    before, after = ds.get_divisions(fwd), ds.get_divisions(change(fwd))
    assert after.names == before.names and after.levels == [1, 2]  # derived ones have three levels
    assert after.surface.all()
    np.testing.assert_array_equal(after.strength, before.strength)
    np.testing.assert_array_equal(after.centroid, before.centroid)


def test_mnes_forward_of_a_hierarchy_has_its_divisions(fwd, theirs):
    assert ds.get_divisions(theirs).names == ds.get_divisions(fwd).names
