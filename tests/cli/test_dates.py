"""Dates and CF times, read as days since 1970-01-01."""

from pathlib import Path

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

ISO = ["2020-02-28T06:00:00", "2020-02-29T18:30:15", "2020-03-02T00:00:00"]
DAYS = (np.array(ISO, "datetime64[s]") - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")


def read(hcov, source, count=3, status=0):
    """Multiplies by the identity, which shows what was read."""
    run = hcov(f"matvec --grid 0:1:{count} --kernel nugget --x {source}", status=status)
    return run.stderr if status else run["y"]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("\n".join(ISO), ""),
        ("Times of 2020\nwhen\n" + "\n".join(ISO).replace("T", " "), ""),
        ("2020-02-28T07:00+01:00\n2020-02-29T13:00:15-0530\n2020-03-02T00:00:00.000Z", ""),
        ("t\n2020-02-28 07:00:00+01:00\n2020-02-29 18:30:15 UTC\n2020-03-01 24:00Z", ":t"),
        ("id;Date;v\n" + "".join(f'a;"{t}";1,5\n' for t in ISO), ":date"),
        ("date clock v\n" + "".join(f"{t.replace('T', ' ')} 1.5\n" for t in ISO), ":date"),
        ("site,date\n" + "".join(f"a,{t}\n" for t in ISO), ":date"),
        ("2020/2/28 6:00\n2020/2/29 18:30:15\n2020/3/2", ""),
    ],
)
def test_spellings(hcov, text, columns):
    Path("t.csv").write_text(text)
    np.testing.assert_allclose(read(hcov, "t.csv" + columns), DAYS, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t\n01/02/2020\n02/02/2020\n03/02/2020", "line 2, column 1: '01/02/2020' could have the"),
        ("2021-02-27\n2021-02-28\n2021-02-29", "line 3, column 1: '2021-02-29' is not a valid"),
        ("1/2/20 6:00\n2/2/20 6:00\n3/2/20 6:00", "'1/2/20 6:00' could have the day"),
        ("2021-02-27\n2021-02-28\n44256", "'44256' on line 3 is a number"),
        ("2021-02-27T01:00Z\n2021-02-27T02:00\n2021-02-28", "line 2: '2021-02-27T02:00' has no"),
        ("2021-02-27 1:00 PM\n2021-02-27 2:00 PM\n2021-02-27 3:00 PM", "line 1"),
        ("t,v\n2021-02-26,1\n2021-02-27,2\n2021-02-28,3", "choose the columns"),
    ],
)
def test_refusals(hcov, text, words):
    Path("t.csv").write_text(text)
    assert words in read(hcov, "t.csv", status=2)


def test_dates_as_times(hcov):
    pd.Series(pd.to_datetime(ISO), name="when").to_csv("t.csv")
    xr.Dataset(coords={"time": pd.to_datetime(ISO)}).to_netcdf("t.nc")
    np.save("x.npy", np.arange(3.0))
    line = "matvec --grid 0:1:1 --kernel nugget --time-kernel exponential --x x.npy --times"
    exact = np.exp(-abs(DAYS[:, None] - DAYS)) @ np.arange(3.0)
    for source in ["t.csv", "t.csv:when", "t.nc:time"]:
        np.testing.assert_allclose(hcov(f"{line} {source}")["y"], exact, rtol=1e-9)
    Path("t.csv").write_text("20200130\n20200131\n20200201\n")
    assert "20200130 was read as a number" in hcov(f"{line} t.csv").stderr


@pytest.mark.parametrize(
    ("units", "calendar"),
    [
        ("hours since 1-1-1 00:00:0.0", "standard"),
        ("hours since 1-1-1", "proleptic_gregorian"),
        ("seconds since 1992-10-08 15:15:42.5 -06:00", "gregorian"),
        ("days since 1850-03-01", "noleap"),
        ("minutes since 2001-02-30 12:00", "360_day"),
    ],
)
def test_cf_times(hcov, units, calendar):
    stored = np.array([0, 40000.5, 730000])
    with netCDF4.Dataset("t.nc", "w") as file:
        file.createDimension("time", 3)
        time = file.createVariable("time", "f8", ["time"])
        time.setncatts({"units": units, "calendar": calendar})
        time[:] = stored
    dates = cftime.num2date(stored, units, calendar)
    exact = cftime.date2num(dates, "days since 1970-01-01", calendar)
    np.testing.assert_allclose(read(hcov, "t.nc:time"), exact, rtol=0, atol=1e-8)


def test_months_have_no_length(hcov):
    xr.Dataset({"t": ("n", [0, 1, 2], {"units": "months since 2000-01-01"})}).to_netcdf("t.nc")
    assert "unit of fixed length" in read(hcov, "t.nc:t", status=2)
