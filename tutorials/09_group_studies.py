"""
What does a group share?
========================

*Single fits are noisy, and they disagree. What do many people show together?*

Deep sources are weak, so most claims about them are claims about a group. This tutorial first pools
a real group, whose answer lies in the cortex. It then simulates a study with a thalamic source,
compares two conditions, and ends with a sentence and a figure for a paper.
"""

# %%
# A real group
# ------------
# These are responses to tones, with 26 electrodes and no MRI, from the test data of David Groppe's
# Mass Univariate ERP Toolbox. They are read from ``recordings/tones`` in the folder that
# ``MNE_DEEPSRC_TEST_DATA`` names. Without them the page runs on a **simulated stand-in**, which
# says nothing about real data. The first line of output tells which one you are looking at.

from pathlib import Path

import mne
import numpy as np

import mne_deepsrc as ds

mne.set_log_level("warning")
folder = ds.datasets.make_template_subject()
anatomy = dict(subject=folder.name, subjects_dir=folder.parent)
bem = ds.datasets.make_template_bem()
info = ds.datasets.make_template_info(meg=None, sfreq=250)
cov = ds.datasets.make_template_covariance(info)
times = np.arange(-25, 65) / info["sfreq"]
early, late = (np.exp(-(((times - t) / 0.015) ** 2)) for t in (0.04, 0.1))


def simulate_stand_in():
    sources = [
        ds.CorticalSource(60e-9 * late, pos=(x, -0.025, 0.008), area=300) for x in (-0.052, 0.052)
    ]
    _, truth = ds.simulate_sources(info, "fsaverage", bem, sources, tmin=times[0], **anatomy)
    return [truth.make_evoked(cov, nave=100, rng=seed) for seed in range(8)]


data = Path(mne.get_config("MNE_DEEPSRC_TEST_DATA", "."), "recordings", "tones")
if paths := sorted(data.glob("*-ave.fif"))[:16]:  # of 37, to keep this page quick
    kind, averages = "Real recordings", [mne.read_evokeds(path, "tones") for path in paths]
else:
    kind, averages = "Simulated stand-in", simulate_stand_in()
print(f"{kind}: {len(averages)} people")

# %%
# Fit each person, and pool the fits. Every fit keeps its evidence for all sources, also for those
# too weak to report, and :func:`~mne_deepsrc.pool_evidence` combines that. People who share a
# template share its errors, so more people do not make a place surer than the template allows.

tones = ds.pool_evidence(ds.localize(evoked, 0, 0.25) for evoked in averages)
print(tones.summary())

# %%
# No deep source is named, which is the right answer for so few trials and electrodes. The group's
# cortical sources are in ``tones.cortical_sources``, and its mean current is an ordinary estimate
# on the template. Both auditory cortices respond to a tone, but spread activity is named only where
# it is strongest, so do not read the side as a finding.

print(tones.to_stc())

# %%
# :func:`~mne_deepsrc.run_study` does all of this from a folder, as does ``mne-deepsrc study``; see
# :ref:`studies`.
#
# A group with a thalamic source
# ------------------------------
# Now we simulate eight people. In the "attend" condition, a thalamic response precedes the
# cortical one. In "ignore" there is only the cortex, and it responds less. Each person's cap lies
# 2 mm from where we believe it does. Their anatomy is the template's own, which makes this easier
# than a real study without MRIs; see :ref:`group_accuracy`.

sources = [
    ds.CorticalSource(30e-9 * late, pos=(-0.04, -0.025, 0.052), coord_frame="mni", area=300),
    ds.DeepSource(30e-9 * early, structure="Left-Thalamus", volume=1800, ori=(0, 1, 0)),
]
rng = np.random.default_rng(0)
attend, ignore = [], []
for _ in range(8):
    _, truth = ds.simulate_sources(
        info, "fsaverage", bem, sources, coreg_error=(2, 1.5), tmin=times[0], rng=rng, **anatomy
    )
    own = rng.uniform(0.7, 1.3, (2, 1)) * truth.waveforms
    for condition, gains in ((attend, [[1], [1]]), (ignore, [[0.7], [0]])):
        condition.append(truth.with_waveforms(gains * own).make_evoked(cov, nave=200, rng=rng))

# %%
# These people share a head and a covariance, so one operator serves them all.

head = ds.make_head(info, trans="fsaverage", **anatomy)
operator = ds.make_hierarchical_operator(info, head, cov)
fits = [ds.fit_hierarchical_sp(evoked, operator, tmin=0, tmax=0.15) for evoked in attend]
print([fit.deep_structures for fit in fits])

group = ds.pool_evidence(fits)
print(group.summary())
print(group.credible_structures)

# %%
# Report all the credible structures, which together hold 95% of the probability, and not only the
# likeliest. The figure has a row for each person, so a reader sees that no single one carries the
# result.

fig = ds.viz.plot_group_evidence(group, show=False)

# %%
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
# and the difference wave has its source there. For patients and controls, pass ``paired=False``.
# For an age or a score, use :func:`~mne_deepsrc.regress_sources`.

contrast = ds.contrast_conditions(attend, ignore, operator, tmax=0.15, structures="Thalamus", rng=0)
print(contrast.summary())

# %%
# Exercise
# --------
# Pool the fits of "ignore". Then replace one of them with a person whose thalamic current is ten
# times as large. Does that person change the group's answer?
