"""Filters with a general F, against the textbook filter."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from tests.cli import dense
from tests.cli.dense_kalman import DenseFilter

SIDE = 28
SENSORS = 6


def diffusion(side):
    second = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (side, side))
    return sp.eye(side**2) + 0.025 * sp.kronsum(second, second)


def advection(side):
    upwind = sp.diags([1.0, -1.0], [-1, 0], (side, side))
    return sp.eye(side**2) + sp.kronsum(0.4 * upwind, 0.2 * upwind)


def local_growth(side):
    """Harmless over tens of steps, and beyond double precision over thousands."""
    return sp.diags(np.where(np.arange(side**2) % side < side // 5, 1.02, 0.9))


def decay(side):
    return 0.9 * sp.eye(side**2)


def identity(side):
    return sp.eye(side**2)


class Problem:
    """Point sensors on a square, with data drawn from the model. Writes its files."""

    def __init__(self, transition, steps, side=SIDE, length=0.4, nugget=0.0, scale=None):
        self.rng = rng = np.random.default_rng(5)
        self.size = side**2
        points = dense.centres([(0, 1, side)] * 2)
        self.q = dense.exponential(points, length, 0.01) + nugget * np.eye(self.size)
        self.f = sp.csr_array(transition(side))
        self.h = self.sensors()
        kernel = f"exponential(length={length},variance=0.01)"
        if nugget:
            kernel += f"+nugget(variance={nugget})"
        self.options = f"--points p.npy --kernel {kernel} --method h2 --operator h.npy"
        self.options += " --noise 0.5 --transition f.mtx"
        root = np.linalg.cholesky(self.q)
        if scale is not None:
            factors = scale(points)
            root, self.q = factors[:, None] * root, self.q * np.outer(factors, factors)
            np.save("scale.npy", factors)
            self.options += " --scale scale.npy"
        self.states = rng.standard_normal((steps, self.size)) @ root.T
        for step in range(1, steps):
            self.states[step] += self.f @ self.states[step - 1]
        self.series = self.observe(self.h)
        np.save("p.npy", points)
        np.save("h.npy", self.h)
        scipy.io.mmwrite("f.mtx", sp.coo_matrix(self.f), symmetry="general")

    def sensors(self):
        return np.eye(self.size)[self.rng.choice(self.size, SENSORS, replace=False)]

    def observe(self, h):
        return self.states @ h.T + 0.7 * self.rng.standard_normal((len(self.states), len(h)))

    def exact(self, r=0.5, **start):
        return DenseFilter(self.q, self.h, r, f=self.f, **start)

    def run(self, hcov, options="--variance", status=0):
        np.save("y.npy", self.series)
        return hcov(f"kalman {self.options} --series y.npy {options}", status=status)


def errors(run, exact):
    return (
        dense.relative_error(run["mean"], exact.mean),
        dense.relative_error(run["variance"], exact.variance),
    )


def check(run, exact):
    mean, variance = errors(run, exact)
    assert mean <= 0.02
    assert variance <= 0.05
    assert max(mean, variance) <= run.report["error_estimate"] <= 0.05
    assert not run.report["warnings"]


def test_diffusion_over_thousands_of_steps(hcov):
    problem = Problem(diffusion, 2000)
    run = problem.run(hcov)
    # The same dense filter, in the coordinates in which F is diagonal and a step is cheap.
    rates, turn = np.linalg.eigh(problem.f.toarray())
    q, h, damping = turn.T @ problem.q @ turn, problem.h @ turn, np.outer(rates, rates)
    mean, covariance = np.zeros(len(q)), np.zeros_like(q)
    for y in problem.series:
        covariance *= damping
        covariance += q
        cross = h @ covariance
        gain = np.linalg.solve(cross @ h.T + 0.5 * np.eye(SENSORS), cross).T
        mean = rates * mean + gain @ (y - h @ (rates * mean))
        covariance -= gain @ cross
    exact = DenseFilter(turn @ covariance @ turn.T, problem.h, 0.5, mean=turn @ mean, scale=1)
    check(run, exact)
    assert run.report["method"] == "h2"
    assert run.report["rank"] < problem.size / 2
    assert 0 < run.report["truncation"] < 0.1


def test_a_transition_that_grows_serves_a_short_series(hcov):
    problem = Problem(local_growth, 60, side=30, length=0.3)
    check(problem.run(hcov), problem.exact().run(problem.series))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"length": 0.03},
        {"nugget": 0.005},
        # A source near the inflow: F carries everything out of the span of Q.
        {"scale": lambda points: 3.0 * (points.max(axis=1) < 0.2)},
    ],
    ids=["smooth", "short", "nugget", "source"],
)
def test_advection(hcov, settings):
    problem = Problem(advection, 50, side=32, **settings)
    check(problem.run(hcov), problem.exact().run(problem.series))


@pytest.mark.parametrize("transition", [identity, decay])
def test_a_multiple_of_the_identity_is_exact_in_a_small_basis(hcov, transition):
    problem = Problem(transition, 40, length=0.05, nugget=0.01)
    problem.series[problem.rng.random(problem.series.shape) < 0.2] = np.nan
    problem.series[7] = np.nan
    run = problem.run(hcov, "--variance --initial-scale 5 --prior-mean 1")
    assert max(errors(run, problem.exact(mean=1, scale=5).run(problem.series))) <= 1e-5
    assert run.report["rank"] < 120
    assert run.report["truncation"] > 0.5


def test_a_small_problem_is_exact_as_its_gain_freezes_and_thaws(hcov):
    problem = Problem(advection, 400, side=8)
    problem.series[[300, 397], 2] = np.nan
    run = problem.run(hcov)
    assert max(errors(run, problem.exact().run(problem.series))) <= 1e-7
    assert (run.report["rank"], run.report["truncation"]) == (64, 0)


def test_sharp_observations_keep_their_variance(hcov):
    problem = Problem(diffusion, 1, side=6)
    problem.options = problem.options.replace("--noise 0.5", "--noise 1e-9")
    run = problem.run(hcov, "--variance --initial-scale 1e10")
    assert problem.h @ run["variance"] == pytest.approx(1e-9, rel=1e-3)


def test_a_stored_filter_takes_other_sensors_and_noise(hcovd, tmp_path):
    problem = Problem(diffusion, 40)
    server = hcovd(f"--store {tmp_path}/store")
    server.hcov(f"filter create heat {problem.options}", out=None)
    moved = problem.sensors()
    np.save("moved.npy", moved)
    exact = problem.exact()
    for series, options, change in [
        (problem.series[:30], "", {}),
        (problem.series[30:35], "--noise 0.1", {"r": 0.1}),
        (problem.observe(moved)[35:], "--operator moved.npy", {"h": moved}),
    ]:
        np.save("y.npy", series)
        run = server.hcov(f"filter step heat --series y.npy {options} --variance")
        check(run, exact.run(series, **change))
        server.restart()
    check(server.hcov("filter read heat --ahead 20 --variance"), exact.forecast(20))


def test_a_basis_that_cannot_suffice_warns(hcovd):
    problem = Problem(advection, 60, length=0.03)
    run = problem.run(hcovd("--memory 48MiB").hcov)
    mean, variance = errors(run, problem.exact().run(problem.series))
    assert 0.02 < max(mean, variance) <= run.report["error_estimate"]
    assert any("estimated error" in warning for warning in run.report["warnings"])


CROSS = "--algorithm cross-covariance"


def test_cross_covariance_suits_a_short_series(hcov):
    problem = Problem(diffusion, 10)
    problem.series[4, 1] = np.nan
    run = problem.run(hcov, CROSS)
    error = dense.relative_error(run["mean"], problem.exact().run(problem.series).mean)
    assert error / 2 <= run.report["error_estimate"] <= 0.02
    assert error <= 0.01


@pytest.mark.parametrize("transition", [diffusion, advection])
def test_the_guard_trips_before_the_error_is_large(hcov, transition):
    problem = Problem(transition, 400)
    refusal = problem.run(hcov, CROSS, status=1).stderr
    step = int(refusal.split("at step ")[1].split(";")[0])
    problem.series = problem.series[: step - 1]
    exact = problem.exact().run(problem.series)
    assert 0.002 <= dense.relative_error(problem.run(hcov, CROSS)["mean"], exact.mean) <= 0.03


def test_refusals(hcov):
    problem = Problem(diffusion, 3, side=5)
    assert "carries none" in problem.run(hcov, f"{CROSS} --variance", status=2).stderr
    np.save("h.npy", problem.h[[0] * SENSORS])
    problem.options = problem.options.replace("--noise 0.5", "--noise 0")
    assert "singular" in problem.run(hcov, status=1).stderr
