"""A synthetic crosswell survey: 12 sources and 24 receivers in two wells 70 m apart."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Array = NDArray[np.float64]

WIDTH, DEPTH = 70.0, 40.0
SOURCES, RECEIVERS = 12, 24
LENGTH = 10.0  # Of the prior, whose variance is 1.
NOISE = 1e-4  # Variance of a travel time.


def times(matrix: Any, vector: Array) -> Array:
    """A sparse product, for which SciPy's type hints give no array."""
    return np.asarray(matrix @ vector, np.float64)


def _midpoints(extent: float, count: int) -> Array:
    return (np.arange(count, dtype=np.float64) + 0.5) * extent / count


def rays() -> Array:
    """A row per ray: source x and y, receiver x and y."""
    sources, receivers = _midpoints(DEPTH, SOURCES), _midpoints(DEPTH, RECEIVERS)
    return np.array([(0.0, start, WIDTH, end) for start in sources for end in receivers])


def slowness(points: Array) -> Array:
    """The true field: gentle layers, and a slow body between the wells."""
    x, y = points.T
    layers = 4.0 + 0.5 * np.sin((y + 0.1 * x) / 7.0)
    return np.asarray(layers + 1.5 * np.exp(-(((x - 42.0) / 12.0) ** 2) - ((y - 18.0) / 8.0) ** 2))


def trace(ends: Array, cells: int, spacing: Array) -> "csr_array[np.float64]":
    """H: the length of each ray within each cell of a square grid. No ray may follow an axis."""
    edges = np.arange(cells + 1)[:, None] * spacing
    columns, lengths = [], []
    for start, end in ends.reshape(-1, 2, 2):
        crossings = np.unique(np.clip((edges - start) / (end - start), 0.0, 1.0))
        middles = start + np.outer((crossings[:-1] + crossings[1:]) / 2, end - start)
        x, y = np.minimum(middles // spacing, cells - 1).astype(np.int64).T
        columns.append(y * cells + x)
        lengths.append(np.diff(crossings) * math.dist(start, end))
    offsets = np.cumsum([0, *map(len, columns)])
    parts = (np.concatenate(lengths), np.concatenate(columns), offsets)
    matrix = csr_array(parts, shape=(len(ends), cells**2))
    matrix.sum_duplicates()
    return matrix


@dataclass(frozen=True)
class Survey:
    """The survey on a grid of `cells` by `cells`; x varies fastest."""

    cells: int

    @classmethod
    def scaled(cls, fraction: float) -> "Survey":
        """With that fraction of a million cells."""
        return cls(round(1000 * math.sqrt(fraction)))

    @property
    def grid_option(self) -> str:
        return f"--grid=0:{WIDTH:g}:{self.cells},0:{DEPTH:g}:{self.cells}"

    @property
    def spacing(self) -> Array:
        return np.array([WIDTH / self.cells, DEPTH / self.cells])

    def centres(self) -> Array:
        x, y = np.meshgrid(_midpoints(WIDTH, self.cells), _midpoints(DEPTH, self.cells))
        return np.column_stack([x.ravel(), y.ravel()])

    def jittered_centres(self) -> Array:
        """Each centre moved at random within its cell."""
        shifts = np.random.default_rng(1).uniform(-0.5, 0.5, (self.cells**2, 2))
        return self.centres() + shifts * self.spacing

    def rays(self) -> Array:
        return rays()

    def operator(self) -> "csr_array[np.float64]":
        return trace(self.rays(), self.cells, self.spacing)

    def travel_times(self, points: Array, count: int) -> Array:
        """A column for each of `count` data sets, which differ in their noise."""
        exact = np.asarray(self.operator() @ slowness(points))
        noise = np.random.default_rng(2).normal(0.0, math.sqrt(NOISE), (count, len(exact)))
        return np.asarray((exact + noise).T)
