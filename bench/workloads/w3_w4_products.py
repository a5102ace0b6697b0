"""W3 and W4: the H² build and products, for points in the plane and in a cube."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

import hcov
from bench.crosswell import Array
from bench.measure import Cost, Server, Setup, serve
from bench.peers import outside_peer
from bench.report import Row

POINTS = 10**6
TOLERANCE = 1e-6
BLOCK_COLUMNS = 64
CHECKED_ROWS = 200
COLD_BUILDS = 3
CLUSTERS = 20


@dataclass(frozen=True)
class Step:
    cost: Cost
    error: float


def scaled_size(setup: Setup) -> int:
    return round(setup.fraction * POINTS)


def uniform_points(size: int, dimension: int) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, (size, dimension))


def clustered_points(size: int, dimension: int) -> Array:
    """Normal clusters of equal count, whose widths differ up to a hundredfold."""
    rng = np.random.default_rng(0)
    centres, widths = rng.uniform(-1, 1, (CLUSTERS, dimension)), np.geomspace(1e-3, 0.1, CLUSTERS)
    cluster = rng.integers(CLUSTERS, size=size)
    offsets = widths[cluster, None] * rng.standard_normal((size, dimension))
    return np.asarray(centres[cluster] + offsets)


def product_error(points: Array, x: Array, y: Array) -> float:
    """Of y against exp(−r) x, relative, on the first rows. The points are in no order."""
    exact = np.array([np.exp(-cdist([point], points)[0]) @ x for point in points[:CHECKED_ROWS]])
    return float(np.linalg.norm(y[:CHECKED_ROWS] - exact) / np.linalg.norm(exact))


def _product(server: Server, covariance: hcov.Covariance, columns: int, runs: int) -> Step:
    assert covariance.points is not None
    x = np.random.default_rng(1).standard_normal((columns, len(covariance.points))).T
    seconds = []
    for _ in range(runs):
        y = covariance @ x
        assert covariance.report
        seconds.append(covariance.report.compute_seconds)
    return Step(Cost(min(seconds), server.peak_bytes()), product_error(covariance.points, x, y))


def time_steps(setup: Setup, points: Array, with_block: bool = False) -> dict[str, Step]:
    """The fastest build, each on a new server, and the products of the last."""
    builds: list[Cost] = []
    products: dict[str, Step] = {}
    while not products:
        with serve(setup) as server, hcov.Client(server.address, progress=False) as client:
            covariance = hcov.Covariance(
                points, "exponential(length=1)", method="h2", tolerance=TOLERANCE, client=client
            )
            builds.append(Cost(covariance.prepare().build_seconds, server.peak_bytes()))
            if len(builds) < COLD_BUILDS:
                continue
            products["product"] = _product(server, covariance, 1, runs=5)
            if with_block:
                block = _product(server, covariance, BLOCK_COLUMNS, runs=3)
                products[f"{BLOCK_COLUMNS} vectors"] = block
    build = min(builds, key=lambda cost: cost.seconds)
    return {"build": Step(build, products["product"].error), **products}


def _run(setup: Setup, name: str, dimension: int, with_block: bool) -> Iterator[Row]:
    size = scaled_size(setup)
    uniform = time_steps(setup, uniform_points(size, dimension), with_block)
    for title, step in uniform.items():
        peer = outside_peer(setup, f"{name} {title}", size, "error")
        if peer:
            yield peer
        errors = {"product": step.error}
        yield Row(f"hcov, {title}", step.cost, peer.cost if peer else None, errors, TOLERANCE)
    for title, step in time_steps(setup, clustered_points(size, dimension)).items():
        note = f"{step.cost.seconds / uniform[title].cost.seconds:.2f}x the time of uniform points"
        errors = {"product": step.error}
        yield Row(f"hcov, clustered, {title}", step.cost, None, errors, TOLERANCE, note)


def run_plane(setup: Setup) -> Iterator[Row]:
    return _run(setup, "W3", dimension=2, with_block=True)


def run_cube(setup: Setup) -> Iterator[Row]:
    return _run(setup, "W4", dimension=3, with_block=False)
