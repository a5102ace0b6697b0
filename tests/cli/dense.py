"""Dense answers, written without hcov's code."""

import numpy as np
from scipy.spatial.distance import cdist


def grid_option(axes):
    return "--grid " + ",".join(":".join(map(str, axis)) for axis in axes)


def edges(axes):
    return [np.linspace(lower, upper, cells + 1) for lower, upper, cells in axes]


def centres(axes):
    middles = [(edge[1:] + edge[:-1]) / 2 for edge in edges(axes)]
    return np.column_stack([m.ravel(order="F") for m in np.meshgrid(*middles, indexing="ij")])


def exponential(points, length, variance=1.0):
    return variance * np.exp(-cdist(points / length, points / length))


def ray_lengths(axes, rays):
    """H, by clipping each ray to each cell. No ray may run along a cell edge."""
    half = np.array([(upper - lower) / cells / 2 for lower, upper, cells in axes])
    middle = centres(axes)
    rows = []
    for source, receiver in zip(*np.hsplit(rays, 2), strict=True):
        with np.errstate(divide="ignore"):
            faces = (np.array([middle - half, middle + half]) - source) / (receiver - source)
        enter = faces.min(axis=0).max(axis=1).clip(0, 1)
        leave = faces.max(axis=0).min(axis=1).clip(0, 1)
        rows.append((leave - enter).clip(0) * np.linalg.norm(receiver - source))
    return np.array(rows)


def posterior(q, h, r, y, x, prior_mean=0.0):
    """Mean, drift coefficients and variance from the saddle-point system."""
    known = np.broadcast_to(prior_mean, len(q))
    terms = x.shape[1]
    system = np.block([[h @ q @ h.T + r, h @ x], [(h @ x).T, np.zeros((terms, terms))]])
    cross = np.vstack([h @ q, x.T])
    weights = np.linalg.solve(system, np.concatenate([y - h @ known, np.zeros(terms)]))
    variance = np.diag(q) - (cross * np.linalg.solve(system, cross)).sum(axis=0)
    return known + cross.T @ weights, weights[len(y) :], variance


def relative_error(value, exact):
    assert value.shape == exact.shape
    return np.linalg.norm(value - exact) / np.linalg.norm(exact)


def assert_posterior(run, exact, prior_variance, tolerance=1e-4):
    mean, drift, variance = exact
    assert relative_error(run["mean"] - mean.mean(), mean - mean.mean()) <= tolerance
    assert np.abs(run["variance"] - variance).max() <= tolerance * prior_variance
    assert run["drift"].shape == drift.shape
    assert np.linalg.norm(run["drift"] - drift) <= tolerance * np.linalg.norm(drift)
