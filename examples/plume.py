"""Tracks a growing CO₂ plume through time-lapse crosswell surveys, with a long-lived filter.

    python examples/plume.py --out plume.png

It starts an hcovd of its own, and needs NumPy and Matplotlib. The state is the change in slowness
since the baseline survey (ms/m); the data are the delays of the rays (ms).
"""

import argparse
import contextlib
import os
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

Field = NDArray[np.float64]

WIDTH, DEPTH = 30.0, 24.0  # Of the section between the wells, in metres.
SOURCES, RECEIVERS = 12, 24
NOISE_SD = 0.005
# What the filter expects of the change from one survey to the next: small, and layered.
KERNEL = "matern(nu=1.5,length=[10,3],variance=4e-6)"
SHOWN_STEPS = 4


@dataclass
class Snapshot:
    step: int
    truth: Field
    mean: Field
    deviation: Field


def plume(x: Field, z: Field, time: float) -> Field:
    """Gas that spreads up a dipping layer from the left well, and leaks upward from time 0.4."""
    layer = 17 - 0.15 * x
    body = np.exp(-(((x - 3 - 6 * time) / (3 + 10 * time)) ** 2) - ((z - layer) / (1 + time)) ** 2)
    leak = np.exp(-(((x - 17) / 5) ** 2) - ((z - 7) / 1.6) ** 2)
    return np.asarray(0.05 * (np.sqrt(time) * body + max(time - 0.4, 0) * leak))


@contextlib.contextmanager
def server(programs: Path) -> Iterator[str]:
    """Runs an hcovd on a free port, and gives its address."""
    command = [str(programs / "hcovd"), "--listen", "127.0.0.1:0"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, env=own_settings()
    ) as hcovd:
        try:
            assert hcovd.stdout is not None
            ready = hcovd.stdout.readline()
            if not ready:
                raise SystemExit(f"{command[0]} did not start")
            yield ready.split()[-1]
        finally:
            hcovd.terminate()


def own_settings() -> dict[str, str]:
    """The environment, less any settings for another server."""
    return {name: value for name, value in os.environ.items() if not name.startswith("HCOV")}


def track(programs: Path, address: str, folder: Path, cells: int, steps: int) -> Iterator[Snapshot]:
    def hcov(line: str) -> None:
        command = [str(programs / "hcov"), *line.split(), "--server", address]
        subprocess.run(command, cwd=folder, env=own_settings(), check=True, stdout=subprocess.PIPE)

    rows = round(cells * DEPTH / WIDTH)
    x, z = np.meshgrid(
        (np.arange(cells) + 0.5) * WIDTH / cells, (np.arange(rows) + 0.5) * DEPTH / rows
    )
    grid = f"--grid 0:{WIDTH}:{cells},0:{DEPTH}:{rows}"
    survey = f"rays {grid} --crosswell {SOURCES},{RECEIVERS} --out survey"

    hcov(survey)
    hcov(
        f"filter create plume {grid} --kernel {KERNEL} --rays survey/rays.npy --noise-sd {NOISE_SD}"
    )
    for step in range(1, steps + 1):
        truth = plume(x, z, step / steps)
        np.save(folder / "truth.npy", truth.ravel())
        hcov(f"{survey} --field truth.npy --noise-sd {NOISE_SD} --seed {step}")
        hcov(f"filter step plume --step {step} --obs survey/times.npy --variance --out now")
        mean = np.load(folder / "now/mean.npy").reshape(truth.shape)
        variance = np.load(folder / "now/variance.npy").reshape(truth.shape)
        error = np.linalg.norm(mean - truth) / np.linalg.norm(truth)
        print(f"survey {step}: error of the mean {error:.0%}")
        yield Snapshot(step, truth, mean, np.sqrt(variance))
    hcov("filter delete plume")


def draw(snapshots: list[Snapshot], path: Path) -> None:
    rows = [
        ("Truth", "viridis", [shot.truth for shot in snapshots]),
        ("Mean", "viridis", [shot.mean for shot in snapshots]),
        ("Standard deviation", "magma", [shot.deviation for shot in snapshots]),
    ]
    figure = Figure(figsize=(2.2 * len(snapshots) + 1.4, 5.8), layout="constrained")
    panels = figure.subplots(3, len(snapshots), sharex=True, sharey=True, squeeze=False)
    for row, (name, palette, fields) in zip(panels, rows, strict=True):
        top = np.max(fields if palette == "magma" else snapshots[-1].truth)
        for panel, field in zip(row, fields, strict=True):
            image = panel.imshow(field, cmap=palette, vmin=0, vmax=top, extent=(0, WIDTH, DEPTH, 0))
        row[0].set_ylabel(f"{name}\ndepth (m)")
        figure.colorbar(image, ax=row, label="ms/m", shrink=0.9)
    for column, shot in zip(panels.T, snapshots, strict=True):
        column[0].set_title(f"Survey {shot.step}")
        column[-1].set_xlabel("x (m)")
    figure.savefig(path, dpi=85)


def main() -> None:
    built = Path(__file__).resolve().parents[1] / "build/release/bin"
    parser = argparse.ArgumentParser(description="Track a plume with a Kalman filter.")
    parser.add_argument("--bin", type=Path, default=built, help="the folder of hcov and hcovd")
    parser.add_argument("--cells", type=int, default=150, help="cells from well to well")
    parser.add_argument("--steps", type=int, default=20, help="the number of surveys")
    parser.add_argument("--out", type=Path, default=Path("plume.png"), help="the picture")
    options = parser.parse_args()
    if options.cells < 1 or options.steps < 1:
        parser.error("--cells and --steps must be 1 or more")

    programs = options.bin.resolve()
    shown = np.linspace(options.steps / 10, options.steps, SHOWN_STEPS).round().clip(1)
    with server(programs) as address, tempfile.TemporaryDirectory() as folder:
        history = track(programs, address, Path(folder), options.cells, options.steps)
        snapshots = [shot for shot in history if shot.step in shown]
    draw(snapshots, options.out)
    print(f"wrote {options.out}")


if __name__ == "__main__":
    main()
