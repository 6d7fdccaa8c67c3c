"""The figures of a whole fit are read back from their artists."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from matplotlib.path import Path
from numpy.testing import assert_allclose

import mne_deepsrc as ds
from mne_deepsrc.viz.overview._methods import methods_paragraph

PLACES = np.array([(45, -22, 8), (-14, -20, 6)])


@pytest.fixture(scope="module")
def evoked(info, division_forward, hierarchical_operator):
    """A right temporal dipole at 40 ms, and a left thalamic one at 15 ms."""
    positions = 1000 * hierarchical_operator.divisions.positions
    rows = [np.linalg.norm(positions - place, axis=1).argmin() for place in PLACES]
    normal = division_forward["src"][1]["nn"][
        np.concatenate(hierarchical_operator.divisions.vertices)[rows[0]]
    ]
    gain = division_forward["sol"]["data"].reshape(info["nchan"], -1, 3)
    courses = 60e-9 * np.exp(-0.5 * ((np.arange(60) - [[40], [15]]) / 5) ** 2)
    fields = np.c_[gain[:, rows[0]] @ normal, gain[:, rows[1], 2]]
    return mne.EvokedArray(fields @ courses, info, nave=400)


@pytest.fixture(scope="module")
def fit(evoked, hierarchical_operator):
    return ds.fit_hierarchical_sp(evoked, hierarchical_operator)


def test_both_sources_lie_inside_the_glass_brain(fit):
    for ax, plane in zip(ds.viz.plot_glass_brain(fit).axes, ([1, 2], [0, 2], [0, 1])):
        numbers = sorted(
            (text for text in ax.texts if text.get_text().isdigit()), key=lambda t: t.get_text()
        )
        assert_allclose([number.xy for number in numbers], PLACES[:, plane], atol=8)
        cortex = Path(ax.patches[0].get_xy())
        assert cortex.contains_points(PLACES[:, plane]).all()
        assert not cortex.contains_points([number.xyann for number in numbers]).any()


def test_the_timeline_is_in_the_order_of_onsets(fit):
    (ax,) = ds.viz.plot_timeline(fit).axes
    assert ax.get_yticklabels()[0].get_text() == "2  Left thalamus"
    spans = [(bar.get_x(), bar.get_width()) for bar in ax.patches]
    assert_allclose(spans, [(7, 16), (32, 16)], atol=1.1)


def test_the_sensor_figure_shows_the_data_and_a_small_residual(fit, evoked, tmp_path):
    fit.save(tmp_path / "fit.h5")
    axes = ds.viz.plot_sensor_fit(ds.read_hierarchical_fit(tmp_path / "fit.h5"), ch_type="mag").axes
    assert [ax.get_title() for ax in axes[1:3]] == ["15 ms", "40 ms"]
    data, field, residual = (
        np.array([line.get_ydata() for line in ax.lines[:-2]]) for ax in axes[::3]
    )
    assert_allclose(data, 1e15 * evoked.get_data("mag"), atol=0.01 * data.max())
    assert_allclose(data, field + residual, atol=1e-3)
    assert residual.std() < 0.2 * data.std()
    with pytest.raises(ValueError, match="Each of times"):
        ds.viz.plot_sensor_fit(fit, times=40)


def test_an_old_fit_has_no_data_to_show(format_v1):
    old = ds.read_hierarchical_fit(format_v1 / "hierarchical-fit.h5")
    with pytest.raises(ValueError, match="Fit one again"):
        ds.viz.plot_sensor_fit(old)


def test_the_methods_name_the_settings(fit):
    text = methods_paragraph(fit)
    for words in ("unpublished", "exceeded 3", "0.13", "400 trials", "102 magnetometers"):
        assert words in text
    assert "unpublished" not in methods_paragraph(replace(fit, method="pursuit"))
    assumptions = [
        "The anatomy is a template, so places can be off by 1.5 cm.",
        "The noise is from -0.1 to 0 s. Epochs would give a full covariance.",
    ]
    text = methods_paragraph(replace(fit, assumptions=assumptions))
    assert text.endswith(" The anatomy is a template. The noise is from -0.1 to 0 s.")


def test_dipoles_show_as_a_table_in_a_notebook(format_v1):
    dipoles = ds.read_dipole_confidence(format_v1 / "confidence-dipole.h5")
    assert dipoles._repr_html_().count("<tr>") == 1 + len(dipoles)


def test_a_single_map_has_bars_for_its_sources(evoked, hierarchical_operator):
    fit = ds.fit_hierarchical_sp(evoked, hierarchical_operator, tmin=0.04, tmax=0.04)
    ax = ds.viz.plot_estimate(fit, image=None, views="lateral").axes[1]
    assert max(abs(bar.get_width()) for bar in ax.patches) == pytest.approx(60, rel=0.3)
    assert ax.get_xlabel() == "Net current (nAm)" and len(ax.patches) == len(fit.support)
