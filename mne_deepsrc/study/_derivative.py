"""A study's results, laid out in its folder as a BIDS derivative."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from ..group._evidence import GroupEvidence, evidence_table
from ..io._files import atomic_write
from ._folder import CACHE, CONTRASTS, RECORDINGS, RESULT, STATUS, TABLE, TEMPLATE
from ._result import StudyResult
from ._table import write_table

_NAME = "mne-deepsrc"
_DESCRIPTION = "dataset_description.json"
# What a rerun needs, and the kinds of file that the standard does not have.
_IGNORED = (
    *(f"{name}/" for name in (CACHE, RECORDINGS, CONTRASTS)),
    RESULT,
    STATUS,
    TABLE,
    TEMPLATE,
    "*.html",
    "*.h5",
)
_ENDINGS = ("_fit.h5", "_sources.tsv", "_structures.tsv", "_group.tsv")


def check_derivative(folder: Path) -> None:
    """Refuse to write into a dataset that another program made."""
    if not (folder / _DESCRIPTION).exists():
        return
    with suppress(ValueError, LookupError, TypeError):
        if json.loads((folder / _DESCRIPTION).read_bytes())["GeneratedBy"][0]["Name"] == _NAME:
            return
    raise FileExistsError(
        f"{folder} is another BIDS dataset. Give a folder of its own, such as derivatives/{_NAME}."
    )


def write_derivative(study: StudyResult, groups: dict[str, GroupEvidence], source: Path) -> None:
    """Write each person's fits and tables into their sub- folder, and the groups' at the top."""
    folder = study.folder
    description = dict(
        Name=f"Sources of {source.name}",
        BIDSVersion="1.9.0",
        DatasetType="derivative",
        GeneratedBy=[dict(Name=_NAME, Version=__version__)],
        SourceDatasets=[dict(URL=source.absolute().as_uri())],
    )
    _write_text(folder / _DESCRIPTION, json.dumps(description, indent=2))
    _write_text(folder / ".bidsignore", "\n".join([*_IGNORED, *(f"*{e}" for e in _ENDINGS)]))
    # The results of an earlier run with other conditions must not pass for this one's.
    for path in [*folder.glob("*desc-*"), *folder.glob("sub-*/**/sub-*_desc-*")]:
        if path.name.endswith(_ENDINGS):
            path.unlink()
    names = _names(study.conditions)
    for (subject, condition), keys in study._keys.items():
        if "fit" not in keys:
            continue
        person = f"sub-{_label(subject.removeprefix('sub-'))}"
        session = re.match(r"ses-[^_]+", names[condition])
        own = folder / person / (session[0] if session else "")
        own.mkdir(parents=True, exist_ok=True)
        stem = f"{person}_{names[condition]}"
        study.get_fit(subject, condition).save(own / f"{stem}_fit.h5")
        for by, ending in (("division", "sources"), ("structure", "structures")):
            table = study._table(by)
            rows = [
                pair == (subject, condition) for pair in zip(table["subject"], table["condition"])
            ]
            columns = {
                name: np.asarray(column)[np.array(rows, bool)] for name, column in table.items()
            }
            _write_tsv(own / f"{stem}_{ending}.tsv", columns)
    for condition, group in groups.items():
        name = names.get(condition, "desc-all")
        _write_tsv(folder / f"{name}_group.tsv", evidence_table(group, "structure"))


def _label(text: str) -> str:
    """Return the letters and digits of some words, which are all that a label may hold."""
    first, *others = re.findall(r"[A-Za-z0-9]+", text.replace(" - ", " minus ")) or ["x"]
    return (first + "".join(word[0].upper() + word[1:] for word in others))[:80]


def _names(conditions: list[str]) -> dict[str, str]:
    """Return the part of a file's name that says each condition."""
    names: dict[str, str] = {}
    for number, condition in enumerate(conditions, 1):
        tags = condition.split("/")
        kept = [tag for tag in tags[:-1] if re.fullmatch(r"(ses|task)-[A-Za-z0-9]+", tag)]
        name = "_".join([*kept, f"desc-{_label('/'.join(t for t in tags if t not in kept))}"])
        is_taken = name.lower() in map(str.lower, names.values())
        names[condition] = f"{name}Number{number}" if is_taken else name
    return names


def _write_tsv(path: Path, columns: dict[str, Any]) -> None:
    write_table(path, columns, overwrite=True, missing="n/a")


def _write_text(path: Path, text: str) -> None:
    with atomic_write(path, overwrite=True) as scratch:
        scratch.write_text(f"{text}\n", encoding="utf-8")
