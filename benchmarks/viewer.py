"""The size of the demo's view, and how quickly it answers. Needs the browser extra and Chromium.

python benchmarks/viewer.py
"""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

import mne_deepsrc as ds

# Reading a pixel of each canvas makes the browser finish its drawing.
MEASURE = """async (action) => {
    const act = new Function("step", action);
    const times = [];
    for (let step = 0; step < 60; step++) {
        await new Promise(requestAnimationFrame);
        const start = performance.now();
        act(step);
        for (const canvas of document.querySelectorAll("canvas")) {
            if (canvas.width) canvas.getContext("2d").getImageData(0, 0, 1, 1);
        }
        times.push(performance.now() - start);
    }
    return times;
}"""
KEY = """document.querySelector("{}").dispatchEvent(
    new KeyboardEvent("keydown", {{ key: step % 2 ? "ArrowLeft" : "ArrowRight" }}))"""
ACTIONS = {
    "Slider": """const slider = document.querySelector("#slider");
        slider.value = step;
        slider.dispatchEvent(new Event("input"))""",
    "Cursor": KEY.format(".slice"),
    "Turning": KEY.format("#brain"),
}


def main():
    fit = ds.localize(ds.datasets.read_median_nerve(), 0.005, 0.120, verbose="error")
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        path = Path(folder, "view.html")
        start = time.perf_counter()
        ds.viz.view_estimate(fit).save(path)
        print(f"{path.stat().st_size / 1e6:.1f} MB, made in {time.perf_counter() - start:.1f} s")
        program = shutil.which("chromium") or shutil.which("google-chrome")
        browser = playwright.chromium.launch(executable_path=program, args=["--disable-gpu"])
        page = browser.new_page()
        start = time.perf_counter()
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-page]")
        print(f"Opened in {time.perf_counter() - start:.1f} s")
        for name, action in ACTIONS.items():
            times = page.evaluate(MEASURE, action)
            print(f"{name}: median {np.median(times):.0f} ms, at most {max(times):.0f} ms")


if __name__ == "__main__":
    main()
