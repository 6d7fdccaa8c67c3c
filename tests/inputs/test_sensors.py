"""Channels, references, projectors, ranks and samples that must not change what is found."""

import mne
import numpy as np
import pytest

import mne_deepsrc as ds


def mix(case, matrix):
    """Return the case after a linear map of its sensors, applied to data and noise alike."""
    evoked, cov = case.evoked.copy(), case.cov.copy()
    evoked.data, cov["data"] = matrix @ evoked.data, matrix @ cov.data @ matrix.T
    return case.but(evoked=evoked, cov=cov)


@pytest.mark.slow
def test_a_channel_may_be_missing_or_bad_anywhere(case, method):
    names = [case.evoked.ch_names[row] for row in (0, 5, 31, 80, 90, 100)]
    kept = [name for name in case.evoked.ch_names if name not in names]
    tidy = case.but(
        evoked=case.evoked.copy().pick(kept),
        cov=case.cov.copy().pick_channels(kept),
        fwd=case.fwd.copy().pick_channels(kept),
    )
    evoked, cov, fwd = case.evoked.copy(), case.cov.copy(), case.fwd.copy()
    evoked.info["bads"], cov["bads"], fwd["info"]["bads"] = [names[0]], [names[3]], [names[1]]
    evoked.data[[0, 80]] = np.nan
    cov.data[80] = cov.data[:, 80] = fwd["sol"]["data"][5] = np.nan
    evoked.drop_channels(names[2])
    cov = mne.pick_channels_cov(cov, exclude=[names[4]])
    fwd.pick_channels([name for name in fwd.ch_names if name != names[5]])
    if method == "dipole":  # it takes no forward
        evoked.info["bads"] += [names[1], names[5]]
    evoked.set_eeg_reference(projection=True)
    untidy = case.but(evoked=evoked, cov=cov, fwd=fwd)
    untidy.check_same(method, tidy.check(method))
    if method != "sampling":
        residual, expected = untidy.call(method)[1], tidy.call(method)[1]
        assert residual.ch_names == kept
        np.testing.assert_allclose(residual.data, expected.data, rtol=1e-2, atol=1e-17)


def test_other_kinds_of_channel_are_ignored(case, method, clean):
    kinds = ["stim", "eog", "ecg", "ref_meg", "misc", "seeg"]
    extra = mne.create_info(kinds, case.evoked.info["sfreq"], kinds)
    extra = mne.EvokedArray(np.full((len(kinds), len(case.evoked.times)), np.nan), extra)
    evoked = case.evoked.copy().add_channels([extra], force_update_info=True)
    evoked.reorder_channels(kinds[:3] + case.evoked.ch_names + kinds[3:])
    case.but(evoked=evoked).check_same(method, clean)


def test_epochs_and_raw_in_another_order_with_a_stimulus_channel(case):
    fit = ds.fit_hierarchical_sp(case.evoked, case.fwd, case.cov)
    raw = mne.io.RawArray(case.evoked.data, case.evoked.info)
    stim = mne.io.RawArray(np.ones((1, 12)), mne.create_info(["STI"], 1000.0, "stim"))
    raw.add_channels([stim], force_update_info=True).reorder_channels(raw.ch_names[::-1])
    epochs = mne.EpochsArray(raw.get_data()[None], raw.info)
    expected = fit.to_stc().data
    assert expected.any()
    np.testing.assert_allclose(ds.apply_hierarchical_sp_raw(raw, fit).data, expected)
    np.testing.assert_allclose(ds.apply_hierarchical_sp_epochs(epochs, fit)[0].data, expected)


def test_a_bad_electrode_needs_no_position(case, coarse_src):
    info = case.evoked.info.copy()
    info["chs"][-1]["loc"][:] = np.nan
    with pytest.raises(ValueError, match="no position.*set_montage"):
        ds.make_division_forward(info, case.trans, coarse_src, case.bem)
    info["bads"] = info["ch_names"][-1:]
    fwd = ds.make_division_forward(info, case.trans, coarse_src, case.bem)
    np.testing.assert_allclose(fwd["sol"]["data"], case.fwd["sol"]["data"][:-1], 1e-6, 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("electrodes", [slice(78, None), [90], [90, 98]], ids=str)
def test_eeg_reference(case, method, clean, electrodes):
    matrix = np.eye(108)
    matrix[78:] -= matrix[electrodes].mean(axis=0)
    referenced = mix(case, matrix)
    names = np.array(case.evoked.ch_names)[electrodes].tolist()
    evoked = case.evoked.copy().set_eeg_reference(names)
    referenced.but(evoked=evoked).check_same(method, clean)


@pytest.mark.slow
def test_a_projector_removes_its_artifact_whether_active_or_not(case, method):
    vector = np.zeros(108)
    vector[2:78:3] = np.random.default_rng(0).standard_normal(26)
    vector /= np.linalg.norm(vector)
    content = dict(data=vector[None], col_names=case.evoked.ch_names, row_names=None)
    evoked = case.evoked.copy().add_proj(mne.Projection(data=content | dict(nrow=1, ncol=108)))
    expected = case.but(evoked=evoked).check(method)
    spoilt = evoked.copy()
    spoilt.data += 1e-11 * vector[:, None]
    case.but(evoked=spoilt).check_same(method, expected)
    projected = mix(case, np.eye(108) - np.outer(vector, vector))
    projected.but(evoked=spoilt.apply_proj()).check_same(method, expected)


@pytest.mark.slow
def test_diagonal_covariance(case, method):
    diagonal = case.cov.copy().as_diag()
    noisy = case.record(case.evoked.info, diagonal, nave=40_000)
    full = mne.Covariance(np.diag(diagonal.data), diagonal.ch_names, [], [], diagonal.nfree)
    noisy.check_same(method, noisy.but(cov=full).check(method))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mag", "grad", "eeg"])
def test_one_kind_of_sensor(case, method, kind):
    # One kind of sensor sees less, so the average is longer.
    quiet = case.record(case.evoked.info, case.cov, nave=40_000)
    quiet.but(evoked=quiet.evoked.pick(kind)).check(method, share=0.4)


@pytest.fixture(scope="module")
def opm(case, coarse_src):
    """Two-axis magnetometers 8 mm above the electrodes."""
    places = np.array([ch["loc"][:3] for ch in case.evoked.info["chs"][78:]])
    info = mne.create_info(2 * len(places), 1000.0, "mag")
    info["dev_head_t"] = mne.Transform("meg", "head")
    for index, ch in enumerate(info["chs"]):
        outward = places[index // 2] - [0, 0.01, 0.04]
        axes = np.linalg.svd(outward[None])[2]
        axes = np.roll(axes, -1 - index % 2, axis=0)
        place = places[index // 2] + 0.008 * outward / np.linalg.norm(outward)
        ch.update(loc=np.r_[place, axes.ravel()], coil_type=8002)  # QuSpin's second generation
    fwd = ds.make_division_forward(info, case.trans, coarse_src, case.bem)
    return case.record(info, ds.datasets.make_template_covariance(info), nave=40_000, fwd=fwd)


def test_opm(opm, method):
    opm.check(method, share=0.4)


@pytest.fixture(scope="module")
def in_a_sphere(case, coarse_src):
    sphere = mne.make_sphere_model((0, 0.01, 0.045), 0.1)
    fwd = ds.make_division_forward(case.evoked.info, case.trans, coarse_src, sphere)
    return case.record(case.evoked.info, case.cov, bem=sphere, fwd=fwd)


def test_sphere_model(in_a_sphere, method):
    in_a_sphere.check(method)


def test_one_sample(case, method):
    case.but(evoked=case.evoked.copy().crop(case.evoked.times[-1])).check(method)


def test_single_precision_and_sampling_rate(case, method, clean):
    info = case.evoked.info.copy()
    with info._unlock():
        info.update(sfreq=5000.0, lowpass=2500.0)
    evoked = mne.EvokedArray(case.evoked.data, info, nave=case.evoked.nave)
    evoked.data = evoked.data.astype(np.float32)
    fast = case.but(evoked=evoked)
    fast.check_same(method, clean)
    result = fast.call(method)[method == "sampling"]
    np.testing.assert_allclose(result.times, np.arange(12) / 5000, atol=1e-9)


def test_decimated(case, method):
    evoked = case.evoked.copy().decimate(3, offset=2, verbose="error")
    slow = case.but(evoked=evoked)
    slow.check(method)
    result = slow.call(method)[method == "sampling"]
    np.testing.assert_allclose(result.times, [0.002, 0.005, 0.008, 0.011], atol=1e-9)
