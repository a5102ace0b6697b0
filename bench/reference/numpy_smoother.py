"""The smoother of a random walk in closed form, in NumPy, for a dense H and one noise variance.

With H Q Hᵀ / noise = U Λ Uᵀ, min(tᵢ, tⱼ) = D = V M Vᵀ, E = μᵢλⱼ + 1 and W = Q Hᵀ U, the means are
D V (Z / E) Wᵀ for the data Z in those bases, and the data explain (D V)² (1 / E) (W²)ᵀ.
"""

import sys
import time
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from bench.crosswell import Array
from bench.measure import Cost, Setup, measure


def smooth(cross: Array, signal: Array, series: Array, noise: float) -> tuple[Array, Array]:
    """Means and variances with a row per step, from Q Hᵀ and H Q Hᵀ. Q has a variance of 1."""
    times = np.arange(1.0, len(series) + 1)
    ages = np.minimum.outer(times, times)
    in_time, by_time = np.linalg.eigh(ages)
    in_data, by_data = np.linalg.eigh(signal / noise)
    spreads = np.outer(in_time, in_data.clip(0)) + 1
    weights, mixing = cross @ (by_data / np.sqrt(noise)), ages @ by_time
    means = mixing @ (by_time.T @ series @ by_data / np.sqrt(noise) / spreads) @ weights.T
    return means, times[:, None] - mixing**2 @ (1 / spreads) @ (weights**2).T


def baseline(
    setup: Setup, length: float, noise: float, **inputs: Array
) -> tuple[Cost, Array, Array]:
    """For an exponential kernel on `points`, in a process of its own, without its files."""
    path = setup.scratch / "numpy_smoother.npz"
    np.savez(path, allow_pickle=False, **inputs)
    process = measure([sys.executable, "-m", __name__, str(length), str(noise), path])
    with np.load(path) as saved:
        return Cost(float(saved["seconds"]), process.peak_bytes), saved["means"], saved["variances"]


def _main(length: float, noise: float, path: Path) -> None:
    with np.load(path) as saved:
        points, operator, series = saved["points"], saved["operator"], saved["series"]
    start = time.perf_counter()
    cross = np.exp(-cdist(points, points) / length) @ operator.T
    means, variances = smooth(cross, operator @ cross, series, noise)
    np.savez(path, seconds=time.perf_counter() - start, means=means, variances=variances)


if __name__ == "__main__":
    _main(float(sys.argv[1]), float(sys.argv[2]), Path(sys.argv[3]))
