"""Figures of estimates and divisions are read back pixel by pixel; reports, as HTML."""

import sys
from dataclasses import replace

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist

import mne_deepsrc as ds
from mne_deepsrc.viz._common import Slicer
from mne_deepsrc.viz._estimate import _number
from mne_deepsrc.viz._scene import make_scene

HAND, THALAMUS = np.array([-40, -24, 51]), np.array([14, -20, 6])
HOSTILE = "=<i>a & $b_$"


@pytest.fixture(scope="module")
def evoked(info, division_forward, hierarchical_operator, noise_cov):
    """A left cortical and a right thalamic dipole, of 40 and 80 nAm."""
    divisions = hierarchical_operator.divisions
    rows = [
        np.linalg.norm(1000 * divisions.positions - p, axis=1).argmin() for p in (HAND, THALAMUS)
    ]
    gain = division_forward["sol"]["data"].reshape(info["nchan"], -1, 3)
    normal = division_forward["mri_head_t"]["trans"][:3, :3] @ divisions._normal[rows[0]]
    fields = np.c_[gain[:, rows[0]] @ normal / np.linalg.norm(normal), gain[:, rows[1], 2]]
    courses = [[40e-9], [80e-9]] * np.exp(-0.5 * ((np.arange(60) - [[40], [15]]) / 5) ** 2)
    mixer = np.linalg.cholesky(noise_cov.data + 1e-6 * np.diag(np.diag(noise_cov.data)))
    noise = mixer @ np.random.default_rng(0).normal(size=(len(gain), 60))
    return mne.EvokedArray(fields @ courses + noise / 20, info, nave=400, comment=HOSTILE)


@pytest.fixture(scope="module")
def fit(evoked, hierarchical_operator):
    return ds.fit_hierarchical_sp(evoked, hierarchical_operator)


def coloured(image):
    """Return the (x, y) of the pixels that are red or yellow, as no anatomy is."""
    rgba = np.asarray(image.get_array())
    rows, columns = np.nonzero((rgba[..., 0] - rgba[..., 2] > 0.15) & (rgba[..., 3] > 0))
    left, right, bottom, top = image.get_extent()
    x = left + (columns + 0.5) / rgba.shape[1] * (right - left)
    return np.c_[x, bottom + (rows + 0.5) / len(rgba) * (top - bottom)]


def texts(ax):
    return [text.get_text() for text in ax.texts]


@pytest.mark.slow
def test_fit_is_drawn_where_the_sources_are(fit, subjects_dir):
    fig, axes = plt.subplots(1, 5)
    assert ds.viz.plot_estimate(fit, subjects_dir=subjects_dir, views="lateral", axes=axes) is fig
    cortex, courses, *slices = axes
    assert texts(cortex) == ["Left, lateral", "Right, lateral", "1"]
    assert 0 < coloured(cortex.images[0])[:, 0].max() < cortex.get_xlim()[1] / 2
    for ax, plane in zip(slices, ([1, 2], [0, 2], [0, 1])):
        assert_allclose(coloured(ax.images[1]).mean(axis=0), THALAMUS[plane], atol=6)
    assert texts(slices[1])[:2] == ["L", "R"] and slices[1].get_xlabel() == "x (mm)"
    lines, names = courses.get_legend_handles_labels()
    assert "postcentral" in names[0] and names[1:] == ["2  Right thalamus"]
    assert courses.get_ylabel() == "Net current (nAm)"
    for line, time, size in zip(lines, (40, 15), (40, 80)):
        x, y = line.get_data()
        assert x[np.abs(y).argmax()] == pytest.approx(time, abs=2)
        assert np.abs(y).max() == pytest.approx(size, rel=0.3)


def test_an_estimate_shows_the_net_current_too(fit, hierarchical_operator):
    stc = fit.to_stc(pick_ori="vector", diffuse=False)
    sources = make_scene(stc, hierarchical_operator, None, None, None).sources
    assert_allclose([np.abs(source.course).max() for source in sources], [40, 80], rtol=0.3)


def test_a_long_fit_is_drawn_without_its_estimate(fit, monkeypatch):
    whole = 1e9 * fit.to_stc(diffuse=False).data
    monkeypatch.delattr(type(fit), "to_stc")
    assert_allclose(make_scene(fit, None, None, None, None).amplitude, whole.max(axis=1))
    assert_allclose(make_scene(fit, None, 0.015, None, None).amplitude, whole[:, 15])


@pytest.mark.slow
def test_diffuse_activity_is_shaded(evoked, division_forward, hierarchical_operator, subjects_dir):
    n_cortical = sum(space["nuse"] for space in division_forward["src"][:2])
    gain = division_forward["sol"]["data"][:, : 3 * n_cortical]
    field = gain @ np.random.default_rng(0).normal(scale=1e-9, size=gain.shape[1])
    spread = evoked.copy()
    spread.data = np.outer(field, np.hanning(60))
    fit = ds.fit_hierarchical_sp(spread, hierarchical_operator, sparsity=1)
    fit.subjects_dir = str(subjects_dir)
    cortex, courses = ds.viz.plot_estimate(fit, image=None, views="lateral").axes[:2]
    rgb = np.asarray(cortex.images[0].get_array())
    assert (rgb[..., 1] - rgb[..., 0] > 0.1).any()
    assert "Diffuse cortical activity" in [text.get_text() for text in courses.get_legend().texts]


def test_part_of_a_vector_estimate_at_one_time(division_forward, hierarchy):
    """A few vertices of the volumes, with the forward of the whole mixed space."""
    vertices = [space["vertno"][[5, -5]] for space in division_forward["src"][2:]]
    data = np.zeros((2 * len(vertices), 3, 2))
    data[0, :, 0], data[3, :, 1] = (3, 0, 4), (0, 9, 0)
    stc = mne.VolVectorSourceEstimate(data.copy(), vertices, 0, 0.01)
    spaces = mne.SourceSpaces(hierarchy[2:])
    fig = ds.viz.plot_estimate(stc, spaces, time=0.001, image=None, unit="dSPM")
    (line,), names = fig.axes[0].get_legend_handles_labels()
    assert names == ["1  Left thalamus"] and fig.axes[0].get_ylabel() == "Value (dSPM)"
    assert_array_equal(line.get_ydata(), [5, 0])
    true = 1000 * spaces[0]["rr"][vertices[0][0]]
    assert_allclose(coloured(fig.axes[3].images[0]).mean(axis=0), true[:2], atol=1.5)
    assert_array_equal(stc.data, data)
    scene = make_scene(stc, division_forward, 0, None, None)
    assert_allclose(scene.positions[scene.amplitude.argmax()], true, atol=1e-3)


def test_a_blurred_estimate_has_one_colour_scale(fit, hierarchical_operator):
    stc = fit.to_stc().crop(0, 0)
    stc.data[:] = 1e-9
    stc.data[7] = 10e-9
    scene = make_scene(stc, hierarchical_operator, None, None, None)
    assert scene.top(cortex=False) == scene.top(cortex=True) == pytest.approx(10)
    assert [source.name for source in scene.sources] == ["Left cortex"]


def test_bad_input(fit, division_forward, hierarchy, subjects_dir):
    stc = fit.to_stc().crop(0, 0.002)
    other, broken = stc.copy(), stc.copy()
    other.subject, broken.data[0] = "someone", np.nan
    for arguments, options, error, match in [
        (([],), {}, TypeError, "estimate must be"),
        ((stc,), {}, TypeError, "Pass the one that the estimate was made with"),
        ((stc, division_forward["src"]), {}, ValueError, "Pass its forward"),
        ((stc, mne.SourceSpaces(hierarchy[:3])), {}, ValueError, "vertices that src lacks"),
        ((other, hierarchy), {}, ValueError, "is of 'someone'"),
        ((broken, hierarchy), {}, ValueError, "NaN"),
        ((fit,), dict(time=20), ValueError, "time must be .* s, got 20"),
        ((fit,), dict(pos=(14, -20, 6)), ValueError, "must be in metres"),
        ((fit,), dict(subject="someone"), ValueError, "not of 'someone'"),
        ((fit,), dict(image=None, views="frontal"), ValueError, "Each of views"),
        ((fit,), dict(image=None, surface="flat"), FileNotFoundError, "lh.flat is missing"),
    ]:
        with pytest.raises(error, match=match):
            ds.viz.plot_estimate(*arguments, subjects_dir=subjects_dir, **options)
    with pytest.raises(ValueError, match="levels must be one of 1, 2, 3"):
        ds.viz.plot_patches(hierarchy, levels=4)
    with pytest.raises(ValueError, match="holds no deep division"):
        ds.viz.plot_deep_divisions(hierarchy, structures="lh")
    assert not plt.get_fignums()


def test_deep_divisions_cover_the_segmentation(hierarchy, subject, subjects_dir):
    fig = ds.viz.plot_deep_divisions(
        hierarchy, structures="Left-Putamen", pos=(-0.025, 0, 0), image=None
    )
    image = fig.axes[2].images[0]
    slicer = Slicer("aseg.mgz", subject, subjects_dir)
    true = slicer.sample("axial", 0, image.get_extent(), order=0) == 12
    rows = ((np.arange(256) + 0.5) / 256 * len(image.get_array())).astype(int)
    drawn = image.get_array()[np.ix_(rows, rows)][..., 3] > 0
    assert 2 * (true & drawn).sum() / (true.sum() + drawn.sum()) > 0.8


@pytest.mark.slow
def test_search_narrows(evoked, hierarchical_operator, subjects_dir):
    fit = ds.fit_hierarchical_sp(evoked, hierarchical_operator, method="pursuit", sparsity=(2, 4))
    axes = ds.viz.plot_search(fit, subjects_dir=subjects_dir).axes
    assert [ax.get_title().split(":")[0] for ax in axes[:4]] == [
        "ico-1",
        "ico-2",
        "ico-3",
        "Hybrid",
    ]
    images = [np.asarray(ax.images[0].get_array()) for ax in axes[:3]]
    areas = [((image[..., 2] > 0.5) & (image[..., 0] < 0.05)).sum() for image in images]
    assert areas[0] > 2 * areas[1] > 4 * areas[2] > 0
    drawn = np.asarray(axes[5].images[0].get_array())
    assert (drawn[..., 0] - drawn[..., 2] > 0.5).any() == bool(fit.deep_structures)
    assert "weighs no evidence" in texts(ds.viz.plot_evidence(fit).axes[0])[0]


def test_evidence(fit):
    left, right = ds.viz.plot_evidence(fit).axes
    names = [label.get_text() for label in left.get_yticklabels()]
    assert "postcentral" in names[0] and names[1] == "Right thalamus" and len(names) == 12
    widths = [bar.get_width() for bar in left.patches]
    assert widths[0] > 0.9 and max(widths[1:]) < 0.1
    assert_allclose([bar.get_width() for bar in right.patches], [40, 80], rtol=0.3)
    assert sum("could hide" in text for text in texts(right)) == 10
    widespread = ds.viz.plot_evidence(replace(fit, cortex_is_sparse=False)).axes[0]
    assert not widespread.patches and "too widespread" in texts(widespread)[0]


def test_a_source_of_uncertain_place_has_the_summarys_name(fit):
    (division,) = fit.place_probability
    shares = {"Right-Thalamus-Proper": 0.6, "Left-Thalamus-Proper": 0.4}
    vague = replace(fit, place_probability={division: shares})
    name = vague.to_data_frame().query("deep")["label"].item()
    assert name != "Right thalamus" and f"  {name} at" in vague.summary()
    names = [label.get_text() for label in ds.viz.plot_evidence(vague).axes[0].get_yticklabels()]
    assert names[1:3] == [f"{name}: right thalamus", f"{name}: left thalamus"]
    assert not any(name in other for other in names[3:])


def test_no_current_is_drawn_as_long_as_any_current(fit):
    limits = {"Left-Putamen": np.inf, "Right-Putamen": 110e-9}
    ax = ds.viz.plot_evidence(replace(fit, detectable_current=limits)).axes[1]
    (line,) = ax.lines
    assert line.get_xdata()[1] == pytest.approx(110)
    (arrow,) = (text for text in ax.texts if getattr(text, "arrow_patch", None))
    assert arrow.xy[0] == ax.get_xlim()[1] > 150
    assert sum("could hide" in text for text in texts(ax)) == 2


def test_numbers_keep_inside_their_panel_and_apart():
    ax = plt.subplots()[1]
    ax.set(xlim=(0, 100), ylim=(100, 0))
    _number(ax, dict(enumerate([(0, 50), (1, 51), (2, 50), (100, 100), (100, 99)])), 0.1)
    spots = np.array([text.xyann for text in ax.texts])
    assert len(spots) == 5 and 3 < spots.min() and spots.max() < 97
    assert pdist(spots).min() > 7


def saved(report, tmp_path):
    report.save(tmp_path / "report.html", open_browser=False)
    return (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_report_of_noise_says_so(evoked, hierarchical_operator, subjects_dir, tmp_path):
    quiet = ds.fit_hierarchical_sp(evoked.copy().crop(0.057), hierarchical_operator)
    report = mne.Report(subjects_dir=subjects_dir, image_format="png")
    ds.viz.add_to_report(report, quiet, image=None)
    page = saved(report, tmp_path)
    assert "No source found" in page and page.count("figure-img img-fluid") == 2
    assert "Evidence search: =&lt;i&gt;a &amp; $b_$" in page and "<i>a" not in page
    assert not plt.get_fignums()


def test_report_of_saved_results(format_v1, tmp_path, monkeypatch):
    report = mne.Report(image_format="png")
    comparison = ds.compare_models([[0, 5.0], [1, 7]], names=[HOSTILE, "plain"])
    ds.viz.add_to_report(report, comparison)
    dipoles = ds.read_dipole_confidence(format_v1 / "confidence-dipole.h5")
    ds.viz.add_to_report(report, dipoles, title="<b>Mine")
    length = len(report)
    with pytest.raises(ValueError, match="Pass subject"):
        ds.viz.add_to_report(report, dipoles, trans="fsaverage")
    with pytest.raises(TypeError, match="result must be"):
        ds.viz.add_to_report(report, "fit.h5")
    assert len(report) == length
    monkeypatch.setitem(sys.modules, "pandas", None)
    ds.viz.add_to_report(report, dipoles, title="Without pandas")
    page = saved(report, tmp_path)
    assert "<td>=&lt;i&gt;a &amp; $b_$</td>" in page and "<i>a" not in page
    assert "&lt;b&gt;Mine" in page and "<b>Mine" not in page
    assert "<th>amplitude (nAm)</th>" in page and "[tables] extra" in page


@pytest.mark.slow
def test_report_of_the_other_methods(evoked, noise_cov, tmp_path):
    evoked = evoked.copy().pick("mag").crop(0.035, 0.045)
    sphere = mne.make_sphere_model((0, 0.01, 0.04), None)
    src = mne.setup_volume_source_space(pos=20.0, sphere=(0, -0.02, 0.01, 0.075), mindist=0)
    fwd = mne.make_forward_solution(evoked.info, "fsaverage", src, sphere)
    report = mne.Report(image_format="png")
    ds.viz.add_to_report(report, ds.fit_sparse_priors(evoked, fwd, noise_cov, rng=0))
    op = ds.make_random_sampling(evoked.info, fwd, noise_cov, n_points=50, n_runs=2, rng=0)
    ds.viz.add_to_report(report, ds.apply_random_sampling(evoked, op, fill=None), src=op)
    page = saved(report, tmp_path)
    assert "free energy" in page and "VolSourceEstimate" in page
    assert page.count("figure-img img-fluid") == 2
