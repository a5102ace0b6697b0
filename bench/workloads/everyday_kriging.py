"""E1 to E4 and E11: kriging and interpolation in the unit square and cube."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bench import everyday
from bench.crosswell import Array
from bench.everyday import NOISE, TOLERANCE, scaled, scaled_shape, uniform
from bench.measure import Cost, Setup
from bench.reference import dense_kriging, ferreus
from bench.report import Row


@dataclass(frozen=True)
class Kriging:
    kernel: str
    profile: dense_kriging.Profile
    bar: float
    noise: float = NOISE
    variance: bool = True

    def to_grid(self, setup: Setup, sites: Array, shape: tuple[int, ...]) -> Row:
        values = everyday.noisy(everyday.rough_field(sites, 0.3), self.noise)
        where = {"grid": everyday.grid_option(shape)}
        return self.run(setup, sites, values, everyday.centres(shape), where)

    def exact(self, setup: Setup, sites: Array, values: Array, targets: Array) -> Array:
        return everyday.kept(
            setup,
            "kriging",
            [sites, values, targets, self.profile(np.linspace(0, 1, 5))],
            lambda: dense_kriging.at_some_targets(sites, values, targets, self.profile, self.noise),
        )

    def run(
        self,
        setup: Setup,
        sites: Array,
        values: Array,
        targets: Array,
        where: dict[str, str] | dict[str, Array],
        peer: Cost | None = None,
    ) -> Row:
        cost = everyday.run_hcov(
            setup,
            "krige",
            sites=sites,
            obs=values,
            kernel=self.kernel,
            noise=self.noise,
            variance=self.variance,
            **where,
        )
        exact = self.exact(setup, sites, values, targets)
        errors = everyday.posterior_errors(setup, exact, 1.0 if self.variance else None)
        label = f"hcov, {len(sites):,} to {len(targets):,}"
        return Row(label, cost, peer, errors, TOLERANCE, everyday.in_units(cost, self.bar))


def _exponential(length: float, bar: float) -> Kriging:
    return Kriging(f"exponential(length={length})", lambda r: np.exp(-r / length), bar)


def run_plane(setup: Setup) -> Iterator[Row]:
    sites, shape = uniform(setup, 20_000, 2), scaled_shape(setup, 300, 300)
    yield _exponential(0.2, bar=3).to_grid(setup, sites, shape)


def run_spherical(setup: Setup) -> Iterator[Row]:
    def spherical(r: Array) -> Array:
        share = np.minimum(r / 0.3, 1)
        return np.asarray(1 - 1.5 * share + 0.5 * share**3)

    sites, shape = uniform(setup, 5000, 2), scaled_shape(setup, 300, 300)
    yield Kriging("spherical(length=0.3)", spherical, bar=6).to_grid(setup, sites, shape)


def run_cube(setup: Setup) -> Iterator[Row]:
    sites, shape = uniform(setup, 20_000, 3), scaled_shape(setup, 50, 50, 40)
    yield _exponential(0.3, bar=16).to_grid(setup, sites, shape)


def run_boreholes(setup: Setup) -> Iterator[Row]:
    samples = round(100 * setup.fraction ** (1 / 3))
    collars = np.random.default_rng(1).random((scaled(setup, 200_000) // samples, 2))
    depths = (np.arange(samples) + 0.5) / samples
    sites = np.column_stack([collars.repeat(samples, axis=0), np.tile(depths, len(collars))])
    yield _exponential(0.3, bar=250).to_grid(setup, sites, scaled_shape(setup, 100, 100, 100))


def run_interpolation(setup: Setup) -> Iterator[Row]:
    sites, targets = uniform(setup, 100_000, 3), uniform(setup, 100_000, 3, seed=2)
    x, y, z = sites.T
    values = np.sin(6 * x) * np.cos(4 * y) + np.exp(-20 * ((x - 0.4) ** 2 + (z - 0.6) ** 2))
    # A constant drift cannot see the 4, which makes the reference's matrix definite.
    problem = Kriging("linear", lambda r: 4 - r, bar=4.5, noise=0.0, variance=False)
    peer = None
    if answer := ferreus.baseline(setup, sites, values, targets):
        peer, mean = answer
        exact = problem.exact(setup, sites, values, targets)
        errors = everyday.mean_error(mean, exact[:, 1], exact[:, 0].astype(int))
        yield Row("ferreus_rbf", peer, None, errors, math.inf)
    yield problem.run(setup, sites, values, targets, {"points": targets}, peer)


def run_million(setup: Setup) -> Iterator[Row]:
    def matern(r: Array) -> Array:
        return np.asarray((1 + math.sqrt(3) * r / 0.05) * np.exp(-math.sqrt(3) * r / 0.05))

    sites, shape = uniform(setup, 1_000_000, 2), scaled_shape(setup, 1000, 1000)
    problem = Kriging("matern(1.5,length=0.05)", matern, bar=12, variance=False)
    yield problem.to_grid(setup, sites, shape)
