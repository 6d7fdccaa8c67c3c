"""One subject in one condition."""

import os
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import mne

from .._utils.checks import check_type
from .._utils.typing import PathLike

_KINDS = dict(
    data=(mne.Evoked, mne.BaseEpochs),
    noise_cov=(mne.Covariance,),
    fwd=(mne.Forward,),
    trans=(mne.Transform,),
    bem=(mne.bem.ConductorModel,),
    src=(mne.SourceSpaces,),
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
    data : mne.Evoked | mne.Epochs | path-like
        An average, or epochs (``-epo.fif``) of which ``epochs[condition]`` is averaged. A file of
        averages gives the one whose comment is ``condition``. Its only average serves under any
        name, unless another of the subject's conditions names the same file.
    noise_cov : mne.Covariance | path-like | None
        The noise of single trials, filtered like the data. None estimates it from the data.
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
    """

    subject: str
    condition: str
    data: mne.Evoked | mne.BaseEpochs | PathLike
    noise_cov: mne.Covariance | PathLike | None = None
    _: KW_ONLY
    fwd: mne.Forward | PathLike | None = None
    trans: Any = None
    bem: mne.bem.ConductorModel | PathLike | None = None
    src: mne.SourceSpaces | PathLike | None = None
    anatomy: str | None = None

    def __post_init__(self) -> None:
        for name in ("subject", "condition"):
            check_type(name, getattr(self, name), str, "Give its name as text.")
            if not getattr(self, name):
                raise ValueError(f"{name} is empty. Give it a name.")
        if self.anatomy is not None:
            check_type("anatomy", self.anatomy, str, "Give the FreeSurfer subject's name.")
        if self.fwd is not None and any(v is not None for v in (self.trans, self.bem, self.src)):
            raise ValueError("A forward already holds its trans, bem and src. Leave them out.")
        if self.src is not None and not has_head(self):
            raise ValueError(f"{self!r} has src and no head model. Give both trans and bem too.")
        for name, kinds in _KINDS.items():
            value = getattr(self, name)
            if value is None and name != "data":
                continue
            check_type(name, value, (*kinds, str, os.PathLike))
            if isinstance(value, str | os.PathLike) and (name, value) not in _KEYWORDS:
                # A worker on a cluster has another working folder.
                object.__setattr__(self, name, Path(value).expanduser().absolute())

    def __repr__(self) -> str:
        return f"<Recording | subject {self.subject!r}, condition {self.condition!r}>"


def has_head(recording: Recording) -> bool:
    """Say whether a recording gives its whole head model, so that none of it is worked out."""
    has_bem = recording.bem is not None and not isinstance(recording.bem, str)
    return recording.fwd is not None or (recording.trans is not None and has_bem)
