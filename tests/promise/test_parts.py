"""Sums, blocks, structured noise, joint surveys and diagnostics, against dense algebra."""

import pickle

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.spatial.distance import cdist

import hcov
import hcov.xarray
from tests.sweep.measures import mean_error, norm_error, variance_error

TOLERANCE = 1e-4
GRID = hcov.Grid((0, 1, 40), (0, 1, 30))


def exponential(a, b, length):
    return np.exp(-cdist(a, b) / length)


class Dense:
    """The posterior from Ψ = H Q Hᵀ + R, Q Hᵀ, X and F = H X."""

    def __init__(self, q, cross, psi, x, seen, y):
        inverse = np.linalg.inv(psi)
        self.drift_covariance = np.linalg.inv(seen.T @ inverse @ seen)
        self.drift = self.drift_covariance @ seen.T @ inverse @ y
        self.weights = inverse @ (y - seen @ self.drift)
        self.mean = x @ self.drift + cross @ self.weights
        left = x - cross @ inverse @ seen
        self.covariance = q - cross @ inverse @ cross.T + left @ self.drift_covariance @ left.T
        determinants = [
            np.linalg.slogdet(m)[1] for m in (psi, self.drift_covariance, seen.T @ seen)
        ]
        constant = (len(y) - x.shape[1]) * np.log(2 * np.pi)
        self.log_likelihood = -(constant + np.dot(determinants, [1, -1, -1]) + y @ self.weights) / 2
        self.prior = q.diagonal()

    @classmethod
    def of(cls, q, h, r, x, y):
        return cls(q, q @ h.T, h @ q @ h.T + r, x, h @ x, y)

    def check(self, got):
        assert mean_error(got.mean, self.mean, TOLERANCE) <= 1
        if got.variance is not None:
            assert (
                variance_error(got.variance, self.covariance.diagonal(), self.prior, TOLERANCE) <= 1
            )


class Flux:
    """Two terms of a field, and a baseline."""

    def __init__(self, seed=0, size=1400, rows=150):
        self.rng = rng = np.random.default_rng(seed)
        self.points, self.scale = rng.random((size, 2)), rng.uniform(0.5, 2, size)
        self.short = hcov.Covariance(
            self.points, "exponential(length=0.05)", scale=self.scale, method="h2"
        )
        self.long = hcov.Covariance(self.points, "exponential(length=0.5)", method="h2")
        self.baseline = hcov.Covariance.from_matrix(4 * np.eye(3) + 1)
        self.prior = hcov.Blocks(flux=self.short + 3 * self.long, baseline=self.baseline)
        self.field = np.outer(self.scale, self.scale) * exponential(self.points, self.points, 0.05)
        self.field += 3 * exponential(self.points, self.points, 0.5)
        self.q = linalg.block_diag(self.field, 4 * np.eye(3) + 1)
        near = cdist(rng.random((rows, 2)), self.points) < 0.08
        self.by_part = {"flux": sparse.csr_array(near / 20), "baseline": rng.random((rows, 3))}
        self.h = np.hstack([near / 20, self.by_part["baseline"]])
        self.x = np.r_[np.ones(size), np.zeros(3)][:, None]
        self.y = self.h @ linalg.cholesky(self.q, lower=True) @ rng.standard_normal(size + 3)
        self.y += 0.2 * rng.standard_normal(rows)

    def survey(self, noise=0.04):
        return hcov.Survey(self.by_part, noise=noise, drift={"flux": "constant"})


@pytest.fixture(scope="module")
def flux():
    return Flux()


def test_products_solves_and_modes_of_parts(flux):
    b = flux.rng.standard_normal(len(flux.q))
    assert norm_error(flux.prior @ b, flux.q @ b, 1e-6) <= 1
    assert norm_error(flux.prior.project(flux.h), flux.h @ flux.q @ flux.h.T, 1e-6) <= 1
    system = flux.q + 0.1 * np.eye(len(b))
    for solver in ("direct", "iterative"):
        assert norm_error(system @ flux.prior.solve(b, noise=0.1, solver=solver), b, 1e-6) <= 1
    assert flux.prior.logdet(noise=0.1) == pytest.approx(
        np.linalg.slogdet(system)[1], abs=1e-6 * len(b)
    )
    exact = np.linalg.eigvalsh(flux.q)[::-1][:12]
    np.testing.assert_allclose(flux.prior.eigenmodes(12).eigenvalues, exact, atol=1e-4 * exact[0])


def test_draws_of_equal_terms_are_independent():
    one = hcov.Covariance(GRID, "exponential(length=0.02)")
    draws = hcov.Blocks(a=one + one, b=one).sample(40, seed=1)
    a, b = draws[: GRID.size], draws[GRID.size :]
    assert [a.var(), b.var()] == pytest.approx([2, 1], rel=0.05)
    assert abs(np.mean(a * b)) < 0.05


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_results_come_by_part(flux, solver):
    west = flux.points[:, 0] < 0.5
    totals = {"baseline": np.ones(3), "flux": hcov.Groups(regions=np.where(west, "west", "east"))}
    got = hcov.invert(
        flux.prior, flux.survey(), flux.y + 5 * flux.h[:, -3:].sum(1), prior_mean={"baseline": 5},
        variance=solver == "direct", aggregates=totals, solver=solver,
    )  # fmt: skip
    exact = Dense.of(flux.q, flux.h, 0.04 * np.eye(150), flux.x, flux.y)
    exact.mean[-3:] += 5
    exact.check(got)
    assert mean_error(got["baseline"].mean, exact.mean[-3:], TOLERANCE) <= 1
    assert got["flux"].prior.shape == (1400, 1400)
    assert got["flux"].drift == pytest.approx({"constant": exact.drift[0]}, rel=1e-3)
    assert got["baseline"].drift == {}
    a = linalg.block_diag(np.array([~west, west], float), np.ones((1, 3)))
    assert [(part, region) for part, _, region in got.aggregates.labels] == [
        ("flux", "east"), ("flux", "west"), ("baseline", None),
    ]  # fmt: skip
    covariance = a @ exact.covariance @ a.T
    sizes = np.sqrt(covariance.diagonal())
    assert np.abs((got.aggregates.covariance - covariance) / np.outer(sizes, sizes)).max() < 1e-2
    np.testing.assert_allclose(got["flux"].aggregates.mean, (a @ exact.mean)[:2], rtol=1e-3)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_diagnostics(flux, solver):
    y = np.where(np.arange(150) == 7, np.nan, flux.y)
    a = np.c_[np.eye(3).repeat([400, 500, 500], axis=1), np.zeros((3, 3))]
    with pytest.warns(hcov.ServerWarning, match="dropped"):
        got = hcov.invert(flux.prior, flux.survey(), y, aggregates=a, solver=solver)
        y[:] = 0  # What is read later is of the data that were given.
        got = pickle.loads(pickle.dumps(got))
        found = got.log_likelihood, got.weights, got.drift_covariance
    kept = np.arange(150) != 7
    exact = Dense.of(flux.q, flux.h[kept], 0.04 * np.eye(149), flux.x, flux.y[kept])
    assert found[0] == pytest.approx(exact.log_likelihood, abs=TOLERANCE * 149)
    assert norm_error(found[1], np.insert(exact.weights, 7, 0), TOLERANCE) <= 1
    np.testing.assert_allclose(found[2], exact.drift_covariance, rtol=1e-3)


def test_the_averaging_kernel_of_totals(flux):
    a = np.c_[np.eye(3).repeat([400, 500, 500], axis=1), np.zeros((3, 3))]
    got = hcov.invert(
        flux.prior, hcov.Survey(flux.h, noise=0.04, drift="none"), flux.y, aggregates=a
    )
    after = Dense.of(flux.q, flux.h, 0.04 * np.eye(150), flux.x[:, :0], flux.y).covariance
    exact = np.eye(3) - a @ after @ a.T @ np.linalg.inv(a @ flux.q @ a.T)
    np.testing.assert_allclose(got.aggregates.averaging_kernel, exact, atol=1e-3)


def test_changing_one_term_rebuilds_only_that_one(client):
    own = Flux(1)
    survey = hcov.Survey(own.by_part["flux"], noise=0.04)
    hcov.invert(own.short + own.long, survey, own.y)
    before = {entry.id for entry in client.entries()}
    other = hcov.Covariance(own.points, "exponential(length=0.31)", method="h2")
    hcov.invert(own.short + other, survey, own.y)
    added = [entry.description for entry in client.entries() if entry.id not in before]
    assert any("0.31" in text for text in added)
    assert not any("0.05" in text and "0.31" not in text for text in added)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("kind", ["sparse", "kernel", "sum", "blocks"])
def test_structured_noise(flux, kind, solver):
    hours, white = np.arange(150.0)[:, None], sparse.identity(150, format="csr")
    kernel = hcov.Covariance(hours, "exponential(length=6,variance=0.04)")
    correlated = 0.04 * exponential(hours, hours, 6)
    banded = sparse.diags_array([0.01, 0.04, 0.01], offsets=[-1, 0, 1], shape=(150, 150))
    first, last = (
        hcov.Covariance.from_matrix(m) for m in (correlated[:50, :50], banded.tocsr()[50:, 50:])
    )
    noise, r = {
        "sparse": (banded, banded.toarray()),
        "kernel": (kernel, correlated),
        "sum": (
            kernel + 0.01 * hcov.Covariance.from_matrix(white),
            correlated + 0.01 * np.eye(150),
        ),
        "blocks": (
            hcov.Blocks(a=first, b=last),
            linalg.block_diag(correlated[:50, :50], banded.toarray()[50:, 50:]),
        ),
    }[kind]
    kept = np.arange(150) % 40 != 3
    with pytest.warns(hcov.ServerWarning, match="dropped"):
        got = hcov.invert(
            flux.prior,
            flux.survey(noise),
            np.where(kept, flux.y, np.nan),
            solver=solver,
            variance=solver == "direct",
        )
    Dense.of(flux.q, flux.h[kept], r[np.ix_(kept, kept)], flux.x, flux.y[kept]).check(got)


def test_sparse_noise_serves_every_call_that_took_it_densely(flux):
    q, h = exponential(flux.points, flux.points, 0.5), flux.by_part["flux"]
    r = sparse.diags_array([0.01, 0.04, 0.01], offsets=[-1, 0, 1], shape=(150, 150))
    calls = [
        lambda r: hcov.run_filter(flux.long, h, [flux.y, flux.y], noise=r).mean,
        lambda r: hcov.score_surveys(flux.long, [hcov.Survey(h, noise=r)]),
        lambda r: hcov.posterior_variance(flux.long, hcov.Survey(h, noise=r)),
        lambda r: (
            hcov.krige(flux.long, flux.points[:150] + 0.01, flux.y, noise=r, variance=True).std
        ),
    ]
    for call in calls:
        assert norm_error(call(r), call(r.toarray()), 2 * TOLERANCE) <= 1
    indefinite = sparse.diags_array([1.0, -3.0, 1.0], offsets=[-1, 0, 1], shape=q.shape)
    x = flux.long.solve(flux.scale, noise=indefinite)
    assert norm_error((q + indefinite) @ x, flux.scale, 1e-6) <= 1


def test_diagnostics_of_many_correlated_observations():
    rng, points = np.random.default_rng(5), np.linspace(0, 1, 100)[:, None]
    h, kept = np.eye(100)[rng.integers(100, size=1800)], rng.random(1800) < 0.9
    r = sparse.diags_array([0.3, 1, 0.3], offsets=[-1, 0, 1], shape=(1800, 1800))
    y = h @ np.sin(6 * points[:, 0]) + rng.standard_normal(1800)
    prior, survey = (
        hcov.Covariance(points, "exponential(length=0.3)"),
        hcov.Survey(sparse.csr_array(h), noise=r),
    )
    q = exponential(points, points, 0.3)
    exact = Dense.of(q, h[kept], r.toarray()[np.ix_(kept, kept)], np.ones((100, 1)), y[kept])
    with pytest.warns(hcov.ServerWarning, match="dropped"):
        arguments = prior, survey, np.where(kept, y, np.nan)
        assert "100 unknowns" in hcov.explain(hcov.invert, *arguments, variance=True).route
        got = hcov.invert(*arguments, variance=True)
        assert got.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-3)
        assert norm_error(got.weights[kept], exact.weights, TOLERANCE) <= 1
    exact.check(got)
    assert got.reduced_chi_square == pytest.approx(
        y[kept] @ exact.weights / (kept.sum() - 1), rel=1e-3
    )


def test_large_sparse_noise_is_never_made_dense():
    rng, rows, points = np.random.default_rng(2), 200_000, np.linspace(0, 1, 300)[:, None]
    h = sparse.csr_array((np.ones(rows), (np.arange(rows), rng.integers(300, size=rows))))
    block = 0.5 * np.eye(4) + 0.5
    r, weight = (
        sparse.kron(sparse.identity(rows // 4), m, "csr") for m in (block, np.linalg.inv(block))
    )
    y = h @ np.sin(6 * points[:, 0]) + rng.standard_normal(rows)
    q = hcov.Covariance(points, "exponential(length=0.3)")
    y[:4] = np.nan
    with pytest.warns(hcov.ServerWarning, match="dropped"):
        got = hcov.invert(q, hcov.Survey(h, noise=r, drift="none"), y, variance=True)
    h, weight, y = h[4:], weight[4:, 4:], y[4:]
    after = np.linalg.inv(
        np.linalg.inv(exponential(points, points, 0.3)) + (h.T @ weight @ h).toarray()
    )
    assert mean_error(got.mean, after @ (h.T @ (weight @ y)), TOLERANCE) <= 1
    assert variance_error(got.variance, after.diagonal(), np.ones(300), TOLERANCE) <= 1


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_rays_and_boreholes_together(solver):
    rng, cells = np.random.default_rng(3), GRID.points
    ends = np.c_[np.zeros(80), rng.random(80), np.ones(80), rng.random(80)]
    rays, sites = hcov.Rays(ends), np.c_[np.full(25, 0.4031), np.linspace(0, 1, 25)]
    h = rays.matrix(GRID).toarray()
    np.testing.assert_allclose(h.sum(1), np.hypot(1, ends[:, 3] - ends[:, 1]), rtol=1e-12)
    places = np.r_[cells, sites]
    q, whole = exponential(places, places, 0.2), linalg.block_diag(h, np.eye(25))
    r = np.diag(np.r_[np.full(80, 1e-3), np.full(25, 1e-2)])
    y = whole @ linalg.cholesky(q, lower=True) @ rng.standard_normal(len(q))
    x, n = np.c_[np.ones(len(q)), places], len(cells)
    exact = Dense(q[:n, :n], q[:n] @ whole.T, whole @ q @ whole.T + r, x[:n], whole @ x, y)
    surveys = [
        hcov.Survey(rays, noise=1e-3, drift="linear"),
        hcov.Survey(hcov.Sites(sites), noise=1e-2),
    ]
    prior = hcov.Covariance(GRID, "exponential(length=0.2)", method="fft")
    exact.check(
        hcov.invert(prior, surveys, [y[:80], y[80:]], solver=solver, variance=solver == "direct")
    )
    variance = hcov.posterior_variance(prior, surveys)
    assert variance_error(variance, exact.covariance.diagonal(), exact.prior, TOLERANCE) <= 1


def test_kriging_and_filtering_with_a_sum(flux):
    sites, y = flux.rng.random((200, 2)), flux.rng.standard_normal(200)
    prior = hcov.Covariance(flux.points, "exponential(length=0.1)", method="h2") + 2 * flux.long

    def kernel(a, b):
        return exponential(a, b, 0.1) + 2 * exponential(a, b, 0.5)

    q, psi = kernel(flux.points, flux.points), kernel(sites, sites) + 0.1 * np.eye(200)
    exact = Dense(q, kernel(flux.points, sites), psi, np.ones((1400, 1)), np.ones((200, 1)), y)
    exact.check(hcov.krige(prior, sites, y, noise=0.1, variance=True))
    state = hcov.run_filter(flux.prior, flux.by_part, [flux.y], noise=0.04, variance=True)
    Dense.of(flux.q, flux.h, 0.04 * np.eye(150), flux.x[:, :0], flux.y).check(state)


def test_a_published_model_keeps_its_parts(flux, client):
    listed = client.publish("with-parts", flux.prior)
    assert [(part.name, part.unknowns) for part in listed.parts] == [
        ("flux", 1400),
        ("baseline", 3),
    ]
    prior = hcov.Covariance.published("with-parts")
    got = hcov.invert(2 * prior, flux.survey(), flux.y, prior_mean={"baseline": 0})
    exact = Dense.of(2 * flux.q, flux.h, 0.04 * np.eye(150), flux.x, flux.y)
    assert mean_error(got["flux"].mean, exact.mean[:-3], TOLERANCE) <= 1
    client.withdraw("with-parts")


def test_what_scipy_allowed_still_works(flux):
    b, q, dense = flux.scale, flux.long, exponential(flux.points, flux.points, 0.5)
    other = aslinearoperator(np.eye(len(b)))
    for operator, factor in [
        (q - 3 * q, -2),
        (-q, -1),
        (q * 0 + q, 1),
        (q / 4, 0.25),
        (np.float64(2) * q, 2),
    ]:
        assert isinstance(operator, LinearOperator)
        assert norm_error(operator @ b, factor * dense @ b, 1e-5) <= 1
    assert norm_error((other + q + other) @ b, dense @ b + 2 * b, 1e-6) <= 1
    assert norm_error(np.abs(1j * q @ b), dense @ b, 1e-6) <= 1
    assert (q + q).args == (q, q)
    assert isinstance(sum([q, q * 2]).T, hcov.Covariance)
    with pytest.raises(ValueError, match="shape"):
        q + flux.baseline


def test_a_mask_leaves_cells_out():
    grid, rng = hcov.Grid((0, 40, 40), (30, 60, 30)), np.random.default_rng(4)
    land = rng.random(grid.shape) < 0.7
    scale = np.where(land, rng.uniform(1, 2, grid.shape), np.nan)
    prior = hcov.Covariance(grid, "exponential(length=500)", mask=land, scale=scale, lonlat=True)
    plain = hcov.Covariance(grid.points[land.ravel()], prior.kernel, scale=scale[land], lonlat=True)
    survey, y = hcov.Survey(rng.random((20, land.sum())), noise=1.0), rng.standard_normal(20)
    regions = np.where(grid.points[:, 0] < 10, 70, -5).reshape(grid.shape)
    got = hcov.invert(prior, survey, y, aggregates=hcov.Groups(regions=regions))
    np.testing.assert_allclose(got.mean, hcov.invert(plain, survey, y).mean)
    latitudes = np.radians(grid.points[land.ravel(), 1])
    areas = 6371**2 * np.radians(1) * 2 * np.sin(np.radians(0.5)) * np.cos(latitudes)
    exact = [(areas * got.mean)[regions[land] == label].sum() for label in (-5, 70)]
    np.testing.assert_allclose(got.aggregates.mean, exact, rtol=1e-4)
    labelled = hcov.xarray.to_dataset(got)["mean"]
    np.testing.assert_array_equal(labelled.notnull(), land)
    np.testing.assert_array_equal(hcov.xarray.from_dataarray(labelled, prior), got.mean)


def test_errors_name_the_part(flux):
    h, y = flux.by_part, flux.y
    indefinite = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(150, 150))
    good = hcov.Survey(flux.h, noise=0.04)
    bad_part = hcov.Blocks(
        flux=flux.long, baseline=hcov.Covariance.from_matrix(np.triu(np.ones((3, 3))))
    )
    cases = [
        ("'baseline'", {"survey": hcov.Survey(h | {"baseline": np.ones((150, 4))})}),
        ("'baseline'", {"survey": hcov.Survey(h | {"baseline": np.ones((149, 3))})}),
        ("'flax'.*'flux'", {"survey": hcov.Survey({"flax": h["flux"]})}),
        ("'flax'.*'flux'", {"survey": hcov.Survey(h, drift={"flax": "constant"})}),
        ("'flux'", {"survey": hcov.Survey(h, drift={"flux": np.ones(7)})}),
        ("'flax'.*'flux'", {"prior_mean": {"flax": 1}}),
        ("'baseline'.*2 values", {"prior_mean": {"baseline": [1, 2]}}),
        ("'flax'.*'flux'", {"aggregates": {"flax": np.ones(3)}}),
        ("'flux'", {"aggregates": {"flux": np.ones(3)}}),
        ("'baseline'.*symmetric", {"prior": bad_part}),
        ("noise.*positive", {"survey": flux.survey(indefinite)}),
        (
            "survey 2.*positive",
            {"survey": [good, hcov.Survey(flux.h, noise=indefinite)], "observations": [y, y]},
        ),
        ("survey 2.*149", {"survey": [good, good], "observations": [y, y[1:]]}),
        ("noise.*1400", {"survey": flux.survey(flux.long)}),
        (
            "drift.*differ",
            {"survey": [flux.survey(), hcov.Survey(h, drift="none")], "observations": [y, y]},
        ),
    ]
    for message, changed in cases:
        with pytest.raises(hcov.InvalidArgumentError, match=message):
            hcov.invert(**{"prior": flux.prior, "survey": good, "observations": y} | changed)
    with pytest.raises(KeyError, match="no part 'flax'"):
        hcov.invert(flux.prior, good, y)["flax"]
