"""The system Ψ ξ + F β = y, Fᵀ ξ = g, where Ψ = H Q Hᵀ + R and F = H X."""

from typing import Any

import numpy as np
from scipy import linalg

from hcov._arrays import Floats

_POWER_STEPS = 6
_lapack: Any = linalg.lapack


class System:
    """With F = U T and Π = I − U Uᵀ, it factors B = Π Ψ Π + U Uᵀ.

    B is definite if Ψ is so on the null space of Fᵀ, as for a generalized covariance. `noise` is a
    diagonal or a matrix. A singular system has an `inverse_norm` that is huge or not finite.
    """

    def __init__(self, signal: Floats, noise: Floats, seen: Floats) -> None:
        # The diagonal of a generalized covariance says nothing of its size.
        sizes = np.maximum(signal.max(axis=0), -signal.min(axis=0))
        sizes += noise if noise.ndim == 1 else noise.diagonal()
        self._scales = 1 / np.sqrt(np.where(sizes > 0, sizes, 1))[:, None]
        self._u, self._t = np.linalg.qr(self._scales * seen)
        self._factor, failure = _lapack.dpotrf(self._form(signal, noise).T, overwrite_a=True)
        self._pivots = None
        if failure:
            self._factor, self._pivots, _ = _lapack.dgetrf(
                self._form(signal, noise).T, overwrite_a=True
            )

    def _form(self, signal: Floats, noise: Floats) -> Floats:
        matrix = signal + noise if noise.ndim == 2 else signal.copy()
        if noise.ndim == 1:
            matrix[np.diag_indices(len(noise))] += noise
        matrix *= self._scales
        matrix *= self._scales.T
        u = self._u
        self._psi_u = matrix @ u
        half = self._psi_u - u @ (u.T @ self._psi_u + np.eye(u.shape[1])) / 2
        matrix -= np.hstack([half, u]) @ np.hstack([u, half]).T
        return matrix

    @property
    def is_definite(self) -> bool:
        return self._pivots is None

    def solve(self, y: Floats, g: Floats | None = None) -> tuple[Floats, Floats]:
        """ξ and β, with a column for each of y."""
        u, y = self._u, self._scales * y
        fixed = np.zeros((u.shape[1], y.shape[1])) if g is None else np.linalg.solve(self._t.T, g)
        free = y - self._psi_u @ fixed
        free -= u @ (u.T @ free)
        if self._pivots is None:
            free, _ = _lapack.dpotrs(self._factor, free)
        else:
            # SciPy shifts the pivots in place, and threads share this object.
            free, _ = _lapack.dgetrs(self._factor, self._pivots.copy(), free)
        weights = free + u @ (fixed - u.T @ free)
        return self._scales * weights, np.linalg.solve(self._t, u.T @ y - self._psi_u.T @ weights)

    def inverse_norm(self) -> float:
        """The 2-norm of the map from y to ξ, by the power method."""
        if not self._factor.diagonal().all():
            return np.inf
        vectors = np.random.default_rng(0).standard_normal((len(self._u), 4))
        for _ in range(_POWER_STEPS):
            vectors, _ = self.solve(np.linalg.qr(vectors)[0])
            if not np.isfinite(vectors).all():
                return np.inf
        return float(np.linalg.norm(vectors, 2))

    def signal_degrees_of_freedom(self, noise: Floats) -> float:
        """The trace of H K = I − R P, where P = B⁻¹ − U Uᵀ in the scaled rows."""
        upper, _ = _lapack.dpotri(self._factor)
        upper *= self._scales
        upper *= self._scales.T
        u = self._scales * self._u
        if noise.ndim == 1:
            of_noise = noise @ (upper.diagonal() - np.sum(u * u, axis=1))
        else:
            of_noise = 2 * np.einsum("ij,ij", noise, upper) - noise.diagonal() @ upper.diagonal()
            of_noise -= np.sum(u * (noise @ u))
        return max(len(u) - float(of_noise), 0.0)
