"""A save on a full disk, over another file, or under Ctrl-C; a read of a damaged heap."""

import errno
import os
import signal
import stat
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import h5py
import mne
import numpy as np
import pytest

from mne_deepsrc.io import _atomic
from mne_deepsrc.io._files import atomic_write, read_object, write_estimate, write_object

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits or modes")


@pytest.fixture
def fname(tmp_path):
    write_object(tmp_path / "a.h5", "list", "old", False)
    return tmp_path / "a.h5"


def in_a_process(code, *args):
    """Run code that could crash or hang, and require it to end well and silently."""
    command = [sys.executable, "-c", code, *map(str, args)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


@pytest.mark.slow
@posix
def test_no_room_gives_one_error_wherever_the_write_stops(fname):
    code = """
import os, resource, sys, mne, numpy as np
from mne_deepsrc.io._files import write_estimate, write_object
stc = mne.VolSourceEstimate(np.ones((400, 50)), [np.arange(400)], 0, 1)
value = list(np.random.default_rng(0).normal(size=(12, 40, 30)))
write_object(sys.argv[1] + "x", "list", value, False)
size = os.path.getsize(sys.argv[1] + "x")
os.remove(sys.argv[1] + "x")
for limit in np.linspace(0, size - 1, 25).astype(int):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, size))
    for write, *content in ((write_object, "list", value), (write_estimate, stc)):
        try:
            write(sys.argv[1], *content, True)
        except OSError as error:
            print(error.errno, error)
"""
    lines = in_a_process(code, fname)
    assert len(lines) == 50 and len(set(lines)) == 1
    assert lines[0].startswith(f"{errno.EFBIG} Cannot write {fname} (") and "Free some" in lines[0]
    assert list(fname.parent.iterdir()) == [fname] and read_object(fname, "list") == "old"


@pytest.mark.parametrize("vector", ["", "Vector"])
@pytest.mark.parametrize(("kind", "n_spaces"), [("", 2), ("Vol", 1), ("Mixed", 3)])
def test_mne_reads_an_estimate_back(tmp_path, kind, n_spaces, vector):
    data = np.random.default_rng(0).normal(size=(4 * n_spaces, 3, 5))
    cls = getattr(mne, f"{kind}{vector}SourceEstimate")
    stc = cls(data if vector else data[:, 0], [np.arange(4)] * n_spaces, -0.1, 0.01, "s")
    write_estimate(tmp_path / "a-stc.h5", stc, False)
    read = mne.read_source_estimate(tmp_path / "a-stc.h5")
    assert type(read) is cls and read.subject == "s"
    for name in ("data", "times", "vertices"):
        np.testing.assert_array_equal(getattr(read, name), getattr(stc, name))


def test_an_error_about_an_input_is_not_put_down_to_the_output(fname):
    with pytest.raises(FileNotFoundError, match="absent.mgz"), atomic_write(fname, True):
        (fname.parent / "absent.mgz").read_bytes()


@posix
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664, 0o444])
def test_overwriting_keeps_the_mode_and_exposes_nothing_meanwhile(fname, mode):
    fname.chmod(mode)
    os.utime(fname, (0, 0))
    with atomic_write(fname, True) as scratch:
        scratch.write_text("new")
        assert stat.S_IMODE(scratch.parent.stat().st_mode) & 0o077 == 0
    assert stat.S_IMODE(fname.stat().st_mode) == mode
    assert fname.read_text() == "new" and fname.stat().st_mtime > 0


@posix
def test_a_new_file_has_the_usual_mode(fname):
    (fname.parent / "plain").touch()
    assert fname.stat().st_mode == (fname.parent / "plain").stat().st_mode


@posix
def test_the_group_is_kept_or_else_gains_nothing(fname, monkeypatch):
    groups = {1} if os.getuid() == 0 else set(os.getgroups()) - {fname.stat().st_gid}
    if not groups:
        pytest.skip("needs a second group")
    os.chown(fname, -1, min(groups))
    fname.chmod(0o660)
    write_object(fname, "list", 1, True)
    assert (fname.stat().st_gid, stat.S_IMODE(fname.stat().st_mode)) == (min(groups), 0o660)
    monkeypatch.setattr(os, "chown", refuse)
    write_object(fname, "list", 2, True)
    assert stat.S_IMODE(fname.stat().st_mode) == 0o600


def refuse(*args):
    raise PermissionError(errno.EACCES, "Access is denied")


def test_a_file_that_is_open_elsewhere_is_waited_for(fname, monkeypatch):
    attempts = [refuse, refuse, os.replace]
    monkeypatch.setattr(_atomic, "_WAITS", (0, 0))
    monkeypatch.setattr(os, "replace", lambda *args: attempts.pop(0)(*args))
    write_object(fname, "list", "new", True)
    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(PermissionError, match="a.h5: it is open in another program"):
        write_object(fname, "list", "newer", True)
    assert list(fname.parent.iterdir()) == [fname] and read_object(fname, "list") == "new"


@pytest.mark.parametrize("method", ["create_dataset", "__getitem__"])
def test_ctrl_c_within_a_callback_is_not_lost(fname, monkeypatch, method):
    original, calls = getattr(h5py.Group, method), []

    def interrupted(*args, **kwargs):
        calls.append(weakref.ref(set(), lambda _: signal.raise_signal(signal.SIGINT)))
        return original(*args, **kwargs)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(h5py.Group, method, interrupted)
            if method == "create_dataset":
                write_object(fname, "list", list(np.ones((20, 10, 10))), True)
            else:
                read_object(fname, "list")
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert len(calls) < 20
    assert list(fname.parent.iterdir()) == [fname] and read_object(fname, "list") == "old"


def test_other_threads_save_and_read(fname):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(write_object, fname, "list", "new", True).result()
        assert pool.submit(read_object, fname, "list").result() == "new"


@pytest.mark.slow
def test_no_flipped_bit_in_the_heap_hangs_or_gets_another_cause(format_v1, tmp_path):
    code = """
import pathlib, sys, mne_deepsrc as ds
whole, path = pathlib.Path(sys.argv[1]).read_bytes(), pathlib.Path(sys.argv[2])
start = whole.index(b"GCOL")
for place in range(start, start + 130):
    for bit in (1, 5):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << bit]) + whole[place + 1 :])
        try:
            ds.read_model_comparison(path)
        except ValueError as error:
            print(error)
"""
    lines = in_a_process(code, format_v1 / "model-comparison.h5", tmp_path / "a.h5")
    assert len(lines) > 80 and {line for line in lines if "or damaged" not in line} == set()
