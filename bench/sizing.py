"""Prints the sizing table of docs/deployment.md: what one model costs a server with a store."""

import json
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bench import crosswell
from bench.measure import Command, Setup, measure, serve


def inversion(folder: Path, cells: int) -> Command:
    survey = crosswell.Survey(math.isqrt(cells))
    np.save(folder / "rays.npy", crosswell.rays())
    np.save(folder / "times.npy", survey.travel_times(survey.centres(), 1))
    data = [f"--rays={folder}/rays.npy", f"--obs={folder}/times.npy", f"--noise={crosswell.NOISE}"]
    return ["invert", survey.grid_option, "--kernel=exponential(length=10)", *data, "--variance"]


def scattered(folder: Path, size: int, dimension: int) -> Command:
    rng = np.random.default_rng(0)
    np.save(folder / "points.npy", rng.uniform(size=(size, dimension)))
    np.save(folder / "x.npy", rng.standard_normal(size))
    return [f"--points={folder}/points.npy", "--kernel=exponential(length=0.1)"]


def jobs(folder: Path) -> Iterator[tuple[str, int, Command]]:
    for size in (40_000, 360_000, 2_250_000):
        yield "Inversion on a grid", size, inversion(folder, size)
    for dimension, size in ((2, 30_000), (2, 300_000), (3, 30_000), (3, 100_000)):
        model = scattered(folder, size, dimension)
        yield f"Product, {dimension}D", size, ["matvec", *model, f"--x={folder}/x.npy"]
    for size in (20_000, 200_000):
        system = [*scattered(folder, size, 2), f"--rhs={folder}/x.npy", "--noise=0.01"]
        yield "Solve and log-determinant, 2D", size, ["solve", *system, "--logdet"]


def costs(setup: Setup, job: Command) -> list[str]:
    store, out = setup.scratch / "store", setup.scratch / "out"
    with serve(setup, "--store", store) as server:
        command: Command = [setup.programs / "hcov", *job, "--server", server.address, "--out", out]
        cold, warm = (measure(command).seconds for _ in range(2))
        peak = server.peak_bytes()
    cached = json.loads((out / "report.json").read_text())["bytes"]
    stored = sum(file.stat().st_size for file in store.glob("cache/*"))
    shutil.rmtree(store)
    return [f"{cold:.2f}", f"{warm:.2f}", *(f"{n / 1e6:,.0f}" for n in (cached, peak, stored))]


def main() -> None:
    programs = Path(os.environ.get("HCOV_BIN", "build/release/bin")).resolve()
    print("| Job | Unknowns | Cold, s | Warm, s | Cache, MB | Peak, MB | Store, MB |")
    print("|---" * 7 + "|")
    with tempfile.TemporaryDirectory(prefix="hcov-sizing-") as scratch:
        setup = Setup(programs, Path(scratch), Path(scratch), 1.0)
        for name, size, job in jobs(setup.scratch):
            print("|", " | ".join([name, f"{size:,}", *costs(setup, job)]), "|", flush=True)


if __name__ == "__main__":
    main()
