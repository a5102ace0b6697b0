import numpy as np
import pytest

from tests.cli import dense
from tests.cli.kronecker import make_prior
from tests.cli.test_solve import assert_logdet, assert_solves


def save_rhs(prior, *columns):
    b = np.random.default_rng(1).standard_normal((prior.size, *columns))
    np.save("b.npy", b)
    return b


def with_noise(prior, noise):
    return prior.matrix + np.diag(np.broadcast_to(noise, prior.size))


def assert_way(run, solver, preconditioner):
    assert f"{solver} ({preconditioner})" in run.stdout


def assert_large_solves(run, prior, noise, b):
    assert dense.relative_error(prior.multiply(run["x"]) + noise * run["x"], b) <= 1e-6
    assert run.report["warnings"] == []


@pytest.mark.parametrize(
    ("time", "scale", "noise"),
    [
        ("exponential", "none", 0.1),
        ("exponential", "none", -0.7),
        ("exponential", "separable", 0.1),
        ("exponential", "mixed", 0),
        ("gaussian", "separable_zeros", 0.01),
        ("explicit", "separable", -0.7),
        ("identity", "separable", 0.1),
        ("identity", "none", 0),
    ],
)
def test_by_the_eigenvalues_of_the_factors(hcov, time, scale, noise):
    prior = make_prior(7, 30, time, scale)
    b = save_rhs(prior, 3)
    run = hcov(f"solve {prior.options} --rhs b.npy --noise {noise} --logdet --tol 1e-9")
    assert_solves(run, with_noise(prior, noise), b, 1e-9)
    assert_logdet(run, with_noise(prior, noise), 1e-9)
    assert_way(run, "direct", "spectral")
    assert run.report["iterations"] == 1


def test_separable_noise_and_a_scale_in_single_precision(hcov):
    prior = make_prior(30, 7, scale="separable")
    prior.scale = prior.scale.astype(np.float32).astype(float)
    noise = np.kron(np.linspace(0.1, 1, 30), np.linspace(2, 1, 7))
    np.save("scale.npy", prior.scale)
    np.save("noise.npy", noise)
    for tolerance, way in (1e-6, "spectral"), (1e-11, "dense"):
        run = hcov(f"solve {prior.options} --noise noise.npy --logdet --tol {tolerance}")
        assert_logdet(run, with_noise(prior, noise), tolerance)
        assert_way(run, "direct", way)


@pytest.mark.parametrize("scale", ["mixed", "mixed_zeros"])
@pytest.mark.parametrize("noise", ["number", "column", "indefinite", "matrix"])
def test_systems_that_do_not_separate(hcov, scale, noise):
    prior = make_prior(6, 25, "explicit", scale)
    b = save_rhs(prior, 2)
    values = np.random.default_rng(2).uniform(0.05, 0.5, prior.size)
    if noise == "number":
        values[:] = 0.1
    if noise == "indefinite":
        values[::15] = -40
    matrix = np.diag(values) + (0.02 if noise == "matrix" else 0)
    np.save("noise.npy", matrix if noise == "matrix" else values)
    line = f"solve {prior.options} --rhs b.npy --noise {0.1 if noise == 'number' else 'noise.npy'}"
    run = hcov(f"{line} --logdet")
    assert_solves(run, prior.matrix + matrix, b)
    assert_logdet(run, prior.matrix + matrix)
    assert_way(run, "direct", "dense")
    run = hcov(f"{line} --solver iterative")
    assert_solves(run, prior.matrix + matrix, b)
    assert_way(run, "iterative", "diagonal" if noise == "matrix" else "spectral")


def test_compressed_space_factor(hcov):
    prior = make_prior(3, 1200, scale="separable")
    b = save_rhs(prior)
    run = hcov(f"solve {prior.options} --rhs b.npy --noise 0.01 --logdet --method h2")
    assert run.report["method"] == "h2"
    assert_solves(run, with_noise(prior, 0.01), b)
    assert_logdet(run, with_noise(prior, 0.01))


@pytest.mark.parametrize(("scale", "most_steps"), [("mixed", 30), ("mixed_zeros", 600)])
def test_large_system_iterates_and_has_no_log_determinant(hcov, scale, most_steps):
    prior = make_prior(110, 200, scale=scale)
    b = save_rhs(prior)
    line = f"solve {prior.options} --rhs b.npy --noise 0.1"
    run = hcov(line)
    assert_large_solves(run, prior, 0.1, b)
    assert_way(run, "iterative", "spectral")
    assert run.report["iterations"] <= most_steps
    assert "no log-determinant for 110 times by 200" in hcov(f"{line} --logdet", status=2).stderr
    assert "auto or iterative" in hcov(f"{line} --solver direct", status=2).stderr


@pytest.mark.parametrize(
    ("times", "points", "time", "scale", "noise"),
    [
        (9, 4100, "gaussian", "separable_zeros", 0.1),
        (5, [(0, 1, 70), (0, 1, 60)], "exponential", "mixed", 0),
        (4100, 6, "exponential", "mixed", 0.1),
    ],
)
def test_factor_too_large_to_decompose(hcov, times, points, time, scale, noise):
    prior = make_prior(times, points, time, scale)
    b = save_rhs(prior)
    run = hcov(f"solve {prior.options} --rhs b.npy --noise {noise}")
    assert_large_solves(run, prior, noise, b)
    assert_way(run, "iterative", "blockwise")
    assert run.report["iterations"] <= 60


def test_negative_noise_has_a_large_factor_decomposed(hcov):
    prior = make_prior(4100, 3, "identity")
    b = save_rhs(prior)
    run = hcov(f"solve {prior.options} --rhs b.npy --noise -1.4")
    assert_large_solves(run, prior, -1.4, b)
    assert_way(run, "direct", "spectral")


def test_log_determinant_with_a_huge_factor_is_refused(hcov):
    np.save("d.npy", np.eye(2))
    line = "solve --grid 0:1:150,0:1:150 --kernel exponential --time-covariance d.npy --logdet"
    assert "serve up to 20000 times and 20000 points" in hcov(line, status=2).stderr


@pytest.mark.parametrize(
    ("time", "scale"), [("gaussian", "none"), ("exponential", "separable_zeros")]
)
def test_singular(hcov, time, scale):
    prior = make_prior(20, 9, time, scale)
    save_rhs(prior)
    for wanted in "--logdet", "--rhs b.npy --solver iterative":
        run = hcov(f"solve {prior.options} {wanted}", status=None)
        assert "numerically singular" in run.stderr
        assert "Add a noise variance" in run.stderr


def test_new_noise_and_variance_reuse_the_eigenvectors(hcovd):
    prior = make_prior(7, 30, scale="separable")
    server = hcovd("--store store")
    line = f"solve {prior.options} --logdet --noise"
    assert server.hcov(f"{line} 0.1").report["cache"] == "built"
    run = server.hcov(f"{line} 0.37")
    assert run.report["cache"] == "memory"
    assert_logdet(run, with_noise(prior, 0.37))
    run = server.hcov(f"{line.replace('variance=1.5', 'variance=3')} 0.2")
    assert run.report["cache"] == "memory"
    assert_logdet(run, prior.matrix + with_noise(prior, 0.2))
    server.restart()
    run = server.hcov(f"{line} 2")
    assert run.report["cache"] == "disk"
    assert_logdet(run, with_noise(prior, 2))
