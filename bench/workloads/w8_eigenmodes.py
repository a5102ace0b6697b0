"""W8: the leading eigenmodes of random points in a cube, with an anisotropic exponential kernel."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from bench.crosswell import Array
from bench.measure import Cost, Setup, measure
from bench.report import Row

POINTS = 230_000
MODES = 80
LENGTHS = np.array([0.1, 0.5, 0.1])
KERNEL = "exponential(length=[0.1,0.5,0.1])"
TOLERANCE = 1e-4
SAMPLED_ROWS = 256


def _eigsh(setup: Setup, points: Array) -> tuple[Row, Array]:
    given, out = setup.scratch / "modes_points.bin", setup.scratch / "eigsh.npz"
    points.tofile(given)
    # Idle BLAS threads would otherwise spin, on the cores that the product needs.
    python = ["env", "OPENBLAS_THREAD_TIMEOUT=4", sys.executable]
    problem = [str(given), KERNEL, str(TOLERANCE), str(MODES)]
    pipe = setup.programs / "product_pipe"
    measure([*python, "-m", "bench.reference.scipy_eigsh", pipe, *problem, out])
    with np.load(out) as result:
        cost = Cost(float(result["seconds"]), int(result["peak"]))
        label = f"eigsh: {result['build']:.1f} s build, {result['products']} products"
        return Row(label, cost), result["values"]


def _errors(out: Path, points: Array, peer_values: Array) -> dict[str, float]:
    values, modes = np.load(out / "eigenvalues.npy"), np.load(out / "modes.npy")
    rows = np.random.default_rng(3).permutation(len(points))[:SAMPLED_ROWS]
    scaled = points / LENGTHS
    misfit = np.exp(-cdist(scaled[rows], scaled)) @ modes - modes[rows] * values
    residuals = np.sqrt(len(points) * np.mean(misfit**2, axis=0))
    return {
        "eigenvalues": float(np.abs(values - peer_values).max() / peer_values[0]),
        "residual": float(residuals.max() / peer_values[0]),
    }


def run(setup: Setup) -> Iterator[Row]:
    points = np.random.default_rng(1).uniform(size=(round(setup.fraction * POINTS), 3))
    peer, peer_values = _eigsh(setup, points)
    yield peer
    given, out = setup.scratch / "modes_points.npy", setup.scratch / "modes"
    np.save(given, points)
    problem = ["--kernel", KERNEL, "--modes", str(MODES), "--tol", str(TOLERANCE)]
    cost = measure([setup.programs / "hcov", "kle", "--points", given, *problem, "--out", out])
    yield Row("hcov, cold", cost, peer.cost, _errors(out, points, peer_values), TOLERANCE)
