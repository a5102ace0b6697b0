"""The posterior of a field with unit prior variance and an unknown constant mean."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.blas import dtrsm

from bench.crosswell import NOISE, Array

TOLERANCE = 1e-4  # hcov's default for an inversion.


@dataclass(frozen=True)
class Posterior:
    means: Array  # A row per data set.
    variance: Array

    def errors_of(
        self, out: Path, data_set: int = 0, unknowns: NDArray[np.int64] | None = None
    ) -> dict[str, float]:
        """The errors of the results in `out`, as hcov's tolerance defines them.

        `unknowns` says which ones this posterior covers, if not all.
        """
        covered = slice(None) if unknowns is None else unknowns
        mean, variance = (np.load(out / f"{name}.npy")[covered] for name in ("mean", "variance"))
        exact = self.means[data_set]
        return {
            "mean": float(np.linalg.norm(mean - exact) / np.linalg.norm(exact - exact.mean())),
            "variance": float(np.abs(variance - self.variance).max()),
        }


def condition(cross: Array, projected: Array, ray_lengths: Array, data: Array) -> Posterior:
    """Conditions on each column of `data`, given HQ (which is overwritten), HQHᵀ and H1.

    With LLᵀ = HQHᵀ + R, W = L⁻¹HQ, f = L⁻¹H1 and z = L⁻¹y, the drift is β = fᵀz / fᵀf, the mean
    β + Wᵀ(z − fβ), and the variance 1 − diag(WᵀW) + (1 − Wᵀf)² / fᵀf.
    """
    factor = cholesky(projected + NOISE * np.eye(len(projected)), lower=True)
    # Solving from the right on the transpose lets BLAS work in place.
    w = dtrsm(1.0, factor, cross.T, side=1, lower=1, trans_a=1, overwrite_b=1).T
    f = solve_triangular(factor, ray_lengths, lower=True)
    z = solve_triangular(factor, data, lower=True)
    drift = f @ z / (f @ f)
    means = drift[:, None] + (z - np.outer(f, drift)).T @ w
    variance = 1.0 - np.einsum("ij,ij->j", w, w) + (1.0 - f @ w) ** 2 / (f @ f)
    return Posterior(means, variance)
