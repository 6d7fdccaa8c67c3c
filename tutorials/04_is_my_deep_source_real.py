"""
Is my deep source real?
=======================

*The estimate shows the brainstem. Should that go in the paper?*

A picture cannot tell you, since any method that may put current in a deep structure will put some
there. The Bayes factor is a better guide, but it trusts the search's own model. A reviewer will ask
something plainer: how often would you have got this result with no deep source there?
:func:`~mne_deepsrc.validate_fit` answers by repeating the fit on data made from your recording.
"""

# %%
# The fit in question
# -------------------
# This is the real median-nerve recording of the first tutorial, with its brainstem wave at 14 ms.

import mne

import mne_deepsrc as ds

mne.set_log_level("warning")
evoked = ds.datasets.read_median_nerve()
fit = ds.localize(evoked, 0.005, 0.12)
print(f"{fit.deep_structures}, with a log Bayes factor of {fit.log_bayes_factor:.1f}")

# %%
# Repeat it
# ---------
# The call takes the fit and the data that were fitted. To be quick, we draw 39 surrogates and add
# sources to the thalamus alone. For a paper, keep the defaults of 199 surrogates and all
# structures, and pass ``n_jobs=-1`` to use every core.

check = ds.validate_fit(fit, evoked, n_draws=39, structures="thalamus", rng=0)
print(check.summary())
fig = ds.viz.plot_validation(check)

# %%
# Could the cortex have done it?
# ------------------------------
# The left panel shows the evidence for a deep source in the *surrogates*, which have none. Each is
# made of the cortex that best imitates these very data, seen through a head that is as wrong as the
# template may be, with new noise like this recording's. The p-value is the share of them that reach
# the real evidence, with the recording counted among them. With 39 surrogates it cannot be under
# 1 in 40.
#
# Some surrogates may pass the threshold. That is no fault: their cortex was chosen to look deep.
# Read any caution in the summary too. The heart lies below the head, and its field is more like
# the brainstem's than that of any cortex. Here we know that it does not beat in time with the
# stimuli, but in an average of heartbeats it would.

print(f"p = {check.p_value:.3f}")

# %%
# What could have been missed?
# ----------------------------
# The fit shows no thalamus, although the signal must have passed through it. For the middle panel,
# thalamic sources were added to the recording, again through wrong heads, to find the current at
# which four in five are reported. With EEG and a template the answer is often *never*: a stronger
# source brings a larger error of the head with it. Not finding the thalamus then says little.

print(check.to_data_frame().round(1).to_string())

# %%
# Does it rest on a few electrodes?
# ---------------------------------
# For the right panel, the fit was repeated without each region of the cap. A deep source has a
# broad field, so it should survive the loss of any one. A "deep source" that two loose electrodes
# have made goes with them. The shifts show how far to trust each place, and the correlations how
# far to trust each waveform.
#
# This recording is only an average. Pass epochs if you have them: the noise is then the trials'
# own, and the odd and the even trials are fitted apart too.

refits = check.to_data_frame(by="refit")
print(refits[refits["source"] == check.sources[check.is_deep.argmax()]].round(2).to_string())

# %%
# What to report
# --------------
# - The window and the band, chosen before you looked at any source. The p-value does not allow for
#   trying several.
# - The log Bayes factor and the p-value, in a sentence like the one below.
# - Every structure of the credible set, and any caution. A small p says that the source is deep,
#   and not which structure it is in.
# - For a structure that was not found, the current that would have been.
#
# :func:`~mne_deepsrc.viz.add_to_report` takes the result as it takes a fit, and :ref:`validation`
# says what the numbers rest on.

print(check.methods())

# %%
# Exercise
# --------
# Fit and validate the time from 25 to 35 ms alone, which has only the cortical P30. What p-value
# do you expect? Then fit the whole window with ``model_error=0.01``, which takes the head as nearly
# exact. The surrogates' heads are drawn from that same assumption. Why can a small p not vouch for
# it?
