"""What is the same for every subject of a study."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne

from ..io._cache import Cache
from ._folder import CACHE


@dataclass(frozen=True)
class Plan:
    """The checked arguments of ``run_study``. ``control`` belongs to ``band``, which is in Hz."""

    folder: Path
    subjects_dir: Path | None
    baseline: Any
    window: tuple[float | None, float | None]
    epoch: tuple[float, float]
    band: tuple[float, float] | None
    control: str | None
    freqs: list[float] | None
    montage: mne.channels.DigMontage | dict[str, str] | None
    source_options: dict[str, Any]
    forward_options: dict[str, Any]
    fit_options: dict[str, Any]
    morph_options: dict[str, Any]
    resume: bool
    n_draws: int | None = None
    template_key: str | None = None

    def cache(self, within: object = None) -> Cache:
        """Return the study's cache. It lies in the study's folder, which all workers see."""
        return Cache(self.folder / CACHE, within)
