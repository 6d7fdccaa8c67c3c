"""What the package declares agrees with what it imports."""

import ast
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
CORE = [Requirement(text) for text in PROJECT["dependencies"]]
EXTRAS = [
    Requirement(text)
    for extra, texts in PROJECT["optional-dependencies"].items()
    if extra not in ("test", "doc", "lint")
    for text in texts
]


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_every_import_is_declared_and_extras_are_imported_late():
    providers = packages_distributions()
    for path in ROOT.glob("mne_deepsrc/**/*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for nodes, allowed in ((tree.body, CORE), (ast.walk(tree), CORE + EXTRAS)):
            declared = {canonicalize_name(requirement.name) for requirement in allowed}
            for module in set(imported(nodes)) - sys.stdlib_module_names - {"mne_deepsrc"}:
                names = {canonicalize_name(name) for name in providers.get(module, [module])}
                assert names & declared, f"{path} imports {module}: declare it in pyproject.toml"


def test_the_oldest_job_pins_every_dependency_to_its_lower_bound():
    command = [sys.executable, ROOT / ".ci" / "oldest.py"]
    pins = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    for requirement in CORE + EXTRAS:
        bounds = [spec.version for spec in requirement.specifier if spec.operator == ">="]
        assert bounds, f"Give {requirement.name} a lower bound"
        assert f"{requirement.name}=={bounds[0]}" in pins
