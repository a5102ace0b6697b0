"""Histories, totals and fits of `hcov kalman`, `hcov filter` and `hcov fit --series`."""

import csv
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import sparse
from scipy.spatial.distance import cdist

from tests.promise.dense_smoother import DenseSmoother

MODEL = "--grid 0:6:6,0:5:5 --kernel exponential(length=2) --operator h.npy --noise 0.1"
DATES = np.array(["2024-01-03", "2024-01-04", "2024-01-08", "2024-01-10"], "M8[ns]")
POINTS = np.column_stack([axis.ravel() for axis in np.meshgrid(np.arange(6.0), np.arange(5.0))])
Q = np.exp(-cdist(POINTS, POINTS) / 2)
H = np.random.default_rng(0).random((7, 30)) ** 4


@pytest.fixture
def series():
    values = np.random.default_rng(1).standard_normal((4, 7))
    values[2, 3] = np.nan
    np.save("h.npy", H)
    np.save("y.npy", values)
    Path("dates.csv").write_text("date\n" + "".join(f"{str(date)[:10]}\n" for date in DATES))
    return values


def table(name):
    with open(f"out/{name}.csv") as file:
        return list(csv.DictReader(file))


def test_a_smoothed_history_in_netcdf_carries_its_dates(hcov, series):
    forcing = np.random.default_rng(2).standard_normal((4, 30))
    np.save("f.npy", forcing)
    run = hcov(
        f"kalman {MODEL} --series y.npy --times dates.csv --start 2024-01-01 --forcing f.npy "
        "--initial-kernel exponential(length=4,variance=3) --smooth --steps 1,3 --variance "
        "--regions all --innovations --format netcdf"
    )
    dense = DenseSmoother(Q, H, 0.1, [2, 3, 7, 9], 3 * np.sqrt(Q), forcing=forcing).run(series)
    states = dense.smoothed
    with xr.open_dataset("out/means.nc") as means, xr.open_dataset("out/variances.nc") as variances:
        np.testing.assert_array_equal(means["time"], DATES[[0, 2]])
        assert means["means"].dims == ("time", "y", "x")
        np.testing.assert_allclose(means["means"][1].values.ravel(), states[2][0], atol=1e-8)
        np.testing.assert_allclose(variances["variances"][0].values.ravel(), np.diag(states[0][1]))
    assert [row["time"] for row in table("steps")] == ["2024-01-03", "2024-01-08"]
    totals = [(float(row["mean"]), float(row["posterior_sd"])) for row in table("aggregates")]
    np.testing.assert_allclose(totals, [(m.sum(), np.sqrt(c.sum())) for m, c in states], rtol=1e-7)
    assert run.report["log_likelihood"] == pytest.approx(dense.log_likelihood)
    assert sorted(path.name for path in Path("out").iterdir()) == sorted(
        [*run.report["files"], "report.json"]
    )


def test_a_filtered_history_has_a_row_per_step_and_an_f_for_each(hcov, series):
    transitions = [
        sparse.csr_array(np.eye(30) * (1 - 0.1 * t) + 0.1 * np.eye(30, k=t)) for t in range(4)
    ]
    for t, f in enumerate(transitions):
        sparse.save_npz(f"f{t}.npz", f)
    flags = " ".join(f"--transition f{t}.npz" for t in range(4))
    run = hcov(f"kalman {MODEL} --series y.npy {flags} --forcing 0.5 --history --innovations")
    dense = DenseSmoother(Q, H, 0.1, [1, 2, 3, 4], 0, transitions, 0.5).run(series)
    np.testing.assert_allclose(run["means"], [mean for mean, _ in dense.filtered], atol=1e-9)
    np.testing.assert_allclose(run["innovations"], dense.innovations, atol=1e-9)


def test_a_series_whose_file_runs_backward_is_sorted(hcov):
    np.save("two.npy", np.eye(2))
    dates = np.array(["2024-01-03", "2024-01-02", "2024-01-01"], "M8[ns]")
    values = xr.DataArray([[9.0, 9], [2, 2], [1, 1]], {"time": dates}, ("time", "sensor"), name="y")
    values.to_netcdf("y.nc")
    line = "kalman --covariance two.npy --operator two.npy --noise 0.01 --series y.nc"
    run = hcov(f"{line} --history")
    np.testing.assert_allclose(run["mean"], 8.93, atol=0.005)
    assert "sorted by time" in run.report["warnings"][0]
    assert table("steps")[0]["time"] == "2024-01-01"
    assert "sort it by time" in hcov(f"{line} --times y.nc:time", status=2).stderr


def test_uneven_times_in_the_file_are_not_passed_over_in_silence(hcov, series):
    xr.DataArray(series, {"time": DATES}, ("time", "sensor"), name="y").to_netcdf("y.nc")
    assert "give them as --times" in hcov(f"kalman {MODEL} --series y.nc").report["warnings"][0]
    run = hcov(f"kalman {MODEL} --series y.nc --times y.nc:time")
    dense = DenseSmoother(Q, H, 0.1, [1, 2, 6, 8]).run(series)
    np.testing.assert_allclose(run["mean"], dense.filtered[-1][0], atol=1e-9)


def test_a_long_lived_filter_takes_dates_and_gives_totals(hcov, server, series):
    on = f"--server {server}"
    hcov(f"filter create site {MODEL} --start 2024-01-01 --forcing 0.2 {on}", out=None)
    dense = DenseSmoother(Q, H, 0.1, [2, 3, 7, 9], forcing=0.2).run(series)
    for t, date in enumerate(DATES):
        np.save("now.npy", series[t])
        run = hcov(
            f"filter step site --obs now.npy --time {str(date)[:10]} --regions all "
            f"--innovations {on}"
        )
        (row,) = table("aggregates")
        assert (row["step"], row["time"]) == (str(t + 1), str(date)[:10])
        assert float(row["posterior_sd"]) == pytest.approx(np.sqrt(dense.filtered[t][1].sum()))
        np.testing.assert_allclose(run["innovations"][0], dense.innovations[t], atol=1e-8)
    refused = hcov(f"filter step site --obs now.npy --time 12 {on}", status=2)
    assert "numbers, but the filter's are dates" in refused.stderr


def test_a_fit_to_a_series(hcov, series):
    times = np.cumsum(np.random.default_rng(3).uniform(0.5, 2, 150))
    np.save("t.npy", times)
    np.save("y.npy", DenseSmoother(Q / 10, H, 0.3, times).simulate(np.random.default_rng(4)))
    report = hcov(f"fit {MODEL} --series y.npy --times t.npy --fix length").report
    assert report["parameter_names"] == ["variance", "noise"]
    misses = np.subtract(report["parameter_values"], [0.1, 0.3]) / report["standard_errors"]
    assert np.abs(misses).max() < 3
    assert (
        "--forcing needs --series" in hcov(f"fit {MODEL} --obs t.npy --forcing 1", status=2).stderr
    )


def test_a_smoother_beyond_the_budget_says_what_to_do(hcov, hcovd):
    rng = np.random.default_rng(5)
    np.save("h.npy", rng.random((150, 30)))
    np.save("y.npy", np.where(rng.random((400, 150)) < 0.1, np.nan, 1.0))
    server = hcovd("--memory 64MiB")
    line = f"kalman {MODEL} --series y.npy --smooth --server {server.address}"
    assert "smooth shorter stretches" in hcov(line, status=1).stderr
    assert not Path("out").exists()


def test_a_history_beyond_the_budget_is_streamed(hcov, hcovd):
    np.save("h.npy", np.eye(3, 40_000))
    np.save("y.npy", np.arange(900.0).reshape(300, 3))
    server = hcovd("--memory 128MiB")
    run = hcov(
        "kalman --grid 0:1:200,0:1:200 --kernel exponential(length=0.3) --operator h.npy "
        f"--noise 1e-6 --series y.npy --smooth --variance --server {server.address}"
    )
    assert run["variances"].shape == (300, 40_000)
    np.testing.assert_allclose(run["means"][:, :3], np.load("y.npy"), atol=0.01)
