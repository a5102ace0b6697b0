"""E9: 100,000 weighted means of 75 unknowns each, on 3,000 cells, at one time or at 30."""

import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bench import crosswell, everyday
from bench.crosswell import Array
from bench.everyday import NOISE, TOLERANCE, Option, Sparse, result, scaled
from bench.measure import Cost, Setup
from bench.reference import footprints
from bench.report import Row

LENGTH, DURATION = 0.2, 3.0
SAMPLING_ERROR = 0.05

Answer = TypeVar("Answer")


def _timed(compute: Callable[[], Answer]) -> tuple[Cost, Answer]:
    start = time.perf_counter()
    answer = compute()
    return Cost(time.perf_counter() - start, 0), answer


class Problem:
    """A footprint sees the cells around a random spot, at up to three times in a row."""

    def __init__(self, setup: Setup, times: int) -> None:
        self.setup, self.times = setup, times
        self.shape = everyday.scaled_shape(setup, 60, 50)
        self.cells = everyday.centres(self.shape)
        self.operator = self._footprints(scaled(setup, 100_000), min(times, 3))
        days = np.arange(times).repeat(len(self.cells)) * LENGTH / DURATION
        field = everyday.rough_field(np.c_[np.tile(self.cells, (times, 1)), days], LENGTH)
        self.data = everyday.noisy(crosswell.times(self.operator, field), NOISE)
        # Means over 20 strips, and over all times.
        strips = np.tile(
            np.arange(len(self.cells)) * min(20, len(self.cells)) // len(self.cells), times
        )
        self.totals: Sparse = sparse.csr_array(
            (1 / np.bincount(strips)[strips], (strips, np.arange(len(strips))))
        )

    def _footprints(self, count: int, window: int) -> Sparse:
        rng, size = np.random.default_rng(1), len(self.cells)
        seen = min(75 // window, size // 2)
        _, near = np.atleast_2d(*KDTree(self.cells).query(rng.random((count, 2)), seen))
        first = rng.integers(self.times - window + 1, size=(count, 1))
        columns = np.hstack([near + (first + age) * size for age in range(window)])
        weights = np.tile(np.exp(-3 * np.arange(seen) / seen), window) * rng.random(columns.shape)
        weights /= weights.sum(axis=1, keepdims=True)
        return everyday.rows_of(weights, columns, self.times * size)

    def run(self, command: str = "invert", **options: Option) -> Cost:
        if self.times > 1:
            in_time = f"exponential(length={DURATION})"
            options |= {"times": np.arange(float(self.times)), "time_kernel": in_time}
        return everyday.run_hcov(
            self.setup,
            command,
            grid=everyday.grid_option(self.shape),
            kernel=f"exponential(length={LENGTH})",
            operator=self.operator,
            obs=self.data,
            **{"noise": NOISE, **options},
        )

    def totals_error(self, exact: Array, rows: slice = slice(None)) -> dict[str, float]:
        """Over 100 times each variance, as the data leave less than a hundredth of the prior's."""
        found = result(self.setup, "aggregate_covariance").diagonal()[rows]
        return {"totals": float(np.max(np.abs(found / exact - 1)) / 100)}


def run_few_unknowns(setup: Setup) -> Iterator[Row]:
    problem = Problem(setup, 1)
    cells, operator, data = problem.cells, problem.operator, problem.data
    peer, (mean, covariance) = _timed(
        lambda: footprints.among_unknowns(cells, LENGTH, operator, data)
    )
    yield Row("NumPy among the unknowns", peer)
    cost = problem.run(variance=True, aggregate=problem.totals)
    errors = {
        **everyday.mean_error(result(setup, "mean"), mean),
        **everyday.variance_error(result(setup, "variance"), covariance.diagonal(), 1.0),
        **problem.totals_error((problem.totals @ (problem.totals @ covariance).T).diagonal()),
    }
    yield Row("hcov, variance and 20 totals", cost, peer, errors, TOLERANCE)

    setup_cost, likelihood = _timed(lambda: footprints.likelihood(cells, operator, data))
    start = np.array([LENGTH, 1, NOISE])
    search, best = _timed(lambda: footprints.maximum(likelihood, start, len(data)))
    peer = Cost(setup_cost.seconds + search.seconds, 0)
    yield Row("NumPy and L-BFGS, fit", peer)
    cost = problem.run("fit")
    names, values = (everyday.reported(setup, f"parameter_{part}") for part in ("names", "values"))
    found = likelihood(np.array([values[names.index(n)] for n in ("length", "variance", "noise")]))
    errors = {
        "likelihood": abs(everyday.reported(setup, "log_likelihood") - found) / len(data),
        # A fit may stop 0.005 short of the maximum.
        "below the peer's": max(best - found - 0.005, 0) / len(data),
    }
    yield Row("hcov, fit and validation", cost, peer, errors, 1e-6)


def run_space_time(setup: Setup) -> Iterator[Row]:
    problem = Problem(setup, 30)
    factors = (
        footprints.exponential(np.arange(30.0)[:, None], DURATION),
        footprints.exponential(problem.cells, LENGTH),
    )
    reference = footprints.SpaceTime(*factors, problem.operator)

    def variances(totals: Array) -> Array:
        return np.array([reference.variance(total) for total in totals])

    mean = reference.mean(problem.data)
    peer = Cost(
        footprints.seconds_of_plain_iteration(*factors, problem.operator, problem.data, mean), 0
    )
    yield Row("SciPy's CG, mean", peer)
    alone = problem.run()
    errors = dict(everyday.mean_error(result(setup, "mean"), mean))
    yield Row("hcov, mean", alone, peer, errors, TOLERANCE, "the bar at full size is 2x")

    def beside_mean(cost: Cost, bar: int) -> str:
        return f"{cost.seconds / alone.seconds:.1f} times the mean's; the bar at full size is {bar}"

    # Errors in blocks of 10, of which half the variance is common.
    block, count = NOISE * (np.eye(10) + 1) / 2, len(problem.data)
    noise = sparse.csr_array(
        sparse.kron(sparse.identity(count // 10 + 1), block, "csr")[:count, :count]
    )
    cost = problem.run(noise=noise)
    exact = footprints.SpaceTime(*factors, problem.operator, noise).mean(problem.data)
    errors = dict(everyday.mean_error(result(setup, "mean"), exact))
    yield Row(
        "hcov, mean with noise in blocks", cost, None, errors, TOLERANCE, beside_mean(cost, 2)
    )

    cost = problem.run(aggregate=problem.totals)
    errors = problem.totals_error(variances(problem.totals[:2].toarray()), slice(2))
    yield Row("hcov, 20 totals", cost, None, errors, TOLERANCE, beside_mean(cost, 5))

    cost = problem.run(variance=True, sampling_error=SAMPLING_ERROR)
    rows = np.random.default_rng(4).integers(len(mean), size=6)
    exact = variances((rows[:, None] == np.arange(len(mean))).astype(float))
    errors = {
        "variance": float(np.sqrt(np.mean((result(setup, "variance")[rows] / exact - 1) ** 2)))
    }
    yield Row("hcov, variance to 5%", cost, None, errors, 2 * SAMPLING_ERROR, beside_mean(cost, 20))
