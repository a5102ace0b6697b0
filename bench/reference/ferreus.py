"""Interpolation with a linear kernel by the package ferreus_rbf."""

import importlib
import importlib.util
import sys
import time

import numpy as np

from bench.crosswell import Array
from bench.measure import Cost, Setup, measure


def baseline(
    setup: Setup, sites: Array, values: Array, targets: Array
) -> tuple[Cost, Array] | None:
    """Its cost and answer, if it is installed. The time leaves out Python's start and the files."""
    if importlib.util.find_spec("ferreus_rbf") is None:
        print("E4 has no peer: ferreus_rbf is not installed", file=sys.stderr)
        return None
    given, path = setup.scratch / "ferreus_in.npz", setup.scratch / "ferreus_out.npz"
    np.savez(given, sites=sites, values=values, targets=targets)
    process = measure([sys.executable, "-m", __name__, given, path])
    with np.load(path) as saved:
        return Cost(float(saved["seconds"]), process.peak_bytes), saved["mean"]


def _main(given: str, path: str) -> None:
    package = importlib.import_module("ferreus_rbf")
    config = importlib.import_module("ferreus_rbf.interpolant_config")
    sites, values, targets = (np.load(given)[name] for name in ("sites", "values", "targets"))
    start = time.perf_counter()
    settings = config.InterpolantSettings(config.RBFKernelType.Linear)
    mean = package.RBFInterpolator(sites, values[:, None], settings).evaluate(targets)
    np.savez(path, seconds=time.perf_counter() - start, mean=np.ravel(mean))


if __name__ == "__main__":
    _main(*sys.argv[1:])
