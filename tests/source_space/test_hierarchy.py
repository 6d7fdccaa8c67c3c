"""The hierarchical source space, against the subject's own files and the published sizes."""

import shutil

import mne
import nibabel as nib
import numpy as np
import pytest
from mne.transforms import apply_trans
from scipy import ndimage
from scipy.spatial import KDTree

import mne_deepsrc as ds

COARSE = dict(levels=[1], cortex_spacing=30)
# Current density (nAm/mm³), and a division's volume (mm³) in the authors' own data.
PUBLISHED = dict(
    Thalamus=(0.025, 1800),
    Caudate=(0.25, 190),
    Putamen=(0.25, 190),
    Amygdala=(0.25, 190),
    Midbrain=(0.25, 190),
)


def read_labels(folder, name="aseg"):
    """Return labels and the affine to the MRI frame in m, with nibabel alone."""
    image = nib.load(folder / "mri" / f"{name}.mgz")
    return np.asarray(image.dataobj), np.diag([1e-3] * 3 + [1]) @ image.header.get_vox2ras_tkr()


def labels_at(labels, affine, points):
    return labels[tuple(np.rint(apply_trans(np.linalg.inv(affine), points)).astype(int).T)]


@pytest.fixture(scope="module")
def divisions(hierarchy):
    return ds.get_divisions(hierarchy)


@pytest.fixture(scope="module")
def aseg(subject, subjects_dir):
    return read_labels(subjects_dir / subject)


@pytest.fixture(scope="module")
def ecog(real_data):
    return ds.setup_hierarchical_source_space("sample_ecog", real_data / "subjects")


def centre(divisions, name):
    rows = divisions.select(name)
    return np.average(divisions.centroid[rows], axis=0, weights=divisions.size[rows])


def test_is_a_mixed_space(hierarchy, divisions, subject):
    assert type(hierarchy) is mne.SourceSpaces and hierarchy.kind == "mixed"
    assert [space["type"] for space in hierarchy] == ["surf"] * 2 + ["vol"] * 11
    assert divisions.subject == subject and divisions.levels == [1, 2, 3]
    assert "11 structures" in repr(divisions)


def test_levels_are_nested_partitions(hierarchy, divisions):
    n_cortical = hierarchy[0]["nuse"] + hierarchy[1]["nuse"]
    for level, most in ((1, 84), (2, 324), (3, 1284)):
        rows = divisions.select("cortex", level=level)
        assert 0.85 * most < len(rows) <= most
        points = np.concatenate([divisions.points(row) for row in rows])
        np.testing.assert_array_equal(np.sort(points), np.arange(n_cortical))
    for row in np.flatnonzero(~divisions.is_finest):
        children = divisions.children(row)
        assert (divisions.level[children] == divisions.level[row] + 1).all()
        assert divisions.size[children].sum() == pytest.approx(divisions.size[row])
        points = np.concatenate([divisions.points(child) for child in children])
        assert set(points) == set(divisions.points(row))


def test_areas_and_neighbours_follow_the_mesh(hierarchy, divisions):
    space = hierarchy[0]
    patch = np.full(space["np"], -1)
    for row in divisions.select("lh"):
        patch[np.isin(space["nearest"], space["vertno"][divisions.points(row)])] = row
    corners = patch[space["tris"]]
    areas = mne.surface.complete_surface_info(dict(rr=space["rr"], tris=space["tris"]))["tri_area"]
    expected = np.bincount(corners.ravel() + 1, areas.repeat(3) / 3)[1:]
    for row in divisions.select("lh"):
        assert divisions.size[row] == pytest.approx(expected[row])
        touching = set(corners[(corners == row).any(axis=1)].ravel()) - {row, -1}
        assert set(divisions.neighbors(row)) == touching


def check_deep_sizes(divisions):
    for name, (density, volume) in PUBLISHED.items():
        rows = divisions.select(name)
        assert np.median(divisions.size[rows]) * 1e9 == pytest.approx(volume, rel=0.15)
        np.testing.assert_allclose(divisions.strength[rows], divisions.size[rows] * density)
    hippocampus = divisions.select("Hippocampus")
    assert np.median(divisions.size[hippocampus]) * 1e6 == pytest.approx(47, rel=0.15)
    strength = divisions.strength[divisions.is_deep]
    assert strength.mean() == pytest.approx(45e-9, rel=0.05)
    assert strength.std() < 0.15 * strength.mean()


def test_deep_divisions_have_the_published_sizes(divisions):
    check_deep_sizes(divisions)


def test_real_sizes_are_near_the_published_ones(ecog):
    divisions = ds.get_divisions(ecog)
    check_deep_sizes(divisions)
    # The published patches cover 0.21 m², and this person's white surface is only 0.147 m².
    for level, count, area in ((1, 84, 2500), (2, 324, 650), (3, 1284, 175)):
        sizes = divisions.size[divisions.level == level] * 1e6
        assert len(sizes) == pytest.approx(count, rel=0.1)
        assert sizes.mean() * 0.21 / 0.147 == pytest.approx(area, rel=0.1)


def test_deep_points_lie_in_their_structures(hierarchy, divisions, aseg):
    table = mne.read_freesurfer_lut()[0] | dict(Midbrain=16)
    for space in hierarchy[2:]:
        name = space["seg_name"]
        inside = labels_at(*aseg, space["rr"][space["vertno"]]) == table[name]
        if "Hippocampus" not in name:  # its points are the nodes nearest to its boundary
            assert inside.all()
        if not name.endswith(("Hippocampus", "Midbrain")):
            volume = divisions.size[divisions.select(name)].sum()
            assert volume * 1e9 == pytest.approx((aseg[0] == table[name]).sum())
    # The midbrain lies above the pons, from about 20 mm below the commissures.
    height = divisions.centroid[divisions.select("Midbrain"), 2]
    assert -0.02 < height.min() and height.max() < 0


def check_wall(src, folder):
    """Compare with where the parcellation has cortex, and where thalamus or ventricle."""
    labels, affine = read_labels(folder, "aparc+aseg")
    parcels = (labels > 1000) & (labels != 2000)
    gray, deep = (
        KDTree(apply_trans(affine, np.argwhere(mask)), balanced_tree=False)
        for mask in (parcels, np.isin(labels, [10, 49, 11, 50, 4, 43]))
    )
    for space in src[:2]:
        rr, used = space["rr"][::3], space["inuse"][space["nearest"]][::3].astype(bool)
        to_gray, to_deep = (t.query(rr, distance_upper_bound=0.004)[0] for t in (gray, deep))
        wall = (to_deep < 0.002) & (to_gray > 0.004)
        assert wall.sum() > 50 and used[wall].mean() < 0.02
        assert used[to_gray < 0.0015].mean() > 0.99
        assert 0.03 < 1 - used.mean() < 0.12


def test_medial_wall(hierarchy, subject, subjects_dir):
    check_wall(hierarchy, subjects_dir / subject)


def test_real_medial_wall(ecog, real_data):
    check_wall(ecog, real_data / "subjects" / "sample_ecog")


def test_freesurfers_labels_give_the_wall_if_they_are_there(subject, subjects_dir, tmp_path):
    unused = shutil.ignore_patterns("bem", ".*")
    folder = shutil.copytree(subjects_dir / subject, tmp_path / subject, ignore=unused)
    (folder / "label").mkdir()
    front = [mne.read_surface(folder / "surf" / f"{h}.white")[0][:, 1] > -20 for h in ("lh", "rh")]
    mne.Label(np.flatnonzero(front[0]), hemi="lh").save(folder / "label" / "lh.cortex.label")
    colors = np.array([[25, 5, 25, 0], [200, 0, 0, 0]])
    nib.freesurfer.write_annot(
        folder / "label" / "rh.aparc.annot", front[1].astype(int), colors, ["unknown", "front"]
    )
    src = ds.setup_hierarchical_source_space(subject, tmp_path, structures=[], cortex_spacing=None)
    assert src.kind == "surface"
    for space, expected in zip(src, front):
        np.testing.assert_array_equal(space["vertno"], np.flatnonzero(expected))


@pytest.mark.slow
def test_same_input_same_divisions_at_any_spacing(divisions, subject, subjects_dir):
    options = dict(structures=["Left-Thalamus", "Left-Hippocampus"], cortex_spacing=12)
    first = ds.get_divisions(ds.setup_hierarchical_source_space(subject, subjects_dir, **options))
    rows = [divisions.names.index(name) for name in first.names]
    np.testing.assert_allclose(first.size, divisions.size[rows])
    deep = first.select("Thalamus")
    np.testing.assert_allclose(first.centroid[deep], divisions.centroid[rows][deep], atol=1e-12)


def test_densities_and_the_hippocampus_as_a_volume(subject, subjects_dir, aseg):
    src = ds.setup_hierarchical_source_space(
        subject,
        subjects_dir,
        structures=["Hippocampus", "Left-Thalamus"],
        hippocampus="volume",
        densities={"thalamus": 0.1, "cortex": 0.5},
        division_strength=90e-9,
        **COARSE,
    )
    divisions = ds.get_divisions(src)
    assert divisions.levels == [1] and not divisions.surface[divisions.is_deep].any()
    for name, label, density in (("Left-Hippocampus", 17, 0.25), ("Left-Thalamus", 10, 0.1)):
        assert len(divisions.select(name)) == round((aseg[0] == label).sum() * density / 90)
    patches = divisions.select("cortex")
    np.testing.assert_allclose(divisions.strength[patches], 0.5e-3 * divisions.size[patches])


@pytest.mark.slow
def test_structures_of_the_users_own(subject, subjects_dir, aseg):
    affine = nib.affines.from_matvec(np.diag([-2.0, 2, 2]), [40.5, -39.5, -39.5])
    nuclei = np.zeros((40, 40, 40), np.int16)
    nuclei[25:28, 10:13, 22:25] = 8133  # inside the left thalamus
    mask = np.zeros((40, 40, 40), np.float32)
    mask[4:8, 30:34, 30:34], mask[20:, :5] = 0.9, 0.3
    structures = [
        "Left-Thalamus",
        ds.Structure("VPL", image=nib.Nifti1Image(nuclei, affine), label=8133),
        ds.Structure("mask", image=nib.Nifti1Image(mask, affine), density=0.5),
        ds.Structure("shell", mni=(20, -50, 30), radius=10, surface=True),
        ds.Structure("both", label=["Amygdala", 26]),
    ]
    src = ds.setup_hierarchical_source_space(
        subject, subjects_dir, structures=structures, deep_spacing=2, **COARSE
    )
    divisions = ds.get_divisions(src)
    sizes = {n: divisions.size[divisions.select(n)].sum() * 1e9 for n in divisions.deep_structures}
    assert sizes == {
        "Left-Thalamus-Proper": pytest.approx((aseg[0] == 10).sum() - 216),
        "VPL": pytest.approx(216),
        "mask": pytest.approx(512),
        "shell": pytest.approx(4 * np.pi * 10**2 * 1e3, rel=0.05),
        "both": pytest.approx(np.isin(aseg[0], [18, 54, 26]).sum()),
    }
    assert len(divisions.select("mask")) == round(512 * 0.5 / 45)
    for name, voxel in (("VPL", [26, 11, 23]), ("mask", [5.5, 31.5, 31.5])):
        assert np.linalg.norm(1000 * centre(divisions, name) - apply_trans(affine, voxel)) < 1
    points = np.concatenate([divisions.points(row) for row in divisions.select("shell")])
    outward = divisions.positions[points] - [0.02, -0.05, 0.03]
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    assert (divisions._normal[points] * outward).sum(axis=1).min() > 0.95


def test_named_nuclei_lie_where_the_aseg_says(subject, subjects_dir, aseg):
    names = ["inferior colliculi", "Medial-Geniculate", "Lateral-Geniculate"]
    src = ds.setup_hierarchical_source_space(
        subject, subjects_dir, structures=names, deep_spacing=1, **COARSE
    )
    divisions = ds.get_divisions(src)
    assert divisions.is_deep.sum() == len(src) - 2 == 6
    for space in src[2:]:
        points = space["rr"][space["vertno"]]
        assert ((points[:, 0] < 0) == space["seg_name"].startswith("Left")).all()
        labels = labels_at(*aseg, points)
        if "Colliculus" in space["seg_name"]:  # at the back of the brainstem
            assert (labels == 16).mean() > 0.9
            assert (labels_at(*aseg, points - [0, 0.009, 0]) == 16).mean() < 0.1
        else:  # in the ventral diencephalon, below and beside the thalamus
            assert np.isin(labels, [28, 60]).mean() > 0.4
            assert not np.isin(labels, [17, 53]).any()
            assert (
                np.isin(labels_at(*aseg, points * [0.8, 1, 1] + [0, 0, 0.01]), [10, 49]).mean()
                > 0.7
            )


def test_estimates_go_into_the_mri(hierarchy, divisions, aseg):
    data = np.zeros((len(divisions.positions), 1))
    for row in divisions.select("Left-Putamen"):
        data[divisions.points(row)] = 1
    stc = mne.MixedSourceEstimate(data, divisions.vertices, 0, 1, divisions.subject)
    expected = apply_trans(aseg[1], np.argwhere(aseg[0] == 12).mean(axis=0))
    for fine in (False, True):
        image = stc.volume().as_volume(hierarchy, mri_resolution=fine)
        found = apply_trans(image.affine, ndimage.center_of_mass(image.get_fdata()[..., 0]))
        assert np.linalg.norm(found / 1000 - expected) < 0.001


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(mni=(1, 2, 3)), "radius must be a number"),
        (dict(mni=(0.01, 0.02, 0), radius=3), "must be in mm"),
        (dict(mni=(1, 2), radius=3), "three coordinates"),
        (dict(mni=(1, 2, 3), radius=3, label=10), "either mni and radius"),
        (dict(label=10, density=0), "density must be above 0"),
    ],
)
def test_bad_structures(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ds.Structure("a", **options)


@pytest.mark.slow
def test_the_default_adds_the_hindbrain_after_the_papers_structures(subject, subjects_dir):
    options = dict(levels=[1], cortex_spacing=30, deep_spacing=5, division_strength=400e-9)
    paper, default, whole_stem = (
        ds.get_divisions(
            ds.setup_hierarchical_source_space(subject, subjects_dir, structures=names, **options)
        )
        for names in ("paper", "default", ["default", "Brain-Stem"])
    )
    hindbrain = ["Pons", "Medulla", "Left-Cerebellum-Cortex", "Right-Cerebellum-Cortex"]
    assert default.deep_structures == paper.deep_structures + hindbrain
    # In MNI space the pons spans about z = -21 to -47 mm.
    midbrain, pons, medulla = (
        default.centroid[default.select(name), 2].mean() for name in ("Midbrain", "Pons", "Medulla")
    )
    assert midbrain > -0.021 > pons > -0.047 > medulla
    lower_stem = default.size[default.select(["Pons", "Medulla"])].sum()
    assert whole_stem.size[whole_stem.select("Brain-Stem")].sum() == pytest.approx(lower_stem)
