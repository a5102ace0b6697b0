"""Histories, totals and likelihoods of series with uneven times, forcing and any start."""

import dataclasses

import numpy as np
from scipy import linalg, sparse

import hcov
from tests.promise.dense_smoother import DenseSmoother
from tests.sweep import measures, precise, priors
from tests.sweep.jobs import Case, describe
from tests.sweep.kernels import Kernel
from tests.sweep.layouts import Space, decades, pick
from tests.sweep.priors import Prior
from tests.sweep.transition import MEAN_AIM, VARIANCE_AIM, draw_transition


def _times(rng, steps):
    if rng.random() < 0.3:
        return np.arange(1.0, steps + 1)
    return np.cumsum(decades(rng, -1.5, 0.5, steps)) * decades(rng, -2, 2)


def _worst(errors):
    return {name: max(step[name] for step in errors) for name in errors[0]}


def walk_history(rng):
    """The state at any step is an inversion of the steps that it may see."""
    prior = Prior.draw(rng)
    tolerance = priors.draw_tolerance(rng, 1e-4)
    steps, smooth = int(rng.integers(2, 11)), rng.random() < 0.7
    times, start = _times(rng, steps), pick(rng, {0: 1, float(decades(rng, -1, 3)): 1})
    h, h_name = priors.draw_measurement(rng, prior, 40)
    a = np.array([np.ones(prior.size), prior.unit[:, 0] < np.median(prior.unit[:, 0])], float)
    cross, of_totals = prior.cross(h), prior.cross(a) if prior.size <= 3000 else None
    initial, size = None, 0.0
    if rng.random() < 0.35:
        kernel = Kernel.draw(rng, prior.space)
        initial = dataclasses.replace(prior, kernel=kernel, scaling=priors.draw_scale(rng))
        size = float(times[-1] * decades(rng, -2, 2) * prior.diagonal().mean())
        size /= float(initial.diagonal().mean())
    initial_cross = size * initial.cross(h) if initial else 0 * cross
    signal = precise.product(h, cross)
    noise, added, noise_name = priors.draw_noise(rng, signal * times[0], False)
    ages = np.repeat(start + times, len(h)).astype(precise.Long)
    psi = np.tile(signal, (steps, steps)) * np.minimum.outer(ages, ages)
    psi += np.tile(precise.product(h, initial_cross), (steps, steps))
    psi += linalg.block_diag(*[added] * steps)
    data = priors.draw_data(rng, psi, np.zeros((len(psi), 0)))[0]
    gaps = pick(rng, {"whole": 3, "gaps": 2, "a step without data": 1})
    present = rng.random((steps, len(h))) > 0.2 * (gaps == "gaps")
    present[0, 0] = True
    if gaps == "a step without data":
        present[rng.integers(1, steps)] = False
    present = present.ravel()
    whole = precise.System(psi[np.ix_(present, present)])

    def posterior(t, own, own_initial, before):
        seen = present & (np.arange(len(psi)) < len(h) * (steps if smooth else t + 1))
        system = whole if smooth else precise.System(psi[np.ix_(seen, seen)])
        columns = np.tile(own, steps) * np.minimum(ages, start + times[t])
        columns += np.tile(own_initial, steps)
        dense = precise.Posterior(system, columns[:, seen], before, np.zeros((len(own), 0)))
        return dense.mean(data[seen]), dense.variance(), before

    shown = sorted({0, int(rng.integers(steps)), steps - 1})
    at_start = size * initial.diagonal() if initial else 0
    fields = [
        posterior(t, cross, initial_cross, (start + times[t]) * prior.diagonal() + at_start)
        for t in shown
    ]
    totals = []
    if of_totals is not None:
        variance = np.diag(precise.product(a, of_totals))
        at_start = size * np.diag(precise.product(a, initial.cross(a))) if initial else 0
        seen = precise.product(a, cross), precise.product(a, initial_cross)
        totals = [posterior(t, *seen, (start + times[t]) * variance + at_start) for t in shown]
    quadratic = data[present] @ whole.solve(data[present])
    count = present.sum()
    likelihood = -(count * np.log(2 * np.pi) + whole.log_determinant() + quadratic) / 2
    every = rng.random() < 0.5

    def ask(tolerance):
        return hcov.run_filter(
            prior.build(tolerance),
            sparse.csr_array(h),
            np.where(present, data, np.nan).reshape(steps, -1),
            noise=noise,
            times=times,
            initial_scale=start,
            initial_covariance=size * initial.build(tolerance) if initial else None,
            history=True,
            smooth=smooth,
            steps=None if every else [t + 1 for t in shown],
            variance=True,
            aggregates=a if totals else None,
        )

    def judge(got):
        errors = _worst(
            [
                {
                    "means": measures.mean_error(got.means[row], mean, tolerance),
                    "variances": measures.variance_error(got.variances[row], *exact, tolerance),
                }
                for row, (mean, *exact) in zip(shown if every else range(3), fields, strict=False)
            ]
        )
        allowed = tolerance * max(count, quadratic)
        errors["likelihood"] = float(abs(got.log_likelihood - likelihood) / allowed)
        for t, (mean, variance, before) in zip(shown, totals, strict=False):
            sizes = np.maximum(np.abs(mean), np.sqrt(np.abs(variance)))
            found = got.aggregates
            errors["totals"] = max(
                errors.get("totals", 0),
                float(np.max(np.abs(found.mean[t] - mean) / sizes)) / tolerance,
                measures.total_variance_error(found.variance[t], variance, before, tolerance),
            )
        return errors

    how = f"{steps} steps, {'smoothed' if smooth else 'filtered'}, from {start:.3g} Q"
    start_name = initial and f"initially {size:.1e} of {initial}"
    description = describe(prior, start_name, h_name, noise_name, how, gaps)
    return Case(description, tolerance, ask, judge, whole.condition)


def transition_history(rng):
    side = pick(rng, {8: 1, 24: 2})
    grid, steps = hcov.Grid((0, 1, side), (0, 1, side)), int(decades(rng, 0.5, 1.5))
    square = Space(2, False, np.zeros(2), np.ones(2))
    kernel, first = Kernel.draw(rng, square), Kernel.draw(rng, square)
    q, initial = (k.block(grid.points, grid.points).astype(float) for k in (kernel, first))
    size = pick(rng, {0: 1, float(decades(rng, -1, 2) * q[0, 0] / initial[0, 0]): 1})
    names, kinds = zip(
        *(draw_transition(rng, side) for _ in range(pick(rng, {1: 1, 3: 1}))), strict=True
    )
    transitions = [kinds[k] for k in rng.integers(len(kinds), size=steps)]
    times, forcing = (
        _times(rng, steps),
        0.1 * np.sqrt(q[0, 0]) * rng.standard_normal((steps, len(q))),
    )
    forcing *= np.sqrt(times[0]) * (rng.random() < 0.5)
    h = np.eye(len(q))[rng.permutation(len(q))[: rng.integers(3, 16)]]
    noise = q[0, 0] * times[0] * decades(rng, -3, 2)
    dense = DenseSmoother(q, h, noise, times, size * initial, transitions, forcing)
    series = dense.simulate(rng)
    series[rng.random(series.shape) < pick(rng, {0: 1, 0.2: 1})] = np.nan
    series[0, 0] = np.sqrt(noise)
    smooth, given = rng.random() < 0.7, pick(rng, {None: 3, 1e-3: 1})
    dense.run(series, smooth)
    aims = (given or MEAN_AIM, given or VARIANCE_AIM)
    a = np.array([np.ones(len(q)), grid.points[:, 0] > 0.5], float)

    def ask(_):
        return hcov.run_filter(
            hcov.Covariance(grid, str(kernel), tolerance=given),
            h,
            series,
            noise=noise,
            times=times,
            transition=transitions if len(kinds) > 1 else kinds[0],
            forcing=forcing,
            initial_covariance=size * hcov.Covariance(grid, str(first)) if size else None,
            history=True,
            smooth=smooth,
            variance=True,
            aggregates=a,
        )

    def judge(got):
        errors = []
        for t, (mean, covariance) in enumerate(dense.smoothed if smooth else dense.filtered):
            variance = np.diag(a @ covariance @ a.T)
            size = max(measures.rms(a @ mean), measures.rms(np.sqrt(variance)))
            errors.append(
                {
                    "means": measures.norm_error(got.means[t], mean, aims[0]),
                    "variances": measures.norm_error(
                        got.variances[t], np.diag(covariance), aims[1]
                    ),
                    "totals": measures.rms(got.aggregates.mean[t] - a @ mean) / size / aims[0],
                    "of totals": measures.norm_error(got.aggregates.variance[t], variance, aims[1]),
                }
            )
        likelihood = abs(got.log_likelihood - dense.log_likelihood) / series.size / aims[1]
        return _worst(errors) | {"likelihood": likelihood}

    how = f"{steps} steps of {len(h)} values, {'smoothed' if smooth else 'filtered'}"
    start_name = size and f"initially {size:.1e} of {first}"
    return Case(describe(f"{side}² cells, {kernel}", start_name, names, how), aims[0], ask, judge)


JOBS = {walk_history: 3, transition_history: 1}
