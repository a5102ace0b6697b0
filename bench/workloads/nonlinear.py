"""N1 and N2: hcov's share of a Gauss-Newton step, on a grid and on a million scattered cells."""

import sys
import time
from collections.abc import Callable, Iterator
from statistics import median

import numpy as np
from scipy import fft, linalg
from scipy.spatial.distance import cdist

import hcov
from bench import everyday
from bench.crosswell import Array
from bench.everyday import TOLERANCE
from bench.measure import CORES, ROOT, Cost, Setup, serve
from bench.report import Row

sys.path.append(str(ROOT / "examples"))
from aquifer import CELL, Aquifer

AQUIFER_LENGTH, AQUIFER_NOISE = 200.0, 0.25
SCATTERED_LENGTH, SCATTERED_NOISE, ROWS = 0.2, 1e-4, 300
CHECKED_UNKNOWNS = 200

Model = Callable[[Array], Array]


class Stopwatch:
    """Times each step, less the user's own functions."""

    def __init__(self) -> None:
        self.steps: list[float] = []
        self._start = time.perf_counter()

    def aside(self, function: Model) -> Model:
        def timed(field: Array) -> Array:
            before = time.perf_counter()
            result = function(field)
            self._start += time.perf_counter() - before
            return result

        return timed

    def lap(self, _: object = None) -> None:
        now = time.perf_counter()
        self.steps.append(now - self._start)
        self._start = now


def _scipy_steps(aquifer: Aquifer, heads: Array, watch: Stopwatch) -> Array:
    """Plain Gauss-Newton, with J Q by padded FFT products."""
    shape = aquifer.grid.shape
    padded = [fft.next_fast_len(2 * cells - 1, real=True) for cells in shape]
    y, x = (np.minimum(np.arange(size), size - np.arange(size)) * CELL for size in padded)
    spectrum = fft.rfft2(np.exp(-np.hypot(y[:, None], x) / AQUIFER_LENGTH)).real
    field, change = np.full(aquifer.grid.size, 2.5), np.inf
    while change > 1e-6:
        jacobian = watch.aside(aquifer.jacobian)(field)
        data = heads - watch.aside(aquifer.heads)(field) + jacobian @ field
        cross = np.empty_like(jacobian)
        for first in range(0, len(cross), 32):
            images = jacobian[first : first + 32].reshape(-1, *shape)
            transform = fft.rfft2(images, s=padded, workers=CORES)
            transform *= spectrum
            product = fft.irfft2(transform, s=padded, workers=CORES, overwrite_x=True)
            cross[first : first + 32] = product[:, : shape[0], : shape[1]].reshape(len(images), -1)
        factor = linalg.cho_factor(cross @ jacobian.T + AQUIFER_NOISE * np.eye(len(cross)))
        seen = jacobian.sum(axis=1)
        of_data, of_drift = linalg.cho_solve(factor, np.c_[data, seen]).T
        drift = seen @ of_data / (seen @ of_drift)
        field, before = drift + (of_data - drift * of_drift) @ cross, field
        change = float(np.std(field - before) / np.std(field))
        watch.lap()
    return field


def run_aquifer(setup: Setup) -> Iterator[Row]:
    # Fewer cells would hold no wells.
    columns, rows = (max(cells, 18) for cells in everyday.scaled_shape(setup, 100, 75))
    aquifer = Aquifer(columns, rows, 16 if setup.fraction == 1 else 6)
    truth = 2.5 + everyday.rough_field(everyday.centres((columns, rows)), 0.2)
    heads = everyday.noisy(aquifer.heads(truth), AQUIFER_NOISE)
    watch = Stopwatch()
    exact = _scipy_steps(aquifer, heads, watch)
    peer = Cost(median(watch.steps), 0)
    yield Row("SciPy's FFT, a step", peer)

    with serve(setup) as server, hcov.Client(server.address, progress=False) as client:
        prior = hcov.Covariance(
            aquifer.grid, hcov.kernels.exponential(length=AQUIFER_LENGTH), client=client
        )
        watch = Stopwatch()
        posterior = hcov.invert_nonlinear(
            prior,
            watch.aside(aquifer.heads),
            heads,
            noise=AQUIFER_NOISE,
            jacobian=watch.aside(aquifer.jacobian),
            start=2.5,
            callback=watch.lap,
        )
        cost = Cost(median(watch.steps), server.peak_bytes())
    note = f"{cost.seconds / peer.seconds:.2f} of SciPy's time; the bar at full size is 0.7"
    errors = everyday.mean_error(posterior.mean, exact)
    yield Row("hcov, its share of a step", cost, peer, errors, TOLERANCE, note)


def run_scattered(setup: Setup) -> Iterator[Row]:
    """The data are logarithms of broad weighted means of e^z."""
    points = everyday.uniform(setup, 10**6, 2)
    spots = np.random.default_rng(2).random((ROWS, 2))
    weights = np.empty((ROWS, len(points)))
    for row, spot in zip(weights, spots, strict=True):
        row[:] = 1 / (1 + np.sum((points - spot) ** 2, axis=1) / 0.03**2) ** 2
        row[:] /= row.sum()
    latest = np.empty_like(weights)

    def forward(field: Array) -> Array:
        return np.asarray(np.log(weights @ np.exp(field)))

    def jacobian(field: Array) -> Array:
        np.multiply(weights, np.exp(field), out=latest)
        return np.asarray(np.divide(latest, latest.sum(axis=1, keepdims=True), out=latest))

    data = everyday.noisy(
        forward(everyday.rough_field(points, SCATTERED_LENGTH) / 2), SCATTERED_NOISE
    )
    kernel = hcov.kernels.exponential(length=SCATTERED_LENGTH, variance=0.25)
    with serve(setup) as server, hcov.Client(server.address, progress=False) as client:
        watch = Stopwatch()
        posterior = hcov.invert_nonlinear(
            hcov.Covariance(points, kernel, client=client),
            watch.aside(forward),
            data,
            noise=SCATTERED_NOISE,
            jacobian=watch.aside(jacobian),
            callback=watch.lap,
        )
        cost = Cost(median(watch.steps), server.peak_bytes())

    # At the mode, z = β + Q Jᵀ R⁻¹ (y − h). An error in z shows there many times over.
    sources = (data - forward(posterior.mean)) / SCATTERED_NOISE @ jacobian(posterior.mean)
    rows = (
        np.exp(-cdist([p], points)[0] / SCATTERED_LENGTH) / 4 for p in points[:CHECKED_UNKNOWNS]
    )
    implied = posterior.drift["constant"] + np.array([row @ sources for row in rows])
    gap = np.std(implied - posterior.mean[:CHECKED_UNKNOWNS]) / np.std(posterior.mean)
    note = (
        f"{everyday.in_units(cost, 12)}; the first of {posterior.jacobians} steps took "
        f"{watch.steps[0]:.1f} s; the server held {cost.peak_bytes / weights.nbytes:.2f} times the "
        "Jacobian's memory, and the bar is 2.5"
    )
    yield Row(
        "hcov, its share of a step", cost, None, {"stationarity": float(gap)}, 10 * TOLERANCE, note
    )
