"""
Follow a deep source through single trials
==========================================

A single trial is too noisy to find a deep source in. But once the average has fixed the sources, a
fit is a linear filter, and reads their currents from any data with the same channels. Here the
hippocampal response fades over a session, while the cortical one stays.
"""

# %%
import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_deepsrc as ds

mne.set_log_level("warning")
folder = ds.datasets.make_template_subject()
where = dict(subject=folder.name, subjects_dir=folder.parent)
info = ds.datasets.make_template_info(sfreq=250.0)
bem = ds.datasets.make_template_bem()
cov = ds.datasets.make_template_covariance(info)

times = np.arange(75) / info["sfreq"]
early, late = (np.exp(-0.5 * ((times - t) / 0.025) ** 2) for t in (0.1, 0.2))
sources = [
    ds.CorticalSource(40e-9 * early, pos=(0.045, -0.025, 0.050), area=300),
    ds.DeepSource(80e-9 * late, structure="Left-Hippocampus", area=80),
]
_, truth = ds.simulate_sources(info, "fsaverage", bem, sources, rng=0, **where)
blocks = [
    truth.with_waveforms(truth.waveforms * [[1], [gain]]).make_epochs(cov, n_epochs=50, rng=seed)
    for seed, gain in enumerate((1.0, 0.75, 0.5, 0.25))
]
epochs = mne.concatenate_epochs(blocks)

# %%
# Fit the average of all trials, so that the filter favours none of the blocks that you compare.

head = ds.make_head(info, trans="fsaverage", **where)
fit = ds.fit_hierarchical_sp(epochs.average(), head, cov)
print(fit.summary())

courses = fit.get_time_courses(epochs, by="structure")  # each is (n_epochs, n_times), in Am
fig, axes = plt.subplots(1, len(courses), figsize=(9, 3.5), layout="constrained", sharey=True)
for ax, (name, trials) in zip(axes, courses.items()):
    for k, block in enumerate(np.split(1e9 * trials, 4)):
        label = f"Trials {50 * k + 1} to {50 * k + 50}"
        ax.plot(1000 * times, block.mean(axis=0), color=plt.cm.viridis(0.28 * k), label=label)
    ax.set(title={"lh": "Left cortex", "rh": "Right cortex"}.get(name, name), xlabel="Time (ms)")
axes[0].set_ylabel("Net current (nAm)")
axes[0].legend()
plt.show()

# %%
# The filter passes whatever has the source's field, noise and other sources included, and
# tests nothing. Trial by trial, a current in it is no new evidence for a deep source.
#
# For whole estimates, take one trial at a time to spare memory.
# :func:`~mne_deepsrc.apply_hierarchical_sp_raw` does the same for continuous data.

stcs = ds.apply_hierarchical_sp_epochs(epochs, fit, return_generator=True)
print(next(stcs))
