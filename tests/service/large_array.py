"""Sends an array of more than 2 GiB through a real hcovd and checks all that comes back."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.cli import dense
from tests.programs import Hcovd
from tests.service.team import logged

UNKNOWNS = 64
VECTORS = 4_400_000
STEP = 200_000


def main():
    starts = range(0, VECTORS, STEP)
    x = np.lib.format.open_memmap("x.npy", "w+", float, (UNKNOWNS, VECTORS), fortran_order=True)
    assert x.nbytes > 2**31
    rng = np.random.default_rng(0)
    for start in starts:
        x[:, start : start + STEP] = rng.uniform(-1, 1, (STEP, UNKNOWNS)).T

    axes = [(0, 8, UNKNOWNS)]
    with Hcovd("--store store", "log") as server:
        began = time.monotonic()
        server.hcov(f"matvec {dense.grid_option(axes)} --kernel exponential --x x.npy")
        seconds = time.monotonic() - began
        assert server.stop() == 0
        assert [record["status"] for record in logged(server, "Upload")] == ["OK"]
    stored = sum(path.stat().st_size for path in Path("store").rglob("*"))
    assert stored < 2**20, "the operand was stored"

    y = np.load("out/y.npy", mmap_mode="r")
    assert y.shape == x.shape
    q = dense.exponential(dense.centres(axes), 1)
    error = np.max([np.abs(y[:, s : s + STEP] - q @ x[:, s : s + STEP]).max() for s in starts])
    assert error <= 1e-12, error
    print(f"{x.nbytes / 2**30:.2f} GiB each way in {seconds:.1f} s; largest error {error:.1e}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        main()
