"""The quick routes of products, log-determinants and draws are taken, and are right."""

import numpy as np
import pytest

import hcov
from bench.reference.dense_kriging import factor_at
from bench.workloads.everyday_algebra import MOST_STANDARD_ERRORS, variogram_error
from tests.promise.references import entries
from tests.sweep.kernels import Kernel, Term
from tests.sweep.measures import norm_error

ROUND, LONG = Term("exponential(", (0.1,)), Term("matern(1.5,", (1, 0.01), (30,))
ACROSS, ALONG = Term("exponential(", (0.1, 1e7)), Term("exponential(", (1e7, 0.02))


@pytest.mark.parametrize("method", ["auto", "h2", "h"])
@pytest.mark.parametrize("products", [[[ROUND], [LONG]], [[ACROSS, ALONG]]], ids=["sum", "product"])
def test_terms_of_different_anisotropy(products, method):
    rng, kernel = np.random.default_rng(0), Kernel(products)
    points, x = rng.random((3000, 2)), rng.standard_normal(3000)
    got = hcov.Covariance(points, str(kernel), method=method) @ x
    assert norm_error(got[:500], entries(kernel, points[:500], points) @ x, 1e-6) <= 1


def test_products_are_summed_until_an_operator_repays_its_build():
    rng = np.random.default_rng(1)
    q = hcov.Covariance(rng.random((9000, 3)), "exponential(length=0.3)")
    x, methods, answers = rng.standard_normal(9000), [], []
    for _ in range(20):
        answers.append(q @ x)
        methods.append(q.report.method)
    assert methods[0] == "dense" and methods[-1] == "h2" and methods == sorted(methods)
    assert norm_error(answers[-1], answers[0], 1e-6) <= 1


def test_a_log_determinant_in_a_volume_needs_no_factorization():
    points = np.random.default_rng(2).random((9000, 3))
    q = hcov.Covariance(points, "exponential(length=0.3)", tolerance=1e-5)
    got = q.logdet(noise=0.01)
    assert q.report.preconditioner == "wide inverse Cholesky"
    exact = 2 * np.log(factor_at(points, lambda r: np.exp(-r / 0.3), 0.01).diagonal()).sum()
    assert abs(got - exact) / 9000 <= q.report.error_estimate <= 1e-5


@pytest.mark.parametrize("length", [0.6, 5])
def test_draws_with_a_long_range_on_a_grid(length):
    q = hcov.Covariance(hcov.Grid(*[(0, 1, 24)] * 3), f"exponential(length={length})")
    draws = q.sample(300, seed=1)
    assert q.report.method == "fft"
    assert variogram_error(draws.reshape(24, 24, 24, -1), length) < MOST_STANDARD_ERRORS
    assert variogram_error(draws.reshape(24, 24, 24, -1), 1.1 * length) > MOST_STANDARD_ERRORS
    assert np.mean(draws**2) == pytest.approx(1, abs=0.3)
