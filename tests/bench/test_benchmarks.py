"""The benchmarks' references agree with dense algebra, and every workload runs."""

import json
import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from bench import crosswell, everyday, random_problems, report, routes, scaling
from bench.measure import Cost, RunError, Setup, measure
from bench.peers import outside_peer
from bench.reference import dense_inversion, dense_kriging, direct_sums, numpy_kalman, scipy_fft
from bench.reference.posterior import Posterior
from bench.solve import System
from bench.workloads import WORKLOADS, roofline, w3_w4_products, w10_heaton_kriging

SURVEY = crosswell.Survey(23)


@pytest.fixture
def small(tmp_path):
    programs = Path(os.environ.get("HCOV_BIN", "build/release/bin")).resolve()
    return Setup(programs, tmp_path, tmp_path / "kept", fraction=0.002)


def assert_matches_saddle_point_system(posterior, covariance, data):
    operator = SURVEY.operator().toarray()
    drift = operator.sum(axis=1, keepdims=True)
    psi = operator @ covariance @ operator.T + crosswell.NOISE * np.eye(len(operator))
    right = np.vstack([operator @ covariance, np.ones(len(covariance))])
    weights = np.linalg.solve(np.block([[psi, drift], [drift.T, 0.0]]), right)
    np.testing.assert_allclose(posterior.means, data.T @ weights[:-1], atol=1e-6, rtol=0)
    variance = 1.0 - (weights * right).sum(axis=0)
    np.testing.assert_allclose(posterior.variance, variance, atol=1e-7, rtol=0)


def test_rays_integrate_a_linear_field():
    survey, rays = crosswell.Survey(200), crosswell.rays()
    lengths = np.hypot(*(rays[:, 2:] - rays[:, :2]).T)
    np.testing.assert_allclose(survey.operator().sum(axis=1), lengths, rtol=1e-13)
    centroids = survey.operator() @ survey.centres() / lengths[:, None]
    np.testing.assert_allclose(centroids, (rays[:, :2] + rays[:, 2:]) / 2, atol=0.01)


def test_scipy_baseline_matches_dense():
    points = SURVEY.centres()
    data = SURVEY.travel_times(points, 2)
    covariance = np.exp(-((cdist(points, points) / crosswell.LENGTH) ** 2))
    assert_matches_saddle_point_system(scipy_fft.invert(SURVEY, data), covariance, data)


def test_numpy_filter_matches_dense():
    points, operator = SURVEY.centres(), SURVEY.operator().toarray()
    series = SURVEY.travel_times(points, 3).T
    process = np.exp(-((cdist(points, points) / crosswell.LENGTH) ** 2))
    mean, covariance = np.full(len(points), numpy_kalman.PRIOR_MEAN), 0.0
    for data, (_, got) in zip(series, numpy_kalman.steps(SURVEY, series), strict=True):
        covariance = covariance + process
        cross = operator @ covariance
        gain = np.linalg.solve(cross @ operator.T + crosswell.NOISE * np.eye(len(data)), cross).T
        mean = mean + gain @ (data - operator @ mean)
        covariance = covariance - gain @ cross
        covariance = (covariance + covariance.T) / 2
        np.testing.assert_allclose(got, mean, atol=1e-5, rtol=0)


def test_direct_sums_match_dense(small):
    points = SURVEY.jittered_centres()
    data = SURVEY.travel_times(points, 2)
    covariance = np.exp(-cdist(points, points) / crosswell.LENGTH)
    posterior = direct_sums.invert(small, points, SURVEY.operator(), data, points)
    assert_matches_saddle_point_system(posterior, covariance, data)


def test_the_grid_reference_is_kriging_when_rows_pick_cells():
    points, data = everyday.centres((9, 7)), np.sin(np.arange(20.0))
    cells, *found = dense_inversion.at_some_cells(
        (9, 7), lambda r: np.exp(-r), np.eye(20, 63), 0.1, data
    ).T
    targets = points[cells.astype(int)]
    exact = dense_kriging.krige(points[:20], data, targets, lambda r: np.exp(-r), 0.1)
    np.testing.assert_allclose(np.transpose(found), exact, atol=1e-12)


@pytest.mark.parametrize("job", sorted(set(random_problems.JOBS) - {"sample"}))
def test_numpy_races_on_the_same_problem(small, job):
    problems = (random_problems.Problem.draw(seed, 1000) for seed in range(100))
    problem = next(problem for problem in problems if problem.job == job)
    drift = {"drift": "none"} if "obs" in problem.options else {}
    everyday.run_hcov(small, problem.command, **problem.options, **drift)
    name = "variance" if "variance" in job else {"matvec": "y", "solve": "x"}.get(problem.command)
    exact = problem.solve_densely()
    got = everyday.result(small, name or "mean").reshape(exact.shape)
    assert np.linalg.norm(got - exact) <= 1e-2 * np.linalg.norm(exact)


def test_a_lost_race_is_counted(small):
    race = routes.race(small, 0, 1000)
    lost = replace(race, seconds=3.2, planned_seconds=0.5, rival="NumPy", rival_seconds=1.0)
    assert "LOST to NumPy" in str(lost)
    summary = routes.summary([replace(race, rival="", seconds=0.5), lost])
    assert "on 1 of 2 problems; the worst ratio is 3.0" in summary
    assert "on 0 of the 1 that" in summary


@pytest.mark.parametrize("wrong", [1e-3, np.nan])
def test_a_wrong_answer_is_flagged(tmp_path, wrong):
    exact = Posterior(means=np.array([[1.0, 3.0]]), variance=np.array([0.5, 0.5]))
    np.save(tmp_path / "mean.npy", [1.0, 3.0 + wrong])
    np.save(tmp_path / "variance.npy", exact.variance)
    row = report.Row("hcov", Cost(1.0, 1), Cost(8.0, 1), exact.errors_of(tmp_path), 1e-4)
    assert not row.accurate
    assert "ABOVE THE TOLERANCE" in report.line("W1", row)


def test_sampled_residual_follows_the_true_one():
    points = np.random.default_rng(0).uniform(size=(1000, 2))
    system = System(points, "exponential", lambda r: np.exp(-r), 0.01, 1e-6)
    matrix = np.exp(-cdist(points, points)) + 0.01 * np.eye(1000)
    assert system.residual(np.linalg.solve(matrix, system.rhs)) < 1e-11
    wrong = np.linalg.solve(matrix, 1.001 * system.rhs)
    assert system.residual(wrong) == pytest.approx(1e-3, rel=0.2)


def test_sampled_product_error_follows_the_true_one():
    rng = np.random.default_rng(0)
    points, x = rng.uniform(size=(1000, 3)), rng.standard_normal((1000, 2))
    y = np.exp(-cdist(points, points)) @ x
    assert w3_w4_products.product_error(points, x, y) < 1e-13
    assert w3_w4_products.product_error(points, x, 1.001 * y) == pytest.approx(1e-3)


def test_outside_peer_counts_only_at_its_own_size(small, tmp_path, capsys):
    setup = replace(small, peers=tmp_path / "peers.json")
    figures = {"peer": "rival", "n": 100, "seconds": 3, "peak_gb": 0.5, "residual": 1e-9}
    larger = figures | {"n": 1000, "seconds": 40}
    setup.peers.write_text(json.dumps({"W5": figures, "W6": [figures, larger]}))
    assert outside_peer(setup, "W5", 100).cost == Cost(3.0, 500_000_000)
    assert outside_peer(setup, "W6", 1000).cost.seconds == 40
    assert outside_peer(setup, "W7", 100) is None
    assert outside_peer(setup, "W5", 200) is None
    assert "no run of W5 with n = 200" in capsys.readouterr().err
    setup.peers.write_text('{"W5": {"n": 100}}')
    with pytest.raises(RunError, match="seconds"):
        outside_peer(setup, "W5", 100)


def test_growth_compares_hcovs_runs_at_both_sizes():
    tenth = {("W1", "hcov"): Cost(0.5, 100), ("W1", "rival"): Cost(1, 1)}
    full = {("W1", "hcov"): Cost(6, 700), ("W1", "rival"): Cost(9, 9), ("W2", "hcov"): Cost(1, 1)}
    lines = report.growth(tenth, full).splitlines()[2:]
    assert [line.split() for line in lines] == [["W1", "hcov", "12.0x", "7.0x"]]


def test_the_roof_is_the_slower_of_memory_and_arithmetic():
    rates = {"bytes": 10, "flops": 100, "evaluations": 1}
    assert roofline.roof({"bytes": 50, "flops": 100, "evaluations": 2}, rates) == (5, "memory")
    assert roofline.roof({"bytes": 20, "flops": 100, "evaluations": 2}, rates) == (3, "arithmetic")


def test_scaling_is_measured_and_drawn(small, tmp_path):
    results = [(500, panel, row) for panel, row in scaling.rows(small, 500)]
    assert {panel for _, panel, row in results if row.label == "dense"} == set(scaling.PANELS)
    assert all(row.errors and row.accurate for _, _, row in results if row.label != "dense")
    scaling.draw(results, tmp_path / "scaling.png")
    assert (tmp_path / "scaling.png").read_bytes().startswith(b"\x89PNG")


def test_peak_memory_is_the_childs_own():
    ballast = np.ones(50_000_000)
    cost = measure([sys.executable, "-c", "b'x' * 100_000_000"])
    assert 100e6 < cost.peak_bytes < ballast.nbytes / 2


def test_a_failed_run_is_not_timed():
    with pytest.raises(RunError, match="the cause"):
        measure([sys.executable, "-c", "raise SystemExit('the ' + 'cause')"])


@pytest.mark.parametrize("name", WORKLOADS)
def test_workload_meets_its_tolerance(small, name):
    if name == "W10" and not w10_heaton_kriging.DATA.is_dir():
        pytest.skip("Heaton's data are absent")
    rows = [row for row in WORKLOADS[name](small) if row.label.startswith("hcov")]
    assert rows
    for row in rows:
        assert row.errors
        assert row.accurate, report.line(name, row)
