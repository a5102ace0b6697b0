"""The routes for very many observations, against algebra among the unknowns."""

import re

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import KDTree

import hcov
from bench.everyday import NOISE, rows_of
from bench.reference import footprints
from tests.sweep.measures import mean_error, rms, variance_error

LENGTH = 0.2


class Problem:
    """Each observation sees a few cells around a spot, none of them on the right."""

    def __init__(self, cells, rows):
        rng = np.random.default_rng(rows)
        self.grid = hcov.Grid((0, 1, cells), (0, 1, cells))
        _, near = KDTree(self.grid.points).query(rng.random((rows, 2)) * [0.9, 1], 6)
        self.h = rows_of(rng.random(near.shape) / 3, near, self.grid.size)
        self.data = self.h @ np.sin(self.grid.points @ [7, 4]) + 0.1 * rng.standard_normal(rows)
        self.survey = hcov.Survey(self.h, noise=NOISE)

    def prior(self, **options):
        return hcov.Covariance(self.grid, f"exponential(length={LENGTH})", **options)

    def exact(self, rows=slice(None)):
        return footprints.among_unknowns(self.grid.points, LENGTH, self.h[rows], self.data[rows])


def assert_is_exact(got, mean, covariance):
    assert mean_error(got.mean, mean, 1e-4) <= 1
    assert variance_error(got.variance, covariance.diagonal(), np.ones(len(mean)), 1e-4) <= 1


@pytest.mark.parametrize("method", ["auto", "h2"])
def test_few_unknowns_need_little_memory(hcovd, method):
    problem = Problem(28, 40_000)
    totals = np.random.default_rng(0).random((3, problem.grid.size))
    data = np.where(np.arange(40_000) % 9 > 0, problem.data, np.nan)
    with hcov.connect(hcovd("--memory 512MiB").address), pytest.warns(match="dropped"):
        got = hcov.invert(
            problem.prior(method=method), problem.survey, data, variance=True, aggregates=totals
        )
    mean, covariance = problem.exact(np.flatnonzero(np.isfinite(data)))
    assert_is_exact(got, mean, covariance)
    np.testing.assert_allclose(got.aggregates.covariance, totals @ covariance @ totals.T, rtol=1e-4)
    assert got.reduced_chi_square == pytest.approx(1, abs=0.05)


def test_a_fit_among_the_unknowns_finds_the_maximum():
    problem = Problem(15, 30_000)
    fit = hcov.fit(
        problem.prior(), problem.data, measurement=problem.h, noise=0.1, fixed=["length"]
    )
    likelihood = footprints.likelihood(problem.grid.points, problem.h, problem.data)
    found = np.array([LENGTH, *(fit.parameters[name].value for name in ("variance", "noise"))])
    assert fit.log_likelihood == pytest.approx(likelihood(found), abs=30_000e-6)
    best = footprints.maximum(lambda free: likelihood(np.r_[LENGTH, free]), found[1:], 30_000)
    assert likelihood(found) > best - 0.01
    assert rms(fit.standardized_residuals) == pytest.approx(1, abs=0.02)


def test_the_system_is_factored_in_place(hcovd):
    problem = Problem(64, 4000)
    rows = np.arange(4000) % 50 > 0
    # One matrix of the observations' order takes 122 MiB.
    with hcov.connect(hcovd("--memory 448MiB").address), pytest.warns(match="dropped"):
        data = np.where(rows, problem.data, np.nan)
        got = hcov.invert(problem.prior(), problem.survey, data, variance=True)
    assert_is_exact(got, *problem.exact(np.flatnonzero(rows)))


def test_a_refusal_says_what_would_fit(hcovd):
    def plan(rows):
        survey = hcov.Survey(sparse.eye_array(rows, 40_000, format="csr"), noise=NOISE)
        prior = hcov.Covariance(hcov.Grid((0, 1, 200), (0, 1, 200)), "exponential(length=0.2)")
        return hcov.explain(hcov.invert, prior, survey, np.zeros(rows), variance=True)

    with hcov.connect(hcovd("--memory 1GiB").address):
        with pytest.raises(hcov.ResourceExhaustedError, match="sampling error") as refusal:
            plan(30_000)
        most = int(re.search(r"About (\d+) observations would fit", str(refusal.value))[1])
        assert f"among the {most} observations" in plan(most).route
        assert 8 * most**2 > 2**29


def test_the_coarse_preconditioner_is_stored(hcovd, tmp_path):
    problem, server = Problem(50, 8000), hcovd(f"--store {tmp_path}")
    mean, _ = problem.exact()
    for cache in ("built", "disk"):
        with hcov.connect(server.address):
            got = hcov.invert(problem.prior(), problem.survey, problem.data, solver="iterative")
        assert got.report.cache == cache
        assert mean_error(got.mean, mean, 1e-4) <= 1
        server.restart()


@pytest.mark.parametrize(("rows", "error"), [(300, 0.1), (7000, 0.15)])
def test_a_variance_from_draws_has_the_error_that_it_reports(rows, error):
    problem = Problem(45, rows)
    options = {"variance": True, "sampling_error": error, "solver": "iterative"}
    got = hcov.invert(problem.prior(), problem.survey, problem.data, **options)
    assert 0 < got.report.sampling_error <= error
    found = rms(got.variance / problem.exact()[1].diagonal() - 1)
    assert 0.5 < found / got.report.sampling_error < 1.5


def test_an_exact_variance_reports_no_sampling_error():
    problem = Problem(20, 100)
    got = hcov.invert(
        problem.prior(), problem.survey, problem.data, variance=True, sampling_error=0.1
    )
    assert got.report.sampling_error is None
    assert_is_exact(got, *problem.exact())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampling_error": 5, "variance": True}, "from 0.005 to below 1"),
        ({"sampling_error": 0.05}, "ask for that too"),
        ({"solver": "iterative", "variance": True}, "allow a sampling error"),
    ],
)
def test_a_bad_sampling_error_is_refused(options, message):
    problem = Problem(20, 100)
    with pytest.raises(hcov.InvalidArgumentError, match=message):
        hcov.invert(problem.prior(), problem.survey, problem.data, **options)
