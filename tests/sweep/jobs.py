"""Random requests, each with its dense answer."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree

import hcov
from tests.sweep import measures, precise, priors
from tests.sweep.layouts import Layout, decades, pick
from tests.sweep.priors import Prior

DRAWS = 32


@dataclass
class Case:
    description: str
    tolerance: float
    # Makes the request at a tolerance.
    ask: Callable
    # Takes the answer to its errors by name, as multiples of what is allowed.
    judge: Callable
    condition: float = 1.0


def describe(*parts):
    return "; ".join(str(part) for part in parts if part)


def product(rng, prior=None):
    prior = prior or Prior.draw(rng, generalized=True, timed=rng.random() < 0.15)
    tolerance = priors.draw_tolerance(rng, 1e-6) * pick(rng, {1: 4, 1e-3: 1})
    x = rng.standard_normal((prior.size, 3))
    x -= x.mean(0)
    exact = prior.columns(np.arange(prior.size)) @ x
    return Case(
        str(prior),
        tolerance,
        lambda tolerance: prior.build(tolerance) @ x,
        lambda got: {"product": measures.norm_error(got, exact, tolerance)},
    )


def solve(rng, prior=None, solver=None):
    prior = prior or Prior.draw(rng, timed=rng.random() < 0.15)
    tolerance = priors.draw_tolerance(rng, 1e-6)
    matrix = prior.columns(np.arange(prior.size))
    noise, added, noise_name = priors.draw_noise(rng, matrix, prior.kernel.is_rough, False)
    matrix += added
    system = precise.System(matrix)
    b = rng.standard_normal(prior.size)
    if rng.random() < 0.6:
        b = priors.draw_data(rng, matrix, np.zeros((prior.size, 0)))[0]
    solver = solver or pick(rng, {"auto": 2, "direct": 1, "iterative": 1})
    # The dense log-determinant is of a factor in doubles.
    with_determinant = solver != "iterative" and system.condition * 1e-16 < tolerance

    def ask(tolerance):
        q = prior.build(tolerance)
        return q.solve(b, noise=noise, solver=solver), with_determinant and q.logdet(noise=noise)

    def judge(got):
        errors = {"residual": measures.norm_error(matrix @ got[0], b, tolerance)}
        if with_determinant:
            errors["logdet"] = float(abs(got[1] - system.log_determinant()) / len(b) / tolerance)
        return errors

    return Case(describe(prior, noise_name, solver), tolerance, ask, judge, system.condition)


def draw_wanted(rng, prior, targets):
    """What is asked for besides the mean."""
    wanted = {"variance": bool(rng.random() < 0.55)}
    if not wanted["variance"]:
        wanted["solver"] = pick(rng, {"auto": 2, "direct": 1, "iterative": 2})
    extra = pick(rng, {None: 8, "aggregates": 1.5, "draws": 0.5})
    if extra == "draws" and prior.kernel.drift_degree < 0:
        wanted |= {"draws": DRAWS, "seed": 1}
    if extra == "aggregates" and prior.kernel.drift_degree < 0:
        chosen = np.argsort(np.linalg.norm(targets - targets[0], axis=1))[:300]
        wanted["aggregates"] = np.zeros((4, len(targets)))
        for row, count in zip(wanted["aggregates"], (1, 10, 100, 300), strict=True):
            row[chosen[:count]] = 1
    return wanted


def posterior_case(description, tolerance, ask, wanted, dense, data, covariance_of, blocks=()):
    """`covariance_of(rows)` is the prior covariance of those targets, and `blocks` slices them."""
    mean = dense.mean(data)

    def judge(got):
        errors = {"mean": measures.mean_error(got.mean, mean, tolerance)}
        for number, rows in enumerate(blocks, 1):
            least = 1e-3 * np.sqrt(dense.prior[rows].mean())
            errors[f"part {number}"] = measures.mean_error(
                got.mean[rows], mean[rows], tolerance, least
            )
        variance = dense.variance() if wanted["variance"] or "draws" in wanted else None
        if got.report.sampling_error:
            errors["variance"] = measures.sampled_variance_error(
                got.variance, variance, dense.prior, tolerance, got.report.sampling_error
            )
        elif wanted["variance"]:
            errors["variance"] = measures.variance_error(
                got.variance, variance, dense.prior, tolerance
            )
        if "draws" in wanted:
            deviations = got.samples - got.mean[:, None]
            errors["draws"] = measures.draws_error(deviations, variance, tolerance * dense.prior)
        if "aggregates" in wanted:
            a = wanted["aggregates"]
            rows = np.flatnonzero(a.any(0))
            before = np.diag(a[:, rows] @ covariance_of(rows) @ a[:, rows].T)
            after = before - dense.system.forms(dense.columns[:, rows] @ a[:, rows].T)
            errors["totals"] = measures.mean_error(
                got.aggregates.mean, a @ mean, tolerance, 1e-3 * np.sqrt(abs(after.mean()))
            )
            errors["totals' variance"] = measures.total_variance_error(
                got.aggregates.variance, after, before, tolerance
            )
        return errors

    names = [name for name, value in wanted.items() if name != "solver" and value is not False]
    description = describe(description, wanted.get("solver"), *names)
    return Case(description, tolerance, ask, judge, dense.system.condition)


def invert(rng, rows=None, **also_wanted):
    timed = rng.random() < 0.15
    large = {"size": int(rng.integers(5000, 15_000)), "kinds": {"patch": 1}}
    prior = Prior.draw(
        rng, generalized=not timed, timed=timed, **large if rng.random() < 0.1 else {}
    )
    if prior.size > 4000 and prior.method in ("hss", "hodlr", "dense"):
        prior.method = "auto"
    tolerance = priors.draw_tolerance(rng, 1e-4)
    h, h_name = priors.draw_measurement(rng, prior, rows=rows)
    cross, touched = prior.cross(h), np.flatnonzero(np.abs(h).sum(0))
    psi = precise.product(h[:, touched], cross[touched])
    noise, added, noise_name = priors.draw_noise(
        rng, psi, prior.kernel.is_rough and not rows, not rows
    )
    drift, terms = priors.draw_drift(rng, prior, allowed=h.sum(1).any())
    x = np.tile(terms(prior.layout.coordinates), (prior.size // len(prior.layout), 1))
    seen = h @ x
    system = precise.System(psi + added, seen, None if rows else h**2 @ np.abs(prior.diagonal()))
    data, data_name = priors.draw_data(rng, psi + added, seen)
    survey = hcov.Survey(priors.as_given(rng, h), noise=noise, drift=drift)
    wanted = draw_wanted(rng, prior, prior.unit) | also_wanted
    if "sampling_error" in wanted and prior.kernel.drift_degree >= 0:
        raise precise.TooHardError
    return posterior_case(
        describe(prior, h_name, noise_name, f"{drift} drift", data_name),
        tolerance,
        lambda tolerance: hcov.invert(prior.build(tolerance), survey, data, **wanted),
        wanted,
        precise.Posterior(system, cross, prior.diagonal(), x),
        data,
        lambda rows: prior.columns(rows)[rows],
    )


def _snapped(targets, sites, kernel):
    """Under a nugget, a target that only rounding parts from a site lies at that site."""
    if "nugget(" not in str(kernel):
        return targets
    nearest = sites[KDTree(sites).query(targets)[1]]
    # A far outlier does not coarsen the coordinates of the other points.
    sizes = np.maximum(np.abs(targets), np.quantile(np.abs(sites), 0.75, axis=0))
    rounding = 32 * np.finfo(float).eps * sizes
    return np.where((np.abs(targets - nearest) <= rounding).all(1)[:, None], nearest, targets)


def krige(rng, many_sites=None, **also_wanted):
    at_sites = many_sites or Prior.draw(rng, generalized=True)
    if at_sites.method == "auto" and not many_sites:
        count = pick(rng, {int(rng.integers(2550, 2900)): 1, int(decades(rng, 1, 2.8)): 1})
        at_sites.layout = Layout.draw(rng, at_sites.space, count)
    space, sites, kernel = at_sites.space, at_sites.layout, at_sites.kernel
    targets = Layout.draw(rng, space, 2000 if many_sites else 400 if len(sites) > 700 else 5000)
    if kernel.drift_degree >= 0 and (sites.has_outliers or targets.has_outliers):
        raise precise.TooHardError
    if targets.grid is None:  # Some lie on sites, and some beside them.
        near = rng.integers(0, len(sites) - 2, 20)
        shifts = np.r_[np.zeros((5, 1)), decades(rng, -5, -1.5, (15, 1))]
        targets.unit[:20] = sites.unit[near] + shifts * rng.standard_normal((20, space.dimension))
        targets.coordinates[:20] = space.place(targets.unit[:20])
        targets.coordinates[:5] = sites.coordinates[near[:5]]
    prior = Prior(space, targets, kernel, at_sites.method, at_sites.scaling)
    tolerance = priors.draw_tolerance(rng, 1e-4)
    psi = at_sites.columns(np.arange(len(sites)))
    noise, added, noise_name = priors.draw_noise(rng, psi, 3 * kernel.is_rough, len(sites) < 1500)
    drift, terms = priors.draw_drift(rng, at_sites)
    system = precise.System(psi + added, terms(sites.coordinates))
    data, data_name = priors.draw_data(rng, psi + added, terms(sites.coordinates))
    positions = space.positions(_snapped(targets.coordinates, sites.coordinates, kernel))
    cross = kernel.block(positions, space.positions(sites.coordinates))
    cross *= np.outer(prior.scale.astype(precise.Long), at_sites.scale)
    wanted = draw_wanted(rng, prior, targets.unit) | also_wanted
    given = {"noise": noise, "drift": drift, "site_scale": prior.scaling and at_sites.scale}
    return posterior_case(
        describe(at_sites, f"to {targets}", noise_name, f"{drift} drift", data_name),
        tolerance,
        lambda tolerance: hcov.krige(
            prior.build(tolerance), sites.coordinates, data, **given, **wanted
        ),
        wanted,
        precise.Posterior(system, cross, prior.diagonal(), terms(targets.coordinates)),
        data,
        lambda rows: prior.columns(rows)[rows],
    )


def sample(rng, prior=None):
    prior = prior or Prior.draw(rng, timed=rng.random() < 0.2)
    tolerance = pick(rng, {1e-4: 3, 1e-2: 1, 1e-6: 1})
    h, _ = priors.draw_measurement(rng, prior, 40)
    variance = np.diag(h @ prior.cross(h))
    allowed = tolerance * (np.abs(h) @ np.sqrt(prior.diagonal())) ** 2
    return Case(
        str(prior),
        tolerance,
        lambda tolerance: prior.build(tolerance).sample(DRAWS, seed=1),
        lambda got: {"draws": measures.draws_error(h @ got, variance, allowed)},
    )


def walk(rng):
    """A random walk is an inversion of all its steps, whose covariance is min(t, s) Q."""
    prior = Prior.draw(rng, timed=rng.random() < 0.1)
    tolerance = priors.draw_tolerance(rng, 1e-4)
    steps, start = int(rng.integers(1, 6)), pick(rng, {0: 1, float(decades(rng, -1, 3)): 1})
    kind = pick(rng, {"whole": 3, "gaps": 2, "moving": 1})
    surveys = [priors.draw_measurement(rng, prior, 60) for _ in range(1 + (kind == "moving"))]
    crosses = [prior.cross(h) for h, _ in surveys]
    noises = [
        priors.draw_noise(rng, precise.product(h, cross), False)
        for (h, _), cross in zip(surveys, crosses, strict=True)
    ]
    order = np.arange(steps) % len(surveys)
    h = np.vstack([surveys[i][0] for i in order])
    ages = start + np.concatenate([np.full(len(surveys[i][0]), t + 1) for t, i in enumerate(order)])
    cross = np.hstack([crosses[i] for i in order])
    psi = precise.product(h, cross) * np.minimum.outer(ages, ages)
    psi += linalg.block_diag(*(noises[i][1] for i in order))
    data, data_name = priors.draw_data(rng, psi, np.zeros((len(h), 0)))
    present = rng.random(len(h)) > 0.2 * (kind == "gaps")
    series = np.split(np.where(present, data, np.nan), np.flatnonzero(np.diff(ages)) + 1)
    system = precise.System(psi[np.ix_(present, present)])
    before = (start + steps) * prior.diagonal()
    dense = precise.Posterior(system, (cross * ages)[:, present], before, np.zeros((prior.size, 0)))
    setup = {"noise": noises[0][0], "initial_scale": start}

    def ask(tolerance):
        q, own = prior.build(tolerance), sparse.csr_array(surveys[0][0])
        if kind != "moving":
            return hcov.run_filter(q, own, series, variance=True, **setup)
        live = hcov.Filter.create(uuid.uuid4().hex, q, own, **setup)
        for values, i in zip(series[:-1], order, strict=False):
            live.step(values, measurement=surveys[i][0], noise=noises[i][0])
        last = {"measurement": surveys[order[-1]][0], "noise": noises[order[-1]][0]}
        state = live.step(series[-1], variance=True, **last)
        live.delete()
        return state

    def judge(got):
        variance = dense.variance()
        return {
            "mean": measures.mean_error(got.mean, dense.mean(data[present]), tolerance),
            "variance": measures.variance_error(got.variance, variance, before, tolerance),
            "of largest": float(np.abs(got.variance - variance).max() / variance.max() / tolerance),
        }

    names = [name for _, name in surveys] + [name for _, _, name in noises]
    description = describe(prior, f"{steps} {kind} steps from {start:.1g}", *names, data_name)
    return Case(description, tolerance, ask, judge, system.condition)
