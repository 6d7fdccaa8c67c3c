"""The labels of FreeSurfer's finer segmentations, which MNE's table lacks, and their files."""

from pathlib import Path

_THALAMIC_NUCLEI = {
    "AV": 3, "CeM": 4, "CL": 5, "CM": 6, "LD": 8, "LGN": 9, "LP": 10, "L-Sg": 11, "MDl": 12,
    "MDm": 13, "MGN": 15, "MV(Re)": 16, "Pc": 17, "Pf": 18, "Pt": 19, "PuA": 20, "PuI": 21,
    "PuL": 22, "PuM": 23, "VA": 26, "VAmc": 27, "VLa": 28, "VLp": 29, "VM": 30, "VPL": 33,
}  # fmt: skip
# From 233 on, each has a head and then a body.
_SUBFIELDS = ("presubiculum", "subiculum", "CA1", "CA3", "CA4", "GC-ML-DG", "molecular_layer_HP")

SUBREGION_LABELS = {
    "SCP": 178,
    "Hippocampal_tail": 226,
    "HP-body": 231,
    "HP-head": 232,
    **{f"{name}-head": 233 + 2 * index for index, name in enumerate(_SUBFIELDS)},
    **{f"{name}-body": 234 + 2 * index for index, name in enumerate(_SUBFIELDS)},
    **{f"Left-{name}": 8100 + number for name, number in _THALAMIC_NUCLEI.items()},
    **{f"Right-{name}": 8200 + number for name, number in _THALAMIC_NUCLEI.items()},
}
# The labels that each of FreeSurfer's programs writes, and the starts of its files' names.
_FILES = (
    (range(8100, 8300), ["ThalamicNuclei"]),
    (range(173, 179), ["brainstemSsLabels"]),
    (range(201, 247), ["lh.hippoAmygLabels", "rh.hippoAmygLabels"]),
    (range(7001, 7021), ["lh.hippoAmygLabels", "rh.hippoAmygLabels"]),
)


def subregion_files(folder: Path, labels: list[int]) -> list[Path]:
    """Return the subject's segmentations that would hold these labels."""
    starts = {start for own, names in _FILES if set(labels) & set(own) for start in names}
    # Longer names are of copies with merged labels, or on the coarser grid of the aseg.
    found = [sorted((folder / "mri").glob(f"{start}*.mgz")) for start in sorted(starts)]
    return [min(paths, key=lambda path: len(path.name)) for paths in found if paths]
