"""The one call, on a dipole whose field MNE computed in a smaller head than the template."""

import pickle
import shutil

import mne
import nibabel as nib
import numpy as np
import pytest
from mne.transforms import apply_trans

import mne_deepsrc as ds
from mne_deepsrc._utils.checks import warn
from mne_deepsrc.forward._geometry import read_trans
from mne_deepsrc.head import _plan as _head
from mne_deepsrc.head._conductor import plan_conductor
from mne_deepsrc.head.template._scaled import find_template
from mne_deepsrc.io import _cache
from mne_deepsrc.io._cache import Cache

pytestmark = pytest.mark.usefixtures("own_data_folder")
SCALE, THALAMUS = 0.9, np.array([-0.0123, -0.0187, 0.0064])
ZOOMS = SCALE / np.array([1.10, 1.05, 1.17])  # nine tenths of a typical adult
FEW = dict(structures="Left-Thalamus")


@pytest.fixture(scope="module")
def small(subject, subjects_dir):
    """Epochs, the dipole's place in the head frame, and the head's own BEM and trans."""
    cap = ds.datasets.make_template_info(meg=None, sfreq=250.0)
    to_mri = np.linalg.inv(read_trans("fsaverage")["trans"])
    marks = cap.get_montage().get_positions()
    montage = mne.channels.make_dig_montage(
        {name: ZOOMS * apply_trans(to_mri, point) for name, point in marks["ch_pos"].items()},
        **{key: ZOOMS * apply_trans(to_mri, marks[key]) for key in ("lpa", "nasion", "rpa", "hsp")},
        coord_frame="mri",
    )
    trans = mne.channels.compute_native_head_t(montage)
    info = mne.create_info(cap.ch_names, 250.0, "eeg").set_montage(montage)
    model = mne.make_bem_model(subject, 2, subjects_dir=subjects_dir)
    kept = "id", "sigma", "tris", "np", "ntri", "coord_frame"
    surfaces = [{key: own[key] for key in kept} | dict(rr=ZOOMS * own["rr"]) for own in model]
    bem = mne.make_bem_solution([mne.surface.complete_surface_info(own) for own in surfaces])
    place = apply_trans(trans, ZOOMS * THALAMUS)
    dipole = mne.Dipole([0], place[None], [1], [[0, 0.8, 0.6]], [1])
    field = mne.make_forward_dipole(dipole, bem, info, trans)[0]["sol"]["data"]
    wave = 80e-9 * np.exp(-0.5 * ((np.arange(-40, 40) - 15) / 4) ** 2)
    noise = np.random.default_rng(0).normal(0, 1e-6, (60, 60, 80))
    offsets = 20 * noise[::-1, :, :1]
    return mne.EpochsArray(field * wave + noise + offsets, info, tmin=-0.16), place, bem, trans


@pytest.mark.slow
def test_epochs_alone_on_a_scaled_template(small, own_data_folder, tmp_path):
    epochs, place = small[:2]
    fit = ds.localize(epochs, 0.02, 0.1, **FEW)
    assert fit.deep_structures == ["Left-Thalamus-Proper"]
    found = fit.get_positions(by="structure", frame="head")["Left-Thalamus-Proper"]
    assert np.linalg.norm(found - place) < 0.008
    assert fit.times[[0, -1]] == pytest.approx([0.02, 0.1])
    for words in ("With no MRI", "scaled to 90%", "that of 60 trials", "mean from -160 to 0 ms"):
        assert words in fit.summary()
    fit.save(tmp_path / "a-fit.h5")
    assert ds.read_hierarchical_fit(tmp_path / "a-fit.h5").subjects_dir == fit.subjects_dir
    assert fit.subjects_dir == str(own_data_folder / "subjects")
    # The scaled subject on disk is the one that the fit's points lie in.
    aseg = nib.load(own_data_folder / "subjects" / fit.divisions.subject / "mri/aseg.mgz")
    points = fit.divisions.positions[len(np.concatenate(fit.divisions.vertices[:2])) :]
    voxels = np.rint(apply_trans(np.linalg.inv(aseg.header.get_vox2ras_tkr()), 1000 * points))
    labels = np.asarray(aseg.dataobj)
    assert (labels[tuple(voxels.astype(int).T)] == 10).all()
    size = fit.divisions.size[fit.divisions.is_deep].sum()
    assert size == pytest.approx((labels == 10).sum() * 1e-9 * ZOOMS.prod())


def test_the_real_median_nerve_average_alone(real_data):
    evoked = mne.read_evokeds(real_data / "recordings" / "median_nerve_sep-ave.fif", 0)
    fit = ds.localize(evoked, 0.005, 0.12)
    assert fit.deep_structures and set(fit.deep_structures) <= {"Midbrain", "Pons", "Medulla"}
    places = np.array(list(fit.get_positions().values()))
    assert (
        np.linalg.norm(
            places - np.array([-0.037, -0.022, 0.052]) / [1.10, 1.05, 1.17], axis=1
        ).min()
        < 0.015
    )  # the hand area


def test_the_scaled_forward_is_mnes_for_the_smaller_head(small):
    epochs, _, bem, _ = small
    head = _head.plan_head(epochs.info, ico=2, **FEW)
    fwd = head.make_forward(Cache(True))
    points = apply_trans(np.linalg.inv(fwd["mri_head_t"]["trans"]), fwd["source_rr"][-20:])
    src = mne.setup_volume_source_space(pos=dict(rr=points, nn=points))
    theirs = mne.make_forward_solution(epochs.info, fwd["mri_head_t"], src, bem)["sol"]["data"]
    np.testing.assert_allclose(fwd["sol"]["data"][:, -60:], theirs, atol=1e-3 * theirs.max())


@pytest.mark.slow
def test_the_cache_follows_the_content(small, tmp_path, monkeypatch, own_data_folder):
    made, make = [], _head.make_division_forward
    monkeypatch.setattr(
        _head, "make_division_forward", lambda *a, **k: made.append(1) or make(*a, **k)
    )

    def gain(info, **options):
        head = _head.plan_head(info, trans="fsaverage", **FEW | dict(ico=2) | options)
        return head.make_forward(Cache(True))["sol"]["data"]

    info = ds.datasets.make_template_info(meg=None, eeg="biosemi16")
    first = gain(info)
    info["bads"] = ["Cz"]
    np.testing.assert_array_equal(gain(info), first)
    assert len(made) == 1
    assert gain(info, mindist=12).shape[1] < first.shape[1]
    info["chs"][0]["loc"][0] += 0.004
    assert not np.allclose(gain(info)[0], first[0]) and len(made) == 3


def test_fits_share_the_last_forward_while_the_cache_has_it(tmp_path):
    info = ds.datasets.make_template_info(meg=None, eeg="biosemi16")
    plan = _head.plan_head(info, trans="fsaverage", ico=2, **FEW)
    cache = Cache(tmp_path)
    shared, own = plan.shared_forward(cache), plan.make_forward(cache)
    assert plan.shared_forward(cache) is shared and own is not shared
    np.testing.assert_array_equal(own["sol"]["data"], shared["sol"]["data"])
    assert own["src"][-1]["interpolator"].nnz
    cache.clear()
    again = plan.shared_forward(cache)
    assert again is not shared and list(tmp_path.glob("fields-*"))
    info["chs"][0]["loc"][0] += 0.004
    moved = _head.plan_head(info, trans="fsaverage", ico=2, **FEW).shared_forward(cache)
    assert not np.allclose(moved["sol"]["data"][0], again["sol"]["data"][0])


def test_a_shared_result_warns_each_time(tmp_path):
    cache = Cache(tmp_path)

    def make():
        return [cache.get("step", 1, lambda: warn("Look"))]

    results = []
    for detail in "aab":
        with pytest.warns(RuntimeWarning, match="Look"):
            results.append(cache.share("step", 1, detail, make))
    assert results[0] is results[1] is not results[2]


def test_meg_fields_follow_the_head_position_and_unplaced_electrodes_are_left_out(info):
    info = mne.pick_info(info, [*range(2, 306, 30), 310, 320])
    for ch in info["chs"][-2:]:
        ch["loc"][:] = np.nan
    # A copy of an Info shares its projectors' channel names, which renaming changes in place.
    info = pickle.loads(pickle.dumps(info))
    mne.rename_channels(info, dict(zip(info.ch_names[-2:], "ab")))
    gains = []
    for _ in range(2):
        head = _head.plan_head(info, trans="fsaverage", ico=2, **FEW)
        gains.append(head.make_forward(Cache(True))["sol"]["data"])
        info["dev_head_t"]["trans"][2, 3] += 0.01
    assert len(gains[0]) == 11 and "EEG channels have no positions" in " ".join(head.assumptions)
    assert np.linalg.norm(gains[1]) < 0.95 * np.linalg.norm(gains[0])


def test_a_cache_that_is_damaged_full_or_unwritable(tmp_path, monkeypatch):
    cache = Cache(tmp_path / "cache")
    assert cache.get("step", 1, lambda: "first") == cache.get("step", 1, lambda: "again")
    (path,) = cache.folder.iterdir()
    size = path.stat().st_size
    path.write_bytes(path.read_bytes()[:100])
    assert cache.get("step", 1, lambda: "again") == "again"
    monkeypatch.setattr(_cache, "_MAX_BYTES", 1.5 * size)
    cache.get("step", 2, lambda: "other")
    assert len(list(cache.folder.iterdir())) == 1
    (tmp_path / "file").touch()
    with pytest.warns(RuntimeWarning, match="could not be kept.*another cache"):
        assert Cache(tmp_path / "file").get("step", 1, lambda: 5) == 5
    assert Cache(False).get("step", 2, lambda: "new") == "new"


@pytest.mark.slow
def test_what_is_given_is_used(info, noise_cov, bem, subject, subjects_dir):
    info = mne.pick_info(info, range(2, 306, 3))
    given = dict(subject=subject, subjects_dir=subjects_dir, trans="fsaverage", bem=bem)
    src = ds.setup_hierarchical_source_space(subject, subjects_dir, **FEW)
    fwd = ds.make_division_forward(info, "fsaverage", src, bem)
    evoked = mne.EvokedArray(fwd["sol"]["data"][:, 3000:3003] * 3e-8, info, 0.01, nave=100)
    expected = ds.fit_hierarchical_sp(evoked, fwd, noise_cov, sparsity=1).to_stc().data
    assert expected.any()
    for options in (given | FEW, dict(fwd=fwd)):
        fit = ds.localize(evoked, noise_cov=noise_cov, sparsity=1, **options)
        np.testing.assert_allclose(fit.to_stc().data, expected, atol=1e-14)
    with pytest.raises(ValueError, match="another trans"):
        ds.localize(evoked, fwd=fwd, trans=mne.Transform("head", "mri"))


def test_fsaverage_is_preferred_if_it_is_whole(subject, subjects_dir, tmp_path):
    folder = tmp_path / "fsaverage"
    shutil.copytree(
        subjects_dir / subject, folder, ignore=shutil.ignore_patterns("*-sol.fif", ".*")
    )
    assert find_template(tmp_path) == folder
    (folder / "mri/aseg.mgz").unlink()
    assert find_template(tmp_path) == subjects_dir / subject


@pytest.mark.parametrize(
    "options, error, message",
    [
        (dict(tmin=20, tmax=100), ValueError, "tmax=100 is outside.*seconds"),
        (dict(tmin=0.1, tmax=0.05), ValueError, "must not be after"),
        (dict(baseline="before"), ValueError, "baseline must be"),
        (dict(method="best"), ValueError, "method must be one of"),
        (dict(structures="Talamus"), ValueError, "Did you mean"),
        (dict(subject="nobody"), FileNotFoundError, "no subject 'nobody'"),
        (dict(noise_cov="absent-cov.fif"), FileNotFoundError, "Check noise_cov"),
        (dict(conductivity=[0.3]), ValueError, "three values"),
        (dict(inst=[]), TypeError, "Pick one condition"),
    ],
)
def test_errors_come_before_the_slow_steps(small, monkeypatch, options, error, message):
    monkeypatch.setattr(_head.HeadPlan, "shared_forward", None)
    with pytest.raises(error, match=message):
        ds.localize(**dict(inst=small[0].average()) | options)


def test_electrodes_that_nothing_places():
    evoked = mne.EvokedArray(np.eye(20) * 1e-6, mne.create_info(20, 250.0, "eeg"))
    with pytest.raises(ValueError, match="20 EEG channels have no position.*set_montage"):
        ds.localize(evoked)


def test_a_bem_is_found_or_built(subject, bem, info, tmp_path):
    folder = tmp_path / subject
    (folder / "bem").mkdir(parents=True)
    meg = mne.pick_info(info, [0, 1, 2])
    with pytest.raises(FileNotFoundError, match="inner_skull.surf to build one from"):
        plan_conductor(None, folder, meg)
    for name, surface in zip(("outer_skin", "outer_skull", "inner_skull"), bem["surfs"]):
        mne.write_surface(folder / "bem" / f"{name}.surf", 1000 * surface["rr"], surface["tris"])
    model = mne.make_bem_model(subject, 2, [0.3], tmp_path)
    mne.write_bem_surfaces(folder / "bem" / "a-bem.fif", model)
    plan = plan_conductor(None, folder, meg)
    assert plan.words.endswith("a-bem.fif, solved now")
    mne.write_bem_solution(folder / "bem" / "a-bem-sol.fif", plan.make())
    plan = plan_conductor(None, folder, meg)
    assert plan.words.endswith("a-bem-sol.fif") and plan.make()["solution"].shape == (162, 162)
    assert "(3 × 1280 triangles)" in plan_conductor(None, folder, info).words  # for the EEG
    with pytest.raises(ValueError, match="EEG needs a BEM of three layers"):
        plan_conductor(folder / "bem" / "a-bem-sol.fif", folder, info)
