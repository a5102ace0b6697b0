"""What the studies of real data share: their options, and steps that keep their output."""

import argparse
import json
import shlex
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Table = NDArray[np.float64]
Report = dict[str, Any]


def parse_options(description: str, data: str, steps: list[str]) -> argparse.Namespace:
    built = Path(__file__).resolve().parents[1] / "build/release/bin"
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help=data)
    parser.add_argument("--out", type=Path, required=True, help="a folder for all the steps")
    parser.add_argument("--step", choices=steps, help="run only this one")
    parser.add_argument("--every", type=int, default=1, help="use a random one row in so many")
    parser.add_argument("--bin", type=Path, default=built, help="the folder of hcov")
    options = parser.parse_args()
    if options.every < 1:
        parser.error("--every must be 1 or more")
    options.steps = [options.step] if options.step else steps
    return options


def read_table(path: Path, every: int = 1) -> Table:
    """The rows of a CSV file with a header, or a share of them that is the same each time."""
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    return np.asarray(table[np.random.default_rng(0).permutation(len(table)) % every == 0])


@dataclass
class Study:
    """Runs hcov in one folder, with a folder within it for each step."""

    programs: Path
    folder: Path

    def keep(self, name: str, values: Table) -> None:
        """Saves an input, and refuses to mix it with steps that ran on another."""
        path = self.folder / f"{name}.npy"
        if path.exists() and not np.array_equal(np.load(path), values):
            raise SystemExit(f"{path} holds other data; give another --out")
        self.folder.mkdir(parents=True, exist_ok=True)
        np.save(path, values)

    def has(self, step: str) -> bool:
        return (self.folder / step / "report.json").exists()

    def run(self, step: str, line: str) -> Report:
        """Runs a command, unless an earlier run finished it."""
        if not self.has(step):
            words = [*line.split(), "--out", step]
            print("hcov", shlex.join(words), flush=True)
            status = subprocess.call([self.programs.resolve() / "hcov", *words], cwd=self.folder)
            if status != 0:
                raise SystemExit(status)
        return self.report(step)

    def report(self, step: str) -> Report:
        if not self.has(step):
            raise SystemExit(f"run the step {step} first")
        report: Report = json.loads((self.folder / step / "report.json").read_text())
        return report

    def result(self, step: str, name: str) -> Table:
        return np.asarray(np.load(self.folder / step / f"{name}.npy"))

    def fitted(self, step: str) -> str:
        """The options that give a step's fit to another command."""
        report = self.report(step)
        return f"--kernel {report['kernel']} --noise {report['noise']!r}"
