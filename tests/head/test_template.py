"""The template head, its sensors and its noise."""

import os
import shutil

import mne
import nibabel as nib
import numpy as np
import pytest
from mne.transforms import apply_trans
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import mne_deepsrc as ds
from mne_deepsrc.head.template import _subject as _template
from mne_deepsrc.io import _paths

TO_MRI = mne.read_trans(_paths.FSAVERAGE / "fsaverage-trans.fif")


def _sample(image, points_mm):
    voxels = apply_trans(np.linalg.inv(image.header.get_vox2ras_tkr()), points_mm)
    return image.get_fdata(dtype=np.float32)[tuple(np.rint(voxels).astype(int).T)]


def test_volumes_and_surfaces_line_up(subject, subjects_dir):
    folder = subjects_dir / subject
    aseg, t1 = (nib.load(folder / "mri" / f"{name}.mgz") for name in ("aseg", "T1"))
    assert_allclose(aseg.affine, aseg.header.get_vox2ras_tkr())
    assert_allclose(mne.read_talxfm(subject, subjects_dir)["trans"], np.eye(4), atol=1e-9)
    # Textbook MNI positions: thalamus, putamen and hippocampus, left then right.
    left = np.array([[-11, -18, 7], [-25, 1, 0], [-27, -20, -16]])
    assert _sample(aseg, np.r_[left, left * [-1, 1, 1]]).tolist() == [10, 12, 17, 49, 51, 53]
    labels, intensity = np.asarray(aseg.dataobj), np.asarray(t1.dataobj)
    ventricle, cortex, white = (intensity[labels == label].mean() for label in (4, 3, 2))
    assert 1.3 * ventricle < cortex < 0.9 * white
    for hemi, own in (("lh", (2, 3)), ("rh", (41, 42))):
        points = mne.read_surface(folder / "surf" / f"{hemi}.white")[0]
        shifts = np.r_[np.zeros((1, 3)), 3 * np.eye(3), -3 * np.eye(3)]
        overlap = [np.isin(_sample(aseg, points + shift), own).mean() for shift in shifts]
        assert np.argmax(overlap) == 0  # any shift of 3 mm fits worse


def test_mne_builds_its_own_models_on_it(subject, subjects_dir, bem):
    src = mne.setup_source_space(subject, "ico2", subjects_dir=subjects_dir, add_dist=False)
    info = ds.datasets.make_template_info(meg=None, eeg=["Fz", "Cz", "Pz"])
    assert mne.make_forward_solution(info, "fsaverage", src, bem)["nsource"] == 2 * 162
    assert [len(surface["tris"]) for surface in bem["surfs"]] == [1280] * 3


def test_head_surfaces_are_nested(subject, subjects_dir):
    names = ("inner_skull", "outer_skull", "outer_skin")
    inner, outer, skin = (
        mne.read_surface(subjects_dir / subject / "bem" / f"{name}.surf")[0] for name in names
    )
    bone = KDTree(outer).query(inner)[0]
    assert bone.min() > 1.5 and np.percentile(bone, 1) > 3  # thinnest at the base of the skull
    assert KDTree(skin).query(outer)[0].min() > 2.5


@pytest.mark.slow
def test_complete_folder_is_reused_and_a_broken_one_mended(subject, subjects_dir, tmp_path):
    folder = tmp_path / "sujets à tester" / subject
    shutil.copytree(
        subjects_dir / subject, folder, ignore=shutil.ignore_patterns(".*", "*-sol.fif")
    )
    (folder / "mine.txt").write_text("keep")
    white = folder / "surf" / "lh.white"
    os.utime(white, (0, 0))
    assert ds.datasets.make_template_subject(str(folder.parent)) == folder
    assert white.stat().st_mtime == 0
    white.unlink()
    ds.datasets.make_template_subject(folder.parent)
    assert white.read_bytes() == (subjects_dir / subject / "surf" / "lh.white").read_bytes()
    assert (folder / "mine.txt").read_text() == "keep"
    assert not list(folder.glob(".*"))


def test_failed_write_leaves_no_file(tmp_path, monkeypatch):
    def fail(*args):
        raise OSError("disk full")

    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    monkeypatch.setattr(_template, "_write_volumes", fail)
    with pytest.raises(OSError, match="disk full"):
        ds.datasets.make_template_subject()
    assert (tmp_path / "MNE-deepsrc-data" / "subjects" / "deepsrc_template").is_dir()
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(_paths, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"nilearn.*\[demo\]"):
        ds.datasets.make_template_subject(tmp_path)


def test_bem_is_solved_once(subjects_dir, monkeypatch):
    first = ds.datasets.make_template_bem(subjects_dir, ico=2, conductivity=[0.33])
    monkeypatch.setattr(mne, "make_bem_solution", None)
    second = ds.datasets.make_template_bem(subjects_dir, ico=2, conductivity=[0.33])
    assert_allclose(first["sigma"], [0.33])
    assert np.array_equal(first["solution"], second["solution"])
    with pytest.raises(ValueError, match="one or three positive"):
        ds.datasets.make_template_bem(subjects_dir, conductivity=(0.3, 0))


@pytest.mark.parametrize(
    "meg, eeg, counts",
    [
        ("neuromag", True, (306, 60)),
        ("ctf275", "biosemi64", (274, 64)),
        (None, ["CZ", "t7", "Oz"], (0, 3)),
    ],
)
def test_sensors_fit_the_head(meg, eeg, counts, subject, subjects_dir, tmp_path):
    info = ds.datasets.make_template_info(meg=meg, eeg=eeg, sfreq=250)
    info.save(tmp_path / "template-info.fif")
    info = mne.io.read_info(tmp_path / "template-info.fif")
    assert (info["nchan"], info["sfreq"], len(info["projs"])) == (sum(counts), 250, 1)
    places = np.array([channel["loc"][:3] for channel in info["chs"]])
    skin = mne.read_surface(subjects_dir / subject / "bem" / "outer_skin.surf")[0] / 1000
    electrodes = apply_trans(TO_MRI, places[counts[0] :])
    assert KDTree(skin).query(electrodes)[0].max() < 0.004  # the mesh's own spacing
    named = dict(zip(map(str.lower, info["ch_names"][counts[0] :]), electrodes))
    assert named["cz"][2] > 0.09 and named["t7"][0] < -0.07 and named["oz"][1] < -0.1
    if meg:
        coils = apply_trans(TO_MRI, apply_trans(info["dev_head_t"], places[: counts[0]]))
        gaps = KDTree(skin).query(coils)[0]
        assert gaps.min() > 0.017 and np.median(gaps) < 0.03


@pytest.mark.parametrize(
    "arguments, message",
    [
        (dict(meg="kit"), "neuromag"),
        (dict(meg=None, eeg=False), "no channels"),
        (dict(eeg=["Cz", "Pzz"]), "Did you mean 'Pz'"),
        (dict(eeg=["Cz", "CZ"]), "each once"),
        (dict(sfreq=0), "above 0 Hz"),
    ],
)
def test_bad_sensors(arguments, message):
    with pytest.raises(ValueError, match=message):
        ds.datasets.make_template_info(**arguments)


def test_covariance_is_full_rank_and_correlated(info, noise_cov):
    assert noise_cov.ch_names == info["ch_names"]
    scale = np.sqrt(np.diag(noise_cov.data))
    values = np.linalg.eigvalsh(noise_cov.data / np.outer(scale, scale))
    assert values[0] > 1e-3 and values[-20:].sum() > 0.5 * values.sum()


def test_covariance_is_near_a_real_one(real_data):
    real = mne.read_cov(real_data / "recordings" / "audvis-cov.fif")
    info = mne.io.read_info(real_data / "recordings" / "audvis-ave.fif.gz")
    info["bads"] = real["bads"]
    model = ds.datasets.make_template_covariance(info)
    assert model.ch_names == real.ch_names
    for kind in ("mag", "grad", "eeg"):
        spectra = []
        for cov in (real, model):
            columns = mne.EvokedArray(np.eye(info["nchan"]), info).apply_proj()
            columns.pick(cov.ch_names).pick(kind, exclude="bads")
            projector = columns.data[:, mne.pick_channels(info["ch_names"], cov.ch_names)]
            spectra.append(np.linalg.eigvalsh(projector @ cov.data @ projector.T)[:4:-1])
        assert_allclose(np.sqrt(spectra[1].sum() / spectra[0].sum()), 1, atol=0.25)
        assert np.abs(np.log(spectra[1] / spectra[0]) / 2).max() < np.log(2.5)
