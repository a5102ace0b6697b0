"""`hcov krige` against dense answers, at sizes that have a far field."""

import functools

import numpy as np
import pytest

from tests.cli import dense
from tests.cli.dense_kriging import (
    files,
    krige,
    matern,
    measure,
    on_sphere,
    polynomial,
    radial,
    thin_plate,
)

AXES = [(-2, 12, 35), (-1, 7, 20)]
GRID = dense.grid_option(AXES)
CELLS = dense.centres(AXES)
KERNEL = "--kernel matern(1.5,length=[2,1],angle=30,variance=0.8)"
COVARIANCE = matern(1.5, [2, 1], 0.8, angle=30)
# The grid reaches beyond the sites on every side, and they have a gap two lengths wide.
SCATTER = np.random.default_rng(1).uniform([0, 0], [10, 6], (1100, 2))
SITES = SCATTER[np.linalg.norm(SCATTER - [6, 3], axis=1) > 1.5]
VALUES = measure(SITES, 0.01)
WAYS = ["--method h2 --solver direct --variance", "--method h2 --solver iterative"]
each_solver = pytest.mark.parametrize("way", WAYS, ids=["direct", "iterative"])


@functools.cache
def in_the_plane(drift="constant"):
    return krige(COVARIANCE, SITES, VALUES, CELLS, 0.01, drift)


@pytest.fixture
def plane():
    return f"krige {files(SITES, VALUES)} {GRID} {KERNEL}"


@pytest.mark.parametrize("method", ["auto", "dense", "h2", "h", "hodlr", "hss"])
def test_ordinary_kriging_with_every_method(hcov, plane, method):
    exact = in_the_plane()
    run = exact.check(hcov(f"{plane} --noise 0.01 --variance --method {method}"))
    assert run.report["warnings"] == []
    assert run.report["files"] == ["mean.npy", "variance.npy", "drift.npy"]
    assert run.report["rms_misfit"] == pytest.approx(exact.misfit, rel=1e-3)
    assert f"{len(CELLS)} targets, {len(SITES)} sites" in run.stdout


@pytest.mark.parametrize("way", ["--variance", "--solver iterative"])
def test_fft_needs_sites_on_a_grid(hcov, plane, way):
    assert "regular grid" in hcov(f"{plane} --noise 0.01 --method fft {way}", status=2).stderr
    sites = CELLS[np.linalg.norm(CELLS - [6, 3], axis=1) > 2]
    values = measure(sites, 0.01)
    run = hcov(f"krige {files(sites, values)} {GRID} {KERNEL} --noise 0.01 --method fft {way}")
    krige(COVARIANCE, sites, values, CELLS, 0.01).check(run)


@each_solver
@pytest.mark.parametrize("drift", ["none", "linear", "quadratic"])
def test_simple_and_universal_kriging(hcov, plane, drift, way):
    run = in_the_plane(drift).check(hcov(f"{plane} --noise-sd 0.1 --drift {drift} {way}"))
    assert run.report["method"] == "h2"
    assert run.report["solver"] in way
    assert (
        run.report["drift_names"]
        == ["constant", "x", "y", "x^2", "x*y", "y^2"][: len(run["drift"])]
    )


@pytest.mark.parametrize("tolerance", [1e-2, 1e-8])
def test_other_tolerances(hcov, plane, tolerance):
    run = hcov(f"{plane} --noise 0.01 {WAYS[0]} --tol {tolerance}")
    in_the_plane().check(run, tolerance)


def test_known_mean(hcov, plane):
    exact = krige(COVARIANCE, SITES, VALUES, CELLS, 0.01, "none", known=(-2.5, -2.5))
    exact.check(hcov(f"{plane} --noise 0.01 --drift none --prior-mean -2.5 {WAYS[0]}"))


@each_solver
def test_external_drift_scale_mean_and_noise_per_site(hcov, plane, server, way):
    def table(points):
        x, y = points.T
        return np.column_stack([x**0, 900 + 40 * np.cos(x / 2 + y), 0.3 + x**2 / 50, np.sin(y)])

    here, there = table(SITES), table(CELLS)
    there[::50, 2] = here[::100, 2] = 0
    noise = np.geomspace(1e-4, 1e-1, len(SITES))
    np.save("here.npy", np.column_stack([here, noise]))
    np.save("there.npy", there)
    drift, scale, known = ((here[:, part], there[:, part]) for part in (slice(2), 2, 3))
    exact = krige(COVARIANCE, SITES, VALUES, CELLS, noise, drift, scale, known)
    # Where the scale is 0, only the drift is uncertain, and there is no prior variance to go by.
    exact.prior_variance[::50] = exact.variance[::50]
    run = hcov(
        f"{plane} --drift there.npy:1,2 --site-drift here.npy:1,2 --scale there.npy:3 "
        "--site-scale here.npy:3 --prior-mean there.npy:4 --site-prior-mean here.npy:4 "
        f"--noise here.npy:5 {way} --server {server}"
    )
    exact.check(run)


def test_correlated_noise(hcov):
    sites, values = SITES[:300], VALUES[:300]
    noise = dense.exponential(np.arange(300)[:, None], 3, 0.05)
    np.save("noise.npy", noise)
    run = hcov(f"krige {files(sites, values)} {GRID} {KERNEL} --noise noise.npy --variance")
    krige(COVARIANCE, sites, values, CELLS, noise).check(run)


def test_a_nugget_belongs_to_the_field(hcov):
    smooth, nugget = matern(0.5, 3), radial(lambda r: 0.2 * (r == 0))
    targets = np.vstack([CELLS, SITES[:40]])
    exact = krige(lambda a, b: smooth(a, b) + nugget(a, b), SITES, VALUES, targets)
    kernel = "--kernel exponential(length=3)+nugget(variance=0.2)"
    run = exact.check(hcov(f"krige {files(SITES, VALUES, targets)} {kernel} {WAYS[0]}"))
    assert run["mean"][-40:] == pytest.approx(VALUES[:40], abs=1e-3)


@each_solver
def test_on_a_line(hcov, way):
    sites, axes = SITES[:, :1], [(-1, 11, 500)]
    run = hcov(
        f"krige {files(sites, VALUES)} {dense.grid_option(axes)} --kernel exponential "
        f"--noise 0.3 --drift linear {way}"
    )
    krige(matern(0.5), sites, VALUES, dense.centres(axes), 0.3, "linear").check(run)


@each_solver
def test_boreholes_in_three_dimensions(hcov, way):
    collars = np.random.default_rng(2).uniform(0, 8, (40, 2))
    sites = np.array([[x, y, z] for x, y in collars for z in np.linspace(0, 3, 25)])
    values, axes = measure(sites, 0.01), [(-1, 9, 10), (-1, 9, 9), (-0.5, 4, 8)]
    run = hcov(
        f"krige {files(sites, values)} {dense.grid_option(axes)} --noise 0.01 --drift linear "
        f"--kernel exponential(length=[4,2,0.5],variance=3) {way}"
    )
    krige(matern(0.5, [4, 2, 0.5], 3), sites, values, dense.centres(axes), 0.01, "linear").check(
        run
    )


@each_solver
def test_over_the_whole_sphere(hcov, way):
    rng = np.random.default_rng(3)
    sites = np.column_stack(
        [rng.uniform(20, 380, 1000), np.degrees(np.arcsin(rng.uniform(-0.8, 1, 1000)))]
    )
    values = 15 * np.cos(np.radians(sites[:, 1])) + 2 * np.sin(np.radians(3 * sites[:, 0]))
    axes = [(-180, 180, 36), (-90, 90, 18)]
    run = hcov(
        f"krige {files(sites, values)} {dense.grid_option(axes)} --lonlat --noise 0.05 "
        f"--kernel matern(1.5,length=2500,variance=9) {way}"
    )
    krige(on_sphere(matern(1.5, 2500, 9)), sites, values, dense.centres(axes), 0.05).check(run)


def test_map_coordinates_need_no_centring(hcov):
    corner = np.array([5e5, 5.7e6])
    problem = files(SITES + corner, VALUES, CELLS + corner)
    run = hcov(f"krige {problem} {KERNEL} --noise 0.01 --drift quadratic {WAYS[0]}")
    exact = in_the_plane("quadratic")
    assert np.linalg.norm(run["mean"] - exact.mean) <= 1e-4 * np.sqrt(len(CELLS)) * exact.mean.std()
    assert run["variance"] == pytest.approx(exact.variance, abs=0.8e-4)


@pytest.mark.parametrize(
    ("expression", "kernel", "noise", "drift"),
    [
        ("thin_plate", thin_plate, 0, "linear"),
        ("thin_plate", thin_plate, 0.01, "quadratic"),
        ("linear(variance=0.3)", radial(lambda r: -0.3 * r), 0, "constant"),
        ("power(1.5,length=2)", radial(lambda r: -(r**1.5), 2), 0.01, "constant"),
        ("gaussian(length=1.5)", radial(lambda r: np.exp(-r * r), 1.5), 1e-4, "constant"),
        ("spherical(length=2)", radial(lambda r: (r < 1) * (1 - 1.5 * r + r**3 / 2), 2), 0, "none"),
    ],
)
def test_other_covariances(hcov, expression, kernel, noise, drift):
    values = measure(SITES, noise)
    run = hcov(
        f"krige {files(SITES, values)} {GRID} --kernel {expression} --noise {noise} "
        f"--drift {drift} {WAYS[0]}"
    )
    krige(kernel, SITES, values, CELLS, noise, drift).check(run)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(
    ("expression", "kernel"),
    [
        ("thin_plate", thin_plate),
        ("multiquadric(length=0.1)", radial(lambda r: np.hypot(1, r), 0.1)),
        ("logarithm", radial(np.log1p)),
    ],
)
def test_radial_bases_with_side_conditions(hcov, expression, kernel, solver):
    values = measure(SITES)
    run = hcov(
        f"krige {files(SITES, values)} {GRID} --kernel {expression} --drift linear --method h2 "
        f"--solver {solver}"
    )
    krige(kernel, SITES, values, CELLS, 0, "linear").check(run)


def test_many_targets_around_clustered_sites(hcov):
    rng = np.random.default_rng(4)
    sites = np.vstack([rng.uniform(0, 10, (1200, 2)), rng.normal([2, 7], 0.05, (400, 2))])
    values, axes = measure(sites, 0.01), [(-3, 13, 120), (-3, 13, 120)]
    run = hcov(
        f"krige {files(sites, values)} {dense.grid_option(axes)} --kernel exponential(length=2) "
        f"--noise 0.01 --drift linear {WAYS[0]}"
    )
    some = slice(None, None, 71)
    exact = krige(matern(0.5, 2), sites, values, dense.centres(axes)[some], 0.01, "linear")
    assert (run["mean"][some] - exact.mean).std() <= 1e-4 * exact.mean.std()
    assert run["mean"][some].mean() == pytest.approx(exact.mean.mean(), abs=1e-4)
    assert run["variance"][some] == pytest.approx(exact.variance, abs=1e-4)


@pytest.mark.parametrize(
    ("expression", "kernel", "gridded"),
    [
        ("exponential(length=2)", matern(0.5, 2), False),
        ("exponential(length=2)", matern(0.5, 2), True),
        ("thin_plate", thin_plate, False),
    ],
)
def test_sizes_at_which_the_cross_product_is_compressed(hcov, expression, kernel, gridded):
    """The data are made from known weights, so the answer needs no dense solve."""
    rng = np.random.default_rng(5)
    axes = [(-1, 11, 200), (-1, 11, 200)]
    cells = dense.centres(axes)
    sites = rng.choice(cells, 6000, replace=False) if gridded else rng.uniform(0, 10, (6000, 2))
    trend, drift = polynomial(sites[:400], "linear"), np.array([5, 0.3, -0.2])
    weights = rng.standard_normal(400) / 20
    weights -= trend @ np.linalg.lstsq(trend, weights)[0]

    def field(points):
        return kernel(points, sites[:400]) @ weights + polynomial(points, "linear") @ drift

    values = field(sites)
    values[:400] += 0.01 * weights
    run = hcov(
        f"krige {files(sites, values)} {dense.grid_option(axes)} --kernel {expression} "
        "--noise 0.01 --drift linear"
    )
    exact = field(cells[::7])
    assert np.sqrt(np.mean((run["mean"][::7] - exact) ** 2)) <= 1e-4 * exact.std()
    assert dense.relative_error(run["drift"], drift) <= 1e-4
    assert run.report["warnings"] == []


def test_new_targets_and_new_data_reuse_the_factorization(hcovd, plane):
    server = hcovd()
    options = f"{KERNEL} --noise 0.01 {WAYS[0]}"
    assert server.hcov(f"{plane} --noise 0.01 {WAYS[0]}").report["cache"] == "built"
    targets, values = CELLS[::3] + 0.1, VALUES + np.cos(SITES[:, 1])
    run = server.hcov(f"krige {files(SITES, values, targets)} {options}")
    assert krige(COVARIANCE, SITES, values, targets, 0.01).check(run).report["cache"] == "memory"


def test_no_change_of_the_model_is_served_from_the_cache(hcovd):
    server = hcovd()
    first = {"sites": SITES[:200], "noise": 0.01, "drift": "constant", "length": 2, "variance": 1}
    moved = np.vstack([[6, 3], SITES[1:200]])
    changes = [
        {"noise": 0.1},
        {"drift": "linear"},
        {"length": 3},
        {"variance": 4},
        {"sites": moved},
    ]
    for change in [{}, *changes, {}]:
        sites, noise, drift, length, variance = (first | change).values()
        run = server.hcov(
            f"krige {files(sites, VALUES[:200])} {GRID} --noise {noise} --drift {drift} "
            f"--kernel exponential(length={length},variance={variance}) --variance"
        )
        krige(matern(0.5, length, variance), sites, VALUES[:200], CELLS, noise, drift).check(run)


def test_a_published_model_gives_the_targets(hcovd):
    server = hcovd()
    server.hcov(f"cache publish --name aquifer {GRID} {KERNEL}", out=None)
    run = server.hcov(f"krige {files(SITES, VALUES)} --model aquifer --noise 0.01 --variance")
    in_the_plane().check(run)
