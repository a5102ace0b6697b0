import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from filterpy.kalman import KalmanFilter

from tests.cli import dense
from tests.cli.dense_kalman import DenseFilter

STEPS, RAYS = 8, 15


class Problem:
    """A bump that grows under random rays, with its files."""

    def __init__(self, cells=(20, 12)):
        self.axes = [(0, 10, cells[0]), (-4, 0, cells[1])]
        self.rng = np.random.default_rng(5)
        self.points = dense.centres(self.axes)
        self.q = dense.exponential(self.points, 2, 0.3)
        self.h = self.new_rays("rays.npy", RAYS)
        self.series = self.observe(self.h, STEPS)
        np.save("series.npy", self.series)
        self.grid = dense.grid_option(self.axes)
        self.model = f"{self.grid} --kernel exponential(length=2,variance=0.3)"
        self.setup = f"{self.model} --rays rays.npy"
        self.kalman = f"kalman {self.setup} --series series.npy --variance"

    def new_rays(self, file, count):
        rays = self.rng.uniform([0, -4, 0, -4], [10, 0, 10, 0], (count, 4))
        np.save(file, rays)
        return dense.ray_lengths(self.axes, rays)

    def observe(self, h, steps):
        bump = np.exp(-((self.points - [4, -2]) ** 2).sum(axis=1) / 3)
        noise = 0.1 * self.rng.standard_normal((steps, len(h)))
        return np.outer(np.arange(1, steps + 1), h @ bump) + noise

    def exact(self, r=0.01, **options):
        return DenseFilter(self.q, self.h, r, **options)


@pytest.fixture
def problem():
    return Problem()


@pytest.fixture
def live(hcovd, problem):
    """A server with the problem's filter, `f`, at step 0."""
    server = hcovd()
    server.hcov(f"filter create f {problem.setup} --noise 0.01", out=None)
    return server


def listed(server, name=""):
    return json.loads(server.hcov(f"filter list {name} --json", out=None).stdout)


def step(server, y, options="", **how):
    np.save("y.npy", y)
    option = "--obs" if np.ndim(y) == 1 else "--series"
    return server.hcov(f"filter step f {option} y.npy --variance {options}", **how)


def test_every_method(hcov, server):
    problem = Problem(cells=(70, 28))
    exact = problem.exact().run(problem.series)
    for method in ["dense", "fft", "h2", "h", "hodlr", "hss"]:
        run = hcov(f"{problem.kalman} --noise 0.01 --method {method} --server {server}")
        exact.check(run)
        assert run.report["method"] == method
        assert run.report["warnings"] == []
    entries = json.loads(hcov(f"cache list --json --server {server}", out=None).stdout)
    levels = [
        level
        for entry in entries
        if entry["method"] == "h2"
        for level in json.loads(
            hcov(f"cache describe --entry {entry['id']} --json --server {server}", out=None).stdout
        )["levels"]
    ]
    assert any(level["largest_rank"] > 0 for level in levels), "h2 had no far field"


@pytest.mark.parametrize("tolerance", [1e-2, 1e-8])
def test_tolerance_on_scattered_points(hcov, tolerance):
    rng = np.random.default_rng(1)
    points = rng.uniform(0, [12, 2], (1500, 2))
    h = scipy.sparse.random_array((RAYS, 1500), density=0.01, format="csr", rng=rng)
    series = rng.standard_normal((5, RAYS)).cumsum(axis=0)
    np.save("points.npy", points)
    np.save("series.npy", series)
    scipy.sparse.save_npz("h.npz", h)
    run = hcov(
        "kalman --points points.npy --kernel exponential --operator h.npz --series series.npy"
        f" --noise 0.1 --variance --method h2 --tol {tolerance}"
    )
    DenseFilter(dense.exponential(points, 1), h.toarray(), 0.1).run(series).check(run, tolerance)


def test_report_pictures_and_reuse(hcov, problem, server):
    line = f"{problem.kalman} --noise 0.01 --server {server}"
    first = hcov(f"{line} --plot").report
    assert (first["step"], first["algorithm"], first["cache"]) == (STEPS, "random-walk", "built")
    assert first["files"] == ["mean.npy", "mean.png", "variance.npy", "variance.png"]
    np.save("series.npy", -problem.series[:5])
    run = hcov(line)
    problem.exact().run(-problem.series[:5]).check(run)
    assert run.report["cache"] == "memory"
    report = hcov(line.replace("--variance", "")).report
    assert report["warnings"] == ["out/variance.npy is from an earlier run"]


def test_missing_components(hcov, problem):
    series = np.where(problem.rng.random((STEPS, RAYS)) < 0.2, np.nan, problem.series)
    series[3] = series[:, 6] = np.nan
    lines = [",".join("" if np.isnan(y) else str(y) for y in row) for row in series]
    Path("series.csv").write_text("\n".join([",".join("abcdefghijklmno"), *lines, ""]))
    np.save("noise.npy", np.where(np.arange(RAYS) == 6, np.nan, 0.01))
    run = hcov(f"kalman {problem.setup} --series series.csv --noise noise.npy --variance")
    problem.exact().run(series).check(run)
    assert run.report["step"] == STEPS


def test_initial_scale_and_prior_mean(hcov, problem):
    np.save("start.npy", problem.points[:, 0])
    for options, start in [
        ("--initial-scale 25", {"scale": 25}),
        ("--prior-mean -3", {"mean": -3}),
        (
            "--prior-mean start.npy --initial-scale 0.5",
            {"mean": problem.points[:, 0], "scale": 0.5},
        ),
    ]:
        run = hcov(f"{problem.kalman} --noise 0.01 {options}")
        problem.exact(**start).run(problem.series).check(run)


@pytest.mark.parametrize("gaps", [False, True])
def test_noise_forms(hcov, problem, gaps):
    if gaps:
        problem.series[2, :4] = problem.series[-1, 5] = np.nan
        np.save("series.npy", problem.series)
    deviations = np.linspace(0, 0.5, RAYS)
    full = dense.exponential(np.arange(RAYS)[:, None], 3, 0.05)
    np.save("deviations.npy", deviations)
    np.save("full.npy", full)
    for options, r in [
        ("--noise-sd deviations.npy", deviations**2),
        ("--noise full.npy", full),
        ("", 0),
    ]:
        problem.exact(r).run(problem.series).check(hcov(f"{problem.kalman} {options}"))


def test_explicit_covariance_and_scale(hcov, problem):
    scale = np.linspace(0, 2, len(problem.q))
    np.save("scale.npy", scale)
    np.save("q.npy", problem.q)
    data = "--rays rays.npy --series series.npy --noise 0.01 --variance"
    run = hcov(f"kalman {problem.grid} --covariance q.npy {data}")
    problem.exact().run(problem.series).check(run)
    run = hcov(f"kalman {problem.model} --scale scale.npy {data}")
    DenseFilter(problem.q * np.outer(scale, scale), problem.h, 0.01).run(problem.series).check(run)


def test_more_observations_than_unknowns(hcov):
    problem = Problem(cells=(3, 2))
    problem.exact().run(problem.series).check(hcov(f"{problem.kalman} --noise 0.01"))


def run_small(hcov, q, h, series, options):
    for name, values in {"q": q, "h": h, "series": series}.items():
        np.save(f"{name}.npy", values)
    files = "--covariance q.npy --operator h.npy --series series.npy"
    return hcov(f"kalman {files} --variance {options}")


@pytest.mark.parametrize("series", [[[2, np.nan]], [2, np.nan]])
def test_two_independent_states(hcov, series):
    run = run_small(hcov, np.eye(2), np.eye(2), series, "--noise 1")
    np.testing.assert_allclose(run["mean"], [1, 0], atol=1e-12)
    np.testing.assert_allclose(run["variance"], [0.5, 1], atol=1e-12)


@pytest.mark.parametrize(("size", "text"), [(2, "a,b\n2,4\n,\n,\n\n"), (1, 'a\n2\n""\n""\n\n')])
def test_steps_without_data_at_the_end_of_a_text_file(hcov, size, text):
    np.save("eye.npy", np.eye(size))
    Path("y.csv").write_text(text)
    run = hcov("kalman --covariance eye.npy --operator eye.npy --series y.csv --noise 1 --variance")
    np.testing.assert_allclose(run["variance"], np.full(size, 2.5))
    assert "y.csv, line 3" in run.stderr


def test_a_precise_observation_of_a_vague_state(hcov):
    run = run_small(hcov, [[1e8]], [[1.0]], [[3.0]], "--noise 1e-9")
    np.testing.assert_allclose(run["mean"], [3])
    assert 0 <= run["variance"][0] <= 1e-6
    assert run["variance"][0] == pytest.approx(1e-9, rel=1e-4, abs=0) or run.report["warnings"]


def test_ten_thousand_steps(hcov):
    rng = np.random.default_rng(2)
    q = 1e8 * dense.exponential(np.arange(50.0)[:, None], 10)
    h = np.eye(50)[::5]
    series = 1e4 * rng.standard_normal((10_000, 10)).cumsum(axis=0)
    run = run_small(hcov, q, h, series, "--noise 1e-9")
    DenseFilter(q, h, 1e-9).run(series).check(run)


@pytest.mark.parametrize("moves", [False, True])
def test_against_filterpy(hcov, moves):
    rng = np.random.default_rng(4)
    peer = KalmanFilter(dim_x=12, dim_z=4)
    peer.Q = dense.exponential(np.arange(12.0)[:, None], 4)
    peer.H, peer.R = rng.standard_normal((4, 12)), 0.2 * np.eye(4)
    peer.x, peer.P = np.full(12, 1.5), 3 * peer.Q
    options = "--noise 0.2 --prior-mean 1.5 --initial-scale 3"
    if moves:
        peer.F = 0.8 * np.eye(12) + 0.15 * np.eye(12, k=1)
        np.save("f.npy", peer.F)
        options += " --transition f.npy"
    series = rng.standard_normal((30, 4)).cumsum(axis=0)
    for y in series:
        peer.predict()
        peer.update(y)
    run = run_small(hcov, peer.Q, peer.H, series, options)
    assert dense.relative_error(run["mean"], peer.x) <= (0.02 if moves else 1e-8)
    assert dense.relative_error(run["variance"], np.diag(peer.P)) <= (0.05 if moves else 1e-8)
    assert run.report["algorithm"] == ("reduced-basis" if moves else "random-walk")


def test_steps_and_forecasts(live, problem):
    exact = problem.exact()
    start = live.hcov("filter read f --variance")
    assert not start["mean"].any() and not start["variance"].any()
    exact.step(problem.series[0]).check(step(live, problem.series[0]))
    exact.run(problem.series[1:]).check(step(live, problem.series[1:]))
    forecast = live.hcov("filter read f --ahead 7 --variance --plot", out="ahead")
    assert [forecast.report[key] for key in ["filter", "step", "ahead"]] == ["f", STEPS, 7]
    exact.check(live.hcov("filter read f --variance"))
    exact.forecast(7).check(forecast)


def test_noise_that_changes(live, problem):
    exact, y = problem.exact(), problem.series
    variances = np.linspace(0.001, 1, RAYS)
    full = dense.exponential(np.arange(RAYS)[:, None], 3, 0.05)
    np.save("variances.npy", variances)
    np.save("full.npy", full)
    y[3, ::4] = np.nan
    exact.step(y[0]).check(step(live, y[0]))
    exact.step(y[1], r=4).check(step(live, y[1], "--noise-sd 2"))
    exact.step(y[2], r=variances).check(step(live, y[2], "--noise variances.npy"))
    exact.run(y[3:5], r=full).check(step(live, y[3:5], "--noise full.npy"))
    exact.step(y[5], r=0).check(step(live, y[5], "--noise 0"))
    exact.run(y[6:]).check(step(live, y[6:]))


def test_moving_sensors(live, problem):
    exact = problem.exact()
    exact.run(problem.series[:2]).check(step(live, problem.series[:2]))
    for count in [RAYS, 4, 30]:
        h = problem.new_rays("moved.npy", count)
        y = problem.observe(h, 2)
        y[1, 0] = np.nan
        exact.run(y, h).check(step(live, y, "--rays moved.npy"))
    h = np.eye(len(problem.q))[[3, 100]]
    np.save("wells.npy", h)
    y = np.array([0.5, 2])
    exact.step(y, h, 0.3).check(step(live, y, "--operator wells.npy --noise 0.3"))
    exact.run(problem.series[2:]).check(step(live, problem.series[2:]))
    exact.forecast(3).check(live.hcov("filter read f --ahead 3 --variance"))


def test_a_numbered_step_is_taken_once(live, problem):
    first, second = problem.series[:2]
    exact = problem.exact().step(first)
    exact.check(step(live, first, "--step 1"))
    exact.check(step(live, first, "--step 1"))
    for number in [1, 3]:
        assert "step" in step(live, second, f"--step {number}", out="no", status=2).stderr
    assert not Path("no").exists()
    exact.step(second).check(step(live, second, "--step 2"))


def test_a_step_whose_files_fail_says_that_it_was_taken(live, problem):
    Path("out/mean.npy").mkdir(parents=True)
    assert "did reach step 1" in step(live, problem.series[0], status=2).stderr
    assert listed(live)[0]["step"] == 1


def test_create_list_and_delete(live, problem):
    assert "step 8" in live.hcov("filter step f --series series.npy", out=None).stdout
    assert "no store" in live.hcov(f"filter create e {problem.setup}", out=None).stderr
    live.hcov(f"filter create f {problem.setup} --noise 0.01", out=None)
    live.hcov(f"filter create f {problem.setup} --noise 0.02", out=None, status=2)
    assert [(each["name"], each["step"]) for each in listed(live)] == [("e", 0), ("f", STEPS)]
    [only] = listed(live, "f")
    assert (only["unknowns"], only["observations"], only["durable"]) == (240, RAYS, False)
    table = live.hcov("filter list", out=None).stdout.splitlines()
    assert table[2].split()[:5] == ["f", "8", "240", "15", "random-walk"]
    live.hcov("filter delete f", out=None)
    assert [each["name"] for each in listed(live)] == ["e"]
    live.hcov("filter delete f", out=None, status=2)


def assert_refused(run_line, line, message):
    run = run_line(line, out="new/out", status=2)
    assert message in run.stderr, line
    assert run.stdout == ""
    assert not Path("new").exists()


def test_bad_series_and_setups(hcov, problem):
    np.save("turned.npy", problem.series.T)
    np.save("infinite.npy", np.where(problem.series > 3, np.inf, 0))
    np.save("holes.npy", np.full(RAYS, np.nan))
    np.save("none.npy", np.zeros((0, RAYS)))
    scipy.sparse.save_npz("f.npz", scipy.sparse.eye_array(240, format="csr") / 2)
    line = problem.kalman
    for bad, message in [
        (f"kalman {problem.setup}", "--series is required"),
        (line.replace("--rays rays.npy", ""), "--operator or --rays is required"),
        (line.replace("series.npy", "turned.npy"), "a column for each of the 15 rays"),
        (line.replace("series.npy", "infinite.npy"), "inf; it must be a finite number"),
        (line.replace("series.npy", "none.npy"), "none.npy"),
        (line.replace("exponential", "linear"), "generalized"),
        (f"{line} --noise -1", "--noise: -1"),
        (f"{line} --noise holes.npy", "--noise: nan in row 1"),
        (f"{line} --initial-scale -1", "--initial-scale: -1"),
        (f"{line} --prior-mean series.npy", "each of the 240 unknowns"),
        (f"{line} --transition series.npy", "a row and a column for each of the 240 unknowns"),
        (f"{line} --algorithm magic", "magic"),
        (f"{line} --algorithm random-walk --transition f.npz", "transition"),
        (f"{line} --noise 1 --algorithm cross-covariance --transition f.npz", "variance"),
        (f"{line} --drift linear", "unknown option '--drift'"),
        ("filter read f", "hcov filter needs a server"),
    ]:
        assert_refused(hcov, bad, message)


def test_bad_steps_change_nothing(live, problem):
    exact = problem.exact().step(problem.series[0])
    step(live, problem.series[0])
    np.save("short.npy", np.ones(3))
    np.save("indefinite.npy", np.eye(RAYS) - 1)
    np.save("outside.npy", np.full((RAYS, 4), 50) + np.arange(4))
    for bad, message in [
        ("step --obs y.npy", "NAME is required"),
        ("step g --obs y.npy", "'g'"),
        ("step f", "--obs or --series is required"),
        ("step f --obs y.npy --series series.npy", "only one"),
        ("step f --obs short.npy", "each of the 15 observations"),
        ("step f --obs y.npy --step 0", "--step: '0'"),
        ("step f --obs y.npy --step 1.5", "--step: '1.5'"),
        ("step f --obs y.npy --noise indefinite.npy", "noise"),
        ("step f --obs y.npy --rays outside.npy", "row 1"),
        ("step f --obs y.npy --operator series.npy", "each of the 240 unknowns"),
        ("step f --obs y.npy --format xls", "--format"),
        ("read f --ahead -1", "--ahead: '-1'"),
        ("read g", "'g'"),
    ]:
        assert_refused(live.hcov, f"filter {bad}", message)
    refused = live.hcov("filter step f --obs y.npy --variance", out=None, status=2)
    assert "--variance needs --out" in refused.stderr
    exact.check(live.hcov("filter read f --variance"))


def test_a_row_of_dashes_under_the_header_is_a_step_with_a_warning(hcov):
    np.save("two.npy", np.eye(2))
    with open("series.csv", "w") as series:
        series.write("north,south\n-,-\n1.5,2.25\n")
    run = hcov("kalman --covariance two.npy --operator two.npy --noise 1 --series series.csv")
    np.testing.assert_allclose(run["mean"], [1.0, 1.5])
    assert "line 2: the dashes were read as missing values" in run.report["warnings"][0]
