"""Ordinary real EEG averages, with no MRI and no covariance: one at a time, and as groups."""

import warnings

import mne
import numpy as np
from _harness import data_folder, start
from deep_common import print_table

import mne_deepsrc as ds

# A response is clear if its field power peaks at this multiple of the baseline's.
CLEAR = 8
# Each study's folder, its conditions, and windows in s. The first condition is also pooled.
STUDIES = {
    "Tones": ("tones", ["tones"], [(0.07, 0.14), (0.15, 0.25)]),
    "Visual oddball": ("oddball", ["target"], [(0.3, 0.5), (0, 0.8)]),
    "ERP CORE P3": ("erp_core_p3", [0, 1], [(0.3, 0.6)]),
}
GROUP_WINDOWS = {"Tones": (0, 0.3), "Visual oddball": (0, 0.6), "ERP CORE P3": (0, 0.6)}


def read_people(folder, condition):
    paths = sorted((data_folder() / "recordings" / folder).glob("*ave.fif"))
    return [mne.read_evokeds(path, condition) for path in paths]


def is_clear(evoked, window):
    evoked = evoked.copy().pick("eeg", exclude="bads").apply_baseline()
    before = evoked.data[:, evoked.times < 0].var(axis=0).mean()
    return evoked.crop(*window).data.var(axis=0).max() >= CLEAR**2 * before


def clear_responses():
    """Return each kind of recording's clear responses, as data and a window."""
    responses = {}
    for title, (folder, conditions, windows) in STUDIES.items():
        responses[title] = []
        for condition in conditions:
            averages = read_people(folder, condition)
            averages.append(mne.grand_average([evoked.copy() for evoked in averages]))
            responses[title] += [(e, w) for e in averages for w in windows if is_clear(e, w)]
    folder = data_folder() / "recordings"
    tms = mne.read_evokeds(folder / "tms_left_m1-ave.fif", 0)
    responses["TMS"] = [(tms, (0.02, end)) for end in (0.07, 0.3)]
    spikes = mne.read_epochs(folder / "spikes_left_temporal-epo.fif")
    return responses | {"Interictal spikes": [(spikes, (-0.06, 0.06))]}


def judge(fit):
    """Return whether a fit is right, and whether it has each of the three faults."""
    is_artifact = sum(fit.artifacts.values()) > 25
    is_explained = fit.gof >= 50 and fit.to_stc().data.any()
    faults = [not (is_explained or is_artifact), is_artifact, bool(fit.deep_structures)]
    return [not any(faults), *faults]


def single_fits():
    rows = []
    for title, responses in clear_responses().items():
        verdicts = [judge(ds.localize(data, *window)) for data, window in responses]
        rows.append([title, len(verdicts), *np.sum(verdicts, axis=0)])
    rows.append(["All", *np.sum([row[1:] for row in rows], axis=0)])
    header = ["Recording", "Fits", "Right", "Unexplained", "Called an artifact", "Called deep"]
    print_table("Clear responses of ordinary EEG", header, rows)


def groups():
    rows = []
    for title, window in GROUP_WINDOWS.items():
        folder, conditions, _ = STUDIES[title]
        fits = [ds.localize(evoked, *window) for evoked in read_people(folder, conditions[0])]
        group = ds.pool_evidence(fits)
        print(group.summary())
        alone = sum(bool(fit.deep_structures) for fit in fits)
        deep = ", ".join(group.deep_structures) or "none"
        rows.append([title, len(fits), alone, deep, len(group.cortical_sources)])
    header = [
        "Study",
        "People",
        "Single fits called deep",
        "Group, deep",
        "Group, cortical sources",
    ]
    print_table("Real groups", header, rows)


if __name__ == "__main__":
    start()
    warnings.simplefilter("ignore")
    single_fits()
    groups()
