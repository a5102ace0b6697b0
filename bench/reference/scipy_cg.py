"""The SciPy baseline for very many rays: conjugate gradients on FFT products.

The prior is exponential. The preconditioner is the noise plus the prior interpolated from a coarse
lattice, inverted by the Woodbury identity.
"""

import bisect
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import fft, sparse
from scipy.linalg import cho_factor, cho_solve, inv
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.distance import cdist

from bench.crosswell import DEPTH, LENGTH, WIDTH, Array, Survey, times
from bench.measure import CORES, Cost, RunError, Setup, measure
from bench.reference.posterior import TOLERANCE

NOISE = 4.0  # Variance of a travel time, for errors of about 0.7%.
_COARSE = (56, 32)

Map = Callable[[Array], Array]


@dataclass(frozen=True)
class DenseSurvey(Survey):
    """The same wells, with 4 sources and 5 receivers for each unit of `density`."""

    density: int

    def rays(self) -> Array:
        counts = 4 * self.density, 5 * self.density
        starts, ends = np.meshgrid(
            *((np.arange(n) + 0.5) * DEPTH / n for n in counts), indexing="ij"
        )
        wells = np.zeros(starts.size)
        return np.column_stack([wells, starts.ravel(), wells + WIDTH, ends.ravel()])


def mean_error(mean: Array, exact: Array) -> float:
    return float(np.sqrt(np.mean((mean - exact) ** 2)) / exact.std())


def _covariance(survey: Survey) -> Map:
    cells = survey.cells
    size = 2 * cells
    lags = np.minimum(np.arange(size), size - np.arange(size))
    x, y = np.outer(survey.spacing / LENGTH, lags)
    spectrum = fft.rfft2(np.exp(-np.hypot(y[:, None], x))).real

    def apply(field: Array) -> Array:
        transform = fft.rfft2(field.reshape(cells, cells), s=(size, size), workers=CORES)
        product = fft.irfft2(spectrum * transform, workers=CORES)
        return np.asarray(product[:cells, :cells].ravel(), np.float64)

    return apply


def _preconditioner(survey: Survey, operator: "sparse.csr_array[np.float64]") -> Map:
    def hats(nodes: int) -> "sparse.csr_array[np.float64]":
        positions = (np.arange(survey.cells) + 0.5) / survey.cells * (nodes - 1)
        return sparse.csr_array(np.maximum(1.0 - np.abs(positions[:, None] - np.arange(nodes)), 0))

    seen = operator @ sparse.kron(hats(_COARSE[1]), hats(_COARSE[0]), format="csr")
    x, y = np.meshgrid(np.linspace(0, WIDTH, _COARSE[0]), np.linspace(0, DEPTH, _COARSE[1]))
    nodes = np.column_stack([x.ravel(), y.ravel()])
    precision = inv(np.exp(-cdist(nodes, nodes) / LENGTH))
    factor = cho_factor(NOISE * precision + (seen.T @ seen).toarray())
    return lambda r: r - times(seen, cho_solve(factor, times(seen.T, r), check_finite=False))


def invert(
    survey: Survey, operator: "sparse.csr_array[np.float64]", data: Array
) -> tuple[Array, float]:
    """The mean under an unknown constant, and the seconds until it was within the tolerance."""
    start = time.perf_counter()
    covariance, inverse = _covariance(survey), _preconditioner(survey, operator)
    lengths = times(operator, np.ones(survey.cells**2))
    inverse_lengths = inverse(lengths)

    def project(r: Array) -> Array:
        return np.asarray(r - lengths * (lengths @ r) / (lengths @ lengths))

    def multiply(weights: Array) -> Array:
        return project(times(operator, covariance(times(operator.T, weights))) + NOISE * weights)

    def precondition(r: Array) -> Array:
        share = (inverse_lengths @ r) / (inverse_lengths @ lengths)
        return project(inverse(r) - share * inverse_lengths)

    def mean_of(weights: Array) -> Array:
        field = covariance(times(operator.T, weights))
        return np.asarray(field + lengths @ (data - times(operator, field)) / (lengths @ lengths))

    history: list[tuple[float, Array]] = []
    shape = (len(data), len(data))
    weights, failed = cg(
        LinearOperator(shape, multiply, dtype=np.float64),
        project(data),
        rtol=1e-11,
        maxiter=2000,
        M=LinearOperator(shape, precondition, dtype=np.float64),
        callback=lambda iterate: history.append((time.perf_counter() - start, iterate.copy())),
    )
    if failed:
        raise RunError("SciPy's conjugate gradients did not converge")
    mean = mean_of(weights)
    first = bisect.bisect(
        history, False, key=lambda step: mean_error(mean_of(step[1]), mean) <= TOLERANCE
    )
    return mean, history[first][0]


def baseline(setup: Setup, survey: DenseSurvey, data: Path) -> tuple[Cost, Array]:
    """Runs `invert` in a process of its own.

    To the baseline's advantage, the time leaves out Python's start, the files and the ray tracing,
    and ends at the first iterate that proved good enough.
    """
    path = setup.scratch / "scipy_cg.npz"
    sizes = str(survey.cells), str(survey.density)
    process = measure([sys.executable, "-m", __name__, *sizes, data, path])
    with np.load(path) as saved:
        return Cost(float(saved["seconds"]), process.peak_bytes), saved["mean"]


def _main(cells: str, density: str, data: str, path: str) -> None:
    survey = DenseSurvey(int(cells), int(density))
    mean, seconds = invert(survey, survey.operator(), np.load(data))
    np.savez(path, seconds=seconds, mean=mean)


if __name__ == "__main__":
    _main(*sys.argv[1:])
