"""Dense kriging, written without hcov's code. A kernel is a function of two sets of points."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist


def radial(profile, length=1.0, variance=1.0, angle=None):
    def kernel(a, b):
        if angle is not None:
            cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
            a, b = (points @ np.array([[cos, -sin], [sin, cos]]) for points in (a, b))
        return variance * profile(cdist(a / np.array(length), b / np.array(length)))

    return kernel


def matern(nu, *args, **kwargs):
    """For ν = 1/2, 3/2 or 5/2."""
    factor = np.polynomial.Polynomial({0.5: [1], 1.5: [1, 1], 2.5: [1, 1, 1 / 3]}[nu])
    root = np.sqrt(2 * nu)
    return radial(lambda r: factor(root * r) * np.exp(-root * r), *args, **kwargs)


thin_plate = radial(lambda r: special.xlogy(r * r, r))


def on_sphere(kernel):
    def positions(degrees):
        lon, lat = np.radians(degrees).T
        unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        return 6371 * np.column_stack(unit)

    return lambda a, b: kernel(positions(a), positions(b))


def polynomial(points, drift):
    columns = [
        np.prod(points[:, list(axes)], axis=1)
        for degree in range(["none", "constant", "linear", "quadratic"].index(drift))
        for axes in itertools.combinations_with_replacement(range(points.shape[1]), degree)
    ]
    return np.reshape(columns, (len(columns), len(points))).T


@dataclass
class Kriged:
    mean: np.ndarray
    drift: np.ndarray
    variance: np.ndarray
    prior_variance: np.ndarray
    misfit: float
    cross: np.ndarray
    weights: np.ndarray

    def check(self, run, tolerance=1e-4):
        """Holds a run to what the tolerance promises, and to its own estimate."""
        errors = {"mean": _error(run["mean"], self.mean, self.mean.mean())}
        assert run["drift"].shape == self.drift.shape
        if self.drift.size:
            errors["drift"] = _error(run["drift"], self.drift)
        if "variance.npy" in run.report["files"]:
            assert run["variance"].min() >= 0
            unit = self.prior_variance if self.prior_variance.any() else self.variance.max()
            errors["variance"] = np.max(np.abs(run["variance"] - self.variance) / unit.clip(1e-12))
        assert all(error <= tolerance for error in errors.values()), errors
        assert run.report["error_estimate"] <= tolerance, run.report
        assert errors["mean"] <= 10 * run.report["error_estimate"] + 1e-7, (errors, run.report)
        return run


def _error(value, exact, average=0.0):
    assert value.shape == exact.shape
    return np.linalg.norm(value - exact) / (np.linalg.norm(exact - average) or np.abs(average))


def krige(kernel, sites, values, targets, noise=0.0, drift="constant", scale=None, known=(0, 0)):
    """`scale`, `known` and a table of `drift` are pairs: at the sites, and at the targets."""
    if isinstance(drift, str):
        drift = polynomial(sites, drift), polynomial(targets, drift)
    here, there = scale or (np.ones(len(sites)), np.ones(len(targets)))
    signal = kernel(sites, sites) * np.outer(here, here)
    noise = noise if np.ndim(noise) == 2 else np.diag(np.broadcast_to(noise, len(sites)))
    terms = drift[0].shape[1]
    system = np.block([[signal + noise, drift[0]], [drift[0].T, np.zeros((terms, terms))]])
    cross = np.vstack([kernel(sites, targets) * np.outer(here, there), drift[1].T])
    factors = linalg.lu_factor(system)
    dual = linalg.lu_solve(factors, np.concatenate([values - known[0], np.zeros(terms)]))
    weights = linalg.lu_solve(factors, cross)
    prior_variance = kernel(sites[:1], sites[:1])[0, 0] * there**2
    return Kriged(
        mean=known[1] + cross.T @ dual,
        drift=dual[len(sites) :],
        variance=prior_variance - (cross * weights).sum(axis=0),
        prior_variance=prior_variance,
        misfit=np.sqrt(np.mean((noise @ dual[: len(sites)]) ** 2)),
        cross=cross,
        weights=weights,
    )


def files(sites, values, targets=None):
    """Saves a problem, and returns the options that name it."""
    np.save("sites.npy", sites)
    np.save("values.npy", values)
    options = "--sites sites.npy --obs values.npy"
    if targets is None:
        return options
    np.save("targets.npy", targets)
    return f"{options} --points targets.npy"


def measure(sites, noise=0.0):
    """A field with a trend, waves and noise, at sites within a few units of the origin."""
    waves = np.sin(1.3 * sites[:, 0]) * np.cos(0.9 * sites[:, -1])
    errors = np.sqrt(noise) * np.random.default_rng(len(sites)).standard_normal(len(sites))
    return 5 + 0.3 * sites[:, 0] - 0.2 * sites[:, -1] + waves + errors
