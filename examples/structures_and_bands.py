"""
Your own structures, with the cortex from another band
======================================================

Sound reaches the inferior colliculus within milliseconds, in a brief response of high frequency.
The cortex shows better in a lower band. So find the cortex there first, and let only those patches
compete with the deep structures in the high band.
"""

# %%
# Choose the structures
# ---------------------
# Add nuclei by name, or as a :class:`~mne_deepsrc.Structure`: a sphere, a mask, or a label of your
# own segmentation. Keep ``"default"`` in the list, since a source can only be put in a structure
# that is there.

import mne
import numpy as np

import mne_deepsrc as ds

mne.set_log_level("warning")
folder = ds.datasets.make_template_subject()
subject, subjects_dir = folder.name, folder.parent

red_nucleus = ds.Structure("Right-Red-Nucleus", mni=(5, -21, -10), radius=4)
src = ds.setup_hierarchical_source_space(
    subject, subjects_dir, structures=["default", "Inferior-Colliculus", red_nucleus]
)
shown = ["Thalamus", "Midbrain", "Inferior-Colliculus", "Right-Red-Nucleus"]
fig = ds.viz.plot_deep_divisions(
    src, subjects_dir=subjects_dir, structures=shown, pos=(0.005, -0.035, -0.011)
)

# %%
# Two bands
# ---------
# Here each source is simulated in its own band. With a recording, filter it twice, and compute a
# covariance for each band.

info = ds.datasets.make_template_info(sfreq=4000.0)
bem = ds.datasets.make_template_bem()
cov = ds.datasets.make_template_covariance(info)
times = np.arange(200) / info["sfreq"]


def burst(current, frequency, latency, width):
    lag = times - latency
    return current * np.cos(2 * np.pi * frequency * lag) * np.exp(-0.5 * (lag / width) ** 2)


sources = [
    ds.CorticalSource(burst(20e-9, 60, 0.025, 0.006), pos=(-0.052, -0.025, 0.008), area=300),
    ds.CorticalSource(burst(20e-9, 60, 0.030, 0.006), pos=(0.052, -0.025, 0.008), area=300),
    ds.DeepSource(burst(30e-9, 800, 0.006, 0.001), structure="Right-Inferior-Colliculus"),
]
_, truth = ds.simulate_sources(
    info, "fsaverage", bem, sources, subject=subject, subjects_dir=subjects_dir
)
low = truth.pick([0, 1]).make_evoked(cov, nave=3000, noise_band=(30, 300), rng=0)
high = truth.pick(2).make_evoked(cov, nave=3000, noise_band=(500, 1625), rng=1)

# %%
# Fit one after the other
# -----------------------

fwd = ds.make_division_forward(info, "fsaverage", src, bem)
op = ds.make_hierarchical_operator(info, fwd, cov)  # one for each band, if the covariances differ
cortical = ds.fit_hierarchical_sp(low, op)
print(cortical.summary(), end="\n\n")
fit = ds.fit_hierarchical_sp(high, op, tmax=0.012, cortex=cortical)
print(fit.summary())
fig = ds.viz.plot_evidence(fit)

# %%
# With less cortex, a deep source wins more easily. That is fair only if no other cortex is active
# in the high band, so also report the evidence against the whole cortex.

whole = ds.fit_hierarchical_sp(high, op, tmax=0.012)
print(f"Log Bayes factor, whole cortex: {whole.log_bayes_factor:.1f}")
