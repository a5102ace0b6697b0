"""Fits of several terms reach the maximum that a dense search finds."""

import numpy as np
import pytest
from scipy import linalg, optimize, sparse

import hcov
from tests.promise.test_parts import Dense, exponential

# A fit may stop this far short of the maximum.
SHORTFALL = 0.01


def likelihood(psi, seen, y):
    none = np.zeros((0, len(y)))
    return Dense(none[:, :0], none, psi, seen[:0], seen, y).log_likelihood


def check(fit, psi_of, names, seen, y):
    """`psi_of` takes the parameters in the order of `names`."""
    assert set(fit.parameters) == set(names)
    found = np.array([fit.parameters[name].value for name in names])
    assert fit.log_likelihood == pytest.approx(
        likelihood(psi_of(*found), seen, y), abs=1e-5 * len(y)
    )
    best = optimize.minimize(
        lambda x: -likelihood(psi_of(*np.exp(x)), seen, y), np.log(found), method="L-BFGS-B"
    )
    assert -best.fun - fit.log_likelihood < SHORTFALL


def draw(rng, psi):
    return linalg.cholesky(psi, lower=True) @ rng.standard_normal(len(psi))


def test_sectors_a_baseline_and_two_kinds_of_noise():
    rng, rows = np.random.default_rng(0), 400
    points, hours = rng.random((900, 2)), np.arange(float(rows))[:, None]
    h = {
        name: 1.0 * (exponential(rng.random((rows, 2)), points, 0.03) > 0.3)
        for name in ("farms", "towns")
    }
    h["baseline"] = np.eye(20).repeat(20, axis=0)

    def psi_of(farms, near, towns, baseline, correlated, hold, white):
        parts = [
            farms * exponential(points, points, near),
            towns * exponential(points, points, 0.3),
            baseline * np.eye(20),
        ]
        signal = sum(m @ q @ m.T for m, q in zip(h.values(), parts, strict=True))
        return signal + correlated * exponential(hours, hours, hold) + white * np.eye(rows)

    y = draw(rng, psi_of(1, 0.1, 2, 30, 40, 8, 15))
    prior = hcov.Blocks(
        farms=hcov.Covariance(points, "exponential(length=0.2)", method="h2"),
        towns=hcov.Covariance(points, "exponential(length=0.3)", method="h2"),
        baseline=hcov.Covariance.from_matrix(np.eye(20)),
    )
    noise = hcov.Covariance(hours, "exponential(length=10)") + hcov.Covariance.from_matrix(
        sparse.identity(rows)
    )
    drift = {"baseline": "constant"}
    fit = hcov.fit(prior, y, measurement=h, noise=noise, drift=drift, fixed="towns.length")
    names = ["farms.variance", "farms.length", "towns.variance", "baseline.variance"]
    check(
        fit,
        psi_of,
        [*names, "noise.variance1", "noise.length1", "noise.variance2"],
        np.ones((rows, 1)),
        y,
    )
    assert "0.3" in str(fit.prior.parts["towns"].kernel)
    again = hcov.invert(fit.prior, hcov.Survey(h, noise=fit.noise, drift=drift), y)
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4 * rows)
    with pytest.raises(hcov.InvalidArgumentError, match=r"fixed.*'farm\.length'"):
        hcov.fit(prior, y, measurement=h, noise=noise, fixed="farm.length")


@pytest.mark.parametrize("published", [False, True])
def test_a_space_time_prior(client, published):
    rng, points, days = (
        np.random.default_rng(1),
        np.random.default_rng(2).random((120, 2)),
        np.arange(12.0),
    )
    h = sparse.random_array((450, 1440), density=0.002, rng=rng).tocsr() + sparse.eye_array(
        450, 1440, k=500
    )

    def psi_of(variance, length, duration, noise):
        q = np.kron(
            exponential(days[:, None], days[:, None], duration), exponential(points, points, length)
        )
        return variance * h @ (h @ q).T + noise * np.eye(450)

    y = draw(rng, psi_of(2, 0.3, 3, 0.2))
    prior = hcov.Covariance(
        points, "exponential(length=0.1)", times=days, time_kernel="exponential(length=1)"
    )
    if published:
        client.publish("to-fit", prior)
        prior = hcov.Covariance.published("to-fit")
    fit = hcov.fit(prior, y, measurement=h, noise=1.0)
    check(
        fit, psi_of, ["variance", "length", "time_length", "noise"], (h @ np.ones(1440))[:, None], y
    )
    again = hcov.invert(fit.prior, hcov.Survey(h, noise=fit.noise), y)
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4 * 450)


def test_each_survey_has_its_own_noise():
    rng, grid = np.random.default_rng(3), hcov.Grid((0, 1, 25), (0, 1, 20))
    rays = hcov.Rays(np.c_[np.zeros(150), rng.random(150), np.ones(150), rng.random(150)])
    sites = rng.random((150, 2))
    whole, places = (
        linalg.block_diag(rays.matrix(grid).toarray(), np.eye(150)),
        np.r_[grid.points, sites],
    )

    def psi_of(variance, length, first, second):
        signal = variance * whole @ exponential(places, places, length) @ whole.T
        return signal + np.diag(np.repeat([first, second], 150))

    y = draw(rng, psi_of(1, 0.08, 0.01, 0.3))
    prior, measurements = (
        hcov.Covariance(grid, "exponential(length=0.3)"),
        [rays, hcov.Sites(sites)],
    )
    fit = hcov.fit(prior, [y[:150], y[150:]], measurement=measurements, noise=[0.1, 0.1])
    names = ["variance", "length", "noise.survey1", "noise.survey2"]
    check(fit, psi_of, names, whole.sum(1, keepdims=True), y)
    assert fit.noise == pytest.approx([fit.parameters[name].value for name in names[2:]])
