"""Runs clang-tidy in parallel, skipping sources that passed before with the same inputs.

The inputs are the source, every header it includes, its flags, .clang-tidy, this file and
clang-tidy's version. Paths count relative to the checkout, so all checkouts share the results.
"""

import argparse
import functools
import hashlib
import json
import os
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PASSED = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hcov" / "clang-tidy"


@dataclass(frozen=True)
class Unit:
    """A source file and the command that compiles it, less the output file."""

    source: Path
    directory: Path
    command: tuple[str, ...]


def read_units(build: Path) -> list[Unit]:
    units = []
    for entry in json.loads((build / "compile_commands.json").read_text()):
        command = shlex.split(entry["command"])
        output = command.index("-o")
        del command[output : output + 2]
        units.append(Unit(Path(entry["file"]).resolve(), Path(entry["directory"]), tuple(command)))
    return [unit for unit in units if build not in unit.source.parents]


@functools.cache
def inputs(unit: Unit) -> list[Path]:
    """The source and all it includes; empty if it cannot be preprocessed."""
    result = subprocess.run(
        [*unit.command, "-M"], cwd=unit.directory, capture_output=True, text=True, check=False
    )
    if result.returncode != 0:
        return []
    _, *names = shlex.split(result.stdout.replace("\\\n", " "))
    return [Path(os.path.normpath(unit.directory / name)) for name in names]


@functools.cache
def file_digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


@functools.cache
def tool_identity() -> list[str]:
    version = subprocess.check_output(["clang-tidy", "--version"], text=True)
    return [version, file_digest(ROOT / ".clang-tidy"), file_digest(Path(__file__))]


def cache_key(unit: Unit) -> str:
    parts = [*tool_identity(), *unit.command]
    parts += [f"{path} {file_digest(path)}" for path in inputs(unit)]
    return hashlib.sha256("\0".join(parts).replace(str(ROOT), "").encode()).hexdigest()


def check(unit: Unit, build: Path) -> bool:
    marker = PASSED / cache_key(unit)
    if marker.exists():
        return True
    result = subprocess.run(
        ["clang-tidy", "--quiet", f"--config-file={ROOT}/.clang-tidy", "-p", build, unit.source],
        capture_output=True,
        text=True,
        check=False,
    )
    if result.returncode != 0:
        print(result.stdout + result.stderr, end="", flush=True)
        return False
    if inputs(unit):
        PASSED.mkdir(parents=True, exist_ok=True)
        marker.touch()
    return True


def select_units(files: list[Path], units: list[Unit]) -> tuple[list[Unit], list[Path]]:
    """Returns units that between them compile all the files, and the files that none compiles."""
    selected = [unit for unit in units if unit.source in files]
    unused = []
    for file in files:
        if any(file == unit.source or file in inputs(unit) for unit in selected):
            continue
        nearest_first = sorted(
            units,
            key=lambda unit: (unit.source.stem != file.stem, unit.source.parent != file.parent),
        )
        user = next((unit for unit in nearest_first if file in inputs(unit)), None)
        if user:
            selected.append(user)
        else:
            unused.append(file)
    return selected, unused


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--build", type=Path, required=True, help="holds compile_commands.json")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("files", type=Path, nargs="+")
    options = parser.parse_args()
    build = options.build.resolve()
    files = [file.resolve() for file in options.files]
    units = read_units(build)

    with ThreadPoolExecutor(options.jobs) as pool:
        # Preprocess in parallel; select_units would do it one source at a time.
        list(pool.map(inputs, [unit for unit in units if unit.source in files]))
        selected, unused = select_units(files, units)
        for file in unused:
            print(f"{file}: error: no target compiles or includes this file", flush=True)
        passed = list(pool.map(lambda unit: check(unit, build), selected))
    print(f"{sum(passed)} of {len(passed)} sources are clean")
    return 0 if all(passed) and not unused else 1


if __name__ == "__main__":
    sys.exit(main())
