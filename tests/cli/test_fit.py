"""`hcov fit` against a dense restricted likelihood that SciPy maximizes."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.cli import dense
from tests.cli.dense_fit import Data, draw, exponential, matern, on_sphere
from tests.programs import BIN, ROOT, environment

FIT = "fit --sites p.npy --obs y.npy"
ALL = "--fix noise,variance,length"
METHODS = pytest.mark.parametrize("method", ["auto", "h2"])


def scatter(count, dimension=2):
    points = np.random.default_rng(count).uniform(size=(count, dimension))
    np.save("p.npy", points)
    return points


def observe(covariance, x=None, mean=3.0):
    y = draw(covariance) + mean
    np.save("y.npy", y)
    return Data(y, np.ones((len(y), 1)) if x is None else x)


def isotropic(points):
    def covariance(length, variance, noise):
        return variance * exponential(points, length) + noise * np.eye(len(points))

    return covariance


def printed(run, *names):
    """The numbers that follow these names in the kernel, and then the noise."""
    found = (re.findall(rf"{name}=(\[.*?\]|[^,)]+)", run.report["kernel"]) for name in names)
    return np.hstack(
        [json.loads(text) for texts in found for text in texts] + [run.report["noise"]]
    )


def assert_likelihood(run, data, covariance, tolerance=1e-6):
    """The likelihood is that of the printed parameters, as accurately as the report says."""
    report = run.report
    error = abs(report["log_likelihood"] - data.likelihood(covariance)) / len(data.y)
    assert error - 1e-11 <= report["error_estimate"] <= tolerance


def assert_optimum(run, data, covariance_of, fitted, truth):
    """The fit is SciPy's, and within three standard errors of the parameters behind the data."""
    assert not run.report["warnings"]
    assert_likelihood(run, data, covariance_of(*fitted))
    best, highest = data.maximize(covariance_of, truth)
    assert run.report["log_likelihood"] == pytest.approx(highest, abs=2e-3)
    errors = data.standard_errors(covariance_of, best)
    assert (np.abs(fitted - best) <= 0.1 * errors).all()
    assert (np.abs(fitted - truth) <= 3 * errors).all()
    values = np.array(run.report["parameter_values"])
    np.testing.assert_allclose(np.sort(values), np.sort(fitted), rtol=1e-9)
    reported = np.array(run.report["standard_errors"], dtype=float)[np.argsort(values)]
    np.testing.assert_allclose(reported, errors[np.argsort(fitted)], rtol=0.15)


@METHODS
@pytest.mark.parametrize("start", ["exponential", "exponential(length=0.01,variance=90) --noise 7"])
def test_length_variance_and_noise(hcov, method, start):
    points, truth = scatter(250), (0.2, 2.0, 0.4)
    covariance_of = isotropic(points)
    x = np.column_stack([np.ones(len(points)), points])
    data = observe(covariance_of(*truth), x, mean=x @ [5, 3, -2])
    run = hcov(f"{FIT} --drift linear --method {method} --kernel {start}")
    fitted = printed(run, "length", "variance")
    assert_optimum(run, data, covariance_of, fitted, truth)
    np.testing.assert_allclose(run["drift"], data.drift(covariance_of(*fitted)), rtol=1e-4)
    assert run.report["drift_names"] == ["constant", "x", "y"]
    assert run.report["method"] == ("dense" if method == "auto" else method)


def test_a_compressed_fit_with_a_far_field(hcov):
    points, truth = scatter(2000), (0.1, 2.0, 0.1)
    covariance_of = isotropic(points)
    data = observe(covariance_of(*truth))
    line = f"{FIT} --kernel exponential(length=0.3) --method"
    run, exact = hcov(f"{line} h2"), hcov(f"{line} dense", out="exact")
    fitted = printed(run, "length", "variance")
    assert_likelihood(run, data, covariance_of(*fitted))
    assert run.report["log_likelihood"] == pytest.approx(exact.report["log_likelihood"], abs=5e-3)
    errors = np.array(exact.report["standard_errors"])
    np.testing.assert_allclose(run.report["standard_errors"], errors, rtol=0.15)
    in_order = {"length": truth[0], "variance": truth[1], "noise": truth[2]}
    expected = [in_order[name] for name in run.report["parameter_names"]]
    assert (np.abs(np.subtract(run.report["parameter_values"], expected)) <= 3 * errors).all()


@METHODS
def test_anisotropy_and_its_angle(hcov, method):
    points, truth = scatter(320), (0.4, 0.1, 35.0, 2.0, 0.1)

    def covariance_of(along, across, angle, variance, noise):
        field = variance * exponential(points, np.array([along, across]), angle)
        return field + noise * np.eye(len(points))

    data = observe(covariance_of(*truth))
    run = hcov(f"{FIT} --kernel exponential(length=[0.3,0.2],angle=0) --method {method}")
    assert_optimum(run, data, covariance_of, printed(run, "length", "angle", "variance"), truth)


@METHODS
def test_smoothness(hcov, method):
    points, truth = scatter(160), (1.2, 0.2, 2.0, 0.02)

    def covariance_of(nu, length, variance, noise):
        return variance * matern(points, nu, length) + noise * np.eye(len(points))

    data = observe(covariance_of(*truth))
    run = hcov(f"{FIT} --kernel matern(nu=0.5,length=0.1) --method {method}")
    assert_optimum(run, data, covariance_of, printed(run, "nu", "length", "variance"), truth)


@METHODS
def test_the_sphere(hcov, method):
    unit = scatter(280)
    lonlat = np.column_stack([20 + 360 * unit[:, 0], np.degrees(np.arcsin(2 * unit[:, 1] - 1))])
    np.save("p.npy", lonlat)
    covariance_of, truth = isotropic(on_sphere(lonlat)), (4000.0, 2.0, 0.3)
    data = observe(covariance_of(*truth))
    run = hcov(f"{FIT} --lonlat --kernel exponential --method {method}")
    assert_optimum(run, data, covariance_of, printed(run, "length", "variance"), truth)


def test_a_trend_on_the_sphere_runs_on_across_the_date_line(hcov):
    lonlat = scatter(80) * 30 + [165, 10]
    covariance = isotropic(on_sphere(lonlat))(800, 2, 0.1)
    data = observe(covariance, np.column_stack([np.ones(80), lonlat]))
    np.save("p.npy", (lonlat + 180) % 360 - 180)
    line = f"{FIT} --lonlat --drift linear --kernel exponential(length=800,variance=2) --noise 0.1"
    assert_likelihood(hcov(f"{line} {ALL}"), data, covariance)
    np.save("p.npy", lonlat * [12, 1])
    assert "seam" in hcov(line, status=2).stderr


@pytest.mark.parametrize(
    ("survey", "method"),
    [("--rays rays.npy", "auto"), ("--rays rays.npy", "h2"), ("--operator h.npy", "dense")],
)
def test_an_inversion(hcov, survey, method):
    axes, truth = [(0, 10, 20), (0, 12, 24)], (2.0, 0.5, 0.05)
    rays = np.random.default_rng(0).uniform(size=(150, 4)) * [10, 12, 10, 12]
    h, cells = dense.ray_lengths(axes, rays), dense.centres(axes)
    prior_mean = np.sin(cells[:, 0])
    for name, values in {"rays": rays, "h": h, "s0": prior_mean}.items():
        np.save(name, values)

    def covariance_of(length, variance, noise):
        return variance * h @ exponential(cells, length) @ h.T + noise * np.eye(len(h))

    x = h.sum(axis=1, keepdims=True)
    data = observe(covariance_of(*truth), x, mean=7 * x[:, 0])
    np.save("y.npy", data.y + h @ prior_mean)
    run = hcov(
        f"fit {dense.grid_option(axes)} {survey} --obs y.npy --prior-mean s0.npy"
        f" --kernel exponential --method {method} --plot"
    )
    fitted = printed(run, "length", "variance")
    assert_optimum(run, data, covariance_of, fitted, truth)
    np.testing.assert_allclose(run["drift"], data.drift(covariance_of(*fitted)), rtol=1e-4)
    brute = data.hold_out(covariance_of(*fitted), [17])
    np.testing.assert_allclose(run["residuals"][[17]], brute, atol=1e-3)


@pytest.mark.parametrize("form", ["column", "matrix"])
def test_noise_that_varies_is_fitted_by_a_factor(hcov, form):
    points, truth = scatter(250), (0.2, 2.0, 0.3)
    scale, sizes = 1 + points[:, 0], 0.3 + points[:, 1]
    shape = np.diag(sizes) + (form == "matrix") * 0.2 * exponential(points[::-1], 0.1)
    np.save("s.npy", scale)
    np.save("r.npy", shape if form == "matrix" else sizes)

    def covariance_of(length, variance, factor):
        return variance * np.outer(scale, scale) * exponential(points, length) + factor * shape

    data = observe(covariance_of(*truth), np.empty((len(points), 0)), mean=0)
    np.save("y.npy", data.y + 40)
    run = hcov(
        f"{FIT} --kernel exponential --noise r.npy --scale s.npy --drift none --prior-mean 40"
    )
    assert_optimum(run, data, covariance_of, printed(run, "length", "variance"), truth)
    np.testing.assert_allclose(run["noise"], run.report["noise"] * np.load("r.npy"), rtol=1e-15)


def test_a_generalized_covariance(hcov):
    points, truth = scatter(200, 1), (3.0, 0.01)
    gaps = np.abs(points - points.T)

    def covariance_of(variance, noise):
        # The drift absorbs the constant, which makes the matrix definite.
        return variance * (2 - gaps) + noise * np.eye(len(points))

    data = observe(covariance_of(*truth))
    run = hcov(f"{FIT} --kernel linear")
    assert_optimum(run, data, covariance_of, printed(run, "variance"), truth)


@pytest.mark.parametrize("held", ["length", "variance", "noise", "length,noise"])
def test_fixed_parameters_stay_and_the_rest_are_fitted(hcov, held):
    given = {"length": 0.25, "variance": 2.5, "noise": 0.15}
    covariance_of = isotropic(scatter(200))
    data = observe(covariance_of(0.2, 2, 0.2))
    run = hcov(f"{FIT} --kernel exponential(length=0.25,variance=2.5) --noise 0.15 --fix {held}")
    fitted = dict(zip(given, printed(run, "length", "variance"), strict=True))
    free = [name for name in given if name not in held]
    assert all(fitted[name] == given[name] for name in held.split(","))
    assert sorted(run.report["parameter_names"]) == sorted(free)

    def partly(*values):
        return covariance_of(**(given | dict(zip(free, values, strict=True))))

    _, highest = data.maximize(partly, [given[name] for name in free])
    assert run.report["log_likelihood"] == pytest.approx(highest, abs=2e-3)
    assert_likelihood(run, data, covariance_of(**fitted))


def test_one_term_of_two_can_be_fixed(hcov):
    points = scatter(300)

    def covariance_of(short, long, first, second, noise):
        field = first * exponential(points, short) + second * matern(points, 2.5, long)
        return field + noise * np.eye(len(points))

    data = observe(covariance_of(0.05, 0.4, 1, 4, 0.1))
    kernel = "matern(nu=2.5,length=0.4)+exponential(length=0.1)"
    run = hcov(f"{FIT} --kernel {kernel} --noise 0.1 --fix length1,nu,noise")
    fitted = printed(run, "length", "variance")
    assert fitted[1] == 0.4
    assert_likelihood(run, data, covariance_of(*fitted))
    long = matern(points, 2.5, 0.4)
    _, highest = data.maximize(
        lambda a, b, c: b * exponential(points, a) + c * long + 0.1 * np.eye(300), (0.05, 1, 4)
    )
    assert run.report["log_likelihood"] == pytest.approx(highest, abs=2e-3)


@METHODS
def test_leave_one_out_is_brute_force_and_skips_missing_values(hcov, method):
    points = scatter(120)
    covariance = isotropic(points)(0.2, 2, 0.1)
    x = np.column_stack([np.ones(120), points])
    y = observe(covariance).y
    kept = np.delete(np.arange(120), [3, 77])
    np.save("y.npy", np.where(np.isin(np.arange(120), kept), y, np.nan))
    run = hcov(
        f"{FIT} --kernel exponential(length=0.2,variance=2) --noise 0.1 {ALL} --drift linear"
        f" --method {method} --plot"
    )
    data, covariance = Data(y[kept], x[kept]), covariance[np.ix_(kept, kept)]
    brute = np.vstack([data.hold_out(covariance, [row]) for row in range(118)])
    np.testing.assert_allclose(run["residuals"][kept], brute, atol=1e-5)
    assert np.isnan(run["residuals"][[3, 77]]).all()
    assert_likelihood(run, data, covariance)
    errors, scores = brute.T
    expected = {
        "cv_folds": 118,
        "cv_count": 118,
        "cv_rms_error": np.sqrt(np.mean(errors**2)),
        "cv_mean_absolute_error": np.abs(errors).mean(),
        "cv_standardized_mean": scores.mean(),
        "cv_standardized_deviation": scores.std(),
        "cv_coverage": np.mean(np.abs(scores) < 1.96),
    }
    assert {name: run.report[name] for name in expected} == pytest.approx(expected, abs=1e-5)
    assert run.report["warnings"] == ["observations: dropped 2 of 120 as missing"]
    assert "leave-one-out" in run.stdout
    assert run.report["parameter_names"] == []
    with Image.open("out/residuals.png") as picture:
        assert picture.width > 200


@METHODS
def test_folds_are_predicted_from_the_other_folds(hcov, method):
    covariance = isotropic(scatter(90))(0.2, 2, 0.1)
    data = observe(covariance)
    line = f"{FIT} --kernel exponential(length=0.2,variance=2) --noise 0.1 {ALL} --folds 2"
    run = hcov(f"{line} --method {method}")
    assert run.report["cv_folds"] == 2
    # Changing one value changes no other prediction in its own fold.
    np.save("y.npy", data.y + 1e4 * (np.arange(90) == 0))
    moved = np.abs(hcov(f"{line} --method {method}", out="moved")["residuals"] - run["residuals"])
    same_fold = (moved[:, 0] < 1e-3) | (np.arange(90) == 0)
    assert same_fold.sum() == 45
    for fold in np.flatnonzero(same_fold), np.flatnonzero(~same_fold):
        brute = data.hold_out(covariance, fold)
        np.testing.assert_allclose(run["residuals"][fold], brute, atol=1e-5)


def test_what_is_printed_serves_other_commands(hcov):
    points = scatter(150)
    covariance_of = isotropic(points)
    data = observe(covariance_of(0.2, 2, 0.2))
    run = hcov("fit --points p.npy --obs y.npy --kernel exponential --format csv")
    shown = dict(re.findall(r"^(\w+) +(.*)", run.stdout, re.MULTILINE))
    assert (shown["kernel"], float(shown["noise"])) == (run.report["kernel"], run.report["noise"])
    assert Path("out/residuals.csv").read_text().startswith("residual,standardized\n")
    solved = hcov(
        f"solve --points p.npy --kernel {shown['kernel']} --noise {shown['noise']} --rhs y.npy",
        out="solved",
    )
    exact = np.linalg.solve(covariance_of(*printed(run, "length", "variance")), data.y)
    assert dense.relative_error(solved["x"].ravel(), exact) < 1e-6


def test_a_fit_that_ends_on_a_bound_says_so(hcov):
    points = scatter(100)
    np.save("y.npy", np.sin(3 * points[:, 0]) + points[:, 1] ** 2)
    run = hcov(f"{FIT} --kernel exponential(length=0.3) --fix length")
    assert run.report["on_bound"] == ["noise"]
    assert any("noise" in warning and "bound" in warning for warning in run.report["warnings"])
    assert "bound" in run.stderr
    assert "on a bound" in run.stdout


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--kernel exponential --fix range", "range"),
        ("--kernel exponential --fix length2", "length2"),
        ("--kernel exponential --folds 1", "--folds"),
        ("--kernel exponential --folds 41", "folds: 41"),
        ("--kernel multiquadric", "covariance"),
        ("--kernel linear --drift none", "drift"),
        ("--kernel exponential --drift twice.npy", "drift"),
        ("--kernel exponential --scale negative.npy", "scale"),
        ("--kernel exponential --noise -1", "--noise"),
        ("--kernel exponential(length=[1,2,3])", "3 lengths"),
        ("--kernel exponential --method fft", "fft"),
        ("--kernel exponential --operator p.npy", "--sites"),
        ("--covariance p.npy", "--covariance"),
        ("", "--kernel"),
    ],
)
def test_bad_requests_name_their_cause(hcov, options, cause):
    observe(isotropic(scatter(40))(0.2, 2, 0.2))
    np.save("twice.npy", np.ones((40, 2)))
    np.save("negative.npy", -np.ones(40))
    assert cause in hcov(f"{FIT} {options}", status=2).stderr
    assert not Path("out/report.json").exists()


@pytest.mark.parametrize("values", [np.full(40, 3.0), np.r_[1.0, np.full(39, np.nan)]])
def test_data_that_say_nothing_are_refused(hcov, values):
    scatter(40)
    np.save("y.npy", values)
    assert "observations" in hcov(f"{FIT} --kernel exponential", status=2).stderr


def test_repeated_sites_need_noise(hcov):
    points, truth = np.tile(scatter(80), (2, 1)), (0.2, 2.0, 0.2)
    np.save("p.npy", points)
    covariance_of = isotropic(points)
    data = observe(covariance_of(*truth))
    refused = hcov(f"{FIT} --kernel exponential --fix noise", status=2)
    assert re.search(r"rows \d+, \d+ coincide", refused.stderr)
    assert "noise" in refused.stderr
    run = hcov(f"{FIT} --kernel exponential")
    best, highest = data.maximize(covariance_of, truth)
    np.testing.assert_allclose(printed(run, "length", "variance"), best, rtol=1e-2)
    assert run.report["log_likelihood"] == pytest.approx(highest, abs=2e-3)


@METHODS
def test_trials_leave_the_cache_as_it_was(hcovd, method):
    server = hcovd("--memory 256MiB")
    observe(isotropic(scatter(700))(0.1, 2, 0.1))
    solve = "solve --points p.npy --kernel exponential(length=0.1) --noise 0.1 --rhs y.npy"
    server.hcov(solve)

    def listing():
        entries = json.loads(server.hcov("cache list --json", out=None).stdout)
        return [(entry["kind"], entry["id"], entry["bytes"], entry["hits"]) for entry in entries]

    before = listing()
    run = server.hcov(f"{FIT} --kernel exponential(length=0.1) --method {method}")
    assert run.report["evaluations"] > 5
    assert run.report["cache"] == "built"
    assert before
    finished, *others = listing()
    assert finished[0] == "fit"
    assert others == before
    assert server.hcov(solve).report["cache"] == "memory"


def test_a_fit_too_large_for_the_server_is_refused(hcovd):
    np.save("y.npy", scatter(20_000)[:, 0] ** 2)
    run = hcovd("--memory 256MiB").hcov(f"{FIT} --kernel exponential --method dense", status=1)
    assert "memory" in run.stderr


def test_a_published_model_is_where_the_search_begins(hcovd):
    server = hcovd()
    observe(isotropic(scatter(100))(0.2, 2, 0.2))
    server.hcov("cache publish --name site --points p.npy --kernel exponential", out=None)
    named = server.hcov("fit --model site --obs y.npy", out="named")
    assert named.report["kernel"] == server.hcov(f"{FIT} --kernel exponential").report["kernel"]
    np.save("q.npy", np.eye(100))
    server.hcov("cache publish --name matrix --covariance q.npy", out=None)
    assert "explicit" in server.hcov("fit --model matrix --obs y.npy", status=2).stderr


def run_example(name, data):
    line = [sys.executable, ROOT / "examples" / name, data, "--bin", BIN, "--out", "study"]
    return subprocess.check_output(line, text=True, env=environment(None))


def test_the_heaton_example_scores_the_likeliest_kernel():
    points = scatter(260)
    table = np.column_stack([points, draw(isotropic(points)(0.2, 4, 0.3)) + 40])
    for name, rows in {"train": table[:160], "test": table[160:]}.items():
        np.savetxt(f"{name}.csv", rows, delimiter=",", header="lon,lat,temperature")
    output = run_example("heaton.py", ".")
    fits = {
        name: json.loads(Path(f"study/{name}/report.json").read_text())
        for name in ("isotropic", "anisotropic", "two-scale")
    }
    winner = max(fits, key=lambda name: fits[name]["log_likelihood"])
    assert output.count("hcov krige") == 1
    assert f"\n{winner}, at 100 test points" in output
    shown = {name: float(value) for name, value in map(str.split, output.splitlines()[-4:])}
    errors = table[160:, 2] - np.load("study/score/mean.npy")
    deviation = np.sqrt(np.load("study/score/variance.npy") + fits[winner]["noise"])
    # The CRPS is E|X − y| − E|X − X′| / 2.
    forecasts = deviation * np.random.default_rng(0).standard_normal((20_000, 100))
    crps = np.abs(forecasts - errors).mean() - np.abs(np.diff(forecasts, axis=0)).mean() / 2
    expected = {
        "MAE": np.abs(errors).mean(),
        "RMSE": np.sqrt(np.mean(errors**2)),
        "CRPS": crps,
        "coverage": np.mean(np.abs(errors) < 1.96 * deviation),
    }
    assert shown == pytest.approx(expected, abs=3e-3)


def test_the_argo_example_finds_no_seam():
    lonlat = scatter(200) * [360, 140] + [20, -70]
    values = draw(isotropic(on_sphere(lonlat))(3000, 4, 0.3))
    np.savetxt("argo.csv", np.column_stack([lonlat, values, values]), delimiter=",", header="h")
    jumps = re.findall(r"largest jump (\S+)", run_example("argo.py", "argo.csv"))
    assert len(jumps) == 2
    assert max(map(float, jumps)) < 1e-4
    with Image.open("study/argo.png") as picture:
        assert picture.width > 600
