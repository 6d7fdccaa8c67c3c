"""
Why deep sources are hard
=========================

*If the thalamus makes a field that we can measure, why can't we just localise it?*

Two things stand in the way. A deep source is far from the sensors, so its field is weak; more
trials mend that. And the cortex surrounds it, so some pattern of cortical activity makes almost
exactly the same field; no number of trials mends that. The way out is an assumption: that only a
few patches of cortex are active at a time. This tutorial shows both problems and the way out, on a
template head that needs no download.
"""

# %%
# Divide the brain
# ----------------
# The cortex is cut into patches, and the deep structures into divisions that carry about the same
# current. The operator holds the few field patterns, or modes, that each division can make, in
# units of the noise. Coarse spacings keep this page quick; leave them out for real work.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_deepsrc as ds

mne.set_log_level("warning")
folder = ds.datasets.make_template_subject()
info = ds.datasets.make_template_info(eeg=False)
bem = ds.datasets.make_template_bem(conductivity=[0.3])
src = ds.setup_hierarchical_source_space(
    folder.name,
    folder.parent,
    levels=(1, 2),
    cortex_spacing=8,
    deep_spacing=4,
    structures="paper",
)
fwd = ds.make_division_forward(info, "fsaverage", src, bem)
op = ds.make_hierarchical_operator(info, fwd, mne.make_ad_hoc_cov(info))
divisions = op.divisions
print(divisions)

# %%
# Deep fields are weak
# --------------------
# Here is the field that a dipole of 10 nAm makes at the magnetometer that sees it best. MEG is
# blind at the centre of a round head, and the deep structures lie close to it.

gain = fwd["sol"]["data"][mne.pick_types(fwd["info"], meg="mag")]
field = 1e15 * 10e-9 * np.linalg.norm(gain.reshape(len(gain), -1, 3), axis=2).max(axis=0)
for region in ("cortex", "Hippocampus", "Putamen", "Thalamus", "Midbrain"):
    points = np.concatenate([divisions.points(row) for row in divisions.select(region)])
    print(f"{region:12} {np.median(field[points]):4.0f} fT")

# %%
# The cortex can mimic them
# -------------------------
# Take the thalamic division that relays touch from the right hand, and ask the cortex to make its
# field. We then ask again of just the four patches that respond to touch. The template is in MNI
# coordinates, so we can find all five by position.


def nearest(region, mni):
    rows = divisions.select(region)
    return rows[np.linalg.norm(1000 * divisions.centroid[rows] - mni, axis=1).argmin()]


thalamus = nearest("Left-Thalamus", (-17, -21, 4))
places = [(-42, -26, 54), (-52, -24, 18), (52, -24, 18), (-30, -48, 58)]
touch = [nearest("cortex", mni) for mni in places]

whole = ds.compute_cortical_surrogate(op, thalamus)
sparse = ds.compute_cortical_surrogate(op, thalamus, cortex=touch)
maps = {
    "Thalamus": whole.to_evokeds(info)[0],
    f"Whole cortex\n{whole.gof:.1f}% explained": whole.to_evokeds(info)[1],
    f"Four patches\n{sparse.gof:.0f}% explained": sparse.to_evokeds(info)[1],
}
fig, axes = plt.subplots(1, 3, figsize=(9, 3.6), layout="constrained")
top = 1e15 * np.abs(maps["Thalamus"].get_data("mag")).max()
for ax, (title, evoked) in zip(axes, maps.items()):
    values = 1e15 * evoked.pick("mag").data[:, 0]
    image, _ = mne.viz.plot_topomap(
        values, evoked.info, axes=ax, vlim=(-top, top), sphere=0.095, show=False
    )
    ax.set(title=title, xlabel="left        right")
fig.colorbar(image, ax=axes, label="Field (fT)", shrink=0.7)
plt.show()
print(f"Thalamus: {1e9 * whole.source_current:.0f} nAm.", end=" ")
print(f"No patch of its surrogate needs more than {1e9 * whole.currents.max():.1f} nAm.")

# %%
# The whole cortex makes a perfect copy, from currents too small to arouse suspicion. No method can
# tell the two apart from these data. Four patches leave a part of the field unexplained, and that
# part is the only evidence there can be for a deep source.
#
# How different is different?
# ---------------------------
# Principal angles put a number on it. Each region can make a family of fields. At 0 degrees one
# family holds the other's field, and at 90 they have nothing in common.

angles = {
    "Thalamus to whole cortex": ds.compute_principal_angles(op, thalamus, "cortex"),
    "Thalamus to four patches": ds.compute_principal_angles(op, thalamus, touch),
    "Among the four patches": ds.compute_principal_angles(op, touch, touch, exclusive=True),
}
print(f"To the whole cortex: at most {angles.pop('Thalamus to whole cortex').max():.2f} degrees")
ds.viz.plot_principal_angles(angles)

# %%
# With sparse cortex, telling the thalamus from a patch is a problem of the same kind as telling
# one patch from another.
#
# What this does to an estimate
# -----------------------------
# A resolution matrix shows where a method puts the current of each division. Each column is one
# true source, and a perfect method would give only the diagonal. The minimum norm has a diagonal on
# the cortex. Right of the orange line it has none: deep sources are spread over the cortex.

resolution = ds.compute_resolution(op)
print(resolution)
ds.viz.plot_resolution(resolution)

# %%
# Keep only the four patches, and search for one source at a time instead of spreading the current.
# The diagonal appears.

for method in ("mne", "evidence"):
    resolution = ds.compute_resolution(op, method=method, cortex=touch)
    print(resolution)
ds.viz.plot_resolution(resolution)

# %%
# This is a best case, with one source, no noise and an exact head. It shows what sparsity makes
# possible. :func:`~mne_deepsrc.fit_hierarchical_sp` finds the few patches from the data, and
# reports a deep source only when they cannot account for it.
#
# Exercise
# --------
# How sparse is sparse enough? Draw 2, 5, 10, 20 and 50 patches at random from
# ``divisions.select("cortex")``, and plot the surrogate's ``gof`` against their number. Then do the
# same for a division of the hippocampus. Which structure is easier to mimic, and why?
