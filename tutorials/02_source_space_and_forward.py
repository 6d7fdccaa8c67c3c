"""
The source space and its forward
================================

*How can a thalamus compete fairly with a whole cortex?*

A source space of 10,000 dipoles offers endless ways to explain the same few hundred sensors. It
helps to think in pieces of tissue instead. The cortex is cut into patches, large ones nested over
small ones, so that a search can narrow step by step. Each deep structure is cut into divisions that
carry a current like that of the smallest patches. Sparse tissue such as the thalamus gets a few
large divisions, and dense tissue such as the putamen many small ones. The sensors see only a few
field patterns of each piece, its eigenmodes, and those are what the search chooses from.
"""

# %%
# Divide the brain
# ----------------
# We use the template head. For a real study, give your FreeSurfer subject and its folder. The
# result is an ordinary mixed :class:`mne.SourceSpaces` that also carries its divisions.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_deepsrc as ds

mne.set_log_level("warning")
folder = ds.datasets.make_template_subject()
subject, subjects_dir = folder.name, folder.parent

src = ds.setup_hierarchical_source_space(subject, subjects_dir)
print(ds.get_divisions(src))
fig = ds.viz.plot_patches(src, subjects_dir=subjects_dir)

# %%
# Each patch holds about four of the next level. The gray medial wall is not cortex and has no
# sources; left in, it would lie against the thalamus and stand in for it.
#
# Always look at the deep divisions on the MRI: a poor segmentation shows here first.

fig = ds.viz.plot_deep_divisions(src, subjects_dir=subjects_dir)

# %%
# Compute the fields
# ------------------
# :func:`~mne_deepsrc.make_division_forward` is called like :func:`mne.make_forward_solution`, and
# its result works in MNE's own solvers too. The operator then whitens the fields with the noise
# covariance, and condenses each division to the modes that hold 95% of its energy.

info = ds.datasets.make_template_info()
bem = ds.datasets.make_template_bem(subjects_dir)
noise_cov = ds.datasets.make_template_covariance(info)

fwd = ds.make_division_forward(info, "fsaverage", src, bem)
op = ds.make_hierarchical_operator(info, fwd, noise_cov)
print(op)

# %%
# Like currents, few modes
# ------------------------
# A division's current strength is its size times its tissue's current density: what it would carry
# if all of it were active.

divisions = op.divisions
names = ["cortex", "Hippocampus", "Amygdala", "Putamen", "Caudate", "Thalamus", "Midbrain", "Pons"]
groups = [divisions.select(name) for name in names]

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained", sharey=True)
scatter = np.random.default_rng(0)
for place, rows in enumerate(groups):
    values = 1e9 * divisions.strength[rows]
    color = "#D55E00" if place else "#0072B2"
    left.scatter(values, place + scatter.uniform(-0.3, 0.3, len(values)), s=5, color=color)
    right.barh(place, op.n_modes[rows].mean(), 0.6, color=color)
left.set_yticks(range(len(names)), [name.capitalize() for name in names])
left.set(xlabel="Current strength (nAm)", xlim=(0, None))
right.set_xlabel("Modes in a division, on average")
left.invert_yaxis()

# %%
# Deep divisions and the finest patches carry currents of the same order, however different their
# sizes. A volume needs about three modes, one for each direction of current. A piece of surface
# needs fewer, since its current can only flow across it.
#
# Watch a search narrow
# ---------------------
# The published pursuit picks a few modes among the largest patches, then among the winners'
# children and their neighbours, and so on. Here it is given one source in the left hand area, with
# two modes on the cortex and in the last, hybrid stage.

times = np.arange(60) / info["sfreq"]
wave = 40e-9 * np.exp(-0.5 * ((times - 0.03) / 0.008) ** 2)
source = ds.CorticalSource(wave, pos=(-0.045, -0.025, 0.050), area=300)
evoked, truth = ds.simulate_sources(
    info, "fsaverage", bem, source, subject=subject, subjects_dir=subjects_dir,
    noise_cov=noise_cov, nave=200, rng=0,
)  # fmt: skip
fit = ds.fit_hierarchical_sp(evoked, op, method="pursuit", sparsity=(2, 2))
print(fit.summary())
fig = ds.viz.plot_search(fit)

# %%
# The pursuit returns as many modes as it is asked for, needed or not. Its regularisation also
# shrinks their currents, most of all in the hybrid stage, so it explains little of the data there.
# The default method, the evidence search, is this package's own. It decides how many sources there
# are, and does not shrink them.
#
# Keep the work
# -------------
# MNE's FIF files do not hold the divisions. Save the forward with
# :func:`~mne_deepsrc.write_division_forward`, or the operator with ``op.save``.
#
# Exercise
# --------
# Set up the source space with ``structures=["default", "Inferior-Colliculus"]`` and look at the new
# divisions with ``plot_deep_divisions(src, structures="Inferior-Colliculus", ...)``. Then make the
# forward with ``eeg=False``. How many modes does a deep volume need now, and which direction of
# current has MEG lost?
