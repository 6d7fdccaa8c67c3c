"""Multiple sparse priors through the public calls. MNE simulates the data, off the grid."""

import pickle

import mne
import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import mne_deepsrc as ds

TRUE = np.array([[-0.043, 0.012, 0.071], [0.031, -0.026, 0.058]])
NAVE = 50
WAVES = 60e-9 * np.sin(np.outer([1, 2], np.linspace(0, np.pi, 40)))


def dipole_forward(info, head, rr, nn):
    src = mne.setup_volume_source_space(pos=dict(rr=np.array(rr), nn=np.array(nn, float)))
    return mne.make_forward_solution(info, None, src, head)


def record(info, fwd, cov, currents, seed=0):
    """Return the average for currents along the forward's normals."""
    gain = mne.convert_forward_solution(fwd, force_fixed=True)["sol"]["data"]
    noise = np.random.default_rng(seed).normal(size=(len(gain), currents.shape[1]))
    return mne.EvokedArray(
        gain @ currents + np.sqrt(cov.data / NAVE)[:, None] * noise, info, nave=NAVE
    )


def peak_errors(stc, fwd, true=TRUE):
    power = np.sum(stc.data.reshape(len(stc.data), -1) ** 2, axis=1)
    nearest = np.linalg.norm(fwd["source_rr"][:, None] - true, axis=2).argmin(axis=1)
    peaks = [np.argmax(power * (nearest == k)) for k in range(len(true))]
    return np.linalg.norm(fwd["source_rr"][peaks] - true, axis=1)


@pytest.fixture(scope="module")
def sensors(info):
    return mne.pick_info(info, np.r_[0:306:7, 306:366:2])


@pytest.fixture(scope="module")
def head():
    return mne.make_sphere_model((0, 0.01, 0.045), 0.095)


@pytest.fixture(scope="module")
def cov(sensors):
    return mne.make_ad_hoc_cov(sensors, dict(mag=1e-13, grad=3e-12, eeg=2e-6))


@pytest.fixture(scope="module")
def fwd(sensors, head):
    src = mne.setup_volume_source_space(pos=12.0, sphere=(0, 0.01, 0.045, 0.07), mindist=0)
    return mne.make_forward_solution(sensors, None, src, head)


@pytest.fixture(scope="module")
def true_fwd(sensors, head):
    return dipole_forward(sensors, head, TRUE, [[0, 1, 0], [0, 0.6, 0.8]])


@pytest.fixture(scope="module")
def evoked(sensors, true_fwd, cov):
    return record(sensors, true_fwd, cov, WAVES)


@pytest.fixture(scope="module")
def priors(fwd):
    return ds.make_sparse_priors(fwd, n_regions=300, rng=0)


@pytest.fixture(scope="module")
def fit(evoked, fwd, cov, priors):
    return ds.fit_sparse_priors(evoked, fwd, cov, priors=priors)


@pytest.mark.parametrize(
    "picks, method, with_cov",
    [("all", "greedy", True), ("all", "ard", False), ("eeg", "both", False), ("meg", "both", True)],
)
def test_two_sources_are_found(evoked, fwd, cov, picks, method, with_cov):
    data = evoked.copy().pick(picks)
    stc = ds.apply_sparse_priors(data, fwd, cov if with_cov else None, method=method, rng=0)
    assert isinstance(stc, mne.VolSourceEstimate) and stc.shape == (fwd["nsource"], 40)
    # One step of the grid; the greedy search's smoother peak may take a diagonal one.
    assert peak_errors(stc, fwd).max() < (0.017 if method == "greedy" else 0.012)


def test_currents_are_in_ampere_metres_and_explain_the_data(evoked, fwd, cov, priors, fit):
    before = pickle.dumps((evoked.data, fwd["sol"]["data"], cov.data, priors.weights.data))
    stc, residual = ds.apply_sparse_priors(
        evoked, fwd, cov, priors=priors, pick_ori="vector", return_residual=True
    )
    assert before == pickle.dumps((evoked.data, fwd["sol"]["data"], cov.data, priors.weights.data))
    assert_allclose(stc.data[fwd["source_rr"][:, 0] < 0, 1].sum(axis=0), WAVES[0], atol=12e-9)
    field = evoked.copy()
    field.data = evoked.data - fwd["sol"]["data"] @ stc.data.reshape(-1, 40)
    scale = np.sqrt(cov.data / NAVE)[:, None]
    assert_allclose(residual.data / scale, field.apply_proj().data / scale, atol=1e-5)
    assert np.mean((residual.data / scale) ** 2) == pytest.approx(1, abs=0.15)
    left = np.sum((residual.data / scale) ** 2) / np.sum(
        (evoked.copy().apply_proj().data / scale) ** 2
    )
    assert fit.explained_variance == pytest.approx(1 - left)
    assert fit.converged and len(fit.temporal_modes) == 2 and "300 components" in repr(fit)


def test_everything_matches_the_exact_gaussian_model(sensors, true_fwd, cov):
    currents = 30e-9 * np.random.default_rng(1).normal(size=(2, 8))
    evoked = record(sensors, true_fwd, cov, currents).pick("grad")
    evoked.data += 0.4e-12 * np.random.default_rng(2).normal(size=evoked.data.shape)
    priors = ds.make_sparse_priors(true_fwd, n_regions=0, components=list(np.eye(2)))
    fit = ds.fit_sparse_priors(
        evoked, true_fwd, cov, priors=priors, method="ard", orientation="fixed",
        n_temporal_modes=8, hyperprior=(-32, 1e9), tol=1e-10,
    )  # fmt: skip
    fixed = mne.convert_forward_solution(true_fwd, force_fixed=True).pick_channels(evoked.ch_names)
    sd = 3e-12 / np.sqrt(NAVE)
    gain, data = 1e-8 * fixed["sol"]["data"].astype(float) / sd, evoked.data / sd

    def covariance(h):
        return np.exp(h[0]) * np.eye(len(data)) + gain * np.exp(h[1:]) @ gain.T

    best = optimize.minimize(
        lambda h: -stats.multivariate_normal(cov=covariance(h)).logpdf(data.T).sum(),
        np.zeros(3),
        jac="3-point",
    )
    noise, *sources = np.exp(best.x)
    assert fit.noise_hyperparameters == pytest.approx(dict(meg=noise), rel=1e-4)
    assert_allclose(1e16 * fit.hyperparameters, sources, rtol=1e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    posterior = np.linalg.inv(gain.T @ gain / noise + np.diag(1 / np.array(sources)))
    assert_allclose(1e16 * fit.posterior_variance, np.diag(posterior), rtol=1e-4)
    assert_allclose(1e8 * fit.to_stc().data, np.abs(posterior @ gain.T @ data / noise), atol=1e-4)


def test_untidy_input_gives_the_same_fit(evoked, fwd, cov, priors, tmp_path):
    bad = evoked.ch_names[3]
    clean = ds.fit_sparse_priors(evoked.copy().drop_channels(bad), fwd, cov, priors=priors)
    untidy = evoked.copy().set_eeg_reference([evoked.ch_names[-1]])
    untidy.data[3] = np.nan
    extra = mne.EvokedArray(np.ones((1, 40)), mne.create_info(["EOG"], 1000.0, "eog"), nave=NAVE)
    untidy.add_channels([extra], force_update_info=True).reorder_channels(untidy.ch_names[::-1])
    marked = cov.copy()
    marked["bads"] = [bad]
    fwd.save(tmp_path / "a-fwd.fif")
    other = ds.fit_sparse_priors(
        untidy, mne.read_forward_solution(tmp_path / "a-fwd.fif"), marked, priors=priors
    )
    assert other.free_energy == pytest.approx(clean.free_energy, abs=0.01)
    assert_allclose(other.to_stc().data, clean.to_stc().data, atol=1e-12)
    assert_allclose(ds.compare_models([clean, other]).fixed_effects, 0.5, atol=0.01)


@pytest.mark.parametrize("with_cov", [True, False])
def test_one_sample_and_noise_free_data(sensors, evoked, true_fwd, fwd, cov, priors, with_cov):
    silent = mne.make_ad_hoc_cov(sensors, dict(mag=0.0, grad=0.0, eeg=0.0))
    for data in (evoked.copy().crop(0.01, 0.01), record(sensors, true_fwd, silent, WAVES)):
        stc = ds.apply_sparse_priors(data, fwd, cov if with_cov else None, priors=priors)
        assert peak_errors(stc, fwd).max() < 0.02


@pytest.mark.slow
def test_free_energy_prefers_the_true_head(sensors, head, fwd, cov, priors):
    shift = mne.Transform("head", "mri", mne.transforms.translation(0.01, 0, 0))
    moved = mne.make_sphere_model((-0.01, 0.01, 0.045), 0.095)
    src = mne.setup_volume_source_space(pos=12.0, sphere=(0, 0.01, 0.045, 0.07), mindist=0)
    wrong = mne.make_forward_solution(sensors, shift, src, moved)
    rng = np.random.default_rng(0)
    rr, nn = rng.uniform(-0.03, 0.03, (12, 3)) + [0, 0.01, 0.06], rng.normal(size=(12, 3))
    sources = dipole_forward(sensors, head, rr, nn / np.linalg.norm(nn, axis=1, keepdims=True))
    group = [record(sensors, sources, cov, 3 * np.eye(12)[:, [k]] * WAVES[0], k) for k in range(12)]
    fits = [[ds.fit_sparse_priors(e, f, cov, priors=priors) for f in (fwd, wrong)] for e in group]
    assert ds.compare_models(fits).protected_exceedance[0] > 0.9

    def reduced(**options):
        return [
            ds.fit_sparse_priors(group[0], f, cov, priors=priors, n_spatial_modes=20, **options)
            for f in (fwd, wrong)
        ]

    assert ds.compare_models(reduced(reference_fwd=fwd)).log_evidence.shape == (1, 2)
    with pytest.raises(ValueError, match="same reference_fwd"):
        ds.compare_models(reduced())


@pytest.mark.slow
def test_fits_of_different_data_are_refused(evoked, fwd, cov, priors, fit):
    for data, noise, options, message in [
        (evoked.copy().crop(0, 0.03), cov, {}, "their data"),
        (mne.combine_evoked([evoked], [1.01]), None, {}, "their data"),
        (evoked.copy().shift_time(0).apply_function(lambda x: x[::-1]), cov, {}, "their data"),
        (evoked.copy().pick("eeg"), cov, {}, "their channels"),
        (evoked, cov, dict(n_temporal_modes=3), "their modes"),
    ]:
        other = ds.fit_sparse_priors(data, fwd, noise, priors=priors, method="ard", **options)
        with pytest.raises(ValueError, match=f"not comparable, since {message}"):
            ds.compare_models([fit, other])


def test_bilateral_pairs_mirror_their_currents(sensors, head, fwd, cov):
    pair = dipole_forward(
        sensors,
        head,
        [[-0.036, 0.012, 0.06], [0.036, 0.012, 0.06]],
        [[-0.6, 0.8, 0], [0.6, 0.8, 0]],
    )
    evoked = record(sensors, pair, cov, WAVES[[0, 0]])
    priors = ds.make_sparse_priors(fwd, fwhm=1, bilateral=True)
    fit = ds.fit_sparse_priors(evoked, fwd, cov, priors=priors, method="ard")
    assert priors.kinds[fit.hyperparameters.argmax()] == "bilateral"
    alone = ds.fit_sparse_priors(
        evoked, fwd, cov, priors=ds.make_sparse_priors(fwd, fwhm=1), method="ard"
    )
    assert fit.free_energy > alone.free_energy + 3


def test_a_map_s_false_cluster_is_switched_off(evoked, fwd, cov):
    affine = np.diag([4.0, 4, 4, 1])
    affine[:3, 3] = -100
    voxels = (4 * np.indices((60, 60, 60)).T - 100) / 1000
    centres = np.array([*TRUE, [0, 0.05, 0.02]])
    blobs = np.linalg.norm(voxels[..., None, :] - centres, axis=-1).min(axis=-1).T < 0.014
    components = dict(fMRI=nib.Nifti1Image(np.where(blobs, 4.0, np.nan), affine))
    priors = ds.make_sparse_priors(fwd, n_regions=0, components=components, split_components=True)
    false = np.linalg.norm(priors.weights @ fwd["source_rr"] - centres[2], axis=1) < 0.01
    assert priors.names == ["fMRI 1", "fMRI 2", "fMRI 3"] and false.sum() == 1
    fit = ds.fit_sparse_priors(evoked, fwd, cov, priors=priors, method="ard")
    assert_array_equal(fit.hyperparameters == 0, false)


def test_a_sensor_component_absorbs_an_artifact(evoked, fwd, cov, priors):
    pattern = np.sqrt(cov.data) * np.random.default_rng(3).normal(size=len(cov.data))
    noisy = evoked.copy()
    noisy.data += np.outer(pattern, np.sin(np.arange(40)))
    artifact = mne.Covariance(np.outer(pattern, pattern), cov.ch_names, [], [], 1)
    fits = [
        ds.fit_sparse_priors(noisy, fwd, cov, priors=priors, noise_components=c)
        for c in ([artifact], None)
    ]
    assert ds.compare_models(fits).fixed_effects[0] > 0.999
    assert fits[0].noise_hyperparameters["component 0"] == pytest.approx(NAVE * 20 / 3, rel=0.3)
    assert peak_errors(fits[0].to_stc(), fwd).max() < 0.015


@pytest.mark.slow
def test_surface_and_mixed_spaces(sensors, subject, subjects_dir, bem, cov):
    where = dict(subjects_dir=subjects_dir)
    cortex = mne.setup_source_space(subject, "ico3", add_dist=False, **where)
    deep = ds.setup_gray_matter_source_space(subject, structures="Thalamus", **where)
    surface, mixed = (
        mne.make_forward_solution(sensors, "fsaverage", s, bem) for s in (cortex, cortex + deep)
    )
    wave = dict(subject=subject, noise_cov=cov, nave=NAVE, rng=0, **where)
    sources = [
        ds.CorticalSource(WAVES[0], pos=(-0.04, -0.025, 0.055), area=100),
        ds.DeepSource(WAVES[1], structure="Right-Thalamus", volume=500),
    ]
    evoked, truth = ds.simulate_sources(sensors, "fsaverage", bem, sources, **wave)
    label = mne.Label(np.arange(5), hemi="rh", name="decoy", subject=subject)
    priors = ds.make_sparse_priors(mixed["src"], n_regions=1000, components=[label], rng=0)
    assert (
        priors.names[-1] == "decoy"
        and priors.weights[[-1]].indices.min() == mixed["src"][0]["nuse"]
    )
    fit = ds.fit_sparse_priors(evoked, mixed, cov, priors=priors, method="ard")
    stc = fit.to_stc(pick_ori="vector")
    assert isinstance(stc, mne.MixedVectorSourceEstimate)
    row = fit.to_data_frame().set_index("structure").loc["Right-Thalamus-Proper"]
    assert row.share > 0.05 and np.linalg.norm(row[["x", "y", "z"]] - truth.pos_head[1]) < 0.01
    image = stc.volume().magnitude().as_volume(mixed["src"]).get_fdata().reshape(-1, 40)
    assert image[np.sum(image**2, axis=1).argmax()].max() == pytest.approx(row.peak_amplitude)

    options = dict(rng=0, method="ard")
    free = ds.fit_sparse_priors(evoked, surface, cov, **options)
    assert fit.free_energy > free.free_energy + 3
    for conversion in (dict(surf_ori=True), dict(force_fixed=True)):
        other = ds.fit_sparse_priors(
            evoked, mne.convert_forward_solution(surface, **conversion), cov, **options
        )
        assert_allclose(
            other.to_stc(pick_ori="normal").data, free.to_stc(pick_ori="normal").data, atol=1e-11
        )
    normals = mne.convert_forward_solution(surface, force_fixed=True)["source_nn"]
    for orientation, tangential in (("auto", False), ("free", True)):
        stc = ds.apply_sparse_priors(
            evoked, surface, cov, orientation=orientation, pick_ori="vector", **options
        )
        assert (np.abs(np.cross(stc.data, normals[..., None], axis=1)).max() > 1e-12) == tangential


def test_priors_skip_points_that_the_forward_dropped(sensors, head, evoked, cov):
    src = mne.setup_volume_source_space(pos=15.0, sphere=(0, 0.01, 0.045, 0.095), mindist=0)
    fwd = mne.make_forward_solution(sensors, None, src, head, mindist=10.0)
    assert fwd["nsource"] < src[0]["nuse"]
    fit = ds.fit_sparse_priors(evoked, fwd, cov, priors=ds.make_sparse_priors(src, fwhm=1))
    assert len(fit.hyperparameters) == min(src[0]["nuse"], 1024)
    assert peak_errors(fit.to_stc(), fwd).max() < 0.015


def test_files_round_trip(fit, priors, tmp_path):
    fit.save(tmp_path / "fit.h5")
    again = ds.read_sparse_priors_fit(tmp_path / "fit.h5")
    assert_array_equal(again.to_stc().data, fit.to_stc().data)
    assert ds.compare_models([fit, again]).fixed_effects[0] == 0.5
    assert again.to_data_frame().structure.tolist() == ["Volume"]
    priors.save(tmp_path / "priors.h5")
    assert (ds.read_sparse_priors(tmp_path / "priors.h5").weights != priors.weights).nnz == 0
    with pytest.raises(ValueError, match="matching reader"):
        ds.read_sparse_priors(tmp_path / "fit.h5")


def test_format_v1(format_v1):
    fit = ds.read_sparse_priors_fit(format_v1 / "sparse-priors-fit.h5")
    assert fit.free_energy == pytest.approx(-263.108, abs=1e-3)
    assert_allclose(fit.to_stc().data, np.abs(WAVES), atol=5e-9)
    priors = ds.read_sparse_priors(format_v1 / "sparse-priors.h5")
    assert priors.names == ["a", "b"]
    assert_array_equal(priors.weights.toarray(), np.eye(2))


def test_bad_input(evoked, fwd, true_fwd, cov, priors):
    for options, message in [
        (dict(method="msp"), "method must be one of"),
        (dict(orientation="fixed"), "grid has none"),
        (dict(n_temporal_modes=41), "rank of 40"),
        (dict(n_spatial_modes=500), "n_spatial_modes must be"),
        (dict(reference_fwd=fwd), "Pass n_spatial_modes"),
        (dict(hyperprior=(0, 1)), "mean of hyperprior"),
        (dict(priors=ds.make_sparse_priors(true_fwd)), "another source space"),
    ]:
        with pytest.raises(ValueError, match=message):
            ds.fit_sparse_priors(evoked, fwd, cov, **(dict(priors=priors) | options))
    for options, message in [
        (dict(n_regions=0), "no priors"),
        (dict(fwhm=0.01), "fwhm must be .* mm"),
        (dict(components=[np.ones(3)]), "one finite value for each"),
        (dict(components=[np.zeros(fwd["nsource"])]), "positive at no source"),
        (dict(components=[mne.Label([0], hemi="lh")]), "needs a surface"),
    ]:
        with pytest.raises(ValueError, match=message):
            ds.make_sparse_priors(fwd, **options)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert not ds.fit_sparse_priors(evoked, fwd, cov, priors=priors, max_iter=1).converged


def test_real_auditory_response(auditory, real_data):
    evoked, cov = auditory
    folder = real_data / "subjects"
    src = ds.setup_gray_matter_source_space("sample", subjects_dir=folder)
    bem = mne.make_bem_solution(mne.make_bem_model("sample", 3, [0.3], folder))
    trans = real_data / "recordings" / "audvis-trans.fif"
    fwd = mne.make_forward_solution(evoked.info, trans, src, bem, eeg=False, mindist=5.0)
    fit = ds.fit_sparse_priors(evoked.copy().crop(0.085, 0.1), fwd, cov, rng=0)
    dipoles = np.array([[-0.061, 0.004, 0.058], [0.056, 0.013, 0.063]])
    assert peak_errors(fit.to_stc(), fwd, dipoles).max() < 0.015
    table = fit.to_data_frame()
    assert table.share[table.structure.str.contains("Cerebral-Cortex")].sum() > 0.95


def test_real_p3_averages(real_data, subject, subjects_dir, bem):
    paths = sorted((real_data / "recordings" / "erp_core_p3").glob("*_ave.fif"))
    group = [mne.read_evokeds(path, 2).crop(0.25, 0.6) for path in paths]
    src = ds.setup_gray_matter_source_space(subject, pos=7.0, subjects_dir=subjects_dir)
    fwd = mne.make_forward_solution(group[0].info, "fsaverage", src, bem, mindist=5.0)
    fits = [ds.fit_sparse_priors(evoked, fwd, None, rng=0) for evoked in group]
    assert len(fits) == 5 and all(fit.converged and fit.explained_variance > 0.7 for fit in fits)


@pytest.mark.parametrize("name", ["audvis_sss_raw.fif", "ctf_comp_raw.fif"])
def test_real_maxwell_filtered_and_compensated_sensors(real_data, name):
    raw = mne.io.read_raw_fif(real_data / "recordings" / name, verbose="error")
    raw = raw.load_data().pick(["meg", "ref_meg"])
    head = mne.make_sphere_model((0, 0, 0.04), None)
    src = mne.setup_volume_source_space(pos=12.0, sphere=(0, 0, 0.04, 0.07), mindist=0)
    fwd = mne.make_forward_solution(raw.info, None, src, head)
    true = dipole_forward(raw.info, head, TRUE[:1], [[0, 1, 0]])
    noise = raw.get_data()[:, :40]
    evoked = mne.EvokedArray(0.01 * (noise - noise.mean(axis=1, keepdims=True)), raw.info)
    rows = [evoked.ch_names.index(name) for name in true.ch_names]
    evoked.data[rows] += np.outer(true["sol"]["data"][:, 1], WAVES[0])
    assert peak_errors(ds.apply_sparse_priors(evoked, fwd, None, rng=0), fwd, TRUE[:1]) < 0.012
