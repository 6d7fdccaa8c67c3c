"""The EEG forward solution of a labelled image."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import mne
import nibabel as nib
import numpy as np
from mne.transforms import apply_trans
from mne.utils import ProgressBar, logger

from ..._utils.checks import check_number, check_option, check_size, import_extra, warn
from ..._utils.typing import Array
from ...solvers.voxel._conductor import MIN_SUPPORT, ConvergenceError, solve_lead_fields, support
from .._assemble import assemble_forward, drop_points, source_positions
from .._coregistration import check_net
from .._electrodes import bipolar_channels, bipolar_message, check_not_csd, electrode_positions
from .._from_array import read_info, read_sources
from .._geometry import check_metres, read_trans, sensor_positions
from ._head import VoxelHead, respond
from ._tissues import DEFAULT_CONDUCTIVITY, read_tissues

_ACTIONS = ("raise", "warn", "ignore")
# 4 GB of lead field, which MNE holds twice: 256 electrodes and a full-resolution cortex fit.
_MAX_GAIN = 500_000_000
_FRAME_HINT = (
    "Check trans, and the frame of tissues: its affine is read as the MRI frame of trans "
    "(FreeSurfer's surface RAS), or as scanner RAS if you pass subject."
)


@mne.verbose
def make_voxel_forward(
    info: mne.Info | str | Path,
    trans: mne.Transform | str | Path | None,
    src: mne.SourceSpaces | str | Path,
    tissues: nib.spatialimages.SpatialImage | str | Path,
    *,
    conductivity: Mapping[int, float] | None = None,
    subject: str | None = None,
    subjects_dir: str | Path | None = None,
    voxel_size: float | None = None,
    brain: int | Sequence[int] | None = None,
    skull: int | Sequence[int] | None = None,
    max_distance: float = 20.0,
    on_leak: str = "raise",
    on_outside: str = "warn",
    tol: float = 1e-6,
    max_iter: int = 200,
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
) -> mne.Forward:
    """Compute an EEG forward solution in a head of labelled voxels, with any number of tissues.

    It takes one finite-difference solve for each electrode, however many sources there are, and
    needs the ``voxel`` extra.

    Parameters
    ----------
    info : mne.Info | path-like
        The recording's channels. All EEG channels are used, bad ones too, and no others. Their
        electrodes are projected to the scalp.
    trans : mne.Transform | path-like | "fsaverage" | None
        Between the head and MRI frames, in either direction. None is the identity.
    src : mne.SourceSpaces | path-like
        A surface, volume, discrete or mixed source space.
    tissues : nibabel image | path-like
        A label for each voxel, with 0 for air, as from :func:`make_tissue_image`. Without
        ``subject``, **its affine must lead to the MRI frame of** ``trans`` (FreeSurfer's surface
        RAS), in mm. Voxels may have any orientation and unequal edges. Specks that do not touch
        the head are left out.
    conductivity : dict | None
        S/m for every label but 0. None is for an image from :func:`make_tissue_image`, and means
        ``{1: 0.3, 2: 1.79, 3: 0.006, 4: 0.3}``: brain, CSF, skull and scalp.
    subject : str | None
        Give this if the affine of ``tissues`` leads to this FreeSurfer subject's scanner RAS, as
        it does in a segmentation of their T1. It has no effect on an image from
        :func:`make_tissue_image`.
    %(subjects_dir)s
    voxel_size : float | None
        Resample ``tissues`` to cubes of this edge, in mm. None keeps its grid. The head may have
        6 million voxels, which is about 1 mm.
    brain : int | sequence of int | None
        The labels in which sources may lie. None means every tissue inside the skull except
        fluid, which conducts more than twice as well as both the scalp and the commonest tissue
        inside the skull.
    skull : int | sequence of int | None
        The labels that must enclose the brain. None means every tissue that conducts under a
        fifth as well as the scalp, which is the commonest label on the head's surface.
    max_distance : float
        An electrode farther than this from the scalp, in mm, is an error. A reference electrode
        that all channels share is exempt.
    on_leak : "raise" | "warn" | "ignore"
        What to do if current can get from the brain to the scalp without crossing the skull.
    on_outside : "raise" | "warn" | "ignore"
        What to do about sources outside the brain by more than a fraction of a voxel. Unless it
        raises, they are left out, so index the result by ``fwd["src"]``.
    tol : float
        The residual at which a solve stops, relative to the injected current.
    max_iter : int
        The most iterations for one electrode.
    %(n_jobs)s
    %(verbose)s

    Returns
    -------
    fwd : mne.Forward
        With free orientations, in the head frame, in V/(A m). Potentials are relative to the
        mean over the scalp or, as in MNE, to the reference electrode of a channel that has one.

    See Also
    --------
    make_tissue_image
    make_forward_from_array
    mne.make_forward_solution
    """
    check_option("on_leak", on_leak, _ACTIONS)
    check_option("on_outside", on_outside, _ACTIONS)
    max_distance = check_number("max_distance", max_distance, 0, strict=True, unit="mm")
    tol = check_number("tol", tol, 0, 0.1, strict=True)
    max_iter = check_number("max_iter", max_iter, 1, integer=True)
    if voxel_size is not None:
        voxel_size = check_number("voxel_size", voxel_size, 0.1, 10, unit="mm")
    if n_jobs is not None and check_number("n_jobs", n_jobs, integer=True) == 0:
        raise ValueError("n_jobs must be a number of processes, or -1 for all cores; got 0.")
    import_extra("pyamg", "voxel", "A voxel head")

    info, mri_head_t = read_info(info), read_trans(trans)
    head_to_mri = np.linalg.inv(mri_head_t["trans"])
    ch_names, names, points, montage = _read_electrodes(info)
    src = read_sources(src, mri_head_t)
    sources = apply_trans(head_to_mri, source_positions(src))
    top = source_positions(src)[:, 2].max()
    check_net(electrode_positions(info), mri_head_t, top, subject is not None)
    size = 3 * len(sources) * len(points)
    check_size("The number of values in the lead field", size, _MAX_GAIN, "Use fewer sources.")
    image, own = read_tissues(tissues, subject, subjects_dir)
    if conductivity is None and not own:
        raise ValueError(
            "Pass conductivity={label: siemens_per_metre} for the labels of tissues. There are "
            "defaults only for an image from make_tissue_image."
        )
    frame = "the MRI frame of trans" if own or subject is None else f"scanner RAS of {subject!r}"
    logger.info(f"Reading the affine of tissues as {frame}")
    head = VoxelHead(
        image,
        DEFAULT_CONDUCTIVITY if conductivity is None else conductivity,
        voxel_size=voxel_size,
        skull=skull,
        brain=brain,
    )
    head.check_skull(on_leak)
    contacts, scalp, distances = head.contacts(apply_trans(head_to_mri, points))
    # A reference that all channels share may be on the nose, which many head models lack. Its
    # place does not matter, since the average reference of an inverse solution removes it.
    n_checked = len(names) - int((montage[:, -1] == -1).all())
    _check_distances(names[:n_checked], 1000 * distances[:n_checked], max_distance)
    inside = _find_inside(head, sources, on_outside)
    drop_points(src, inside)

    fields = solve_lead_fields(
        head.conductor.conductance(),
        contacts,
        scalp,
        head.conductor.gradient(head.to_voxels(sources[inside]), head.brain),
        tol=tol,
        max_iter=max_iter,
        n_jobs=n_jobs,
    )
    grid_to_head = mri_head_t["trans"][:3, :3] @ (head.affine[:3, :3] / head.spacing)
    gain = np.empty((len(points), 3 * inside.sum()))
    try:
        for k, field in enumerate(ProgressBar(fields, max_value=len(points), mesg="Electrodes")):
            gain[k] = (field.reshape(-1, 3) @ grid_to_head.T).ravel()
    except ConvergenceError as error:
        raise RuntimeError(
            f"The solve for {names[error.electrode]} did not converge: its residual is "
            f"{error.residual:.1e}, above tol={tol:g}, with max_iter={max_iter}. Raise max_iter or "
            "tol. If conductivities differ by over a million times, label the lowest as air (0)."
        ) from None
    return assemble_forward(info, mri_head_t, src, ch_names, montage @ gain)


def _read_electrodes(info: mne.Info) -> tuple[list[str], list[str], Array, Array]:
    """Return EEG channels, electrodes' names and positions, and the matrix from one to other."""
    chs = [info["chs"][p] for p in mne.pick_types(info, eeg=True, exclude=())]
    check_not_csd(info)
    if bipolar := bipolar_channels(info):
        warn(bipolar_message(bipolar))
    if not chs:
        raise ValueError(
            "info has no EEG channel, and a voxel head models EEG only. For MEG, use "
            "mne.make_forward_solution."
        )
    ch_names = [ch["ch_name"] for ch in chs]
    references = np.nan_to_num([ch["loc"][3:6] for ch in chs])
    referenced = np.flatnonzero(references.any(axis=1))
    extra, first, which = np.unique(
        references[referenced], axis=0, return_index=True, return_inverse=True
    )
    check_metres("The positions of EEG reference electrodes", extra)
    montage = np.eye(len(chs), len(chs) + len(extra))
    montage[referenced, len(chs) + which.ravel()] = -1
    names = ch_names + [f"the reference of {ch_names[k]}" for k in referenced[first]]
    return ch_names, names, np.r_[sensor_positions(info, "eeg"), extra], montage


def _check_distances(names: list[str], distances: Array, limit: float) -> None:
    """Refuse electrodes that are far from the scalp, all in mm."""
    if n_far := np.count_nonzero(distances > limit):
        worst = np.argsort(-distances)[: min(n_far, 3)]
        listed = ", ".join(f"{names[k]} at {distances[k]:.0f} mm" for k in worst)
        raise ValueError(
            f"{n_far} of {len(names)} electrodes are farther than max_distance={limit:g} mm from "
            f"the scalp: {listed}. {_FRAME_HINT} Drop channels that lie beyond the image."
        )
    logger.info(
        f"Projected {len(names)} electrodes to the scalp, by a median of "
        f"{np.median(distances):.1f} mm and at most {distances.max():.1f} mm"
    )


def _find_inside(head: VoxelHead, sources: Array, on_outside: str) -> Array:
    """Flag the sources (MRI frame, m) that are in the brain, and report the others."""
    inside = support(head.to_voxels(sources), head.brain) >= MIN_SUPPORT
    if not inside.all():
        action = on_outside if inside.any() else "raise"
        respond(
            action,
            f"{np.count_nonzero(~inside)} of {len(sources)} sources are outside the brain"
            f"{'' if action == 'raise' else ' and are left out'}, such as the one at "
            f"{head.describe(sources[inside.argmin()])}. Restrict src to the brain, or name the "
            f"labels that may hold sources with brain=[...]. If there are many: {_FRAME_HINT}",
        )
    return inside
