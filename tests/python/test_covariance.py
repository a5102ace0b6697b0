"""Kernels and the covariance operator, against dense algebra."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, cg, eigsh
from scipy.spatial.distance import cdist

import hcov
from hcov import kernels
from tests.cli import dense
from tests.cli.dense import relative_error
from tests.python.cases import KERNEL, LENGTH, Scattered

pytestmark = pytest.mark.usefixtures("client")

CASE = Scattered()
FEW = CASE.points[:40]
RHO = cdist(FEW, FEW) / 0.5


def entries(kernel):
    return hcov.Covariance(FEW, kernel) @ np.eye(len(FEW))


@pytest.mark.parametrize(
    ("family", "shape", "exact"),
    [
        ("exponential", (), np.exp(-RHO)),
        ("gaussian", (), np.exp(-(RHO**2))),
        ("matern", (1.5,), (1 + np.sqrt(3) * RHO) * np.exp(-np.sqrt(3) * RHO)),
        ("spherical", (), (1 - 1.5 * RHO + 0.5 * RHO**3) * (RHO < 1)),
        ("inverse_quadric", (), 1 / (1 + RHO**2)),
        ("inverse_multiquadric", (), (1 + RHO**2) ** -0.5),
        ("inverse_distance", (0.2,), 1 / (RHO + 0.2)),
        ("linear", (), -RHO),
        ("power", (1.3,), -(RHO**1.3)),
        ("thin_plate", (), RHO**2 * np.log(RHO + (RHO == 0))),
        ("quadric", (), 1 + RHO**2),
        ("multiquadric", (), np.sqrt(1 + RHO**2)),
        ("logarithm", (), np.log1p(RHO)),
    ],
)
def test_kernel_families(family, shape, exact):
    kernel = getattr(kernels, family)(*shape, length=np.float32(0.5), variance=2)
    np.testing.assert_allclose(entries(kernel), 2 * exact, rtol=0, atol=1e-12)


def test_kernels_add_multiply_and_scale():
    a, b = kernels.exponential(length=0.5), hcov.Kernel("gaussian( variance = 3e+0, length=.5)")
    ea, eb, eye = np.exp(-RHO), 3 * np.exp(-(RHO**2)), np.eye(len(FEW))
    for kernel, exact in [
        (a + b * a, ea + eb * ea),
        (sum([a, b]) / 2, (ea + eb) / 2),
        ((a + b) * a, (ea + eb) * ea),
        (a * (a + kernels.nugget(0.1)), ea * (ea + 0.1 * eye)),
        (np.float64(2) * ((a + b) * (b + a) + b), 2 * ((ea + eb) ** 2 + eb)),
        (hcov.Kernel("nugget + gaussian()") * 4, 4 * (eye + np.exp(-(RHO**2) / 4))),
    ]:
        np.testing.assert_allclose(entries(kernel), exact, rtol=1e-13)


def test_anisotropy():
    turned = FEW @ np.array([[np.sqrt(3), -1], [1, np.sqrt(3)]]) / 2
    kernel = kernels.exponential(length=(0.5, 0.1), angle=30)
    np.testing.assert_allclose(entries(kernel), dense.exponential(turned, np.array([0.5, 0.1])))


def test_products():
    q, block = CASE.covariance(), CASE.points * [1, -3] + [-0.5, 1.5]
    CASE.check_product(q)
    assert q.report.method == "h2"
    assert q.report.error_estimate > 1e-14
    exact = CASE.matrix @ block
    for product in (q @ block, (block.T @ q).T, q.T @ block, q.rmatmat(block), (2 * q) @ block / 2):
        assert relative_error(product, exact) <= 1e-6
    assert relative_error(q.matvec(block[:, :1]), exact[:, :1]) <= 1e-6
    assert relative_error(block[:, 0] @ q, exact[:, 0]) <= 1e-6
    assert CASE.check_product(pickle.loads(pickle.dumps(q))) == "memory"


def test_scipy_solvers_take_it():
    q, eye = CASE.covariance(tolerance=1e-8), sparse.identity(len(CASE.x))
    x, failed = cg(q + aslinearoperator(10 * eye), CASE.x, rtol=1e-8)
    assert not failed
    assert relative_error(CASE.matrix @ x + 10 * x, CASE.x) <= 1e-6
    largest = np.linalg.eigvalsh(CASE.matrix)[-2:]
    np.testing.assert_allclose(eigsh(q, 2)[0], largest, rtol=1e-6)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_solve(solver):
    q, noise = CASE.covariance(), np.linspace(0.1, 0.2, len(CASE.x))
    x = q.solve(CASE.x, noise=sparse.diags_array(noise), solver=solver)
    assert relative_error(CASE.matrix @ x + noise * x, CASE.x) <= 1e-6
    assert q.report.solver == solver
    assert q.report.residual <= 1e-6


def test_logdet():
    exact = np.linalg.slogdet(CASE.matrix + 0.1 * np.eye(len(CASE.x)))[1]
    assert CASE.covariance().logdet(noise=0.1) == pytest.approx(exact, abs=1e-6 * len(CASE.x))


def test_project():
    q, size = CASE.covariance(), len(CASE.x)
    left = sparse.random(30, size, density=0.1, format="coo", random_state=1)
    right = np.random.default_rng(2).standard_normal((3, size))
    assert relative_error(left @ q, left @ CASE.matrix) <= 1e-6
    assert relative_error(q.project(left), left @ CASE.matrix @ left.T) <= 1e-6
    assert relative_error(q.project(left, right), left @ CASE.matrix @ right.T) <= 1e-6


def test_eigenmodes():
    q, weights = CASE.covariance(), np.linspace(1, 2, len(CASE.x))
    exact = np.linalg.eigvalsh(CASE.matrix * np.sqrt(np.outer(weights, weights)))[::-1]
    found = q.eigenmodes(5, weights=weights)
    np.testing.assert_allclose(found.eigenvalues, exact[:5], rtol=0, atol=1e-6 * exact[0])
    image = CASE.matrix @ (weights[:, None] * found.modes)
    assert relative_error(image, found.modes * exact[:5]) <= 1e-3
    assert found.captured == pytest.approx(exact[:5].sum() / exact.sum(), abs=1e-5)
    half = q.eigenmodes(energy=0.5, mass=sparse.diags_array(weights))
    assert len(half.eigenvalues) == 1 + np.searchsorted(np.cumsum(exact), exact.sum() / 2)


def test_samples():
    q = hcov.Covariance(FEW, KERNEL)
    draws = q.sample(4000, seed=1, prior_mean=np.arange(40))
    # The standard errors are at most 0.016 and 0.023.
    np.testing.assert_allclose(draws.mean(axis=1), np.arange(40), rtol=0, atol=0.08)
    np.testing.assert_allclose(np.cov(draws), CASE.matrix[:40, :40], rtol=0, atol=0.12)
    np.testing.assert_array_equal(q.sample(seed=7), q.sample(seed=7))
    assert not np.allclose(q.sample(), q.sample())
    generator = np.random.default_rng(0)
    assert not np.allclose(q.sample(seed=generator), q.sample(seed=generator))


def test_space_time_on_a_grid():
    axes, times = [(0, 1, 5), (2, 3, 4)], np.array([0, 1, 3.5])
    grid = hcov.Grid(*axes)
    np.testing.assert_allclose(grid.points, dense.centres(axes))
    space, time = (
        dense.exponential(dense.centres(axes), LENGTH),
        dense.exponential(times[:, None], 2),
    )
    scale = np.random.default_rng(0).uniform(1, 2, (3, 4, 5))
    exact = np.kron(time, space) * np.outer(scale, scale)
    for q in (
        hcov.Covariance(
            grid, KERNEL, times=times, time_kernel="exponential(length=2)", scale=scale
        ),
        hcov.Covariance.from_matrix(space, time_covariance=time, scale=scale.ravel()),
    ):
        np.testing.assert_allclose(q @ np.eye(60), exact, rtol=1e-10)


def test_lonlat():
    q = hcov.Covariance([[0, 0], [90, 0]], kernels.exponential(length=6371), lonlat=True)
    np.testing.assert_allclose(q @ [1, 0], [1, np.exp(-np.sqrt(2))])


def test_a_result_of_many_chunks():
    block = np.random.default_rng(0).standard_normal((40, 10_000))
    assert (
        relative_error(hcov.Covariance(FEW, KERNEL) @ block, CASE.matrix[:40, :40] @ block) < 1e-12
    )


def test_prepare_builds_ahead():
    case = Scattered(seed=11)
    assert case.covariance().prepare().cache == "built"
    assert case.check_product(case.covariance()) == "memory"


@pytest.mark.parametrize("batch", [(5,), (1,), (3,), (2, 5)])
def test_matvec_takes_a_batch_of_rows(batch):
    rng = np.random.default_rng(0)
    points, rows = rng.uniform(size=(5, 2)), rng.normal(size=(*batch, 5))
    exact = rows @ np.exp(-np.linalg.norm(points[:, None] - points, axis=2))
    q = hcov.Covariance(points, "exponential")
    for product in (q.matvec, q.rmatvec, q._matvec):
        np.testing.assert_allclose(product(rows), exact)
