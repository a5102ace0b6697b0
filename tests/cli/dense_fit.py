"""The restricted likelihood and cross-validation by dense algebra, without hcov's code."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, null_space
from scipy.optimize import minimize
from scipy.spatial.distance import pdist, squareform
from scipy.special import gamma, kv


def distances(points, length=1.0, angle=0.0):
    if angle:
        cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        points = points @ np.array([[cos, -sin], [sin, cos]])
    return pdist(points / length)


def exponential(points, length, angle=0.0):
    return np.exp(-squareform(distances(points, length, angle)))


def matern(points, nu, length):
    z = np.sqrt(2 * nu) * distances(points, length)
    return squareform(2 ** (1 - nu) / gamma(nu) * z**nu * kv(nu, z)) + np.eye(len(points))


def on_sphere(lonlat):
    lon, lat = np.radians(lonlat).T
    return 6371 * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )


def draw(covariance, seed=1):
    white = np.random.default_rng(seed).standard_normal(len(covariance))
    return np.linalg.cholesky(covariance) @ white


@dataclass
class Data:
    """Observations y with a mean in the span of the columns of x."""

    y: np.ndarray
    x: np.ndarray

    def __post_init__(self):
        self.contrasts = null_space(self.x.T) if self.x.size else np.eye(len(self.y))

    def likelihood(self, covariance):
        """The log-density of orthonormal combinations of y in which the mean cancels."""
        z = self.contrasts.T @ self.y
        factor = cho_factor(self.contrasts.T @ covariance @ self.contrasts)
        log_det = 2 * np.log(np.diag(factor[0])).sum()
        return -(len(z) * np.log(2 * np.pi) + log_det + z @ cho_solve(factor, z)) / 2

    def maximize(self, covariance_of, start):
        """Positive parameters at the maximum, and its value."""
        found = minimize(
            lambda logs: -self.likelihood(covariance_of(*np.exp(logs))),
            np.log(start),
            method="L-BFGS-B",
            bounds=[(value - 3, value + 3) for value in np.log(start)],
            options={"ftol": 1e-11, "eps": 1e-6},
        )
        return np.exp(found.x), -found.fun

    def standard_errors(self, covariance_of, best):
        """From central second differences of the likelihood."""
        steps = np.diag(1e-3 * best)

        def at(step):
            return self.likelihood(covariance_of(*(best + step)))

        curvature = [[at(a - b) + at(b - a) - at(a + b) - at(-a - b) for a in steps] for b in steps]
        return 2 * np.diag(steps) * np.sqrt(np.diag(np.linalg.inv(curvature)))

    def drift(self, covariance):
        weighted = np.linalg.solve(covariance, self.x)
        return np.linalg.solve(weighted.T @ self.x, weighted.T @ self.y)

    def hold_out(self, covariance, out):
        """Errors of kriging the rows `out` from the rest, and those over their deviations."""
        rest = np.setdiff1d(np.arange(len(self.y)), out)
        x, terms = self.x[rest], self.x.shape[1]
        system = np.block([[covariance[np.ix_(rest, rest)], x], [x.T, np.zeros((terms, terms))]])
        cross = np.vstack([covariance[np.ix_(rest, out)], self.x[out].T])
        weights = np.linalg.solve(system, cross)
        errors = self.y[out] - self.y[rest] @ weights[: len(rest)]
        variances = np.diag(covariance)[out] - (weights * cross).sum(axis=0)
        return np.column_stack([errors, errors / np.sqrt(variances)])
