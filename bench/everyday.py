"""What the everyday workloads share: their unit of time, their inputs, and a run of `hcov`."""

import hashlib
import json
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from bench.crosswell import Array
from bench.measure import Cost, Setup, measure, output_of

NOISE = 0.01
TOLERANCE = 1e-4  # hcov's default for estimates and draws.

_GEMM = """
import time, numpy as np
a, best = np.ones((2500, 2500)), float("inf")
for _ in range(3):
    start = time.perf_counter()
    a @ a
    best = min(best, time.perf_counter() - start)
print(best * 1e11 / (2 * 2500**3))
"""

Sparse: TypeAlias = "sparse.csr_array[np.float64]"
Matrix: TypeAlias = "Array | Sparse"
Option: TypeAlias = "str | float | bool | Matrix"


@cache
def unit() -> float:
    """The seconds that 1e11 flops of double GEMM take on all cores."""
    return float(output_of([sys.executable, "-c", _GEMM]))


def in_units(cost: Cost, bar: float | str) -> str:
    return f"{cost.seconds / unit():.1f} units of {unit():.2f} s; the bar at full size is {bar}"


def command_line(setup: Setup, command: str, **options: Option) -> list[str]:
    """Arrays go by way of files, and `result` reads what the command wrote."""
    words = [str(setup.programs / "hcov"), command, f"--out={setup.scratch / 'everyday'}"]
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(value, np.ndarray):
            np.save(setup.scratch / f"{name}.npy", value)
            words.append(f"{flag}={setup.scratch / name}.npy")
        elif isinstance(value, sparse.csr_array):
            sparse.save_npz(setup.scratch / f"{name}.npz", value, compressed=False)
            words.append(f"{flag}={setup.scratch / name}.npz")
        elif value is not False:
            words.append(flag if value is True else f"{flag}={value}")
    return words


def run_hcov(setup: Setup, command: str, **options: Option) -> Cost:
    """Times a cold command."""
    return measure(command_line(setup, command, **options))


def reported(setup: Setup, name: str) -> Any:
    return json.loads((setup.scratch / "everyday/report.json").read_text())[name]


def result(setup: Setup, name: str) -> Array:
    return np.asarray(np.load(setup.scratch / "everyday" / f"{name}.npy"))


def kept(setup: Setup, name: str, inputs: Sequence[Array], compute: Callable[[], Array]) -> Array:
    """An exact answer, from an earlier run with the same inputs if there was one."""
    digest = hashlib.sha256(b"".join(values.tobytes() for values in inputs)).hexdigest()
    path = setup.kept / f"{name}_{digest[:16]}.npy"
    if not path.exists():
        setup.kept.mkdir(parents=True, exist_ok=True)
        np.save(path, compute())
    return np.asarray(np.load(path))


def scaled(setup: Setup, count: int) -> int:
    return max(round(setup.fraction * count), 20)


def uniform(setup: Setup, count: int, dimension: int, seed: int = 1) -> Array:
    return np.random.default_rng(seed).random((scaled(setup, count), dimension))


def scaled_shape(setup: Setup, *cells: int) -> tuple[int, ...]:
    return tuple(max(round(n * setup.fraction ** (1 / len(cells))), 4) for n in cells)


def grid_option(shape: Sequence[int]) -> str:
    return ",".join(f"0:1:{cells}" for cells in shape)


def centres(shape: Sequence[int]) -> Array:
    """Of the cells of the unit square or cube; x varies fastest."""
    axes = np.meshgrid(*((np.arange(n) + 0.5) / n for n in reversed(shape)), indexing="ij")
    return np.column_stack([axis.ravel() for axis in reversed(axes)])


def rough_field(points: Array, length: float) -> Array:
    """A sum of waves whose covariance is exponential, with a variance of 1."""
    rng, waves = np.random.default_rng(7), 60
    numbers = rng.standard_normal((waves, points.shape[1])) / rng.standard_normal((waves, 1))
    field = np.zeros(len(points))
    for number in numbers:
        field += np.cos(points @ number / length + rng.uniform(0, 2 * np.pi))
    return np.asarray(field * np.sqrt(2 / waves))


def rows_of(weights: Array, columns: Any, unknowns: int) -> Sparse:
    """The matrix whose row i has weights[i] in columns[i]."""
    starts = np.arange(len(weights) + 1) * weights.shape[1]
    matrix = sparse.csr_array(
        (weights.ravel(), np.ravel(columns), starts),
        shape=(len(weights), unknowns),
        dtype=np.float64,
    )
    return matrix.sorted_indices()


def noisy(values: Array, variance: float) -> Array:
    return values + np.random.default_rng(8).normal(0.0, np.sqrt(variance), len(values))


def mean_error(mean: Array, exact: Array, rows: Any = slice(None)) -> Mapping[str, float]:
    """As the tolerance defines it, from the exact mean in some rows."""
    return {"mean": float(np.sqrt(np.mean((mean[rows] - exact) ** 2)) / mean.std())}


def variance_error(variance: Array, exact: Array, prior: Array | float) -> Mapping[str, float]:
    return {"variance": float(np.max(np.abs(variance - exact) / np.minimum(prior, 100 * exact)))}


def posterior_errors(setup: Setup, exact: Array, prior: float | None) -> Mapping[str, float]:
    """Of the last run, from rows of number, mean and variance. Without `prior`, of the mean."""
    rows = exact[:, 0].astype(int)
    errors = dict(mean_error(result(setup, "mean"), exact[:, 1], rows))
    if prior is not None:
        errors |= variance_error(result(setup, "variance")[rows], exact[:, 2], prior)
    return errors
