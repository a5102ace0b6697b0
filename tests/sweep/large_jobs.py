"""Requests that are large enough for the routes that only size calls for."""

from tests.sweep import jobs
from tests.sweep.layouts import decades
from tests.sweep.priors import Prior


def _prior(rng, size, dimensions, **options):
    while True:
        prior = Prior.draw(rng, size=size, **options)
        if prior.space.dimension in dimensions and prior.method == "auto":
            return prior


def local_variance(rng):
    sites = _prior(rng, int(rng.integers(3000, 4000)), (2, 3), generalized=True)
    return jobs.krige(rng, sites, variance=True, solver="auto")


def many_sites(rng):
    sites = _prior(rng, int(rng.integers(4100, 4500)), (2, 3), generalized=True)
    return jobs.krige(rng, sites)


def few_unknowns(rng):
    return jobs.invert(rng, int(rng.integers(1500, 2200)))


def coarse_space(rng):
    wanted = {"variance": False, "solver": "iterative"}
    return jobs.invert(rng, 6100, **wanted)


def sampled_variance(rng):
    wanted = {"variance": True, "solver": "iterative"}
    return jobs.invert(rng, sampling_error=decades(rng, -1.2, -0.7), **wanted)


def determinant_in_volume(rng):
    return jobs.solve(rng, _prior(rng, 7500, (3,), kinds={"uniform": 2, "patch": 1}), "auto")


def draws_in_volume(rng):
    return jobs.sample(rng, _prior(rng, 5000, (3,), kinds={"grid": 2, "masked": 1}))


JOBS = {
    local_variance: 8,
    many_sites: 2,
    few_unknowns: 6,
    coarse_space: 0.6,
    sampled_variance: 3,
    determinant_in_volume: 0.8,
    draws_in_volume: 2,
}
