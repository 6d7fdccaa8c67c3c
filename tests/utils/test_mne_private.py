"""The private names of MNE that the package uses. A failure here means that MNE changed one."""

import ast
import inspect
from pathlib import Path

import pytest

import mne_deepsrc
from mne_deepsrc._utils import mne_private

# The arguments that are passed by position, in order, and those passed by name.
CALLS = dict(
    adjust_patch_info=("s", "verbose"),
    compute_forwards=("rr", "bem sensors n_jobs verbose"),
    get_trans=("trans", ""),
    ico_surface=("grade", ""),
    prepare_coils=("info accuracy", "ignore_ref"),
    prepare_electrodes=("info exclude", "verbose"),
    specify_electrodes=("bem els mults", ""),
)


@pytest.mark.parametrize("name", mne_private.__all__)
def test_signature(name):
    positional, named = (names.split() for names in CALLS[name])
    bound = inspect.signature(getattr(mne_private, name)).bind(*positional, **dict.fromkeys(named))
    assert [bound.arguments[argument] for argument in positional] == positional


def test_results_have_the_keys_in_use(info):
    coils, electrodes = mne_private.prepare_coils(info), mne_private.prepare_electrodes(info)
    assert coils.keys() >= {"defs", "ch_names", "compensator", "post_picks"}
    assert coils["defs"][0].keys() >= {"rmag", "cosmag", "w"}
    assert electrodes["defs"][0].keys() >= {"rmag", "w"}
    assert coils["ch_names"] + electrodes["ch_names"] == info["ch_names"]
    trans = mne_private.get_trans("fsaverage")[0]
    assert (trans.from_str, trans.to_str) == ("MRI (surface RAS)", "head")
    assert mne_private.ico_surface(1)["rr"].shape == (42, 3)


@pytest.mark.slow
def test_no_other_module_uses_a_private_name_of_mne():
    found = []
    for path in Path(mne_deepsrc.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = []
            if isinstance(node, ast.ImportFrom) and not node.level:
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            elif isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.Attribute) and not node.attr.startswith("__"):
                names = [ast.unparse(node)]
            found += [path.name for name in names if name.startswith("mne.") and "._" in name]
    assert set(found) == {"mne_private.py"}
