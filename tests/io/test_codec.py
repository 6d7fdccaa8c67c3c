"""What goes into a file's tree comes back the same."""

import datetime
import json

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import sparse

from mne_deepsrc.io._codec import Encoder, decode

from ..equality import assert_same


def round_trip(value):
    encode = Encoder()
    tree = json.loads(json.dumps(encode(value)))
    return decode(tree, encode.arrays.__getitem__)


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.dates()
ARRAYS = arrays.arrays(
    st.sampled_from(["?", "u1", ">i4", "i8", "u8", "f4", "f8", "U3"]),
    arrays.array_shapes(min_dims=0, min_side=0, max_side=7),
)
# Lists that look like the tree's own nodes must not be taken for them.
DECOYS = st.sampled_from([["array", 0], ["object", "study", []], ("dict", [])])
VALUES = st.recursive(
    SCALARS | ARRAYS | DECOYS,
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.tuples(inner, inner)
        | st.dictionaries(st.text() | st.integers() | st.tuples(st.text()), inner, max_size=4)
    ),
    max_leaves=12,
)


@given(VALUES)
def test_nested_values(value):
    assert_same(round_trip(value), value)


def test_sparse_and_ragged_arrays():
    matrix = sparse.coo_array(np.random.default_rng(0).normal(size=(30, 20)).clip(0))
    ragged = [np.arange(n % 5) for n in range(40)]
    for value in (matrix.tocsr(), matrix.tocsc(), sparse.csr_array((3, 0)), ragged):
        assert_same(round_trip(value), value)
    assert_same(round_trip(matrix), matrix.tocsr())


def test_an_array_that_is_held_twice_is_stored_once():
    encode, array = Encoder(), np.zeros(100)
    encode([array, dict(again=array), array.copy()])
    assert len(encode.arrays) == 2


def test_mne_objects(info, noise_cov):
    info = info.copy().set_meas_date(datetime.datetime(2020, 1, 2, 3, tzinfo=datetime.UTC))
    info["bads"] = info["ch_names"][:1]
    data = np.random.default_rng(0).normal(size=(info["nchan"], 9))
    evoked = mne.EvokedArray(data, info, -4 / info["sfreq"], "=<&", 7, baseline=(None, 0))
    for value in (info, noise_cov, evoked, mne.make_sphere_model(), info["dev_head_t"]):
        again = round_trip(value)
        assert type(again) is type(value)
        assert_same(again, value)


@pytest.mark.parametrize("value", [print, {1}, b"bytes", np.array([None]), np.ones(40, complex)])
def test_other_values_are_refused(value):
    with pytest.raises(TypeError, match="Cannot save"):
        round_trip(value)
