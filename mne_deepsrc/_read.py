"""One reader for all of this package's files."""

from pathlib import Path
from typing import Any

import mne_deepsrc

from ._utils.typing import PathLike
from .io._codec import known_classes
from .io._files import file_kind, read_object
from .study._folder import RESULT

# The kinds whose readers do more than rebuild what was saved.
_READERS = {
    "study": "read_study",
    "division forward": "read_division_forward",
    "hierarchical source space": "read_hierarchical_source_space",
    "confidence dipole": "read_dipole_confidence",
}


def read(fname: PathLike) -> Any:
    """Read any file that this package saved, or a study's folder.

    Parameters
    ----------
    fname : path-like
        An HDF5 file from a ``save`` method or a ``write_*`` call, or the folder of
        :func:`run_study`.

    Returns
    -------
    result : object
        What was saved: a fit, a head, a group, a study, a forward, an operator, and so on.

    Examples
    --------
    >>> fit.save("tones-fit.h5")  # doctest: +SKIP
    >>> fit = ds.read("tones-fit.h5")  # doctest: +SKIP
    """
    path = Path(fname).expanduser()
    kind = file_kind(path / RESULT if path.is_dir() else path)
    if kind in _READERS:
        return getattr(mne_deepsrc, _READERS[kind])(path)
    if kind not in (classes := known_classes(kind)):
        raise ValueError(
            f"{path} holds a {kind}, which this mne-deepsrc does not know. Copy the file again if "
            "it is damaged, or upgrade mne-deepsrc."
        )
    return read_object(path, classes[kind])
