"""Problems that have an answer get it, without a warning."""

import numpy as np
import pytest

import hcov
from tests.promise.references import entries, kernel_of, kriged
from tests.sweep.measures import mean_error, variance_error

GRID = hcov.Grid((0, 1, 9), (0, 1, 7))


@pytest.mark.parametrize("drift", ["constant", "linear"])
@pytest.mark.parametrize(
    "how", [{"solver": "direct"}, {"solver": "iterative"}, {"variance": True}], ids=str
)
@pytest.mark.parametrize(("count", "method"), [(4, "auto"), (37, "auto"), (900, "h2")])
def test_constant_data_give_that_constant(count, method, how, drift):
    rng, values = np.random.default_rng(count), np.full(count, 273.15)
    kernel, sites = "exponential(length=0.3)", rng.random((count, 2))
    got = hcov.krige(
        hcov.Covariance(GRID, kernel, method=method), sites, values, drift=drift, **how
    )
    np.testing.assert_allclose(got.mean, 273.15, rtol=1e-9)

    prior = hcov.Covariance(np.r_[sites, GRID.points], kernel, method=method)
    survey = hcov.Survey(np.eye(count, prior.shape[0]), noise=0.01, drift=drift)
    np.testing.assert_allclose(hcov.invert(prior, survey, values, **how).mean, 273.15, rtol=1e-9)


@pytest.mark.parametrize("length", [0.13, 0.27, 0.6])
def test_thousands_of_sites_under_a_spherical_model(length):
    rng = np.random.default_rng(1)
    sites, kernel = rng.random((3000, 2)), kernel_of("spherical", length)
    y = np.sin(sites @ [3, 4])
    prior = hcov.Covariance(GRID, str(kernel))
    got = hcov.krige(prior, sites, y, noise=0.01, drift="none", variance=True)
    dense = kriged(kernel, sites, GRID.points, 0.01)
    assert mean_error(got.mean, dense.mean(y), 1e-4) <= 1
    assert variance_error(got.variance, dense.variance(), dense.prior, 1e-4) <= 1


@pytest.mark.parametrize(("dimension", "length"), [(1, 0.05), (2, 0.2), (3, 0.7)])
def test_a_gaussian_with_next_to_no_noise(dimension, length):
    rng = np.random.default_rng(dimension)
    sites, targets = rng.random((2700, dimension)), rng.random((100, dimension))
    kernel, y = kernel_of("gaussian", length), np.cos(3 * sites.sum(1))
    got = hcov.krige(hcov.Covariance(targets, str(kernel)), sites, y, noise=1e-10, drift="none")
    assert mean_error(got.mean, kriged(kernel, sites, targets, 1e-10).mean(y), 1e-4) <= 1


def test_a_scale_over_many_decades():
    rng = np.random.default_rng(2)
    points, kernel = rng.random((2700, 2)), kernel_of("exponential", 0.2)
    scale = 10 ** (6 * points[:, 0] - 3)
    q = scale[:, None] * entries(kernel, points, points) * scale
    b, noise = scale * rng.standard_normal(2700), 0.01 * scale**2
    x = hcov.Covariance(points, str(kernel), scale=scale).solve(b, noise=noise)
    assert np.linalg.norm(q @ x + noise * x - b) <= 1e-6 * np.linalg.norm(b)
