"""The SciPy baseline on a grid: one padded FFT product per ray, then a triangular solve."""

import functools
import sys
import time
from pathlib import Path

import numpy as np
from scipy import fft
from scipy.sparse import csr_array

from bench.crosswell import LENGTH, Array, Survey
from bench.measure import CORES, Cost, Setup, measure
from bench.reference.posterior import Posterior, condition

DATA_SETS = 4


def _spectrum(survey: Survey, size: int) -> Array:
    """Eigenvalues of the circulant matrix that embeds the Gaussian covariance."""
    lags = np.minimum(np.arange(size), size - np.arange(size))
    x, y = np.outer(survey.spacing / LENGTH, lags)
    return np.ascontiguousarray(fft.rfft2(np.exp(-(y[:, None] ** 2) - x**2)).real, np.float64)


def cross_covariance(survey: Survey, operator: "csr_array[np.float64]") -> Array:
    """HQ."""
    cells = survey.cells
    size = fft.next_fast_len(2 * cells - 1, real=True)
    cross = np.empty(operator.shape)
    with fft.set_workers(CORES):
        spectrum = _spectrum(survey, size)
        for ray, row in enumerate(cross):
            image = operator[ray : ray + 1].toarray().reshape(cells, cells)
            transform = fft.rfft2(image, s=(size, size))
            transform *= spectrum
            product = fft.irfft2(transform, s=(size, size), overwrite_x=True)
            row.reshape(cells, cells)[:] = product[:cells, :cells]
    return cross


def invert(survey: Survey, data: Array) -> Posterior:
    operator = survey.operator()
    cross = cross_covariance(survey, operator)
    projected = np.array([operator @ row for row in cross])
    return condition(cross, projected, operator.sum(axis=1), data)


@functools.cache
def baseline(setup: Setup) -> tuple[Cost, Posterior]:
    """Runs `invert` in a process of its own, once for all the workloads that compare with it.

    The time leaves out Python's start, its imports and all files, to the baseline's advantage.
    """
    path = setup.scratch / "scipy_fft.npz"
    cells = Survey.scaled(setup.fraction).cells
    process = measure([sys.executable, "-m", __name__, str(cells), path])
    with np.load(path) as saved:
        cost = Cost(float(saved["seconds"]), process.peak_bytes)
        return cost, Posterior(saved["means"], saved["variance"])


def _main(cells: int, path: Path) -> None:
    survey = Survey(cells)
    data = survey.travel_times(survey.centres(), DATA_SETS)
    start = time.perf_counter()
    posterior = invert(survey, data)
    seconds = time.perf_counter() - start
    np.savez(path, seconds=seconds, means=posterior.means, variance=posterior.variance)


if __name__ == "__main__":
    _main(int(sys.argv[1]), Path(sys.argv[2]))
