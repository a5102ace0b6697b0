"""No result depends on the units of a coordinate, an unknown or a datum."""

import warnings

import numpy as np
import pytest
from scipy import sparse

import hcov
from tests.promise.references import entries, kernel_of
from tests.sweep.measures import mean_error, norm_error
from tests.sweep.transition import dense_filter


@pytest.mark.parametrize("small", [1e-4, 1e-7, 1e-12])
def test_a_small_slow_state_beside_a_large_quick_one(small):
    q, noise = np.diag([50, small**2]), np.array([20, 1e5 * small**2])
    f, series = np.diag([0.3, 1]), np.tile([4, 2000 * small], (700, 1))
    mean, variance = dense_filter(q, f, np.eye(2), noise, series)
    prior = hcov.Covariance.from_matrix(q)
    got = hcov.run_filter(prior, np.eye(2), series, noise=noise, transition=f, variance=True)
    np.testing.assert_allclose(got.mean, mean, rtol=1e-5)
    np.testing.assert_allclose(got.variance, variance, rtol=1e-5)


@pytest.mark.parametrize("tolerance", [None, 1e-3])
def test_the_reduced_basis_serves_a_half_that_is_in_small_units(tolerance):
    grid, kernel = hcov.Grid((0, 1, 34), (0, 1, 34)), kernel_of("gaussian", 0.3)
    rng, size = np.random.default_rng(0), 34 * 34
    line = sparse.diags_array([0.05, -0.1, 0.05], offsets=[-1, 0, 1], shape=(34, 34))
    f = sparse.eye_array(size) + sparse.kronsum(line, line)
    h, series = np.eye(size)[rng.permutation(size)[:12]], rng.standard_normal((12, 12)).cumsum(0)
    q = entries(kernel, grid.points, grid.points).astype(float)
    mean, variance = dense_filter(q, f, h, np.full(12, 0.1), series)

    units = np.where(grid.points[:, 0] > 0.5, 1e-5, 1)
    got = hcov.run_filter(
        hcov.Covariance(grid, str(kernel), scale=units, tolerance=tolerance),
        h / units,
        series,
        noise=0.1,
        transition=sparse.diags_array(units) @ f @ sparse.diags_array(1 / units),
        variance=True,
    )
    assert norm_error(got.mean / units, mean, tolerance or 0.02) <= 1
    assert norm_error(got.variance / units**2, variance, tolerance or 0.05) <= 1


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_inversion_in_other_units_of_unknowns_and_data(solver):
    rng = np.random.default_rng(1)
    points, y = rng.random((2500, 2)), rng.standard_normal(50)
    h = rng.random((50, 2500)) * (rng.random((50, 2500)) < 0.01)

    def solve(of_unknowns, of_data):
        prior = hcov.Covariance(points, "exponential(length=0.2)", scale=of_unknowns)
        rows = of_data[:, None] * h / of_unknowns
        survey = hcov.Survey(rows, noise=0.01 * of_data**2, drift=of_unknowns)
        return hcov.invert(prior, survey, of_data * y, solver=solver).mean

    units = np.where(points[:, 0] > 0.5, 1e-6, 1)
    expected = units * solve(np.ones(2500), np.ones(50))
    assert mean_error(solve(units, 10 ** rng.uniform(-6, 6, 50)), expected, 2e-4) <= 1


@pytest.mark.parametrize(
    ("places", "repeats", "lengths"),
    [(12, 25, [1.5e5, 1.5e5, 0.7]), (15, 50, [2e5, 2e5, 0.4]), (20, 30, [2e4, 6e4, 8])],
)
@pytest.mark.parametrize("angles", ["", ",angle=[0,0,0]"])
def test_a_fit_is_the_same_in_any_unit_of_time_or_depth(places, repeats, lengths, angles):
    rng = np.random.default_rng(places)
    points = np.c_[
        np.repeat(rng.uniform(0, 3e5, (places, 2)), repeats, 0),
        np.tile(np.arange(repeats), places),
    ]
    psi = entries(kernel_of("exponential", *lengths), points, points).astype(float)
    y = np.linalg.cholesky(psi + 0.05 * np.eye(len(psi))) @ rng.standard_normal(len(psi))
    with warnings.catch_warnings(action="ignore"):
        truth = hcov.Covariance(points, f"exponential(length={lengths})")
        least = hcov.fit(truth, y, fixed=["length"]).log_likelihood
        found = [
            hcov.fit(hcov.Covariance(points * units, f"exponential(length=[1,1,1]{angles})"), y)
            for units in ([1, 1, 1], [1, 1, 86400], [1e-3, 1e-3, 1e-6])
        ]
    assert np.ptp([fit.log_likelihood for fit in found]) < 0.02
    assert found[0].log_likelihood > least
