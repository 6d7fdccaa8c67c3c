"""Channels that are no potentials, and sensors that are not where the head is."""

import mne
import numpy as np
import pytest
from mne.transforms import apply_trans, rotation

import mne_deepsrc as ds
from mne_deepsrc.forward._coregistration import check_head_shape
from mne_deepsrc.forward._electrodes import bipolar_channels, electrode_positions, wrong_turn
from mne_deepsrc.forward._geometry import read_trans
from mne_deepsrc.inverse.common._prepare import make_whitener

with_forward = pytest.mark.parametrize("method", ["evidence", "sampling", "priors"])


def net(kind, change=lambda points: points):
    """Return the info of a montage whose head-frame positions went through ``change``."""
    montage = mne.channels.make_standard_montage(kind)
    info = mne.create_info(montage.ch_names, 250.0, "eeg").set_montage(montage)
    points = change(np.array([ch["loc"][:3] for ch in info["chs"]]))
    for ch, point in zip(info["chs"], points):
        ch["loc"][:3] = point
    return info


def test_bipolar_channels_are_refused_until_they_are_retyped(case, method, clean):
    names = case.evoked.ch_names
    paired = mne.set_bipolar_reference(case.evoked, names[78], names[80], "eye", drop_refs=False)
    # The pair takes the place of a channel that forward and covariance have.
    swapped = paired.copy().drop_channels(names[79]).rename_channels(dict(eye=names[79]))
    with pytest.raises(ValueError, match=f"bipolar .{names[79]}.*referential.*set_channel_types"):
        case.but(evoked=swapped).call(method)
    retyped = paired.set_channel_types(dict(eye="eog"), on_unit_change="ignore")
    case.but(evoked=retyped).check_same(method, clean)


def test_a_forward_of_bipolar_channels_warns(case, coarse_src):
    paired = mne.set_bipolar_reference(case.evoked, *case.evoked.ch_names[78:80])
    with pytest.warns(RuntimeWarning, match="1 EEG channels are bipolar"):
        ds.make_division_forward(paired.info, case.trans, coarse_src, case.bem)


@pytest.mark.parametrize(
    "names, count",
    [
        ("EEG Fp1-F7,EEG F7-T3,EEG T3-T5", 3),
        ("Fp1,Cz,Pz,Fp2-F8", 1),
        ("Fp1-A1,Fp2-A2,C3-A1", 0),
        ("Fp1-Cz,Fp2-Cz,O1-Cz", 0),
        ("Fp1-REF,EEG-001,E1", 0),
    ],
)
def test_bipolar_channels_by_name(names, count):
    assert len(bipolar_channels(mne.create_info(names.split(","), 250.0, "eeg"))) == count


@pytest.fixture(scope="module")
def csd(case):
    return mne.preprocessing.compute_current_source_density(case.evoked, (0, 0.01, 0.04, 0.095))


@pytest.mark.parametrize("kinds", [["csd"], ["meg", "csd"]], ids=str)
def test_current_source_density(case, csd, method, kinds):
    with pytest.raises(ValueError, match="current source density.*Pass the potentials"):
        case.but(evoked=csd.copy().pick(kinds)).call(method)


def test_current_source_density_that_nothing_else_names_is_ignored(case, csd):
    cov = case.cov.copy().pick_channels(csd.ch_names[:78])
    renamed = csd.copy().rename_channels({name: f"x{name}" for name in csd.ch_names[78:]})
    assert make_whitener(renamed.info, cov, fwd=case.fwd).rank == 78


def test_a_fit_refuses_current_source_density_under_the_same_names(case, csd):
    with pytest.raises(ValueError, match="current source density"):
        ds.fit_hierarchical_sp(case.evoked, case.fwd, case.cov).get_time_courses(csd)


@pytest.mark.parametrize(
    "kind, change, message",
    [
        ("GSN-HydroCel-129", lambda p: p - [0, 0.004, 0.034], "centred on their own sphere"),
        ("biosemi64", lambda p: 0.9 * (p - [0, 0, 0.04]), "centred on their own sphere"),
        ("biosemi64", lambda p: p[:, [1, 0, 2]] * [1, -1, 1], "turned by 90 degrees"),
        ("biosemi128", lambda p: p * [-1, -1, 1], "turned by 180 degrees"),
        ("easycap-M1", lambda p: p * [-1, 1, 1], "mirrored"),
        ("biosemi32", lambda p: 100 * p, "centimetres: divide by 100,"),
        ("biosemi32", lambda p: p / 0.095, "Scale them to the size of a head"),
    ],
)
def test_a_net_in_another_frame(case, coarse_src, kind, change, message):
    with pytest.raises(ValueError, match=f"{message}.*set_montage"):
        ds.make_division_forward(net(kind, change), "fsaverage", coarse_src, case.bem)


def test_a_trans_may_make_up_for_the_frame(case, coarse_src):
    move = rotation(z=np.pi / 2) @ mne.transforms.translation(0, 0, -0.04)
    trans = mne.Transform("mri", "head", move @ case.fwd["mri_head_t"]["trans"])
    moved = net("biosemi32", lambda points: apply_trans(move, points))
    gains = [
        ds.make_division_forward(info, t, coarse_src, case.bem)["sol"]["data"]
        for info, t in ((moved, trans), (net("biosemi32"), "fsaverage"))
    ]
    np.testing.assert_allclose(*(np.linalg.norm(gain, axis=1) for gain in gains), rtol=1e-4)


def test_no_montage_of_mne_is_called_turned_and_nameless_nets_are_judged_by_symmetry():
    for kind in ("biosemi16", "biosemi256", "easycap-M10", "EGI_256", "GSN-HydroCel-32", "mgh60"):
        electrodes = electrode_positions(net(kind))
        nameless = {f"x{n}": point for n, point in enumerate(electrodes.values())}
        assert wrong_turn(electrodes) is None and wrong_turn(nameless) is None
    turned = {name: point[[1, 0, 2]] * [1, -1, 1] for name, point in nameless.items()}
    assert wrong_turn(turned) == "turned by 90 degrees"


@with_forward
def test_a_forward_that_mne_made_from_a_centred_net(case, coarse_src, method):
    info = net("biosemi32", lambda points: points - [0, 0, 0.04])
    fwd = mne.make_forward_solution(info, "fsaverage", coarse_src, case.bem)
    evoked = mne.EvokedArray(fwd["sol"]["data"][:, :12] * 1e-8, info)
    with pytest.raises(ValueError, match="centred on their own sphere"):
        case.but(evoked=evoked, fwd=fwd, cov=mne.make_ad_hoc_cov(info)).call(method)


@pytest.fixture(scope="module")
def meg(case):
    """The gradiometers, which the identity leaves outside the skull of the template."""
    evoked = case.evoked.copy().pick("grad")
    return evoked.pick([n for n, ch in enumerate(evoked.info["chs"]) if ch["loc"][2] > 0.04])


def test_meg_without_trans(case, coarse_src, meg):
    for bem in (case.bem, mne.make_sphere_model((0, 0, 0.04), None)):
        with pytest.raises(ValueError, match="head points lie.*trans is None.*mne coreg"):
            ds.make_division_forward(meg.info, None, coarse_src, bem)
    info = meg.info.copy()
    with info._unlock():
        info["dig"] = info["dig"][:3]
    with pytest.raises(ValueError, match="not between the ears.*trans is None"):
        ds.make_division_forward(info, None, coarse_src, case.bem)
    with info._unlock():
        info["dig"] = None
    with pytest.warns(RuntimeWarning, match="no head shape.*trans is None"):
        ds.make_division_forward(info, None, coarse_src, case.bem)


@with_forward
def test_a_forward_that_mne_made_without_trans(case, coarse_src, meg, method):
    fwd = mne.make_forward_solution(meg.info, None, coarse_src, case.bem)
    with pytest.raises(ValueError, match="head points lie.*trans is None"):
        case.but(evoked=meg, fwd=fwd).call(method)


def test_the_real_auditory_recording_without_trans(real_data, auditory):
    path = real_data / "subjects/sample/bem/inner_skull.surf"
    skull = mne.read_surface(path)[0] / 1000
    trans = read_trans(real_data / "recordings/audvis-trans.fif")
    check_head_shape(auditory[0].info, trans, apply_trans(trans, skull), {})
    with pytest.raises(ValueError, match="trans is None"):
        check_head_shape(auditory[0].info, read_trans(None), skull, {})


@pytest.mark.parametrize(
    "name, message",
    [
        ("test_raw_chanloc.set", "EEGLAB"),
        ("test_raw_chanloc_fids.set", "EEGLAB"),
        ("egi_centimetres-info.fif", "centimetres"),
    ],
)
def test_real_nets_as_they_are_saved(real_data, case, coarse_src, name, message):
    path = real_data / "recordings" / name
    info = mne.io.read_raw_eeglab(path, verbose="error").info if "EEGLAB" in message else path
    with pytest.raises(ValueError, match=f"{message}.*set_montage"):
        ds.make_division_forward(info, "fsaverage", coarse_src, case.bem)
