"""Validation of an average, against sources that MNE's own forward solver made."""

import pickle
import subprocess
import sys

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_deepsrc as ds
from mne_deepsrc.validation._heads import DrawnHead
from mne_deepsrc.validation._noise import ModelNoise, TrialNoise
from mne_deepsrc.validation._sensitivity import Curve

from .. import tiny_head as tiny
from ..equality import assert_same

THALAMUS = "Left-Thalamus-Proper"
QUICK = dict(n_draws=2, structures=[])


def test_a_true_deep_source_is_rare_and_stable(deep, check):
    assert check.log_bayes_factor == pytest.approx(deep[1].log_bayes_factor, abs=1e-6)
    assert check.p_value == 1 / 20
    table = check.to_data_frame(by="refit")
    thalamus = table[table["source"].str.contains("thalamus")]
    assert len(thalamus) >= 8 and thalamus["survived"].all()
    assert (thalamus["correlation"] > 0.9).all() and (thalamus["shift_mm"] < 10).all()
    assert "seldom gives" in check.summary() and "both halves" in check.summary()
    assert "19 surrogates" in check.methods() and "random signs" in check.methods()


def test_cortex_alone_is_not_rare(record):
    epochs, fit = record(1, left=20, right=20)
    check = ds.validate_fit(fit, epochs.average(), n_draws=19, structures=[])
    assert check.p_value > 0.05 and check.false_alarm_rate < 0.2 and check.noise == "model"
    assert "odd trials" not in check.survived


def test_the_stated_current_divides_found_from_missed(scene, check):
    current = 1e9 * check.detectable_current[THALAMUS]
    low, high = check.detectable_interval[THALAMUS]
    assert low < check.detectable_current[THALAMUS] < high
    wave = np.exp(-0.5 * ((np.arange(80) - 45) * 2.355 / 5) ** 2)
    for factor, is_found in ((0.15, False), (1.5, True)):
        epochs = scene.epochs(2, 40, 80, thalamus=factor * current * wave).shift_time(-0.15)
        assert (THALAMUS in ds.localize(epochs, fwd=scene.fwd).deep_structures) == is_found


def test_a_refit_does_not_see_the_sensors_that_it_leaves_out(scene):
    """One loose sensor over the left ear changes every refit but that without the left side."""
    evoked = tiny.simulate(tiny.DEEP[THALAMUS][1])
    op = ds.make_hierarchical_operator(scene.info, scene.fwd, tiny.make_sensors()[1])
    loose = evoked.copy()
    leftmost = np.argmin([ch["loc"][0] for ch in scene.info["chs"]])
    loose.data[leftmost] += 2e-13 * np.exp(-(((loose.times - 0.05) / 0.02) ** 2))
    clean, spoilt = (
        ds.validate_fit(
            ds.fit_hierarchical_sp(own, op, tmin=0), own, **QUICK
        ).refit_log_bayes_factor
        for own in (evoked, loose)
    )
    same = [name for name in clean if abs(clean[name] - spoilt[name]) < 1e-3]
    assert same == ["without the left side"]


@pytest.mark.parametrize(("ceiling", "is_finite"), [(1.0, True), (0.4, False)])
def test_the_curve_finds_a_known_limit_or_says_never(ceiling, is_finite):
    rng, curve = np.random.default_rng(0), Curve(10e-9)
    for _ in range(400):
        current = curve.next_current()
        curve.update(current, rng.random() < ceiling / (1 + (30e-9 / current) ** 4))
    true = 30e-9 * 4**0.25 if is_finite else np.inf
    assert curve.limit(0.5) == pytest.approx(true, rel=0.2)


def test_both_noises_have_the_variance_of_the_average():
    rng = np.random.default_rng(0)
    shape, response = np.linspace(1, 3, 20), rng.normal(size=(1, 20))
    trials = shape[:, None] * rng.normal(size=(25, 20, 400)) + 30 * response.T * np.hanning(400)
    average = trials.mean(axis=0)
    for noise in TrialNoise(trials - average), ModelNoise.from_average([average], shape, response):
        assert_allclose(noise.draw(rng).std(axis=1), shape / 5, rtol=0.2)


def test_a_group_shares_part_of_its_head_error(scene):
    op = ds.make_hierarchical_operator(scene.info, scene.fwd, tiny.make_sensors()[1])
    solver, rng = op._solver, np.random.default_rng(0)
    pairs = [[DrawnHead.draw(solver, 0.13, rng, n).amplitudes for _ in "ab"] for n in range(500)]
    first, second = np.moveaxis(pairs, 1, 0).reshape(2, -1)
    assert first.std() == pytest.approx(1, abs=0.05)
    assert np.corrcoef(first, second)[0, 1] == pytest.approx(solver.table.priors.shared, abs=0.05)


@pytest.mark.slow
def test_workers_change_nothing(deep, check):
    epochs, fit = deep
    assert_same(ds.validate_fit(fit, epochs, n_draws=19, structures="thalamus", n_jobs=2), check)


def test_a_saved_fit_needs_its_own_head(scene, deep, check, tmp_path, tiny_subjects):
    epochs, fit = deep
    before = epochs.get_data()
    fit.save(tmp_path / "fit.h5")
    for copy in ds.read(tmp_path / "fit.h5"), pickle.loads(pickle.dumps(fit)):
        with pytest.raises(ValueError, match="does not hold its head.*head="):
            ds.validate_fit(copy, epochs)
    again = ds.validate_fit(copy, epochs, head=scene.fwd, **QUICK)
    assert_allclose(again.surrogate_log_bayes_factor, check.surrogate_log_bayes_factor[:2])
    other = scene.fwd.copy()
    other["sol"]["data"] *= 1.1
    with pytest.raises(ValueError, match="head is not that of the fit"):
        ds.validate_fit(copy, epochs, head=other)
    assert_array_equal(epochs.get_data(), before)


def test_refusals(scene, deep, record, format_v1):
    epochs, fit = deep
    others = record(3)[0], epochs[1:], epochs.copy().crop(None, 0.1)
    for other in (*others, epochs.copy().drop_channels("MAG 003"), epochs.copy().resample(100)):
        with pytest.raises(ValueError, match="does not belong to these data"):
            ds.validate_fit(fit, other)
    pursuit = ds.localize(epochs, fwd=scene.fwd, method="pursuit", sparsity=2)
    old = ds.read(format_v1 / "oscillation-fit.h5")
    for match, arguments, options in (
        ("pursuit has no evidence", (pursuit, epochs), {}),
        ("earlier version", (old, epochs), {}),
        ("n_draws", (fit, epochs), dict(n_draws=0)),
        ("n_jobs", (fit, epochs), dict(n_jobs=0)),
        ("control is for", (fit, epochs), dict(control=epochs)),
        ("thalamos", (fit, epochs), dict(structures="thalamos")),
        ("inst for each of its 2", ([fit, fit], epochs), {}),
    ):
        with pytest.raises(ValueError, match=match):
            ds.validate_fit(*arguments, **options)


def test_file_figure_and_report(check, tmp_path):
    check.save(tmp_path / "check.h5")
    assert_same(ds.read(tmp_path / "check.h5"), check)
    surrogates, limits, _ = ds.viz.plot_validation(check).axes
    assert sum(bar.get_height() for bar in surrogates.patches) == 19
    assert limits.collections[1].get_offsets()[0, 0] == 1e9 * check.detectable_current[THALAMUS]
    report = mne.Report(image_format="png")
    ds.viz.add_to_report(report, check)
    assert "Of 19 surrogates" in "".join(report.html)


@pytest.mark.slow
def test_rhythms(scene, tmp_path):
    active, control = scene.epochs(4, thalamus=40 * scene.theta(0)), scene.epochs(5)
    fit = ds.fit_oscillation(active, control, scene.fwd, fmin=4, fmax=8)
    with pytest.raises(ValueError, match="control="):
        ds.validate_fit(fit, active)
    with pytest.raises(ValueError, match="does not belong"):
        ds.validate_fit(fit, control, control=active)
    band = ds.validate_fit(fit, active, control=control, n_draws=19, structures="thalamus")
    assert band.log_bayes_factor == pytest.approx(fit.log_bayes_factor, abs=1e-3)

    epochs = scene.epochs(6, thalamus=40 * np.cos(2 * np.pi * 40 * np.arange(200) / 200))
    fit = ds.fit_steady_state(epochs, scene.fwd, freqs=40)
    steady = ds.validate_fit(fit, epochs, n_draws=19, structures="thalamus")
    assert steady.log_bayes_factor == pytest.approx(fit.log_bayes_factor, abs=1e-3)
    for check in band, steady:
        assert check.p_value == 0.05 and check.survived["odd trials"][check.is_deep].all()
        assert 0.5e-9 < check.detectable_current[THALAMUS] < 40e-9

    fit.save(tmp_path / "fit.h5")
    code = "import sys, mne_deepsrc as ds; ds.read_hierarchical_fit(sys.argv[1]).freqs"
    subprocess.run([sys.executable, "-c", code, tmp_path / "fit.h5"], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("current", [0, 30])
def test_a_group(record, current):
    people = {f"p{n}": record(10 + n, thalamus=current, left=20) for n in range(4)}
    epochs, fits = ({name: own[part] for name, own in people.items()} for part in (0, 1))
    check = ds.validate_fit(fits, epochs, n_draws=4)
    assert (check.p_value == 0.2) == bool(current) and "people shared" in check.methods()
    assert check.survived["without p2"].tolist() == [True] * bool(current)
    assert len(ds.viz.plot_validation(check).axes) == 2
    with pytest.raises(ValueError, match="Person p0: .*does not belong"):
        ds.validate_fit(fits, list(epochs.values())[::-1])


def test_a_study(tiny_subjects, tmp_path):
    _, cov, sphere = tiny.make_sensors()
    evoked = tiny.simulate(tiny.DEEP[THALAMUS][1])
    recordings = [ds.Recording("a", "deep", evoked, cov, trans=tiny.TRANS, bem=sphere)]
    options = dict(subjects_dir=tiny_subjects, source_options=tiny.OPTIONS, baseline=(None, 0))
    with pytest.raises(ValueError, match="validate=True"):
        ds.run_study(recordings, tmp_path, **options).get_validation("a", "deep")
    for status in ("computed", "resumed"):
        study = ds.run_study(recordings, tmp_path, validate=3, **options)
        row = study.to_data_frame(by="recording").iloc[0]
        assert (row["status"], row["deep_p_value"]) == (status, 0.25)
    assert ds.read(tmp_path).get_validation("a", "deep").n_draws == 3
