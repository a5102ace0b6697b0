"""Space-time priors against the explicit Kronecker product."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from tests.cli import dense
from tests.cli.dense_kalman import DenseFilter

TIMES = np.array([0.0, 0.3, 1.7, 2.0, 5.5])
AXES = [(-120, -70, 7), (25, 55, 4)]
MASK = np.where(np.arange(28) % 3 == 1, 0.0, 2.0)
MASK[[0, 9]] = np.nan
CELLS = dense.centres(AXES)[MASK > 0]
SIZE = len(TIMES) * len(CELLS)
ROWS = 12
ORDERING = f"5 times and {len(CELLS)} points; unknown number = time * points + point"

SPACE = f"{dense.grid_option(AXES)} --mask mask.npy --lonlat --kernel exponential(length=900)"
DECAY = "--times t.npy --time-kernel exponential(length=2,variance=3)"
MODEL = f"{SPACE} {DECAY} --scale scale.npy"
SURVEY = "--operator h.npz --obs y.npy --noise 0.1"

LAGS = np.abs(TIMES[:, None] - TIMES)
D = 3 * np.exp(-LAGS / 2)
EXPLICIT = np.minimum.outer(TIMES, TIMES) + 1
RNG = np.random.default_rng(1)
SCALE = RNG.uniform(0.5, 2, SIZE)
X = RNG.standard_normal((SIZE, 2))
H = RNG.uniform(size=(ROWS, SIZE)) * (RNG.uniform(size=(ROWS, SIZE)) < 0.3)
Y = H @ (2 + X[:, 0])
R = 0.1 * np.eye(ROWS)


def on_sphere(degrees):
    lon, lat = np.radians(degrees).T
    return 6371 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


E = dense.exponential(on_sphere(CELLS), 900)
Q = SCALE[:, None] * np.kron(D, E) * SCALE


def save_sparse(name, matrix):
    scipy.sparse.save_npz(name, scipy.sparse.csr_matrix(matrix))


def entries(server, kind):
    listed = json.loads(server.hcov("cache list --json", out=None).stdout)
    return [entry for entry in listed if entry["kind"] == kind]


@pytest.fixture(autouse=True)
def _files(_in_scratch_folder):
    arrays = {"t": TIMES, "mask": MASK, "scale": SCALE, "x": X, "y": Y, "d": EXPLICIT, "e": E}
    for name, values in arrays.items():
        np.save(name, values)
    save_sparse("h.npz", H)


@pytest.mark.parametrize(
    ("options", "d"),
    [
        (f"{SPACE} {DECAY}", D),
        (f"{SPACE} --times t.npy --time-kernel nugget", np.eye(5)),
        (
            f"{SPACE} --times t.npy --time-kernel exponential(length=2,variance=3)+nugget",
            D + np.eye(5),
        ),
        (f"{SPACE} --time-covariance d.npy", EXPLICIT),
        (f"--covariance e.npy {DECAY}", D),
    ],
)
def test_factors(hcov, options, d):
    q = np.kron(d, E)
    assert dense.relative_error(hcov(f"matvec {options} --x x.npy")["y"], q @ X) < 1e-12
    exact = dense.posterior(q, H, R, Y, np.ones((SIZE, 1)))
    dense.assert_posterior(hcov(f"invert {options} {SURVEY} --variance"), exact, q.max(), 1e-9)


def test_tables_as_matrices(hcov):
    np.save("mask", MASK.reshape(4, 7))
    np.save("scale", SCALE.reshape(5, -1))
    np.save("x", X[:, 0].reshape(5, -1))
    run = hcov(f"matvec {MODEL} --x x.npy --plot")
    assert dense.relative_error(run["y"], Q @ X[:, 0]) < 1e-12
    assert run.stderr == ""
    assert Path("out/y.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_linear_drift_and_prior_mean(hcov, solver):
    np.save("mean", X[:, 1].reshape(5, -1))
    run = hcov(
        f"invert {MODEL} {SURVEY} --drift linear --prior-mean mean.npy --solver {solver} --tol 1e-8"
    )
    terms = np.c_[np.ones(SIZE), np.tile(CELLS, (5, 1)), np.repeat(TIMES, len(CELLS))]
    mean, drift, _ = dense.posterior(Q, H, R, Y, terms, X[:, 1])
    assert run.report["drift_names"] == ["constant", "lon", "lat", "t"]
    assert dense.relative_error(run["mean"], mean) < 1e-7
    assert dense.relative_error(run["drift"], drift) < 1e-6


def test_times_of_an_explicit_factor_enter_the_key(hcovd):
    server = hcovd()
    line = f"invert {SPACE} --times t.npy --time-covariance d.npy {SURVEY} --drift linear"
    slope = server.hcov(line)["drift"][3]
    np.save("t", 2 * TIMES)
    assert server.hcov(line)["drift"][3] == pytest.approx(slope / 2, rel=1e-9)


@pytest.mark.parametrize("large", ["space", "time"])
def test_compressed_factor(hcovd, large):
    rng = np.random.default_rng(2)
    points, times = (3000, 3) if large == "space" else (3, 4500)
    p, t = rng.uniform(0, 10, (points, 2)), rng.uniform(0, 50, (times, 1))
    d, e = 1 / (1 + ((t - t.T) / 4) ** 2), dense.exponential(p, 2)
    h = rng.uniform(size=(6, times * points)) * (rng.uniform(size=(6, times * points)) < 0.02)
    cross = np.array([(d @ row.reshape(times, points) @ e).ravel() for row in h]).T
    y = rng.standard_normal(6)
    for name, values in {"p": p, "t": t, "x": h.T, "y": y}.items():
        np.save(name, values)
    save_sparse("h.npz", h)
    model = (
        "--points p.npy --kernel exponential(length=2) --times t.npy "
        f"--time-kernel inverse_quadric(length=4) --method {'h2' if large == 'space' else 'auto'}"
    )
    server = hcovd()
    for tolerance in (1e-3, 1e-8):
        run = server.hcov(f"matvec {model} --x x.npy --tol {tolerance}")
        error = dense.relative_error(run["y"], cross)
        assert 1e-15 < error <= tolerance
        assert error / 3 <= run.report["error_estimate"] <= tolerance
        run = server.hcov(f"project {model} --left h.npz --tol {tolerance}")
        assert dense.relative_error(run["product"], h @ cross) <= tolerance
    assert {entry["unknowns"] for entry in entries(server, "operator") if entry["tolerance"]} == {
        max(points, times)
    }
    run = server.hcov(f"invert {model} {SURVEY} --drift none --variance")
    gain = np.linalg.solve(h @ cross + 0.1 * np.eye(6), cross.T).T
    assert dense.relative_error(run["mean"], gain @ y) <= 1e-4
    assert np.abs(run["variance"] - (1 - (gain * cross).sum(axis=1))).max() <= 1e-4


def test_factors_are_shared_and_models_told_apart(hcovd):
    server = hcovd()
    server.hcov(f"matvec {MODEL} --x x.npy")
    assert sorted(entry["unknowns"] for entry in entries(server, "operator")) == [5, len(CELLS)]
    np.save("plain", X[: len(CELLS)])
    assert server.hcov(f"matvec {SPACE} --x plain.npy").report["cache"] == "memory"
    run = server.hcov(f"matvec {MODEL.replace('variance=3', 'variance=6')} --x x.npy")
    assert run.report["cache"] == "memory"
    assert dense.relative_error(run["y"], 2 * Q @ X) < 1e-12
    run = server.hcov(f"matvec {SPACE} --time-covariance d.npy --x x.npy")
    assert dense.relative_error(run["y"], np.kron(EXPLICIT, E) @ X) < 1e-12
    assert len(entries(server, "operator")) == 3


@pytest.mark.parametrize("time", [DECAY, "--time-covariance d.npy"])
def test_published_model_and_filter_outlive_a_restart(hcovd, time):
    q = SCALE[:, None] * np.kron(D if time == DECAY else EXPLICIT, E) * SCALE
    save_sparse("top.npz", H[:5])
    save_sparse("rest.npz", H[5:])
    server = hcovd("--store store")
    server.hcov(f"cache publish --name flux {SPACE} {time} --scale scale.npy", out=None)
    server.hcov(
        "filter create f --model flux --operator top.npz --operator rest.npz --noise 0.1",
        out=None,
    )
    server.restart()
    [listing] = json.loads(server.hcov("cache models --json", out=None).stdout)
    assert (listing["times"], listing["unknowns"]) == (5, SIZE)
    np.save("x", X[:, 0].reshape(5, -1))
    run = server.hcov("matvec --model flux --x x.npy")
    assert dense.relative_error(run["y"], q @ X[:, 0]) < 1e-12
    server.hcov("filter step f --obs y.npy", out=None)
    DenseFilter(q, H, 0.1).step(Y).check(server.hcov("filter read f --variance"))


def test_kalman_with_a_transition(hcov):
    series = np.array([Y, Y / 2, -Y])
    f = 0.8 * np.eye(SIZE) + 0.1 * np.eye(SIZE, k=1)
    np.save("series", series)
    save_sparse("f.npz", f)
    run = hcov(
        f"kalman {MODEL} --operator h.npz --noise 0.1 --series series.npy --transition f.npz "
        "--variance"
    )
    DenseFilter(Q, H, 0.1, f=f).run(series).check(run)


def test_design(hcov):
    np.save("labels", np.arange(ROWS) // 6)
    run = hcov(f"design {MODEL} --operator h.npz --noise 0.1 --candidate labels.npy")
    exact = [
        dense.posterior(Q, h, R[:6, :6], Y[:6], np.ones((SIZE, 1)))[2].mean()
        for h in np.split(H, 2)
    ]
    np.testing.assert_allclose(run["scores"][:, -1], exact, rtol=1e-8)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"invert {MODEL} --operator e.npy --obs y.npy", ORDERING),
        (f"matvec {MODEL} --x swapped.npy", ORDERING),
        (f"matvec {SPACE} --times t.npy --x x.npy", "--time-kernel or --time-covariance"),
        (f"matvec {SPACE} --time-kernel nugget --x x.npy", "needs --times"),
        (f"matvec {SPACE} --times t.npy --time-covariance e.npy --x x.npy", "the 5 times"),
        (f"matvec {SPACE} --times t.npy --time-kernel cubic --x x.npy", "time_kernel"),
        (f"matvec {SPACE} --time-covariance skew.npy --x x.npy", "time_covariance"),
        (f"matvec --points x.npy --mask mask.npy --kernel nugget {DECAY} --x x.npy", "a --grid"),
        ("matvec --grid 0:1:5 --mask zeros.npy --kernel nugget --x x.npy", "at least one cell"),
        (f"invert {SPACE} --time-covariance d.npy {SURVEY} --drift linear", "give the times"),
        (f"invert {SPACE} --times t.npy --time-kernel linear {SURVEY} --variance", "generalized"),
        (f"invert {MODEL} --rays x.npy --obs y.npy", "--operator"),
        (f"krige {SPACE} {DECAY} --sites sites.npy --obs y.npy", "--site-times is required"),
    ],
)
def test_refusals(hcov, line, cause):
    np.save("swapped", SCALE.reshape(-1, 5))
    np.save("skew", np.triu(EXPLICIT))
    np.save("zeros", np.zeros(5))
    np.save("sites", CELLS[:ROWS])
    assert cause in hcov(line, status=2).stderr


@pytest.mark.parametrize(("cells", "cause"), [(10**7, "GiB"), (10**9, "the limit is 2147483647")])
def test_too_large(hcovd, cells, cause):
    save_sparse("h.npz", scipy.sparse.csr_matrix(([1.0], ([0], [0])), shape=(1, 5 * cells)))
    server = hcovd("--memory 1GiB")
    model = f"--grid 0:1:{cells} --kernel exponential {DECAY}"
    line = f"project {model} --left h.npz" if cells < 10**9 else f"sample {model} --samples 1"
    assert cause in server.hcov(line, status=1).stderr
