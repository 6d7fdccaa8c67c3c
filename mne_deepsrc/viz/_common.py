"""Colours, axes and anatomical slices that all figures share."""

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.figure import Figure
from mne.transforms import apply_trans
from scipy import ndimage

from .._utils.typing import Array, PathLike
from ..forward._geometry import check_metres
from ..source_space._anatomy import image_data, load_image, voxel_to_mri
from ..source_space._places import structure_label as structure_label

# Okabe and Ito's colours, which stay distinct under every common colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#F0E442", "#000000")
CORTEX_COLOR, DEEP_COLOR = PALETTE[:2]
# The middle of a scale of even lightness. Its black and white ends would vanish on gray anatomy.
CURRENT_COLORMAP = ListedColormap(colormaps["inferno"](np.linspace(0.35, 0.93, 128)))
LINE_COLORS = (*PALETTE[:6], "0.35")
CREDIBLE = to_rgba(PALETTE[5], 0.55)
DIFFUSE = to_rgba(PALETTE[2], 0.35)
# Two columns of so many characters fit above the time courses.
_LEGEND_WIDTH = 30
# For each view: the MRI axis across the slice, then the horizontal and the vertical one.
VIEWS = dict(sagittal=(0, 1, 2), coronal=(1, 0, 2), axial=(2, 0, 1))
_ENDS = (("L", "R"), ("P", "A"), ("I", "S"))


def get_axes(
    axes: Any, shape: tuple[int, int], size: tuple[float, float], **subplot_kw: Any
) -> tuple[Figure, list[Any]]:
    """Return the figure and a flat list of the user's axes, or of new ones."""
    if axes is None:
        figure, axes = plt.subplots(
            *shape, figsize=size, layout="constrained", subplot_kw=subplot_kw
        )
        return figure, list(np.ravel(axes))
    axes, count = list(np.ravel(axes)), shape[0] * shape[1]
    if len(axes) != count or not all(isinstance(ax, Axes) for ax in axes):
        raise ValueError(f"axes must be {count} Matplotlib axes, or None; got {len(axes)} items.")
    return axes[0].figure, axes


def finish(figure: Figure, show: bool) -> Figure:
    """Show the figure if asked, and if the backend can."""
    if show and plt.get_backend().lower() not in ("agg", "pdf", "svg", "ps", "cairo", "pgf"):
        plt.show()
    return figure


class Slicer:
    """Slices of an image in any orientation, drawn in the MRI frame in millimetres."""

    def __init__(self, image: Any, subject: str | None, subjects_dir: PathLike | None) -> None:
        image = load_image(image, subject, subjects_dir)
        self.data = np.nan_to_num(image_data(image).astype(np.float32))
        self._to_voxel = np.linalg.inv(voxel_to_mri(image, subject, subjects_dir))
        sample = self.data[::3, ::3, ::3]
        low, high = float(sample.min()), float(np.percentile(sample, 99.8))
        # The brightest tissue stays light gray, so that overlays stand out from it.
        self.limits = low, low + 1.2 * (high - low)

    def sample(self, view: str, level: float, extent: Sequence[float], order: int = 1) -> Array:
        """Return the slice at ``level`` (mm) over (left, right, bottom, top), bottom row first."""
        points = slice_points(view, level, extent, 256)
        voxels = apply_trans(self._to_voxel, points.reshape(-1, 3) / 1000).T
        values = ndimage.map_coordinates(self.data, voxels, order=order, cval=self.limits[0])
        return values.reshape(points.shape[:2])

    def draw(self, ax: Axes, view: str, level: float, extent: Sequence[float]) -> None:
        """Draw a gray slice with its position, its units and the sides of the head."""
        low, high = self.limits
        box = (extent[0], extent[1], extent[2], extent[3])
        image = self.sample(view, level, extent)
        ax.imshow(image, cmap="gray", origin="lower", extent=box, vmin=low, vmax=high)
        label_slice(ax, view, level)


def slice_points(view: str, level: float, extent: Sequence[float], count: int) -> Array:
    """Return the centres (count, count, 3) of a slice's pixels, bottom row first."""
    _, horizontal, vertical = VIEWS[view]
    left, right, bottom, top = extent
    steps = (np.arange(count) + 0.5) / count
    points = np.full((count, count, 3), float(level))
    points[:, :, horizontal] = left + steps * (right - left)
    points[:, :, vertical] = bottom + steps[:, None] * (top - bottom)
    return points


def check_position(pos: Any) -> Array:
    """Return in mm a point that the user gave in metres."""
    if np.shape(pos) != (3,):
        raise ValueError(f"pos must be one point (x, y, z) in metres, got {pos!r}.")
    check_metres("pos", np.asarray(pos, float))
    return 1000 * np.asarray(pos, float)


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def source_color(index: int) -> str:
    """Return the colour that a source has in every figure."""
    return LINE_COLORS[index % len(LINE_COLORS)]


def legend_entry(index: int, name: str, width: int = _LEGEND_WIDTH) -> str:
    """Return a source's number and name, on more lines if the name is long."""
    return literal(textwrap.fill(f"{index + 1}  {name}", width, subsequent_indent="    "))


def label_slice(ax: Axes, view: str, level: float) -> None:
    """Label the axes of a slice, and mark left and right, or back and front."""
    across, horizontal, vertical = VIEWS[view]
    ax.set_xlabel(f"{'xyz'[horizontal]} (mm)")
    ax.set_ylabel(f"{'xyz'[vertical]} (mm)")
    ax.set_title(f"{view.capitalize()}, {'xyz'[across]} = {round(level)} mm", fontsize="medium")
    box = dict(facecolor="black", edgecolor="none", alpha=0.5, pad=1.5)
    for x, end, side in zip((0.03, 0.97), _ENDS[horizontal], ("left", "right")):
        ax.text(x, 0.97, end, color="white", ha=side, va="top", transform=ax.transAxes, bbox=box)
