"""Estimates a continent's CO₂ fluxes from towers, and their regional totals with uncertainty.

    python examples/flux.py --out flux

The continent, the towers, the winds and the fluxes are made up. The true fluxes are a draw from the
prior, so about 95% of the totals should lie within two posterior standard deviations of the truth.
It needs NumPy, SciPy and Matplotlib.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse
from matplotlib.figure import Figure
from study import Study, Table

WEST, EAST, SOUTH, NORTH = -130.0, -60.0, 20.0, 60.0
STEP = 0.25  # In days.
MEMORY = 12  # The steps before an observation that its footprint reaches.
NOISE = 0.25  # In ppm².
TRUE_MEAN = -0.5  # In µmol/m²/s.
TO_TERAGRAMS = 12.011 * 86400 * 1e-12  # From km² µmol/m²/s to Tg of carbon a day.
NAMES = ["South-west", "South", "South-east", "North-west", "North", "North-east"]
# There is none in the north-west.
TOWERS = np.array(
    [[-112, 33], [-101, 31], [-97, 37], [-92, 45], [-86, 34], [-82, 42], [-78, 37], [-75, 46.0]]
)


@dataclass
class Continent:
    land: np.ndarray[tuple[int, ...], np.dtype[np.bool_]]  # A map, southernmost row first.
    lon: Table  # This and the rest have a value per land cell.
    lat: Table
    areas: Table
    regions: Table

    def as_map(self, values: Table) -> Table:
        cells = np.full(self.land.shape, np.nan)
        cells[self.land] = values
        return cells


def make_continent(degrees: float) -> Continent:
    lon, lat = np.meshgrid(
        np.arange(WEST + degrees / 2, EAST, degrees), np.arange(SOUTH + degrees / 2, NORTH, degrees)
    )
    x, y = (lon + 95) / 30, (lat - 40) / 16
    angle = np.arctan2(y, x)
    land = np.hypot(x, y) < 1 + 0.12 * np.sin(3 * angle + 1) + 0.07 * np.cos(7 * angle)
    lon, lat = lon[land], lat[land]
    south, north = np.sin(np.radians([lat - degrees / 2, lat + degrees / 2]))
    areas = 6371**2 * np.radians(degrees) * (north - south)
    regions = 1.0 + np.digitize(lon, [-105, -86]) + 3 * (lat > 40)
    return Continent(land, lon, lat, areas, regions)


def make_footprints(continent: Continent, steps: int) -> scipy.sparse.csr_array:
    """H, in ppm per µmol/m²/s: a puff that widens and fades upwind, from each tower twice a day."""
    rng = np.random.default_rng(1)
    age = np.arange(MEMORY)[:, None]
    width = 130 + 35 * age  # In km.
    rows = []
    for step in range(MEMORY - 1, steps, 2):
        for lon, lat in TOWERS:
            bearing = rng.normal(np.pi, 1.1)
            east = 111 * np.cos(np.radians(lat)) * (continent.lon - lon) - 80 * age * np.cos(
                bearing
            )
            north = 111 * (continent.lat - lat) - 80 * age * np.sin(bearing)
            puff = np.exp(-(east**2 + north**2) / (2 * width**2))
            weights = puff * (puff > 0.02) * continent.areas / (2 * np.pi * width**2) * 0.8**age
            row = np.zeros((steps, len(continent.lon)))
            row[step - age[:, 0]] = weights
            rows.append(scipy.sparse.csr_array(row.reshape(1, -1)))
    return scipy.sparse.csr_array(scipy.sparse.vstack(rows))


def print_totals(study: Study, continent: Continent, truth: Table) -> None:
    rows = np.loadtxt(study.folder / "totals/aggregates.csv", delimiter=",", skiprows=1)
    true = np.bincount(continent.regions.astype(int) - 1, continent.areas * truth)
    print("\nRegion       Truth  Estimate  Prior sd  Posterior sd  Reduction   (Tg C a day)")
    for name, total, (_, _, mean, before, after, reduction) in zip(NAMES, true, rows, strict=True):
        values = TO_TERAGRAMS * np.array([total, mean, before, after])
        print("{:<11}{:7.2f}{:10.2f}{:10.2f}{:14.2f}{:11.0%}".format(name, *values, reduction))
    # The regions' errors are correlated, so their sum needs the whole covariance.
    covariance = study.result("totals", "aggregate_covariance")
    whole = [true.sum(), rows[:, 2].sum(), covariance.sum() ** 0.5, covariance.trace() ** 0.5]
    print(
        "{:<11}{:7.2f}{:10.2f}{:24.2f}   ({:.2f} if the regions were independent)".format(
            "Continent", *TO_TERAGRAMS * np.array(whole)
        )
    )


def draw(study: Study, continent: Continent, truth: Table, path: Path) -> None:
    rows = np.loadtxt(study.folder / "cells/aggregates.csv", delimiter=",", skiprows=1)
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    extent = (WEST, EAST, SOUTH, NORTH)
    limit = np.abs(truth).max()
    maps = [
        ("True mean flux", truth, "RdBu_r", -limit, limit),
        ("Estimate", rows[:, 2], "RdBu_r", -limit, limit),
        ("Uncertainty reduction", rows[:, 5], "viridis", None, None),
    ]
    for panel, (title, values, palette, low, high) in zip(panels, maps, strict=True):
        cells = continent.as_map(values)
        image = panel.imshow(cells, palette, vmin=low, vmax=high, origin="lower", extent=extent)
        panel.vlines([-105, -86], SOUTH, NORTH, "0.4", linewidth=0.6)
        panel.hlines(40, WEST, EAST, "0.4", linewidth=0.6)
        panel.plot(*TOWERS.T, "k^", markeredgecolor="white")
        panel.set(title=title, xlabel="longitude", aspect=1.3, facecolor="0.85")
        if panel is not panels[0]:
            figure.colorbar(image, ax=panel, shrink=0.8, label="" if low is None else "µmol/m²/s")
    panels[0].set_ylabel("latitude")
    figure.savefig(path, dpi=80)


def main() -> None:
    built = Path(__file__).resolve().parents[1] / "build/release/bin"
    parser = argparse.ArgumentParser(description="Invert made-up tower data for CO₂ fluxes.")
    parser.add_argument("--bin", type=Path, default=built, help="the folder of hcov")
    parser.add_argument("--degrees", type=int, choices=[1, 2, 5], default=1, help="of a cell")
    parser.add_argument("--days", type=int, default=30, help="the length of the record")
    parser.add_argument("--out", type=Path, required=True, help="a folder for all the steps")
    options = parser.parse_args()
    steps = round(options.days / STEP)
    if steps < MEMORY:
        parser.error(f"--days must be {MEMORY * STEP:g} or more")

    study = Study(options.bin, options.out)
    continent = make_continent(options.degrees)
    study.keep("land", continent.land.astype(float))
    study.keep("times", STEP * np.arange(steps, dtype=float))
    study.keep("regions", continent.regions)
    rows, columns = continent.land.shape
    prior = (
        f"--grid {WEST:g}:{EAST:g}:{columns},{SOUTH:g}:{NORTH:g}:{rows} --lonlat --mask land.npy "
        "--kernel exponential(length=700,variance=4) "
        "--times times.npy --time-kernel exponential(length=10)"
    )
    study.run("truth", f"sample {prior} --samples 1 --seed 1 --prior-mean {TRUE_MEAN}")
    truth = study.result("truth", "samples").ravel()

    footprints = make_footprints(continent, steps)
    scipy.sparse.save_npz(study.folder / "footprints.npz", footprints, compressed=False)
    noise = np.random.default_rng(2).normal(0, NOISE**0.5, footprints.shape[0])
    study.keep("ppm", footprints @ truth + noise)
    inversion = f"invert {prior} --operator footprints.npz --obs ppm.npy --noise {NOISE}"
    study.run("totals", f"{inversion} --regions regions.npy")
    study.run("cells", f"{inversion} --windows {steps} --no-aggregate-covariance")

    true_means = truth.reshape(steps, -1).mean(axis=0)
    print_totals(study, continent, true_means)
    draw(study, continent, true_means, study.folder / "flux.png")
    print(f"wrote {study.folder / 'flux.png'}")


if __name__ == "__main__":
    main()
