"""Inversion through the user's forward model, against dense algebra."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.spatial.distance import cdist

import hcov
from tests.promise.gauss_newton import Mixture, Mode, averages
from tests.promise.test_parts import Dense
from tests.sweep.measures import draws_error, mean_error, variance_error

TOLERANCE = 1e-4


@pytest.fixture(scope="module")
def case():
    return Mixture()


@pytest.fixture(scope="module")
def mode(case):
    return case.mode()


@pytest.fixture(scope="module")
def large():
    """Enough for a far field."""
    case = Mixture(size=900)
    return case, case.mode()


FORMS = {
    "rows": lambda j: j,
    "columns": np.asfortranarray,
    "strided": lambda j: np.repeat(j, 2, axis=1)[:, ::2],
    "sparse": sparse.coo_array,
    "products": aslinearoperator,
}


@pytest.mark.parametrize("form", FORMS)
def test_mode_variance_totals_and_draws(large, form):
    case, mode = large
    totals = case.rng.random((3, len(case.q)))
    got = case.invert(
        case.prior(method="h2"),
        jacobian=lambda z: FORMS[form](case.jacobian(z)),
        variance=True,
        aggregates=totals,
        draws=300,
        seed=1,
    )
    assert got.converged
    assert got.report.method == "h2"
    assert mean_error(got.mean, mode.z, got.report.error_estimate) <= 1
    assert got.report.error_estimate <= TOLERANCE
    assert got.objective == pytest.approx(mode.objective, rel=1e-6)
    assert np.all(np.diff(got.history) <= 0)
    assert list(got.drift.values()) == pytest.approx(mode.drift, abs=1e-4)
    variance = mode.covariance.diagonal()
    assert variance_error(got.variance, variance, case.q.diagonal(), TOLERANCE) <= 1
    assert got.aggregates.mean == pytest.approx(totals @ mode.z, rel=1e-4)
    assert got.aggregates.covariance == pytest.approx(totals @ mode.covariance @ totals.T, rel=1e-3)
    assert draws_error(got.samples - got.mean[:, None], variance, TOLERANCE) <= 1


@pytest.mark.parametrize("way", ["jacobian", "products", "simulator"])
def test_correlated_noise_missing_data_and_a_trend(case, way):
    times = np.arange(len(case.y))[:, None]
    r = 1e-3 * np.exp(-cdist(times, times) / 4)
    y, mean = np.where(times[:, 0] % 7 == 3, np.nan, case.y), np.sin(5 * case.points[:, 0])
    exact = case.mode(y=y, r=r, x=np.c_[np.ones(len(case.q)), case.points], mean=mean)
    jacobians = {
        "jacobian": case.jacobian,
        "products": lambda z: aslinearoperator(case.jacobian(z)),
    }
    with pytest.warns(hcov.ServerWarning, match="dropped 9 of 60"):
        got = case.invert(
            observations=y,
            forward=lambda z: np.where(np.isnan(y), np.nan, case.forward(z)),
            jacobian=jacobians.get(way),
            noise=hcov.Covariance(times, "exponential(length=4,variance=1e-3)"),
            drift="linear",
            prior_mean=mean,
            solver="iterative" if way == "products" else "auto",
        )
    assert mean_error(got.mean, exact.z, TOLERANCE) <= 1
    assert list(got.drift.values()) == pytest.approx(exact.drift, abs=1e-3)
    assert got.objective == pytest.approx(exact.objective, rel=1e-6)


def test_many_observations_of_few_unknowns():
    case = Mixture(size=60, rows=3000, noise=1e-2)
    got, exact = case.invert(jacobian=case.sparse_jacobian, variance=True), case.mode()
    assert mean_error(got.mean, exact.z, TOLERANCE) <= 1
    assert variance_error(got.variance, exact.covariance.diagonal(), np.ones(60), TOLERANCE) <= 1


def test_the_iterative_solver_takes_the_same_steps(case, mode):
    got = case.invert(jacobian=case.sparse_jacobian, solver="iterative")
    assert got.report.solver == "iterative"
    assert mean_error(got.mean, mode.z, TOLERANCE) <= 1


def test_a_simulator_takes_more_modes_for_a_tighter_tolerance():
    case = Mixture(size=700, seed=3)
    exact, runs = case.mode(), []
    for tolerance in (0.2, 0.03):
        got = case.invert(case.prior(tolerance=tolerance, method="h2"), variance=True)
        assert mean_error(got.mean, exact.z, got.report.error_estimate) <= 1
        assert got.report.error_estimate <= tolerance
        assert np.mean(np.abs(got.variance - exact.covariance.diagonal())) <= tolerance
        runs.append((got.components, got.forward_runs))
    assert np.all(np.less(*runs))


def test_too_few_components_are_a_warning(case, mode):
    with pytest.warns(hcov.ServerWarning, match="components: 20 modes leave out too much"):
        got = case.invert(components=20)
    error = mean_error(got.mean, mode.z, 1)
    assert error / 1.5 <= got.report.error_estimate <= 4 * error


def test_a_simulator_that_looks_where_the_leading_modes_do_not():
    points = np.linspace(0, 1, 500)
    scale = np.where(points < 0.8, 100.0, 1.0)
    q = np.exp(-np.abs(points[:, None] - points) / 0.02) * np.outer(scale, scale)
    h, y = np.eye(500)[470::10], np.array([1.0, -1, 0.5])
    prior = hcov.Covariance(points, "exponential(length=0.02)", scale=scale, tolerance=0.05)
    got = hcov.invert_nonlinear(prior, lambda z: h @ z, y, noise=0.01, drift="none", prior_mean=0.1)
    exact = Mode(q, lambda z: h @ z, lambda _: h, y, 0.01, np.empty((500, 0)), 0.1)
    assert mean_error(got.mean, exact.z, 0.05) <= 1


@pytest.mark.parametrize("pool", ["threads", "futures", "fork", "spawn"])
def test_runs_go_through_any_map(pool):
    case = Mixture(size=30, rows=10)
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context(pool))
        if pool in ("fork", "spawn")
        else ThreadPoolExecutor(2)
    ) as workers:
        counts = []

        def spread(run, fields):
            counts.append(len(fields))
            if pool == "futures":
                return [workers.submit(run, field) for field in fields]
            return workers.map(run, fields)

        got = case.invert(map=spread)
    assert sum(counts) == got.forward_runs
    assert max(counts) > 10
    assert np.array_equal(got.mean, case.invert().mean)


@pytest.mark.parametrize("raises", [True, False])
def test_a_failed_trial_shortens_the_step(raises):
    case, failures = Mixture(seed=2), []

    def forward(z):
        if z.max() > exact.z.max() + 0.5:
            failures.append(z)
            if raises:
                raise RuntimeError("no convergence")
            return np.full(len(case.y), np.nan)
        return case.h @ np.exp(z)

    def jacobian(z):
        return case.h * np.exp(z)

    y = np.exp(case.y)
    exact = Mode(case.q, lambda z: case.h @ np.exp(z), jacobian, y, case.noise)
    got = case.invert(forward=forward, observations=y, jacobian=jacobian, start=-2.0)
    assert failures
    assert mean_error(got.mean, exact.z, TOLERANCE) <= 1


def test_a_failure_at_the_start_shows_the_user_s_traceback(case):
    def my_simulator(_):
        raise KeyError("no licence")

    with pytest.raises(
        hcov.InvalidArgumentError, match=r"(?s)in my_simulator.*no licence"
    ) as raised:
        case.invert(forward=my_simulator)
    assert isinstance(raised.value.__cause__, KeyError)
    assert raised.value.last_iterate is None
    with pytest.raises(hcov.InvalidArgumentError, match="nan for observation 1 at the start"):
        case.invert(forward=lambda _: case.y * np.nan)


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_an_interrupted_run_goes_on_from_its_last_iterate(case, mode, error):
    seen = []

    def jacobian(z):
        if len(seen) == 3:
            raise error
        return case.jacobian(z)

    with pytest.raises(error) as raised:
        case.invert(jacobian=jacobian, callback=seen.append)
    assert [iterate.step for iterate in seen] == [1, 2, 3]
    assert np.array_equal(raised.value.last_iterate, seen[-1])
    rest = case.invert(jacobian=case.jacobian, start=raised.value.last_iterate)
    assert mean_error(rest.mean, mode.z, TOLERANCE) <= 1
    assert rest.objective == pytest.approx(mode.objective, rel=1e-6)
    assert rest.jacobians < case.invert(jacobian=case.jacobian).jacobians


@pytest.mark.parametrize("has_jacobian", [True, False])
def test_a_rough_start(case, mode, has_jacobian):
    start = np.random.default_rng(0).normal(0, 2, len(case.q))
    got = case.invert(jacobian=case.jacobian if has_jacobian else None, start=start)
    assert mean_error(got.mean, mode.z, TOLERANCE) <= 1
    assert got.objective == pytest.approx(mode.objective, rel=1e-6)


def test_a_run_that_does_not_converge_says_so(case):
    with pytest.warns(hcov.ServerWarning, match="no convergence in 2 steps"):
        got = case.invert(jacobian=case.jacobian, max_steps=2)
    assert not got.converged
    assert len(got.history) == 3
    with pytest.warns(hcov.ServerWarning, match="no step lowers the objective.*Jacobian"):
        got = case.invert(jacobian=lambda z: -case.jacobian(z))
    assert not got.converged
    assert got.report.error_estimate > 0.1


def test_data_that_the_prior_mean_fits(case):
    got = case.invert(observations=case.forward(np.zeros(len(case.q))), jacobian=case.jacobian)
    assert got.converged
    assert np.abs(got.mean).max() < 1e-12


def test_jacobians_are_not_kept(hcovd, tmp_path):
    case, store = Mixture(size=3000, rows=200), tmp_path / "store"
    with hcov.Client(hcovd(f"--store {store}").address) as own:
        case.invert(case.prior(client=own, method="h2"), jacobian=case.jacobian, variance=True)
        assert {entry.kind for entry in own.entries()} == {"operator"}
    sizes = [file.stat().st_size for file in store.rglob("*") if file.is_file()]
    assert sizes
    assert not [size for size in sizes if 0 <= size - case.h.nbytes < 4096]


def test_a_matrix_free_h():
    rng = np.random.default_rng(5)
    points = rng.random((1500, 2))
    q, h = np.exp(-cdist(points, points) / 0.3), averages(rng, points, 900, 0.2)
    y, products = h @ np.sin(9 * points[:, 0]) + 0.3 * rng.standard_normal(900), []
    operator = LinearOperator(
        h.shape,
        lambda x: products.append(x) or h @ x,
        lambda x: products.append(x) or x @ h,
        dtype=float,
    )
    prior = hcov.Covariance(points, "exponential(length=0.3)", method="h2")
    exact = Dense.of(q, h, 0.1 * np.eye(900), np.ones((1500, 1)), y)
    exact.check(hcov.invert(prior, hcov.Survey(operator, noise=0.1), y))
    assert len(products) < 300
    exact.check(hcov.invert(prior, hcov.Survey(operator, noise=0.1), y, variance=True))


def test_a_matrix_free_part_beside_a_baseline(case):
    lines = np.c_[np.linspace(0, 1, 60), np.linspace(1, 0, 60)]
    prior = hcov.Blocks(flux=case.prior(), baseline=hcov.Covariance.from_matrix(np.eye(2)))
    free, formed = (
        hcov.invert(
            prior, hcov.Survey({"flux": h, "baseline": lines}, noise=0.01, drift="none"), case.y
        )
        for h in (aslinearoperator(case.h), case.h)
    )
    for name in prior.parts:
        assert mean_error(free[name].mean, formed[name].mean, TOLERANCE) <= 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda _: {"noise": 0.0}, "noise: 0 for observation 1.*must be positive"),
        (lambda _: {"forward": lambda z: z}, r"forward: it returned shape \(300,\)"),
        (lambda _: {"forward": lambda _: None}, "forward: it returned None"),
        (lambda _: {"forward": 3}, "forward: a int; it must be a function"),
        (
            lambda c: {"forward": lambda z: c.forward(z).round(1)},
            "forward: its results do not change",
        ),
        (lambda c: {"jacobian": lambda _: c.h.T}, r"jacobian: it returned shape \(300, 60\)"),
        (lambda c: {"jacobian": lambda _: c.h * np.nan}, "jacobian: nan in row 1"),
        (
            lambda c: {"jacobian": lambda _: sparse.csr_array(c.h) * np.inf},
            "jacobian: inf in row 1",
        ),
        (
            lambda c: {"jacobian": lambda _: LinearOperator(c.h.shape, c.h.dot)},
            "both matvec and rmatvec",
        ),
        (
            lambda c: {
                "jacobian": lambda _: LinearOperator(c.h.shape, c.h.dot, lambda y: 2 * y @ c.h)
            },
            "jacobian: its transposed product is not the transpose",
        ),
        (lambda c: {"jacobian": c.jacobian, "components": 5}, "components: given with a Jacobian"),
        (lambda _: {"start": np.zeros(7)}, "start: .*7"),
        (lambda _: {"start": -1.0, "transform": "log"}, "start: -1 in row 1.*positive"),
        (lambda _: {"transform": "exp"}, "transform: 'exp'"),
        (lambda _: {"transform": (1, 0)}, "transform: from 1 to 0"),
        (lambda _: {"map": lambda _run, _fields: []}, "map: it gave 0 results for 1"),
    ],
)
def test_bad_input(case, change, message):
    with pytest.raises(hcov.InvalidArgumentError, match=message):
        case.invert(**change(case))
