"""W3 and W4: the H² build and products, for uniform points in the plane and in a cube."""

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


@dataclass(frozen=True)
class Product:
    cost: Cost
    error: float


def product_error(points: Array, x: Array, y: Array) -> float:
    """Of y against exp(−r) x, relative, on the first rows. The points are in no order."""
    exact = np.array([np.exp(-cdist([point], points)[0]) @ x for point in points[:CHECKED_ROWS]])
    return float(np.linalg.norm(y[:CHECKED_ROWS] - exact) / np.linalg.norm(exact))


def _fastest(server: Server, covariance: hcov.Covariance, x: Array, runs: int) -> Product:
    seconds = []
    for _ in range(runs):
        y = covariance @ x
        assert covariance.report
        seconds.append(covariance.report.compute_seconds)
    assert covariance.points is not None
    return Product(Cost(min(seconds), server.peak_bytes()), product_error(covariance.points, x, y))


def _run(setup: Setup, name: str, dimension: int, with_block: bool) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    size = round(setup.fraction * POINTS)
    points = rng.uniform(-1, 1, (size, dimension))

    def rows(step: str, product: Product) -> Iterator[Row]:
        peer = outside_peer(setup, f"{name} {step}", size, "error")
        if peer:
            yield peer
        errors = {"product": product.error}
        yield Row(f"hcov, {step}", product.cost, peer.cost if peer else None, errors, TOLERANCE)

    with serve(setup) as server, hcov.Client(server.address, progress=False) as client:
        covariance = hcov.Covariance(
            points, "exponential(length=1)", method="h2", tolerance=TOLERANCE, client=client
        )
        build = Cost(covariance.prepare().build_seconds, server.peak_bytes())
        single = _fastest(server, covariance, rng.standard_normal(size), runs=5)
        yield from rows("build", Product(build, single.error))
        yield from rows("product", single)
        if with_block:
            x = rng.standard_normal((BLOCK_COLUMNS, size)).T
            yield from rows(f"{BLOCK_COLUMNS} vectors", _fastest(server, covariance, x, runs=2))


def run_plane(setup: Setup) -> Iterator[Row]:
    return _run(setup, "W3", dimension=2, with_block=True)


def run_cube(setup: Setup) -> Iterator[Row]:
    return _run(setup, "W4", dimension=3, with_block=False)
