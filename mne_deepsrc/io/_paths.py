"""Where data are kept, and where installed packages keep theirs."""

from importlib.util import find_spec
from pathlib import Path

import mne

from ._atomic import make_folder

#: fsaverage's scalp, inner skull, fiducials and head-to-MRI transform, which MNE ships.
FSAVERAGE = Path(mne.__file__).parent / "data" / "fsaverage"


def data_folder() -> Path:
    """Return this package's folder within MNE's data folder, without creating it."""
    root = mne.get_config("MNE_DATA") or Path.home() / "mne_data"
    return Path(root).expanduser() / "MNE-deepsrc-data"


def make_subject_folder(folder: Path) -> None:
    """Make a folder of a subject that is about to be written, or say where else it can go."""
    remedy = (
        "Pass subjects_dir with a folder that you can write in. Its default is in MNE's data "
        "folder, which the MNE_DATA setting moves."
    )
    make_folder(folder, remedy)


def package_folder(name: str, what: str = "The template head") -> Path:
    """Find an installed package of the ``demo`` extra without importing it."""
    spec = find_spec(name)
    if spec is None or spec.origin is None:
        raise ImportError(
            f"{what} is made from files that {name} ships, and {name} is not "
            'installed. In the folder of mne-deepsrc, run: pip install ".[demo]"'
        )
    return Path(spec.origin).parent
