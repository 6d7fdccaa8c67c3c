"""The forward of each recording: as it was given, or from the plan that ``make_head`` follows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import mne

from ..forward._division import make_division_forward
from ..forward._geometry import head_position, warn_if_moved
from ..head._plan import plan_head
from ..io._cache import digest
from ..source_space._anatomy import subject_folder
from ..source_space._hierarchy import setup_hierarchical_source_space
from ..source_space._part import KEY
from ._anatomy import anatomy_digest, files_named
from ._memory import Memory
from ._plan import Plan
from ._recording import Recording, has_head
from ._runs import Positions

# The options that ``plan_head`` takes itself.
_PLANNED = ("structures", "hippocampus", "mindist")


@dataclass(frozen=True, eq=False)
class Fields:
    """A forward that is made only when it is needed, with the digest of all it follows from."""

    make: Callable[[], mne.Forward]
    key: str
    subject: str | None
    subjects_dir: Path | None
    assumptions: list[str]


class Heads:
    """The heads of one subject's recordings."""

    def __init__(self, plan: Plan, memory: Memory) -> None:
        self._plan, self._memory = plan, memory

    def fields(self, recording: Recording, sensors: mne.Info, positions: Positions) -> Fields:
        """Return the fields of a recording, averaged over its head's positions as its data are."""
        if recording.fwd is not None or recording.head is not None:
            fields = self._given(recording)
            for position, _ in positions:
                warn_if_moved(position["trans"], head_position(fields.make()["info"]), "forward")
            return fields
        build = self._planned if recording.src is None else self._on_given_sources
        if not positions:
            fields = build(recording, sensors)
        else:
            runs = [(build(recording, _moved(sensors, place)), share) for place, share in positions]
            key = digest([[run.key, share] for run, share in runs])
            fields = replace(runs[0][0], make=partial(_average, runs), key=key)
        return replace(fields, make=partial(self._memory.remember, "fwd", fields.key, fields.make))

    def anatomy_key(self, subject: str | None) -> str | None:
        """Return the digest of a FreeSurfer subject, if it is in the study's subjects folder."""
        if subject is None or (root := self._root(subject)) is None:
            return None
        return self._memory.remember("anatomy", subject, partial(anatomy_digest, root / subject))

    def template(self, subject: str) -> mne.SourceSpaces:
        """Return the study's source space in the subject that estimates are morphed to."""
        root, options = self._plan.subjects_dir, self._plan.source_options
        files = files_named(subject_folder(subject, root), options)
        make = partial(setup_hierarchical_source_space, subject, root, **options)
        return self._plan.cache().get("template", [self.anatomy_key(subject), options, files], make)

    def _root(self, subject: str | None) -> Path | None:
        root = self._plan.subjects_dir
        return root if root and subject and (root / subject).is_dir() else None

    def _given(self, recording: Recording) -> Fields:
        if recording.head is not None:
            head, key = self._memory.given(recording, "head")
            root = self._root(head.subject) or Path(head.subjects_dir)
            root_if_there = root if (root / head.subject).is_dir() else None
            return Fields(lambda: head.forward, key, head.subject, root_if_there, head.assumptions)
        fwd, key = self._memory.given(recording, "fwd")
        subject, derived = self._describe(recording, fwd["src"])
        return Fields(lambda: fwd, digest([key, derived]), subject, self._root(subject), [])

    def _planned(self, recording: Recording, sensors: mne.Info) -> Fields:
        plan = self._plan
        subject, root = recording.anatomy, self._root(recording.subject)
        has_surfaces = root is not None and (root / recording.subject / "surf").is_dir()
        if subject is None and recording.mri is None and (has_surfaces or has_head(recording)):
            subject = recording.subject
        kinds = {kind: plan.forward_options.get(kind, True) for kind in ("meg", "eeg")}
        picks = mne.pick_types(sensors, **kinds, ref_meg=kinds["meg"], exclude=())
        options = plan.source_options | plan.forward_options
        head = plan_head(
            mne.pick_info(sensors, picks, verbose="error"),
            mri=recording.mri,
            subject=subject,
            subjects_dir=plan.subjects_dir,
            trans=recording.trans,
            bem=recording.bem,
            **{name: value for name, value in options.items() if name in _PLANNED},
        )
        finer = {name: value for name, value in plan.source_options.items() if name not in _PLANNED}
        head = replace(head, anatomy={**head.anatomy, **finer})
        within = [finer, files_named(head.original, finer)] if finer else None
        make = partial(head.make_forward, plan.cache(within))
        folder = head.folder
        return Fields(
            make, digest([head.key, within]), folder.name, folder.parent, head.assumptions
        )

    def _on_given_sources(self, recording: Recording, sensors: mne.Info) -> Fields:
        (src, trans, bem), keys = zip(
            *(self._memory.given(recording, name) for name in ("src", "trans", "bem"))
        )
        subject, derived = self._describe(recording, src)
        options = self._plan.forward_options
        key = digest([keys, derived, [sensors[n] for n in ("chs", "dev_head_t", "comps")], options])

        def make() -> mne.Forward:
            info = sensors.copy()
            info["bads"] = []  # or they would count as bad in every condition that shares it
            fwd = make_division_forward(info, trans, src, bem, **options)
            fwd["_orig_sol"] = fwd["sol"]["data"]  # never converted, so one gain is enough
            return fwd

        cached = partial(self._plan.cache().get, "forward", key, make)
        return Fields(cached, key, subject, self._root(subject), [])

    def _describe(self, recording: Recording, src: mne.SourceSpaces) -> tuple[Any, str | None]:
        """Return a source space's subject, and the digest of any anatomy that divides it."""
        subject = src[0].get("subject_his_id")
        if recording.anatomy not in (None, subject):
            raise ValueError(
                f"anatomy is {recording.anatomy!r}, but the source space is of {subject!r}. Check "
                "that it is this subject's."
            )
        return subject, None if all(KEY in space for space in src) else self.anatomy_key(subject)


def _moved(sensors: mne.Info, dev_head_t: mne.Transform) -> mne.Info:
    info = sensors.copy()
    info["dev_head_t"] = dev_head_t
    return info


def _average(runs: list[tuple[Fields, float]]) -> mne.Forward:
    """Return the forward of an average over runs, which is the same average of their forwards."""
    fwd = runs[0][0].make()
    gain = runs[0][1] * fwd["sol"]["data"]
    for run, share in runs[1:]:
        gain += share * run.make()["sol"]["data"]
    fwd["sol"]["data"] = fwd["_orig_sol"] = gain
    return fwd
