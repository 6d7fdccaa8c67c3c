"""A forward that is condensed once, against the forward itself."""

import gc

import mne
import numpy as np
import pytest

import mne_deepsrc as ds
from mne_deepsrc.inverse.hierarchical._operator import operator_parts
from mne_deepsrc.inverse.rhythms import _condensed


@pytest.mark.slow
def test_the_modes_are_the_whitened_fields_of_their_currents(info, division_forward, noise_cov):
    fwd = division_forward
    info = mne.pick_info(info, mne.pick_types(info, meg="mag", eeg=True)[::3])
    noise_cov = noise_cov.copy().pick_channels(info.ch_names)
    op, solver = _condensed.prepare_search(info, fwd, noise_cov, None, None)
    parts = operator_parts(op)
    gain = parts.whitener.whiten_forward(fwd).reshape(op.rank, -1)
    for modes in (parts.modes, parts.deep_points):
        fields = modes.fields.reshape(-1, op.rank)
        np.testing.assert_allclose(modes.currents @ gain.T, fields, atol=1e-6 * abs(fields).max())
    table = solver.table
    for candidate in (0, len(op.divisions) - 1, len(table.division) - 1):  # area, deep, sheet
        field = gain @ (table.mixture(candidate, np.ones(8)) @ parts.modes.currents)
        expected = table.candidates.modes[candidate, :8].sum(axis=0)
        np.testing.assert_allclose(table.basis @ field, expected, atol=1e-4)


def test_earlier_fits_leave_no_trace_and_a_changed_forward_is_noticed(scene):
    def power(seed):
        pair = scene.epochs(seed, left=15 * scene.theta(seed)), scene.epochs(seed + 1)
        return ds.fit_oscillation(*pair, fwd, fmin=4, fmax=8).to_stc().data

    _condensed._KEPT.clear()
    fwd = scene.fwd.copy()
    first = power(1)
    (kept,) = _condensed._KEPT.values()
    power(3)
    np.testing.assert_array_equal(power(1), first)
    assert list(_condensed._KEPT.values()) == [kept]
    fwd["sol"]["data"] *= 2
    assert first.any()
    np.testing.assert_allclose(4 * power(1), first, atol=1e-3 * first.max())
    fwd = None
    gc.collect()
    assert not _condensed._KEPT
