"""A single-trial noise covariance, from trials or from the baseline of an average."""

from collections.abc import Iterable, Iterator

import mne
import numpy as np
from scipy.optimize import isotonic_regression

from .._utils.typing import Array
from ..inverse.common._prepare import make_whitener

# Whole trials are held out in turn, so samples that repeat each other cannot vouch for each other.
N_FOLDS = 5
# The samples of a trial that are kept for finding the data's rank.
_RANK_SAMPLES = 50
# A singular value is rounding error if it is under these shares of the one before and of the first.
_CLIFF, _ROUNDING = 0.03, 1e-5
# Fewer samples of an average than this give its noise level no better than a guess does.
FEWEST_SAMPLES = 5


def _deviations(
    epochs: mne.BaseEpochs, evoked: mne.Evoked, average: Array, rebased: bool
) -> Iterator[Array]:
    """Yield each trial less the average, which removes all that is locked to the stimulus."""
    rows = [epochs.ch_names.index(name) for name in evoked.ch_names]
    correction = np.sqrt(evoked.nave / (evoked.nave - 1))
    for trial in epochs.get_data(copy=False) if epochs.preload else epochs.copy():
        deviation = correction * (trial[rows] - average)
        # Identical trials differ from their average by rounding alone.
        deviation[np.abs(deviation) < 1e-12 * np.abs(average)] = 0
        if rebased:
            mne.baseline.rescale(
                deviation, evoked.times, evoked.baseline, copy=False, verbose="error"
            )
        yield deviation


def estimate_noise(
    inst: mne.Evoked | mne.BaseEpochs,
    evoked: mne.Evoked,
    as_given: Array,
    rebased: bool,
    quiet: Array,
    window: Array,
) -> tuple[mne.Covariance, str]:
    """Return the best covariance that the data allow, and a sentence on where it came from."""
    enough = quiet.sum() >= FEWEST_SAMPLES
    if isinstance(inst, mne.BaseEpochs) and evoked.nave >= N_FOLDS:
        trials = _deviations(inst, evoked, as_given, rebased)
        # The deviations hold no response, so they show the drift within the window too.
        samples = quiet | window if enough else np.ones_like(quiet)
        if (cov := trial_covariance(evoked.info, trials, samples)) is not None:
            return cov, (
                f"The noise covariance is that of {evoked.nave} trials about their average, from "
                f"{in_ms(evoked.times[samples])}."
            )
    if enough and (cov := baseline_covariance(evoked, quiet)) is not None:
        return cov, (
            f"The noise covariance is diagonal, from the average's {in_ms(evoked.times[quiet])}. "
            "Epochs would give a full one."
        )
    return mne.make_ad_hoc_cov(evoked.info, verbose="error"), (
        "There is no baseline to measure the noise in, so its covariance is MNE's ad hoc one."
    )


def in_ms(times: Array) -> str:
    """Write the first and the last of some times (s), in ms."""
    return f"{1000 * times[0]:z.0f} to {1000 * times[-1]:z.0f} ms"


def trial_covariance(
    info: mne.Info, trials: Iterable[Array], samples: Array
) -> mne.Covariance | None:
    """Return the covariance of ``samples`` of the trials, or None if they hold no noise.

    Each trial is (n_channels, n_times) in the order of ``info``, with a mean of zero. The variance
    along each eigenvector is measured on trials that had no part in finding it. This shrinks the
    spectrum as far as the independent samples require, and leaves empty the directions that
    projectors, ICA or a Maxwell filter removed.
    """
    picks = mne.pick_types(info, meg=True, eeg=True, ref_meg=False, exclude="bads")
    picks = sorted(picks, key=lambda pick: info["ch_names"][pick])  # the whitener's order
    names = [info["ch_names"][pick] for pick in picks]
    sums = np.zeros((N_FOLDS, len(picks), len(picks)))
    counts, anywhere = np.zeros(N_FOLDS), np.zeros(sums.shape[1:])
    for index, trial in enumerate(trials):
        data = np.asarray(trial[picks], float)
        quiet, spread = data[:, samples], data[:, :: 1 + data.shape[1] // _RANK_SAMPLES]
        sums[index % N_FOLDS] += quiet @ quiet.T
        counts[index % N_FOLDS] += quiet.shape[1]
        anywhere += spread @ spread.T
    total = sums.sum(axis=0)
    if not total.any():
        return None
    span = make_whitener(info, mne.Covariance(total + anywhere, names, [], [], 1), joint=False)
    # Coordinates of that span in which all channel types count alike.
    kinds, scale = np.array(span.ch_types), np.empty(len(picks))
    for kind in set(span.ch_types):
        scale[kinds == kind] = np.sqrt(np.diag(total)[kinds == kind].mean())
    basis, triangle = np.linalg.qr(span.colorer / scale[:, None])
    inward = triangle @ span.matrix
    folds = inward @ sums @ inward.T
    held_out = np.zeros(span.rank)
    for fold in folds:
        vectors = np.linalg.eigh(folds.sum(axis=0) - fold)[1]
        held_out += (fold @ vectors * vectors).sum(axis=0)
    variances = isotonic_regression(held_out / counts.sum()).x
    outward = scale[:, None] * basis @ np.linalg.eigh(folds.sum(axis=0))[1]
    return mne.Covariance(outward * variances @ outward.T, names, [], [], int(counts.sum()))


def baseline_covariance(evoked: mne.Evoked, samples: Array) -> mne.Covariance | None:
    """Return a diagonal covariance from ``samples`` of an average, or None if they are flat.

    Few samples scatter the channels' variances, so their logarithms are drawn toward those of
    their type by as much as chance accounts for.
    """
    whitener = make_whitener(evoked.info, None)
    data = evoked.data[whitener.rows(evoked.ch_names)][:, samples].astype(float)
    # Less the projectors and the EEG's mean, as the fit will see the data.
    data = whitener.colorer @ (whitener.matrix @ data)
    data -= data.mean(axis=1, keepdims=True)
    variances, kinds = data.var(axis=1, ddof=1), np.array(whitener.ch_types)
    peaks = np.abs(evoked.data[whitener.rows(evoked.ch_names)]).max(axis=1)
    if (variances <= (1e-7 * peaks) ** 2).mean() > 0.5:  # the rounding of single precision
        return None
    chance = 2 / _independent_samples(data[variances > 0])
    for kind in set(whitener.ch_types):
        own = (kinds == kind) & (variances > 0)
        if own.any():
            logs = np.log(variances[own])
            drawn = np.exp(logs + min(1, chance / max(logs.var(), 1e-9)) * (logs.mean() - logs))
            variances[own] = drawn * variances[own].mean() / drawn.mean()
    matrix = evoked.nave * variances
    whole = whitener.colorer @ (whitener.matrix @ evoked.data[whitener.rows(evoked.ch_names)])
    if (span := _span(whole, np.sqrt(matrix), whitener.rank)) is not None:
        matrix = span @ span.T
    return mne.Covariance(matrix, whitener.ch_names, [], [], data.shape[1] - 1)


def _span(data: Array, scale: Array, rank: int) -> Array | None:
    """Return columns of the size ``scale`` that span the data, if those have lost some of ``rank``.

    A Maxwell filter, ICA and interpolation leave a cliff in the singular values. The directions
    beyond it are not quiet but unmeasured. A temporal filter leaves only a slope.
    """
    scale = np.where(scale > 0, scale, scale.max())
    vectors, sizes, _ = np.linalg.svd(data / scale[:, None], full_matrices=False)
    sizes = sizes[: min(rank, data.shape[1] - 1)]  # a baseline correction takes one sample
    cliffs = np.flatnonzero((sizes[1:] < _CLIFF * sizes[:-1]) & (sizes[1:] < _ROUNDING * sizes[0]))
    return scale[:, None] * vectors[:, : cliffs[0] + 1] if len(cliffs) else None


def _independent_samples(data: Array) -> float:
    """Return how many independent samples would measure a variance as well as these do."""
    n_samples = data.shape[1]
    power = np.abs(np.fft.rfft(data / data.std(axis=1, keepdims=True), 2 * n_samples)) ** 2
    correlation = np.fft.irfft(power.mean(axis=0))
    return float(n_samples / ((correlation / correlation[0]) ** 2).sum())
