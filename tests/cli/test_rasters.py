"""ESRI grids and netCDF variables, as GDAL, xarray and netCDF4 write them."""

import subprocess
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.cli import dense

GRID = "--grid 10:18:4,-3:3:3"
SHOW = "matvec --kernel nugget"  # Multiplies by the identity, which shows what was read.
VALUES = np.arange(1.0, 13) ** 2
MAP = xr.DataArray(
    VALUES.reshape(3, 4), {"lat": [-2.0, 0, 2], "lon": [11.0, 13, 15, 17]}, ["lat", "lon"], "v"
)
NORTH_FIRST = MAP[::-1]
HEADER = "ncols 4\nnrows 3\nxllcorner 10\nyllcorner -3\ncellsize 2\nNODATA_value -9999\n"
BODY = "".join(" ".join(f"{v:g}" for v in row) + "\n" for row in NORTH_FIRST.values)
DATES = pd.to_datetime(["2020-01-01", "2020-01-03"])


def assert_reads(hcov, line, expected=VALUES):
    np.testing.assert_allclose(hcov(f"{SHOW} {line}")["y"], expected, rtol=0, atol=1e-9)


def refusal(hcov, line):
    return hcov(f"{SHOW} {line}", status=2).stderr


@pytest.mark.parametrize(
    "text",
    [
        HEADER + BODY + "PROJECTION\nNOTES\n",
        "NCOLS 4\r\nNROWS 3\r\nXLLCENTER 11\r\nYLLCENTER -2,0\r\nDX 2\r\nDY 2\r\n" + BODY,
        HEADER + "\n".join(BODY.split()),
    ],
)
def test_esri(hcov, text):
    Path("v.asc").write_text(text)
    assert_reads(hcov, f"{GRID} --x v.asc")


@pytest.mark.parametrize(("driver", "name"), [("AAIGrid", "v.asc"), ("netCDF", "v.nc")])
def test_written_by_gdal_with_the_grid_from_the_file(hcov, driver, name):
    centres = dense.centres([(10, 18, 4), (-3, 6, 3)])
    np.savetxt("v.xyz", np.c_[centres, VALUES][np.arange(12).reshape(3, 4)[::-1].ravel()])
    subprocess.run(["gdal_translate", "-q", "-of", driver, "v.xyz", name], check=True)
    run = hcov(f"matvec --kernel exponential(length=3) --grid {name} --x {name}")
    assert dense.relative_error(run["y"], dense.exponential(centres, 3) @ VALUES) < 1e-9


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HEADER.replace("corner 10", "center 10") + BODY, "centred from 10 to 16"),
        (HEADER + BODY.replace("36", "-9999"), "the cell at (13, 0) has no value"),
        (HEADER + BODY.replace("36", "3x"), "v.asc, line 8: '3x' is not a number"),
        (HEADER + BODY[:-4], "ends before"),
        (HEADER + BODY + "1\n", "line 10: more values"),
        (HEADER.replace("cellsize 2\n", "") + BODY, "cellsize or dx"),
    ],
)
def test_bad_esri(hcov, text, words):
    Path("v.asc").write_text(text)
    assert words in refusal(hcov, f"{GRID} --x v.asc")


def test_nodata_as_mask(hcov):
    Path("v.asc").write_text(HEADER + BODY.replace("36", "-9999"))
    assert_reads(hcov, "--grid v.asc --mask v.asc --x v.asc", np.delete(VALUES, 5))


def test_raster_needs_a_grid(hcov):
    Path("v.asc").write_text(HEADER + BODY)
    np.save("p.npy", np.arange(3.0))
    assert "this is a raster" in refusal(hcov, "--points p.npy --x v.asc")


@pytest.mark.parametrize(
    "kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
def test_netcdf_formats_whole_and_cut_short(hcov, kind):
    NORTH_FIRST.to_netcdf("v.nc", format=kind, engine="netcdf4")
    assert_reads(hcov, f"{GRID} --x v.nc:v")
    Path("v.nc").write_bytes(Path("v.nc").read_bytes()[:-8])
    assert "v.nc: this netCDF file" in refusal(hcov, f"{GRID} --x v.nc:v")


def test_classic_file_that_is_nearly_all_header(hcov):
    for length in range(0, 6000, 1400):
        xr.Dataset({"v": ("n", [7.0])}, attrs={"history": "h" * length}).to_netcdf(
            "v.nc", engine="scipy"
        )
        assert_reads(hcov, "--grid 0:1:1 --x v.nc", [7])
        Path("v.nc").write_bytes(Path("v.nc").read_bytes()[:-4])
        assert "cut short" in refusal(hcov, "--grid 0:1:1 --x v.nc")


@pytest.mark.parametrize(
    "array",
    [
        NORTH_FIRST.T,
        MAP[:, ::-1].expand_dims(time=DATES[:1], depth=[5.0]),
        MAP.T.rename(lon="b", lat="a").assign_coords(
            a=("a", MAP.lat.values, {"units": "degrees_north"}),
            b=("b", MAP.lon.values, {"axis": "X"}),
        ),
    ],
)
def test_order_follows_the_coordinates(hcov, array):
    array.to_netcdf("v.nc")
    assert_reads(hcov, f"{GRID} --x v.nc:v")
    assert_reads(hcov, "--grid v.nc:v --x v.nc")


def test_longitudes_wrap_only_on_the_sphere(hcov):
    MAP.assign_coords(lon=[225.0, 315, 45, 135]).sortby("lon").to_netcdf("v.nc")
    assert_reads(hcov, "--grid -180:180:4,-3:3:3 --lonlat --x v.nc")
    assert "the same cells" in refusal(hcov, "--grid -180:180:4,-3:3:3 --x v.nc")


def test_packed_and_missing(hcov):
    packing = {"dtype": "i2", "scale_factor": 0.5, "add_offset": 100.0, "_FillValue": -1}
    MAP.where(MAP != 36).to_netcdf("v.nc", encoding={"v": packing | {"zlib": True}})
    assert_reads(hcov, "--grid v.nc --mask v.nc --x v.nc", np.delete(VALUES, 5))
    with netCDF4.Dataset("w.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("n", 4)
        marked = file.createVariable("marked", "f4", ["n"])
        marked[:3] = [1, 1e20, 1]  # The last is never written.
        marked.setncattr("missing_value", np.float32(1e20))
        byte = file.createVariable("byte", "i1", ["n"])
        byte[:] = [1, -56, 3, 4]
        byte.setncattr("_Unsigned", "true")
    np.save("x.npy", [5.0, 6])
    assert_reads(hcov, "--grid 0:1:4 --mask w.nc:marked --x x.npy", [5, 6])
    assert_reads(hcov, "--grid 0:1:4 --x w.nc:byte", [1, 200, 3, 4])


def test_variables_and_other_dimensions_are_columns(hcov):
    both = np.c_[VALUES, -VALUES]
    many = xr.concat([NORTH_FIRST, -NORTH_FIRST], "draw").transpose("lon", "draw", "lat")
    xr.Dataset({"a": NORTH_FIRST, "b": -NORTH_FIRST, "many": many}).to_netcdf("v.nc")
    assert_reads(hcov, f"{GRID} --x v.nc:a,b", both)
    assert_reads(hcov, f"{GRID} --x v.nc:many", both)
    run = hcov(f"project {GRID} --kernel nugget --left v.nc:many")
    np.testing.assert_allclose(run["product"], both.T @ both, rtol=1e-9)


def test_three_axes(hcov):
    xr.concat([2 * MAP, MAP], pd.Index([3.0, 1], name="z")).T.to_netcdf("v.nc")
    assert_reads(hcov, f"{GRID},0:4:2 --x v.nc", np.r_[VALUES, 2 * VALUES])
    assert "3-D, but the grid is 2-D" in refusal(hcov, f"{GRID} --x v.nc")


def test_times(hcov):
    series = xr.concat([NORTH_FIRST, 2 * NORTH_FIRST], pd.Index(DATES, name="time"))
    series.transpose("lat", "time", "lon").to_netcdf("v.nc")
    line = f"{GRID} --time-kernel nugget --x v.nc:v --times"
    assert_reads(hcov, f"{line} v.nc:time", np.r_[VALUES, 2 * VALUES])
    Path("t.csv").write_text("2020-01-01\n2020-01-02\n")
    assert "time 2 differs from that of --times by 1 days" in refusal(hcov, f"{line} t.csv")
    assert "has 2 times, but must have 1" in refusal(hcov, f"{GRID} --x v.nc:v")


def test_results_read_back(hcov):
    np.save("x.npy", VALUES)
    for kind, file in [("asc", "asc/y.asc"), ("netcdf", "netcdf/y.nc")]:
        hcov(f"{SHOW} {GRID} --x x.npy --format {kind}", out=kind)
        assert_reads(hcov, f"--grid {file} --x {file}")
    both = np.r_[VALUES, -VALUES]
    np.save("x.npy", both)
    Path("t.csv").write_text("2020-01-01\n2020-01-03\n")
    hcov(f"{SHOW} {GRID} --time-kernel nugget --times t.csv --x x.npy --format netcdf", out="dated")
    assert (xr.load_dataset("dated/y.nc").time == DATES).all()
    assert_reads(hcov, f"{GRID} --time-kernel nugget --times t.csv --x dated/y.nc", both)


def test_stations(hcov):
    values = np.array([[1.0, 2], [3, 4]])
    xr.Dataset(
        {"v": (("station", "time"), values), "x": ("station", [5.0, 0]), "y": ("station", [0, 1])},
        {"time": DATES},
    ).to_netcdf("s.nc")
    run = hcov(
        "matvec --points s.nc:x,y --kernel exponential --times s.nc:time --time-kernel nugget "
        "--x s.nc:v"
    )
    exact = values.T @ dense.exponential(np.array([[5.0, 0], [0, 1]]), 1)
    assert dense.relative_error(run["y"], exact.ravel()) < 1e-9


@pytest.mark.parametrize(
    ("array", "line", "words"),
    [
        (MAP.drop_vars("lat"), f"{GRID} --x v.nc", "'lat' lacks coordinates"),
        (MAP.rename(lat="j", lon="i"), f"{GRID} --mask v.nc --x v.nc", "no coordinates tell"),
        (MAP.assign_coords(lat=[-2, 0.5, 2]), "--grid v.nc --x v.nc", "not evenly spaced"),
        (MAP.assign_coords(lat=[-2, 0.5, 2]), f"{GRID} --x v.nc", "the same cells"),
        (MAP.rename("flux"), f"{GRID} --x v.nc:fulx", "did you mean 'flux'?"),
        (xr.Dataset({"a": MAP, "b": MAP}), f"{GRID} --x v.nc", "choose a variable"),
        (MAP, f"{GRID} --x v.nc:lon,lat", "the same dimensions"),
        (MAP, f"{GRID} --x file:///absent/v.nc:v", "this is a URL"),
    ],
)
def test_netcdf_refusals(hcov, array, line, words):
    array.to_netcdf("v.nc")
    assert words in refusal(hcov, line)


def test_real_raster_gives_the_grid_and_the_answer(hcov, real_data):
    answer = "data/kt3d/test1_answer.asc"
    run = hcov(
        f"krige --grid {answer} --sites data/kt3d/test_data.txt:1-2 "
        "--obs data/kt3d/test_data.txt:3 --kernel exponential(length=1000,variance=500)"
    )
    mean = run["mean"]
    assert abs(mean - hcov(f"{SHOW} --grid {answer} --x {answer}")["y"]).max() < 1e-3
