"""Each of kriging's quick routes is taken, and gives the dense answer."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import hcov
from bench.random_problems import PROFILES
from tests.sweep.layouts import SCATTERED
from tests.sweep.measures import mean_error, variance_error

LOCAL = "from the data near each target"


def dense(profile, sites, targets, values, noise, degree):
    def terms(points):
        return np.c_[np.ones(len(points)), points][:, : (0, 1, 1 + points.shape[1])[degree + 1]]

    f = terms(sites)
    a = profile(cdist(sites, sites)) + noise * np.eye(len(sites))
    columns = np.r_[profile(cdist(sites, targets)), terms(targets).T]
    weights = np.linalg.solve(np.block([[a, f], [f.T, 0 * f.T @ f]]), columns)
    return values @ weights[: len(sites)], profile(0.0) - (weights * columns).sum(0)


def data_at(sites):
    return np.sin(5 * sites.sum(1)) + 0.1 * np.random.default_rng(0).standard_normal(len(sites))


def many_boreholes(rng, count, dimension):
    return np.c_[rng.random((count // 20, dimension - 1)).repeat(20, axis=0), rng.random(count)]


# The tolerances are those at which the planner prefers this route for so few sites.
@pytest.mark.parametrize(
    ("layout", "dimension", "family", "degree", "tolerance"),
    [
        (SCATTERED["uniform"], 2, "exponential(", 0, 1e-4),
        (SCATTERED["lines"], 2, "exponential(", 1, 1e-3),
        (SCATTERED["clusters"], 2, "matern(1.5,", -1, 1e-3),
        (SCATTERED["uniform"], 3, "exponential(", 1, 1e-4),
        (many_boreholes, 3, "exponential(", 0, 1e-4),
    ],
)
def test_variances_from_the_data_near_each_target(layout, dimension, family, degree, tolerance):
    rng = np.random.default_rng(dimension)
    sites, targets = layout(rng, 4000, dimension), rng.random((5000, dimension))
    prior = hcov.Covariance(targets, f"{family}length=0.2)", tolerance=tolerance)
    request = prior, sites, data_at(sites)
    options = {"noise": 0.01, "drift": ("none", "constant", "linear")[degree + 1], "variance": True}
    assert LOCAL in hcov.explain(hcov.krige, *request, **options).route
    got = hcov.krige(*request, **options)
    mean, variance = dense(
        lambda r: PROFILES[family](r / 0.2), sites, targets[:1500], data_at(sites), 0.01, degree
    )
    assert mean_error(got.mean[:1500], mean, tolerance) <= 1
    assert variance_error(got.variance[:1500], variance, np.ones(1500), tolerance) <= 1
    assert got.report.solver == "iterative" or layout is not SCATTERED["uniform"]


def test_a_spherical_model_at_many_targets():
    rng, grid = np.random.default_rng(1), hcov.Grid((0, 1, 150), (0, 1, 150))
    sites, some = rng.random((2600, 2)), rng.permutation(grid.size)[:1500]
    prior = hcov.Covariance(grid, "spherical(length=0.15)")
    got = hcov.krige(prior, sites, data_at(sites), noise=0.01, variance=True)
    mean, variance = dense(
        lambda r: PROFILES["spherical("](r / 0.15),
        sites,
        grid.points[some],
        data_at(sites),
        0.01,
        0,
    )
    assert mean_error(got.mean[some], mean, 1e-4) <= 1
    assert variance_error(got.variance[some], variance, np.ones(1500), 1e-4) <= 1


@pytest.mark.parametrize(
    ("kernel", "profile", "degree"),
    [("linear", lambda r: -r, 0), ("thin_plate", lambda r: r * r * np.log(r + (r == 0)), 1)],
)
def test_generalized_kernels_in_a_volume_are_not_factored(kernel, profile, degree):
    rng = np.random.default_rng(2)
    sites, targets = rng.random((4500, 3)), rng.random((300, 3))
    values, drift = np.sin(5 * sites.sum(1)), ("constant", "linear")[degree]
    got = hcov.krige(
        hcov.Covariance(targets, kernel), sites, values, drift=drift, solver="iterative"
    )
    assert 0 < got.report.iterations < 40
    assert mean_error(got.mean, dense(profile, sites, targets, values, 0, degree)[0], 1e-4) <= 1
