"""
Is my deep source real?
=======================

*The estimate shows the thalamus. Should that go in the paper?*

A picture cannot tell you. Any method that may put current in the thalamus will put some there. The
question to ask is whether the cortex alone could have made the same data. The evidence search
compares the best model that has the deep source with the best that lacks it. The ratio of their
marginal likelihoods is the Bayes factor. This tutorial reads that number on simulated data, and
then tries to break it.
"""

# %%
# An experiment and its control
# -----------------------------
# The left thalamus responds at 40 ms, and two patches of cortex follow. The control has the same
# cortex and no deep source. As in a real study, the head is 2 mm from where we think it is.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_deepsrc as ds

mne.set_log_level("warning")
folder = ds.datasets.make_template_subject()
subject, subjects_dir = folder.name, folder.parent
info = ds.datasets.make_template_info(sfreq=500.0)
bem = ds.datasets.make_template_bem()
noise_cov = ds.datasets.make_template_covariance(info)

times = np.arange(80) / info["sfreq"]
first, second, third = (np.exp(-0.5 * ((times - t) / 0.012) ** 2) for t in (0.04, 0.07, 0.11))
sources = [
    ds.CorticalSource(50e-9 * second, pos=(-0.045, -0.025, 0.050), area=300),
    ds.CorticalSource(50e-9 * third, pos=(-0.052, -0.024, 0.018), area=300),
    ds.DeepSource(40e-9 * first, structure="Left-Thalamus", volume=1000),
]
evoked, truth = ds.simulate_sources(
    info, "fsaverage", bem, sources, subject=subject, subjects_dir=subjects_dir,
    noise_cov=noise_cov, nave=300, coreg_error=(2, 1), rng=0,
)  # fmt: skip
cortex_only = truth.pick([0, 1])

src = ds.setup_hierarchical_source_space(subject, subjects_dir)
fwd = ds.make_division_forward(info, "fsaverage", src, bem)
op = ds.make_hierarchical_operator(info, fwd, noise_cov)

# %%
# Is there one?
# -------------
# A log Bayes factor of 3, the threshold, means that the best model with a deep source is favoured
# 20 to 1. Each further 2.3 is another factor of ten.

fit = ds.fit_hierarchical_sp(evoked, op)
print(fit.summary())
fig = ds.viz.plot_estimate(fit, truth=truth)

# %%
# Where is it?
# ------------
# That is a second question, and often a harder one. The search tries the source in every deep
# division and weighs each place. The credible set is the fewest divisions that hold 95% of the
# weight. Report all the structures in it, and not only the winner.

for row in fit.credible_set:
    print(f"{fit.divisions.names[row]}: {fit.division_probability[row]:.0%}")
fig = ds.viz.plot_evidence(fit)

# %%
# Run the control
# ---------------
# Now give both searches data that have no deep source, each time with new noise. The published
# pursuit must return as many modes as it is asked for. Those that the cortex does not need go
# wherever they fit the noise.

controls = [cortex_only.make_evoked(noise_cov, nave=300, rng=seed) for seed in range(10)]
for options in (dict(method="evidence"), dict(method="pursuit", sparsity=(8, 12))):
    fits = [ds.fit_hierarchical_sp(control, op, **options) for control in controls]
    alarms = sum(bool(each.deep_structures) for each in fits)
    print(f"{options['method']}: a deep source in {alarms} of {len(controls)} controls")
print("The pursuit's first control:", fits[0].deep_structures)

# %%
# You can make such a control for a real recording too. Simulate the cortical sources that your fit
# found, with your sensors, noise and number of trials, and count the false alarms.
#
# What if the head model is wrong?
# --------------------------------
# Averaging removes noise, but not the error in the forward. With enough trials, the part of a
# cortical field that the forward gets wrong stands far out of the noise, and some deep source may
# fit it. ``model_error`` says how wrong the fields may be, and so caps how far a strong signal is
# trusted. Here is the default beside a value that takes the head as nearly exact.

counts = [30, 300, 3000]
fig, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained", sharey=True)
for name, case, style in (
    ("With the thalamus", truth, dict(color="#D55E00", marker="o")),
    ("Cortex alone", cortex_only, dict(color="#0072B2", marker="s")),
):
    averages = [case.make_evoked(noise_cov, nave=nave, rng=0) for nave in counts]
    for ax, error in zip(axes, (0.13, 0.01)):
        fits = [ds.fit_hierarchical_sp(each, op, model_error=error) for each in averages]
        ax.semilogx(counts, [each.log_bayes_factor for each in fits], label=name, **style)
        ax.set(title=f"model_error={error}", xlabel="Trials")
        print(f"{name}, model_error={error}: {[len(each.support) for each in fits]} sources")
for ax in axes:
    ax.axhline(fit.deep_threshold, color="gray", linestyle="--", label="Threshold")
axes[0].set_yscale("symlog", linthresh=10)
axes[0].set_yticks([-10, 0, 10, 100], ["-10", "0", "10", "100"])
axes[0].set(ylabel="Log Bayes factor", ylim=(-20, 500))
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
plt.show()

# %%
# The evidence for the thalamus grows with the trials, and the control stays far under the
# threshold. But look at the printed counts: there are three true sources. With the head taken as
# exact, more trials bring several more, which only stand for the errors of the forward.
# Raise ``model_error`` if your head model is poor, and never lower it to get a result.
#
# What to report
# --------------
# - The window and the band, chosen before you looked at any source.
# - The log Bayes factor, with ``deep_threshold`` and ``model_error``.
# - Every structure of the credible set, and any caution in the summary. Medial temporal cortex can
#   pass for the hippocampus or amygdala; see the :ref:`weak cases <evidence>`.
# - For a structure that was not found, the :ref:`current that could have been missed <not_found>`.
# - A control, and whether the result recurs in other people.
#
# Exercise
# --------
# Give the thalamus the waveform ``second``, so that it rises and falls with a cortical patch. What
# happens to the log Bayes factor, and why? Then go back to ``first``, and make the sensors with
# ``eeg=False``. How much current does the thalamus need now?
