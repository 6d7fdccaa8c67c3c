"""Real Maxwell-filtered, compensated and re-referenced recordings, through every method."""

import mne
import numpy as np
import pytest

import mne_deepsrc as ds


def add_dipole(case, info, process, noise, cov, **changes):
    """Return a case whose dipole's field goes through ``process`` and joins real noise."""
    clean = case.record(info, mne.make_ad_hoc_cov(info), nave=1e20, **changes)
    data = process(clean.evoked.data) + noise[:, :12] / np.sqrt(40_000)
    return clean.but(evoked=mne.EvokedArray(data, info, nave=40_000), cov=cov)


@pytest.fixture(scope="module")
def maxwell(real_data, case, coarse_src):
    raw = mne.io.read_raw_fif(real_data / "recordings" / "audvis_sss_raw.fif").pick("meg")
    raw.info["dev_head_t"] = case.evoked.info["dev_head_t"].copy()
    noise = raw.get_data()
    noise -= noise.mean(axis=1, keepdims=True)
    cov = mne.Covariance(np.cov(noise), raw.ch_names, [], [], noise.shape[1] - 1)
    # The filter leaves the data in the span of its 69 components.
    scale = np.where(np.array(raw.get_channel_types()) == "mag", 100.0, 1.0)[:, None]
    span = np.linalg.svd(scale * noise, full_matrices=False)[0][:, :69]
    fwd = ds.make_division_forward(raw.info, case.trans, coarse_src, case.bem)

    def process(data):
        return span @ (span.T @ (scale * data)) / scale

    return add_dipole(case, raw.info, process, noise[:, ::20], cov, fwd=fwd)


# The filter changes the dipole's field, by more than the noise.
@pytest.mark.filterwarnings("ignore:The residual is not the stated noise")
def test_maxwell_filtered(maxwell, method):
    found = maxwell.check(method, share=0.4)
    maxwell.check_same(method, found, rank=dict(meg=69))


@pytest.mark.parametrize("rank", [None, "info"])
def test_maxwell_rank_and_residual(maxwell, rank):
    op = ds.make_hierarchical_operator(maxwell.evoked.info, maxwell.fwd, maxwell.cov, rank=rank)
    assert op.rank == 69
    # Noise holds no source, so all of it is left over.
    noise = maxwell.evoked.copy()
    noise.data = maxwell.cov.data[:, :12] / np.sqrt(noise.nave * np.diag(maxwell.cov.data)[:12])
    stc, residual = ds.apply_hierarchical_sp(noise, op, return_residual=True)
    assert not stc.data.any()
    size = np.abs(noise.data).max(axis=1, keepdims=True)
    np.testing.assert_allclose(residual.data / size, noise.data / size, atol=1e-3)


@pytest.fixture(scope="module")
def ctf(real_data, case, coarse_src, subjects_dir):
    """The field is computed without compensation at coils and references, then MNE compensates."""
    case = case.but(bem=ds.datasets.make_template_bem(subjects_dir, ico=2, conductivity=[0.3]))
    raw = mne.io.read_raw_fif(real_data / "recordings" / "ctf_comp_raw.fif").pick(
        ["meg", "ref_meg"]
    )
    raw.info["dev_head_t"] = ds.datasets.make_template_info(meg="ctf275")["dev_head_t"]
    raw.load_data().apply_gradient_compensation(0)
    plain = mne.create_info(raw.ch_names, 1000.0, "mag")
    plain["dev_head_t"] = raw.info["dev_head_t"]
    for ch, real in zip(plain["chs"], raw.info["chs"]):
        ch.update(loc=real["loc"], coil_type=real["coil_type"])
    field = case.record(plain, mne.make_ad_hoc_cov(plain), nave=1e20).evoked.data
    raw = mne.io.RawArray(field, raw.info).apply_gradient_compensation(3)
    evoked = mne.EvokedArray(raw.get_data(), raw.info, nave=4000)
    evoked.info["bads"] = [evoked.ch_names[100]]
    evoked.data[100] = np.nan
    fwd = ds.make_division_forward(evoked.info, case.trans, coarse_src, case.bem)
    return case.but(
        evoked=evoked, cov=mne.make_ad_hoc_cov(evoked.info, std=dict(mag=3e-13)), fwd=fwd
    )


def test_compensated_with_a_bad_channel(ctf, method):
    ctf.check(method, share=0.4)


def test_compensated_fields_equal_mnes_compensation_of_plain_fields(ctf, tmp_path):
    dip, residual = ctf.call("dipole")
    assert dip.gof[-1] > 99.99
    mne.write_forward_solution(tmp_path / "a-fwd.fif", ctf.fwd)
    fwd = mne.read_forward_solution(tmp_path / "a-fwd.fif")
    ctf.but(fwd=fwd).check("sampling", share=0.4)
    raw = mne.io.RawArray(np.nan_to_num(ctf.evoked.data), ctf.evoked.info)
    evoked = mne.EvokedArray(raw.apply_gradient_compensation(1).get_data(), raw.info)
    with pytest.raises(ValueError, match="grade 1 and the forward has grade 3"):
        ctf.but(fwd=fwd, evoked=evoked).call("evidence")


def test_compensated_without_reference_channels(ctf, coarse_src):
    info = mne.pick_info(ctf.evoked.info, mne.pick_types(ctf.evoked.info, meg=True, ref_meg=False))
    with pytest.warns(RuntimeWarning, match="grade 3 but lack reference channels.*Keep"):
        ds.make_division_forward(info, ctf.trans, coarse_src, ctf.bem)


@pytest.fixture(scope="module")
def p3(real_data, case, coarse_src):
    path = real_data / "recordings" / "erp_core_p3" / "sub-015_ses-P3_task-P3_ave.fif"
    evoked = mne.read_evokeds(path)[0].pick("eeg")
    cov = mne.make_ad_hoc_cov(evoked.info, std=dict(eeg=2e-6))
    fwd = ds.make_division_forward(evoked.info, case.trans, coarse_src, case.bem)
    return case.but(evoked=evoked.crop(0.35, 0.39), cov=cov, fwd=fwd)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:mne_deepsrc")  # a P3 is not one source
def test_real_eeg_in_any_reference(p3, method):
    assert p3.evoked.info["custom_ref_applied"]
    found = p3.run(method)
    assert 1e-8 < np.linalg.norm(found.moment) < 1e-6
    for reference in ("average", ["Cz"], ["P7", "P8"]):
        p3.but(evoked=p3.evoked.copy().set_eeg_reference(reference)).check_same(method, found)


def test_the_real_aseg_at_3_mm(real_data):
    subjects_dir = real_data / "subjects"
    src = ds.setup_hierarchical_source_space("sample", subjects_dir, cortex_spacing=30)
    divisions = ds.get_divisions(src)
    assert len(divisions.deep_structures) == 15
    names = ["Left-Thalamus-Proper", "Right-Putamen", "Left-Amygdala"]
    theirs = mne.setup_volume_source_space(
        "sample",
        3.0,
        "aseg.mgz",
        volume_label=names,
        add_interpolator=False,
        subjects_dir=subjects_dir,
    )
    for space in theirs:
        rows = divisions.select(space["seg_name"])
        centre = np.average(divisions.centroid[rows], axis=0, weights=divisions.size[rows])
        assert np.linalg.norm(centre - space["rr"][space["vertno"]].mean(axis=0)) < 0.002
