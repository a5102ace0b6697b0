"""The extras are optional, and their page works."""

import re
import subprocess
import sys

import matplotlib
import pytest
from matplotlib import pyplot

from tests.programs import ROOT


def run_python(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout


def test_hcov_imports_no_extra():
    loaded = run_python("import hcov, sys; print(*sys.modules)").split()
    assert "hcov" in loaded
    assert not {"sklearn", "xarray", "matplotlib", "pandas"} & set(loaded)


@pytest.mark.parametrize(
    ("extra", "package"), [("sklearn", "sklearn"), ("xarray", "xarray"), ("plot", "matplotlib")]
)
def test_a_missing_extra_is_named(extra, package):
    message = run_python(
        f"import sys; sys.modules[{package!r}] = None\n"
        f"try: from hcov import {extra}\n"
        "except ImportError as error: print(error)"
    )
    assert f"hcov[{extra}]" in message


@pytest.mark.usefixtures("client")
def test_the_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    page = (ROOT / "docs/python-extras.md").read_text()
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    pyplot.close("all")
    assert names["scores"].min() > 0.9
    assert names["ds"]["samples"].dims == ("draw", "y", "x")
    assert names["flat"] == pytest.approx(names["posterior"].mean)
    assert (tmp_path / "python-extras.png").stat().st_size > 10_000
