"""The viewer in headless Chromium, used as a reader would use it.

These tests need the ``browser`` extra. MNE_DEEPSRC_TEST_BROWSER is the browser's path, or
"playwright" for the one that Playwright installed.
"""

import os
import re

import mne
import numpy as np
import pytest
from mne.transforms import apply_trans
from numpy.testing import assert_allclose

import mne_deepsrc as ds
from mne_deepsrc.viz.viewer import _view

from .. import tiny_head as tiny

BROWSER = os.environ.get("MNE_DEEPSRC_TEST_BROWSER")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not BROWSER, reason="MNE_DEEPSRC_TEST_BROWSER is not set"),
]


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        path = None if BROWSER == "playwright" else BROWSER
        yield playwright.chromium.launch(executable_path=path, args=["--disable-gpu"])


@pytest.fixture
def visit(browser):
    """Open a file. Afterwards, there must have been no error, dialog or request for another."""
    context = browser.new_context(offline=True)
    faults = []

    def open_file(path, width=1200):
        page = context.new_page()
        page.set_viewport_size(dict(width=width, height=1000))
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
        own = path.as_uri(), "data:"
        page.on(
            "request", lambda request: request.url.startswith(own) or faults.append(request.url)
        )
        page.goto(path.as_uri())
        return page

    yield open_file
    context.close()
    assert not faults


def numbers(page, selector):
    texts = " ".join(page.locator(selector).all_inner_texts())
    return [float(text) for text in re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", texts)]


def picture(page, selector):
    return page.locator(selector).first.evaluate("canvas => canvas.toDataURL()")


def find_color(page, selector, color):
    """Return the middle of a canvas's pixels of about one colour, in the page's pixels."""
    x, y = page.locator(selector).first.evaluate(
        """(canvas, color) => {
            const { width, height } = canvas;
            const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
            const pixels = [...Array(data.length / 4).keys()].filter((pixel) =>
                color.every((value, k) => Math.abs(data[4 * pixel + k] - value) < 12));
            const mean = (of) => pixels.reduce((sum, pixel) => sum + of(pixel), 0) / pixels.length;
            return [mean((pixel) => pixel % width), mean((pixel) => pixel / width)];
        }""",
        color,
    )
    return dict(x=x, y=y)


def test_the_values_shown_are_those_of_the_fit(visit, person_fit, person_dir, tmp_path):
    fit = person_fit
    ds.viz.view_estimate(fit).save(tmp_path / "view.html")
    page = visit(tmp_path / "view.html")
    page.wait_for_selector("body[data-page]")
    assert page.inner_text("h1") == page.title() == fit.comment
    courses = 1e9 * np.array(list(fit.get_time_courses().values()))
    places = np.array(list(fit.get_positions().values()))
    mni = 1000 * apply_trans(mne.read_talxfm("a", person_dir), places)
    currents = 1e9 * fit.to_stc(diffuse=False).data

    # It opens at the deep source's place and peak.
    assert page.inner_text("#time") == "40 ms"
    assert page.inner_text("#place").startswith("Left thalamus, MNI")
    assert_allclose(numbers(page, "#place"), mni[1], atol=0.51)

    panels = ("#brain", ".slice", "#traces", "#courses", "#scalp canvas")
    before = [picture(page, panel) for panel in panels]
    page.fill("#slider", "9")
    page.press("#slider", "ArrowRight")
    assert numbers(page, "#time") == [pytest.approx(1000 * fit.times[10])]
    assert_allclose(numbers(page, "td.now"), courses[:, 10], rtol=0.006)
    nearest = np.linalg.norm(fit.divisions.positions - places[1], axis=1).argmin()
    assert_allclose(numbers(page, "#value"), currents[nearest, 10], rtol=0.006)
    assert all(picture(page, panel) != old for panel, old in zip(panels, before))

    page.select_option("#map", "Probability of the place")
    own = [row for row in fit.credible_set if nearest in fit.divisions.points(row)]
    assert_allclose(
        numbers(page, "#value"), min(fit.division_probability[own[0]], 0.99), atol=0.006
    )
    page.select_option("#map", "Current")

    page.get_by_role("button", name="Right cortex").click()
    assert page.inner_text("#time") == "100 ms"
    assert_allclose(numbers(page, "#place"), mni[0], atol=0.51)
    assert_allclose(numbers(page, "td.now"), courses[:, 20], rtol=0.006)

    # The deep source's number is vermilion, and can be clicked after the brain is turned.
    turned = picture(page, "#brain")
    page.press("#brain", "Shift+ArrowLeft")
    assert picture(page, "#brain") != turned
    page.click("#brain", position=find_color(page, "#brain", (213, 94, 0)))
    assert page.inner_text("#time") == "40 ms"

    # The brightest colour of the coronal slice lies on the strongest point, left of the middle.
    coronal = ".slice >> nth=1"
    brightest = find_color(page, coronal, (243, 228, 92))
    assert brightest["x"] < page.locator(coronal).bounding_box()["width"] / 2
    page.click(coronal, position=brightest)
    assert_allclose(numbers(page, "#value"), currents[:, 8].max(), rtol=0.1)
    start = numbers(page, "#place")
    page.press(coronal, "Shift+ArrowUp")
    assert_allclose(np.subtract(numbers(page, "#place"), start), (0, 0, 5.5), atol=0.6)
    for _ in range(10):  # the thalamus has a radius of 8 mm
        if not page.inner_text("#place").startswith("Left thalamus"):
            break
        page.press(coronal, "ArrowUp")
    assert page.inner_text("#place").startswith("Unlabelled, beside the left thalamus")

    page.press("#play", "Enter")
    page.wait_for_selector("#time:not(:text-is('40 ms'))")
    assert page.inner_text("#play") == "Pause"


def test_a_report_steps_through_a_study_on_a_phone(visit, person_dir, tmp_path, monkeypatch):
    monkeypatch.setattr(_view, "find_template", lambda _: person_dir / "a")
    _, cov, sphere = tiny.make_sensors()
    # The second person's head is said to lie 10 mm too high in the helmet.
    wrong = mne.Transform("head", "mri", mne.transforms.translation(0.002, -0.004, -0.04))
    data = [tiny.simulate((-12, -22, -18), seed=seed) for seed in range(2)] + [tmp_path / "no.fif"]
    recordings = [
        ds.Recording(name, "touch", evoked, cov, trans=trans, bem=sphere, anatomy="a")
        for name, evoked, trans in zip("xyz", data, (tiny.TRANS, wrong, tiny.TRANS))
    ]
    options = dict(subjects_dir=person_dir, source_options=tiny.OPTIONS)
    with pytest.warns(RuntimeWarning, match="failed"):
        ds.run_study(recordings, tmp_path / "study", **options).write_report(tmp_path / "r.html")
    page = visit(tmp_path / "r.html", width=420)
    frame = page.wait_for_selector("iframe").content_frame()
    frame.wait_for_selector("body[data-page='0']")
    assert "group of 2" in frame.inner_text("#summary")
    for index, words in enumerate(
        ["sensor is 20 mm from", "sensor is 10 mm from", "not finish"], 1
    ):
        frame.press("#next", "Enter")
        frame.wait_for_selector(f"body[data-page='{index}']")
        assert words in frame.inner_text("main")
        assert frame.evaluate("document.documentElement.scrollWidth <= innerWidth")
