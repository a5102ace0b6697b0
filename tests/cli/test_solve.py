from pathlib import Path

import numpy as np
import pytest

from tests.cli import dense

AXES = [(0, 4, 40), (0, 2, 30)]
GRID = f"solve {dense.grid_option(AXES)} --kernel exponential(length=2,variance=3)"
Q = dense.exponential(dense.centres(AXES), 2, 3)
SMALL = "solve --grid 0:6:6 --kernel exponential"
SMALL_Q = dense.exponential(dense.centres([(0, 6, 6)]), 1)


def assert_solves(run, matrix, b, tolerance=1e-6):
    assert dense.relative_error(matrix @ run["x"], b) <= tolerance
    assert run.report["residual"] <= tolerance
    assert run.report["warnings"] == []


def assert_logdet(run, matrix, tolerance=1e-6):
    assert abs(run.report["logdet"] - np.linalg.slogdet(matrix)[1]) <= tolerance * len(matrix)


@pytest.mark.parametrize("method", ["dense", "fft", "h2", "h", "hodlr", "hss"])
def test_methods(hcov, method):
    b = np.random.default_rng(1).standard_normal(len(Q))
    np.save("b.npy", b)
    run = hcov(f"{GRID} --rhs b.npy --noise-sd 0.1 --logdet --method {method} --tol 1e-8")
    matrix = Q + 0.01 * np.eye(len(Q))
    assert_solves(run, matrix, b, 1e-8)
    assert_logdet(run, matrix, 1e-8)
    assert (run.report["method"], run.report["solver"]) == (method, "direct")
    assert "logdet" in run.stdout


@pytest.mark.parametrize("order", "CF")
def test_seven_right_hand_sides_by_iteration(hcov, order):
    b = np.random.default_rng(2).standard_normal((len(Q), 7))
    np.save("b.npy", np.asarray(b, order=order))
    run = hcov(f"{GRID} --rhs b.npy --method h2 --solver iterative")
    assert_solves(run, Q, b)
    assert run.report["solver"] == "iterative"
    assert run.report["iterations"] > 1
    assert "logdet" not in run.report


@pytest.mark.parametrize("form", ["number", "column", "matrix"])
def test_noise_may_be_negative(hcov, form):
    column = np.linspace(-1, 0.5, 6)
    noise = {"number": -np.eye(6), "column": np.diag(column), "matrix": -np.outer(column, column)}
    np.save("noise.npy", column if form == "column" else noise[form])
    np.save("b.npy", np.arange(6.0))
    run = hcov(f"{SMALL} --rhs b.npy --logdet --noise {-1 if form == 'number' else 'noise.npy'}")
    assert_solves(run, SMALL_Q + noise[form], np.arange(6.0))
    assert_logdet(run, SMALL_Q + noise[form])


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_explicit_covariance_with_scale(hcov, solver):
    scale = np.arange(1.0, 7)
    np.save("q.npy", SMALL_Q)
    np.save("s.npy", scale)
    run = hcov(f"solve --covariance q.npy --scale s.npy --rhs s.npy --noise 2 --solver {solver}")
    assert_solves(run, SMALL_Q * np.outer(scale, scale) + 2 * np.eye(6), scale)


def test_logdet_alone_then_a_solve_from_the_cache(hcov, server):
    first = hcov(f"{GRID} --method h2 --logdet --server {server}", out="first")
    assert_logdet(first, Q)
    assert first.report["files"] == []
    assert "residual" not in first.report
    b = np.random.default_rng(3).standard_normal(len(Q))
    np.save("b.npy", b)
    second = hcov(f"{GRID} --method h2 --rhs b.npy --server {server}", out="second")
    assert_solves(second, Q, b)
    assert (first.report["cache"], second.report["cache"]) == ("built", "memory")
    assert second.report["solver"] == "direct"


def test_singular_system_suggests_noise_that_works(hcov, server):
    np.save("points.npy", np.linspace(0, 1, 200))
    np.save("b.npy", np.ones(200))
    line = f"solve --points points.npy --kernel gaussian(length=0.4) --rhs b.npy --server {server}"
    message = hcov(line, status=1).stderr
    assert "numerically singular" in message
    assert not Path("out/x.npy").exists()
    noise = message.split("at least ")[1].split(",")[0]
    assert hcov(f"{line} --noise {noise}").report["residual"] <= 1e-6


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "--rhs or --logdet is required"),
        ("--logdet --solver iterative", "a log-determinant needs"),
        ("--logdet --solver fast", "auto, direct, iterative"),
        ("--logdet --noise-sd -1", "--noise-sd: -1"),
        ("--rhs five.npy", "a row for each of the 6 unknowns"),
        ("--logdet --noise five.npy", "a row for each of the 6 unknowns"),
    ],
)
def test_bad_usage(hcov, options, words):
    np.save("five.npy", np.ones(5))
    assert words in hcov(f"{SMALL} {options}", status=2).stderr
