"""A montage, a file of electrodes or a mapping of the user's own, put on a copy of the data."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import mne

from .._utils.checks import check_type, some, suggest, warn
from .._utils.typing import PathLike
from ..forward._electrodes import site_name
from ..head._labels import biosemi_labels, without_reference
from ..io._electrodes import make_montage, read_electrodes

Montage: TypeAlias = mne.channels.DigMontage | Mapping[str, Any] | PathLike
_Resolved: TypeAlias = mne.channels.DigMontage | dict[str, str] | None
# A montage that places fewer of the electrodes than this is another cap's.
_MOST = 0.7


def read_montage(montage: Montage | None) -> _Resolved:
    """Return positions, or the 10-05 name of each channel."""
    if montage is None or isinstance(montage, mne.channels.DigMontage):
        return montage
    if isinstance(montage, Mapping):
        if all(isinstance(site, str) for site in montage.values()):
            return dict(montage)
        return make_montage(dict(montage))
    check_type("montage", montage, (str, os.PathLike), "Give a DigMontage, a dict, or a name.")
    known = mne.channels.get_builtin_montages()
    if montage in known:
        return mne.channels.make_standard_montage(montage)
    if not (path := Path(montage).expanduser()).exists():
        raise FileNotFoundError(
            f"montage is neither a file nor one of MNE's montages: {str(montage)!r}."
            + suggest(str(montage), known)
        )
    return read_electrodes(path)


def apply_montage(inst: Any, montage: _Resolved) -> Any:
    """Return data, or a covariance, with a montage of ``read_montage``. Others pass as they are."""
    if montage is None:
        return inst
    if isinstance(inst, mne.Covariance) and isinstance(montage, dict):
        cov = inst.copy()
        new = _match(cov.ch_names, montage)
        for key in ("names", "bads"):
            cov[key] = [new.get(name, name) for name in cov[key]]
        _rename_projectors(cov["projs"], new)
        return cov
    if not isinstance(inst, mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw):
        return inst
    names = [inst.ch_names[pick] for pick in mne.pick_types(inst.info, eeg=True, exclude=())]
    inst = inst.copy()
    if isinstance(montage, dict):
        new = _match(names, montage)
        # The other channels may be named after their sites already.
        _check_count(new, names, list(montage), 1)
        for ch in inst.info["chs"]:
            if ch["ch_name"] in new:
                ch["loc"][:3] = float("nan")
        _rename_projectors(inst.info["projs"], {})  # MNE renames lists that the original shares
        return inst.rename_channels(new, verbose="error")
    content = montage.get_positions()
    places = _match(names, content["ch_pos"])
    _check_count(places, names, montage.ch_names, max(_MOST * len(names), 1))
    if missing := [name for name in names if name not in places and name not in inst.info["bads"]]:
        warn(f"The montage has no position for {some(missing, 12)}, which were left out.")
        inst.info["bads"] = [*inst.info["bads"], *missing]
    own = mne.channels.make_dig_montage(**content | dict(ch_pos=places))
    return inst.set_montage(own, on_missing="ignore", verbose="error")


def _match(names: list[str], labelled: Mapping[str, Any]) -> dict[str, Any]:
    """Return the value of each channel whose name is a label, however the amplifier dressed it."""
    values = {site_name(label): value for label, value in labelled.items()}
    labels = without_reference(names)
    found = {n: values[site_name(own)] for n, own in labels.items() if site_name(own) in values}
    if len(found) < _MOST * len(names) and (cap := biosemi_labels(list(labels.values()))):
        sites = {name: site_name(cap[1][own]) for name, own in labels.items() if own in cap[1]}
        if set(sites.values()) <= values.keys():
            found = {name: values[site] for name, site in sites.items()}
    return found | {name: labelled[name] for name in names if name in labelled}


def _check_count(
    found: Mapping[str, Any], names: list[str], labels: list[str], fewest: float
) -> None:
    if len(found) < fewest:
        raise ValueError(
            f"The montage names only {len(found)} of the EEG channels. The data have "
            f"{some(names)}, and the montage has {some(labels)}. Give the montage of this cap."
        )


def _rename_projectors(projs: list[mne.Projection], new: Mapping[str, str]) -> None:
    for proj in projs:
        proj["data"]["col_names"] = [new.get(name, name) for name in proj["data"]["col_names"]]
