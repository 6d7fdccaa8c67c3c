"""Confidence ellipsoids inside a transparent cortex."""

from typing import Any

import mne
import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from .._utils.checks import check_size
from .._utils.typing import Array, PathLike
from ..inverse.dipole._result import ConfidenceDipole
from ._common import finish, get_axes
from ._cortex import HEMISPHERES, read_hemisphere
from ._dipole import (
    check_dipoles,
    legend_handles,
    line_style,
    orientations_in_mri,
    pick_time,
    title,
)

# Vertices are merged in cubes of this size (mm), which leaves a mesh that Matplotlib draws quickly.
_CELL = 5.0
# Each ellipsoid takes about 10 ms to draw, and more than this cannot be told apart.
_MAX_ELLIPSOIDS = 500
_ARROW = 20.0  # mm: visible at the scale of a brain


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
    """Plot confidence ellipsoids in 3D over a transparent cortex, with Matplotlib alone.

    An ellipsoid is a dashed cage if its dipole is not needed or the linear approximation fails.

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
    fig, (ax,) = get_axes(axes, (1, 1), (6.5, 6), projection="3d")
    if ax.name != "3d":
        raise ValueError('axes must be 3D. Make it with projection="3d".')
    ax.computed_zorder = False  # else the cortex, as one object, can hide what lies inside it
    ax.add_collection3d(
        Poly3DCollection(triangles, facecolors="0.7", shade=True, alpha=0.07, linewidths=0)
    )
    polar, around = np.meshgrid(np.linspace(0, np.pi, 13), np.linspace(0, 2 * np.pi, 25))
    ball = np.dstack(
        [np.sin(polar) * np.cos(around), np.sin(polar) * np.sin(around), np.cos(polar)]
    )
    for row in rows:
        shell = (centres[row] + ball * lengths[row] @ directions[row]).transpose(2, 0, 1)
        style = line_style(dip, row)
        if style["linestyle"] == "-":
            ax.plot_surface(*shell, color=style["color"], alpha=0.8, linewidth=0)
        else:
            ax.plot_wireframe(*shell, rstride=2, cstride=2, linewidth=0.8, **style)
        ax.quiver(*centres[row], *currents[row], color=style["color"], linewidth=1.5)
    low, high = triangles.min(axis=(0, 1)), triangles.max(axis=(0, 1))
    for side, x in (("L", low[0] - 12), ("R", high[0] + 12)):
        ax.text(x, *(low + high)[1:] / 2, side, ha="center", fontweight="bold")
    for name, limits in zip("xyz", zip(low, high)):
        ax.set(**{f"{name}lim": limits, f"{name}label": f"{name} (mm)"})
    ax.locator_params(nbins=4)
    ax.set_box_aspect(high - low, zoom=0.92)
    ax.view_init(*view)
    ax.set_title(title(dip))
    ax.legend(handles=legend_handles(dip), loc="upper left", fontsize="small", frameon=False)
    return finish(fig, show)


def _coarsen(vertices: Array, faces: Array) -> Array:
    """Return the corners (n, 3, 3) of a mesh whose vertices are merged cube by cube."""
    cubes = np.floor((vertices - vertices.min(axis=0)) / _CELL).astype(int)
    cell = np.unique(np.ravel_multi_index(cubes.T, cubes.max(axis=0) + 1), return_inverse=True)[1]
    merged = (
        np.column_stack([np.bincount(cell, x) for x in vertices.T]) / np.bincount(cell)[:, None]
    )
    faces = cell[faces]
    return merged[faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]]
