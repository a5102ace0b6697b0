"""Fields with bounds under a fixed H, against dense algebra and simulated truths."""

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist

import hcov
import hcov.xarray
from tests.promise.gauss_newton import Mixture, Mode, averages, transform_of
from tests.sweep.measures import mean_error, variance_error

TOLERANCE = 1e-4


def mode_of(q, h, y, r, transform, **options):
    g, slope = transform_of(transform)
    return Mode(q, lambda z: h @ g(z), lambda z: h * slope(z), y, r, **options)


def exponential(points, length):
    return np.exp(-cdist(points, points) / length)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("transform", ["log", "softplus", (2, 7)])
def test_mode_and_variance(transform, form):
    case, (g, _) = Mixture(seed=4), transform_of(transform)
    y = case.h @ g(case.truth) + 0.05 * case.rng.standard_normal(60)
    exact = mode_of(case.q, case.h, y, 0.0025, transform)
    got = hcov.invert(
        case.prior(method="h2"),
        hcov.Survey(form(case.h), noise=0.0025),
        y,
        transform=transform,
        variance=True,
        draws=3,
    )
    assert got.mean is None
    assert got.variance is None
    assert mean_error(got.latent.mean, exact.z, TOLERANCE) <= 1
    assert got.objective == pytest.approx(exact.objective, rel=1e-6)
    variance = exact.covariance.diagonal()
    assert variance_error(got.latent.variance, variance, np.ones(300), TOLERANCE) <= 1
    assert got.median == pytest.approx(g(got.latent.mean))
    assert got.samples == pytest.approx(g(got.latent.samples))
    # Each draw fits the data about as well as the truth does.
    assert np.sqrt(np.mean((case.h @ got.samples - y[:, None]) ** 2)) < 0.08
    assert set(hcov.xarray.to_dataset(got)) == {"median", "samples"}


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_a_start_that_is_far_off(unit):
    case = Mixture(seed=1)
    y = np.exp(case.y)
    got = hcov.invert(
        case.prior(), hcov.Survey(case.h, noise=0.01 * unit**2), unit * y, transform="log"
    )
    exact = mode_of(case.q, case.h, y, 0.01, "log")
    assert mean_error(got.latent.mean - np.log(unit), exact.z, TOLERANCE) <= 1


def test_data_that_ask_for_negative_values():
    case = Mixture(seed=6)
    y = case.h @ (case.truth - 1) + 0.1 * case.rng.standard_normal(60)
    assert y.min() < -0.3
    got = hcov.invert(
        case.prior(), hcov.Survey(case.h, noise=0.01, drift="none"), y, transform="log"
    )
    exact = mode_of(case.q, case.h, y, 0.01, "log", x=np.empty((300, 0)))
    assert got.median.min() > 0
    assert mean_error(got.latent.mean, exact.z, TOLERANCE) <= 1


def test_a_forward_model_sees_the_field_and_not_its_transform():
    case = Mixture(seed=7)
    got = case.invert(
        forward=lambda s: np.log(case.h @ s),
        jacobian=lambda s: case.h / (case.h @ s)[:, None],
        transform="log",
        start=3.0,
    )
    assert mean_error(got.latent.mean, case.mode().z, TOLERANCE) <= 1


def test_space_time_beside_a_baseline_that_is_not_transformed():
    rng = np.random.default_rng(8)
    points, times = rng.random((60, 2)), np.arange(5.0)
    in_time = np.kron(exponential(times[:, None], 2), exponential(points, 0.3))
    h = rng.random((80, 300)) * (rng.random((80, 300)) < 0.1)
    lines = np.c_[np.linspace(0, 1, 80), np.linspace(1, 0, 80)]
    truth = np.exp(np.linalg.cholesky(in_time) @ rng.standard_normal(300))
    y = h @ truth + lines @ [-8, 5] + rng.standard_normal(80)
    prior = hcov.Blocks(
        flux=hcov.Covariance(
            points, "exponential(length=0.3)", times=times, time_kernel="exponential(length=2)"
        ),
        baseline=hcov.Covariance.from_matrix(100 * np.eye(2)),
    )
    got = hcov.invert(
        prior,
        hcov.Survey({"flux": h, "baseline": lines}, noise=1.0, drift="none"),
        y,
        transform={"flux": "log"},
        aggregates={"flux": np.ones(300)},
        draws=250,
        seed=0,
    )
    exact = Mode(
        linalg.block_diag(in_time, 100 * np.eye(2)),
        lambda z: h @ np.exp(z[:300]) + lines @ z[300:],
        lambda z: np.c_[h * np.exp(z[:300]), lines],
        y,
        1.0,
        np.empty((302, 0)),
    )
    assert mean_error(got["flux"].latent.mean, exact.z[:300], TOLERANCE) <= 1
    assert mean_error(got["baseline"].median, exact.z[300:], TOLERANCE) <= 1
    totals = got["flux"].samples.sum(axis=0)
    assert got["flux"].aggregates.samples[0] == pytest.approx(totals)
    assert got.aggregates.mean == pytest.approx([totals.mean()])
    assert got.aggregates.variance == pytest.approx([totals.var(ddof=1)])
    assert got.report.sampling_error == pytest.approx(np.sqrt(2 / 249))


def test_sites_measure_the_transformed_field():
    case = Mixture(seed=9, size=200)
    sites, values = case.rng.random((15, 2)), case.rng.uniform(0.2, 4, 15)
    y = np.exp(case.y)
    surveys = [hcov.Survey(case.h, noise=0.01), hcov.Survey(hcov.Sites(sites), noise=0.02)]
    got = hcov.invert(case.prior(), surveys, [y, values], transform="log", variance=True, draws=2)
    exact = mode_of(
        exponential(np.r_[case.points, sites], 0.3),
        linalg.block_diag(case.h, np.eye(15)),
        np.r_[y, values],
        np.repeat([0.01, 0.02], [60, 15]),
        "log",
    )
    assert mean_error(got.latent.mean, exact.z[:200], TOLERANCE) <= 1
    assert got.latent.variance == pytest.approx(exact.covariance.diagonal()[:200], abs=TOLERANCE)
    assert got.samples.shape == (200, 2)


@pytest.mark.filterwarnings("ignore:draws. . of 200 could not be fitted")
@pytest.mark.parametrize(("variance", "rows", "noise"), [(1.0, 12, 0.01), (0.5, 30, 0.001)])
def test_intervals_of_totals_cover_the_truth(variance, rows, noise):
    rng = np.random.default_rng(rows)
    points = rng.random((80, 2))
    root, h = (
        np.linalg.cholesky(variance * exponential(points, 0.25)),
        averages(rng, points, rows, 0.2),
    )
    totals = np.array([np.ones(80), points[:, 0] < 0.3])
    prior = hcov.Covariance(points, f"exponential(length=0.25,variance={variance})")
    survey, by_quantiles, by_deviation = hcov.Survey(h, noise=noise, drift="none"), [], []
    for _ in range(200):
        truth = np.exp(root @ rng.standard_normal(80))
        y = h @ truth + np.sqrt(noise) * rng.standard_normal(rows)
        got = hcov.invert(prior, survey, y, transform="log", aggregates=totals).aggregates
        lower, upper = np.quantile(got.samples, [0.025, 0.975], axis=1)
        by_quantiles.append((lower <= totals @ truth) & (totals @ truth <= upper))
        by_deviation.append(np.abs(got.mean - totals @ truth) <= 1.96 * got.std)
    coverage = np.mean([by_quantiles, by_deviation], axis=1)
    assert np.all((coverage >= 0.9) & (coverage <= 0.99)), coverage
