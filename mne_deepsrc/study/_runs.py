"""The runs of one person in one condition, combined."""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import mne
import numpy as np

from .._utils.checks import some, warn
from ..forward._electrodes import electrode_positions
from ..forward._geometry import head_position, head_shift
from ..inverse.common._overlap import epoch_starts
from ..inverse.common._screening import screen_recording, with_bads

#: Each run's transform from the helmet to the head, and its share of the trials.
Positions: TypeAlias = list[tuple[mne.Transform, float]]
# A FIF file rounds a position to less than this (m).
_SAME_POSITION = 1e-4
# A cap that was put on again, or digitised again, differs by more than this (m).
_SAME_CAP = 0.005


@dataclass(frozen=True, eq=False)
class Combined:
    """The data of all runs. ``positions`` is empty unless the head moved between them."""

    inst: Any
    positions: Positions = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)


def combine_runs(runs: list[Any]) -> Combined:
    """Join epochs, or average averages by their trials, on the channels that are good in all."""
    if len(runs) == 1:
        return Combined(runs[0])
    if not all(isinstance(run, mne.BaseEpochs) for run in runs):
        runs = [run if isinstance(run, mne.Evoked) else run.average() for run in runs]
    first = runs[0]
    _check_alike(runs)
    names = [name for name in first.ch_names if all(name in run.ch_names for run in runs)]
    if not names:
        raise ValueError("The runs have no channel in common. Give them the same channel names.")
    notes, bads = [f"{len(runs)} runs were combined, each by its number of trials."], []
    for run in runs:
        dead, said = screen_recording(run)
        bads += [name for name in (*run.info["bads"], *dead) if name in names]
        notes += said
    picks = [first.ch_names.index(name) for name in names]
    info = with_bads(mne.pick_info(first.info, picks, verbose="error"), bads)
    data = [run.get_data(names) for run in runs]
    if isinstance(first, mne.Evoked):
        counts = np.array([run.nave for run in runs])
        mean = np.average(data, axis=0, weights=counts)
        inst = mne.EvokedArray(mean, info, first.times[0], first.comment, counts.sum().item())
    else:
        counts = np.array([len(run) for run in runs])
        inst = mne.EpochsArray(
            np.concatenate(data), info, _events(runs), first.times[0], proj=False
        )
        if all(hasattr(run.metadata, "columns") for run in runs):  # so pandas is there
            import pandas as pd

            with mne.use_log_level("error"):
                inst.metadata = pd.concat([run.metadata for run in runs], ignore_index=True)
    if all(run.baseline == first.baseline for run in runs):
        inst.baseline = first.baseline
    # What was projected out of one run must leave them all, and the forward.
    others = [deepcopy(proj) for run in runs[1:] for proj in run.info["projs"]]
    inst.add_proj(others, verbose="error")
    shift = max(head_shift(head_position(first.info), head_position(run.info)) for run in runs)
    if "meg" not in inst or shift < _SAME_POSITION:
        return Combined(inst, [], list(dict.fromkeys(notes)))
    notes.append(
        f"The head moved by up to {1000 * shift:.0f} mm between the runs, so the fields are the "
        "same mixture of those at each position."
    )
    positions = [(run.info["dev_head_t"], float(n / counts.sum())) for run, n in zip(runs, counts)]
    return Combined(inst, positions, list(dict.fromkeys(notes)))


def combine_covariances(covs: list[mne.Covariance]) -> mne.Covariance:
    """Return the mean of the runs' covariances, each by its number of samples."""
    names = [name for name in covs[0].ch_names if all(name in cov.ch_names for cov in covs)]
    matrices = []
    for cov in covs:
        rows = [cov.ch_names.index(name) for name in names]
        matrices.append((np.diag(cov.data) if cov["diag"] else cov.data)[np.ix_(rows, rows)])
    counts = [max(cov["nfree"], 1) for cov in covs]
    bads = [name for name in names if any(name in cov["bads"] for cov in covs)]
    projs = [proj for cov in covs for proj in cov["projs"]]
    mean = np.average(matrices, axis=0, weights=counts)
    return mne.Covariance(mean, names, bads, projs, sum(counts))


def _events(runs: list[mne.BaseEpochs]) -> Any:
    """Return events that lay the runs end to end, and keep the overlap of epochs within each."""
    starts: list[int] = []
    for run in runs:
        own = epoch_starts(run)
        starts += (own - own.min() + max(starts, default=0) + len(run.times)).tolist()
    return np.c_[starts, np.zeros(len(starts), int), np.ones(len(starts), int)]


def _check_alike(runs: list[Any]) -> None:
    first = runs[0]
    cap = electrode_positions(first.info)
    for run in runs[1:]:
        # A tenth of a sample allows for the single precision of times in FIF files.
        same_length = len(run.times) == len(first.times)
        if not same_length or np.abs(run.times - first.times).max() > 0.1 / first.info["sfreq"]:
            raise ValueError("The runs cover different times. Resample and crop them alike.")
        if run.info.compensation_grade != first.info.compensation_grade:
            raise ValueError(
                "The runs have different CTF compensation grades. Give them one with "
                "apply_gradient_compensation."
            )
        own = electrode_positions(run.info)
        moved = [n for n in cap if n in own and np.linalg.norm(own[n] - cap[n]) > _SAME_CAP]
        if moved:
            warn(
                f"Electrodes lie elsewhere in a later run ({some(moved)}), and the first run's "
                "positions were used. If the cap was put on again, fit those runs apart."
            )
