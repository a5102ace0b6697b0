"""Filters with a transition, whose unknowns and data are in any units."""

import numpy as np
from scipy import sparse

import hcov
from tests.sweep import measures
from tests.sweep.jobs import Case
from tests.sweep.kernels import Kernel
from tests.sweep.layouts import Space, decades, pick

MEAN_AIM, VARIANCE_AIM = 0.02, 0.05


def draw_transition(rng, side):
    kind = pick(rng, {"diffusion": 3, "advection": 1, "decay": 1})
    if kind == "decay":
        return kind, sparse.diags_array(np.linspace(0.3, 1, side * side))
    rate = rng.uniform(0.02, 0.2)
    stencil = [rate, -2 * rate, rate] if kind == "diffusion" else [rate, -rate, 0]
    line = sparse.diags_array(stencil, offsets=[-1, 0, 1], shape=(side, side))
    return kind, sparse.eye_array(side * side) + sparse.kronsum(line, line)


def dense_filter(q, f, h, noise, series):
    mean, covariance = np.zeros(len(q)), np.zeros_like(q)
    for data in series:
        mean, covariance = f @ mean, f @ (f @ covariance).T + q
        cross = covariance @ h.T
        gain = np.linalg.solve(h @ cross + np.diag(noise), cross.T).T
        mean, covariance = mean + gain @ (data - h @ mean), covariance - gain @ cross.T
        covariance = (covariance + covariance.T) / 2
    return mean, np.diag(covariance)


def transition(rng):
    side = pick(rng, {8: 1, 24: 2})
    grid = hcov.Grid((0, 1, side), (0, 1, side))
    kernel = Kernel.draw(rng, Space(2, False, np.zeros(2), np.ones(2)))
    right = grid.points[:, 0] > 0.5
    quiet = pick(rng, {1: 2, decades(rng, -5, -1): 1})
    scale = np.where(right, quiet, 1.0)
    q = kernel.block(grid.points, grid.points).astype(float) * np.outer(scale, scale)
    name, f = draw_transition(rng, side)
    h = np.eye(side * side)[rng.permutation(side * side)[: rng.integers(3, 16)]]
    noise = np.diag(h @ q @ h.T) * decades(rng, -3, 2)
    root, state, series = np.linalg.cholesky(q + 1e-9 * np.diag(np.diag(q))), np.zeros(len(q)), []
    for _ in range(int(decades(rng, 0.5, 2.2))):
        state = f @ state + root @ rng.standard_normal(len(q))
        series.append(h @ state + np.sqrt(noise) * rng.standard_normal(len(h)))
    mean, variance = dense_filter(q, f, h, noise, series)

    units = np.where(right, pick(rng, {1: 1, decades(rng, -7, 7): 2}), 1.0)
    data_units = decades(rng, -5, 5, len(h))
    given = pick(rng, {None: 3, 1e-3: 1})
    aims = (given or MEAN_AIM, given or VARIANCE_AIM)

    def ask(_):
        return hcov.run_filter(
            hcov.Covariance(grid, str(kernel), scale=scale * units, tolerance=given),
            data_units[:, None] * h / units,
            np.array(series) * data_units,
            noise=noise * data_units**2,
            transition=sparse.diags_array(units) @ f @ sparse.diags_array(1 / units),
            variance=True,
        )

    def judge(got):
        """In units in which the halves are alike, and in those of the request."""
        errors = {}
        for label, weights in (("", 1 / units), (" as given", 1)):
            errors[f"mean{label}"] = measures.norm_error(
                weights * got.mean, weights * units * mean, aims[0]
            )
            errors[f"variance{label}"] = measures.norm_error(
                weights**2 * got.variance, (weights * units) ** 2 * variance, aims[1]
            )
        return errors

    description = f"{side}² cells, {kernel}; {name}; {len(series)} steps of {len(h)} values"
    return Case(f"{description}; right half {quiet:.0e}, in {units.max():.0e}", aims[0], ask, judge)
