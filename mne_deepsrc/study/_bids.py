"""What the names and places of files say: whose they are, and what lies with them.

The names are those of BIDS, as mne-bids-pipeline writes them. They are read leniently, since its
derivatives and people's own files hold parts that the standard does not know.
"""

import re
from pathlib import Path

from ..io._recordings import OTHER_FORMATS, bare_name

_KIND = re.compile(r"[-_](ave|epo|raw|meg|eeg)\.fif(\.gz)?$")
_RUN = re.compile(r"[-_]run[-_]?(\d+)(?=_|$)")
# Parts of a name that tell the pieces and stages of one recording apart.
_PIECES = ("run", "split", "proc")
# The pipeline keeps the data of earlier stages beside the last. Lower is later.
_STAGES = {"clean": 0, None: 1, "ssp": 2, "ica": 2, "filt": 3, "sss": 4}
_NOT_A_RESPONSE = re.compile(
    r"^sub-(average|emptyroom)(_|$)|_task-noise(_|$)|_proc-icafit|[_+-](ecg|eog)$|"
    r"_acq-(calibration|crosstalk)|_split-(?!0*1(_|$))"
)
_SUBJECTS_DIRS = ("freesurfer/subjects", "freesurfer", "sourcedata/freesurfer")

Entities = dict[str, str]


def entities(path: Path, stem: str | None = None) -> Entities:
    """Return the parts of a file's name by their keys. "sub" is the person's whole name."""
    stem = bare_name(path) if stem is None else stem
    found = {}
    if run := _RUN.search(stem):
        found["run"], stem = run[1], _RUN.sub("", stem, 1)
    if not stem.startswith("sub-"):
        return found | dict(sub=stem)
    person, *parts = re.sub(r"_(meg|eeg)$", "", stem).split("_")
    for number, part in enumerate(parts):
        key, dash, value = part.partition("-")
        found[key if dash else f"{number}"] = value if dash else part
    if path.parent.name in ("meg", "eeg"):
        found["datatype"] = path.parent.name
    return found | dict(sub=person)


def recording_of(path: Path) -> tuple[tuple[str, str], ...]:
    """Return the parts of a name that all the runs of one recording share."""
    return tuple(sorted(item for item in entities(path).items() if item[0] not in _PIECES))


def is_bids(folder: Path) -> bool:
    """Tell whether a folder is a BIDS dataset or derivative."""
    has_people = any(path.is_dir() for path in folder.glob("sub-*/"))
    return has_people or (folder / "dataset_description.json").is_file()


def find_files(folder: Path, kinds: tuple[str, ...]) -> list[Path]:
    """Return a folder's recordings, each once, as the first of ``kinds`` that there is of it.

    The kinds are "ave", "epo", and "other" for raw data and for the formats besides FIF.
    """
    found = _candidates(folder)
    if kinds[0] != "other" or not found:
        # The derivatives of a dataset lie in a folder of their own.
        nested = {p.parent for depth in ("*", "*/*") for p in folder.glob(f"{depth}/sub-*/")}
        trees = [root for root in sorted(nested) if _is_cut(_candidates(root))]
        if len(trees) > 1 and not _is_cut(found):
            raise ValueError(
                f"{folder} holds several sets of recordings ({', '.join(map(str, trees))}). Give "
                "one of them."
            )
        found = _candidates(trees[0]) if trees and not _is_cut(found) else found
    if _is_cut(found):
        found = [path for path in found if _kind(path) != "other"]
    groups: dict[object, list[Path]] = {}
    for path in found:
        groups.setdefault(recording_of(path) if _has_bids_name(path) else path, []).append(path)
    return [path for group in groups.values() for path in _final(group, kinds)]


def _has_bids_name(path: Path) -> bool:
    return path.name.startswith("sub-")


def _kind(path: Path) -> str | None:
    if match := _KIND.search(path.name):
        return match[1] if match[1] in ("ave", "epo") else "other"
    return "other" if path.suffix.lower() in OTHER_FORMATS else None


def _is_cut(paths: list[Path]) -> bool:
    return any(_kind(path) != "other" for path in paths)


def _candidates(root: Path) -> list[Path]:
    paths = sorted([*root.glob("[!.]*"), *root.glob("sub-*/**/sub-*")])
    return [
        path
        for path in paths
        if _kind(path)
        and path.parent.suffix.lower() not in OTHER_FORMATS
        and not (_has_bids_name(path) and _NOT_A_RESPONSE.search(bare_name(path)))
    ]


def _final(paths: list[Path], kinds: tuple[str, ...]) -> list[Path]:
    """Keep the last stage of one recording, and its runs only if no file holds them all."""

    def rank(path: Path) -> tuple[int, int, bool]:
        parts = entities(path)
        return kinds.index(str(_kind(path))), _STAGES.get(parts.get("proc"), 2), "run" in parts

    best = min(map(rank, paths))
    return [path for path in paths if rank(path) == best]


def companions(path: Path, suffix: str) -> list[Path]:
    """Return the "cov" or "trans" files that best suit a recording: one, or one for each run."""
    if not _has_bids_name(path):
        return []
    own = entities(path)
    ranked: dict[tuple, list[Path]] = {}
    for other in sorted(path.parent.glob(f"sub-*[-_]{suffix}.fif*")):
        parts = entities(other, re.sub(rf"[-_]{suffix}\.fif(\.gz)?$", "", other.name))
        differing = {k for k in parts if k != "proc" and own.get(k, parts[k]) != parts[k]}
        is_noise = differing == {"task"} and parts["task"] in ("noise", "rest")
        if not differing or is_noise or (suffix == "trans" and differing <= {"task", "run"}):
            foreign = len(parts.keys() - own.keys() - {"proc"})
            stage = _STAGES.get(parts.get("proc"), 2)
            rank = len(differing), foreign, -len(parts.keys() & own.keys() - {"proc"}), stage
            ranked.setdefault(rank, []).append(other)
    return ranked[min(ranked)] if ranked else []


def _roots(path: Path) -> list[Path]:
    """Return the top of a file's tree, and for a derivative the folders up to its dataset."""
    person = entities(path)["sub"]
    root = next((p.parent for p in path.parents if p.name == person), path.parent)
    above = [p for p in (root, *root.parents[:2]) if p.name == "derivatives"]
    return [root, root / "derivatives", *above[:1], *(p.parent for p in above[:1])]


def find_participants(path: Path) -> Path | None:
    """Return the table of people beside a recording, or at the top of its tree or dataset."""
    tables = (root / f"participants.{end}" for root in _roots(path) for end in ("tsv", "csv"))
    return next((table for table in tables if table.is_file()), None)


def find_subjects_dir(path: Path) -> Path | None:
    """Return the folder of FreeSurfer's subjects that lies with a recording and has its person."""
    roots = _roots(path) if _has_bids_name(path) else []
    folders = (root / name for root in roots for name in _SUBJECTS_DIRS)
    return next((folder for folder in folders if find_subject(path, folder)), None)


def find_subject(path: Path, subjects_dir: Path | None) -> str | None:
    """Return the name of the FreeSurfer subject of a recording's person."""
    if subjects_dir is None or not _has_bids_name(path):
        return None
    own = entities(path)
    names = f"{own['sub']}_ses-{own.get('ses')}", own["sub"], own["sub"].removeprefix("sub-")
    return next((name for name in names if (subjects_dir / name / "surf").is_dir()), None)


def find_t1(path: Path) -> Path | None:
    """Return the person's own whole T1, from the recording's session if that has one."""
    if not _has_bids_name(path):
        return None
    own = entities(path)
    for root in _roots(path):
        for session in (f"ses-{own.get('ses')}", ".", "ses-*"):
            for image in sorted(root.glob(f"{own['sub']}/{session}/anat/sub-*_T1w.nii*")):
                if not re.search(r"_space-|_desc-brain", image.name):
                    return image
    return None
