"""Averages, epochs and raw data, from any of the formats that MNE reads."""

import re
from pathlib import Path
from typing import Any, TypeAlias

import mne
import numpy as np

from .._utils.checks import UnreadableFileError, import_extra, warn
from .._utils.fif import DAMAGED, EPOCHS, RAW, fif_content
from ._inputs import read_input

Content: TypeAlias = list[mne.Evoked] | mne.BaseEpochs | mne.io.BaseRaw
#: The endings of formats besides FIF. Those of their data and marker files are not among them.
OTHER_FORMATS = (".set", ".mat", ".mff", ".edf", ".bdf", ".gdf", ".vhdr", ".cnt", ".ds", ".con")
_ENDING = re.compile(
    rf"(([-_](ave|epo|raw))?\.fif(\.gz)?|{'|'.join(map(re.escape, OTHER_FORMATS))})$", re.I
)
# Formats without channel types call these EEG.
_NOT_EEG = re.compile(
    r"([hvlr]_?)?(eog|ecg|ekg|emg)\b|([hvlr]_?)?(eog|ecg|ekg|emg)[\d_lrhv]|"
    r"(\d-)?(exg\d|gsr\d?|erg\d|resp|plet|temp)$",
    re.I,
)
# No EEG in volts is typically this large, and any in microvolts is.
_MICROVOLTS = 0.01


def bare_name(path: Path) -> str:
    """Return a file's name less the ending of its format."""
    return _ENDING.sub("", path.name)


def read_recording(path: Path, name: str) -> Content:
    """Read what a file holds. ``name`` is the argument that gave it. Samples may stay on disk."""
    ending = path.suffix.lower()
    if ending == ".mat" and path.is_file():
        import_extra("pymatreader", "formats", "Reading FieldTrip's files")
    if ending == ".mff" and path.is_dir():
        import_extra("mffpy", "formats", "Reading EGI's files")
    readers = {".set": _read_eeglab, ".mat": _read_fieldtrip, ".mff": _read_egi}
    is_fif = ending in (".fif", ".gz") or fif_content(path) is not None
    read = _read_fif if is_fif else readers.get(ending, _read_raw)
    content = read_input(name, path, read, "a file of averages, epochs or raw data")
    insts = content if isinstance(content, list) else [content]
    for inst in () if is_fif else insts:
        picks = mne.pick_types(inst.info, eeg=True, exclude=())
        others = [inst.ch_names[pick] for pick in picks if _NOT_EEG.match(inst.ch_names[pick])]
        inst.set_channel_types(dict.fromkeys(others, "misc"), on_unit_change="ignore")
    if ending == ".mat" and any([_to_volts(inst) for inst in insts]):
        warn(f"The EEG of {path.name} was taken to be in microvolts, as is usual in FieldTrip.")
    return content


def _read_fif(path: Path) -> Content:
    content = fif_content(path)
    if content == DAMAGED:  # MNE reads as far as a file goes
        raise EOFError
    if content == EPOCHS:
        return mne.read_epochs(path, preload=False)
    if content == RAW:
        return _read_raw(path)
    return [evoked for evoked in mne.read_evokeds(path) if evoked.kind == "average"]


def _read_raw(path: Path) -> mne.io.BaseRaw:
    """Read continuous data. In BIDS, their events, channels and electrodes lie in other files."""
    stem, _, suffix = path.name.partition(".")[0].rpartition("_")
    sidecars = (path.with_name(f"{stem}_{kind}.tsv") for kind in ("events", "channels"))
    if suffix in ("eeg", "meg") and stem.startswith("sub-") and any(map(Path.is_file, sidecars)):
        mne_bids = import_extra("mne_bids", "bids", "Reading raw data in BIDS")
        return mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(path.absolute()))
    return mne.io.read_raw_fif(path) if fif_content(path) else mne.io.read_raw(path)


def _read_eeglab(path: Path) -> Content:
    try:
        return _read_raw(path)
    except TypeError:  # MNE's word for a file of several trials
        return mne.read_epochs_eeglab(path)


def _read_egi(path: Path) -> Content:
    """Read averages, segments or continuous data. MNE alone would not know the stimulus's time."""
    from mffpy import Reader

    if not (path / "categories.xml").is_file():
        return _read_raw(path)
    categories = Reader(str(path)).categories.categories
    segments = [(name, s) for name, own in categories.items() for s in own if s["status"] != "bad"]
    if all("#seg" in (segment.get("keys") or {}) for _, segment in segments):  # a count of trials
        evokeds = mne.read_evokeds_mff(path)
        for evoked in evokeds:
            segment = categories[evoked.comment][0]
            evoked.shift_time(1e-6 * (segment["beginTime"] - segment["evtBegin"]), relative=False)
        return evokeds
    raw = _read_raw(path)
    sfreq, first = raw.info["sfreq"], segments[0][1]
    codes = {name: code for code, name in enumerate(dict(segments), 1)}
    events = sorted([round(1e-6 * sfreq * s["evtBegin"]), 0, codes[name]] for name, s in segments)
    tmin, end = (1e-6 * (first[edge] - first["evtBegin"]) for edge in ("beginTime", "endTime"))
    span = dict(tmin=tmin, tmax=end - 1 / sfreq, baseline=None, reject_by_annotation=False)
    return mne.Epochs(raw, np.array(events), codes, **span)


def _read_fieldtrip(path: Path) -> Content:
    """Read the averages among a file's variables, or its one structure of trials."""
    from pymatreader import read_mat

    variables = read_mat(path, ignore_fields=["cfg", "previous"])
    found = {k: v for k, v in variables.items() if isinstance(v, dict) and "label" in v}
    if averages := [name for name, value in found.items() if "avg" in value]:
        evokeds = []
        for name in averages:
            evokeds.append(mne.read_evoked_fieldtrip(path, _header(found[name]), name, name))
            evokeds[-1].nave = max(int(np.median(found[name].get("dof", 1))), 1)
            evokeds[-1].shift_time(found[name]["time"][0], relative=False)  # MNE starts it at 0
        return evokeds
    names = [name for name, value in found.items() if "trial" in value]
    if len(names) != 1:
        raise UnreadableFileError(
            f"{path} holds {len(names)} FieldTrip structures of trials and no average. Save one "
            "result of ft_preprocessing, or any of ft_timelockanalysis."
        )
    data = found[names[0]]
    if np.ndim(data["trial"][0]) == 1:
        return mne.io.read_raw_fieldtrip(path, _header(data), names[0])
    return mne.read_epochs_fieldtrip(path, _header(data), names[0])


def _header(data: dict[str, Any]) -> mne.Info | None:
    """Return an info of EEG for a structure that describes no sensors, or None for MNE's own."""
    if "elec" in data or "grad" in data:
        return None
    times = data["time"][0] if np.ndim(data["time"][0]) else data["time"]
    return mne.create_info(list(data["label"]), (len(times) - 1) / (times[-1] - times[0]), "eeg")


def _to_volts(inst: Any) -> bool:
    """Convert EEG that can only be microvolts, in place, and tell whether there was any."""
    picks = mne.pick_types(inst.info, eeg=True, exclude=())
    if not len(picks) or np.nanmedian(inst.get_data(picks).std(axis=-1)) < _MICROVOLTS:
        return False
    inst.apply_function(lambda values: 1e-6 * values, picks)
    return True
