import contextlib
import os
import pty
import socket
import subprocess
from pathlib import Path

import numpy as np
import pytest

GRID = "--grid 0:2:2,0:2:2"
MATVEC = f"matvec {GRID} --kernel exponential --x four.txt"
INVERT = f"invert {GRID} --kernel exponential --rays rays.txt --obs two.txt"

FILES = {
    "four.txt": "1\n2\n3\n4\n",
    "two.txt": "1\n2\n",
    "negative.txt": "1\n-2\n",
    "gap.csv": "x,y\n0,0\n1,\n2,0\n3,1\n",
    "rays.txt": "0 0.5 2 0.5\n0 1.5 2 1.5\n",
    "outside.txt": "0 0.5 2 0.5\n0 1.5 3 1.5\n",
    "bad.mtx": "%%MatrixMarket matrix coordinate real general\n2 4 1\n3 1 1\n",
}

BAD_INPUTS = [
    ("krig", "unknown command 'krig'"),
    (f"{MATVEC} --kernal gaussian", "unknown option '--kernal'"),
    (f"matvec {GRID} --kernel exponential", "--x is required"),
    (f"matvec {GRID} --x four.txt", "--kernel or --covariance is required"),
    ("matvec --kernel exponential --x four.txt", "--grid or --points is required"),
    (f"{MATVEC} --points four.txt", "--grid and --points"),
    (f"{MATVEC} --tol 1e-3 --tol 1e-4", "--tol"),
    (MATVEC.replace("exponential", "exponentail"), "exponentail"),
    (MATVEC.replace("exponential", "exponential(length=-1)"), "length"),
    (MATVEC.replace("0:2:2,", "0:2,"), "--grid: '0:2'"),
    (MATVEC.replace("0:2:2,", "2:0:2,"), "ascending"),
    (MATVEC.replace("0:2:2", "0:2:4294967296"), "at most"),
    (MATVEC.replace("four", "two"), "two.txt has 2 rows and 1 column; it must have a row for each"),
    (MATVEC.replace("four", "absent"), "--x: absent.txt: cannot be read"),
    (MATVEC.replace(GRID, "--points gap.csv"), "--points: gap.csv, line 3, column 2"),
    (MATVEC.replace(GRID, "--points infinite.npy"), "infinite.npy, row 2, column 1: inf"),
    (f"{MATVEC} --tol tight", "--tol: 'tight'"),
    (f"{MATVEC} --tol 0", "tol"),
    (f"{MATVEC} --method magic", "magic"),
    (f"{MATVEC} --format xls", "--format: 'xls'"),
    (f"{MATVEC} --server 7400", "HOST:PORT"),
    ("matvec --covariance rays.txt --x two.txt", "square"),
    (INVERT.replace("rays.txt", "outside.txt"), "row 2"),
    (INVERT.replace("rays.txt", "rays.txt:1-3"), "must have 4 columns"),
    (INVERT.replace("two", "four"), "each of the 2 rays"),
    (INVERT.replace("two", "rays"), "one column"),
    (INVERT.replace(GRID, "--points four.txt"), "--rays needs"),
    (INVERT.replace("--rays rays.txt", "--operator two.txt"), "each of the 4 unknowns"),
    (INVERT.replace("--rays rays.txt", "--operator bad.mtx"), "bad.mtx, line 3: row '3'"),
    (f"{INVERT} --noise -1", "--noise: -1"),
    (f"{INVERT} --noise nan", "--noise: 'nan'"),
    (f"{INVERT} --noise-sd negative.txt", "--noise-sd: -2 in row 2"),
    (f"{INVERT} --noise 1 --noise-sd 1", "only one"),
    (f"{INVERT} --drift cubic", "--drift: 'cubic'"),
    (f"{INVERT} --noise 1 --drift linear", "drift"),
    (f"rays {GRID} --crosswell 12", "SOURCES,RECEIVERS"),
    (f"rays {GRID} --crosswell 2,2 --noise-sd 1", "--field"),
]


@pytest.fixture(autouse=True)
def input_files(work_in_scratch_folder):
    for name, text in FILES.items():
        Path(name).write_text(text)
    np.save("infinite.npy", [0, np.inf, 2, 3])


@pytest.mark.parametrize(("line", "message"), BAD_INPUTS)
def test_bad_input(hcov, line, message):
    before = set(Path().iterdir())
    run = hcov(line, out="new/out", status=2)
    assert message in run.stderr
    assert run.stdout == ""
    assert set(Path().iterdir()) == before


def test_a_failed_run_keeps_earlier_results(hcov):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in Path("out").iterdir()}

    hcov(INVERT)
    Path("out/variance.npy").mkdir()
    before = contents()
    hcov(f"{INVERT} --noise 1 --drift linear", status=2)
    assert "variance.npy is a folder" in hcov(f"{INVERT} --noise 1 --variance", status=2).stderr
    assert contents() == before


def test_an_unusable_folder_is_found_before_the_inputs_are_read(hcov):
    run = hcov(MATVEC.replace("four", "absent"), out="two.txt/out", status=2)
    assert "--out: two.txt/out" in run.stderr


def test_an_unreachable_server_is_not_bad_input(hcov):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        assert address in hcov(f"{MATVEC} --server {address}", status=1).stderr
    assert not Path("out").exists()


@pytest.mark.parametrize("grid", ["--grid -.5:1.5:2,-2:0:2", "--grid=-0.5:1.5:2,-2:0:2"])
def test_negative_values(hcov, grid):
    expected = hcov(MATVEC)["y"]
    np.testing.assert_allclose(hcov(MATVEC.replace(GRID, grid))["y"], expected)


@pytest.mark.parametrize("command", ["matvec", "invert", "rays"])
def test_help_has_examples(hcov, command):
    assert command in hcov("--help", out=None).stdout
    assert f"Examples:\n  hcov {command} --" in hcov(f"{command} --help", out=None).stdout


def test_progress_shows_on_a_terminal(program):
    line = "invert --grid 0:2:300,0:2:300 --kernel exponential --rays rays.txt --obs two.txt"
    screen, terminal = pty.openpty()
    shown = b""
    with subprocess.Popen([program, *line.split(), "--out", "out"], stderr=terminal) as process:
        os.close(terminal)
        with contextlib.suppress(OSError):  # Linux reports the end of a terminal as an error.
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert process.returncode == 0
    assert b"%" in shown
    assert shown.endswith(b"\r\033[K")
