"""Files that could be taken for something else, against what their writers mean by them."""

from pathlib import Path

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

SHOW = "matvec --kernel nugget"  # Multiplies by the identity, which shows what was read.
IN_TIME = f"{SHOW} --grid 0:1:1 --time-kernel nugget --x x.npy --times t.nc:time"


def write_times(values, units, calendar="standard", name="t.nc"):
    np.save("x.npy", np.ones(len(values)))
    time = ("time", values, {"units": units, "calendar": calendar})
    xr.Dataset({"v": (["time", "n"], np.ones((len(values), 2)))}, {"time": time}).to_netcdf(name)


def follow(hcov, series, width):
    """A filter that ends at the last value that each station has."""
    np.save("h.npy", np.eye(width))
    line = (
        f"kalman --grid 0:1:{width} --kernel nugget --operator h.npy --noise 1e-9 --series {series}"
    )
    return hcov(line)["mean"]


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap", "standard"])
@pytest.mark.parametrize("origin", ["2020-01-01", "1850-12-30"])
def test_results_keep_the_calendar(hcov, calendar, origin):
    days, units = np.array([0, 30, 60, 424]), f"days since {origin}"
    write_times(days, units, calendar)
    dates = cftime.num2date(days, units, calendar)
    expected = [date.strftime("%Y-%m-%d") for date in dates]
    hcov(f"{IN_TIME} --format csv")
    assert list(pd.read_csv("out/y.csv")["time"]) == expected
    np.save("h.npy", np.eye(2))
    kalman = (
        "kalman --grid 0:1:2 --kernel nugget --operator h.npy --noise 1 --series t.nc --history"
    )
    for line, result in [(IN_TIME, "y"), (kalman, "means")]:
        hcov(f"{line} --format netcdf")
        with netCDF4.Dataset(f"out/{result}.nc") as file:
            written = cftime.num2date(file["time"][:], file["time"].units, file["time"].calendar)
        assert [date.strftime("%Y-%m-%d") for date in written] == expected


def test_a_start_is_in_the_calendar_of_the_times(hcov):
    write_times(np.array([3, 5]), "days since 2020-01-01", "360_day")
    np.save("h.npy", np.zeros((2, 1)))
    line = "kalman --grid 0:1:1 --kernel nugget --operator h.npy --noise 1 --series t.nc --variance"
    assert hcov(f"{line} --times t.nc:time --start 2020-01-01")["variance"] == pytest.approx(5)


def test_calendars_are_not_mixed(hcov):
    write_times(np.arange(3), "days since 1970-01-01", "noleap", "other.nc")
    write_times(np.arange(3), "days since 1970-01-01")
    assert "calendars noleap and" in hcov(IN_TIME.replace("x.npy", "other.nc"), status=2).stderr


@pytest.mark.parametrize(("step", "unit"), [(600_000, "ms"), (125, "msec"), (86_400_000, "ms")])
def test_written_times_are_exact(hcov, step, unit):
    write_times(step * np.arange(48), f"{unit} since 2021-03-04")
    hcov(f"{IN_TIME} --format netcdf")
    exact = np.datetime64("2021-03-04", "ns") + np.arange(48) * np.timedelta64(step, "ms")
    np.testing.assert_array_equal(xr.load_dataset("out/y.nc")["time"], exact)


@pytest.mark.parametrize("length", [2, 3, 4])
def test_a_variable_that_ends_before_its_unlimited_time(hcov, length):
    with netCDF4.Dataset("s.nc", "w") as file:
        file.createDimension("station", 3)
        file.createDimension("time", None)
        file.createVariable("time", "f8", ["time"])[:] = np.arange(length)
        file.createVariable("v", "f8", ["station", "time"])[:, :2] = [[1, 2], [10, 20], [100, 200]]
    np.testing.assert_allclose(follow(hcov, "s.nc", 3), [2, 20, 200])


@pytest.mark.parametrize("dimensions", ["station time one", "one station time", "time one station"])
def test_a_dimension_of_one_hides_no_transposition(hcov, dimensions):
    series = xr.DataArray([[[1.0], [2]], [[10], [20]]], dims=["station", "time", "one"], name="v")
    series.transpose(*dimensions.split()).to_netcdf("s.nc")
    np.testing.assert_allclose(follow(hcov, "s.nc", 2), [2, 20])


@pytest.mark.parametrize(
    ("kind", "attributes", "expected"),
    [
        ("f8", {"valid_range": [0.0, 50]}, [7, 50, 7]),
        ("f4", {"valid_min": 0.0}, [7, 50, 90]),
        ("i2", {"valid_max": np.int16(50), "scale_factor": 2.0}, [-10, 100, 14]),
        ("i2", {"valid_range": [0.0, 50], "scale_factor": 2.0}, [14, 14, 14]),
    ],
)
def test_values_outside_the_valid_range_are_missing(hcov, kind, attributes, expected):
    with netCDF4.Dataset("s.nc", "w") as file:
        file.createDimension("time", 2)
        file.createDimension("station", 3)
        variable = file.createVariable("v", kind, ["time", "station"])
        variable[:] = [[7, 7, 7], [-5, 50, 90]]
        variable.setncatts(attributes)
    np.testing.assert_allclose(follow(hcov, "s.nc", 3), expected)


@pytest.mark.parametrize("kind", ["f4", "f8"])
@pytest.mark.parametrize("mark", [-999.9, -9966699, -32768, 1e20, 9.96921e36])
def test_a_customary_mark_is_warned_of_as_it_can_be_declared(hcov, kind, mark):
    np.save("x.npy", np.array([1, mark, 3], kind))
    advice = hcov(f"{SHOW} --grid 0:1:3 --x x.npy").stderr.split()[-1]
    assert "row 2" in hcov(f"{SHOW} --grid 0:1:3 --x x.npy {advice}", status=2).stderr


def test_an_esri_grid_has_a_default_mark(hcov):
    Path("v.asc").write_text("ncols 2\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n5 -9999\n")
    assert "has no value" in hcov(f"{SHOW} --grid v.asc --x v.asc", status=2).stderr


@pytest.mark.parametrize("name", ["Na", "Missing flag", "#samples"])
def test_names_that_look_like_none(hcov, name):
    Path("v.eas").write_text(f"Wells\n2\nx\n{name}\n1 5\n2 6\n")
    assert hcov([*SHOW.split(), "--grid", "0:1:2", "--x", f"v.eas:{name}"])["y"] == pytest.approx(
        [5, 6]
    )
    Path("s.csv").write_text(f"{name}\n5\n6\n7\n")
    np.save("h.npy", [[1.0]])
    line = "kalman --grid 0:1:1 --kernel nugget --operator h.npy --noise 1 --series s.csv --history"
    assert hcov(line)["means"].size == 3


def test_a_geo_eas_grid_must_have_the_shape_of_the_grid(hcov):
    Path("v.eas").write_text("Map\n1 2 3 1\nk\n1\n2\n3\n4\n5\n6\n")
    assert "2 by 3 cells" in hcov(f"{SHOW} --grid 0:3:3,0:2:2 --x v.eas", status=2).stderr
    assert hcov(f"{SHOW} --grid 0:2:2,0:3:3 --x v.eas")["y"] == pytest.approx(np.arange(1, 7))


def test_a_repeated_true_is_true(hcov):
    matrix = sparse.coo_array(([True, True, True], ([0, 0, 1], [0, 0, 0])), (2, 1))
    sparse.save_npz("x.npz", matrix)
    np.testing.assert_allclose(
        hcov(f"{SHOW} --grid 0:1:2 --x x.npz")["y"], matrix.toarray().ravel()
    )


@pytest.mark.parametrize(
    "text",
    [
        'x,v\n1,"5,606.39"\n2,"-1,234,567.5"\n',
        "x\tv\n1\t5,606.39\n2\t-1,234,567.5\n",
        "x;v\n1;5.606,39\n2;-1.234.567,5\n",
        "x;v\n1;5 606,39\n2;-1 234 567,5\n",
        "x;v\nm;m/d\n1;5\u00a0606,39\n2;-1\u00a0234\u00a0567,5\n",
        "# x, v\n1 5606.39\n2 -1234567.5\n",
        '"X, m","V, mD"\n1,5606.39\n2,-1234567.5\n',
    ],
)
def test_thousands_and_names_with_commas(hcov, text):
    Path("v.txt").write_text(text)
    read = hcov(f"{SHOW} --grid 0:1:2 --x v.txt:x,v")["y"]
    np.testing.assert_allclose(read, [[1, 5606.39], [2, -1234567.5]])


@pytest.mark.parametrize(
    "cells", ["5.606,39 1.234", "5,606.39 1,234", "5,606.39 5.606,39", "56,06.39 1"]
)
def test_thousands_that_leave_a_doubt_are_refused(hcov, cells):
    Path("v.txt").write_text("x;v\n" + "".join(f"1;{cell}\n" for cell in cells.split()))
    assert "line" in hcov(f"{SHOW} --grid 0:1:2 --x v.txt:v", status=2).stderr


@pytest.mark.parametrize(("west", "cell"), [(150, 3 / 3600), (280, 0.001)])
def test_small_cells_in_single_precision(hcov, west, cell):
    places = {"lat": np.float32([0, 1]), "lon": np.float32(west + cell * np.arange(200))}
    xr.DataArray(np.arange(400.0).reshape(2, 200), places, name="v").to_netcdf("v.nc")
    np.testing.assert_allclose(hcov(f"{SHOW} --grid v.nc --x v.nc")["y"], np.arange(400), atol=1e-9)


def test_a_centre_that_rounds_past_the_pole(hcov):
    np.save("x.npy", np.ones(4 * 601))
    y = hcov(f"{SHOW} --lonlat --grid 0:360:4,-90.15:90.15:601 --x x.npy")["y"]
    np.testing.assert_allclose(y, [4] * 4 + [1] * 4 * 599 + [4] * 4)


def test_old_totals_are_named(hcov):
    np.save("h.npy", np.eye(2))
    np.save("y.npy", [0, 1])
    line = "invert --grid 0:1:2 --kernel exponential --operator h.npy --obs y.npy --noise 1"
    hcov(f"{line} --regions y.npy")
    assert "aggregates.csv" in hcov(line).stderr
