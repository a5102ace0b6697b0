from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.cli import dense

AXES = [(-0.5, 7.5, 64), (-4, 1, 40)]
KERNEL = "--kernel exponential(length=2,variance=0.8)"
MODEL = f"{dense.grid_option(AXES)} {KERNEL}"
RAYS = 40


@pytest.fixture(scope="module")
def problem():
    rng = np.random.default_rng(3)
    rays = rng.uniform([-0.5, -4, -0.5, -4], [7.5, 1, 7.5, 1], (RAYS, 4))
    points = dense.centres(AXES)
    h = dense.ray_lengths(AXES, rays)
    y = h @ (5 + np.sin(points[:, 0]) + points[:, 1] / 2) + 0.1 * rng.standard_normal(RAYS)
    return rays, points, dense.exponential(points, 2, 0.8), h, y


@pytest.fixture
def invert(hcov, problem):
    """Runs an inversion of the problem, and checks it against the dense one that is described."""
    rays, points, q, h, y = problem
    np.savetxt("survey.csv", np.column_stack([rays, y]), delimiter=",", header="a,b,c,d,time")

    def check(options, r=None, x=None, prior_mean=0.0, kept=slice(None)):
        r = 0.01 * np.eye(RAYS) if r is None else r
        x = np.ones((len(points), 1)) if x is None else x
        run = hcov(f"invert {options} --variance")
        exact = dense.posterior(q, h[kept], r[kept][:, kept], y[kept], x, prior_mean)
        dense.assert_posterior(run, exact, 0.8)
        return run

    return check


SURVEY = "--rays survey.csv:1-4 --obs survey.csv:time"


@pytest.mark.parametrize("method", ["dense", "fft", "h2"])
def test_rays(invert, method):
    assert invert(f"{MODEL} {SURVEY} --noise 0.01 --method {method}").report["method"] == method


def test_new_data_is_served_from_the_cache(invert, hcov, server):
    np.save("other.npy", np.ones(RAYS))
    common = f"{MODEL} --noise 0.01 --server {server}"
    first = hcov(f"invert {common} --rays survey.csv:1-4 --obs other.npy --variance")
    assert first.report["cache"] == "built"
    assert invert(f"{common} {SURVEY}").report["cache"] == "memory"


@pytest.mark.parametrize("name", ["h.mtx", "h.npy", "h.txt"])
def test_operator_on_scattered_points(invert, problem, name):
    _, points, _, h, _ = problem
    np.save("points.npy", points)
    scipy.io.mmwrite("h.mtx", scipy.sparse.coo_array(h).T.tocsr().T)
    np.save("h.npy", h)
    np.savetxt("h.txt", h)
    invert(f"--points points.npy {KERNEL} --operator {name} --obs survey.csv:5 --noise-sd 0.1")


def test_explicit_covariance_with_rays(invert, problem):
    np.save("q.npy", problem[2])
    invert(f"{dense.grid_option(AXES)} --covariance q.npy {SURVEY} --noise 0.01")


def test_noise_forms(invert):
    deviations = np.linspace(0.05, 0.5, RAYS)
    np.savetxt("noise.txt", np.column_stack([deviations, deviations**2]))
    invert(f"{MODEL} {SURVEY} --noise-sd noise.txt:1", r=np.diag(deviations**2))
    invert(f"{MODEL} {SURVEY} --noise noise.txt:2", r=np.diag(deviations**2))
    full = dense.exponential(np.arange(RAYS)[:, None], 3, 0.05)
    np.save("full.npy", full)
    invert(f"{MODEL} {SURVEY} --noise full.npy", r=full)
    invert(f"{MODEL} {SURVEY}", r=0 * full)


def test_drift_and_prior_mean(invert, problem):
    x, y = problem[1].T
    terms = np.column_stack([np.ones_like(x), x, y, x * x, x * y, y * y])
    np.save("terms.npy", terms)
    common = f"{MODEL} {SURVEY} --noise 0.01"
    assert len(invert(f"{common} --drift linear", x=terms[:, :3]).report["drift_names"]) == 3
    invert(f"{common} --drift quadratic", x=terms)
    invert(f"{common} --drift terms.npy:1,5", x=terms[:, [0, 4]])
    invert(f"{common} --drift none --prior-mean -2.5", x=terms[:, :0], prior_mean=-2.5)
    invert(f"{common} --prior-mean terms.npy:3", prior_mean=y)


def test_missing_observations_are_dropped_with_a_warning(invert, problem):
    lines = [repr(float(value)) for value in problem[4]]
    lines[0], lines[7], lines[20] = "", "NaN", "-999"
    Path("obs.csv").write_text("\n".join(["time", *lines, ""]))
    kept = ~np.isin(np.arange(RAYS), [0, 7, 20])
    np.save("noise.npy", np.where(kept, 0.01, np.nan))
    files = "--rays survey.csv:1-4 --obs obs.csv --noise noise.npy --missing -999"
    run = invert(f"{MODEL} {files}", kept=kept)
    [warning] = run.report["warnings"]
    assert "3" in warning
    assert warning in run.stderr


def test_a_variance_left_by_an_earlier_run_is_pointed_out(invert, hcov):
    invert(f"{MODEL} {SURVEY} --noise 0.01")
    run = hcov(f"invert {MODEL} {SURVEY} --noise 0.02")
    assert run.report["files"] == ["mean.npy", "drift.npy"]
    assert run.report["warnings"] == ["out/variance.npy is from an earlier run"]
