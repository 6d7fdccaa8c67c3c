"""Files that appear whole or not at all, and errors that name them."""

import errno
import os
import shutil
import stat
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._utils.typing import PathLike

#: How the name of a folder of unfinished files starts. Only a killed process leaves one behind.
SCRATCH_PREFIX = ".writing-"
# Waits (s) for a reader or a virus scanner to close a file, which Windows cannot replace till then.
_WAITS = (0.01, 0.03, 0.1, 0.3, 0.6)
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class FileInUseError(PermissionError):
    """A file was written, and the one that it should replace would not give way."""


def check_target(fname: PathLike, overwrite: bool) -> Path:
    """Return the path to write to, or say why it cannot be written."""
    path = Path(fname).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    return path


def make_folder(folder: Path, remedy: str) -> None:
    """Make a folder if need be, and refuse one that takes no file."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # On Windows, tempfile takes a refusal for a name that is in use, and tries on for hours.
        with scratch_folder(folder) as scratch:
            (scratch / "probe").touch()
    except OSError as error:
        raise _reworded(error, f"Cannot write in {folder}", remedy) from error


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """Yield a new folder that others cannot look into, and then remove it."""
    folder = parent / f"{SCRATCH_PREFIX}{uuid.uuid4().hex[:8]}"
    try:
        # On Windows a file would carry a private folder's rights with it when it is moved out.
        folder.mkdir(0o777 if sys.platform == "win32" else 0o700)
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def atomic_write(fname: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path with the same name, which replaces ``fname`` only on success."""
    path = check_target(fname, overwrite).resolve()
    try:
        with scratch_folder(path.parent) as folder:
            scratch = folder / path.name
            yield scratch
            with open(scratch, "rb+") as file:
                os.fsync(file.fileno())
            replace_file(scratch, path)
    except OSError as error:
        about_an_input = error.filename is not None and SCRATCH_PREFIX not in str(error.filename)
        if about_an_input or isinstance(error, FileInUseError):
            raise
        remedy = "Free some space, or save" if error.errno in _NO_ROOM else "Save"
        raise _reworded(error, f"Cannot write {path}", f"{remedy} in another folder.") from error


def replace_file(new: Path, path: Path) -> None:
    """Rename ``new`` to ``path``, with the permissions of any file that is there."""
    # Some file systems have no permissions to set.
    with suppress(OSError):
        _copy_access(path, new)
    for wait in (*_WAITS, None):
        try:
            os.replace(new, path)
            return
        except PermissionError as error:
            if wait is None:
                raise FileInUseError(
                    f"Cannot replace {path}: it is open in another program, or protected. Close "
                    "it, or save under another name."
                ) from error
            time.sleep(wait)


def _copy_access(old: Path, new: Path) -> None:
    """Give ``new`` the mode, access list, group and owner of ``old``, as far as is allowed."""
    before = old.stat()
    shutil.copystat(old, new)
    os.utime(new)
    if sys.platform == "win32":
        return
    if new.stat().st_gid != before.st_gid:
        try:
            os.chown(new, -1, before.st_gid)
        except OSError:
            # Another group must not gain the old one's rights, so it gets those of everyone.
            everyone = before.st_mode & stat.S_IRWXO
            new.chmod(stat.S_IMODE(before.st_mode) & ~stat.S_IRWXG | everyone << 3)
    os.chown(new, before.st_uid, -1)


def _reworded(error: OSError, failure: str, remedy: str) -> OSError:
    """Return an error of the same class and number that says what failed, and what to do."""
    kind = type(OSError(error.errno, ""))
    cause = os.strerror(error.errno) if error.errno else error
    reworded = kind(f"{failure} ({cause}). {remedy}")
    reworded.errno = error.errno
    return reworded
