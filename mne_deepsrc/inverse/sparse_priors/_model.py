"""Sensor data and priors as the arrays that the ReML solver takes."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy import linalg, sparse

from ..._utils.checks import check_number, check_type
from ..._utils.typing import Array
from ...solvers.reml._modes import find_temporal_modes
from ..common._prepare import Whitener
from ._priors import SparsePriors


@dataclass(eq=False)
class ReducedData:
    """The data in spatial and temporal modes, and the sensor components in the same space."""

    data: Array  # (n_spatial_modes, n_temporal_modes)
    spatial_modes: Array | None
    temporal_modes: Array
    noise: dict[str, Array]
    noise_floor: Array


def find_spatial_modes(whitener: Whitener, fwd: mne.Forward, n_modes: int) -> Array:
    """Return the whitened sensor patterns that a forward reaches best, (n_modes, rank)."""
    n_modes = check_number("n_spatial_modes", n_modes, 2, whitener.rank, integer=True)
    gain = whitener.whiten_forward(fwd).reshape(whitener.rank, -1)
    return linalg.eigh(gain @ gain.T)[1][:, ::-1][:, :n_modes].T


def reduce_data(
    white: Array,
    whitener: Whitener,
    info: mne.Info,
    spatial_modes: Array | None,
    n_temporal_modes: int | None,
    noise_components: Any,
) -> ReducedData:
    """Reduce data that are whitened for their nave. Nothing here looks at the priors."""
    noise = _noise_by_type(whitener, info)
    n_types = len(noise)
    if isinstance(noise_components, mne.Covariance):
        noise_components = [noise_components]
    for index, cov in enumerate(noise_components or []):
        noise[f"component {index}"] = _whiten_covariance(whitener, cov)
    if spatial_modes is not None:
        white = spatial_modes @ white
        noise = {name: spatial_modes @ part @ spatial_modes.T for name, part in noise.items()}
    modes, discarded = find_temporal_modes(white, n_temporal_modes, whitener.measured)
    # The kept modes are no quieter than the discarded ones, nor than a measured covariance says.
    # Without this floor, a thousand components would fit the noise of a few dozen channels.
    floor = np.array([np.sum(discarded * part) / np.sum(part**2) for part in noise.values()])
    floor = floor.clip(1.0 if whitener.measured else 0.0)
    floor[n_types:] = 0
    if len(noise) > n_types:  # the user's components may be what filled the discarded modes
        floor[:n_types] = float(whitener.measured)
    return ReducedData(white @ modes.T, spatial_modes, modes, noise, floor)


def _noise_by_type(whitener: Whitener, info: mne.Info) -> dict[str, Array]:
    """Split the whitened noise by channel type, so that each type finds its own level."""
    types = np.array(whitener.ch_types)
    if whitener.measured:
        # Magnetometers and gradiometers share their noise, and after Maxwell filtering their rank.
        eeg = types == "eeg"
        rows = np.einsum("ic,ci->i", whitener.matrix[:, eeg], whitener.colorer[eeg]) > 0.5
        parts = dict(meg=np.diag(~rows).astype(float), eeg=np.diag(rows).astype(float))
    else:
        nominal = mne.make_ad_hoc_cov(info, verbose="error")
        variance = dict(zip(nominal.ch_names, nominal.data))
        root = whitener.matrix * np.sqrt([variance[name] for name in whitener.ch_names])
        parts = {k: root[:, types == k] @ root[:, types == k].T for k in ("mag", "grad", "eeg")}
    return {name: part for name, part in parts.items() if part.any()}


def _whiten_covariance(whitener: Whitener, cov: mne.Covariance) -> Array:
    check_type("Each of noise_components", cov, mne.Covariance)
    _, own, theirs = np.intersect1d(whitener.ch_names, cov.ch_names, return_indices=True)
    data = (np.diag(cov.data) if cov.data.ndim == 1 else cov.data)[np.ix_(theirs, theirs)]
    if not data.any() or not np.isfinite(data).all():
        raise ValueError(
            "Each of noise_components must be finite and cover some good channel of the data. "
            "Check its channel names."
        )
    values, vectors = linalg.eigh(whitener.matrix[:, own] @ data @ whitener.matrix[:, own].T)
    return (vectors * values.clip(0)) @ vectors.T


def make_patterns(
    priors: SparsePriors, src: mne.SourceSpaces, positions: Array, normals: Array
) -> tuple[Any, Array]:
    """Return current patterns, (3 * n_sources, n_patterns), and how many each component has.

    A component's covariance is the sum of its patterns' outer products. A source with a zero
    normal is free. A region has one pattern if it follows the normals and else one for each
    axis; a custom component has as many for each of its sources.
    """
    weights, mirrored = (sparse.csr_array(part) for part in priors._on(src))
    entries = weights.tocoo()
    component, source, weight = entries.row, entries.col, entries.data
    free = ~normals[source].any(axis=1)
    custom = priors.kinds[component] == "custom"
    # Entries are sorted by component. One opens new patterns if it is a region's first or custom.
    opens = custom | (np.diff(component, prepend=-1) != 0)
    count = np.where(free, 3, 1)
    first = np.cumsum(opens * count) - count
    widths = np.bincount(component, opens * count, len(priors)).astype(int)

    blocks = np.zeros((len(source), 3, 3))  # entry, axis, pattern
    blocks[:, :, 0] = normals[source]
    blocks[free] = np.eye(3)
    blocks *= np.where(custom, np.sqrt(weight), weight)[:, None, None]
    if mirrored.nnz:
        right = np.asarray(mirrored[component, source]).ravel() * free
        left = (weight - right) * free * (priors.kinds[component] == "bilateral")
        if left.any() and right.any():
            # The line between the mean left and the mean right partner is the mirror's normal.
            across = (right / right.sum() - left / left.sum()) @ positions[source]
            blocks -= 2 * right[:, None, None] * np.outer(across, across) / (across @ across)
    entry, axis, pattern = np.nonzero(blocks)
    index = 3 * source[entry] + axis, first[entry] + pattern
    shape = 3 * len(positions), widths.sum()
    return sparse.csc_array((blocks[entry, axis, pattern], index), shape=shape), widths
