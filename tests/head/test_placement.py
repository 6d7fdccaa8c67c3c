"""Nets and digitised heads on an anatomy, against places that are known."""

import mne
import numpy as np
import pytest
from mne.transforms import apply_trans, rotation, translation

import mne_deepsrc as ds
from mne_deepsrc.forward._electrodes import electrode_positions
from mne_deepsrc.forward._geometry import read_trans
from mne_deepsrc.head._placement import place_by_fit
from mne_deepsrc.head.template._surfaces import ADULT
from mne_deepsrc.source_space._anatomy import mri_to_mni

BRAIN = np.array([[0, -20, 5], [-55, -22, 10], [37, -22, 52], [0, -85, 5], [0, 50, 10]]) / 1000


def cap(kind, names=None):
    montage = mne.channels.make_standard_montage(kind)
    return mne.create_info(names or montage.ch_names, 250.0, "eeg").set_montage(montage)


@pytest.fixture
def on_template(subject, subjects_dir):
    def place(info):
        placed = place_by_fit(info, subjects_dir / subject, scalable=True)
        to_mri = np.linalg.inv(placed.mri_head_t["trans"])
        electrodes = electrode_positions(placed.info)
        return {
            name: apply_trans(to_mri, p) / placed.scale for name, p in electrodes.items()
        }, placed

    return place


@pytest.fixture(scope="module")
def sites():
    """MNE's 10-05 positions on fsaverage's scalp, in its MRI frame."""
    if "fsaverage_1005" not in mne.channels.get_builtin_montages():
        pytest.skip("This MNE has no positions on fsaverage")
    return mne.channels.make_standard_montage("fsaverage_1005").get_positions()["ch_pos"]


@pytest.mark.parametrize("kind", ["biosemi64", "easycap-M1", "spherical_1020", "no positions"])
def test_a_standard_cap_goes_to_its_sites(on_template, sites, kind):
    info = cap("biosemi32").set_montage(None) if kind == "no positions" else cap(kind)
    found, placed = on_template(info)
    assert placed.size == 1 and len(found) == info["nchan"]
    assert max(np.linalg.norm(found[n] - sites[n]) for n in found if n in sites) < 0.008


@pytest.mark.parametrize(
    "kind, same",
    [
        ("biosemi128", dict(A1="Cz", C21="Fz", A19="Pz", A23="Oz", D23="T7", B26="T8", D19="C3")),
        ("GSN-HydroCel-129", dict(Cz="Cz", E62="Pz", E75="Oz", E36="C3", E104="C4", E22="Fp1")),
    ],
)
def test_a_net_with_other_names_meets_its_makers_equivalents(on_template, sites, kind, same):
    info = cap(kind)
    found = on_template(info)[0]
    assert max(np.linalg.norm(found[own] - sites[site]) for own, site in same.items()) < 0.012
    for ch in info["chs"]:  # as other programs save it
        ch["loc"][:3] = 100 * (ch["loc"][[1, 0, 2]] * [1, -1, 1] - [0, 0, 0.035])
    again = on_template(info)[0]
    np.testing.assert_allclose(list(again.values()), list(found.values()), atol=2e-4)


@pytest.mark.parametrize("scale", [0.8, 0.93, 1.06])
@pytest.mark.parametrize("fiducials", [True, False])
def test_the_size_and_pose_of_a_digitised_head(on_template, scale, fiducials):
    rng = np.random.default_rng(0)
    true = ds.datasets.make_template_info(meg=None, eeg="GSN-HydroCel-129").get_montage()
    true = true.get_positions()
    move = np.eye(4) if fiducials else translation(0.004, -0.01, -0.03) @ rotation(0.08, 0, 0.03)
    move = move @ np.diag([*scale * ADULT, 1])
    points = apply_trans(move, list(true["ch_pos"].values())) + rng.normal(0, 0.0015, (129, 3))
    points[5] += 0.04  # a slip of the stylus
    marks = (
        {key: scale * ADULT * true[key] for key in ("lpa", "nasion", "rpa")} if fiducials else {}
    )
    names = [f"x{n}" for n in range(129)]
    montage = mne.channels.make_dig_montage(dict(zip(names, points)), **marks, coord_frame="head")
    placed = on_template(mne.create_info(names, 250.0, "eeg").set_montage(montage, verbose=40))[1]
    assert placed.size == pytest.approx(scale, abs=0.011)
    expected = apply_trans(move @ read_trans("fsaverage")["trans"], BRAIN)
    found = apply_trans(placed.mri_head_t, placed.scale * BRAIN)
    assert np.linalg.norm(found - expected, axis=1).max() < 0.003
    assert ("child" in " ".join(placed.assumptions)) == (scale == 0.8)


def test_a_real_head_on_its_own_scalp_and_on_the_template(real_data, auditory, on_template):
    info, folder = auditory[0].info, real_data / "subjects" / "sample"
    measured = read_trans(real_data / "recordings" / "audvis-trans.fif")
    brain = apply_trans(np.linalg.inv(mri_to_mni("sample", folder.parent)), BRAIN)
    expected = apply_trans(measured, brain)

    def error(trans, points):
        return np.linalg.norm(apply_trans(trans, points) - expected, axis=1).mean()

    peer = mne.coreg.Coregistration(info, "sample", folder.parent).fit_fiducials().fit_icp(30)
    own = place_by_fit(info, folder, scalable=False).mri_head_t
    assert error(own, brain) < error(read_trans(peer.trans), brain) < 0.012
    placed = on_template(info)[1]
    fitted = error(placed.mri_head_t, placed.scale * BRAIN)
    assert fitted < min(0.015, error(read_trans("fsaverage"), BRAIN))
