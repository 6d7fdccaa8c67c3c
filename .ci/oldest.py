"""Print pip constraints that hold every dependency at its lower bound in pyproject.toml."""

import re
import tomllib
from pathlib import Path

# Newer releases of these deprecate what the oldest Matplotlib calls, and warnings fail the tests.
CONTEMPORARIES = ["pyparsing<3.3", "pillow<11.3"]

text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
project = tomllib.loads(text)["project"]
for group in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in group:
        if bound := re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement):
            print(f"{bound[1]}=={bound[2]}")
print(*CONTEMPORARIES, sep="\n")
