"""NumPy and SciPy for very many observations, under exponential priors and an unknown constant."""

import time
from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import LinearOperator, cg, splu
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
    """Exact answers for Q = in_time ⊗ in_space, by conjugate gradients among the unknowns."""

    def __init__(
        self, in_time: Array, in_space: Array, operator: Sparse, noise: "Sparse | None" = None
    ) -> None:
        self._operator, self._shape = operator, (len(in_time), len(in_space))
        self._noise = None if noise is None else splu(noise.tocsc())
        self._inverses = _inverse(in_time), _inverse(in_space)
        self._sums = np.kron(*(inverse.sum(axis=1) for inverse in self._inverses))
        # Hᵀ H is nearly a Kronecker product too, so one basis makes both terms diagonal.
        normal = (operator.T @ operator).tocoo()
        (row_time, row), (column_time, column) = (
            np.divmod(i, len(in_space)) for i in normal.coords
        )
        of_time = sparse.coo_array((normal.data, (row_time, column_time))).toarray()
        of_space = sparse.coo_array((normal.data, (row, column)), in_space.shape).toarray()
        of_time = (of_time + 0.1 * np.diag(of_time.diagonal())) / of_time.sum() / NOISE
        (gains, self._times), (spectrum, self._modes) = map(
            linalg.eigh, (of_time, of_space), self._inverses
        )
        self._spectrum = 1 + np.outer(gains, spectrum)

    def _weigh(self, data: Array) -> Array:
        return times(
            self._operator.T, data / NOISE if self._noise is None else self._noise.solve(data)
        )

    def _precision(self, field: Array) -> Array:
        of_prior = np.ravel(self._inverses[0] @ field.reshape(self._shape) @ self._inverses[1])
        of_prior -= self._sums * (self._sums @ field) / self._sums.sum()
        return of_prior + self._weigh(times(self._operator, field))

    def _nearly_inverse(self, field: Array) -> Array:
        shares = self._times.T @ field.reshape(self._shape) @ self._modes / self._spectrum
        return np.ravel(self._times @ shares @ self._modes.T)

    def _solve(self, right: Array) -> Array:
        shape = (len(right), len(right))
        system, pace = (
            LinearOperator(shape, f, dtype=float) for f in (self._precision, self._nearly_inverse)
        )
        field, failed = cg(system, right, M=pace, rtol=1e-11, maxiter=5000)
        if failed:
            raise RunError("SciPy's conjugate gradients did not converge")
        return np.asarray(field)

    def mean(self, data: Array) -> Array:
        return self._solve(self._weigh(data))

    def variance(self, total: Array) -> float:
        """Of the sum with these weights."""
        return float(total @ self._solve(total))


def seconds_of_plain_iteration(
    in_time: Array, in_space: Array, operator: Sparse, data: Array, exact: Array
) -> float:
    """Until conjugate gradients among the observations have the mean within the tolerance."""
    seen = times(operator, np.ones(operator.shape[1]))

    def field_of(weights: Array) -> Array:
        return np.ravel(in_time @ times(operator.T, weights).reshape(len(in_time), -1) @ in_space)

    def system(weights: Array) -> Array:
        return times(operator, field_of(weights)) + NOISE * weights

    def level(values: Array) -> float:
        return float(seen @ values / (seen @ seen))

    def project(values: Array) -> Array:
        return np.asarray(values - level(values) * seen)

    start, checked = time.perf_counter(), 0.0

    def check(weights: Array) -> None:
        nonlocal start, checked
        if (elapsed := time.perf_counter() - start) < 1.02 * checked:
            return
        mean, checked = field_of(weights) + level(data - system(weights)), elapsed
        if np.sqrt(np.mean((mean - exact) ** 2)) <= TOLERANCE * exact.std():
            raise StopIteration
        start = time.perf_counter() - elapsed

    matrix = LinearOperator((len(data), len(data)), lambda w: project(system(w)), dtype=float)
    try:
        cg(matrix, project(data), rtol=1e-12, maxiter=20_000, callback=check)
    except StopIteration:
        return checked
    raise RunError("SciPy's conjugate gradients did not reach the exact mean")
