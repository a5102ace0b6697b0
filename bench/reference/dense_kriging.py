"""Ordinary kriging by dense algebra, from all sites or from those nearest to a few spots."""

from collections.abc import Callable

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
    """A row of mean and variance per column of `cross`, under an unknown constant."""
    solved = cho_solve((lower, True), np.column_stack([seen, data, cross]), check_finite=False)
    precision, unmet = seen @ solved[:, 0], 1 - seen @ solved[:, 2:]
    mean = data @ solved[:, 2:] + unmet * (seen @ solved[:, 1]) / precision
    variance = prior - (cross * solved[:, 2:]).sum(axis=0) + unmet**2 / precision
    return np.column_stack([mean, variance])


def krige(sites: Array, values: Array, targets: Array, profile: Profile, noise: float) -> Array:
    lower, cross = factor_at(sites, profile, noise), profile(cdist(sites, targets))
    return condition(lower, np.ones(len(sites)), values, cross, float(profile(np.zeros(1))[0]))


def at_some_targets(
    sites: Array, values: Array, targets: Array, profile: Profile, noise: float
) -> Array:
    """A row of target number, mean and variance, for a few hundred targets.

    Beyond MOST_SITES they lie around eight random spots. Each has its nearest sites, and a sample
    of the others, which matter near an edge.
    """
    rng = np.random.default_rng(4)
    if len(sites) <= MOST_SITES:
        rows = np.append(rng.permutation(len(targets))[:500], [0, len(targets) - 1])
        return np.column_stack([rows, krige(sites, values, targets[rows], profile, noise)])
    parts = []
    for spot in targets[rng.integers(len(targets), size=8)]:
        rows = np.argsort(cdist([spot], targets)[0])[:15]
        order = np.argsort(cdist([spot], sites)[0])
        ranks = np.geomspace(_NEAREST_SITES, len(sites) - 1, _FURTHER_SITES).astype(int)
        near = order[np.union1d(np.arange(_NEAREST_SITES), ranks)]
        answers = krige(sites[near], values[near], targets[rows], profile, noise)
        parts.append(np.column_stack([rows, answers]))
    return np.vstack(parts)
