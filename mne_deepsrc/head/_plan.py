"""From sensors, and whatever is known of the head, to a forward."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from .._utils.checks import check_number
from .._utils.typing import Array, PathLike
from ..forward._assemble import assemble_forward, drop_points, to_head_frame
from ..forward._division import make_division_forward
from ..forward._electrodes import bipolar_channels
from ..forward._geometry import (
    head_position,
    read_trans,
    sensor_positions,
    unplaced_channels,
)
from ..io._cache import Cache, digest, files_digest
from ..source_space._anatomy import image_data, load_image, subject_folder
from ..source_space._hierarchy import divide_brain
from ..source_space._structures import resolve_structures
from ..source_space._volume import add_interpolators
from ._conductor import TEMPLATE_ICO, ConductorPlan, plan_conductor, plan_template_conductor
from ._error import ANATOMY_KEY
from ._folder import read_record
from ._head import Head
from ._placement import Placement, has_meg, place_by_fit, place_by_trans
from .mri._subject import make_subject
from .template._scaled import (
    TEMPLATES,
    find_template,
    is_template,
    scale_bem,
    scale_source_space,
    scaled_subject,
)
from .template._subject import make_template_subject

# What a source space is made from.
_ANATOMY = (
    *("surf/?h.white", "surf/?h.sphere*", "label/?h.cortex.label", "label/?h.aparc.annot"),
    *("mri/aseg.*", "mri/orig.*", "mri/T1.*", "mri/brain.*", "mri/transforms/talairach.xfm"),
    *("mri/ThalamicNuclei*", "mri/brainstemSsLabels*", "mri/?h.hippoAmygLabels*"),
)


@dataclass(frozen=True, eq=False)
class HeadPlan:
    """All that was decided about a head. Planning is quick, and ``make_forward`` does the work."""

    #: The subject that results belong to, and the one that it is a scaled copy of, or itself.
    folder: Path
    original: Path
    placement: Placement
    conductor: ConductorPlan
    anatomy: Mapping[str, Any]
    mindist: float
    assumptions: list[str]
    #: As ``Head.anatomy``.
    kind: str

    def make_head(
        self, cache: Cache, n_jobs: int | None = None, say: Callable[[str], None] = logger.info
    ) -> Head:
        """Return the forward with all that it is made of."""
        fwd = self.make_forward(cache, n_jobs, say)
        src = fwd["src"].copy()
        trans = mne.transforms.invert_transform(self.placement.mri_head_t)
        for space in src:
            mne.transform_surface_to(space, "mri", trans, copy=False)
        bem = self._solve(cache, lambda _: None)
        where = self.folder.name, str(self.folder.parent)
        return Head(fwd, src, bem, trans, self.placement.info, *where, self.kind, self.assumptions)

    @property
    def key(self) -> str:
        """A digest of all that the forward follows from."""
        head = [self._anatomy_key, self.placement.scale, self.conductor.key, self.mindist]
        return digest([head, _sensor_key(self.placement)])

    def make_forward(
        self, cache: Cache, n_jobs: int | None = None, say: Callable[[str], None] = logger.info
    ) -> mne.Forward:
        """Compute the forward, or read it from the cache. ``say`` is told of each slow step."""
        src = self.make_sources(cache, say)
        add_interpolators(src)
        return self._forward(src, cache, n_jobs, say)

    def shared_forward(self, cache: Cache, n_jobs: int | None = None) -> mne.Forward:
        """Return the forward for a fit. It has no interpolators, and must not be changed."""
        return cache.share(
            "fields",
            self.key,
            (str(self.folder), self.kind),
            lambda: self._forward(self.make_sources(cache), cache, n_jobs, logger.info),
        )

    def _forward(
        self, src: mne.SourceSpaces, cache: Cache, n_jobs: int | None, say: Callable[[str], None]
    ) -> mne.Forward:
        info, trans = self.placement.info, self.placement.mri_head_t
        if self.placement.size is not None:
            scale_source_space(src, self.placement.scale, self.folder)
        computed = False

        def compute() -> tuple[list[str], Array, Array]:
            nonlocal computed
            computed = True
            bem = self._solve(cache, say)
            say("Computing the fields")
            fwd = make_division_forward(info, trans, src, bem, mindist=self.mindist, n_jobs=n_jobs)
            kept = [np.isin(a["vertno"], b["vertno"]) for a, b in zip(src, fwd["src"])]
            return fwd.ch_names, np.concatenate(kept), fwd["sol"]["data"]

        names, kept, gain = cache.get("fields", self.key, compute)
        if not computed:
            say("Read the fields from the cache")
        placed = to_head_frame(src, trans)
        drop_points(placed, kept)
        fwd = assemble_forward(info, trans, placed, names, gain)
        fwd[ANATOMY_KEY] = self.kind
        return fwd

    def make_sources(
        self, cache: Cache, say: Callable[[str], None] = logger.info
    ) -> mne.SourceSpaces:
        """Divide the brain at its original size, or read that from the cache; no interpolators."""
        return _sources(self.original, self.anatomy, self._anatomy_key, cache, say)

    def _solve(self, cache: Cache, say: Callable[[str], None]) -> mne.bem.ConductorModel:
        say("Preparing the head model")
        with mne.use_log_level(max(logger.level, logging.WARNING)):
            if self.conductor.slow:
                bem = cache.get("bem", self.conductor.key, self.conductor.make)
            else:
                bem = self.conductor.make()
        return bem if bem["is_sphere"] else scale_bem(bem, self.placement.size or 1)

    @cached_property
    def _anatomy_key(self) -> str:
        return _anatomy_key(self.original, self.anatomy)


def _sources(
    folder: Path, anatomy: Mapping[str, Any], key: str, cache: Cache, say: Callable[[str], None]
) -> mne.SourceSpaces:
    def divide() -> mne.SourceSpaces:
        say("Dividing the brain")
        return divide_brain(folder.name, folder.parent, **anatomy)

    return cache.get("sources", key, divide)


def _anatomy_key(folder: Path, anatomy: Mapping[str, Any]) -> str:
    files = [path for pattern in _ANATOMY for path in sorted(folder.glob(pattern))]
    chosen = anatomy["structures"], anatomy["hippocampus"]
    structures = []
    for structure in resolve_structures(*chosen, None)[0]:
        image = None
        if structure.image is not None:
            loaded = load_image(structure.image, folder.name, folder.parent)
            image = digest([image_data(loaded), loaded.affine, loaded.header.binaryblock])
        structures.append([repr(replace(structure, image=None)), image])
    return digest([str(folder), files_digest(files), repr(structures)])


def template_sources() -> mne.SourceSpaces:
    """Return the default source space of the package's template, in MNI305."""
    folder = make_template_subject(verbose="warning")
    anatomy = dict(structures="default", hippocampus="surface")
    return _sources(folder, anatomy, _anatomy_key(folder, anatomy), Cache(True), logger.info)


def plan_head(
    info: mne.Info,
    *,
    mri: PathLike | None = None,
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
    trans: mne.Transform | PathLike | None = None,
    bem: mne.bem.ConductorModel | PathLike | None = None,
    conductivity: Sequence[float] | None = None,
    ico: int | None = None,
    structures: Any = "default",
    hippocampus: str = "surface",
    mindist: float = 5.0,
) -> HeadPlan:
    """Use what is given, work out the rest, and refuse what cannot work, before any slow step."""
    mindist = check_number("mindist", mindist, 0, 50, unit="mm")
    resolve_structures(structures, hippocampus, None)
    assumptions = []
    if mri is not None:
        made = make_subject(mri, subject, subjects_dir)
        subject, subjects_dir = made.name, made.parent
    if subject is None:
        original = find_template(subjects_dir)
        assumptions.append(
            f"With no MRI, the anatomy is the template {original.name!r}, so places can be off by "
            "a centimetre or more."
        )
    else:
        original = subject_folder(subject, subjects_dir).absolute()
    kind = "template" if is_template(original.name) else "freesurfer"
    if read_record(original).get("anatomy") == "mri":
        kind = "mri"
        assumptions.append(
            "The anatomy is the template, registered to the person's T1, so its cortex does not "
            "have the person's own folds."
        )
        if bem is None:  # a finer mesh would add nothing to a skull that is the template's
            ico = ico or TEMPLATE_ICO
    if trans is None:
        # A BEM that the user made fits the template only at its own size.
        fixed_bem = bem is not None and bem != "sphere"
        placement = place_by_fit(info, original, scalable=subject is None and not fixed_bem)
    else:
        placement = place_by_trans(info, read_trans(trans), original)
    sensors, left_out = _usable_sensors(placement.info)
    placement = replace(placement, info=sensors)
    assumptions += placement.assumptions + left_out
    if original.name in TEMPLATES and bem is None:
        adult = placement.size is not None
        conductor = plan_template_conductor(original, sensors, conductivity, ico, adult)
    else:
        conductor = plan_conductor(bem, original, sensors, conductivity, ico)
    if bem is None:
        assumptions.append(f"The head model is {conductor.words}.")
    folder = original if placement.size is None else scaled_subject(original, placement.size)
    anatomy = dict(structures=structures, hippocampus=hippocampus)
    return HeadPlan(folder, original, placement, conductor, anatomy, mindist, assumptions, kind)


def _usable_sensors(info: mne.Info) -> tuple[mne.Info, list[str]]:
    """Return the channels that have fields. Bad ones stay, so that recordings share a forward."""
    unplaced = set(unplaced_channels(info))
    eeg = {info["ch_names"][pick] for pick in mne.pick_types(info, eeg=True, exclude=())}
    dropped, assumptions = unplaced & eeg & set(info["bads"]), []
    if eeg and eeg <= unplaced and has_meg(info):
        dropped = eeg
        assumptions.append("The EEG channels have no positions, and were left out.")
    info = info.copy()
    info["bads"] = []
    dropped |= set(bipolar_channels(info))  # the fit refuses those that are not bad
    picks = mne.pick_types(info, meg=True, eeg=True, ref_meg=True, exclude=sorted(dropped))
    info = mne.pick_info(info, picks, verbose="error")
    for kind in ("meg", "eeg"):
        sensor_positions(info, kind)
    return info, assumptions


def _sensor_key(placement: Placement) -> str:
    info = placement.info
    channels = [(ch["ch_name"], int(ch["kind"]), int(ch["coil_type"])) for ch in info["chs"]]
    places = np.nan_to_num([ch["loc"] for ch in info["chs"]])
    compensation = [comp["data"]["data"] for comp in info["comps"]]
    position = head_position(info) if has_meg(info) else None
    return digest([repr(channels), places, compensation, position, placement.mri_head_t["trans"]])
