"""Variables, zones, varying lengths and times at sites, from the command line."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.cli.test_model_files import run_python
from tests.programs import ROOT
from tests.promise import test_geology as dense
from tests.promise.test_parts import Dense, exponential
from tests.sweep.measures import mean_error, norm_error

POINTS = np.column_stack([np.arange(60) % 10 / 10, np.arange(60) * 7 % 60 / 60])
MODEL = """
points = "points.npy"
variables = "zinc,lead,copper"
[[term]]
kernel = "exponential(length=0.4)"
coregionalization = "1,0.6,-0.3; 0.6,2,0.2; -0.3,0.2,0.5"
[[term]]
kernel = "exponential(length=0.07)"
coregionalization = "0.3,0.1,0; 0.1,0.2,-0.1; 0,-0.1,0.4"
"""
ZONES = dense.zones_at(POINTS)
PRIORS = {
    "metals": ("--config metals.toml", dense.lmc(POINTS, POINTS)),
    "zones": (
        "--points points.npy --zones zones.csv "
        + " ".join(f"--zone-kernel {name}={kernel}" for name, kernel in dense.KERNELS.items()),
        dense.zoned(POINTS, ZONES, POINTS, ZONES),
    ),
    "fold": (
        "--points points.npy --kernel exponential --lengths 0.3"
        " --lengths across.npy --angles angles.npy",
        dense.varying(*(POINTS, dense.ellipses(*dense.fold(POINTS))) * 2),
    ),
}


@pytest.fixture(autouse=True)
def _files(_in_scratch_folder):
    lengths, angles = dense.fold(POINTS)
    for name, values in {"points": POINTS, "across": lengths[:, 1], "angles": angles}.items():
        np.save(name, values)
    Path("metals.toml").write_text(MODEL)
    Path("zones.csv").write_text("rock\n" + "\n".join(ZONES))


@pytest.mark.parametrize("name", PRIORS)
def test_every_job_takes_the_prior(hcov, name):
    (prior, q), rng = PRIORS[name], np.random.default_rng(0)
    x, h, y = rng.standard_normal(len(q)), rng.random((9, len(q))), rng.standard_normal((1, 9))
    for file, values in {"x": x, "h": h, "y": y[0], "series": y}.items():
        np.save(file, values)
    assert norm_error(hcov(f"matvec {prior} --x x.npy", out="a")["y"], q @ x, 1e-6) <= 1
    solved, system = (
        hcov(f"solve {prior} --rhs x.npy --noise 1 --logdet", out="b"),
        q + np.eye(len(q)),
    )
    assert norm_error(system @ solved["x"], x, 1e-6) <= 1
    assert solved.report["logdet"] == pytest.approx(np.linalg.slogdet(system)[1])
    exact = q @ h.T @ np.linalg.solve(h @ q @ h.T + np.eye(9), y[0])
    for out, job in enumerate(["invert --obs y.npy --drift none", "kalman --series series.npy"]):
        found = hcov(f"{job} {prior} --operator h.npy --noise 1", out=f"c{out}")
        assert mean_error(found["mean"], exact, 1e-4) <= 1
    modes = hcov(f"kle {prior} --modes 3", out="d")
    np.testing.assert_allclose(modes["eigenvalues"], np.linalg.eigvalsh(q)[:-4:-1], rtol=1e-5)


def test_stored_models_open(hcovd):
    """The sample has the three priors, each published under its name."""
    shutil.copytree(ROOT / "tests/data/geology-v2", "store")
    server = hcovd("--store store")
    for name, (_, q) in PRIORS.items():
        np.save("x.npy", np.cos(np.arange(len(q))))
        found = server.hcov(f"matvec --model {name} --x x.npy", out=name)
        assert norm_error(found["y"], q @ np.load("x.npy"), 1e-6) <= 1
    assert "store: " not in server.log


def test_cokriging_and_its_fit(hcov):
    rng = np.random.default_rng(1)
    sites, kept = rng.random((80, 2)), rng.random(240) < 0.7
    psi = dense.lmc(sites, sites) + np.diag(np.repeat([0.1, 0.2, 0.3], 80))
    y = np.where(kept, dense.draw(rng, psi), np.nan)
    np.savetxt(
        "soil.csv", np.c_[sites, y.reshape(3, -1).T], delimiter=",", header="x,y,a,b,c", comments=""
    )
    x, seen = (np.kron(np.eye(3), np.ones((count, 1))) for count in (60, 80))
    cross = dense.lmc(POINTS, sites)[:, kept]
    exact = Dense(PRIORS["metals"][1], cross, psi[np.ix_(kept, kept)], x, seen[kept], y[kept])
    given = "--config metals.toml --sites soil.csv:x,y --obs soil.csv:a,b,c --noise 0.1,0.2,0.3"
    run = hcov(f"krige {given} --variance-of lead --diagnostics all")
    assert mean_error(run["mean_copper"], exact.mean[120:], 1e-4) <= 1
    np.testing.assert_allclose(run["variance_lead"], exact.covariance.diagonal()[60:120], rtol=1e-4)
    np.testing.assert_allclose(run["drift"], exact.drift, rtol=1e-4)
    np.testing.assert_allclose(run["weights"][kept], exact.weights, atol=1e-4)
    assert run.report["log_likelihood"] == pytest.approx(exact.log_likelihood, abs=1e-3)
    assert not Path("out/variance_zinc.npy").exists()

    fit = hcov(f"fit {given} --fix length", out="fit").report
    long, short = (
        json.loads(f"[[{text.replace(';', '],[')}]]") for text in fit["prior_coregionalizations"]
    )
    psi = dense.lmc(sites, sites, long, short) + np.diag(np.repeat(fit["noise_of_variables"], 80))
    refitted = Dense(PRIORS["metals"][1], cross, psi[np.ix_(kept, kept)], x, seen[kept], y[kept])
    assert fit["log_likelihood"] == pytest.approx(refitted.log_likelihood, abs=1e-3)
    assert refitted.log_likelihood > exact.log_likelihood


def test_sites_with_dates(hcov):
    rng = np.random.default_rng(2)
    sites, days, y = rng.random((50, 2)), rng.integers(1, 28, (50, 1)), rng.standard_normal(50)
    rows = (
        f"{a},{b},2021-02-{day:02},{v}" for (a, b), (day,), v in zip(sites, days, y, strict=True)
    )
    Path("data.csv").write_text("\n".join(["x,y,date,v", *rows]))
    Path("when.csv").write_text("date\n2021-02-10\n2021-03-01\n")
    run = hcov(
        "krige --points points.npy --kernel exponential --times when.csv"
        " --time-kernel exponential(length=5)"
        " --sites data.csv:x,y --site-times data.csv:date --obs data.csv:v --noise 0.1 --drift none"
    )
    weights = np.linalg.solve(
        exponential(sites, sites, 1) * exponential(days, days, 5) + 0.1 * np.eye(50), y
    )
    exact = (exponential([[10], [29]], days, 5) * weights) @ exponential(sites, POINTS, 1)
    assert mean_error(run["mean"].ravel(), exact.ravel(), 1e-4) <= 1


@pytest.mark.parametrize("page", ["cokriging", "zones", "folds", "stations"])
def test_the_python_of_the_manual(page, monkeypatch):
    run_python(f"docs/{page}.md", monkeypatch)
    assert Path(f"{page}.png").exists()
