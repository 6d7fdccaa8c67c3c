"""Run benchmarks, and write the tables that they print to doc/benchmarks/tables/NAME.txt.

    python benchmarks/tables.py                        every benchmark, one after another
    python benchmarks/tables.py localize phantom       only these
    python benchmarks/tables.py "groups --groups 11"   one, with arguments of its own

The manual includes these files. Results are cached under a digest of the package's source, so a
run can resume, and a change to the package starts it afresh.
"""

import hashlib
import os
import platform
import re
import shlex
import subprocess
import sys
import textwrap
from importlib.metadata import version
from pathlib import Path

FOLDER = Path(__file__).resolve().parent
ROOT = FOLDER.parent
TABLES = ROOT / "doc" / "benchmarks" / "tables"
# What print_table prints: a title, a blank line, and a table between three rules.
TABLE = re.compile(r"^(.+)\n\n((=[= ]*)\n.*\n\3\n(?:.*\n)*?\3)$", re.MULTILINE)
COMMAND = re.compile(r'tables\.py "?(.+?)"?``')


def package_digest():
    digest = hashlib.sha256()
    for path in sorted((ROOT / "mne_deepsrc").rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def processor():
    details = Path("/proc/cpuinfo")  # on Linux, the platform module does not know the model
    model = details.is_file() and re.search(r"model name\s*: (.+)", details.read_text("utf-8"))
    return model[1].strip() if model else platform.processor() or platform.machine()


def recorded_commands():
    """Return the command that made each of the manual's tables."""
    return [COMMAND.search(path.read_text("utf-8"))[1] for path in sorted(TABLES.glob("*.txt"))]


def run(command):
    """Run a benchmark, echo what it prints, and return that."""
    name, *arguments = shlex.split(command)
    cache = ROOT / "build" / "deep" / package_digest()
    env = {"MNE_DEEPSRC_BENCHMARK_CACHE": str(cache), **os.environ, "PYTHONUTF8": "1"}
    call = [sys.executable, "-u", FOLDER / f"{name}.py", *arguments]
    lines = []
    with subprocess.Popen(call, stdout=subprocess.PIPE, encoding="utf-8", env=env) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    if process.returncode:
        sys.exit(f"{name}.py failed, so its tables are left as they were.")
    return "".join(lines)


def write_tables(command, printed):
    name = shlex.split(command)[0]
    blocks = [
        f".. table:: {title}\n\n{textwrap.indent(table, '   ')}\n"
        for title, table, _ in TABLE.findall(printed)
    ]
    if not blocks:
        sys.exit(f"{name}.py printed no table with print_table, so nothing was written.")
    quoted = command if command == name else f'"{command}"'
    where = f"{processor()}, MNE {version('mne')}"
    blocks.append(f"Measured by ``python benchmarks/tables.py {quoted}`` ({where}).\n")
    TABLES.mkdir(exist_ok=True)
    (TABLES / f"{name}.txt").write_text("\n".join(blocks), "utf-8")


def main():
    commands = sys.argv[1:] or recorded_commands()
    for command in commands:
        if not (FOLDER / f"{shlex.split(command)[0]}.py").is_file():
            sys.exit(f"{command!r} names no script in {FOLDER}.\n\n{__doc__}")
    for command in commands:
        write_tables(command, run(command))


if __name__ == "__main__":
    main()
