"""Fixtures that run the built programs."""

import json
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[2]
BIN = Path(os.environ.get("HCOV_BIN", ROOT / "build/release/bin")).resolve()


@dataclass
class Run:
    stdout: str
    stderr: str
    out: Path

    def __getitem__(self, name):
        return np.load(self.out / f"{name}.npy")

    @property
    def report(self):
        return json.loads((self.out / "report.json").read_text())


@pytest.fixture(autouse=True)
def work_in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HCOV_SERVER", raising=False)


@pytest.fixture
def program():
    return BIN / "hcov"


@pytest.fixture
def hcov(program):
    """Runs a command line, split at spaces, and checks its exit status."""

    def run(line, out="out", status=0):
        words = line.split() + (["--out", out] if out else [])
        done = subprocess.run(
            [program, *words], capture_output=True, text=True, timeout=600, check=False
        )
        assert done.returncode == status, done.stderr
        return Run(done.stdout, done.stderr, Path(out or "."))

    return run


@pytest.fixture
def server():
    """The address of a fresh hcovd on loopback."""
    command = [BIN / "hcovd", "--listen", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            line = process.stdout.readline()
            assert line.startswith("listening on ")
            yield line.split()[-1]
        finally:
            process.kill()


@pytest.fixture
def real_data():
    """Links the folder of real data sets as `data`."""
    folder = ROOT.parent / "shared/data"
    if not folder.is_dir():
        pytest.skip("the real data sets are absent")
    Path("data").symlink_to(folder)
