"""Inverts crosshole travel times along bent rays, for a slowness that stays positive.

    python examples/bent_rays.py AM13_data.eas --picture bent-rays.png

The file has radar times from Arrenæs, Denmark (Looms, Hansen, Cordua, Nielsen, Jensen and Binley
2010, Geophysics 75(6); from the SIPPI toolbox). The first arrival takes the quickest path, which
SciPy finds in a graph that joins the centre of each cell to those around it.
"""

import argparse
import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

import hcov

Array = NDArray[np.float64]

CREDIT = "Data: Looms and others (2010), from the SIPPI toolbox"
# Every antenna stands at the centre of a cell of 0.25 m.
GRID = hcov.Grid((-0.625, 5.625, 25), (0.375, 12.625, 49))
KERNEL = "exponential(length=[6,1.5],variance=0.015)"
REACH = 5  # Cells. A straight ray then comes out too long by at most 0.5%.


class BentRays:
    def __init__(self, grid: hcov.Grid, endpoints: Array) -> None:
        rows, columns = grid.shape
        self.nodes = np.stack(np.meshgrid(*grid.centres), axis=-1).reshape(-1, 2)
        y, x = np.divmod(np.arange(grid.size), columns)
        steps = [
            (across, down)
            for across in range(-REACH, REACH + 1)
            for down in range(REACH + 1)
            if math.gcd(across, down) == 1 and (down > 0 or across > 0)
        ]
        inside = [(x + i >= 0) & (x + i < columns) & (y + j < rows) for i, j in steps]
        self._first = np.concatenate([np.flatnonzero(kept) for kept in inside])
        offsets = np.repeat([i + j * columns for i, j in steps], np.sum(inside, axis=1))
        self._last = self._first + offsets
        # A row per edge of the graph: its length in each cell.
        self._lengths = hcov.Rays(np.c_[self.nodes[self._first], self.nodes[self._last]]).matrix(
            grid
        )
        self._edge_between = self._graph(np.arange(len(self._first)))
        self._edge_between += self._edge_between.T

        distances, ends = KDTree(self.nodes).query(endpoints.reshape(-1, 2))
        if np.max(distances) > 1e-6:
            raise ValueError("an antenna is not at the centre of a cell")
        sources, self._receivers = np.reshape(ends, (-1, 2)).T
        self._sources, self._source_of = np.unique(sources, return_inverse=True)

    def _graph(self, weights: Any) -> Any:
        return sparse.csr_array((weights, (self._first, self._last)), (len(self.nodes),) * 2)

    def _search(self, slowness: Array) -> Any:
        graph = self._graph(self._lengths @ slowness)
        return dijkstra(graph, directed=False, indices=self._sources, return_predecessors=True)

    def times(self, slowness: Array) -> Array:
        return np.asarray(self._search(slowness)[0][self._source_of, self._receivers])

    def paths(self, slowness: Array) -> Any:
        """A row of nodes for each ray, from its receiver back to its source, which then repeats."""
        previous, trail = self._search(slowness)[1], [self._receivers]
        while np.any((back := previous[self._source_of, trail[-1]]) >= 0):
            trail.append(np.where(back >= 0, back, trail[-1]))
        return np.transpose(trail)

    def jacobian(self, slowness: Array) -> Any:
        """Each ray's length in each cell: to first order, moving a quickest path gains no time."""
        paths = self.paths(slowness)
        ray, step = np.nonzero(paths[:, 1:] != paths[:, :-1])
        edges = self._edge_between[paths[ray, step], paths[ray, step + 1]]
        taken = sparse.csr_array((np.ones(len(ray)), (ray, edges)), (len(paths), len(self._first)))
        return taken @ self._lengths


def draw(rays: BentRays, posterior: Any, path: str) -> None:
    figure = Figure(figsize=(7.5, 5.5), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    (west, east, _), (top, bottom, _) = GRID.axes
    extent = (west, east, bottom, top)
    image = left.imshow(posterior.median.reshape(GRID.shape), extent=extent)
    figure.colorbar(image, label="ns/m")
    left.plot(*rays.nodes[rays.paths(posterior.median)[::13]].T, "w", linewidth=0.5)
    left.set(title="Median slowness, and some rays", xlabel="x (m)", ylabel="Depth (m)")
    image = right.imshow(
        100 * posterior.latent.std.reshape(GRID.shape), extent=extent, cmap="magma"
    )
    figure.colorbar(image, label="%")
    right.set(title="Standard deviation", xlabel="x (m)")
    figure.supxlabel(CREDIT, fontsize="small")
    figure.savefig(path, dpi=90)


def invert(table: Array) -> tuple[BentRays, hcov.NonlinearPosterior]:
    rays = BentRays(GRID, table[:, :4])
    # A path in a graph jumps as the field changes, so the times have kinks and the mode is blunt.
    prior = hcov.Covariance(GRID, KERNEL, tolerance=0.05)
    return rays, hcov.invert_nonlinear(
        prior,
        rays.times,
        table[:, 4],
        noise=table[:, 5] ** 2,
        jacobian=rays.jacobian,
        transform="log",
        start=7.0,
        variance=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Invert travel times along bent rays.")
    parser.add_argument("data", help="AM13_data.eas")
    parser.add_argument("--picture", default="bent-rays.png")
    options = parser.parse_args()
    rays, posterior = invert(np.loadtxt(options.data, skiprows=8))
    slowness = np.asarray(posterior.median)
    print(f"slowness {slowness.min():.2f} to {slowness.max():.2f} ns/m")
    print(f"misfit {posterior.rms_misfit:.3f} ns after {posterior.jacobians} steps")
    draw(rays, posterior, options.picture)


if __name__ == "__main__":
    main()
