"""A flat channel and a wrong unit, in every method."""

import numpy as np
import pytest

import mne_deepsrc as ds


@pytest.fixture
def broken(case):
    """The case with one flat gradiometer, and with that channel marked as bad instead."""
    flat, marked = case.evoked.copy(), case.evoked.copy()
    flat.data[3] = 0
    marked.info["bads"] = [marked.ch_names[3]]
    return case.but(evoked=flat), case.but(evoked=marked)


@pytest.mark.parametrize("method", ["dipole", "sampling", "priors"])
def test_a_flat_channel_counts_as_bad(broken, method):
    flat, marked = broken
    with pytest.warns(RuntimeWarning, match=f"{flat.evoked.ch_names[3]} is flat or dead"):
        flat.check_same(method, marked.run(method))
    assert not flat.evoked.info["bads"]


def test_localize_names_it_and_an_operator_objects(broken):
    flat, marked = broken
    ours, expected = (ds.localize(c.evoked, fwd=c.fwd, noise_cov=c.cov) for c in broken)
    np.testing.assert_array_equal(ours.to_stc().data, expected.to_stc().data)
    assert ours.deep_structures and f"{flat.evoked.ch_names[3]} is flat or dead" in ours.summary()
    op = ds.make_hierarchical_operator(flat.evoked.info, flat.fwd, flat.cov)
    with pytest.warns(RuntimeWarning, match="flat or dead"):
        ds.fit_hierarchical_sp(flat.evoked, op)


def test_microvolts_are_refused(case, method):
    evoked = case.evoked.copy().apply_function(lambda values: 1e6 * values, "eeg")
    with pytest.raises(ValueError, match="must be volts"):
        case.but(evoked=evoked).call(method)
