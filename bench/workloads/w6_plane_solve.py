"""W6: factor and solve for random points in a square, with an exponential kernel and noise."""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from bench.measure import Setup, measure
from bench.report import Row
from bench.solve import System

POINTS = 100_000
NOISE = 0.01


def system(size: int) -> System:
    points = np.random.default_rng(1).uniform(-1, 1, (size, 2))
    return System(points, "exponential(length=1)", lambda r: np.exp(-r), NOISE, 1e-6)


@cache
def hmat(setup: Setup) -> Row | None:
    """Measured once in a run. None where the driver has not been built, as in the tests."""
    driver = setup.programs / "hmat_cholesky"
    if not driver.exists():
        return None
    problem = system(round(setup.fraction * POINTS))
    given, solved = setup.scratch / "hmat_system.bin", setup.scratch / "hmat_x.bin"
    np.column_stack([problem.points, problem.rhs]).tofile(given)
    cost = measure([driver, str(problem.noise), given, solved])
    errors = {"residual": problem.residual(np.fromfile(solved))}
    return Row("hmat-oss, H-Cholesky at 1e-8", cost, None, errors, math.inf)


def run(setup: Setup) -> Iterator[Row]:
    problem = system(round(setup.fraction * POINTS))
    peer = hmat(setup)
    if peer:
        yield peer
    yield problem.solve_directly(setup, peer.cost if peer else None)
    yield problem.solve_by_any_method(setup, peer.cost if peer else None)


def run_million(setup: Setup) -> Iterator[Row]:
    """Ten times the points, where memory is the question."""
    yield system(round(setup.fraction * 10 * POINTS)).solve_directly(setup, None)
