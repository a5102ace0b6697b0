"""E8 and E10: inversion on a grid, from thousands of rays and from a dense H."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.spatial.distance import cdist

from bench import crosswell, everyday
from bench.everyday import TOLERANCE, Matrix, Option, scaled, scaled_shape
from bench.measure import Setup
from bench.reference import dense_inversion
from bench.report import Row

LENGTH, NOISE = 0.2, 1e-4


def _invert(
    setup: Setup,
    shape: tuple[int, ...],
    prior: float,
    operator: Matrix,
    given: Mapping[str, Option],
    bars: Mapping[bool, float | str],
) -> Iterator[Row]:
    """`bars` has the bar without a variance and with one, for each run that is wanted."""
    field = np.sqrt(prior) * everyday.rough_field(everyday.centres(shape), LENGTH)
    data = everyday.noisy(operator @ (1 + field), NOISE)
    exact = everyday.kept(
        setup,
        "inversion",
        [data.round(10)],
        lambda: dense_inversion.at_some_cells(
            shape, lambda r: prior * np.exp(-r / LENGTH), operator, NOISE, data
        ),
    )
    for variance, bar in bars.items():
        cost = everyday.run_hcov(
            setup,
            "invert",
            grid=everyday.grid_option(shape),
            kernel=f"exponential(length={LENGTH},variance={prior})",
            obs=data,
            noise=NOISE,
            variance=variance,
            **given,
        )
        errors = everyday.posterior_errors(setup, exact, prior if variance else None)
        label = f"hcov, {len(data):,} rows, {'with variance' if variance else 'mean'}"
        yield Row(label, cost, None, errors, TOLERANCE, everyday.in_units(cost, bar))


def _rays(setup: Setup, count: int, bars: Mapping[bool, float | str]) -> Iterator[Row]:
    shape = scaled_shape(setup, 256, 256)
    starts, ends = np.random.default_rng(1).random((2, scaled(setup, count)))
    rays = np.column_stack([0 * starts, starts, 0 * ends + 1, ends])
    rays[::2] = rays[::2, [1, 0, 3, 2]]
    operator = crosswell.trace(rays, shape[0], 1 / np.array(shape))
    yield from _invert(setup, shape, 0.01, operator, {"rays": rays}, bars)


def run_rays(setup: Setup) -> Iterator[Row]:
    yield from _rays(setup, 5000, {False: 1.5, True: 14})


def run_many_rays(setup: Setup) -> Iterator[Row]:
    yield from _rays(setup, 20_000, {True: "8 GB"})


def run_dense(setup: Setup) -> Iterator[Row]:
    """Each row falls off with the distances to a source and a receiver, as in resistivity."""
    shape = scaled_shape(setup, 400, 250)
    ends = np.random.default_rng(1).random((2, scaled(setup, 500), 2))
    sources, receivers = (cdist(end, everyday.centres(shape), "sqeuclidean") for end in ends)
    operator = 1 / ((sources + 0.003) * (receivers + 0.003))
    operator /= operator.sum(axis=1, keepdims=True)
    yield from _invert(setup, shape, 1.0, operator, {"operator": operator}, {True: "3, in 1.5 GB"})
