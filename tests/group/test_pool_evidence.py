"""Evidence that adds up over people, and errors that must not."""

from dataclasses import replace

import mne
import numpy as np
import pytest

import mne_deepsrc as ds
from mne_deepsrc.inverse.hierarchical.pooling._kept import GradedEvidence

from .. import tiny_head as tiny
from ..equality import assert_same

THALAMUS = "Left-Thalamus-Proper"
WEAK = 2.0  # nAm


@pytest.fixture(scope="module")
def fit(operator, record):
    def make(seed, n_channels=48, tmax=None, **sources):
        evoked = record(seed, n_channels, **sources)
        return ds.fit_hierarchical_sp(evoked, operator(n_channels), tmin=0, tmax=tmax)

    return make


@pytest.fixture(scope="module")
def weak(fit):
    """Sixteen people with two kinds of helmet, and windows of two lengths."""
    sources = dict(thalamus=(WEAK, 0.05), far=(10, 0.1))
    return [fit(n, (48, 40)[n % 2], (None, 0.13)[n % 3 == 0], **sources) for n in range(16)]


@pytest.fixture(scope="module")
def silent(fit):
    return [fit(100 + n, far=(10, 0.1)) for n in range(12)]


def test_a_source_that_single_fits_miss_is_found_in_the_group(weak):
    assert sum(THALAMUS in fit.deep_structures for fit in weak) <= 4
    group = ds.pool_evidence(iter(weak))
    assert group.deep_structures == [THALAMUS]
    assert group.structure_probability["Right-Putamen"] < 0.1
    onset, peak, offset = group.timing[THALAMUS]
    assert 0.01 < onset < 0.05 < offset < 0.09 and peak == pytest.approx(0.05, abs=0.01)
    assert group.prevalence[THALAMUS][2] > 0.9
    assert "group of 16 has a source in the left thalamus" in group.summary()


def test_one_strong_subject_does_not_carry_the_group(fit, silent):
    strong = fit(0, thalamus=(100, 0.05))
    assert strong.deep_structures == [THALAMUS]
    for others in (silent[:2], silent):
        group = ds.pool_evidence([strong, *others])
        assert group.deep_structures == [] and "No deep source" in group.summary()
        assert group.subject_probability[THALAMUS][0] > 0.99


def test_the_share_of_people_is_estimated(fit, silent):
    having = [fit(n, thalamus=(10, 0.05)) for n in range(8)]
    group = ds.pool_evidence(having + silent[:8])
    _, low, high = group.prevalence[THALAMUS]
    assert 0.2 < low < 0.5 < high < 0.9
    assert group.subject_probability[THALAMUS][:8].min() > 0.9
    assert group.subject_probability[THALAMUS][8:].mean() < 0.5


@pytest.mark.parametrize("current", [0.4, 1, 3, 30])
def test_shared_errors_do_not_add_up(fit, current):
    """All have the same misplaced cortex, and the same wrong gain of each sensor."""
    gains = np.random.default_rng(0).normal(1, 0.05, (48, 1))
    fits = [fit(n, gains=gains, near=(current, 0.05), far=(10, 0.06)) for n in range(20)]
    assert max(ds.pool_evidence(fits).structure_probability.values()) < 0.2


def test_files_tables_and_figure(weak, tmp_path):
    weak[0].save(tmp_path / "fit.h5")
    fits = {f"${n}$": fit for n, fit in enumerate(weak)}
    group = ds.pool_evidence(fits)
    assert_same(
        ds.pool_evidence(fits | {"$0$": ds.read_hierarchical_fit(tmp_path / "fit.h5")}), group
    )
    table = group.to_data_frame().set_index("structure")
    assert table["active"].to_dict() == {THALAMUS: True, "Right-Putamen": False}
    people = group.to_data_frame(by="subject").query("structure == @THALAMUS")
    assert people["subject"].tolist() == list(fits)
    assert people["found_alone"].tolist() == [THALAMUS in fit.deep_structures for fit in weak]
    figure = ds.viz.plot_group_evidence(group, "Left-Thalamus", show=False)
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == list(fits)
    shade = figure.axes[0].images[0].get_array().mean(axis=0)
    assert shade[abs(group.times - 0.05) > 0.04].max() < shade.max() / 4


def test_refusals(weak, format_v1):
    old = ds.read_hierarchical_fit(format_v1 / "hierarchical-fit.h5")
    graded = weak[0]._graded
    later = replace(weak[0], _graded=replace(graded, times=graded.times + 1))
    for fits, message in [
        ([weak[0], old], "fit of '2' holds no graded evidence.*Fit the data again"),
        (weak[:1], "at least two people"),
        (weak[0], "a list with one fit for each person"),
        ([weak[0], "a-fit.h5"], "Each of fits"),
        ([weak[1], later], "do not overlap"),
        (ds.read_study(format_v1 / "study.h5"), "earlier version|conditions"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            ds.pool_evidence(fits)
    with pytest.warns(RuntimeWarning, match="Give each person once"):
        ds.pool_evidence(weak[:1] * 2)


def test_the_group_has_its_cortex(weak, own_data_folder):
    group = ds.pool_evidence(weak)
    (source,) = group.cortical_sources
    assert source["label"].startswith("Right") and source["prevalence"][0] > 0.8
    assert source["peak_time_s"] == pytest.approx(0.1, abs=0.01)
    assert group.credible_structures == [THALAMUS] and group.n_templates == 0


def test_a_minority_is_not_called_most(fit, silent):
    having = [fit(n, thalamus=(20, 0.05)) for n in range(5)]
    group = ds.pool_evidence(having + silent)
    assert group.structure_probability[THALAMUS] < 0.2 and not group.deep_structures
    assert "Some of the 17 have a source in the left thalamus" in group.summary()


def test_evidence_that_older_fits_kept_is_still_pooled(weak):
    """A source of three nats in everyone, beside rivals that explain nothing."""
    times = weak[0]._graded.times
    names = weak[0].divisions.deep_structures
    fits = []
    for seed in range(12):
        logs = np.random.default_rng(seed).normal(-1, 0.3, (6, len(times))).astype(np.float32)
        logs[0, 10:14] = 3
        power = np.ones((2, len(times))) / len(times)
        old = GradedEvidence(times, names, logs[:2], np.arange(3), logs[2:5], logs[5], power)
        fits.append(replace(weak[0], _graded=old))
    group = ds.pool_evidence(fits)
    assert (
        group.deep_structures == [THALAMUS] and times[10] <= group.timing[THALAMUS][1] <= times[13]
    )


def test_a_rise_of_power_is_kept_apart_from_a_fall(tiny_subjects):
    fwd = tiny.make_forward(tiny_subjects, "a")[1]
    fits = []
    for seed in range(6):
        epochs = tiny.simulate_theta(tiny.DEEP[THALAMUS][1], seed=seed)
        pair = epochs["task"].crop(0), epochs["rest"].crop(0)
        fits.append([ds.fit_oscillation(*own, fwd, fmin=4, fmax=8) for own in (pair, pair[::-1])])
    assert (
        "has a fall of power in the left thalamus"
        in ds.pool_evidence([f[1] for f in fits]).summary()
    )
    mixed = ds.pool_evidence([own[n % 2] for n, own in enumerate(fits)])
    assert (
        mixed.prevalence[THALAMUS][0] < 0.65
        and "rise" in mixed.summary()
        and "fall" in mixed.summary()
    )


@pytest.mark.slow
def test_real_tones_give_the_temporal_cortex_and_no_deep_source(real_data, own_data_folder):
    paths = sorted((real_data / "recordings/tones").glob("*ave.fif"))[:12]
    group = ds.pool_evidence(ds.localize(mne.read_evokeds(path, "tones"), 0, 0.3) for path in paths)
    assert not group.credible_structures and "All 12 heads were templates" in group.summary()
    assert any(
        0.08 < own["peak_time_s"] < 0.13 and abs(own["mni"][0]) > 30
        for own in group.cortical_sources
    )
    stc = group.to_stc()
    assert (
        0.08 < stc.times[(stc.data**2).sum(axis=0).argmax()] < 0.13 and not stc.volume().data.any()
    )
