"""
A real deep source
==================

*Can EEG show the brainstem at work, and how sure is the result?*

A pulse to the median nerve at the wrist travels up the spinal cord, through the brainstem and the
thalamus, to the hand area of the cortex. The scalp shows a small positive wave at 14 ms, the P14,
and then the larger N20 and P30. Recordings in patients put the P14 in the brainstem and the later
waves in the cortex, so this is a real recording whose answer is known.
"""

# %%
# Read the recording
# ------------------
# It is an average of 6,000 stimuli to the right wrist, from 256 electrodes. It was made by Graichen
# and others (2015, PLoS ONE), and ships with the Python package spharapy.

import mne

import mne_deepsrc as ds

mne.set_log_level("warning")
evoked = ds.datasets.read_median_nerve()
print(evoked)

# %%
# Find its sources
# ----------------
# One call does it. The window runs from 5 ms, after the stimulus artifact, to 120 ms. Leave the
# time before the stimulus in the data, since the noise is measured there. This person has no MRI,
# so the cortex, the deep structures and the skull are a template's, scaled to the electrodes.

fit = ds.localize(evoked, 0.005, 0.12)
print(fit.summary())

# %%
# What, where and when
# --------------------
# Each source has a line of its own. The deep one is in the **brainstem**, on the midline, and peaks
# at **14 ms**: it is the P14. The strongest cortical one lies at the left central sulcus, in the
# hand area, and makes the N20 and P30. Positions are MNI coordinates, and currents are in
# nanoampere-metres. With a template, a position can be off by a centimetre, which is enough to move
# it from the postcentral gyrus to the precentral one.

fig = ds.viz.plot_estimate(fit)
fig = ds.viz.plot_timeline(fit)

# %%
# How sure
# --------
# Cortex can imitate a deep source, so the search compares the best explanation that has the deep
# source with the best that lacks it. The *Bayes factor* says how many times more probable the data
# are under the first. The summary gives its natural logarithm. A deep source is reported only above
# 3, which is 20 to 1, and each further 2.3 is another factor of ten.
#
# That there is a deep source is surer than where it is. The light blue area in the slices is the
# *credible set*: the tissue that holds the source with a probability of 95%, if the model is right.
# It runs the length of the brainstem and up into the thalamus. So these data support "probably the
# brainstem", and not one nucleus.

print(
    f"Log Bayes factor: {fit.log_bayes_factor:.1f}, against a threshold of {fit.deep_threshold:g}"
)
fig = ds.viz.plot_evidence(fit)

# %%
# The thalamus gets no source of its own, although the signal must have passed through it. *Not
# found* does not mean silent. The gray lines show the currents that this recording could have
# missed, and with EEG on a template that can be any current.
#
# Check the fit
# -------------
# The sources should reproduce the data and leave no clear pattern. The P14 is broad, as the field
# of a deep source is, and the P30 is concentrated over the left hemisphere.

fig = ds.viz.plot_sensor_fit(fit)

# %%
# Check the head
# --------------
# :func:`~mne_deepsrc.make_head` returns the head that ``localize`` made. The electrodes should lie
# on the scalp. With the person's T1 image, pass ``mri=`` to either call; see :ref:`head`.

head = ds.make_head(evoked.info)
print(head.summary())
fig = ds.viz.plot_head(head)

# %%
# Take the results
# ----------------
# ``ds.viz.view_estimate(fit).save("view.html")`` writes a :ref:`page <viewer>` in which you can
# move through time and through the brain. The numbers come as a table.

columns = ["label", "mni_x_mm", "mni_y_mm", "mni_z_mm", "peak_time_s", "peak_nAm"]
print(fit.to_data_frame()[columns].round(3).to_string())

# %%
# The method used here, the evidence search, is this package's own and is unpublished; see
# :ref:`citing`. The :ref:`glossary` defines the terms of the other pages.
#
# Exercise
# --------
# Fit from 25 to 35 ms alone, and then the time before the stimulus, from -0.045 to -0.01 s. What
# should each give, and does it?
