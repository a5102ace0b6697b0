"""NumPy and SciPy for very many observations, under exponential priors and an unknown constant."""

import bisect
import time
from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.distance import cdist

from bench.crosswell import Array, times
from bench.everyday import NOISE, TOLERANCE, Sparse
from bench.measure import RunError


def exponential(points: Array, length: float) -> Array:
    return np.asarray(np.exp(-cdist(points, points) / length))


def _inverse(matrix: Array) -> Array:
    return np.asarray(linalg.inv(matrix, assume_a="pos", check_finite=False))


def among_unknowns(
    points: Array, length: float, operator: Sparse, data: Array
) -> tuple[Array, Array]:
    """The posterior mean and covariance, from the sum of the two precision matrices."""
    precision = _inverse(exponential(points, length))
    sums = precision.sum(axis=1)
    precision -= np.outer(sums, sums / sums.sum())
    covariance = _inverse(precision + (operator.T @ operator).toarray() / NOISE)
    return covariance @ times(operator.T, data) / NOISE, covariance


def likelihood(points: Array, operator: Sparse, data: Array) -> Callable[[Array], float]:
    """The restricted log-likelihood, as a function of the length, the variance and the noise."""
    normal = (operator.T @ operator).toarray()
    columns = np.column_stack([times(operator, np.ones(len(points))), data])
    gram, sums, distances = columns.T @ columns, times(operator.T, columns), cdist(points, points)

    def at(parameters: Array) -> float:
        length, variance, noise = parameters
        root = linalg.cholesky(variance * np.exp(-distances / length), check_finite=False)
        inner = np.triu(linalg.lapack.dpotri(root)[0]) + normal / noise
        factor = linalg.cholesky(inner, check_finite=False)
        half = linalg.solve_triangular(factor, sums / noise, trans="T", check_finite=False)
        forms = gram / noise - half.T @ half
        determinant = (
            len(data) * np.log(noise) + 2 * np.log(root.diagonal() * factor.diagonal()).sum()
        )
        quadratic = forms[1, 1] - forms[0, 1] ** 2 / forms[0, 0]
        constant = (len(data) - 1) * np.log(2 * np.pi) + np.log(forms[0, 0] / gram[0, 0])
        return float(-(constant + determinant + quadratic) / 2)

    return at


def maximum(function: Callable[[Array], float], start: Array, count: int) -> float:
    """To about 1e-6 for each of `count` observations."""
    _, least, _ = optimize.fmin_l_bfgs_b(
        lambda logarithms: -function(np.exp(logarithms)) / count,
        np.log(start),
        approx_grad=True,
        factr=1e8,
        epsilon=1e-6,
    )
    return float(-count * least)


class SpaceTime:
    """Conjugate gradients among the observations, for Q = in_time ⊗ in_space."""

    def __init__(
        self, in_time: Array, in_space: Array, operator: Sparse, noise: "Sparse | None" = None
    ) -> None:
        self._noise = noise
        self._in_time, self._in_space, self._operator = in_time, in_space, operator
        self._seen = times(operator, np.ones(operator.shape[1]))

    def _prior(self, field: Array) -> Array:
        return np.ravel(self._in_time @ field.reshape(len(self._in_time), -1) @ self._in_space)

    def _field(self, weights: Array) -> Array:
        return self._prior(times(self._operator.T, weights))

    def _system(self, weights: Array) -> Array:
        errors = NOISE * weights if self._noise is None else times(self._noise, weights)
        return times(self._operator, self._field(weights)) + errors

    def _level(self, values: Array) -> float:
        return float(self._seen @ values / (self._seen @ self._seen))

    def _solve(self, right: Array, residual: float, keep: Callable[[Array], None]) -> Array:
        """On the weights that the drift does not see."""
        count = len(right)

        def project(values: Array) -> Array:
            return np.asarray(values - self._level(values) * self._seen)

        matrix = LinearOperator((count, count), lambda w: project(self._system(w)), dtype=float)
        weights, failed = cg(matrix, project(right), rtol=residual, maxiter=20_000, callback=keep)
        if failed:
            raise RunError("SciPy's conjugate gradients did not converge")
        return np.asarray(weights)

    def mean(self, data: Array) -> tuple[Array, float]:
        """The mean, and the seconds until an iterate's was within the tolerance."""

        def mean_of(weights: Array) -> Array:
            return self._field(weights) + self._level(data - self._system(weights))

        history: list[tuple[float, Array]] = []
        start = time.perf_counter()

        def keep(weights: Array) -> None:
            if not history or time.perf_counter() - start > 1.02 * history[-1][0]:
                history.append((time.perf_counter() - start, weights.copy()))

        mean = mean_of(self._solve(data, 1e-9, keep))
        first = bisect.bisect(
            history,
            False,
            key=lambda step: (
                np.sqrt(np.mean((mean_of(step[1]) - mean) ** 2)) <= TOLERANCE * mean.std()
            ),
        )
        return mean, history[max(first - 1, 0)][0]

    def variance(self, total: Array) -> float:
        """Of the sum with these weights."""
        cross = self._prior(total)
        seen = times(self._operator, cross)
        weights = self._seen * total.sum() / (self._seen @ self._seen)
        weights = weights + self._solve(seen - self._system(weights), 1e-7, lambda _: None)
        return float(total @ cross + weights @ (self._system(weights) - 2 * seen))
