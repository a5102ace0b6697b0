"""W5: factor and solve for random points on the unit circle, with a Gaussian kernel plus I."""

from collections.abc import Iterator

import numpy as np

from bench.measure import Setup
from bench.peers import outside_peer
from bench.report import Row
from bench.solve import System

POINTS = 2**20


def run(setup: Setup) -> Iterator[Row]:
    size = round(setup.fraction * POINTS)
    angles = np.random.default_rng(1).uniform(0, 2 * np.pi, size)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    system = System(points, "gaussian(length=1)", lambda r: np.exp(-(r**2)), 1.0, 1e-10)

    peer = outside_peer(setup, "W5", size)
    if peer:
        yield peer
    yield system.solve_directly(setup, peer.cost if peer else None)
    yield system.solve_by_any_method(setup, peer.cost if peer else None)
