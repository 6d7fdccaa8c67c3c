"""Evidence that adds up over people, and errors that must not."""

from dataclasses import replace

import numpy as np
import pytest

import mne_deepsrc as ds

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
    assert f"group of 16 has a source in {THALAMUS}" in group.summary()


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
