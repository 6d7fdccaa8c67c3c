import mne
import numpy as np
import pytest
from mne.transforms import apply_trans

import mne_deepsrc as ds
from mne_deepsrc.forward._modes import uniform_mixtures

TIMES = np.arange(200) / 1000
PLACES = np.array([(-40, -25, 52), (45, -70, 10), (-45, 25, 20)]) / 1000
AUDITORY = np.array([(-61, 4, 58), (56, 13, 63)]) / 1000  # mne.fit_dipole, in the head frame
DEEP = ["Left-Thalamus-Proper", "Right-Thalamus-Proper", "Right-Hippocampus"]


def burst(peak, frequency, moment):
    lag = TIMES - peak
    return moment * np.exp(-0.5 * (lag / 0.02) ** 2) * np.cos(2 * np.pi * frequency * lag)


@pytest.fixture(scope="module")
def truth(info, bem, subject, subjects_dir):
    """Three patches, then three deep sources, off the grid and on a misplaced head."""
    sources = [
        ds.CorticalSource(burst(0.06 + 0.04 * n, 4 * n, 50e-9), pos=place, area=300)
        for n, place in enumerate(PLACES)
    ] + [
        ds.DeepSource(burst(0.08, 25, 30e-9), structure=DEEP[0], volume=500, ori=(0, 1, 0)),
        ds.DeepSource(burst(0.12, 35, 30e-9), structure=DEEP[1], volume=500, ori=(0, 0, 1)),
        ds.DeepSource(burst(0.1, 20, 30e-9), structure=DEEP[2], pos="random", area=50),
    ]
    options = dict(subject=subject, subjects_dir=subjects_dir, coreg_error=(1, 1), rng=0)
    return ds.simulate_sources(info, "fsaverage", bem, sources, **options)[1]


@pytest.fixture(scope="module")
def record(truth, noise_cov):
    def record(rows, nave=1000, rng=0):
        return truth.pick(rows).make_evoked(noise_cov, nave=nave, rng=rng)

    return record


@pytest.fixture(scope="module")
def op(hierarchical_operator):
    return hierarchical_operator


@pytest.fixture(scope="module")
def fit(record, op):
    return ds.fit_hierarchical_sp(record([0, 1, 2, 3]), op)


def test_cortex_and_thalamus_are_found_with_their_waveforms(fit, truth, division_forward):
    score = ds.score_estimate(fit.to_stc(pick_ori="vector"), division_forward, truth.pick(range(4)))
    assert score["found"].all() and not score["false_deep"]
    assert score["error"][3] < 0.005
    assert (score["correlation"] > 0.95).all()
    assert fit.deep_structures == DEEP[:1] and len(fit.support) == 4
    course = fit.get_time_courses(by="structure")[DEEP[0]]
    assert np.abs(course - truth.waveforms[3]).max() < 0.25 * 30e-9


def test_outward_cortical_current_is_positive(fit):
    courses = [c for name, c in fit.get_time_courses().items() if "-ico" in name]
    assert [c[np.abs(c).argmax()] > 0 for c in courses] == [True] * 3


def test_the_fit_states_its_evidence(fit):
    assert fit.log_bayes_factor > 10 and fit.cortex_is_sparse and fit.n_components == 4
    assert fit.structure_probability[DEEP[0]] > 0.95
    assert sum(fit.structure_probability.values()) == pytest.approx(1, abs=1e-3)
    assert fit.division_probability[fit.credible_set].sum() >= 0.95
    assert "clearly worse" in fit.summary() and "Left thalamus at" in fit.summary()
    assert fit.credible_structures == DEEP[:1]
    table = fit.to_data_frame(by="structure").set_index("structure")
    assert table.loc[DEEP[0], "peak_time_s"] == pytest.approx(0.08, abs=0.003)
    assert table.loc[DEEP[0], "log_bayes_factor"] == fit.log_bayes_factor
    assert not table.loc[DEEP[1], "active"] and len(table) == 13
    for coarse, fine in (("ico1", "ico2"), ("ico2", "ico3")):
        assert set(fit.divisions.parent[fit.stage_support[fine]]) == set(fit.stage_support[coarse])


@pytest.mark.parametrize("nave", [20, 12000])
def test_cortex_alone_gives_no_deep_source(record, op, nave):
    for rng in range(3):
        fit = ds.fit_hierarchical_sp(record([0, 1, 2], nave, rng), op)
        assert len(fit.support) and not fit.deep_structures and not len(fit.credible_set)
        assert max(fit.structure_probability.values()) < 0.5
        assert "No deep source" in fit.summary()


@pytest.mark.parametrize("rows", [[0, 3, 4], [1, 2, 5]])
def test_both_thalami_and_the_hippocampal_surface(record, op, rows):
    fit = ds.fit_hierarchical_sp(record(rows), op)
    assert fit.deep_structures == [DEEP[row - 3] for row in rows if row >= 3]
    assert min(fit.source_log_bayes_factor.values()) > 3


@pytest.mark.slow
def test_both_thalami_in_phase_and_the_runner_up(info, bem, noise_cov, op, subject, subjects_dir):
    wave = burst(0.08, 25, 30e-9)
    sources = [ds.DeepSource(wave, structure=name, volume=200, ori=(1, 0, 0)) for name in DEEP[:2]]
    options = dict(subject=subject, subjects_dir=subjects_dir, coreg_error=(1, 1), rng=0)
    truth = ds.simulate_sources(info, "fsaverage", bem, sources, **options)[1]
    evoked = truth.make_evoked(noise_cov, nave=4000, rng=0)
    fit = ds.fit_hierarchical_sp(evoked, op)
    assert fit.deep_structures == DEEP[:2] and "as well" not in fit.summary()
    # Just too strict for the weaker side, which must not then look silent.
    threshold = min(fit.source_log_bayes_factor.values()) + 1
    strict = ds.fit_hierarchical_sp(evoked, op, deep_threshold=threshold)
    (other,) = set(DEEP[:2]) - set(strict.deep_structures)
    assert 0.1 < strict.structure_probability[other] < 0.5
    assert f"The {other.split('-')[0].lower()} thalamus may be active as well" in strict.summary()


def test_a_deep_waveform_that_follows_a_cortical_one(truth, noise_cov, op):
    pair = truth.pick([0, 3])
    waves = np.array([pair.waveforms[0], 0.6 * np.roll(pair.waveforms[0], 5)])
    assert np.corrcoef(waves)[0, 1] > 0.97
    evoked = pair.with_waveforms(waves).make_evoked(noise_cov, nave=1000, rng=0)
    assert ds.fit_hierarchical_sp(evoked, op).deep_structures == DEEP[:1]


def test_cortex_that_changes_its_pattern_is_no_deep_source(
    op, info, bem, noise_cov, subject, subjects_dir
):
    """Three neighbouring patches take turns, as in a travelling response."""
    sources = [
        ds.CorticalSource(
            burst(0.06 + 0.03 * n, 5, 50e-9), pos=PLACES[0] + (0, 0.005 * n, 0), area=100
        )
        for n in range(3)
    ]
    options = dict(subject=subject, subjects_dir=subjects_dir, coreg_error=(2, 1.5), rng=0)
    truth = ds.simulate_sources(info, "fsaverage", bem, sources, **options)[1]
    evoked = truth.make_evoked(noise_cov, nave=10000, rng=0)
    fit = ds.fit_hierarchical_sp(evoked, op)
    assert fit.n_components == 3 and not fit.deep_structures
    found = np.array(list(fit.get_positions().values()))
    assert np.linalg.norm(found - truth.pos_mri.mean(axis=0), axis=1).max() < 0.015
    # What the fit leaves is noise, whose whitened variance is 1 / nave.
    whitener = mne.cov.compute_whitener(noise_cov, evoked.info, pca=True)[0]
    energy = ((whitener @ evoked.data) ** 2).mean() * evoked.nave
    assert energy > 10 and energy * (1 - fit.gof / 100) < 1 + 0.01 * energy


def test_a_strong_source_on_the_border_of_two_divisions_is_one_source(record, op):
    fit = ds.fit_hierarchical_sp(record([3, 4], 10000), op)
    assert len(fit.support) == 2 and len(fit.credible_set) <= 6
    assert min(fit.structure_probability[name] for name in DEEP[:2]) > 0.99


def test_deep_sources_that_exhaust_the_cortex_are_not_called_widespread(record, op):
    fit = ds.fit_hierarchical_sp(record([3, 4], 10000), op, model_error=0.01)
    assert fit.cortex_is_sparse and set(DEEP[:2]) <= set(fit.deep_structures)


def test_one_sample(record, op):
    fit = ds.fit_hierarchical_sp(record([3], 4000).crop(0.08, 0.08), op)
    assert fit.deep_structures == DEEP[:1] and fit.to_stc().data.shape[1] == 1


def test_strictness_and_model_error_hold_a_deep_source_back(record, op, fit):
    evoked = record([0, 1, 2, 3])
    strict = ds.fit_hierarchical_sp(evoked, op, deep_threshold=fit.log_bayes_factor + 1)
    assert strict.log_bayes_factor == fit.log_bayes_factor
    assert not strict.deep_structures and strict.structure_probability[DEEP[0]] < 0.5
    doubtful = ds.fit_hierarchical_sp(evoked, op, model_error=0.5)
    assert doubtful.log_bayes_factor < fit.log_bayes_factor / 2
    assert len(ds.fit_hierarchical_sp(evoked, op, sparsity=2).support) == 2


@pytest.mark.parametrize("method", ["evidence", "pursuit"])
def test_noise_gives_an_empty_estimate_and_a_message(truth, noise_cov, op, method, tmp_path):
    silent = truth.with_waveforms(0 * truth.waveforms)
    evoked = silent.make_evoked(noise_cov, nave=100, noise_band=(None, 40), rng=0)
    fit = ds.fit_hierarchical_sp(evoked, op, method=method)
    assert not fit.to_stc().data.any() and fit.gof == 0
    assert fit.summary().startswith("No source found")
    assert len(fit.to_data_frame()) == 0 and fit.get_time_courses() == {}
    fit.save(tmp_path / "empty.h5")
    assert ds.read_hierarchical_fit(tmp_path / "empty.h5").summary() == fit.summary()


def test_widespread_cortex_warns_and_reports_nothing_deep(record, op, division_forward):
    evoked, rng = record([3]), np.random.default_rng(0)
    n_cortex = sum(space["nuse"] for space in division_forward["src"][:2])
    fields = division_forward["sol"]["data"][:, rng.choice(3 * n_cortex, 60)]
    evoked.data += fields @ rng.normal(0, 10e-9, (60, len(TIMES)))
    with pytest.warns(RuntimeWarning, match="too widespread"):
        fit = ds.fit_hierarchical_sp(evoked, op)
    assert not fit.cortex_is_sparse and not fit.deep_structures
    assert "too widespread" in fit.summary()


def test_the_residual_is_the_data_less_the_field_of_the_estimate(record, op, division_forward):
    evoked = record([0, 3])
    for method in ("evidence", "pursuit"):
        options = dict(method=method, pick_ori="vector", return_residual=True, sparsity=6)
        stc, residual = ds.apply_hierarchical_sp(evoked, op, **options)
        left = evoked.data - division_forward["sol"]["data"] @ stc.data.reshape(-1, len(TIMES))
        eeg = mne.pick_types(evoked.info, eeg=True)
        left[eeg] -= left[eeg].mean(axis=0)
        scale = np.abs(evoked.data).max(axis=1, keepdims=True)
        np.testing.assert_allclose(residual.data / scale, left / scale, atol=1e-6)


@pytest.mark.slow
def test_modes_are_the_scaled_decomposition_of_the_whitened_gain(
    subject, subjects_dir, info, bem, noise_cov
):
    """With a dipole in every mm³, MNE's gain and whitener give the published scaling directly."""
    nucleus = ds.Structure("Nucleus", mni=(-12, -20, 8), radius=3.5)
    options = dict(structures=[nucleus], levels=[1], cortex_spacing=30)
    meg = mne.pick_info(info, mne.pick_types(info, meg="grad"))
    fine, coarse = (
        ds.setup_hierarchical_source_space(subject, subjects_dir, deep_spacing=step, **options)
        for step in (1, 3)
    )
    fwd = mne.make_forward_solution(meg, "fsaverage", mne.SourceSpaces(fine[2:]), bem)
    white = mne.cov.compute_whitener(noise_cov, meg, pca=True)[0] @ fwd["sol"]["data"]
    expected = np.linalg.svd(white, compute_uv=False) * 0.25e-9 * fwd["nsource"]
    count = np.searchsorted(np.cumsum(expected**2), 0.95 * (expected**2).sum()) + 1
    for src, tolerance in ((fine, 1e-4), (coarse, 0.03)):
        fwd = ds.make_division_forward(meg, "fsaverage", src, bem)
        op = ds.make_hierarchical_operator(meg, fwd, noise_cov)
        modes = op.get_modes(op.divisions.select("Nucleus").item())
        np.testing.assert_allclose(np.linalg.norm(modes, axis=1), expected[:count], tolerance)


def test_uniform_mixtures_make_the_field_of_a_uniform_patch(op, division_forward):
    divisions, to_head = op.divisions, division_forward["mri_head_t"]["trans"]
    rows, normals = divisions.select("cortex"), divisions._normal @ to_head[:3, :3].T
    gain = op._whitener.whiten_forward(division_forward)
    expected = divisions._dipoles[rows] @ (gain * normals).sum(axis=2).T
    mixtures = uniform_mixtures(op._modes, divisions, to_head)
    fields = mixtures[rows] @ op._modes.fields.reshape(-1, op.rank)
    error = np.linalg.norm(fields - expected, axis=1) / np.linalg.norm(expected, axis=1)
    assert np.percentile(error, 95) < 0.02  # the rest of the field is beyond eight modes
    assert not mixtures[divisions.select("Thalamus")].count_nonzero()


def test_coherence_and_mode_counts_are_near_the_published_ones(info, division_forward):
    """Under the paper's own noise, which is independent between sensors."""
    meg = mne.pick_info(info, mne.pick_types(info, meg=True))
    cov = mne.make_ad_hoc_cov(meg, dict(grad=2.5e-13, mag=10e-15))
    op = ds.make_hierarchical_operator(meg, division_forward, cov)
    np.testing.assert_allclose(list(op.coherence.values()), [0.77, 0.85, 0.88, 0.85], atol=0.05)
    assert 2 <= np.median(op.n_modes[op.divisions.is_finest]) <= 4


@pytest.mark.parametrize("region", ["Left-Thalamus", "Right-Amygdala", "Midbrain", "lh"])
@pytest.mark.parametrize("method", ["pursuit", "evidence"])
def test_a_noise_free_division_returns_its_current(op, division_forward, info, region, method):
    row = op.divisions.select(region)[2]
    points = op.divisions.points(row)
    moments = np.tile([0.0, 0.6, 0.8], (len(points), 1))
    if region == "lh":
        surface_oriented = mne.convert_forward_solution(division_forward, surf_ori=True)
        moments = surface_oriented["source_nn"][2::3][points]
    moments *= 45e-9 / len(points)
    gain = division_forward["sol"]["data"].reshape(info["nchan"], -1, 3)
    evoked = mne.EvokedArray(np.tensordot(gain[:, points], moments)[:, None], info, nave=10000)
    options = dict(method=method, pick_ori="vector")
    if method == "pursuit":
        options |= dict(sparsity=(6, 8), lambda2=1e-6)
    net = ds.apply_hierarchical_sp(evoked, op, **options).data.sum(axis=0)[:, 0]
    assert np.linalg.norm(net - moments.sum(axis=0)) < 0.1 * np.linalg.norm(moments.sum(axis=0))


def test_the_pursuit_narrows_from_level_to_level(record, op, truth):
    fit = ds.fit_hierarchical_sp(record([0, 1, 3]), op, method="pursuit", sparsity=(6, 9))
    divisions, stages = fit.divisions, fit.stage_support
    assert list(stages) == list(fit.stage_gof) == ["ico1", "ico2", "ico3", "hybrid"]
    for coarse, fine in (("ico1", "ico2"), ("ico2", "ico3")):
        children = np.concatenate([divisions.children(n) for n in stages[coarse]])
        reach = {*children, *np.concatenate([divisions.neighbors(n) for n in children])}
        assert set(stages[fine]) <= reach and len(stages[fine]) <= 6
    assert set(fit.support[~divisions.is_deep[fit.support]]) <= set(stages["ico3"])
    found = np.array(list(fit.get_positions().values()))
    assert (np.linalg.norm(found[:, None] - PLACES[:2], axis=2).min(axis=0) < 0.015).all()
    assert "no evidence" in fit.summary() and fit.log_bayes_factor is None


@pytest.mark.slow
def test_auto_sparsity_grows_with_the_sources(record, op):
    one, four = (
        ds.fit_hierarchical_sp(record(rows), op, method="pursuit") for rows in ([0], [0, 1, 2, 3])
    )
    assert one.sparsity[0] < four.sparsity[0] and four.sparsity[1] >= 4


@pytest.mark.parametrize("method", ["pursuit", "evidence"])
def test_the_cortex_may_come_from_an_earlier_fit(record, op, method):
    earlier = ds.fit_hierarchical_sp(record([0, 1]), op)
    sparsity = (2, 4) if method == "pursuit" else "auto"
    fit = ds.fit_hierarchical_sp(
        record([0, 3]), op, method=method, cortex=earlier, sparsity=sparsity
    )
    assert set(fit.support[~fit.divisions.is_deep[fit.support]]) <= set(earlier.support)
    assert DEEP[0] in fit.deep_structures


@pytest.mark.slow
def test_a_plain_mixed_forward_works(record, info, bem, noise_cov, subject, subjects_dir):
    src = mne.setup_source_space(subject, "oct5", subjects_dir=subjects_dir, add_dist="patch")
    src += mne.setup_volume_source_space(
        subject,
        6.0,
        sphere=(0, -0.02, 0, 0.06),
        volume_label=DEEP,
        subjects_dir=subjects_dir,
        add_interpolator=False,
    )
    fwd = mne.make_forward_solution(info, "fsaverage", src, bem)
    assert ds.fit_hierarchical_sp(record([0, 1, 3]), fwd, noise_cov).deep_structures == DEEP[:1]
    assert ds.fit_hierarchical_sp(record([0, 1]), fwd, noise_cov).deep_structures == []


def test_epochs_and_raw_pass_through_the_same_linear_filter(truth, noise_cov, op):
    strong = truth.pick([0, 3])
    epochs = strong.with_waveforms(10 * strong.waveforms).make_epochs(noise_cov, 4, rng=0)
    epochs.crop(0.05, 0.1)
    fit = ds.fit_hierarchical_sp(epochs.average(), op)
    assert fit.deep_structures == DEEP[:1]
    stcs = ds.apply_hierarchical_sp_epochs(epochs, fit, pick_ori="vector")
    mean = np.mean([stc.data for stc in stcs], axis=0)
    np.testing.assert_allclose(mean, fit.to_stc(pick_ori="vector").data, atol=1e-15)
    lazily = ds.apply_hierarchical_sp_epochs(epochs, fit, return_generator=True)
    np.testing.assert_allclose(next(lazily).data, stcs[0].magnitude().data, atol=1e-15)
    for name, course in fit.get_time_courses(epochs).items():
        np.testing.assert_allclose(course.mean(axis=0), fit.get_time_courses()[name], atol=1e-15)
    raw, size = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info), len(epochs.times)
    second = ds.apply_hierarchical_sp_raw(raw, fit, start=size, stop=2 * size, pick_ori="vector")
    np.testing.assert_allclose(second.data, stcs[1].data, atol=1e-15)
    assert second.tmin == raw.times[size]
    parts = list(ds.apply_hierarchical_sp_raw(raw, fit, return_generator=True, buffer_size=150))
    assert [part.data.shape[1] for part in parts] == [150, 4 * size - 150]


@pytest.mark.parametrize(
    "options, error, message",
    [
        (dict(method="sp"), ValueError, "method must be one of"),
        (dict(sparsity=(1, 2, 3)), ValueError, "sparsity must be 'auto'"),
        (dict(sparsity=2.5), TypeError, "sparsity must be an integer"),
        (dict(sparsity=400), ValueError, "data of rank"),
        (dict(model_error=13), ValueError, "model_error must be"),
        (dict(cortex="Thalamus"), ValueError, "no cortical patch"),
        (dict(rank="full"), ValueError, "already holds"),
        (dict(pick_ori="normal"), ValueError, "cortex alone"),
    ],
)
def test_bad_arguments_are_named(record, op, options, error, message):
    with pytest.raises(error, match=message):
        ds.apply_hierarchical_sp(record([0]), op, **options)


@pytest.fixture(scope="module")
def sample_forward(real_data, auditory):
    folder = real_data / "subjects"
    bem = mne.make_bem_solution(
        mne.read_bem_surfaces(folder / "sample/bem/sample-1280-1280-1280-bem.fif")
    )
    src = ds.setup_hierarchical_source_space("sample", folder)
    trans = real_data / "recordings/audvis-trans.fif"
    return ds.make_division_forward(auditory[0].info, trans, src, bem)


@pytest.mark.parametrize(
    "window, options",
    [
        ((None, None), {}),
        ((0, None), {}),
        ((0.05, 0.15), {}),
        ((0.085, 0.1), {}),
        ((0.05, 0.15), dict(method="pursuit", sparsity=(4, 8))),
        ((0.085, 0.1), dict(method="pursuit")),
    ],
)
def test_real_auditory_cortices_and_no_deep_source(auditory, sample_forward, window, options):
    evoked, cov = auditory
    fit = ds.fit_hierarchical_sp(evoked.copy().crop(*window), sample_forward, cov, **options)
    found = np.array(list(fit.get_positions(frame="head").values()))
    assert (np.linalg.norm(found[:, None] - AUDITORY, axis=2).min(axis=0) < 0.02).all()
    assert options or not fit.deep_structures


@pytest.mark.slow
def test_the_estimate_works_with_mne(fit, division_forward, subject, subjects_dir, tmp_path):
    stc, src = fit.to_stc().crop(0.08, 0.081), division_forward["src"]
    assert isinstance(stc, mne.MixedSourceEstimate)
    stc.save(tmp_path / "deep-stc.h5")
    np.testing.assert_array_equal(mne.read_source_estimate(tmp_path / "deep-stc.h5").data, stc.data)
    label = mne.Label(src[0]["vertno"], hemi="lh", subject=subject)
    courses = mne.extract_label_time_course(stc, [label], src, mode="mean")
    assert np.flatnonzero(courses[:, 0]).tolist() == [0, 1]
    place = fit.get_positions(by="structure")[DEEP[0]]
    for mri_resolution in (False, True):
        image = stc.volume().as_volume(src, mri_resolution=mri_resolution)
        volume = image.get_fdata()[..., 0]
        peak = apply_trans(image.affine, np.array(np.unravel_index(volume.argmax(), volume.shape)))
        assert np.linalg.norm(peak - 1000 * place) < 4
    figure = stc.volume().plot(src, subject, subjects_dir, show=False)
    assert any(ax.images for ax in figure.axes)


def test_the_real_estimate_morphs(
    auditory, sample_forward, real_data, subject, subjects_dir, hierarchy, tmp_path
):
    for folder in (real_data / "subjects/sample", subjects_dir / subject):
        (tmp_path / folder.name).symlink_to(folder)
    evoked, cov = auditory
    stc = ds.apply_hierarchical_sp(evoked.copy().crop(0.09, 0.095), sample_forward, cov)
    morph = mne.compute_source_morph(
        sample_forward["src"], "sample", subject, tmp_path, src_to=hierarchy,
        niter_affine=(1,), niter_sdr=(), zooms=8, smooth="nearest",
    )  # fmt: skip
    moved = morph.apply(stc)
    assert isinstance(moved, mne.MixedSourceEstimate) and not moved.volume().data.any()
    known = mne.head_to_mni(AUDITORY, "sample", sample_forward["mri_head_t"], tmp_path)
    for side, hemi in enumerate(("lh", "rh")):
        vertex = moved.surface().get_peak(hemi)[0]
        assert np.linalg.norm(1000 * hierarchy[side]["rr"][vertex] - known[side]) < 20
