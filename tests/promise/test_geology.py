"""Several variables, zones, varying lengths and space-time kriging, against dense algebra."""

import io
import shutil
import subprocess

import numpy as np
import pytest
from scipy import linalg, optimize

import hcov
from tests.promise.test_parts import GRID, TOLERANCE, Dense, exponential
from tests.sweep.measures import mean_error, norm_error, variance_error

LONG = np.array([[1.0, 0.6, -0.3], [0.6, 2.0, 0.2], [-0.3, 0.2, 0.5]])
SHORT = np.array([[0.3, 0.1, 0.0], [0.1, 0.2, -0.1], [0.0, -0.1, 0.4]])
METALS = ["zinc", "lead", "copper"]


def lmc(a, b, long=LONG, short=SHORT, lengths=(0.4, 0.07)):
    return np.kron(long, exponential(a, b, lengths[0])) + np.kron(
        short, exponential(a, b, lengths[1])
    )


def metals(points, units=1.0, **options):
    squares = np.outer(units, units)
    terms = [
        (squares * LONG, "exponential(length=0.4)"),
        (squares * SHORT, "exponential(length=0.07)"),
    ]
    return hcov.Coregionalized(points, terms, variables=METALS, **options)


def draw(rng, covariance):
    return np.linalg.cholesky(covariance) @ rng.standard_normal(len(covariance))


def varying(a, shapes_a, b, shapes_b):
    mean, lags = (shapes_a[:, None] + shapes_b) / 2, a[:, None] - b
    squares = (lags * np.linalg.solve(mean, lags[..., None])[..., 0]).sum(axis=2)
    sizes = np.outer(np.linalg.det(shapes_a), np.linalg.det(shapes_b)) ** 0.25
    return sizes / np.sqrt(np.linalg.det(mean)) * np.exp(-np.sqrt(squares))


def ellipses(lengths, angles):
    cos, sin = np.cos(np.radians(angles)), np.sin(np.radians(angles))
    axes = np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1) * lengths[:, None]
    return axes @ axes.transpose(0, 2, 1)


def fold(points):
    lengths = np.c_[np.full(len(points), 0.3), 0.03 + 0.05 * points[:, 1]]
    return lengths, 40 * np.cos(5 * points[:, 0])


@pytest.mark.parametrize("units", [np.ones(3), np.array([1e4, 1, 1e-5])])
@pytest.mark.parametrize(("method", "solver"), [("auto", "auto"), ("h2", "auto"), ("h2", "direct")])
def test_each_variable_has_its_own_sites_noise_and_drift(method, solver, units):
    rng, targets = np.random.default_rng(1), GRID.points
    sites, noise = rng.random((1500, 2)), np.array([0.01, 0.1, 0.03])
    kept = rng.random(4500) < np.repeat([0.2, 0.9, 0.6], 1500)
    psi = (lmc(sites, sites) + np.diag(np.repeat(noise, 1500)))[np.ix_(kept, kept)]
    y = np.full(4500, np.nan)
    y[kept] = draw(rng, psi)

    def drift(at):
        return linalg.block_diag(
            np.ones((len(at), 1)), np.c_[np.ones(len(at)), at], np.ones((len(at), 0))
        )

    cross = lmc(targets, sites)[:, kept]
    exact = Dense(lmc(targets, targets), cross, psi, drift(targets), drift(sites)[kept], y[kept])
    got = hcov.krige(
        metals(GRID, units, method=method),
        sites,
        y.reshape(3, -1).T * units,
        noise=noise * units**2,
        drift=["constant", "linear", "none"],
        variance=True,
        solver=solver,
    )
    for name, unit, rows in zip(METALS, units, np.split(np.arange(3600), 3), strict=True):
        assert mean_error(got[name].mean / unit, exact.mean[rows], TOLERANCE) <= 1
        variance = exact.covariance.diagonal()[rows]
        assert (
            variance_error(got[name].variance / unit**2, variance, exact.prior[rows], TOLERANCE)
            <= 1
        )


def test_the_variance_of_one_variable_is_that_of_all():
    rng = np.random.default_rng(2)
    sites, values = rng.random((300, 2)), rng.standard_normal((300, 3))
    whole = hcov.krige(metals(GRID), sites, values, noise=0.1, variance=True)
    one = hcov.krige(metals(GRID), sites, values, noise=0.1, variance_of="lead")
    np.testing.assert_allclose(one["lead"].variance, whole["lead"].variance, rtol=1e-6)
    assert np.isnan(one["zinc"].variance).all()


def test_draws_of_several_variables_have_their_covariance():
    points = np.random.default_rng(3).random((12, 2))
    found = np.cov(metals(points).sample(20_000, seed=1).reshape(36, -1))
    assert np.abs(found - lmc(points, points)).max() < 0.1


GSTAT = """
suppressMessages({library(sp); library(gstat)})
data(meuse); data(meuse.grid); meuse$lead[seq(1, 155, 3)] <- NA
g <- gstat(NULL, "z", log(zinc) ~ 1, ~x + y, meuse, model = vgm(0.6, "Sph", 900, 0.05))
g <- gstat(g, "l", log(lead) ~ 1, ~x + y, meuse[!is.na(meuse$lead), ],
           model = vgm(0.55, "Sph", 900, 0.06))
g <- gstat(g, c("z", "l"), model = vgm(0.53, "Sph", 900, 0.04))
sink("/dev/null"); p <- predict(g, meuse.grid); sink()
write.table(with(meuse, cbind(x, y, log(zinc), log(lead))), na = "nan",
            row.names = F, col.names = F)
cat("=\\n")
write.table(with(p, cbind(x, y, z.pred, l.pred, z.var, l.var)), row.names = F, col.names = F)
"""


def test_meuse_matches_gstat():
    has_gstat = ["Rscript", "-e", "library(gstat)"]
    if (
        not shutil.which("Rscript")
        or subprocess.run(has_gstat, capture_output=True, check=False).returncode
    ):
        pytest.skip("needs r-cran-gstat")
    printed = subprocess.run(
        ["Rscript", "-"], input=GSTAT, text=True, capture_output=True, check=True
    )
    data, peer = (np.loadtxt(io.StringIO(part)) for part in printed.stdout.split("="))
    terms = [
        ([[0.6, 0.53], [0.53, 0.55]], "spherical(length=900)"),
        ([[0.05, 0.04], [0.04, 0.06]], "nugget"),
    ]
    got = hcov.krige(
        hcov.Coregionalized(peer[:, :2], terms), data[:, :2], data[:, 2:], variance=True
    )
    for k in range(2):
        np.testing.assert_allclose(got[k].mean, peer[:, 2 + k], rtol=1e-8)
        np.testing.assert_allclose(got[k].variance, peer[:, 4 + k], rtol=1e-6)


@pytest.mark.parametrize("correlation", [0.7, -1.0])
def test_a_fit_of_b_reaches_the_dense_maximum(correlation):
    rng = np.random.default_rng(4)
    sites, truth = rng.random((250, 2)), np.array([[1, 3 * correlation], [3 * correlation, 9]])
    y = draw(
        rng, np.kron(truth, exponential(sites, sites, 0.2)) + np.diag(np.repeat([0.05, 0.5], 250))
    )
    y[rng.random(500) < 0.2] = np.nan
    kept, x = ~np.isnan(y), np.kron(np.eye(2), np.ones((250, 1)))

    def likelihood(between, length, noise):
        psi = np.kron(between, exponential(sites, sites, length)) + np.diag(np.repeat(noise, 250))
        psi = psi[np.ix_(kept, kept)]
        return Dense(psi, psi, psi, x[kept], x[kept], y[kept]).log_likelihood

    def loss(p):
        root = np.array([[p[0], 0], [p[1], p[2]]])
        return -likelihood(root @ root.T, np.exp(p[3]), np.exp(p[4:]))

    start = [1, 3 * correlation, 0.1 + 3 * np.sqrt(1 - correlation**2), *np.log([0.2, 0.05, 0.5])]
    best = optimize.minimize(loss, start, method="L-BFGS-B")
    prior = hcov.Coregionalized(sites, [(np.eye(2), "exponential(length=0.1)")])
    got = hcov.fit(prior, y.reshape(2, -1).T, noise=0.1)
    ((between, _),) = got.prior.coregionalization
    assert np.linalg.eigvalsh(between)[0] >= 0
    assert got.log_likelihood > -best.fun - 0.05
    length = next(p.value for name, p in got.parameters.items() if name.startswith("length"))
    assert likelihood(between, length, np.asarray(got.noise)) == pytest.approx(
        got.log_likelihood, abs=1e-3
    )


def zoned(a, zones_a, b, zones_b):
    both = [np.outer(zones_a == zone, zones_b == zone) for zone in ("sand", "till")]
    return both[0] * exponential(a, b, 0.3) + both[1] * 4 * exponential(a, b, 0.05)


def zones_at(points):
    return np.where(points[:, 1] > 0.5 + 0.2 * np.sin(6 * points[:, 0]), "sand", "till")


KERNELS = {"sand": "exponential(length=0.3)", "till": "exponential(length=0.05,variance=4)"}


def test_zones_on_a_grid_take_rays():
    rng, points, zones = np.random.default_rng(5), GRID.points, zones_at(GRID.points)
    prior, q = hcov.Covariance(GRID, KERNELS, zones=zones), zoned(points, zones, points, zones)
    rows = rng.integers(30, size=25)
    rays = np.c_[np.zeros(25), (rows + 0.5) / 30, np.ones(25), (rows + 0.5) / 30]
    h, y = np.kron(np.eye(30)[rows], np.full(40, 1 / 40)), rng.standard_normal(25)
    got = hcov.invert(prior, hcov.Survey(hcov.Rays(rays), noise=0.1), y, variance=True)
    Dense.of(q, h, 0.1 * np.eye(25), np.ones((1200, 1)), y).check(got)
    assert prior.grid == GRID


def test_zones_are_fitted_apart():
    rng = np.random.default_rng(6)
    sites = rng.random((600, 2))
    zones = zones_at(sites)
    y = draw(rng, zoned(sites, zones, sites, zones) + 0.01 * np.eye(600))
    held = {"noise": 0.01, "fixed": "noise", "drift": "none"}
    got = hcov.fit(
        hcov.Covariance(sites, dict.fromkeys(KERNELS, "exponential"), zones=zones), y, **held
    )
    apart = [
        hcov.fit(hcov.Covariance(sites[zones == z], "exponential"), y[zones == z], **held)
        for z in KERNELS
    ]
    assert got.log_likelihood == pytest.approx(sum(own.log_likelihood for own in apart), abs=0.05)
    assert got.parameters["till.length"].value == pytest.approx(
        apart[1].parameters["length"].value, rel=0.1
    )


@pytest.mark.parametrize("field", ["fold", "fault", "outliers", "random"])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_products_under_varying_lengths(field, tolerance):
    rng = np.random.default_rng(7)
    points, x = rng.random((20_000, 2)), rng.standard_normal(20_000)
    lengths, angles = fold(points)
    if field == "fault":
        angles += 70 * (points @ [1, 0.4] > 0.8)
    elif field == "outliers":
        lengths[::997] *= [3, 20]
    elif field == "random":
        angles += rng.normal(0, 5, 20_000)
    prior = hcov.Covariance(
        points, "exponential", lengths=lengths, angles=angles, method="h2", tolerance=tolerance
    )
    rows, shapes = np.arange(0, 20_000, 67), ellipses(lengths, angles)
    exact = varying(points[rows], shapes[rows], points, shapes) @ x
    assert norm_error((prior @ x)[rows], exact, tolerance) <= 1


def test_kriging_follows_a_fold():
    rng, targets = np.random.default_rng(8), GRID.points
    sites = rng.random((1500, 2))
    at_sites, at_targets = (sites, ellipses(*fold(sites))), (targets, ellipses(*fold(targets)))
    psi = varying(*at_sites, *at_sites) + 0.01 * np.eye(1500)
    y, ones = draw(rng, psi), np.ones((1500, 1))
    exact = Dense(
        varying(*at_targets, *at_targets),
        varying(*at_targets, *at_sites),
        psi,
        ones[:1200],
        ones,
        y,
    )
    (lengths, angles), (site_lengths, site_angles) = fold(targets), fold(sites)
    prior = hcov.Covariance(GRID, "exponential", lengths=lengths, angles=angles, method="h2")
    exact.check(
        hcov.krige(
            prior,
            sites,
            y,
            noise=0.01,
            site_lengths=site_lengths,
            site_angles=site_angles,
            variance=True,
        )
    )


def on_sphere(places):
    lon, lat = np.radians(places.T)
    return 6371 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def test_stations_with_gaps_on_the_sphere():
    rng, days, wanted = np.random.default_rng(9), np.arange(20.0), np.array([3.5, 25])
    stations, targets = (rng.uniform([150, -30], [210, 30], (n, 2)) for n in (60, 200))

    def covariance(a, times_a, b, times_b, length=2000, memory=4):
        in_time = exponential(times_a[:, None], times_b[:, None], memory)
        return np.kron(in_time, exponential(on_sphere(a), on_sphere(b), length))

    kept = rng.random(1200) < 0.7
    psi = (covariance(stations, days, stations, days) + 0.1 * np.eye(1200))[np.ix_(kept, kept)]
    y, ones = np.full(1200, np.nan), np.ones((kept.sum(), 1))
    y[kept] = draw(rng, psi)
    cross = covariance(targets, wanted, stations, days)[:, kept]
    exact = Dense(
        covariance(targets, wanted, targets, wanted), cross, psi, ones[:400], ones, y[kept]
    )
    prior = hcov.Covariance(
        targets,
        "exponential(length=2000)",
        lonlat=True,
        times=wanted,
        time_kernel="exponential(length=4)",
    )
    sites, times = np.tile(stations, (20, 1))[kept], np.repeat(days, 60)[kept]
    exact.check(hcov.krige(prior, sites, y[kept], site_times=times, noise=0.1, variance=True))

    got = hcov.fit(prior, y[kept], measurement=hcov.Sites(sites, times=times), noise=0.3)
    found = {name: parameter.value for name, parameter in got.parameters.items()}
    fitted = found["variance"] * covariance(
        stations, days, stations, days, found["length"], found["time_length"]
    )
    fitted = (fitted + found["noise"] * np.eye(1200))[np.ix_(kept, kept)]
    assert got.log_likelihood == pytest.approx(
        Dense(psi, psi, fitted, ones, ones, y[kept]).log_likelihood, abs=1e-3
    )
    assert got.log_likelihood > exact.log_likelihood


def test_errors_name_the_term_or_the_row():
    points, x = GRID.points, np.ones(1200)
    with pytest.raises(hcov.InvalidArgumentError, match=r"term 2.*positive semidefinite"):
        hcov.Coregionalized(
            points, [(np.eye(2), "gaussian"), ([[1, 2], [2, 1]], "exponential")]
        ) @ np.ones(2400)
    with pytest.raises(hcov.InvalidArgumentError, match=r"clay.*row 8|row 8.*clay"):
        hcov.Covariance(points, KERNELS, zones=["sand"] * 7 + ["clay"] * 1193) @ x
    lengths = np.ones((1200, 2))
    lengths[11, 1] = 0
    with pytest.raises(hcov.InvalidArgumentError, match=r"lengths.*row 12.*positive"):
        hcov.Covariance(points, "exponential", lengths=lengths) @ x
