"""Dipole fits against fields from MNE's forward solver, MNE's own fit and real recordings."""

import logging
import warnings

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_deepsrc as ds

LEFT, RIGHT, DEEP = np.array([[-0.05, 0.01, 0.06], [0.05, 0.005, 0.06], [-0.012, 0.015, 0.045]])
MOMENT = np.array([10e-9, 60e-9, 20e-9])
NAVE = 100


@pytest.fixture(scope="module")
def sphere():
    return mne.make_sphere_model((0, 0.01, 0.04), 0.09)


@pytest.fixture(scope="module")
def simulate(info, noise_cov):
    """Return a maker of averages in which every sample is a new noise draw."""

    def make(sphere, pos, moments, n=1, picks=("mag", "eeg"), noise=1.0, course=1.0, tmin=0.0):
        evoked = mne.EvokedArray(np.zeros((info["nchan"], n)), info, tmin, nave=NAVE).pick(picks)
        pos = np.atleast_2d(pos)
        src = mne.setup_volume_source_space(pos=dict(rr=pos, nn=np.eye(3)[: len(pos)]))
        fwd = mne.make_forward_solution(evoked.info, None, src, sphere)
        cov = noise_cov.copy().pick_channels(evoked.ch_names, ordered=True).data
        draws = np.linalg.cholesky(cov) @ np.random.default_rng(0).normal(size=(len(cov), n))
        evoked.data = (fwd["sol"]["data"] @ np.ravel(moments))[:, None] * course
        evoked.data = evoked.data + noise * draws / np.sqrt(NAVE)
        return evoked.apply_proj()

    return make


@pytest.fixture(scope="module")
def clean(simulate, noise_cov, sphere):
    evoked = simulate(sphere, LEFT, MOMENT, 2)
    return evoked, *ds.fit_dipole_confidence(evoked, noise_cov, sphere)


def quietly(*args, **kwargs):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The (linear approximation|data do not need)")
        return ds.fit_dipole_confidence(*args, **kwargs)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "pos, gain, picks", [(LEFT, 1, "mag"), (DEEP, 4, ("mag", "eeg")), (LEFT, 2, "eeg")]
)
def test_coverage(simulate, noise_cov, sphere, pos, gain, picks):
    dip = quietly(simulate(sphere, pos, gain * MOMENT, 1000, picks), noise_cov, sphere)
    assert 0.93 <= dip.contains(pos).mean() <= 0.97


@pytest.mark.slow
def test_pair_is_found_numbered_and_covered(simulate, noise_cov, sphere):
    evoked = simulate(sphere, [RIGHT, LEFT], [2 * MOMENT] * 2, 200, "eeg")
    dip = quietly(evoked, noise_cov, sphere, n_dipoles=2, level=0.8, n_jobs=2)
    assert mne.utils.logger.level == logging.WARNING
    assert_array_equal(dip.times, evoked.times.repeat(2))
    assert dip.needed.all()
    for index, truth in enumerate([LEFT, RIGHT]):
        assert 0.72 < dip[dip.dipole_index == index].contains(truth).mean() < 0.88
    guess = np.array([RIGHT, LEFT]) + 0.008
    started = quietly(evoked, noise_cov, sphere, n_dipoles=2, guess=guess, tmax=0)
    assert_allclose(started.pos, dip.pos[1::-1], atol=3e-4)


def test_volume_grows_as_the_cube_of_the_noise(clean, noise_cov, sphere):
    evoked, dip, _ = clean
    noisier = evoked.copy()
    noisier.nave = NAVE // 4
    assert_allclose(quietly(noisier, noise_cov, sphere).volume, 8 * dip.volume, rtol=0.01)
    assert_allclose(dip.conf["vol"], dip.volume)


def test_agrees_with_mne(simulate, noise_cov, sphere):
    evoked = simulate(sphere, LEFT, MOMENT, 1, "meg")
    dip, residual = ds.fit_dipole_confidence(evoked, noise_cov, sphere, accuracy="normal")
    scaled = noise_cov.copy()
    scaled["data"] = scaled.data / NAVE
    peer, peer_residual = mne.fit_dipole(evoked, scaled, sphere)
    assert_allclose(dip.pos, peer.pos, atol=2e-4)
    assert_allclose(dip.ori, peer.ori, atol=0.01)
    for name in ("amplitude", "gof", "khi2", "nfree"):
        assert_allclose(getattr(dip, name), getattr(peer, name), rtol=0.01)
    for key, limit in peer.conf.items():
        assert_allclose(dip.conf[key], limit, rtol=0.02)
    assert np.linalg.norm(residual.data - peer_residual.data) < 0.05 * np.linalg.norm(residual.data)


def test_bem_and_covariance_file(simulate, noise_cov, sphere, bem, tmp_path):
    noise_cov.save(tmp_path / "é b-cov.fif")
    dip = mne.Dipole([0], [LEFT], [np.linalg.norm(MOMENT)], [MOMENT / np.linalg.norm(MOMENT)], [1])
    evoked = simulate(sphere, LEFT, MOMENT, picks="eeg")
    fwd = mne.make_forward_dipole(dip, bem, evoked.info, "fsaverage")[0]
    evoked.data = fwd["sol"]["data"] * 3 * dip.amplitude
    found, _ = ds.fit_dipole_confidence(evoked, tmp_path / "é b-cov.fif", bem, "fsaverage")
    assert_allclose(found.pos[0], LEFT, atol=1e-4)
    assert_allclose(found.amplitude, 3 * dip.amplitude, rtol=0.01)
    with pytest.raises(ValueError, match="needs trans"):
        ds.fit_dipole_confidence(evoked, noise_cov, bem)


def test_patent_scaling_follows_its_equations(simulate, sphere):
    def unit_fields(pos):
        return np.hstack([simulate(sphere, pos, q, 1, "mag", noise=0).data for q in np.eye(3)])

    evoked, level = simulate(sphere, LEFT, MOMENT, 1, "mag", noise=0), 10e-15
    cov = mne.make_ad_hoc_cov(evoked.info, std=dict(mag=level * np.sqrt(NAVE)))
    dip = quietly(evoked, cov, sphere, region="patent")
    data, change = evoked.data[:, 0], []
    for step in 1e-4 * np.eye(3):
        fields = unit_fields(LEFT + step)
        change.append((fields @ np.linalg.pinv(fields, rcond=1e-5) @ data - data) / 1e-4)
    axes, singular, _ = np.linalg.svd(change, full_matrices=False)
    assert_allclose(dip.lengths[0], level * np.sqrt(len(data)) / singular[::-1], rtol=0.01)
    assert_allclose(np.abs(dip.axes[0] @ axes[:, ::-1]), np.eye(3), atol=0.05)


@pytest.mark.slow
def test_window_and_counts(simulate, noise_cov, sphere):
    evoked = simulate(sphere, [LEFT, RIGHT], [MOMENT] * 2, 12, course=np.linspace(0.5, 1, 12))
    options = dict(tmin=0.002, n_dipoles=2, fixed_position=True)
    dip, residual = ds.fit_dipole_confidence(evoked, noise_cov, sphere, **options)
    assert_array_equal(residual.times, evoked.times[2:])
    assert len(np.unique(dip.pos, axis=0)) == 2
    assert_allclose(dip.pos[:2], [LEFT, RIGHT], atol=2e-3)
    assert_allclose(dip.amplitude[::2], np.linalg.norm(MOMENT) * np.linspace(0.5, 1, 12)[2:], 0.15)
    needed, table, fits = ds.compare_dipole_counts(evoked, noise_cov, sphere, tmin=0.002)
    assert needed == 2
    assert_allclose(fits[2].pos, dip.pos, atol=1e-4)
    assert (np.diff(table["gof"]) > 0).all()
    assert table["max_volume"][2] > 100 * table["max_volume"][1]
    assert (
        ds.compare_dipole_counts(
            simulate(sphere, LEFT, 0 * MOMENT, 5), noise_cov, sphere, max_dipoles=1
        )[0]
        == 0
    )


def test_surplus_dipole_shows(clean, noise_cov, sphere):
    with pytest.warns(RuntimeWarning, match="do not need 2 of the 4"):
        dip, _ = ds.fit_dipole_confidence(clean[0], noise_cov, sphere, n_dipoles=2)
    assert_allclose(dip.pos[dip.needed], [LEFT] * 2, atol=5e-3)
    assert (dip.volume[~dip.needed] > 10 * dip.volume[dip.needed]).all()


@pytest.mark.slow
def test_centre_of_a_sphere(simulate, noise_cov, sphere):
    truth = sphere["r0"] + [0.001, 0, 0.0005]
    evoked = simulate(sphere, truth, 20 * MOMENT, 20, "mag")
    with pytest.warns(RuntimeWarning, match="linear approximation fails"):
        ds.fit_dipole_confidence(evoked, noise_cov, sphere)
    dip, _ = ds.fit_dipole_confidence(evoked, noise_cov, sphere, region="profile")
    assert dip.contains(truth).sum() >= 17  # a 95% region does so in 98 of 100 such runs


def test_noise_from_the_baseline(simulate, sphere):
    course = np.arange(800) >= 300
    evoked = simulate(sphere, LEFT, 4 * MOMENT, 800, "eeg", course=course, tmin=-0.3)
    evoked.nave = 1  # the baseline shows the noise as it is
    assert 0.92 < quietly(evoked, None, sphere, tmin=0).contains(LEFT).mean() < 0.98
    with pytest.raises(ValueError, match="holds 0 independent samples"):
        ds.fit_dipole_confidence(evoked.copy().crop(0), None, sphere)
    evoked.data[:, :300] = 0
    with pytest.raises(ValueError, match="baseline is flat"):
        ds.fit_dipole_confidence(evoked, None, sphere)


def test_known_position_and_coregistration(simulate, noise_cov, sphere):
    size = np.linalg.norm(MOMENT)
    evoked = simulate(sphere, LEFT, MOMENT, 300, "eeg")
    dip = quietly(evoked, noise_cov, sphere, pos=LEFT, ori=-MOMENT / size)
    assert 0.91 < (np.abs(dip.amplitude + size) < dip.conf["qlong"]).mean() < 0.99
    assert dip.contains(LEFT).all() and dip.needed.all() and not dip.volume.any()
    dip = quietly(evoked, noise_cov, sphere, pos=LEFT, tmax=0, coreg_shift=2, coreg_rotation=3)
    rng = np.random.default_rng(0)
    turned = np.cross(rng.normal(0, np.deg2rad(3), (20_000, 3)), LEFT - sphere["r0"])
    scatter = np.cov((turned + rng.normal(0, 2e-3, turned.shape)).T)
    assert_allclose(dip.pos_cov[0], scatter, atol=0.03 * scatter.max())


def test_untidy_input_gives_the_same_fit_and_is_left_alone(clean, noise_cov, sphere):
    evoked, dip, _ = clean
    untidy = evoked.copy()
    untidy.reorder_channels(evoked.ch_names[::-1])
    eeg = mne.pick_types(untidy.info, eeg=True)
    untidy.data[eeg] -= untidy.data[eeg[0]]
    extra = mne.create_info(["STI", "EOG", "lost"], evoked.info["sfreq"], ["stim", "eog", "eeg"])
    extra["bads"] = ["lost"]
    untidy.add_channels([mne.EvokedArray(np.full((3, 2), np.nan), extra)], force_update_info=True)
    untidy.info["bads"] = ["lost"]
    untidy.data = untidy.data.astype(np.float32)
    before = untidy.data.copy(), noise_cov.data.copy()
    found, residual = ds.fit_dipole_confidence(untidy, noise_cov, sphere)
    assert_allclose(found.pos, dip.pos, atol=1e-6)
    assert_allclose(found.lengths, dip.lengths, rtol=1e-3)
    assert set(residual.ch_names) == set(evoked.ch_names)
    assert_array_equal(untidy.data, before[0])
    assert_array_equal(noise_cov.data, before[1])


def test_silent_sample(clean, noise_cov, sphere):
    evoked = clean[0].copy()
    evoked.data[:, 0] = 0
    dip = quietly(evoked, noise_cov, sphere, n_dipoles=2)
    assert not dip.needed[:2].any() and not dip.amplitude[:2].any()
    assert np.isfinite(dip.to_data_frame().to_numpy(float)).all()


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(level=95), "level must be above 0 and below 1"),
        (dict(n_dipoles=0), "at least 1"),
        (dict(n_dipoles=9), "at most 8"),
        (dict(n_dipoles=2, rank=dict(meg=5, eeg=5)), "rank above 12"),
        (dict(region="bootstrap"), "one of 'linear'"),
        (dict(guess=1000 * LEFT), "millimetres"),
        (dict(guess=LEFT, n_dipoles=2), r"shape \(2, 3\)"),
        (dict(guess=LEFT, pos=LEFT), "not both"),
        (dict(pos=2 * LEFT), "mm outside"),
        (dict(ori=[1, 0, 0]), "ori needs pos"),
        (dict(pos=LEFT, ori=[1, 1, 0]), "unit vectors"),
        (dict(tmin=1.0), "No sample"),
        (dict(min_dist=-1), "min_dist"),
    ],
)
def test_bad_options(clean, noise_cov, sphere, options, message):
    with pytest.raises(ValueError, match=message):
        ds.fit_dipole_confidence(clean[0], noise_cov, sphere, **options)


@pytest.mark.parametrize("value, message", [(np.nan, "NaN"), (0, "all zero")])
def test_bad_data(clean, noise_cov, sphere, value, message):
    evoked = clean[0].copy()
    evoked.data[:] = value
    with pytest.raises(ValueError, match=message):
        ds.fit_dipole_confidence(evoked, noise_cov, sphere)


def test_wrong_nave_is_reported(simulate, noise_cov, sphere):
    evoked = simulate(sphere, LEFT, 9 * MOMENT, 41, "eeg", course=np.arange(41) == 40, tmin=-0.04)
    evoked.nave = 2
    with pytest.warns(RuntimeWarning, match="baseline's variance is 0.0"):
        quietly(evoked, noise_cov, sphere, tmin=0)


def test_real_auditory_pair(real_data, auditory):
    model = mne.make_bem_model("sample", 3, [0.3], real_data / "subjects")
    head = mne.make_bem_solution(model), real_data / "recordings" / "audvis-trans.fif"
    evoked, cov = auditory[0].copy().pick("meg"), auditory[1]
    for fixed in (False, True):
        dip = quietly(evoked, cov, *head, n_dipoles=2, tmin=0.085, tmax=0.1, fixed_position=fixed)
        error = dip.pos.reshape(-1, 2, 3) - [[-0.061, 0.004, 0.058], [0.056, 0.013, 0.063]]
        assert np.linalg.norm(error, axis=-1).max() < 0.015
        assert dip.needed.all()
        assert dip.amplitude.max() < 70e-9  # a radial moment that chased noise would triple it


@pytest.mark.parametrize("name", ["audvis_sss_raw.fif", "ctf_comp_raw.fif"])
def test_real_maxwell_filtered_and_compensated_sensors(real_data, name):
    raw = mne.io.read_raw_fif(real_data / "recordings" / name, preload=True)
    raw.pick(["meg", "ref_meg"] if "ctf" in name else "meg")
    sphere = mne.make_sphere_model((0, 0, 0.04), None)
    if "ctf" in name:
        cov = mne.make_ad_hoc_cov(raw.info)
    else:
        cov = mne.compute_raw_covariance(raw, rank="info", verbose="error")
    truth = mne.Dipole([0], [[-0.04, 0, 0.07]], [1e-7], [[0, 1, 0]], [1])
    fwd = mne.make_forward_dipole(truth, sphere, raw.info)[0]
    evoked = mne.EvokedArray(np.zeros((raw.info["nchan"], 1)), raw.info, nave=400)
    evoked.data[[raw.ch_names.index(n) for n in fwd.ch_names]] = 1e-7 * fwd["sol"]["data"]
    dip, _ = ds.fit_dipole_confidence(evoked, cov, sphere)
    assert_allclose(dip.pos, truth.pos, atol=2e-4)
    assert ("ctf" in name) or dip.nfree[0] < 70


def test_real_eeg_without_a_covariance_in_any_reference(real_data):
    fname = real_data / "recordings" / "erp_core_p3" / "sub-015_ses-P3_task-P3_ave.fif"
    evoked = mne.read_evokeds(fname, 0)
    sphere = mne.make_sphere_model("auto", "auto", evoked.info)
    options = dict(tmin=0.35, tmax=0.45, fixed_position=True)
    dip = quietly(evoked, None, sphere, **options)
    other = quietly(evoked.copy().set_eeg_reference(["Cz"]), None, sphere, **options)
    assert_allclose(other.pos, dip.pos, atol=1e-4)
    assert_allclose(other.lengths, dip.lengths, rtol=0.02)
