"""The BEM solution, against MNE's."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_deepsrc.forward._bem import solve_bem
from mne_deepsrc.head.template._surfaces import solve_template


@pytest.mark.parametrize("conductivity", [(0.3,), (0.3, 0.006, 0.4), (0.3, 0.1, 0.2)])
def test_equals_mnes_solution(subject, subjects_dir, conductivity):
    model = mne.make_bem_model(subject, 2, conductivity, subjects_dir)
    theirs, ours = mne.make_bem_solution(model), solve_bem(model)
    assert ours.keys() == theirs.keys()
    for key in ("sigma", "source_mult", "field_mult", "gamma", "nsol", "bem_method"):
        assert_allclose(ours[key], theirs[key])
    size = np.abs(theirs["solution"]).max()
    assert_allclose(ours["solution"], theirs["solution"], atol=1e-9 * size)
    # The subject's files hold the surfaces in single precision.
    template = solve_template(2, conductivity, np.ones(3))
    assert_allclose(template["solution"], theirs["solution"], atol=1e-5 * size)
    for own, other in zip(template["surfs"], theirs["surfs"], strict=True):
        assert own["id"] == other["id"] and own.keys() >= other.keys()
        assert_array_equal(own["tris"], other["tris"])
        assert_allclose(own["rr"], other["rr"], atol=1e-7)
