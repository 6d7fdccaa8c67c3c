"""
A real auditory recording
=========================

*Does the search find what is known to be there, and nothing else?*

About 100 ms after a tone, both auditory cortices respond. That makes an auditory recording a fair
first test: we know where the sources are, and a short session holds too few trials to show the
thalamus. The evidence search looks for the best account of the data with the cortex alone, and for
the best that also has a deep source. It reports the deep one only if that account is clearly
better. So the right answer here is two temporal lobes, and "no deep source".
"""

# %%
# Read the recording
# ------------------
# This is MNE's sample recording; :func:`mne_deepsrc.datasets.fetch_sample` downloads it once if you
# leave out ``download=False``. If it is not on this computer, the page runs on a **simulated
# stand-in**, which says nothing about real data. The first line of output and the figures' titles
# tell which one you are looking at. The stand-in's cortex is a template's, and so is that of the
# project's own small copy of the subject.

import mne
import numpy as np

import mne_deepsrc as ds

mne.set_log_level("warning")


def read_recording():
    paths = ds.datasets.fetch_sample(download=False)
    tones = mne.read_evokeds(paths.evoked, ["Left Auditory", "Right Auditory"])
    evoked = mne.combine_evoked(tones, "nave")
    evoked.comment = "Real recording"
    model = mne.make_bem_model(paths.subject, ico=3, subjects_dir=paths.subjects_dir)
    folder = paths.subjects_dir / paths.subject
    return evoked, mne.read_cov(paths.cov), paths.trans, mne.make_bem_solution(model), folder


def simulate_stand_in():
    folder = ds.datasets.make_template_subject()
    info, bem = ds.datasets.make_template_info(sfreq=600.0), ds.datasets.make_template_bem()
    noise_cov = ds.datasets.make_template_covariance(info)
    times = np.arange(-120, 300) / info["sfreq"]
    sources = [
        ds.CorticalSource(
            -60e-9 * np.exp(-0.5 * ((times - peak) / 0.015) ** 2), pos=(x, -0.025, 0.008), area=300
        )
        for x, peak in ((-0.052, 0.088), (0.052, 0.100))
    ]
    evoked, _ = ds.simulate_sources(
        info, "fsaverage", bem, sources, subject=folder.name, subjects_dir=folder.parent,
        noise_cov=noise_cov, nave=50, tmin=times[0], noise_band=(None, 40), rng=0,
    )  # fmt: skip
    evoked.comment = "Simulated stand-in"
    return evoked, noise_cov, "fsaverage", bem, folder


try:
    evoked, noise_cov, trans, bem, folder = read_recording()
except FileNotFoundError:
    evoked, noise_cov, trans, bem, folder = simulate_stand_in()
subject, subjects_dir = folder.name, folder.parent
print(f"{evoked.comment}: {evoked.nave:g} trials")

# %%
# Choose the time window
# ----------------------
# Every sample that the search is given counts, so give it the response that you are asking about.
# A long window holds many sources, and enough cortical sources can mimic any deep one. Choose the
# window from the sensors or from the literature, before you look at any source.

evoked.info["bads"] = sorted({*evoked.info["bads"], *noise_cov["bads"]})
evoked.apply_baseline((None, 0)).filter(None, 40)
window = (0.07, 0.12)
fig = evoked.plot(["meg", "eeg"], spatial_colors=False, highlight=window, show=False)
title = fig.suptitle(evoked.comment)

# %%
# Search
# ------
# This time we have the person's anatomy, coregistration and covariance, so we pass them. The
# covariance is that of single trials, and ``evoked.nave`` scales it, as in MNE's own solvers. Do
# not crop the average: its baseline shows the search what the noise is really like.

head = ds.make_head(evoked.info, subject=subject, subjects_dir=subjects_dir, trans=trans, bem=bem)
fit = ds.localize(evoked, *window, head=head, noise_cov=noise_cov)
print(fit.summary())

fig = ds.viz.plot_estimate(fit, image="brain.mgz", show=False)
title = fig.suptitle(evoked.comment)

# %%
# The share of the data that is explained may look low. It is a share of the *whitened* data, in
# which the noise of several hundred channels counts in full, so it grows with the number of trials.
#
# Check against another method
# ----------------------------
# MNE's dipole fit, given one side's sensors at a time and a spherical head, shares no step with
# the search.

sphere = mne.make_sphere_model((0, 0, 0.04), None)
peak = evoked.copy().pick("grad", exclude="bads").crop(0.092, 0.092)
found = np.array(list(fit.get_positions(frame="head").values()))
for side, sign in (("Left", -1), ("Right", 1)):
    half = [ch["ch_name"] for ch in peak.info["chs"] if sign * ch["loc"][0] > 0]
    dipole = mne.fit_dipole(peak.copy().pick(half), noise_cov, sphere, verbose="error")[0]
    distance = 1000 * np.linalg.norm(found - dipole.pos, axis=1).min()
    print(f"{side}: the nearest source is {distance:.0f} mm from MNE's dipole")

# %%
# Read the evidence
# -----------------
# A log Bayes factor under the threshold of 3 means that the evidence for a deep source is not
# strong, and one under 0 that the cortex alone does better. Neither means that the thalamus was
# silent: sound reaches the cortex through it. The gray lines show the currents that these trials
# could have missed.

fig = ds.viz.plot_evidence(fit, show=False)
title = fig.suptitle(evoked.comment)

# %%
# Go on in MNE
# ------------
# The estimate is an ordinary :class:`mne.MixedSourceEstimate`, which saves, morphs and plots with
# MNE's functions. :func:`mne_deepsrc.viz.add_to_report` puts the fit in an :class:`mne.Report`, and
# :ref:`one command <command_line>` does all the steps of this page.

stc = fit.to_stc()
print(stc)

# %%
# Exercise
# --------
# Fit the same window with ``method="pursuit", sparsity=(2, 6)``, which asks for more modes than
# the cortex is given. Where do the others go, and would you have believed them from the picture
# alone? Then fit the baseline, ``tmax=0``, with each method.
