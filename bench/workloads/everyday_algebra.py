"""E5 to E7: a log-determinant in a volume, a product under two anisotropies, and long draws."""

from collections.abc import Iterator

import numpy as np

from bench import everyday
from bench.crosswell import Array
from bench.everyday import NOISE, TOLERANCE, in_units, run_hcov, uniform
from bench.measure import Cost, Setup
from bench.reference import dense_kriging
from bench.report import Row
from bench.solve import System

ALGEBRA_TOLERANCE = 1e-6
MOST_STANDARD_ERRORS = 6.0


def _solve(setup: Setup, count: int) -> Row:
    points = uniform(setup, count, 3)
    kernel = "exponential(length=0.3)"
    system = System(points, kernel, lambda r: np.exp(-r / 0.3), NOISE, ALGEBRA_TOLERANCE)
    cost = run_hcov(
        setup, "solve", points=points, kernel=kernel, noise=NOISE, rhs=system.rhs, logdet=True
    )
    errors = {"residual": system.residual(everyday.result(setup, "x"))}
    if len(points) <= dense_kriging.MOST_SITES:
        pivots = everyday.kept(
            setup,
            "pivots",
            [points],
            lambda: dense_kriging.factor_at(points, system.profile, NOISE).diagonal(),
        )
        miss = everyday.reported(setup, "logdet") - 2 * np.log(pivots).sum()
        errors["log-determinant"] = abs(miss) / len(points)
    note = in_units(cost, 9) if count == 20_000 else "the bar at full size is 12 GB"
    return Row(f"hcov, {len(points):,} points", cost, None, errors, ALGEBRA_TOLERANCE, note)


def run_determinant(setup: Setup) -> Iterator[Row]:
    yield _solve(setup, 20_000)
    yield _solve(setup, 100_000)


def _product(
    setup: Setup, points: Array, *lengths: tuple[int, int]
) -> tuple[Cost, dict[str, float]]:
    x = np.random.default_rng(2).standard_normal(len(points))
    kernel = "+".join(f"exponential(length=[{a},{b}])" for a, b in lengths)
    cost = run_hcov(setup, "matvec", points=points, kernel=kernel, x=x)
    y, rows = everyday.result(setup, "y").ravel(), np.arange(min(len(points), 200))
    exact = [
        sum(np.exp(-np.hypot(*((points - points[i]) / length).T)) @ x for length in lengths)
        for i in rows
    ]
    return cost, {"product": float(np.sqrt(np.mean((y[rows] - exact) ** 2) / np.mean(y**2)))}


def run_anisotropies(setup: Setup) -> Iterator[Row]:
    lengths = (10, 10), (100, 1)
    points = 100 * uniform(setup, 8000, 2)
    cost, errors = _product(setup, points, *lengths)
    label = f"hcov, {len(points):,} points"
    yield Row(label, cost, None, errors, ALGEBRA_TOLERANCE, in_units(cost, 1))

    points = 100 * uniform(setup, 1_000_000, 2)
    apart = sum(_product(setup, points, length)[0].seconds for length in lengths)
    cost, errors = _product(setup, points, *lengths)
    note = f"{cost.seconds / apart:.1f} times the two terms apart; the bar at full size is 3"
    yield Row(f"hcov, {len(points):,} points", cost, None, errors, ALGEBRA_TOLERANCE, note)


def variogram_error(fields: Array, length: float) -> float:
    """How many standard errors the variogram of draws in a unit cube is from the exponential."""
    cells, worst = fields.shape[0], 0.0
    for lag in {1, max(cells // 16, 1), max(cells // 4, 1)}:
        steps = [np.moveaxis(fields, axis, 0) for axis in range(3)]
        found = np.mean([((f[lag:] - f[:-lag]) ** 2).mean(axis=(0, 1, 2)) for f in steps], axis=0)
        miss = abs(found.mean() / 2 + np.expm1(-lag / cells / length)) - 2 * TOLERANCE
        worst = max(worst, miss / (found.std(ddof=1) / 2 / np.sqrt(len(found))))
    return worst


def run_draws(setup: Setup) -> Iterator[Row]:
    shape = everyday.scaled_shape(setup, 100, 100, 100)
    grid = everyday.grid_option(shape)
    cost = run_hcov(setup, "sample", grid=grid, kernel="exponential(length=0.5)", samples=10)
    fields = everyday.result(setup, "samples").reshape(*shape, 10)
    errors = {"variogram, in standard errors,": variogram_error(fields, 0.5)}
    yield Row("hcov, ten draws", cost, None, errors, MOST_STANDARD_ERRORS, in_units(cost, 12))
