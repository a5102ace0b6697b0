"""`invert --transform`."""

from pathlib import Path

import numpy as np
import pytest
from scipy import linalg

from tests.promise.gauss_newton import Mixture, Mode, transform_of
from tests.sweep.measures import mean_error

MODEL = """
drift = "none"
operator.flux = "H.npy"
operator.bias = "ones.npy"
obs = "y.npy"
noise = 0.01

[[part]]
name = "flux"
points = "points.npy"
kernel = "exponential(length=0.3)"
transform = "log"
regions = "all"

[[part]]
name = "bias"
grid = "0:1:1"
kernel = "nugget(variance=4)"
"""
LINE = "invert --points points.npy --kernel exponential(length=0.3) "
LINE += "--operator H.npy --obs y.npy --noise 0.01"


@pytest.fixture
def case():
    case = Mixture(size=150, rows=40)
    case.y = np.exp(case.y)
    for name, values in {
        "points": case.points,
        "H": case.h,
        "y": case.y,
        "ones": np.ones((40, 1)),
    }.items():
        np.save(name, values)
    return case


@pytest.mark.parametrize(
    ("flag", "transform"), [("log", "log"), ("softplus", "softplus"), ("-1:60", (-1, 60))]
)
def test_median_variance_and_totals(hcov, case, flag, transform):
    g, slope = transform_of(transform)
    exact = Mode(case.q, lambda z: case.h @ g(z), lambda z: case.h * slope(z), case.y, 0.01)
    run = hcov(
        f"{LINE} --transform {flag} --method h2 --variance --samples 200 --regions all --plot"
    )
    assert mean_error(run["latent_mode"], exact.z, 1e-4) <= 1
    assert run["latent_variance"] == pytest.approx(exact.covariance.diagonal(), abs=1e-4)
    assert run["median"] == pytest.approx(g(run["latent_mode"]))
    assert run["aggregate_samples"].ravel() == pytest.approx(run["samples"].sum(axis=0))
    assert run["aggregate_mean"] == pytest.approx(run["aggregate_samples"].mean())
    assert run.report["objective"] == pytest.approx(exact.objective, rel=1e-6)
    assert run.report["converged"] is True
    assert not list(Path("out").glob("mean*"))
    assert Path("out/median.png").exists()


def test_one_part_of_a_model_file(hcov, case):
    Path("model.toml").write_text(MODEL)
    exact = Mode(
        linalg.block_diag(case.q, 4),
        lambda z: case.h @ np.exp(z[:-1]) + z[-1],
        lambda z: np.c_[case.h * np.exp(z[:-1]), np.ones(40)],
        case.y,
        0.01,
        np.empty((151, 0)),
    )
    run = hcov("invert --config model.toml")
    assert mean_error(np.log(run["median_flux"]), exact.z[:-1], 1e-4) <= 1
    assert run["median_bias"] == pytest.approx(exact.z[-1], rel=1e-4)


@pytest.mark.usefixtures("case")
def test_too_few_steps_are_a_warning(hcov):
    run = hcov(f"{LINE} --transform log --max-steps 1")
    assert "no convergence in 1 steps" in run.stderr
    assert run.report["converged"] is False


@pytest.mark.usefixtures("case")
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--transform exp", "it must be log, softplus, or two bounds"),
        ("--transform 2:1", "the lower one first"),
        ("--max-steps 3", "needs --transform"),
        ("--transform log --diagnostics weights", "need a linear inversion"),
        ("--transform log --prior-mean 1000", "its transform overflows"),
    ],
)
def test_bad_input(hcov, flags, message):
    assert message in hcov(f"{LINE} {flags}", status=2).stderr
