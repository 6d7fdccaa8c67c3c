"""One call from sensors to a head."""

from collections.abc import Sequence

import mne

from .._utils.checks import check_type
from .._utils.typing import PathLike, Verbose
from ..io._cache import Cache
from ..source_space._structures import Structure
from ._head import Head
from ._plan import plan_head


@mne.verbose
def make_head(
    info: mne.Info,
    *,
    mri: PathLike | None = None,
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
    trans: mne.Transform | PathLike | None = None,
    bem: mne.bem.ConductorModel | PathLike | None = None,
    structures: str | Structure | Sequence[str | int | Structure] = "default",
    conductivity: Sequence[float] | None = None,
    cache: bool | PathLike = True,
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> Head:
    """Make a head from the sensors alone, from a bare T1, or from a FreeSurfer subject.

    What you pass is used, and the rest is worked out; see :ref:`head`.

    Parameters
    ----------
    info : mne.Info
        The sensors, with whatever was digitised.
    mri : path-like | None
        The person's T1-weighted image, to which :func:`make_subject` registers the template.
    subject : str | None
        The FreeSurfer subject, or with ``mri`` the name to write it under. With neither, the
        template is scaled to the digitised head.
    subjects_dir : path-like | None
        The folder of subjects. None means ``SUBJECTS_DIR``.
    trans : mne.Transform | path-like | "fsaverage" | None
        Between the head and MRI frames, in either direction. None fits the digitised points to the
        scalp, and puts a standard montage on it.
    bem : mne.bem.ConductorModel | path-like | "sphere" | None
        The conductor. None takes one from the subject's ``bem`` folder, or builds one from the
        surfaces there.
    structures : str | Structure | list of (str | int | Structure)
        The deep structures, as in :func:`setup_hierarchical_source_space`.
    conductivity : sequence of float | None
        Build the BEM with these values for brain, skull and scalp, in S/m.
    cache : bool | path-like
        Where source spaces, BEM solutions and forwards are kept for later calls. True is
        ``MNE-deepsrc-data/cache`` in MNE's data folder, and False keeps none.
    n_jobs : int | None
        The number of threads for the forward, or -1 for every core.
    verbose : bool | str | int | None
        MNE's logging level for this call. At ``"info"`` it shows progress and the summary.

    Returns
    -------
    head : Head
        Pass it to :func:`localize`, or to any call that takes a forward.

    Examples
    --------
    >>> head = ds.make_head(epochs.info, mri="T1w.nii.gz")  # doctest: +SKIP
    >>> ds.viz.plot_head(head)  # doctest: +SKIP
    >>> fit = ds.localize(epochs, head=head)  # doctest: +SKIP
    """
    check_type("info", info, mne.Info, "Pass epochs.info or evoked.info.")
    store = Cache(cache)
    plan = plan_head(
        info,
        mri=mri,
        subject=subject,
        subjects_dir=subjects_dir,
        trans=trans,
        bem=bem,
        conductivity=conductivity,
        structures=structures,
    )
    head = plan.make_head(store, n_jobs)
    mne.utils.logger.info(head.summary())
    return head
