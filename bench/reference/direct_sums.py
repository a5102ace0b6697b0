"""The exact posterior at some of a set of scattered points, by summing every kernel entry."""

import hashlib
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from bench.crosswell import LENGTH, Array
from bench.measure import Setup, measure
from bench.reference.posterior import Posterior, condition

_SOURCE = Path(__file__).with_suffix(".cc")


def _sums(setup: Setup, table: Array, rays: int) -> Array:
    """Runs direct_sums.cc on the table, unless an earlier run kept the result."""
    key = hashlib.sha256(table.tobytes() + _SOURCE.read_bytes() + str(rays).encode()).hexdigest()
    kept = setup.kept / f"direct_sums_{key[:16]}.npy"
    if not kept.exists():
        given, computed = setup.scratch / "groups.bin", setup.scratch / "sums.bin"
        table.tofile(given)
        measure([setup.programs / "direct_sums", str(rays), given, computed])
        setup.kept.mkdir(parents=True, exist_ok=True)
        np.save(kept, np.fromfile(computed).reshape(-1, rays))
    return np.asarray(np.load(kept))


def invert(
    setup: Setup, points: Array, operator: "csr_array[np.float64]", data: Array, targets: Array
) -> Posterior:
    """The posterior at `targets` under an exponential covariance."""
    rays = operator.shape[0]
    entries = operator.tocoo()
    # A ray is a group of weighted points, and a target a group of one.
    groups = np.concatenate([entries.row, rays + np.arange(len(targets))])
    coordinates = np.vstack([points[entries.col], targets]) / LENGTH
    weights = np.concatenate([entries.data, np.ones(len(targets))])
    sums = _sums(setup, np.column_stack([groups, coordinates, weights]), rays)
    projected = sums[:rays] + np.tril(sums[:rays], -1).T
    return condition(sums[rays:].T.copy(), projected, operator.sum(axis=1), data)
