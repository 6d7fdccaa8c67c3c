"""A file that was damaged or edited is refused: it cannot choose code to run or files to open."""

import json
import pickle
import sys
import zlib

import h5py
import numpy as np
import pytest

import mne_deepsrc as ds
from mne_deepsrc.io._files import read_object, write_object

DAMAGED = "truncated or damaged"


@pytest.fixture
def fname(tmp_path):
    write_object(tmp_path / "numbers.h5", "list", np.arange(100.0), False)
    return tmp_path / "numbers.h5"


def set_tree(fname, tree, **attrs):
    with h5py.File(fname, "r+") as file:
        del file["tree"]
        file["tree"] = np.frombuffer(zlib.compress(json.dumps(tree).encode()), np.uint8)
        file.attrs.update(attrs)


def test_only_known_types_are_built(fname):
    set_tree(fname, ["tuple", [1, ["array", 0]]])
    assert read_object(fname, "list")[1][-1] == 99  # so an edit as such is no reason to refuse
    past_the_end = [["inline", [1.0], "<f8", [1]], ["inline", [99], "<i4", [1]]]
    past_the_end += [["inline", [0, 1], "<i4", [2]], ["tuple", [1, 2]]]
    for tree in (
        ["object", "tabnanny.Whitespace", ["dict", [["ws", " "]]]],
        ["tabnanny.check", ["tuple", ["x"]]],
        ["inline", [1], "O", [1]],
        ["inline", ["x"], "U100000000", [1]],
        ["array", "tree/../array0"],
        ["csr", ["tuple", past_the_end]],
        [],
    ):
        set_tree(fname, tree)
        with pytest.raises(ValueError, match=DAMAGED):
            read_object(fname, "list")
    assert "tabnanny" not in sys.modules


def test_the_content_must_be_of_the_stated_kind(fname):
    set_tree(fname, ["array", 0], kind="hierarchical fit")
    with pytest.raises(ValueError, match=DAMAGED):
        ds.read_hierarchical_fit(fname)


def test_a_pickle_is_never_loaded(fname, tmp_path):
    marker = tmp_path / "ran"

    class Touch:
        def __reduce__(self):
            return marker.touch, ()

    payload = pickle.dumps(Touch())
    with h5py.File(fname, "r+") as file:
        del file["tree"]
        file["tree"] = np.frombuffer(zlib.compress(payload), np.uint8)
    with pytest.raises(ValueError, match=DAMAGED):
        read_object(fname, "list")
    fname.write_bytes(payload)
    with pytest.raises(ValueError, match="not a file of mne-deepsrc"):
        read_object(fname, "list")
    assert not marker.exists()
    pickle.loads(payload)
    assert marker.exists()


@pytest.mark.parametrize("kind", ["link", "external", "virtual", "filter", "text", "huge", "group"])
def test_arrays_are_plain_and_inside_the_file(kind, fname, tmp_path):
    other, raw = tmp_path / "other.h5", tmp_path / "other.bin"
    write_object(other, "list", np.ones(100), False)
    raw.write_bytes(bytes(100))
    with h5py.File(fname, "r+") as file:
        del file["array0"]
        if kind == "link":
            file["array0"] = h5py.ExternalLink(other, "array0")
        elif kind == "external":
            file.create_dataset("array0", (100,), "u1", external=[(str(raw), 0, 100)])
        elif kind == "virtual":
            layout = h5py.VirtualLayout((100,), float)
            layout[:] = h5py.VirtualSource(other, "array0", (100,))
            file.create_virtual_dataset("array0", layout)
        elif kind == "filter":
            file.create_dataset("array0", data=np.ones(100), compression="lzf")
        elif kind == "text":
            file["array0"] = ["a", "b"]
        elif kind == "huge":
            file.create_dataset("array0", (10**8,), float, chunks=(10**6,))
        else:
            file.create_group("array0")
    with pytest.raises(ValueError, match=DAMAGED):
        read_object(fname, "list")


@pytest.mark.slow
def test_no_changed_byte_gives_other_values(fname):
    whole, refused = fname.read_bytes(), 0
    for place in range(0, len(whole), 23):
        fname.write_bytes(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
        try:
            np.testing.assert_array_equal(read_object(fname, "list"), np.arange(100.0))
        except ValueError as error:
            assert str(fname) in str(error)
            refused += 1
    assert refused > 20
