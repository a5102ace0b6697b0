"""Workbooks, as two libraries write them."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

SHOW = "matvec --kernel nugget --grid 0:1:3 --x"  # The identity, which shows what was read.
WELLS = pd.DataFrame(
    {
        "Well": ['a|"b"', "#2", "3\n4"],
        "x [m]": [0.123456789012345, -2e-7, 3],
        "when": pd.to_datetime(["2020-01-31 00:00", "1900-02-01 06:00", "2024-02-29 23:59"]),
        "wet": [True, False, True],
    }
)
DAYS = (WELLS["when"] - pd.Timestamp("1970-01-01")) / pd.Timedelta(days=1)


def save(rows, formats=None, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    for cell, code in (formats or {}).items():
        book.active[cell].number_format = code
    book.create_sheet("Empty")
    book.save("w.xlsx")


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
@pytest.mark.parametrize("corner", [(0, 0), (3, 27)])
def test_numbers_dates_and_sheets(hcov, engine, corner):
    with pd.ExcelWriter("w.xlsx", engine) as book:
        WELLS[::-1].to_excel(book, sheet_name="Old")
        WELLS.to_excel(book, sheet_name="New", startrow=corner[0], startcol=corner[1], index=False)
    read = hcov(f"{SHOW} w.xlsx:new!x,when,wet")["y"]
    np.testing.assert_allclose(read, np.c_[WELLS["x [m]"], DAYS, WELLS["wet"]], rtol=0, atol=1e-10)
    assert "'Old', 'New'" in hcov(f"{SHOW} w.xlsx:x", status=2).stderr


def test_formats_change_no_number(hcov):
    rows = [["Heads of May"], [], ["v", "w"], ["m", "m/d"], [1.25, 1], [0.5, 2], [1234.5, 3]]
    save(rows, {"A5": '0.0 "days"', "A6": "0%", "A7": "[Red]#,##0\\ \\d", "C30": "0.00"})
    np.testing.assert_allclose(hcov(f"{SHOW} w.xlsx:v")["y"], [1.25, 0.5, 1234.5])


@pytest.mark.parametrize("epoch", [None, CALENDAR_MAC_1904])
def test_a_day_and_a_time_of_day_side_by_side(hcov, epoch):
    days = [[datetime.date(1970, 1, day), datetime.time(6 * day)] for day in (1, 2, 3)]
    save([["day", "time"], *days], epoch=epoch)
    np.testing.assert_allclose(hcov(f"{SHOW} w.xlsx:day")["y"], [0.25, 1.5, 2.75])


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (None, "line 3, column 2"),
        ("=1+1", "formula in B3 has no stored value"),
        ("#DIV/0!", "line 3, column 2"),
        ("1,234", "decimals or thousands"),
    ],
)
def test_a_cell_that_holds_no_number_is_named(hcov, cell, message):
    save([["x", "v"], [1, 1], [2, cell], [3, 3]])
    assert message in hcov(f"{SHOW} w.xlsx:v", status=2).stderr


def test_a_workbook_that_is_cut_short(hcov):
    save([[1], [2], [3]])
    np.testing.assert_allclose(hcov(f"{SHOW} w.xlsx")["y"], [1, 2, 3])
    Path("w.xlsx").write_bytes(Path("w.xlsx").read_bytes()[:-200])
    assert "damaged" in hcov(f"{SHOW} w.xlsx", status=2).stderr
