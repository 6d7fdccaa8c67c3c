"""
Which priors and which head do the data prefer?
===============================================

*An estimate rests on where sources may lie and how the head conducts. Can the data judge that?*

Multiple sparse priors cover the gray matter with about a thousand small regions and give each a
variance. Most variances fall to zero, and the rest explain the data. The fit also returns a *free
energy*: how well the model explains the data, less a price for all that it had to adjust. Of two
models of the same data, the one with the higher free energy is the more probable. A lead of 3 is
odds of 20 to 1.
"""

# %%
# Sources in the gray matter
# --------------------------
# The source space comes from the segmentation alone, so it holds the deep structures and needs no
# cortical surface. Its regions grow through connected tissue, and so stay on one bank of a sulcus.

import mne
import numpy as np

import mne_deepsrc as ds

mne.set_log_level("warning")
folder = ds.datasets.make_template_subject()
subject, subjects_dir = folder.name, folder.parent
info = ds.datasets.make_template_info(meg=None, sfreq=250)
bem = ds.datasets.make_template_bem()
cov = ds.datasets.make_template_covariance(info)

src = ds.setup_gray_matter_source_space(subject, pos=6.0, subjects_dir=subjects_dir)
fwd = mne.make_forward_solution(info, "fsaverage", src, bem, mindist=5.0)
priors = ds.make_sparse_priors(fwd, rng=0)
print(priors)

# %%
# A cortical and a deep source
# ----------------------------
# We simulate 500 trials of EEG from a patch of right parietal cortex and from the left hippocampus.

times = np.arange(-25, 100) / info["sfreq"]
early, late = (50e-9 * np.exp(-(((times - t) / 0.03) ** 2)) for t in (0.1, 0.22))
simulation = dict(subject=subject, subjects_dir=subjects_dir, tmin=times[0], rng=0)
sources = [
    ds.CorticalSource(early, pos=(0.04, -0.04, 0.05), area=300),
    ds.DeepSource(late, structure="Left-Hippocampus", volume=500),
]
evoked, truth = ds.simulate_sources(
    info, "fsaverage", bem, sources, noise_cov=cov, nave=500, **simulation
)

fit = ds.fit_sparse_priors(evoked, fwd, cov, priors=priors)
stc = fit.to_stc()
print(fit)
print(fit.to_data_frame().head(2)[["structure", "share", "peak_time"]])
print("Errors in mm:", (1e3 * ds.score_estimate(stc, fwd, truth)["error"]).round(1))
fig = ds.viz.plot_estimate(fit, subjects_dir=subjects_dir, time=0.22)

# %%
# Could the cortex alone explain it?
# ----------------------------------
# A current in a deep structure proves nothing by itself. The test is whether a model without deep
# structures does worse, with everything else kept the same.

cortex = ds.setup_gray_matter_source_space(
    subject, pos=6.0, structures=["Cerebral-Cortex", "Cerebellum-Cortex"], subjects_dir=subjects_dir
)
cortex_fwd = mne.make_forward_solution(info, "fsaverage", cortex, bem, mindist=5.0)
cortex_fit = ds.fit_sparse_priors(evoked, cortex_fwd, cov, rng=0)
print(f"Free energy gained by the deep structures: {fit.free_energy - cortex_fit.free_energy:.1f}")

# %%
# The gain is modest, however clear the picture above looks: the hippocampus lies against the
# temporal cortex, and EEG alone hardly tells the two apart. Other seeds for the regions move the
# free energy by several units, so check a gain of this size with a few values of ``rng``.
#
# Is the head in the right place?
# -------------------------------
# Free energy judges head models in the same way. Here twelve subjects each have two patches of
# their own. We fit them with the true head, and with one that is misplaced by 10 mm. Both get the
# same priors, so that only the head differs.

trans = mne.transforms.invert_transform(fwd["mri_head_t"])
trans["trans"][1, 3] += 0.01
heads = {
    "True head": fwd,
    "Shifted 10 mm": mne.make_forward_solution(info, trans, src, bem, mindist=5.0),
}

patches = [ds.CorticalSource(wave, pos="random", area=300) for wave in (early, late) * 12]
_, everyone = ds.simulate_sources(info, "fsaverage", bem, patches, **simulation)
group = [everyone.pick([2 * k, 2 * k + 1]).make_evoked(cov, nave=500, rng=k) for k in range(12)]
comparison = ds.compare_models(
    {
        name: [ds.fit_sparse_priors(average, head, cov, priors=priors) for average in group]
        for name, head in heads.items()
    }
)
print(comparison)
fig = ds.viz.plot_model_comparison(comparison)

# %%
# Each dot on the left is a subject. On the right, the protected exceedance is the probability that
# a model is the commoner one in the population, allowing that the differences may be chance. It is
# the figure to report. Passing the fits, not their numbers, lets
# :func:`~mne_deepsrc.compare_models` refuse free energies that come from different data.

# %%
# When the head model is wrong
# ----------------------------
# Real electrodes are never quite where the model has them. We imitate that with a strong response
# and errors of 15% in each electrode's gain. By default the fit finds that error and reports its
# allowance for it, and the free energy is higher than with the head taken as exact.

rough = truth.pick(0).make_evoked(cov, nave=20_000, rng=0).crop(0.1, 0.1)
rough.data *= 1 + 0.15 * np.random.default_rng(0).standard_normal((len(rough.data), 1))
for head_error in (0, "auto"):
    print(ds.fit_sparse_priors(rough, fwd, cov, priors=priors, head_error=head_error))

# %%
# Exercise
# --------
# Move the deep source to ``"Left-Thalamus"``, which is farther from any cortex, and add MEG by
# leaving out ``meg=None``. How much do the deep structures gain now? Then remove the deep source
# with ``truth.pick(0).make_evoked(cov, nave=500)``: the gain should be near zero.
