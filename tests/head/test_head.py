"""The head that make_head returns, its error, and the template's folders."""

import os
import shutil

import mne
import numpy as np
import pytest

import mne_deepsrc as ds
from mne_deepsrc.head import _sites
from mne_deepsrc.head._error import head_priors
from mne_deepsrc.head.template._scaled import find_subject

pytestmark = pytest.mark.usefixtures("own_data_folder")


@pytest.fixture
def cap():
    return mne.create_info(mne.channels.make_standard_montage("biosemi32").ch_names, 100.0, "eeg")


@pytest.mark.slow
def test_its_parts_work_in_mne_and_it_stands_for_its_forward(cap, tmp_path):
    head = ds.make_head(cap, structures="Thalamus")
    theirs = mne.make_forward_solution(head.info, head.trans, head.src[2:], head.bem)["sol"]["data"]
    ours = head.forward["sol"]["data"][:, -theirs.shape[1] :]
    np.testing.assert_allclose(ours, theirs, atol=1e-4 * theirs.max())
    assert head.anatomy == "template" and "mm in height" in head.summary()
    head.save(tmp_path / "head.h5")
    again = ds.read(tmp_path / "head.h5")
    wave = 50e-9 * np.exp(-0.5 * (np.arange(-20, 20) - 10.0) ** 2)
    noise = np.random.default_rng(0).normal(0, 3e-8, (32, 40))
    evoked = mne.EvokedArray(np.outer(ours[:, 1], wave) + noise, cap, -0.2, nave=1000)
    fits = [ds.localize(evoked, head=again), ds.localize(evoked, structures="Thalamus")]
    assert fits[0].summary() == fits[1].summary() and fits[0].deep_structures
    assert len(ds.get_divisions(head)) == len(fits[0].divisions)
    with pytest.raises(ValueError, match="head already settles trans"):
        ds.localize(evoked, head=head, trans="fsaverage")


def test_a_template_has_the_widest_error_and_no_head_has_none():
    def priors(subject, **marks):
        return head_priors(dict(src=[dict(subject_his_id=subject)], **marks))

    heads = [
        priors("fsaverage", deepsrc_anatomy="template"),
        priors("deepsrc_template_adult100"),
        priors("someone", deepsrc_anatomy="mri"),
        priors("someone", deepsrc_anatomy="freesurfer"),
    ]
    heights = [np.hypot(own.position[2], own.underside) for own in heads]
    assert heights == sorted(set(heights), reverse=True) and heights[-1] > 0


def test_sites_do_not_use_what_older_mnes_lack(monkeypatch):
    if "fsaverage_1005" not in mne.channels.get_builtin_montages():
        pytest.skip("This MNE has no positions on fsaverage")
    make = mne.channels.make_standard_montage
    theirs = make("fsaverage_1005").get_positions()["ch_pos"]
    monkeypatch.setattr(
        mne.channels, "make_standard_montage", {"colin27_1005": make("colin27_1005")}.get
    )
    ours = _sites.scalp_sites.__wrapped__()
    assert np.median([np.linalg.norm(ours[name.lower()] - p) for name, p in theirs.items()]) < 0.003


def test_the_conductor_has_a_neck(subject, subjects_dir):
    inner, skin = (
        mne.read_surface(subjects_dir / subject / f"bem/{name}.surf")[0]
        for name in ("inner_skull", "outer_skin")
    )
    assert skin[:, 2].min() < inner[:, 2].min() - 70


@pytest.mark.slow
def test_lost_damaged_and_outdated_templates_are_made_again(
    subject, subjects_dir, tmp_path, monkeypatch
):
    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    root = tmp_path / "MNE-deepsrc-data/subjects"
    shutil.copytree(
        subjects_dir / subject, root / subject, ignore=shutil.ignore_patterns(".*", "*-sol.fif")
    )
    # The first releases kept no record, and solved a conductor with no neck.
    (root / subject / "deepsrc.json").unlink()
    (stale := root / subject / f"bem/{subject}-ico2-0.3-bem-sol.fif").write_bytes(b"old")
    name = f"{subject}_90_0a1b2c"
    assert find_subject(name, tmp_path / "gone") == root and not stale.exists()
    white = [mne.read_surface(root / own / "surf/lh.white")[0] for own in (subject, name)]
    np.testing.assert_allclose(0.9 * white[0], white[1], atol=1e-3)
    assert (root / name / "CREDITS.txt").is_file()
    first = ds.datasets.make_template_bem(ico=2, conductivity=[0.3])
    os.truncate(stale, 5000)
    np.testing.assert_array_equal(
        ds.datasets.make_template_bem(ico=2, conductivity=[0.3])["solution"], first["solution"]
    )
