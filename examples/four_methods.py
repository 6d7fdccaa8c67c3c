"""
Four methods side by side
=========================

One average, with a patch of cortex and the left thalamus, goes to the hierarchical search, a dipole
fit, random sampling and multiple sparse priors. It is an easy case: two focal sources, MEG with
EEG, and an exact head. For hard ones see the :doc:`benchmarks </benchmarks/index>`.
"""

# %%
import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_deepsrc as ds

mne.set_log_level("warning")
folder = ds.datasets.make_template_subject()
where = dict(subject=folder.name, subjects_dir=folder.parent)
info = ds.datasets.make_template_info(sfreq=500.0)
bem = ds.datasets.make_template_bem()
cov = ds.datasets.make_template_covariance(info)

times = np.arange(60) / info["sfreq"]
early, late = (50e-9 * np.exp(-0.5 * ((times - t) / 0.012) ** 2) for t in (0.04, 0.07))
sources = [
    ds.DeepSource(early, structure="Left-Thalamus", volume=1000),
    ds.CorticalSource(late, pos=(-0.045, -0.025, 0.050), area=200),
]
evoked, truth = ds.simulate_sources(
    info, "fsaverage", bem, sources, noise_cov=cov, nave=500, rng=0, **where
)

# %%
# Each method gives positions, here in the head frame. The dipole fit is told how many.

fwd = ds.make_head(info, trans="fsaverage", **where).forward
fit = ds.fit_hierarchical_sp(evoked, fwd, cov)
found = {"Hierarchical search": np.array(list(fit.get_positions(frame="head").values()))}

dip, _ = ds.fit_dipole_confidence(evoked, cov, bem, "fsaverage", n_dipoles=2, fixed_position=True)
found["Dipole fit"] = np.unique(dip.pos, axis=0)

sampler = ds.make_random_sampling(info, bem, cov, trans="fsaverage", rng=0)
found["Random sampling"] = sampler.find_peaks(evoked).pos

# Sparse priors give a map on any forward. We take its strongest cortical and deep peak.
stc = ds.apply_sparse_priors(evoked, fwd, cov, rng=0)
peaks = ds.score_estimate(stc, fwd, truth)["pos"]
found["Sparse priors"] = mne.transforms.apply_trans(fwd["mri_head_t"], peaks)

# %%
# All four come close, although random sampling adds a third peak that is no source. They differ
# more in what else they tell you; see :ref:`which method to use <which_method>`.

fig, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained", sharey=True)
styles = zip("os^D", ("#D55E00", "#0072B2", "#009E73", "#CC79A7"))
for (name, positions), (marker, color) in zip(found.items(), styles):
    offsets = 1000 * (positions - truth.pos_head[:, np.newaxis])
    nearest = offsets[[0, 1], np.linalg.norm(offsets, axis=2).argmin(axis=1)]
    deep, cortex = np.linalg.norm(nearest, axis=1)
    print(f"{name:20} {len(positions)} sources; thalamus {deep:.1f} mm off, cortex {cortex:.1f} mm")
    for ax, (x, _, z) in zip(axes, nearest):
        ax.plot(x, z, marker, color=color, markersize=9, fillstyle="none", mew=2, label=name)
for ax, title in zip(axes, ("Thalamus", "Cortex")):
    ax.plot(0, 0, "k+", markersize=14, label="True centre")
    ax.set(title=title, xlabel="Error (mm), left to right", aspect="equal")
    ax.set(xlim=(-8, 8), ylim=(-8, 8))
axes[0].set_ylabel("Error (mm), down to up")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
plt.show()
