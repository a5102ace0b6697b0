"""With precise data each variance is still right to 1% of itself."""

import numpy as np
import pytest

import hcov
from tests.promise.references import inverted, kernel_of, kriged
from tests.sweep.measures import variance_error

KERNELS = [kernel_of("gaussian", 0.5), kernel_of("matern(3.5,", 0.8, 0.4, angles=(40,))]
NOISE = 1e-7


def check(got, dense):
    exact = dense.variance()
    assert np.median(exact / dense.prior) < 1e-5
    assert variance_error(got.variance, exact, dense.prior, 1e-4) <= 1


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
@pytest.mark.parametrize(("count", "method"), [(300, "auto"), (1200, "h2")])
def test_kriging(kernel, count, method):
    rng = np.random.default_rng(count)
    sites, targets = rng.random((count, 2)), rng.random((3000, 2))
    prior = hcov.Covariance(targets, str(kernel), method=method)
    got = hcov.krige(prior, sites, np.sin(sites @ [2, 3]), noise=NOISE, drift="none", variance=True)
    check(got, kriged(kernel, sites, targets, NOISE))


@pytest.mark.parametrize("quiet", [1e-3, 1e-5])
def test_kriging_beside_exact_sites_under_a_wide_scale(quiet):
    rng, kernel = np.random.default_rng(1), kernel_of("exponential", 0.8)
    ends = rng.random((2, 8, 2))[:, rng.integers(0, 8, 1400)]
    sites = ends[0] + rng.random((1400, 1)) * (ends[1] - ends[0])
    targets = sites[:400] + 1e-3 * rng.standard_normal((400, 2))
    at_sites, at_targets = (np.where(p[:, 0] > 0.5, quiet, 1) for p in (sites, targets))
    prior = hcov.Covariance(targets, str(kernel), scale=at_targets, method="h2", tolerance=1e-6)
    got = hcov.krige(prior, sites, at_sites, site_scale=at_sites, drift="none", variance=True)
    dense = kriged(kernel, sites, targets, 0)
    assert variance_error(got.variance / at_targets**2, dense.variance(), dense.prior, 1e-6) <= 1


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
@pytest.mark.parametrize("job", ["invert", "filter"])
def test_inversion_and_random_walk(kernel, job):
    points, h = np.random.default_rng(5).random((3000, 2)), np.eye(350, 3000)
    prior, y = hcov.Covariance(points, str(kernel), method="h2"), h @ np.sin(points @ [2, 3])
    if job == "invert":
        got = hcov.invert(prior, hcov.Survey(h, noise=NOISE, drift="none"), y, variance=True)
    else:
        got = hcov.run_filter(prior, h, y[None], noise=NOISE, variance=True)
    check(got, inverted(kernel, points, h, NOISE))
