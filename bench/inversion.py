"""Runs `hcov invert` on the crosswell survey."""

from pathlib import Path

import numpy as np

from bench.crosswell import NOISE, Array
from bench.measure import Command, Cost, Setup, measure


def run_invert(setup: Setup, model: Command, travel_times: Array, name: str) -> tuple[Cost, Path]:
    """Asks for mean and variance. Returns the cost of the whole command, and its output folder."""
    observations, out = setup.scratch / f"{name}.npy", setup.scratch / name
    np.save(observations, travel_times)
    request: Command = ["--obs", observations, "--noise", str(NOISE), "--variance", "--out", out]
    return measure([setup.programs / "hcov", "invert", *model, *request]), out
