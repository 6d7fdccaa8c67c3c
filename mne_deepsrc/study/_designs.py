"""Contrasts and regression on a study's recordings, each prepared as it was for its fit."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import mne

from .._utils.checks import warn
from ..forward._geometry import head_position, head_shift
from ..group._contrast import condition_effect, trial_effect, trials_with
from ..group._contrast_result import Contrast
from ..group._designs import Design
from ..group._effects import Response, check_times
from ..inverse.common._window import window_samples
from ..io._codec import Encoder
from ..io._files import Storable
from ._inputs import read_conditions
from ._plan import Plan
from ._recording import Recording
from ._samples import Sample
from ._subject import Steps

# A head that moved so far (m) between two conditions changes a field by about a tenth.
_MOVED = 0.005
# The options of a fit that also suit the fit of a difference.
_VERDICT_OPTIONS = ("deep_threshold", "model_error")


@dataclass(repr=False, eq=False)
class Inputs(Storable, kind="inputs of a study"):
    """The fields of a study's recordings and of its plan, which name its files."""

    recordings: list[dict[str, Any]]
    plan: dict[str, Any]

    @classmethod
    def pack(cls, recordings: list[Recording], plan: Plan) -> "Inputs | None":
        """Return what a file can keep of a study, or None if that was given large objects."""
        if not all(_is_small(value) for r in recordings for value in vars(r).values()):
            return None
        settings = {f.name: getattr(plan, f.name) for f in fields(plan) if f.name != "folder"}
        settings["morph_options"] = {}
        if isinstance(plan.montage, mne.channels.DigMontage):
            settings |= dict(montage=None, positions=plan.montage.get_positions())
        inputs = cls([dict(vars(r)) for r in recordings], settings)
        try:
            Encoder()(inputs)
        except TypeError:  # an option such as an image
            return None
        return inputs

    def unpack(self, folder: Path) -> tuple[list[Recording], Plan]:
        """Return the recordings, and the plan of a study that is now in ``folder``."""
        settings = dict(self.plan)
        if "positions" in settings:
            settings["montage"] = mne.channels.make_dig_montage(**settings.pop("positions"))
        if settings["subjects_dir"] is not None:
            settings["subjects_dir"] = Path(settings["subjects_dir"])
        return [Recording(**own) for own in self.recordings], Plan(folder, **settings)


def _is_small(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_small, value))
    if isinstance(value, mne.bem.ConductorModel):
        return bool(value["is_sphere"])
    return value is None or isinstance(value, str | Path | mne.Transform)


def run_design(design: Design, sample: Sample, plan: Plan) -> Contrast:
    """Test a sample, with one person's head in memory at a time."""
    design.variable = sample.variable
    design.labels = dict(
        names=sample.names,
        condition=sample.condition,
        subjects=[own[0].subject for own in sample.people],
    )
    column = sample.variable if sample.values is None else None
    people = _people(sample, Steps(plan), column)
    if sample.values is not None:
        return design.between_people((person for person, _ in people), sample.values)
    if column is None:
        return design.within_people(condition_effect(person) for person, _ in people)
    return design.within_people(trial_effect(design, person, *own) for person, own in people)


def _people(sample: Sample, steps: Steps, column: str | None) -> Iterator[tuple[Response, Any]]:
    for recordings in sample.people:
        try:
            yield _response(recordings, steps, column)
        except (ValueError, OSError) as error:
            kind = FileNotFoundError if isinstance(error, FileNotFoundError) else ValueError
            raise kind(f"{recordings[0].subject}: {error}") from error


def _response(
    recordings: list[Recording], steps: Steps, column: str | None
) -> tuple[Response, Any]:
    """Return a person's response and, for a metadata column, their trials with its values."""
    prepared: list[Any] = []
    trials = None
    for recording in recordings:
        (found,) = read_conditions(recording, steps.plan, len(recordings) > 1, column is not None)
        if column is not None:
            trials = trials_with(found.inst, column)
            found = replace(found, inst=trials[0].average() if recording.noise_cov else trials[0])
        with steps.memory.collect():  # the study gave these warnings
            prepared.append((steps.prepare(recording, [found])[0], recording, found.positions))
    data, recording, positions = max(prepared, key=lambda own: own[0].evoked.nave)
    if trials is not None and data.evoked.baseline is not None:
        trials[0].apply_baseline(data.evoked.baseline, verbose="error")
    averages = [own[0].evoked for own in prepared]
    if len(averages) > 1:
        averages = _matched(averages, recording.subject)
    mean = mne.combine_evoked(averages, "nave")
    with steps.memory.collect():
        head = steps.heads.fields(recording, data.sensors, positions)
        op = steps.operator(mean.info, data.noise_cov, head)
    options = {k: v for k, v in steps.plan.fit_options.items() if k in _VERDICT_OPTIONS}
    window = window_samples(mean, data.tmin, data.tmax)
    return Response(op, averages, mean, window, options), trials


def _matched(averages: list[mne.Evoked], subject: str) -> list[mne.Evoked]:
    """Return two conditions on the channels and under the projectors of both."""
    first, second = averages = mne.equalize_channels(averages, verbose="error")
    check_times(first.times, second.times, "The conditions")
    for own, other in ((first, second), (second, first)):
        own.add_proj(other.info["projs"], verbose="error")
    shift = head_shift(head_position(first.info), head_position(second.info))
    if "meg" in first and shift > _MOVED:
        warn(
            f"The head of {subject} moved by up to {1000 * shift:.0f} mm between the conditions, "
            "which itself makes a difference. Bring both to one position with maxwell_filter."
        )
    return averages
