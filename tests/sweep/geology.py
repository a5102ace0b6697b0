"""Requests on the priors of ground.py."""

import numpy as np

import hcov
from tests.sweep import jobs, precise, priors
from tests.sweep.ground import Ground, Rows
from tests.sweep.layouts import pick


def _draw_drift(rng, ground):
    return pick(rng, {"none": 2, "constant": 4, "linear": 1.5 * (not ground.space.lonlat)})


def _draw_sites(rng, ground, count):
    """Each has some of the variables, or of the dates, or a time of its own."""
    levels, share = ground.levels, pick(rng, {1: 1, 0.6: 2})
    if "timed" in ground.kinds and rng.random() < 0.4:
        layout = ground.draw_layout(rng, count)
        return Rows(layout.unit, layout.coordinates, rng.uniform(0, 2 * levels[-1], len(layout)))
    if "timed" in ground.kinds:
        levels = np.r_[levels[0], rng.uniform(0, 2 * levels[-1], rng.integers(2, 30))]
    layout = ground.draw_layout(rng, max(int(count / len(levels) / share), 8))
    rows = ground.rows_of(layout, levels)
    return rows[rng.random(len(rows)) < share]


def ground_kriging(rng):
    ground, tolerance = Ground(rng, 700), priors.draw_tolerance(rng, 1e-4)
    sites = _draw_sites(rng, ground, pick(rng, {priors.draw_size(rng, ground.method): 3, 200: 1}))
    psi, drift = ground.block(sites, sites), _draw_drift(rng, ground)
    noise, added, noise_name = priors.draw_noise(rng, psi, ground.kernel.is_rough, len(psi) < 1500)
    seen = ground.drift(drift, sites)
    system = precise.System(psi + added, seen)
    data, data_name = priors.draw_data(rng, psi + added, seen)
    given = {f"site_{name}": table for name, table in ground.tables(sites.unit).items()}
    given |= {"noise": noise, "drift": drift, "site_scale": ground.scaling and ground.scale(sites)}
    places = np.c_[sites.coordinates, sites.levels] if ground.levels[1:].size else sites.coordinates
    wanted = jobs.draw_wanted(rng, ground, ground.unit)
    cross, x = ground.block(ground.rows, sites), ground.drift(drift, ground.rows)
    return jobs.posterior_case(
        jobs.describe(ground, f"{len(sites)} sites", noise_name, f"{drift} drift", data_name),
        tolerance,
        lambda tolerance: hcov.krige(ground.build(tolerance), places, data, **given, **wanted),
        wanted,
        precise.Posterior(system, cross, ground.diagonal(), x),
        data,
        lambda rows: ground.columns(rows)[rows],
        ground.blocks,
    )


def ground_inversion(rng):
    ground, tolerance = Ground(rng), priors.draw_tolerance(rng, 1e-4)
    h, h_name = priors.draw_measurement(rng, ground)
    diagonal = ground.diagonal()
    for rows in ground.blocks:  # A sum of variables is of their like in one unit.
        h[:, rows] /= np.sqrt(float(diagonal[rows].mean()))
    cross, drift = ground.cross(h), _draw_drift(rng, ground) if h.sum(1).any() else "none"
    psi, x = precise.product(h.astype(precise.Long), cross), ground.drift(drift, ground.rows)
    noise, added, noise_name = priors.draw_noise(rng, psi, False)
    system = precise.System(psi + added, h @ x, h**2 @ diagonal)
    data, data_name = priors.draw_data(rng, psi + added, h @ x)
    survey = hcov.Survey(priors.as_given(rng, h), noise=noise, drift=drift)
    wanted = jobs.draw_wanted(rng, ground, ground.unit)
    return jobs.posterior_case(
        jobs.describe(ground, h_name, noise_name, f"{drift} drift", data_name),
        tolerance,
        lambda tolerance: hcov.invert(ground.build(tolerance), survey, data, **wanted),
        wanted,
        precise.Posterior(system, cross, diagonal, x),
        data,
        lambda rows: ground.columns(rows)[rows],
        ground.blocks,
    )


def ground_product(rng):
    return jobs.product(rng, Ground(rng))


def ground_solve(rng):
    return jobs.solve(rng, Ground(rng))


def ground_sample(rng):
    return jobs.sample(rng, Ground(rng))


JOBS = {
    ground_kriging: 8,
    ground_inversion: 5,
    ground_product: 2,
    ground_solve: 2,
    ground_sample: 1,
}
