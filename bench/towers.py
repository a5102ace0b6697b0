"""A made-up flux inversion of the size of Yadav and Michalak's (2012): towers on a continent."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bench.crosswell import Array

CELLS, TIMES, OBSERVATIONS, TOWERS = 2635, 2992, 8503, 35
WINDOW = 80  # The times that an observation sees, 3 hours apart.
FEWEST_CELLS, MOST_CELLS = 4, 46  # In a plume at its youngest and oldest: 2,000 weights in all.
LENGTH_KM, LENGTH_DAYS, NOISE = 500.0, 4.0, 0.05
EARTH_KM = 6371.0

# Ellipses that roughly cover North America: longitude, latitude and the two half-axes.
_LAND = [
    (-100, 42, 25, 13),
    (-108, 60, 33, 10),
    (-152, 65, 14, 5),
    (-70, 52, 12, 8),
    (-102, 23, 7, 9),
]


def land() -> Array:
    """Longitude and latitude of the 1° cells that lie deepest within the ellipses."""
    lon, lat = (a.ravel() for a in np.meshgrid(np.arange(-169.5, -50), np.arange(10.5, 70)))
    depth = np.min([np.hypot((lon - x) / a, (lat - y) / b) for x, y, a, b in _LAND], axis=0)
    return np.column_stack([lon, lat])[np.sort(np.argsort(depth, kind="stable")[:CELLS])]


def footprints(times: int, observations: int) -> scipy.sparse.csr_array:
    """Plumes that drift upwind of a tower on gusty westerlies, and widen and fade as they age."""
    random, cells = np.random.default_rng(9), land()
    tree, window = KDTree(cells), min(WINDOW, times // 2)
    towers = random.choice(np.flatnonzero((cells[:, 0] > -115) & (cells[:, 1] < 56)), TOWERS)
    centres = cells[random.choice(towers, observations)]
    last = random.integers(window - 1, times, observations)
    gusts = random.normal(size=centres.shape)
    columns, weights = [], []
    for age, count in enumerate(np.linspace(FEWEST_CELLS, MOST_CELLS, window).round().astype(int)):
        distances, nearest = np.atleast_2d(*tree.query(centres, int(count)))
        plume = np.exp(-(distances**2 - distances[:, :1] ** 2) * np.pi / count)
        weights.append(plume / plume.sum(axis=1, keepdims=True) / (2 + age))
        columns.append((last[:, None] - age) * CELLS + nearest)
        gusts = 0.95 * gusts + 0.31 * random.normal(size=centres.shape)
        centres = centres - [0.45, 0.0] - [0.5, 0.35] * gusts
    values = np.hstack(weights)
    starts = np.arange(observations + 1) * values.shape[1]
    parts = (values.ravel(), np.hstack(columns).ravel(), starts)
    return scipy.sparse.csr_array(parts, shape=(observations, times * CELLS)).sorted_indices()


def time_means(times: int) -> scipy.sparse.csr_array:
    """Each cell's mean over all times."""
    mean = np.full((1, times), 1 / times)
    return scipy.sparse.csr_array(scipy.sparse.kron(mean, scipy.sparse.identity(CELLS), "csr"))


@dataclass(frozen=True)
class Prior:
    """The two factors of D ⊗ E, dense."""

    time: Array
    space: Array

    @staticmethod
    def of(days: Array) -> "Prior":
        lon, lat = np.radians(land()).T
        unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        time = np.exp(-np.abs(days[:, None] - days) / LENGTH_DAYS)
        return Prior(time, np.exp(-EARTH_KM * cdist(unit, unit) / LENGTH_KM))

    def apply(self, x: Array) -> Array:
        return np.ravel(self.time @ x.reshape(-1, CELLS) @ self.space)

    def direct_sum(self, rows: scipy.sparse.csr_array, i: int, j: int) -> float:
        """Entry (i, j) of rows Q rowsᵀ, from every pair of their weights."""
        a, b = (slice(*rows.indptr[k : k + 2]) for k in (i, j))
        (time_a, cell_a), (time_b, cell_b) = (np.divmod(rows.indices[k], CELLS) for k in (a, b))
        entries = self.time[np.ix_(time_a, time_b)] * self.space[np.ix_(cell_a, cell_b)]
        return float(rows.data[a] @ entries @ rows.data[b])


def observe(prior: Prior, operator: scipy.sparse.csr_array, random: np.random.Generator) -> Array:
    """Noisy data of a field that is drawn from the prior."""
    truth = np.linalg.cholesky(prior.time) @ random.normal(size=(len(prior.time), CELLS))
    data = operator @ (truth @ np.linalg.cholesky(prior.space).T).ravel()
    return np.asarray(data + random.normal(scale=np.sqrt(NOISE), size=len(data)))
