"""T1 and T2: the smoothed history of a random walk, with variances."""

import time
from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from bench import crosswell, everyday
from bench.crosswell import Array
from bench.measure import Setup
from bench.reference import numpy_smoother
from bench.reference.scipy_fft import cross_covariance
from bench.report import Row


def _errors(setup: Setup, means: Array, variances: Array) -> dict[str, float]:
    found = zip(everyday.result(setup, "means"), means, strict=True)
    priors = np.arange(1.0, len(means) + 1)[:, None]
    return {
        "means": max(everyday.mean_error(got, exact)["mean"] for got, exact in found),
        **everyday.variance_error(everyday.result(setup, "variances"), variances, priors),
    }


def _seconds_to_write(setup: Setup, *arrays: Array) -> float:
    start = time.perf_counter()
    for number, array in enumerate(arrays):
        np.save(setup.scratch / f"written_{number}.npy", array)
    return time.perf_counter() - start


def _smooth_crosswell(setup: Setup, noise: float) -> Iterator[Row]:
    survey = crosswell.Survey.scaled(setup.fraction / 4)
    operator = survey.operator()
    delays = crosswell.times(operator, crosswell.slowness(survey.centres()))
    series = np.random.default_rng(2).normal(np.outer(np.linspace(0.5, 1, 100), delays), noise**0.5)
    model: dict[str, everyday.Option] = {
        "grid": survey.grid_option.partition("=")[2],
        "kernel": f"gaussian(length={crosswell.LENGTH:g})",
        "rays": crosswell.rays(),
        "noise": noise,
        "variance": True,
    }
    inversion = everyday.run_hcov(setup, "invert", obs=series[0], **model)
    yield Row(f"one inversion, noise {noise:g}", inversion)
    cost = everyday.run_hcov(setup, "kalman", series=series, smooth=True, **model)
    cross = cross_covariance(survey, operator).T
    exact = numpy_smoother.smooth(cross, np.asarray(operator @ cross), series, noise)
    writing = _seconds_to_write(setup, *exact)
    note = (
        f"{(cost.seconds - writing) / inversion.seconds:.1f} times the inversion, beside the "
        f"{writing:.2f} s that NumPy takes to write the results; the bar at full size is 3"
    )
    promised = everyday.TOLERANCE
    if everyday.reported(setup, "warnings"):
        promised = everyday.reported(setup, "error_estimate")
        note += f"; hcov warns that rounding stops its error at {promised:.0e}"
    yield Row(
        f"hcov, 100 steps, noise {noise:g}", cost, None, _errors(setup, *exact), promised, note
    )


def run_crosswell(setup: Setup) -> Iterator[Row]:
    """100 steps of W7, beside one inversion. W7's own noise is too small for double precision."""
    for noise in (crosswell.NOISE, 0.01):
        yield from _smooth_crosswell(setup, noise)


def run_dense(setup: Setup) -> Iterator[Row]:
    """8 surveys of 2,849 data on 3,136 cells, whose sensitivities reach every cell."""
    shape, length, noise = everyday.scaled_shape(setup, 56, 56), 0.2, 1e-4
    points, rng = everyday.centres(shape), np.random.default_rng(3)
    electrodes = rng.random((2, everyday.scaled(setup, 2849), 2))
    operator = np.prod([1 / (0.05 + cdist(own, points)) for own in electrodes], axis=0)
    operator /= operator.sum(axis=1, keepdims=True)
    series = np.outer(np.sqrt(np.arange(1, 9)), operator @ everyday.rough_field(points, length))
    series += rng.normal(0, np.sqrt(noise), series.shape)
    peer, *exact = numpy_smoother.baseline(
        setup, length, noise, points=points, operator=operator, series=series
    )
    yield Row("NumPy, the same formulas", peer)
    cost = everyday.run_hcov(
        setup,
        "kalman",
        grid=everyday.grid_option(shape),
        kernel=f"exponential(length={length})",
        operator=operator,
        series=series,
        noise=noise,
        smooth=True,
        variance=True,
    )
    note = f"{cost.seconds / peer.seconds:.2f} of NumPy's time; the bar at full size is 1"
    yield Row(
        "hcov, 8 smoothed steps", cost, peer, _errors(setup, *exact), everyday.TOLERANCE, note
    )
