"""Chooses the length and the depth of a crosswell source array, for imaging a CO₂ plume.

    python examples/design.py --out design.png

The wells, the grid, the prior and the noise are those of Ambikasaran, Li, Kitanidis and Darve,
"Large-scale stochastic linear inversion using hierarchical matrices", section 5.2. The plume and
the 25 arrays are our own. It starts an hcovd of its own, and needs NumPy and Matplotlib.
"""

import argparse
import itertools
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from serving import own_settings, server

Field = NDArray[np.float64]

WIDTH, TOP, BOTTOM = 30.0, 1620.0, 1680.0  # Of the section between the wells, in metres.
SOURCES, RECEIVERS = 6, 48
LENGTHS = [6, 12, 18, 24, 30]
CENTRES = [1645, 1650, 1655, 1660, 1665]
ARRAYS = list(itertools.product(LENGTHS, CENTRES))
KERNEL = "linear(length=90)"
NOISE = 1e-5


@dataclass
class Study:
    truth: Field
    variances: Field  # The two scores, in the order of ARRAYS.
    errors: Field
    mean: Field  # From the array with the least error.


def plume(x: Field, z: Field) -> Field:
    """The rise in slowness (0.1 ms/m), as gas from the left well at 1665 m climbs to a seal."""
    seal = 1658 - 0.3 * x
    sheet = np.exp(-((x / 26) ** 4) - ((z - seal) / (3.5 - x / 20)) ** 2)
    column = np.exp(-((x / 7) ** 2) - ((z - 1663) / 4.5) ** 2)
    return np.asarray(0.4 * np.hypot(sheet, column))


def source_depths(length: float, centre: float) -> Field:
    return np.linspace(centre - length / 2, centre + length / 2, SOURCES, dtype=np.float64)


def rays(length: float, centre: float) -> Field:
    receivers = TOP + (np.arange(RECEIVERS) + 0.5) * (BOTTOM - TOP) / RECEIVERS
    pairs = itertools.product(source_depths(length, centre), receivers)
    return np.array([[0, source, WIDTH, receiver] for source, receiver in pairs])


def run_study(programs: Path, address: str, folder: Path, columns: int, rows: int) -> Study:
    grid = f"--grid 0:{WIDTH}:{columns},{TOP}:{BOTTOM}:{rows}"
    model = f"{grid} --kernel {KERNEL} --noise {NOISE} --drift constant"

    def hcov(line: str, result: str) -> Field:
        command = [str(programs / "hcov"), *line.split(), "--server", address, "--out", "out"]
        subprocess.run(command, cwd=folder, env=own_settings(), check=True, stdout=subprocess.PIPE)
        return np.asarray(np.load(folder / f"out/{result}.npy"))

    def score(name: str, options: str) -> Field:
        start = time.monotonic()
        line = f"design {model} --rays all.npy --candidate labels.npy {options}"
        scores = hcov(line, "scores")[:, 1]
        length, centre = ARRAYS[scores.argmin()]
        print(
            f"{name}: least {scores.min():.4g}, for a length of {length} m centred at {centre} m;"
            f" most {scores.max():.4g}; {time.monotonic() - start:.1f} s"
        )
        return scores

    x, z = np.meshgrid(
        (np.arange(columns) + 0.5) * WIDTH / columns,
        TOP + (np.arange(rows) + 0.5) * (BOTTOM - TOP) / rows,
    )
    truth = plume(x, z)
    np.save(folder / "truth.npy", truth.ravel())
    np.save(folder / "all.npy", np.vstack([rays(*array) for array in ARRAYS]))
    np.save(folder / "labels.npy", np.arange(len(ARRAYS)).repeat(SOURCES * RECEIVERS))
    errors = score("relative error", "--truth truth.npy")
    variances = score("mean variance", "")

    np.save(folder / "best.npy", rays(*ARRAYS[errors.argmin()]))
    np.save(folder / "times.npy", hcov(f"rays {grid} --rays best.npy --field truth.npy", "times"))
    mean = hcov(f"invert {model} --rays best.npy --obs times.npy", "mean").reshape(truth.shape)
    print(f"best reconstruction: error {np.linalg.norm(mean - truth) / np.linalg.norm(truth):.4g}")
    return Study(truth, variances, errors, mean)


def draw_scores(panel: Axes, title: str, scores: Field) -> None:
    table = scores.reshape(len(LENGTHS), len(CENTRES)).T
    panel.imshow(table, cmap="Blues_r", aspect="auto", vmax=1.1 * table.max())
    for (row, column), value in np.ndenumerate(table):
        colour = "white" if value < 0.6 * table.min() + 0.44 * table.max() else "black"
        weight = "bold" if value == table.min() else "normal"
        panel.text(
            column, row, f"{value:#.3g}", ha="center", va="center", color=colour, weight=weight
        )
    panel.set_xticks(range(len(LENGTHS)), map(str, LENGTHS))
    panel.set_yticks(range(len(CENTRES)), map(str, CENTRES))
    panel.set(title=title, xlabel="array length (m)", ylabel="array centre (m)")


def draw(study: Study, path: Path) -> None:
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    truth, mean, errors, variances = figure.subplots(1, 4, width_ratios=[2, 2, 3, 3])
    for panel, title, field in [(truth, "Plume", study.truth), (mean, "Best array", study.mean)]:
        image = panel.imshow(field, vmin=0, vmax=study.truth.max(), extent=(0, WIDTH, BOTTOM, TOP))
        panel.set(title=title, xlabel="x (m)")
    truth.set_ylabel("depth (m)")
    mean.tick_params(labelleft=False)
    depths = source_depths(*ARRAYS[study.errors.argmin()])
    mean.plot(np.zeros(SOURCES), depths, "r*", markersize=9, clip_on=False, zorder=3)
    figure.colorbar(image, ax=mean, label="rise in slowness (0.1 ms/m)", shrink=0.9)
    draw_scores(errors, "Relative error", study.errors)
    draw_scores(variances, "Mean posterior variance × 100", 100 * study.variances)
    figure.savefig(path, dpi=80)


def main() -> None:
    built = Path(__file__).resolve().parents[1] / "build/release/bin"
    parser = argparse.ArgumentParser(description="Score 25 source arrays for a crosswell survey.")
    parser.add_argument("--bin", type=Path, default=built, help="the folder of hcov and hcovd")
    parser.add_argument("--columns", type=int, default=237, help="cells from well to well")
    parser.add_argument("--rows", type=int, default=217, help="cells from top to bottom")
    parser.add_argument("--out", type=Path, default=Path("design.png"), help="the picture")
    options = parser.parse_args()
    if options.columns < 2 or options.rows < 2:
        parser.error("--columns and --rows must be 2 or more")

    programs = options.bin.resolve()
    with server(programs) as address, tempfile.TemporaryDirectory() as folder:
        study = run_study(programs, address, Path(folder), options.columns, options.rows)
    draw(study, options.out)
    print(f"wrote {options.out}")


if __name__ == "__main__":
    main()
