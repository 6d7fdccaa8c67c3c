"""
Rhythms: eyes closed against eyes open
======================================

*Where does a rhythm grow, and is any of it deep?*

When the eyes close, the alpha rhythm of the visual cortex grows several times stronger. It is
locked to no stimulus, so there is nothing to average. Given a band, :func:`mne_deepsrc.localize`
compares its power in two conditions instead, as :func:`mne_deepsrc.fit_oscillation` does for a
forward of your own. The right answer here is posterior cortex, and no deep source.
"""

# %%
# Read the recordings
# -------------------
# These are two minutes of uncleaned 64-channel EEG from PhysioNet's EEG Motor Movement/Imagery set
# (Schalk and others, 2004). ``mne.datasets.eegbci.load_data(1, [1, 2])`` downloads them once. If
# they are not on this computer, the page runs on a **simulated stand-in**, which says nothing about
# real data. The first line of output and the figures' titles tell which one you are looking at.

from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_deepsrc as ds

mne.set_log_level("warning")


def read_recording(name):
    local = mne.get_config("MNE_DEEPSRC_DATA") or mne.get_config("MNE_DEEPSRC_TEST_DATA")
    downloads = mne.get_config("MNE_DATASETS_EEGBCI_PATH") or mne.get_config("MNE_DATA")
    root = Path(downloads or Path.home() / "mne_data") / "MNE-eegbci-data"
    if local:
        root = Path(local) / "recordings"
    raw = mne.io.read_raw_edf(next(root.rglob(name)), preload=True)
    mne.datasets.eegbci.standardize(raw)
    # MNE 1.13 renamed the standard 10-05 montage.
    renamed = "colin27_1005" in mne.channels.get_builtin_montages()
    return raw.set_montage("colin27_1005" if renamed else "standard_1005")


def simulate_stand_in(current, rng):
    folder, bem = ds.datasets.make_template_subject(), ds.datasets.make_template_bem()
    info = ds.datasets.make_template_info(meg=None, sfreq=160.0)
    alpha = mne.filter.filter_data(np.random.default_rng(rng).normal(size=(2, 9600)), 160, 9, 11)
    sources = [
        ds.CorticalSource(current * course / course.std(), pos=(x, -0.09, 0.015), area=400)
        for x, course in zip((-0.015, 0.015), alpha)
    ]
    evoked, _ = ds.simulate_sources(
        info, "fsaverage", bem, sources, subject=folder.name, subjects_dir=folder.parent,
        noise_cov=ds.datasets.make_template_covariance(info), rng=rng,
    )  # fmt: skip
    return mne.io.RawArray(evoked.data, evoked.info)


try:
    eyes_open, eyes_closed = read_recording("S001R01.edf"), read_recording("S001R02.edf")
    kind = "Real recording"
except StopIteration:
    eyes_open, eyes_closed = simulate_stand_in(10e-9, 0), simulate_stand_in(60e-9, 1)
    kind = "Simulated stand-in"
print(f"{kind}: {eyes_closed.times[-1]:.0f} s in each condition")

# %%
# Choose the band
# ---------------
# Choose it from the sensors or from the literature, before you look at any source. A band that is
# much wider than the rhythm makes a weak change harder to detect.

fig, ax = plt.subplots(figsize=(6, 3), layout="constrained")
for name, raw in (("Eyes closed", eyes_closed), ("Eyes open", eyes_open)):
    spectrum = raw.compute_psd(fmin=2, fmax=30, n_fft=320)
    ax.semilogy(spectrum.freqs, 1e12 * spectrum.get_data().mean(axis=0), label=name)
ax.axvspan(8, 13, color="0.9")
ax.set(xlabel="Frequency (Hz)", ylabel="Mean power (µV²/Hz)", title=kind)
legend = ax.legend()

# %%
# Search
# ------
# The data need no filter and no noise covariance: what the two conditions share is the noise.

fit = ds.localize(eyes_closed, control=eyes_open, fmin=8, fmax=13)
print(fit.summary())

fig = ds.viz.plot_estimate(fit, show=False)
title = fig.suptitle(kind)

# %%
# A band has no time course, so the figure gives one value for each source: the amplitude of a
# sinusoid with its change of power. The summary says whether that is a rise or a fall.
#
# The rise is spread over several sources in the back of the brain. The head is a template and the
# electrodes were not digitised, so trust the lobe, and neither the gyrus nor the order of the
# sources. ``fit.to_stc()`` has the change of power at every point, negative where it falls. Its
# largest point need not lie in the strongest source, since a wide source shares its power among
# many points.

strongest = fit.to_data_frame().nlargest(1, "power_change_nAm2").iloc[0]
place = ", ".join(f"{strongest[f'mni_{axis}_mm']:.0f}" for axis in "xyz")
print(f"The source with the largest rise: {strongest.label} at MNI ({place}) mm.")

# %%
# Follow a source in time
# -----------------------
# The fit is also a spatial filter. Give it data that are filtered to the band.

fig, ax = plt.subplots(figsize=(6, 3), layout="constrained")
for name, raw in (("Eyes closed", eyes_closed), ("Eyes open", eyes_open)):
    piece = raw.copy().filter(8, 13).crop(20, 25)
    ax.plot(piece.times, 1e9 * fit.get_time_courses(piece)[strongest.division], lw=1, label=name)
ax.set(xlabel="Time (s)", ylabel="Current (nAm)", title=f"{kind}: {strongest.label}")
legend = ax.legend(loc="upper right")

# %%
# The thalamus takes part in the alpha rhythm. "No deep source" means only that these data do not
# need one: the cortex explains them as well.
#
# Exercise
# --------
# Cut the eyes-open minute into epochs with :func:`mne.make_fixed_length_epochs`, and fit the odd
# ones against the even ones. Nothing differs but chance, so what should the summary say? Try this
# on your own control condition before you believe a deep source.
