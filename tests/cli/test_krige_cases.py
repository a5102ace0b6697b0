"""The inputs on which kriging programs are known to fail, and the messages for bad ones."""

import re
from pathlib import Path

import numpy as np
import pytest

from tests.cli import dense
from tests.cli.dense_kriging import files, krige, matern, measure, on_sphere, thin_plate
from tests.cli.test_sample import assert_drawn_from

SITES = np.random.default_rng(5).uniform(0, 10, (700, 2))
VALUES = measure(SITES, 0.01)
TARGETS = np.random.default_rng(6).uniform(-1, 11, (500, 2))
KERNEL = "--kernel exponential(length=3,variance=2)"
COVARIANCE = matern(0.5, 3, 2)
each_method = pytest.mark.parametrize("method", ["dense", "h2"])


@pytest.fixture
def refusal(hcov):
    """The message with which a command is refused as bad input."""

    def run(line):
        message = hcov(line, out="refused", status=2).stderr
        assert not Path("refused").exists()
        return message

    return run


@each_method
def test_repeated_sites(hcov, refusal, method):
    sites, values = SITES.copy(), VALUES.copy()
    sites[[20, 300, 301, 699]] = sites[7]
    values[2] = np.nan  # Rows are counted in the file, before any is dropped.
    line = f"krige {files(sites, values, TARGETS)} {KERNEL} --method {method}"
    for solver in ("direct", "iterative"):
        message = refusal(f"{line} --solver {solver}")
        assert re.search(r"\b8\D+21\D+301\D+302\D+700\b", message)
        assert "noise" in message
    kept = np.isfinite(values)
    exact = krige(COVARIANCE, sites[kept], values[kept], TARGETS, 0.01)
    exact.check(hcov(f"{line} --noise 0.01 --variance"))

    noise = np.zeros(len(sites))
    noise[[20, 300, 301, 699]] = 0.1  # One of the five may be exact.
    np.save("noise.npy", noise)
    exact = krige(COVARIANCE, sites[kept], values[kept], TARGETS, noise[kept])
    exact.check(hcov(f"{line} --noise noise.npy --variance"))


def test_sites_that_repeat_only_on_the_sphere(refusal):
    problem = files([[10, 20], [-170, 5], [40, 0], [190, 5]], [1, 2, 3, 4], [[0, 0]])
    assert re.search(r"\b2\D+4\b", refusal(f"krige {problem} --lonlat {KERNEL}"))


@each_method
@pytest.mark.parametrize("kernel", ["exponential(length=3)", "matern(2.5,length=0.7)"])
def test_targets_on_and_next_to_exact_sites(hcov, kernel, method):
    values = measure(SITES)
    problem = files(SITES, values, np.vstack([SITES, SITES + 1e-12]))
    run = hcov(f"krige {problem} --kernel {kernel} --variance --method {method}")
    assert np.sqrt(np.mean((run["mean"] - np.tile(values, 2)) ** 2)) <= 1e-4 * values.std()
    assert 0 <= run["variance"].min() <= run["variance"].max() <= 1e-4


def test_a_clearly_negative_variance_is_not_clipped(hcov):
    # No errors can be correlated like this. The formula gives a variance of -0.65.
    np.save("noise.npy", [[0.1, -0.9], [-0.9, 0.1]])
    problem = files([[0, 0], [0.1, 0]], [1, 2], [[0.05, 0]])
    line = f"krige {problem} --kernel exponential --drift none --noise noise.npy --variance"
    assert re.search("error: .*(variance|noise)", hcov(line, status=None).stderr)
    assert not Path("out").exists()


@each_method
@pytest.mark.parametrize("drift", ["constant", "linear"])
def test_one_target_alone_and_among_many(hcovd, drift, method):
    server = hcovd()

    def first_variance(targets):
        run = server.hcov(
            f"krige {files(SITES, VALUES, targets)} {KERNEL} --noise 0.01 --drift {drift} "
            f"--variance --method {method}"
        )
        return krige(COVARIANCE, SITES, VALUES, targets, 0.01, drift).check(run)["variance"][0]

    alone, among, again = (first_variance(TARGETS[:count]) for count in (1, 500, 1))
    assert among == pytest.approx(alone, abs=2e-4)
    assert again == pytest.approx(alone, abs=2e-4)


@pytest.mark.parametrize(("count", "drift"), [(1, "none"), (1, "constant"), (3, "linear")])
def test_as_few_sites_as_the_drift_allows(hcov, count, drift):
    sites, values = SITES[:count], VALUES[:count]
    run = hcov(f"krige {files(sites, values, TARGETS)} {KERNEL} --drift {drift} --variance")
    exact = krige(COVARIANCE, sites, values, TARGETS, 0, drift)
    assert run["mean"] == pytest.approx(exact.mean, abs=1e-5)
    assert run["variance"] == pytest.approx(exact.variance, abs=2e-4)


@each_method
@pytest.mark.parametrize("unit", [1, 1000], ids=["km", "m"])
def test_drift_is_in_the_frame_and_units_of_the_user(hcov, unit, method):
    line = f"--kernel exponential(length=[{4 * unit},{unit}],angle=40) --drift linear --variance"
    problem = files(SITES * unit, 2 + 3 * SITES[:, 0], TARGETS * unit)
    run = hcov(f"krige {problem} {line} --method {method}")
    assert run["drift"] * [1, unit, unit] == pytest.approx([2, 3, 0], abs=1e-4)
    assert run["mean"] == pytest.approx(2 + 3 * TARGETS[:, 0], abs=1e-4)
    exact = krige(matern(0.5, [4, 1], angle=40), SITES, VALUES, TARGETS, 0, "linear")
    assert run["variance"] == pytest.approx(exact.variance, abs=1e-4)


@pytest.mark.parametrize("way", ["--method dense", "--method h2", "--method h2 --solver iterative"])
def test_a_drift_that_the_sites_cannot_determine(refusal, way):
    x = SITES[:, 0]
    common = f"{KERNEL} --noise 0.01 {way}"
    for sites, drift, term in [
        (np.column_stack([x, 1 + 0.7 * x]), "linear", "'y'"),
        (np.column_stack([0 * x + 3, x]), "linear", "'x'"),
        (np.column_stack([np.cos(x), np.sin(x)]), "quadratic", "'y^2'"),
    ]:
        assert term in refusal(f"krige {files(sites, VALUES, TARGETS)} {common} --drift {drift}")
    np.save("here.npy", np.column_stack([x**0, x, 2 * x]))
    np.save("there.npy", np.column_stack([np.ones(len(TARGETS)), TARGETS]))
    tables = "--drift there.npy --site-drift here.npy"
    assert "'column 3'" in refusal(f"krige {files(SITES, VALUES, TARGETS)} {common} {tables}")


def test_targets_on_one_line_are_no_obstacle_to_a_drift(hcov):
    targets = np.column_stack([np.linspace(0, 10, 50), np.full(50, 4)])
    run = hcov(
        f"krige {files(SITES, VALUES, targets)} --kernel thin_plate --drift linear --variance"
    )
    krige(thin_plate, SITES, VALUES, targets, 0, "linear").check(run)


@pytest.mark.parametrize("result", ["--variance", "--samples 2"])
def test_only_a_covariance_defines_a_variance(refusal, result):
    line = f"krige {files(SITES[:50], VALUES[:50], TARGETS)} {result} --kernel"
    assert re.search("multiquadric.* not a valid covariance", refusal(f"{line} multiquadric"))
    assert re.search("thin_plate.* linear", refusal(f"{line} thin_plate"))
    assert re.search("linear.* constant", refusal(f"{line} linear --drift none"))


@each_method
def test_no_seam_at_the_date_line_or_the_pole(hcov, method):
    def near_the_date_line(points):
        return np.column_stack([150 + 6 * points[:, 0], np.minimum(80 + points[:, 1], 90)])

    sites, targets = near_the_date_line(SITES), near_the_date_line(TARGETS)
    exact = krige(on_sphere(matern(1.5, 300)), sites, VALUES, targets, 0.01)
    signed = [points - [360, 0] * (points[:, :1] > 180) for points in (sites, targets)]
    options = f"--lonlat --kernel matern(1.5,length=300) --noise 0.01 --variance --method {method}"
    for here, there in [(sites, targets), signed, (sites, signed[1])]:
        exact.check(hcov(f"krige {files(here, VALUES, there)} {options}"))


def test_a_trend_in_longitude_has_no_seam_or_is_refused(hcov, refusal):
    sites, targets = (points * [4, 1] + [160, 40] for points in (SITES, TARGETS))
    exact = krige(on_sphere(matern(0.5, 500)), sites, VALUES, targets, 0.01, "linear")
    signed = [points - [360, 0] * (points[:, :1] > 180) for points in (sites, targets)]
    options = "--lonlat --kernel exponential(length=500) --noise 0.01 --drift linear"
    run = hcov(f"krige {files(signed[0], VALUES, signed[1])} {options}")
    assert run["mean"] == pytest.approx(exact.mean, abs=1e-4)
    assert "seam" in refusal(f"krige {files(sites, VALUES)} --grid 0:360:9,0:60:2 {options}")


def test_millions_of_targets_go_in_tiles(hcovd):
    # All the covariances of targets with sites would take 9 GB.
    server = hcovd("--memory 1GiB")
    sites, values, axes = SITES[:500], VALUES[:500], [(0, 100, 1500), (0, 100, 1500)]
    line = f"krige {files(sites, values)} {dense.grid_option(axes)} {KERNEL} --noise 0.01"
    run = server.hcov(f"{line} --variance --method h2")
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    assert int(re.search(r"VmHWM:\s+(\d+)", status)[1]) < 1024**2
    some = slice(None, None, 1009)
    exact = krige(COVARIANCE, sites, values, dense.centres(axes)[some], 0.01)
    assert np.sqrt(np.mean((run["mean"][some] - exact.mean) ** 2)) <= 1e-4 * exact.mean.std()
    assert run["variance"][some] == pytest.approx(exact.variance, abs=2e-4)


def test_only_a_variance_needs_a_factorization(hcov, refusal):
    line = f"krige {files(SITES, VALUES, TARGETS)} {KERNEL} --solver iterative"
    assert hcov(line).report["files"] == ["mean.npy", "drift.npy"]
    assert re.search("solver.* variance|variance.* solver", refusal(f"{line} --variance"))


def test_missing_observations_and_coordinates(hcov, refusal):
    rows = [[repr(float(v)) for v in row] for row in np.column_stack([SITES, VALUES, SITES])[:50]]
    rows[0][2], rows[17][2], rows[49][2] = "", "NaN", "-999"
    rows[30][4] = ""
    Path("wells.csv").write_text("\n".join(["x,y,head,u,v", *map(",".join, rows), ""]))
    kept = np.setdiff1d(np.arange(50), [0, 17, 49])
    noise = np.full(50, np.nan)
    noise[kept] = np.linspace(0.01, 0.1, 47)
    np.save("noise.npy", noise)
    np.save("targets.npy", TARGETS)
    line = f"krige --obs wells.csv:head --points targets.npy {KERNEL} --missing -999 --variance"
    run = hcov(f"{line} --noise noise.npy --sites wells.csv:x,y")
    krige(COVARIANCE, SITES[kept], VALUES[kept], TARGETS, noise[kept]).check(run)
    [warning] = run.report["warnings"]
    assert re.search(r"\b3\b", warning)
    assert "47 sites" in run.stdout
    assert re.search(r"--sites: .*(row 31|line 32)", refusal(f"{line} --sites wells.csv:u,v"))


def test_no_observation_at_all(refusal):
    line = f"krige {files(SITES[:5], np.full(5, np.nan), TARGETS)} {KERNEL} --variance"
    assert "observations" in refusal(line)


@each_method
@pytest.mark.parametrize(
    ("expression", "kernel", "drift", "noise"),
    [
        ("exponential(length=3,variance=2)", COVARIANCE, "constant", 0),
        ("matern(1.5,length=2)", matern(1.5, 2), "linear", 0.2),
        ("thin_plate", thin_plate, "linear", 0),
    ],
)
def test_conditional_draws(hcov, expression, kernel, drift, noise, method):
    axes, on_grid = [(0, 10, 10), (0, 10, 8)], [3, 17, 18, 40, 55, 79]
    cells = dense.centres(axes)
    sites = np.vstack([cells[on_grid], SITES[:6]])
    values = measure(sites)
    line = (
        f"krige {files(sites, values)} {dense.grid_option(axes)} --kernel {expression} "
        f"--drift {drift} --noise {noise} --method {method}"
    )
    samples = hcov(f"{line} --samples 4000 --seed 7")["samples"]
    exact = krige(kernel, sites, values, cells, noise, drift)
    covariance = kernel(cells, cells) - exact.cross.T @ exact.weights
    free = np.diag(covariance) > 1e-9
    assert_drawn_from(samples[free], exact.mean[free], covariance[free][:, free])
    if noise == 0:
        assert np.abs(samples[on_grid] - values[:6, None]).max() < 1e-3
    assert hcov(f"{line} --samples 2 --seed 7")["samples"] == pytest.approx(
        samples[:, :2], abs=1e-3
    )
    assert np.abs(hcov(f"{line} --samples 2 --seed 8")["samples"] - samples[:, :2]).max() > 0.1


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_draws_from_many_sites_with_scale_and_mean(hcov, server, solver):
    scale = [1 + points[:, 0] / 5 for points in (SITES, TARGETS)]
    np.save("here.npy", scale[0])
    np.save("there.npy", scale[1])
    samples = hcov(
        f"krige {files(SITES, VALUES, TARGETS)} {KERNEL} --noise 0.3 --scale there.npy "
        "--site-scale here.npy --drift none --prior-mean 4 --samples 40 --method h2 "
        f"--solver {solver} --server {server}"
    )["samples"]
    exact = krige(COVARIANCE, SITES, VALUES, TARGETS, 0.3, "none", scale, (4, 4))
    prior = COVARIANCE(TARGETS, TARGETS) * np.outer(scale[1], scale[1])
    root = np.linalg.cholesky(prior - exact.cross.T @ exact.weights)
    white = np.linalg.solve(root, samples - exact.mean[:, None])
    assert abs(white.mean()) < 5 / np.sqrt(white.size)
    assert abs(white.var() - 1) < 5 * np.sqrt(2 / white.size)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--drift targets.npy", "--site-drift is required"),
        ("--scale targets.npy:1", "--site-scale is required"),
        ("--prior-mean targets.npy:1", "--site-prior-mean is required"),
        ("--drift linear --site-drift sites.npy", "--drift is not a table"),
        ("--site-scale values.npy", "--scale is not a table"),
        ("--prior-mean 3 --site-prior-mean values.npy", "--prior-mean is not a table"),
        ("--drift targets.npy --site-drift values.npy", "as many columns as --drift, which has 2"),
        ("--drift sites.npy --site-drift sites.npy", "each of the 500 targets"),
        ("--noise targets.npy:1", "each of the 700 sites"),
        ("--noise -1", "not negative"),
        ("--covariance targets.npy", "no covariances with the sites"),
    ],
)
def test_bad_usage(refusal, options, message):
    assert message in refusal(f"krige {files(SITES, VALUES, TARGETS)} {KERNEL} {options}")


def test_sites_and_targets_must_have_the_same_axes(refusal):
    line = f"krige {files(SITES, VALUES)} --grid 0:1:2,0:1:2,0:1:2"
    assert "the targets' 3 coordinates" in refusal(f"{line} {KERNEL}")
    assert "--kernel or --model is required" in refusal(line)
