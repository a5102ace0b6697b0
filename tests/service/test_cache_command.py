"""hcov cache, and --model."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.cli import dense
from tests.service.team import Problem, listed, operators

DENSE_COLOUR = (214, 69, 65)


@pytest.fixture
def server(hcovd):
    return hcovd()


def test_list(server):
    assert listed(server) == []
    problem = Problem()
    report = server.hcov(problem.matvec).report
    server.hcov(problem.matvec)
    (entry,) = operators(server)
    assert (entry["method"], entry["unknowns"], entry["pinned"]) == ("h2", 3000, False)
    assert "exponential" in entry["description"]
    assert 0 < entry["bytes"] <= report["bytes"]
    assert 0 < entry["tolerance"] <= 1e-6
    assert entry["hits"] >= 1
    header, row = server.hcov("cache list", out=None).stdout.splitlines()
    assert row.split()[:4] == [entry["id"][:12], "operator", "h2", "3000"]
    assert header.index("DESCRIPTION") == row.index(entry["description"])


@pytest.mark.parametrize("method", ["h2", "hodlr"])
def test_describe(server, method):
    server.hcov(Problem(4000, dimension=1).matvec.replace("h2", method))
    line = f"cache describe --entry {operators(server)[0]['id'][:8]}"
    levels = json.loads(server.hcov(f"{line} --json", out=None).stdout)["levels"]
    assert len(levels) >= 3
    # On a line, exp(-|x - y|) has rank one on each side of a cluster.
    assert all(at["mean_rank"] <= at["largest_rank"] <= 2 for at in levels)
    assert max(at["largest_rank"] for at in levels) >= 1
    table = server.hcov(line, out="picture").stdout.split("LARGEST RANK\n")[1]
    assert [int(row.split()[1]) for row in table.splitlines()] == [at["nodes"] for at in levels]

    red = (np.array(Image.open("picture/blocks.png").convert("RGB")) == DENSE_COLOUR).all(axis=2)
    rows, columns = np.nonzero(red[:, : red.shape[1] - 130])
    assert 0 < len(rows) < 0.2 * red.size
    assert np.corrcoef(rows, columns)[0, 1] > 0.9  # Dense blocks hug the diagonal.


def test_pin_unpin_and_evict(hcovd):
    server = hcovd("--store store")
    problem = Problem()
    server.hcov(problem.matvec)
    server.restart()
    assert problem.check(server.hcov(problem.matvec)) == "disk"
    entry = f"--entry {operators(server)[0]['id'][:12]}"
    for verb, pinned in [("pin", True), ("unpin", False), ("pin", True)]:
        server.hcov(f"cache {verb} {entry}", out=None)
        assert operators(server)[0]["pinned"] == pinned
    server.hcov(f"cache evict {entry}", out=None)
    server.hcov(f"cache evict {entry}", out=None, status=2)
    assert problem.check(server.hcov(problem.matvec)) == "built"


def test_an_inversion_on_a_published_grid(server):
    axes = [(0, 4, 20), (0, 3, 15)]
    model = f"{dense.grid_option(axes)} --kernel exponential(length=2)"
    assert "no store" in server.hcov(f"cache publish --name site {model}", out=None).stderr
    rng = np.random.default_rng(1)
    rays = rng.uniform(0, [4, 3, 4, 3], (25, 4))
    y = rng.standard_normal(25)
    np.save("rays.npy", rays)
    np.save("y.npy", y)
    line = "invert --rays rays.npy --obs y.npy --noise 0.1 --variance"
    run = server.hcov(f"{line} --model site --plot")
    q = dense.exponential(dense.centres(axes), 2)
    h = dense.ray_lengths(axes, rays)
    dense.assert_posterior(run, dense.posterior(q, h, 0.1 * np.eye(25), y, np.ones((300, 1))), 1)
    own = server.hcov(f"{line} {model} --plot", out="own")
    assert own.report["cache"] == "memory"
    assert Path("own/mean.png").read_bytes() == Path("out/mean.png").read_bytes()


def test_publishing_again_replaces_a_model(server):
    np.save("q.npy", [[2.0, 1], [1, 3]])
    np.save("x.npy", [1.0, 2])
    server.hcov("cache publish --name m --covariance q.npy", out=None)
    np.testing.assert_allclose(server.hcov("matvec --model m --x x.npy")["y"], [4, 7])
    server.hcov("cache publish --name m --covariance q.npy --scale x.npy", out=None)
    np.testing.assert_allclose(server.hcov("matvec --model m --x x.npy")["y"], [6, 26])
    assert [model["name"] for model in listed(server, "models")] == ["m"]
    server.hcov("cache unpublish --name m", out=None)
    assert listed(server, "models") == []


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cache pin", "--entry is required; see 'hcov cache pin --help'"),
        ("cache pin --entry 12", "8"),
        ("cache describe --entry 0123456789 --out out", "0123456789"),
        ("cache publish --name m --grid 0:1:4 --kernel exponentail", "exponentail"),
        ("cache publish --name m --grid 0:1:4 --kernel nugget --tol 1e-3", "'--tol'"),
        ("cache list --timeout 0", "timeout"),
        ("cache list --retry soon", "--retry: 'soon'"),
        ("cache list --token-file absent", "absent"),
        ("solve --model absent --logdet --out out", "'absent'"),
        ("solve --model m --kernel nugget --logdet --out out", "--model and --kernel"),
    ],
)
def test_bad_usage(server, line, message):
    assert message in server.hcov(line, out=None, status=2).stderr
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cache", "a command is required; see 'hcov cache --help'"),
        ("cache lsit", "unknown command 'lsit'"),
        ("cache list", "needs a server"),
        ("solve --model m --logdet --out out", "--model needs a server"),
    ],
)
def test_bad_usage_without_a_server(hcov, line, message):
    assert message in hcov(line, out=None, status=2).stderr
