"""Dense Gaussian algebra in extended precision. It shares no code with hcov."""

import warnings

import numpy as np
from scipy import linalg

Long = np.longdouble
# Beyond this condition number a factorization in doubles no longer guides a refinement.
SINGULAR = 1e15


class TooHardError(Exception):
    """The problem has no dense answer that is good enough to judge by."""


def _split(a, axis):
    """Leading bits whose products sum exactly in doubles, and the rest."""
    largest = np.abs(a).max(axis=axis, keepdims=True, initial=0).astype(float)
    unit = np.ldexp(1.0, np.maximum(np.frexp(largest)[1] - 19, -1000))
    head = np.rint(a.astype(float) / unit) * unit
    return head, (a - head).astype(float)


def product(a, b):
    """a @ b to about 1e-21 of the largest terms, at the speed of three products in doubles."""
    if b.ndim == 1:
        return product(a, b[:, None])[:, 0]
    # Scales that cancel between the factors would leave the split nothing to work with.
    sizes = np.abs(b).max(axis=1, initial=0).astype(float)
    balance = np.ldexp(1.0, np.frexp(sizes)[1])
    a, b = a * np.where(sizes > 0, balance, 0), b / balance[:, None]
    (a_head, a_rest), (b_head, b_rest) = _split(a, 1), _split(b, 0)
    return (a_head @ b_head).astype(Long) + (a_head @ b_rest + a_rest @ b.astype(float))


class System:
    """[Ψ F; Fᵀ 0], with its rows evened out."""

    def __init__(self, psi, seen=None, terms=None):
        """`terms` is the size of what was summed for each diagonal entry, if that cancels."""
        seen = np.zeros((len(psi), 0)) if seen is None else seen
        diagonal = np.diag(psi)
        ordinary = (diagonal > 0).all() and (np.abs(psi).max(1) <= diagonal.max()).all()
        sizes = diagonal if ordinary else np.abs(psi).max(1)
        if not (sizes > 0).all():
            raise TooHardError
        rows = 1 / np.sqrt(sizes)
        columns = np.sqrt(((rows[:, None] * seen) ** 2).sum(0))
        if not (columns > 0).all():
            raise TooHardError
        self.units = np.r_[rows, 1 / columns][:, None]
        self.matrix = np.block([[psi, seen], [seen.T, np.zeros((seen.shape[1],) * 2)]])
        self.matrix *= self.units
        self.matrix *= self.units.T
        rounded = self.matrix.astype(float)
        with warnings.catch_warnings(action="ignore"):
            self.factor = linalg.lu_factor(rounded)
        reciprocal, _ = linalg.lapack.dgecon(self.factor[0], np.abs(rounded).sum(0).max())
        if not reciprocal > 1 / SINGULAR:
            raise TooHardError
        self.condition = 1 / reciprocal
        if terms is not None:
            # Doubles round the terms, not what is left of their sum.
            inverse = linalg.lu_solve(self.factor, np.eye(len(rounded), len(psi)))[: len(psi)]
            roots = np.sqrt(terms / sizes).astype(float)
            self.condition = max(
                self.condition, np.linalg.norm(roots * inverse * roots[:, None], 2)
            )

    def _guess(self, b):
        return linalg.lu_solve(self.factor, b.astype(float)).astype(Long)

    def solve(self, b):
        b = self.units[:, 0] * b
        x = self._guess(b)
        for _ in range(3 if self.condition < 1e12 else 12):
            x += self._guess(b - self.matrix @ x)
        return self.units[:, 0] * x

    def forms(self, columns):
        """cᵀ A⁻¹ c for each column. What the first solve gets wrong counts only cubed."""
        c = self.units * columns
        x = self._guess(c)
        residual = c - product(self.matrix, x)
        return ((c + residual) * x + residual * self._guess(residual)).sum(0)

    def log_determinant(self):
        return np.log(np.abs(np.diag(self.factor[0]))).sum() - 2 * np.log(self.units).sum()


class Posterior:
    """Of targets with this covariance with the data, prior variance and drift."""

    def __init__(self, system, cross, prior, drift):
        self.system, self.prior = system, prior
        self.columns = np.hstack([cross, drift]).T

    def mean(self, innovation):
        constraints = np.zeros(len(self.columns) - len(innovation))
        return self.system.solve(np.r_[innovation, constraints]) @ self.columns

    def variance(self):
        return self.prior - self.system.forms(self.columns)
