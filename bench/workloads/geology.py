"""G1 and G2: co-kriging, and a product under lengths and angles that vary with place."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from bench import everyday
from bench.crosswell import Array
from bench.everyday import NOISE, TOLERANCE, run_hcov, uniform
from bench.measure import Setup
from bench.reference import dense_kriging
from bench.report import Row
from bench.workloads.everyday_algebra import ALGEBRA_TOLERANCE

BETWEEN = {  # By the length of an exponential kernel.
    0.2: np.array([[0.7, 0.5, 0.3], [0.5, 0.6, 0.2], [0.3, 0.2, 0.8]]),
    0.05: np.array([[0.3, 0.1, -0.1], [0.1, 0.4, 0.1], [-0.1, 0.1, 0.2]]),
}


def _covariance(rows: Array, columns: Array) -> Array:
    """Each has x, y and the number of its variable."""
    pairs = np.ix_(rows[:, 2].astype(int), columns[:, 2].astype(int))
    lags = cdist(rows[:, :2], columns[:, :2])
    return np.asarray(sum(b[pairs] * np.exp(-lags / length) for length, b in BETWEEN.items()))


def _cokrige_first(sites: Array, values: Array, targets: Array) -> Array:
    """A row of mean and variance of the first variable, under an unknown constant for each."""
    lower = dense_kriging.cholesky(
        len(sites), lambda first, end: _covariance(sites[first:], sites[first:end]), NOISE
    )
    cross = _covariance(sites, np.column_stack([targets, np.zeros(len(targets))]))
    return dense_kriging.condition(lower, np.eye(3)[sites[:, 2].astype(int)], values, cross, 1.0)


def _model_file(setup: Setup, grid: str) -> str:
    path = setup.scratch / "metals.toml"
    lines = [f'grid = "{grid}"', 'variables = "a,b,c"']
    for length, between in BETWEEN.items():
        rows = "; ".join(",".join(map(str, row)) for row in between)
        lines += [
            "[[term]]",
            f'kernel = "exponential(length={length})"',
            f'coregionalization = "{rows}"',
        ]
    path.write_text("\n".join(lines))
    return str(path)


def run_cokriging(setup: Setup) -> Iterator[Row]:
    """Three variables, with no site in common."""
    places, shape = uniform(setup, 150_000, 2), everyday.scaled_shape(setup, 300, 300)
    variable, grid = np.arange(len(places)) % 3, everyday.grid_option(shape)
    values = everyday.noisy(everyday.rough_field(places, 0.3) * (1 + variable / 4), NOISE)
    kernel = "+".join(f"exponential(length={a},variance={b[0, 0]})" for a, b in BETWEEN.items())
    one = run_hcov(
        setup,
        "krige",
        sites=places[::3],
        obs=values[::3],
        grid=grid,
        kernel=kernel,
        noise=NOISE,
        variance=True,
    )
    yield Row(f"one variable, {len(places[::3]):,} sites", one)
    table = np.where(variable[:, None] == np.arange(3), values[:, None], np.nan)
    cost = run_hcov(
        setup,
        "krige",
        config=_model_file(setup, grid),
        sites=places,
        obs=table,
        noise=NOISE,
        variance_of="a",
    )
    sites, targets = np.column_stack([places, variable]), everyday.centres(shape)
    exact = everyday.kept(
        setup,
        "cokriging",
        [sites, values, targets],
        lambda: dense_kriging.around_spots(
            places,
            targets,
            lambda near, rows: _cokrige_first(sites[near], values[near], targets[rows]),
        ),
    )
    rows = exact[:, 0].astype(int)
    errors = {
        **everyday.mean_error(everyday.result(setup, "mean_a").ravel(), exact[:, 1], rows),
        **everyday.variance_error(
            everyday.result(setup, "variance_a").ravel()[rows], exact[:, 2], 1.0
        ),
    }
    note = f"{cost.seconds / one.seconds:.1f} times one variable; the bar at full size is 10"
    yield Row("hcov, three variables", cost, None, errors, TOLERANCE, note)


def _exact_rows(points: Array, lengths: Array, angles: Array, x: Array, count: int) -> Array:
    cos, sin, (long, short) = np.cos(np.radians(angles)), np.sin(np.radians(angles)), lengths.T**2
    shapes = np.array(
        [long * cos**2 + short * sin**2, (long - short) * cos * sin, long * sin**2 + short * cos**2]
    )
    roots, sums = (long * short) ** 0.25, []
    for i in range(count):
        (a, b, c), (u, v) = (shapes + shapes[:, [i]]) / 2, (points - points[i]).T
        area = a * c - b * b
        lags = np.sqrt((c * u * u - 2 * b * u * v + a * v * v) / area)
        sums.append(roots[i] * (roots / np.sqrt(area) * np.exp(-lags)) @ x)
    return np.array(sums)


def run_varying(setup: Setup) -> Iterator[Row]:
    """Layers that fold by 45 degrees either way, and thin from 2:1 to 10:1."""
    points = uniform(setup, 1_000_000, 2)
    x = np.random.default_rng(2).standard_normal(len(points))
    lengths = 0.2 / np.column_stack(
        [np.ones(len(points)), 6 + 4 * np.sin(np.pi * (points[:, 1] - 0.5))]
    )
    angles = np.degrees(np.arctan(np.cos(2 * np.pi * points[:, 0])))
    plain = run_hcov(setup, "matvec", points=points, x=x, kernel="exponential(length=[0.2,0.02])")
    yield Row("stationary", plain)
    cost = run_hcov(
        setup, "matvec", points=points, x=x, kernel="exponential", lengths=lengths, angles=angles
    )
    y, count = everyday.result(setup, "y").ravel(), min(len(points), 500)
    exact = everyday.kept(
        setup, "varying", [points], lambda: _exact_rows(points, lengths, angles, x, count)
    )
    errors = {"product": float(np.sqrt(np.mean((y[:count] - exact) ** 2) / np.mean(y**2)))}
    note = f"{cost.seconds / plain.seconds:.1f} times the stationary; the bar at full size is 5"
    yield Row(f"hcov, {len(points):,} points", cost, None, errors, ALGEBRA_TOLERANCE, note)
