"""Runs `hcov solve` on a kernel system, and measures residuals on exact rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from bench.crosswell import Array
from bench.measure import Command, Cost, Setup, measure
from bench.report import Row

SAMPLED_ROWS = 256


@dataclass(frozen=True)
class System:
    """(K + noise I) x = b, for a standard normal b."""

    points: Array
    kernel: str
    profile: Callable[[Array], Array]  # The same kernel, as a function of distance.
    noise: float
    tolerance: float

    @cached_property
    def rhs(self) -> Array:
        return np.random.default_rng(2).standard_normal(len(self.points))

    def residual(self, x: Array) -> float:
        """The relative residual, from a random sample of the rows."""
        rows = np.random.default_rng(3).permutation(len(x))[:SAMPLED_ROWS]
        # np.sum adds pairwise, so a million terms lose far less than the tightest tolerance.
        sums = [np.sum(self.profile(cdist(self.points[[i]], self.points)[0]) * x) for i in rows]
        errors = np.array(sums) + self.noise * x[rows] - self.rhs[rows]
        return float(np.sqrt(np.mean(errors**2) / np.mean(self.rhs**2)))

    def solve(self, setup: Setup, label: str, options: Command, peer: Cost | None) -> Row:
        """Times the whole of a cold command."""
        points, rhs = setup.scratch / "solve_points.npy", setup.scratch / "solve_rhs.npy"
        out = setup.scratch / "solve"
        np.save(points, self.points)
        np.save(rhs, self.rhs)
        model: Command = ["--points", points, "--kernel", self.kernel, "--tol", str(self.tolerance)]
        request: Command = ["--rhs", rhs, "--noise", str(self.noise), *options, "--out", out]
        cost = measure([setup.programs / "hcov", "solve", *model, *request])
        errors = {"residual": self.residual(np.load(out / "x.npy"))}
        return Row(label, cost, peer, errors, self.tolerance)

    def solve_directly(self, setup: Setup, peer: Cost | None) -> Row:
        options = ["--solver", "direct", "--logdet"]
        return self.solve(setup, "hcov, direct with log-determinant", options, peer)

    def solve_by_any_method(self, setup: Setup, peer: Cost | None) -> Row:
        return self.solve(setup, "hcov, first solve by any method", [], peer)
