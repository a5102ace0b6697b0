"""Plots time against the number of points, beside dense algebra."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

from bench.crosswell import Array
from bench.measure import Cost, Setup
from bench.report import Row
from bench.workloads import w3_w4_products, w6_plane_solve

SIZES = (1_000, 2_000, 4_000, 8_000, 16_000, 40_000, 100_000, 300_000, 1_000_000)
MOST_DENSE = 16_000
PANELS = {"build": "Build", "product": "Product", "solve": "Solve with log-determinant"}
COLOURS = {"hcov, plane": "C0", "hcov, cube": "C1", "dense": "0.4"}


def _fastest(action: Callable[[], object], runs: int) -> float:
    def once() -> float:
        start = time.perf_counter()
        action()
        return time.perf_counter() - start

    return min(once() for _ in range(runs))


def _dense_matrix(points: Array) -> Array:
    matrix = cdist(points, points)
    return np.exp(np.negative(matrix, out=matrix), out=matrix)


def _dense_solve(points: Array, rhs: Array) -> None:
    matrix = _dense_matrix(points)
    matrix[np.diag_indices(len(points))] += w6_plane_solve.NOISE
    factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    scipy.linalg.cho_solve(factor, rhs, check_finite=False)


def _dense_rows(size: int) -> Iterator[tuple[str, Row]]:
    points = w3_w4_products.uniform_points(size, 2)
    x = np.random.default_rng(1).standard_normal(size)
    seconds = {
        "build": _fastest(partial(_dense_matrix, points), 2),
        "product": _fastest(partial(np.matmul, _dense_matrix(points), x), 5),
        "solve": _fastest(partial(_dense_solve, points, x), 1),
    }
    for step, least in seconds.items():
        yield step, Row("dense", Cost(least, 8 * size**2))


def rows(setup: Setup, size: int) -> Iterator[tuple[str, Row]]:
    """W3, W4 and W6 at this size, each with the name of its panel."""
    for label, dimension in (("hcov, plane", 2), ("hcov, cube", 3)):
        points = w3_w4_products.uniform_points(size, dimension)
        for name, step in w3_w4_products.time_steps(setup, points).items():
            errors = {"product": step.error}
            yield name, Row(label, step.cost, None, errors, w3_w4_products.TOLERANCE)
    options = ["--solver", "direct", "--logdet"]
    yield "solve", w6_plane_solve.system(size).solve(setup, "hcov, plane", options, None)
    if size <= MOST_DENSE:
        yield from _dense_rows(size)


def draw(results: Sequence[tuple[int, str, Row]], path: Path) -> None:
    """Takes the size, the panel and the row of each run."""
    curves: dict[tuple[str, str], list[tuple[int, float]]] = defaultdict(list)
    for size, panel, row in results:
        curves[panel, row.label].append((size, row.cost.seconds))
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    axes = {panel: figure.add_subplot(1, len(PANELS), i + 1) for i, panel in enumerate(PANELS)}
    for (panel, label), curve in curves.items():
        sizes, seconds = zip(*curve, strict=True)
        axes[panel].loglog(sizes, seconds, "o-", markersize=3, color=COLOURS[label], label=label)
    for panel, title in PANELS.items():
        axes[panel].set(title=title, xlabel="points")
        axes[panel].grid(alpha=0.3)
    axes["build"].set_ylabel("seconds")
    axes["build"].legend()
    figure.savefig(path, dpi=100)
