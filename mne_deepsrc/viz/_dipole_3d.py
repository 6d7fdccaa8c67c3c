"""Confidence ellipsoids over the cortex, with their shadows on the walls."""

from typing import Any

import mne
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from scipy.spatial import ConvexHull

from .._utils.checks import check_size
from .._utils.typing import Array, PathLike
from ..inverse.dipole._result import ConfidenceDipole
from ._common import finish, get_axes
from ._cortex import HEMISPHERES, read_hemisphere
from ._dipole import (
    check_dipoles,
    ellipse,
    legend_handles,
    line_style,
    orientations_in_mri,
    pick_time,
    title,
)

# Vertices are merged in cubes of this size (mm), which leaves a mesh that Matplotlib draws quickly.
_CELL = 2.5
# Each ellipsoid takes about 10 ms to draw, and more than this cannot be told apart.
_MAX_ELLIPSOIDS = 500
_ARROW = 20.0  # mm: visible at the scale of a brain
_MARGIN = 25.0  # mm from the cortex to the walls, so that it hides little of its shadows
_SMALLEST = 2.5  # mm: a shorter semi-axis is lost under the arrow
_EDGE_ON = 0.15  # a plane at a smaller cosine to the line of sight shows nothing
_FEW = 8  # more ellipsoids get no lines to their shadows, which would hide them


def plot_dipole_ellipsoids_3d(
    dip: ConfidenceDipole,
    trans: mne.Transform | PathLike,
    subject: str,
    subjects_dir: PathLike | None = None,
    *,
    time: float | str | None = None,
    surface: str = "white",
    view: tuple[float, float] = (35.0, -105.0),
    axes: Any = None,
    show: bool = True,
) -> Figure:
    """Plot confidence ellipsoids in 3D over the shaded cortex, with Matplotlib alone.

    The ellipsoids are drawn in front of the cortex however deep they lie, and their shadows on the
    walls show that depth. A cross marks one that is too small to see. An ellipsoid is a dashed cage
    if its dipole is not needed, the linear approximation fails, or a misfit was not allowed for.

    Parameters
    ----------
    dip : ConfidenceDipole
        From :func:`mne_deepsrc.fit_dipole_confidence`.
    trans : mne.Transform | path-like
        The head-to-MRI transform in either direction, or ``"fsaverage"``.
    subject : str
        The FreeSurfer subject.
    subjects_dir : path-like | None
        FreeSurfer's subjects folder. None is ``SUBJECTS_DIR``.
    time : float | "all" | None
        The time to show, in seconds; the nearest fit is taken. None is the time of the best fit.
        ``"all"`` shows every fit, up to 500 different ones.
    surface : str
        The surface in the subject's ``surf`` folder, such as ``"white"`` or ``"pial"``.
    view : tuple of float
        The camera's elevation and azimuth in degrees. ``(0, 180)`` looks from the left, and
        ``(90, -90)`` from above.
    axes : Axes3D | None
        One axes made with ``projection="3d"``.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure, in the MRI frame (surface RAS).
    """
    check_dipoles(dip)
    dip = dip if time == "all" else pick_time(dip, time)  # type: ignore[arg-type]
    rows = np.unique(dip.pos, axis=0, return_index=True)[1]
    check_size("The number of ellipsoids", len(rows), _MAX_ELLIPSOIDS, "Crop dip, or pass a time.")
    centres, directions, lengths = dip.ellipsoids_to_mri(trans)
    currents = _ARROW * orientations_in_mri(dip, trans)
    meshes = [read_hemisphere(subject, subjects_dir, hemi, surface) for hemi in HEMISPHERES]
    triangles = np.concatenate([_coarsen(*mesh) for mesh in meshes])
    fig, (ax,) = get_axes(axes, (1, 1), (7, 6.5), projection="3d")
    if ax.name != "3d":
        raise ValueError('axes must be 3D. Make it with projection="3d".')
    ax.computed_zorder = False  # else the cortex, as one object, can hide what lies inside it
    ax.view_init(*view)
    elevation, azimuth = np.deg2rad(view)
    camera = np.r_[np.cos(elevation) * np.r_[np.cos(azimuth), np.sin(azimuth)], np.sin(elevation)]
    low = triangles.min(axis=(0, 1)) - _MARGIN
    high = triangles.max(axis=(0, 1)) + _MARGIN
    walls = np.where(camera > 0, low, high)
    facing = np.flatnonzero(np.abs(camera) > _EDGE_ON).tolist()
    for across in facing:
        _draw_silhouette(ax, triangles.mean(axis=1), across, walls[across])
    _draw_cortex(ax, triangles, camera)
    for row in rows:
        style = line_style(dip, row)
        arms = lengths[row, :, None] * directions[row]
        for across in facing:
            _draw_shadow(ax, centres[row], arms, across, walls[across], style, len(rows) <= _FEW)
        _draw_ellipsoid(ax, centres[row], arms, style)
        ax.quiver(*centres[row], *currents[row], color="black", linewidth=1.2, zorder=6)
    small = rows[lengths[rows, 0] < _SMALLEST]
    handles = legend_handles(dip)
    if small.size:
        colors = [line_style(dip, row)["color"] for row in small]
        ax.scatter(*centres[small].T, s=150, marker="+", c=colors, depthshade=False, zorder=5)
        label = "Marks an ellipsoid that is too small to see"
        handles.append(Line2D([], [], marker="+", linestyle="", color="0.3", label=label))
    if abs(camera[0]) < 1 - _EDGE_ON:  # from the side, the two letters would coincide
        for side, x in (("L", low[0] + _MARGIN / 2), ("R", high[0] - _MARGIN / 2)):
            ax.text(
                x, (low + high)[1] / 2, walls[2], side, ha="center", fontweight="bold", zorder=7
            )
    for name, limits in zip("xyz", zip(low, high)):
        ax.set(**{f"{name}lim": limits, f"{name}label": f"{name} (mm)"})
    ax.locator_params(nbins=4)
    ax.set_box_aspect(high - low, zoom=0.92)
    ax.grid(False)
    ax.set_title(title(dip))
    ax.legend(handles=handles, loc="upper left", fontsize="small", frameon=False)
    return finish(fig, show)


def _draw_cortex(ax: Any, triangles: Array, camera: Array) -> None:
    """Draw the cortex as a solid, lit from the camera, with its sulci in shadow."""
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    light = normals @ camera / np.linalg.norm(normals, axis=1).clip(1e-12)
    # The far side is lit as well, for when the figure is turned by hand.
    colors = (0.5 + 0.45 * np.abs(light))[:, None].repeat(3, axis=1)
    surface = Poly3DCollection(triangles, facecolors=colors, linewidths=0, zorder=3)
    surface.set_antialiased(False)  # else the background shows between the triangles
    ax.add_collection3d(surface)


def _draw_silhouette(ax: Any, points: Array, across: int, wall: float) -> None:
    """Draw the outline of the cortex on one wall of the axes."""
    flat = np.delete(points, across, axis=1)
    outline = np.insert(flat[ConvexHull(flat).vertices], across, wall, axis=1)
    ax.add_collection3d(Poly3DCollection([outline], facecolors="0.88", edgecolors="0.7", zorder=1))


def _draw_shadow(
    ax: Any, centre: Array, arms: Array, across: int, wall: float, style: dict, guide: bool
) -> None:
    """Project an ellipsoid onto one wall, which shows how deep it lies."""
    flat = np.delete(arms, across, axis=1)
    outline = ellipse(np.delete(centre, across), flat.T @ flat)
    ax.plot(*np.insert(outline, across, wall, axis=0), linewidth=1.2, zorder=2, **style)
    if guide:
        foot = np.where(np.arange(3) == across, wall, centre)
        ax.plot(*np.c_[centre, foot], ":", color=style["color"], linewidth=0.9, zorder=4)


def _draw_ellipsoid(ax: Any, centre: Array, arms: Array, style: dict) -> None:
    polar, around = np.meshgrid(np.linspace(0, np.pi, 13), np.linspace(0, 2 * np.pi, 25))
    ring = np.sin(polar)
    ball = np.dstack([ring * np.cos(around), ring * np.sin(around), np.cos(polar)])
    shell = (centre + ball @ arms).transpose(2, 0, 1)
    if style["linestyle"] == "-":
        ax.plot_surface(*shell, color=style["color"], alpha=0.6, linewidth=0, zorder=5)
    else:
        ax.plot_wireframe(*shell, rstride=2, cstride=2, linewidth=0.8, zorder=5, **style)


def _coarsen(vertices: Array, faces: Array) -> Array:
    """Return the corners (n, 3, 3) of a mesh whose vertices are merged cube by cube."""
    cubes = np.floor((vertices - vertices.min(axis=0)) / _CELL).astype(int)
    cell = np.unique(np.ravel_multi_index(cubes.T, cubes.max(axis=0) + 1), return_inverse=True)[1]
    merged = (
        np.column_stack([np.bincount(cell, x) for x in vertices.T]) / np.bincount(cell)[:, None]
    )
    faces = cell[faces]
    return merged[faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]]
