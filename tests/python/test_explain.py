"""Plans, from Python and from the command line."""

import re
from pathlib import Path

import numpy as np
import pytest

import hcov

pytestmark = pytest.mark.usefixtures("work_in_scratch_folder")

POINTS = np.random.default_rng(0).random((50_000, 2))
KERNEL = "exponential(length=0.3)"
SURVEY = hcov.Survey(np.eye(10, len(POINTS)), noise=0.1)
CALLS = {
    "h2 products$": lambda q: q @ POINTS,
    "inverse Cholesky preconditioner$": lambda q: q.solve(POINTS[:, 0], noise=0.1),
    "skeleton factorization": lambda q: q.logdet(noise=0.1),
    "among the 10 observations": lambda q: hcov.invert(q, SURVEY, np.zeros(10)),
    "dense factorization among": lambda q: hcov.posterior_variance(q, SURVEY),
    "near each target": lambda q: hcov.krige(q, POINTS, POINTS[:, 0], noise=0.1, variance=True),
    "polynomial": lambda q: q.sample(),
}


@pytest.mark.parametrize("route", CALLS)
def test_a_plan_builds_nothing(hcovd, route):
    with hcov.connect(hcovd().address) as client:
        plan = hcov.explain(CALLS[route], hcov.Covariance(POINTS, KERNEL))
        assert re.search(route, plan.route)
        assert plan.seconds > 0 and 1e6 < plan.bytes < 1e10
        assert {entry.kind for entry in client.entries()} <= {"upload", "input"}
        assert (hcov.Covariance(POINTS[:5], KERNEL) @ np.ones(5)).shape == (5,)


def test_a_plan_grows_with_the_job(client):
    small, large = (
        hcov.explain(hcov.Covariance(POINTS[:count], KERNEL).logdet, noise=0.1)
        for count in (3000, 50_000)
    )
    assert large.seconds > 5 * small.seconds and large.bytes > 2 * small.bytes


def test_other_calls_are_refused_and_not_run(hcovd):
    with hcov.connect(hcovd().address) as client:
        with pytest.raises(hcov.InvalidArgumentError, match="explain"):
            hcov.explain(hcov.Covariance(POINTS, KERNEL).eigenmodes, 5)
        assert {entry.kind for entry in client.entries()} <= {"upload", "input"}


@pytest.mark.parametrize(
    "line",
    [
        "matvec --x y.npy",
        "solve --noise 0.1 --logdet",
        "sample",
        "krige --sites points.npy --obs y.npy --variance --noise 0.1",
        "invert --operator h.npy --obs few.npy --noise 0.1",
    ],
)
def test_the_command_line_prints_a_plan_and_writes_nothing(shared_server, line):
    arrays = {"points": POINTS, "y": POINTS[:, 0], "h": POINTS.T, "few": np.ones(2)}
    for name, values in arrays.items():
        np.save(name, values)
    run = shared_server.hcov(f"{line} --points points.npy --kernel {KERNEL} --explain", out=None)
    assert re.fullmatch(r"route +\w.*\nseconds +about [\d.]+\nmemory +about .*iB\n", run.stdout)
    assert len(list(Path().iterdir())) == len(arrays)
