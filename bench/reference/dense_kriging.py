"""Ordinary kriging by dense algebra, from all sites or from those nearest to a few spots."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.spatial.distance import cdist

from bench.crosswell import Array

Profile = Callable[[Array], Array]  # A kernel, as a function of distance.

_BLOCK = 2000
MOST_SITES = 20_000
_NEAREST_SITES, _FURTHER_SITES = 8000, 3000


def cholesky(size: int, panel_of: Callable[[int, int], Array], noise: float) -> Array:
    """The lower factor, made in place and by blocks, as LAPACK's threads fail on large orders.

    `panel_of(first, end)` gives those columns of the matrix, from row `first` down.
    """
    lower = np.zeros((size, size), order="F")
    for first in range(0, size, _BLOCK):
        end = min(first + _BLOCK, size)
        panel = panel_of(first, end)
        panel[np.diag_indices(end - first)] += noise
        panel -= lower[first:, :first] @ lower[first:end, :first].T
        pivot = np.linalg.cholesky(panel[: end - first])
        lower[first:, first:end] = solve_triangular(pivot, panel.T, lower=True).T
    return lower


def factor_at(points: Array, profile: Profile, noise: float) -> Array:
    return cholesky(
        len(points), lambda first, end: profile(cdist(points[first:], points[first:end])), noise
    )


def condition(lower: Array, seen: Array, data: Array, cross: Array, prior: float) -> Array:
    """A row of mean and variance per column of `cross`.

    `seen` has a column for each unknown constant, and the targets have the first of them.
    """
    seen = seen.reshape(len(data), -1)
    solved = cho_solve((lower, True), np.column_stack([seen, cross]), check_finite=False)
    trends, weights = np.split(solved, [seen.shape[1]], axis=1)
    unmet = np.eye(seen.shape[1], 1) - seen.T @ weights
    multipliers = np.linalg.solve(seen.T @ trends, unmet)
    mean = data @ weights + data @ trends @ multipliers
    variance = prior - (cross * weights).sum(axis=0) + (unmet * multipliers).sum(axis=0)
    return np.column_stack([mean, variance])


def krige(sites: Array, values: Array, targets: Array, profile: Profile, noise: float) -> Array:
    lower, cross = factor_at(sites, profile, noise), profile(cdist(sites, targets))
    return condition(lower, np.ones(len(sites)), values, cross, float(profile(np.zeros(1))[0]))


def at_some_targets(
    sites: Array, values: Array, targets: Array, profile: Profile, noise: float
) -> Array:
    return around_spots(
        sites,
        targets,
        lambda near, rows: krige(sites[near], values[near], targets[rows], profile, noise),
    )


def around_spots(sites: Array, targets: Array, answer: Callable[[Any, Any], Array]) -> Array:
    """A row of target number and `answer(site numbers, target numbers)`, for a few hundred targets.

    Beyond MOST_SITES they lie around eight random spots. Each has its nearest sites, and a sample
    of the others, which matter near an edge.
    """
    rng = np.random.default_rng(4)
    if len(sites) <= MOST_SITES:
        rows = np.append(rng.permutation(len(targets))[:500], [0, len(targets) - 1])
        return np.column_stack([rows, answer(slice(None), rows)])
    parts = []
    for spot in targets[rng.integers(len(targets), size=8)]:
        rows = np.argsort(cdist([spot], targets)[0])[:15]
        order = np.argsort(cdist([spot], sites)[0])
        ranks = np.geomspace(_NEAREST_SITES, len(sites) - 1, _FURTHER_SITES).astype(int)
        near = order[np.union1d(np.arange(_NEAREST_SITES), ranks)]
        parts.append(np.column_stack([rows, answer(near, rows)]))
    return np.vstack(parts)
