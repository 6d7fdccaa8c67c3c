"""Leading mixtures, against NumPy's singular value decomposition."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mne_deepsrc.solvers.common._leading import leading_mixtures, rough_leading_mixtures

sizes = st.integers(1, 40)


def steep_blocks(seed, n_rows, n_columns):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(3, n_rows, n_columns)) * 0.7 ** np.arange(n_columns)


@given(st.integers(0, 2**16), sizes, sizes)
def test_exact_mixtures_give_the_singular_values(seed, n_rows, n_columns):
    blocks = steep_blocks(seed, n_rows, n_columns)
    modes = leading_mixtures(blocks, 8) @ blocks
    squares = np.linalg.svd(blocks, compute_uv=False)[:, :8] ** 2
    expected = squares[:, :, None] * np.eye(squares.shape[1])
    np.testing.assert_allclose(modes @ modes.transpose(0, 2, 1), expected, atol=1e-8)


@given(st.integers(0, 2**16), sizes, sizes)
def test_rough_mixtures_are_orthonormal_and_keep_the_energy(seed, n_rows, n_columns):
    blocks = steep_blocks(seed, n_rows, n_columns)
    mixtures = rough_leading_mixtures(blocks, 8)
    for rows in mixtures:
        np.testing.assert_allclose(rows @ rows.T, np.eye(len(rows)), atol=1e-6)
    best = (np.linalg.svd(blocks, compute_uv=False)[:, :8] ** 2).sum(axis=1)
    assert ((mixtures @ blocks) ** 2).sum(axis=(1, 2)) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("decompose", [leading_mixtures, rough_leading_mixtures])
@pytest.mark.parametrize("shape", [(1, 20, 30), (1, 30, 20)])
def test_a_silent_block_has_no_mixture(decompose, shape):
    assert not decompose(np.zeros(shape), 4).any()
