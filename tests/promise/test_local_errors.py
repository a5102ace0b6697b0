"""Errors that sit on a few unknowns, or come from rounding, are seen."""

import warnings

import numpy as np
import pytest
from scipy import sparse

import hcov
from tests.promise.references import entries, inverted, kernel_of
from tests.sweep.measures import mean_error, norm_error

ROUTES = {
    "direct": lambda q, h, y, noise: hcov.invert(q, hcov.Survey(h, noise=noise, drift="none"), y),
    "iterative": lambda q, h, y, noise: hcov.invert(
        q, hcov.Survey(h, noise=noise, drift="none"), y, solver="iterative"
    ),
    "filter": lambda q, h, y, noise: hcov.run_filter(q, h, y[None], noise=noise),
}


def likely_data(rng, dense, h, noise):
    psi = (h @ dense.columns.T).astype(float) + noise * np.eye(len(h))
    return np.linalg.cholesky(psi) @ rng.standard_normal(len(h))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_local_survey_in_a_large_mesh(route, dimension):
    rng = np.random.default_rng(dimension)
    points = 60 * rng.random((9000, dimension))
    points[:120] = 17 + 0.02 * rng.random((120, dimension))
    h = np.eye(60, 9000) - np.eye(60, 9000, 60)
    kernel, noise = kernel_of("matern(1.5,", 1.0), 1e-7
    dense = inverted(kernel, points, h, noise)
    y = likely_data(rng, dense, h, noise)
    prior = hcov.Covariance(points, str(kernel), method="h2")
    got = ROUTES[route](prior, sparse.csr_array(h), y, noise)
    assert got.report.method == "h2"
    assert mean_error(got.mean, dense.mean(y), 1e-4) <= 1


@pytest.mark.parametrize("route", ROUTES)
def test_a_few_large_scales(route):
    rng = np.random.default_rng(4)
    points, scale = rng.random((6000, 2)), np.ones(6000)
    scale[-5:] = 1e5
    h = np.eye(80, 6000) - np.eye(80, 6000, 80)
    kernel, noise = kernel_of("matern(2.5,", 0.3), 1e-5
    dense = inverted(kernel, points, h, noise, scale)
    y = likely_data(rng, dense, h, noise)
    got = ROUTES[route](hcov.Covariance(points, str(kernel), scale=scale), h, y, noise)
    assert mean_error(got.mean, dense.mean(y), 1e-4) <= 1


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("length", [1e3, 3e4, 2e5])
def test_the_rounding_of_exact_entries_is_counted(route, length):
    rng = np.random.default_rng(1)
    x, left, noise = np.arange(1500.0), rng.permutation(1499)[:60], 1e-10
    h = np.eye(1500)[left] - np.eye(1500)[left + 1]
    less_one = np.expm1(-(((x[:, None] - x).astype(np.longdouble) / length) ** 2))
    cross = (less_one[:, left] - less_one[:, left + 1]).astype(float)
    y = 1e-5 * (1 + rng.standard_normal(60))
    exact = cross @ np.linalg.solve(h @ cross + noise * np.eye(60), y)
    with warnings.catch_warnings(action="ignore"):
        got = ROUTES[route](hcov.Covariance(x, f"gaussian(length={length})"), h, y, noise)
    assert mean_error(got.mean, exact, 1e-4) <= 1 or "not met" in got.report.warnings[0]


@pytest.mark.parametrize("method", ["dense", "h2", "h"])
@pytest.mark.parametrize("far", [1e12, -9.99e30])
def test_a_far_coordinate_harms_no_other_point(method, far):
    rng = np.random.default_rng(2)
    points, x = rng.random((1500, 2)), rng.standard_normal(1500)
    points[7] = far
    kernel = kernel_of("exponential", 0.3, 0.05, angles=(25,))
    got = hcov.Covariance(points, str(kernel), method=method) @ x
    assert norm_error(got, entries(kernel, points, points) @ x, 1e-6) <= 1
