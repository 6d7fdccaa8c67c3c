"""Confidence ellipsoids on anatomical slices."""

from typing import Any

import mne
import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._utils.checks import check_number, check_type
from .._utils.typing import Array, PathLike
from ..forward._geometry import read_trans
from ..inverse.dipole._result import ConfidenceDipole
from ._common import PALETTE, VIEWS, Slicer, finish, get_axes

# The palette, with the colours that stand out most on a gray image first.
COLORS = tuple(PALETTE[i] for i in (3, 5, 2, 4, 1, 0, 6, 7))
# A view shows enough anatomy to be recognised, and never more than a head (mm).
_WIDTHS = (70.0, 220.0)
# An outline with a half-width under this share of the view's is lost in its own line.
_TOO_SMALL = 0.08
# Below this share of the variance, the head changes an outline by less than its line's width.
_NOTABLE_HEAD = 0.05
_OUTLINE = [patheffects.withStroke(linewidth=3, foreground="black")]


def plot_dipole_ellipsoids(
    dip: ConfidenceDipole,
    trans: mne.Transform | PathLike,
    subject: str | None,
    subjects_dir: PathLike | None = None,
    *,
    image: Any = "T1.mgz",
    time: float | None = None,
    width: float | None = None,
    clim: tuple[float, float] | None = None,
    axes: Any = None,
    show: bool = True,
) -> Figure:
    """Plot confidence ellipsoids on three orthogonal slices through each dipole.

    The outline is the ellipsoid's projection onto the slice, and the shaded part is where the slice
    cuts it. Each view states the outline's half-widths, and magnifies one that is too small to
    see. A dotted outline within it is what noise alone would give. The outline is dashed if the
    dipole is not needed, the linear approximation fails, or a misfit was not allowed for. The
    arrow shows the direction of the current.

    Parameters
    ----------
    dip : ConfidenceDipole
        From :func:`mne_deepsrc.fit_dipole_confidence`.
    trans : mne.Transform | path-like
        The head-to-MRI transform in either direction, or ``"fsaverage"``.
    subject : str | None
        The FreeSurfer subject. With None, the affine of ``image`` must lead to the MRI frame.
    subjects_dir : path-like | None
        FreeSurfer's subjects folder. None is ``SUBJECTS_DIR``.
    image : str | path-like | nibabel image
        A name in the subject's ``mri`` folder, or an MRI or CT that is registered to the subject's
        scanner coordinates, in any orientation and voxel size.
    time : float | None
        The time to show, in seconds; the nearest fit is taken. None is the time of the best fit.
    width : float | None
        The width of each view, in millimetres. None suits it to the ellipsoid.
    clim : tuple of float | None
        The values shown as black and white, such as ``(0, 80)`` for the brain in a CT.
    axes : array of Axes | None
        Three axes for each simultaneous dipole: sagittal, coronal and axial.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        One row of slices for each dipole, in the MRI frame (surface RAS).
    """
    dip = pick_time(dip, time)
    if width is not None:
        check_number("width", width, 1, 1000, unit="mm")
    centres, directions, lengths = dip.ellipsoids_to_mri(trans)
    shapes = directions.swapaxes(1, 2) * lengths[:, None] ** 2 @ directions
    currents = orientations_in_mri(dip, trans)
    rotation = read_trans(trans)["trans"][:3, :3]
    noise = (1e3 * dip.radius) ** 2 * rotation.T @ (dip.pos_cov - dip.head_cov) @ rotation
    slicer = Slicer(image, subject, subjects_dir)
    if clim is not None:
        if np.shape(clim) != (2,) or not clim[0] < clim[1]:
            raise ValueError(f"clim must be (low, high) with low < high, got {clim!r}.")
    own_figure = axes is None
    fig, axes = get_axes(axes, (len(dip), 3), (9.5, 0.8 + 3.1 * len(dip)))
    for row, centre in enumerate(centres):
        half = (width or np.clip(3 * lengths[row, 0], *_WIDTHS)) / 2
        for ax, (view, (across, *plane)) in zip(axes[3 * row :], VIEWS.items()):
            extent = (centre[plane, None] + [-half, half]).ravel()
            slicer.draw(ax, view, centre[across], extent)
            if clim is not None:
                ax.images[-1].set_clim(*clim)
            for other in range(len(dip)):
                style = line_style(dip, other)
                offset = centre[across] - centres[other, across]
                _draw_ellipsoid(
                    ax, centres[other], shapes[other], view, offset, other == row, style
                )
            if dip.head_share[row] > _NOTABLE_HEAD:
                inner = ellipse(centre[plane], noise[row][np.ix_(plane, plane)])
                ax.plot(*inner, ":", color="white", linewidth=1.2)
            _label_size(ax, shapes[row][np.ix_(plane, plane)], half, line_style(dip, row))
            tip = centre[plane] + 0.35 * half * currents[row, plane]
            arrow = dict(arrowstyle="->", color="white", shrinkA=0, path_effects=_OUTLINE)
            ax.annotate("", tuple(tip), tuple(centre[plane]), arrowprops=arrow)
            ax.set(xlim=extent[:2], ylim=extent[2:])
    if own_figure:
        fig.suptitle(title(dip))
        fig.legend(handles=legend_handles(dip), loc="outside lower center", frameon=False)
    return finish(fig, show)


def _draw_ellipsoid(
    ax: Axes, centre: Array, shape: Array, view: str, offset: float, own: bool, style: dict
) -> None:
    """Draw the ellipsoid xᵀ shape⁻¹ x <= 1 where it meets a slice ``offset`` from its centre."""
    across, *plane = VIEWS[view]
    reach = shape[across, across]
    if not own and offset**2 >= reach:
        return
    shadow = shape[np.ix_(plane, plane)]
    ax.plot(*ellipse(centre[plane], shadow), linewidth=1.5, path_effects=_OUTLINE, **style)
    if reach > 0:
        lean = shape[plane, across]
        cut = (shadow - np.outer(lean, lean) / reach) * (1 - offset**2 / reach)
        outline = ellipse(centre[plane] + lean * offset / reach, cut)
        ax.fill(*outline, color=style["color"], alpha=0.45, linewidth=0)


def _label_size(ax: Axes, shadow: Array, half: float, style: dict) -> None:
    """State an outline's half-widths, and magnify it in a corner if it is too small to see."""
    reach = np.sqrt(np.diag(shadow).clip(0))
    text = f"±{millimetres(reach[0])} × ±{millimetres(reach[1])} mm"
    if 0 < reach.max() < _TOO_SMALL * half:
        corner = ax.inset_axes((0.72, 0.02, 0.26, 0.26), facecolor="black", xticks=[], yticks=[])
        limit = 1.25 * reach.max()
        corner.plot(*ellipse(np.zeros(2), shadow), linewidth=1.5, **style)
        corner.set(xlim=(-limit, limit), ylim=(-limit, limit))
        corner.spines[:].set_color("white")
        text += f"\ninset magnified {0.26 * half / limit:,.0f} times"
    box = dict(facecolor="black", alpha=0.6, linewidth=0, pad=2)
    ax.text(0.03, 0.03, text, transform=ax.transAxes, va="bottom", color="w", size=8, bbox=box)


def millimetres(length: float) -> str:
    """Write a length with two digits, so that a small one never reads as zero."""
    if length >= 10:
        return f"{length:.0f}"
    return np.format_float_positional(length, precision=2, fractional=False, trim="-")


def ellipse(centre: Array, shape: Array) -> Array:
    """Return points (2, n) around the ellipse xᵀ shape⁻¹ x = 1."""
    values, vectors = np.linalg.eigh(shape)
    angle = np.linspace(0, 2 * np.pi, 121)
    return centre[:, None] + vectors * np.sqrt(values.clip(0)) @ [np.cos(angle), np.sin(angle)]


def pick_time(dip: ConfidenceDipole, time: float | None) -> ConfidenceDipole:
    """Return the dipoles at the nearest time, or at that of the best fit."""
    check_dipoles(dip)
    if time is None:
        return dip[dip.times == dip.times[dip.gof.argmax()]]
    times = np.unique(dip.times)
    # A single fit has no spacing to go by, so a few samples' leeway (s) stands in for it.
    leeway = np.diff(times).max(initial=0.005)
    check_number("time", time, times[0] - leeway, times[-1] + leeway, unit="s")
    return dip[dip.times == times[np.abs(times - time).argmin()]]


def check_dipoles(dip: Any) -> None:
    """Require at least one dipole with an ellipsoid."""
    check_type("dip", dip, ConfidenceDipole, "Fit it with fit_dipole_confidence.")
    if not len(dip):
        raise ValueError("dip is empty. Select at least one row.")


def orientations_in_mri(dip: ConfidenceDipole, trans: Any) -> Array:
    """Return the currents' unit directions in the MRI frame."""
    rotation = read_trans(trans)["trans"][:3, :3]
    return np.sign(dip.amplitude)[:, None] * dip.ori @ rotation


def _doubt(dip: ConfidenceDipole, row: int) -> str:
    if not dip.needed[row]:
        return "not needed"
    if not dip.adequate[row] and not dip.widened[row]:
        return "too small for its misfit"
    return "" if dip.linear[row] or dip.region == "profile" else "not linear"


def _source_of_size(dip: ConfidenceDipole, row: int) -> str:
    if dip.head_cov[row].any():
        share = f"{dip.head_share[row]:.0%} from the head"
        return f"{share}, widened for misfit" if dip.widened[row] else share
    return "noise only, widened for misfit" if dip.widened[row] else "noise only"


def line_style(dip: ConfidenceDipole, row: int) -> dict[str, Any]:
    """Return a row's colour, and dashes if its ellipsoid is in doubt."""
    color = COLORS[dip.dipole_index[row] % len(COLORS)]
    return dict(color=color, linestyle="--" if _doubt(dip, row) else "-")


def legend_handles(dip: ConfidenceDipole) -> list[Line2D]:
    """Return one legend entry for each dipole number, with its figures if it has one row."""
    handles = []
    for index in np.unique(dip.dipole_index):
        row, *others = np.flatnonzero(dip.dipole_index == index).tolist()
        label, style = f"Dipole {index}", line_style(dip, row)
        if others:
            style["linestyle"] = "-"
            longest = 1e3 * dip.lengths[[row, *others], 0]
            sizes = dict.fromkeys(millimetres(length) for length in (min(longest), max(longest)))
            label += f": longest semi-axis {' to '.join(sizes)} mm"
        else:
            size = " × ".join(millimetres(1e3 * length) for length in dip.lengths[row])
            label += f": {1e9 * abs(dip.amplitude[row]):.0f} nAm, ±{size} mm"
            label += f", {_source_of_size(dip, row)}"
            label += f", {_doubt(dip, row)}" if _doubt(dip, row) else ""
        handles.append(Line2D([], [], label=label, **style))
    return handles


def title(dip: ConfidenceDipole) -> str:
    """Say which ellipsoids these are, and when."""
    kind = "Noise-level" if dip.region == "patent" else f"{100 * dip.level:g}% confidence"
    first, last = 1e3 * dip.times.min(), 1e3 * dip.times.max()
    when = f"at {first:.1f} ms" if first == last else f"from {first:.1f} to {last:.1f} ms"
    return f"{kind} ellipsoids {when}"
