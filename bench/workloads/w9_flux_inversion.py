"""W9: a space-time flux inversion, with the covariance of each cell's mean over the year."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse

from bench import towers
from bench.crosswell import Array
from bench.measure import Command, Cost, RunError, Setup, measure
from bench.report import Row

TOLERANCE, PRODUCT_TOLERANCE = 1e-4, 1e-6


def _gemm_rate(size: int) -> float:
    """Flops a second, at the best of three."""
    a = np.random.default_rng(0).random((size, size))
    b, product, seconds = a.copy(), a.copy(), []
    for _ in range(3):
        start = time.perf_counter()
        np.matmul(a, b, out=product)
        seconds.append(time.perf_counter() - start)
    return 2 * size**3 / min(seconds)


def _blocked_flops(observations: int, times: int) -> float:
    """The paper's H Q: each of its column blocks is a weighted sum of those of H, times E."""
    return 2.0 * observations * times * towers.CELLS * (times + towers.CELLS)


def _product_error(prior: towers.Prior, operator: scipy.sparse.csr_array, product: Array) -> float:
    """The worst error of sampled entries, from the diagonal to rows far apart in time."""
    order = np.argsort(operator.indices[operator.indptr[:-1]])
    random = np.random.default_rng(1)
    errors = []
    for gap in np.geomspace(1, len(order), 40).astype(int) - 1:
        first = random.integers(len(order) - gap)
        i, j = random.permutation(order[[first, first + gap]])
        errors.append(abs(product[i, j] - prior.direct_sum(operator, i, j)))
    return float(max(errors) / product.diagonal().mean())


def _exact_update(
    prior: towers.Prior, operator: scipy.sparse.csr_array, product: Array
) -> Callable[[Array], Array]:
    """b ↦ Q Hᵀ (H Q Hᵀ + R)⁻¹ b. Refined on exact products, so `product` only sets the pace."""
    factor = scipy.linalg.cho_factor(product + towers.NOISE * np.eye(len(product)))

    def update(right: Array) -> Array:
        weights, residual = np.zeros_like(right), right
        for _ in range(10):
            weights += scipy.linalg.cho_solve(factor, residual)
            field = prior.apply(operator.T @ weights)
            residual = right - operator @ field - towers.NOISE * weights
            if np.linalg.norm(residual) <= 1e-11 * np.linalg.norm(right):
                return field
        raise RunError("W9: H Q Hᵀ is too far off to solve with")

    return update


def _relative(actual: Array, exact: Array) -> float:
    return float(np.sqrt(np.mean((actual.ravel() - exact) ** 2)) / exact.std())


def _run_hcov(setup: Setup, times: int, count: int) -> Iterator[Row]:
    days = np.arange(times) / 8
    prior, operator = towers.Prior.of(days), towers.footprints(times, count)
    means, random = towers.time_means(times), np.random.default_rng(2)
    data = towers.observe(prior, operator, random)

    folder = setup.scratch / "flux"
    folder.mkdir()
    for name, values in {"cells": towers.land(), "days": days, "data": data}.items():
        np.save(folder / f"{name}.npy", values)
    for name, matrix in {"H": operator, "A": means}.items():
        scipy.sparse.save_npz(folder / f"{name}.npz", matrix, compressed=False)
    model: Command = [
        *("--points", folder / "cells.npy", "--lonlat", "--times", folder / "days.npy"),
        *("--kernel", f"exponential(length={towers.LENGTH_KM})"),
        *("--time-kernel", f"exponential(length={towers.LENGTH_DAYS})"),
    ]
    hcov = setup.programs / "hcov"

    request: Command = ["--left", folder / "H.npz", "--tol", str(PRODUCT_TOLERANCE)]
    cost = measure([hcov, "project", *model, *request, "--out", folder / "project"])
    product = np.load(folder / "project/product.npy")
    errors = {"entries": _product_error(prior, operator, product)}
    yield Row("hcov, H Q H' alone", cost, None, errors, PRODUCT_TOLERANCE)

    request = [
        *("--operator", folder / "H.npz", "--aggregate", folder / "A.npz", "--drift", "none"),
        *("--obs", folder / "data.npy", "--noise", str(towers.NOISE), "--tol", str(TOLERANCE)),
    ]
    cost = measure([hcov, "invert", *model, *request, "--out", folder / "invert"])
    mean, annual, covariance = (
        np.load(folder / f"invert/{name}.npy")
        for name in ("mean", "aggregate_mean", "aggregate_covariance")
    )
    update = _exact_update(prior, operator, product)
    exact = update(data)
    errors = {"mean": _relative(mean, exact), "annual": _relative(annual, means @ exact)}
    # The cell that the data inform the most, and two others.
    misses = []
    for cell in (covariance.diagonal().argmin(), *random.integers(towers.CELLS, size=2)):
        cross = prior.apply(means[[cell]].toarray())
        column = means @ (cross - update(operator @ cross))
        misses.append(np.abs(covariance[:, cell] - column).max())
    errors["covariance"] = float(max(misses) / prior.time.mean())
    yield Row("hcov, mean and annual covariance", cost, None, errors, TOLERANCE)


def sizes(fraction: float) -> tuple[int, int]:
    """The numbers of times and of observations."""
    return max(round(fraction * towers.TIMES), 16), round(fraction * towers.OBSERVATIONS)


def run(setup: Setup) -> Iterator[Row]:
    times, count = sizes(setup.fraction)
    # A slow moment of the machine must not flatter the speed-up, so the rate is taken throughout.
    size = round(4000 * setup.fraction ** (1 / 3))
    rate, rows = _gemm_rate(size), []
    for row in _run_hcov(setup, times, count):
        rows.append(row)
        rate = max(rate, _gemm_rate(size))
    peer = Cost(_blocked_flops(count, times) / rate, 0)
    yield Row(f"blocked HQ at {rate / 1e9:.0f} Gflop/s", peer)
    yield from (replace(row, peer=peer) for row in rows)
