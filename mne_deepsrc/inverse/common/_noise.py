"""Whitening matrices from a noise covariance: projectors, EEG reference and rank."""

from typing import Any

import mne
import numpy as np
from scipy import linalg

from ..._utils.checks import check_number
from ..._utils.typing import Array

# The standard deviations of mne.make_ad_hoc_cov. They also put the channel types on one scale.
_NOMINAL_NOISE = dict(mag=20e-15, grad=5e-13, eeg=0.2e-6)
# Eigenvalues this far below the largest are rounding error of single-precision data.
_ROUNDING = 1e-11
# A covariance estimated from samples overstates the correlation between MEG and EEG. With this
# floor on the joint eigenvalues, no direction is trusted more than ten times as much as in MNE.
_JOINT_FLOOR = 0.1


def whitening_matrices(
    info: mne.Info,
    names: list[str],
    types: list[str],
    noise_cov: mne.Covariance | None,
    rank: Any,
    joint: bool,
) -> tuple[Array, Array]:
    """Return the whitener (rank, n_channels) and the way back to the projected sensors."""
    cov = _covariance(noise_cov, names, types)
    is_eeg = np.array(types) == "eeg"
    projs = info["projs"] + ([] if noise_cov is None else noise_cov["projs"])
    vectors = _projection_vectors(projs, names)
    blocks, inverses = [], []
    for kind, member in (("meg", ~is_eeg), ("eeg", is_eeg)):
        if not member.any():
            continue
        removed = vectors[member]
        if kind == "eeg":  # removing the mean makes every reference the same
            removed = np.column_stack([removed, np.ones(member.sum())])
        removed = _orthonormal(removed)
        block, block_types = cov[np.ix_(member, member)], np.array(types)[member]
        sss_rank = _maxwell_rank(info) if kind == "meg" else None
        wanted = _requested_rank(rank, kind, block, block_types, removed, sss_rank)
        white = _whiten_block(block, block_types, removed, wanted, sss_rank)
        # Data of low rank lie in the span of their covariance, and a pseudo-inverse leaves that
        # span when the channel types differ in scale.
        back = block @ white.T
        blocks.append(np.zeros((len(white), len(names))))
        inverses.append(np.zeros((len(names), len(white))))
        blocks[-1][:, member], inverses[-1][member] = white, back - removed @ (removed.T @ back)
    matrix, colorer = np.vstack(blocks), np.hstack(inverses)
    if not len(matrix):
        raise ValueError("The projectors and the EEG reference leave no signal. Use more channels.")
    if joint and len(blocks) == 2:
        values, basis = linalg.eigh(matrix @ cov @ matrix.T, driver="evd")
        root = np.sqrt(values.clip(_JOINT_FLOOR))
        matrix, colorer = (basis / root) @ (basis.T @ matrix), (colorer @ basis * root) @ basis.T
    return matrix, colorer


def _covariance(noise_cov: mne.Covariance | None, names: list[str], types: list[str]) -> Array:
    if noise_cov is None:
        return np.diag([_NOMINAL_NOISE[kind] ** 2 for kind in types])
    index = {name: row for row, name in enumerate(noise_cov.ch_names)}
    rows = [index[name] for name in names]
    data = np.asarray(noise_cov.data, float)
    cov = np.diag(data[rows]) if data.ndim == 1 else data[np.ix_(rows, rows)]
    if not np.isfinite(cov).all():
        raise ValueError("noise_cov holds NaN or infinity in good channels. Mark them as bad.")
    # One flat EEG channel is the reference electrode, which the average reference restores.
    flat = [n for n, variance in zip(names, np.diag(cov)) if variance <= 0]
    if flat and (len(flat) > 1 or types[names.index(flat[0])] != "eeg" or types.count("eeg") < 2):
        raise ValueError(
            f"noise_cov gives {len(flat)} channels no variance ({', '.join(flat[:4])}). Mark them "
            "as bad."
        )
    return cov


def _projection_vectors(projs: list[mne.Projection], names: list[str]) -> Array:
    """Return every projector's vectors on these channels, as columns."""
    vectors = []
    for proj in projs:
        for row in proj["data"]["data"]:
            values = dict(zip(proj["data"]["col_names"], row))
            vectors.append([values.get(name, 0.0) for name in names])
    return np.array(vectors, float).reshape(-1, len(names)).T


def _maxwell_rank(info: mne.Info) -> int | None:
    """Return the rank that Maxwell filtering left, if the header records one."""
    for step in info.get("proc_history") or []:
        if n_free := step.get("max_info", {}).get("sss_info", {}).get("nfree"):
            return int(n_free)
    return None


def _orthonormal(vectors: Array) -> Array:
    """Return a basis of the columns, with MNE's rule for those that nearly repeat."""
    vectors = vectors[:, vectors.any(axis=0)]
    basis, sizes, _ = np.linalg.svd(vectors / np.linalg.norm(vectors, axis=0), full_matrices=False)
    return basis[:, sizes > 1e-2 * sizes.max(initial=0)]


def _requested_rank(
    rank: Any, kind: str, cov: Array, types: Array, removed: Array, maxwell_rank: int | None
) -> int | None:
    """Return the rank that ``rank`` asks of MEG or EEG, or None if it is to be estimated."""
    if rank is None:
        return None
    if isinstance(rank, dict) and set(rank) <= {"meg", "mag", "grad", "eeg"}:
        keys = [kind] if kind in rank else sorted(set(types))
        if not rank.keys() & keys:
            return None
        total = 0
        for key in keys:
            if key in rank:
                total += check_number(f"rank[{key!r}]", rank[key], 1, integer=True)
            else:  # as in MNE, the type that is not named is estimated
                own = types == key
                vectors = _orthonormal(np.where(np.abs(removed[own]) > 1e-9, removed[own], 0))
                total += len(_whiten_block(cov[np.ix_(own, own)], types[own], vectors, None, None))
        return total
    if isinstance(rank, str) and rank in ("full", "info"):
        full = min(maxwell_rank or len(types), len(types)) if rank == "info" else len(types)
        return max(full - removed.shape[1], 0)
    raise ValueError(
        f"rank must be None, 'info', 'full' or a dict such as dict(meg=70, eeg=59); got {rank!r}."
    )


def _whiten_block(
    cov: Array, types: Array, removed: Array, rank: int | None, maxwell_rank: int | None
) -> Array:
    """Whiten MEG or EEG in the space that the projectors leave."""
    scale = np.empty(len(cov))
    for kind in set(types):
        scale[types == kind] = np.sqrt(np.diag(cov)[types == kind].mean())
    kept = np.linalg.qr(removed / scale[:, None], mode="complete")[0][:, removed.shape[1] :].T
    if not len(kept):
        return kept
    kept = kept / scale
    values, vectors = linalg.eigh(kept @ cov @ kept.T, driver="evd")
    values, vectors = values[::-1], vectors[:, ::-1]
    numerical = int((values > _ROUNDING * values[0]).sum())
    if rank is None:
        rank = _rank_at_cliff(values[:numerical], maxwell_rank)
    rank = min(rank, numerical)
    return (vectors[:, :rank] / np.sqrt(values[:rank])).T @ kept


def _rank_at_cliff(values: Array, maxwell_rank: int | None) -> int:
    """Return the rank, discounting the floor that rounding leaves under rank-deficient noise.

    Neighbouring eigenvalues of real noise differ by a factor of a few. A fall of 1000 to under a
    millionth of the largest is a floor; so is a fall of 30 just below the Maxwell filter's rank.
    """
    falls = values[:-1] / values[1:]
    cliff = (falls > 1e3) & (values[1:] < 1e-6 * values[0])
    cliff[: len(values) // 20] = False  # a few huge artifacts also stand above a cliff
    if maxwell_rank is not None:
        near = slice(maxwell_rank // 2, maxwell_rank)
        cliff[near] |= falls[near] > 30
    return int(cliff.argmax()) + 1 if cliff.any() else len(values)
