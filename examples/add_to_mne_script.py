"""
Add deep sources to an MNE script
=================================

Three lines of a minimum-norm script change: the source space, the forward and the inverse. The
data, covariance, coregistration and head model stay as they are.
"""

# %%
# What your script has already
# ----------------------------
# A simulated average of cortex and thalamus stands in for your files.

import mne
import numpy as np

import mne_deepsrc as ds

mne.set_log_level("warning")
folder = ds.datasets.make_template_subject()
subject, subjects_dir, trans = folder.name, folder.parent, "fsaverage"
info = ds.datasets.make_template_info(sfreq=500.0)
bem = ds.datasets.make_template_bem()
noise_cov = ds.datasets.make_template_covariance(info)

times = np.arange(60) / info["sfreq"]
early, late = (50e-9 * np.exp(-0.5 * ((times - t) / 0.01) ** 2) for t in (0.03, 0.08))
sources = [
    ds.DeepSource(early, structure="Right-Thalamus", volume=1000),
    ds.CorticalSource(late, pos=(0.045, -0.025, 0.050), area=300),
]
evoked, _ = ds.simulate_sources(
    info, trans, bem, sources, subject=subject, subjects_dir=subjects_dir,
    noise_cov=noise_cov, nave=300, rng=0,
)  # fmt: skip

# %%
# The three lines
# ---------------
# Where the script had
#
# .. code-block:: python
#
#     src = mne.setup_source_space(subject, subjects_dir=subjects_dir)
#     fwd = mne.make_forward_solution(evoked.info, trans, src, bem)
#     stc = apply_inverse(evoked, make_inverse_operator(evoked.info, fwd, noise_cov))
#
# write

src = ds.setup_hierarchical_source_space(subject, subjects_dir=subjects_dir)
fwd = ds.make_division_forward(evoked.info, trans, src, bem)
stc = ds.apply_hierarchical_sp(evoked, fwd, noise_cov)

# %%
# Go on as before
# ---------------
# The result is an :class:`mne.MixedSourceEstimate` in Am, and ``stc.surface()`` is the kind of
# estimate that the script had. For the evidence behind it, call
# :func:`~mne_deepsrc.fit_hierarchical_sp` with the same arguments. Each curve adds up the points
# around one peak.

for name, part in (("Cortex", stc.surface()), ("Deep", stc.volume())):
    print(f"{name}: peak at {1000 * part.get_peak()[1]:.0f} ms")
fig = ds.viz.plot_estimate(stc, fwd, subjects_dir=subjects_dir)
