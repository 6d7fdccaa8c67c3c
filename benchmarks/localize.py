"""The time of ds.localize on a 64-channel average, beside MNE's own steps on the same template."""

import tempfile
from functools import partial

import mne
import numpy as np
from _harness import start, timed
from deep_common import print_table

import mne_deepsrc as ds


def average(montage: str, seed: int) -> mne.Evoked:
    """Return a cortical source in noise, with nothing but a standard montage's positions."""
    info = ds.datasets.make_template_info(meg=None, eeg=montage, sfreq=250.0)
    times = np.arange(-50, 75) / 250
    source = ds.CorticalSource(4e-8 * np.exp(-(((times - 0.1) / 0.03) ** 2)), pos="random")
    folder = ds.datasets.make_template_subject()
    evoked, _ = ds.simulate_sources(
        info,
        "fsaverage",
        ds.datasets.make_template_bem(),
        source,
        subject=folder.name,
        subjects_dir=folder.parent,
        tmin=times[0],
        noise_cov=ds.datasets.make_template_covariance(info),
        nave=200,
        rng=seed,
    )
    return evoked.set_montage(None).set_montage(montage)


def minimum_norm(evoked: mne.Evoked) -> mne.SourceEstimate:
    """Do what MNE's tutorial on EEG with a template does, on the cortex alone."""
    folder = ds.datasets.make_template_subject()
    src = mne.setup_source_space(folder.name, "ico5", subjects_dir=folder.parent, add_dist="patch")
    fwd = mne.make_forward_solution(evoked.info, "fsaverage", src, ds.datasets.make_template_bem())
    cov = mne.make_ad_hoc_cov(evoked.info)
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, fwd, cov)
    return mne.minimum_norm.apply_inverse(evoked, inverse)


def main() -> None:
    start()
    runs = {
        "Empty cache": average("GSN-HydroCel-64_1.0", 0),
        "New sensors": average("biosemi64", 1),
        "The same sensors again": average("biosemi64", 2),
    }
    peer = timed(partial(minimum_norm, runs["New sensors"]))[1]
    rows = [["MNE's ico-5 source space, forward and minimum norm", f"{peer:.1f}", "1"]]
    with tempfile.TemporaryDirectory() as cache:
        for name, evoked in runs.items():
            seconds = timed(partial(ds.localize, evoked, cache=cache))[1]
            rows.append([name, f"{seconds:.1f}", f"{peer / seconds:.1f}"])
    print_table("A 64-channel average", ["Case", "CPU seconds", "Times as fast as MNE"], rows)


if __name__ == "__main__":
    main()
