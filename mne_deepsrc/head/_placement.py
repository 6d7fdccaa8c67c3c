"""Where the sensors lie on an anatomy, when no trans says so."""

from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from .._utils.checks import reading, warn
from .._utils.typing import Array
from ..forward._coregistration import digitised
from ..forward._electrodes import covers_a_head, electrode_positions
from ..forward._geometry import sensor_positions, unplaced_channels
from ..source_space._anatomy import mri_to_mni
from ..source_space._mesh import vertex_areas_and_normals
from ._montage import named_sites, place_standard_net
from ._scalp_fit import Scalp, ScalpFit, fit_scalp
from .template._scaled import TEMPLATES
from .template._surfaces import ADULT

# The head of a newborn is 0.6 of an adult's, and few adults' are over 1.2 of the typical one.
_SCALES = (0.55, 1.3)
# A smaller head is a child's: that is about 48 cm around, the size at two years.
_CHILD = 0.85
# Measured heads lie a median of 1 to 2 mm from the fitted template.
_POOR_FIT = 0.005
_NO_POINTS = np.empty((0, 3))
_STANDARD = "The electrodes have a standard montage's positions, and were put on the scalp."


@dataclass(frozen=True, eq=False)
class Placement:
    """Sensors in register with an anatomy.

    ``size`` is that of a template, as a multiple of a typical adult's. None leaves it as it is.
    """

    info: mne.Info
    mri_head_t: mne.Transform
    size: float | None
    assumptions: list[str]

    @property
    def scale(self) -> Array:
        """The factors by which the anatomy is stretched along x, y and z."""
        return np.ones(3) if self.size is None else self.size * ADULT


def place_by_trans(info: mne.Info, mri_head_t: mne.Transform, folder: Path) -> Placement:
    """Keep the user's trans and positions. Only a net that has no positions at all gets some."""
    sites = {} if electrode_positions(info) else named_sites(_eeg_names(info))
    if not sites:
        return Placement(info, mri_head_t, None, [])
    info = _with_electrodes(info, sites, mri_head_t["trans"] @ _from_template(folder))
    return Placement(info, mri_head_t, None, [_by_name(len(sites))])


def place_by_fit(info: mne.Info, folder: Path, *, scalable: bool) -> Placement:
    """Fit the digitised head to the subject's, and put a standard net on the subject's scalp."""
    electrodes, names = electrode_positions(info), _eeg_names(info)
    standard = place_standard_net(electrodes) if electrodes else named_sites(names)
    points, fiducials = digitised(info, FIFF.FIFFV_POINT_EXTRA), _measured_fiducials(info)
    assumptions = []
    if standard:
        standard = named_sites(names) | standard
        assumptions.append(_STANDARD if electrodes else _by_name(len(standard)))
        if electrodes and not len(points):  # the fiducials are the montage's too
            fiducials = _NO_POINTS
    elif electrodes:
        points = np.vstack([points, sensor_positions(info, "eeg", unplaced_channels(info))])
    elif not covers_a_head(points):
        points = np.vstack([points, digitised(info, FIFF.FIFFV_POINT_EEG)])
    shape = ADULT if scalable else np.ones(3)
    scalp = _read_scalp(folder).stretched(shape)
    from_template = np.diag([*shape, 1]) @ _from_template(folder)
    to_mri, scale = scalp.head_to_mri, 1.0
    if len(points) or len(fiducials):
        measured = {} if standard else electrodes
        fit = _fit(
            scalp, points, fiducials, measured, from_template, own=folder.name not in TEMPLATES
        )
        if scalable:
            scale = round(fit.scale, 2)
        to_mri = fit.head_to_mri(scale)
        assumptions += _describe(fit, len(points), len(fiducials), scale)
    elif has_meg(info):
        assumptions.append(
            "Nothing of the head was digitised, so its ears and nasion were taken to lie where "
            "the anatomy has them."
        )
    to_head = np.linalg.inv(to_mri)
    if standard:
        sizing = np.diag([scale, scale, scale, 1.0])
        info = _with_electrodes(info, standard, to_head @ sizing @ from_template)
    return Placement(
        info, mne.Transform("mri", "head", to_head), scale if scalable else None, assumptions
    )


def has_meg(info: mne.Info) -> bool:
    """Tell whether there are MEG channels, good or bad."""
    return bool(len(mne.pick_types(info, meg=True, ref_meg=False, exclude=())))


def _by_name(count: int) -> str:
    return f"{count} electrodes had no position, and were placed by their names."


def _eeg_names(info: mne.Info) -> list[str]:
    return [info["ch_names"][pick] for pick in mne.pick_types(info, eeg=True, exclude=())]


def _with_electrodes(info: mne.Info, places: dict[str, Array], to_head: Array) -> mne.Info:
    info = info.copy()
    for ch in info["chs"]:
        if ch["ch_name"] in places:
            ch["loc"][:6] = [*apply_trans(to_head, places[ch["ch_name"]]), 0, 0, 0]
    return info


def _measured_fiducials(info: mne.Info) -> Array:
    """Return LPA, nasion and RPA, or none if they do not define the head frame or are made up."""
    fiducials = digitised(info, FIFF.FIFFV_POINT_CARDINAL)
    if len(fiducials) != 3:
        return _NO_POINTS
    reach = np.linalg.norm(fiducials, axis=1)
    on_axes = np.allclose(fiducials, reach[:, None] * [[-1, 0, 0], [0, 1, 0], [1, 0, 0]], atol=2e-3)
    # For a montage without fiducials, MNE invents three at one distance from the origin.
    if not on_axes or np.ptp(reach) < 1e-4 or reach.max() > 0.15:
        return _NO_POINTS
    return fiducials


def _from_template(folder: Path) -> Array:
    """Return the affine from the template's MRI frame, which is MNI305, to the subject's."""
    if folder.name in TEMPLATES:
        return np.eye(4)
    return np.linalg.inv(mri_to_mni(folder.name, folder.parent))


def _read_scalp(folder: Path) -> Scalp:
    """Return the subject's scalp and fiducials; what it lacks is taken from the template."""
    template = Scalp.of_template()
    if folder.name in TEMPLATES:
        return template
    to_subject = _from_template(folder)
    points, fiducials = (apply_trans(to_subject, p) for p in (template.points, template.fiducials))
    normals = template.normals @ np.linalg.inv(to_subject[:3, :3])
    names = [f"{folder.name}-head.fif", f"{folder.name}-head-dense.fif", "outer_skin.surf"]
    if paths := [folder / "bem" / name for name in names if (folder / "bem" / name).is_file()]:
        with reading(paths[0], "a surface of the head", "Make it again, or pass trans."):
            if paths[0].suffix == ".fif":
                surface = mne.read_bem_surfaces(paths[0], on_defects="ignore")[0]
                points, triangles = surface["rr"], surface["tris"]
            else:
                millimetres, triangles = mne.read_surface(paths[0])
                points = millimetres / 1000
        normals = vertex_areas_and_normals(points, triangles)[1]
    if (path := folder / "bem" / f"{folder.name}-fiducials.fif").is_file():
        with reading(path, "a file of fiducials", "Mark them again, or pass trans."):
            marks = sorted(mne.io.read_fiducials(path)[0], key=lambda point: point["ident"])
            fiducials = np.array([point["r"] for point in marks]).reshape(3, 3)
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-30)
    return Scalp(points, normals, fiducials, apply_trans(to_subject, template.centre))


def _fit(
    scalp: Scalp,
    points: Array,
    fiducials: Array,
    electrodes: dict[str, Array],
    from_template: Array,
    *,
    own: bool,
) -> ScalpFit:
    """Fit the points. Without fiducials, the electrodes' names say which way the cap faces."""
    landmarks, targets = fiducials, scalp.fiducials[: len(fiducials)]
    if not len(fiducials) and (sites := named_sites(list(electrodes), lettered=False)):
        landmarks = np.array([electrodes[name] for name in sites])
        targets = apply_trans(from_template, list(sites.values()))
    fit = fit_scalp(scalp, points, landmarks, targets, own=own)
    if not len(points) and fit.scale > _CHILD:
        # Laboratories mark the ears so differently that fiducials tell only a child from an adult.
        fit = ScalpFit(scalp.head_to_mri, scalp.head_to_mri[:3, :3], 1.0, scalp.centre, np.nan)
    if not _SCALES[0] < fit.scale < _SCALES[1]:
        raise ValueError(
            f"The digitised head is {fit.scale:.2f} times the size of an adult's. Check that its "
            "positions are in metres, and apply the right ones with set_montage."
        )
    if fit.gap > _POOR_FIT:
        warn(
            f"The digitised points lie a median of {1000 * fit.gap:.0f} mm from the fitted scalp, "
            "where 1 to 2 mm is usual. Check them with mne.viz.plot_alignment, or pass trans."
        )
    return fit


def _describe(fit: ScalpFit, n_points: int, n_fiducials: int, scale: float) -> list[str]:
    used = [f"{n_points} digitised points"] if n_points else []
    if n_fiducials:
        used.append("the fiducials")
    sizing = "" if scale == 1 else f"scaled to {scale:.0%} of a typical adult's and "
    text = f"With no trans, the head was {sizing}fitted to {' and '.join(used)}"
    if n_points:
        text += f"; the median point is {1000 * fit.gap:.1f} mm from the scalp"
    if scale < _CHILD:
        return [f"{text}.", "The head is a child's, and the template's brain and skull an adult's."]
    return [f"{text}."]
