"""The viewer's page for a fit."""

from pathlib import Path

import numpy as np
from matplotlib.colors import to_hex

from ..._utils.typing import Array
from ...inverse.hierarchical.result._fit import HierarchicalFit, get_model
from .._common import CREDIBLE, DIFFUSE, source_color
from .._paint import spacing
from .._scene import Scene, make_scene
from .._tables import fit_rows, worded
from ._brain import make_layer, make_points, sketch_brain
from ._document import Content
from ._sensors import describe_head_fit, describe_sensors

# Places with less than this share of the highest probability are left out of its map.
_LEAST_SHARE = 0.01


def choose_samples(n_times: int, peaks: list[int], limit: int) -> Array:
    """Return all samples, or if there are over ``limit``, evenly spaced ones and the peaks."""
    return np.union1d(np.linspace(0, n_times - 1, min(n_times, limit)).round(), peaks).astype(int)


def make_source(index: int, name: str, pos: Array | None, deep: bool, peak: int) -> Content:
    """Return a source with its place in mm, if that is known, and the sample of its peak."""
    return dict(name=name, pos=pos, deep=deep, peak=peak, color=to_hex(source_color(index)))


def fit_page(
    fit: HierarchicalFit, folder: Path | None, brain: Content | None, max_samples: int
) -> Content:
    """Return all that the viewer shows of a fit."""
    model = get_model(fit)
    scene = make_scene(fit, None, None, None, None)
    peaks = [int(np.abs(source.course).argmax()) for source in scene.sources]
    samples = choose_samples(len(fit.times), peaks, max_samples)
    shown = [
        make_source(index, source.name, source.pos, not source.on_cortex, peak)
        | dict(course=source.course[samples])
        for index, (source, peak) in enumerate(zip(scene.sources, samples.searchsorted(peaks)))
    ]
    steps = {on: spacing(scene.positions[scene.on_cortex == on]) for on in (True, False)}
    name = "Current" if scene.moment == "peak" else scene.quantity
    maps = [dict(name=name, layers=_currents(fit, scene, steps, samples))]
    if fit.division_probability is not None and fit.division_probability.any():
        layer = _probability(fit, scene, steps[False])
        maps.append(dict(name="Probability of the place", layers=[layer]))
    shades = []
    if len(scene.credible):
        points = make_points(scene.positions[scene.credible], steps[False])
        shades.append(points | dict(name="95% credible set", color=to_hex(CREDIBLE)))
    if scene.diffuse is not None:
        points = make_points(scene.positions[scene.diffuse > scene.diffuse.max() / 2], steps[True])
        shades.append(points | dict(name="Diffuse activity, at any time", color=to_hex(DIFFUSE)))
    return dict(
        title=fit.comment or "Sources",
        summary=fit.summary(),
        times=1000 * fit.times[samples],
        quantity=scene.quantity,
        unit="nAm",
        sources=shown,
        table=worded(fit_rows(fit)),
        traces=describe_sensors(model, samples),
        brain=brain or sketch_brain(scene),
        maps=maps,
        shades=shades,
        head=describe_head_fit(model, folder),
    )


def _currents(
    fit: HierarchicalFit, scene: Scene, steps: dict[bool, float], samples: Array
) -> list[Content]:
    """Return the focal sources' currents in the cortex and under it, each on its own scale."""
    focal = get_model(fit).focal
    # Single precision would lose amplitudes and currents of extreme and opposite sizes.
    sizes = np.abs(focal.amplitudes).max(axis=1).clip(1e-100)
    courses = focal.amplitudes[:, samples] / sizes[:, None]
    layers = []
    for cortex, part in ((True, "Cortex"), (False, "Deep")):
        if (own := scene.on_cortex[focal.points] == cortex).any():
            points = make_points(scene.positions[focal.points[own]], steps[cortex])
            weights = 1e9 * sizes * focal.currents[own]
            name = f"{part} (nAm per point)"
            layers.append(make_layer(name, points, weights, courses, scene.top(cortex)))
    return layers


def _probability(fit: HierarchicalFit, scene: Scene, step: float) -> Content:
    assert fit.division_probability is not None
    chances, top = np.zeros(len(scene.positions)), fit.division_probability.max()
    for division in np.flatnonzero(fit.division_probability >= _LEAST_SHARE * top).tolist():
        rows = fit.divisions.points(division)
        chances[rows] = np.maximum(chances[rows], fit.division_probability[division])
    points = make_points(scene.positions[chances > 0], step)
    weights = chances[chances > 0, None, None]
    # The scale reaches a tenth at least, so that places that are all unlikely stay dark.
    return make_layer(
        "Probability of the division", points, weights, np.ones((1, 1)), max(top, 0.1)
    )
