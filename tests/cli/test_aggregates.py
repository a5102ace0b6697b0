"""Aggregates of `invert` and `krige`, against the dense posterior."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

from tests.cli import dense, dense_kriging
from tests.cli.dense_aggregates import aggregated, table

AXES = [(-0.5, 7.5, 64), (-4, 1, 40)]
CELL = 0.125**2
GRID = dense.grid_option(AXES)
MODEL = f"{GRID} --kernel exponential(length=2,variance=0.8)"
RAYS = 60
SURVEY = "--rays rays.npy --obs y.npy --noise 0.01"


def save(**arrays):
    for name, values in arrays.items():
        np.save(f"{name}.npy", values)


@pytest.fixture(scope="module")
def _tomography():
    rng = np.random.default_rng(5)
    rays = rng.uniform([-0.5, -4, -0.5, -4], [7.5, 1, 7.5, 1], (RAYS, 4))
    points = dense.centres(AXES)
    x, z = points.T
    h = dense.ray_lengths(AXES, rays)
    y = h @ (5 + np.sin(x) + z / 2) + 0.1 * rng.standard_normal(RAYS)
    y[[3, 17]] = np.nan
    # A mean, a total, a contrast, one cell, weights of both signs, and nothing.
    a = np.array(
        [
            np.full(len(x), 1 / len(x)),
            CELL * (np.hypot(x - 2, z + 1) < 1),
            CELL * ((x < 1) * 1.0 - (x > 6)),
            np.arange(len(x)) == 777,
            rng.standard_normal(len(x)) / 50,
            np.zeros(len(x)),
        ]
    )
    q = dense.exponential(points, 2, 0.8)
    return SimpleNamespace(rays=rays, points=points, q=q, h=h, y=y, a=a, r=0.01 * np.eye(RAYS))


@pytest.fixture
def case(_tomography):
    c = _tomography
    save(rays=c.rays, y=c.y, a=c.a)

    def exact(a=c.a, q=c.q, r=c.r, y=c.y, drift="constant", **options):
        return aggregated(a, q, c.h, r, y, dense_kriging.polynomial(c.points, drift), **options)

    return SimpleNamespace(**vars(c), exact=exact)


@pytest.mark.parametrize(
    ("method", "solver", "drift"),
    [
        ("dense", "direct", "none"),
        ("fft", "direct", "constant"),
        ("h2", "direct", "linear"),
        ("h", "direct", "constant"),
        ("hodlr", "direct", "none"),
        ("fft", "iterative", "linear"),
        ("h2", "iterative", "none"),
    ],
)
def test_each_method_and_solver(hcov, case, method, solver, drift):
    options = f"--method {method} --solver {solver} --drift {drift} --prior-mean 4"
    run = hcov(f"invert {MODEL} {SURVEY} {options} --aggregate a.npy")
    assert (run.report["method"], run.report["solver"]) == (method, solver)
    exact = case.exact(drift=drift, prior_mean=4.0)
    exact.check(run)
    exact.check_diagnostics(run, with_freedom=solver == "direct")
    assert "chi-square" in run.stdout


@pytest.mark.parametrize("tolerance", [1e-2, 1e-8])
def test_tolerance_reaches_the_aggregates(hcov, case, tolerance):
    run = hcov(f"invert {MODEL} {SURVEY} --method h2 --tol {tolerance} --aggregate a.npy")
    case.exact().check(run, tolerance)


def test_a_total_that_nearly_cancels_tightens_the_operator(hcov, case):
    # Its error counts against its own small size, which the field's tolerance does not ensure.
    field = case.exact(a=np.eye(len(case.q))[[100, 2000]]).mean
    a = np.zeros((1, len(case.q)))
    a[0, [100, 2000]] = 1.001 * field[1], -field[0]
    save(a=a)
    line = f"invert {MODEL} {SURVEY} --method h2"
    for solver in ("direct", "iterative"):
        case.exact(a=a).check(hcov(f"{line} --solver {solver} --aggregate a.npy"))


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_generalized_covariance(hcov, case, solver):
    line = f"invert {GRID} --kernel linear(length=1) {SURVEY} --aggregate a.npy --method h2"
    exact = case.exact(q=-cdist(case.points, case.points), generalized=True)
    exact.check(hcov(f"{line} --solver {solver}"))
    assert "drift" in hcov(f"{line} --solver {solver} --drift none", status=2).stderr


def test_scale_full_noise_and_a_sparse_matrix(hcov, case):
    scale = (1 + case.points[:, 0] / 4) * (case.points[:, 1] < 0.5)
    r = 0.01 * dense.exponential(np.arange(RAYS)[:, None], 3)
    save(scale=scale, r=r)
    scipy.sparse.save_npz("a.npz", scipy.sparse.csr_array(case.a))
    survey = "--rays rays.npy --obs y.npy --noise r.npy"
    run = hcov(f"invert {MODEL} {survey} --scale scale.npy --aggregate a.npz --method h2")
    exact = case.exact(q=scale[:, None] * case.q * scale, r=r)
    exact.check(run)
    exact.check_diagnostics(run)


def test_regions_with_any_labels(hcov, case):
    labels = np.floor(case.points[:, 0] / 2) * 10
    labels[case.points[:, 1] > 0] = np.nan
    save(labels=labels)
    run = hcov(f"invert {MODEL} {SURVEY} --regions labels.npy")
    used = [-10, 0, 10, 20, 30]
    case.exact(a=np.array([CELL * (labels == label) for label in used])).check(run)
    rows = table(run)
    assert list(rows["region"]) == used
    assert np.allclose(rows["uncertainty_reduction"], 1 - rows["posterior_sd"] / rows["prior_sd"])


def test_many_aggregates_without_their_covariance(hcov, case):
    # Rows short enough to sum exact entries for, and after them some that are not.
    a = np.vstack([np.eye(len(case.q))[::5] + np.eye(len(case.q))[2::5], case.a])
    scipy.sparse.save_npz("many.npz", scipy.sparse.csr_array(a))
    run = hcov(
        f"invert {MODEL} {SURVEY} --method h2 --aggregate many.npz --no-aggregate-covariance"
    )
    case.exact(a=a).check(run, with_covariance=False)


def test_more_aggregates_than_one_block_holds(hcov):
    cells = 70_000
    picked = np.array([5, 30_000, 69_990])
    h = scipy.sparse.csr_array((np.ones(3), (np.arange(3), picked)), shape=(3, cells))
    scipy.sparse.save_npz("h.npz", h)
    save(y=[1.0, 2, 4], areas=np.full(cells, 3.0))
    model = f"--grid 0:{cells}:{cells} --kernel exponential(length=3000)"
    survey = "--operator h.npz --obs y.npy --noise 0.1 --variance"
    run = hcov(f"invert {model} {survey} --areas areas.npy --no-aggregate-covariance")
    cross = np.vstack([np.exp(-np.abs(picked[:, None] - np.arange(cells)) / 3000), np.ones(cells)])
    system = np.column_stack([cross[:, picked] + 0.1 * np.eye(4, 3), [1, 1, 1, 0]])
    variance = 1 - (cross * np.linalg.solve(system, cross)).sum(axis=0)
    assert np.allclose(table(run)["posterior_sd"], 3 * np.sqrt(variance), rtol=1e-8)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_sum_of_correlated_cells_without_data(hcov, solver):
    save(h=np.ones((1, 100)), y=[np.nan])
    model = "--grid 0:100:100 --kernel exponential(length=10) --drift none"
    survey = f"--operator h.npy --obs y.npy --noise 1 --solver {solver}"
    run = hcov(f"invert {model} {survey} --aggregate h.npy")
    assert round(float(np.sqrt(run["aggregate_covariance"].item())), 3) == 42.448
    assert run["aggregate_mean"].item() == 0
    assert "reduced_chi_square" not in run.report


def test_a_total_that_is_observed_exactly_has_no_variance(hcov, case):
    save(h=case.a[:3], known=[5.0, 16, -2])
    run = hcov(f"invert {MODEL} --operator h.npy --obs known.npy --aggregate h.npy")
    assert np.allclose(run["aggregate_mean"], [5, 16, -2])
    assert (table(run)["uncertainty_reduction"] > 1 - 1e-6).all()
    assert abs(run.report["signal_degrees_of_freedom"] - 3) < 1e-9
    assert not run.report["warnings"]


def test_a_negative_variance_is_an_error(hcov):
    q = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    save(q=q, h=[[1.0, 0, 0]], y=[1.0], a=[[1.0, -1, 1]])
    line = "invert --covariance q.npy --operator h.npy --obs y.npy --noise 1 --drift none"
    run = hcov(f"{line} --aggregate a.npy", status=None)
    assert "variance of aggregate 1 comes out as -" in run.stderr
    assert not (run.out / "aggregate_mean.npy").exists()


def test_degrees_of_freedom_of_many_observations(hcov):
    rng = np.random.default_rng(8)
    points = rng.uniform(0, 10, (1200, 2))
    h, noise = np.eye(1200)[:1100], rng.uniform(0.05, 0.5, 1100)
    y, a = rng.standard_normal(1100), rng.uniform(size=(600, 1200))
    save(points=points, h=h, noise=noise, y=y, a=a)
    model = "--points points.npy --kernel exponential(length=2) --drift linear"
    run = hcov(f"invert {model} --operator h.npy --obs y.npy --noise noise.npy --aggregate a.npy")
    x = dense_kriging.polynomial(points, "linear")
    exact = aggregated(a, dense.exponential(points, 2), h, np.diag(noise), y, x)
    exact.check(run)
    exact.check_diagnostics(run)


def test_cache_and_store_serve_new_data_but_not_other_aggregates(hcovd, case, tmp_path):
    server = hcovd(f"--store {tmp_path}/store")
    line = f"invert {MODEL} {SURVEY} --aggregate a.npy"
    assert server.hcov(line).report["cache"] == "built"
    save(y=2 * case.y)
    run = server.hcov(line)
    assert run.report["cache"] == "memory"
    case.exact(y=2 * case.y).check(run)
    server.restart()
    run = server.hcov(line)
    assert run.report["cache"] == "disk"
    case.exact(y=2 * case.y).check(run)
    save(a=case.a[::-1])
    run = server.hcov(line)
    assert run.report["cache"] == "built"
    case.exact(a=case.a[::-1], y=2 * case.y).check(run)


def test_too_many_aggregates_are_refused_with_an_estimate(hcovd, case):
    save(areas=np.ones(300 * 300))
    model = "--grid -0.5:7.5:300,-4:1:300 --kernel exponential(length=2)"
    run = hcovd("--memory 1GiB").hcov(f"invert {model} {SURVEY} --areas areas.npy", status=None)
    assert "aggregates: 90000 of" in run.stderr
    assert "needs about" in run.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--aggregate short.npy", "a column for each of the 2560"),
        ("--aggregate a.npy --regions ones.npy", "give only one"),
        ("--regions halves.npy", "0.5 is not a label"),
        ("--regions none.npy", "every label is missing"),
        ("--regions ones.npy --areas negative.npy", "areas: -1 in row 1"),
        ("--regions ones.npy --areas none.npy", "areas: nan in row 1"),
        ("--windows 3", "--windows needs a prior with times"),
        ("--no-aggregate-covariance", "needs --aggregate"),
    ],
)
def test_bad_input(hcov, case, options, message):
    ones = np.ones(len(case.q))
    save(short=case.a[:, 1:], ones=ones, halves=ones / 2, none=ones * np.nan, negative=-ones)
    assert message in hcov(f"invert {MODEL} {SURVEY} {options}", status=2).stderr


EXPONENTIAL = dense_kriging.matern(0.5, 2, 0.8)


@pytest.mark.parametrize(
    ("name", "kernel", "drift", "options", "count"),
    [
        ("exponential(length=2,variance=0.8)", EXPONENTIAL, "none", "", 200),
        ("exponential(length=2,variance=0.8)", EXPONENTIAL, "linear", "--method h2", 1500),
        (
            "exponential(length=2,variance=0.8)",
            EXPONENTIAL,
            "constant",
            "--method h2 --solver iterative",
            1500,
        ),
        ("linear(length=1)", lambda a, b: -cdist(a, b), "constant", "", 200),
    ],
)
def test_kriging(hcov, case, name, kernel, drift, options, count):
    rng = np.random.default_rng(2)
    sites = rng.uniform([-0.5, -4], [7.5, 1], (count, 2))
    sites[0] = case.points[777]
    y = 5 + np.sin(sites[:, 0]) + 0.2 * rng.standard_normal(count)
    y[4] = np.nan
    # Without the first and the fifth, some targets are in no aggregate.
    a = case.a if count > 200 else case.a[[1, 2, 3, 5]]
    save(sites=sites, y=y, a=a)
    model = f"{GRID} --kernel {name} --drift {drift} {options}"
    run = hcov(f"krige {model} --sites sites.npy --obs y.npy --noise 0.04 --aggregate a.npy")
    both = np.vstack([case.points, sites])
    exact = aggregated(
        np.hstack([a, np.zeros((len(a), count))]),
        kernel(both, both),
        np.eye(count, len(both), len(case.points)),
        0.04 * np.eye(count),
        y,
        dense_kriging.polynomial(both, drift),
        generalized=name.startswith("linear"),
    )
    exact.check(run)
    exact.check_diagnostics(run, with_freedom=False)


def test_kriging_a_well_known_total_with_a_scale(hcov, case):
    rng = np.random.default_rng(6)
    sites = rng.uniform([-0.5, -4], [3.5, 1], (1200, 2))
    both = np.vstack([case.points, sites])
    scale, cells = 2 + both[:, 1] / 4, len(case.points)
    y, inside = np.sin(sites[:, 1]), case.points[:, 0] < 3
    save(sites=sites, y=y, scale=scale[:cells], at_sites=scale[cells:])
    save(labels=np.where(inside, 1, np.nan))
    data = "--sites sites.npy --obs y.npy --noise 0.01 --scale scale.npy --site-scale at_sites.npy"
    run = hcov(f"krige {MODEL} {data} --method h2 --regions labels.npy")
    exact = aggregated(
        CELL * np.pad(inside, (0, len(sites)))[None],
        scale[:, None] * EXPONENTIAL(both, both) * scale,
        np.eye(len(sites), len(both), cells),
        0.01 * np.eye(len(sites)),
        y,
        np.ones((len(both), 1)),
    )
    exact.check(run)
    assert exact.covariance.item() < 1e-3 * exact.prior_variance.item()
    assert abs(run["aggregate_covariance"].item() / exact.covariance.item() - 1) < 1e-2


def test_cells_of_the_globe_sum_to_its_area(hcov):
    save(sites=[[10.0, 20], [100, -30]], y=[1.0, 1], north=np.arange(18 * 12) // 18 >= 8)
    model = "--grid -180:180:18,-90:90:12 --lonlat --kernel exponential(length=2000)"
    run = hcov(f"krige {model} --sites sites.npy --obs y.npy --regions north.npy")
    # A quarter of a sphere lies beyond 30°.
    assert np.allclose(run["aggregate_mean"], 4 * np.pi * 6371**2 * np.array([0.75, 0.25]))


@pytest.fixture
def fluxes():
    """7 uneven times on the 43 cells that a mask leaves of a lon/lat grid."""
    rng = np.random.default_rng(4)
    axes = [(-110, -70, 10), (25, 55, 5)]
    mask = rng.permutation(50) < 43
    cells = dense.centres(axes)[mask]
    times = np.cumsum(rng.uniform(0.5, 2, 7))
    in_space = dense_kriging.on_sphere(dense_kriging.matern(0.5, 900, 2))(cells, cells)
    q = np.kron(dense.exponential(times[:, None], 3), in_space)
    h = rng.uniform(size=(30, len(q))) * (rng.uniform(size=(30, len(q))) < 0.1)
    y = rng.standard_normal(30)
    save(mask=mask, times=times, h=h, y=y)
    line = (
        f"invert {dense.grid_option(axes)} --lonlat --mask mask.npy --times times.npy "
        "--kernel exponential(length=900,variance=2) --time-kernel exponential(length=3) "
        "--operator h.npy --obs y.npy --noise 0.2"
    )
    south, north = np.sin(np.radians([cells[:, 1] - 3, cells[:, 1] + 3]))
    return SimpleNamespace(
        line=line,
        areas=6371**2 * np.radians(4) * (north - south),
        exact=lambda a: aggregated(a, q, h, 0.2 * np.eye(30), y, np.ones((len(q), 1))),
    )


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_space_time_totals_by_window_and_region(hcov, server, fluxes, solver):
    regions = np.arange(43) % 3 + 1
    windows = np.array([2021, 2020, 2020, np.nan, 2021, 2021, 2020])
    durations = np.arange(1.0, 8)
    save(regions=regions, windows=windows, durations=durations)
    groups = "--regions regions.npy --windows windows.npy --durations durations.npy"
    run = hcov(f"{fluxes.line} {groups} --solver {solver} --server {server}")
    in_time = np.array([durations * (windows == year) for year in (2020, 2021)])
    in_space = np.array([fluxes.areas * (regions == region) for region in (1, 2, 3)])
    exact = fluxes.exact(np.kron(in_time / in_time.sum(axis=1, keepdims=True), in_space))
    exact.check(run)
    exact.check_diagnostics(run, with_freedom=solver == "direct")
    assert list(table(run)["window"]) == [2020] * 3 + [2021] * 3
    assert list(table(run)["region"]) == [1, 2, 3] * 2


@pytest.mark.parametrize("method", ["dense", "h2"])
def test_space_time_means_per_cell(hcov, fluxes, method):
    run = hcov(f"{fluxes.line} --windows 5 --method {method} --plot")
    in_time = np.array([[0.2] * 5 + [0] * 2, [0] * 5 + [0.5] * 2])
    fluxes.exact(np.kron(in_time, np.eye(43))).check(run)
    assert (run.out / "aggregate_sd.png").exists()
