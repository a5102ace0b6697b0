import numpy as np
import pytest
from scipy.linalg import solve_triangular

from tests.cli.kronecker import make_prior
from tests.cli.test_sample import assert_drawn_from, posterior


def whiten(samples, prior):
    """By the factors' Cholesky factors. The axes are times, points and draws."""
    values = samples.reshape(len(prior.time), len(prior.space), -1)
    for factor in prior.time, prior.space:
        flat = solve_triangular(
            np.linalg.cholesky(factor), values.reshape(len(factor), -1), lower=True
        )
        values = flat.reshape(values.shape).swapaxes(0, 1)
    return values


@pytest.mark.parametrize(
    ("time", "scale"),
    [
        ("exponential", "none"),
        ("gaussian", "separable"),
        ("explicit", "mixed_zeros"),
        ("identity", "mixed"),
    ],
)
def test_covariance_of_draws(hcov, time, scale):
    prior = make_prior(5, 8, time, scale)
    run = hcov(f"sample {prior.options} --samples 20000 --prior-mean 3")
    assert_drawn_from(run["samples"], 3, prior.matrix)
    assert (run["samples"][prior.scale == 0] == 3).all()
    assert run.report["warnings"] == []


@pytest.mark.parametrize(
    ("times", "points", "method"),
    [(6, 1200, "h2"), (7, [(0, 2, 30), (0, 1, 20)], "fft"), (2100, 3, "dense")],
)
def test_fast_samplers_as_factors(hcov, times, points, method):
    prior = make_prior(times, points)
    run = hcov(f"sample {prior.options} --samples 30 --method {method}")
    assert run.report["method"] == method
    assert 0 < run.report["error_estimate"] <= 1e-4
    white = whiten(run["samples"], prior)
    assert abs((white**2).mean() - 1) < 5.5 * np.sqrt(2 / white.size)
    for axis in range(3):
        assert abs((white * np.roll(white, 1, axis)).mean()) < 5.5 / np.sqrt(white.size)


@pytest.mark.parametrize("method", ["dense", "fft"])
def test_a_larger_count_adds_to_the_same_draws(hcov, method):
    prior = make_prior(5, [(0, 1, 6), (0, 1, 4)])
    line = f"sample {prior.options} --method {method}"
    few = hcov(f"{line} --samples 131 --seed 4")["samples"]
    more = hcov(f"{line} --samples 300 --seed 4")["samples"]
    np.testing.assert_allclose(more[:, :131], few, rtol=0, atol=1e-12)
    assert len(np.unique(more[0])) == 300
    assert np.abs(hcov(f"{line} --samples 131 --seed 5")["samples"] - few).max() > 1


@pytest.mark.parametrize(("method", "solver"), [("fft", "direct"), ("dense", "iterative")])
def test_conditional_draws(hcov, method, solver):
    prior = make_prior(4, [(0, 1, 3), (0, 1, 3)], scale="mixed")
    rng = np.random.default_rng(3)
    h = rng.random((10, prior.size)) * (rng.random((10, prior.size)) < 0.2)
    y = rng.standard_normal(10)
    np.save("h.npy", h)
    np.save("y.npy", y)
    run = hcov(
        f"invert {prior.options} --operator h.npy --obs y.npy --noise 0.05 --drift constant "
        f"--samples 3000 --method {method} --solver {solver}"
    )
    mean, covariance, _ = posterior(prior.matrix, h, 0.05 * np.eye(10), y, np.ones((prior.size, 1)))
    assert_drawn_from(run["samples"], mean, covariance)
    assert run.report["warnings"] == []


def test_factors_must_be_covariances(hcov):
    np.save("d.npy", np.array([[1.0, 2], [2, 1]]))
    line = "sample --grid 0:1:5 --time-covariance d.npy --kernel"
    assert "negative eigenvalues" in hcov(f"{line} exponential", status=2).stderr
    np.save("d.npy", np.eye(2))
    assert "ordinary covariance" in hcov(f"{line} linear", status=2).stderr
