"""The forward of a hierarchical source space."""

import os
from typing import Any

import mne
import numpy as np
from joblib import Parallel, delayed
from mne.utils import ProgressBar, logger

from .._utils.checks import check_number, check_size, check_type, reading, warn
from .._utils.heads import forward_of
from .._utils.typing import PathLike, Verbose
from ..io._files import read_object, write_object
from ..source_space._hierarchy import read_hierarchical_source_space
from ._assemble import assemble_forward, drop_points, source_positions, to_head_frame
from ._coregistration import check_sources
from ._electrodes import electrode_positions
from ._fields import FieldModel
from ._geometry import check_metres

_KIND = "division forward"
# MNE keeps two copies of the gain, so this is 8 GB: room for 400 channels at the papers' 1 mm.
_MAX_GAIN_VALUES = 500_000_000
_POINTS_PER_STEP = 512


@mne.verbose
def make_division_forward(
    info: mne.Info | PathLike,
    trans: Any,
    src: mne.SourceSpaces | PathLike,
    bem: mne.bem.ConductorModel | PathLike,
    meg: bool = True,
    eeg: bool = True,
    mindist: float = 5.0,
    n_jobs: int | None = None,
    *,
    verbose: Verbose = None,
) -> mne.Forward:
    """Compute the fields of a hierarchical source space.

    Parameters
    ----------
    info : mne.Info | path-like
        The sensors, or a FIF file that holds them.
    trans : mne.transforms.Transform | path-like | "fsaverage" | None
        The transform between the head and MRI frames, in either direction. None is the identity,
        which suits only an anatomy that is already in the head frame.
    src : mne.SourceSpaces | path-like
        From :func:`setup_hierarchical_source_space`, or its file.
    bem : mne.bem.ConductorModel | path-like
        A BEM solution or a sphere model. EEG needs three layers.
    meg : bool
        Whether to include the MEG channels.
    eeg : bool
        Whether to include the EEG channels.
    mindist : float
        Points nearer than this to the inner skull are left out, as in MNE. In mm.
    n_jobs : int | None
        The number of threads, or -1 for every core.
    verbose : bool | str | int | None
        MNE's logging level for this call. At ``"info"`` there is a progress bar.

    Returns
    -------
    fwd : mne.Forward | Head
        A free-orientation forward in the head frame, in T/Am, T/m/Am and V/Am, equal to that of
        :func:`mne.make_forward_solution`. It keeps its divisions through copying, picking and
        pickling; save it with :func:`write_division_forward`.

    Notes
    -----
    With a sphere, ``mindist`` is measured in the head frame, where the sphere lies. MNE measures it
    in the MRI frame, and so keeps other points unless ``trans`` is the identity.
    """
    mindist = check_number("mindist", mindist, 0, 50, unit="mm")
    if isinstance(src, str | os.PathLike):
        src = _read_source_space(src)
    check_type("src", src, mne.SourceSpaces, "Make it with setup_hierarchical_source_space.")
    if isinstance(info, str | os.PathLike):
        with reading(info, "a FIF file with sensors", "Give a recording, or its info."):
            info = mne.io.read_info(info)
    model = FieldModel(info, trans, bem, meg=meg, eeg=eeg)
    n_values = 3 * len(model.ch_names) * sum(space["nuse"] for space in src)
    check_size("The number of gain values", n_values, _MAX_GAIN_VALUES, "Use a coarser spacing.")
    src = to_head_frame(src, model.mri_head_t)
    points = source_positions(src)
    check_metres("Source positions", points)
    if model.bem["is_sphere"]:  # a BEM's own skull has been checked
        check_sources(info, model.mri_head_t, src, electrode_positions(info) if eeg else {})
    keep = model.inside(points, mindist / 1000)
    check_kept(keep.mean() if len(keep) else 0.0)
    drop_points(src, keep)
    points = points[keep]
    logger.info(f"Computing fields at {len(points)} points; {(~keep).sum()} lie too near the skull")
    gain = np.empty((len(model.ch_names), len(points), 3))
    steps = [slice(n, n + _POINTS_PER_STEP) for n in range(0, len(points), _POINTS_PER_STEP)]
    pool = Parallel(n_jobs, require="sharedmem", return_as="generator")
    fields = pool(delayed(model.gain)(points[step]) for step in steps)
    for step, field in zip(ProgressBar(steps, mesg="Fields"), fields, strict=True):
        gain[:, step] = field
    return assemble_forward(info, model.mri_head_t, src, model.ch_names, gain)


def _read_source_space(fname: PathLike) -> mne.SourceSpaces:
    if not os.fspath(fname).endswith((".fif", ".fif.gz")):
        return read_hierarchical_source_space(fname)
    with reading(fname, "a source space", "Save one with write_hierarchical_source_space."):
        return mne.read_source_spaces(fname)


def check_kept(share: float) -> None:
    """Object to a conductor that misses the brain. A BEM drops up to a tenth; a sphere, a fifth."""
    message = (
        f"Only {share:.0%} of the source points lie inside the skull and past mindist. Check that "
        "bem, trans and src belong to one subject. Missing cortex can pass for a deep source."
    )
    if share < 0.25:
        raise ValueError(message)
    if share < 0.7:
        warn(message)


def write_division_forward(fname: PathLike, fwd: mne.Forward, *, overwrite: bool = False) -> None:
    """Save a forward with its divisions, which MNE's FIF files do not hold.

    Parameters
    ----------
    fname : path-like
        The HDF5 file, by convention ending in ``-fwd.h5``.
    fwd : mne.Forward | Head
        The forward.
    overwrite : bool
        Whether to replace an existing file.
    """
    fwd = forward_of(fwd)
    check_type("fwd", fwd, mne.Forward)
    stored = mne.Forward(fwd)
    if np.array_equal(fwd["_orig_sol"], fwd["sol"]["data"]):  # the file then holds the gain once
        stored["_orig_sol"] = fwd["sol"]["data"]
    write_object(fname, _KIND, stored, overwrite)


def read_division_forward(fname: PathLike) -> mne.Forward:
    """Read what :func:`write_division_forward` saved.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    fwd : mne.Forward | Head
        The forward, with its divisions.
    """
    fwd = read_object(fname, _KIND)
    if fwd["_orig_sol"] is fwd["sol"]["data"]:
        fwd["_orig_sol"] = fwd["_orig_sol"].copy()
    return fwd
