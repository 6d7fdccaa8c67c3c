"""Divisions of source spaces that MNE made, and the ways to select them."""

import mne
import numpy as np
import pytest
from mne.transforms import apply_trans

import mne_deepsrc as ds
from mne_deepsrc.source_space._anatomy import Segmentation, label_ids

LABELS = ["Left-Thalamus-Proper", "Right-Thalamus-Proper", "Left-Amygdala"]


@pytest.fixture(scope="module")
def surface(subject, subjects_dir):
    return mne.setup_source_space(subject, "ico4", subjects_dir=subjects_dir, add_dist=False)


@pytest.fixture(scope="module")
def mixed(surface, subject, subjects_dir):
    options = dict(mri="aseg.mgz", add_interpolator=False, subjects_dir=subjects_dir)
    return surface + mne.setup_volume_source_space(
        subject, 4.0, volume_label=LABELS, sphere=(0, -0.01, 0, 0.045), **options
    )


def test_a_mixed_space_is_divided_like_a_hierarchy(mixed, hierarchy):
    derived, made = ds.get_divisions(mixed), ds.get_divisions(hierarchy)
    assert derived.deep_structures == LABELS
    for level, count in ((1, 84), (2, 324), (3, 1284)):
        assert (derived.level == level).sum() == count
    for name in ("cortex", *LABELS):
        ours, theirs = (d.strength[d.select(name)] for d in (derived, made))
        assert ours.sum() == pytest.approx(theirs.sum(), rel=0.25)
        assert ours.mean() == pytest.approx(theirs.mean(), rel=0.25)
    for row in np.flatnonzero(~derived.is_finest):
        points = np.concatenate([derived.points(child) for child in derived.children(row)])
        assert set(points) == set(derived.points(row))
    # No patch runs along the thalamus.
    cortex, thalamus = (
        derived.positions[np.concatenate([derived.points(row) for row in derived.select(name)])]
        for name in ("cortex", "Thalamus")
    )
    assert np.linalg.norm(cortex[:, None] - thalamus, axis=2).min() > 0.005


def test_anatomy_gives_a_surface_its_wall(surface, hierarchy, subjects_dir):
    for folder in (None, subjects_dir):
        divisions = ds.get_divisions(surface, subjects_dir=folder)
        points = np.concatenate([divisions.points(row) for row in divisions.select("lh")])
        vertno = surface[0]["vertno"]
        if folder is not None:
            vertno = vertno[hierarchy[0]["inuse"][hierarchy[0]["nearest"][vertno]] > 0]
        np.testing.assert_array_equal(np.sort(surface[0]["vertno"][points]), vertno)


@pytest.mark.slow
def test_a_forward_has_the_divisions_of_its_source_space(mixed, info, tmp_path):
    info = mne.pick_info(info, range(0, 306, 50))
    fwd = mne.make_forward_solution(
        info, "fsaverage", mixed, mne.make_sphere_model(head_radius=None)
    )
    mne.write_forward_solution(tmp_path / "a-fwd.fif", fwd)
    expected = ds.get_divisions(mixed)
    for source in (fwd, mne.read_forward_solution(tmp_path / "a-fwd.fif")):
        divisions = ds.get_divisions(source)
        assert divisions.names == expected.names
        np.testing.assert_allclose(divisions.centroid, expected.centroid, atol=1e-5)
        positions = apply_trans(fwd["mri_head_t"], divisions.positions)
        np.testing.assert_allclose(positions, fwd["source_rr"], atol=1e-6)
    with pytest.raises(ValueError, match="head frame. Pass its forward"):
        ds.get_divisions(fwd["src"])


def test_a_whole_brain_volume(subject, subjects_dir):
    src = mne.setup_volume_source_space(
        subject,
        8.0,
        sphere=(0, -0.015, 0.01, 0.065),
        add_interpolator=False,
        subjects_dir=subjects_dir,
    )
    plain = ds.get_divisions(src)
    assert not plain.is_deep.any()
    assert plain.size[plain.is_finest].sum() == pytest.approx(src[0]["nuse"] * 0.008**3)
    named = ds.get_divisions(src, subjects_dir=subjects_dir)
    labels = Segmentation.read(subject, subjects_dir).at(named.positions)
    points = np.concatenate([named.points(row) for row in named.select("Right-Putamen")])
    np.testing.assert_array_equal(np.sort(points), np.flatnonzero(labels == 51))


def test_a_name_without_a_side_means_both():
    both = dict(
        Amygdala=[18, 54], Thalamus=[10, 49], cerebral_cortex=[3, 42], brainstem=[16], CA1=[206]
    )
    assert {name: sorted(label_ids(name)) for name in both} == both


def test_select(hierarchy, subject):
    divisions = ds.get_divisions(hierarchy)
    row = divisions.select("rh", level=2)[5]
    assert divisions.select([divisions.names[row], 0]).tolist() == [0, row]
    vertices = hierarchy[1]["vertno"][divisions.points(row) - hierarchy[0]["nuse"]]
    label = mne.Label(np.sort(vertices), hemi="rh", subject=subject)
    assert divisions.select(label, level=2).tolist() == [row]
    np.testing.assert_array_equal(divisions.select(label), divisions.children(row))
    assert set(divisions.structure[divisions.select("amygdala")]) == {
        "Left-Amygdala",
        "Right-Amygdala",
    }
    with pytest.raises(ValueError, match="label is of 'other'"):
        divisions.select(mne.Label([0], hemi="lh", subject="other"))
    with pytest.raises(ValueError, match="level must be one of"):
        divisions.select("lh", level=4)
