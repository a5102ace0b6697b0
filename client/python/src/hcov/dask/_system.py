"""The system Ψ ξ + F β = y, Fᵀ ξ = g, where Ψ = H Q Hᵀ + R and F = H X."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from hcov._arrays import Floats

_POWER_STEPS = 6
_PROBES = 32
_BLOCK = 256
_lapack: Any = linalg.lapack


@dataclass(frozen=True, eq=False)
class QuadraticForm:
    """[c; x]ᵀ [Ψ F; Fᵀ 0]⁻¹ [c; x] of a definite system, by matrix products alone.

    With s = [linearᵀ c; x], it is ‖rootᵀ c − shift s‖² + sᵀ drift_form s.
    """

    root: Floats  # Upper triangular.
    linear: Floats
    shift: Floats
    drift_form: Floats
    probes: tuple[Floats, Floats]  # The solutions for random right-hand sides.

    def evaluate(self, c: Floats, x: Floats) -> Floats:
        """For each column."""
        s = np.vstack([self.linear.T @ c, x])
        total: Floats = np.einsum("ij,ij->j", s, self.drift_form @ s)
        for first in range(0, len(c), _BLOCK):
            end = first + _BLOCK
            block = self.root[:end, first:end].T @ c[:end]
            block -= self.shift[first:end] @ s
            total += np.einsum("ij,ij->j", block, block)
        return total

    def squared_gains(self, c: Floats, x: Floats) -> Floats:
        """Estimates ‖ξ‖² for each right-hand side [c; x], doubled to be on the safe side."""
        samples = self.probes[0].T @ c + self.probes[1].T @ x
        squares: Floats = 2 * np.mean(samples**2, axis=0)
        return squares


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
            free, _ = _lapack.dgetrs(self._factor, self._pivots, free)
        weights = free + u @ (fixed - u.T @ free)
        return self._scales * weights, np.linalg.solve(self._t, u.T @ y - self._psi_u.T @ weights)

    def quadratic_form(self) -> QuadraticForm:
        """With B = Cᵀ C, f = T⁻ᵀ x and Z = Ψ U: ‖C⁻ᵀ Π (c − Z f)‖² + 2 fᵀ Uᵀ c − fᵀ Uᵀ Z f."""
        root, _ = _lapack.dtrtri(self._factor)
        u, to_fixed = self._u, np.linalg.inv(self._t).T
        corner = u.T @ self._psi_u
        shift = root.T @ np.hstack([u, (self._psi_u - u @ corner) @ to_fixed])
        drift_form = np.block(
            [[np.zeros_like(corner), to_fixed], [to_fixed.T, -to_fixed.T @ corner @ to_fixed]]
        )
        root *= self._scales
        probes = self.solve(np.random.default_rng(0).standard_normal((len(u), _PROBES)))
        return QuadraticForm(root, self._scales * u, shift, drift_form, probes)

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
