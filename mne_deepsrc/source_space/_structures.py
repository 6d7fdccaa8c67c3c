"""Which deep structures there are, where they lie, and how much current they carry."""

import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from .._utils.checks import check_number, check_option, check_type
from ._anatomy import DEEP_LABELS, label_name, label_table, match_name, name_key

# Current densities of Krishnaswamy et al. (2017), in nAm/mm² on a surface and nAm/mm³ in a volume.
CORTEX_DENSITY = 0.25
_SURFACE_DENSITY = 1.0
_VOLUME_DENSITY = 0.25
_THALAMUS_DENSITY = 0.025
# The paper has no cerebellum. Its tight folds cancel much of their current, so its density is put
# between the other two, which gives divisions about 10 mm across.
_CEREBELLUM_DENSITY = 0.05
# The current (Am) of each of their divisions, which is that of a 175 mm² cortical patch.
DIVISION_STRENGTH = 45e-9

# The parts of the aseg's Brain-Stem, from the top down.
BRAINSTEM_PARTS = ("Midbrain", "Pons", "Medulla")
_PAPER = [*(name for name in DEEP_LABELS if name != "Brain-Stem"), "Midbrain"]
_SETS = dict(paper=_PAPER, default=[*_PAPER, "Pons", "Medulla", "Cerebellum-Cortex"])
# Nuclei that the aseg lacks: the right one's centre in MNI305 and a radius, both in mm. Each radius
# gives about one division.
_NUCLEI = {
    "Inferior-Colliculus": ((5.0, -35.5, -12.0), 3.5),
    "Medial-Geniculate": ((16.0, -27.0, -8.0), 3.5),
    "Lateral-Geniculate": ((23.0, -25.5, -6.5), 3.5),
}
_SPHERES = {
    f"{side}-{name}": ((sign * x, y, z), radius)
    for name, ((x, y, z), radius) in _NUCLEI.items()
    for side, sign in (("Left", -1), ("Right", 1))
}


@dataclass(frozen=True)
class Structure:
    """A deep structure for :func:`setup_hierarchical_source_space`, defined by you.

    Give ``label`` (of the aseg), ``image`` and ``label`` (of another segmentation), ``image`` alone
    (a mask), or ``mni`` and ``radius`` (a sphere). With none of them, ``name`` is looked up.

    Parameters
    ----------
    name : str
        Its name in results.
    label : int | str | list of (int | str) | None
        The label numbers, or their names in FreeSurfer's table.
    image : path-like | nibabel image | None
        A segmentation or mask at any resolution, in the subject's scanner frame or with the NIfTI
        code of MNI or Talairach space. A bare file name is looked for in the subject's ``mri``
        folder. A mask is the voxels above half of its largest value.
    mni : array-like, shape (3,) | None
        The centre of a sphere in MNI305, in mm.
    radius : float | None
        The radius of the sphere in MNI305, in mm.
    surface : bool
        If True, current flows across the structure's boundary, along its normal. If False, it fills
        the volume and flows in any direction.
    density : float | None
        The current density, in nAm/mm² on a surface and nAm/mm³ in a volume. None means 1 on a
        surface, 0.025 for a whole thalamus, 0.05 for the cerebellar cortex and 0.25 in any other
        volume.

    Examples
    --------
    >>> vpl = Structure("Left-VPL", image="ThalamicNuclei.mgz", label=8133)
    >>> red_nucleus = Structure("Right-Red-Nucleus", mni=(5, -21, -10), radius=4)
    """

    name: str
    _: KW_ONLY
    label: int | str | Sequence[int | str] | None = None
    image: Any = None
    mni: Sequence[float] | None = None
    radius: float | None = None
    surface: bool = False
    density: float | None = None

    def __post_init__(self) -> None:
        check_type("name", self.name, str)
        if self.density is not None:
            check_number("density", self.density, 0, strict=True)
        if self.mni is None and self.radius is None:
            return
        if self.mni is None or self.label is not None or self.image is not None:
            raise ValueError(f"Give {self.name!r} either mni and radius, or a label or image.")
        check_number("radius", self.radius, 1, 50, unit="mm")
        if np.shape(self.mni) != (3,) or not np.isfinite(self.mni).all():
            raise ValueError(f"mni must be three coordinates in mm, got {self.mni!r}.")
        if 0 < np.abs(self.mni).max() < 0.2:
            raise ValueError(f"mni must be in mm, got {self.mni!r}. Multiply metres by 1000.")


def default_density(name: str, surface: bool) -> float:
    """Return the published density, in nAm/mm² or nAm/mm³."""
    if surface:
        return _SURFACE_DENSITY
    if name_key(name).endswith("cerebellum-cortex"):
        return _CEREBELLUM_DENSITY
    is_thalamus = name_key(name) in ("left-thalamus", "right-thalamus", "thalamus")
    return _THALAMUS_DENSITY if is_thalamus else _VOLUME_DENSITY


def density_to_si(density: float, surface: bool) -> float:
    """Convert nAm/mm² to Am/m², or nAm/mm³ to Am/m³."""
    return density * 1e-9 / 1e-3 ** (2 if surface else 3)


def _by_name(name: str) -> list[Structure]:
    name = re.sub("colliculi", "colliculus", name, flags=re.IGNORECASE)
    found = []
    for known in match_name(
        name, list(dict.fromkeys([*BRAINSTEM_PARTS, *_SPHERES, *label_table()]))
    ):
        if known in _SPHERES:
            found.append(Structure(known, mni=_SPHERES[known][0], radius=_SPHERES[known][1]))
        else:
            found.append(Structure(known, label=None if known in BRAINSTEM_PARTS else known))
    return found


def _expand(item: Any, hippocampus: str) -> list[Structure]:
    if isinstance(item, Structure):
        if item.label is not None or item.image is not None or item.mni is not None:
            return [item]
        return [replace(s, surface=item.surface, density=item.density) for s in _by_name(item.name)]
    if isinstance(item, numbers.Integral):
        found = [Structure(label_name(int(item)), label=int(item))]
    else:
        check_type("Each structure", item, (str, int, Structure))
        found = [s for name in _SETS.get(item, [item]) for s in _by_name(name)]
    folded = ("Left-Hippocampus", "Right-Hippocampus") if hippocampus == "surface" else ()
    return [replace(s, surface=s.name in folded) for s in found]


def resolve_structures(
    structures: Any, hippocampus: str, densities: Mapping[str, float] | None
) -> tuple[list[Structure], float]:
    """Return the structures, each with its density, and the density of the cortex."""
    check_option("hippocampus", hippocampus, ("surface", "volume"))
    items = [structures] if isinstance(structures, str | int | Structure) else structures
    check_type("structures", items, (list, tuple))
    # A later entry replaces an earlier one of its name, so that a default can be redefined.
    by_name = {s.name: s for item in items for s in _expand(item, hippocampus)}
    if "Brain-Stem" in by_name and "default" in items:
        # The whole brainstem was asked for, so the default's lower parts must leave it its tissue.
        named = {s.name for item in items if item != "default" for s in _expand(item, hippocampus)}
        for name in {"Pons", "Medulla"} - named:
            del by_name[name]
    chosen = {n: s.density or default_density(n, s.surface) for n, s in by_name.items()}
    chosen["cortex"] = CORTEX_DENSITY
    for name, density in (densities or {}).items():
        for known in match_name(name, list(chosen)):
            chosen[known] = check_number(f"densities[{name!r}]", density, 0, strict=True)
    return [replace(s, density=chosen[name]) for name, s in by_name.items()], chosen["cortex"]
