"""A random problem of 1,000 to 15,000 points for each seed, and its solution by dense NumPy."""

import signal
import sys
import time
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bench import everyday
from bench.crosswell import Array, times
from bench.everyday import Option, Sparse
from bench.reference.dense_kriging import Profile, cholesky

JOBS = (
    "matvec",
    "solve",
    "logdet",
    "krige",
    "krige variance",
    "invert",
    "invert variance",
    "sample",
)
LAYOUTS = ("uniform", "clusters", "lines", "grid")
PROFILES: dict[str, Profile] = {
    "exponential(": lambda r: np.exp(-r),
    "matern(1.5,": lambda r: (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r),
    "matern(2.5,": lambda r: (1 + np.sqrt(5) * r + 5 / 3 * r * r) * np.exp(-np.sqrt(5) * r),
    "gaussian(": lambda r: np.exp(-r * r),
    "spherical(": lambda r: np.maximum(1 - r, 0) ** 2 * (1 + r / 2),
}


def _count(rng: np.random.Generator, least: int, most: int) -> int:
    return round(float(least * (most / least) ** rng.random()))


def _scatter(rng: np.random.Generator, layout: str, count: int, dimension: int) -> Array:
    if layout == "uniform":
        return rng.random((count, dimension))
    ends = rng.random((2, 20, dimension))[:, rng.integers(20, size=count)]
    if layout == "lines":
        return np.asarray(ends[0] + rng.random((count, 1)) * (ends[1] - ends[0]))
    return np.asarray(ends[0] + 0.1 * ends[1][:, :1] * rng.standard_normal((count, dimension)))


@dataclass
class Problem:
    job: str
    layout: str
    points: Array  # The unknowns, or for kriging the sites.
    terms: list[tuple[str, Array]]  # A family and its lengths.
    noise: float
    options: dict[str, Option] = field(default_factory=dict)
    values: Array = field(init=False)
    targets: Array = field(init=False)
    operator: Sparse = field(init=False)

    @classmethod
    def draw(cls, seed: int, most_points: int = 15_000) -> "Problem":
        rng = np.random.default_rng(seed)
        job, layout = str(rng.choice(JOBS)), str(rng.choice(LAYOUTS))
        dimension, count = int(rng.choice([1, 2, 2, 2, 3, 3])), _count(rng, 1000, most_points)
        shape = (round(count ** (1 / dimension)),) * dimension
        on_grid = layout == "grid"
        points = everyday.centres(shape) if on_grid else _scatter(rng, layout, count, dimension)
        terms = []
        for _ in range(1 + (rng.random() < 0.25)):
            stretch = 10 ** rng.uniform(-0.7, 0.7, dimension) if rng.random() < 0.35 else 1
            lengths = 10 ** rng.uniform(-1.5, -0.2) * stretch * np.ones(dimension)
            terms.append((str(rng.choice(["exponential(", *PROFILES])), lengths.round(4)))
        problem = cls(job, layout, points, terms, round(10 ** rng.uniform(-3, -1), 4))
        problem.options = {"grid": everyday.grid_option(shape)} if on_grid else {"points": points}
        problem._add_request(rng)
        return problem

    def _add_request(self, rng: np.random.Generator) -> None:
        count, dimension = self.points.shape
        truth = everyday.rough_field(self.points, 0.3)
        wanted: dict[str, Option] = {"noise": self.noise, "variance": "variance" in self.job}
        if self.command == "krige":
            shape = (round(_count(rng, 1000, 50_000) ** (1 / dimension)),) * dimension
            self.targets, self.values = everyday.centres(shape), everyday.noisy(truth, self.noise)
            self.options = {"grid": everyday.grid_option(shape), "sites": self.points}
            self.options |= wanted | {"obs": self.values}
        elif self.command == "invert":
            rows, seen = _count(rng, 100, 8000), _count(rng, 5, 300)
            _, near = KDTree(self.points).query(self.points[rng.integers(count, size=rows)], seen)
            self.operator = everyday.rows_of(2 / seen * rng.random((rows, seen)), near, count)
            self.values = everyday.noisy(times(self.operator, truth), self.noise)
            self.options |= wanted | {"operator": self.operator, "obs": self.values}
        else:
            self.values = rng.standard_normal((count, rng.choice([1, 1, 8, 64])))
            requests: dict[str, dict[str, Option]] = {
                "matvec": {"x": self.values},
                "sample": {"samples": self.values.shape[1]},
                "solve": {"rhs": self.values, "noise": self.noise, "logdet": self.job == "logdet"},
            }
            self.options |= requests[self.command]
        self.options["kernel"] = self.kernel

    @property
    def command(self) -> str:
        return "solve" if self.job == "logdet" else self.job.split()[0]

    @property
    def kernel(self) -> str:
        return "+".join(f"{family}length={lengths.tolist()})" for family, lengths in self.terms)

    def __str__(self) -> str:
        count, dimension = self.points.shape
        others = self.targets if self.command == "krige" else self.values
        size = len(others) if self.command in ("krige", "invert") else others.shape[1]
        return f"{self.job} ({size}), {count} {self.layout} in {dimension}-D, {self.kernel}"

    def _block(self, rows: Array, columns: Array) -> Array:
        block = np.zeros((len(rows), len(columns)))
        for first in range(0, len(rows), 16):  # Small pieces stay in the cache.
            for family, lengths in self.terms:
                distances = cdist(rows[first : first + 16] / lengths, columns / lengths)
                block[first : first + 16] += PROFILES[family](distances)
        return block

    def solve_densely(self) -> Array:
        """The main result, or the variance. The drift is left out, which saves next to nothing."""
        points = self.points
        if self.command == "matvec":
            return self._block(points, points) @ self.values
        if self.command == "invert":
            cross = times(self.operator, self._block(points, points))
            signal = times(self.operator, cross.T)
            lower = cholesky(len(signal), lambda a, b: signal[a:, a:b], self.noise)
        else:
            noise = 1e-6 if self.command == "sample" else self.noise
            lower = cholesky(len(points), lambda a, b: self._block(points[a:], points[a:b]), noise)
            if self.command == "sample":
                return lower @ self.values
            if self.command == "solve":
                return np.asarray(linalg.cho_solve((lower, True), self.values, check_finite=False))
            cross = self._block(self.targets, points).T
        mean = linalg.cho_solve((lower, True), self.values, check_finite=False) @ cross
        if "variance" not in self.job:
            return np.asarray(mean)
        half = linalg.solve_triangular(lower, cross, lower=True, check_finite=False)
        return np.asarray(len(self.terms) - np.einsum("ij,ij->j", half, half))


def _main(seed: str, most_points: str, most_seconds: str) -> None:
    """Prints the seconds that dense algebra takes, or is killed once it has taken too many."""
    problem, start = Problem.draw(int(seed), int(most_points)), time.perf_counter()
    signal.setitimer(signal.ITIMER_REAL, float(most_seconds))
    problem.solve_densely()
    signal.setitimer(signal.ITIMER_REAL, 0)
    print(time.perf_counter() - start)


if __name__ == "__main__":
    _main(*sys.argv[1:])
