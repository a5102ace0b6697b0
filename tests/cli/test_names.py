"""Names as the labels of regions, and suggestions for misspelt names."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

INVERT = "invert --grid 0:5:5 --kernel exponential --operator h.npy --obs y.npy --noise 1"
NAMES = ["West 2", "Côte d'Ivoire", "", "West 2", 'East, "far"']
FRAME = pd.DataFrame({"x": np.arange(5.0), "code": "c", "Region": NAMES})


@pytest.fixture(autouse=True)
def _survey(_in_scratch_folder):
    np.save("h.npy", np.eye(5))
    np.save("y.npy", [1.0, 4, 2, 8, 5])


@pytest.mark.parametrize(
    ("columns", "options", "choice"),
    [
        (["x", "Region"], {}, ":region"),
        (["x", "Region"], {"header": False, "sep": ";", "encoding": "cp1252"}, ":2"),
        (["code", "Region"], {"sep": "\t", "encoding": "utf-16"}, ":Region"),
        (["Region"], {"index": True}, ""),
        (["Region"], {}, ""),
        (["Region"], {"header": False}, ""),
    ],
)
def test_names_as_regions(hcov, columns, options, choice):
    FRAME[columns].to_csv("r.csv", **{"index": False} | options)
    run = hcov(f"{INVERT} --regions r.csv{choice}")
    table = pd.read_csv("out/aggregates.csv")
    assert list(table["region"]) == [NAMES[1], NAMES[4], NAMES[0]]
    mean = run["mean"]
    np.testing.assert_allclose(table["mean"], [mean[1], mean[4], mean[0] + mean[3]], rtol=1e-9)


def test_names_as_windows(hcov):
    np.save("t.npy", np.arange(5.0))
    Path("w.csv").write_text("wet\nwet\ndry\ndry\nwet\n")
    line = INVERT.replace("0:5:5", "0:1:1")
    mean = hcov(f"{line} --times t.npy --time-kernel exponential --windows w.csv")["mean"].ravel()
    table = pd.read_csv("out/aggregates.csv")
    assert list(table["window"]) == ["dry", "wet"]
    np.testing.assert_allclose(table["mean"], [mean[2:4].mean(), mean[[0, 1, 4]].mean()], rtol=1e-9)


def test_na_among_names_is_a_name(hcov):
    Path("r.csv").write_text("EU\nNA\nEU\nSA\nSA\n")
    run = hcov(f"{INVERT} --regions r.csv")
    assert len(run["aggregate_mean"]) == 3
    assert "'NA' was read as a name" in run.stderr


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1\n1\n2O\n2\n2\n", "line 3"),
        ("".join(f"{i} 0 land\n" for i in range(5)), "choose the columns"),
        ("a\na\nb\nb\nb\nb\n", "has 6 rows"),
    ],
)
def test_mistakes_are_not_names(hcov, text, words):
    Path("r.csv").write_text(text)
    assert words in hcov(f"{INVERT} --regions r.csv", status=2).stderr


def test_misspelt_column(hcov):
    Path("w.csv").write_text("x,Head [m]\n" + "1,2\n" * 5)
    line = "matvec --grid 0:5:5 --kernel nugget --x w.csv:"
    assert "did you mean 'Head'?" in hcov(line + "haed", status=2).stderr
    assert "did you mean" not in hcov(line + "porosity", status=2).stderr
