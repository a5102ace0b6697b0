import os

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from tests.cli import dense

AXES = [(0, 3, 12), (0, 2, 8)]
CELLS = dense.centres(AXES)
GRID = dense.grid_option(AXES)
MODEL = f"{GRID} --kernel exponential(length=0.8,variance=2)"
Q = dense.exponential(CELLS, 0.8, 2)
SITES = [3, 17, 18, 40, 55, 70, 71, 94]
H = np.eye(len(CELLS))[SITES]
Y = 5 + np.sin(np.arange(len(SITES)))
LINEAR = np.column_stack([np.ones(len(CELLS)), CELLS])


@pytest.fixture
def survey():
    np.save("h.npy", H)
    np.save("y.npy", Y)
    return "--operator h.npy --obs y.npy"


def assert_drawn_from(samples, mean, covariance):
    """Every mean and covariance is within 5.5 of its own standard errors."""
    count = samples.shape[1]
    variance = np.diag(covariance).clip(0) + 1e-12
    deviations = samples - np.reshape(mean, (-1, 1))
    assert np.abs(deviations.mean(axis=1) / np.sqrt(variance / count)).max() < 5.5
    spread = np.sqrt((np.outer(variance, variance) + covariance**2) / count)
    assert np.abs((deviations @ deviations.T / count - covariance) / spread).max() < 5.5


def posterior(q, h, r, y, x):
    """The mean, the covariance and the gain."""
    system = np.block([[h @ q @ h.T + r, h @ x], [(h @ x).T, np.zeros((x.shape[1],) * 2)]])
    cross = np.vstack([h @ q, x.T])
    weights = np.linalg.solve(system, cross)
    gain = weights[: len(y)].T
    return gain @ y, q - cross.T @ weights, gain


@pytest.mark.parametrize("method", ["auto", "fft"])
def test_long_gaussian_on_a_grid(hcov, method):
    run = hcov(
        f"sample --grid 0:1:64 --kernel gaussian(length=0.7) --samples 20000 --method {method}"
    )
    line = dense.centres([(0, 1, 64)])
    assert_drawn_from(run["samples"], 0, np.exp(-((cdist(line, line) / 0.7) ** 2)))
    assert run.report["error_estimate"] <= 1e-4
    assert not run.report["warnings"]


@pytest.mark.parametrize("method", ["dense", "fft", "h2"])
def test_scale_and_mean(hcov, method):
    scale = np.arange(len(CELLS)) % 4 / 2
    np.save("scale.npy", scale)
    np.save("mean.npy", CELLS[:, 0])
    run = hcov(
        f"sample {MODEL} --scale scale.npy --prior-mean mean.npy --samples 4000 --method {method}"
    )
    assert run.report["method"] == method
    assert_drawn_from(run["samples"], CELLS[:, 0], Q * np.outer(scale, scale))


def test_white_noise_is_normal_and_independent(hcov):
    line = "sample --grid 0:1:20000 --kernel nugget(variance=1) --samples 5"
    both = np.hstack([hcov(f"{line} --seed {seed}")["samples"] for seed in (0, 1)])
    assert stats.kstest(both.ravel(), "norm").pvalue > 1e-3
    assert_drawn_from(np.hstack([both[:-4096], both[4096:]]).T, 0, np.eye(20))


def test_singular_explicit_matrix(hcov):
    factor = np.random.default_rng(1).standard_normal((30, 3)) * np.logspace(-4, 4, 30)[:, None]
    factor[4] = 0
    np.save("q.npy", factor @ factor.T)
    samples = hcov("sample --covariance q.npy --samples 5000")["samples"]
    assert_drawn_from(samples, 0, factor @ factor.T)
    assert np.linalg.matrix_rank(samples, rtol=1e-10) == 3
    assert not samples[4].any()


@pytest.mark.parametrize("kernel", ["exponential(length=0.2)", "gaussian(length=0.2)"])
def test_a_seed_repeats_whatever_the_cache_threads_and_count(hcov, hcovd, kernel):
    np.save("points.npy", np.random.default_rng(2).random((3000, 2)))
    model = f"--points points.npy --kernel {kernel}"
    first = hcov(f"sample {model} --samples 2 --seed 7")["samples"]
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})  # The server inherits this, and so has one thread.
    try:
        server = hcovd()
    finally:
        os.sched_setaffinity(0, cores)
    server.hcov(f"sample {model} --tol 1e-6")
    assert server.hcov(f"sample {model} --seed 8").report["cache"] == "built"
    again = server.hcov(f"sample {model[:-1]},variance=4) --samples 9 --seed 7")
    assert (again.report["cache"], again.report["seed"]) == ("memory", 7)
    assert np.abs(again["samples"][:, :2] - 2 * first).max() < 1e-8


@pytest.mark.parametrize("options", ["--method fft", "--method h2", "--solver iterative"])
def test_conditional_draws_pass_through_exact_data(hcov, survey, options):
    line = f"invert {MODEL} {survey} {options} --seed 3"
    run = hcov(f"{line} --samples {300 if 'solver' in options else 4000}")
    samples = run["samples"]
    mean, covariance, _ = posterior(Q, H, 0, Y, LINEAR[:, :1])
    assert np.abs(samples[SITES] - Y[:, None]).max() < 1e-6
    free = np.setdiff1d(np.arange(len(CELLS)), SITES)
    assert_drawn_from(samples[free], mean[free], covariance[np.ix_(free, free)])
    assert not run.report["warnings"]
    assert run.report["solver"] == ("iterative" if "solver" in options else "direct")
    assert (run.report["iterations"] > 0) == ("solver" in options)
    assert np.abs(hcov(f"{line} --samples 2")["samples"] - samples[:, :2]).max() < 1e-8


def test_conditioning_is_the_dense_formula(hcov, survey):
    prior = hcov(f"sample {MODEL} --samples 3")["samples"]
    mean, _, gain = posterior(Q, H, 0, Y, LINEAR)
    samples = hcov(f"invert {MODEL} {survey} --drift linear --samples 3")["samples"]
    assert np.abs(samples - (mean[:, None] + prior - gain @ H @ prior)).max() < 1e-9


@pytest.mark.parametrize("noise", ["diagonal", "singular"])
def test_noise_drift_and_missing_data(hcov, survey, noise):
    factor = np.random.default_rng(4).standard_normal((len(Y), 3))
    r = factor @ factor.T if noise == "singular" else np.diag(np.linspace(0, 2, len(Y)))
    np.save("r.npy", r if noise == "singular" else np.diag(r))
    kept = np.arange(len(Y)) != 2
    np.save("y.npy", np.where(kept, Y, np.nan))
    line = f"invert {MODEL} {survey} --noise r.npy --drift linear"
    samples = hcov(f"{line} --samples 8000")["samples"]
    mean, covariance, _ = posterior(Q, H[kept], r[kept][:, kept], Y[kept], LINEAR)
    assert_drawn_from(samples, mean, covariance)
    iterated = hcov(f"{line} --samples 3 --solver iterative")["samples"]
    assert np.abs(iterated - samples[:, :3]).max() < 1e-4


@pytest.mark.parametrize("method", ["dense", "h2"])
def test_generalized_covariance(hcov, survey, method):
    run = hcov(
        f"invert {GRID} --kernel linear() {survey} --noise 0.1 --samples 4000 --method {method}"
    )
    exact = posterior(-cdist(CELLS, CELLS), H, 0.1 * np.eye(len(Y)), Y, LINEAR[:, :1])
    assert_drawn_from(run["samples"], *exact[:2])
    assert not run.report["warnings"]


def test_extrapolation_tightens_the_sampler(hcov):
    """The gain is so large here that the sampler of the prior would swamp the posterior."""
    line = dense.centres([(0, 1, 64)])
    h, y = np.eye(64)[:4], np.array([1.0, 1.01, 1.02, 1.03])
    np.save("h.npy", h)
    np.save("y.npy", y)
    run = hcov(
        "invert --grid 0:1:64 --kernel gaussian(length=0.25) --operator h.npy --obs y.npy "
        "--drift none --method h2 --samples 4000"
    )
    q = np.exp(-((cdist(line, line) / 0.25) ** 2))
    mean, covariance, gain = posterior(q, h, 0, y, np.ones((64, 0)))
    assert (gain**2).sum(axis=1).max() > 1e6
    assert_drawn_from(run["samples"][12:], mean[12:], covariance[12:, 12:])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"sample {GRID} --kernel linear()", "generalized covariance"),
        (f"sample {GRID} --kernel multiquadric()", "not a valid covariance"),
        ("sample --covariance indefinite.npy", "positive semidefinite"),
        (f"sample {MODEL} --samples 0", "--samples: '0'"),
        (f"sample {MODEL} --seed -1", "--seed: '-1'"),
        (f"invert {GRID} --kernel thin_plate() --operator h.npy --obs y.npy --samples 1", "linear"),
    ],
)
@pytest.mark.usefixtures("survey")
def test_refusals(hcov, line, words):
    np.save("indefinite.npy", [[1.0, 2], [2, 1]])
    assert words in hcov(line, status=2).stderr


def test_too_many_draws_are_refused_at_once(hcov):
    assert "memory" in hcov(f"sample {MODEL} --samples {10**15}", status=1).stderr
