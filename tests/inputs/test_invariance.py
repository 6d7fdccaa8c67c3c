"""Changes of the inputs that every method must see through."""

import mne
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from mne.transforms import apply_trans
from mne.utils import object_hash
from scipy.spatial.transform import Rotation

import mne_deepsrc as ds

# The fixtures are only read. Shrinking a seed tells nothing, and would take minutes.
few = settings(
    max_examples=2,
    phases=[Phase.generate],
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
seeds = st.integers(0, 2**32)


@pytest.mark.slow
@few
@given(seeds)
def test_channel_order(case, method, clean, seed):
    rng = np.random.default_rng(seed)
    first, second, third = (rng.permutation(case.evoked.ch_names).tolist() for _ in range(3))
    shuffled = case.but(
        evoked=case.evoked.copy().reorder_channels(first),
        cov=case.cov.copy().pick_channels(second),
        fwd=case.fwd.copy().pick_channels(third, ordered=True),
    )
    assert (shuffled.cov.ch_names, shuffled.fwd.ch_names) == (second, third)
    shuffled.check_same(method, clean)


@few
@given(st.floats(0.5, 6), st.sampled_from([-1, 1]))
def test_overall_scale(case, method, clean, decades, sign):
    factor = 10 ** (sign * decades)
    evoked, cov = case.evoked.copy(), case.cov.copy()
    evoked.data *= factor
    cov["data"] *= factor**2
    case.but(evoked=evoked, cov=cov).check_same(
        method, clean._replace(values=factor * clean.values)
    )


@pytest.mark.slow
@few
@given(seeds)
def test_rigid_move_of_head_and_sensors(case, coarse_src, method, clean, seed):
    rng, move = np.random.default_rng(seed), np.eye(4)
    move[:3, :3] = Rotation.from_rotvec(rng.uniform(-2, 2, 3)).as_matrix()
    move[:3, 3] = rng.uniform(-0.05, 0.05, 3)
    evoked = case.evoked.copy()
    evoked.info["dev_head_t"]["trans"] = move @ evoked.info["dev_head_t"]["trans"]
    for ch in evoked.info["chs"][78:]:
        ch["loc"][:3] = apply_trans(move, ch["loc"][:3])
    trans = mne.Transform("mri", "head", move @ case.fwd["mri_head_t"]["trans"])
    moved = case.but(evoked=evoked, trans=trans)
    if method != "dipole":
        moved = moved.but(fwd=ds.make_division_forward(evoked.info, trans, coarse_src, case.bem))
    turned = np.einsum("ij,pj...->pi...", move[:3, :3], clean.values)
    moved.check_same(method, clean._replace(pos=apply_trans(move, clean.pos), values=turned))


@pytest.mark.parametrize("method", ["sampling", "priors"])
@few
@given(seeds)
def test_a_seed_fixes_the_result(case, method, seed):
    def run(rng):
        if method == "sampling":
            return case.run(method, n_points=100, rng=rng).values
        return case.run(
            method, priors=ds.make_sparse_priors(case.fwd, n_regions=40, rng=rng)
        ).values

    first, again, other = map(run, (seed, np.random.default_rng(seed), seed + 1))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def fingerprint(*objects):
    """Return a hash of everything in MNE's containers."""
    plain = [vars(item) if isinstance(item, mne.Evoked) else item for item in objects]
    return [object_hash(list(item) if isinstance(item, list) else dict(item)) for item in plain]


@pytest.mark.slow
def test_a_call_repeats_and_changes_no_argument(case, method):
    evoked = case.evoked.copy().set_eeg_reference(projection=True)
    evoked.info["bads"] = evoked.ch_names[:1]
    own = case.but(evoked=evoked, trans=case.fwd["mri_head_t"].copy())
    arguments = own.evoked, own.cov, own.fwd, own.bem, own.trans
    before, state = fingerprint(*arguments), np.random.get_state()[1].copy()  # noqa: NPY002
    np.testing.assert_array_equal(own.run(method).values, own.run(method).values)
    assert fingerprint(*arguments) == before
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_making_a_forward_changes_and_shares_no_argument(case, coarse_src):
    arguments = case.evoked.info, case.fwd["mri_head_t"].copy(), coarse_src, case.bem
    before = fingerprint(*arguments)
    fwd = ds.make_division_forward(*arguments, mindist=12)
    ds.get_divisions(fwd)
    for array in (fwd["mri_head_t"]["trans"], fwd["info"]["chs"][0]["loc"], fwd["src"][0]["inuse"]):
        array[:] = 0
    assert fingerprint(*arguments) == before
