"""The shared whitener, against MNE's and against noise of known rank."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mne_deepsrc.inverse.common._prepare import make_whitener

KINDS = ["grad"] * 20 + ["mag"] * 10 + ["eeg"] * 10
NAMES = [f"C{n:02}" for n in range(40)]  # sorted, like a whitener's
SCALE = np.array([dict(grad=4e-12, mag=2e-13, eeg=3e-6)[kind] for kind in KINDS])[:, None]


def make_info(rng=None):
    """Return the channels, with one projector on the magnetometers if there is ``rng``."""
    info = mne.create_info(NAMES, 1000.0, KINDS)
    if rng is None:
        return info
    vector = rng.standard_normal((1, 10))
    data = dict(data=vector / np.linalg.norm(vector), col_names=NAMES[20:30], nrow=1, ncol=10)
    proj = mne.Projection(data=data | dict(row_names=None), desc="heart")
    return mne.EvokedArray(SCALE, info).add_proj(proj).set_eeg_reference(projection=True).info


def make_noise(rng, meg_rank=30):
    """Return correlated noise and its covariance."""
    noise = rng.standard_normal((40, 400)) + 0.5 * rng.standard_normal(400)
    span = np.linalg.qr(rng.standard_normal((30, meg_rank)))[0]
    noise[:30] = span @ (span.T @ noise[:30])
    noise *= SCALE
    return noise, mne.Covariance(noise @ noise.T / 400, NAMES, [], [], 400)


@given(st.integers(0, 2**32))
def test_equals_mnes_whitener(seed):
    rng = np.random.default_rng(seed)
    info, (_, cov) = make_info(rng), make_noise(rng)
    theirs = mne.cov.compute_whitener(cov, info, pca=True, verbose="error")[0] * SCALE.T
    ours = make_whitener(info, cov, joint=False).matrix * SCALE.T
    assert len(ours) == len(theirs) == 38
    np.testing.assert_allclose(ours.T @ ours, theirs.T @ theirs, atol=1e-4)


@given(st.integers(0, 2**32), st.integers(8, 30), st.booleans())
def test_noise_becomes_white_and_comes_back_projected(seed, meg_rank, single):
    rng = np.random.default_rng(seed)
    info, (noise, cov) = make_info(rng), make_noise(rng, meg_rank)
    if single:  # rounding the covariance itself leaves a floor under the missing directions
        cov["data"] = cov.data.astype(np.float32).astype(float)
    whitener = make_whitener(info, cov)
    assert whitener.rank == min(meg_rank, 29) + 9
    white = whitener.whiten_data(noise)
    np.testing.assert_allclose(white @ white.T / 400, np.eye(whitener.rank), atol=1e-2)
    evoked = mne.EvokedArray(noise, info)
    residual = whitener.residual(evoked, np.zeros_like(white))
    assert residual.proj
    np.testing.assert_allclose(residual.data / SCALE, evoked.apply_proj().data / SCALE, atol=1e-2)


@pytest.mark.parametrize(
    "rank, expected",
    [
        ("full", 38),
        ("info", 38),
        (dict(meg=12), 21),
        (dict(meg=12, eeg=5), 17),
        (dict(mag=4, grad=6), 19),
        (dict(grad=6), 24),
        (dict(meg=99), 38),
    ],
    ids=str,
)
def test_rank(rank, expected):
    rng = np.random.default_rng(0)
    assert make_whitener(make_info(rng), make_noise(rng)[1], rank=rank).rank == expected


def test_rank_from_a_maxwell_header_less_the_projectors():
    rng = np.random.default_rng(0)
    info = make_info(rng)
    with info._unlock():
        info["proc_history"] = [dict(max_info=dict(sss_info=dict(nfree=15)))]
    assert make_whitener(info, make_noise(rng)[1], rank="info").rank == 14 + 9


def test_no_covariance_is_mnes_nominal_one():
    info = make_info()
    nominal, explicit = make_whitener(info, None), make_whitener(info, mne.make_ad_hoc_cov(info))
    assert (nominal.measured, explicit.measured) == (False, True)
    np.testing.assert_allclose(
        nominal.matrix.T @ nominal.matrix, explicit.matrix.T @ explicit.matrix
    )


def test_data_that_do_not_suit_the_whitener():
    whitener = make_whitener(make_info(), None)
    with pytest.raises(ValueError, match=r"1 channels .* not in the data \(C00\)"):
        whitener.check_info(mne.pick_info(make_info(), range(1, 40)))
    info = make_info()
    info["bads"] = ["C07"]
    with pytest.raises(ValueError, match=r"mark as bad \(C07\)"):
        whitener.check_info(info)
    evoked = mne.EvokedArray(SCALE, make_info(np.random.default_rng(0)))
    whitener.check_info(evoked.info)  # an inactive projector has changed nothing
    with pytest.raises(ValueError, match="projector 'heart' was applied"):
        whitener.check_info(evoked.apply_proj().info)
    with pytest.raises(TypeError, match="complex"):
        whitener.whiten_data(1j * SCALE)


def test_bad_input():
    info, cov = make_info(), make_noise(np.random.default_rng(0))[1]
    for rank in (70, "auto", dict(seeg=3), np.arange(2)):
        with pytest.raises(ValueError, match="rank must be None"):
            make_whitener(info, cov, rank=rank)
    with pytest.raises(ValueError, match="leave no signal"):
        make_whitener(mne.pick_info(info, [39]), cov)
    cov.data[3] = cov.data[:, 3] = 0
    with pytest.raises(ValueError, match=r"no variance \(C03\)"):
        make_whitener(info, cov)
