"""Every tuned constant of the evidence search, with its reason."""

from dataclasses import dataclass

from ..common._head_error import HeadError


@dataclass(frozen=True)
class Settings:
    """``benchmarks/settings.py`` shows how the results move when each is halved and doubled."""

    head: HeadError = HeadError()

    # --- Directions in sensor space
    # Those that together hold less than this of the candidates' energy are ignored. It is under the
    # error of any head model.
    ignored_energy: float = 3e-4
    # Signal is sought only where all but this much of that energy is, which lowers the noise edge.
    # The remaining, quiet directions measure the noise.
    quiet_energy: float = 0.015

    # --- Components
    # Pure noise has a singular value this far past its expected edge less than once in a hundred.
    edge_margin: float = 1.0
    # Below this share of the passband's noise, a frequency is amplified less again. What a stopband
    # holds leaks from the window's ends, and would look like a component.
    stopband: float = 0.15
    # The width, in cosine-transform bins, over which the noise spectrum is taken to be smooth.
    smoothing: int = 7
    # More time courses than this leave too few sensor directions to tell their sources apart.
    max_components: int = 16
    # Filters and baselines alone move the variance of a right covariance by up to this factor.
    noise_excess: float = 3.0
    # A peak of the field power is an event of its own if the power falls by this share around it.
    prominence: float = 0.25

    # --- Candidates
    # A cortical candidate is a patch with its neighbours at this share of its current density, so
    # that a source on the border of two patches is still one source.
    neighbor_weight: float = 1 / 3
    # Active cortex is mostly coherent, so a uniform current is expected at this multiple of a focal
    # one. Both weights give about the most evidence to simulated patches of up to 700 mm².
    uniform_weight: float = 2.0
    # Both sides of a pair mostly carry mirrored currents, as the auditory cortices do. With this
    # correlation, their difference is a third of their sum.
    mirror_correlation: float = 0.8
    # The area (m²) of the largest sheet of uniform current, which is about half a lobe. The
    # smallest has a fifth of it, like a finest patch with its neighbours.
    largest_sheet: float = 0.005
    # A wrong head displaces and turns a source, and a fold leaves a current in any direction. This
    # much of a candidate's field may therefore look like that of the tissue around it. At half of
    # it, one in thirty cortical patches beside a deep structure passes for that structure.
    displacement: float = 0.4
    # The side (m) of the cubes that share one such surrounding: about the error of a template.
    surrounding: float = 0.012

    # --- Priors
    # The share of the background that is shaped like the fields of eyes, heart and muscles. They
    # are never quite still, and the head model is least right at the rim of the cap, beside them.
    outside_share: float = 0.1
    # The log odds against any one more source. Half stands for its unknown strength.
    source_odds: float = 2.0
    # A task that may drive a deep structure is apt to drive the cortex beside it, so that cortex
    # gets this share of the cortex's prior probability on top of its part of the rest.
    beside_share: float = 0.5
    # Deep structures are small, and many of their cells' fields cancel. The published densities
    # give a division about 45 nAm, so a peak current (Am) beyond this grows unlikely as its square.
    deep_current: float = 60e-9
    # Artifacts together get this share of the cortex's prior probability.
    artifact_prior: float = 0.1
    # Blinks often follow a stimulus. The heart and the muscles keep their phase to it in about this
    # share of averages, such as those of heartbeats. A change of power needs no such luck.
    locked: float = 0.001
    # A map's sources have one and the same time course. That is usual within the cortex, and within
    # both sides of one deep region. Strangers are taken to share their course once in twenty times.
    shared_course: float = 0.05
    # The usual correlation between the time courses of two sources that are active together.
    course_overlap: float = 0.4

    # A peak is made a map of its own when it has this much log evidence for one deep source. With
    # less, the unmixed maps are the better guide.
    brief_evidence: float = 2.0
    # Ongoing activity seldom passes this many times its usual amplitude within one window.
    peak_to_ongoing: float = 4.0

    # --- Effort
    # The most sources in one map. What more there is counts as diffuse.
    max_sources: int = 4
    # How many candidates of each class the screen hands on, and how many lie near a source.
    shortlist: int = 12
    # Refining a model seldom gains this much log evidence, so one further behind is given up.
    search_margin: float = 5.0
