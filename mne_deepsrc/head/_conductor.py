"""The conductor model: given, found in the subject's folder, or built."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils.checks import check_number, check_option
from .._utils.typing import PathLike
from ..forward._bem import solve_bem
from ..forward._coregistration import digitised
from ..forward._electrodes import covers_a_head, electrode_positions, fit_sphere
from ..forward._geometry import read_conductor
from ..io._cache import digest, files_digest
from ..io._inputs import read_input
from ._folder import SKULL
from .template._subject import SUBJECT, kept_bem
from .template._surfaces import ADULT, solve_template

# MNE's defaults for brain, skull and scalp (S/m), and for the mesh.
_CONDUCTIVITY, _ICO = (0.3, 0.006, 0.3), 4
# A template is further from any real head than its coarser mesh is from the finer.
TEMPLATE_ICO = 3
# A solution is dense: three layers of more triangles than ico 4 has would take gigabytes.
_MAX_TRIANGLES = 5120


@dataclass(frozen=True, eq=False)
class ConductorPlan:
    """A model in words, a digest of its content, the call that makes it, and if that is slow."""

    words: str
    key: str
    make: Callable[[], mne.bem.ConductorModel]
    slow: bool = False


def plan_conductor(
    bem: mne.bem.ConductorModel | PathLike | None,
    folder: Path,
    info: mne.Info,
    conductivity: Sequence[float] | None = None,
    ico: int | None = None,
) -> ConductorPlan:
    """Choose and check the model, and leave the slow solving for later. No file is written."""
    has_eeg = "eeg" in info.get_channel_types()
    build = conductivity is not None or ico is not None
    if bem is not None and build:
        raise ValueError("conductivity and ico are for building a BEM. Leave them out with bem.")
    if bem == "sphere":
        return _plan_sphere(info, has_eeg)
    if isinstance(bem, str | os.PathLike):
        path = Path(bem).expanduser()
        surfaces = read_input("bem", path, mne.read_bem_surfaces, "a BEM")
        if has_eeg and len(surfaces) < 3:
            raise ValueError(
                f"EEG needs a BEM of three layers, and {path} has one. Pick the MEG channels."
            )
        return _plan_file(path, surfaces)
    if bem is not None:
        return _plan_given("the model that was given", read_conductor(bem))
    for pattern in () if build else ("*-bem-sol.fif", "*-bem.fif"):
        # The largest file is the finest model.
        for path in sorted((folder / "bem").glob(pattern), key=lambda p: (-_size(p), p)):
            if _size(path):
                surfaces = read_input("it, or pass bem", path, mne.read_bem_surfaces, "a BEM")
                if len(surfaces) == 3 or not has_eeg:
                    return _plan_file(path, surfaces)
    return _plan_surfaces(folder, _check_conductivity(conductivity, has_eeg), ico or _ICO)


def plan_template_conductor(
    folder: Path, info: mne.Info, conductivity: Sequence[float] | None, ico: int | None, adult: bool
) -> ConductorPlan:
    """Plan a template's model, which has three layers even for MEG so that one solution serves.

    fsaverage gets the package's own too, since its own ends under the skull.
    """
    if conductivity is None:
        conductivity = _CONDUCTIVITY
    sigma = _check_conductivity(conductivity, "eeg" in info.get_channel_types())
    grade = ico or TEMPLATE_ICO
    check_option("ico", grade, (2, 3, 4))
    words = f"the template's BEM, with {', '.join(f'{value:g}' for value in sigma)} S/m"
    key = digest(["template", sigma, grade, adult])
    if folder.name == SUBJECT:
        return ConductorPlan(words, key, lambda: kept_bem(folder, grade, sigma, adult=adult))
    zooms = ADULT if adult else np.ones(3)
    return ConductorPlan(words, key, lambda: solve_template(grade, sigma, zooms), slow=True)


def _size(path: Path) -> int:
    """Return 0 for a broken link, which copied subjects often hold."""
    return path.stat().st_size if path.is_file() else 0


def _plan_given(words: str, bem: mne.bem.ConductorModel) -> ConductorPlan:
    return ConductorPlan(words, digest(dict(bem)), lambda: bem)


def _plan_sphere(info: mne.Info, has_eeg: bool) -> ConductorPlan:
    points = np.array(list(electrode_positions(info).values()))
    try:
        if covers_a_head(points) and not covers_a_head(digitised(info, FIFF.FIFFV_POINT_EXTRA)):
            # Electrodes that were put on the scalp are no longer where the header's points are.
            sphere = mne.make_sphere_model(*fit_sphere(points[points[:, 2] > 0]))
        else:
            sphere = mne.make_sphere_model("auto", "auto" if has_eeg else None, info)
    except (RuntimeError, ValueError) as error:
        raise ValueError(
            f"A sphere needs digitised head points ({error}). Give a BEM instead."
        ) from error
    return _plan_given("a sphere fitted to the digitised head points", sphere)


def _plan_file(path: Path, surfaces: list[dict]) -> ConductorPlan:
    key = files_digest([path])
    if path.name.removesuffix(".gz").endswith(("-sol.fif", "_sol.fif")):
        return ConductorPlan(
            str(path), key, lambda: read_input("bem", path, mne.read_bem_solution, "a BEM solution")
        )
    if max(surface["ntri"] for surface in surfaces) > _MAX_TRIANGLES and len(surfaces) > 1:
        raise ValueError(f"{path} is too fine to solve here. Give its solution, or pass ico=4.")
    return ConductorPlan(f"{path}, solved now", key, lambda: mne.make_bem_solution(surfaces), True)


def _check_conductivity(conductivity: Sequence[float] | None, has_eeg: bool) -> list[float]:
    if conductivity is None:
        return list(_CONDUCTIVITY[: 3 if has_eeg else 1])
    if np.shape(conductivity) not in ([(3,)] if has_eeg else [(1,), (3,)]):
        raise ValueError("conductivity takes three values, or one for MEG alone.")
    return [
        check_number("Each of conductivity", value, 0, strict=True, unit="S/m")
        for value in conductivity
    ]


def _surface_files(folder: Path, count: int) -> list[Path]:
    return [folder / "bem" / f"{name}.surf" for name in SKULL[:count]]


def _plan_surfaces(folder: Path, conductivity: list[float], ico: int) -> ConductorPlan:
    check_option("ico", ico, (2, 3, 4))
    paths = _surface_files(folder, len(conductivity))
    if missing := [path for path in paths if not path.is_file()]:
        raise FileNotFoundError(
            f"There is no BEM to use, and no {missing[0]} to build one from. Run "
            'mne watershed_bem, or pass a file or "sphere" as bem.'
        )
    meshes = [read_input("it, or pass bem", path, mne.read_surface, "a surface") for path in paths]
    finest, wanted = max(len(triangles) for _, triangles in meshes), 20 * 4**ico
    # A mesh that is coarse enough need not be an icosahedron's.
    grade = ico if finest > wanted else None
    size = f"{len(paths)} × {min(finest, wanted)} triangles"

    def make() -> mne.bem.ConductorModel:
        model = mne.make_bem_model(folder.name, grade, conductivity, folder.parent)
        return solve_bem(model)

    key = digest([files_digest(paths), conductivity, grade])
    return ConductorPlan(f"built from the surfaces of {folder.name!r} ({size})", key, make, True)
