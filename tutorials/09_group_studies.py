"""
Is the thalamus active across a group?
======================================

*Single fits disagree. What do twelve people show together?*

Deep sources are weak, so most claims about them are claims about a group. This tutorial pools
twelve people, compares two conditions, and ends with a sentence and a figure for a paper.
"""

# %%
# Twelve people
# -------------
# In the "attend" condition, a weak thalamic response precedes the cortical one. In "ignore" there
# is only the cortex, and it responds less. Each person's cap lies 2 mm from where we believe it
# does.

import mne
import numpy as np

import mne_deepsrc as ds

mne.set_log_level("warning")
folder = ds.datasets.make_template_subject()
anatomy = dict(subject=folder.name, subjects_dir=folder.parent)
bem = ds.datasets.make_template_bem()
info = ds.datasets.make_template_info(meg=None, sfreq=250)
cov = ds.datasets.make_template_covariance(info)

times = np.arange(-25, 40) / info["sfreq"]
early, late = (np.exp(-(((times - t) / 0.015) ** 2)) for t in (0.04, 0.1))
sources = [
    ds.CorticalSource(30e-9 * late, pos=(-0.04, -0.025, 0.052), coord_frame="mni", area=300),
    ds.DeepSource(25e-9 * early, structure="Left-Thalamus", volume=1800, ori=(0, 1, 0)),
]

rng = np.random.default_rng(0)
attend, ignore = [], []
for _ in range(12):
    _, truth = ds.simulate_sources(
        info, "fsaverage", bem, sources, coreg_error=(2, 1.5), tmin=times[0], rng=rng, **anatomy
    )
    own = rng.uniform(0.7, 1.3, (2, 1)) * truth.waveforms
    for averages, gains in ((attend, [[1], [1]]), (ignore, [[0.7], [0]])):
        averages.append(truth.with_waveforms(gains * own).make_evoked(cov, nave=200, rng=rng))

# %%
# One person at a time
# --------------------
# These people share a template and a covariance, so one operator serves them all. Yours may each
# have their own head and sensors.

src = ds.setup_hierarchical_source_space(**anatomy)
fwd = ds.make_division_forward(info, "fsaverage", src, bem)
operator = ds.make_hierarchical_operator(info, fwd, cov)
fits = [ds.fit_hierarchical_sp(evoked, operator, tmin=0) for evoked in attend]
print([fit.deep_structures for fit in fits])

# %%
# Some fits find nothing, and some name a neighbour. Every fit also keeps its graded evidence for
# every structure, and :func:`~mne_deepsrc.pool_evidence` adds that up.

group = ds.pool_evidence(fits)
print(group.to_data_frame().nlargest(3, "probability").round(2).T)

# %%
# With real recordings, :func:`~mne_deepsrc.run_study` does all of this from a folder of averages,
# with or without MRIs; see :ref:`studies`.
#
# .. code-block:: python
#
#     study = ds.run_study("averages", "results")
#     group = study.pool_evidence("attend")
#     study.write_report("results/report.html")
#
# The time course
# ---------------
# A filter reads the thalamus in anyone, found or not. Cortex leaks into it, so look at the
# cross-talk before you interpret a wave: it is the current that is read for a unit current in a
# cortical patch.

filters = ds.make_structure_filter(
    attend[0], operator, structures="Left-Thalamus", fit=fits[0], ori=(0, 1, 0)
)
print(filters)
print(filters.apply(attend[0]))

# %%
# The contrast
# ------------
# The cortex differs between the conditions too. A structure is reported only if its course differs
# and the difference wave has its source there.

contrast = ds.contrast_conditions(attend, ignore, operator, structures="Thalamus", rng=0)
print(contrast.summary())

# %%
# For the paper
# -------------
# The figure has a row for each person, so a reader sees that no single one carries the result. Red
# is evidence for the thalamus against the best cortical account, and blue is evidence against it.
# Each row is darkest when that person's source is strongest.

print(group.summary())
fig = ds.viz.plot_group_evidence(group, show=False)

# %%
# Exercise
# --------
# Pool the fits of "ignore". Then replace one of them with a person whose thalamic current is ten
# times as large. Does that person change the group's answer?
