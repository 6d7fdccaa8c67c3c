"""One subject in one condition."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import mne

from .._utils.checks import check_type
from .._utils.typing import PathLike
from ..head._head import Head

_KINDS: dict[str, tuple[type, ...]] = dict(
    data=(mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw),
    noise_cov=(mne.Covariance,),
    fwd=(mne.Forward,),
    trans=(mne.Transform,),
    bem=(mne.bem.ConductorModel,),
    src=(mne.SourceSpaces,),
    head=(Head,),
    mri=(),
)
_KEYWORDS = (("trans", "fsaverage"), ("bem", "sphere"))


@dataclass(frozen=True, repr=False, eq=False)
class Recording:
    """The inputs of one subject in one condition, for :func:`run_study`.

    Each input is an object or its file. Files are read only by the process that fits them, so
    prefer them in a large study. A missing ``noise_cov``, ``trans`` or ``bem`` is worked out as in
    :func:`localize`.

    Parameters
    ----------
    subject : str
        The participant's name in the table. Any text will do.
    condition : str
        The condition's name in the table.
    data : mne.Evoked | mne.Epochs | mne.io.Raw | path-like | list
        An average, epochs of which ``epochs[condition]`` is averaged, or raw data whose events of
        that name are cut. A file may be in any format that MNE reads. One of averages gives the one
        that ``condition`` names. Its only average serves under any name, unless another of the
        subject's conditions names the same file. A list holds the runs of one sitting, which are
        combined with the head's position in each.
    noise_cov : mne.Covariance | path-like | list | None
        The noise of single trials, filtered like the data, or that of each run. None estimates it
        from the data.
    fwd : mne.Forward | path-like | None
        Any forward, in a FIF file or one of :func:`write_division_forward`.
    trans : mne.transforms.Transform | path-like | "fsaverage" | None
        The transform between the head and MRI frames.
    bem : mne.bem.ConductorModel | path-like | "sphere" | None
        A BEM solution or a sphere model; ``"sphere"`` fits one.
    src : mne.SourceSpaces | path-like | None
        The source space to go with ``trans`` and ``bem``. None sets up a hierarchical one.
    anatomy : str | None
        The FreeSurfer subject, such as a template for a participant with no MRI. None means that
        of ``fwd`` or ``src``, and otherwise ``subject``. A head that is worked out takes a scaled
        template if ``subject`` is not in the subjects folder.
    head : Head | path-like | None
        From :func:`make_head`, in place of all the other arguments that describe the head.
    mri : path-like | None
        The person's T1-weighted image, if there is no FreeSurfer subject; see :func:`make_head`.
    event : str | None
        What the data call the condition, if that is not ``condition``.
    """

    subject: str
    condition: str
    data: mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw | PathLike | Sequence[Any]
    noise_cov: mne.Covariance | PathLike | Sequence[Any] | None = None
    _: KW_ONLY
    fwd: mne.Forward | PathLike | None = None
    trans: Any = None
    bem: mne.bem.ConductorModel | PathLike | None = None
    src: mne.SourceSpaces | PathLike | None = None
    anatomy: str | None = None
    head: Head | PathLike | None = None
    mri: PathLike | None = None
    event: str | None = None

    def __post_init__(self) -> None:
        for name in ("subject", "condition"):
            check_type(name, getattr(self, name), str, "Give its name as text.")
            if not getattr(self, name):
                raise ValueError(f"{name} is empty. Give it a name.")
        if self.anatomy is not None:
            check_type("anatomy", self.anatomy, str, "Give the FreeSurfer subject's name.")
        if self.event is not None:
            check_type("event", self.event, str, "Give a trigger's number as text.")
        if isinstance(self.fwd, Head) and self.head is None:
            object.__setattr__(self, "head", self.fwd)
            object.__setattr__(self, "fwd", None)
        parts = [
            n for n in ("fwd", "trans", "bem", "src", "anatomy", "mri") if vars(self)[n] is not None
        ]
        if self.head is not None and parts:
            raise ValueError(f"head already settles {' and '.join(parts)}. Leave out one.")
        if "mri" in parts and ("fwd" in parts or "src" in parts):
            raise ValueError("fwd and src already have their anatomy. Leave out mri.")
        if self.fwd is not None and any(v is not None for v in (self.trans, self.bem, self.src)):
            raise ValueError("A forward already holds its trans, bem and src. Leave them out.")
        if self.src is not None and not has_head(self):
            raise ValueError(f"{self!r} has src and no head model. Give both trans and bem too.")
        for name in _KINDS:
            value = getattr(self, name)
            if name in ("data", "noise_cov") and isinstance(value, list | tuple):
                if not value:
                    raise ValueError(f"{name} is an empty list. Give at least one run.")
                object.__setattr__(self, name, tuple(_checked(name, run) for run in value))
            elif value is not None or name == "data":
                object.__setattr__(self, name, _checked(name, value))

    def __repr__(self) -> str:
        return f"<Recording | subject {self.subject!r}, condition {self.condition!r}>"


def _checked(name: str, value: Any) -> Any:
    check_type(name, value, (*_KINDS[name], str, os.PathLike))
    if isinstance(value, str | os.PathLike) and (name, value) not in _KEYWORDS:
        # A worker on a cluster has another working folder.
        return Path(value).expanduser().absolute()
    return value


def runs_of(recording: Recording) -> tuple[Any, ...]:
    """Return the data of each run, of which there may be one."""
    return recording.data if isinstance(recording.data, tuple) else (recording.data,)


def has_head(recording: Recording) -> bool:
    """Say whether a recording gives its whole head model, so that none of it is worked out."""
    has_bem = recording.bem is not None and not isinstance(recording.bem, str)
    return recording.fwd is not None or (recording.trans is not None and has_bem)
