"""What the viewer and the report hold, read from their HTML without a browser."""

import base64
import json
import re
import zlib
from dataclasses import replace

import mne
import numpy as np
import pytest
from mne.transforms import apply_trans
from numpy.testing import assert_allclose

import mne_deepsrc as ds
from mne_deepsrc.viz.viewer import _view


def read_pages(view):
    """Return the pages of a view, with their arrays."""
    texts = dict(re.findall(r'json" id="(\w+)">(.*?)</script>', view._document))
    blobs = json.loads(texts["blobs"])

    def unpack(item):
        if "blob" not in item:
            return item
        raw = zlib.decompress(base64.b64decode(blobs[item["blob"]]))
        return np.frombuffer(raw, item["type"].lower()).reshape(item["shape"])

    return json.loads(texts["content"], object_hook=unpack)["pages"]


@pytest.fixture(scope="module")
def view(person_fit):
    return ds.viz.view_estimate(person_fit)


@pytest.fixture
def tiny_template(person_dir, monkeypatch):
    monkeypatch.setattr(_view, "find_template", lambda _: person_dir / "a")


def test_the_maps_and_traces_are_those_of_the_fit(view, person_fit):
    (page,) = read_pages(view)
    expected = 1e9 * person_fit.to_stc(diffuse=False).data
    layers = page["maps"][0]["layers"]
    shown = np.vstack([np.linalg.norm(a["weights"] @ a["courses"], axis=1) for a in layers])
    assert_allclose(shown, expected[expected.any(axis=1)], atol=1e-4)
    data = np.array(
        [line.get_ydata() for line in ds.viz.plot_sensor_fit(person_fit).axes[0].lines[:48]]
    )
    (traces,) = page["traces"]
    assert (
        np.abs(traces["data"] * traces["scale"] - data) <= 0.01 * np.abs(data).max(axis=0)
    ).all()
    assert page["head"]["note"] == "The nearest MEG sensor is 20 mm from the scalp."


def test_a_long_fit_keeps_its_peaks(person_fit, monkeypatch):
    monkeypatch.setattr(_view, "_FINE", (0.004, 4))
    (page,) = read_pages(ds.viz.view_estimate(person_fit))
    assert len(page["times"]) == 6
    assert_allclose([page["times"][source["peak"]] for source in page["sources"]], [100, 40])


@pytest.mark.slow
def test_the_face_is_in_neither_the_view_nor_the_report(view, person_fit, monkeypatch):
    def brightest(figure):
        grays = [image.get_array() for ax in figure.axes for image in ax.images]
        return max((gray.max() for gray in grays if gray.ndim == 2), default=0)

    assert brightest(ds.viz.plot_estimate(person_fit, views="lateral")) == 255
    image = read_pages(view)[0]["brain"]["image"]
    face, thalamus = apply_trans(image["toVoxel"], [(-13, 31, -17), (-12, -22, -18)]).round()
    assert (
        image["values"][tuple(face.astype(int))] == 0 < image["values"][tuple(thalamus.astype(int))]
    )
    seen = []
    monkeypatch.setattr(mne.Report, "add_figure", lambda _, fig, *a, **k: seen.append(fig))
    ds.viz.add_to_report(mne.Report(), person_fit)
    assert brightest(seen[0]) == 110  # the white matter


def test_a_fit_whose_folder_is_gone(person_fit, tmp_path, monkeypatch):
    monkeypatch.setenv("SUBJECTS_DIR", str(tmp_path))
    fit = replace(person_fit, subjects_dir=str(tmp_path / "gone"))
    (page,) = read_pages(ds.viz.view_estimate(fit))
    assert "Left thalamus" in page["brain"]["names"] and "MRI frame (mm)" in page["table"]
    assert ds.viz.plot_estimate(fit).axes[0].get_title() == "From above"
    for call in (ds.viz.view_estimate, ds.viz.plot_estimate):
        with pytest.raises(FileNotFoundError, match="There is no subject 'a'"):
            call(fit, subjects_dir=tmp_path)


def test_saving_and_bad_input(view, person_fit, tmp_path):
    view.save(tmp_path / "view.html")
    with pytest.raises(FileExistsError):
        view.save(tmp_path / "view.html")
    with pytest.raises(ValueError, match="ending of fname"):
        view.save(tmp_path / "view.png")
    with pytest.raises(TypeError, match="use plot_estimate"):
        ds.viz.view_estimate(person_fit.to_stc())


def test_a_change_of_power_is_not_called_a_current(format_v1):
    fit = ds.read_oscillation_fit(format_v1 / "oscillation-fit.h5")
    (page,) = read_pages(ds.viz.view_estimate(fit))
    assert page["maps"][0]["name"].startswith("Change of power")
    assert "Change of power (nAm²)" in page["table"] and "Peak time (ms)" not in page["table"]
    for fig in (ds.viz.plot_estimate(fit), ds.viz.plot_evidence(fit)):
        assert fig.axes[1].get_xlabel().startswith("Change of power")


def test_a_group_is_placed_through_the_talairach_transform(format_v1, person_dir, tiny_template):
    group = ds.read_group_evidence(format_v1 / "group-evidence.h5")
    times = dict(onset_s=0.05, peak_time_s=0.1, offset_s=0.12)
    source = dict(label="Right cuneus", mni=(40.0, 0.0, 50.0), prevalence=(0.8, 0.5, 0.9), **times)
    source |= dict(sign=0, spread=True, could_be=[])
    group.cortical_sources = [source]
    (page,) = read_pages(ds.viz.view_estimate(group))
    shown = [page["table"][name][0] for name in ("Source", "Share of people", "95% interval")]
    assert shown == ["Spread, strongest at the right cuneus", "80%", "50% to 90%"]
    cortical, deep = page["sources"][:2]
    mni = apply_trans(mne.read_talxfm("a", person_dir), cortical["pos"] / 1000)
    assert_allclose(1000 * mni, source["mni"], atol=0.01)
    assert page["times"][cortical["peak"]] == pytest.approx(100, abs=3)
    assert deep["name"] == "Left thalamus"
    assert_allclose(deep["pos"], (-12, -22, -18), atol=2)


def test_a_regression_is_shown_as_a_slope(format_v1, tiny_template):
    contrast = ds.read_contrast(format_v1 / "contrast.h5")
    contrast.variable = "age"
    (page,) = read_pages(ds.viz.view_estimate(contrast))
    assert (page["title"], page["unit"]) == ("Regression", "nAm per unit of age")


def test_reports_of_groups_contrasts_and_studies(format_v1, tiny_template, tmp_path):
    group = ds.read_group_evidence(format_v1 / "group-evidence.h5")
    contrast = ds.read_contrast(format_v1 / "contrast.h5")
    report = mne.Report(image_format="png")
    for result in (group, contrast):
        ds.viz.add_to_report(report, result)
    page = "".join(report.html)
    assert page.index("<iframe") < page.index("<table") < page.index("figure-img")
    assert page.count("<iframe") == 2 == page.count("figure-img img-fluid")
    assert group.summary().splitlines()[0] in page and "<td>source of an effect</td>" in page
    study = ds.read_study(format_v1 / "study.h5")
    study.write_report(tmp_path / "study.html")
    page = (tmp_path / "study.html").read_text(encoding="utf-8")
    assert "<iframe" in page and "<th>Log Bayes factor for a deep source</th>" in page
    with pytest.raises(FileExistsError):
        study.write_report(tmp_path / "study.html")
