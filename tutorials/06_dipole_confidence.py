"""
How sure is a dipole fit?
=========================

*How far can the true source be from my dipole, and do the data need that dipole at all?*

A dipole fit always returns a position, even from noise. Noise pushes the fit farthest in the
directions in which moving the dipole hardly changes the field, so the likely positions form an
ellipsoid. A 95% ellipsoid is sized to hold the true source in 95 of 100 repeats of the experiment.
"""

# %%
# A response in both temporal lobes
# ---------------------------------
# We simulate the average of 200 trials on the template head, with one source on each side.

import warnings

import mne
import numpy as np

import mne_deepsrc as ds

mne.set_log_level("warning")
folder = ds.datasets.make_template_subject()
anatomy = dict(subject=folder.name, trans="fsaverage", subjects_dir=folder.parent)
info = ds.datasets.make_template_info(eeg=False, sfreq=250)
bem = ds.datasets.make_template_bem(conductivity=[0.3])
cov = ds.datasets.make_template_covariance(info)

sites = np.array([[-0.047, -0.022, 0.008], [0.049, -0.02, 0.008]])  # MRI frame, metres
src = mne.setup_volume_source_space(pos=dict(rr=sites, nn=np.ones((2, 3))))
fwd = mne.make_forward_solution(info, "fsaverage", src, bem)
truth = fwd["source_rr"]  # head frame
field = fwd["sol"]["data"] @ np.tile([0, 25e-9, 45e-9], 2)
rng, nave = np.random.default_rng(0), 200


def simulate(course, tmin=0.0):
    noise = np.linalg.cholesky(cov.data) @ rng.standard_normal((len(field), len(course)))
    return mne.EvokedArray(np.outer(field, course) + noise / np.sqrt(nave), info, tmin, nave=nave)


times = np.arange(-25, 50) / info["sfreq"]
evoked = simulate(np.exp(-(((times - 0.1) / 0.025) ** 2)), times[0])

# %%
# Fit two dipoles
# ---------------
# The call is that of :func:`mne.fit_dipole`. It searches the whole brain, so it needs no guess.

peak = dict(tmin=0.1, tmax=0.1)
dip, residual = ds.fit_dipole_confidence(evoked, cov, bem, "fsaverage", n_dipoles=2, **peak)
print("Semi-axes in mm:", (1e3 * dip.lengths).round(1))
print("The truth is inside:", dip.contains(truth))
fig = ds.viz.plot_dipole_ellipsoids(dip, **anatomy)

# %%
# Is 95% really 95%?
# ------------------
# In a simulation we can repeat the experiment. Each sample below is the peak with fresh noise. With
# 100 repeats, expect a count within about four of 95.

with warnings.catch_warnings():  # among so many fits, a few fail the check of linearity
    warnings.filterwarnings("ignore", "The linear approximation")
    repeats, _ = ds.fit_dipole_confidence(
        simulate(np.ones(100)), cov, bem, "fsaverage", n_dipoles=2
    )
print("Hits, left and right:", repeats.contains(truth[repeats.dipole_index]).reshape(-1, 2).sum(0))

# %%
# How many dipoles do the data need?
# ----------------------------------
# Each extra dipole improves the fit a little, if only by fitting noise. The p-value says how often
# noise alone would give as much. Here the positions stay fixed from 90 to 110 ms.

window = dict(tmin=0.09, tmax=0.11)
n_needed, table, fits = ds.compare_dipole_counts(evoked, cov, bem, "fsaverage", **window)
for count, gof, p_value in zip(table["n_dipoles"], table["gof"], table["p_value"]):
    print(f"n_dipoles={count}: {gof:.1f}% explained, p = {p_value:.2g}")
print("Needed:", n_needed)

# %%
# The spare dipole shows for what it is: ``needed`` is False, and it is drawn as a dashed cage.

fig = ds.viz.plot_dipole_ellipsoids_3d(fits[3], **anatomy)

# %%
# Where could the source be?
# --------------------------
# With this much signal, the alignment of the head with the MRI matters more than the noise. We add
# a typical 2 mm and 1 degree, then list the structures that each ellipsoid overlaps. "Unknown" is
# what the segmentation leaves unlabelled, such as the fluid in a sulcus.

coreg = dict(coreg_shift=2, coreg_rotation=1)
dip, _ = ds.fit_dipole_confidence(evoked, cov, bem, "fsaverage", n_dipoles=2, **peak, **coreg)
centres, _, lengths = dip.ellipsoids_to_mni(**anatomy)
for centre, length, shares in zip(centres, lengths, dip.get_structures(**anatomy)):
    print(f"MNI {centre.round()} mm, semi-axes {length.round(1)} mm")
    for name, share in shares.items():
        print(f"  {name}: {share:.0%}")

# %%
# When the head is wrong
# ----------------------
# So far the fit knew the true head. Here EEG comes from a head whose skull conducts twice as well
# as the model's. Noise alone gives an ellipsoid far too small to hold the source. The residual
# gives the fault away, so the default call warns, and widens the ellipsoid.

cap = ds.datasets.make_template_info(meg=None)
eeg_cov = ds.datasets.make_template_covariance(cap)
true_head = ds.datasets.make_template_bem(conductivity=[0.3, 0.012, 0.3])
gain = mne.make_forward_solution(cap, "fsaverage", src, true_head)["sol"]["data"]
noise = np.linalg.cholesky(eeg_cov.data) @ rng.standard_normal(cap["nchan"]) / np.sqrt(2000)
eeg = mne.EvokedArray((gain[:, :3] @ [0, 50e-9, 90e-9] + noise)[:, None], cap, nave=2000)
model = ds.datasets.make_template_bem()
for widen in (False, True):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dip, _ = ds.fit_dipole_confidence(eeg, eeg_cov, model, "fsaverage", widen=widen)
    print(f"widen={widen}: {(1e3 * dip.lengths[0]).round(1)} mm, inside: {dip.contains(truth[0])}")
print(*(warning.message for warning in caught))
fig = ds.viz.plot_dipole_ellipsoids(dip, **anatomy)

# %%
# With fewer trials the dipole would be just as far off, and the residual would pass for noise. So
# say what you do not know: ``skull_factor=2`` for EEG, and ``template=True`` without an MRI.

# %%
# Exercise
# --------
# Set ``nave`` to 50, which doubles the noise. Predict the change in ``dip.volume`` of the first fit
# before you run it. Then lower ``nave`` until a warning says that the linear approximation fails,
# and compare the ellipsoids with those of ``region="profile"``.
