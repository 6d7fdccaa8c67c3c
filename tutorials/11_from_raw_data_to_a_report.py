"""
From raw data to a report
=========================

*I have a recording and its triggers. What are the steps to a result that I can report?*

They are MNE's usual ones, up to the epochs, and then one call. No raw recording with a known deep
source is small enough to ship, so this page **simulates** one on the template head: 150 trials of
EEG, in which the left thalamus responds at 60 ms and the left hand area at 140 ms.
"""

# %%
# A recording
# -----------
# With your own data, replace this step with :func:`mne.io.read_raw`. The simulation has the usual
# troubles: a slow drift, a bad electrode, and some trials with a movement.

import tempfile
from pathlib import Path

import mne
import numpy as np

import mne_deepsrc as ds

mne.set_log_level("warning")
folder = ds.datasets.make_template_subject()
anatomy = dict(subject=folder.name, subjects_dir=folder.parent)
info = ds.datasets.make_template_info(meg=None, sfreq=500.0)
times = np.arange(-150, 200) / info["sfreq"]
early, late = (np.exp(-0.5 * ((times - t) / 0.015) ** 2) for t in (0.06, 0.14))
sources = [
    ds.DeepSource(80e-9 * early, structure="Left-Thalamus", volume=1000, ori=(0, 1, 1)),
    ds.CorticalSource(50e-9 * late, pos=(-0.045, -0.025, 0.050), area=300),
]
bem = ds.datasets.make_template_bem()
_, truth = ds.simulate_sources(info, "fsaverage", bem, sources, tmin=times[0], rng=0, **anatomy)
trials = truth.make_epochs(ds.datasets.make_template_covariance(info), 150, rng=0).get_data()
trials[::15, :6] += 400e-6 * late
trials[:, 20] = 0
signal = np.hstack(trials)
signal[:10] += 30e-6 * np.sin(np.linspace(0, 20, signal.shape[1]))
raw = mne.io.RawArray(signal, info)
raw.set_annotations(mne.Annotations(0.3 + 0.7 * np.arange(150), 0, "touch"))

# %%
# Clean it, and cut it into epochs
# --------------------------------
# Mark bad channels, and do not interpolate them: an interpolated channel holds no new information.
# Filter the continuous data, and keep the high-pass low, since a steep one spreads a response into
# the baseline. The reference does not matter.

raw.info["bads"] = [raw.ch_names[20]]
raw.filter(0.3, 40)
events, event_id = mne.events_from_annotations(raw)
epochs = mne.Epochs(raw, events, event_id, -0.25, 0.3, reject=dict(eeg=150e-6), preload=True)
print(f"{len(epochs)} of {len(events)} trials are kept")

# %%
# Find the sources
# ----------------
# Pass the epochs rather than their average: their scatter gives the noise covariance. Choose the
# window before you look at any source. With a participant's FreeSurfer anatomy, give their
# ``subject`` and ``trans``. With only a T1 image, give ``mri``. With no MRI, leave out all three.

fit = ds.localize(epochs, 0, 0.2, trans="fsaverage", **anatomy)
print(fit.summary())
fig = ds.viz.plot_glass_brain(fit)

# %%
# Check the result
# ----------------
# The residual should look like noise. A source should also recur in each half of the trials. The
# fit is a linear filter, so the halves' currents need no new search. They show that the response is
# not due to a few trials, but are no new evidence for its place.

fig = ds.viz.plot_sensor_fit(fit)
window = epochs.copy().crop(0, 0.2)
for label, currents in zip(fit.to_data_frame()["label"], fit.get_time_courses(window).values()):
    agreement = np.corrcoef(currents[::2].mean(axis=0), currents[1::2].mean(axis=0))[0, 1]
    print(f"{label}: odd and even trials correlate at {agreement:.2f}")

# %%
# Report it
# ---------
# The report has the viewer, the summary, the table, the figures and a paragraph for your methods
# section. Give each deep source's log Bayes factor, all of ``fit.credible_structures``, and the
# p-value of :ref:`validate_fit <validation>`.

report = mne.Report(title="Touch")
ds.viz.add_to_report(report, fit)
with tempfile.TemporaryDirectory() as out:  # use a folder of your own
    report.save(Path(out, "touch.html"), open_browser=False)
    fit.save(Path(out, "touch-fit.h5"))
    fit.to_data_frame(by="structure").to_csv(Path(out, "touch.csv"))
    print(sorted(path.name for path in Path(out).iterdir()))

# %%
# Exercise
# --------
# Fit only the first 20 epochs. Is the thalamus still found? If not, compare its
# ``fit.detectable_current`` with the 80 nAm that were simulated.
