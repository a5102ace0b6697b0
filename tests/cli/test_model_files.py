"""Model files: parts, terms, joint surveys, footprints and tables."""

import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import linalg, sparse

from tests.docs import pages
from tests.docs.inputs import make_inputs
from tests.programs import BIN, ROOT
from tests.promise.test_parts import Dense, exponential
from tests.python.cases import script
from tests.sweep.measures import mean_error

MODEL = """
points = "cells.npy"
method = "h2"
drift = "none"

[[part]]
name = "flux"
regions = "labels.csv"
area-factor = 2
[[part.term]]
kernel = "exponential(length=0.05)"
scale = "twice"
[[part.term]]
kernel = "exponential(length=0.5)"
multiple = 3

[[part]]
name = "bias"
covariance = "bias.npy"
prior-mean = 5
aggregate = "ones.npy"

[[survey]]
operator.flux = "H.npz"
baseline = "bias"
obs = "y.npy"
obs-times = "hours.npy"
noise-kernel = "exponential(length=6,variance=0.04)"
noise = 0.01

[[survey]]
sites.flux = "sites.npy"
site-scale = "site_scale.npy"
obs = "logs.npy"
noise = "R.npz"

[tables.twice]
file = "scale.npy"
factor = 2
"""


@pytest.fixture
def exact():
    """Writes the model and its files into a folder of their own."""
    rng, folder = np.random.default_rng(0), Path("model")
    places, scale, hours = rng.random((920, 2)), rng.uniform(0.5, 1, 920), np.arange(61.0)
    h = 0.1 * (exponential(rng.random((61, 2)), places[:900], 0.05) > 0.2)
    r = sparse.diags_array([0.01, 0.04, 0.01], offsets=[-1, 0, 1], shape=(20, 20)).tocsr()
    y = np.r_[5 + rng.standard_normal(61), rng.standard_normal(20)]
    arrays = {
        "cells": places[:900], "sites": places[900:], "scale": scale[:900],
        "site_scale": 2 * scale[900:],
        "bias": np.eye(3) + 1, "ones": np.ones(3), "y": y[:61], "logs": y[61:], "hours": hours,
    }  # fmt: skip
    folder.mkdir()
    for name, values in arrays.items():
        np.save(folder / name, values)
    sparse.save_npz(folder / "H.npz", sparse.csr_array(h))
    sparse.save_npz(folder / "R.npz", r)
    (folder / "labels.csv").write_text("region\n" + "sea\nland\n" * 450)
    (folder / "model.toml").write_text(MODEL)

    field = 4 * np.outer(scale, scale) * exponential(places, places, 0.05) + 3 * exponential(
        places, places, 0.5
    )
    lines = np.maximum(1 - np.abs(hours[:, None] / 30 - np.arange(3)), 0)
    whole = np.c_[linalg.block_diag(h, np.eye(20)), np.r_[lines, np.zeros((20, 3))]]
    noise = 0.04 * exponential(hours[:, None], hours[:, None], 6) + 0.01 * np.eye(61)
    y[:61] -= 5
    q = linalg.block_diag(field, arrays["bias"])
    dense = Dense.of(q, whole, linalg.block_diag(noise, r.toarray()), np.zeros((923, 0)), y)
    kept = np.r_[:900, 920:923]
    dense.mean = dense.mean[kept] + np.r_[np.zeros(900), np.full(3, 5)]
    dense.covariance = dense.covariance[np.ix_(kept, kept)]
    return dense


def test_parts_terms_and_joint_surveys(hcov, exact):
    run = hcov("invert --config model/model.toml --variance --diagnostics all --plot")
    assert mean_error(run["mean_flux"], exact.mean[:900], 1e-4) <= 1
    np.testing.assert_array_equal(run["mean"], np.r_[run["mean_flux"], run["mean_bias"]])
    np.testing.assert_allclose(run["variance_bias"], exact.covariance.diagonal()[900:], rtol=1e-2)
    a = linalg.block_diag(2 * np.tile([[0, 1], [1, 0]], 450), np.ones(3))
    np.testing.assert_allclose(run["aggregate_mean"], a @ exact.mean, rtol=1e-3)
    np.testing.assert_allclose(run["aggregate_covariance"], a @ exact.covariance @ a.T, rtol=1e-2)
    rows = [line.split(",")[:3] for line in Path("out/aggregates.csv").read_text().splitlines()]
    assert rows == [
        ["part", "window", "region"],
        ["flux", "1", "land"],
        ["flux", "1", "sea"],
        ["bias", "1", "1"],
    ]
    assert run.report["log_likelihood"] == pytest.approx(exact.log_likelihood, abs=1e-2)
    np.testing.assert_allclose(run["weights"], exact.weights, atol=1e-3)
    assert run["averaging_kernel"].shape == (3, 3)
    assert Path("out/mean_flux.png").exists()


def test_one_file_serves_other_commands(hcov, exact, server):
    fit = hcov("fit --config model/model.toml --fix flux,bias,noise")
    assert fit.report["log_likelihood"] == pytest.approx(exact.log_likelihood, abs=1e-2)
    assert len(fit.report["prior_multiples"]) == len(fit.report["noise_multiples"]) == 3
    assert hcov("sample --config model/model.toml --format csv", out="draws").report["seed"] == 0
    assert Path("draws/samples_bias.csv").exists()
    hcov(f"cache publish --config model/model.toml --name whole --server {server}", out=None)
    np.save("x.npy", np.r_[np.zeros(902), 1])
    product = hcov(f"matvec --model whole --x x.npy --server {server}", out="product")
    np.testing.assert_allclose(product["y_bias"], [1, 1, 2])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("area-factor", "area-facter", "line 9: unknown key 'area-facter'.*'area-factor'"),
        ('name = "bias"', "", "needs a name"),
        ('name = "bias"', 'name = "flux"', "no part 'bias'"),
        ("operator.flux", "operator.flax", "survey 1: --operator.flax.*no part 'flax'"),
        ("operator.flux", "operator.bias", "survey 1: --operator.bias.*each of the 3"),
        ("prior-mean = 5", 'prior-mean = "y.npy"', "part 'bias': --prior-mean"),
        ("multiple = 3", "multiple = -3", "part 'flux'.*multiple"),
        ("multiple = 3", "multiple = [3]", "line 15: multiple takes one value"),
        ("multiple = 3", "multiple = = 3", "line 15"),
        ('file = "scale.npy"', 'file = "twice"', "made of itself"),
        ('method = "h2"', 'kernel = "gaussian"', "--kernel was given beside parts"),
        ('method = "h2"', "noise = 1", "--noise was given beside"),
        ('obs-times = "hours.npy"', "", "survey 1: --baseline needs"),
        ("factor = 2\n[[", "factor = 2\nobs = 1\n[[", "'obs'"),
    ],
)
def test_mistakes_are_named(hcov, exact, old, new, message):
    Path("model/model.toml").write_text(MODEL.replace(old, new, 1))
    assert re.search(message, hcov("invert --config model/model.toml", status=2).stderr)
    assert not Path("out").exists()


@pytest.mark.parametrize("timed", [False, True])
def test_footprints_load_as_they_are_kept(hcov, timed):
    rng, start = np.random.default_rng(1), np.datetime64("2020-02-28T00", "ns")
    fp, hours = rng.random((4, 5, 16)), start + np.arange(16) * np.timedelta64(3, "h")
    coordinates = {"lat": [3.5, 2.5, 1.5, 0.5], "lon": np.arange(5) + 0.5, "time": hours}
    xr.Dataset({"fp": (("lat", "lon", "time"), fp)}, coordinates).to_netcdf("fp.nc")
    values = rng.standard_normal(48)
    stamps = np.datetime_as_string(start + np.arange(48) * np.timedelta64(1, "h"), "m")
    Path("obs.csv").write_text(
        "when,ppb\n" + "".join(f"{t},{v}\n" for t, v in zip(stamps, values, strict=True))
    )
    Path("days.csv").write_text("day\n2020-02-28\n2020-02-29\n")
    run = hcov(
        "invert --grid fp.nc --kernel nugget --operator fp.nc --obs obs.csv:ppb "
        "--obs-times obs.csv:when "
        "--noise 0.1 --drift none" + " --times days.csv --time-kernel nugget" * timed
    )
    h = fp[::-1].reshape(20, 16).T
    h = linalg.block_diag(h[:8], h[8:]) if timed else h
    exact = h.T @ np.linalg.solve(h @ h.T + 0.1 * np.eye(16), values.reshape(16, 3).mean(1))
    assert mean_error(run["mean"], exact, 1e-4) <= 1


def test_the_manual_s_model_file(hcov):
    (block,) = pages.blocks("docs/model-files.md")
    make_inputs(block.code)
    Path("model.toml").write_text(block.code)
    assert hcov("invert --config model.toml")["mean"].shape == (140 * 80,)


def test_the_python_of_the_page_on_parts(monkeypatch):
    run_python("docs/parts.md", monkeypatch)


def run_python(page, monkeypatch):
    monkeypatch.setenv("HCOV_BIN", str(BIN))
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "client/python/src"))
    with script("\n".join(b.code for b in pages.blocks(page) if b.language == "python")) as user:
        printed = user.stdout.read()
    assert user.returncode == 0
    return printed


def test_tacolneston(hcov, real_data, monkeypatch):
    page, known = "docs/tacolneston.md", [133.016, 465.399, 2863.65, -2671.37, -2671.37, 8618.12]
    for file in Path("data/tacolneston").iterdir():
        Path(file.name).symlink_to(file)
    code, _, model, _ = pages.blocks(page)
    assert len(code.code.splitlines()) <= 25
    printed = re.findall(r"-?\d+\.\d+", run_python(page, monkeypatch))
    np.testing.assert_allclose(np.array(printed, float), known, rtol=2e-5)
    Path("tacolneston.toml").write_text(model.code)
    run = hcov("invert --config tacolneston.toml --variance --diagnostics all --plot")
    np.testing.assert_allclose(
        [*run["aggregate_mean"], *run["aggregate_covariance"].flat], known, rtol=2e-5
    )
