"""Real anatomy and recordings, from a local folder or by download."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import mne
import pooch
import requests
from mne.utils import logger

from .._utils.typing import PathLike, Verbose
from ..io._paths import data_folder, make_subject_folder

_ECOG_URL = (
    "https://raw.githubusercontent.com/mne-tools/mne-misc-data/"
    "d8ceb830cf0b05191dbde118e05f39a410567a8b/ecog/sample_ecog/"
)
_ECOG_CHECKSUMS = Path(__file__).with_name("sample_ecog_checksums.txt")
#: Settings that name a local folder to use in place of any download, in order of precedence.
_LOCAL_SETTINGS = ("MNE_DEEPSRC_DATA", "MNE_DEEPSRC_TEST_DATA")
#: Seconds of silence after which a server counts as out of reach. MNE waits as long.
_TIMEOUT = 15
_OFFLINE_ADVICE = (
    "To work offline, use the template head, mne_deepsrc.datasets.make_template_subject(), or set "
    "MNE_DEEPSRC_DATA to a folder that holds the data."
)


class SamplePaths(NamedTuple):
    """The files of MNE's sample recording, as :func:`fetch_sample` finds them."""

    #: The averaged auditory and visual responses, for :func:`mne.read_evokeds`.
    evoked: Path
    #: Their single-trial noise covariance, for :func:`mne.read_cov`.
    cov: Path
    #: The head-to-MRI transform.
    trans: Path
    #: The subject's name, ``"sample"``.
    subject: str
    #: The folder that holds the subject.
    subjects_dir: Path


@mne.verbose
def fetch_sample_ecog(
    subjects_dir: PathLike | None = None,
    *,
    download: bool = True,
    verbose: Verbose = None,
) -> Path:
    """Get ``sample_ecog``, one person's FreeSurfer anatomy at full resolution (38 MB).

    It has white, inflated and spherical surfaces, a T1, a 1 mm segmentation and three head
    surfaces, from a fixed commit of ``mne-tools/mne-misc-data`` (BSD-3-Clause).

    Parameters
    ----------
    subjects_dir : path-like | None
        The folder to keep the subject in. None is ``subjects`` in the local folder that
        ``MNE_DEEPSRC_DATA`` (or else ``MNE_DEEPSRC_TEST_DATA``) names, which is only read. With
        neither set it is ``MNE-deepsrc-data/subjects`` in MNE's data folder.
    download : bool
        Download the files that are missing or fail their checksum. False raises
        :class:`FileNotFoundError` instead.
    %(verbose)s

    Returns
    -------
    folder : pathlib.Path
        The subject's folder: ``folder.name`` is the subject and ``folder.parent`` the
        ``subjects_dir``.

    Raises
    ------
    OSError
        If the data cannot be had: a :class:`ConnectionError` when offline.
    """
    checksums = dict(line.split() for line in _ECOG_CHECKSUMS.read_text("ascii").splitlines())
    if subjects_dir is None and (local := _local_folder()):
        setting, root = local
        folder = root / "subjects" / "sample_ecog"
        _check_present((folder / name for name in checksums), _local_remedy(setting))
        return folder
    parent = data_folder() / "subjects" if subjects_dir is None else Path(subjects_dir)
    folder = parent.expanduser().absolute() / "sample_ecog"
    wanted = [name for name in checksums if not _is_intact(folder / name, checksums[name])]
    if wanted and not download:
        raise FileNotFoundError(
            f"{folder / wanted[0]} is missing or corrupt. Pass download=True. {_OFFLINE_ADVICE}"
        )
    if wanted:
        logger.info(f"Downloading {len(wanted)} files of sample_ecog to {folder}")
    progress = logger.getEffectiveLevel() <= logging.INFO and mne.get_config("MNE_TQDM") != "off"
    downloader = pooch.HTTPDownloader(progressbar=progress, timeout=_TIMEOUT)
    for name in wanted:
        file = folder / name
        # Upstream, the head surfaces in bem/ are links, and a link downloads as its target's name.
        remote = f"bem/watershed/sample_ecog_{file.stem}_surface" if "bem/" in name else name
        url = _ECOG_URL + requests.utils.quote(remote)
        make_subject_folder(file.parent)
        with _explained("sample_ecog"):
            pooch.retrieve(url, checksums[name], file.name, file.parent, downloader=downloader)
    return folder


@mne.verbose
def fetch_sample(
    path: PathLike | None = None,
    *,
    download: bool = True,
    verbose: Verbose = None,
) -> SamplePaths:
    """Get the paths of MNE's sample recording (306 MEG and 60 EEG channels) and its subject.

    Parameters
    ----------
    path : path-like | None
        The folder that holds ``MNE-sample-data``, as for :func:`mne.datasets.sample.data_path`.
        None is the local folder that ``MNE_DEEPSRC_DATA`` (or else ``MNE_DEEPSRC_TEST_DATA``)
        names, which is only read. With neither set, MNE chooses the folder.
    download : bool
        Let MNE download the whole dataset, which is over a gigabyte, if it is missing. False
        raises :class:`FileNotFoundError` instead.
    %(verbose)s

    Returns
    -------
    paths : SamplePaths
        With ``evoked``, ``cov``, ``trans``, ``subject`` and ``subjects_dir``.

    Raises
    ------
    OSError
        If the data cannot be had: a :class:`ConnectionError` when offline.
    """
    if path is None and (local := _local_folder()):
        setting, root = local
        names = ("audvis-ave.fif.gz", "audvis-cov.fif", "audvis-trans.fif")
        recordings, remedy = root / "recordings", _local_remedy(setting)
    else:
        with _explained("MNE's sample data"):
            root = mne.datasets.sample.data_path(path, update_path=False, download=download)
        if root == Path():
            raise FileNotFoundError(
                f"MNE's sample data are not on this computer. Pass download=True. {_OFFLINE_ADVICE}"
            )
        names = ("sample_audvis-ave.fif", "sample_audvis-cov.fif", "sample_audvis_raw-trans.fif")
        recordings = root / "MEG" / "sample"
        remedy = "Fetch it again with mne.datasets.sample.data_path(force_update=True)."
    evoked, cov, trans = (recordings / name for name in names)
    _check_present((evoked, cov, trans, root / "subjects" / "sample"), remedy)
    return SamplePaths(evoked, cov, trans, "sample", root / "subjects")


def _local_folder() -> tuple[str, Path] | None:
    """Return the setting that names a local data folder, and the folder."""
    for setting in _LOCAL_SETTINGS:
        if value := mne.get_config(setting):
            return setting, Path(value).expanduser().absolute()
    return None


def _local_remedy(setting: str) -> str:
    return f"Put it in the folder that {setting} names, or unset {setting} to download the data."


def _check_present(paths: Iterable[Path], remedy: str) -> None:
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(f"{path} is missing. {remedy}")


def _is_intact(file: Path, checksum: str) -> bool:
    return file.is_file() and f"sha256:{pooch.file_hash(file)}" == checksum


@contextmanager
def _explained(what: str) -> Iterator[None]:
    """Turn a failed download into advice, and keep pooch as quiet as MNE."""
    pooch_logger = pooch.get_logger()
    level = pooch_logger.level
    pooch_logger.setLevel(logger.getEffectiveLevel())
    try:
        yield
    except requests.RequestException as error:
        raise ConnectionError(f"Could not download {what} ({error}). {_OFFLINE_ADVICE}") from error
    except ValueError as error:
        if "hash of downloaded file" not in str(error):
            raise
        raise OSError(
            f"A file of {what} arrived corrupt (its checksum is wrong) and was discarded. Try "
            f"again, and check that no proxy or sign-in page alters downloads. {_OFFLINE_ADVICE}"
        ) from error
    finally:
        pooch_logger.setLevel(level)
