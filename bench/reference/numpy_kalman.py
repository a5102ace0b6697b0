"""The cross-covariance filter for a random walk, algorithm 14 of Ambikasaran's thesis, in NumPy."""

import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.blas import dgemm, dtrsm

from bench.crosswell import NOISE, Array, Survey
from bench.measure import Cost, Setup, measure
from bench.reference.scipy_fft import cross_covariance

STEPS = 5
PRIOR_MEAN = 4.0


def steps(survey: Survey, series: Array) -> Iterator[tuple[float, Array]]:
    """The seconds that each step takes and the mean after it, from a covariance of zero.

    With T = PHᵀ and LLᵀ = HT + R, the gain is TL⁻ᵀL⁻¹. It is applied in its two halves, which
    saves a quarter of the work, and no step allocates anything of the size of T.
    """
    operator = survey.operator()
    by_columns = operator.tocsc()
    process = np.ascontiguousarray(cross_covariance(survey, operator).T)
    cross, half_gain = np.full_like(process, 0.0), np.full_like(process, 0.0)
    mean = np.full(len(process), PRIOR_MEAN)
    for data in series:
        start = time.perf_counter()
        cross += process
        predicted = np.asarray(by_columns @ cross)
        factor = cholesky((predicted + predicted.T) / 2 + NOISE * np.eye(len(data)), lower=True)
        half_gain[:] = cross
        # The transposes are in Fortran's order, so BLAS works on them in place.
        dtrsm(1.0, factor, half_gain.T, lower=1, overwrite_b=1)
        whitened = dtrsm(1.0, factor, np.column_stack([data - operator @ mean, predicted]), lower=1)
        mean = mean + half_gain @ whitened[:, 0]
        dgemm(-1.0, whitened[:, 1:], half_gain.T, 1.0, cross.T, trans_a=1, overwrite_c=1)
        yield time.perf_counter() - start, mean


def baseline(setup: Setup, survey: Survey) -> tuple[Cost, Array]:
    """The median step and a row per mean, from a process of its own."""
    path = setup.scratch / "numpy_kalman.npz"
    process = measure([sys.executable, "-m", __name__, str(survey.cells), path])
    with np.load(path) as saved:
        return Cost(float(np.median(saved["seconds"])), process.peak_bytes), saved["means"]


def _main(survey: Survey, path: Path) -> None:
    series = survey.travel_times(survey.centres(), STEPS).T
    seconds, means = zip(*steps(survey, series), strict=True)
    np.savez(path, seconds=seconds, means=means)


if __name__ == "__main__":
    _main(Survey(int(sys.argv[1])), Path(sys.argv[2]))
