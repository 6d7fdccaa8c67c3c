"""A head's sensors, conductor and deep structures over its T1."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch
from matplotlib.tri import Triangulation
from mne.transforms import apply_trans

from .._utils.checks import check_type
from .._utils.typing import Array
from ..head._head import Head
from ..inverse.common._estimate import SourceLayout
from ._anatomy import find_folder
from ._common import PALETTE, VIEWS, check_position, finish, get_axes
from ._paint import Painter, Slices, borders
from ._scene import scene_of_layout

# The conductor's surfaces from the inside out. They differ in lightness as well as in hue.
_SURFACES = {"Inner skull": PALETTE[6], "Outer skull": PALETTE[4], "Scalp": PALETTE[5]}
_DEEP = to_rgba(PALETTE[3], 0.6)
_SENSORS: dict[str, dict[str, Any]] = dict(
    eeg=dict(marker="o", markerfacecolor="white", label="Electrodes"),
    meg=dict(marker="s", markerfacecolor=PALETTE[2], label="MEG sensors"),
)
_MARK: dict[str, Any] = dict(linestyle="none", markersize=5, markeredgecolor="black")
# Sensors are drawn within this distance of a slice, and this much air around them, in mm.
_SLAB, _MARGIN = 18.0, 8.0


def plot_head(
    head: Head,
    *,
    pos: Sequence[float] | None = None,
    image: Any = "T1.mgz",
    axes: Any = None,
    show: bool = True,
) -> Figure:
    """Plot a head's sensors, conductor and deep structures over three slices of its T1.

    Check that the inner skull encloses the brain, that the deep structures lie on the gray nuclei
    and the brainstem, and that the electrodes lie on the scalp.

    Parameters
    ----------
    head : Head
        From :func:`mne_deepsrc.make_head`.
    pos : array, shape (3,) | None
        Where the slices meet, in metres in the MRI frame. None is amid the deep structures.
    image : str | path-like | nibabel image | None
        A name in the subject's ``mri`` folder, or an image in the subject's scanner coordinates.
        None draws no anatomy, and neither does the default if the subject's folder is gone.
    axes : sequence of 3 Axes | None
        For the sagittal, coronal and axial slice. None makes a figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The slices, with the sensors that lie within 18 mm of each. They show the profile of the
        face, so mind where you share them.
    """
    check_type("head", head, Head, "Make it with make_head.")
    layout = SourceLayout.from_forward(head.forward)
    scene = scene_of_layout(layout)
    to_mri = np.linalg.inv(layout.mri_head_t)
    sensors = {kind: 1000 * apply_trans(to_mri, own) for kind, own in layout.sensors.items()}
    deep = ~scene.on_cortex
    spaces = np.unique(scene.space[deep] if deep.any() else scene.space)
    centre = np.median([scene.positions[scene.space == s].mean(axis=0) for s in spaces], axis=0)
    centre = centre if pos is None else check_position(pos)
    surfaces = [] if head.bem["is_sphere"] else head.bem["surfs"][::-1]
    if image == "T1.mgz" and not find_folder(head.subject, head.subjects_dir):
        image = None
    everything = [scene.positions, *sensors.values(), *(1000 * s["rr"] for s in surfaces)]
    slices = Slices(np.vstack(everything), centre, _MARGIN, image, head.subject, head.subjects_dir)
    own_figure = axes is None
    fig, axes = get_axes(axes, (1, 3), (12.0, 4.6))
    for ax, (view, (across, *plane)) in zip(axes, VIEWS.items()):
        pixels = slices.draw(ax, view)
        rgba = np.zeros((*pixels.shape[:2], 4))
        if deep.any():
            labels = Painter(scene.positions[deep], pixels).labels(scene.space[deep])
            rgba[labels >= 0] = _DEEP
            rgba[borders(labels)] = (0, 0, 0, 0.6)
        handles = _draw_conductor(ax, view, centre, head, to_mri)
        for kind, places in sensors.items():
            near = places[np.abs(places[:, across] - centre[across]) <= _SLAB]
            handles += ax.plot(*near[:, plane].T, **_SENSORS[kind], **_MARK)
        slices.overlay(ax, view, rgba)
    handles += [Patch(facecolor=_DEEP, label="Deep structures")] * bool(deep.any())
    if own_figure:
        fig.legend(handles=handles, loc="outside lower center", ncols=8, frameon=False)
    return finish(fig, show)


def _draw_conductor(ax: Axes, view: str, centre: Array, head: Head, to_mri: Array) -> list[Any]:
    """Draw where a slice cuts each surface or sphere, and return the legend's entries."""
    across, right, up = VIEWS[view]
    if head.bem["is_sphere"]:
        middle = 1000 * apply_trans(to_mri, head.bem["r0"])
        color = _SURFACES["Scalp"]
        for layer in head.bem["layers"]:
            square = (1000 * layer["rad"]) ** 2 - (middle[across] - centre[across]) ** 2
            radius = np.sqrt(max(square, 0))
            ax.add_patch(Circle((middle[right], middle[up]), radius, fill=False, color=color))
        return ax.plot(middle[right], middle[up], "+-", color=color, label="Spherical conductor")
    handles = []
    for surface, (name, color) in zip(head.bem["surfs"][::-1], _SURFACES.items()):
        points = 1000 * surface["rr"].T
        if points[across].min() < centre[across] < points[across].max():
            mesh = Triangulation(points[right], points[up], surface["tris"])
            ax.tricontour(
                mesh, points[across], levels=[centre[across]], colors=color, linestyles="solid"
            )
        handles.append(Line2D([], [], color=color, label=name))
    return handles
