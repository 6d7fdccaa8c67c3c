"""The authors' patch strengths, their two-band recipe, and the minimum norm beside it."""

import dataclasses

import mne
import numpy as np
import pytest

import mne_deepsrc as ds

TIMES = np.arange(40) / 1000
PLACES = np.array([(-45, -22, 8), (47, -19, 8)]) / 1000
THALAMUS = "Left-Thalamus-Proper"


@pytest.fixture(scope="module")
def op(hierarchical_operator):
    return hierarchical_operator


@pytest.fixture(scope="module")
def bands(info, bem, noise_cov, subject, subjects_dir):
    """A slow response of both temporal lobes, and a fast one of the thalamus."""
    waves = [40e-9 * np.sin(2 * np.pi * frequency * TIMES) for frequency in (25, 50, 200)]
    sources = [ds.CorticalSource(wave, pos=place, area=300) for wave, place in zip(waves, PLACES)]
    sources.append(ds.DeepSource(waves[2], structure=THALAMUS, volume=500, ori=(0, 1, 0)))
    options = dict(subject=subject, subjects_dir=subjects_dir, rng=0)
    truth = ds.simulate_sources(info, "fsaverage", bem, sources, **options)[1]
    return [truth.pick(rows).make_evoked(noise_cov, nave=5000, rng=0) for rows in ([0, 1], [2])]


@pytest.fixture(scope="module")
def slow_fit(bands, op):
    """Its hybrid stage has too few modes to keep all the cortical winners."""
    return ds.fit_hierarchical_sp(bands[0], op, method="pursuit", sparsity=(6, 2))


def field_of(stc, fwd, info):
    field = fwd["sol"]["data"] @ stc.data.reshape(-1, stc.data.shape[-1])
    eeg = mne.pick_types(info, eeg=True)
    field[eeg] -= field[eeg].mean(axis=0)
    return field


def patches_with_current(stc, divisions):
    active = stc.data.reshape(len(stc.data), -1).any(axis=1)
    return {row for row in divisions.select("cortex") if active[divisions.points(row)].any()}


def test_mean_is_the_pursuit_on_patches_of_equal_strength(bands, op):
    divisions = op.divisions
    strength = divisions.strength.copy()
    for level in divisions.levels:
        strength[divisions.level == level] = strength[divisions.level == level].mean()
    equal = dataclasses.replace(
        op,
        divisions=dataclasses.replace(divisions, strength=strength),
        _modes=op._modes.take(np.arange(len(divisions))).rescale(strength / divisions.strength),
    )
    options = dict(method="pursuit", sparsity=(4, 6), pick_ori="vector")
    default = ds.apply_hierarchical_sp(bands[0], op, **options).data
    mean = ds.apply_hierarchical_sp(bands[0], op, patch_strength="mean", **options).data
    expected = ds.apply_hierarchical_sp(bands[0], equal, **options).data
    np.testing.assert_allclose(mean, expected, atol=1e-16)
    assert np.abs(mean - default).max() > 0.01 * np.abs(default).max()
    area = ds.apply_hierarchical_sp(bands[0], op, patch_strength="area", **options).data
    np.testing.assert_array_equal(area, default)


def test_auto_sparsity_uses_the_patch_strength(bands, op, slow_fit):
    options = dict(method="pursuit", cortex=slow_fit, patch_strength="mean")
    auto = ds.fit_hierarchical_sp(bands[0], op, **options)
    given = ds.fit_hierarchical_sp(bands[0], op, sparsity=auto.sparsity, **options)
    np.testing.assert_array_equal(auto.to_stc().data, given.to_stc().data)


def test_area_prefers_larger_patches_than_mean(op, info, noise_cov):
    """In sensor noise no place is right, so the choice shows only the scaling's bias."""
    noise = np.random.default_rng(0).normal(size=(info["nchan"], len(TIMES)))
    evoked = mne.EvokedArray(np.sqrt(np.diag(noise_cov.data))[:, None] * noise, info)
    sizes = {}
    for name in ("area", "mean"):
        fit = ds.fit_hierarchical_sp(evoked, op, method="pursuit", sparsity=16, patch_strength=name)
        sizes[name] = op.divisions.size[fit.stage_support["ico3"]].mean()
    assert sizes["area"] > sizes["mean"]


def test_mean_keeps_the_currents_in_am(bands, op, division_forward):
    evoked = bands[0]
    options = dict(method="pursuit", sparsity=6, pick_ori="vector", return_residual=True)
    stc, residual = ds.apply_hierarchical_sp(evoked, op, patch_strength="mean", **options)
    total = field_of(stc, division_forward, evoked.info) + residual.data
    scale = np.abs(evoked.data).max(axis=1, keepdims=True)
    np.testing.assert_allclose(total / scale, evoked.data / scale, atol=1e-5)


def test_the_second_band_gets_the_winners_of_the_finest_stage(bands, op, slow_fit):
    winners = slow_fit.stage_support["ico3"]
    assert set(winners) - set(slow_fit.support)
    options = dict(method="pursuit", sparsity=(6, 12), patch_strength="mean")
    for evoked in bands:
        from_fit = ds.fit_hierarchical_sp(evoked, op, cortex=slow_fit, **options)
        from_rows = ds.fit_hierarchical_sp(evoked, op, cortex=winners, **options)
        np.testing.assert_array_equal(from_fit.to_stc().data, from_rows.to_stc().data)
    assert THALAMUS in from_fit.deep_structures


def test_a_fit_with_no_cortical_stage_hands_on_its_support(bands, op, slow_fit):
    fit = ds.fit_hierarchical_sp(bands[0], op, method="pursuit", sparsity=(2, 2), cortex=slow_fit)
    stc = ds.apply_reduced_minimum_norm(bands[1], op, cortex=fit)
    assert patches_with_current(stc, op.divisions) == set(fit.support)


@pytest.mark.parametrize("patch_strength", ["area", "mean"])
def test_the_minimum_norm_is_the_patents_formula(
    bands, op, slow_fit, division_forward, noise_cov, patch_strength
):
    evoked, divisions = bands[1], op.divisions
    winners = slow_fit.stage_support["ico3"]
    blocks = [op.get_modes(row) for row in divisions.select("deep")]
    mean = divisions.strength[divisions.select("cortex")].mean()
    for row in winners:
        strength = mean if patch_strength == "mean" else divisions.strength[row]
        blocks.append(op.get_modes(row) * strength / divisions.strength[row])
    gain = np.vstack(blocks).T
    signal = gain @ gain.T * op.rank / (gain**2).sum()
    white = op._whitener.whiten_evoked(evoked)
    expected = signal @ np.linalg.solve(signal + 0.1 * np.eye(op.rank), white)

    options = dict(lambda2=0.1, pick_ori="vector", return_residual=True)
    stc, residual = ds.apply_reduced_minimum_norm(
        evoked, op, cortex=slow_fit, patch_strength=patch_strength, **options
    )
    fitted = evoked.copy()
    fitted.data = field_of(stc, division_forward, evoked.info)
    tolerance = 1e-5 * np.abs(expected).max()
    np.testing.assert_allclose(op._whitener.whiten_evoked(fitted), expected, atol=tolerance)
    np.testing.assert_allclose(
        op._whitener.whiten_evoked(residual), white - expected, atol=tolerance
    )
    assert patches_with_current(stc, divisions) == set(winners)
    np.testing.assert_allclose(stc.times, evoked.times)


def test_a_sparse_cortex_leaves_the_deep_current_in_depth(bands, op, slow_fit):
    divisions = op.divisions
    points = np.concatenate([divisions.points(row) for row in divisions.select(THALAMUS)])
    currents = []
    for cortex in (slow_fit, "cortex"):
        stc = ds.apply_reduced_minimum_norm(bands[1], op, cortex=cortex, pick_ori="vector")
        assert isinstance(stc, mne.MixedVectorSourceEstimate)
        course = stc.data[points, 1].sum(axis=0)
        assert np.corrcoef(course, np.sin(2 * np.pi * 200 * TIMES))[0, 1] > 0.95
        currents.append(np.linalg.norm(course))
    assert currents[0] > 1.5 * currents[1]


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(method="pursuit", patch_strength="median"), "patch_strength must be one of"),
        (dict(patch_strength="mean"), "Pass method='pursuit'"),
    ],
)
def test_a_bad_patch_strength_is_named(bands, op, options, message):
    with pytest.raises(ValueError, match=message):
        ds.fit_hierarchical_sp(bands[0], op, **options)


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(cortex=None), "pass 'cortex'"),
        (dict(cortex="Thalamus"), "no cortical patch"),
        (dict(cortex="lh", lambda2=-1), "lambda2 must be"),
        (dict(cortex="lh", patch_strength=1), "patch_strength must be one of"),
        (dict(cortex="lh", pick_ori="normal"), "cortex alone"),
    ],
)
def test_bad_arguments_of_the_minimum_norm_are_named(bands, op, options, message):
    with pytest.raises(ValueError, match=message):
        ds.apply_reduced_minimum_norm(bands[0], op, **options)
