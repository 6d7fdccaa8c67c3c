"""Images must land on the anatomy, judged through the affines alone, as a viewer does."""

import mne
import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from nibabel.processing import resample_from_to
from numpy.testing import assert_allclose, assert_array_equal

import mne_deepsrc as ds

from .. import tiny_head as tiny


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Subjects, of which "s" has a scanner frame that is 27 mm and 6 degrees from its MRI frame."""
    return tiny.make_subject(tmp_path_factory.mktemp("nifti"), "s", scanner=(10, -20, 15)).parent


@pytest.fixture(scope="module")
def fwd(folder):
    return tiny.make_forward(folder, "s", deep_spacing=2)[1]


@pytest.fixture(scope="module")
def fit(fwd):
    evoked = tiny.simulate(tiny.DEEP["Left-Thalamus-Proper"][1])
    evoked.data += tiny.simulate((42, 0, 38), 0.1, 20e-9, 1, direction=(0, 1, 0)).data
    evoked.nave = 200
    return ds.fit_hierarchical_sp(evoked, fwd, tiny.make_sensors()[1])


@pytest.fixture
def export(folder, tmp_path):
    def export(*args, **options):
        fname = tmp_path / "map é.nii.gz"
        made = ds.export_nifti(fname, *args, **dict(subjects_dir=folder, overwrite=True) | options)
        image = nib.load(fname)
        assert_allclose(made.affine, image.affine, atol=1e-4)
        return image, np.asarray(image.dataobj)

    return export


def labels_under(image, aseg):
    grid = image.shape[:3], image.affine
    return np.asarray(resample_from_to(nib.load(aseg), grid, order=0).dataobj)


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


@pytest.mark.parametrize("grid", ["T1", "finer", "reoriented"])
def test_divisions_overlay_the_aseg(grid, export, folder, fwd):
    divisions, t1 = ds.get_divisions(fwd), nib.load(folder / "s/mri/T1.mgz")
    other = nib.as_closest_canonical(nib.Nifti1Image(t1.get_fdata(), t1.affine)).slicer[5:, :-9]
    options = dict(T1={}, finer=dict(resolution=1.3), reoriented=dict(image=other))[grid]
    image, data = export(divisions, **options)
    assert data.dtype.kind == "i" and image.header.get_intent()[0] == "label"
    assert image.header["sform_code"] == image.header["qform_code"] == 1
    assert_allclose(image.get_qform(), image.get_sform(), atol=1e-3)
    assert set(np.unique(data) - 1) == {-1, *np.flatnonzero(divisions.is_finest)}
    aseg = labels_under(image, folder / "s/mri/aseg.mgz")
    for name, (label, *_) in tiny.DEEP.items():
        assert dice(np.isin(data - 1, divisions.select(name)), aseg == label) > 0.9
    for hemi, gray in (("lh", 3), ("rh", 42)):
        assert dice(np.isin(data - 1, divisions.select(hemi)), aseg == gray) > 0.75


def test_values_and_levels(export, fit):
    divisions = fit.divisions
    labels = export(divisions, level=0)[1]
    assert set(divisions.level[np.unique(labels)[1:] - 1]) == {-1, 0}
    chance = export(divisions, values=fit.division_probability, level=0, scale=100)[1]
    assert_allclose(chance, 100 * np.append(0, fit.division_probability)[labels], atol=1e-4)


@pytest.mark.parametrize("resolution", [None, 9])
def test_each_point_lands_where_the_header_says(resolution, export, folder, fwd):
    src = ds.setup_hierarchical_source_space("s", folder, **tiny.OPTIONS | dict(deep_spacing=2))
    t1 = nib.load(folder / "s/mri/T1.mgz")
    to_scanner = t1.affine @ np.linalg.inv(t1.header.get_vox2ras_tkr())
    for space, cls in ((1, mne.SourceEstimate), (3, mne.VolSourceEstimate)):
        vertex = src[space]["vertno"][[7]]
        vertices = [vertex[:0], vertex]
        stc = cls(np.array([[1.0, -3.0, 2.0]]), vertices, -0.1, 0.1, "s")
        image, data = export(stc, fwd, resolution=resolution)
        assert set(np.unique(data)) == {0, -3}
        place = apply_affine(to_scanner, 1000 * src[space]["rr"][vertex])
        away = np.linalg.norm(apply_affine(image.affine, np.argwhere(data)) - place, axis=1)
        assert away.min() < 0.87 * (resolution or 2) and away.max() < 12 + (resolution or 0)
        assert_array_equal(export(stc, src, resolution=resolution)[1] < 0, data < 0)


def test_fits_estimates_and_times_agree(export, folder, fwd, fit):
    stc = fit.to_stc()
    image, peak = export(fit)
    aseg = labels_under(image, folder / "s/mri/aseg.mgz")
    # Each active point of the 2 mm deep grid fills its own 8 mm³ of the thalamus, and no more.
    n_active = stc.volume().data.any(axis=1).sum()
    voxel = np.prod(image.header.get_zooms())
    assert n_active and voxel * (peak[aseg == 10] > 0).sum() == pytest.approx(
        8 * n_active, rel=0.15
    )
    assert peak[aseg == 42].any()
    assert not peak[np.isin(aseg, (3, 51))].any()
    assert peak.max() == pytest.approx(stc.data.max(), rel=1e-6, abs=0)
    for same in (stc, fit.to_stc(pick_ori="vector")):
        assert dice(export(same, fwd)[1] > 0, peak > 0) > 0.99
    assert_array_equal(export(stc.volume(), fwd)[1][aseg == 10], peak[aseg == 10])
    assert not export(stc.surface(), fwd)[1][aseg == 10].any()
    movie, frames = export(fit, time="all", resolution=4)
    assert frames.shape == (40, 40, 40, 40) and movie.header.get_xyzt_units() == ("mm", "sec")
    assert_allclose(
        [movie.header["toffset"], *movie.header.get_zooms()], [-0.05, 4, 4, 4, 0.005], rtol=1e-5
    )
    assert_array_equal(frames.max(axis=3), export(fit, resolution=4)[1])
    assert_allclose(frames.max(axis=(0, 1, 2))[22], export(fit, time=0.061)[1].max(), rtol=1e-6)


def test_plain_volume_matches_as_volume(export, folder):
    info, cov, sphere = tiny.make_sensors()
    src = mne.setup_volume_source_space(
        "s", 8.0, "T1.mgz", sphere=(0, 0, 0, 0.05), subjects_dir=folder
    )
    fwd = mne.make_forward_solution(info, tiny.TRANS, src, sphere)
    fit = ds.fit_sparse_priors(tiny.simulate((24, 8, 24)), fwd, cov, rng=0)
    stc = fit.to_stc().crop(0.06, 0.06)
    theirs = stc.as_volume(src, dest="mri")
    image, data = export(fit, time=0.06)
    ours = resample_from_to(image, (theirs.shape[:3], theirs.affine), order=0)
    assert_allclose(ours.get_fdata(), theirs.get_fdata()[..., 0], rtol=1e-5, atol=1e-20)
    assert (data == data.max()).sum() == 4**3


def test_scattered_points(export):
    rr = np.array([[0.01, 0.02, 0.03], [0.013, 0.024, 0.03], [-0.03, 0.0, 0.011]])
    src = mne.setup_volume_source_space(pos=dict(rr=rr, nn=np.eye(3)))
    stc = mne.VolSourceEstimate(np.array([[1.0], [2], [3]]), [np.arange(3)], 0, 1, "s")
    counts = np.bincount(export(stc, src)[1].astype(int).ravel())
    assert counts[3] * 8 == pytest.approx(4 / 3 * np.pi * 5**3, rel=0.2) and counts[1:].min() > 0


def test_refusals_and_a_failed_write(export, folder, fwd, fit, tmp_path, monkeypatch):
    stc = fit.to_stc()
    stranger = mne.MixedSourceEstimate(stc.data, stc.vertices, 0, 1, "other")
    for args, options, message in (
        ((stc,), {}, "Pass the estimate's forward"),
        ((stc, fwd["src"]), {}, "head frame"),
        ((stranger, fwd), {}, "is of 'other'"),
        (
            (mne.SourceEstimate(np.ones((1, 1)), [[9999], []], 0, 1), fwd),
            {},
            "points that src lacks",
        ),
        ((stc * np.nan, fwd), {}, "NaN"),
        ((fit, fwd), {}, "Leave out src"),
        ((fit,), dict(time=60), "time must be .* s"),
        ((fit,), dict(level=0), "are for divisions"),
        ((fit.divisions,), dict(values=[1]), "for each of the"),
        ((fit,), dict(time="all", resolution=0.5), "past the limit"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            export(*args, **options)
    with pytest.raises(ValueError, match="must end in .nii"):
        ds.export_nifti(tmp_path / "map.mgz", fit)
    with pytest.warns(RuntimeWarning, match="outside the image"):
        export(fit, image=nib.load(folder / "s/mri/T1.mgz").slicer[:40])
    (fname,) = tmp_path.iterdir()
    before = fname.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        export(fit, overwrite=False)

    def fill_the_disk(image, path):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(nib, "save", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        export(fit)
    assert list(tmp_path.iterdir()) == [fname] and fname.read_bytes() == before


def test_real_divisions_overlay_the_aseg(real_data, export):
    subjects_dir = real_data / "subjects"
    src = ds.setup_hierarchical_source_space("sample_ecog", subjects_dir, hippocampus="volume")
    divisions = ds.get_divisions(src)
    image, data = export(divisions, subjects_dir=subjects_dir)
    aseg = nib.load(subjects_dir / "sample_ecog/mri/aseg.mgz")
    assert_allclose(image.affine, aseg.affine, atol=1e-4)
    assert np.abs(aseg.affine - aseg.header.get_vox2ras_tkr()).max() > 10
    labels = np.asarray(aseg.dataobj)
    for name, label in {"Left-Thalamus": 10, "Right-Putamen": 51, "Left-Hippocampus": 17}.items():
        ours, theirs = np.isin(data, divisions.select(name) + 1), labels == label
        assert dice(ours, theirs) > 0.75  # cubes of 3 mm against voxels of 1 mm
        assert_allclose(np.argwhere(ours).mean(axis=0), np.argwhere(theirs).mean(axis=0), atol=0.75)
    left = np.isin(data, divisions.select("lh") + 1)
    assert dice(left, labels == 3) > 0.75 and not np.isin(labels[left], (10, 11, 12, 17, 18)).any()
