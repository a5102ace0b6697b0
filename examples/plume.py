"""Tracks a growing CO₂ plume through crosswell surveys at uneven times.

    python examples/plume.py --out plume.png

It needs hcov's Python package and Matplotlib. The state is the change in slowness since the
baseline survey (ms/m); the data are the delays of the rays (ms).
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import hcov

Field = NDArray[np.float64]

WIDTH, DEPTH = 30.0, 24.0  # Of the section between the wells, in metres.
SOURCES, RECEIVERS = 8, 12
NOISE_SD = 0.05
DAYS = 120.0
# The gas in a metre of the section's thickness, in kg, for each m² × ms/m.
GAS_PER_SLOWNESS = 900.0


class Site:
    """A made-up plume and its surveys, which are more frequent at first."""

    def __init__(self, cells: int = 100, surveys: int = 20) -> None:
        self.grid = hcov.Grid((0, WIDTH, cells), (0, DEPTH, round(cells * DEPTH / WIDTH)))
        self.days = DAYS * (np.arange(1, surveys + 1) / surveys) ** 1.4
        left, right = ((np.arange(n) + 0.5) * DEPTH / n for n in (SOURCES, RECEIVERS))
        self.rays = hcov.Rays([(0, start, WIDTH, end) for start in left for end in right])
        self.truth = np.array([self._plume(day / DAYS) for day in self.days])
        delays = (self.rays.matrix(self.grid) @ self.truth.T).T
        self.delays = np.random.default_rng(1).normal(delays, NOISE_SD)
        self.mass = np.full(self.grid.size, GAS_PER_SLOWNESS * WIDTH * DEPTH / self.grid.size)

    def _plume(self, age: float) -> Field:
        """Gas that spreads up a dipping layer from the left well, and later leaks upward."""
        x, z = self.grid.points.T
        along, across = (x - 3 - 6 * age) / (3 + 10 * age), (z - 17 + 0.15 * x) / (1 + age)
        leak = np.exp(-(((x - 17) / 5) ** 2) - ((z - 7) / 1.6) ** 2)
        body = np.sqrt(age) * np.exp(-(along**2) - across**2)
        return np.asarray(0.05 * (body + max(age - 0.4, 0) * leak))


def draw(site: Site, filtered: hcov.FilterState, smoothed: hcov.FilterState, path: Path) -> None:
    assert filtered.means is not None and smoothed.means is not None
    shown = np.unique(np.linspace(0.2 * len(site.days), 0.85 * len(site.days), 3).astype(int))
    figure = Figure(figsize=(11.5, 5.6), layout="constrained")
    images, curve = figure.subfigures(1, 2, squeeze=False, width_ratios=(1.7, 1))[0]
    panels = images.subplots(3, len(shown), sharex=True, sharey=True, squeeze=False)
    rows = {"Truth": site.truth, "Filtered": filtered.means, "Smoothed": smoothed.means}
    for row, (name, fields) in zip(panels, rows.items(), strict=True):
        for panel, step in zip(row, shown, strict=True):
            image = panel.imshow(
                fields[step].reshape(site.grid.shape),
                vmin=0,
                vmax=0.035,
                extent=(0, WIDTH, DEPTH, 0),
            )
        row[0].set_ylabel(f"{name}\ndepth (m)")
    for column, step in zip(panels.T, shown, strict=True):
        column[0].set_title(f"Day {site.days[step]:.0f}")
        column[-1].set_xlabel("x (m)")
    images.colorbar(image, ax=panels, label="change in slowness (ms/m)", shrink=0.7)

    axes = curve.subplots()
    axes.plot(site.days, site.truth @ site.mass, "k-", linewidth=1, label="truth")
    for shift, name, state in ((-0.6, "filtered", filtered), (0.6, "smoothed", smoothed)):
        assert state.aggregates is not None
        mass, deviation = state.aggregates.mean[:, 0], state.aggregates.std[:, 0]
        axes.errorbar(site.days + shift, mass, 2 * deviation, fmt=".", label=f"{name}, ± 2 sd")
    axes.set(xlabel="day", ylabel="gas (kg per metre of section)")
    axes.legend()
    figure.savefig(path, dpi=85)


def main() -> None:
    parser = argparse.ArgumentParser(description="Track a plume with a Kalman smoother.")
    parser.add_argument("--cells", type=int, default=100, help="cells from well to well")
    parser.add_argument("--steps", type=int, default=20, help="the number of surveys")
    parser.add_argument("--out", type=Path, default=Path("plume.png"), help="the picture")
    options = parser.parse_args()
    if options.cells < 2 or options.steps < 2:
        parser.error("--cells and --steps must be 2 or more")

    site = Site(options.cells, options.steps)
    guess = hcov.Covariance(site.grid, "matern(nu=1.5,length=[10,3],variance=1e-6)")
    fit = hcov.fit_filter(guess, site.rays, site.delays, times=site.days, fixed="nu")
    assert fit.prior is not None
    print(f"fitted: {fit.kernel} a day, and a noise of {np.sqrt(fit.noise):.3f} ms")
    states = [
        hcov.run_filter(
            fit.prior,
            site.rays,
            site.delays,
            times=site.days,
            noise=fit.noise,
            history=True,
            smooth=smooth,
            aggregates=site.mass,
        )
        for smooth in (False, True)
    ]
    for name, state in zip(("filtered", "smoothed"), states, strict=True):
        assert state.means is not None
        error = np.linalg.norm(state.means - site.truth) / np.linalg.norm(site.truth)
        print(f"{name}: error of the images {error:.0%}")
    draw(site, states[0], states[1], options.out)
    print(f"wrote {options.out}")


if __name__ == "__main__":
    main()
