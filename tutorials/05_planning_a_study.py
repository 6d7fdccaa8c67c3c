"""
Planning a study
================

*With my sensors and 200 trials, how strong must the thalamus be for me to find it?*

Ask before you record. :func:`~mne_deepsrc.compute_detection_limits` rehearses the study: it puts a
source somewhere in a structure, adds your noise, and runs the search that you will run. It turns
the current up and down until the source is found four times in five. It also notes where the search
put the source, since a deep source that is found under the wrong name is not much use.
"""

# %%
# Describe the study
# ------------------
# You need the sensors, a head, and the noise of a single trial. A pilot recording gives the best
# noise covariance; here all three come from the template. Coarse spacings and few runs keep this
# page quick.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_deepsrc as ds

mne.set_log_level("warning")
folder = ds.datasets.make_template_subject()
subject, subjects_dir = folder.name, folder.parent
info = ds.datasets.make_template_info(sfreq=250.0)
bem = ds.datasets.make_template_bem()
noise_cov = ds.datasets.make_template_covariance(info)
src = ds.setup_hierarchical_source_space(
    subject, subjects_dir, structures="paper", cortex_spacing=8, deep_spacing=4
)
fwd = ds.make_division_forward(info, "fsaverage", src, bem)
op = ds.make_hierarchical_operator(info, fwd, noise_cov)

# %%
# The response matters as much as the sensors. A long one is easier to find than a brief one, and a
# narrow filter leaves fewer independent samples of noise to average over. Give the waveform that
# you expect, and the band in which the covariance was measured.

times = np.arange(60) / info["sfreq"]
waveform = np.exp(-0.5 * ((times - 0.12) / 0.015) ** 2)
study = dict(waveform=waveform, sfreq=info["sfreq"], noise_band=(1, 40), n_runs=30, rng=0)
structures = ["Left-Thalamus", "Left-Hippocampus", "Left-Amygdala"]

limits = ds.compute_detection_limits(op, 200, structures=structures, **study)
print(limits.summary())
ds.viz.plot_detection_limits(limits)

# %%
# The blue marks are the current of one fully active division at the published densities. A real
# response may use only a part of that. On the right, a source at the limit is mostly named
# rightly, sometimes missed, and in the temporal lobe sometimes taken for the cortex beside it.
#
# Is the EEG cap worth it?
# ------------------------
# The same forward serves any subset of its channels. Limits fall with the square root of the number
# of trials, so one table gives the whole curve.

meg_info = mne.pick_info(info, mne.pick_types(info, meg=True))
meg_op = ds.make_hierarchical_operator(meg_info, fwd, noise_cov)
meg_limits = ds.compute_detection_limits(meg_op, 200, structures="Left-Thalamus", **study)

currents = np.linspace(5, 50, 46)
fig, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, table, style in (("MEG and EEG", limits, "-"), ("MEG alone", meg_limits, "--")):
    trials = [table.trials_needed(1e-9 * current)[0] for current in currents]
    ax.semilogy(currents, trials, style, label=name)
ax.set(xlabel="Peak current in the left thalamus (nAm)", ylabel="Trials for 80% power")
ax.grid(color="0.9", which="both")
ax.legend()
plt.show()

# %%
# MEG hardly sees a current that points away from the centre of the head. The limit must hold for
# four directions in five, so it is the poor directions that set it, and EEG fills those in.
#
# The cortex will not be silent
# -----------------------------
# A stimulus that drives the thalamus drives the cortex too. Name the regions that you expect, as
# labels or divisions. Here they are the patches at the two auditory cortices.

patches = op.divisions.select("cortex")
auditory = [
    patches[np.linalg.norm(1000 * op.divisions.centroid[patches] - mni, axis=1).argmin()]
    for mni in ((-45, -22, 8), (47, -19, 8))
]
busy = ds.compute_detection_limits(
    op, 200, structures="Left-Thalamus", background=auditory, background_current=50e-9, **study
)
print(busy.summary())

# %%
# Check the prediction
# --------------------
# The rehearsal uses the operator's own fields, as if the head model were exact. For a harder test,
# simulate sources that lie off its grid, in a head that is 2 mm from where we think it is.

source = ds.DeepSource(
    limits.limit[0] * waveform, structure="Left-Thalamus", pos="random", ori="random", volume=50
)
_, truth = ds.simulate_sources(
    info, "fsaverage", bem, [source] * 12, subject=subject, subjects_dir=subjects_dir,
    coreg_error=(2, 1), rng=0,
)  # fmt: skip
for factor in (0.5, 1, 2):
    scaled, found = truth.with_waveforms(factor * truth.waveforms), 0
    for index in range(len(truth)):
        evoked = scaled.pick(index).make_evoked(noise_cov, nave=200, noise_band=(1, 40), rng=index)
        found += bool(ds.fit_hierarchical_sp(evoked, op).deep_structures)
    print(f"At {factor} times the limit: {found} of {len(truth)} found")

# %%
# Detection rises steeply around the limit, so leave a margin: twice the trials buy a factor of 1.4
# in current.
#
# Exercise
# --------
# You have only EEG, with ``ds.datasets.make_template_info(meg=None, eeg="biosemi32")``. How many
# trials does a hippocampal source of 20 nAm need, and what is it confused with? Do 128 electrodes
# change the limit more, or the confusions?
