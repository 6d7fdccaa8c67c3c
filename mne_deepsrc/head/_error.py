"""How far a head may be from the true one, as a few physical quantities with their priors."""

from dataclasses import dataclass
from pathlib import Path

import mne

from ..io._files import Storable
from ..source_space._gray_matter import recorded_subjects_dir
from ._folder import read_record
from .template._scaled import TEMPLATES, is_template

#: The key under which a forward carries its head's anatomy, as in ``Head.anatomy``.
ANATOMY_KEY = "deepsrc_anatomy"


@dataclass(frozen=True)
class HeadPriors(Storable, kind="head priors"):
    """Standard deviations of what a head model may have wrong. ``benchmarks/heads.py`` varies them.

    Attributes
    ----------
    anatomy : str
        As ``Head.anatomy``.
    position : tuple of float
        Where the brain lies in the head: to the right, the front and the top, in m.
    coregistration : float
        Where the head lies among the sensors, along each axis, in m.
    underside : float
        The conductor under the brain, which is the skull's base, the face and the neck. It makes
        the thalamus seem so much (m) higher or lower in EEG, and lower tissue more so.
    skull : float
        The skull's conductivity, as the gain of the smoothest EEG patterns against the sharp ones.
        In a layered sphere, doubling the conductivity changes that ratio by about a half.
    csf : float
        The cerebrospinal fluid and the scalp's thickness, as the change of gain for each factor of
        e in a pattern's energy.
    shared : float
        The share of this variance that people have in common if their heads are made alike. The
        same conductivities and the same neck are assumed of all, and nobody has measured how far
        those are from the average person's, so that is taken to be as far as people differ.
    """

    anatomy: str
    position: tuple[float, float, float]
    coregistration: float
    underside: float
    skull: float = 0.5
    csf: float = 0.1
    shared: float = 0.5

    @property
    def has_own_folds(self) -> bool:
        """Whether the cortex is the person's, and not a template's."""
        return self.anatomy == "freesurfer"

    def describe(self, has_eeg: bool) -> str:
        """Say how far a source in the thalamus may seem displaced."""
        across, along, up = (p**2 + self.coregistration**2 for p in self.position)
        up += has_eeg * self.underside**2
        level, height = (1000 * variance**0.5 for variance in ((across + along) / 2, up))
        return (
            f"In this head, a deep source may seem displaced by about {level:.0f} mm sideways and "
            f"{height:.0f} mm in height (standard deviations), which the evidence allows for."
        )


# Position: a scalp that fits to 3 mm leaves the brain's zooms uncertain by about 3% each, and
# height is known from the top alone. A registered T1 is right to about a voxel of 2 mm.
# Coregistration: 2 mm in all with a measured scalp; a cap on a template sits 3 degrees off.
# Underside: cutting the template under its skull moves the thalamus by 6 mm, and the skull's base
# adds 3 mm. A template has both wrong, which makes 7 mm; a T1 gives the person's own outline; and
# a watershed BEM has that with a guess at the base.
_PRIORS = {
    "template": HeadPriors("template", (0.002, 0.003, 0.004), 0.0025, 0.007),
    # At its own size, MNI space is a tenth too large, and its brain lies a centimetre too low.
    # Its conductor may be the user's, and fsaverage's own has no neck.
    "unscaled": HeadPriors("template", (0.005, 0.005, 0.010), 0.0025, 0.010),
    "mri": HeadPriors("mri", (0.001, 0.001, 0.001), 0.0012, 0.005),
    "freesurfer": HeadPriors("freesurfer", (0.0, 0.0, 0.0), 0.0012, 0.004),
}


def subject_priors(subject: str | None) -> HeadPriors:
    """Return the priors of a head of which only the subject's name is known."""
    if subject in TEMPLATES:
        return _PRIORS["unscaled"]
    return _PRIORS["template" if is_template(subject) else "freesurfer"]


def head_priors(fwd: mne.Forward) -> HeadPriors:
    """Return the priors of a forward's head. One that does not say is judged by its subject."""
    if fwd.get(ANATOMY_KEY, "template") != "template":
        return _PRIORS[fwd[ANATOMY_KEY]]
    subject, root = fwd["src"][0].get("subject_his_id"), recorded_subjects_dir(fwd["src"])
    if subject and root and read_record(Path(root, subject)).get("anatomy") == "mri":
        return _PRIORS["mri"]
    return subject_priors(subject)
