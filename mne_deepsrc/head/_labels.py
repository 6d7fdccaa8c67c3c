"""What the names of a cap's channels say, when they are not plain 10-05 names."""

import re
from collections import Counter

import mne

from ..forward._electrodes import site_name

# BioSemi's caps by their number of electrodes, which come in banks of 32 with a letter each.
_BIOSEMI = (16, 32, 64, 128, 160, 256)
_BANK = 32
# So much of a cap must be there for its size to be known.
_MOST = 0.8


def without_reference(names: list[str]) -> dict[str, str]:
    """Return each name less a reference that most of them end in, as in "EEG Fp1-CPz"."""
    parts = {name: re.fullmatch(r"(.*[a-z].*?) ?[-:] ?(\w+)\.*", name, re.I) for name in names}
    endings = Counter(found[2].lower() for found in parts.values() if found)
    common = next((ending for ending, count in endings.items() if 2 * count > len(names)), None)
    return {
        name: found[1] if found and found[2].lower() == common else name
        for name, found in parts.items()
    }


def biosemi_labels(names: list[str]) -> tuple[str, dict[str, str]] | None:
    """Return the montage that names from A1 to H32 fill, and each one's name in it; or None."""
    rows = {}
    for name in names:
        # Recordings of several boxes put the box's number first.
        found = re.fullmatch(r"([a-h])(\d\d?)", site_name(re.sub(r"^\d-", "", name)))
        if found and 1 <= int(found[2]) <= _BANK:
            rows[name] = _BANK * (ord(found[1]) - ord("a")) + int(found[2]) - 1
    size = next(size for size in _BIOSEMI if size > max(rows.values(), default=0))
    if len(rows) < _MOST * size or len(set(rows.values())) < len(rows):
        return None
    kind = f"biosemi{size}"
    labels = mne.channels.make_standard_montage(kind).ch_names
    return kind, {name: labels[row] for name, row in rows.items()}
