"""A head: the anatomy, coregistration, conductor and forward of one recording."""

from dataclasses import dataclass

import mne

from .._utils.heads import HasForward
from .._utils.tables import html_text
from .._utils.typing import PathLike
from ..io._files import Saveable, read_object
from ._error import head_priors


@dataclass(repr=False, eq=False)
class Head(HasForward, Saveable, kind="head"):
    """What :func:`make_head` worked out. It can be passed wherever a forward can.

    Attributes
    ----------
    forward : mne.Forward
        The fields of all source points, with free orientation, in the head frame.
    src : mne.SourceSpaces
        The cortex and the deep structures, in the MRI frame.
    bem : mne.bem.ConductorModel
        The solved conductor.
    trans : mne.transforms.Transform
        From the head frame to the MRI frame.
    info : mne.Info
        The sensors as they were placed. Use it in MNE's own calls, since the electrodes of a
        standard cap were moved onto the scalp.
    subject, subjects_dir : str
        The FreeSurfer-style folder with the anatomy.
    anatomy : "template" | "mri" | "freesurfer"
        Where the anatomy comes from: the template, the template registered to the person's T1, or
        the person's own reconstruction.
    assumptions : list of str
        What had to be assumed, one sentence each.
    """

    forward: mne.Forward
    src: mne.SourceSpaces
    bem: mne.bem.ConductorModel
    trans: mne.Transform
    info: mne.Info
    subject: str
    subjects_dir: str
    anatomy: str
    assumptions: list[str]

    def __repr__(self) -> str:
        return (
            f"<Head | {self.subject}, {self.forward['nchan']} channels, "
            f"{self.forward['nsource']} source points>"
        )

    def _repr_html_(self) -> str:
        return html_text(self.summary())

    def summary(self) -> str:
        """Say in plain words what the head is made of, and how far off it may be.

        Returns
        -------
        text : str
            A few lines.
        """
        first = (
            f"The head of {self.subject!r} has {self.forward['nchan']} channels and "
            f"{self.forward['nsource']} source points."
        )
        has_eeg = "eeg" in self.info.get_channel_types()
        return "\n".join([first, *self.assumptions, head_priors(self.forward).describe(has_eeg)])


def read_head(fname: PathLike) -> Head:
    """Read what :meth:`Head.save` saved."""
    return read_object(fname, Head)
