"""Keep from the HDF5 library what it does not survive: failed writes, signals and a bad heap."""

import inspect
import io
import signal
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING

from .._utils.typing import PathLike
from ._atomic import atomic_write

if TYPE_CHECKING:
    import h5py

# The layout of HDF5 1.10 has checksums on its own records, and costs less for each array.
_HDF5_VERSION = "v110"
# Attributes are written first, so their heap of 4 kB lies well within this many bytes of the start.
_HEAP_REACH = 65_536
_HEAP_SIGNATURE = b"GCOL\x01"
# The heap and each of its objects start with 16 bytes that end in a size (HDF5 format, III.E).
_HEAP_HEADER = struct.Struct("<H6xQ")


def write_hdf5(
    fname: PathLike, fill: Callable[["h5py.File", Callable[[], None]], None], overwrite: bool
) -> None:
    """Write the file that ``fill(file, checkpoint)`` fills, whole or not at all.

    ``checkpoint()`` raises any write error or interrupt that is waiting, to end a long save early.
    """
    with (
        atomic_write(fname, overwrite) as scratch,
        open(scratch, "w+b", buffering=0) as raw,
        held_signals() as deliver_signals,
    ):
        import h5py

        target = _ForgivingFile(raw)

        def checkpoint() -> None:
            deliver_signals()
            target.check()

        with h5py.File(target, "w", libver=(_HDF5_VERSION,) * 2) as file:
            fill(file, checkpoint)
        del file
        checkpoint()


class _ForgivingFile:
    """A file for h5py on which no write fails; ``check`` raises the error afterwards.

    After a failed write HDF5 can neither flush nor close the file, and crashes the process. So once
    the disk refuses, the file moves into memory, where it can be closed in good order.
    """

    def __init__(self, file: io.FileIO) -> None:
        self._file: io.FileIO | io.BytesIO = file
        self._error: OSError | None = None

    def check(self) -> None:
        """Raise the error of the write that failed, if one did."""
        if self._error is not None:
            raise self._error

    def write(self, data: bytes) -> int:
        """Write all of ``data``."""
        view = memoryview(data).cast("B")
        done = 0
        while done < len(view):
            try:
                done += self._file.write(view[done:])
            except OSError as error:
                self._move_to_memory(error)
        return done

    def truncate(self, size: int) -> None:
        """Set the file's length, which can fail as a write does."""
        try:
            self._file.truncate(size)
        except OSError as error:
            self._move_to_memory(error)

    def __getattr__(self, name: str) -> Callable:
        return getattr(self._file, name)

    def _move_to_memory(self, error: OSError) -> None:
        # The traceback would keep a view of HDF5's buffer after that is freed.
        self._error = error.with_traceback(None)
        position = self._file.tell()
        memory = io.BytesIO()
        try:
            self._file.seek(0)
            memory = io.BytesIO(self._file.read())
        except (OSError, MemoryError):
            pass  # HDF5 seldom reads back what it wrote
        memory.seek(position)
        self._file = memory


@contextmanager
def held_signals() -> Iterator[Callable[[], None]]:
    """Put off Python's signal handlers until the block ends, or until the yielded call is made.

    h5py runs a weak reference's callback whenever it frees an object. Python discards an exception
    that is raised there, such as the KeyboardInterrupt of Ctrl-C. Free the objects in the block.
    """
    handlers: dict[int, Callable] = {}
    pending: list[int] = []

    def hold(number: int, frame: FrameType | None) -> None:
        pending.append(number)

    def deliver() -> None:
        while pending:
            number = pending.pop(0)
            handlers[number](number, inspect.currentframe())

    with ExitStack() as stack:
        stack.callback(deliver)
        # Handlers run only in the main thread.
        if threading.current_thread() is threading.main_thread():
            for number in signal.valid_signals():
                if callable(handler := signal.getsignal(number)):
                    handlers[number] = handler
                    stack.callback(signal.signal, number, handler)
                    signal.signal(number, hold)
        yield deliver


def check_heap(path: Path) -> None:
    """Refuse a file whose heap of text attributes does not add up.

    That heap alone has no checksum, and HDF5 walks it forever if a step comes out as zero.
    """
    with open(path, "rb") as file:
        start = file.read(_HEAP_REACH).find(_HEAP_SIGNATURE)
        if start < 0:
            return
        file.seek(start)
        _, length = _HEAP_HEADER.unpack(file.read(_HEAP_HEADER.size))
        end = start + length
        position = file.tell()
        while position + _HEAP_HEADER.size <= end:
            file.seek(position)
            index, size = _HEAP_HEADER.unpack(file.read(_HEAP_HEADER.size))
            # Object 0 is the free space, whose size counts its header. The others are padded to 8.
            step = _HEAP_HEADER.size + size + -size % 8 if index else size
            if step < _HEAP_HEADER.size or position + step > end:
                raise ValueError("the heap of attributes is broken")
            if index and b"\0" in file.read(size):
                raise ValueError("an attribute is cut short")
            position += step
