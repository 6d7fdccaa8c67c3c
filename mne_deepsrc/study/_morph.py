"""A subject's estimate on the template's source space."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy import sparse

from .._utils.checks import import_extra
from .._utils.typing import Array
from ..forward._assemble import source_positions
from ..inverse.hierarchical.result._fit import HierarchicalFit, get_model
from ..io._atomic import scratch_folder
from ..io._cache import Cache, file_digest, fingerprint
from ..io._files import Saveable
from ..source_space._anatomy import subject_folder
from ._warp import warp_points

# MNE's "auto" registers on the template's 3 mm grid, with nearly five times the voxels.
_DEFAULT_OPTIONS = dict(zooms=5.0)
_SPHERES = ("surf/lh.sphere.reg", "surf/rh.sphere.reg")


@dataclass(repr=False, eq=False)
class MorphedEstimate(Saveable, kind="morphed estimate"):
    """Magnitudes on the template, as ``maps`` (n_points, n_active) times their ``courses``."""

    maps: sparse.csr_array
    courses: Array
    kind: str
    vertices: list[Array]
    subject: str
    tmin: float
    tstep: float

    def to_stc(self) -> Any:
        """Return the estimate in Am."""
        data = self.maps @ self.courses
        cls = getattr(
            mne, dict(surface="", volume="Vol", mixed="Mixed")[self.kind] + "SourceEstimate"
        )
        return cls(data, self.vertices, self.tmin, self.tstep, self.subject)


@contextmanager
def _quiet_dipy() -> Iterator[None]:
    import_extra("dipy.align", "morph", "Morphing deep structures")
    logger = logging.getLogger("dipy")  # it sets its own level when it is imported
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)


def _split(src: mne.SourceSpaces) -> dict[str, mne.SourceSpaces]:
    if any(space["type"] == "discrete" for space in src):
        raise ValueError("MNE cannot morph a discrete source space. Use a volume source space.")
    kinds = dict(surface="surf", volume="vol")
    parts = {kind: [s for s in src if s["type"] == name] for kind, name in kinds.items()}
    return {kind: mne.SourceSpaces(spaces) for kind, spaces in parts.items() if spaces}


class Morpher:
    """MNE's surface and volume morphs of one source space, each computed when first needed."""

    def __init__(
        self,
        src: mne.SourceSpaces,
        template: mne.SourceSpaces,
        subjects_dir: Path | None,
        options: dict[str, Any],
        cache: Path,
    ) -> None:
        self._from, self._to = _split(src), _split(template)
        if missing := self._from.keys() - self._to.keys():
            raise ValueError(
                f"The template has no {missing.pop()} source space to morph to. Give one that has."
            )
        self._target = mne.SourceSpaces([s for kind in self._from for s in self._to[kind]])
        self._subjects = [spaces[0].get("subject_his_id") for spaces in (src, template)]
        if None in self._subjects:
            raise ValueError("The source space names no subject, so it cannot be morphed.")
        self._subjects_dir, self._options = subjects_dir, _DEFAULT_OPTIONS | options
        self._cache = cache

    @cached_property
    def _shared_rows(self) -> dict[str, Array]:
        """Where the points are the template's own, return their rows in it: they need no morph."""
        shared = {}
        for kind, ours in self._from.items():
            theirs = self._to[kind]
            if self._subjects[0] != self._subjects[1] or len(ours) != len(theirs):
                continue
            if all(_is_subset(a, b) for a, b in zip(ours, theirs)):
                starts = np.cumsum([0] + [s["nuse"] for s in theirs])
                rows = [np.searchsorted(b["vertno"], a["vertno"]) for a, b in zip(ours, theirs)]
                shared[kind] = np.concatenate([start + r for start, r in zip(starts, rows)])
        return shared

    def _files(self, subject: str, *names: str) -> list[Path]:
        """Return the paths of FreeSurfer files that a morph needs."""
        paths = [subject_folder(subject, self._subjects_dir) / name for name in names]
        for path in paths:
            if not path.is_file():
                raise FileNotFoundError(
                    f"Morphing needs the FreeSurfer file {path}. Run recon-all for {subject!r}, or "
                    "leave out template."
                )
        return paths

    @cached_property
    def _volume_morph(self) -> mne.SourceMorph:
        for subject in self._subjects:
            self._files(subject, "mri/brain.mgz")
        with _quiet_dipy():
            return mne.compute_source_morph(
                self._from["volume"],
                subject_to=None,
                subjects_dir=self._subjects_dir,
                src_to=self._to["volume"],
                **self._options,
            )

    @cached_property
    def _surface_key(self) -> str:
        spheres = [file_digest(p) for name in self._subjects for p in self._files(name, *_SPHERES)]
        vertices = [space["vertno"] for space in (*self._from["surface"], *self._to["surface"])]
        return fingerprint(spheres, vertices, self._subjects[0] == self._subjects[1], self._options)

    @cached_property
    def _surface_matrix(self) -> sparse.csr_array:
        return Cache(self._cache).get("morph", self._surface_key, self._make_surface_matrix)

    def _make_surface_matrix(self) -> sparse.csr_array:
        """Return MNE's matrix, computed from copies of the spheres in a folder of their own.

        MNE keeps a map in the subjects folder under the subjects' names. It does not write that
        atomically, and trusts it whatever has become of the spheres.
        """
        aliases = ("from", "from" if self._subjects[0] == self._subjects[1] else "to")
        self._cache.mkdir(exist_ok=True)
        with scratch_folder(self._cache) as folder:
            for subject, alias in dict(zip(self._subjects, aliases)).items():
                (folder / alias / "surf").mkdir(parents=True)
                for path, name in zip(self._files(subject, *_SPHERES), _SPHERES):
                    shutil.copyfile(path, folder / alias / name)
            ours, theirs = (
                mne.SourceSpaces([space | dict(subject_his_id=alias) for space in src["surface"]])
                for src, alias in zip((self._from, self._to), aliases)
            )
            morph = mne.compute_source_morph(
                ours, subject_to=None, subjects_dir=folder, src_to=theirs, **self._options
            )
            return morph.morph_mat

    def _matrix(self, kind: str, rows: Array) -> sparse.csr_array:
        """Return the map from some points of one kind to all of the template's of that kind."""
        shape = sum(s["nuse"] for s in self._to[kind]), len(rows)
        if not len(rows):
            return sparse.csr_array(shape)
        if kind in self._shared_rows:
            index = self._shared_rows[kind][rows], np.arange(len(rows))
            return sparse.csr_array((np.ones(len(rows)), index), shape=shape)
        if kind == "surface":
            return self._surface_matrix[:, rows].sorted_indices()
        return warp_points(self._volume_morph, self._from[kind], self._to[kind], rows)

    def __call__(self, fit: HierarchicalFit) -> tuple[MorphedEstimate, dict[str, dict]]:
        """Return the morphed magnitudes, and each division's and structure's centre there (m)."""
        blocks, start = [], 0
        for kind, spaces in self._from.items():
            end = start + sum(s["nuse"] for s in spaces)
            own = fit._points[(fit._points >= start) & (fit._points < end)]
            blocks.append(self._matrix(kind, own - start))
            start = end
        estimate = MorphedEstimate(
            maps=sparse.block_diag(blocks, format="csr"),
            courses=np.linalg.norm(np.tensordot(fit._currents, fit._amplitudes, 1), axis=1),
            kind=self._target.kind,
            vertices=[s["vertno"] for s in self._target],
            subject=self._subjects[1],
            tmin=fit.times[0],
            tstep=1 / fit.sfreq,
        )
        centres: dict[str, dict] = dict(division={}, structure={})
        positions = source_positions(self._target)
        names, powers = _powers(fit)
        for (by, name), power in zip(names, (estimate.maps @ powers).T):
            if power.any():
                centres[by][name] = power @ positions / power.sum()
        return estimate, centres


def _is_subset(ours: dict, theirs: dict) -> bool:
    """Say whether two spaces share a mesh or grid, and the second has every point of the first."""
    if ours["np"] != theirs["np"] or not np.isin(ours["vertno"], theirs["vertno"]).all():
        return False
    if ours["type"] == "surf":
        return True
    a, b = (space["src_mri_t"]["trans"] for space in (ours, theirs))
    return tuple(ours["shape"]) == tuple(theirs["shape"]) and np.allclose(a, b, atol=1e-6)


def _powers(fit: HierarchicalFit) -> tuple[list[tuple[str, str]], Array]:
    """Return each active division's and structure's power at the fit's active points."""
    moments, names, powers = fit._amplitudes @ fit._amplitudes.T, [], []
    for by in ("division", "structure"):
        for name, rows in get_model(fit).groups(by).items():
            currents = fit._currents * np.isin(fit._source, rows)
            names.append((by, name))
            powers.append((currents @ moments * currents).sum(axis=(1, 2)))
    return names, np.reshape(powers, (len(names), len(fit._points))).T
