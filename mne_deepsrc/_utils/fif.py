"""What a FIF file holds and whether it is whole, told from the headers of its tags alone.

``mne.what`` tries each reader in turn, which loads the data and cannot tell damage from kind.
"""

import gzip
import struct
import zlib
from io import BufferedIOBase
from pathlib import Path

from mne.io.constants import FIFF

from .typing import PathLike

DAMAGED = "damaged"
EPOCHS = "epochs"
RAW = "raw data"
# A tag starts with its kind, its type, the size of its data, and the place of the next tag.
_HEADER = struct.Struct(">iIii")
_SIGNATURE = struct.pack(">ii", FIFF.FIFF_FILE_ID, FIFF.FIFFT_ID_STRUCT)
# The first that is found names the file: an inverse operator holds a covariance too, for example.
_KINDS = {
    ("block", FIFF.FIFFB_RAW_DATA): RAW,
    ("block", FIFF.FIFFB_CONTINUOUS_DATA): RAW,
    ("block", FIFF.FIFFB_IAS_RAW_DATA): RAW,
    ("block", FIFF.FIFFB_MNE_EPOCHS): EPOCHS,
    ("block", FIFF.FIFFB_EVOKED): "averages",
    ("block", FIFF.FIFFB_MNE_ICA): "an ICA",
    ("block", FIFF.FIFFB_MNE_INVERSE_SOLUTION): "an inverse operator",
    ("block", FIFF.FIFFB_MNE_FORWARD_SOLUTION): "a forward",
    ("block", FIFF.FIFFB_MNE_SOURCE_SPACE): "a source space",
    ("tag", FIFF.FIFF_BEM_POT_SOLUTION): "a BEM solution",
    ("block", FIFF.FIFFB_BEM_SURF): "surfaces without a BEM solution",
    ("block", FIFF.FIFFB_MNE_COV): "a covariance",
    ("block", FIFF.FIFFB_MEAS_INFO): "measurement info",
    ("block", FIFF.FIFFB_MNE_EVENTS): "events",
    ("block", FIFF.FIFFB_PROJ): "projectors",
    ("tag", FIFF.FIFF_COORD_TRANS): "a transform",
    ("block", FIFF.FIFFB_ISOTRAK): "digitised points",
}


def fif_content(fname: PathLike) -> str | None:
    """Return in words what a FIF file holds, ``DAMAGED``, or None if it is no FIF file."""
    path = Path(fname).expanduser()
    if not path.is_file():
        return None
    try:
        with gzip.open(path) if path.suffix == ".gz" else open(path, "rb") as file:
            if file.read(len(_SIGNATURE)) != _SIGNATURE:
                return None
            found = _walk(file)
    except gzip.BadGzipFile:
        return None
    except (EOFError, struct.error, zlib.error):
        return DAMAGED
    return next((words for key, words in _KINDS.items() if key in found), "other FIF data")


def _walk(file: BufferedIOBase) -> set[tuple[str, int]]:
    """Return the kinds of the tags and blocks, or raise EOFError if they do not come to an end."""
    found, visited = set(), set()
    position = 0
    depth = 0
    while position >= 0:
        if position in visited:
            raise EOFError
        visited.add(position)
        file.seek(position)
        header = file.read(_HEADER.size)
        # Not every program marks its last tag. The byte before shows that the tag is all there.
        if not header and not depth:
            file.seek(position - 1)
            if file.read(1):
                break
        kind, _, size, following = _HEADER.unpack(header)
        if size < 0:
            raise EOFError
        found.add(("tag", kind))
        if kind == FIFF.FIFF_BLOCK_START:
            found.add(("block", struct.unpack(">i", file.read(4))[0]))
            depth += 1
        elif kind == FIFF.FIFF_BLOCK_END:
            depth -= 1
        if following == FIFF.FIFFV_NEXT_SEQ:
            position += _HEADER.size + size
        else:
            position = following
    return found
